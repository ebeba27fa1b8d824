"""Lowers scenarios, by stacking them into one model with a copy, for each, of all that their parameters can reach.

The worst case is an epigraph: one more optimised parameter, which every scenario's objective must reach.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from krausen.dynamics.lowering.core import AuxiliaryVariable, CoreConstraint, CoreProblem, MemberProblem, ScenarioNames
from krausen.dynamics.numeric import initial_value
from krausen.problem.dependencies import blocks_of, direct_dependencies
from krausen.problem.expressions.expression import Constraint, Expression
from krausen.problem.expressions.terms import folded, product, renamed, term, total
from krausen.problem.model import Algebraic, Control, Definition, Objective, Parameter, Problem, Scenario, State

ANY_SCENARIO = "any scenario"
SO_FAR = "objective so far"
_WORST = "worst objective"

Entry = TypeVar("Entry", State, Control, Parameter, Definition, Algebraic)


def with_scenarios(core: CoreProblem) -> CoreProblem:
    """The core with its scenarios stacked, and their mean or worst objective as its own."""
    stack = _stacked(core)
    differing = {name: value for scenario in core.problem.scenarios for name, value in scenario.parameters}
    any_one = Scenario(ANY_SCENARIO, tuple(differing.items()))
    member = _stacked(replace(core, problem=replace(core.problem, scenarios=(any_one,))))
    return replace(stack, member=MemberProblem(member, member.scenarios[0].copies, stack.problem))


def _stacked(core: CoreProblem) -> CoreProblem:
    goal = core.problem.objective
    assert goal is not None
    step_objective = core.step_objective
    core, objective = _with_objective_as_state(core, goal)
    problem = core.problem
    varying = _varying(core)
    names = [{name: f"{name} [{scenario.name}]" for name in sorted(varying)} for scenario in problem.scenarios]
    shared_values = {parameter.name: parameter.value for parameter in problem.parameters}
    values = [{**shared_values, **dict(scenario.parameters)} for scenario in problem.scenarios]

    def copies(entries: Iterable[Entry], copy: Callable[[Entry, int], Entry]) -> tuple[Entry, ...]:
        """The original where it is shared, else each scenario's in its place."""
        return tuple(
            each
            for entry in entries
            for each in (
                [replace(copy(entry, i), name=names[i][entry.name]) for i in range(len(names))]
                if entry.name in varying
                else [entry]
            )
        )

    def state(entry: State, index: int) -> State:
        entry = replace(entry, rate=renamed(entry.rate, renamings[index]))
        if start := entry.initial_expression:
            initial = float(initial_value(problem, start, {name: np.float64(x) for name, x in values[index].items()}))
            return replace(entry, initial=initial, initial_expression=renamed(start, renamings[index]))
        return entry

    def constraints(entries: tuple[Constraint, ...]) -> list[Constraint]:
        found = []
        for entry in entries:
            if varying.isdisjoint([*entry.left.names, *entry.right.names]):
                found.append(entry)
                continue
            for scenario, own in zip(problem.scenarios, renamings, strict=True):
                sides = {"left": renamed(entry.left, own), "right": renamed(entry.right, own)}
                found.append(replace(entry, text=f"{entry.text} [{scenario.name}]", **sides))  # type: ignore[arg-type]
        return found

    # A scenario that leaves a parameter alone reads the user's own, so the sensitivity to that stays whole.
    differing = {name for scenario in problem.scenarios for name, _ in scenario.parameters}
    renamings = [
        {name: copy for name, copy in own.items() if name not in differing or name in dict(scenario.parameters)}
        for scenario, own in zip(problem.scenarios, names, strict=True)
    ]
    parameters = [
        *(parameter for parameter in problem.parameters if parameter.name in differing),
        *copies(problem.parameters, lambda entry, index: replace(entry, value=values[index][entry.name])),
    ]
    objectives = [renamed(objective, own) for own in renamings]
    auxiliaries = {
        own.get(name, name): AuxiliaryVariable(*(renamed(part, own) for part in auxiliary))
        for own in renamings
        for name, auxiliary in core.auxiliaries.items()
    }
    final = constraints(problem.final_constraints)
    combined = product(1 / len(objectives), total(objectives) or 0)
    if problem.scenario_objective == "worst":
        maximising = goal.sense == "maximize"
        worst = folded("min" if maximising else "max", objectives)
        combined = term(_WORST)
        auxiliaries[_WORST] = AuxiliaryVariable(value=worst, size=worst)
        parameters.append(Parameter(_WORST, 0.0, -math.inf, math.inf, optimize=True))
        final += [
            CoreConstraint(f"{_WORST} [{scenario.name}]", each, ">=" if maximising else "<=", combined, structural=True)
            for scenario, each in zip(problem.scenarios, objectives, strict=True)
        ]

    matched = [algebraic for block in blocks_of(problem) for algebraic in block.algebraics]
    expanded = replace(
        problem,
        states=copies(problem.states, state),
        controls=copies(problem.controls, lambda entry, _: entry),
        parameters=tuple(parameters),
        definitions=copies(
            problem.definitions, lambda e, i: replace(e, expression=renamed(e.expression, renamings[i]))
        ),
        algebraics=copies(matched, lambda e, i: replace(e, residual=renamed(e.residual, renamings[i]))),
        objective=Objective(goal.sense, combined, None),
        path_constraints=tuple(constraints(problem.path_constraints)),
        final_constraints=tuple(final),
        scenarios=(),
    )
    jumps = {own.get(name, name): renamed(jump, own) for own in renamings for name, jump in core.jumps.items()}
    scenarios = tuple(
        ScenarioNames(scenario.name, own, each, step_objective and renamed(step_objective, own))
        for scenario, own, each in zip(problem.scenarios, renamings, objectives, strict=True)
    )
    return replace(core, problem=expanded, jumps=jumps, auxiliaries=auxiliaries, scenarios=scenarios)


def _with_objective_as_state(core: CoreProblem, goal: Objective) -> tuple[CoreProblem, Expression]:
    """Gather what accrues along the way in a state, so that each scenario's objective is a final value."""
    if not (goal.integral or core.step_objective):
        return core, goal.final or term(0)
    so_far = State(SO_FAR, 0.0, -math.inf, math.inf, goal.integral or term(0))
    jumps = {**core.jumps, **({SO_FAR: core.step_objective} if core.step_objective else {})}
    problem = replace(core.problem, states=(*core.problem.states, so_far))
    return replace(core, problem=problem, jumps=jumps, step_objective=None), total([goal.final, SO_FAR]) or term(0)


def _varying(core: CoreProblem) -> set[str]:
    """The names whose values can differ between scenarios."""
    problem: Problem = core.problem
    sources: dict[str, list[Expression | None]] = {
        **{state.name: [state.rate, state.initial_expression, core.jumps.get(state.name)] for state in problem.states},
        **{name: [auxiliary.value] for name, auxiliary in core.auxiliaries.items()},
    }
    reads = {name: {read for part in parts if part for read in part.names} for name, parts in sources.items()}
    reads.update((name, set(read)) for name, read in direct_dependencies(problem).items())
    varying = {name for scenario in problem.scenarios for name, _ in scenario.parameters}
    while more := {name for name, read in reads.items() if name not in varying and read & varying}:
        varying |= more
    return varying
