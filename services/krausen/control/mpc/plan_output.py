"""A plan's output: the values that a plant may be given, also in a fallback.

It needs no solver, so that a coordinator can fall back by it.
"""

from typing import NamedTuple

from krausen.control.move import Plan
from krausen.control.time_grid import SAME_POSITION, GridClock, PreviousMove, TimeGrid
from krausen.problem.model import Control

BATCH_OVER = "The batch is over."
# An interior-point method stops just short of a bound: a closed valve should get 0, not 3e-11.
_NEAR = 1e-7


def controls_from(
    time_grid: TimeGrid, plan: Plan, step: int, position: float, previous: PreviousMove
) -> dict[str, float]:
    """One step of a plan, within the bounds, holds and largest moves even if the plan was made for another past."""
    controls = {}
    for control in time_grid.problem.controls:
        name = control.name
        reach = 0.0 if time_grid.is_held(control.hold, position, previous) else control.max_move
        controls[name] = within_reach(control, plan.controls[name].item(step), previous.controls.get(name), reach)
    return controls


def within_reach(control: Control, value: float, in_force: float | None, reach: float) -> float:
    if in_force is not None:
        value = min(max(value, in_force - reach), in_force + reach)
    return _snapped_to_bounds(control, value)


class PlannedMove(NamedTuple):
    """One interval of a plan."""

    until: float
    controls: dict[str, float]
    orders: dict[str, float]


def planned_move(plan: Plan, time: float) -> PlannedMove:
    """The interval that a time lies in, or the nearest. A time that is early only by rounding counts as the next."""
    step = plan.step_at(time + SAME_POSITION * plan.time.item(-1) / len(plan.time))
    controls, orders = ({name: values.item(step) for name, values in x.items()} for x in (plan.controls, plan.orders))
    return PlannedMove(plan.time.item(step + 1), controls, orders)


def _snapped_to_bounds(control: Control, value: float) -> float:
    near = _NEAR * min(control.max - control.min, max(abs(value), 1.0))
    if value <= control.min + near:
        return control.min
    if value >= control.max - near:
        return control.max
    return value


def last_good_move(
    time_grid: TimeGrid, clock: GridClock, current: Plan, reference: Plan, position: float, previous: PreviousMove
) -> tuple[Plan, dict[str, float]]:
    """The plan to fall back on, which is the reference once a window has run out, and its controls."""
    # A sample that is a little early stands for its grid point.
    time = clock.time_at(max(position, time_grid.step_at(position)) + SAME_POSITION)
    plan = current if time < current.time[-1] else reference
    return plan, controls_from(time_grid, plan, plan.step_at(time), position, previous)


def fallback_message(cause: object) -> str:
    return f"No new plan was found, because {cause}. This is the next move of the last good plan."


def next_due(clock: GridClock, step: int, time: float) -> float:
    """When the next step is due. Rounded, the grid's times are those that a user would write."""
    return max(time, float(f"{clock.time_at(step + 1):.15g}"))
