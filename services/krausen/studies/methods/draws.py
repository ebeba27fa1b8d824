"""The draws of the uncertain parameters, from scrambled Sobol sequences.

One with an `sd` is normal, cut off at its bounds. Those of a fit come together from a *pool* of draws from its
likelihood. Each of those costs a fit, so the pool is made once, in tasks of its own, and its rows are used many times.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from krausen.base.typing import Floats
from krausen.dynamics.ensemble.simulate import Ensemble
from krausen.estimate.fitting.likelihood import Likelihood
from krausen.optimize.multistart.refinement import HOLDS
from krausen.problem.model import Problem
from krausen.studies.checks import fitted_names, stated_names
from krausen.studies.spec import StudySpec
from krausen.studies.stages import Tick

POOL = 1024
POOL_TASK = 32


class UncertainParameters:
    """What is uncertain in a problem. Its *inputs* are independent: each of `stated`, and the `fitted` as one."""

    def __init__(self, problem: Problem, spec: StudySpec) -> None:
        self._spec = spec
        self._parameters = {each.name: each for each in problem.parameters}
        self.stated = stated_names(problem, spec)
        self.fitted = fitted_names(problem, spec)
        self.names = [*self.stated, *self.fitted]
        self.inputs = len(self.stated) + bool(self.fitted)

    def pool_tasks(self, size: int) -> int:
        return math.ceil(size / POOL_TASK) if self.fitted else 0

    def pool_part(self, index: int, tick: Tick) -> Floats:
        """Some rows of the pool. A parameter of which each run had its own takes the runs' in turn."""
        likelihood = self._likelihood
        numbers = range(index * POOL_TASK, (index + 1) * POOL_TASK)
        rows = likelihood.draws(numbers, self._spec.seed, tick=tick)
        columns = []
        for name in self.fitted:
            own = [place for place, each in enumerate(likelihood.unknowns) if each.name == name]
            chosen = np.random.default_rng([self._spec.seed, index]).choice(own, POOL_TASK)
            limits = self._parameters[name]
            columns.append(rows[np.arange(POOL_TASK), chosen].clip(limits.min, limits.max))
        return np.column_stack(columns)

    def shares(self, count: int, key: Sequence[int], copies: int = 1) -> Floats:
        """Points of the unit cube, with `copies` columns for each input. Each `key` gives a sequence of its own."""
        random = np.random.default_rng([self._spec.seed, *key])
        points: Floats = qmc.Sobol(self.inputs * copies, seed=random).random_base2(math.ceil(math.log2(count)))
        # The sequence has zeros, at which a normal quantile is infinite.
        return points[:count] + 2.0**-31

    def values(self, shares: Floats, pool: Floats) -> dict[str, Floats]:
        """The parameters at points of the unit cube."""
        values = {}
        for name, share in zip(self.stated, shares.T, strict=False):
            each = self._parameters[name]
            low, high = ndtr((np.array([each.min, each.max]) - each.value) / each.sd)
            values[name] = (each.value + each.sd * ndtri(low + share * (high - low))).clip(each.min, each.max)
        if self.fitted:
            values.update(zip(self.fitted, pool[(shares[:, -1] * len(pool)).astype(np.intp)].T, strict=True))
        return values

    def effective(self, draws: int, pool: Floats) -> float:
        """The number of independent draws that give as large a sampling error, at the most."""
        return min(draws, len(pool)) if self.fitted else draws

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._spec.fits[0])


def breaches(runs: Ensemble) -> NDArray[np.bool_]:
    """By limit and member, whether it is broken by more than a solve allows. A last row has the members that failed."""
    return np.array([*(each.relative > HOLDS for each in runs.limits.values()), runs.failed])


def chance_error(chance: float, count: float) -> float:
    """The standard error of a share. With none or all of the draws it is not zero, but about one draw's."""
    share = (chance * count + 1) / (count + 2)
    return math.sqrt(share * (1 - share) / count)
