"""`method: auto`: an optimum is solved again on finer grids, until its replay agrees with it and keeps its limits.

Where the two disagree, the grid is cut at any sudden change in time, or else the scheme gets finer.
Where the replay misses a limit within a step, the grid gains an inner point at that peak.
That is the exchange method of semi-infinite programming (Hettich and Kortanek 1993).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from krausen.dynamics.breakpoints import feature_times
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.rollout import profile_of
from krausen.dynamics.transcription.schemes import Scheme
from krausen.optimize.analysis.verification import AGREEMENT, GROSS_DISAGREEMENT, Verification, replay
from krausen.optimize.interior_point.convergence import Termination
from krausen.optimize.multistart.auto_scheme import finer_scheme, scheme_by_order
from krausen.optimize.multistart.screening import midpoints
from krausen.optimize.nlp.scaling import provisional_grid
from krausen.optimize.nlp.start import StartResult
from krausen.optimize.nlp.trajectory import trajectory_of
from krausen.optimize.slices.memory import check_memory
from krausen.problem.overrides import with_parameters

# A hard limit holds if its replay misses it by no more than this share of its size.
HOLDS = 1e-4
# Refinement aims at this, which leaves room for another integrator's view of the same plan.
AIM = 4e-5
_MAX_ROUNDS = 24
# A round must leave less than this share of the miss. Else the scheme's error is to blame, and not a lack of points.
_PROGRESS = 0.7
# Nor is it, if it is below this share of the miss.
_TO_BLAME = 0.01
# In steps: how far an inner point lies before a jump, so that it has the controls and the states from before that.
_JUST_BEFORE = 1e-6
# In steps: a peak this near to a point is at that point.
_SAME_POINT = 2e-6
# The same for a sudden change in the model.
_NEAR_CHANGE = 1e-4
# A plan that misses a limit by this share within a step leaps through it. One point there would only move the leap,
# so every step is cut in half.
_LEAP = 0.8
# A comb has this many points on each side of a peak, and this many between that and the nearest point.
_TEETH = 16
_TEETH_IN_GAP = 3
# A plan that misses by more than this may still change too much for a comb to be of use.
_SETTLED = 1e-2
# Beyond this amplification, a rollout says little about a scheme.
_SENSITIVE = 30

# Carries a result on, on another grid.
Resolver = Callable[[StartResult, Grid], StartResult]
# A position in steps, and how near to it a point must be to serve.
_Place = tuple[float, float]


class Refined(NamedTuple):
    """An optimum after refinement. It is `optimal` only if its replay bears that out."""

    result: StartResult
    replay: Verification | None
    # The finest grid that was tried.
    grid: Grid
    # Whether the optimum disagreed with its replay at first.
    was_inexact: bool


def refined(result: StartResult, solve_on: Resolver) -> Refined:
    """Refine an optimum for as long as that is needed, and helps."""
    check = replay(result)
    inexact = check.error > AGREEMENT
    grid = result.grid
    stalls = 0
    for _ in range(_MAX_ROUNDS):
        agrees = check.error <= AGREEMENT
        if agrees and check.miss <= (HOLDS if stalls else AIM):
            break
        scheme, inner = _next_mesh(result, check, stalled=stalls > 1 and check.error > _TO_BLAME * check.miss)
        if (scheme, inner) == (grid.scheme, grid.inner):
            break
        grid = provisional_grid(grid.problem, scheme, inner)
        check_memory(grid)
        if _leaps(result, check):
            break
        again = solve_on(result, grid)
        if again.status != "optimal":
            if again.status == "infeasible" and not _holds(check):
                return Refined(again, None, grid, inexact)
            break
        earlier = check
        # Instability is settled once the steps' own errors are too small to be the cause.
        check = replay(again, stepwise=check.stepwise and agrees)
        stalls = stalls + 1 if agrees and scheme == result.grid.scheme and check.miss > _PROGRESS * earlier.miss else 0
        result = again
    if not _holds(check):
        result = replace(result, status="not_converged", reason=Termination.UNCONFIRMED)
    return Refined(result, check, grid, inexact)


def _next_mesh(result: StartResult, check: Verification, *, stalled: bool) -> tuple[Scheme, tuple[float, ...]]:
    """The scheme and the inner points to try next."""
    grid = result.grid
    agrees = check.error <= AGREEMENT
    if not agrees and (inner := _with_points(grid, _sudden_changes(result))) != grid.inner:
        return grid.scheme, inner
    if _leaps(result, check):
        scheme = replace(grid.scheme, substeps=max(grid.scheme.substeps // 2, grid.problem.horizon.substeps))
        return scheme, midpoints(grid.problem.horizon.steps)
    inner = _with_points(grid, _peak_places(grid, check))
    if agrees and inner != grid.inner and not stalled:
        return grid.scheme, inner
    return _finer(result, check) or grid.scheme, inner


def _leaps(result: StartResult, check: Verification) -> bool:
    """Whether a plan leaps through a limit between two grid points. No plan near it keeps that limit."""
    within = any(peak.relative > _LEAP and not peak.before for peak in check.peaks)
    return within and check.error < GROSS_DISAGREEMENT and not result.grid.inner


def _holds(check: Verification) -> bool:
    return check.error < GROSS_DISAGREEMENT and check.miss <= HOLDS


def _finer(result: StartResult, check: Verification) -> Scheme | None:
    grid = result.grid
    if check.stepwise or (check.amplification > _SENSITIVE and math.isfinite(check.amplification)):
        return scheme_by_order(grid, max(check.error, check.miss))
    return finer_scheme(grid, profile_of(grid, result.points), check.states, check.objective)


def _peak_places(grid: Grid, check: Verification) -> list[_Place]:
    if check.miss <= AIM or check.error >= GROSS_DISAGREEMENT or check.simulation is None:
        return []
    per_time = grid.problem.horizon.steps / float(check.simulation.time[-1])
    places = [
        (peak.time * per_time - _JUST_BEFORE, _JUST_BEFORE / 2) if peak.before else (peak.time * per_time, _SAME_POINT)
        for peak in check.peaks
    ]
    worst = max(check.peaks, key=lambda peak: peak.relative)
    if grid.layout.free and grid.inner and not worst.before and worst.relative < _SETTLED:
        # An optimised constant can move a peak in time, and would just step aside from one point. So it gets a comb.
        position = worst.time * per_time
        gap = float(np.abs(grid.progress[:, 0] * grid.problem.horizon.steps - position).min()) / _TEETH_IN_GAP
        teeth = (position + tooth * gap for tooth in range(-_TEETH, _TEETH + 1))
        places += [(tooth, max(gap / 2, _SAME_POINT)) for tooth in teeth if tooth > 0]
    return places


def _sudden_changes(result: StartResult) -> list[_Place]:
    """Where the model changes suddenly with time. Fixed steps may pass over a pulse, however many they are."""
    run = trajectory_of(result.grid, result.points)
    problem = with_parameters(result.grid.problem, run.chosen)
    problem = replace(problem, horizon=replace(problem.horizon, duration=float(run.time[-1])))
    per_time = problem.horizon.steps / problem.horizon.duration
    cases = [dict(scenario.parameters) for scenario in problem.scenarios] or [{}]
    times = np.unique(np.concatenate([feature_times(problem, parameters) for parameters in cases]))
    # Each may move again with what is optimised, so one that has a point as near as its neighbours needs no other.
    gaps = np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf)) * per_time
    return list(zip((times * per_time).tolist(), np.minimum(gaps / 4, _NEAR_CHANGE).tolist(), strict=True))


def _with_points(grid: Grid, places: list[_Place]) -> tuple[float, ...]:
    """The grid's inner points, and one more at each place that has no point yet."""
    steps = grid.problem.horizon.steps
    points = grid.progress[:, 0] * steps
    added: list[float] = []
    for position, room in sorted(places):
        beside = points[np.clip(np.searchsorted(points, position) - np.arange(2), 0, len(points) - 1)]
        if min(abs(each - position) for each in (*beside, *added[-1:])) > room and position < steps - _SAME_POINT:
            added.append(position)
    return tuple(sorted((*grid.inner, *added)))
