"""The comparison of starts' results: which is best, and which are the same optimum."""

import math
from collections.abc import Sequence

from krausen.optimize.interior_point.convergence import Termination
from krausen.optimize.nlp.start import StartResult

# Objectives this close are one optimum, and the earlier start keeps it, so that rounding does not pick the answer.
_TIE = 1e-7
# Optima whose objectives agree to this share are the same.
SAME = 1e-5
# A lead of this share is more than a scaled violation of the next size, or a screening grid, would explain.
_CLEAR_LEAD = 0.02
_ALL_BUT_FEASIBLE = 2e-3


def best_of(results: Sequence[StartResult]) -> int:
    """The index of the best optimum, else of the least infeasible result, else 0."""
    optimal = {i: cost_of(result) for i, result in enumerate(results) if result.status == "optimal"}
    if optimal:
        least = min(optimal.values())
        return next(index for index, cost in optimal.items() if cost <= least + _TIE * abs(least))
    infeasible = [index for index, result in enumerate(results) if result.status == "infeasible"]
    return min(infeasible, key=lambda index: results[index].infeasibility, default=0)


def distinct_optima(results: Sequence[StartResult], tolerance: float = SAME) -> list[list[int]]:
    """For each optimum, the best first, the indices of the results that reached it, the best first."""
    waiting = [index for index, result in enumerate(results) if result.status == "optimal"]
    groups = []
    while waiting:
        best = waiting.pop(best_of([results[index] for index in waiting]))
        groups.append([best, *(index for index in waiting if same_optimum(results[index], results[best], tolerance))])
        waiting = [index for index in waiting if index not in groups[-1]]
    return groups


def same_optimum(one: StartResult, other: StartResult, tolerance: float = SAME) -> bool:
    """Whether two results' objectives agree, or are both next to zero."""
    scale = min(one.grid.scales.objective, other.grid.scales.objective)
    return math.isclose(one.objective, other.objective, rel_tol=tolerance, abs_tol=1e-7 * scale)


def is_better(one: StartResult, other: StartResult) -> bool:
    """Whether `one` is an optimum, and `other` is none or a distinctly worse one."""
    if one.status != "optimal" or other.status != "optimal":
        return one.status == "optimal"
    return cost_of(one) < cost_of(other) and not same_optimum(one, other)


def is_ahead(result: StartResult, optimum: StartResult) -> bool:
    """Whether a start ran out of iterations at an all but feasible point that is clearly better than an optimum."""
    if result.reason is not Termination.OUT_OF_ITERATIONS or not result.history:
        return False
    lead = cost_of(optimum) - cost_of(result)
    clear = _CLEAR_LEAD * max(abs(optimum.objective), _TIE * optimum.grid.scales.objective)
    return result.history[-1].primal_residual <= _ALL_BUT_FEASIBLE and lead > clear


def cost_of(result: StartResult) -> float:
    """The objective, with the sign that makes lower better."""
    return result.objective * math.copysign(1, result.grid.objective_weight)
