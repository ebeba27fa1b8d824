"""Writes a step by the three-stage Radau IIA collocation method, with its derivatives.

The stage values Y solve Y_i = y_0 + h * sum_j a_ij f(Y_j) (Hairer and Wanner, Solving Ordinary Differential Equations
II, 1996). Here Y is the tape's `states`, y_0 is `origin`, h is `substep_length` and a is `RADAU_MATRIX`. Newton's
method finds them inside the step, so the solver never sees them. Their derivatives follow from the implicit function
theorem, with the factors of the last Newton matrix.
"""

import math
from typing import NamedTuple

from krausen.codegen import LANES
from krausen.codegen.algebra import Algebra, SparsityPattern
from krausen.codegen.arrays import Arena, Array, offset_pointer
from krausen.codegen.values import INTEGER, SCALAR, VECTOR, Number, Value, absolute, any_lane, compare, maximum, select
from krausen.dynamics.transcription.schemes import (
    RADAU_EXTRAPOLATION,
    RADAU_MATRIX,
    RADAU_NODES,
    RADAU_WEIGHTS,
    RadauIteration,
)
from krausen.dynamics.transcription.steps.rates import (
    Rates,
    StepInputs,
    add_curvature,
    initial_sensitivity,
    with_fixed_rows,
)

_STAGES = len(RADAU_NODES)
# Up to this many unknowns, the Newton system is factorised in straight-line code that knows its zeros.
_LARGEST_UNROLLED = 18
# Rows are never exchanged. Below this pivot a step fails, since its stages would be right and its derivatives wrong.
_SMALLEST_PIVOT = 1e-9


class _SubstepTape(NamedTuple):
    """One substep. Stages are stacked, so each matrix has three rows for each of the model's states."""

    states: Array
    factors: Array
    sensitivity: Array
    cost_gradient: Array
    # Whether derivatives will read it.
    kept: bool = True


class Radau:
    """Writes the substeps of Radau IIA. `tape_size` is the doubles of tape that each needs."""

    def __init__(self, rates: Rates) -> None:
        self._rates = rates
        self._unknowns = _STAGES * rates.model_states
        self.tape_size = self._unknowns * (2 + self._unknowns + rates.size) * LANES
        self.unrolled = False

    def _substep_tape(self, step_inputs: StepInputs, substep: Number) -> _SubstepTape:
        tape = Arena(offset_pointer(step_inputs.tape, substep * self.tape_size), VECTOR)
        rows = self._unknowns
        return _SubstepTape(tape.take(rows), tape.take(rows, rows), tape.take(rows, self._rates.size), tape.take(rows))

    def _stage(self, stacked: Array, stage: Number) -> Array:
        return stacked.block(stage * self._rates.model_states, self._rates.model_states)

    def _fill_stages(self, algebra: Algebra, stacked: Array, source: Array) -> None:
        for stage in range(_STAGES):
            algebra.copy(self._stage(stacked, stage), source)

    def forward(self, algebra: Algebra, step_inputs: StepInputs, *, derivatives: bool) -> tuple[Array, Array | None]:
        """The end states and the cost, and with `derivatives` their sensitivity to the step's variables."""
        code = algebra.code
        rates = self._rates
        end = code.variable(VECTOR, [*step_inputs.variables[rates.fixed :], 0])
        sensitivity = initial_sensitivity(algebra, rates) if derivatives else None
        jacobians = code.local(VECTOR, _STAGES, len(rates.jacobian_pattern))
        predicted = code.local(VECTOR, self._unknowns)
        self._fill_stages(algebra, predicted, end)
        for substep in code.loop(0, step_inputs.substeps):
            taped = self._substep_tape(step_inputs, substep if derivatives else 0)._replace(kept=derivatives)
            algebra.copy(taped.states, predicted)
            failed = self._find_stages(algebra, step_inputs, substep, end, taped, jacobians)
            self._predict(algebra, end, taped.states, predicted)
            for stage in code.loop(0, _STAGES):
                node = code.lookup(SCALAR, RADAU_NODES, stage)
                (values,) = rates.values(
                    code, *step_inputs.inputs(self._stage(taped.states, stage).read(), substep, node)
                )
                end[rates.model_states] += (
                    code.lookup(SCALAR, RADAU_WEIGHTS, stage) * step_inputs.substep_length * values[-1]
                )
            for index, state in enumerate(self._stage(taped.states, _STAGES - 1).read()):
                end[index] = select(failed, math.nan, state)
            if sensitivity:
                self._propagate(algebra, step_inputs, sensitivity, taped, jacobians)
        return end, sensitivity

    def _find_stages(
        self,
        algebra: Algebra,
        step_inputs: StepInputs,
        substep: Value,
        origin: Array,
        taped: _SubstepTape,
        jacobians: Array,
    ) -> Value:
        """Solve the collocation equations from the values on the tape, and tell in which lanes that failed."""
        code = algebra.code
        model_states = self._rates.model_states
        step = code.local(VECTOR, self._unknowns)
        excess = code.variable(VECTOR, [1.0])
        iteration = code.variable(SCALAR, [0.0])

        def unfinished() -> Value:
            return compare("gt", excess[0], 0.0)

        with code.as_long_as(
            lambda: (
                any_lane(unfinished() & step_inputs.active)
                & compare("lt", iteration[0], float(RadauIteration.MAX_ITERATIONS))
            )
        ):
            with code.when(compare("eq", iteration[0], float(RadauIteration.RESTART_ITERATION)) & (substep > 0)):
                # Beyond a kink or a depletion, the prediction is a worse start than the last state.
                for stage, index in algebra.cells(taped.states.block(0, _STAGES, 0, model_states)):
                    row = stage * model_states + index
                    taped.states[row] = select(unfinished(), origin[index], taped.states[row])
            self._collocate(algebra, step_inputs, substep, origin, taped, jacobians=jacobians, residual=step)
            excess[0] = 0.0
            self._newton_step(algebra, step_inputs, taped, jacobians, step=step, excess=excess)
            iteration[0] = iteration[0] + 1.0
            for stage, index in algebra.cells(taped.states.block(0, _STAGES, 0, model_states)):
                row = stage * model_states + index
                state = taped.states[row]
                change = step[row]
                size = absolute(state) + absolute(origin[index])
                allowed = RadauIteration.RELATIVE_TOLERANCE * size + RadauIteration.ABSOLUTE_TOLERANCE
                excess[0] = maximum(absolute(change) - allowed, excess[0])
                taped.states[row] = _not_too_far_below(state, state + change)
        return unfinished()

    def _predict(self, algebra: Algebra, origin: Array, stages: Array, predicted: Array) -> None:
        """Carry a substep's polynomial on over the next, which saves Newton's method an iteration or two."""
        for index in algebra.span(0, self._rates.model_states):
            known = [origin[index], *(self._stage(stages, stage)[index] for stage in range(_STAGES))]
            for stage, weights in enumerate(RADAU_EXTRAPOLATION):
                ahead = sum(weight * value for weight, value in zip(weights, known, strict=True))
                near = compare(
                    "lt", absolute(ahead - known[-1]), RadauIteration.FURTHEST_PREDICTION * absolute(known[-1])
                )
                self._stage(predicted, stage)[index] = select(near, ahead, known[-1])

    def _collocate(
        self,
        algebra: Algebra,
        step_inputs: StepInputs,
        substep: Value,
        origin: Array,
        taped: _SubstepTape,
        jacobians: Array,
        residual: Array,
    ) -> None:
        """The residual of the stage values, and the rates' Jacobians there."""
        code = algebra.code
        rates = self._rates
        self._fill_stages(algebra, residual, origin)
        algebra.add(residual, -1, taped.states)
        for stage in code.loop(0, _STAGES):
            node = code.lookup(SCALAR, RADAU_NODES, stage)
            inputs = step_inputs.inputs(self._stage(taped.states, stage).read(), substep, node)
            values, jacobian = rates.with_jacobian(code, *inputs)
            jacobians.row(stage).write(jacobian)
            stage_rates = algebra.vector(values)
            for target, coefficients in enumerate(RADAU_MATRIX):
                weight = code.lookup(SCALAR, coefficients, stage) * step_inputs.substep_length
                algebra.add(self._stage(residual, target), weight, stage_rates)

    def _newton_step(
        self,
        looped: Algebra,
        step_inputs: StepInputs,
        taped: _SubstepTape,
        jacobians: Array,
        *,
        step: Array,
        excess: Array,
    ) -> None:
        """Turn the residual into the step, and leave the factors on the tape. A tiny pivot raises `excess`."""
        code = looped.code
        rates = self._rates
        algebra = Algebra(code, VECTOR, self._unknowns <= _LARGEST_UNROLLED)
        positions = rates.jacobian_pattern.positions
        slots = [
            slot for slot, (row, column) in enumerate(positions) if row < rates.model_states and column >= rates.fixed
        ]
        matrix = algebra.zeros(self._unknowns, self._unknowns) if algebra.unrolled else algebra.clear(taped.factors)
        algebra.add_to_diagonal(matrix, 1)
        for stage in algebra.span(0, _STAGES):
            for entry, row, column in algebra.entries(SparsityPattern(tuple(positions[slot] for slot in slots))):
                derivative = jacobians[stage, code.lookup(INTEGER, slots, entry)] * step_inputs.substep_length
                for target, coefficients in enumerate(RADAU_MATRIX):
                    cell = target * rates.model_states + row, stage * rates.model_states + column - rates.fixed
                    matrix[cell] -= code.lookup(SCALAR, coefficients, stage) * derivative
        algebra.factorise(matrix)
        for pivot in algebra.span(0, self._unknowns):
            excess[0] = maximum(absolute(matrix[pivot, pivot]) - 1 / _SMALLEST_PIVOT, excess[0])
        solution = algebra.duplicate(step)
        algebra.solve(matrix, solution)
        algebra.copy(step, solution)
        if algebra.unrolled and taped.kept:
            algebra.copy(taped.factors, matrix)

    def _propagate(
        self, algebra: Algebra, step_inputs: StepInputs, sensitivity: Array, taped: _SubstepTape, jacobians: Array
    ) -> None:
        """Carry the derivative with respect to the step's variables over one substep."""
        code = algebra.code
        rates = self._rates
        length = step_inputs.substep_length
        self._fill_stages(algebra, taped.sensitivity, sensitivity)
        cost_gradients = algebra.zeros(_STAGES, rates.size)
        for stage in code.loop(0, _STAGES):
            for slot, row, column in algebra.entries(rates.jacobian_pattern):
                entry = jacobians[stage, slot] * length
                with code.when(compare("eq", row, rates.model_states)):
                    cost_gradients[stage, column] = code.lookup(SCALAR, RADAU_WEIGHTS, stage) * entry
                with code.when(compare("lt", row, rates.model_states) & compare("lt", column, rates.fixed)):
                    for target, coefficients in enumerate(RADAU_MATRIX):
                        weight = code.lookup(SCALAR, coefficients, stage)
                        self._stage(taped.sensitivity, target)[row, column] += weight * entry
        algebra.solve(taped.factors, taped.sensitivity)
        algebra.copy(sensitivity.block(0, rates.model_states), self._stage(taped.sensitivity, _STAGES - 1))
        for stage in code.loop(0, _STAGES):
            gradient = cost_gradients.row(stage)
            whole = with_fixed_rows(algebra, self._stage(taped.sensitivity, stage))
            algebra.add_product(sensitivity.block(rates.model_states, 1), gradient.transposed, whole)
            algebra.copy(self._stage(taped.cost_gradient, stage), gradient.block(rates.fixed, rates.model_states))

    def backward(self, algebra: Algebra, step_inputs: StepInputs, costates: list[Number], hessian: Array) -> None:
        """Add the Hessian of the cost plus `costates` times the end states, by the discrete adjoint."""
        code = algebra.code
        length = step_inputs.substep_length
        pattern, formula = self._rates.second_order
        adjoint = code.variable(VECTOR, costates)
        for substep in code.loop_back(step_inputs.substeps):
            taped = self._substep_tape(step_inputs, substep)
            multipliers = algebra.duplicate(taped.cost_gradient)
            algebra.add(self._stage(multipliers, _STAGES - 1), 1, adjoint)
            algebra.solve(taped.factors, multipliers, transpose=True)
            algebra.clear(adjoint)
            for stage in code.loop(0, _STAGES):
                algebra.add(adjoint, 1, self._stage(multipliers, stage))
                weights = algebra.zeros(len(costates))
                for source, coefficients in enumerate(RADAU_MATRIX):
                    weight = code.lookup(SCALAR, coefficients, stage) * length
                    algebra.add(weights, weight, self._stage(multipliers, source))
                node = code.lookup(SCALAR, RADAU_NODES, stage)
                inputs = step_inputs.inputs(self._stage(taped.states, stage).read(), substep, node)
                cost_weight = code.lookup(SCALAR, RADAU_WEIGHTS, stage) * length
                _, curvature = formula(code, *inputs, [*weights.read(), cost_weight])
                add_curvature(algebra, hessian, pattern, curvature, self._stage(taped.sensitivity, stage))


def _not_too_far_below(state: Number, moved: Number) -> Number:
    return maximum(
        select(compare("gt", state, RadauIteration.NEXT_TO_NOTHING), RadauIteration.DEEPEST_FALL * state, -math.inf),
        moved,
    )
