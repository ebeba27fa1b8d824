"""The solver of one window, which tries ever more costly ways until one gives a plan.

1. A short interior-point run, warm from the last solution. Nearly every step ends here.
2. A full solve from the same point, with feasibility restoration.
3. If that proves infeasible, a solve with each constraint relaxed by the violation that restoration left.
   If it stalls, one with the path constraints eased a little, since they may leave no interior, and to a larger
   barrier, since a flat optimum may leave the last one to rounding errors.
4. The second and third again, from a cold first guess.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.control.mpc.horizon import WindowGrid
from krausen.dynamics.numeric import evaluate
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.layout import Layout
from krausen.dynamics.transcription.limits import Limit
from krausen.optimize.algorithms.newton import solve_newton
from krausen.optimize.algorithms.restoration import restore_feasibility
from krausen.optimize.algorithms.runs import RunSettings, drive
from krausen.optimize.interior_point.convergence import IterationStats, RunResult, Termination
from krausen.optimize.multistart.guesses import first_guess
from krausen.optimize.nlp.iterates import first_iterate, unscale
from krausen.optimize.nlp.start import Guess, IterationLog, StartResult
from krausen.optimize.nlp.trajectory import values_along
from krausen.optimize.protocol import Iterate
from krausen.optimize.slices.group import LocalGroup
from krausen.optimize.slices.kernels.interface import IterateFields, iterate_fields, rows_of
from krausen.optimize.slices.slice import make_ready

# A warm run's first barrier parameter: that at which the last run ended. A larger one moves away from a good start.
_WARM_BARRIER = 1e-9
# How far inside their bounds its scaled variables start.
_WARM_BOUND_PUSH = 1e-7
# The same two where the window has gained inner points, at which the start breaks a limit.
_CHANGED_BARRIER = 1e-5
_CHANGED_BOUND_PUSH = 1e-4
# The iterations after which it gives up.
_WARM_ITERATIONS = 50
# Kinks are sharp at that barrier, so a run that must move one only crawls, and a cold start is sooner there.
_KINKED_ITERATIONS = 20
_COLD_ITERATIONS = 1000
# A full solve has stalled after this many backtracks. The next one ends at this barrier parameter.
_STALLED_BACKTRACKS = 400
_EASED_BARRIER = 1e-7
# Restoration has found a feasible point when no scaled constraint is violated by more than this.
_FEASIBLE = 1e-6
# A relaxed constraint needs an interior. So it is moved by this share of its violation more than it must be,
_RELATIVE_MARGIN = 1e-3
# and by this share of its scale.
_ABSOLUTE_MARGIN = 1e-6


class NoPlanError(Exception):
    """A step found no plan. Its text says why, as the end of a sentence."""


@dataclass(eq=False)
class StepBudget:
    """The time that one step may take. It counts the iterations, and raises NoPlanError at the deadline."""

    # The deadline, by `perf_counter`.
    ends: float
    iterations: int = 0
    ran_out: bool = False
    # Whether a full solve has stalled, as the step's later ones then would.
    has_stalled: bool = False

    def spend(self, _stats: object) -> None:
        self.iterations += 1
        self.check()

    def check(self) -> None:
        if perf_counter() > self.ends:
            self.ran_out = True
            raise NoPlanError("the deadline passed")


class WindowSolution(NamedTuple):
    """The iterate that solves a window."""

    # On the scales of the grid that was asked for.
    iterate: Iterate
    # Whether it may break constraints: they were relaxed, or were kept on other scales.
    relaxed: bool


def compile_all(grid: Grid) -> None:
    """Compile all the code that `solve_window` can call for."""
    for elastic in (False, True):
        make_ready(grid, elastic=elastic)


def step_and_end_fields(layout: Layout) -> list[IterateFields]:
    """Where the parts of an iterate lie, in the row of a step and in that of the end."""
    return [iterate_fields(layout, rows_of(layout, rows, False)) for rows in (layout.step_limits, layout.end_limits)]


def solve_window(
    grid: WindowGrid,
    start: Iterate,
    budget: StepBudget,
    *,
    was_relaxed: bool,
    is_changed: bool = False,
    may_relax: bool = True,
) -> WindowSolution:
    """Solve from `start`, which is changed. Raises NoPlanError.

    `was_relaxed` says that the constraints are likely to be out of reach, so that a warm run is not worth trying.
    `is_changed` says that `start` solves a window with other inner points. Without `may_relax`, constraints that are
    out of reach give the plan that breaks them least, whatever its objective.
    """
    budget.check()
    if not was_relaxed:
        barrier = _CHANGED_BARRIER if is_changed else _WARM_BARRIER
        push = _CHANGED_BOUND_PUSH if is_changed else _WARM_BOUND_PUSH
        run, last = run_from(grid, start, barrier, push, budget)
        if run.end is Termination.CONVERGED:
            return WindowSolution(last, relaxed=False)
    # A wild measurement overflows, and the solver then says that the model is not finite.
    with np.errstate(all="ignore"):
        with suppress(NoPlanError):
            return _solve_or_relax(grid, Guess(grid, *unscale(grid, start)), budget, was_relaxed, may_relax)
        budget.check()
        return _solve_or_relax(grid, first_guess(grid, 0, 0), budget, was_relaxed=False, may_relax=may_relax)


def set_initial_state(grid: Grid, points: Floats) -> None:
    """Write the present state into scaled points."""
    layout = grid.layout
    first = grid.layout.first_model_state
    points[0, first : layout.size] = [state.initial for state in layout.problem.states] / grid.scales.variables[first:]


def run_from(
    grid: WindowGrid, start: Iterate, barrier: float, push: float, budget: StepBudget
) -> tuple[RunResult, Iterate]:
    """One short interior-point run. `start` is changed."""
    _push_inside(grid, start, push)
    kinked = grid.layout.has_kinks
    max_iterations = _KINKED_ITERATIONS if kinked else _WARM_ITERATIONS
    settings = RunSettings(barrier, min_slack=push, max_iterations=max_iterations, rollout_first=kinked)
    return drive(LocalGroup(1), grid, start, settings, budget.spend)


def _push_inside(grid: WindowGrid, start: Iterate, push: float) -> None:
    """Move the variables off their bounds, since a slack that starts next to zero gets a huge multiplier."""
    layout = grid.layout
    low, high, width = grid.box
    room = push * width
    variables = start.points[:, : layout.size]
    given = variables[0, layout.first_model_state :].copy()
    np.minimum(np.maximum(variables, low + room), high - room, out=variables)
    variables[0, layout.first_model_state :] = given
    start.end[: layout.size] = variables[-1]


def _solve_or_relax(
    grid: WindowGrid, guess: Guess, budget: StepBudget, was_relaxed: bool, may_relax: bool
) -> WindowSolution:
    """A full solve, and another with relaxed constraints if those are out of reach."""
    # The last run's iterate, which has the slacks and multipliers that a result leaves out.
    runs: list[Iterate] = []

    def driver(
        grid: Grid, first: Iterate, order: RunSettings, report: Callable[[IterationStats], None]
    ) -> tuple[RunResult, Iterate]:
        # A guess may have been clipped to the bounds, and the present state is a fact even where it breaks them.
        set_initial_state(grid, first.points)
        run, last = drive(LocalGroup(1), grid, first, order, report)
        runs[:] = [last]
        return run, last

    def log() -> IterationLog:
        return IterationLog(0, _COLD_ITERATIONS, budget.spend)

    def answer(result: StartResult, relaxed: bool) -> WindowSolution:
        if result.status == "optimal" and result.grid.scales is grid.scales:
            return WindowSolution(runs[0], relaxed)
        costates = np.nan_to_num(result.costates)
        return WindowSolution(first_iterate(Guess(grid, result.points, costates), 0.0, elastic=False), relaxed=True)

    restored: Guess | StartResult = guess
    if was_relaxed:
        restored = restore_feasibility(driver, guess.grid, guess.points, log(), max_violation=_FEASIBLE)
    result = restored if isinstance(restored, StartResult) else None
    if result is None and not budget.has_stalled:
        result = solve_newton(driver, guess, replace(log(), max_backtracks=_STALLED_BACKTRACKS))
    if result is None or result.status not in ("optimal", "infeasible"):
        budget.has_stalled = True
        eased = Guess(replace(grid, own_layout=_eased_layout(grid)), guess.points, guess.costates)
        result = solve_newton(driver, eased, log(), final_barrier=_EASED_BARRIER)
    if result.status == "optimal":
        return answer(result, relaxed=False)
    if result.status != "infeasible":
        raise NoPlanError(result.reason)
    if not may_relax:
        return answer(result, relaxed=True)
    relaxed_grid = replace(grid, own_layout=_relaxed_layout(grid, result.points))
    second = solve_newton(driver, Guess(relaxed_grid, result.points, guess.costates), log())
    # Where relaxing leaves no room to optimise in, the plan that breaks the constraints least is the answer.
    return answer(second if second.status == "optimal" else result, relaxed=True)


def _eased_layout(grid: Grid) -> Layout:
    """The layout with its path inequalities moved by a margin. A state may be where one control alone keeps them."""
    limits = [
        replace(limit, bound=limit.bound - limit.sign * _ABSOLUTE_MARGIN * scale)
        if limit.is_breakable and limit.kind == "path" and limit.relation != "=="
        else limit
        for limit, scale in zip(grid.layout.limits, grid.scales.limits.tolist(), strict=True)
    ]
    return replace(grid.layout, limits=tuple(limits))


def _relaxed_layout(grid: Grid, points: Floats) -> Layout:
    """The layout with its constraints moved just far enough for these points."""
    values = values_along(grid, points)
    limits = [
        _relaxed(limit, _gaps(limit, points, values), scale) if limit.is_breakable else limit
        for limit, scale in zip(grid.layout.limits, grid.scales.limits.tolist(), strict=True)
    ]
    return replace(grid.layout, limits=tuple(limits))


def _gaps(limit: Limit, points: Floats, values: Mapping[str, Any]) -> Floats:
    """The constraint's value less its bound, at each point where it applies."""
    sides = limit.constraint
    value = evaluate(sides.left, values) - evaluate(sides.right, values) if sides else points[:, limit.variable]
    gaps = np.broadcast_to(value - limit.bound, len(points))
    gaps = np.nan_to_num(gaps * values[limit.gate] if limit.gate else gaps)
    if not limit.at_end:
        gaps = gaps[:-1]
    if not limit.at_steps:
        return gaps[len(points) - 1 :]
    return gaps[1:] if limit.given_at_start else gaps


def _relaxed(limit: Limit, gaps: Floats, scale: float) -> Limit:
    if limit.relation == "==":
        # No one bound would do for an equality along the way.
        return limit if limit.at_steps else replace(limit, bound=float(gaps[0]))
    violation = float((-limit.sign * gaps).max(initial=0.0))
    if violation > 0:
        shift = violation * (1 + _RELATIVE_MARGIN) + _ABSOLUTE_MARGIN * scale
        return replace(limit, bound=limit.bound - limit.sign * shift)
    return limit
