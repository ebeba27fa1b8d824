"""A simulated plant: other parameters than the model's, upsets, and instruments that are noisy, slow or late."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.base.typing import Floats
from krausen.control.boluses import bolus_times
from krausen.control.move import Plan, first_values
from krausen.control.settings import checked_weights
from krausen.control.simulation.disturbances import Upset, with_upsets
from krausen.control.simulation.plant_model import PlantModel
from krausen.control.time_grid import SAME_POSITION
from krausen.dynamics.recipes.automaton import phases_of
from krausen.dynamics.recipes.orders import PHASE_NUMBER, count_of, first_orders, order_controls, ordered
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.simulation.observed import timed_violations
from krausen.dynamics.simulation.simulate import Simulation, run_controls, run_recipe
from krausen.dynamics.steady.target import with_target_resolved
from krausen.estimate.state.records import Measurement
from krausen.problem.features import recipe_features
from krausen.problem.model import Control, Problem
from krausen.problem.overrides import with_parameters
from krausen.problem.timetable import PhaseRun


@dataclass(frozen=True)
class PlantSettings:
    """How a simulated plant differs from the model. Times are in the problem's unit."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    upsets: Sequence[Upset] = ()
    # What its instruments read. None is every state.
    measure: Sequence[str] | None = None
    # For some of those: the standard deviation of the noise, the time between samples, and the time until a result.
    noise: Mapping[str, float] = field(default_factory=dict)
    every: Mapping[str, float] = field(default_factory=dict)
    delay: Mapping[str, float] = field(default_factory=dict)
    seed: int = 0


def _measured_names(problem: Problem, settings: PlantSettings) -> list[str]:
    return [state.name for state in problem.states] if settings.measure is None else list(settings.measure)


def check_plant(problem: Problem, settings: PlantSettings) -> None:
    """Refuse settings that do not fit the problem, before any work is spent."""
    for setting in ("noise", "every", "delay"):
        checked_weights(setting, getattr(settings, setting), _measured_names(problem, settings), "measured")
    for parameter in problem.parameters:
        if parameter.optimize and parameter.name in {*settings.parameters, *(each.name for each in settings.upsets)}:
            reason = f"{quoted(parameter.name)} has `optimize: true`, so the plant gets it from the controller."
            raise InputError(f"{reason} To fix it for both, use --set.")
    with_upsets(ordered(with_parameters(problem, settings.parameters)), settings.upsets)


class SimulatedPlant:
    """A `closed_loop.Plant`. It starts with the constants and first controls of `plan`, and ignores scenarios."""

    def __init__(self, problem: Problem, settings: PlantSettings, plan: Plan) -> None:
        check_plant(problem, settings)
        self._settings = settings
        self._names = _measured_names(problem, settings)
        self._boluses = list(bolus_times(problem))
        settled = {name: value for name, value in plan.constants.items() if name not in self._boluses}
        # The target is the model's steady state, which is all that the controller knows.
        problem = replace(with_target_resolved(with_parameters(problem, settled)), scenarios=())
        self._stated = problem = with_parameters(problem, settings.parameters)
        self._orders = first_orders(problem)
        self._starts = [0.0]
        problem = with_upsets(ordered(problem), settings.upsets)
        # A bolus can be revised until it is given, so here its size is one more control.
        self._problem = replace(
            problem,
            controls=(*problem.controls, *(Control(name, -math.inf, math.inf) for name in self._boluses)),
            parameters=tuple(each for each in problem.parameters if each.name not in self._boluses),
        )
        self._given = self._row(first_values(plan.controls) | plan.constants)
        shown = [*(state.name for state in problem.states), *(each.name for each in problem.algebraics), *self._names]
        self._model = PlantModel(self._problem, self._given, list(dict.fromkeys(shown)))
        self._time_tolerance = SAME_POSITION * plan.time.item(-1) / (len(plan.time) - 1)
        # Each name has a stream of its own, so that its noise does not depend on what else is measured.
        self._random = {name: np.random.default_rng([settings.seed, *name.encode()]) for name in self._names}
        # When each name is next sampled, and the samples whose results have not arrived yet.
        self._due = dict.fromkeys(self._names, 0.0)
        self._waiting: list[Measurement] = []
        self.readings: list[Measurement] = []
        self._sample()

    def wait_until(self, time: float) -> float:
        if time > self._model.time + self._time_tolerance:
            self._model.advance(time, self._given)
            self._sample()
        return self._model.time

    def read(self) -> list[Measurement]:
        now = self._model.time + self._time_tolerance
        delay = self._settings.delay
        ready = [each for each in self._waiting if each.time + delay.get(each.name, 0.0) <= now]
        self._waiting = [each for each in self._waiting if each.time + delay.get(each.name, 0.0) > now]
        self.readings += ready
        return ready

    def write(self, controls: Mapping[str, float], constants: Mapping[str, float]) -> Mapping[str, float]:
        values = {**controls, **constants}
        before = self._orders
        self._orders = {name: round(values.get(name, value)) for name, value in before.items()}
        for event in self._stated.events:
            if event.when and self._orders[count_of(event)] > before[count_of(event)]:
                self._model.happen(event.name)
        number = int(self._orders.get(PHASE_NUMBER, 1))
        self._starts = [*self._starts, *[self._model.time] * number][:number]
        self._given = self._row(values)
        return controls

    def finish(self) -> Simulation:
        """What it did. Call it once, at the end."""
        run = self._model.finish()
        missed = timed_violations(self._problem, run)
        own = {event.name for event in self._stated.events}
        return replace(
            self._without_boluses(run),
            max_violation=max([run.max_violation, *(each.miss for each in missed)]),
            violations=(*run.violations, *missed),
            phases=self._phases(),
            events=tuple(each for each in run.events if each.name in own),
        )

    def open_loop(self, plan: Plan) -> Simulation:
        """What it would do under a plan, with no feedback. Raises RateError if it would not get to the end."""
        if not recipe_features(self._stated):
            return self._without_boluses(run_controls(self._problem, plan.time, self._control_rows(plan)))
        # The recipe's conditions and laws still act, on the true states.
        problem = with_parameters(self._stated, {name: plan.constants[name] for name in self._boluses})
        problem = replace(
            with_upsets(replace(problem, horizon=self._problem.horizon), self._settings.upsets), horizon=problem.horizon
        )
        numbers = plan.orders.get(PHASE_NUMBER, np.ones(len(plan.time) - 1))
        edges = plan.time[np.searchsorted(numbers, np.arange(len(phases_of(problem)) + 1) + 0.5)].tolist()
        phases = tuple(map(PhaseRun, (each.name for each in phases_of(problem)), edges, edges[1:]))
        rows = self._control_rows(plan)[:, : len(problem.controls)]
        # Like the closed loop, it is shown on fine steps throughout.
        problem = replace(problem, phases=tuple(replace(each, steps=None) for each in problem.phases))
        return run_recipe(problem, RecipePlan(plan.time[:-1], rows, phases))

    def _phases(self) -> tuple[PhaseRun, ...]:
        names = (each.name for each in self._stated.phases)
        return tuple(map(PhaseRun, names, self._starts, [*self._starts[1:], self._model.time]))

    def _row(self, values: Mapping[str, float]) -> Floats:
        given = {**values, **order_controls(self._stated, self._phases() if self._starts[1:] else (), ())}
        return np.array([given[control.name] for control in self._problem.controls])

    def _control_rows(self, plan: Plan) -> Floats:
        sizes = (np.full(len(plan.time) - 1, plan.constants[name]) for name in self._boluses)
        return np.column_stack([np.empty((len(plan.time) - 1, 0)), *plan.controls.values(), *sizes])

    def _without_boluses(self, run: Simulation) -> Simulation:
        return replace(run, controls={each.name: run.controls[each.name] for each in self._stated.controls})

    def _sample(self) -> None:
        """A sample is taken at the first stop at or after its time."""
        now = self._model.time
        values = self._model.values
        for name in self._names:
            if self._due[name] <= now + self._time_tolerance:
                noise = self._settings.noise.get(name, 0.0) * self._random[name].standard_normal()
                self._waiting.append(Measurement(name, values[name] + noise, now))
                if every := self._settings.every.get(name):
                    self._due[name] = (math.floor((now + self._time_tolerance) / every) + 1) * every
