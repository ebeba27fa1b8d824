"""Rescaling: an algorithm is run again when its answer lies far from the scales that it was solved on.

A tolerance means something only on scales that suit the answer. Where none are found, the answer is not called optimal.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.rollout import profile_of, roll_out
from krausen.optimize.analysis.infeasibility import loosely_satisfied
from krausen.optimize.interior_point.convergence import Termination
from krausen.optimize.nlp.scaling import OUTGROWN, left_a_blow_up, rescaled
from krausen.optimize.nlp.start import Guess, IterationLog, StartResult

_MAX_RESCALINGS = 4
# The ends that other scales would not change.
_HOPELESS = (Termination.DIVERGED, Termination.OUTGROWN, Termination.NOT_FINITE)
# An objective below this fraction of its scale has few right digits.
_FAINT = 1e-5
# Below this one, it is zero.
_ZERO = 1e-15
# A simulation must not violate a constraint by this fraction of the constraint's own size.
_GROSS_VIOLATION = 1e-2


def warm_start(result: StartResult, grid: Grid) -> Guess:
    """A guess that stays close to an answer, on other scales or under another scheme."""
    return Guess(grid, result.points, result.costates)


def solve_on_fitting_scales(solve: Callable[[Guess], StartResult], guess: Guess, log: IterationLog) -> StartResult:
    """Call `solve` on the guess, and again on better scales for as long as there are any."""
    result = _solve_and_rescale(solve, guess, log)
    if abs(result.objective) < _ZERO * guess.grid.scales.objective and not left_a_blow_up(guess.grid, result.grid):
        # Zero has no size of its own, so comparisons with it go by the first scales.
        return replace(result, grid=guess.grid)
    return result


def _solve_and_rescale(solve: Callable[[Guess], StartResult], guess: Guess, log: IterationLog) -> StartResult:
    result = solve(guess)
    for rescalings_left in reversed(range(_MAX_RESCALINGS + 1)):
        grid = None if result.reason in _HOPELESS else _better_scales(result)
        if grid is None:
            return _with_objective_rescaled(solve, result, log)
        if not rescalings_left or log.iterations_left <= 0:
            break
        if result.status != "optimal":
            result = solve(Guess(grid, roll_out(grid, profile_of(grid, result.points)).points))
            continue
        again = solve(warm_start(result, grid))
        if again.status == "not_converged" and again.reason not in _HOPELESS:
            break
        result = again
    if result.status == "optimal" and grid and _may_hide_an_error(result, grid, guess.grid):
        return replace(result, status="not_converged", reason=Termination.BADLY_SCALED)
    return result


def _may_hide_an_error(result: StartResult, better: Grid, first: Grid) -> bool:
    """Variables that dwindle to nothing do no harm. Runaway ones, a loose limit or too lax an objective do."""
    used = result.grid.scales
    fitting = better.scales
    lax = fitting.objective < _FAINT * used.objective and abs(result.objective) > _FAINT * first.scales.objective
    runaway = (fitting.variables > OUTGROWN * used.variables).any()
    return bool(lax or runaway or _loose_limits(result))


def _better_scales(result: StartResult) -> Grid | None:
    grid = rescaled(result.grid, result.points, result.objective)
    loose = _loose_limits(result) if result.status == "optimal" else {}
    if not loose:
        return grid
    grid = grid or result.grid
    limits = grid.scales.limits.copy()
    limits[list(loose)] = list(loose.values())
    return replace(grid, scales=replace(grid.scales, limits=limits))


def _loose_limits(result: StartResult) -> dict[int, float]:
    """The constraints that hold only because their scales are too large, each with a better scale."""
    grid = result.grid
    layout = result.grid.layout
    loose = loosely_satisfied(grid, result.points)
    # A limit far below the states' scales could be met by a defect too small to see, which a simulation would show.
    least = _FAINT * grid.scales.variables[layout.first_model_state :].max()
    tiny = [index for index, limit in enumerate(layout.limits) if limit.constraint and 0 < limit.stated_size < least]
    if tiny:
        simulated = roll_out(grid, profile_of(grid, result.points), clip=False)
        violations = simulated.violations * grid.scales.limits
        sizes = {index: layout.limits[index].stated_size for index in tiny}
        loose |= {index: size for index, size in sizes.items() if violations[index] > _GROSS_VIOLATION * size}
    return loose


def _with_objective_rescaled(
    solve: Callable[[Guess], StartResult], result: StartResult, log: IterationLog
) -> StartResult:
    """Solve again while the objective is small beside its gradient, as for the few cells left of very many."""
    first = result.grid
    while result.status == "optimal" and log.iterations_left > 0:
        scales = result.grid.scales
        size = abs(result.objective)
        if not _ZERO * first.scales.objective <= size < _FAINT * scales.objective:
            break
        grid = replace(first, scales=replace(scales, objective=100 * size))
        again = solve(warm_start(result, grid))
        if again.status != "optimal" or not math.isfinite(again.objective):
            break
        result = again
    return result
