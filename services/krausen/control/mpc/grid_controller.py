"""The controller of a plain problem, which steps along the problem's own grid.

It keeps the time, what the plant was given and the last plans. `policy` decides what each step solves.
"""

import math
from collections.abc import Iterable, Mapping
from time import perf_counter
from typing import Any, Self

import numpy as np

from krausen.control.checks import checked_boluses, checked_controls, checked_time
from krausen.control.end_states import controls_at_rest
from krausen.control.move import Move, Plan
from krausen.control.mpc import snapshots
from krausen.control.mpc.economic import PlantState
from krausen.control.mpc.initial_plan import before_the_batch, first_plan
from krausen.control.mpc.limit_keeper import LimitKeeper
from krausen.control.mpc.observers import observer_for, refitted, with_right_signs
from krausen.control.mpc.plan_output import BATCH_OVER, next_due
from krausen.control.mpc.policy import Decision, MpcPolicy, PlanMemory
from krausen.control.mpc.snapshots import ControllerState
from krausen.control.mpc.window_solver import StepBudget
from krausen.control.settings import ControlSettings
from krausen.control.time_grid import SAME_POSITION, PreviousMove
from krausen.estimate.state.records import Measurement, as_measurements
from krausen.problem.model import Problem
from krausen.problem.timetable import EventRun, PhaseRun


class GridController:
    """What `Controller` does for a plain problem."""

    phases: tuple[PhaseRun, ...] = ()
    events: tuple[EventRun, ...] = ()

    @classmethod
    def made(cls, problem: Problem, settings: ControlSettings) -> Self:
        keeper, first = first_plan(problem, settings)
        previous = before_the_batch(problem)
        state = ControllerState(
            first=first.plan,
            plans=PlanMemory(reference=first, current=first, bias=np.zeros(keeper.mpc.layout.size)),
            constants=first.plan.constants,
            previous=previous,
            before_last_step=previous,
        )
        return cls(problem, settings, keeper, state)

    def __init__(
        self,
        problem: Problem,
        settings: ControlSettings,
        keeper: LimitKeeper,
        state: ControllerState,
        saved_observer: Mapping[str, Any] | None = None,
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._state = state
        self._time_grid = keeper.mpc.time_grid
        self._policy = MpcPolicy(keeper, settings, state.first)
        self._observer = observer_for(problem, settings, keeper.mpc, state, saved_observer)

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def settings(self) -> ControlSettings:
        return self._settings

    @property
    def first_plan(self) -> Plan:
        return self._state.first

    @property
    def scheme(self) -> tuple[str, int]:
        return self._policy.mpc.scheme.method, self._policy.mpc.scheme.substeps

    def step(self, time: float, measurements: Mapping[str, float | None] | Iterable[Measurement]) -> Move:
        began = perf_counter()
        state = self._state
        time = self._checked_time(time)
        measurements = as_measurements(time, measurements)
        self._catch_up(time)
        estimate = self._observer.update(time, measurements)
        position = state.plans.current.clock.position_at(time)
        # A step that is asked for again replaces its first answer.
        previous = state.before_last_step if time == state.time else state.previous
        budget = StepBudget(began + (self._settings.deadline or math.inf))
        if position >= self._time_grid.steps:
            controls = controls_at_rest(self._problem, state.previous.controls)
            decision = Decision(state.plans, controls, "finished", BATCH_OVER, state.plans.current.plan)
        else:
            adapts = self._is_time_to_adapt()
            if adapts:
                estimate = refitted(self._observer, estimate)
            states, notes = with_right_signs(self._problem, estimate.states)
            plant = PlantState(time, position, states, estimate.parameters, state.constants, previous)
            decision = self._policy.decide(plant, state.plans, budget, adapted=adapts)
            if notes:
                decision = decision._replace(message=" ".join([decision.message, *notes]))

        step = self._time_grid.step_at(position)
        state.plans = decision.plans
        state.before_last_step = previous
        state.steps += 1
        if decision.status in ("optimal", "softened"):
            state.constants = decision.plan.constants
        self._note_given(time, PreviousMove(decision.controls, step))
        return Move(
            time=time,
            until=next_due(state.plans.current.clock, step, time),
            controls=dict(decision.controls),
            constants=dict(state.constants),
            status=decision.status,
            message=decision.message,
            plan=decision.plan,
            estimate=estimate,
            unmet=decision.unmet,
            new_reference=decision.new_reference,
            missed_deadline=budget.ran_out,
            iterations=budget.iterations,
            latency_s=perf_counter() - began,
        )

    def apply(self, time: float, controls: Mapping[str, float], constants: Mapping[str, float]) -> None:
        state = self._state
        time = self._checked_time(time)
        controls = checked_controls(self._problem, controls)
        constants = checked_boluses(self._problem, constants)
        self._catch_up(time)
        state.constants = state.constants | constants
        in_force = self._first_plan_controls(time) | state.previous.controls | controls
        self._note_given(time, PreviousMove(in_force, state.previous.step))
        state.before_last_step = state.previous

    def snapshot(self) -> dict[str, Any]:
        return snapshots.saved(self._problem, self._settings, self._policy.mpc, self._state, self._observer.snapshot())

    @classmethod
    def restored(cls, problem: Problem, snapshot: Mapping[str, Any]) -> Self:
        with snapshots.reading(problem, snapshot):
            settings, keeper, state = snapshots.restored(problem, snapshot)
            return cls(problem, settings, keeper, state, dict(snapshot["observer"]))

    def _checked_time(self, time: object) -> float:
        return checked_time(time, self._state.time, self._state.plans.current.clock.step_length)

    def _is_time_to_adapt(self) -> bool:
        every = self._settings.adapt_every
        return every is not None and self._state.steps > 0 and self._state.steps % every == 0

    def _catch_up(self, time: float) -> None:
        """A controller that joins a running batch takes it to have followed the first plan."""
        if self._state.time is not None:
            return
        for since in self.first_plan.time[:-1].tolist():
            if since >= time - SAME_POSITION * self._state.plans.current.clock.step_length:
                break
            self._note_given(since, PreviousMove(self._first_plan_controls(since), None))

    def _first_plan_controls(self, time: float) -> dict[str, float]:
        plan = self.first_plan
        return {name: values.item(plan.step_at(time)) for name, values in plan.controls.items()}

    def _note_given(self, time: float, given: PreviousMove) -> None:
        """Remember what the plant has from `time` on, and tell the observer."""
        self._state.time = time
        self._state.previous = given
        self._observer.apply(time, given.controls, self._state.constants)
