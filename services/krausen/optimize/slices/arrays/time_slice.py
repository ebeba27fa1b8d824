"""A stretch of the horizon on the interpreter, with a Riccati recursion. `kernels.riccati` has the mathematics.

Vectors ride along as one more column of the matrices, and a state has a 1 after it. So a step takes few calls.
"""

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.tiers import note_interpreted_run
from krausen.dynamics.transcription.unstacking import as_one_member
from krausen.optimize.protocol import (
    CondensedSlice,
    Iterate,
    ProximalTerm,
    Residuals,
    Seam,
    SeamStep,
    StepBounds,
    SubproblemResult,
    check_stretch,
)
from krausen.optimize.slices.arrays.points import GridPoints
from krausen.optimize.slices.kernels.interface import STATE_REGULARISATION
from krausen.optimize.slices.members import IteratePlaces
from krausen.optimize.slices.proximal import solve_proximal


class InterpretedSlice(GridPoints):
    """What `Slice` is on compiled code."""

    def __init__(self, grid: Grid, steps: range, iterate: Iterate, *, elastic: bool) -> None:
        check_stretch(steps, grid)
        members = as_one_member(grid.layout)
        self._places = IteratePlaces(grid, members, steps, elastic=elastic)
        super().__init__(grid, steps, members, self._places.split(iterate), elastic=elastic)
        note_interpreted_run(grid, len(steps) / grid.steps)
        self._start_state = np.zeros(grid.layout.state_count)

    def read(self) -> Iterate:
        return self._places.joined(self._read())

    def read_fields(self, fields: slice, end_fields: slice) -> tuple[Floats, Floats]:
        iterate = self.read()
        return iterate.points[:, fields], iterate.end[end_fields]

    def advance(self, primal: float, dual: float, barrier: float, smoothing: float | None) -> Residuals:
        return self._advance(primal, dual, barrier, smoothing)[0]

    @np.errstate(all="ignore")
    def sweep(self, barrier: float, regularisation: float, end_hessian: Floats | None) -> CondensedSlice:
        hessian, gradient, jacobian, defects = (each[:, 0] for each in self._newton_system(barrier))
        controls = self._controls
        count, states, size = jacobian.shape
        self._transitions = transitions = np.zeros((count, states + 1, size + 1))
        transitions[:, :-1, :-1] = jacobian
        transitions[:, :-1, -1] = defects
        transitions[:, -1, -1] = 1.0
        # Each point's model. Its leading rows turn into the feedback, and the rest into the cost-to-go.
        self._models = models = np.zeros((count + 1, size + 1, size + 1))
        models[:, :-1, :-1] = hessian
        models[:, :-1, -1] = models[:, -1, :-1] = gradient
        if regularisation:
            diagonals = np.einsum("kii->ki", models[:, :-1, :-1])
            diagonals[:-1] += regularisation * np.where(np.arange(size) < controls, 1.0, STATE_REGULARISATION)
            diagonals[-1] += regularisation
        if not self._is_last:
            models[-1] = 0.0
            models[-1, controls:-1, controls:-1] = end_hessian
        convex = self._sweep_back()
        first = models[0, controls:, controls:]
        if convex or not self._is_last:
            self._close_the_loop()
        sums = (np.eye(states), np.zeros((states, states)), np.zeros(states)) if self._is_last else self._condensed()
        return CondensedSlice(convex, first[:-1, :-1], first[:-1, -1], *sums)

    def _sweep_back(self) -> bool:
        controls = self._controls
        convex = True
        beyond = self._models[-1, controls:, controls:]
        for model, transition in zip(self._models[-2::-1], self._transitions[::-1], strict=True):
            model += transition.T.dot(beyond.dot(transition))
            for control in range(controls):
                pivot = model.item(control, control)
                if not pivot > 0:
                    convex = False
                    # In another slice it may be the fault of the guessed end Hessian.
                    if self._is_last:
                        return False
                row = model[control : control + 1, control + 1 :]
                scaled = row / pivot
                model[control + 1 :, control + 1 :] -= row.T.dot(scaled)
                row[:] = scaled
            # Rounding would grow in the part that is not symmetric.
            trailing = model[controls:, controls:]
            beyond = trailing + trailing.T
            beyond *= 0.5
            # The constant term is of no use, and might overflow.
            beyond[-1, -1] = 0.0
        return convex

    def _close_the_loop(self) -> None:
        """Solve the triangle of the controls' rows, so that each control's step follows from the state's alone."""
        controls = self._controls
        rows = self._models[:-1, :controls]
        self._pivots = np.einsum("kii->ki", rows[..., :controls])
        self._triangle = np.triu(rows[..., :controls], 1)
        self._feedback = self._back_substituted(-rows[..., controls:])
        self._closed = self._transitions[..., controls:] + self._transitions[..., :controls] @ self._feedback

    def _back_substituted(self, right: Floats) -> Floats:
        for control in reversed(range(self._controls - 1)):
            right[:, control : control + 1] -= self._triangle[:, control : control + 1] @ right
        return right

    def _condensed(self) -> tuple[Floats, Floats, Floats]:
        """Λ, Σ and σ."""
        count, states, _ = self._closed.shape
        self._pulled = pulled = np.empty((count + 1, states, states - 1))
        pulled[-1] = np.eye(states, states - 1)
        for index in reversed(range(count)):
            np.dot(self._closed[index].T, pulled[index + 1], out=pulled[index])
        by_controls = self._transitions[..., : self._controls].swapaxes(1, 2) @ pulled[1:]
        for control in range(1, self._controls):
            by_controls[:, control : control + 1] -= self._triangle[:, None, :, control] @ by_controls
        self._by_multiplier = by_controls / self._pivots[..., None]
        compliance = -np.tensordot(by_controls, self._by_multiplier, axes=((0, 1), (0, 1)))
        return pulled[0, :-1], compliance, pulled[0, -1]

    @np.errstate(all="ignore")
    def expand(self, barrier: float, seam: SeamStep) -> StepBounds:
        controls = self._controls
        if not self._is_last:
            more = self._back_substituted(-self._by_multiplier @ seam.end_multiplier[:, None])
            self._feedback[..., -1:] += more
            self._closed[..., -1:] += self._transitions[..., :controls] @ more
        self._start_state = seam.start_state
        states = np.ones((len(self._models), self._closed.shape[1]))
        states[0, :-1] = seam.start_state
        for closed, state, following in zip(self._closed, states, states[1:], strict=False):
            closed.dot(state, out=following)
        self.step = np.zeros_like(self._variables)
        self.step[:, 0, controls:] = states[:, :-1]
        self.step[:-1, 0, :controls] = (self._feedback @ states[:-1, :, None])[..., 0]
        self.costate_step = (self._models[:, controls:-1, controls:] @ states[..., None]).swapaxes(1, 2)
        if not self._is_last:
            self.costate_step[:, 0] += self._pulled[:, :-1] @ seam.end_multiplier
            # Both sides of a seam take the coordinator's values, so that their copies stay equal to the last bit.
            self.step[-1, 0, controls:] = seam.end_state
            self.costate_step[-1, 0] = seam.end_costate
        self.costate_step[0, 0] = seam.start_costate
        return self._measure_step(barrier)

    def _controls_at(self, index: int, state: Floats) -> Floats:
        step: Floats = state @ self._feedback[index, :, :-1].T + self._feedback[index, :, -1]
        return step

    def rollout(self, barrier: float, length: float, start_state: Floats | None) -> tuple[StepBounds, Floats]:
        bounds = self._roll_out(barrier, length, self._start_state if start_state is None else start_state)
        return bounds, self.step[-1, 0, self._controls :]

    def speculate(
        self, primal: float, dual: float, barrier: float, end_hessian: Floats | None
    ) -> tuple[Residuals, CondensedSlice]:
        self._remember()
        return self.advance(primal, dual, barrier, None), self.sweep(barrier, 0.0, end_hessian)

    def ends(self) -> tuple[Seam, Seam]:
        first, last = (Seam(self._variables[k, 0, self._controls :], self._costates[k, 0]) for k in (0, -1))
        return first, last

    def solve_subproblem(
        self, barrier: float, start: ProximalTerm | None, end: ProximalTerm | None
    ) -> SubproblemResult:
        return solve_proximal(self, self._grid, barrier, start, end)
