"""The results of studies, as plain data. The field names are public, and are the keys of each study's JSON."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from krausen.base.presentable import Presentable
from krausen.base.serialization import plain
from krausen.base.typing import Floats
from krausen.optimize.result import Series, Status
from krausen.problem.timetable import PhaseRun

# "done" has an answer, though some of its cases may have none. "partial" is what an unfinished study has so far.
StudyStatus = Literal["done", "partial", "infeasible", "not_converged"]

# Raised when a key changes its meaning or goes away. A new key does not raise it.
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Presentable):
    """What the results of all studies have."""

    kind: ClassVar[str]

    name: str
    status: StudyStatus
    message: str
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: {self.status}. {self.message}>"


@dataclass(frozen=True)
class SweepCase:
    """The optimum at one point of a sweep's grid. Without one, `message` says why."""

    values: dict[str, float]
    status: Status
    objective: float | None
    message: str = ""
    duration: float | None = None
    # The optimised parameters, and the states at the end.
    chosen: dict[str, float] = field(default_factory=dict)
    final: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Study):
    """The optima over a grid of values."""

    kind = "sweep"

    axes: dict[str, tuple[float, ...]]
    # In the order of the grid, in which the last axis changes fastest.
    cases: tuple[SweepCase, ...]


@dataclass(frozen=True, eq=False)
class FrontPoint:
    """A point of a Pareto front, with its plan. `krausen.simulate` takes it as its controls."""

    objective: float | None
    second: float | None
    status: Status
    time: Floats
    controls: Series
    states: Series
    parameters: dict[str, float]
    phases: tuple[PhaseRun, ...] = ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tradeoff(Study):
    """The Pareto front between the objective and a second goal."""

    kind = "tradeoff"

    # The second goal, as in "minimize t".
    goal: str
    # From the best objective to the best second goal.
    points: tuple[FrontPoint, ...]


@dataclass(frozen=True)
class Distribution:
    """A quantity over the draws. `error` and `quantile_errors` are the standard errors of `mean` and `quantiles`."""

    mean: float
    sd: float
    error: float
    quantiles: dict[str, float]
    quantile_errors: dict[str, float]
    # Values, and the share of the draws at or below each.
    values: tuple[float, ...]
    shares: tuple[float, ...]


@dataclass(frozen=True)
class Chance:
    """The share of the draws in which something happened, and its standard error."""

    chance: float
    error: float
    # Of a limit: the largest miss among the draws, in its own units. Below zero it is room to spare.
    worst: float | None = None


@dataclass(frozen=True)
class SobolIndices:
    """The shares of the objective's variance that a parameter causes alone, and with all others."""

    first: float
    total: float
    first_error: float | None
    total_error: float | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Risk(Study):
    """What one plan gives under uncertain parameters."""

    kind = "risk"

    draws: int = 0
    # Each uncertain parameter's mean and standard deviation among the draws.
    parameters: dict[str, dict[str, float]] = field(default_factory=dict)
    nominal_objective: float | None = None
    objective: Distribution | None = None
    breach: dict[str, Chance] = field(default_factory=dict)
    # A draw in which the model fails counts as a breach here.
    any_breach: Chance | None = None
    failed: Chance | None = None
    sobol: dict[str, SobolIndices] = field(default_factory=dict)
    time: tuple[float, ...] = ()
    # For each state and named expression: its quantiles at each time.
    bands: dict[str, dict[str, tuple[float, ...]]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design(Study):
    """The next run. `krausen.simulate` takes it as its controls."""

    kind = "design"

    # A time is repeated where a second sample tells more than any other time would.
    sample_times: tuple[float, ...]
    # What to expect of each parameter after this run and the earlier fits. None where they will not determine it.
    std_error: dict[str, float | None]
    # The same from the earlier fits alone, and with evenly spaced samples under the problem's own controls.
    earlier_std_error: dict[str, float | None]
    plain_std_error: dict[str, float | None]
    # For each measurement, the value to expect of each sample.
    expected: dict[str, tuple[float, ...]]
    time: Floats
    controls: Series
    states: Series
    parameters: dict[str, float]
    phases: tuple[PhaseRun, ...] = ()


STUDIES: dict[str, type[Study]] = {each.kind: each for each in (Sweep, Tradeoff, Risk, Design)}


def study_to_dict(study: Study) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "kind": study.kind, **plain(study)}
