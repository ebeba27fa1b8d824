"""Reads a schedule from a file or from memory: a table with a row for each change, or the JSON of a result."""

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from krausen.base.errors import InputError
from krausen.base.messages import listed
from krausen.base.text import decode_text, read_bytes
from krausen.data.formats.frame import is_frame, is_timed_series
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


def schedule_of(controls: Any, problem: Problem, reading: Reading | None = None) -> Schedule:
    """The schedule in a DataFrame, a Series, or a mapping from names to numbers, lists and Series."""
    timed = {} if is_frame(controls) else {name: each for name, each in controls.items() if is_timed_series(each)}
    if not timed and not is_frame(controls):
        return Schedule(dict(controls))
    from krausen.problem.schedules.table import frame_schedule

    if not timed:
        return frame_schedule(controls, problem, reading or Reading())
    constants = {name: each for name, each in controls.items() if name not in timed}
    for name, each in constants.items():
        if not isinstance(each, Real):
            raise InputError(f"`{name}` has no times, though other controls have. Give it a number, or a Series too.")
    schedule = frame_schedule(_joined(timed), problem, reading or Reading())
    if unknown := [name for name in timed if name not in schedule.values]:
        raise InputError(
            f"there is no control `{unknown[0]}`. The problem has {listed(c.name for c in problem.controls)}."
        )
    return replace(schedule, values=schedule.values | constants)


def _joined(timed: Mapping[str, Any]) -> Any:
    """Series as one frame. Each value holds through the times of the others."""
    first, *others = timed.values()
    if not others:
        return first.rename(next(iter(timed)))
    clocks = {(each.index.name, each.index.dtype.kind in "iuf" or each.index.dtype.kind) for each in timed.values()}
    if len(clocks) > 1 or not all(each.index.is_unique and each.notna().all() for each in timed.values()):
        raise InputError(
            "these Series cannot be joined. Give them indexes of one kind and name, without repeats or gaps."
        )
    return sys.modules["pandas"].concat(timed, axis=1, sort=True).ffill()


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
