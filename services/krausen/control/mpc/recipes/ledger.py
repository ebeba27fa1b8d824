"""The ledger: the orders that a plant has had, and so its phases and its events."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from krausen.dynamics.recipes.orders import PHASE_NUMBER, count_of
from krausen.problem.model import Problem
from krausen.problem.timetable import EventRun, PhaseRun


@dataclass(eq=False)
class OrderLedger:
    """The names of the fields are keys of a snapshot."""

    # The orders that are in force, and when each phase so far began.
    orders: dict[str, float]
    starts: list[float] = field(default_factory=lambda: [0.0])
    events: list[EventRun] = field(default_factory=list)

    def enter(self, problem: Problem, time: float, orders: Mapping[str, float], called: Mapping[str, EventRun]) -> None:
        """Note the orders that hold from `time` on. One that falls at the time when it rose is taken back.

        `called` has what each event is expected to do. One that it lacks is counted, but does not happen.
        """
        if PHASE_NUMBER in orders:
            number = min(max(round(orders[PHASE_NUMBER]), 1), len(problem.phases))
            self.starts = [*self.starts, *[time] * number][:number]
            self.orders[PHASE_NUMBER] = float(number)
        for event in problem.events:
            name = count_of(event)
            if name not in orders:
                continue
            count = float(max(round(orders[name]), 0))
            if count != self.orders[name]:
                self.events = [each for each in self.events if (each.name, each.time) != (event.name, time)]
            if count > self.orders[name] and event.name in called:
                self.events.append(replace(called[event.name], time=time))
            self.orders[name] = count

    def phases(self, problem: Problem, now: float) -> tuple[PhaseRun, ...]:
        return tuple(map(PhaseRun, (each.name for each in problem.phases), self.starts, [*self.starts[1:], now]))
