"""The course of a solve whose controls have `values`.

1. Solve with those controls free between their values. That gives the relaxed objective.
2. Round them, and polish that.
3. Solve again with them fixed, for all else that is chosen. That solve's replay judges the plan.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.optimize.multistart.build_result import build_result
from krausen.optimize.multistart.executor import LocalExecutor
from krausen.optimize.multistart.search import Multistart
from krausen.optimize.result import Result, Timings, UnmetConstraint
from krausen.optimize.stepped.polishing import polished
from krausen.optimize.stepped.rounding import Neighbour, rounded
from krausen.problem.expressions.expression import value_of
from krausen.problem.features import recipe_features
from krausen.problem.model import Problem

Stepped = dict[str, Floats]
Flags = NDArray[np.bool_]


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


def _laws_on_steps(problem: Problem, name: str) -> tuple[Flags, Floats]:
    """For each step, whether a control follows a law there, and the law's value if that is a constant, or else NaN."""
    laws = [dict(each.laws).get(name) for each in problem.phases] or [None]
    counts = [each.steps or problem.horizon.steps for each in problem.phases] or [problem.horizon.steps]
    constants = [value_of(law, {}) if law and not law.names else math.nan for law in laws]
    return np.repeat([law is not None for law in laws], counts), np.repeat(constants, counts)


def _runs_of(flags: Flags) -> list[NDArray[np.intp]]:
    """The places of each unbroken run of true flags."""
    places = np.flatnonzero(flags)
    return np.split(places, np.flatnonzero(np.diff(places) > 1) + 1) if places.size else []


def _leading(constants: Floats, widths: Floats) -> Neighbour | None:
    """The constant law that these steps start with."""
    count = int(np.cumprod(constants == constants[:1]).sum())
    return Neighbour(constants.item(0), float(widths[:count].sum())) if count else None


def _rounded(problem: Problem, relaxed: Result) -> Stepped:
    edges, numbers = _step_edges(problem, relaxed)
    widths = np.diff(edges)
    rows = np.searchsorted(relaxed.time, (edges[:-1] + edges[1:]) / 2, side="right").clip(max=len(relaxed.time) - 1) - 1
    plan = {}
    for control in (each for each in problem.controls if each.values):
        by_law, constants = _laws_on_steps(problem, control.name)
        plan[control.name] = np.where(np.isnan(constants), control.values[0], constants)
        # A law comes between two stretches, so each is rounded for itself.
        for steps in _runs_of(~by_law):
            if widths[steps].sum() > 0:
                plan[control.name][steps] = rounded(
                    control,
                    relaxed.controls[control.name][rows[steps]],
                    widths[steps],
                    numbers[steps] % control.hold == 0,
                    _leading(constants[: steps[0]][::-1], widths[: steps[0]][::-1]),
                    _leading(constants[steps[-1] + 1 :], widths[steps[-1] + 1 :]),
                )
    return plan


def _shortest_chosen(problem: Problem, name: str, values: Floats, widths: Floats) -> float:
    """The least time for which a value is kept that the solver chose, with that of a constant law that has it too."""
    by_law, constants = _laws_on_steps(problem, name)
    known = ~by_law | ~np.isnan(constants)
    if known.all() and (values == values[0]).all():
        return math.inf
    # A phase may have taken no time.
    lasting = widths > 0
    stretches = np.cumsum(np.diff(np.where(known, values, math.nan)[lasting], prepend=math.nan) != 0)
    lengths = np.bincount(stretches, widths[lasting])
    return float(lengths[stretches[~by_law[lasting]]].min(initial=math.inf))


def _with_fixed(search: Multistart, relaxed: Result, plan: Stepped) -> Result:
    problem = search.problem
    widths = np.diff(_step_edges(problem, relaxed)[0])
    stepped = [each for each in problem.controls if each.values]
    # A duration that is chosen may shrink only until the shortest stretch is at its dwell time.
    least = min(max(x.dwell / _shortest_chosen(problem, x.name, plan[x.name], widths) for x in stepped), 1.0)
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
        kept = {each: _shortest_chosen(problem, each.name, plan[each.name], widths) for each in stepped}
        if brief := [each for each in stepped if kept[each] < each.dwell]:
            end = float(result.time[-1])
            unmet = (UnmetConstraint(f"the dwell of {x.name}", end, kept[x], x.dwell - kept[x]) for x in brief)
            return replace(result, status="not_converged", objective=None, unmet=tuple(unmet))
    return result
