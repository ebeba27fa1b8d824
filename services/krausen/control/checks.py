"""The checks of what a caller tells a controller: a time, and the controls that the plant really has.

A session's client and the coordinator refuse the same input in the same words, so this module loads no solver.
"""

import math
from collections.abc import Mapping, Sequence

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, quoted
from krausen.control.boluses import settable_constants
from krausen.control.time_grid import SAME_POSITION
from krausen.estimate.state.options import as_number
from krausen.problem.model import Problem


def finite_time(time: object) -> float:
    number = as_number(time)
    if not math.isfinite(number):
        raise InputError(f"the time cannot be {time!r}. Give a finite number, counted from the start of the batch.")
    return number


def checked_time(time: object, last: float | None, step_length: float) -> float:
    """The time of a call, which may not go back. One that is behind only by rounding is moved up.

    `last` is the time of the call before, or None if this is the first.
    """
    number = finite_time(time)
    reached = last or 0.0
    if number < reached - SAME_POSITION * step_length:
        since = "the batch starts" if last is None else "the controller already is"
        raise InputError(
            f"the time {number:g} is before {reached:g}, where {since}. "
            "Give a late sample as a Measurement with its own time, in a step at the present time."
        )
    return max(number, reached)


def checked_controls(problem: Problem, controls: Mapping[str, float]) -> dict[str, float]:
    """The `controls` of `apply`, as finite floats under names that the problem has."""
    return _checked_values(controls, [control.name for control in problem.controls], "control")


def checked_boluses(problem: Problem, constants: Mapping[str, float]) -> dict[str, float]:
    """The `constants` of `apply`, likewise. Only a bolus or a recipe's order can be revised."""
    return _checked_values(constants, settable_constants(problem), "bolus that can be revised") if constants else {}


def _checked_values(values: Mapping[str, float], known: Sequence[str], kind: str) -> dict[str, float]:
    if not isinstance(values, Mapping):
        raise InputError(f"give each {kind} by name, not as {type(values).__name__}.")
    for name, value in values.items():
        if name not in known:
            choices = f"There are {listed(known)}." if known else "There is none."
            raise InputError(f"{quoted(str(name))} is not a {kind}. {did_you_mean(str(name), known) or choices}")
        if not math.isfinite(as_number(value)):
            raise InputError(f"{quoted(name)} cannot have been {value!r}. Give a finite number.")
    return {name: as_number(value) for name, value in values.items()}
