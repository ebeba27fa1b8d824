"""The grid points of a slice as arrays, and the operations that treat each for itself: all but the Newton system."""

from copy import copy
from typing import NamedTuple, Protocol

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.interpreted.functions import interpreted_model
from krausen.dynamics.transcription.interpreted.stages import pulled_back
from krausen.dynamics.transcription.interpreted.stepper import InterpretedStepper, Linearised
from krausen.dynamics.transcription.unstacking import Members
from krausen.optimize.protocol import Merit, Residuals, StepBounds
from krausen.optimize.slices.arrays.rows import SectionRows
from krausen.optimize.slices.kernels.interface import CANCELLATION, CONTROLS_TO_BOUNDARY, penalties
from krausen.optimize.slices.members import MemberIterate, SharedStationarity


class StepsOfMembers(Protocol):
    """What takes the steps. It reads `constants` at each call."""

    constants: Floats

    def advance(self, variables: Floats, progress: Floats) -> Floats: ...

    def linearise(self, variables: Floats, progress: Floats, costates: Floats) -> Linearised: ...


class NewtonSystem(NamedTuple):
    """The linear-quadratic problem of a Newton step, with the rows eliminated. The first two have a point more."""

    hessian: Floats
    gradient: Floats
    jacobian: Floats
    defects: Floats


class GridPoints:
    """The points of some steps, and the one at which those end. A subclass solves for `step` and `costate_step`."""

    def __init__(self, grid: Grid, steps: range, members: Members, iterate: MemberIterate, *, elastic: bool) -> None:
        self._grid = grid
        self._members = members
        self._layout = layout = members.layout
        self._model = interpreted_model(layout)
        self._controls = len(layout.controls)
        self._is_first = steps.start == 0
        self._is_last = steps.stop == grid.steps
        self._elastic = elastic
        self._progress = grid.progress[steps.start : steps.stop + 1]
        self._smoothing = 0.0
        self._easing: Floats | float = 0.0
        self._stepper: StepsOfMembers = InterpretedStepper(self._model, grid.scheme, self._constants())
        self._sections = [
            SectionRows(self._model, members, grid.steps, elastic=elastic, at_end=at_end, starts_horizon=self._is_first)
            for at_end in (False, True)[: 1 + self._is_last]
        ]
        self._variables, self._costates, rows = iterate
        for section, loaded in zip(self._sections, rows, strict=True):
            section.load(loaded)
        self.step = np.zeros_like(self._variables)
        self.costate_step = np.zeros_like(self._costates)

    def _read(self) -> MemberIterate:
        return MemberIterate(self._variables, self._costates, [section.read() for section in self._sections])

    def _constants(self) -> Floats:
        slots = self._grid.layout.slots
        constants = self._grid.constants(self._smoothing)
        constants[slots.limit_offsets] += self._easing
        if self._elastic:
            constants[slots.limit_penalties] = penalties(self._grid.layout)
            constants[slots.objective_weight] = 0
        return self._members.constants_of(constants)

    def ease(self, amounts: Floats) -> None:
        self._easing = amounts
        self._stepper.constants = self._constants()

    def _smooth(self, smoothing: float | None) -> None:
        if smoothing is not None and smoothing != self._smoothing:
            self._smoothing = smoothing
            self._stepper.constants = self._constants()

    @np.errstate(all="ignore")
    def start(self, barrier: float, min_slack: float, smoothing: float) -> None:
        self._smooth(smoothing)
        for each in self._sections:
            points = each.points
            each.start(self._variables[points], self._progress[points], self._stepper.constants, barrier, min_slack)

    @np.errstate(all="ignore")
    def _advance(
        self, primal: float, dual: float, barrier: float, smoothing: float | None
    ) -> tuple[Residuals, SharedStationarity]:
        """The residuals' `dual_error` leaves out the variables that the members share."""
        self._smooth(smoothing)
        if primal > 0:
            self._variables = self._variables + primal * self.step
            self._costates = self._costates + primal * self.costate_step
            for section in self._sections:
                section.move(primal, dual, barrier)
        variables = self._variables
        costates = self._costates
        end, jacobian, hessian = self._stepper.linearise(variables[:-1], self._progress[:-1], costates[1:])
        self._cost_gradient = jacobian[..., -1, :]
        defects = end[..., :-1] - variables[1:, :, self._controls :]
        weights = np.concatenate([costates[1:], np.ones((*defects.shape[:-1], 1))], axis=-1)
        gradient, size = np.zeros((2, *variables.shape))
        gradient[:-1] = pulled_back(weights, jacobian)
        size[:-1] = pulled_back(np.abs(weights), np.abs(jacobian))
        gradient[..., self._controls :] -= costates
        size[..., self._controls :] += np.abs(costates)
        hessian = np.concatenate([hessian, np.zeros_like(hessian[:1])])
        parts = []
        for each in self._sections:
            own = each.points
            given = variables[own], self._progress[own], self._stepper.constants
            parts.append(each.linearise(*given, hessian[own], gradient[own], size[own]))
        self._system = NewtonSystem(hessian, gradient, jacobian[..., :-1, :], defects)
        error, shared = self._stationarity(gradient, size)
        residuals, least, most, excess = zip(*(section.extremes() for section in self._sections), strict=True)
        seam_gap = 0.0 if self._is_last else float(np.abs(defects[-1]).max())
        merit = self._merit(end, defects, parts)
        return Residuals(*merit, max(residuals), error, min(least), max(most), seam_gap, max(excess)), shared

    def _remember(self) -> None:
        self._before_speculation = self._variables, self._costates, [copy(each) for each in self._sections]

    def rollback(self) -> None:
        self._variables, self._costates, self._sections = self._before_speculation
        self._advance(0, 0, 0, None)

    def _stationarity(self, gradient: Floats, size: Floats) -> tuple[float, SharedStationarity]:
        gradient = gradient.copy()
        if not self._is_last:
            gradient[-1] = 0.0
        if self._is_first:
            # The initial state is given, and its costate may be infinite.
            gradient[0, :, self._layout.first_model_state :] = 0.0
        size *= CANCELLATION
        shared = self._members.shared
        together = SharedStationarity(gradient[..., shared].sum(axis=1), size[..., shared].sum(axis=1))
        gradient[..., shared] = 0.0
        size[:-1] += 1.0
        size[-1] += self._grid.steps
        return float(
            np.nan_to_num((np.abs(gradient) / np.nan_to_num(size, nan=1.0)).max(), nan=np.inf, posinf=np.inf)
        ), together

    def _merit(self, end: Floats, defects: Floats, parts: list[tuple[float, float, float]]) -> Merit:
        cost, logs, residuals = map(sum, zip(*parts, strict=True))
        shares = self._members.variable_shares[self._controls :]
        violation = float(np.abs(defects).reshape(-1, len(shares)).dot(shares).sum())
        return Merit(cost + float(end[..., -1].sum()), logs, violation, residuals)

    @np.errstate(all="ignore")
    def trial(self, length: float, correct: bool) -> Merit:
        variables = self._variables + length * self.step
        end = self._stepper.advance(variables[:-1], self._progress[:-1])
        defects = end[..., :-1] - variables[1:, :, self._controls :]
        constants = self._stepper.constants
        parts = [
            x.trial(variables[x.points], self._progress[x.points], constants, length, correct=correct)
            for x in self._sections
        ]
        if correct:
            self._system = self._system._replace(defects=length * self._system.defects + defects)
        return self._merit(end, defects, parts)

    def _newton_system(self, barrier: float) -> NewtonSystem:
        gradient = self._system.gradient.copy()
        for section in self._sections:
            gradient[section.points] -= section.eliminated(barrier)
        return self._system._replace(gradient=gradient)

    def _measure_step(self, barrier: float) -> StepBounds:
        step = self.step
        primal, dual, derivatives = zip(
            *(x.measure(step[x.points], self._stepper.constants, barrier) for x in self._sections), strict=True
        )
        change = float((np.abs(step) / np.maximum(np.abs(self._variables), 1.0)).max())
        return StepBounds(
            max(primal), max(dual), change, sum(derivatives) + float(np.vdot(self._cost_gradient, step[:-1]))
        )

    def _controls_at(self, index: int, state: Floats) -> Floats:
        """The step of a point's controls, when a rollout has moved its state by this."""
        raise NotImplementedError

    @np.errstate(all="ignore")
    def _roll_out(self, barrier: float, length: float, state: Floats) -> StepBounds:
        """See `kernels.rollout`."""
        controls = self._controls
        stepper = InterpretedStepper(self._model, self._grid.scheme, self._stepper.constants)
        below, above = (CONTROLS_TO_BOUNDARY / length * room for room in self._sections[0].room_of_controls(controls))
        self.step = step = np.zeros_like(self._variables)
        step[0, :, controls:] = state
        for index, defect in enumerate(self._system.defects):
            step[index, :, :controls] = self._controls_at(index, step[index, :, controls:]).clip(
                -below[index], above[index]
            )
            here = slice(index, index + 1)
            reached = stepper.advance(self._variables[here] + length * step[here], self._progress[here])[0, :, :-1]
            step[index + 1, :, controls:] = (
                reached - (1 - length) * defect - self._variables[index + 1, :, controls:]
            ) / length
        return self._measure_step(barrier)
