"""Runs the passes of lowering, in their order."""

import math
from dataclasses import replace

from krausen.dynamics.lowering.conserved import without_amounts
from krausen.dynamics.lowering.core import DURATION, CoreProblem, LoweredProblem
from krausen.dynamics.lowering.scenarios import with_scenarios
from krausen.dynamics.lowering.soft_constraints import with_slacks
from krausen.dynamics.lowering.timeline import with_timeline
from krausen.problem.expressions.terms import apply
from krausen.problem.features import Feature, features_of
from krausen.problem.model import Parameter, Problem

_WITHOUT_TIMELINE = {Feature.CONSERVED_AMOUNTS, Feature.ALGEBRAIC_STATES, Feature.SCENARIOS}


def lower(problem: Problem, inner: tuple[float, ...] = ()) -> CoreProblem:
    """The core of a problem, with the `inner` points of a `Grid`. One that needs no lowering is its own core."""
    if isinstance(problem, LoweredProblem):
        return problem.core
    features = set(features_of(problem))
    if not features and not inner:
        return CoreProblem(problem)
    plain = without_amounts(problem)
    core = CoreProblem(plain) if features <= _WITHOUT_TIMELINE and not inner else with_timeline(plain, inner)
    if Feature.SOFT_CONSTRAINTS in features:
        parameters = (*core.problem.parameters, Parameter(DURATION, 0.0, -math.inf, math.inf))
        step = apply("/", DURATION, problem.horizon.steps)
        core = with_slacks(replace(core, problem=replace(core.problem, parameters=parameters)), step)
    return with_scenarios(core) if problem.scenarios and problem.objective else core
