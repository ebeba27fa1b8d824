"""The solver's points by name: first those of the lowered problem, and then those of the problem file.

Lowering adds variables and grid points, and copies states for scenarios. This undoes that for whatever a user reads.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.lowering.core import DURATION
from krausen.dynamics.lowering.timeline import ON_GRID, event_flag
from krausen.dynamics.numeric import evaluate, values_at
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.rollout import profile_of
from krausen.problem.expressions.expression import TIME
from krausen.problem.features import features_of
from krausen.problem.timetable import EventRun, event_run


class NamedTrajectory(NamedTuple):
    """The user's variables on the user's grid, a row a point. The last row of `controls` repeats the one before."""

    time: Floats
    states: Floats
    algebraics: Floats
    controls: Floats
    # The values of the parameters that were optimised.
    chosen: dict[str, float]


def values_along(grid: Grid, points: Floats) -> dict[str, Any]:
    """Every name of the lowered problem at these points, which are all of the grid's or its first few."""
    layout = grid.layout
    problem = grid.layout.problem
    core = grid.layout.core
    controls = _all_controls(grid, points)
    _, duration, parameters = profile_of(grid, points)
    progress = grid.progress[: len(points)]
    given: dict[str, Any] = {DURATION: np.float64(duration)}
    given.update((problem.parameters[i].name, np.float64(x)) for i, x in zip(layout.optimised, parameters, strict=True))
    if core.timeline:
        given.update(zip(core.timeline.names, progress.T[2:], strict=True))
    for control, values in zip(problem.controls, controls, strict=True):
        if f"previous {control.name}" in core.previous:
            given[f"previous {control.name}"] = np.append(values[0], values[:-1])
    return values_at(problem, core.origin + progress[:, 0] * duration, _states(grid, points), controls, given)


def auxiliary_values(grid: Grid, points: Floats) -> Iterator[tuple[int, Floats, Floats]]:
    """For each variable that lowering made up: its index, what it should be at these points, and its size."""
    layout = grid.layout
    if not layout.core.auxiliaries:
        return
    values = values_along(grid, points)
    # A control has a value at each point, and an optimised parameter takes that of the last.
    candidates = [
        (variable, layout.problem.controls[index].name, slice(None)) for variable, index in enumerate(layout.controls)
    ]
    candidates += [
        (variable, layout.problem.parameters[index].name, slice(-1, None))
        for variable, index in enumerate(layout.optimised, layout.first_optimised)
    ]
    for variable, name, where in candidates:
        if auxiliary := layout.core.auxiliaries.get(name):
            value, size = (np.nan_to_num(np.broadcast_to(evaluate(part, values), len(points))) for part in auxiliary)
            yield variable, value[where], size[where]


def trajectory_of(grid: Grid, points: Floats) -> NamedTrajectory:
    """The user's variables at these points, in the first scenario."""
    return next(trajectories_of(grid, points))


def trajectories_of(grid: Grid, points: Floats) -> Iterator[NamedTrajectory]:
    """The same in each scenario. A problem without any has one."""
    if not features_of(grid.problem) and not grid.inner:
        time = np.linspace(0, profile_of(grid, points).duration, len(points))
        yield NamedTrajectory(time, _states(grid, points).T, points[:, :0], _all_controls(grid, points).T, {})
        return
    values = values_along(grid, points)
    for copies in [each.copies for each in grid.layout.core.scenarios] or [{}]:
        yield _named(grid, values, copies)


def _named(grid: Grid, values: dict[str, Any], copies: dict[str, str]) -> NamedTrajectory:
    problem = grid.problem
    shown = shown_points(grid)

    def table(names: list[str]) -> Floats:
        columns = [np.broadcast_to(values[copies.get(name, name)], grid.steps + 1)[shown] for name in names]
        return np.column_stack([np.empty((problem.horizon.steps + 1, 0)), *columns])

    controls = table([control.name for control in problem.controls])
    for column, control in enumerate(problem.controls):
        # The solver holds a control to within its tolerance, and an operator holds it exactly.
        steps = np.arange(len(controls)).clip(max=len(controls) - 2)
        controls[:, column] = controls[steps // control.hold * control.hold, column]
    chosen = {p.name: float(np.clip(values[p.name], p.min, p.max)) for p in problem.parameters if p.optimize}
    states, algebraics = (table([each.name for each in group]) for group in (problem.states, problem.algebraics))
    return NamedTrajectory(values[TIME][shown], states, algebraics, controls, chosen)


def outputs_and_events(grid: Grid, points: Floats) -> tuple[dict[str, Floats], tuple[EventRun, ...]]:
    """The named expressions on the user's grid, and each event that happens, in the first scenario."""
    problem = grid.problem
    if not (problem.definitions or problem.events):
        return {}, ()
    core = grid.layout.core
    copies = core.scenarios[0].copies if core.scenarios else {}
    values = values_along(grid, points)

    def series(name: str) -> Floats:
        return np.broadcast_to(values[copies.get(name, name)], len(points))

    def states_at(point: int) -> dict[str, float]:
        return {state.name: float(series(state.name)[point]) for state in problem.states}

    jumps = sorted((point, i) for i in range(len(problem.events)) for point in np.flatnonzero(values[event_flag(i)]))
    events = (
        event_run(problem.events[index], float(values[TIME][point]), states_at(int(point)), states_at(int(point) + 1))
        for point, index in jumps
    )
    return {each.name: series(each.name)[shown_points(grid)].copy() for each in problem.definitions}, tuple(events)


def states_of_all(grid: Grid, points: Floats) -> Floats:
    """The user's states of each scenario, side by side."""
    return np.hstack([each.states for each in trajectories_of(grid, points)])


def scenario_objectives(grid: Grid, points: Floats) -> Iterator[float]:
    """Each scenario's objective, with its true violations: only in the worst does anything hold a slack down."""
    core = grid.layout.core
    values = values_along(grid, points)
    true = dict(values)
    along = {control.name for control in core.problem.controls}
    for name, auxiliary in core.auxiliaries.items():
        true[name] = evaluate(auxiliary.value, values) * (values[ON_GRID] if name in along else 1)
    for own in core.scenarios:
        objective = float(np.ravel(evaluate(own.objective, true))[-1])
        if own.step_objective:
            overpaid = evaluate(own.step_objective, true) - evaluate(own.step_objective, values)
            objective += float(np.broadcast_to(overpaid, len(points))[:-1].sum())
        yield objective


def shown_points(grid: Grid) -> Any:
    """The index of the user's grid within the solver's."""
    timeline = grid.layout.core.timeline
    return timeline.shown if timeline else slice(None)


def _all_controls(grid: Grid, points: Floats) -> Floats:
    layout = grid.layout
    stated = grid.layout.problem.controls
    controls = np.zeros((len(stated), len(points)))
    controls[layout.controls, :] = points[:, : len(layout.controls)].T
    # This sets the pinned controls, and takes rounding off the others.
    return np.clip(controls.T, [each.min for each in stated], [each.max for each in stated]).T


def _states(grid: Grid, points: Floats) -> Floats:
    states = points[:, grid.layout.first_model_state :].T.copy()
    states[:, 0] = [state.initial for state in grid.layout.problem.states]
    return states
