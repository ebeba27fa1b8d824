"""The controller of a recipe.

A step settles the automaton on the estimate, so a phase ends and an event falls due when the estimate meets its
condition. It then plans the rest again, and orders what is due. If it finds no plan, it follows the last from there.
"""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple, Self

import numpy as np

from krausen.base.errors import InputError
from krausen.control.boluses import bolus_times
from krausen.control.checks import checked_boluses, checked_controls, checked_time
from krausen.control.end_states import controls_at_rest
from krausen.control.instructions import instructions_for
from krausen.control.move import Move, MoveStatus, Plan, first_values
from krausen.control.mpc.initial_plan import before_the_batch, no_first_plan
from krausen.control.mpc.observers import refitted, with_right_signs
from krausen.control.mpc.plan_output import BATCH_OVER, fallback_message, planned_move, within_reach
from krausen.control.mpc.policy import plan_message
from krausen.control.mpc.recipes import snapshots
from krausen.control.mpc.recipes.drafting import SHORTEST_WAIT, Costates, Drafter
from krausen.control.mpc.recipes.ledger import OrderLedger
from krausen.control.mpc.recipes.observing import OrderedModel, recipe_observer
from krausen.control.mpc.recipes.planner import RecipePlanner, first_result, no_course
from krausen.control.mpc.recipes.snapshots import InForce, RecipeState
from krausen.control.mpc.window_solver import NoPlanError, StepBudget
from krausen.control.settings import ControlSettings, checked_settings
from krausen.control.time_grid import SAME_POSITION
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.course import Course, Outset, RunSetting
from krausen.dynamics.recipes.orders import PHASE_NUMBER, count_of, first_orders, longest_batch, order_controls, ordered
from krausen.estimate.state.records import Estimate, Measurement, as_measurements
from krausen.optimize.recipes.descent import SCHEME
from krausen.problem.model import Problem
from krausen.problem.overrides import with_parameters
from krausen.problem.timetable import EventRun, PhaseRun

# The share of a dwell time that may be missing through rounding.
_DWELT = 1 - 1e-6
# Without a plan that reaches the end, the last one is followed for this many periods.
_FALLBACK_PERIODS = 8


class _Verdict(NamedTuple):
    """The outcome of one step, as in `Move`."""

    status: MoveStatus
    message: str
    until: float
    controls: dict[str, float]
    # The orders, and the events among them.
    orders: dict[str, float]
    called: list[EventRun]


class RecipeController:
    """What `Controller` does for a recipe, or for controls with `values`."""

    scheme = SCHEME.method, SCHEME.substeps

    def __init__(
        self, problem: Problem, settings: ControlSettings, constants: dict[str, float], duration: float
    ) -> None:
        """It has no state yet. `constants` and `duration` are those of the first plan."""
        self.problem = problem
        self.settings = settings
        self._planner = RecipePlanner(problem, settings, constants, duration)
        self._drafter = Drafter(problem, self._planner.automaton, self._planner.period)
        self._model = OrderedModel(ordered(with_parameters(problem, constants)))
        self._boluses = bolus_times(problem)

    @classmethod
    def made(cls, problem: Problem, settings: ControlSettings) -> Self:
        result = first_result(problem, settings)
        constants = {
            x.name: min(max(result.parameters[x.name], x.min), x.max) for x in problem.parameters if x.optimize
        }
        duration = result.time.item(-1)
        if result.status == "optimal" and duration > longest_batch(problem) * (1 + SAME_POSITION):
            reason = (
                f"the first plan lasts {duration:.4g} {problem.horizon.time_unit}, and the batch would be given up "
                "before that. Give each phase that has 'until' a duration: {max: ...}."
            )
            raise InputError(reason, origin=problem.origin)
        self = cls(problem, settings, constants, duration)
        planner = self._planner
        costates = Costates(result.time, result.costates)
        try:
            course = planner.first_course(result)
            if result.status != "optimal":
                # Where the limits cannot be kept, this breaks them least.
                course, costates, _ = planner.replan(course, StepBudget(math.inf), {}, {})
            planner.compile_all(course)
            first = self._drafter.plan(course, costates, self._chosen(course.setting))
        except (RateError, NoPlanError) as error:
            raise no_first_plan(problem, no_course(error) if isinstance(error, RateError) else error) from None
        orders = first_orders(problem)
        now = InForce(before_the_batch(problem).controls, {}, first.constants | orders, [], orders)
        state = RecipeState(first, first, course.setting, OrderLedger(dict(orders)), now, before_last_step=now)
        self._start_from(state, None)
        return self

    @classmethod
    def restored(cls, problem: Problem, snapshot: Mapping[str, Any]) -> Self:
        with snapshots.reading(problem, snapshot):
            settings = checked_settings(problem, ControlSettings(**snapshot["settings"]))
            self = cls(problem, settings, dict(snapshot["first"]["constants"]), float(snapshot["duration"]))
            self._planner.penalties = {text: float(value) for text, value in snapshot["penalties"].items()}
            self._start_from(snapshots.restored(snapshot, self._planner.automaton.problem), dict(snapshot["observer"]))
        return self

    def _start_from(self, state: RecipeState, saved_observer: Mapping[str, Any] | None) -> None:
        self._state = state
        self._observer = recipe_observer(self._model, self.settings, state.first, saved_observer)

    @property
    def first_plan(self) -> Plan:
        return self._state.first

    @property
    def phases(self) -> tuple[PhaseRun, ...]:
        state = self._state
        return state.ledger.phases(self.problem, (state.time or 0.0) if state.end is None else state.end)

    @property
    def events(self) -> tuple[EventRun, ...]:
        return tuple(self._state.ledger.events)

    def snapshot(self) -> dict[str, Any]:
        planner = self._planner
        more = {"duration": planner.duration, "penalties": planner.penalties, "observer": self._observer.snapshot()}
        return snapshots.saved(self.problem, self.settings, self._state, planner.names, more)

    def step(self, time: float, measurements: Mapping[str, float | None] | Iterable[Measurement]) -> Move:
        began = perf_counter()
        state = self._state
        time = checked_time(time, state.time, self._planner.period)
        measurements = as_measurements(time, measurements)
        self._catch_up(time)
        estimate = self._observer.update(time, measurements)
        if time == state.time and state.end is None:
            # A step that is asked for again replaces its first answer.
            state.now = state.before_last_step
            self._note_given(time, {}, {})
        before = state.before_last_step = state.now
        self._note_timed_events(time)
        every = self.settings.adapt_every
        if every and state.steps and state.steps % every == 0 and state.end is None:
            estimate = refitted(self._observer, estimate)
        budget = StepBudget(began + (self.settings.deadline or math.inf))
        states, notes = with_right_signs(self.problem, estimate.states)
        verdict = self._decide(time, replace(estimate, states=states), budget)
        if verdict.status == "finished" and state.end is None:
            state.end = time
        state.steps += 1
        state.parameters = estimate.parameters
        state.now = state.now._replace(asked=verdict.orders)
        called = {each.name for each in verdict.called}
        state.expected = [*verdict.called, *(each for each in state.expected if each.name not in called)]
        self._note_given(time, verdict.controls, self._constants(time) | verdict.orders)
        is_planned = verdict.status in ("optimal", "softened")
        return Move(
            time=time,
            until=verdict.until,
            controls=dict(verdict.controls),
            constants=dict(state.now.constants),
            status=verdict.status,
            message=" ".join([verdict.message, *(notes if verdict.status != "finished" else ())]),
            plan=state.plan,
            estimate=estimate,
            unmet=state.unmet if is_planned else (),
            new_reference=False,
            missed_deadline=budget.ran_out,
            iterations=budget.iterations,
            latency_s=perf_counter() - began,
            phase=self.phases[-1].name if self.problem.phases else "",
            instructions=instructions_for(self.problem, before.constants, verdict.orders, verdict.called),
        )

    def apply(self, time: float, controls: Mapping[str, float], constants: Mapping[str, float]) -> None:
        state = self._state
        time = checked_time(time, state.time, self._planner.period)
        controls = checked_controls(self.problem, controls)
        constants = checked_boluses(self.problem, constants)
        self._catch_up(time)
        is_later = time != state.time
        self._note_given(time, planned_move(state.first, time).controls | state.now.controls | controls, constants)
        now = state.now
        # A second step at this time finds the same things due, so it must start from the orders before the first.
        keeps_orders = is_later or not state.steps
        kept = state.before_last_step._replace(controls=now.controls, since=now.since)
        state.before_last_step = now if keeps_orders else kept

    def _decide(self, time: float, estimate: Estimate, budget: StepBudget) -> _Verdict:
        state = self._state
        orders = dict(state.ledger.orders)
        longest = longest_batch(self.problem, self._planner.duration)
        if state.end is not None:
            return self._finished(time, BATCH_OVER, orders, [])
        called: list[EventRun] = []
        try:
            setting, is_over = self._settled(self._setting_at(time, estimate), called)
            orders = self._orders_at(setting)
            if not is_over and time < longest - SAME_POSITION * self._planner.period:
                course, costates, status, message = self._planned(setting, budget)
                setting, is_over = self._settled(course.setting, called)
                orders = self._orders_at(setting)
                if not is_over:
                    return self._followed(course, costates, _Verdict(status, message, time, {}, orders, called))
        except RateError as error:
            if time < longest - SAME_POSITION * self._planner.period:
                planned = planned_move(state.plan, time)
                until = planned.until if planned.until > time else time + self._planner.period
                controls = self._allowed(time, planned.controls, orders)
                return _Verdict("fallback", fallback_message(no_course(error)), until, controls, orders, called)
            is_over = False
        given_up = "The batch is given up, since its last phase has not ended in the longest time that it may take."
        return self._finished(time, BATCH_OVER if is_over else given_up, orders, called)

    def _finished(self, time: float, message: str, orders: dict[str, float], called: list[EventRun]) -> _Verdict:
        last = planned_move(self._state.plan, time).controls | self._state.now.controls
        return _Verdict("finished", message, time, controls_at_rest(self.problem, last), orders, called)

    def _setting_at(self, time: float, estimate: Estimate) -> RunSetting:
        """The last plan, from the estimate and the orders that are in force."""
        state = self._state
        starts = state.ledger.starts
        orders = state.ledger.orders
        known = estimate.parameters | self._constants(time)
        names = self._planner.names
        values = np.array([known.get(name, x) for name, x in zip(names, state.setting.values.tolist(), strict=True)])
        counts = [int(orders.get(count_of(each), 0)) for each in self.problem.events]
        # An event that was called for and did not happen is due again.
        held = [
            each.name in state.now.held and count >= state.now.asked.get(count_of(each), 0)
            for each, count in zip(self.problem.events, counts, strict=True)
        ]
        states = self._model.integrated(time, estimate.states, self._given(time) | known)
        outset = Outset(time, tuple(starts), (*counts, len(starts) - 1), (*held, False))
        return replace(state.setting, values=values, initial=np.append(states, starts[-1]), outset=outset)

    def _settled(self, setting: RunSetting, called: list[EventRun]) -> tuple[RunSetting, bool]:
        """The setting after all that is due, and whether the batch is over. It adds the events to `called`."""
        outset, mark, is_over = self._planner.follower.settled(replace(setting, end=None))
        called += self._drafter.events(setting, mark)
        held = [each.name for each, holds in zip(self.problem.events, outset.held, strict=False) if holds]
        self._state.now = self._state.now._replace(held=held)
        return replace(setting, initial=mark.states, outset=outset), is_over

    def _orders_at(self, setting: RunSetting) -> dict[str, float]:
        assert setting.outset
        counts = zip(map(count_of, self.problem.events), setting.outset.counts, strict=False)
        found = {PHASE_NUMBER: len(setting.outset.starts), **dict(counts)}
        return {name: float(found[name]) for name in self._state.ledger.orders}

    def _planned(self, setting: RunSetting, budget: StepBudget) -> tuple[Course, Costates, MoveStatus, str]:
        """A new plan, or else the course of the last. Raises RateError if not even that can be followed."""
        state = self._state
        planner = self._planner
        assert setting.outset
        time = setting.outset.time
        costates = Costates(state.plan.time, state.plan.costates)
        try:
            course = self._whole_course(setting)
        except RateError as error:
            short = planner.follower.course(replace(setting, end=time + _FALLBACK_PERIODS * planner.period))
            return short, costates, "fallback", fallback_message(no_course(error))
        due = next(mark.time for mark in course.marks[1:] if mark.jumps or mark is course.marks[-1])
        # What is all but due was planned a moment ago, and leaves the solver no room.
        if due - time > 2 * SHORTEST_WAIT * planner.period or not state.steps:
            dwelt = {name: time - since for name, since in state.now.since.items()}
            try:
                course, costates, state.unmet = planner.replan(course, budget, state.now.controls, dwelt)
            except NoPlanError as error:
                return course, costates, "fallback", fallback_message(error)
        message = plan_message(state.unmet, self.problem.horizon.time_unit)
        return course, costates, "softened" if state.unmet else "optimal", message

    def _whole_course(self, setting: RunSetting) -> Course:
        """If a phase would never end under the last plan, it may under the controls that it had on average."""
        follower = self._planner.follower
        try:
            return follower.course(setting)
        except RateError:
            first = self._state.first
            means = [np.diff(first.time) @ values / first.time[-1] for values in first.controls.values()]
            with suppress(RateError):
                plan = replace(setting.plan, controls=np.tile(means, (len(setting.plan.starts), 1)))
                if not any(each.values for each in self.problem.controls):
                    return follower.course(replace(setting, plan=plan))
            raise

    def _followed(self, course: Course, costates: Costates, verdict: _Verdict) -> _Verdict:
        """Make a course the plan, and complete the verdict with its first move."""
        state = self._state
        drafter = self._drafter
        time = course.marks[0].time
        plan = drafter.plan(course, costates, self._chosen(course.setting))
        ahead = next((mark for mark in course.marks[1:] if mark.jumps), None)
        state.expected = drafter.events(course.setting, ahead) if ahead else []
        state.plan = plan
        state.setting = RunSetting(course.setting.plan, course.setting.values)
        controls = self._allowed(time, first_values(plan.controls), verdict.orders)
        return verdict._replace(until=drafter.next_sample(course, plan), controls=controls)

    def _allowed(self, time: float, wanted: dict[str, float], orders: Mapping[str, float]) -> dict[str, float]:
        """The controls within their largest moves and dwell times, even if the plan was made for another past."""
        now = self._state.now
        laws = dict(self._planner.automaton.stages[int(orders.get(PHASE_NUMBER, 1)) - 1].phase.laws)
        controls = {}
        for control in self.problem.controls:
            name = control.name
            in_force = now.controls.get(name)
            controls[name] = within_reach(control, wanted[name], in_force, control.max_move)
            if control.values and name not in laws:
                dwells = in_force in control.values and time - now.since.get(name, -math.inf) < _DWELT * control.dwell
                aim = now.controls[name] if dwells else controls[name]
                controls[name] = min(control.values, key=lambda value: abs(value - aim))
        return controls

    def _chosen(self, setting: RunSetting) -> dict[str, float]:
        values = zip(self.problem.parameters, setting.values.tolist(), strict=False)
        return {each.name: value for each, value in values if each.optimize}

    def _constants(self, time: float) -> dict[str, float]:
        """A bolus that is still to come has its planned size, and one that was given keeps what it had."""
        state = self._state
        sizes = {
            name: (state.first.constants if time < given else state.now.constants)[name]
            for name, given in self._boluses.items()
        }
        return self._chosen(state.setting) | sizes

    def _given(self, time: float) -> dict[str, float]:
        """The controls of the model that the observer has."""
        state = self._state
        controls = planned_move(state.first, time).controls | state.now.controls
        given = controls | order_controls(self.problem, self.phases, state.ledger.events)
        return {each.name: given[each.name] for each in self._model.problem.controls}

    def _note_timed_events(self, time: float) -> None:
        """Those that have happened by the clock, as the last plan expected them to."""
        state = self._state
        timed = {each.name for each in self.problem.events if not each.when}
        slack = SAME_POSITION * self._planner.period
        state.ledger.events += [each for each in state.expected if each.name in timed and each.time <= time + slack]
        state.expected = [each for each in state.expected if each.name not in timed or each.time > time + slack]

    def _catch_up(self, time: float) -> None:
        """A controller that joins a running batch takes it to have followed the first plan."""
        state = self._state
        if state.time is not None:
            return
        first = state.first
        for since in first.time[:-1].tolist():
            if since >= time - SAME_POSITION * self._planner.period:
                break
            planned = planned_move(first, since)
            self._note_given(since, planned.controls, planned.orders, is_history=True)
        if state.time is not None:
            # A condition that has called for its event, and still holds by the first plan, does not call again.
            held = [each.name for each in self.problem.events if state.ledger.orders.get(count_of(each))]
            state.now = state.now._replace(held=held, asked=dict(state.ledger.orders))
            states = {name: values.item(first.step_at(state.time)) for name, values in first.states.items()}
            with suppress(RateError):
                self._settled(self._setting_at(state.time, Estimate(states, {}, {}, ())), [])

    def _note_given(
        self, time: float, controls: Mapping[str, float], constants: Mapping[str, float], *, is_history: bool = False
    ) -> None:
        """Remember what the plant has from `time` on, and tell the observer."""
        state = self._state
        now = state.now
        constants = now.constants | dict(constants)
        planned = {name: values.item(state.plan.step_at(time)) for name, values in state.plan.states.items()}
        called = {each.name: EventRun(each.name, time, planned, planned) for each in self.problem.events}
        called |= {each.name: each for each in reversed(state.expected)}
        # A count that a plant shows before the first step is of events that are over.
        state.ledger.enter(self.problem, time, constants, called if state.steps or is_history else {})
        since = {name: time for name, value in controls.items() if value != now.controls.get(name)}
        if time == state.time:
            earlier = state.before_last_step
            since |= {x: earlier.since[x] for x in earlier.since if controls.get(x) == earlier.controls.get(x)}
        state.now = now._replace(
            controls=now.controls | dict(controls), since=now.since | since, constants=constants | state.ledger.orders
        )
        state.time = time
        self._observer.apply(time, self._given(time), {name: constants[name] for name in self._boluses})
