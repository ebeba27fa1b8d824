"""Walks over a grid, as the rollout kernel makes them: simulations, and the measuring of sizes.

`points` are scaled, and have the shape (grid points, the layout's variables, trajectories).
"""

from functools import lru_cache

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.interpreted.functions import BatchFunction, InterpretedModel, interpreted_model
from krausen.dynamics.transcription.interpreted.stepper import InterpretedStepper
from krausen.dynamics.transcription.rollout_modes import FINITE, STEEPEST
from krausen.dynamics.transcription.scaled import size_probes
from krausen.dynamics.transcription.unstacking import Members, as_one_member, unstacked


@np.errstate(all="ignore")
def simulate_into(grid: Grid, points: Floats, *, clip: bool) -> Floats:
    """Write the states. Returns a column for each trajectory: its cost, its first failed step and its violations."""
    members = unstacked(grid.layout) or as_one_member(grid.layout)
    layout = members.layout
    model = interpreted_model(layout)
    constants = members.constants_of(grid.constants())
    stepper = InterpretedStepper(model, grid.scheme, constants)
    count = points.shape[-1]
    controls = len(layout.controls)
    progress = grid.progress[:, None].repeat(count, axis=1)
    reached = np.ascontiguousarray(points.transpose(0, 2, 1)[..., members.variables])
    lowest, highest = _state_bounds(members, constants) if clip else (-np.inf, np.inf)
    summary = np.zeros((2 + len(grid.layout.limits), count))
    cost, failed_at = summary[:2]
    failed_at[:] = np.inf
    for index in range(grid.steps):
        variables = reached[index].clip(lowest, highest)
        end = stepper.advance(variables, progress[index])
        is_finite = np.abs(end).sum(axis=(1, 2)) < FINITE
        if not is_finite.all():
            failed_at[~is_finite] = np.minimum(failed_at[~is_finite], index)
            end[~is_finite, :, :-1] = variables[~is_finite, :, controls:]
            end[~is_finite, :, -1] = 0.0
        cost += end[..., -1].sum(axis=1)
        reached[index + 1, ..., controls:] = end[..., :-1]
    kept = reached.clip(lowest, highest)
    points.transpose(0, 2, 1)[..., members.variables] = kept
    cost += model.terms((), at_end=True).values(_at_end(members, kept[-1]), progress[-1], constants)[0].sum(axis=(1, 2))

    flat = reached.reshape(-1, *reached.shape[2:])
    terms = model.terms(range(len(layout.limits)), at_end=False).values(flat, np.concatenate(progress), constants)[0]
    margins = terms[..., :-1].reshape(*reached.shape[:-1], -1)
    misses = np.fmax(np.where([each.relation == "==" for each in layout.limits], np.abs(margins), -margins), 0.0)
    worst = np.where([each.at_steps for each in layout.limits], misses.max(axis=0), misses[-1])
    summary[2:].T[:, members.limits] = worst
    return summary


def _at_end(members: Members, variables: Floats) -> Floats:
    """With the last controls in their held copies, which a step that failed has not put there."""
    layout = members.layout
    variables = variables.copy()
    variables[..., len(layout.controls) : layout.free.start] = variables[..., layout.held]
    return variables


def _state_bounds(members: Members, constants: Floats) -> tuple[Floats, Floats]:
    layout = members.layout
    lowest = np.full((len(members), layout.size), -np.inf)
    highest = -lowest
    for limit, offsets in zip(layout.limits, constants[:, layout.slots.limit_offsets].T, strict=True):
        if limit.kind == "state":
            (lowest if limit.sign > 0 else highest)[:, limit.variable] = -limit.sign * offsets
    return lowest, highest


@np.errstate(all="ignore")
def probe_sizes(grid: Grid, points: Floats) -> Floats:
    """The largest, the mean and the last size of each of the `size_probes`, along one trajectory."""
    stack = grid.layout
    members = unstacked(stack) or as_one_member(stack)
    layout = members.layout
    constants = members.constants_of(grid.constants())
    sizes = np.abs(_probes(interpreted_model(layout))(points[:, members.variables], grid.progress, constants)[0])
    sizes[~(sizes < STEEPEST)] = 0.0
    own = np.array([sizes.max(axis=0), sizes.sum(axis=0) / grid.steps, sizes[-1]])
    general = len(layout.general_limits)
    costs, gradients, kinks, effects = np.split(own, [2, 2 + general, own.shape[-1] - len(layout.controls)], axis=-1)
    by_limit = np.zeros((3, len(stack.limits)))
    by_limit[:, members.limits[:, layout.general_limits]] = gradients
    by_control = np.zeros((3, len(stack.controls)))
    by_control[:, members.variables[:, : len(layout.controls)]] = effects
    by_control[:, members.variables[0, members.shared[members.shared < len(layout.controls)]]] = effects.max(axis=1)[
        :, members.shared[members.shared < len(layout.controls)]
    ]
    operands = np.zeros((3, len(grid.scales.kinks), 2))
    own_kinks = members.constants[:, layout.slots.kink_widths] - stack.slots.kink_widths.start
    operands[:, own_kinks] = kinks.reshape(3, *own_kinks.shape, 2)
    # The objective's size is that of one scenario's.
    return np.hstack([costs.mean(axis=1), by_limit[:, stack.general_limits], operands.reshape(3, -1), by_control])


@lru_cache(maxsize=8)
def _probes(model: InterpretedModel) -> BatchFunction:
    return BatchFunction(model.symbols, [size_probes(model.symbols)])
