"""A *run*: one unbroken iteration on a group of slices, from a loaded iterate to its end.

A start takes one or more. This is the part that a coordinator can take over, since it needs no compiler and no
derivatives: all of that is behind the group.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.unstacking import unstacked
from krausen.optimize.algorithms.admm import run_admm
from krausen.optimize.interior_point.convergence import IterationStats, RunResult, primal_error
from krausen.optimize.interior_point.iteration import iterate, smoothing_for
from krausen.optimize.interior_point.speculative import SpeculativeGroup
from krausen.optimize.protocol import Iterate, Residuals, SliceGroup
from krausen.optimize.slices.scenario_group import LocalScenarioGroup, ScenarioGroup

# Restoration has found the least violation once its complementarity and its primal error are below this.
_RESTORATION_TOLERANCE = 1e-6
# A penalty per step that is then still above this will not go away, since about μ for each row is all that can.
_LASTING_PENALTY = 1e4 * _RESTORATION_TOLERANCE


@dataclass(frozen=True)
class RunSettings:
    """What a run is to do."""

    # The first barrier parameter.
    barrier: float
    # None resumes an iterate that has its slacks and multipliers, as `SliceGroup.read` gives it.
    min_slack: float | None
    max_iterations: int
    # Whether the rollout search goes first, and not the filter.
    rollout_first: bool = False
    # For feasibility restoration: stop once no limit is violated by this much.
    restoration_target: float | None = None
    # Whether the slices optimise on their own, as in `lagrangian`, and do not share Newton steps.
    admm: bool = False
    # Where on the central path to stop.
    final_barrier: float = 0.0
    # It is out of iterations too when its line searches have halved a step this often.
    max_backtracks: int | None = None

    @property
    def elastic(self) -> bool:
        return self.restoration_target is not None

    def cuts_by_scenario(self, grid: Grid) -> bool:
        """Whether its parts are blocks of scenarios, and not stretches of time."""
        return not self.admm and unstacked(grid.layout) is not None


class Driver(Protocol):
    """Carries out a run from its first iterate on some group of slices, and returns its last iterate too."""

    def __call__(
        self, grid: Grid, first: Iterate, settings: RunSettings, report: Callable[[IterationStats], None], /
    ) -> tuple[RunResult, Iterate]: ...


def drive(
    group: SliceGroup, grid: Grid, first: Iterate, settings: RunSettings, report: Callable[[IterationStats], None]
) -> tuple[RunResult, Iterate]:
    """With its group bound, this is a `Driver`. A run that is cut by scenarios has a group of its own."""
    if settings.cuts_by_scenario(grid):
        blocks = LocalScenarioGroup(grid, first, elastic=settings.elastic)
        return run_loaded(blocks, grid, settings, report), blocks.read()
    group.load(grid, first, elastic=settings.elastic)
    return run_loaded(group, grid, settings, report), group.read()


def run_loaded(
    group: SliceGroup | ScenarioGroup,
    grid: Grid,
    settings: RunSettings,
    report: Callable[[IterationStats], None],
    *,
    remote: bool = False,
) -> RunResult:
    """All of a run but moving its trajectories, for which a coordinator has shorter ways.

    `report` is called after each iteration, when the group can be read for a checkpoint. Each operation
    of a `remote` group costs a round trip.
    """
    target = settings.restoration_target
    weight = grid.objective_weight

    def observe(residuals: Residuals, barrier: float) -> None:
        stats = IterationStats(
            phase="optimize" if target is None else "restore",
            objective=residuals.cost / weight if target is None else math.nan,
            primal_residual=_violation(residuals),
            dual_residual=residuals.dual_error,
            seam_gap=residuals.seam_gap,
            barrier=barrier,
        )
        report(stats)

    if settings.min_slack is not None:
        group.start(settings.barrier, settings.min_slack, smoothing_for(grid, settings.barrier))
    if settings.admm and not isinstance(group, ScenarioGroup):
        return run_admm(group, grid, settings.barrier, settings.max_iterations, observe)
    return iterate(
        SpeculativeGroup(group) if remote else group,
        grid,
        settings.barrier,
        settings.max_iterations,
        observe,
        rollout_first=settings.rollout_first,
        goal=None if target is None else partial(_restoration_is_over, target, grid.steps),
        final_barrier=settings.final_barrier,
        max_backtracks=settings.max_backtracks,
    )


def _violation(residuals: Residuals) -> float:
    return max(primal_error(residuals), residuals.max_excess)


def _restoration_is_over(target: float, steps: int, residuals: Residuals) -> bool:
    """Whether it has reached its target, or plainly never will."""
    if _violation(residuals) < target:
        return True
    converged = max(residuals.max_complementarity, primal_error(residuals)) < _RESTORATION_TOLERANCE
    return converged and residuals.cost / steps > _LASTING_PENALTY
