"""One step of the Riccati recursion, backward and forward, as straight-line code for a small model.

A step has variables z = (u, x), Jacobian J, defect d, Hessian H and gradient g. Beyond it lies the cost-to-go, with
`hessian` P and `gradient` p. Going backward,

    [M m] = [H + J'PJ   g + J'(p + Pd)]     `model`

and an LDL' elimination of the controls from that leaves their feedback law, and the step's own P and p. A pivot that
is not positive shows that the problem is not convex.

A slice that does not end the horizon also carries `transition` (Λ), `compliance` (Σ) and `drift` (σ) backward, for
the unknown multiplier θ on its end state: see `protocol.CondensedSlice`.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple

from krausen.codegen.algebra import Algebra
from krausen.codegen.arrays import Arena, Array, offset_pointer
from krausen.codegen.values import SCALAR, Number, compare, select
from krausen.dynamics.transcription.layout import Layout
from krausen.optimize.slices.kernels.frame import Kernel
from krausen.optimize.slices.kernels.interface import STATE_REGULARISATION
from krausen.optimize.slices.kernels.sections import PointFields

# The most states and controls for which code is unrolled. Beyond that, `wide_riccati` takes over.
MAX_UNROLLED = 12


class Factors(NamedTuple):
    """What the sweep leaves at a grid point."""

    hessian: Array
    gradient: Array
    # Row i gives control i's step from the later variables' steps and, in the last column, a constant, all negated.
    # The diagonal holds the reciprocals of the pivots.
    feedback: Array


class CondensedSums(NamedTuple):
    """Λ, Σ and σ, from the slice's end back to the step that the sweep has reached."""

    transition: Array
    compliance: Array
    drift: Array


class Riccati:
    """Writes the recursion. The cost-to-go stays in registers, and zeros in the derivatives cost nothing."""

    unrolled = True

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.code = kernel.code
        self.pattern = kernel.steps.transition_pattern
        self.algebra = Algebra(kernel.code, SCALAR, self.unrolled)
        self.size = kernel.layout.size
        self.states = kernel.layout.state_count
        self.controls = self.size - self.states

    @classmethod
    def factors_width(cls, layout: Layout) -> int:
        """The doubles that the `Factors` of one grid point take."""
        states = layout.state_count
        return (states + 1) * cls.pitch(states) + len(layout.controls) * cls.pitch(layout.size + 1)

    @staticmethod
    def pitch(count: int) -> int:
        """The doubles that a row of `count` cells takes in memory."""
        return count

    def factors(self, index: Number) -> Factors:
        memory = Arena(offset_pointer(self.kernel.factors, index * self.factors_width(self.kernel.layout)), SCALAR)
        shapes = (self.states, self.states), (1, self.states), (self.controls, self.size + 1)
        hessian, gradient, feedback = (memory.take(r, self.pitch(c)).block(0, r, 0, c) for r, c in shapes)
        return Factors(hessian, gradient.transposed, feedback)

    def matrix(self, rows: int, columns: int) -> Array:
        """Zeros that last from step to step."""
        return self.algebra.clear(self.code.local(SCALAR, rows, columns))

    def point(self, index: Number) -> PointFields:
        return self.kernel.steps.point(self.kernel.step_table, index)

    def prefetching_factors(self, index: Number) -> AbstractContextManager[None]:
        width = self.factors_width(self.kernel.layout)
        return self.code.prefetching(offset_pointer(self.kernel.factors, index * width), width)

    def begin(self) -> None:
        """Start a sweep from the cost-to-go that the factors hold beyond the last step."""
        beyond = self.factors(self.kernel.count)
        self._hessian = self.algebra.copy(self.matrix(self.states, self.states), beyond.hessian)
        self._gradient = self.algebra.copy(self.matrix(self.states, 1), beyond.gradient)

    def step_back(self, index: Number, row_terms: Array, regularisation: Number, bad_pivots: Array) -> None:
        """Carry the cost-to-go back over one step, and store that step's factors."""
        algebra = self.algebra
        size = self.size
        point = self.point(index)
        factors = self.factors(index)
        pulled = algebra.zeros(size + 1, self.states)
        algebra.add_sparse_product(pulled, self.pattern, point.jacobian, self._hessian, transpose=True)
        shifted = algebra.copy(pulled.row(size), self._gradient)
        algebra.add_product(shifted.transposed, point.defect.transposed, self._hessian)
        model = algebra.zeros(size, size + 1)
        self.add_stage_terms(model, point, row_terms, regularisation)
        algebra.add_sparse_product(model, self.pattern, point.jacobian, pulled.transposed, transpose=True)
        # Whole rows are updated, and LLVM drops the unused lower triangle.
        for control in range(self.controls):
            inverse = invert_pivot(model[control, control], bad_pivots)
            scaled = algebra.vector([entry * inverse for entry in model.row(control).read()]).transposed
            for row in range(control + 1, size):
                algebra.add_row(model, row, -model[control, row], scaled, 0)
            for column in range(control + 1, size + 1):
                factors.feedback[control, column] = scaled[0, column]
            factors.feedback[control, control] = inverse
        self.keep(model, self._hessian, self._gradient)
        self.keep(model, factors.hessian, factors.gradient)

    def add_stage_terms(self, model: Array, point: PointFields, row_terms: Array, regularisation: Number) -> None:
        """Add H, g and the regularisation to `model`: a Hessian's upper triangle, and then a gradient."""
        algebra = self.algebra
        steps = self.kernel.steps
        controls = self.controls
        algebra.add_sparse(model, steps.hessian_pattern, point.hessian)
        algebra.add_sparse(model, steps.row_hessian_pattern, point.row_hessian)
        algebra.add_to_diagonal(model.block(0, controls), regularisation)
        algebra.add_to_diagonal(model.block(controls, self.states, controls), regularisation * STATE_REGULARISATION)
        self.add_rows(model, row_terms)

    def add_rows(self, model: Array, row_terms: Array) -> None:
        """`row_terms` is a point's gradient with its rows eliminated, then the curvature of each variable's bounds."""
        for index in self.algebra.span(0, self.size):
            model[index, self.size] += row_terms[index]
            model[index, index] += row_terms[self.size + index]

    def keep(self, model: Array, hessian: Array, gradient: Array) -> None:
        """Take the cost-to-go from a model whose controls are eliminated."""
        trailing = model.block(self.controls, self.states, self.controls, self.states + 1)
        for row in self.algebra.span(0, self.states):
            for column in self.algebra.span(row, self.states):
                hessian[row, column] = hessian[column, row] = trailing[row, column]
        self.algebra.copy(gradient, trailing.column(self.states))

    def pull_back(self, index: Number, multipliers: Array, algebra: Algebra) -> Array:
        """Carry multipliers on the next state back over a step. The eliminated controls' rows come first."""
        pulled = algebra.zeros(self.size, multipliers.columns)
        feedback = self.factors(index).feedback
        algebra.add_sparse_product(pulled, self.pattern, self.point(index).jacobian, multipliers, transpose=True)
        for control in range(self.controls):
            for row in range(control + 1, self.size):
                algebra.add_row(pulled, row, -feedback[control, row], pulled, control)
        return pulled

    def condense(self, index: Number, sums: CondensedSums) -> None:
        """Carry Λ, Σ and σ back over a step that `step_back` has factorised."""
        algebra = self.algebra
        feedback = self.factors(index).feedback
        algebra.add_product(sums.drift.transposed, self.point(index).defect.transposed, sums.transition)
        pulled = self.pull_back(index, sums.transition, algebra)
        for control in range(self.controls):
            algebra.add_row(sums.drift.transposed, 0, -feedback[control, self.size], pulled, control)
            for row in range(self.states):
                factor = -pulled[control, row] * feedback[control, control]
                algebra.add_row(sums.compliance, row, factor, pulled, control)
        algebra.copy(sums.transition, pulled.block(self.controls, self.states))

    def step_from(self, index: Number, state: Array) -> Array:
        """The step of all of a point's variables, given that of its state."""
        algebra = self.algebra
        controls = self.controls
        feedback = self.factors(index).feedback
        step = algebra.temporary(self.size)
        algebra.copy(step.block(controls, self.states), state)
        sums = algebra.copy(step.block(0, controls), feedback.column(self.size))
        algebra.add_product(sums.transposed, state.transposed, feedback.transposed.block(controls, self.states))
        for control in algebra.span_back(controls):
            step[control] = -step[control]
            for earlier in algebra.span(0, control):
                step[earlier] += feedback[earlier, control] * step[control]
        return step

    def costate(self, index: Number, state: Array) -> Array:
        """The step of a point's costate, P x + p, given that of its state."""
        hessian, gradient, _ = self.factors(index)
        # Only the upper triangle is read, which halves the loads.
        return self.algebra.vector(
            [
                gradient[i] + sum(hessian[min(i, j), max(i, j)] * state[j] for j in range(self.states))
                for i in range(self.states)
            ]
        )


def invert_pivot(pivot: Number, bad_pivots: Array) -> Number:
    """Its reciprocal. It is counted in `bad_pivots` unless it is positive."""
    bad_pivots[0] += select(compare("gt", pivot, 0.0), 0.0, 1.0)
    return 1 / pivot
