"""Lists what a problem uses beyond plain differential equations, so that an algorithm can refuse it by name."""

import math
from enum import StrEnum

from krausen.problem.dependencies import names_read
from krausen.problem.expressions.expression import Apply, Expression
from krausen.problem.expressions.operations import COMPARISONS
from krausen.problem.model import Problem

_SWITCHING = frozenset([Apply("floor", 1), *(Apply(name, 2) for name in COMPARISONS)])


class Feature(StrEnum):
    """Something that a problem may ask of an algorithm. The value is its name in messages."""

    FREE_DURATION = "a free duration"
    STATE_BOUNDS = "bounds on states"
    PATH_CONSTRAINTS = "path constraints"
    FINAL_CONSTRAINTS = "final constraints"
    STEADY_TARGET = "a steady-state target"
    CONSERVED_AMOUNTS = "conserved amounts"
    ALGEBRAIC_STATES = "algebraic states"
    SOFT_CONSTRAINTS = "soft constraints"
    HELD_CONTROLS = "held controls"
    MOVE_LIMITS = "limits on moves"
    MOVE_PENALTIES = "penalties on moves"
    INPUT_TABLES = "inputs from tables"
    EVENTS = "events"
    OPTIMISED_PARAMETERS = "optimised parameters"
    SCENARIOS = "scenarios"
    PHASES = "phases"
    MOVING_EVENTS = "events whose times are not fixed"
    SWITCHES = "switches by if or floor"
    TIMED_LIMITS = "limits at given times"
    STEPPED_CONTROLS = "controls with values"


def features_of(problem: Problem) -> list[Feature]:
    """The modelling features that the problem uses: those that `dynamics.lowering` has to look at."""
    constraints = (*problem.path_constraints, *problem.final_constraints)
    used = {
        Feature.CONSERVED_AMOUNTS: any(state.amount for state in problem.states),
        Feature.ALGEBRAIC_STATES: problem.algebraics,
        Feature.SOFT_CONSTRAINTS: any(constraint.penalty is not None for constraint in constraints),
        Feature.HELD_CONTROLS: any(control.hold > 1 for control in problem.controls),
        Feature.MOVE_LIMITS: any(math.isfinite(control.max_move) for control in problem.controls),
        Feature.MOVE_PENALTIES: any(control.move_penalty for control in problem.controls),
        Feature.INPUT_TABLES: problem.inputs,
        Feature.EVENTS: problem.events,
        Feature.OPTIMISED_PARAMETERS: any(parameter.optimize for parameter in problem.parameters),
        Feature.SCENARIOS: problem.scenarios,
        Feature.STEPPED_CONTROLS: any(control.fixed for control in problem.controls),
    }
    return [feature for feature, present in used.items() if present]


def recipe_features(problem: Problem) -> list[Feature]:
    """The features of a *recipe*: a problem whose breakpoints only a run can find. See `dynamics.recipes`."""
    open_ended = problem.phases or problem.horizon.duration_range
    used = {
        Feature.PHASES: problem.phases,
        Feature.MOVING_EVENTS: any(event.when or event.every or open_ended for event in problem.events),
        Feature.SWITCHES: _switches(problem),
        Feature.TIMED_LIMITS: problem.timed_limits,
    }
    return [feature for feature, present in used.items() if present]


def has_switch(expression: Expression) -> bool:
    return not _SWITCHING.isdisjoint(expression.postfix)


def running_equations(problem: Problem) -> list[Expression]:
    """The equations that hold throughout a run."""
    integral = problem.objective.integral if problem.objective else None
    return [
        *(each for state in problem.states for each in (state.rate, state.amount) if each),
        *(each.residual for each in problem.algebraics),
        *([integral] if integral else []),
        *(side for limit in problem.path_constraints for side in (limit.left, limit.right)),
    ]


def final_terms(problem: Problem) -> list[Expression]:
    """What is read at the end of a run."""
    final = problem.objective.final if problem.objective else None
    sides = (side for limit in problem.final_constraints for side in (limit.left, limit.right))
    return [*([final] if final else []), *sides]


def _switches(problem: Problem) -> bool:
    equations = [*running_equations(problem), *final_terms(problem)]
    named = [each for each in problem.definitions if has_switch(each.expression)]
    read = names_read(equations, problem.definitions) if named else set()
    return any(map(has_switch, equations)) or any(each.name in read for each in named)


def demands_of(problem: Problem) -> list[Feature]:
    """All that the problem asks of an algorithm beyond choosing bounded controls over a fixed horizon."""
    span = problem.horizon.duration_range
    used = {
        Feature.FREE_DURATION: span and span[0] < span[1],
        Feature.STATE_BOUNDS: any(math.isfinite(state.min) or math.isfinite(state.max) for state in problem.states),
        Feature.PATH_CONSTRAINTS: problem.path_constraints,
        Feature.FINAL_CONSTRAINTS: problem.final_constraints,
        Feature.STEADY_TARGET: problem.steady_target,
        Feature.STEPPED_CONTROLS: any(control.values for control in problem.controls),
    }
    return [feature for feature, present in used.items() if present] + features_of(problem) + recipe_features(problem)
