"""The timetable of a run: when its phases began and ended, and what its events did. The field names are public."""

from collections.abc import Mapping
from dataclasses import dataclass

from krausen.problem.model import Event


@dataclass(frozen=True)
class PhaseRun:
    """When a phase ran."""

    name: str
    start: float
    end: float


@dataclass(frozen=True)
class EventRun:
    """One occurrence of an event, with each state's value on either side, and the volume that it added."""

    name: str
    time: float
    before: dict[str, float]
    after: dict[str, float]
    added: float | None = None


def event_run(event: Event, time: float, before: Mapping[str, float], after: Mapping[str, float]) -> EventRun:
    added = after[event.bolus.to] - before[event.bolus.to] if event.bolus else None
    return EventRun(event.name, time, dict(before), dict(after), added)
