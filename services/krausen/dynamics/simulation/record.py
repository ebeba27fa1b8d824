"""The record of a simulation. The field names are public."""

from dataclasses import dataclass, field

from krausen.base.presentable import Presentable
from krausen.base.typing import Floats
from krausen.dynamics.simulation.violations import Violation
from krausen.problem.timetable import EventRun, PhaseRun


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Presentable):
    """What the model does under given controls. Control `k` holds from `time[k]` to `time[k + 1]`."""

    name: str
    time: Floats
    states: dict[str, Floats]
    controls: dict[str, Floats]
    # Penalties included, and over the scenarios the mean or the worst. None when the problem has no objective.
    objective: float | None
    # The largest violation of any state bound or hard constraint, in its own units, between grid points too.
    max_violation: float
    violations: tuple[Violation, ...]
    # The values that were used, overrides included.
    parameters: dict[str, float]
    warnings: tuple[str, ...]
    # The soft constraints that are broken.
    softened: tuple[Violation, ...] = ()
    # Each under its own name. The states above are the first one's, and the violations are those of all.
    scenarios: tuple["Simulation", ...] = ()
    algebraics: dict[str, Floats] = field(default_factory=dict)
    # The named expressions.
    outputs: dict[str, Floats] = field(default_factory=dict)
    phases: tuple[PhaseRun, ...] = ()
    events: tuple[EventRun, ...] = ()

    def __repr__(self) -> str:
        return f"<Simulation {self.name!r}: objective {self.objective}, {len(self.time) - 1} steps>"
