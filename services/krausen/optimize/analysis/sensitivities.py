"""Post-optimal sensitivities: the derivatives of the optimal objective by each parameter.

By the envelope theorem (Fiacco 1983) they are the partial derivatives of the Lagrangian at the optimum, so they need no
further solve. One has no value if the multipliers that fit the optimum disagree on it: the objective has a corner.
"""

import math
from collections.abc import Iterator

import numpy as np

from krausen.base.typing import Floats
from krausen.codegen import LANES
from krausen.dynamics.numeric import initial_value
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.limits import sides_of
from krausen.dynamics.transcription.rollout import in_all_lanes, lagrangians
from krausen.dynamics.transcription.tiers import runs_compiled
from krausen.optimize.analysis.perturbation import PrimalDual, Response
from krausen.optimize.analysis.prices import DETERMINED, FAINT, pricing_of
from krausen.optimize.interior_point.iteration import smoothing_for
from krausen.optimize.nlp.start import StartResult
from krausen.problem.dependencies import all_dependencies, direct_dependencies
from krausen.problem.expressions.terms import term

# For up to this many parameters, differences on compiled code are quicker than the interpreter's exact pass.
_MOST_DIFFERENCED = {"euler": 40, "rk4": 40, "radau": 12}
# The relative step of the central differences.
_STEP = 1e-6
# In a model with kinks, it must stay within their rounding.
_STEP_AT_KINKS = 1e-8
# A change of a sensitivity is noise below this share of the objective's scale, per relative change of the parameter.
_NOISE = 1e-4
# The test moves multipliers that are not unique by many times themselves, and others by less than this share.
_MOVING = 0.5


def parameter_sensitivities(result: StartResult) -> dict[str, float]:
    """The derivative by each parameter that was not optimised, or NaN. It is for a search's final answer."""
    values = {each.name: each.value for each in result.grid.problem.parameters if not each.optimize}
    if result.multipliers is None or not values:
        return {}
    pricing = pricing_of(result)
    grid = pricing.grid
    found = dict(zip(values, _derivatives(grid, pricing.optimum, list(values)), strict=True))
    response = pricing.response
    reached = _names_behind_moving_limits(grid, response) if response else set()
    if response and (doubted := [name for name in values if name in reached]):
        for name, other in zip(doubted, _derivatives(grid, response.extrapolated(), doubted), strict=True):
            noise = _NOISE * grid.scales.objective / (abs(values[name]) or 1.0)
            if abs(other - found[name]) > DETERMINED * abs(found[name]) + noise:
                found[name] = math.nan
    return found


def _names_behind_moving_limits(grid: Grid, response: Response) -> set[str]:
    """All that can reach a limit whose multipliers are not unique. No other parameter's sensitivity is in doubt."""
    core = grid.layout.core
    if grid.layout.has_kinks:
        # A kink can share a price with a limit, as a second limit would.
        return {parameter.name for parameter in core.problem.parameters}
    before = response.before.multipliers
    moves = np.abs(response.after.multipliers - before).max(axis=0) / response.length
    moving = moves > np.maximum(FAINT, _MOVING * np.abs(before).max(axis=0))
    limits = [limit for limit, is_moving in zip(grid.layout.limits, moving.tolist(), strict=True) if is_moving]
    if not limits:
        return set()
    reads = {name: set(names) for name, names in direct_dependencies(core.problem).items()}
    for state in core.problem.states:
        parts = (state.rate, state.initial_expression, core.jumps.get(state.name))
        reads[state.name] = {name for part in parts if part for name in part.names}
    reached = {limit.subject for limit in limits if limit.subject}
    reached.update(name for side in sides_of(limits) for name in side.names)
    while more := {read for name in reached for read in reads.get(name, ())} - reached:
        reached |= more
    return reached


def _derivatives(grid: Grid, optimum: PrimalDual, names: list[str]) -> list[float]:
    """Those of the Lagrangian, in the user's units."""
    layout = grid.layout
    read = [layout.problem.parameters[index].name for index in layout.equations.parameters]
    starting = {
        name for state in layout.problem.states if state.initial_expression for name in state.initial_expression.names
    }
    # A parameter can also reach the first state, through the algebraic states of an amount.
    starting = all_dependencies(map(term, starting), direct_dependencies(layout.problem)) if starting else starting
    used = [name for name in names if name in starting or name in read]
    is_few = len(used) <= _MOST_DIFFERENCED[grid.scheme.method] and runs_compiled(grid)
    found = (_by_differences if is_few else _by_adjoint)(grid, optimum, read, used) if used else {}
    return [found.get(name, 0.0) / grid.objective_weight for name in names]


def _difference_steps(grid: Grid, names: list[str]) -> tuple[dict[str, Floats], Floats]:
    """Every parameter's value in pairs of columns, in which one of `names` is raised and lowered, and by how much."""
    stated = {each.name: each.value for each in grid.layout.problem.parameters}
    steps = (_STEP_AT_KINKS if grid.layout.has_kinks else _STEP) * np.array([abs(stated[x]) or 1.0 for x in names])
    columns = LANES * math.ceil(2 * len(names) / LANES)
    values = {name: np.full(columns, value) for name, value in stated.items()}
    for index, name in enumerate(names):
        values[name][2 * index : 2 * index + 2] += steps[index], -steps[index]
    return values, steps


def _first_states(grid: Grid, values: dict[str, Floats]) -> Iterator[tuple[int, Floats]]:
    """Each variable whose first value is computed, with that value, scaled."""
    layout = grid.layout
    for variable, state in enumerate(layout.problem.states, layout.first_model_state):
        if state.initial_expression:
            yield (
                variable,
                initial_value(layout.problem, state.initial_expression, values) / grid.scales.variables[variable],
            )


def _by_adjoint(grid: Grid, optimum: PrimalDual, read: list[str], names: list[str]) -> dict[str, float]:
    """All at once, in one pass of the interpreter."""
    from krausen.dynamics.transcription.interpreted.gradient import lagrangian_gradient

    by_parameters, by_states = lagrangian_gradient(grid, *optimum, smoothing_for(grid, 0.0))
    found = dict(zip(read, by_parameters.tolist(), strict=True))
    if any(state.initial_expression for state in grid.layout.problem.states):
        values, steps = _difference_steps(grid, names)
        for variable, first in _first_states(grid, values):
            above, below = np.resize(first, 2 * len(names)).reshape(-1, 2).T
            for index in np.flatnonzero(above != below).tolist():
                slope = (above[index] - below[index]) / (2 * steps[index])
                gain = slope * by_states[variable - grid.layout.first_model_state]
                found[names[index]] = found.get(names[index], 0.0) + float(gain)
    return found


def _by_differences(grid: Grid, optimum: PrimalDual, read: list[str], names: list[str]) -> dict[str, float]:
    """Each pair of lanes of the rollout kernel evaluates the Lagrangian with one parameter raised and lowered."""
    layout = grid.layout
    weights = np.zeros((grid.steps + 1, layout.state_count + len(layout.general_limits)))
    weights[:-1, : layout.state_count] = optimum.costates[1:]
    weights[:, layout.state_count :] = optimum.multipliers[:, layout.general_limits]
    lanes = in_all_lanes(optimum.points)
    values, steps = _difference_steps(grid, names)
    columns = len(values[names[0]])
    table = np.array([values[name] for name in read]).reshape(len(read), columns)
    firsts = [(variable, np.broadcast_to(first, columns)) for variable, first in _first_states(grid, values)]
    found = []
    for start in range(0, columns, LANES):
        batch = slice(start, start + LANES)
        for variable, first in firsts:
            lanes[0, variable] = first[batch]
        found.append(lagrangians(grid, lanes, weights, table[:, batch].copy(), smoothing_for(grid, 0.0)))
    above, below = np.concatenate(found).reshape(-1, 2)[: len(names)].T
    return dict(zip(names, ((above - below) / (2 * steps)).tolist(), strict=True))
