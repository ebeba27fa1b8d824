"""Conversions between points in the user's units and the scaled `Iterate` that slices hold."""

from collections import Counter

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.lowering.scenarios import SO_FAR
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.layout import Layout
from krausen.optimize.nlp.start import Guess
from krausen.optimize.protocol import Iterate
from krausen.optimize.slices.kernels.interface import iterate_fields, rows_of, step_and_end_fields


def first_iterate(guess: Guess, push: float, *, elastic: bool) -> Iterate:
    """Scale a guess, and move it at least `push` inside its bounds. Slacks and multipliers are left at zero."""
    grid = guess.grid
    layout = guess.grid.layout
    fields, end_fields = step_and_end_fields(layout, elastic=elastic)
    lower = np.full(layout.size, -np.inf)
    upper = np.full(layout.size, np.inf)
    for limit in layout.limits:
        if not limit.constraint and not (elastic and limit.kind == "state"):
            side = lower if limit.sign > 0 else upper
            side[limit.variable] = limit.bound / grid.scales.variables[limit.variable]
    room = push * np.minimum(1, upper - lower)
    variables = guess.points / grid.scales.variables
    points = np.zeros((len(variables), fields.width), order="F")
    given = slice(layout.first_model_state, layout.size)
    points[:, fields.variables] = np.clip(variables, lower + room, upper - room)
    points[0, given] = variables[0, given]
    if guess.costates is not None:
        points[:, fields.costates] = guess.costates * costate_scales(grid)
        points[0, fields.costates] = 0
    elif layout.core.scenarios and not elastic:
        points[1:, fields.costates] = _costates_of_integrals(layout) * costate_scales(grid)
    end = np.zeros(end_fields.width)
    end[: fields.costates.stop] = points[-1, : fields.costates.stop]
    return Iterate(points, end)


def _costates_of_integrals(layout: Layout) -> Floats:
    """Those of the states that gather the scenarios' objectives. Without them, the integrand has no curvature."""
    scenarios = layout.core.scenarios
    counts = Counter(each.copies.get(SO_FAR, SO_FAR) for each in scenarios)
    shares = [counts[state.name] / len(scenarios) for state in layout.problem.states]
    return np.append(np.zeros(len(layout.passed)), shares)


def clear_inactive_rows(layout: Layout, points: Floats, *, elastic: bool) -> None:
    """Zero the slacks and multipliers of limits that bind nowhere here. A finished run has no use for them."""
    fields = iterate_fields(layout, rows_of(layout, layout.step_limits, elastic))
    slacks = points[:, fields.slacks]
    multipliers = points[:, fields.multipliers]
    inactive = ~(np.abs(multipliers[:-1]) > slacks[:-1]).any(axis=0)
    slacks[:, inactive] = 0
    multipliers[:, inactive] = 0


def unscale(grid: Grid, iterate: Iterate) -> tuple[Floats, Floats]:
    """An iterate's points and costates in the user's units."""
    size = grid.layout.size
    controls = len(grid.layout.controls)
    points = iterate.points[:, :size] * grid.scales.variables
    points[-1, :controls] = points[-2, :controls]
    return points, iterate.points[:, size : 2 * size - controls] / costate_scales(grid)


def limit_multipliers(layout: Layout, of_points: Floats, of_end: Floats) -> Floats:
    """The multipliers of an iterate's `points` and `end` in one table, with a column for each limit."""
    multipliers = np.zeros((len(of_points), len(layout.limits)), order="F")
    multipliers[:-1, layout.step_limits] = of_points[:-1]
    multipliers[-1, layout.end_limits] = of_end
    multipliers[0, [limit.given_at_start for limit in layout.limits]] = 0
    return multipliers


def costate_scales(grid: Grid) -> Floats:
    """The factors that turn costates in the user's units into scaled ones."""
    return grid.scales.variables[len(grid.layout.controls) :] * grid.objective_weight
