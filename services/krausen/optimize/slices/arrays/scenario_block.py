"""A block of scenarios over the whole horizon, and its Newton system condensed onto the *choices* that all share.

Those are the shared controls at every step, and the shared optimised constants. With w for their steps, each member has
its own cost-to-go, going backward:

    V(x, w) = x'Px / 2 + x'(Ww + p) + w'Rw / 2 + w'r

P follows the Riccati recursion, in which only a member's own controls are eliminated, such as soft limits' slacks.
R and r add up over the members and the blocks. So the work is linear in the scenarios and quadratic in the steps, as in
the condensing of Frison and Jørgensen (2013). The sum is convex exactly if the stacked problem is.
"""

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.tiers import compiles_member
from krausen.dynamics.transcription.unstacking import Places, unstacked
from krausen.optimize.protocol import Iterate, Residuals, StepBounds
from krausen.optimize.slices.arrays.points import GridPoints, NewtonSystem
from krausen.optimize.slices.kernels.interface import STATE_REGULARISATION
from krausen.optimize.slices.members import CondensedBlock, SharedStationarity, by_scenario, from_scenarios


class ScenarioBlock(GridPoints):
    """`rows` are its scenarios among the grid's, and its iterate has a row for each: see `members.by_scenario`."""

    def __init__(self, grid: Grid, rows: range, iterate: Iterate, *, elastic: bool) -> None:
        members = unstacked(grid.layout)
        assert members is not None
        if not (
            rows.step == 1 and 0 <= rows.start < rows.stop <= members.total and len(iterate.points) == len(rows) + 1
        ):
            raise ValueError(f"{rows} with this iterate is no block of {members.total} scenarios")
        own = from_scenarios(iterate, members.layout, grid.steps, elastic=elastic)
        super().__init__(grid, range(grid.steps), members.part(rows), own, elastic=elastic)
        layout = self._layout
        is_shared = members.variable_shares < 1
        controls = np.arange(self._controls)
        free = np.array(layout.free, dtype=np.intp)
        self._shared = controls[is_shared[controls]]
        self._own = controls[~is_shared[controls]]
        self._shared_free = free[is_shared[free]]
        self._own_free = free[~is_shared[free]]
        if compiles_member(layout):
            from krausen.dynamics.transcription.member_kernel import CompiledMemberSteps

            self._stepper = CompiledMemberSteps(layout, grid.scheme, self._stepper.constants)

    def read(self) -> Iterate:
        return by_scenario(self._read())

    def advance(
        self, primal: float, dual: float, barrier: float, smoothing: float | None
    ) -> tuple[Residuals, SharedStationarity]:
        return self._advance(primal, dual, barrier, smoothing)

    @np.errstate(all="ignore")
    def sweep(self, barrier: float, regularisation: float) -> CondensedBlock | None:
        """None if a member is not convex in its own controls."""
        system = self._newton_system(barrier)
        self._stage_models(system, regularisation)
        controls = self._controls
        count, members, _, size = system.jacobian.shape
        each = len(self._shared)
        # The constants come first among the choices. The last column is that of the vectors.
        choices = len(self._shared_free) + count * each
        condensed = np.zeros((choices, choices + 1))
        # W and p for all of a point's variables, and a row for what the defect does to the later choices.
        crosses = np.zeros((2, members, size + 1, choices + 1))
        crosses[count % 2, :, :-1, -1] = self._models[-1, ..., -1]
        pulls = np.ascontiguousarray(self._transitions.swapaxes(-1, -2))
        for index in reversed(range(count)):
            model = self._models[index]
            cross = crosses[index % 2, :, :-1]
            first = len(self._shared_free) + index * each
            later = first + each
            beyond = self._models[index + 1, :, controls:, controls:-1]
            model += pulls[index, :, :-1] @ (beyond @ self._transitions[index])
            np.matmul(pulls[index], crosses[1 - index % 2, :, controls:-1, later:], out=crosses[index % 2, ..., later:])
            condensed[later:, -1] += crosses[index % 2, :, -1, later:-1].sum(axis=0)
            cross[..., -1] += model[..., -1]
            cross[..., first:later] = model[..., self._shared]
            if not self._eliminate(model, cross, condensed, self._shared, self._own, first):
                return None
        self._first = self._models[0].copy()
        cross = crosses[0, :, :-1]
        cross[..., : len(self._shared_free)] = self._first[..., self._shared_free]
        if not self._eliminate(self._first, cross, condensed, self._shared_free, self._own_free, 0):
            return None
        upper = np.triu(condensed[:, :-1])
        return CondensedBlock(upper + np.triu(upper, 1).T, condensed[:, -1])

    def speculate(
        self, primal: float, dual: float, barrier: float
    ) -> tuple[tuple[Residuals, SharedStationarity], CondensedBlock | None]:
        self._remember()
        return self.advance(primal, dual, barrier, None), self.sweep(barrier, 0.0)

    def _stage_models(self, system: NewtonSystem, regularisation: float) -> None:
        self._models = np.concatenate([system.hessian, system.gradient[..., None]], axis=-1)
        self._transitions = np.concatenate([system.jacobian, system.defects[..., None]], axis=-1)
        if regularisation:
            shares = regularisation * self._members.variable_shares
            diagonals = np.einsum("...ii->...i", self._models[..., :-1])
            diagonals[:-1] += shares * np.where(np.arange(len(shares)) < self._controls, 1.0, STATE_REGULARISATION)
            diagonals[-1] += shares

    @staticmethod
    def _eliminate(model: Floats, cross: Floats, condensed: Floats, shared: Places, own: Places, first: int) -> bool:
        """Add the rows of the `shared` variables, which are the choices from `first` on, and eliminate the `own`.

        An eliminated variable leaves its column in the model: its pivot, and below that the factors of its row.
        """
        cross = cross[..., first:]
        condensed[first : first + len(shared), first:] += cross[:, shared].sum(axis=0)
        for place, variable in enumerate(own.tolist()):
            pivots = model[:, variable, variable, None].copy()
            if not (pivots > 0).all():
                return False
            factors = model[:, :, variable] / pivots
            factors[:, own[: place + 1]] = 0.0
            row = cross[:, variable].copy()
            condensed[first:, first:] -= (row[:, :-1] / pivots).T @ row
            cross -= factors[..., None] * row[:, None]
            kept = model[:, variable].copy()
            kept[:, own[: place + 1]] = 0.0
            model -= factors[..., None] * kept[:, None]
            model[:, :, variable] = factors
            model[:, variable, variable] = pivots[:, 0]
        return True

    @np.errstate(all="ignore")
    def expand(self, barrier: float, choices: Floats) -> StepBounds:
        """With the choices known, each member's problem is an ordinary one: a sweep of vectors, and a pass forward."""
        controls = self._controls
        models = self._models
        jacobians = self._transitions[..., :-1]
        step = np.zeros_like(self._variables)
        step[:-1, :, self._shared] = choices[len(self._shared_free) :].reshape(len(step) - 1, 1, -1)
        gradients = self._gradients(step)
        step[0, :, self._shared_free] = choices[: len(self._shared_free), None]
        if self._own_free.size:
            gradient = gradients[0] + (models[0, ..., controls:-1] @ step[0, :, controls:, None])[..., 0]
            _substitute_forward(self._first, gradient, self._own_free)
            free = np.zeros_like(gradient)
            _substitute_back(self._first, gradient, self._own_free, free)
            step[0] += free
        for index, jacobian in enumerate(jacobians):
            if self._own.size:
                states = step[index].copy()
                states[:, :controls] = 0.0
                _substitute_back(models[index], gradients[index], self._own, states)
                step[index, :, self._own] = states[:, self._own].T
            step[index + 1, :, controls:] = (
                np.einsum("sij,sj->si", jacobian, step[index]) + self._transitions[index, ..., -1]
            )
        self.step = self._newton_step = step
        self.costate_step = gradients[..., controls:] + np.einsum(
            "ksij,ksj->ksi", models[..., controls:, controls:-1], step[..., controls:]
        )
        return self._measure_step(barrier)

    def _gradients(self, step: Floats) -> Floats:
        """Of each point's model, where the shared controls take their steps and all else stays."""
        controls = self._controls
        gradients: Floats = self._models[..., -1] + np.einsum(
            "ksij,ksj->ksi", self._models[..., self._shared], step[..., self._shared]
        )
        for index in reversed(range(len(step) - 1)):
            pulled = np.einsum("sij,si->sj", self._transitions[index, ..., :-1], gradients[index + 1, :, controls:])
            _substitute_forward(self._models[index], pulled, self._own)
            gradients[index] += pulled
        return gradients

    def _controls_at(self, index: int, state: Floats) -> Floats:
        """No one scenario's state may steer what all share."""
        return self._newton_step[index, :, : self._controls]

    def rollout(self, barrier: float, length: float) -> StepBounds:
        return self._roll_out(barrier, length, self._newton_step[0, :, self._controls :])


def _substitute_forward(model: Floats, gradient: Floats, own: Places) -> None:
    """Do to the gradient what the elimination of the `own` variables did to the model."""
    for variable in own.tolist():
        entry = gradient[:, variable].copy()
        gradient -= model[:, :, variable] * entry[:, None]
        gradient[:, variable] = entry


def _substitute_back(model: Floats, gradient: Floats, own: Places, step: Floats) -> None:
    """Fill in the steps of the `own` variables, which are zero so far."""
    for variable in own[::-1].tolist():
        by_others = (model[:, :, variable] * step).sum(axis=1)
        step[:, variable] = -gradient[:, variable] / model[:, variable, variable] - by_others
