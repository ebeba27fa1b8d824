"""The moves of given controls, which are their changes between steps: what they cost, and which are not allowed."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.problem.model import Control, Problem

# As a share of a control's size. Less than this is a solver's tolerance, or the rounding of a written schedule.
_NO_MOVE = 1e-6


def move_cost(problem: Problem, controls: Floats) -> float:
    """The sum of the penalties on the moves of `controls`, which has a row for each step."""
    return sum(
        control.move_penalty * float(np.square(_moves(control, values)).sum())
        for control, values in zip(problem.controls, controls.T, strict=True)
        if control.move_penalty
    )


def move_warnings(problem: Problem, time: Floats, controls: Floats) -> list[str]:
    """A sentence for each control that breaks its `max_move`, its `values`, its `dwell` or its `hold`."""
    warnings = []
    unit = problem.horizon.time_unit
    for control, values in zip(problem.controls, controls.T, strict=True):
        moves = np.abs(_moves(control, values))
        slack = _NO_MOVE * np.abs(values).max()
        row = moves.argmax()
        if moves[row] > control.max_move + slack:
            warnings.append(
                f"The control {control.name} moves by {moves[row]:.6g} at t = {time[row]:.6g} {unit}, "
                f"more than its max_move of {control.max_move:g}. It is used as given."
            )
        if control.values and not any(control.name in dict(phase.laws) for phase in problem.phases):
            warnings += _value_warnings(control, time, values, unit)
        holds = control.hold > 1 and not problem.phases
        early = _early_changes(problem, control, time, moves > slack) if holds else time[:0]
        if early.size:
            warnings.append(
                f"The control {control.name} changes at t = {early[0]:.6g} {unit}, "
                f"although it may change only every {control.hold} steps. It is used as given."
            )
    return warnings


def _value_warnings(control: Control, time: Floats, values: Floats, unit: str) -> Iterator[str]:
    off = np.abs(values[:, None] - control.values).min(axis=1) > _NO_MOVE * (control.max - control.min)
    changes = time[np.append(np.diff(values, prepend=np.nan) != 0, True)]
    early = np.diff(changes) < control.dwell * (1 - 10 * _NO_MOVE)
    if off.any():
        yield (
            f"The control {control.name} is {values[off][0]:.6g} at t = {time[:-1][off][0]:.6g} {unit}, which is not "
            "among its values. It is used as given."
        )
    elif len(changes) > 2 and early.any():
        yield (
            f"The control {control.name} keeps its value from t = {changes[:-1][early][0]:.6g} {unit} for less than "
            f"its dwell of {control.dwell:g}. It is used as given."
        )


def _moves(control: Control, values: Floats) -> Floats:
    """The change at the start of each step."""
    return np.diff(values, prepend=values[0] if control.previous is None else control.previous)


def _early_changes(problem: Problem, control: Control, time: Floats, moved: NDArray[np.bool_]) -> Floats:
    """The times of changes within a hold. If the run has even steps of its own, a hold may count those."""
    widths = np.diff(time)
    changes = time[:-1][moved]
    if np.allclose(widths, widths[0], rtol=1e-6, atol=0) and not (np.flatnonzero(moved) % control.hold).any():
        return changes[:0]
    holds = (changes - time[0]) / (control.hold * (time[-1] - time[0]) / problem.horizon.steps)
    early: Floats = changes[np.abs(holds - np.round(holds)) > 1e-6 * np.maximum(holds, 1)]
    return early
