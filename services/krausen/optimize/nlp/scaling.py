"""Automatic scaling: a typical size for each variable, limit and kink, and for the objective, from a trajectory.

Scaling decides whether an interior-point method succeeds, and what its tolerance means. Variables are scaled by their
largest values, and constraints and the objective by the norms of their gradients.
"""

import math
from dataclasses import replace

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid, Scales, scales_of
from krausen.dynamics.transcription.layout import lay_out
from krausen.dynamics.transcription.rollout import TrajectorySizes, measure_sizes
from krausen.dynamics.transcription.schemes import Scheme
from krausen.optimize.nlp.trajectory import auxiliary_values
from krausen.problem.model import Control, Problem

# A range this much wider than the values in use is a way of saying "no limit", and is no guide to size.
_WIDEST_RANGE = 1e3
# A trajectory is badly scaled once it is this many times a scale.
OUTGROWN = 100.0
# Or once it has shrunk to this fraction of one.
_SHRUNK = 1e-3
# States that have shrunk to this fraction of their scales began from a blow-up.
_COLLAPSED = 1e-5
# A variable below this fraction of its fallback size says nothing of its own.
_NEXT_TO_ZERO = 1e-7
# A control's scale is raised until a change of that size has this much effect.
_MIN_EFFECT = 0.1
# An objective below this fraction of its scale is zero.
_ZERO = 1e-12


def provisional_grid(problem: Problem, scheme: Scheme, inner: tuple[float, ...] = ()) -> Grid:
    """The problem's grid, with scales from the file alone. They serve until there is a trajectory."""
    layout = lay_out(problem, inner)
    users_problem = problem
    problem = layout.problem
    controls = [_stated_size(problem.controls[index]) for index in layout.controls]
    states = [abs(state.initial) or _nearest_bound(state.min, state.max) for state in problem.states]
    duration = [] if layout.duration is None else [problem.horizon.duration]
    chosen = [
        abs(each.value) or _nearest_bound(each.min, each.max)
        for each in map(problem.parameters.__getitem__, layout.optimised)
    ]
    variables = [*controls, *(controls[index] for index in layout.held), *duration, *chosen, *states]
    return Grid(users_problem, scheme, scales_of(layout, np.array(variables)), inner=inner)


def _stated_size(control: Control) -> float:
    width = control.max - control.min
    return width if math.isfinite(width) else abs(control.guess or 0) or _nearest_bound(control.min, control.max)


def _nearest_bound(*bounds: float) -> float:
    return min((abs(bound) for bound in bounds if bound and math.isfinite(bound)), default=1.0)


def scaled_to(grid: Grid, points: Floats, fallback: Floats, *, trust_controls: bool) -> Grid:
    """Scales that suit these points. A variable that stays next to zero takes its size from `fallback`.

    With `trust_controls`, a control is taken at its size however small, unless that is exactly zero.
    """
    layout = grid.layout
    sizes = np.abs(points).max(axis=0)
    trusted = sizes > _NEXT_TO_ZERO * fallback
    trusted[layout.first_model_state :] |= points[0, layout.first_model_state :] != 0
    trusted[: len(layout.controls)] |= trust_controls & (sizes[: len(layout.controls)] > 0)
    sizes = np.where(trusted, sizes, fallback)
    count = len(layout.controls)
    controls = [layout.problem.controls[index] for index in layout.controls]
    ranges = np.array([control.max - control.min for control in controls])
    sizes[:count] = np.where(ranges < _WIDEST_RANGE * sizes[:count], ranges, sizes[:count])
    for variable, _, size in auxiliary_values(grid, points):
        sizes[variable] = np.abs(size).max() or sizes[variable]

    def measure() -> tuple[Grid, TrajectorySizes]:
        sizes[count : count + len(layout.held)] = sizes[list(layout.held)]
        scaled = replace(grid, scales=scales_of(layout, sizes))
        return scaled, measure_sizes(scaled, points)

    scaled, measured = measure()
    # On a scale at which a control does nothing, its gradient would pass for zero and any point for an optimum.
    stated = np.array([_stated_size(control) for control in controls])
    effects = measured.control_effects
    weak = np.flatnonzero((effects > 0) & (effects < _MIN_EFFECT) & (sizes[:count] < stated))
    if weak.size:
        sizes[weak] = np.minimum(stated[weak], sizes[weak] * _MIN_EFFECT / effects[weak])
        scaled, measured = measure()
    limits = scaled.scales.limits.copy()
    limits[[limit.constraint is not None for limit in layout.limits]] = _or_one(measured.constraint_gradient_norms)
    # Near a kink its operands are equal, so the smaller tells their size there, unless it is a plain zero.
    smaller, larger = np.sort(measured.kink_operands, axis=1).T
    kinks = _or_one(np.where(smaller > 0, smaller, larger))
    return replace(grid, scales=Scales(sizes, limits, kinks, measured.cost_gradient_norm / grid.steps or 1.0))


def _or_one(sizes: Floats) -> Floats:
    return np.where(sizes > 0, sizes, 1.0)


def has_collapsed(grid: Grid, better: Grid) -> bool:
    """Whether the states have left scales as large as a blow-up gives. The objective's scale then means nothing."""
    states = slice(grid.layout.first_model_state, None)
    return bool((better.scales.variables[states] < _COLLAPSED * grid.scales.variables[states]).any())


def left_a_blow_up(grid: Grid, better: Grid) -> bool:
    """Whether they have collapsed from far above what the file states, and have not just dwindled to nothing."""
    states = slice(grid.layout.first_model_state, None)
    stated = provisional_grid(grid.problem, grid.scheme, grid.inner).scales.variables[states]
    return has_collapsed(grid, better) and bool((grid.scales.variables[states] > OUTGROWN * stated).any())


def rescaled(grid: Grid, points: Floats, objective: float) -> Grid | None:
    """Better scales for a trajectory that has left its own far behind, or None if those still serve."""
    if not np.isfinite(points).all():
        return None
    # A control that is next to zero is usually just off. If the objective is too, the scale hid what matters.
    hidden = abs(objective) < _SHRUNK * grid.scales.objective
    better = scaled_to(grid, points, grid.scales.variables, trust_controls=hidden)
    size = max(better.scales.objective, abs(objective) if math.isfinite(objective) else 0.0)
    if abs(objective) < _ZERO * grid.scales.objective and not has_collapsed(grid, better):
        # An objective that has fallen to zero has no size of its own.
        size = max(size, grid.scales.objective)
    ratios = np.append(better.scales.variables / grid.scales.variables, size / grid.scales.objective)
    if ratios.max() < OUTGROWN and ratios.min() > _SHRUNK:
        return None
    return replace(better, scales=replace(better.scales, objective=size))
