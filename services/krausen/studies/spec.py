"""The specification of a study: what is asked, as names, numbers and text. It travels to the services as it is."""

from dataclasses import dataclass, field
from typing import Literal

from krausen.estimate.fitting.spec import Evidence, MeasuredQuantity
from krausen.problem.timetable import PhaseRun

StudyName = Literal["sweep", "tradeoff", "risk", "confidence", "design"]

# What `--vary` calls the length of the run, unless the problem declares this name.
DURATION = "duration"


@dataclass(frozen=True)
class SweepAxis:
    """The values of a parameter, of a state at time 0, or of the duration."""

    name: str
    values: tuple[float, ...]


@dataclass(frozen=True)
class GivenPlan:
    """A plan to judge. Value `k` of each control holds from `starts[k]`."""

    starts: tuple[float, ...]
    controls: dict[str, tuple[float, ...]]
    # The values of the optimised parameters.
    parameters: dict[str, float]
    # One for each phase, or one without a name for the whole run. None, if a schedule does not say.
    phases: tuple[PhaseRun, ...]


@dataclass(frozen=True)
class StudySpec:
    """All that a study needs besides the problem. Each kind reads its own fields, and those of a solve."""

    study: StudyName
    seed: int = 0
    algorithm: str = "newton"
    starts: int | None = None
    max_iterations: int | None = None
    # A sweep's grid, in which the last axis changes fastest.
    vary: tuple[SweepAxis, ...] = ()
    # A trade-off's second goal.
    second: str = ""
    maximize_second: bool = False
    points: int = 0
    # The fits whose parameters are uncertain. Risk and confidence take one at most.
    fits: tuple[Evidence, ...] = ()
    # Those of their parameters that the user has set, and that are not drawn.
    pinned: tuple[str, ...] = ()
    draws: int = 0
    sobol: bool = False
    # Without it, risk judges the optimum.
    plan: GivenPlan | None = None
    confidence: float = 0.0
    # A design's parameters, what is measured at each time, and how often.
    estimate: tuple[str, ...] = ()
    measurements: tuple[MeasuredQuantity, ...] = ()
    samples: int = 0
    pieces: int = 0
    # What was noticed while the options were read. They are passed on to the result.
    warnings: tuple[str, ...] = field(default=())
