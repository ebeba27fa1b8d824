"""A problem that is given as a dict, as the JSON text that the one reader takes and the services are sent."""

import json
import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from krausen.base.errors import InputError
from krausen.data.formats.frame import is_frame
from krausen.problem.file import schema
from krausen.problem.file.input_files import input_table
from krausen.problem.file.validation import path_label
from krausen.problem.limits import MAX_NESTING


def dict_text(problem: Mapping[str, Any], notes: list[str]) -> str:
    """The text. An input may be a Series or a DataFrame, or have one as its `file`. `notes` says how that was read."""
    horizon = problem.get("horizon")
    time_unit = str(horizon.get("time_unit") or "h") if isinstance(horizon, Mapping) else "h"

    def plain(value: Any, path: tuple[str | int, ...]) -> Any:
        if len(path) > MAX_NESTING:
            raise InputError(f"the nesting is deeper than the limit of {MAX_NESTING} levels. A problem needs four.")
        if len(path) == 3 and path[:2] == ("model", "inputs"):
            try:
                value = _with_table(str(path[2]), value, time_unit, notes)
            except InputError as error:
                raise InputError(f"{path_label(path)}: {error}") from None
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(key): plain(item, (*path, str(key))) for key, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [plain(item, (*path, index)) for index, item in enumerate(value)]
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, Real):
            number = int(value) if isinstance(value, Integral) else float(value)
            return number if isinstance(number, int) or math.isfinite(number) else str(number)
        raise InputError(
            f"{path_label(path)} cannot be a {type(value).__name__}. Give a number, text, a list or a dict."
        )

    return json.dumps(plain(problem, ()), indent=2, ensure_ascii=False) + "\n"


def _with_table(name: str, entry: Any, time_unit: str, notes: list[str]) -> Any:
    entry = {"file": entry} if is_frame(entry) else entry
    if not isinstance(entry, Mapping) or not is_frame(table := entry.get("file")):
        return entry
    keys = {key: entry[key] for key in ("times", "values", "column", "interpolation", "unit") if key in entry}
    reading = {key: str(value) for key, value in dict(entry.get("reading") or {}).items()}
    assert table is not None
    # A Series is the input whatever its name, which may still give a unit.
    if table.ndim == 1:
        table = table.rename(name) if table.name is None else table
        keys.setdefault("column", str(table.name))
    rest = {key: value for key, value in entry.items() if key not in (*keys, "file", "reading")}
    return rest | input_table(name, schema.InputEntry(**keys, reading=reading), table, time_unit, notes)
