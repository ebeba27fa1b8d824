"""Searches for the best steady state for a goal, by multistart, and judges its stability by its eigenvalues.

*Washout*, the steady state without cells, is never the answer.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from krausen.base.errors import InputError
from krausen.base.messages import listed
from krausen.dynamics.steady.model import SteadyModel
from krausen.dynamics.steady.nlp import SteadyCandidate, SteadyNlp
from krausen.dynamics.steady.result import Stability, SteadyState
from krausen.dynamics.steady.structure import ModelStructure, draw, sample_structure
from krausen.problem.model import Problem, SteadyGoal, bounds_of
from krausen.problem.overrides import with_parameters
from krausen.problem.steady_goal import checked_goal

_STARTS = 24
# Starts spread this many powers of ten on each side of a variable's size.
_DECADES = 1.5
_SEED = 0
# The width of kinks during the search, as a share of their operands.
_SEARCHING = 1e-2
# The narrower widths at which each answer is then solved again.
_POLISHING = (1e-4, 1e-6)
# Cells are gone below this share of their initial value.
_WASHED_OUT = 1e-5
# A choice of this many times its stated size is on its way to infinity.
_ENDLESS = 1e8
# Values this near, as a share of their size, are the same.
_SAME = 1e-6
# A mode that changes by less than this over the horizon neither grows nor fades.
_NEUTRAL = 1e-5
_VERDICTS = {
    "stable": "With the controls held, small upsets die away.",
    "marginal": "With the controls held, some small upsets neither grow nor die away.",
    "unstable": "With the controls held, small upsets grow, so it needs feedback.",
}


def steady_state(
    problem: Problem,
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    parameters: Mapping[str, float] | None = None,
) -> SteadyState:
    """Find the constant controls and states that are best for a goal, within the bounds and path constraints.

    Without `maximize` or `minimize`, the goal is that of the file's steady-state target, else the integral part of
    its objective. `parameters` overrides the problem's. A problem without a steady state gives a result that says
    why. Bad input raises `InputError`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"steady_state takes a Problem, not {type(problem).__name__}: call krausen.load first")
    problem = with_parameters(problem, parameters or {})
    return best_steady_state(problem, checked_goal(problem, maximize, minimize))


def best_steady_state(problem: Problem, goal: SteadyGoal) -> SteadyState:
    """The best steady state for a goal that has been checked."""
    if problem.phases:
        raise InputError("a steady state has no phases. Remove them, or solve the recipe.", origin=problem.origin)
    model = SteadyModel(problem, goal.expression)
    random = np.random.default_rng(_SEED)
    structure = sample_structure(model, random)
    sign = -1 if goal.sense == "maximize" else 1
    nlp = SteadyNlp(model, structure, sign)
    starts = [model.first, *draw(random, _STARTS - 1, structure.lower, model.upper, structure.sizes, _DECADES)]
    # Every third start may let some of the cells die out, as where one strain displaces another.
    runs = [nlp.solve(start, _SEARCHING, alive=index % 3 < 2) for index, start in enumerate(starts)]
    found = sorted(_polished(nlp, runs), key=lambda each: each.cost)
    cells = [state.name for state, living in zip(problem.states, structure.living, strict=True) if living]
    thriving = [each for each in found if not _washed_out(structure.living, structure, each)]

    none = SteadyState(problem.name, "infeasible", "", goal.sense, goal.expression.text)
    if any(run.runaway for run in runs):
        reason = "The goal has no bound over the steady states. Give the controls and states a min and a max."
        return replace(none, status="not_converged", message=reason)
    if not found:
        reason = (
            f"No steady state was found within the bounds and path constraints, from {_STARTS} starts. A batch or "
            "fed-batch model may have none. Otherwise widen the limits, or give the controls a `guess`."
        )
        return replace(none, message=reason)
    # Steady states with cells come as near as one likes to such an edge, so none that is worse is the best.
    edges = [each.cost for each in found if each.alive and _washed_out(structure.living, structure, each)]
    if not thriving or min(edges, default=np.inf) < thriving[0].cost - _SAME * thriving[0].cost_scale:
        reason = (
            f"The search found only washout, where {listed(cells)} falls to 0: either no other steady state is within "
            f"the limits, or the goal improves all the way there. Give {listed(cells)} a min above 0."
        )
        return replace(none, message=reason)
    best = thriving[0]
    warnings = list(_assumptions(problem))
    if endless := _unbounded_choices(model, structure, best):
        reason = f"The goal keeps improving as {listed(endless)} grows without bound. Give it a min and a max."
        return replace(none, status="not_converged", message=reason)
    if found[0].cost < best.cost - _SAME * best.cost_scale:
        warnings.append(f"Washout would give {sign * found[0].cost:.6g}, and was set aside: it has no {listed(cells)}.")
    if _washed_out(structure.absorbing_zero, structure, best):
        names = listed(
            state.name
            for state, absorbing_zero in zip(problem.states, structure.absorbing_zero, strict=True)
            if absorbing_zero
        )
        warnings.append(f"Under these parameters {names} can only fall, and rests at 0. For cells, that is washout.")
    return replace(
        _result_of(none, model, structure, best), objective=float(sign * best.cost), warnings=tuple(warnings)
    )


def _polished(nlp: SteadyNlp, runs: list[SteadyCandidate]) -> Iterator[SteadyCandidate]:
    """Each distinct answer, solved again in its own scales and with sharper kinks."""
    seen: list[SteadyCandidate] = []
    for run in runs:
        alike = (other for other in seen if other.alive >= run.alive)
        if not run.solved or any(np.allclose(run.point, other.point, rtol=1e-4, atol=0) for other in alike):
            continue
        seen.append(run)
        found = run
        for smoothing in _POLISHING:
            found = nlp.solve(found.point, smoothing, alive=run.alive)
        if found.solved:
            yield found


def _washed_out(states: NDArray[np.bool_], structure: ModelStructure, found: SteadyCandidate) -> bool:
    cells = np.flatnonzero(states)
    return bool(len(cells) and (found.point[cells] < _WASHED_OUT * structure.sizes[cells]).all())


def _unbounded_choices(model: SteadyModel, structure: ModelStructure, found: SteadyCandidate) -> list[str]:
    """What was chosen so far out, toward no bound, that the search stopped only because the goal had flattened."""
    far = np.abs(found.point) > _ENDLESS * structure.sizes
    far &= np.isinf(np.where(found.point > 0, model.upper, model.lower))
    return [model.variables[index].name for index in np.flatnonzero(far) if index >= model.count]


def _assumptions(problem: Problem) -> Iterator[str]:
    if problem.inputs:
        yield f"Each input is held at its table's last value: {listed([each.name for each in problem.inputs])}."
    if problem.events:
        yield f"A steady state has no events, so these are left out: {listed([each.name for each in problem.events])}."


def _result_of(blank: SteadyState, model: SteadyModel, structure: ModelStructure, best: SteadyCandidate) -> SteadyState:
    problem = model.problem
    point = best.point
    # An interior-point method stops a hair inside a bound.
    reach = 1e-8 * np.maximum(np.abs(point), 1e-2 * structure.sizes)
    for bounds in (structure.lower, model.upper):
        point = np.where(np.abs(point - bounds) <= reach, bounds, point)
    values = dict(zip((each.name for each in model.variables), point.tolist(), strict=True))
    algebraics, gaps, jacobian = model.evaluator(model.algebraics, model.gaps, ca.jacobian(model.gaps, model.point))(
        best.point, best.widths
    )
    binding = [
        bound.text
        for variable in model.variables
        for bound in bounds_of(variable)
        if variable.min < variable.max and bound.right.postfix == (values[variable.name],)
    ]
    for constraint, gap, size in zip(
        problem.path_constraints, gaps.ravel(), np.abs(jacobian) @ np.abs(point), strict=True
    ):
        if (gap if constraint.relation == "<=" else -gap) >= -_SAME * size or constraint.relation == "==":
            binding.append(constraint.text)
    eigenvalues = _eigenvalues(model, structure, best)
    stability = _stability(eigenvalues, problem.horizon.duration)
    return replace(
        blank,
        status="optimal",
        message=f"The best steady state from {_STARTS} starts is {stability}. {_VERDICTS[stability]}",
        states={each.name: values[each.name] for each in problem.states},
        algebraics=dict(zip((each.name for each in problem.algebraics), algebraics.ravel().tolist(), strict=True)),
        controls={each.name: values[each.name] for each in problem.controls},
        parameters={each.name: values.get(each.name, each.value) for each in problem.parameters},
        eigenvalues=eigenvalues,
        stability=stability,
        binding=tuple(binding),
    )


def _eigenvalues(model: SteadyModel, structure: ModelStructure, found: SteadyCandidate) -> tuple[complex, ...]:
    """The eigenvalues of the linearised amounts.

    A conserved total cannot be upset from within, so its zero is left out.
    """
    states = model.point[: model.count]
    rates, amounts = model.evaluator(ca.jacobian(model.rates, states), ca.jacobian(model.amounts, states))(
        found.point, found.widths
    )
    sizes = structure.sizes[: model.count]
    rows = np.abs(amounts * sizes).max(axis=1, keepdims=True) + 1e-300
    motion = (rates * sizes / rows) @ np.linalg.pinv(amounts * sizes / rows)
    if len(structure.totals):
        free = np.linalg.svd(structure.totals * rows.T)[2][len(structure.totals) :]
        motion = free @ motion @ free.T
    return tuple(sorted(map(complex, np.linalg.eigvals(motion)), key=lambda each: (-each.real, -each.imag)))


def _stability(eigenvalues: tuple[complex, ...], duration: float) -> Stability:
    neutral = max(_NEUTRAL / duration, 1e-13 * max(map(abs, eigenvalues), default=0.0))
    growth = eigenvalues[0].real if eigenvalues else -np.inf
    if growth > neutral:
        return "unstable"
    return "stable" if growth < -neutral else "marginal"
