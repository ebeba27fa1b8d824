"""The specification of a fit: what to fit, as names, numbers and the text of expressions.

It holds all the data, so it can travel to a solver service. All times are in the problem's unit.
"""

from dataclasses import dataclass
from typing import Literal

Loss = Literal["squares", "huber", "cauchy"]

DEFAULT_STARTS = 8
DEFAULT_ITERATIONS = 500


@dataclass(frozen=True)
class MeasuredQuantity:
    """What is measured: a name in the model, or an expression.

    Its standard deviation is `absolute + relative*|value|`. With neither, that is estimated from the residuals.
    """

    name: str
    expression: str
    absolute: float = 0.0
    relative: float = 0.0
    unit: str | None = None

    @property
    def sigma_given(self) -> bool:
        return bool(self.absolute or self.relative)


@dataclass(frozen=True)
class Samples:
    """One run's samples of one quantity.

    A censored sample has a side of -1 if the truth lies below its value, and 1 if above. Without any, `sides` may be
    empty. `sigmas` is empty too, or has a standard deviation for each sample in place of the quantity's.
    """

    measurement: str
    times: tuple[float, ...]
    values: tuple[float, ...]
    sides: tuple[int, ...] = ()
    sigmas: tuple[float, ...] = ()
    # If these are what thinning left: how many sampling times there were. A dense signal stays one.
    thinned_from: int = 0


@dataclass(frozen=True)
class Exclusion:
    """A stretch of one measurement that has no say in the fit, with its samples, which reports still show."""

    measurement: str
    start: float
    end: float
    times: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class Recorded:
    """The course of a control, an input or a parameter. `times` increase strictly."""

    name: str
    times: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class Initial:
    """A state's value at time 0, or the first guess of it."""

    state: str
    value: float
    estimate: bool = False


@dataclass(frozen=True)
class RunSpec:
    """One run. What it does not give is as in the problem. A `validation` run has no say in the parameters."""

    name: str
    samples: tuple[Samples, ...]
    recorded: tuple[Recorded, ...] = ()
    initial: tuple[Initial, ...] = ()
    parameters: tuple[tuple[str, float], ...] = ()
    # The times of some of the problem's events.
    events: tuple[tuple[str, tuple[float, ...]], ...] = ()
    validation: bool = False
    excluded: tuple[Exclusion, ...] = ()


@dataclass(frozen=True)
class FitSpec:
    """All that a fit needs besides the problem."""

    runs: tuple[RunSpec, ...]
    measurements: tuple[MeasuredQuantity, ...]
    # The parameters that all runs share. Their first guesses and bounds are the problem's.
    estimate: tuple[str, ...]
    loss: Loss = "squares"
    starts: int = DEFAULT_STARTS
    seed: int = 0
    max_iterations: int = DEFAULT_ITERATIONS
    # How many sets of parameters to draw from the uncertainty.
    scenarios: int = 0
    # What was noticed and decided while the data were read. They are passed on to the result.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # The parameters of which each run has its own. Where a run gives one a value, that is its first guess.
    per_run: tuple[str, ...] = ()
    # Whether to allow for correlated errors in dense signals.
    correlated_errors: bool = True
    # Whether to find profile-likelihood intervals.
    profile: bool = False


@dataclass(frozen=True)
class Evidence:
    """All that it takes to evaluate a finished fit's likelihood again, without the user's files."""

    # The problem's text, and the values that its parameters had, some of which may have replaced the text's.
    problem: str
    parameters: dict[str, float]
    # It has only the fitted runs.
    spec: FitSpec
    # As in the best start's result.
    values: tuple[float, ...]
    sigmas: tuple[float, ...]
    discounts: tuple[float, ...]
    # The factor by which a poor fit's chi-square shows its sigmas to be too small.
    widening: float
    # The degrees of freedom of sigmas that were estimated, and 0 if all were given.
    freedom: int
