"""Set points: a value's way from a plan to a plant, the limits that it keeps, and how a lost write is settled."""

import math
from collections.abc import Collection
from enum import StrEnum
from typing import NamedTuple

from krausen.dynamics.recipes.orders import first_orders
from krausen.problem.model import Problem


class SetPointState(StrEnum):
    """How far a set point has got. The values are stored."""

    # It was not to be written.
    ADVISED = "advised"
    PENDING = "pending"
    # This is on the disk before the plant is asked, so after a crash it means that the write may have arrived.
    SENDING = "sending"
    WRITTEN = "written"
    REFUSED = "refused"
    # It was never sent, or an operator overtook it.
    DROPPED = "dropped"


class ControlSource(StrEnum):
    """How a change of a control in force became known. The values are stored."""

    WRITTEN = "written"
    READ = "read"


class SetPoint(NamedTuple):
    """A row of the record. At `time`, `value` was sent to replace `previous`."""

    step: int
    name: str
    advised: float
    state: SetPointState
    time: float | None = None
    previous: float | None = None
    value: float | None = None


class ControlRange(NamedTuple):
    """The bounds and the largest move of a control, a bolus or an order."""

    low: float
    high: float
    max_move: float = math.inf

    def around(self, in_force: float) -> tuple[float, float] | None:
        """What may be written. Nothing, if someone has set it more than a move beyond its bounds."""
        low = max(self.low, in_force - self.max_move)
        high = min(self.high, in_force + self.max_move)
        return (low, high) if low <= high else None


def ranges_of(problem: Problem, names: Collection[str]) -> dict[str, ControlRange]:
    ranges = {each.name: ControlRange(each.min, each.max, each.max_move) for each in problem.controls}
    ranges |= {each.name: ControlRange(each.min, each.max) for each in problem.parameters}
    ranges |= {name: ControlRange(first, math.inf) for name, first in first_orders(problem).items()}
    return {name: ranges[name] for name in names}


def settled(sent: SetPoint, in_force: float) -> SetPoint:
    """What became of a write that was never confirmed, to judge by what the plant has now."""
    assert sent.value is not None and sent.previous is not None
    # A tag rounds what it is sent.
    if is_same(in_force, sent.value) or abs(in_force - sent.value) < 0.5 * abs(sent.previous - sent.value):
        return sent._replace(state=SetPointState.WRITTEN, value=in_force)
    # If it has a third value, an operator has had the last word.
    state = SetPointState.PENDING if is_same(in_force, sent.previous) else SetPointState.DROPPED
    return SetPoint(sent.step, sent.name, sent.advised, state)


def was_cut_short(written: SetPoint, max_move: float) -> bool:
    """Whether it got nearer to what was advised, and was more than one move from there."""
    assert written.value is not None and written.previous is not None
    before = abs(written.advised - written.previous)
    after = abs(written.advised - written.value)
    return 0 < after < before and before > max_move


def is_same(one: float, other: float) -> bool:
    """Whether two values are equal but for the last digits, which scaling loses."""
    return math.isclose(one, other, rel_tol=1e-12, abs_tol=1e-15)
