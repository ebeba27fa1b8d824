"""Reads a schedule from a file: a table with a row for each change, or the JSON of a result."""

import json
import math
from pathlib import Path
from typing import Any

from krausen.base.errors import InputError
from krausen.base.text import decode_text, read_bytes
from krausen.data.options import Reading
from krausen.problem.model import Problem
from krausen.problem.schedules.schedule import Schedule
from krausen.problem.timetable import PhaseRun


def read_schedule(path: Path, problem: Problem, reading: Reading | None = None) -> Schedule:
    """The schedule in a file, whose content tells its format."""
    # The readers of tables are slow to import, and most simulations name no file.
    from krausen.problem.schedules.table import table_schedule

    data = read_bytes(path)
    # Whatever its encoding, JSON starts with a brace, after any mark, spaces and zero bytes.
    if data[:4096].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        text, _ = decode_text(data, str(path))
        return _from_json(text, str(path))
    return table_schedule(data, str(path), problem, reading or Reading())


def _from_json(text: str, origin: str) -> Schedule:
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        reason = f"this is not valid JSON ({getattr(error, 'msg', error)}). Give a result.json or a CSV schedule."
        raise InputError(reason, origin=origin, line=getattr(error, "lineno", None)) from None
    controls = data.get("controls")
    time = data.get("time")
    parameters = data.get("parameters")
    has_usable_time = time is None or (isinstance(time, list) and len(time) > 1 and time[-1])
    if not isinstance(controls, dict) or not has_usable_time:
        raise InputError(
            "this JSON is not a result. It needs `controls`, which maps each name to its values, "
            "and may have `time`, a list with one entry more.",
            origin=origin,
        )
    return Schedule(
        controls,
        starts=time[:-1] if time else None,
        end=time[-1] if time else None,
        parameters=parameters if isinstance(parameters, dict) else {},
        origin=origin,
        phases=_phases(data.get("phases") or [], origin),
    )


def _phases(entries: Any, origin: str) -> tuple[PhaseRun, ...]:
    try:
        phases = tuple(PhaseRun(str(each["name"]), float(each["start"]), float(each["end"])) for each in entries)
        if all(0 <= each.start <= each.end < math.inf for each in phases):
            return phases
    except (TypeError, ValueError, KeyError, OverflowError):
        pass
    raise InputError("each of `phases` needs a `name`, a `start` and a later `end`.", origin=origin)
