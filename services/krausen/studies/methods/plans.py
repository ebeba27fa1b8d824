"""Plans as studies pass them on, and as ensembles run them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from krausen.dynamics.ensemble.simulate import TOLERANCE, PlanSimulator
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.simulation.controls import Controls, as_schedule, with_choices
from krausen.dynamics.simulation.recipes import plan_from
from krausen.problem.model import Problem
from krausen.problem.overrides import with_parameters
from krausen.studies.spec import GivenPlan


def given_plan(problem: Problem, controls: Controls, *, keep_steps: bool = False) -> tuple[GivenPlan, list[str]]:
    """The plan of controls in any form that `simulate` takes, and warnings."""
    schedule = as_schedule(problem, controls)
    chosen, unchosen = with_choices(problem, schedule)
    plan, warnings = plan_from(chosen, schedule, keep_steps=keep_steps)
    values = {
        old.name: new.value for old, new in zip(problem.parameters, chosen.parameters, strict=True) if old.optimize
    }
    columns = {each.name: tuple(plan.controls[:, index].tolist()) for index, each in enumerate(problem.controls)}
    return GivenPlan(tuple(plan.starts.tolist()), columns, values, plan.phases), [*unchosen, *warnings]


def recipe_plan(plan: GivenPlan) -> RecipePlan:
    controls = np.array(list(plan.controls.values())).reshape(len(plan.controls), len(plan.starts))
    return RecipePlan(np.array(plan.starts), controls.T, plan.phases)


def simulator_of(problem: Problem, plan: GivenPlan, tolerance: float = TOLERANCE) -> PlanSimulator:
    return PlanSimulator(with_parameters(problem, plan.parameters), recipe_plan(plan), tolerance)


def leaving_free(problem: Problem, names: Collection[str]) -> Problem:
    """The problem with scenarios that do not set these parameters, and so leave them to the draws."""
    cases = {tuple(pair for pair in each.parameters if pair[0] not in names): each for each in problem.scenarios[::-1]}
    kept = [replace(each, parameters=pairs) for pairs, each in cases.items()]
    order = [each.name for each in problem.scenarios]
    return replace(problem, scenarios=tuple(sorted(kept, key=lambda x: order.index(x.name))) if any(cases) else ())
