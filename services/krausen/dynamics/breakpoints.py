"""The breakpoints of a problem: the times at which an input's table has a row, or an event happens.

No integrator may step over one. `list_breakpoints` is the one list of them. `breakpoints_of` cuts a simulation there,
`lowering.timeline` the solver's grid, and `sensitivity.stops` an integration with derivatives.

What a model writes with `t` has no such list, and depends on its parameters. `time_features` finds it: for a simulation
in `breakpoints_of`, and for the solver's grid in `feature_times`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.numeric import input_values
from krausen.dynamics.time_features import (
    CELLS,
    STEEP_START,
    has_steep_start,
    off_chord,
    signals_at,
    time_features,
)
from krausen.dynamics.time_terms import CLOCK, TimeTerms, time_terms
from krausen.problem.expressions.expression import TIME, Apply, Expression
from krausen.problem.expressions.terms import apply, renamed
from krausen.problem.model import Control, Definition, Event, Input, Problem

# Times this close, as a share of the duration, are one time written with ten digits.
SAME_TIME = 2e-9
# Between two cuts an input is `level + slope*(t - since)`. The spaces keep these apart from a model's names.
_PARTS = (" level", " slope", " since")
# Between two switches the clock is held within these, so that a piece never sees the other side of one.
_CLOCK_LIMITS = (" earliest", " latest")
_NEVER = 1e100
# A grid is uneven if a step is this many times the mean.
_UNEVEN = 1.5
# The solver's grid follows a term of time to this share of its range.
_GRID_SHARE = 1e-4


class BreakpointList(NamedTuple):
    """The times of each input's rows and of each event, in the problem's order."""

    rows: list[Floats]
    events: list[Floats]


def list_breakpoints(
    problem: Problem,
    place: Callable[[Floats], Floats],
    *,
    inputs: Sequence[Input] | None = None,
    event_times: Mapping[str, Sequence[float]] | None = None,
) -> BreakpointList:
    """A problem's breakpoints, which `place` puts on the caller's axis. `inputs` and `event_times` replace its own."""
    tables = problem.inputs if inputs is None else inputs
    moved = event_times or {}
    return BreakpointList(
        rows=[place(np.array(table.times, dtype=np.float64)) for table in tables],
        events=[place(np.array(moved.get(event.name, event.times), dtype=np.float64)) for event in problem.events],
    )


def snap_to(anchors: Floats, slack: float, times: Floats) -> Floats:
    """The times, with those that are within `slack` of one of the sorted `anchors` moved onto it."""
    near = anchors[_nearest(anchors, times)]
    return np.where(np.abs(near - times) <= slack, near, times)


def merge_in_order(groups: Sequence[tuple[Floats, int]]) -> tuple[Floats, NDArray[np.intp]]:
    """All the times of some labelled groups, sorted, and the label of each. Equal times keep their groups' order."""
    times = np.concatenate([times for times, _ in groups])
    labels = np.concatenate([np.full(len(times), label) for times, label in groups])
    order = np.argsort(times, kind="stable")
    return times[order], labels[order]


@dataclass(frozen=True, eq=False)
class Breakpoints:
    """The times at which a simulation is cut: its grid points and the problem's breakpoints.

    Row `k` of `forcing` holds from `time[k]` on. It has the controls, the limits of the clock if the model can switch,
    and the three parts of each input. `problem` takes all of these as controls, so that a piece that ends on a table's
    row never sees the next row.
    """

    problem: Problem
    time: Floats
    forcing: Floats
    # Where the grid points are in `time`.
    grid: NDArray[np.intp]
    # For a grid point the length of its step, and 0 for the other times.
    weights: Floats
    # By position in `time`, in the order in which they happen.
    events: dict[int, list[Event]]


def breakpoints_of(problem: Problem, grid: Floats, controls: Floats) -> Breakpoints:
    """The cuts of a simulation over `grid`, which has a row of `controls` for each step."""
    slack = SAME_TIME * (grid[-1] - grid[0])
    listed = list_breakpoints(problem, partial(snap_to, grid, slack))
    values = np.array([each.value for each in problem.parameters], dtype=np.float64)
    cuts, clock = feature_cuts(time_terms(problem), values, problem.horizon.duration, grid)
    widths = np.diff(grid)
    if ((cuts > grid[0]) & (cuts < grid[-1])).any() or widths.max() > _UNEVEN * widths.mean():
        # A simulation shares its pieces out evenly among the cuts, which must not leave the quiet stretches bare.
        parts = np.ceil(widths * CELLS / max(problem.horizon.duration, grid[-1] - grid[0])).astype(np.intp)
        fill = (np.linspace(grid[k], grid[k + 1], parts[k], endpoint=False) for k in np.flatnonzero(parts > 1))
        cuts = np.concatenate([cuts, *fill])
    moments = np.concatenate([grid, cuts, *listed.rows, *listed.events])
    time = np.unique(moments[(moments >= grid[0]) & (moments <= grid[-1])])
    steps = np.minimum(np.searchsorted(grid, time, side="right") - 1, len(controls) - 1)
    limits = [] if clock is None else [clock[np.searchsorted(clock[1:, 0], time, side="right"), 1:]]
    forcing = np.column_stack([controls[steps], *limits, *(input_lines(table, time) for table in problem.inputs)])
    places = np.searchsorted(time, grid)
    weights = np.zeros(len(time))
    weights[places] = np.diff(grid)[steps[places]]
    events: dict[int, list[Event]] = {}
    for event, times in zip(problem.events, listed.events, strict=True):
        for place in np.searchsorted(time, times[(times >= grid[0]) & (times <= grid[-1])]).tolist():
            events.setdefault(place, []).append(event)
    forced = with_inputs_as_controls(problem if clock is None else with_limited_clock(problem))
    return Breakpoints(forced, time, forcing, grid=places, weights=weights, events=events)


def feature_times(problem: Problem, parameters: Mapping[str, float] | None = None) -> Floats:
    """The times within a fixed duration at which to cut a grid, so that fixed steps resolve what is written with `t`.

    They are its corners and jumps, and a few times in each edge or pulse that is shorter than a 256th of the duration.
    `parameters` replace the problem's values. Raises RateError if there are far too many.
    """
    terms = time_terms(problem)
    duration = problem.horizon.duration
    values = np.array([(parameters or {}).get(each.name, each.value) for each in problem.parameters], dtype=np.float64)
    features = time_features(terms, values, duration, 0.0, duration)
    cuts = features.cuts
    if cuts.size:
        time = np.unique(np.concatenate([[0.0, duration], cuts, features.switches.ravel()]))
        signals = np.nan_to_num(signals_at(terms, terms.signals, values, time), posinf=0.0, neginf=0.0)
        ranges = np.ptp(signals[:, 1:-1], axis=1, keepdims=True)
        curved = np.pad((off_chord(time, signals) > _GRID_SHARE * ranges).any(axis=0), 2)
        # The next cut on either side closes off the tail.
        cuts = np.intersect1d(cuts, time[curved[:-2] | curved[1:-1] | curved[2:]])
    times = np.union1d(cuts, features.switches.mean(axis=1))
    return times[(times > SAME_TIME * duration) & (times < (1 - SAME_TIME) * duration)]


def feature_cuts(terms: TimeTerms, values: Floats, duration: float, grid: Floats) -> tuple[Floats, Floats | None]:
    """The cuts for what is written with `t`, and the clock's limits, unless the model needs none under any parameters.

    A row of those has the time from which it holds, and the earliest and the latest that the clock may show.
    """
    if not terms.triggers:
        return np.empty(0), None
    features = time_features(terms, values, duration, float(grid[0]), float(grid[-1]))
    before, after = features.switches.T
    middles = (before + after) / 2
    near = grid[_nearest(grid, middles)]
    middles = np.where((before < near) & (near < after), near, middles)
    clock = np.column_stack([np.append(-_NEVER, middles), np.append(-_NEVER, after), np.append(before, _NEVER)])
    cuts = np.concatenate([features.cuts, middles])
    if grid[0] == 0 and has_steep_start(terms, values, duration):
        clock[:, 1] = np.maximum(clock[:, 1], STEEP_START[0] * duration)
        cuts = np.concatenate([cuts, STEEP_START * duration])
    return cuts, clock


def with_limited_clock(problem: Problem) -> Problem:
    """The problem with a clock in place of `t`: the time, held between two more controls."""

    def clocked(expression: Expression) -> Expression:
        return renamed(expression, {TIME: CLOCK})

    earliest, latest = _CLOCK_LIMITS
    clock = apply("if_less", TIME, earliest, earliest, apply("if_less", latest, TIME, latest, TIME))
    objective = problem.objective
    if objective and objective.integral:
        objective = replace(objective, integral=clocked(objective.integral))
    return replace(
        problem,
        states=tuple(replace(each, rate=clocked(each.rate)) for each in problem.states),
        controls=(*problem.controls, *(Control(name, -math.inf, math.inf) for name in _CLOCK_LIMITS)),
        definitions=(
            Definition(CLOCK, clock),
            *(replace(each, expression=clocked(each.expression)) for each in problem.definitions),
        ),
        algebraics=tuple(replace(each, residual=clocked(each.residual)) for each in problem.algebraics),
        objective=objective,
        path_constraints=tuple(
            replace(each, left=clocked(each.left), right=clocked(each.right)) for each in problem.path_constraints
        ),
    )


def has_meaningful_size(control: Control) -> bool:
    """Whether a control's size says something about what reads it. A slope's or a time's does not."""
    return not control.name.endswith((*_PARTS[1:], *_CLOCK_LIMITS))


def _nearest(time: Floats, moments: Floats) -> NDArray[np.intp]:
    return np.searchsorted(time[:-1] / 2 + time[1:] / 2, moments)


def input_lines(table: Input, time: Floats) -> Floats:
    """The level, slope and start of the table's line at each time."""
    starts = np.array(table.times)
    # A row that was moved onto a grid point counts from there.
    inside = (starts > time[0]) & (starts <= time[-1] * (1 + SAME_TIME))
    snapped = np.where(inside, time[_nearest(time, starts)], starts)
    rows = np.searchsorted(snapped, time, side="right")
    slopes = np.zeros(len(starts) + 1)
    if table.interpolation == "linear":
        slopes[1:-1] = np.diff(table.values) / np.diff(starts)
    since = starts[np.maximum(rows - 1, 0)]
    return np.column_stack([input_values(table, since), slopes[rows], since])


def with_inputs_as_controls(problem: Problem) -> Problem:
    """The problem with each input as a straight line, whose level, slope and start are three more controls."""
    if not problem.inputs:
        return problem
    parts = []
    lines = []
    for table in problem.inputs:
        names = [table.name + part for part in _PARTS]
        level, slope, since = names
        parts += [Control(name, -math.inf, math.inf) for name in names]
        postfix = (level, slope, TIME, since, Apply("-", 2), Apply("*", 2), Apply("+", 2))
        lines.append(Definition(table.name, Expression(postfix, table.name)))
    return replace(problem, inputs=(), controls=(*problem.controls, *parts), definitions=(*lines, *problem.definitions))
