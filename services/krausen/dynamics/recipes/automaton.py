"""Lowers a recipe to a hybrid automaton (Barton and Pantelides 1994).

Each comparison in a condition or a switch becomes a *guard*, and its truth a *mode*: a parameter that keeps its value
until the guard is crossed. So does the whole part of a `floor`, and whether a phase is running. Under fixed modes the
equations are smooth. Every run has at least one phase, and a phase's duration is one more condition on the time.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from krausen.problem.dependencies import all_dependencies, direct_dependencies, in_dependency_order
from krausen.problem.expressions.expression import (
    PHASE_TIME,
    TIME,
    Apply,
    Constraint,
    Expression,
    Instruction,
    operand_start,
)
from krausen.problem.expressions.operations import COMPARISONS
from krausen.problem.expressions.terms import apply, renamed, term
from krausen.problem.features import final_terms, running_equations
from krausen.problem.model import Event, Parameter, Phase, Problem, State, TimedLimit, bounds_of

# Names that lowering makes up contain a space, so they cannot meet a user's.
PHASE_START = "the phase's start"
IN_PHASE = "the time in the phase"


class Timer(NamedTuple):
    """A guard whose crossing is known ahead: at `due`, which reads parameters, on the run's clock or the phase's."""

    due: Expression
    of_phase: bool
    # The comparison's truth from then on.
    after: bool


@dataclass(frozen=True)
class Guard:
    """A comparison, which holds where `gap` is above zero or, unless it is `strict`, at zero.

    The guard of a `floor` is `whole`: its mode is the whole part of `gap`.
    """

    mode: str
    gap: Expression
    strict: bool = False
    whole: bool = False
    timer: Timer | None = None
    # It matters only within this phase, or while this event may still happen. With neither, it always does.
    phase: int | None = None
    event: int | None = None


class Stage(NamedTuple):
    """A phase, as the automaton runs it."""

    phase: Phase
    steps: int
    # The mode that is 1 while it runs.
    flag: str
    # The condition that ends it, which reads modes alone.
    end: Expression
    # The parameter that is its duration, unless a condition of the user's ends it.
    duration: str | None
    # Its own constraints, and the bounds of the controls that follow its laws.
    constraints: tuple[Constraint, ...]


@dataclass(frozen=True, eq=False)
class Automaton:
    """A lowered recipe."""

    # It has no phases and no timed limits. The durations and then the modes follow the user's parameters, and
    # PHASE_START the user's states. A `when` reads modes alone. The last event is the start of a phase.
    problem: Problem
    stages: tuple[Stage, ...]
    guards: tuple[Guard, ...]
    timed_limits: tuple[TimedLimit, ...]
    # From a control's or a parameter's name to that of its value in force, where some phase has its own.
    in_force: dict[str, str]

    @property
    def modes(self) -> list[str]:
        return [*(stage.flag for stage in self.stages), *(guard.mode for guard in self.guards)]


@lru_cache(maxsize=16)
def automaton_of(problem: Problem) -> Automaton:
    """The automaton of a problem, which recent calls share."""
    return _Lowering(problem).automaton()


def phases_of(problem: Problem) -> tuple[Phase, ...]:
    """The problem's phases, or else one without a name that is its whole horizon."""
    horizon = problem.horizon
    shortest, longest = horizon.duration_range or (horizon.duration, horizon.duration)
    return problem.phases or (Phase("", shortest, longest, horizon.duration),)


def within(flag: str, limit: Constraint) -> Constraint:
    """A constraint that compares zero with zero while the flag is off."""
    return replace(limit, left=apply("when", flag, limit.left), right=apply("when", flag, limit.right))


def _reversed(gap: Expression) -> Expression:
    """b - a for a - b."""
    middle = operand_start(gap.postfix, len(gap.postfix) - 1)
    return replace(gap, postfix=(*gap.postfix[middle:-1], *gap.postfix[:middle], gap.postfix[-1]))


class _Lowering:
    """Rewrites a problem's expressions, and collects their guards."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._phases = phases_of(problem)
        self._guards: dict[Guard, Guard] = {}
        self._durations: list[Parameter] = []
        overridden = (name for phase in self._phases for name, _ in (*phase.laws, *phase.parameters))
        self._in_force = {name: f"{name} in force" for name in overridden}
        parts = problem.states, problem.controls, problem.parameters, problem.definitions, problem.inputs
        declared = {each.name for part in (*parts, problem.algebraics) for each in part}
        self._names = {**self._in_force, **({} if PHASE_TIME in declared else {PHASE_TIME: IN_PHASE})}
        self._constants = {each.name for each in problem.parameters}

    def automaton(self) -> Automaton:
        problem = self._problem
        watched = all_dependencies(self._running(), direct_dependencies(problem))
        named = {
            each.name: (self._located if each.name in watched else self._plain)(each.expression)
            for each in problem.definitions
        }
        stages = tuple(map(self._stage, range(len(self._phases)), self._phases))
        named[IN_PHASE] = apply("-", TIME, PHASE_START)
        named.update((self._in_force[name], self._by_phase(name, stages)) for name in self._in_force)
        states = [
            replace(each, rate=self._located(each.rate), amount=each.amount and self._located(each.amount))
            for each in problem.states
        ]
        goal = problem.objective
        last = len(stages) - 1
        lowered = replace(
            problem,
            states=(*states, State(PHASE_START, 0.0, -math.inf, math.inf, term(0))),
            definitions=in_dependency_order(named),
            algebraics=tuple(replace(each, residual=self._located(each.residual)) for each in problem.algebraics),
            objective=goal
            and replace(
                goal,
                final=goal.final and self._located(goal.final, phase=last),
                integral=goal.integral and self._located(goal.integral),
            ),
            path_constraints=self._limits(problem.path_constraints),
            final_constraints=(*self._limits(problem.final_constraints, last), *self._least_duration()),
            events=(
                *map(self._event, range(len(problem.events)), problem.events),
                Event(PHASE_START, (), ((PHASE_START, term(TIME)),)),
            ),
            horizon=replace(problem.horizon, duration_range=None),
            phases=(),
            timed_limits=(),
        )
        guards = tuple(self._guards.values())
        modes = [*(stage.flag for stage in stages), *(guard.mode for guard in guards)]
        parameters = (*problem.parameters, *self._durations, *(Parameter(x, 0.0, -math.inf, math.inf) for x in modes))
        return Automaton(
            problem=replace(lowered, parameters=parameters),
            stages=stages,
            guards=guards,
            timed_limits=tuple(replace(x, constraint=self._plain_limit(x.constraint)) for x in problem.timed_limits),
            in_force=self._names,
        )

    def _running(self) -> list[Expression | None]:
        """All that is evaluated between marks, or that a solve must not push over a switch unseen."""
        found: list[Expression | None] = [*running_equations(self._problem), *final_terms(self._problem)]
        found += [event.when for event in self._problem.events]
        for phase in self._phases:
            found += [phase.until, *(law for _, law in phase.laws)]
            found += [side for limit in phase.constraints for side in (limit.left, limit.right)]
        return found

    def _stage(self, index: int, phase: Phase) -> Stage:
        duration = None
        if phase.until is None:
            duration = f"duration of {phase.name}" if phase.name else "the run's duration"
            self._durations.append(
                Parameter(duration, phase.guess, phase.shortest, phase.longest, optimize=phase.is_chosen)
            )
            self._constants.add(duration)
            end = apply(">=", IN_PHASE, duration)
        else:
            end = phase.until
            if phase.shortest:
                end = apply("and", apply(">=", IN_PHASE, phase.shortest), end)
            if math.isfinite(phase.longest):
                end = apply("or", apply(">=", IN_PHASE, phase.longest), end)
        laws = dict(phase.laws)
        bounds = [bound for each in self._problem.controls if each.name in laws for bound in bounds_of(each)]
        return Stage(
            phase=phase,
            steps=phase.steps or self._problem.horizon.steps,
            flag=f"phase {index}",
            end=self._located(end, phase=index),
            duration=duration,
            constraints=self._limits([*phase.constraints, *bounds], phase=index),
        )

    def _by_phase(self, name: str, stages: Sequence[Stage]) -> Expression:
        """The value in force of a control or a parameter."""
        value = term(name)
        for index, stage in enumerate(stages):
            if law := dict(stage.phase.laws).get(name):
                value = replace(apply("if", stage.flag, self._located(law, phase=index), value), text=law.text)
            elif own := dict(stage.phase.parameters).get(name):
                value = apply("if", stage.flag, own, value)
        return value

    def _event(self, index: int, event: Event) -> Event:
        when = event.when and self._located(event.when, event=index)
        changes = tuple((name, self._as_triggered(value, index)) for name, value in event.changes)
        return replace(event, changes=changes, when=when)

    def _as_triggered(self, expression: Expression, event: int) -> Expression:
        """A new value, with a mode in place of each comparison that the event's condition makes too.

        The event comes just where such a comparison changes, so rounding would decide it.
        """

        def mode_of(guard: Guard) -> tuple[Instruction, ...] | None:
            for each in (each for each in self._guards.values() if each.event == event and each.whole == guard.whole):
                if (each.gap, each.strict) == (guard.gap, guard.strict):
                    return (each.mode,)
                if not each.whole and (_reversed(each.gap), not each.strict) == (guard.gap, guard.strict):
                    return apply("not", each.mode).postfix
            return None

        return self._with_modes(expression, mode_of)

    def _least_duration(self) -> list[Constraint]:
        """A run that ended before a timed limit would escape it."""
        latest = max((limit.time for limit in self._problem.timed_limits), default=0.0)
        if latest <= sum(phase.shortest for phase in self._phases):
            return []
        return [Constraint(f"{TIME} >= {latest:.12g}", term(TIME), ">=", term(latest))]

    def _limits(self, limits: Iterable[Constraint], phase: int | None = None) -> tuple[Constraint, ...]:
        return tuple(
            replace(each, left=self._located(each.left, phase=phase), right=self._located(each.right, phase=phase))
            for each in limits
        )

    def _plain_limit(self, limit: Constraint) -> Constraint:
        return replace(limit, left=self._plain(limit.left), right=self._plain(limit.right))

    def _plain(self, expression: Expression) -> Expression:
        """An expression that is read at single instants, where a switch needs no locating."""
        return renamed(expression, self._names)

    def _located(self, expression: Expression, *, phase: int | None = None, event: int | None = None) -> Expression:
        """The expression with a mode in place of each comparison and `floor`."""

        def mode_of(guard: Guard) -> tuple[Instruction, ...]:
            guard = replace(guard, phase=phase, event=event)
            return (self._guards.setdefault(guard, replace(guard, mode=f"guard {len(self._guards)}")).mode,)

        return self._with_modes(expression, mode_of)

    def _with_modes(
        self, expression: Expression, mode_of: Callable[[Guard], tuple[Instruction, ...] | None]
    ) -> Expression:
        """The expression with what `mode_of` gives, if anything, in place of each comparison and `floor`."""
        output: list[Instruction] = []

        def pop() -> Expression:
            start = operand_start(output, len(output))
            operand = replace(expression, postfix=tuple(output[start:]))
            del output[start:]
            return operand

        for item in self._plain(expression).postfix:
            if not isinstance(item, Apply) or item.operation not in (*COMPARISONS, "floor"):
                output.append(item)
                continue
            if item.operation == "floor":
                guard = Guard("", pop(), whole=True)
                written = guard.gap.postfix
            else:
                right = pop()
                left = pop()
                written = (*left.postfix, *right.postfix)
                larger, smaller = (left, right) if item.operation[0] == ">" else (right, left)
                timer = self._timer(larger, smaller, after=True) or self._timer(smaller, larger, after=False)
                guard = Guard("", apply("-", larger, smaller), strict=len(item.operation) == 1, timer=timer)
            output += mode_of(guard) or (*written, item)
        return replace(expression, postfix=tuple(output))

    def _timer(self, clock: Expression, due: Expression, *, after: bool) -> Timer | None:
        if clock.postfix in ((TIME,), (IN_PHASE,)) and self._constants.issuperset(due.names):
            return Timer(due, of_phase=clock.postfix == (IN_PHASE,), after=after)
        return None
