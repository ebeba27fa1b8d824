"""Rollouts: quick simulations by the solver's own steps, for first guesses, scales and the choice of a scheme.

One compiled kernel takes `LANES` trajectories at once. It also measures sizes, and evaluates the Lagrangian. Until
a model is compiled, the interpreter stands in.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.codegen import LANES
from krausen.codegen.cache import CompiledCode, Sizes, compiled
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.rollout_modes import RolloutMode
from krausen.dynamics.transcription.tiers import code_key, note_interpreted_rollout, runs_compiled

_NOTHING = np.empty(0)
# The interpreter takes as many trajectories at once as have this many numbers.
_INTERPRETED_ENTRIES = 2**20


class Profile(NamedTuple):
    """What a rollout is given: a row of the layout's controls for each step, in the user's units, and the duration."""

    controls: Floats
    duration: float
    # The values of the layout's optimised parameters.
    parameters: tuple[float, ...] = ()


class TrajectorySizes(NamedTuple):
    """Sizes met along a trajectory, from which scales are chosen. Norms are maximum norms, in scaled variables."""

    cost_gradient_norm: float
    # For each limit that is not a plain bound.
    constraint_gradient_norms: Floats
    kink_operands: Floats
    # For each control: by about how many of their scales it moves the states over the horizon.
    control_effects: Floats


@dataclass(frozen=True, eq=False)
class Rollout:
    """A simulated trajectory. The states stand still over a step that is not finite."""

    # The layout's z at each grid point, in the user's units. The last row repeats the last controls.
    points: Floats
    cost: float
    # The worst scaled violation of each limit.
    violations: Floats
    first_failed_step: int | None


def rollout_code(grid: Grid) -> CompiledCode:
    """The rollout kernel of a grid's layout and scheme, compiled unless the cache has it."""

    def build() -> tuple[str, Sizes]:
        from krausen.dynamics.transcription.rollout_kernel import write_rollout

        return write_rollout(grid.layout, grid.scheme)

    return compiled(code_key("rollout", grid), build)


def roll_out(grid: Grid, profile: Profile, *, clip: bool = True) -> Rollout:
    """The rollout of one profile. With `clip`, states are held within their bounds."""
    return next(roll_out_all(grid, [profile], clip=clip))


def roll_out_all(grid: Grid, profiles: Iterable[Profile], *, clip: bool = True) -> Iterator[Rollout]:
    """The rollout of each profile. With `clip`, states are held within their bounds."""
    waiting = iter(profiles)
    limits = len(grid.layout.limits)
    is_compiled = runs_compiled(grid)
    at_once = LANES if is_compiled else max(_INTERPRETED_ENTRIES // (grid.steps * grid.layout.size), 1)
    while batch := list(islice(waiting, at_once)):
        points = np.empty((grid.steps + 1, grid.layout.size, LANES if is_compiled else len(batch)))
        for lane in range(points.shape[-1]):
            if lane < len(batch):
                _fill(points[:, :, lane], grid, batch[lane])
            else:
                points[:, :, lane] = points[:, :, 0]
        if is_compiled:
            summary = _run(grid, points, RolloutMode.CLIPPED if clip else RolloutMode.SIMULATE)
        else:
            from krausen.dynamics.transcription.interpreted.walks import simulate_into

            note_interpreted_rollout(grid)
            summary = simulate_into(grid, points, clip=clip)
        for lane in range(len(batch)):
            cost, failed_at = summary[:2, lane].tolist()
            failure = int(failed_at) if math.isfinite(failed_at) else None
            yield Rollout(points[:, :, lane] * grid.scales.variables, cost, summary[2 : 2 + limits, lane], failure)


def measure_sizes(grid: Grid, points: Floats) -> TrajectorySizes:
    """The sizes along a trajectory in the user's units."""
    if runs_compiled(grid):
        summary = _run(grid, in_all_lanes(points / grid.scales.variables), RolloutMode.MEASURE_SIZES)
        largest, mean, last = summary[2 + len(grid.layout.limits) :, 0].reshape(3, -1)
    else:
        from krausen.dynamics.transcription.interpreted.walks import probe_sizes

        largest, mean, last = probe_sizes(grid, points / grid.scales.variables)
    along = [grid.layout.limits[index].at_steps for index in grid.layout.general_limits]
    kinks = 2 + len(along)
    controls = len(mean) - len(grid.layout.controls)
    gradient = np.where(along, largest[2:kinks], last[2:kinks])
    return TrajectorySizes(
        float(max(mean[0], last[1])), gradient, largest[kinks:controls].reshape(-1, 2), mean[controls:]
    )


def in_all_lanes(points: Floats) -> Floats:
    """The points with one more axis, along which each lane has a copy."""
    return points.ravel().repeat(LANES).reshape(*points.shape, LANES)


def lagrangians(grid: Grid, points: Floats, multipliers: Floats, parameters: Floats, smoothing: float) -> Floats:
    """The Lagrangian for each of `LANES` sets of the parameters that are read. `points` are scaled, and have lanes too.

    A row of `multipliers` has the next point's costates, and then those of this point's limits that are not bounds.
    """
    return _run(grid, points, RolloutMode.LAGRANGIAN, parameters, multipliers, smoothing)[0, :]


def _run(
    grid: Grid,
    points: Floats,
    mode: RolloutMode,
    parameters: Floats | None = None,
    multipliers: Floats | None = None,
    smoothing: float = 0.0,
) -> Floats:
    code = rollout_code(grid)
    layout = grid.layout
    constants = grid.constants(smoothing)
    probes = 2 + len(layout.general_limits) + 2 * len(grid.scales.kinks)
    probes += len(layout.controls)
    summary = np.zeros((2 + len(layout.limits) + 3 * probes, LANES))
    memory = (
        np.empty(code.sizes["scratch"]),
        np.empty(code.sizes["tape"]),
        constants,
        constants[layout.slots.parameters].repeat(LANES) if parameters is None else parameters,
        layout.core.timeline.table if layout.core.timeline else _NOTHING,
        _NOTHING if multipliers is None else np.ascontiguousarray(multipliers),
        points,
        summary,
    )
    code.library.function("rollout", len(memory), 2)(*(array.ctypes.data for array in memory), grid.steps, mode)
    return summary


def _fill(points: Floats, grid: Grid, profile: Profile) -> None:
    """Write the scaled controls and the scaled first point."""
    layout = grid.layout
    scales = grid.scales.variables
    count = len(layout.controls)
    points[:-1, :count] = profile.controls / scales[:count]
    points[-1, :count] = points[-2, :count]
    first = [
        *(profile.controls[0, index] for index in layout.held),
        *([] if layout.duration is None else [profile.duration]),
        *profile.parameters,
        *(state.initial for state in layout.problem.states),
    ]
    points[0, count:] = first / scales[count:]


def profile_of(grid: Grid, points: Floats) -> Profile:
    """The controls, the duration and the optimised parameters of a trajectory in the user's units."""
    layout = grid.layout
    duration = grid.problem.horizon.duration if layout.duration is None else float(points[0, layout.duration])
    parameters = tuple(points[0, layout.first_optimised : layout.first_model_state].tolist())
    return Profile(points[:-1, : len(layout.controls)], duration, parameters)
