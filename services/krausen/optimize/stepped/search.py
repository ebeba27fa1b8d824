"""The course of a solve whose controls have `values`.

1. Solve with those controls free between their values. That gives the relaxed objective.
2. Round them, and polish that.
3. Solve again with them fixed, for all else that is chosen. That solve's replay judges the plan.
"""

import math
from dataclasses import replace

import numpy as np

from krausen.base.typing import Floats
from krausen.optimize.multistart.build_result import build_result
from krausen.optimize.multistart.executor import LocalExecutor
from krausen.optimize.multistart.search import Multistart
from krausen.optimize.result import Result, Timings
from krausen.optimize.stepped.polishing import polished
from krausen.optimize.stepped.rounding import is_allowed, rounded, shortest_dwell
from krausen.problem.features import recipe_features
from krausen.problem.model import Problem

Stepped = dict[str, Floats]


def solve_stepped(search: Multistart) -> Result:
    """The best rounded plan that keeps its limits. If none does, the status is `not_converged`."""
    problem = search.problem
    if recipe_features(problem):
        from krausen.optimize.recipes.search import solve_recipe

        relaxed = solve_recipe(problem, search.options, search.progress)
        if relaxed.status != "optimal":
            return relaxed
        plans = [_rounded(problem, relaxed)]
    else:
        found, timings = search.find()
        relaxed = build_result(found, search.options, timings)
        if relaxed.status != "optimal":
            return relaxed
        plain = _rounded(problem, relaxed)
        better = polished(found.best, plain, np.diff(relaxed.time))
        plans = [plain] if better is plain else [better, plain]
    results = [_with_fixed(search, relaxed, plan) for plan in plans]
    timings = Timings(
        relaxed.timings.setup_s, relaxed.timings.solve_s + sum(sum(vars(x.timings).values()) for x in results)
    )
    sign = -1 if problem.objective and problem.objective.sense == "maximize" else 1
    best = min(results, key=lambda each: math.inf if each.objective is None else sign * each.objective)
    best = replace(best, relaxed_objective=relaxed.objective, timings=timings)
    if best.status == "optimal":
        return best
    missed = "; ".join(f"{each.constraint} reaches {each.reached:.6g} at t = {each.time:.6g}" for each in best.unmet)
    message = (
        f"With the controls free between their values the objective is {relaxed.objective:.7g}, but no rounded plan "
        f"was found that keeps the limits{': ' if missed else ''}{missed}. Use more steps or a shorter dwell, or write "
        "an equality as a range."
    )
    return replace(best, status="not_converged", message=message)


def _step_edges(problem: Problem, result: Result) -> tuple[Floats, Floats]:
    """The times at which the steps of all the phases begin and end, and each step's number within its phase."""
    spans = [(each.start, each.end) for each in result.phases] or [(0.0, float(result.time[-1]))]
    counts = [each.steps or problem.horizon.steps for each in problem.phases] or [problem.horizon.steps]
    starts = [np.linspace(*span, count, endpoint=False) for span, count in zip(spans, counts, strict=True)]
    return np.append(np.concatenate(starts), spans[-1][1]), np.concatenate([np.arange(float(n)) for n in counts])


def _by_law(problem: Problem, name: str) -> Floats:
    """For each step, whether a control follows a law there."""
    if not problem.phases:
        return np.zeros(problem.horizon.steps, dtype=bool)
    return np.repeat(
        [name in dict(x.laws) for x in problem.phases], [x.steps or problem.horizon.steps for x in problem.phases]
    )


def _rounded(problem: Problem, relaxed: Result) -> Stepped:
    edges, numbers = _step_edges(problem, relaxed)
    rows = np.searchsorted(relaxed.time, (edges[:-1] + edges[1:]) / 2, side="right").clip(max=len(relaxed.time) - 1) - 1
    plan = {}
    for control in (each for each in problem.controls if each.values):
        plan[control.name] = np.full(len(rows), control.values[0])
        chosen = np.logical_not(_by_law(problem, control.name))
        # A law comes between two stretches, so each is rounded for itself.
        for steps in np.split(np.flatnonzero(chosen), np.flatnonzero(np.diff(np.flatnonzero(chosen)) > 1) + 1):
            if np.diff(edges)[steps].sum() > 0:
                wanted = relaxed.controls[control.name][rows[steps]]
                may_move = numbers[steps] % control.hold == 0
                plan[control.name][steps] = rounded(control, wanted, np.diff(edges)[steps], may_move)
    return plan


def _with_fixed(search: Multistart, relaxed: Result, plan: Stepped) -> Result:
    problem = search.problem
    widths = np.diff(_step_edges(problem, relaxed)[0])
    stepped = [each for each in problem.controls if each.values]
    # A duration that is chosen may shrink only until the shortest stretch is at its dwell time.
    least = min(max(each.dwell / shortest_dwell(plan[each.name], widths) for each in stepped), 1.0)
    span = problem.horizon.duration_range
    duration = float(relaxed.time[-1])
    phases = [
        replace(phase, guess=run.end - run.start, shortest=max(phase.shortest, least * (run.end - run.start)))
        if phase.is_chosen
        else phase
        for phase, run in zip(problem.phases, relaxed.phases, strict=True)
    ]
    fixed = replace(
        problem,
        controls=tuple(replace(x, fixed=tuple(plan[x.name].tolist())) if x.values else x for x in problem.controls),
        parameters=tuple(replace(each, value=relaxed.parameters[each.name]) for each in problem.parameters),
        horizon=replace(problem.horizon, duration=duration, duration_range=(max(span[0], least * duration), span[1]))
        if span
        else problem.horizon,
        phases=tuple(phases),
    )
    if recipe_features(fixed):
        from krausen.optimize.recipes.search import solve_recipe

        result = solve_recipe(fixed, search.options, search.progress)
    else:
        executor = LocalExecutor(fixed, search.options, search.progress)
        result = Multistart(fixed, search.options, executor, search.progress).run()
    if result.status == "optimal":
        # A phase that a condition ends may have shrunk.
        widths = np.diff(_step_edges(problem, result)[0]) * (1 + 1e-6)
        if not all(
            is_allowed(each, plan[each.name], widths) for each in stepped if not _by_law(problem, each.name).any()
        ):
            return replace(result, status="not_converged", objective=None)
    return result
