"""The plan that a recipe is run under: its controls, and the durations of the phases that no condition ends."""

from dataclasses import dataclass

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME
from krausen.problem.timetable import PhaseRun


@dataclass(frozen=True, eq=False)
class RecipePlan:
    """Row `k` of `controls` holds from `starts[k]`. A control that follows a law ignores its column.

    With `phases`, the rows of a phase count from its start. So they move with it if a condition is met at another time.
    """

    starts: Floats
    controls: Floats
    # One for each of the automaton's stages, or none.
    phases: tuple[PhaseRun, ...] = ()

    def moves(self, phase: int, start: float) -> tuple[Floats, Floats]:
        """The times and the rows that hold in a phase that starts at this time."""
        if not self.phases:
            return self.starts, self.controls
        planned = self.phases[phase]
        slack = SAME_TIME * self.phases[-1].end
        first = max(int(np.searchsorted(self.starts, planned.start + slack, side="right")) - 1, 0)
        rows = slice(first, max(int(np.searchsorted(self.starts, planned.end - slack)), first + 1))
        return np.append(start, self.starts[rows][1:] + (start - planned.start)), self.controls[rows]
