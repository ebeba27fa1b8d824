"""Freezes a course: the same run as a plain problem, whose events have fixed times.

The modes become states that only events change. So a simulation checks a recipe as it does any other problem.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME, snap_to
from krausen.dynamics.recipes.automaton import within
from krausen.dynamics.recipes.course import Course, Mark
from krausen.problem.expressions.terms import term
from krausen.problem.model import Event, Problem, State

# A phase whose length is within this share of its plan's keeps the plan's steps.
_AS_PLANNED = 1e-3
# As a share of the duration: a move this near to a grid point is at that point.
_SAME_MOVE = 1e-7
# As a share of the duration: what comes just after a grid point is put this much later, which keeps the two apart.
_JUST_AFTER = 1.25 * SAME_TIME


class FrozenRun(NamedTuple):
    """A plain problem, its grid and a row of controls for each step."""

    problem: Problem
    time: Floats
    controls: Floats
    # For each step, the index of its phase.
    phases: NDArray[np.intp]


def given_by_law(control: str) -> str:
    """The name of the state that sums up a control that some phase has a law for."""
    return f"the integral of {control}"


def frozen(course: Course) -> FrozenRun:
    """The grid has each phase's steps, and the times of moves and events."""
    grids = [_grid_of(course, phase) for phase in range(len(course.phases))]
    ends = _ends_of_marks(course)
    later = np.array([end for mark, end in zip(course.marks, ends, strict=True) if end > mark.time and mark.jumps])
    grids = [
        np.union1d(x, later[(later > run.start) & (later < run.end)])
        for x, run in zip(grids, course.phases, strict=True)
    ]
    time = np.append(np.concatenate(grids), course.duration)
    rows = []
    for phase, (grid, run) in enumerate(zip(grids, course.phases, strict=True)):
        starts, controls = course.moves(phase)
        middles = (grid + np.append(grid[1:], run.end)) / 2
        rows.append(controls[np.maximum(np.searchsorted(starts, middles, side="right") - 1, 0)])
    phases = np.repeat(np.arange(len(grids)), list(map(len, grids)))
    return FrozenRun(_plain_problem(course, ends), time, np.concatenate(rows), phases)


def _ends_of_marks(course: Course) -> list[float]:
    """For each mark, the time of what follows its threshold.

    That is later only at a point of the regular grid, which has to show the values at its very time.
    """
    runs = zip(course.phases, course.automaton.stages, strict=False)
    regular = np.unique(np.concatenate([np.linspace(run.start, run.end, stage.steps + 1) for run, stage in runs]))
    slack = SAME_TIME * course.duration
    # A phase's start is a grid point that shows the values after its events, and the run cannot go past its end.
    regular = regular[~np.isin(regular, [run.end for run in course.phases])]
    ends = [0.0]
    for mark in course.marks:
        near = regular[np.abs(regular - mark.time) <= slack / 8] if mark.threshold else ()
        ends.append(max(ends[-1], mark.time, *(float(point) + _JUST_AFTER * course.duration for point in near)))
    return ends[1:]


def _grid_of(course: Course, phase: int) -> Floats:
    """The times at which the steps of a phase start."""
    run = course.phases[phase]
    stage = course.automaton.stages[phase]
    slack = SAME_TIME * course.duration
    length = run.end - run.start
    if length <= slack:
        return np.empty(0)
    for planned in course.setting.plan.phases[phase : phase + 1]:
        if math.isclose(planned.end - planned.start, length, rel_tol=_AS_PLANNED):
            length = planned.end - planned.start
    starts, controls = course.moves(phase)
    chosen = controls[:, [each.name not in dict(stage.phase.laws) for each in course.automaton.problem.controls]]
    grid = np.array([run.start, *(mark.time for mark in course.marks if mark.jumps), run.end])
    for times in (
        starts[1:][(chosen[1:] != chosen[:-1]).any(axis=1)],
        run.start + length * np.arange(stage.steps) / stage.steps,
    ):
        grid = np.unique(grid)
        grid = np.append(grid, snap_to(grid, _SAME_MOVE * course.duration, times))
    grid = np.unique(grid[(grid >= run.start) & (grid < run.end - slack)])
    return grid[np.diff(grid, prepend=-np.inf) > slack]


def _plain_problem(course: Course, ends: list[float]) -> Problem:
    automaton = course.automaton
    problem = automaton.problem
    first = course.marks[0]
    values = next(_steps(first, ends[0]))[2].tolist()
    count = len(values) - len(automaton.modes)
    laws = [each.name for each in problem.controls if each.name in automaton.in_force]
    timed = [limit for limit in automaton.timed_limits if limit.time <= course.duration * (1 + SAME_TIME)]
    sides = [(f"left side {index}", f"right side {index}") for index in range(len(timed))]
    constants = {**dict(zip(automaton.modes, values[count:], strict=True)), **{x: 0.0 for pair in sides for x in pair}}
    notes = [
        Event(
            left, (min(limit.time, course.duration),), ((left, limit.constraint.left), (right, limit.constraint.right))
        )
        for limit, (left, right) in zip(timed, sides, strict=True)
    ]
    noted = [
        replace(limit.constraint, left=term(left), right=term(right))
        for limit, (left, right) in zip(timed, sides, strict=True)
    ]
    return replace(
        problem,
        states=(
            *problem.states,
            *(State(name, value, -math.inf, math.inf, term(0)) for name, value in constants.items()),
            *(State(given_by_law(name), 0.0, -math.inf, math.inf, term(automaton.in_force[name])) for name in laws),
        ),
        parameters=tuple(replace(each, value=x) for each, x in zip(problem.parameters[:count], values, strict=False)),
        path_constraints=(
            *problem.path_constraints,
            *(within(stage.flag, each) for stage in automaton.stages for each in stage.constraints),
        ),
        final_constraints=(*problem.final_constraints, *noted),
        events=(*_events(course, ends, values[count:]), *notes),
        horizon=replace(problem.horizon, duration=course.duration),
    )


def _steps(mark: Mark, end: float) -> Iterator[tuple[float, int | None, Floats]]:
    """What happens at a mark, in order: the time, the event if it is a jump, and the parameters with the modes."""
    count = mark.threshold.jumps if mark.threshold else 0
    yield from ((mark.time, jump.event, jump.values) for jump in mark.jumps[:count])
    if mark.threshold and end > mark.time:
        yield mark.time, None, mark.threshold.values
    yield from ((end, jump.event, jump.values) for jump in mark.jumps[count:])
    yield end, None, mark.values


def _events(course: Course, ends: list[float], modes: list[float]) -> Iterator[Event]:
    """An event for each jump, and for each change of the modes."""
    names = course.automaton.modes
    for mark, before, end in zip(course.marks, [0.0, *ends], ends, strict=False):
        for time, event, values in _steps(mark._replace(time=max(mark.time, before)), end):
            fresh = values[len(values) - len(names) :].tolist()
            if changes := tuple(
                (name, term(new)) for name, old, new in zip(names, modes, fresh, strict=True) if old != new
            ):
                yield Event("a change of mode", (time,), changes)
            modes = fresh
            if event is not None:
                stated = course.automaton.problem.events[event]
                yield Event(stated.name, (time,), stated.changes, bolus=stated.bolus)
