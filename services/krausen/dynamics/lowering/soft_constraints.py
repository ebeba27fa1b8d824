"""Lowers soft constraints. Each gets a slack s >= 0 that eases it, and costs penalty * (s + s^2/2).

The linear term makes that an exact penalty. A slack is a control along the path, and a parameter at the end.
"""

import math
from dataclasses import replace

from krausen.dynamics.lowering.core import AuxiliaryVariable, CoreConstraint, CoreProblem
from krausen.dynamics.lowering.timeline import ON_GRID, as_penalty
from krausen.problem.expressions.expression import Constraint, Expression, Relation
from krausen.problem.expressions.terms import apply, product, term, total
from krausen.problem.model import Control, Parameter


def with_slacks(core: CoreProblem, step: Expression) -> CoreProblem:
    """The core with slacks in place of penalties.

    A path constraint pays at each of the user's grid points, times `step`: the length of the step from there.
    """
    problem = core.problem
    goal = core.problem.objective
    path = [constraint for constraint in problem.path_constraints if constraint.penalty is None]
    final = [constraint for constraint in problem.final_constraints if constraint.penalty is None]
    controls = list(problem.controls)
    parameters = list(problem.parameters)
    auxiliaries = dict(core.auxiliaries)
    step_costs = []
    final_costs = []

    def slack_for(constraint: Constraint, constraints: list[Constraint], gate: str | None) -> tuple[str, Expression]:
        name = f"slack {len(auxiliaries)}"
        gap = apply("-", constraint.left, constraint.right)
        sides: tuple[Relation, ...] = ("<=", ">=") if constraint.relation == "==" else (constraint.relation,)
        for side in sides:
            eased = apply("+" if side == "<=" else "-", constraint.right, name)
            constraints.append(
                CoreConstraint(constraint.text, constraint.left, side, eased, gate=gate, of_equality=len(sides) == 2)
            )
        violation = apply("abs", gap) if len(sides) == 2 else apply("max", product(1 if "<=" in sides else -1, gap), 0)
        auxiliaries[name] = AuxiliaryVariable(
            violation, apply("max", apply("abs", constraint.left), apply("abs", constraint.right))
        )
        return name, product(constraint.penalty or 0, name, apply("+", 1, product(0.5, name)))

    for is_path, constraints in ((True, problem.path_constraints), (False, problem.final_constraints)):
        for constraint in constraints:
            if constraint.penalty is None:
                continue
            gate = constraint.gate if isinstance(constraint, CoreConstraint) else None
            by_point = isinstance(constraint, CoreConstraint) and constraint.pays_by_point
            weight = step if is_path and not by_point else term(1)
            if is_path:
                name, cost = slack_for(constraint, path, gate if by_point else ON_GRID)
                controls.append(Control(name, 0.0, math.inf, 0.0))
                step_costs.append(product(weight, cost))
            name, cost = slack_for(constraint, final, gate)
            parameters.append(Parameter(name, 0.0, 0.0, math.inf, optimize=True))
            final_costs.append(product(weight, cost))

    softened = replace(
        problem,
        controls=tuple(controls),
        parameters=tuple(parameters),
        objective=goal and replace(goal, final=total([goal.final, as_penalty(problem, total(final_costs))])),
        path_constraints=tuple(path),
        final_constraints=tuple(final),
    )
    step_objective = total([core.step_objective, as_penalty(problem, total(step_costs))])
    return replace(core, problem=softened, auxiliaries=auxiliaries, step_objective=step_objective)
