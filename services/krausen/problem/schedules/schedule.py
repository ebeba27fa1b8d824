"""A schedule of control values, and the headers under which one is written."""

import re
from dataclasses import dataclass, field
from typing import Any

from krausen.problem.timetable import PhaseRun

# The headers of a written schedule. Their spaces keep them apart from any name in a model.
START_HEADER = "start time"
END_HEADER = "end time"
EXPECTED_PREFIX = "expected "
CHOSEN_PREFIX = "chosen "
EVENTS_HEADER = "events in step"
PHASE_HEADER = "in phase"


def as_cell(text: str) -> str:
    """Text that no spreadsheet takes for a formula, whichever separator it splits the line at."""
    text = "".join(letter if letter.isprintable() and letter not in ',;"' else " " for letter in text)
    return re.sub(r"^(?=\s*[=+\-@])", "'", text)


@dataclass(frozen=True)
class Schedule:
    """Values for some controls. Entry `k` holds from `starts[k]`; without `starts`, there is one entry a step."""

    values: dict[str, Any]
    starts: Any = None
    end: float | None = None
    # Those that the schedule was computed with, if it says.
    parameters: dict[str, float] = field(default_factory=dict)
    origin: str | None = None
    lines: list[int] | None = None
    warnings: tuple[str, ...] = ()
    # When each phase of a recipe ran, if it says.
    phases: tuple[PhaseRun, ...] = ()
