"""`method: auto`: the choice of the cheapest integration scheme that follows the model closely enough.

The first scheme comes from step doubling on a guess. If an answer then disagrees with its replay, the search asks for
a finer one. Both go up a ladder of RK4 with ever more substeps, and then of Radau for stiff models.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.rollout import Profile, Rollout, roll_out
from krausen.dynamics.transcription.schemes import Scheme
from krausen.optimize.analysis.verification import AGREEMENT, objective_disagreement, state_disagreement
from krausen.optimize.nlp.trajectory import states_of_all
from krausen.problem.model import Problem

# A first guess says little about the answer, so the first scheme need only be roughly right.
_FIRST_AGREEMENT = 1e-3
# A finer scheme must reach this fraction of `AGREEMENT`, since the controls will change again.
_MARGIN = 0.3
# The error of either rule falls at least with this power of the substeps. They grow at most by the second number.
_ORDER = 4
_MOST_AT_ONCE = 4
# For each rule, the most substeps in one step, and over the whole horizon. Whichever allows more counts.
_MAX_SUBSTEPS = {"rk4": (16, 2048), "radau": (16, 16384)}
# The fewest substeps over the horizon with which Radau begins.
_FIRST_IMPLICIT_SUBSTEPS = 256
# The same for a model with kinks. Each stage that passes one leaves a ripple in the objective, and coarse ripples are
# local optima.
_SUBSTEPS_ACROSS_KINKS = 1024


def stated_scheme(problem: Problem) -> Scheme:
    """The file's scheme, or the first that `auto` considers."""
    horizon = problem.horizon
    return Scheme("rk4" if horizon.method == "auto" else horizon.method, horizon.substeps)


def first_scheme(grid: Grid, profile: Profile) -> Scheme:
    """The first scheme whose rollout of a guess no longer changes when its substeps are doubled."""
    least = grid.problem.horizon.substeps
    if grid.layout.has_kinks:
        least = max(least, math.ceil(_SUBSTEPS_ACROSS_KINKS / grid.steps))
    implicit = Scheme("radau", max(least, math.ceil(_FIRST_IMPLICIT_SUBSTEPS / grid.steps)))
    for scheme in (*_ladder(grid, "rk4", least), *_ladder(grid, "radau", implicit.substeps)):
        finer = _simulate(grid, replace(scheme, substeps=2 * scheme.substeps), profile)
        states = states_of_all(grid, finer.points)
        objective = finer.cost / grid.objective_weight
        if _error(grid, _simulate(grid, scheme, profile), states, objective) < _FIRST_AGREEMENT:
            return scheme
    return implicit


def finer_scheme(grid: Grid, profile: Profile, states: Floats, objective: float) -> Scheme | None:
    """A scheme that reproduces a replay's states and objective, else just a finer one. None if there is none."""
    current = grid.scheme
    radau_from = 2 * current.substeps if current.method == "radau" else grid.problem.horizon.substeps
    explicit = _ladder(grid, "rk4", 2 * current.substeps) if current.method == "rk4" else ()
    implicit = list(_ladder(grid, "radau", radau_from))
    for scheme in (*explicit, *implicit):
        if _error(grid, _simulate(grid, scheme, profile), states, objective) < _MARGIN * AGREEMENT:
            return scheme
    return implicit[min(2, len(implicit) - 1)] if implicit else None


def scheme_by_order(grid: Grid, error: float) -> Scheme | None:
    """The same rule with enough substeps to shrink this error to a share of `AGREEMENT`. None if there is no finer one.

    It serves models that amplify errors, where a rollout cannot show what a scheme is worth.
    """
    current = grid.scheme
    wanted = current.substeps * min((error / (_MARGIN * AGREEMENT)) ** (1 / _ORDER), _MOST_AT_ONCE)
    finer = list(_ladder(grid, current.method, 2 * current.substeps))
    if not finer and current.method == "rk4":
        return Scheme("radau", current.substeps)
    return next((scheme for scheme in finer if scheme.substeps >= wanted or scheme is finer[-1]), None)


def _ladder(grid: Grid, method: str, substeps: int) -> Iterator[Scheme]:
    """The rule with this many substeps, and then with twice as many each time."""
    in_interval, in_all = _MAX_SUBSTEPS[method]
    least = grid.problem.horizon.substeps
    while substeps <= max(in_interval, in_all // grid.steps, least):
        yield Scheme(method, substeps)
        substeps *= 2


def _simulate(grid: Grid, scheme: Scheme, profile: Profile) -> Rollout:
    return roll_out(replace(grid, scheme=scheme), profile)


def _error(grid: Grid, rollout: Rollout, states: Floats, objective: float) -> float:
    """The relative difference between a rollout and these states and objective."""
    if rollout.first_failed_step is not None:
        return np.inf
    error = state_disagreement(grid, states_of_all(grid, rollout.points), states)
    if grid.layout.core.auxiliaries:
        # A rollout keeps the slacks that it is given, so its objective does not follow its states.
        return error
    return max(error, objective_disagreement(grid, rollout.cost / grid.objective_weight, objective))
