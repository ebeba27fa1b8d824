"""The result of a fit, as plain data. None stands wherever a number would be false precision.

The field names are public, and are the keys of `fit.json`. docs/fitting.md explains each.
"""

from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, Literal

from krausen.base.presentable import Presentable
from krausen.base.serialization import plain
from krausen.estimate.fitting.spec import Evidence, Exclusion, Recorded


@dataclass(frozen=True)
class ProfileInterval:
    """A 95 % profile-likelihood interval. An end is None where the data leave it open, even if a bound closes it."""

    low: float | None
    high: float | None
    # The profile itself: how far the cost rises at each value. The ends are where that reaches `threshold`.
    values: tuple[float, ...]
    rises: tuple[float, ...]
    threshold: float


@dataclass(frozen=True)
class ParameterEstimate:
    """An estimated parameter or initial value. `interval` is its 95 % confidence interval.

    What the data do not determine has neither that nor an error.
    """

    value: float
    std_error: float | None
    interval: tuple[float, float] | None
    guess: float
    on_bound: Literal["min", "max"] | None = None
    unit: str | None = None
    profile: ProfileInterval | None = None


@dataclass(frozen=True)
class Sigma:
    """A measurement's standard deviation, `absolute + relative*|value|`, and where it came from.

    Where the `data` give each sample its own, `absolute` is their median.
    """

    absolute: float
    relative: float
    source: Literal["given", "estimated", "assumed", "data"]


@dataclass(frozen=True)
class Goodness:
    """The verdict on whether the model explains the data. The chi-square is of those whose sigma was given."""

    verdict: Literal["good", "poor", "sigmas_too_large", "untested"]
    message: str
    chi_square: float | None
    degrees_of_freedom: int
    p_value: float | None
    # The measurements that make it `poor`, the worst first.
    causes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Comparison:
    """One measurement in one run. A residual is the sample less the model, in sigmas."""

    unit: str | None
    time: tuple[float, ...]
    measured: tuple[float, ...]
    # -1 where the truth lies below `measured`, 1 where above, and otherwise 0.
    censored: tuple[int, ...]
    model: tuple[float, ...]
    residuals: tuple[float, ...]
    # The model at each of the run's `time`.
    curve: tuple[float | None, ...]
    # Of a dense signal whose errors are correlated: the number of independent samples that it counts as.
    effective_samples: float | None = None
    # How far to either side of `curve` the true curve lies, and a new sample, with a chance of 95 %.
    confidence_band: tuple[float | None, ...] = ()
    prediction_band: tuple[float | None, ...] = ()


@dataclass(frozen=True)
class FittedRun:
    """One run beside the fitted model. A validation run in which that cannot be integrated has no comparisons."""

    name: str
    validation: bool
    initial: dict[str, float]
    initial_estimates: dict[str, ParameterEstimate]
    rms: dict[str, float]
    time: tuple[float, ...]
    measurements: dict[str, Comparison]
    # What was fed and set.
    drives: tuple[Recorded, ...] = ()
    # Those of which each run has its own.
    parameters: dict[str, ParameterEstimate] = field(default_factory=dict)
    excluded: tuple[Exclusion, ...] = ()


@dataclass(frozen=True)
class FitStart:
    """How one start ended."""

    status: str
    objective: float | None
    iterations: int


@dataclass(frozen=True, repr=False)
class Fit(Presentable):
    """The result of a fit. `optimal` says that the search reached a local optimum, and `goodness` whether it fits."""

    name: str
    status: Literal["optimal", "not_converged"]
    message: str
    parameters: dict[str, ParameterEstimate]
    # The parameters that were given one value for all the fitted runs, in place of the problem's.
    fixed: dict[str, float]
    # Over the fitted runs, in each measurement's own unit.
    rms: dict[str, float]
    sigmas: dict[str, Sigma]
    goodness: Goodness
    correlations: dict[str, dict[str, float | None]]
    # Groups of unknowns that the data cannot tell apart. One that stands alone has no effect on them.
    unidentifiable: tuple[tuple[str, ...], ...]
    runs: tuple[FittedRun, ...]
    scenarios: dict[str, dict[str, float]]
    loss: str
    objective: float
    iterations: int
    starts: tuple[FitStart, ...]
    # The time that the starts took, added up.
    seconds: float
    time_unit: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    # What studies draw from. A fit that did not converge, or knows no sigma, has none.
    evidence: Evidence | None = None

    @property
    def values(self) -> dict[str, float]:
        """As `krausen.simulate` takes them. A parameter of which each run has its own gives their mean."""
        own = [run.parameters for run in self.runs if not run.validation]
        means = {name: fmean(each[name].value for each in own) for name in (own[0] if own else ())}
        return self.fixed | {name: estimate.value for name, estimate in self.parameters.items()} | means

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.values.items())
        return f"<Fit {self.name!r}: {self.status}, {self.goodness.verdict}, {values}>"


def labelled_estimates(fit: Fit) -> dict[str, ParameterEstimate]:
    """The shared parameters by name, and then those of each fitted run as RUN:NAME."""
    own = (
        (f"{run.name}:{name}", each) for run in fit.runs if not run.validation for name, each in run.parameters.items()
    )
    return fit.parameters | dict(own)


# Raised when a key changes its meaning or goes away. A new key does not raise it.
FORMAT_VERSION = 1


def fit_to_dict(fit: Fit) -> dict[str, Any]:
    """Every field, in the types that strict JSON has."""
    return {"format_version": FORMAT_VERSION, "kind": "fit", **plain(fit)}
