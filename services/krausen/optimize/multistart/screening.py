"""Screening: where iterations are dear, the starts run on a cheaper grid, and only the best few go on to the real one.

The cost of an iteration is its *work*: a figure from the problem's size alone, near to seconds on one core of a laptop.
Unlike a clock, it is the same on every machine.
"""

from dataclasses import replace

import numpy as np

from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.rollout import Rollout, profile_of, roll_out
from krausen.dynamics.transcription.schemes import Scheme
from krausen.dynamics.transcription.tiers import interpreted_iteration_cost, is_beyond_compiling
from krausen.optimize.nlp.scaling import provisional_grid
from krausen.optimize.nlp.start import Guess
from krausen.optimize.nlp.transfer import interpolated
from krausen.problem.overrides import with_horizon

# Screening pays where an iteration takes this much work, and the cheaper grid takes this many times less.
_WORTH_SCREENING = 8e-4
_MIN_SAVING = 2.5
# A screening grid has this many steps, or twice as many, and so on. A short horizon keeps its own.
_MIN_STEPS = 128
# Its simulation of the first guess must stay within this share of the real grid's.
_FAITHFUL = 5e-3


def iteration_work(grid: Grid) -> float:
    """The work of one interior-point iteration. It is fitted to the examples, and good to a factor of two."""
    layout = grid.layout
    if is_beyond_compiling(grid):
        return interpreted_iteration_cost(grid)
    square = layout.size**2
    substep = {"euler": 0.002 * square, "rk4": 0.012 * square, "radau": 0.7 + 0.022 * len(layout.problem.states) ** 3}
    step = 0.1 + 0.004 * square + grid.scheme.substeps * substep[grid.scheme.method] * (2 if layout.has_kinks else 1)
    return 1e-6 * (150 + grid.steps * step)


def is_dear(grid: Grid) -> bool:
    """Whether iterations on this grid take so much work that screening may pay."""
    return iteration_work(grid) >= _WORTH_SCREENING


def screening_grid(first: Guess) -> Grid | None:
    """The cheapest grid that needs no more compiling and follows the first guess, or None if none would pay."""
    grid = first.grid
    affordable = [each for each in _coarser_grids(grid) if iteration_work(each) * _MIN_SAVING < iteration_work(grid)]
    if not affordable:
        return None
    true = roll_out(grid, profile_of(grid, first.points))
    return next((each for each in sorted(affordable, key=iteration_work) if _follows(each, first, true)), None)


def midpoints(steps: int) -> tuple[float, ...]:
    """The inner points that cut every step in half."""
    return tuple(step + 0.5 for step in range(steps))


def _coarser_grids(grid: Grid) -> list[Grid]:
    own = grid.problem.horizon.steps
    # Where plans leap through a limit between two points, they would do so all the more on longer steps.
    halved = grid.inner == midpoints(own)
    # A hold or a limit on moves counts in steps, so on other steps it would be another problem.
    plain = provisional_grid(grid.problem, grid.scheme).layout
    counts = (
        []
        if plain.core.previous or any(each.fixed for each in grid.problem.controls)
        else [_MIN_STEPS << power for power in range(4)]
    )
    grids = []
    for steps in (*(count for count in counts if 2 * count <= own), own):
        coarse = provisional_grid(with_horizon(grid.problem, steps), grid.scheme, midpoints(steps) if halved else ())
        schemes = (Scheme(grid.scheme.method, 1 << power) for power in range(8))
        if coarse.layout.key == (grid.layout if halved else plain).key:
            grids += [replace(coarse, scheme=each) for each in schemes if each.key == grid.scheme.key]
    return grids


def _follows(coarse: Grid, first: Guess, true: Rollout) -> bool:
    profile = profile_of(first.grid, first.points)
    controls = np.broadcast_to(profile.controls[0], (coarse.steps, profile.controls.shape[1]))
    rollout = roll_out(coarse, profile._replace(controls=controls))
    if true.first_failed_step is not None or rollout.first_failed_step is not None:
        return False
    sizes = np.abs(true.points).max(axis=0)
    real = interpolated(true.points, first.grid, coarse)
    count = len(coarse.layout.problem.states)
    return bool((np.abs(rollout.points[:, -count:] - real[:, -count:]) <= _FAITHFUL * sizes[-count:]).all())
