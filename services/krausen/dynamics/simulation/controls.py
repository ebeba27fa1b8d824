"""Puts controls, however they were given, on a time grid with a value for every control on every step."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed
from krausen.base.typing import Floats
from krausen.data.formats.frame import DataFrameLike, is_frame
from krausen.data.options import Reading
from krausen.dynamics.breakpoints import SAME_TIME
from krausen.problem.model import Control, Problem, default_value
from krausen.problem.overrides import with_parameters
from krausen.problem.schedules.read import read_schedule, schedule_of
from krausen.problem.schedules.schedule import Schedule


@runtime_checkable
class HasControls(Protocol):
    """A result or a simulation."""

    @property
    def time(self) -> Floats: ...

    @property
    def controls(self) -> Mapping[str, Floats]: ...


Controls = Mapping[str, ArrayLike] | HasControls | DataFrameLike | str | os.PathLike[str] | None


def with_choices(problem: Problem, schedule: Schedule) -> tuple[Problem, list[str]]:
    """The problem with its optimised parameters as the schedule chose them, and a warning for each that it lacks."""
    chosen = {}
    warnings = []
    for parameter in problem.parameters:
        if parameter.optimize and parameter.name in schedule.parameters:
            value = float(_numbers(schedule.parameters[parameter.name], f"`{parameter.name}`", schedule)[0])
            # A choice on a bound may have been rounded beyond it.
            within = min(max(value, parameter.min), parameter.max)
            chosen[parameter.name] = within if math.isclose(value, within, rel_tol=1e-7, abs_tol=1e-12) else value
        elif parameter.optimize and schedule.origin:
            warnings.append(
                f"{schedule.origin} gives no value for the optimised parameter {parameter.name}, "
                f"so it is {parameter.value:g}."
            )
    return with_parameters(problem, chosen), warnings


def control_grid(problem: Problem, schedule: Schedule, *, keep_steps: bool) -> tuple[Floats, Floats, list[str]]:
    """The grid, a row of control values for each interval, and warnings.

    A schedule that has even steps of its own, from start to end, brings its grid along unless `keep_steps` is set.
    """
    warnings = [*schedule.warnings, *_parameter_warnings(problem, schedule)]
    given = {name: _numbers(values, f"the values of `{name}`", schedule) for name, values in schedule.values.items()}
    _check_names(problem, given, schedule)
    if schedule.starts is None:
        time = np.linspace(0, problem.horizon.duration, problem.horizon.steps + 1)
        count = problem.horizon.steps
        rows = np.arange(problem.horizon.steps)
    else:
        starts = _checked_starts(schedule)
        duration = _duration(problem, schedule, warnings)
        _warn_of_unused_rows(problem, schedule, given, starts, duration, warnings)
        time = _grid(problem, schedule, starts, duration, keep_steps)
        count = len(starts)
        rows = np.searchsorted(starts, (time[:-1] + time[1:]) / 2, side="right") - 1

    table = np.empty((len(rows), len(problem.controls)))
    for index, control in enumerate(problem.controls):
        values = given.get(control.name)
        if values is None:
            default = default_value(control)
            table[:, index] = default
            if schedule.origin:
                warnings.append(f"{schedule.origin} gives no values for {control.name}, so it is held at {default:g}.")
        elif values.size in (1, count):
            table[:, index] = values[rows] if values.size == count else values[0]
        else:
            remedy = f"Give one value a step, set the steps to {values.size}, or give each value its time."
            reason = f"`{control.name}` has {values.size} values for {count} steps."
            raise InputError(f"{reason} {remedy if schedule.starts is None else ''}".strip(), origin=schedule.origin)
        warnings += _bound_warnings(control, time, table[:, index], problem.horizon.time_unit)
    return time, table, warnings


def as_schedule(problem: Problem, controls: Controls, reading: Reading | None = None) -> Schedule:
    """Controls in any of the forms that `simulate` takes, as a schedule."""
    if controls is None or isinstance(controls, Mapping) or is_frame(controls):
        return schedule_of({} if controls is None else controls, problem, reading)
    if isinstance(controls, str | os.PathLike):
        return read_schedule(Path(controls), problem, reading)
    if isinstance(controls, HasControls):
        parameters = getattr(controls, "parameters", {})
        phases = tuple(getattr(controls, "phases", ()))
        return Schedule(
            dict(controls.controls), controls.time[:-1], float(controls.time[-1]), parameters, phases=phases
        )
    raise InputError(
        f"controls cannot be a {type(controls).__name__}. Give a mapping from names to values, a result or a table."
    )


def _numbers(values: Any, what: str, schedule: Schedule) -> Floats:
    try:
        array = np.atleast_1d(np.asarray(values, dtype=np.float64))
        if array.ndim == 1 and array.size and np.isfinite(array).all():
            return array
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{what} must be a finite number or a flat list of finite numbers.", origin=schedule.origin)


def _check_names(problem: Problem, given: Mapping[str, Floats], schedule: Schedule) -> None:
    names = [control.name for control in problem.controls]
    for name in given:
        if name not in names:
            hint = did_you_mean(str(name), names) or f"The problem has {listed(names) or 'none'}."
            raise InputError(f"there is no control `{name}`. {hint}", origin=schedule.origin)


def _checked_starts(schedule: Schedule) -> Floats:
    starts = _numbers(schedule.starts, "the times", schedule)
    if starts[0] != 0:
        reason = f"the schedule starts at {starts[0]:g}. Count time from 0, and give the values that hold from then."
        raise InputError(reason, origin=schedule.origin, line=_line(schedule, 0))
    times = starts if schedule.end is None else np.append(starts, _numbers(schedule.end, "the end time", schedule)[0])
    backward = np.flatnonzero(np.diff(times) <= 0)
    if backward.size:
        row = int(backward[0]) + 1
        reason = f"the time {times[row]:.10g} does not come after {times[row - 1]:.10g}. Give each time once, in order."
        raise InputError(reason, origin=schedule.origin, line=_line(schedule, min(row, len(starts) - 1)))
    return starts


def _duration(problem: Problem, schedule: Schedule, warnings: list[str]) -> float:
    horizon = problem.horizon
    unit = problem.horizon.time_unit
    if schedule.end is None:
        if horizon.duration_range:
            warnings.append(
                f"The duration is free and the schedule has no end, so the guess of {horizon.duration:g} {unit} is "
                "used. To set it, add a last row with only a time."
            )
        return horizon.duration
    end = float(_numbers(schedule.end, "the end time", schedule)[0])
    if horizon.duration_range:
        shortest, longest = horizon.duration_range
        if not shortest * (1 - 1e-6) <= end <= longest * (1 + 1e-6):
            warnings.append(f"The schedule lasts {end:g} {unit}, outside the allowed {shortest:g} to {longest:g}.")
        return end
    if abs(end - horizon.duration) > SAME_TIME * horizon.duration:
        outcome = "its last values are held" if end < horizon.duration else "it is cut short"
        warnings.append(f"The schedule lasts {end:.10g} {unit} and the problem {horizon.duration:g}, so {outcome}.")
    return horizon.duration


def _warn_of_unused_rows(
    problem: Problem,
    schedule: Schedule,
    given: Mapping[str, Floats],
    starts: Floats,
    duration: float,
    warnings: list[str],
) -> None:
    used = int(np.searchsorted(starts, duration * (1 - SAME_TIME)))
    if schedule.end is None and any((values[used:] != values[used - 1 : used]).any() for values in given.values()):
        warnings.append(
            f"{schedule.origin}:{_line(schedule, used)}: rows from here on are not used, because the run ends at "
            f"{duration:g} {problem.horizon.time_unit}. A row's values hold from its time onward."
        )


def _grid(problem: Problem, schedule: Schedule, starts: Floats, duration: float, keep_steps: bool) -> Floats:
    """The times of a schedule's grid: even steps, plus the switches that fall between them."""
    slack = SAME_TIME * duration
    own = np.linspace(0, duration, len(starts) + 1)
    if schedule.end is not None and not keep_steps and np.abs(own[:-1] - starts).max() <= slack and len(starts) > 1:
        return own
    step = duration / problem.horizon.steps
    between = (np.abs(starts - np.round(starts / step) * step) > slack) & (starts < duration)
    return np.union1d(np.linspace(0, duration, problem.horizon.steps + 1), starts[between])


def _bound_warnings(control: Control, time: Floats, values: Floats, time_unit: str) -> list[str]:
    warnings = []
    slack = 1e-7 * np.abs(values).max()
    for side, bound, excess in (
        ("below its minimum", control.min, control.min - values),
        ("above its maximum", control.max, values - control.max),
    ):
        row = excess.argmax()
        if excess[row] > slack:
            warnings.append(
                f"The control {control.name} is {values[row]:.8g} at t = {time[row]:.6g} {time_unit}, "
                f"{side} of {bound:g}. It is used as given."
            )
    return warnings


def _parameter_warnings(problem: Problem, schedule: Schedule) -> list[str]:
    return [
        f"These controls were computed with {parameter.name} = {schedule.parameters[parameter.name]}, "
        f"and are simulated with {parameter.value}."
        for parameter in problem.parameters
        if not _same(schedule.parameters.get(parameter.name, parameter.value), parameter.value)
    ]


def _same(given: object, value: float) -> bool:
    return isinstance(given, int | float) and value - 1e-7 * abs(value) <= given <= value + 1e-7 * abs(value)


def _line(schedule: Schedule, row: int) -> int | None:
    return schedule.lines[row] if schedule.lines else None
