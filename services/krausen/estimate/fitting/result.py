"""The result of a fit, as plain data. None stands wherever a number would be false precision.

The field names are public, and are the keys of `fit.json`. docs/fitting.md explains each.
"""

from dataclasses import dataclass
from typing import Any, Literal

from krausen.base.presentable import Presentable
from krausen.base.serialization import plain
from krausen.estimate.fitting.spec import Recorded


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


@dataclass(frozen=True)
class Sigma:
    """A measurement's standard deviation, `absolute + relative*|value|`, and where it came from."""

    absolute: float
    relative: float
    source: Literal["given", "estimated", "assumed"]


@dataclass(frozen=True)
class Goodness:
    """The verdict on whether the model explains the data. The chi-square is of those whose sigma was given."""

    verdict: Literal["good", "poor", "sigmas_too_large", "untested"]
    message: str
    chi_square: float | None
    degrees_of_freedom: int
    p_value: float | None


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

    @property
    def values(self) -> dict[str, float]:
        """As `krausen.simulate` takes them."""
        return self.fixed | {name: estimate.value for name, estimate in self.parameters.items()}

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.values.items())
        return f"<Fit {self.name!r}: {self.status}, {self.goodness.verdict}, {values}>"


# Raised when a key changes its meaning or goes away. A new key does not raise it.
FORMAT_VERSION = 1


def fit_to_dict(fit: Fit) -> dict[str, Any]:
    """Every field, in the types that strict JSON has."""
    return {"format_version": FORMAT_VERSION, "kind": "fit", **plain(fit)}
