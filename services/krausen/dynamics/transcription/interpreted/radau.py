"""Steps by the three-stage Radau IIA collocation method. `steps.radau` has the mathematics.

Newton's method starts from the stages that the same steps had last time, which saves most of its iterations. A large
sparse model's Newton matrices are factorised as sparse ones. LAPACK takes all others, and any that need pivoting.
"""

from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.transcription.interpreted.functions import InterpretedModel
from krausen.dynamics.transcription.interpreted.stages import (
    Derivatives,
    StepBatch,
    WeightedStages,
    at_start,
    initial_jacobian,
    pulled_back,
)
from krausen.dynamics.transcription.schemes import RADAU_MATRIX, RADAU_NODES, RADAU_WEIGHTS, RadauIteration

if TYPE_CHECKING:
    from krausen.codegen.sparse_lu import SparseLu

_STAGES = len(RADAU_NODES)
_MATRIX = np.array(RADAU_MATRIX)
_WEIGHTS = np.array(RADAU_WEIGHTS)
# Sparse factors pay from this many states on, if they take less than this share of a dense elimination's work.
_FEWEST_SPARSE_STATES = 16
_DENSEST = 0.5


class _NewtonFactors(NamedTuple):
    """The sparse factors of all the matrices if there are any, and `which` of them are left to LAPACK as `dense`."""

    sparse: Floats | None
    which: slice | NDArray[np.int64]
    dense: Floats | None


class NewtonMatrices:
    """Factorises I - h A ⊗ J for each step and member. The unknowns are all of one stage, and then the next."""

    def __init__(self, model: InterpretedModel) -> None:
        pattern = model.rates.jacobian
        fixed = model.layout.first_model_state
        states = model.layout.size - fixed
        self._size = _STAGES * states
        self._slots = np.flatnonzero((pattern.rows < states) & (pattern.columns >= fixed))
        rows = pattern.rows[self._slots]
        columns = pattern.columns[self._slots] - fixed
        firsts = states * np.arange(_STAGES)
        self._rows, self._columns = (
            each.ravel() for each in np.broadcast_arrays(firsts[:, None, None] + rows, firsts[:, None] + columns)
        )
        self._sparse: SparseLu | None = None
        # The columns of a right-hand side, which may be padded.
        self.width = model.layout.size
        if states >= _FEWEST_SPARSE_STATES:
            from krausen.codegen import sparse_lu

            coupled = np.zeros((states, states), dtype=bool)
            coupled[rows, columns] = True
            order, operations = sparse_lu.markowitz_order(coupled)
            if operations < _DENSEST * states**3 / 3:
                self._sparse = sparse_lu.SparseLu(
                    self._rows, self._columns, np.add.outer(order, firsts).ravel().tolist()
                )
                self.width += -self.width % sparse_lu.PANEL

    def factorise(self, jacobians: Floats) -> _NewtonFactors:
        """`jacobians` has the non-zeros of each stage's Jacobian, times h."""
        coupling = jacobians.take(self._slots, axis=-1)
        count = len(jacobians) * jacobians.shape[1]
        entries = (-_MATRIX[:, :, None] * coupling[:, :, None]).reshape(count, -1)
        if not self._sparse:
            return _NewtonFactors(None, slice(None), self._dense(entries))
        sparse = self._sparse.factorise(entries)
        unstable = self._sparse.unstable(sparse, count)
        return _NewtonFactors(sparse, unstable, self._dense(entries[unstable]) if unstable.size else None)

    def _dense(self, entries: Floats) -> Floats:
        matrices = np.zeros((len(entries), self._size**2))
        matrices[:, self._rows * self._size + self._columns] = entries
        matrices[:, :: self._size + 1] += 1.0
        return matrices.reshape(-1, self._size, self._size)

    def solve(self, factors: _NewtonFactors, right: Floats, *, transpose: bool = False) -> None:
        """Overwrite `right`, which is contiguous and has the shape (points, members, stages, states, columns)."""
        flat = right.reshape(-1, self._size, right.shape[-1])
        pivoted = None
        if factors.dense is not None:
            pivoted = _solved(factors.dense.swapaxes(1, 2) if transpose else factors.dense, flat[factors.which])
        if self._sparse and factors.sparse is not None:
            self._sparse.solve(factors.sparse, flat, transpose=transpose)
        if pivoted is not None:
            flat[factors.which] = pivoted


def _solved(matrices: Floats, right: Floats) -> Floats:
    with suppress(np.linalg.LinAlgError):
        return np.asarray(np.linalg.solve(matrices, right), dtype=np.float64)
    return np.full_like(right, np.nan)


@lru_cache(maxsize=8)
def _newton_matrices(model: InterpretedModel) -> NewtonMatrices:
    return NewtonMatrices(model)


class _Collocation(NamedTuple):
    """One substep. The stages are the third index, and the rates and their Jacobians are multiplied by h."""

    origin: Floats
    stages: Floats
    progress: Floats
    cost: Floats
    jacobians: Floats
    factors: _NewtonFactors
    failed: NDArray[np.bool_]

    @property
    def last(self) -> Floats:
        return np.where(self.failed[..., None], np.nan, self.stages[:, :, -1])


class RadauSteps:
    """An `IntegrationMethod`."""

    def __init__(self, model: InterpretedModel) -> None:
        self._rates = model.rates
        self._fixed = model.layout.first_model_state
        self._matrices = _newton_matrices(model)
        self._batch: StepBatch | None = None
        self._substeps: list[_Collocation] = []

    def advance(self, batch: StepBatch) -> Floats:
        last = self._batch
        # A line search's last trial is where the next linearisation takes place.
        if not (last and last.is_same(batch)):
            origin = at_start(batch, self._fixed)[..., :-1]
            found = []
            for substep in range(batch.substeps):
                earlier = self._substeps[substep] if last and last.variables.shape == batch.variables.shape else None
                found.append(self._collocated(batch, substep, origin, earlier))
                origin = found[-1].last
            self._batch = batch._replace(variables=batch.variables.copy(), constants=batch.constants.copy())
            self._substeps = found
        cost = sum(each.cost for each in self._substeps)
        return np.concatenate([self._substeps[-1].last, np.asarray(cost)[..., None]], axis=-1)

    def _variables(self, batch: StepBatch, stages: Floats) -> Floats:
        """Those of all the stages, as a batch function takes them."""
        variables = np.empty((_STAGES, *batch.variables.shape))
        variables[..., : self._fixed] = batch.variables[..., : self._fixed]
        variables[..., self._fixed :] = stages.transpose(2, 0, 1, 3)
        return variables.reshape(-1, *variables.shape[2:])

    def _collocated(self, batch: StepBatch, substep: int, start: Floats, earlier: _Collocation | None) -> _Collocation:
        rules = RadauIteration
        origin = start[:, :, None]
        progress = np.concatenate([batch.later(substep + node) for node in RADAU_NODES])
        length = batch.substep_length[..., None]
        stages = origin.repeat(_STAGES, axis=2)
        if earlier:
            predicted = earlier.stages + (origin - earlier.origin)
            is_near = np.abs(predicted - origin) < rules.FURTHEST_PREDICTION * np.abs(origin)
            stages = np.where(is_near & ~earlier.failed[..., None, None], predicted, stages)
        for iteration in range(1, rules.MAX_ITERATIONS + 1):
            found = self._rates.with_jacobian(self._variables(batch, stages), progress, batch.constants)
            rates, jacobians = (length * x.reshape(_STAGES, *start.shape[:2], -1).transpose(1, 2, 0, 3) for x in found)
            factors = self._matrices.factorise(jacobians)
            change = np.ascontiguousarray(origin - stages + _MATRIX @ rates[..., :-1])
            self._matrices.solve(factors, change[..., None])
            allowed = rules.RELATIVE_TOLERANCE * (np.abs(stages) + np.abs(origin)) + rules.ABSOLUTE_TOLERANCE
            failed = ~(np.abs(change) <= allowed).all(axis=(2, 3))
            floor = np.where(stages > rules.NEXT_TO_NOTHING, rules.DEEPEST_FALL * stages, -np.inf)
            stages = np.maximum(stages + change, floor)
            is_lost = ~np.isfinite(stages).all(axis=(2, 3))
            if earlier and failed.any() and (iteration == rules.RESTART_ITERATION or not (failed & ~is_lost).any()):
                # Beyond a kink or a depletion, the prediction is a worse start than the last state.
                stages = np.where(failed[..., None, None], origin, stages)
                earlier = None
            elif not (failed & ~is_lost).any():
                break
        costs = self._rates.values(self._variables(batch, stages), progress, batch.constants)[0][..., -1]
        cost = np.tensordot(_WEIGHTS, costs.reshape(_STAGES, *start.shape[:2]), 1) * batch.substep_length[..., 0]
        return _Collocation(origin, stages, progress, cost, jacobians, factors, failed)

    def differentiate(self, batch: StepBatch, costates: Floats) -> Derivatives:
        end = self.advance(batch)
        fixed = self._fixed
        *shape, size = batch.variables.shape
        states = size - fixed
        pattern = self._rates.jacobian
        # The Jacobian's entries that are not in the Newton matrix: the cost's row, and the fixed variables' columns.
        of_cost = np.flatnonzero(pattern.rows == states)
        by_fixed = np.flatnonzero((pattern.rows < states) & (pattern.columns < fixed))
        jacobian = initial_jacobian(batch, fixed)
        taped = []
        for substep in self._substeps:
            moved = np.empty((*shape, _STAGES, states, self._matrices.width))
            moved[..., size:] = 0.0
            moved[..., :size] = jacobian[:, :, None, :-1]
            moved[..., pattern.rows[by_fixed], pattern.columns[by_fixed]] += _MATRIX @ substep.jacobians[..., by_fixed]
            self._matrices.solve(substep.factors, moved)
            sensitivity = np.empty((_STAGES, *shape, size, size))
            sensitivity[..., :fixed, :] = np.eye(fixed, size)
            sensitivity[..., fixed:, :] = moved[..., :size].transpose(2, 0, 1, 3, 4)
            gradient = np.zeros((*shape, _STAGES, size))
            gradient[..., pattern.columns[of_cost]] = _WEIGHTS[:, None] * substep.jacobians[..., of_cost]
            jacobian[..., :-1, :] = sensitivity[-1, ..., fixed:, :]
            jacobian[..., -1, :] += pulled_back(gradient.transpose(2, 0, 1, 3), sensitivity).sum(axis=0)
            taped.append((substep, sensitivity, gradient))
        stages = []
        adjoint = costates
        for substep, sensitivity, gradient in reversed(taped):
            multipliers = gradient[..., fixed:].copy()
            multipliers[:, :, -1] += adjoint
            self._matrices.solve(substep.factors, multipliers[..., None], transpose=True)
            adjoint = multipliers.sum(axis=2)
            weights = np.empty((_STAGES, *shape, states + 1))
            weights[..., :-1] = (_MATRIX.T @ multipliers).transpose(2, 0, 1, 3)
            weights[..., -1] = _WEIGHTS[:, None, None]
            weights *= batch.substep_length
            stacked = (each.reshape(-1, *each.shape[2:]) for each in (weights, sensitivity))
            stages.append(WeightedStages(self._variables(batch, substep.stages), substep.progress, *stacked))
        return Derivatives(end, jacobian, stages)
