"""The observer of a recipe. Its model is the recipe as a plant runs it: see `dynamics.recipes.orders`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from krausen.base.typing import Floats
from krausen.control.move import Plan, first_values
from krausen.control.mpc.observers import Observer, OpenLoopObserver, Values, estimator_for
from krausen.control.settings import ControlSettings
from krausen.control.time_grid import SAME_POSITION
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.orders import ordered_times
from krausen.dynamics.sensitivity.model import SensitivityModel
from krausen.dynamics.sensitivity.stops import integration_stops
from krausen.problem.expressions.terms import term
from krausen.problem.model import Problem


class OrderedModel:
    """An `ordered` problem, compiled. It takes values by name, and gives what they lack the problem's own."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._model = SensitivityModel(problem, (), [each.amount or term(each.name) for each in problem.states])
        self._names = [each.name for each in problem.states]

    def initial(self, given: Values) -> Values:
        """The states after the events that have 0 as a given time."""
        states = {each.name: each.initial for each in self.problem.states}
        return dict(zip(self._names, self._run((0.0, 0.0), states, given, is_start=True).tolist(), strict=False))

    def predict(
        self, period: tuple[float, float], states: Values, controls: Values, constants: Values
    ) -> Values | None:
        try:
            return dict(zip(self._names, self._run(period, states, controls | constants).tolist(), strict=False))
        except RateError:
            return None

    def integrated(self, time: float, states: Values, given: Values) -> Floats:
        """The states as they are integrated, so amounts where there are any. Raises RateError."""
        if not any(each.amount for each in self.problem.states):
            return np.array([states[name] for name in self._names])
        return self._run((time, time), states, given)[len(self._names) :]

    def _run(self, period: tuple[float, float], states: Values, given: Values, *, is_start: bool = False) -> Floats:
        problem = self.problem
        begin, end = period
        controls = [given.get(each.name, each.min) for each in problem.controls]
        times = ordered_times(problem, [given])
        stops = integration_stops(problem, begin, [end], [begin], controls, events_at_start=is_start, event_times=times)
        parameters = [given.get(each.name, each.value) for each in problem.parameters]
        values: Floats = self._model.run(stops, [states[x] for x in self._names], parameters, by_start=()).values[0]
        return values


def recipe_observer(
    model: OrderedModel, settings: ControlSettings, first: Plan, saved: Mapping[str, Any] | None
) -> Observer:
    """The observer that the settings ask for: a new one, or the one whose snapshot is `saved`."""
    if settings.estimator != "none":
        return estimator_for(model.problem, settings, first, saved)
    measured = tuple(first.states) if settings.measure is None else settings.measure
    tolerance = SAME_POSITION * first.time.item(-1) / model.problem.horizon.steps
    observer = OpenLoopObserver(model.initial(first_values(first.controls)), measured, model.predict, tolerance)
    if saved is not None:
        observer.restore(saved)
    return observer
