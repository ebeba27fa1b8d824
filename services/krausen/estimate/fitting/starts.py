"""One start of a fit: Levenberg-Marquardt from one first point, with iterative reweighting where sigmas are not known.

It depends on the problem, the specification and its index alone, so it can run anywhere. `combine` takes the results.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.rate_error import RateError
from krausen.estimate.fitting.inputs.checks import check_spec
from krausen.estimate.fitting.objective.noise import NoiseModel, robust_residuals
from krausen.estimate.fitting.objective.predictions import TOLERANCE, Predictions, model_for
from krausen.estimate.fitting.objective.unknowns import SearchSpace
from krausen.estimate.fitting.spec import FitSpec
from krausen.estimate.levenberg_marquardt import Linearised, Minimum, least_squares
from krausen.problem.model import Problem

# A random start is the best of this many points that can be integrated.
_CANDIDATES = 4
# It stops looking for them after this many draws.
_MAX_DRAWS = 24
# The revisions of the sigmas that go the whole way. Later ones are damped.
_FULL_REVISIONS = 10
# The revisions end when no sigma changes by this fraction.
_SIGMAS_SETTLED = 1e-3
# A random start is abandoned if it is worse than the problem's own values, and crawls over this many iterations.
_CRAWL = 15
# It crawls if they leave this fraction of the cost.
_CRAWL_FRACTION = 0.98
# A trial may take this many times the integration steps of the best point. A senseless model can take thousands.
_STEP_ALLOWANCE = 10
# It may always take this many.
_MIN_STEPS = 3000
# A start tries the time of a pulse or a switch in at most this many of the gaps between samples.
_MOST_GAPS = 24
# It goes through such times this often at the most.
_MOST_SWEEPS = 3
# A gap is worth a descent if it promises to leave at most this fraction of the cost.
_PROMISING = 0.9
# A fit is poor enough to suspect even the time of a slow pulse at this cost a sample.
_POOR_COST = 2.0


@dataclass(frozen=True)
class FitProgress:
    """One iteration of one start. `cost` is the sum of the losses, in the sigmas of the moment."""

    start: int
    iteration: int
    cost: float


Progress = Callable[[FitProgress], None] | None


@dataclass(frozen=True)
class FitStartResult:
    """Where one start ended. One that `failed` found no point at which the model can be integrated."""

    index: int
    status: Literal["converged", "stalled", "iteration_limit", "failed"]
    # The parameters in the specification's order, and then each run's own unknowns.
    values: tuple[float, ...] = ()
    # For each measurement: the absolute part of its sigma, and whether that had to be assumed.
    sigmas: tuple[float, ...] = ()
    assumed: tuple[bool, ...] = ()
    # The sum of the losses. Where the fit sets the sigmas, plus twice their logarithms. Lower is better.
    objective: float | None = None
    iterations: int = 0
    seconds: float = 0.0
    # Why its first point could not be integrated, if so.
    failure: str = ""
    # For each dense signal.
    discounts: tuple[float, ...] = ()


def prepare_fit(problem: Problem, spec: FitSpec) -> Predictions:
    """What all starts share: the predictions of the fitted runs. It checks the specification, and compiles."""
    check_spec(problem, spec)
    return Predictions(model_for(problem, spec), spec, [run for run in spec.runs if not run.validation])


def run_start(predictions: Predictions, spec: FitSpec, index: int, progress: Progress = None) -> FitStartResult:
    """Carry out one start. Start 0 begins at the problem's values. Whatever `progress` raises is passed on."""
    began = time.perf_counter()
    noise = NoiseModel(spec, predictions)
    search = LocalSearch(predictions, spec, noise, index, progress)
    found = search.descend(search.first_point())
    found = found and search.move_times(found)
    change = 0.0 if noise.is_fixed else math.inf
    revisions = 0
    while change > _SIGMAS_SETTLED and found and found.stop != "iteration_limit" and not search.abandoned:
        revisions += 1
        # A median can jump back and forth for ever, which ever smaller revisions put an end to.
        fraction = min(1.0, _FULL_REVISIONS / revisions) ** 2
        predicted, jacobian = predictions(search.space.values(found.point))
        change = noise.revise(predicted, jacobian, fraction)
        found = search.descend(found.point)
    if found is None:
        return FitStartResult(index, "failed", seconds=time.perf_counter() - began, failure=search.failure)
    values = search.space.values(found.point)
    # Starts whose sigmas differ can be compared only by the whole likelihood.
    objective = found.cost if noise.is_fixed else noise.objective(noise.weigh(*predictions(values)).residuals)
    return FitStartResult(
        index=index,
        status=found.stop,
        values=tuple(values.tolist()),
        sigmas=tuple(noise.absolute.tolist()),
        assumed=tuple(noise.assumed.tolist()),
        objective=objective,
        iterations=search.iterations,
        seconds=time.perf_counter() - began,
        failure=search.failure,
        discounts=tuple(noise.discounts.tolist()),
    )


class LocalSearch:
    """The search of one start. Its points are positions in `space`, and its iterations count across descents."""

    def __init__(
        self, predictions: Predictions, spec: FitSpec, noise: NoiseModel, index: int, progress: Progress
    ) -> None:
        self._predictions = predictions
        self._spec = spec
        self._noise = noise
        self._index = index
        self._progress = progress
        self.space = SearchSpace(predictions.unknowns)
        self.iterations = 0
        self.failure = ""
        self._latest_failure = ""
        self._most_steps: int | None = None
        self._lowest = math.inf
        self._cost_of_guess = math.inf
        self._recent: deque[float] = deque(maxlen=_CRAWL)
        self.abandoned = False

    def first_point(self) -> Floats:
        """Where to begin. Odd starts range between the bounds, and even ones stay near the guess."""
        own = self._cost(self.space.guess)
        if self._index > 0:
            self._cost_of_guess = own
        elif own < math.inf:
            return self.space.guess
        else:
            self.failure = self._latest_failure
        random = np.random.default_rng([self._spec.seed, self._index])
        found: list[tuple[float, Floats]] = []
        for draw in range(_MAX_DRAWS):
            # Each failure widens the search.
            decades = 1 + self._index % 2 + (draw - len(found)) / 6
            point = self.space.draw(random, decades, whole_range=self._index % 2 == 1 or draw >= _MAX_DRAWS // 2)
            cost = self._cost(point)
            if cost < math.inf:
                found.append((cost, point))
            if len(found) == _CANDIDATES:
                break
            if self._progress:
                self._progress(FitProgress(self._index, 0, min((cost for cost, _ in found), default=0.0)))
        if not found:
            self.failure = self.failure or self._latest_failure
            return self.space.guess
        _, best = min(found, key=lambda each: each[0])
        return best

    def descend(self, start: Floats) -> Minimum | None:
        """Levenberg-Marquardt under the present sigmas. None if the model cannot be integrated at `start`."""
        sigmas = self._noise.sigmas * self._noise.sample_discounts
        error = 10 * TOLERANCE * float(np.linalg.norm(self._predictions.measured / sigmas))
        self._lowest = math.inf
        left = self._spec.max_iterations - self.iterations
        space = self.space
        found = least_squares(
            self.linearise, start, space.low, space.high, max_iterations=left, noise=error, progress=self._count
        )
        # Under revised sigmas, costs no longer compare with the first guess's.
        self._cost_of_guess = math.inf
        # A time constant or a yield may be best at zero, where the model divides by it.
        if found and found.stop == "stalled" and not self.abandoned and space.stop_short_of_zero(found.point):
            return self.descend(found.point)
        return found

    def move_times(self, found: Minimum) -> Minimum:
        """The best minimum that is found by trying each time of a pulse or a switch in other gaps between samples.

        Each gap has a minimum of its own, and the gradient says nothing of the next one.
        """
        predictions = self._predictions
        if not predictions.timing or self.abandoned or found.stop == "iteration_limit":
            return found
        is_suspect = self._index == 0 and found.cost > _POOR_COST * len(found.residuals)
        if not is_suspect and predictions.is_quiet(self.space.values(found.point)):
            return found
        times = np.unique(np.concatenate([[0.0], *(run.times for run in predictions.runs)]))
        gaps = (times[1:] + times[:-1]) / 2
        random = np.random.default_rng([self._spec.seed, self._index, 1])
        for _ in range(_MOST_SWEEPS):
            before = found
            for index in predictions.timing:
                unknown = predictions.unknowns[index]
                allowed = gaps[(gaps >= unknown.min) & (gaps <= unknown.max)]
                stride = max(math.ceil(len(allowed) / _MOST_GAPS), 1)
                found = self._best_gap(found, index, allowed[random.integers(stride) :: stride])
            if found is before:
                break
        return found

    def _best_gap(self, found: Minimum, index: int, times: Floats) -> Minimum:
        """The better of `found` and the minimum from that time of one unknown which promises most."""
        values = self.space.values(found.point)
        lowest = _PROMISING * found.cost
        best = None
        for moment in times:
            values[index] = moment
            position = self.space.position(values)
            if linearised := self.linearise(position):
                residuals, jacobian = linearised
                # What is left once the other unknowns have adapted.
                others = np.delete(jacobian, self._predictions.timing, axis=1)
                left = residuals - others @ np.linalg.lstsq(others, residuals)[0]
                if left @ left < lowest:
                    lowest = float(left @ left)
                    best = position
            if self._progress:
                self._progress(FitProgress(self._index, self.iterations, found.cost))
        other = None if best is None else self.descend(best)
        return other if other and other.cost < found.cost else found

    def _count(self, cost: float) -> None:
        self.iterations += 1
        self._recent.append(cost)
        if len(self._recent) == _CRAWL and cost > max(self._cost_of_guess, _CRAWL_FRACTION * self._recent[0]):
            self.abandoned = True
        if self._progress:
            self._progress(FitProgress(self._index, self.iterations, cost))

    def _cost(self, position: Floats) -> float:
        linearised = self.linearise(position)
        if linearised is None:
            return math.inf
        residuals, _ = linearised
        return float(residuals @ residuals)

    def linearise(self, position: Floats) -> Linearised:
        """The residuals whose squares are the losses, and their Jacobian by the position."""
        if self.abandoned:
            return None
        with np.errstate(all="ignore"):
            try:
                residuals, jacobian, _ = self._noise.weigh(
                    *self._predictions(self.space.values(position), self._most_steps)
                )
            except RateError as error:
                self._latest_failure = error.reason
                return None
            jacobian *= self.space.jacobian(position)
            if not (np.abs(residuals).max() < 1e50 and np.abs(jacobian).max() < 1e50):
                self._latest_failure = "the model's values are more than 1e50 sigmas from the data."
                return None
        if self._spec.loss != "squares":
            residuals, factors = robust_residuals(self._spec.loss, residuals)
            jacobian = jacobian * factors[:, None]
        if self._noise.dense:
            discounts = self._noise.sample_discounts
            residuals = residuals / discounts
            jacobian = jacobian / discounts[:, None]
        cost = float(residuals @ residuals)
        if cost < self._lowest:
            self._lowest = cost
            self._most_steps = max(self._most_steps or _MIN_STEPS, _STEP_ALLOWANCE * self._predictions.steps)
        return residuals, jacobian
