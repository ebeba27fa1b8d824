"""A safe plan by a search on the draws themselves, for a recipe of a few numbers.

Each draw meets a recipe's conditions at its own times, which the solver's scenarios cannot. So SLSQP optimises the
nominal objective while a smoothed quantile of the draws' worst misses stays at zero (Peña-Ordieres, Luedtke and Wächter
2020). Only the worst draws bear on that quantile, so only those are run, and they are chosen again after each descent.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.optimize import minimize

from krausen.base.typing import Floats
from krausen.dynamics.ensemble.simulate import Ensemble, PlanSimulator
from krausen.optimize.multistart.refinement import HOLDS
from krausen.studies.methods.plan_space import PlanSpace, nearby
from krausen.studies.stages import Tick

_STEP = 1e-5
_MAX_DESCENTS = 6
_MAX_ITERATIONS = 40
# The draws that are run: this many times as many as may break a limit.
_WATCHED = 2.5
# The quantile is a weighted mean over ranks within this share of the tail.
_SMOOTHING = 0.15
# A limit whose relative miss varies by less than this among the draws is certain.
_CERTAIN = 1e-5
# The relative miss of a run that fails.
_FAILED = 2.0
_NO_TIMES = np.empty(0)


class QuantileSearch:
    """The search in one space, over one set of draws."""

    def __init__(self, space: PlanSpace, draws: Mapping[str, Floats], confidence: float, tick: Tick) -> None:
        self._space = space
        self._draws = draws
        self._tick = tick
        self._simulator = PlanSimulator(space.problem, space.plan(space.first)[0])
        self._count = len(next(iter(draws.values())))
        self._tail = (1 - confidence) * self._count
        ranks = np.arange(math.ceil(self._tail * (1 + _SMOOTHING)) + 2) + 0.5
        self._weights = (1 - np.abs(ranks - self._tail) / max(_SMOOTHING * self._tail, 1.0)).clip(0)
        self._weights /= self._weights.sum()
        goal = space.problem.objective
        self._sign = -1.0 if goal and goal.sense == "maximize" else 1.0

    def best(self) -> Floats:
        """The best point that is as safe as was asked, or else the safest that was found."""
        point = self._space.first
        watched = np.empty(0, dtype=np.intp)
        found = []
        for descents in range(_MAX_DESCENTS + 1):
            misses = self._misses([point], np.arange(self._count))[0]
            excess = max(((misses > HOLDS).any(axis=0).sum() - self._tail) / self._tail, _SMOOTHING / 3)
            found.append((excess, self._costs([point])[0], point))
            spreads = np.subtract(*np.quantile(misses, [0.98, 0.5], axis=1))
            scales = np.where(spreads > _CERTAIN, spreads, np.inf)
            worst = np.argsort(-_joint(misses, scales), kind="stable")
            is_settled = descents > 1 and abs(found[-1][1] - found[-2][1]) <= 1e-4 * abs(found[-1][1])
            if descents == _MAX_DESCENTS or (excess <= _SMOOTHING / 3 and (is_settled or not descents)):
                break
            # Those of the last descent stay, or two limits could take turns.
            fresh = worst[: math.ceil(_WATCHED * self._tail)]
            point = self._descend(point, np.union1d(watched, fresh), scales)
            watched = fresh
        return min(found, key=lambda each: each[:2])[2]

    def _run(self, points: list[Floats], draws: Mapping[str, Floats]) -> Ensemble:
        self._tick()
        return self._space.run(self._simulator, points, draws, _NO_TIMES)

    def _costs(self, points: list[Floats]) -> Floats:
        objective = self._run(points, {}).objective
        assert objective is not None
        return np.nan_to_num(self._sign * objective, nan=1e100)

    def _misses(self, points: list[Floats], chosen: Floats) -> Floats:
        """By point, limit and draw. Failing is one more limit."""
        runs = self._run(points, {name: values[chosen] for name, values in self._draws.items()})
        table = np.array([*(each.relative for each in runs.limits.values()), np.where(runs.failed, _FAILED, -1.0)])
        return np.nan_to_num(table, nan=_FAILED).clip(-1, _FAILED).reshape(len(table), len(points), -1).swapaxes(0, 1)

    def _descend(self, start: Floats, watched: Floats, scales: Floats) -> Floats:
        size = abs(self._costs([start])[0]) or 1.0
        used = self._weights > 0
        weights = self._weights[used]
        certain = np.isinf(scales)
        known: dict[bytes, tuple[Floats, Floats]] = {}
        best = (math.inf, math.inf, start)

        def rooms(point: Floats, misses: Floats) -> Floats:
            """From the misses of the draws around the quantile, in their order."""
            together = -_joint(misses, scales) @ weights if not certain.all() else 1.0
            return np.concatenate([[together], HOLDS / 4 - misses[certain] @ weights, self._space.move_room(point)])

        def at(point: Floats) -> tuple[Floats, Floats]:
            nonlocal best
            if point.tobytes() not in known:
                misses = self._misses([point], watched)[0]
                ranked = np.argsort(-_joint(misses, scales), kind="stable")[: len(used)][used]
                known[point.tobytes()] = room, _ = rooms(point, misses[:, ranked]), watched[ranked]
                shortfall = max(-room[0] / 100, -room[1:].min(initial=0.0), HOLDS / 2)
                best = min(best, (shortfall, self._costs([point])[0], point.copy()), key=lambda each: each[:2])
            return known[point.tobytes()]

        def slopes(point: Floats) -> Floats:
            points, steps = nearby(point, _STEP)
            table = np.array(list(map(rooms, points, self._misses(points, at(point)[1]))))
            return np.asarray((table[1:] - table[0]).T / steps)

        def cost(point: Floats) -> tuple[float, Floats]:
            points, steps = nearby(point, _STEP)
            costs = self._costs(points) / size
            return costs[0], (costs[1:] - costs[0]) / steps

        minimize(
            cost,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints={"type": "ineq", "fun": lambda point: at(point)[0], "jac": slopes},
            options={"maxiter": _MAX_ITERATIONS, "ftol": 2e-5},
        )
        return best[2].clip(0, 1)


def _joint(misses: Floats, scales: Floats) -> Floats:
    """Each draw's worst miss of an uncertain limit, in units of that one's spread. Far beyond, it grows only slowly."""
    scaled = np.where(np.isinf(scales)[:, None], -1e3, (misses - HOLDS / 2) / scales[:, None])
    return np.arcsinh(scaled.max(axis=0))
