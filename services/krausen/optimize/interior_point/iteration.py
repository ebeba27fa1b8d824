"""The primal-dual interior-point iteration: Algorithm A of Wächter and Biegler (2006), the method of IPOPT.

It solves a sequence of barrier problems, in which `-μ log(slack)` stands in for each inequality, while μ (`barrier`)
falls to zero. Each iteration

1. lowers μ if the present barrier problem is solved well enough,
2. computes a Newton step, regularised until the problem is convex (`seams`),
3. chooses how far to go along it (`line_search`, or `valley` where that crawls).

Feasibility restoration is the caller's part: see `algorithms.restoration`.
"""

import math
from collections.abc import Callable
from functools import partial

from krausen.dynamics.transcription.grid import Grid
from krausen.optimize.interior_point.convergence import (
    ACCEPTABLE,
    TOLERANCE,
    RunResult,
    Termination,
    optimality_error,
    primal_error,
)
from krausen.optimize.interior_point.line_search import (
    FilterSearch,
    StepLengths,
    longest_step,
    rollout_search,
)
from krausen.optimize.interior_point.seams import SeamSolver
from krausen.optimize.interior_point.speculative import SpeculativeGroup
from krausen.optimize.interior_point.valley import Valley
from krausen.optimize.protocol import NewtonGroup, Residuals, Speculation, StepBounds, total_bounds, total_residuals

# The barrier update is μ <- min(κ_μ μ, μ^θ_μ), the paper's equation 7. These are κ_μ and θ_μ.
_BARRIER_FACTOR = 0.2
_BARRIER_POWER = 1.5
_MIN_BARRIER = TOLERANCE / 10
# κ_ε: a barrier problem is left once its error is within this many times μ.
_BARRIER_TOLERANCE_FACTOR = 200
# The same for restoration, for models with kinks and in a valley, which must stay closer to the central path.
_CAREFUL_TOLERANCE_FACTOR = 10
# On entering a valley μ goes back up to this, which widens it.
_VALLEY_BARRIER = 1e-4

# The width over which kinks are rounded off is this many times μ.
_SMOOTHING_PER_BARRIER = 3
_MIN_SMOOTHING = 1e-6

# The inertia correction's δ_w: its first value ever, and its range.
_FIRST_REGULARISATION = 1e-4
_MIN_REGULARISATION = 1e-20
_MAX_REGULARISATION = 1e20
# It starts from the last value that was needed, divided by this.
_REGULARISATION_DECAY = 3
# It grows by this factor until the problem is convex, and by the second if none was needed before.
_REGULARISATION_GROWTH = 8
_FIRST_REGULARISATION_GROWTH = 100
# On the way to a goal, δ_w is at least this many times μ, which keeps the steps short.
_GOAL_REGULARISATION = 0.01

# More iterations in a row than this within `ACCEPTABLE` count as converged.
_ACCEPTABLE_ITERATIONS = 10
# A cost per step below minus this has no bound.
_DIVERGED = 1e15
# A step length below this is short.
_SHORT_STEP = 1e-3
# This many short steps in a row are a jam, from which restoration is a quicker way out than waiting.
_MAX_SHORT_STEPS = 12
# After this many iterations on one barrier problem, the other line search gets its turn.
_ITERATIONS_PER_SEARCH = 100
# A line search that fails counts as this many backtracks.
_FAILED_SEARCH = 20
# A step this small is lost in the merit's rounding, and is taken without a search.
_TINY_STEP = 1e-7
# A variable that has moved by this many times its scale needs a new one.
_OUTGROWN = 100.0


def smoothing_for(grid: Grid, barrier: float) -> float:
    """The width over which `min`, `max` and `abs` are rounded off. They sharpen as the barrier parameter falls."""
    return max(_SMOOTHING_PER_BARRIER * barrier, _MIN_SMOOTHING) if grid.layout.has_kinks else 0.0


def iterate(
    group: NewtonGroup,
    grid: Grid,
    barrier: float,
    max_iterations: int,
    observe: Callable[[Residuals, float], None],
    *,
    rollout_first: bool,
    goal: Callable[[Residuals], bool] | None = None,
    final_barrier: float = 0.0,
    max_backtracks: int | None = None,
) -> RunResult:
    """Iterate on a loaded group until it has converged, or until `goal` holds.

    `observe` gets the residuals and the barrier parameter after each iteration. `rollout_first` begins with the
    rollout search, and not the filter. With a `final_barrier`, it converges to that point of the central path.
    """
    residuals = _linearise(group, grid, barrier)
    newton = _NewtonSteps(group, grid)
    search = _StepSearch(group, grid.steps, newton, residuals, use_rollout=rollout_first)
    valley = Valley(group)
    tolerance_factor = _CAREFUL_TOLERANCE_FACTOR if goal or grid.layout.has_kinks else _BARRIER_TOLERANCE_FACTOR
    lowest_barrier = max(_MIN_BARRIER, final_barrier)
    iterations = 0
    acceptable_iterations = 0
    short_steps = 0

    def finish(end: Termination) -> RunResult:
        gave_up = end in (Termination.STUCK, Termination.OUT_OF_ITERATIONS)
        if gave_up and optimality_error(residuals, final_barrier) <= ACCEPTABLE:
            end = Termination.CONVERGED
        return RunResult(end, residuals, barrier, iterations, search.backtracks)

    while True:
        if not _is_finite(residuals):
            return finish(Termination.NOT_FINITE)
        if goal and goal(residuals):
            return finish(Termination.GOAL)

        while barrier > lowest_barrier and optimality_error(residuals, barrier) <= tolerance_factor * barrier:
            smoothing = smoothing_for(grid, barrier)
            barrier = max(final_barrier, _next_barrier(barrier, slowly=valley.entered or smoothing > _MIN_SMOOTHING))
            search.restart()
            if smoothing != smoothing_for(grid, barrier):
                residuals = _linearise(group, grid, barrier)

        error = optimality_error(residuals, final_barrier)
        acceptable_iterations = acceptable_iterations + 1 if error <= ACCEPTABLE else 0
        if error <= TOLERANCE or acceptable_iterations > _ACCEPTABLE_ITERATIONS:
            return finish(Termination.CONVERGED)
        if residuals.cost < -_DIVERGED * grid.steps:
            return finish(Termination.DIVERGED)
        if iterations >= max_iterations or (max_backtracks is not None and search.backtracks > max_backtracks):
            return finish(Termination.OUT_OF_ITERATIONS)

        bounds = newton.compute(barrier, min_regularisation=_GOAL_REGULARISATION * barrier if goal else valley.damping)
        if bounds is None or short_steps >= _MAX_SHORT_STEPS:
            return finish(Termination.STUCK)
        if valley.entered:
            lengths = valley.lengths(bounds, barrier, newton.regularisation)
        else:
            lengths = search.lengths(residuals, bounds, barrier)
        if lengths is None:
            return finish(Termination.STUCK)
        short_steps = short_steps + 1 if lengths.primal < _SHORT_STEP else 0

        residuals = total_residuals(group.advance(lengths.primal, lengths.dual, barrier, None))
        iterations += 1
        observe(residuals, barrier)
        if lengths.primal * bounds.max_change > _OUTGROWN and not goal:
            return finish(Termination.OUTGROWN)
        if not (valley.entered or goal or grid.layout.has_kinks or barrier > _VALLEY_BARRIER * 10):
            valley.observe(lengths.primal * bounds.max_change, newton.regularisation)
            if valley.entered:
                tolerance_factor = _CAREFUL_TOLERANCE_FACTOR
                barrier = max(barrier, _VALLEY_BARRIER)


def _linearise(group: NewtonGroup, grid: Grid, barrier: float) -> Residuals:
    """Evaluate the iterate where it stands, with the smoothing that suits this barrier parameter."""
    return total_residuals(group.advance(0, 0, barrier, smoothing_for(grid, barrier)))


def _is_finite(residuals: Residuals) -> bool:
    return math.isfinite(
        residuals.cost + residuals.log_slacks + residuals.defects + residuals.row_residuals + residuals.dual_error
    )


def _next_barrier(barrier: float, *, slowly: bool) -> float:
    """`slowly`, it falls only linearly. That is for where each fall sharpens kinks too, or narrows a valley."""
    lowered = _BARRIER_FACTOR * barrier
    if not slowly:
        lowered = min(lowered, barrier**_BARRIER_POWER)
    return lowered if lowered > TOLERANCE else _MIN_BARRIER


class _NewtonSteps:
    """Newton steps with inertia correction (the paper's Algorithm IC).

    It adds the least multiple δ_w of the identity (`regularisation`) that makes the whole problem convex.
    """

    def __init__(self, group: NewtonGroup, grid: Grid) -> None:
        self._group = group
        self.seams = SeamSolver(group, grid.layout)
        self.regularisation = 0.0
        self._last_needed = 0.0

    def compute(self, barrier: float, min_regularisation: float) -> StepBounds | None:
        """Leave a step in the slices, and return its bounds. None if no regularisation is enough."""
        self.regularisation = min_regularisation
        if bounds := self.repeat(barrier):
            return bounds
        if self._last_needed:
            first = self._last_needed / _REGULARISATION_DECAY
            growth = _REGULARISATION_GROWTH
        else:
            first = _FIRST_REGULARISATION
            growth = _FIRST_REGULARISATION_GROWTH
        self.regularisation = max(first, 2 * min_regularisation, _MIN_REGULARISATION)
        while self.regularisation < _MAX_REGULARISATION:
            if bounds := self.repeat(barrier):
                self._last_needed = self.regularisation
                return bounds
            self.regularisation *= growth
        return None

    def repeat(self, barrier: float) -> StepBounds | None:
        """The same under the current regularisation alone."""
        seams = self.seams.solve(barrier, self.regularisation)
        if not seams:
            return None
        bounds = total_bounds(self._group.expand(barrier, seams))
        return bounds if math.isfinite(sum(bounds)) else None


class _StepSearch:
    """Chooses step lengths by one of the two line searches, and changes to the other when that one stagnates."""

    def __init__(
        self, group: NewtonGroup, steps: int, newton: _NewtonSteps, first: Residuals, *, use_rollout: bool
    ) -> None:
        self._group = group
        self._steps = steps
        self._newton = newton
        self._filter = FilterSearch(group, steps, first)
        self._use_rollout = use_rollout
        self._searches = 0
        self._took_longest = True
        self.backtracks = 0

    def restart(self) -> None:
        """Forget the searches so far, as for a new barrier problem."""
        self._filter.clear()
        self._searches = 0

    def lengths(self, residuals: Residuals, bounds: StepBounds, barrier: float) -> StepLengths | None:
        self._searches += 1
        if self._searches > _ITERATIONS_PER_SEARCH:
            self._use_rollout = not self._use_rollout
            self.restart()
        longest = longest_step(bounds, barrier)
        if bounds.max_change < _TINY_STEP and primal_error(residuals) < ACCEPTABLE:
            return longest
        if self._use_rollout:
            return self._counted(rollout_search(self._group, self._steps, residuals, bounds, barrier), 1.0)
        if isinstance(self._group, SpeculativeGroup) and self._took_longest:
            self._group.expect(Speculation(longest.primal, longest.dual, barrier, self._newton.seams.guesses))
        lengths = self._filter.search(residuals, bounds, barrier, partial(self._newton.repeat, barrier))
        self._took_longest = lengths == longest
        return self._counted(lengths, longest.primal)

    def _counted(self, lengths: StepLengths | None, first: float) -> StepLengths | None:
        """Add a search's halvings of its `first` length to `backtracks`."""
        self.backtracks += max(round(math.log2(first / lengths.primal)), 0) if lengths else _FAILED_SEARCH
        return lengths
