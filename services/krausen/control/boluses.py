"""Boluses: the optimised parameters that act only through events, such as the size of a shot of feed.

Every other optimised parameter acts from the start, so only a bolus can be revised while the batch runs.
"""

import math

from krausen.dynamics.recipes.orders import first_orders, ordered
from krausen.problem.dependencies import all_dependencies, direct_dependencies
from krausen.problem.model import Problem


def bolus_times(problem: Problem) -> dict[str, float]:
    """Each bolus, with the time of the first event that reads it. That of an event on a condition is infinite."""
    problem = ordered(problem)
    direct = direct_dependencies(problem)
    continuous = all_dependencies(
        [
            *(part for state in problem.states for part in (state.rate, state.initial_expression, state.amount)),
            *(side for constraint in problem.path_constraints for side in (constraint.left, constraint.right)),
            problem.objective.integral if problem.objective else None,
        ],
        direct,
    )
    candidates = {each.name for each in problem.parameters if each.optimize and each.min < each.max} - continuous
    times: dict[str, float] = {}
    for event in problem.events:
        for name in sorted(candidates & all_dependencies((value for _, value in event.changes), direct)):
            times[name] = min([times.get(name, math.inf), *event.times])
    return times


def settable_constants(problem: Problem) -> list[str]:
    """Those of a move's constants that a plant is given while it runs: the boluses, and a recipe's orders."""
    return [*bolus_times(problem), *first_orders(problem)]
