"""The rows of one section of the grid, and their interior-point algebra. `kernels.barrier_rows` has the mathematics."""

from copy import copy

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.transcription.interpreted.functions import InterpretedModel
from krausen.dynamics.transcription.interpreted.stages import pulled_back
from krausen.dynamics.transcription.unstacking import Members
from krausen.optimize.slices.kernels.interface import CENTRALITY, EQUALITY_CURVATURE, RowKind, rows_of

Columns = slice | NDArray[np.intp]


class _Equalities:
    """The rows of one kind, which are `columns` of a section's. The others add to this one."""

    def __init__(self, columns: Columns, weight: Floats, loaded: Floats) -> None:
        """`loaded` has the section's slacks and multipliers, and those of the excesses if it has any."""
        self.columns = columns
        self.weight = weight[columns]
        self.multipliers: Floats = loaded[1][..., columns].copy()
        self.multiplier_steps = np.zeros_like(self.multipliers)
        # The slacks and then the excesses, with their steps.
        self.positives: list[Floats] = []
        self.steps: list[Floats] = []

    @property
    def duals(self) -> list[Floats]:
        """The multiplier of each of the `positives`."""
        return []

    def start(self, margins: Floats, barrier: float, min_slack: float, penalties: Floats, is_bound: Floats) -> None:
        pass

    def curvature(self) -> Floats:
        return np.broadcast_to(EQUALITY_CURVATURE * self.weight, self.multipliers.shape)

    def free_step(self, residuals: Floats, barrier: float) -> Floats:
        for sign, value, dual in zip((-1, 1), self.positives, self.duals, strict=False):
            residuals = residuals + sign * (barrier * self.weight / dual - value)
        return -self.curvature() * residuals

    def set_steps(self, change: Floats, residuals: Floats, barrier: float) -> None:
        self.multiplier_steps = self.free_step(residuals, barrier) - self.curvature() * change

    def move(self, primal: float, dual: float, barrier: float) -> None:
        self.multipliers = self.multipliers + primal * self.multiplier_steps


class _Inequalities(_Equalities):
    def __init__(self, columns: Columns, weight: Floats, loaded: Floats) -> None:
        super().__init__(columns, weight, loaded)
        self.positives = [loaded[0][..., columns].copy()]
        self.steps = [np.zeros_like(self.multipliers)]

    @property
    def duals(self) -> list[Floats]:
        return [self.multipliers]

    def start(self, margins: Floats, barrier: float, min_slack: float, penalties: Floats, is_bound: Floats) -> None:
        self.positives = [np.where(is_bound * margins > 0, margins, np.fmax(np.abs(margins), min_slack))]
        self.multipliers = np.fmax(self.multipliers, barrier * self.weight / self.positives[0])

    def curvature(self) -> Floats:
        return self.multipliers / self.positives[0]

    def free_step(self, residuals: Floats, barrier: float) -> Floats:
        return (barrier * self.weight - self.multipliers * residuals) / self.positives[0] - self.multipliers

    def set_steps(self, change: Floats, residuals: Floats, barrier: float) -> None:
        self.steps = [change + residuals]
        self.multiplier_steps = self.free_step(self.steps[0], barrier)

    def move(self, primal: float, dual: float, barrier: float) -> None:
        self.positives = [self.positives[0] + primal * self.steps[0]]
        central = barrier * self.weight / self.positives[0]
        moved = self.multipliers + dual * self.multiplier_steps
        self.multipliers = np.fmin(np.fmax(moved, central * (1 / CENTRALITY)), central * CENTRALITY)


class _ElasticRows(_Equalities):
    def __init__(self, columns: Columns, weight: Floats, loaded: Floats) -> None:
        super().__init__(columns, weight, loaded)
        slacks, _, excesses, self._excess_multipliers = (each[..., columns].copy() for each in loaded)
        self.positives = [slacks, excesses]
        self.steps = [np.zeros_like(slacks)] * 2

    @property
    def duals(self) -> list[Floats]:
        return [self.multipliers, self._excess_multipliers]

    def start(self, margins: Floats, barrier: float, min_slack: float, penalties: Floats, is_bound: Floats) -> None:
        offset = barrier / penalties
        further = np.hypot(offset, margins / 2) + np.abs(margins / 2)
        larger = offset + further
        smaller = offset + offset * offset / further
        self.positives = [np.where(margins > 0, larger, smaller), np.where(margins > 0, smaller, larger)]
        self.multipliers, self._excess_multipliers = (barrier * self.weight / each for each in self.positives)

    def curvature(self) -> Floats:
        slacks, excesses = self.positives
        compliance: Floats = slacks / self.multipliers + excesses / self._excess_multipliers
        return 1 / compliance

    def set_steps(self, change: Floats, residuals: Floats, barrier: float) -> None:
        super().set_steps(change, residuals, barrier)
        self.steps = [
            (barrier * self.weight + sign * value * self.multiplier_steps) / dual - value
            for sign, value, dual in zip((-1, 1), self.positives, self.duals, strict=True)
        ]

    def move(self, primal: float, dual: float, barrier: float) -> None:
        self.positives = [value + primal * step for value, step in zip(self.positives, self.steps, strict=True)]
        self.multipliers = self.multipliers + dual * self.multiplier_steps
        self._excess_multipliers = self._excess_multipliers - dual * self.multiplier_steps


_KINDS = {RowKind.EQUALITY: _Equalities, RowKind.INEQUALITY: _Inequalities, RowKind.ELASTIC: _ElasticRows}


class SectionRows:
    """The rows at the points that start a step or, `at_end`, at the last one. The plain bounds come first.

    `points` are the section's among the slice's. `starts_horizon` says that the first of them is at time zero.
    """

    def __init__(
        self,
        model: InterpretedModel,
        members: Members,
        steps: int,
        *,
        elastic: bool,
        at_end: bool,
        starts_horizon: bool,
    ) -> None:
        layout = members.layout
        self.points = slice(-1, None) if at_end else slice(-1)
        self.rows = rows_of(layout, layout.end_limits if at_end else layout.step_limits, elastic)
        self._limits = np.array([row.limit for row in self.rows], dtype=np.intp)
        limits = [layout.limits[row.limit] for row in self.rows]
        self._bounds = sum(not limit.constraint for limit in limits)
        self._selection = np.zeros((self._bounds, layout.size))
        for index, limit in enumerate(limits[: self._bounds]):
            self._selection[index, limit.variable] = limit.sign
        self._terms = model.terms(self._limits[self._bounds :].tolist(), at_end=at_end)
        # Of the terms: the general rows, and the final cost. Restoration has none.
        self._signs = np.array([*(row.sign for row in self.rows[self._bounds :]), 1.0])
        self._slots = layout.slots
        self.shares = members.limit_shares[self._limits]
        self._weight = self.shares * (steps if at_end else 1)
        self._fraction = self.shares / (1 if at_end else steps)
        given = [index for index, limit in enumerate(limits) if limit.given_at_start and starts_horizon and not at_end]
        self._given = given, [float(self.rows[index].kind is not RowKind.EQUALITY) for index in given]
        self._kinds: list[_Equalities] = []
        self._residuals = self._jacobian = self._penalties = np.empty(0)

    def load(self, loaded: Floats) -> None:
        """It has the slacks and the multipliers and, in an elastic problem, the excesses and theirs."""
        self._shape = loaded.shape
        self._kinds = []
        for kind, make in _KINDS.items():
            columns = np.flatnonzero([row.kind is kind for row in self.rows])
            if columns.size:
                is_unbroken = columns[-1] - columns[0] + 1 == columns.size
                self._kinds.append(
                    make(slice(columns[0], columns[-1] + 1) if is_unbroken else columns, self._weight, loaded)
                )

    def read(self) -> Floats:
        """The inverse of `load`."""
        loaded = np.zeros(self._shape)
        for kind in self._kinds:
            loaded[1][..., kind.columns] = kind.multipliers
            for place, (value, dual) in enumerate(zip(kind.positives, kind.duals, strict=True)):
                loaded[2 * place][..., kind.columns] = value
                loaded[2 * place + 1][..., kind.columns] = dual
        return loaded

    def __copy__(self) -> "SectionRows":
        """One that later steps leave alone. That is cheap, since no array is ever changed in place."""
        twin = object.__new__(SectionRows)
        vars(twin).update(vars(self), _kinds=[copy(kind) for kind in self._kinds])
        return twin

    def _gathered(self, parts: list[Floats]) -> Floats:
        """One array for all the rows, from one for each kind."""
        if len(parts) == 1:
            return parts[0]
        whole = np.empty(self._shape[1:])
        for kind, part in zip(self._kinds, parts, strict=True):
            whole[..., kind.columns] = part
        return whole

    def _margins(self, variables: Floats, constants: Floats, terms: Floats) -> Floats:
        offsets = constants[:, self._slots.limit_offsets][:, self._limits[: self._bounds]]
        margins = _times(variables, self._selection.T) + offsets
        if len(self._signs) > 1:
            margins = np.concatenate([margins, terms[..., :-1] * self._signs[:-1]], axis=-1)
        margins[0][:, self._given[0]] = self._given[1]
        return margins

    def _evaluated(self, variables: Floats, progress: Floats, constants: Floats) -> tuple[Floats, float]:
        """The margins, and the final cost."""
        terms = np.zeros((1, 1)) if self._terms.is_zero and len(self._signs) == 1 else None
        terms = self._terms.values(variables, progress, constants)[0] if terms is None else terms
        return self._margins(variables, constants, terms), float(terms[..., -1].sum())

    def start(self, variables: Floats, progress: Floats, constants: Floats, barrier: float, min_slack: float) -> None:
        margins, _ = self._evaluated(variables, progress, constants)
        penalties = constants[:, self._slots.limit_penalties][:, self._limits]
        is_bound = (np.arange(len(self.rows)) < self._bounds).astype(float)
        for kind in self._kinds:
            kind.start(
                margins[..., kind.columns], barrier, min_slack, penalties[:, kind.columns], is_bound[kind.columns]
            )

    def move(self, primal: float, dual: float, barrier: float) -> None:
        for kind in self._kinds:
            kind.move(primal, dual, barrier)

    def _merit(self, margins: Floats, constants: Floats, length: float) -> tuple[float, float, float]:
        """Turns the margins into the residuals. Returns the excesses' cost, the logarithms and the residuals' norm."""
        cost = logs = 0.0
        for kind in self._kinds:
            for sign, value, step in zip((-1, 1), kind.positives, kind.steps, strict=False):
                moved = value + length * step if length else value
                logs += _weighted_sum(np.log(moved), kind.weight)
                if sign > 0:
                    margins[..., kind.columns] += moved
                    cost += self._excess_cost(kind, moved, constants)
                else:
                    margins[..., kind.columns] -= moved
        return cost, logs, _weighted_sum(np.abs(margins), self._fraction)

    def _excess_cost(self, kind: _Equalities, excesses: Floats, constants: Floats) -> float:
        penalties = constants[:, self._slots.limit_penalties][:, self._limits[kind.columns]]
        return _weighted_sum(excesses * penalties, kind.weight)

    def trial(
        self, variables: Floats, progress: Floats, constants: Floats, length: float, *, correct: bool
    ) -> tuple[float, float, float]:
        """Its share of a `Merit`'s cost, logarithms and residuals."""
        residuals, final_cost = self._evaluated(variables, progress, constants)
        cost, logs, norm = self._merit(residuals, constants, length)
        if correct:
            self._residuals = length * self._residuals + residuals
        return cost + final_cost, logs, norm

    def linearise(
        self, variables: Floats, progress: Floats, constants: Floats, hessian: Floats, gradient: Floats, size: Floats
    ) -> tuple[float, float, float]:
        """Like `trial`. Adds to the Lagrangian's Hessian and gradient, and to the `size` of that gradient's terms."""
        bounds = self._bounds
        terms, values = self._terms.with_jacobian(variables, progress, constants)
        self._residuals = self._margins(variables, constants, terms)
        cost, logs, norm = self._merit(self._residuals, constants, 0.0)
        self._jacobian = self._terms.jacobian.dense(values) * self._signs[:, None]
        multipliers = self._gathered([kind.multipliers for kind in self._kinds])
        curvatures = self._gathered([kind.curvature() for kind in self._kinds])
        gradient -= _times(multipliers[..., :bounds], self._selection)
        size += _times(np.abs(multipliers[..., :bounds]), np.abs(self._selection))
        np.einsum("...ii->...i", hessian)[:] += _times(curvatures[..., :bounds], np.abs(self._selection))
        if len(self._terms.jacobian):
            weights = np.concatenate([-multipliers[..., bounds:], np.ones((*terms.shape[:-1], 1))], axis=-1)
            gradient += pulled_back(weights, self._jacobian)
            size += pulled_back(np.abs(weights), np.abs(self._jacobian))
            general = self._jacobian[..., :-1, :]
            hessian += general.swapaxes(-1, -2) @ (curvatures[..., bounds:, None] * general)
            if len(self._terms.hessian):
                hessian += self._terms.curvature(variables, progress, constants, weights * self._signs)
        return cost + float(terms[..., -1].sum()), logs, norm

    def extremes(self) -> tuple[float, float, float, float]:
        """The largest residual, the least and the largest complementarity, and the largest excess."""
        products = [
            x * y / kind.weight for kind in self._kinds for x, y in zip(kind.positives, kind.duals, strict=True)
        ]
        return (
            float(np.abs(self._residuals).max(initial=0.0)),
            min((float(each.min()) for each in products), default=np.inf),
            max((float(each.max()) for each in products), default=0.0),
            max((float(each.max()) for kind in self._kinds for each in kind.positives[1:]), default=0.0),
        )

    def eliminated(self, barrier: float) -> Floats:
        """What the rows take from the gradient of the Newton system."""
        free = self._gathered([kind.free_step(self._residuals[..., kind.columns], barrier) for kind in self._kinds])
        taken = _times(free[..., : self._bounds], self._selection)
        return (
            taken + pulled_back(free[..., self._bounds :], self._jacobian[..., :-1, :])
            if len(self._signs) > 1
            else taken
        )

    def measure(self, step: Floats, constants: Floats, barrier: float) -> tuple[float, float, float]:
        """Recover the rows' steps. Returns the two ratios of `StepBounds`, and its share of the derivative."""
        changes = _times(step, self._selection.T)
        terms = (
            (self._jacobian @ step[..., None])[..., 0]
            if len(self._terms.jacobian)
            else np.zeros(self._jacobian.shape[:-1])
        )
        changes = np.concatenate([changes, terms[..., :-1]], axis=-1) if len(self._signs) > 1 else changes
        primal = dual = 0.0
        derivative = float(terms[..., -1].sum())
        for kind in self._kinds:
            kind.set_steps(changes[..., kind.columns], self._residuals[..., kind.columns], barrier)
            for sign, value, multiplier, own in zip((-1, 1), kind.positives, kind.duals, kind.steps, strict=False):
                gains = own / value
                dual_gains = kind.multiplier_steps / multiplier
                primal = max(primal, -float(gains.min()))
                dual = max(dual, float(dual_gains.max() if sign > 0 else -dual_gains.min()))
                derivative -= barrier * _weighted_sum(gains, kind.weight)
                derivative += self._excess_cost(kind, own, constants) if sign > 0 else 0.0
        return primal, dual, derivative

    def room_of_controls(self, controls: int) -> tuple[Floats, Floats]:
        """How far each control is from its lower and from its upper bound, by their slacks."""
        slacks = self.read()[0]
        room = np.full((2, *slacks.shape[:-1], controls), np.inf)
        for row, control in np.argwhere(self._selection[:, :controls]).tolist():
            room[int(self._selection[row, control] < 0), ..., control] = slacks[..., row]
        return room[0], room[1]


def _times(vectors: Floats, matrix: Floats) -> Floats:
    """As one product, where NumPy would take one for each point."""
    count = vectors.shape[0] * vectors.shape[1]
    product: Floats = vectors.reshape(count, len(matrix)) @ matrix
    return product.reshape(*vectors.shape[:-1], matrix.shape[1])


def _weighted_sum(values: Floats, weights: Floats) -> float:
    return float((values.reshape(-1, len(weights)) @ weights).sum()) if len(weights) else 0.0
