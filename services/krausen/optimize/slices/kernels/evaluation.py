"""The kernels that evaluate the model at every grid point: `start`, `advance` and `trial`.

In multiple shooting the steps do not depend on each other, so these integrate `LANES` steps at once.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce

from krausen.codegen.algebra import Algebra
from krausen.codegen.arrays import Array
from krausen.codegen.elementary import log
from krausen.codegen.values import (
    SCALAR,
    VECTOR,
    Number,
    absolute,
    convert,
    intrinsic,
    maximum,
    minimum,
    next_lanes,
    select,
)
from krausen.optimize.protocol import Merit, Residuals
from krausen.optimize.slices.kernels.barrier_rows import BarrierRow, rows_in
from krausen.optimize.slices.kernels.frame import Kernel, LaneBlock, Reduction
from krausen.optimize.slices.kernels.interface import CANCELLATION, RowKind
from krausen.optimize.slices.kernels.riccati import MAX_UNROLLED

# One logarithm serves the product of this many slacks, which cannot overflow or underflow.
_SLACKS_PER_LOG = 8


def write_start(kernel: Kernel) -> None:
    """Give each row a slack and a multiplier that suit the loaded variables, on or near the central path."""
    code = kernel.code
    barrier, min_slack = kernel.inputs(2)
    for block in kernel.blocks():
        fields = block.fields
        target = barrier * block.weight
        margins, _ = block.section.values(
            code, fields.variables.read(), kernel.progress(fields, block.index), kernel.constants
        )
        for row, margin in zip(rows_in(block), block.margins_in_force(margins), strict=True):
            i = row.index
            if row.kind is RowKind.INEQUALITY:
                plain_bound = kernel.layout.limits[block.section.rows[i].limit].constraint is None
                # A bound's slack starts exact, and so stays exact: its variable never leaves the bound.
                inexact = maximum(absolute(margin), min_slack)
                fields.slacks[i] = (
                    select(convert(code, margin, VECTOR) > 0.0, margin, inexact) if plain_bound else inexact
                )
                fields.multipliers[i] = maximum(fields.multipliers[i], target / fields.slacks[i])
            elif row.kind is RowKind.ELASTIC:
                # The row's central path: slack - excess = margin, and the multipliers add up to the penalty.
                penalty = _excess_penalty(kernel, block, i)
                offset = target / penalty
                half = margin / 2
                root = intrinsic("sqrt", convert(code, offset * offset + half * half, VECTOR))
                larger = offset + root + absolute(half)
                smaller = offset + offset * offset / (root + absolute(half))
                holds = convert(code, margin, VECTOR) > 0.0
                fields.slacks[i] = select(holds, larger, smaller)
                fields.excesses[i] = select(holds, smaller, larger)
                fields.multipliers[i] = target / fields.slacks[i]
                fields.excess_multipliers[i] = target / fields.excesses[i]


def write_advance(kernel: Kernel) -> None:
    """Take the step, then evaluate everything and its derivatives. The outputs are those of `Residuals`."""
    code = kernel.code
    primal, dual, barrier = kernel.inputs(3)
    algebra = Algebra(code, VECTOR, unrolled=kernel.layout.size <= MAX_UNROLLED)

    def move(block: LaneBlock) -> None:
        with code.when(convert(code, primal, SCALAR) > 0.0):
            for row in rows_in(block):
                row.move(primal, dual, barrier)
            algebra.add(block.fields.variables, primal, block.fields.step)
            algebra.add(block.fields.costates, primal, block.fields.costate_step)

    merit = _MeritSums(kernel)
    max_row_residual = Reduction(code, maximum)
    max_dual_error = Reduction(code, maximum)
    checksum = Reduction(code, operator.add)
    min_complementarity = Reduction(code, minimum, math.inf)
    max_complementarity = Reduction(code, maximum)
    max_excess = Reduction(code, maximum)
    for block in kernel.blocks(ahead=move):
        fields = block.fields
        rows = rows_in(block)
        cost, defect, residuals = _linearise(kernel, block)
        merit.take(block, cost, defect, residuals, 0)
        max_row_residual.take(block, [absolute(residual) for residual in residuals])
        errors = _stationarity(kernel, block, algebra)
        max_dual_error.take(block, errors)
        checksum.take(block, errors)
        products = [value * multiplier * (1 / block.weight) for row in rows for value, multiplier in row.pairs()]
        min_complementarity.take(block, products)
        max_complementarity.take(block, products)
        max_excess.take(block, [fields.excesses[row.index] for row in rows if row.kind is RowKind.ELASTIC])

    seam_gap = reduce(maximum, map(absolute, kernel.steps.point(kernel.step_table, kernel.count - 1).defect.read()))
    # A maximum drops NaN and a sum keeps it.
    dual_error = select(convert(code, checksum.result, SCALAR) < math.inf, max_dual_error.result, math.inf)
    outputs = dict(zip(Merit._fields, merit.results, strict=True)) | {
        "max_row_residual": max_row_residual.result,
        "dual_error": dual_error,
        "min_complementarity": min_complementarity.result,
        "max_complementarity": max_complementarity.result,
        "seam_gap": select(kernel.last > 0, 0.0, seam_gap),
        "max_excess": max_excess.result,
    }
    kernel.outputs(*(outputs[name] for name in Residuals._fields))


def write_trial(kernel: Kernel) -> None:
    """The merit some way along the step. On request, leave the right-hand side of a second-order correction."""
    code = kernel.code
    controls = len(kernel.layout.controls)
    length, correct = kernel.inputs(2)
    merit = _MeritSums(kernel)
    for block in kernel.blocks(fetched=kernel.steps.width_through("step")):
        fields = block.fields
        stepper = block.section.stepper
        variables = _along(fields.variables, fields.step, length)
        margins, (cost,) = block.section.values(code, variables, kernel.progress(fields, block.index), kernel.constants)
        in_force = block.margins_in_force(margins)
        residuals = [row.residual(margin, length) for row, margin in zip(rows_in(block), in_force, strict=True)]
        defect = []
        if stepper:
            interval = stepper.interval(
                variables, kernel.progress(fields, block.index), kernel.constants, block.active, kernel.tape
            )
            states, cost = stepper.advance(code, interval)
            following = _along(block.following.variables, block.following.step, length)
            targets = _at_next_point(kernel, variables[controls:], following[controls:])
            defect = [state - target for state, target in zip(states, targets, strict=True)]
        merit.take(block, cost, defect, residuals, length)
        with code.when(convert(code, correct, SCALAR) > 0.0):
            for stored, fresh in (
                (fields.residuals, [residuals[row] for row in block.section.general]),
                (fields.defect, defect),
            ):
                for index, value in enumerate(fresh):
                    stored[index] = length * stored[index] + value
    kernel.outputs(*merit.results)


def excess_cost(kernel: Kernel, block: LaneBlock, positives_of: Callable[[BarrierRow], list[Number]]) -> Number:
    """The penalties on the elastic rows' excesses. `positives_of` gives a row's slack and excess, or their steps."""
    elastic = (row for row in rows_in(block) if row.kind is RowKind.ELASTIC)
    return sum(_excess_penalty(kernel, block, row.index) * positives_of(row)[1] for row in elastic)


class _MeritSums:
    """The sums of `protocol.Merit`."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._cost, self._logs, self._defects, self._residuals = (
            Reduction(kernel.code, operator.add) for _ in range(4)
        )

    def take(
        self, block: LaneBlock, cost: Number, defect: list[Number], residuals: list[Number], length: Number
    ) -> None:
        code = self._kernel.code
        positives = [value for row in rows_in(block) for value in row.positives(length)]
        groups = (positives[at : at + _SLACKS_PER_LOG] for at in range(0, len(positives), _SLACKS_PER_LOG))
        self._logs.take(
            block, [block.weight * log(convert(code, reduce(operator.mul, group), VECTOR)) for group in groups]
        )
        self._cost.take(block, [cost + excess_cost(self._kernel, block, lambda row: row.positives(length))])
        self._defects.take(block, [absolute(value) for value in defect])
        self._residuals.take(block, [block.fraction * sum(map(absolute, residuals))])

    @property
    def results(self) -> list[Number]:
        return [tally.result for tally in (self._cost, self._logs, self._defects, self._residuals)]


def _linearise(kernel: Kernel, block: LaneBlock) -> tuple[Number, list[Number], list[Number]]:
    """Store the residuals and all derivatives, and return the cost, the defect and all rows' residuals."""
    code = kernel.code
    fields = block.fields
    rows = rows_in(block)
    stepper = block.section.stepper
    variables = fields.variables.read()
    controls = len(kernel.layout.controls)
    inputs = variables, kernel.progress(fields, block.index), kernel.constants, fields.multipliers.read()
    margins, (cost,), row_jacobian, hessian, cost_gradient = block.section.derivatives(
        code, *inputs, [rows[index].curvature() for index in block.section.general]
    )
    residuals = [row.residual(margin) for row, margin in zip(rows, block.margins_in_force(margins), strict=True)]
    fields.residuals.write(residuals[index] for index in block.section.general)
    fields.row_jacobian.write(row_jacobian)
    fields.row_hessian.write(hessian)
    if not stepper:
        fields.jacobian.write(cost_gradient)
        return cost, [], residuals
    interval = stepper.interval(
        variables, kernel.progress(fields, block.index), kernel.constants, block.active, kernel.tape
    )
    costates = _at_next_point(kernel, fields.costates.read(), block.following.costates.read())
    states, cost = stepper.linearise(code, interval, costates, fields.jacobian, fields.hessian)
    targets = _at_next_point(kernel, variables[controls:], block.following.variables.read()[controls:])
    defect = [state - target for state, target in zip(states, targets, strict=True)]
    fields.defect.write(defect)
    return cost, defect, residuals


def _stationarity(kernel: Kernel, block: LaneBlock, algebra: Algebra) -> list[Number]:
    """Store the gradient of the Lagrangian, and return how far each entry is from zero."""
    fields = block.fields
    section = block.section
    layout = kernel.layout
    total = algebra.zeros(layout.size)
    size = algebra.zeros(layout.size)

    def add(variable: Number, term: Number) -> None:
        total[variable] += term
        size[variable] += absolute(term)

    if section.stepper:
        next_costates = algebra.vector(_at_next_point(kernel, fields.costates.read(), block.following.costates.read()))
        for slot, state, variable in algebra.entries(section.transition_pattern):
            add(variable, fields.jacobian[slot] * next_costates[state])
    for slot, variable in enumerate(section.cost_columns, len(section.transition_pattern)):
        add(variable, fields.jacobian[slot])
    for variable, costate in enumerate(fields.costates.read(), len(layout.controls)):
        add(variable, -costate)
    for row, variable, derivative in section.row_derivatives(fields):
        add(variable, -derivative * fields.multipliers[row])
    algebra.copy(fields.stationarity, total)
    errors = [absolute(total[index]) / (block.weight + CANCELLATION * size[index]) for index in range(layout.size)]
    # The initial state is given, and its costate may be infinite.
    first = layout.first_model_state
    return [*errors[:first], *(select(block.index < 0.5, 0.0, error) for error in errors[first:])]


def _excess_penalty(kernel: Kernel, block: LaneBlock, row: int) -> Number:
    return kernel.constants[kernel.layout.slots.limit_penalties][block.section.rows[row].limit] * block.weight


def _along(origin: Array, step: Array, length: Number) -> list[Number]:
    return [value + length * change for value, change in zip(origin.read(), step.read(), strict=True)]


def _at_next_point(kernel: Kernel, these: list[Number], following: list[Number]) -> list[Number]:
    """The values at each lane's next grid point."""
    code = kernel.code
    return [
        next_lanes(convert(code, a, VECTOR), convert(code, b, VECTOR)) for a, b in zip(these, following, strict=True)
    ]
