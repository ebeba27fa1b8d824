"""A recipe as a plant runs it: a plain problem that is told what to do.

A controller decides when a phase ends and when a condition calls for an event, and gives the plant *orders*: the
number of the phase, and the count of each such event. It works out the laws too. So here every control is given, the
orders are more controls, and only `if` and `floor` are left to the integrator.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT
from krausen.dynamics.breakpoints import SAME_TIME
from krausen.dynamics.recipes.automaton import PHASE_START, automaton_of, phases_of, within
from krausen.problem.dependencies import in_dependency_order, names_read
from krausen.problem.expressions.terms import apply, term
from krausen.problem.features import recipe_features, running_equations
from krausen.problem.model import Control, Definition, Event, Problem
from krausen.problem.timetable import EventRun, PhaseRun

# Names of orders have a hyphen, so they cannot meet a user's. The first phase is 1.
PHASE_NUMBER = "phase-number"
# The stamp of an event that has not been ordered.
NEVER = -1.0
# A phase that only its condition ends is given up after this many typical durations of the whole run.
_PATIENCE = 3.0
# Where no plan says what is typical, it may last this many seconds at least: 30 days.
_UNPLANNED_PATIENCE = 30 * 86_400.0
# In units of SAME_TIME: an event follows its order by this much, so that the sample that led to it comes first.
_DELAY = 4


def is_run_as_recipe(problem: Problem) -> bool:
    """Whether a controller needs the problem's automaton."""
    return bool(recipe_features(problem)) or any(control.values for control in problem.controls)


def count_of(event: Event) -> str:
    """The order that says how often an event has been called for."""
    return f"{event.name}-count"


def stamp_of(event: Event | EventRun) -> str:
    """The control that says when an event was last called for."""
    return f"the order of {event.name}"


def first_orders(problem: Problem) -> dict[str, float]:
    """Each order, as it is before the batch."""
    counts = {count_of(event): 0.0 for event in problem.events if event.when}
    return ({PHASE_NUMBER: 1.0} if problem.phases else {}) | counts


def order_controls(problem: Problem, phases: Sequence[PhaseRun], events: Iterable[EventRun]) -> dict[str, float]:
    """The controls that `ordered` adds, after these phases and events."""
    last = {each.name: each.time for each in events}
    stamps = {stamp_of(event): last.get(event.name, NEVER) for event in problem.events if event.when}
    return {PHASE_NUMBER: float(len(phases) or 1), PHASE_START: phases[-1].start if phases else 0.0, **stamps}


def ordered_times(problem: Problem, given: Iterable[Mapping[str, float]]) -> dict[str, list[float]]:
    """The times of the events of an `ordered` problem, from the controls that it was given."""
    given = list(given)
    delay = _DELAY * SAME_TIME * problem.horizon.duration
    stamps = {event.name: {each.get(stamp_of(event), NEVER) for each in given} for event in problem.events}
    return {
        event.name: list(event.times) or sorted(time + delay for time in stamps[event.name] - {NEVER})
        for event in problem.events
    }


def longest_batch(problem: Problem, planned: float | None = None) -> float:
    """When a batch is over at the latest. `planned` is the duration of its first plan, and never makes that later."""
    horizon = problem.horizon
    second = 1 / SECONDS_PER_UNIT.get(horizon.time_unit.lower(), math.inf)
    patience = max(_PATIENCE * horizon.duration, _UNPLANNED_PATIENCE * second)
    if planned is not None:
        patience = min(patience, _PATIENCE * max(horizon.duration, planned))
    return sum(x.longest if math.isfinite(x.longest) else x.shortest + patience for x in phases_of(problem))


@lru_cache(maxsize=16)
def ordered(problem: Problem) -> Problem:
    """The problem as a plant runs it, which is the problem itself unless that is a recipe.

    The phase's number, its start and each event's stamp follow the user's controls. Timed limits stay as they are.
    """
    if not recipe_features(problem):
        return problem
    automaton = automaton_of(problem)
    lowered = automaton.problem
    shortest = sum(each.shortest for each in phases_of(problem))
    longest = longest_batch(problem)
    named = {each.name: each.expression for each in lowered.definitions}
    named |= {automaton.in_force[x.name]: term(x.name) for x in problem.controls if x.name in automaton.in_force}
    for guard in automaton.guards:
        named[guard.mode] = (
            apply("floor", guard.gap) if guard.whole else apply(">" if guard.strict else ">=", guard.gap, 0)
        )
    for number, stage in enumerate(automaton.stages, 1):
        named[stage.flag] = apply("<", apply("abs", apply("-", PHASE_NUMBER, number)), 0.5)
    orders = [_order(PHASE_NUMBER, 1.0), _order(PHASE_START, 0.0)]
    orders += [_order(stamp_of(event), NEVER) for event in problem.events if event.when]
    own = (
        within(stage.flag, x) for stage in automaton.stages for x in stage.constraints[: len(stage.phase.constraints)]
    )
    plain = replace(
        lowered,
        states=lowered.states[:-1],
        controls=(*problem.controls, *orders),
        parameters=problem.parameters,
        definitions=in_dependency_order(named),
        path_constraints=(*lowered.path_constraints, *own),
        events=tuple(_listed(event, longest) for event in lowered.events[:-1]),
        horizon=replace(problem.horizon, duration_range=(shortest, longest) if shortest < longest else None),
        timed_limits=automaton.timed_limits,
    )
    return replace(plain, definitions=_in_use(plain, problem))


def _order(name: str, first: float) -> Control:
    return Control(name, first, math.inf, guess=first, previous=first)


def _listed(event: Event, longest: float) -> Event:
    """The event with all its given times, and without its condition."""
    more = math.floor((longest - event.times[-1]) / event.every + SAME_TIME) if event.every else 0
    later = (event.times[-1] + count * (event.every or 0.0) for count in range(1, more + 1))
    return replace(event, times=(*event.times, *later), every=None, when=None, most=None)


def _in_use(plain: Problem, stated: Problem) -> tuple[Definition, ...]:
    """Without the modes that only a phase's end, a law or an event's condition reads."""
    limits = (*plain.final_constraints, *(each.constraint for each in plain.timed_limits))
    used = [
        *running_equations(plain),
        *(term(each.name) for each in stated.definitions),
        *(value for event in plain.events for _, value in event.changes),
        *(side for limit in limits for side in (limit.left, limit.right)),
        *([plain.objective.final] if plain.objective and plain.objective.final else []),
    ]
    read = names_read(used, plain.definitions)
    return tuple(each for each in plain.definitions if each.name in read)
