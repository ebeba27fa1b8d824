"""Lowers what happens in time: tables, holds and moves, events, and initial values that are optimised.

It makes the solver's own grid, which has a point at every breakpoint and a step of no length for each jump. A jump adds
to the states what takes them to their new values. A hold is an equation between a control and its previous value.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME, list_breakpoints, merge_in_order
from krausen.dynamics.lowering.core import CoreConstraint, CoreProblem, Timeline
from krausen.dynamics.lowering.gates import gated, stepping_limits
from krausen.problem.dependencies import all_dependencies, direct_dependencies
from krausen.problem.expressions.expression import TIME, Expression
from krausen.problem.expressions.terms import apply, product, term, total
from krausen.problem.model import Control, Definition, Input, Parameter, Problem

# The flag of the steps that start at a point of the user's grid, after any events there.
ON_GRID = "on the grid"
FIRST_STEP = "first step"

Changes = tuple[tuple[str, Expression], ...]


class _SolverPoints(NamedTuple):
    """The points of the solver's grid. Positions count the user's steps, so the user's points are whole numbers."""

    positions: Floats
    # The index of the jump that the step from here makes, or -1.
    jumps: NDArray[np.intp]


def with_timeline(problem: Problem, inner: tuple[float, ...]) -> CoreProblem:
    """The core of a problem without amounts, on the solver's own grid. That has the `inner` positions too."""
    chosen = {parameter.name for parameter in problem.parameters if parameter.optimize}
    direct = direct_dependencies(problem)
    initial = tuple(
        (state.name, state.initial_expression)
        for state in problem.states
        if state.initial_expression and chosen & all_dependencies([state.initial_expression], direct)
    )
    breakpoints = list_breakpoints(problem, partial(_positions, problem))
    # The first kind of jump changes no state. It starts from a point that still has the tables' earlier rows.
    jumps: list[tuple[Floats, Changes]] = [(_positions(problem, np.array(stepping_limits(problem))), ())]
    if initial:
        jumps.append((np.zeros(1), initial))
    jumps += zip(breakpoints.events, (event.changes for event in problem.events), strict=True)
    steps = _solver_points(problem, breakpoints.rows, [positions for positions, _ in jumps], inner)
    positions = steps.positions
    count = problem.horizon.steps
    on_grid = (positions % 1 == 0) & (steps.jumps < 0)
    known: dict[str, Floats] = {ON_GRID: on_grid.astype(float)}

    increments: dict[str, list[Expression]] = {}
    for index, (_, changes) in enumerate(jumps[1:], 1):
        flag = event_flag(index - 1 - bool(initial))
        known[flag] = (steps.jumps == index).astype(float)
        for name, value in changes:
            increments.setdefault(name, []).append(apply("when", flag, apply("-", value, name)))
    inputs = [
        _input(problem, table, rows, steps, known) for table, rows in zip(problem.inputs, breakpoints.rows, strict=True)
    ]

    path = gated(problem, positions, steps.jumps >= 0, known, placeholder=bool(initial))
    costs: list[Expression | None] = []
    previous = {}
    deciding_steps = {}
    for control in problem.controls:
        if control.fixed:
            own = np.array(control.fixed)
            known[f"fixed {control.name}"] = own[np.minimum(positions, count - 1).astype(np.intp)]
            inputs.append(Definition(control.name, term(f"fixed {control.name}")))
            moves = np.diff(own, prepend=own[0] if control.previous is None else control.previous)
            costs.append(product(control.move_penalty * float(moves @ moves), _first_step(known)))
        elif control.min < control.max:
            blocks = np.minimum(positions[:-1], count - 1) // control.hold
            constraints, cost = limits_on_moves(control, np.diff(blocks, prepend=-1) > 0, known)
            if constraints or cost:
                previous[f"previous {control.name}"] = control.name
                deciding_steps[control.name] = np.searchsorted(blocks, blocks)
            path += constraints
            costs.append(cost)
        elif control.move_penalty and control.previous is not None:
            costs.append(product(control.move_penalty * (control.min - control.previous) ** 2, _first_step(known)))

    stand_ins = [Parameter(name, 0.0, -math.inf, math.inf) for name in (*known, *previous)]
    lengths = np.diff(positions, append=count)
    table = np.column_stack([positions / count, lengths / count, *known.values()])
    plain = replace(
        problem,
        controls=tuple(control for control in problem.controls if not control.fixed),
        parameters=(*problem.parameters, *stand_ins),
        definitions=(*inputs, *problem.definitions),
        path_constraints=tuple(path),
        horizon=replace(problem.horizon, steps=len(positions) - 1),
        inputs=(),
        events=(),
    )
    return CoreProblem(
        plain,
        timeline=Timeline(tuple(known), table, shown=np.flatnonzero(on_grid)),
        previous=previous,
        deciding_steps=deciding_steps,
        jumps={name: jump for name, parts in increments.items() if (jump := total(parts))},
        step_objective=as_penalty(problem, total(costs)),
    )


def event_flag(event: int) -> str:
    """The name of the known flag of an event's steps. That of -1 marks the jump to optimised initial values."""
    return f"jump {event}"


def as_penalty(problem: Problem, cost: Expression | None) -> Expression | None:
    """A cost, in the sign of the objective."""
    return apply("neg", cost) if cost and problem.objective and problem.objective.sense == "maximize" else cost


def _first_step(known: dict[str, Floats]) -> str:
    known[FIRST_STEP] = np.append(1.0, np.zeros(len(next(iter(known.values()))) - 1))
    return FIRST_STEP


def _positions(problem: Problem, times: Floats) -> Floats:
    """Times in the user's steps. One that is as good as on a grid point is put there."""
    positions = times * (problem.horizon.steps / problem.horizon.duration)
    near = np.abs(positions - positions.round()) <= SAME_TIME * problem.horizon.steps
    snapped: Floats = np.where(near, positions.round(), positions)
    return snapped


def _solver_points(
    problem: Problem, rows: list[Floats], jumps: list[Floats], inner: tuple[float, ...]
) -> _SolverPoints:
    count = problem.horizon.steps
    # Under a free duration, a table's rows have no fixed place on the grid.
    corners = [] if problem.horizon.duration_range else rows
    plain = np.unique(np.concatenate([np.arange(count + 1.0), *corners, *jumps, inner]))
    # Jumps come in their order, and before the step that goes on from their time.
    positions, kinds = merge_in_order([*((at, index) for index, at in enumerate(jumps)), (plain, -1)])
    within = (positions >= 0) & (positions <= count)
    return _SolverPoints(positions[within], kinds[within])


def _input(problem: Problem, table: Input, rows: Floats, steps: _SolverPoints, known: dict[str, Floats]) -> Definition:
    """An input as an expression of the time and of values that it adds to `known`. `rows` are its positions."""
    if problem.horizon.duration_range:
        # The corners move across the grid with the duration, so they are kinks in time.
        slopes = [0.0, *(np.diff(table.values) / np.diff(table.times)).tolist(), 0.0]
        ramps = [
            product(after - before, apply("max", apply("-", TIME, time), 0))
            for time, (before, after) in zip(table.times, pairwise(slopes), strict=True)
            if after != before
        ]
        return Definition(table.name, total([table.values[0], *ramps]) or term(0))
    values = np.array(table.values)
    times = np.array(table.times)
    passed = np.where(
        steps.jumps == 0, np.searchsorted(rows, steps.positions), np.searchsorted(rows, steps.positions, "right")
    )
    piece = np.maximum(passed - 1, 0)
    level = f"level of {table.name}"
    if table.interpolation == "step":
        known[level] = values[piece]
        return Definition(table.name, term(level))
    slope = np.concatenate([[0.0], np.diff(values) / np.diff(times), [0.0]])[passed]
    known[level] = values[piece] - slope * times[piece]
    known[f"slope of {table.name}"] = slope
    return Definition(table.name, apply("+", level, product(f"slope of {table.name}", TIME)))


def limits_on_moves(
    control: Control, free: NDArray[np.bool_], known: dict[str, Floats]
) -> tuple[list[CoreConstraint], Expression | None]:
    """The constraints on a control's changes and their cost, given the steps at which it may change."""
    name = control.name
    constraints = list[CoreConstraint]()
    has_moves = control.move_penalty or math.isfinite(control.max_move)
    if free.all() and not has_moves:
        return constraints, None
    # What came before the first step is a known value, so that a controller can change it without compiling.
    known[f"{name} before"] = known[_first_step(known)] * (control.previous or 0.0)
    before = apply("+", f"{name} before", product(apply("-", 1, FIRST_STEP), f"previous {name}"))
    if not free.all():
        known[f"{name} is held"] = np.append(~free, False).astype(float)
        constraints.append(
            CoreConstraint(f"{name} is held", term(name), "==", before, gate=f"{name} is held", structural=True)
        )
    if not has_moves:
        return constraints, None
    moves = f"{name} moves"
    known[moves] = np.append(free, False).astype(float)
    known[moves][0] = control.previous is not None
    move = apply("-", name, before)
    if math.isfinite(control.max_move):
        for verb, size in (("rise", move), ("fall", apply("neg", move))):
            text = f"{verb} of {name} <= {control.max_move:.12g}"
            constraints.append(CoreConstraint(text, size, "<=", term(control.max_move), gate=moves))
    return constraints, product(control.move_penalty, moves, move, move) if control.move_penalty else None
