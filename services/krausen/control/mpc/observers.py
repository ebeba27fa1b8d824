"""Observers: how a controller learns the state, from an estimator or by taking measurements as they are.

The estimators, an extended Kalman filter and moving horizon estimation, are in `estimate.state`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from krausen.control.move import Plan, first_values
from krausen.control.mpc.economic import bolus_locks
from krausen.control.mpc.horizon import MpcProblem
from krausen.control.mpc.snapshots import ControllerState
from krausen.control.settings import ControlSettings
from krausen.control.time_grid import SAME_POSITION
from krausen.estimate.state import Estimator, make_estimator, restore_estimator
from krausen.estimate.state.records import Estimate, Measurement, Rejected
from krausen.problem.model import Problem

Values = dict[str, float]
# From a period of time, the states at its start, the controls and the constants, to the states at its end.
Predict = Callable[[tuple[float, float], Values, Values, Values], Values | None]


class _Given(NamedTuple):
    """What the plant has from `time` on."""

    time: float
    controls: Values
    constants: Values


class OpenLoopObserver:
    """The observer that takes what is measured as exact, and lets the model predict the rest.

    It is called like an estimator. Two moments within `time_tolerance` are one.
    """

    def __init__(self, states: Values, measured: Sequence[str], predict: Predict, time_tolerance: float) -> None:
        self._measured = measured
        self._time = 0.0
        self._states = dict(states)
        self._predict = predict
        self._time_tolerance = time_tolerance
        # What the plant had at `_time`, and each change since.
        self._given: list[_Given] = []

    def apply(self, time: float, controls: Values, boluses: Values) -> None:
        if self._given and self._given[-1].time >= time:
            self._given.pop()
        self._given.append(_Given(time, controls, boluses))

    def update(self, time: float, measurements: Sequence[Measurement]) -> Estimate:
        rejected = []
        samples: dict[float, Values] = {}
        for each in measurements:
            if reason := self._fault(each, time):
                rejected.append(Rejected(each, reason))
            else:
                samples.setdefault(min(max(each.time, self._time), time), {})[each.name] = each.value
        for moment in sorted({time, *samples}):
            measured = samples.get(moment, {})
            if len(measured) < len(self._states):
                self._predict_until(moment)
            self._time = moment
            self._states = self._states | measured
        self._given = self._given[-1:]
        return Estimate(dict(self._states), {}, {}, tuple(rejected))

    def _fault(self, measurement: Measurement, now: float) -> str | None:
        """Why a measurement cannot be used, if it cannot."""
        if measurement.name not in self._measured:
            return "it is not among the states that are measured"
        if not math.isfinite(measurement.value):
            return "its value is not a finite number"
        if not measurement.time <= now + self._time_tolerance:
            return "its time is not a number, or lies in the future"
        if measurement.time < self._time - self._time_tolerance:
            return "it was taken before the last step, and only an estimator can use a late measurement"
        return None

    def _predict_until(self, time: float) -> None:
        ends = [*(given.time for given in self._given[1:]), time]
        for given, given_until in zip(self._given, ends, strict=False):
            end = min(given_until, time)
            if end > self._time:
                predicted = self._predict((self._time, end), self._states, given.controls, given.constants)
                self._states = predicted or self._states
                self._time = end

    def snapshot(self) -> dict[str, Any]:
        return {"time": self._time, "states": dict(self._states), "given": [list(each) for each in self._given]}

    def restore(self, data: Mapping[str, Any]) -> None:
        self._time = float(data["time"])
        self._states = {name: float(data["states"][name]) for name in self._states}
        self._given = [
            _Given(float(time), dict(controls), dict(constants)) for time, controls, constants in data["given"]
        ]


Observer = OpenLoopObserver | Estimator


def observer_for(
    problem: Problem,
    settings: ControlSettings,
    mpc: MpcProblem,
    state: ControllerState,
    saved: Mapping[str, Any] | None,
) -> Observer:
    """The observer that the settings ask for: a new one, or the one whose snapshot is `saved`."""
    first = state.first
    measured = tuple(first.states) if settings.measure is None else settings.measure
    if settings.estimator == "none":

        def predict(period: tuple[float, float], states: Values, controls: Values, constants: Values) -> Values | None:
            return mpc.predict(state.plans.current.clock, period, states, controls, bolus_locks(mpc, constants))

        observer = OpenLoopObserver(first_values(first.states), measured, predict, SAME_POSITION * first.time.item(1))
        if saved is not None:
            observer.restore(saved)
        return observer
    return estimator_for(problem, settings, first, saved)


def estimator_for(
    problem: Problem, settings: ControlSettings, first: Plan, saved: Mapping[str, Any] | None
) -> Estimator:
    if saved is not None:
        return restore_estimator(problem, saved)
    estimator = make_estimator(
        problem,
        settings.estimator,
        settings.estimate,
        settings.sigma,
        measure=tuple(first.states) if settings.measure is None else settings.measure,
        process_noise=settings.process_noise,
        drift=settings.drift,
        initial_std=settings.initial_std,
        # The controller must see a broken constraint to steer back.
        bounds="signs",
    )
    # Initial values, and events at the start, may read these.
    estimator.apply(0.0, first_values(first.controls), first.constants)
    return estimator


def refitted(observer: Observer, estimate: Estimate) -> Estimate:
    """The estimate after a fit to the whole run, with all that either has to report."""
    assert isinstance(observer, Estimator)
    fitted = observer.refit()
    warnings = tuple(dict.fromkeys((*estimate.warnings, *fitted.warnings)))
    return replace(fitted, rejected=(*estimate.rejected, *fitted.rejected), warnings=warnings)


def with_right_signs(problem: Problem, states: dict[str, float]) -> tuple[dict[str, float], list[str]]:
    """The states to plan from, and a sentence for each that was changed.

    One beyond a bound is left there, to be steered back, unless it has the wrong sign: the model then means nothing.
    """
    usable = dict(states)
    notes = []
    for state in problem.states:
        value = states[state.name]
        if value <= 0 <= state.min:
            bound = state.min
        elif value >= 0 >= state.max:
            bound = state.max
        else:
            continue
        if bound != value:
            usable[state.name] = bound
            notes.append(f"{state.name} is taken to be {bound:g}, its bound, and not {value:.3g}.")
    return usable, notes
