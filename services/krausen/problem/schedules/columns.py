"""Tells what each column of a schedule's table holds. Its *role* is a control's name, or one of the written headers."""

import difflib
import unicodedata
from collections.abc import Sequence

from krausen.data.parsing.vocabulary import fold_name
from krausen.data.tables.table import DataTable
from krausen.data.units import conversion
from krausen.problem.model import Problem
from krausen.problem.schedules.schedule import (
    CHOSEN_PREFIX,
    END_HEADER,
    EVENTS_HEADER,
    EXPECTED_PREFIX,
    PHASE_HEADER,
    START_HEADER,
)

_START_NAMES = {START_HEADER, "time", "t", "start", "from", "t start", "hour", "hours", "time h", "t h", "elapsed time"}
_END_NAMES = {END_HEADER, "end", "to", "until", "t end"}
_REMARK_NAMES = {"", "step", "index", "row", EVENTS_HEADER, PHASE_HEADER}


def role_of(header: str, controls: list[str]) -> str | None:
    """The control or the time that a column holds. A control's exact name comes first: `T` is not the time."""
    if header in controls:
        return header
    folded = _fold(header)
    if folded in _START_NAMES:
        return START_HEADER
    if folded in _END_NAMES:
        return END_HEADER
    alike = [name for name in controls if fold_name(name) == fold_name(header)]
    return alike[0] if len(alike) == 1 else None


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().replace("_", " ")


def assign_columns(table: DataTable, problem: Problem, times: Sequence[int]) -> tuple[dict[str, int], list[str]]:
    """Which column has which role, and a warning for each that is left out.

    `times` are the columns that give the start times, if their names do not say so.
    """
    controls = {control.name: control for control in problem.controls}
    states = {state.name for state in problem.states}
    column_of: dict[str, int] = {}
    chosen = {CHOSEN_PREFIX + parameter.name for parameter in problem.parameters}
    unknown = []
    nameless = False
    has_time_column = any(_fold(column.name) in _START_NAMES - {"t"} for column in table.headings)
    for index, column in enumerate(table.headings):
        if not column.name and table.cells[index].is_empty():
            continue
        role = None if column.name in states else role_of(column.name, list(controls))
        alike = [name for name in chosen if _fold(name) == _fold(column.name)]
        if column.name in chosen or len(alike) == 1:
            role = column.name if column.name in chosen else alike[0]
        # Beside a column of times, `t` is the control T.
        if column.name == "t" and has_time_column and "T" in controls and role == START_HEADER:
            role = "T"
        if index in times:
            column_of[START_HEADER] = times[0]
        elif role is None:
            nameless = nameless or not column.name
            if not column.name.casefold().startswith(EXPECTED_PREFIX) and _fold(column.name) not in _REMARK_NAMES:
                unknown.append(column.name)
        elif role in column_of:
            first = table.headings[column_of[role]].name
            raise table.error(f"`{first}` and `{column.name}` both give the {role}. Keep one of them.")
        else:
            column_of[role] = index
            unit = controls[role].unit if role in controls else None
            if conversion(column.unit, unit) is None:
                reason = f"`{role}` is in {column.unit} here, but in {unit} in the problem."
                raise table.error(f"{reason} Give its values in {unit}, and say so in the header.")
    missing = [name for name in controls if name not in column_of]
    for name in unknown:
        if near := difflib.get_close_matches(name, missing, n=1):
            raise table.error(f"there is no control `{name}`. Did you mean `{near[0]}`?")
    if controls and len(missing) == len(controls):
        raise table.error(f"no column is named after a control. The controls are {', '.join(controls)}.")
    if START_HEADER not in column_of and END_HEADER not in column_of and (unknown or nameless):
        name = f"the column `{unknown[0]}`" if unknown else "a column without a name"
        raise table.error(
            f"{name} is not a control. If it is the time, name it `time` or give --time-column; if not, remove it."
        )
    place = f"{table.origin}:{table.header_line}"
    return column_of, [f"{place}: the column `{name}` is not a control, so it is not used." for name in unknown]
