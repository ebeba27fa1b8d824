"""A session's reserve: its last good plan, and what the plant has.

From it comes the move that the controller would fall back on. The coordinator gives that when no solver answers, and
the client when the coordinator does not. Nothing is solved or simulated.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from krausen.control.end_states import controls_at_rest
from krausen.control.instructions import instructions_for
from krausen.control.move import Move, Plan
from krausen.control.mpc.plan_output import (
    BATCH_OVER,
    fallback_message,
    last_good_move,
    next_due,
    planned_move,
    within_reach,
)
from krausen.control.time_grid import SAME_POSITION, GridClock, PreviousMove, TimeGrid
from krausen.dynamics.lowering.core import Timeline
from krausen.dynamics.recipes.orders import PHASE_NUMBER, is_run_as_recipe
from krausen.estimate.state.records import Estimate
from krausen.problem.model import Problem
from krausen.rpc.messages.mapping import from_message, to_message
from krausen.rpc.messages.sessions import by_name, named_values
from krausen.rpc.v1 import sessions_pb2 as pb

# The rules for steps and holds need no rows.
_NO_ROWS = Timeline((), np.zeros((0, 2)), np.zeros(0, np.intp))


@dataclass(frozen=True, kw_only=True)
class Reserve:
    """The fields are those of the message in sessions.proto."""

    current: Plan
    reference: Plan
    clock: GridClock
    parameters: dict[str, float]
    constants: dict[str, float]
    time: float | None
    latest: PreviousMove
    replaced: PreviousMove

    def move(self, problem: Problem, time: float, cause: str, *, late: bool) -> Move:
        """`late` says that the cause is a deadline."""
        schedule = TimeGrid(problem, _NO_ROWS)
        # A step that is asked for again replaces its first answer.
        before = self.replaced if time == self.time else self._in_force(time)
        position = self.clock.position_at(time)
        orders = {name: self.constants[name] for name in self.current.orders}
        if is_run_as_recipe(problem):
            # With no estimate, a phase ends and an event falls due when the plan expected them to.
            plan = self.current
            until, wanted, planned = planned_move(plan, time)
            controls = {
                each.name: within_reach(each, wanted[each.name], before.controls.get(each.name), each.max_move)
                for each in problem.controls
            }
            orders = {name: max(value, planned[name]) for name, value in orders.items()}
            over = time >= until - SAME_POSITION * self.clock.step_length
        else:
            plan, controls = last_good_move(schedule, self.clock, self.current, self.reference, position, before)
            until = next_due(self.clock, schedule.step_at(position), time)
            over = position >= schedule.steps
        if over:
            controls = controls_at_rest(problem, controls | before.controls)
        expected = {name: float(np.interp(time, plan.time, values)) for name, values in plan.states.items()}
        return Move(
            time=time,
            until=max(until, time),
            controls=controls,
            constants=self.constants | orders,
            status="finished" if over else "fallback",
            message=BATCH_OVER if over else fallback_message(cause),
            plan=plan,
            estimate=Estimate(expected, self.parameters, {}, ()),
            unmet=(),
            new_reference=False,
            missed_deadline=late and not over,
            iterations=0,
            latency_s=0.0,
            phase=problem.phases[int(orders[PHASE_NUMBER]) - 1].name if problem.phases else "",
            instructions=instructions_for(problem, self.constants, orders, ()),
        )

    def after(self, problem: Problem, given: pb.ApplyControlsRequest, *, is_step: bool) -> Self:
        """The reserve once the plant has been given this, as the answer to a step or apart from one."""
        before = self._in_force(given.time)
        step = TimeGrid(problem, _NO_ROWS).step_at(self.clock.position_at(given.time)) if is_step else before.step
        latest = PreviousMove(before.controls | by_name(given.controls), step)
        constants = self.constants | by_name(given.constants)
        return replace(self, time=given.time, latest=latest, replaced=latest, constants=constants)

    def _in_force(self, time: float) -> PreviousMove:
        if self.time is None and self.clock.position_at(time) > 0:
            # Joining a running batch, which is taken to have followed the first plan.
            return PreviousMove({}, None)
        return self.latest


def given_by(move: Move, settable: Collection[str]) -> pb.ApplyControlsRequest:
    """What a plant has once it follows a move. Of the constants, only the `settable` ones can be revised."""
    revised = {name: value for name, value in move.constants.items() if name in settable}
    return pb.ApplyControlsRequest(
        time=move.time, controls=named_values(move.controls), constants=named_values(revised)
    )


def reserve_to_message(reserve: Reserve) -> pb.Reserve:
    return pb.Reserve(
        current=to_message(reserve.current, pb.Plan()),
        reference=None if reserve.reference is reserve.current else to_message(reserve.reference, pb.Plan()),
        clock=reserve.clock,
        parameters=named_values(reserve.parameters),
        constants=named_values(reserve.constants),
        time=reserve.time,
        latest=pb.ControlsInForce(controls=named_values(reserve.latest.controls), step=reserve.latest.step),
        replaced=pb.ControlsInForce(controls=named_values(reserve.replaced.controls), step=reserve.replaced.step),
    )


def reserve_from_message(message: pb.Reserve) -> Reserve:
    def previous(given: pb.ControlsInForce) -> PreviousMove:
        return PreviousMove(by_name(given.controls), given.step if given.HasField("step") else None)

    current = from_message(Plan, message.current)
    return Reserve(
        current=current,
        reference=from_message(Plan, message.reference) if message.HasField("reference") else current,
        clock=GridClock(*message.clock),
        parameters=by_name(message.parameters),
        constants=by_name(message.constants),
        time=message.time if message.HasField("time") else None,
        latest=previous(message.latest),
        replaced=previous(message.replaced),
    )
