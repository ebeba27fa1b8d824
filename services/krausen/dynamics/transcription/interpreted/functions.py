"""The scaled model's functions and their sparse derivatives, built when first needed and evaluated in batches."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import accumulate

import casadi as ca
import numpy as np

from krausen.base.typing import Floats
from krausen.codegen.quick import QuickFunction
from krausen.dynamics.symbolic import evaluate_into
from krausen.dynamics.transcription.layout import Layout
from krausen.dynamics.transcription.scaled import ScaledModel, scaled_model
from krausen.dynamics.transcription.tiers import quick_code_pays

# The batches of different shapes that one function keeps ready.
_MOST_SHAPES = 12


class Nonzeros:
    """Where the non-zeros of a matrix lie. `symbols` has them in a column."""

    def __init__(self, matrix: ca.SX) -> None:
        matrix = ca.sparsify(matrix)
        rows, columns = matrix.sparsity().get_triplet()
        self.shape: tuple[int, int] = matrix.shape
        self.rows = np.array(rows, dtype=np.int64)
        self.columns = np.array(columns, dtype=np.int64)
        self.symbols = ca.sparsity_cast(matrix, ca.Sparsity.dense(len(rows), 1)) if rows else ca.SX(0, 1)
        self._places = self.rows * self.shape[1] + self.columns

    def __len__(self) -> int:
        return len(self.rows)

    def dense(self, values: Floats) -> Floats:
        """The matrices whose non-zeros lie along the last axis."""
        matrices = np.zeros((*values.shape[:-1], self.shape[0] * self.shape[1]))
        matrices[..., self._places] = values
        return matrices.reshape(*values.shape[:-1], *self.shape)


class BatchFunction:
    """A function of the model's inputs, and of `more`. Its outputs are columns.

    It takes variables of the shape (points, members, size). The members share a row of `progress`, and the points one
    of `constants`. Once CasADi has spent as long on it as quick code would take to make, that takes over.
    """

    def __init__(self, model: ScaledModel, outputs: Sequence[ca.SX], more: Sequence[ca.SX] = ()) -> None:
        dense = [ca.densify(each) for each in outputs]
        self._function = ca.Function("interpreted", [*model.inputs, *more], dense, {"cse": True})
        self._sizes = [each.numel() for each in dense]
        self._mapped = lru_cache(maxsize=_MOST_SHAPES)(self._map)
        self._instructions: int = self._function.n_instructions()
        self._evaluations = 0
        self._quick: QuickFunction | None = None

    def __call__(self, variables: Floats, progress: Floats, constants: Floats, *more: Floats) -> list[Floats]:
        points, members, _ = variables.shape
        self._evaluations += points * members
        if self._quick is None and quick_code_pays(self._instructions, self._evaluations):
            self._quick = QuickFunction(self._function)
        if self._quick:
            return self._by_quick_code(self._quick, variables, progress[:, None], constants, *more)
        outputs = [np.empty((points, members, size)) for size in self._sizes]
        evaluate_into(self._mapped(points, members), [variables, progress, constants, *more], outputs)
        return outputs

    def _by_quick_code(self, function: QuickFunction, *inputs: Floats) -> list[Floats]:
        points, members, _ = inputs[0].shape
        table = function.table(points * members)
        rows = table[: points * members].reshape(points, members, -1)
        first = 0
        for values in inputs:
            rows[..., first : first + values.shape[-1]] = values
            first += values.shape[-1]
        found = function(table, points * members).reshape(points, members, -1)
        return [found[..., stop - size : stop] for size, stop in zip(self._sizes, accumulate(self._sizes), strict=True)]

    def _map(self, points: int, members: int) -> ca.Function:
        function = self._function
        for count, repeated in ((members, 1), (points, 2)):
            if count > 1:
                kept = [index == repeated for index in range(function.n_in())]
                function = function.map(count, kept, [False] * function.n_out())
        return function


class Differentiable:
    """Expressions of the variables, with their Jacobian and the Hessian of a weighted sum of them."""

    def __init__(self, model: ScaledModel, expressions: ca.SX) -> None:
        self._model = model
        self._expressions = ca.densify(expressions)
        self.is_zero = ca.sparsify(expressions).nnz() == 0
        self._weights = ca.SX.sym("weights", expressions.numel())

    @cached_property
    def values(self) -> BatchFunction:
        return BatchFunction(self._model, [self._expressions])

    @cached_property
    def jacobian(self) -> Nonzeros:
        return Nonzeros(ca.jacobian(self._expressions, self._model.variables))

    @cached_property
    def with_jacobian(self) -> BatchFunction:
        return BatchFunction(self._model, [self._expressions, self.jacobian.symbols])

    @cached_property
    def hessian(self) -> Nonzeros:
        return Nonzeros(ca.hessian(ca.dot(self._weights, self._expressions), self._model.variables)[0])

    @cached_property
    def _hessian_values(self) -> BatchFunction:
        return BatchFunction(self._model, [self.hessian.symbols], [self._weights])

    def curvature(self, variables: Floats, progress: Floats, constants: Floats, weights: Floats) -> Floats:
        """The dense Hessians."""
        return self.hessian.dense(self._hessian_values(variables, progress, constants, weights)[0])

    @cached_property
    def _by_parameters(self) -> BatchFunction:
        parameters = self._model.constants[self._model.layout.slots.parameters]
        return BatchFunction(
            self._model, [ca.jtimes(self._expressions, parameters, self._weights, True)], [self._weights]
        )

    def parameter_gradient(self, variables: Floats, progress: Floats, constants: Floats, weights: Floats) -> Floats:
        """That of the weighted sum, added up over the points. A point whose weights are zero adds nothing."""
        (gradients,) = self._by_parameters(variables, progress, constants, weights)
        total: Floats = np.where(weights.any(axis=-1, keepdims=True), gradients, 0.0).sum(axis=0)
        return total


class InterpretedModel:
    """The functions of one layout."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.symbols = scaled_model(layout, with_literals=True)
        self.rates = Differentiable(self.symbols, self.symbols.rates)
        self.jumps = Differentiable(self.symbols, self.symbols.jumps)
        self._terms: dict[tuple[tuple[int, ...], bool], Differentiable] = {}

    def terms(self, limits: Sequence[int], *, at_end: bool) -> Differentiable:
        """The margins of some limits, and then the final cost. That is zero but `at_end`."""
        key = tuple(limits), at_end
        if key not in self._terms:
            symbols = self.symbols
            terms = ca.vertcat(symbols.margins[list(limits), 0], symbols.final_cost if at_end else 0)
            self._terms[key] = Differentiable(symbols, symbols.at_end(terms) if at_end else terms)
        return self._terms[key]


class _ByEquations:
    """A layout that equals any other with the same equations."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._key = layout.key, layout.equations.literals

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByEquations) and self._key == other._key


def interpreted_model(layout: Layout) -> InterpretedModel:
    """The functions of a layout, which recent ones with the same equations share."""
    return _shared_model(_ByEquations(layout))


@lru_cache(maxsize=8)
def _shared_model(equations: _ByEquations) -> InterpretedModel:
    return InterpretedModel(equations.layout)
