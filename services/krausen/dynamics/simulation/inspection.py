"""The checks of `krausen check`: what is wrong or suspicious in a problem that reads well, without running it."""

import numpy as np

from krausen.dynamics.lowering.conserved import without_amounts
from krausen.dynamics.rate_error import explain, explain_not_finite, final_equations
from krausen.problem.dependencies import names_read
from krausen.problem.expressions.terms import term
from krausen.problem.model import Problem, default_value


def inspect_problem(problem: Problem) -> list[str]:
    """Sentences about what looks unintended. Raises RateError if the model has no finite value at the start."""
    states = np.array([state.initial for state in problem.states])
    controls = np.array([default_value(control) for control in problem.controls])
    if error := explain_not_finite(problem, 0.0, states, controls, final=False):
        raise error
    solved = without_amounts(problem)
    names = [each.name for each in problem.algebraics] + [each.name for each in problem.states]
    unknowns = [(f"the value of {name}", term(name)) for name in names]
    if error := explain(solved, unknowns, 0.0, np.array([state.initial for state in solved.states]), controls):
        raise error
    warnings = []
    # Only a warning: log(p) at the end is fine although p starts at zero.
    if error := explain(problem, final_equations(problem), problem.horizon.duration, states, controls):
        warnings.append(f"If the states ended as they start, this would stop a run: {error}")
    used = _used_names(problem)
    for kind, entries in (
        ("control", problem.controls),
        ("parameter", problem.parameters),
        ("input", problem.inputs),
        ("expression", problem.definitions),
    ):
        warnings += [
            f"The {kind} `{entry.name}` has no effect on any rate, objective or constraint."
            for entry in entries
            if entry.name not in used
        ]
    return warnings


def _used_names(problem: Problem) -> set[str]:
    expressions = [state.rate for state in problem.states]
    if problem.objective:
        expressions += [part for part in (problem.objective.final, problem.objective.integral) if part]
    for constraint in (*problem.path_constraints, *problem.final_constraints):
        expressions += [constraint.left, constraint.right]
    expressions += [part for state in problem.states for part in (state.initial_expression, state.amount) if part]
    expressions += [algebraic.residual for algebraic in problem.algebraics]
    expressions += [value for event in problem.events for _, value in event.changes]
    expressions += [event.when for event in problem.events if event.when]
    for phase in problem.phases:
        expressions += [value for _, value in (*phase.laws, *phase.parameters)] + ([phase.until] if phase.until else [])
    timed = (limit.constraint for limit in problem.timed_limits)
    for constraint in (*timed, *(each for phase in problem.phases for each in phase.constraints)):
        expressions += [constraint.left, constraint.right]
    if problem.steady_target:
        expressions.append(problem.steady_target.goal.expression)
    return names_read(expressions, problem.definitions)
