"""A safe plan by a search on the draws themselves, for a recipe of a few numbers.

Each draw meets a recipe's conditions at its own times, which the solver's scenarios cannot. So the nominal objective is
optimised while a smoothed quantile of the draws' worst misses stays at zero (Peña-Ordieres, Luedtke and Wächter 2020).

The misses have corners and steep walls, so the steps keep to a trust region, in which each draw's miss of each limit
is taken as linear. A step that falls short gets a second-order correction. Only the worst draws bear on the quantile,
so only those are *watched*, and they are chosen again every few steps.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from krausen.base.typing import Floats
from krausen.dynamics.ensemble.model import Members
from krausen.dynamics.ensemble.simulate import Ensemble, PlanSimulator
from krausen.optimize.multistart.refinement import HOLDS
from krausen.problem.model import Problem
from krausen.studies.methods.plan_space import PlanSpace, nearby
from krausen.studies.stages import Tick

_STEP = 1e-5
# The trust region's radius at first, at the most, and at which the search ends.
_FIRST_RADIUS = 0.02
_MOST_RADIUS = 0.25
_LEAST_RADIUS = 2e-4
_MAX_ROUNDS = 16
_STEPS_A_ROUND = 4
_CORRECTIONS = 2
# A gain below this share of the objective is not worth a step.
_NEGLIGIBLE = 2e-5
# The draws that are watched for each limit: this many times as many as may break one.
_WATCHED = 1.5
# A limit is not watched if its worst draw has this many spreads of room.
_FAR = 10.0
# The quantile is a weighted mean over ranks within this share of the tail.
_SMOOTHING = 0.15
# A limit whose relative miss varies by less than this among the draws is certain, and is counted in the second unit.
_CERTAIN = 1e-5
_CERTAIN_UNIT = 0.03
# The share of the objective that a miss of one spread costs at first, and the factor by which that grows if need be.
_FIRST_PENALTY = 0.2
_STERNER = 5.0
# In spreads.
_KEPT = 3e-3
# The relative miss of a run that fails.
_FAILED = 2.0
_NO_TIMES = np.empty(0)


class _JudgedPoint(NamedTuple):
    """A point's cost over the first one's size, its misses by limit and watched draw, and the room of its moves."""

    point: Floats
    cost: float
    misses: Floats
    room: Floats


class QuantileSearch:
    """The search in one space, over one set of draws."""

    def __init__(self, space: PlanSpace, draws: Mapping[str, Floats], confidence: float, tick: Tick) -> None:
        self._space = space
        self._draws = draws
        self._tick = tick
        self._simulator = PlanSimulator(_by_phase(space.problem), space.plan(space.first)[0])
        self._count = len(next(iter(draws.values())))
        self._tail = (1 - confidence) * self._count
        ranks = np.arange(math.ceil(self._tail * (1 + _SMOOTHING)) + 1) + 0.5
        self._weights = (1 - np.abs(ranks - self._tail) / max(_SMOOTHING * self._tail, 1.0)).clip(0)
        self._weights /= self._weights.sum()
        goal = space.problem.objective
        self._weight = -1.0 if goal and goal.sense == "maximize" else 1.0
        self._weight /= abs(self._costs([space.first])[0]) or 1.0
        self._penalty = _FIRST_PENALTY
        self._radius = _FIRST_RADIUS
        self._watched: Members = np.arange(self._count)
        self._spreads = np.empty(0)

    def best(self) -> Floats:
        """The best point that is as safe as was asked, or else the safest that was found."""
        point: Floats = self._space.first
        found: list[tuple[float, float, Floats]] = []
        is_stalled = False
        for rounds in range(_MAX_ROUNDS + 1):
            here = self._watch_anew(point)
            shortfall = self._shortfall(here)
            found.append((max(shortfall, 10 * _KEPT), here.cost, point))
            if rounds == _MAX_ROUNDS or (shortfall <= _KEPT and (is_stalled or not rounds)):
                break
            if is_stalled:
                self._penalty *= _STERNER
                self._radius = max(self._radius, 10 * _LEAST_RADIUS)
            for _ in range(_STEPS_A_ROUND):
                there = self._step(here)
                if is_stalled := there is None:
                    break
                here = there or here
            point = here.point
        return found[-1][2] if found[-1][0] <= 10 * _KEPT else min(found, key=lambda each: each[:2])[2]

    def _run(self, points: list[Floats], draws: Mapping[str, Floats]) -> Ensemble:
        self._tick()
        return self._space.run(self._simulator, points, draws, _NO_TIMES)

    def _costs(self, points: list[Floats]) -> Floats:
        objective = self._run(points, {}).objective
        assert objective is not None
        return np.nan_to_num(self._weight * objective, nan=1e6)

    def _tried(self, points: list[Floats]) -> list[_JudgedPoint]:
        runs = self._run(points, {name: values[self._watched] for name, values in self._draws.items()})
        # Failing is one more limit.
        table = np.array([*(each.relative for each in runs.limits.values()), np.where(runs.failed, _FAILED, -1.0)])
        misses = np.nan_to_num(table, nan=_FAILED).clip(-1, _FAILED).reshape(len(table), len(points), -1) - HOLDS / 4
        parts = points, self._costs(points).tolist(), misses.swapaxes(0, 1), map(self._space.move_room, points)
        return list(map(_JudgedPoint, *parts))

    def _watch_anew(self, point: Floats) -> _JudgedPoint:
        self._watched = np.arange(self._count)
        (trial,) = self._tried([point])
        misses = trial.misses
        # Where most draws are far beyond a limit, its relative miss has levelled off, and the lower half tells more.
        low, middle, high = np.quantile(misses, [0.02, 0.5, 0.98], axis=1)
        spreads = np.maximum(high - middle, middle - low) / 2
        self._spreads = np.where(spreads > _CERTAIN, spreads, 0.0)
        near = misses.max(axis=1) > -_FAR * self._spreads
        worst = np.argsort(-misses[near & (self._spreads > 0)], axis=1, kind="stable")
        self._watched = np.union1d(worst[:, : math.ceil(_WATCHED * self._tail)], np.arange(len(self._weights)))
        return trial._replace(misses=misses[:, self._watched])

    def _rooms(self, misses: Floats, room: Floats) -> Floats:
        """What must not be negative: for all uncertain limits together, for each limit alone, and for the moves."""
        uncertain = self._spreads > 0
        scaled = misses / np.where(uncertain, self._spreads, _CERTAIN_UNIT)[:, None]
        rows = np.vstack([scaled[uncertain].max(axis=0, initial=-_FAR), scaled])
        return np.append(np.sort(-rows, axis=1)[:, : len(self._weights)] @ self._weights, room / _CERTAIN_UNIT)

    def _shortfall(self, trial: _JudgedPoint) -> float:
        return max(0.0, -float(self._rooms(trial.misses, trial.room).min()))

    def _merit(self, trial: _JudgedPoint) -> float:
        return trial.cost + self._penalty * self._shortfall(trial)

    def _step(self, here: _JudgedPoint) -> _JudgedPoint | None:
        """A point with a lower merit, or None if there is none worth going to."""
        points, steps = nearby(here.point, _STEP)
        beside = self._tried(points[1:])
        slopes = [np.stack([np.asarray(each[k]) - here[k] for each in beside], axis=-1) / steps for k in (1, 2, 3)]

        def linear(base: _JudgedPoint, point: Floats) -> _JudgedPoint:
            cost, misses, room = (base[k] + slope @ (point - base.point) for k, slope in enumerate(slopes, 1))
            return _JudgedPoint(point, float(cost), misses, room)

        merit = self._merit(here)
        while self._radius >= _LEAST_RADIUS:
            guess = self._best_within(here.point, lambda point: linear(here, point))
            promised = merit - self._merit(guess)
            if promised <= _NEGLIGIBLE:
                return None
            trials = self._tried([guess.point])
            while merit - self._merit(trials[-1]) < 0.5 * promised and len(trials) <= _CORRECTIONS:
                corrected = self._best_within(here.point, lambda point, last=trials[-1]: linear(last, point))
                trials += self._tried([corrected.point])
            best = min(trials, key=self._merit)
            ratio = (merit - self._merit(best)) / promised
            self._radius = min(self._radius * (2.0 if ratio > 0.7 else 1.0 if ratio > 0.3 else 0.4), _MOST_RADIUS)
            if ratio > 0.05:
                return best
        return None

    def _best_within(self, centre: Floats, model: Callable[..., _JudgedPoint]) -> _JudgedPoint:
        """The least merit of a linear model in the trust region. The variables are the step in radii, and a slack."""
        radius = self._radius

        def at(variables: Floats) -> _JudgedPoint:
            return model((centre + radius * variables[:-1]).clip(0, 1))

        def rooms(variables: Floats) -> Floats:
            trial = at(variables)
            return np.asarray(self._rooms(trial.misses, trial.room) + variables[-1])

        found = minimize(
            lambda variables: (at(variables).cost + self._penalty * variables[-1]) / radius,
            np.append(np.zeros(len(centre)), self._shortfall(model(centre))),
            method="SLSQP",
            bounds=[
                *zip(np.maximum(-centre / radius, -1), np.minimum((1 - centre) / radius, 1), strict=True),
                (0, None),
            ],
            constraints={"type": "ineq", "fun": rooms},
            options={"maxiter": 30, "ftol": 1e-5},
        )
        return at(found.x)


def _by_phase(problem: Problem) -> Problem:
    """The problem with each phase's own copy of every limit. A limit's peaks in two phases are then no corner."""
    if not problem.phases:
        return problem
    hard = [each for each in problem.path_constraints if each.penalty is None]
    phases = (
        replace(phase, constraints=tuple(replace(x, text=f"{x.text} [{index}]") for x in (*phase.constraints, *hard)))
        for index, phase in enumerate(problem.phases)
    )
    soft = tuple(each for each in problem.path_constraints if each.penalty is not None)
    return replace(problem, phases=tuple(phases), path_constraints=soft)
