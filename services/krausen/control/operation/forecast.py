"""The forecaster: what the model says that a plant will read, and how near it will come to its hard limits.

It is the controller's model under an adaptive integrator, and owes nothing to the estimator or to a plan.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.control.mpc.controller import Controller
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.automaton import PHASE_START
from krausen.dynamics.recipes.orders import (
    PHASE_NUMBER,
    longest_batch,
    order_controls,
    ordered,
    ordered_times,
    stamp_of,
)
from krausen.dynamics.sensitivity.model import SensitivityModel, SensitivityResult
from krausen.dynamics.sensitivity.stops import integration_stops
from krausen.problem.dependencies import all_dependencies, direct_dependencies
from krausen.problem.expressions.expression import Constraint, Expression
from krausen.problem.model import bounds_of

Values = dict[str, float]

_TOLERANCE = 1e-7
# Sizes are taken at this many points of the first plan.
_SIZE_POINTS = 33
# What stays below this in the first plan is zero there, and is taken to be of size 1.
_NEGLIGIBLE = 1e-7
# A span is at least this share of the size, for a state that the first plan holds steady.
_LEAST_SPAN = 0.2


class Setting(NamedTuple):
    """The controls and boluses that a plant has from `time` on."""

    time: float
    values: Values


class Situation(NamedTuple):
    """The states at one time, and the parameters that differ from the problem's."""

    time: float
    states: Values
    parameters: Values


class Prediction(NamedTuple):
    """The states and the measured expressions at a later time."""

    values: Values
    # For each state, the factor by which an error in it has grown or shrunk by then.
    memory: Values


class Forecaster:
    """`measured` are the names that are read. A *course* is a list of `Setting`s, in order of time.

    `sizes` has each name's peak in the first plan, and `spans` how far it ranges there. `totals` are the states whose
    rates read no state, such as a volume that pumps fill. The model knows those without any kinetics.

    A recipe has had the orders that the controller knows of, and gets no more, since nobody may be there to give them.
    """

    def __init__(self, controller: Controller, measured: Sequence[str]) -> None:
        self.problem = problem = ordered(controller.problem)
        self._controller = controller
        self._first = first = controller.first_plan
        self.longest = longest_batch(controller.problem, first.time.item(-1))
        self._states = [each.name for each in problem.states]
        outputs = [name for name in measured if name not in self._states]
        self._names = [*self._states, *outputs]
        self.limits = [bound for state in problem.states for bound in bounds_of(state)]
        self.limits += [each for each in problem.path_constraints if each.penalty is None]
        sides = [side for limit in self.limits for side in (limit.left, limit.right)]
        self._model = SensitivityModel(problem, (), [*(Expression((name,), name) for name in outputs), *sides])
        direct = direct_dependencies(problem)
        moving = {*self._states, *(each.name for each in problem.algebraics)}
        self.totals = {
            state.name
            for state in problem.states
            if state.amount is None and not all_dependencies([state.rate], direct) & moving
        }
        peaks = self._peaks()
        count = len(self._names)
        self.sizes = dict(zip(self._names, _or_one(peaks[:count]).tolist(), strict=True))
        self.spans = self.sizes | {
            name: max(float(np.ptp(first.states[name])), _LEAST_SPAN * self.sizes[name]) for name in self._states
        }
        lefts = peaks[count::2]
        rights = peaks[count + 1 :: 2]
        self._limit_sizes = _or_one(np.where(rights > 0, rights, lefts))

    def doubted_leaps(self, name: str) -> frozenset[int]:
        """The signs of the false leaps of a total that would hide a broken limit.

        There are none if a final constraint sets it a target, which a real upset would put out of reach.
        """
        problem = self.problem
        direct = direct_dependencies(problem)

        def states_in(limit: Constraint) -> set[str]:
            return set(self._states) & all_dependencies([limit.left, limit.right], direct)

        if name not in self.totals or any(states_in(each) == {name} for each in problem.final_constraints):
            return frozenset()
        signs: set[int] = set()
        for limit in self.limits:
            if limit.left.postfix == (name,) and limit.relation != "==":
                signs.add(-1 if limit.relation == "<=" else 1)
            elif name in states_in(limit):
                signs |= {-1, 1}
        return frozenset(signs)

    def planned(self, time: float) -> Situation:
        """Where the first plan is at a time."""
        plan = self._first
        states = {name: float(np.interp(time, plan.time, plan.states[name])) for name in self._states}
        return Situation(time, states, dict(plan.constants))

    def predict(self, start: Situation, course: Sequence[Setting], time: float) -> Prediction:
        """Raises RateError if the model cannot be followed. An expression without a value is NaN."""
        result = self._run(start, course, np.array([time]), by_start=None)
        values = dict(zip(self._names, result.values[0].tolist(), strict=False))
        memory = np.nan_to_num(result.jacobian[0].diagonal()).clip(min=0.0)
        return Prediction(values, dict(zip(self._states, memory.tolist(), strict=True)))

    def misses(self, start: Situation, course: Sequence[Setting], times: Floats) -> Floats:
        """How far each limit is broken, as a share of its size, with a row for each time. Raises RateError."""
        sides = self._run(start, course, times, by_start=()).values[:, len(self._names) :]
        excess = (sides[:, ::2] - sides[:, 1::2]) / self._limit_sizes
        relations = np.array([limit.relation for limit in self.limits], dtype=str)
        signed = np.where(relations == ">=", -excess, excess)
        return np.nan_to_num(np.where(relations == "==", np.abs(excess), signed))

    def _run(
        self, start: Situation, course: Sequence[Setting], times: Floats, by_start: Sequence[int] | None
    ) -> SensitivityResult:
        problem = self.problem
        first = max(bisect_right(course, start.time, key=lambda each: each.time) - 1, 0)
        course = course[first:] or [self._planned_setting(start.time)]
        course = self._with_phases(course)
        # A control without a tag is fixed.
        controls = [[each.values.get(control.name, control.min) for control in problem.controls] for each in course]
        stamps = ({stamp_of(each): each.time} for each in self._controller.events)
        stops = integration_stops(
            problem, start.time, times, [x.time for x in course], controls, event_times=ordered_times(problem, stamps)
        )
        known = start.parameters | course[-1].values
        parameters = [known.get(each.name, each.value) for each in problem.parameters]
        states = [start.states[name] for name in self._states]
        return self._model.run(stops, states, parameters, by_start=by_start, tolerance=_TOLERANCE)

    def _with_phases(self, course: Sequence[Setting]) -> Sequence[Setting]:
        """The course with the phase in force at each time. One that the first plan has set stays."""
        phases = self._controller.phases
        if not phases:
            return course
        settings = []
        for time in sorted({*(x.time for x in course), *(x.start for x in phases if x.start > course[0].time)}):
            values = course[bisect_right(course, time, key=lambda each: each.time) - 1].values
            begun = phases[: max(bisect_right(phases, time, key=lambda each: each.start), 1)]
            in_force = order_controls(self._controller.problem, begun, ())
            settings.append(Setting(time, values if PHASE_START in values else values | in_force))
        return settings

    def _planned_setting(self, time: float) -> Setting:
        plan = self._first
        step = plan.step_at(time)
        values = {name: each.item(step) for name, each in (plan.controls | plan.orders).items()}
        if PHASE_NUMBER in values:
            values[PHASE_START] = plan.time.item(plan.orders[PHASE_NUMBER].searchsorted(values[PHASE_NUMBER]))
        return Setting(time, values)

    def _peaks(self) -> Floats:
        """The largest size of each name and of each side of a limit, along the first plan."""
        peaks = np.zeros(len(self._names) + 2 * len(self.limits))
        peaks[: len(self._states)] = [np.abs(self._first.states[name]).max() for name in self._states]
        for time in np.linspace(0.0, self._first.time[-1], _SIZE_POINTS).tolist():
            with suppress(RateError):
                values = self._run(self.planned(time), [], np.array([time]), by_start=()).values[0]
                peaks = np.maximum(peaks, np.where(np.isfinite(values), np.abs(values), 0.0))
        return peaks


def then(course: Sequence[Setting], time: float, changes: Mapping[str, float]) -> list[Setting]:
    """The course, with these values changed from `time` on."""
    last = course[-1] if course else Setting(time, {})
    return [*course, Setting(max(time, last.time), last.values | dict(changes))]


def _or_one(sizes: Floats) -> Floats:
    return np.where(sizes > _NEGLIGIBLE, sizes, 1.0)
