"""The tracker's quadratic program (QP), written as a problem whose coefficients are the columns of a timeline.

So the compiled interior-point solver takes it like any other. Its variables are those of the window, scaled, and then
one state for each control, its *memory*, which holds that control's last correction. `tracking` has the formula.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.codegen.algebra import SparsityPattern
from krausen.control.mpc.horizon import MpcProblem, WindowGrid
from krausen.control.mpc.window_solver import NoPlanError, StepBudget, run_from, step_and_end_fields
from krausen.control.time_grid import FIRST_NAMED_COLUMN
from krausen.dynamics.lowering.core import CoreConstraint, CoreProblem, Timeline
from krausen.dynamics.transcription.grid import scales_of
from krausen.dynamics.transcription.layout import layout_of
from krausen.dynamics.transcription.linearisation import LinearisedFunction
from krausen.dynamics.transcription.schemes import Scheme
from krausen.optimize.interior_point.convergence import Termination
from krausen.optimize.protocol import Iterate
from krausen.optimize.slices.slice import make_ready
from krausen.problem.expressions.expression import Expression
from krausen.problem.expressions.terms import apply, product, term, total
from krausen.problem.model import Control, Horizon, Objective, Parameter, Problem, State

# The first barrier parameter, and how far inside their bounds the variables start. A QP has no multipliers to reuse.
_BARRIER = 1e-3
_BOUND_PUSH = 1e-4
# Errors are small beside their scales, and their squares smaller still. This keeps them above the tolerance.
_MAGNIFICATION = 100.0


class TrackingCosts(NamedTuple):
    """The QP's cost coefficients, with a row for each point. All weights sit inside squares."""

    # A column for each tracked variable.
    weights: Floats
    targets: Floats
    # A column for each control: the reference, the weights of the correction's moves and size, and its linear cost.
    references: Floats
    move_weights: Floats
    size_weights: Floats
    linear_costs: Floats


class TrackingQp:
    """The compiled QP for some sparsity patterns and tracked variables. Each step gives it new coefficients."""

    def __init__(self, mpc: MpcProblem, patterns: Sequence[SparsityPattern], tracked: Sequence[int]) -> None:
        self._patterns = patterns
        self._size = mpc.layout.size
        core = _core(mpc, patterns, tracked)
        self._layout = layout = layout_of(core)
        self._scales = scales_of(layout, np.ones(layout.size))
        self._widths = [fields.width for fields in step_and_end_fields(layout)]
        assert core.timeline is not None
        self._timeline = core.timeline
        make_ready(self._grid(core.timeline.table), elastic=False)

    def solve(
        self,
        points: Floats,
        linearised: Sequence[LinearisedFunction],
        costs: TrackingCosts,
        corrections: Floats,
        budget: StepBudget,
    ) -> Floats:
        """The best points under the model that is linearised about these. Raises NoPlanError.

        `linearised` are the step, the constraints along the way and those at the end. `corrections` are the last made.
        """
        dynamics, path, final = (
            _affine_columns(pattern, function, points)
            for pattern, function in zip(self._patterns, linearised, strict=True)
        )
        # The rows of the end mean nothing along the way, nor the others at the end, and may have no value there.
        for part in (*dynamics, *path):
            part[-1] = 0
        for part in final:
            part[:-1] = 0
        table = np.hstack([np.zeros((len(points), FIRST_NAMED_COLUMN)), *costs, *dynamics, *path, *final])

        step_width, end_width = self._widths
        control_count = len(corrections)
        memories = slice(self._size, self._size + control_count)
        first = np.zeros((len(points), step_width))
        first[:, : self._size] = points
        first[0, memories] = corrections
        first[1:, memories] = (points[:, :control_count] - costs.references)[:-1]
        run, last = run_from(self._grid(table), Iterate(first, np.zeros(end_width)), _BARRIER, _BOUND_PUSH, budget)
        if run.end is not Termination.CONVERGED:
            raise NoPlanError(run.end.value)
        return last.points[:, : self._size]

    def _grid(self, table: Floats) -> WindowGrid:
        layout = self._layout
        steps = len(table) - 1
        problem = replace(layout.problem, horizon=replace(layout.problem.horizon, steps=steps))
        core = replace(layout.core, problem=problem, timeline=self._timeline._replace(table=table))
        scales = replace(self._scales, objective=steps / _MAGNIFICATION)
        return WindowGrid(problem, Scheme("euler", 1), scales, replace(layout, core=core))


def _affine_columns(pattern: SparsityPattern, function: LinearisedFunction, points: Floats) -> tuple[Floats, Floats]:
    """b and the nonzeros of J in `f(z) = b + J z`, at each point."""
    values, jacobian = function
    rows, variables = np.array(pattern.positions, dtype=np.intp).reshape(-1, 2).T
    offsets = values - (jacobian * points[:, variables]) @ np.eye(values.shape[1])[rows]
    return offsets, jacobian


def _core(mpc: MpcProblem, patterns: Sequence[SparsityPattern], tracked: Sequence[int]) -> CoreProblem:
    """The QP as a problem. Its columns are made in the order in which `TrackingQp.solve` fills them."""
    layout = mpc.layout
    names = [f"variable {index}" for index in range(layout.size)]
    controls = names[: len(layout.controls)]
    states = names[len(layout.controls) :]
    memories = [f"correction of {name}" for name in controls]
    column_names: list[str] = []

    def new_columns(count: int) -> list[str]:
        added = [f"column {len(column_names) + index}" for index in range(count)]
        column_names.extend(added)
        return added

    def affine(pattern: SparsityPattern, row_count: int) -> list[Expression]:
        sums = [[term(offset)] for offset in new_columns(row_count)]
        for (row, variable), derivative in zip(pattern.positions, new_columns(len(pattern)), strict=True):
            sums[row].append(product(derivative, names[variable]))
        return [total(parts) or term(0) for parts in sums]

    def constraints(indices: list[int], pattern: SparsityPattern) -> Iterator[CoreConstraint]:
        for index, margin in zip(indices, affine(pattern, len(indices)), strict=True):
            limit = layout.limits[index]
            if limit.kind in ("state", "path", "final"):
                yield CoreConstraint(limit.text, margin, "==" if limit.relation == "==" else ">=", term(0))

    weights = new_columns(len(tracked))
    targets = new_columns(len(tracked))
    references = new_columns(len(controls))
    move_weights = new_columns(len(controls))
    size_weights = new_columns(len(controls))
    linear_costs = new_columns(len(controls))
    step_pattern, path_pattern, final_pattern = patterns
    next_states = affine(step_pattern, len(states))
    path = tuple(constraints(layout.step_limits, path_pattern))
    final = tuple(constraints(layout.end_limits, final_pattern))

    errors = [
        _square(weight, apply("-", names[variable], target))
        for variable, weight, target in zip(tracked, weights, targets, strict=True)
    ]
    corrections = [apply("-", name, reference) for name, reference in zip(controls, references, strict=True)]
    efforts = []
    for index, correction in enumerate(corrections):
        move = _square(move_weights[index], apply("-", correction, memories[index]))
        size = _square(size_weights[index], correction)
        efforts.append(total([move, size, product(linear_costs[index], correction)]))
    # The states have no rates, and each step is a jump to the next values.
    following = zip([*states, *memories], [*next_states, *corrections], strict=True)
    jumps = {name: apply("-", value, name) for name, value in following}
    originals = [layout.problem.controls[index] for index in layout.controls]
    scaled_controls = [
        Control(name, original.min / scale, original.max / scale)
        for name, original, scale in zip(controls, originals, mpc.scales.variables.tolist(), strict=False)
    ]
    problem = Problem(
        name="tracking",
        description="",
        states=tuple(State(name, 0.0, -math.inf, math.inf, term(0)) for name in jumps),
        controls=tuple(scaled_controls),
        parameters=tuple(Parameter(name, 0.0, -math.inf, math.inf) for name in column_names),
        definitions=(),
        objective=Objective("minimize", total(errors), None),
        path_constraints=path,
        final_constraints=final,
        horizon=Horizon(duration=1.0, duration_range=None, steps=1, method="euler", substeps=1),
    )
    timeline = Timeline(tuple(column_names), np.zeros((2, FIRST_NAMED_COLUMN + len(column_names))), np.arange(2))
    return CoreProblem(problem, timeline, jumps=jumps, step_objective=total([*errors, *efforts]))


def _square(weight: str, value: Expression) -> Expression:
    return apply("^", product(weight, value), 2)
