"""The likelihood of a finished fit: its cost at any values of the unknowns, under the sigmas that the fit ended with.

Its draws are by randomised maximum likelihood (Oliver, He and Reynolds 1996): each is the fit of the data with fresh
noise added. They are exact for a linear model, and follow a curved valley, which draws from a covariance fall off.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from krausen.base.errors import InputError
from krausen.base.typing import Floats
from krausen.estimate.fitting.diagnostics.distributions import chi_square_tail
from krausen.estimate.fitting.objective.noise import NoiseModel
from krausen.estimate.fitting.objective.predictions import TOLERANCE, Predictions
from krausen.estimate.fitting.objective.unknowns import SearchSpace, Unknown
from krausen.estimate.fitting.spec import Evidence
from krausen.estimate.fitting.starts import LocalSearch, prepare_fit
from krausen.estimate.levenberg_marquardt import Linearised, Minimum, least_squares
from krausen.problem.overrides import with_parameters
from krausen.problem.reader import loads

# What the data leave open is drawn with this standard deviation in `SearchSpace`, which is a factor of ten.
_OPEN = math.log(10)
# A draw is near enough to its optimum once the residuals are known to this many sigmas.
_DRAW_NOISE = 3e-3
_DRAW_ITERATIONS = 40
_MAX_TRIES = 40
# A draw is made again if the data rule it out at this level.
_RULED_OUT = 1e-4


class Likelihood:
    """The cost of a fit, as a function of the positions of its unknowns in `space`."""

    def __init__(
        self, evidence: Evidence, predictions: Predictions | None = None, unknowns: Sequence[Unknown] = ()
    ) -> None:
        """`unknowns` replace those of the predictions, for other bounds."""
        spec = evidence.spec
        if predictions is None:
            problem = with_parameters(loads(evidence.problem, "the fit's problem"), evidence.parameters)
            predictions = prepare_fit(problem, spec)
        self.evidence = evidence
        self.predictions = predictions
        self.unknowns = list(unknowns or predictions.unknowns)
        noise = NoiseModel(spec, predictions)
        lengths = [len(each) for each in (evidence.values, evidence.sigmas, evidence.discounts)]
        # The values go to compiled code, which trusts their number.
        if lengths != [len(self.unknowns), len(noise.absolute), len(noise.dense)]:
            raise InputError("this fit is damaged: its evidence does not match its data. Fit again.")
        values = np.array(evidence.values)
        noise.absolute = np.array(evidence.sigmas)
        noise.sigmas = noise.at(predictions(values)[0])
        noise.discounts = np.array(evidence.discounts)
        self._search = LocalSearch(predictions, spec, noise, 0, None)
        self._search.space = self.space = SearchSpace(self.unknowns)
        self._noise = 10 * TOLERANCE * float(np.linalg.norm(predictions.measured / noise.sigmas))
        self.best = self.space.position(values)

    def linearised(self, position: Floats) -> Linearised:
        """The residuals in sigmas, widened if the fit is poor, and their Jacobian."""
        found = self._search.linearise(position)
        return found and (found[0] / self.evidence.widening, found[1] / self.evidence.widening)

    @cached_property
    def _at_best(self) -> tuple[Floats, Floats]:
        found = self.linearised(self.best)
        if found is None:
            raise InputError("the model cannot be integrated at the values of this fit. Fit again.")
        return found

    @property
    def least_cost(self) -> float:
        return float(self._at_best[0] @ self._at_best[0])

    def information(self, names: Sequence[str]) -> Floats:
        """The inverse covariance of these shared parameters, with all other unknowns free. Zero for one not fitted."""
        jacobian = self._at_best[1] / self.space.jacobian(self.best)
        estimate = self.evidence.spec.estimate
        own = np.zeros((len(jacobian), len(names)))
        for column, name in enumerate(names):
            own[:, column] = jacobian[:, estimate.index(name)] if name in estimate else 0.0
        others = np.delete(self._at_best[1], [estimate.index(name) for name in names if name in estimate], axis=1)
        if others.size:
            own -= others @ np.linalg.lstsq(others, own)[0]
        return own.T @ own

    def minimum_with(self, index: int, position: Floats) -> Minimum | None:
        """The least cost with one unknown held where it is."""
        low = self.space.low.copy()
        high = self.space.high.copy()
        low[index] = high[index] = position[index]
        return least_squares(self.linearised, np.clip(position, low, high), low, high, noise=self._noise)

    def draws(
        self, numbers: range, seed: int, *, ruled_out: float = _RULED_OUT, tick: Callable[[], None] = lambda: None
    ) -> Floats:
        """A row of the unknowns' values for each number. Numbers 2k and 2k + 1 have opposite noise."""
        rows = []
        for number in numbers:
            tick()
            tries = (self._draw(number, seed, attempt, ruled_out) for attempt in range(_MAX_TRIES))
            position = next((each for each in tries if each is not None), None)
            if position is None:
                raise InputError("the model cannot be fitted again near these values, so no draws can be made from it.")
            rows.append(self.space.values(position))
        return np.array(rows).reshape(len(numbers), len(self.unknowns))

    def _draw(self, number: int, seed: int, attempt: int, ruled_out: float) -> Floats | None:
        random = np.random.default_rng([seed, number // 2, attempt])
        freedom = self.evidence.freedom
        # Where the sigmas came from the residuals, they are uncertain too.
        spread = math.sqrt(freedom / random.chisquare(freedom)) if freedom else 1.0
        sign = -1.0 if number % 2 else 1.0
        count = len(self.best)
        noise = sign * spread * random.standard_normal(len(self._at_best[0]))
        centre = self.best + sign * _OPEN * random.standard_normal(count)

        def perturbed(position: Floats) -> Linearised:
            found = self._at_best if np.array_equal(position, self.best) else self.linearised(position)
            if found is None:
                return None
            return np.append(found[0] - noise, (position - centre) / _OPEN), np.vstack(
                [found[1], np.eye(count) / _OPEN]
            )

        low, high = self.space.low, self.space.high
        error = max(self._noise, _DRAW_NOISE / math.sqrt(len(noise)))
        found = least_squares(perturbed, self.best, low, high, max_iterations=_DRAW_ITERATIONS, noise=error)
        if found is None:
            return None
        residuals = found.residuals[:-count] + noise
        excess = (residuals @ residuals - self.least_cost) / spread**2
        return found.point if chi_square_tail(float(excess), count) >= ruled_out else None
