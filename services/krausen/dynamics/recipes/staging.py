"""Stages a course: the core problem of all the runs that have the same marks in the same order.

It is the time-scaling transformation (Teo et al. 1999; Leineweber et al. 2003). The time is a state, and the length of
each segment a held control that multiplies the rates. An equation at a segment's end says what happens there, and an
inequality keeps each guard on its side elsewhere. So the derivatives by every switching time are exact.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME, input_lines
from krausen.dynamics.lowering.core import CoreConstraint, CoreProblem, LoweredProblem, Timeline, as_core_constraint
from krausen.dynamics.lowering.scenarios import with_scenarios
from krausen.dynamics.lowering.soft_constraints import with_slacks
from krausen.dynamics.lowering.timeline import ON_GRID, as_penalty, limits_on_moves
from krausen.dynamics.recipes.automaton import IN_PHASE, Guard, within
from krausen.dynamics.recipes.course import Course, Follower
from krausen.dynamics.recipes.mesh import MeshOptions, Point, fixed_times, has_steps, points_along
from krausen.problem.dependencies import Dependencies
from krausen.problem.expressions.expression import TIME, Constraint, Expression, Relation, value_of
from krausen.problem.expressions.terms import Term, apply, product, renamed, term, total
from krausen.problem.model import Control, Definition, Parameter, Problem, State

CLOCK = "the time"
LENGTH = "the segment's length"
_WEIGHT = "the step's weight"
# A gap that stays below this share of its range rests on its guard, and needs no holding to a side.
_RESTING = 1e-8
# As a share of the duration: this near to a crossing, a guard's margin tapers off.
_NEAR = 0.02

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Staging:
    """A staged course."""

    course: Course
    problem: LoweredProblem
    mesh: MeshOptions
    points: list[Point]
    # The names of the automaton's states that are integrated.
    states: tuple[str, ...]
    # Each variable at the points, as the course has it.
    values: dict[str, Floats]
    # The texts of the limits that keep the marks in their order.
    ordering: frozenset[str]

    @property
    def order(self) -> tuple[object, ...]:
        """Stagings with the same order describe the same runs."""
        arrivals = [
            each.node for each in self.points if each.is_arrival and (each.node.ends_segment or each.node.marks)
        ]
        marks = (
            (node.guard, node.is_anchored, *(jump.event for mark in node.marks for jump in mark.jumps))
            for node in arrivals
        )
        first_modes = self.course.marks[0].values[-len(self.course.automaton.modes) :]
        return (*first_modes.tolist(), *marks)


def staged(stated: Problem, follower: Follower, course: Course, mesh: MeshOptions, margin: float) -> Staging:
    """Stage a course of the `stated` problem.

    Marks stay apart, and guards from their edges, by the share `margin` of their sizes. Below zero it lets them pass.
    """
    return _Stager(follower, course, mesh, margin).staging(stated)


class _Stager:
    """Collects the known values and the constraints of a staging."""

    def __init__(self, follower: Follower, course: Course, mesh: MeshOptions, margin: float) -> None:
        self._follower = follower
        self._course = course
        self._automaton = course.automaton
        self._margin = margin
        self._mesh = mesh
        self._points, lengths = points_along(course, mesh)
        points = self._points
        self._time = np.array([each.node.time for each in points])
        self._phase = np.array([each.mark.phase for each in points])
        self._arrives = np.array([each.is_arrival for each in points])
        self._jumps = np.array([each.jump is not None for each in points])
        self._departs = ~self._arrives & ~self._jumps
        self._modes = np.array([(each.jump or each.mark).values[follower.first_mode :] for each in points])
        self._known: dict[str, Floats] = dict(zip(self._automaton.modes, self._modes.T, strict=True))
        self._limits: list[Constraint] = []
        self._ordering: set[str] = set()
        self._values = {CLOCK: self._time, LENGTH: lengths[[each.segment for each in points]]}
        self._gaps = np.zeros((len(points), len(self._automaton.guards)))
        self._sample()

    def staging(self, stated: Problem) -> Staging:
        problem = self._follower.problem
        points = self._points
        chosen = problem.parameters[: self._follower.first_mode]
        states = problem.states
        if self._course.setting.outset:
            chosen = tuple(replace(x, value=y) for x, y in zip(chosen, points[0].mark.values.tolist(), strict=False))
            states = tuple(replace(x, initial=self._values[x.name].item(0), initial_expression=None) for x in states)
        self._values.update(
            (each.name, np.full(len(points), x)) for each, x in zip(chosen, points[0].mark.values, strict=False)
        )
        self._keep_limits()
        for index, guard in enumerate(self._automaton.guards):
            self._keep_guard(index, guard)
        lengths = self._hold_to_times()
        jumps = self._increments()
        definitions = [*self._tables(), *self._fixed_controls(), *problem.definitions]
        controls, costs, previous = self._controls()
        shares = np.array([each.share for each in points])
        self._weigh_steps(shares)
        goal = problem.objective
        assert goal is not None
        stand_ins = [Parameter(name, 0.0, -math.inf, math.inf) for name in (*self._known, *previous)]
        plain = replace(
            problem,
            states=(
                *(replace(each, rate=_paced(each.rate)) for each in states),
                State(CLOCK, self._time.item(0), -math.inf, math.inf, term(LENGTH)),
            ),
            controls=controls,
            parameters=(*chosen, *lengths, *stand_ins),
            definitions=tuple(replace(each, expression=_clocked(each.expression)) for each in definitions),
            algebraics=tuple(replace(each, residual=_clocked(each.residual)) for each in problem.algebraics),
            objective=replace(
                goal, final=goal.final and _clocked(goal.final), integral=goal.integral and _paced(goal.integral)
            ),
            path_constraints=tuple(map(_clocked_limit, self._limits)),
            final_constraints=tuple(_clocked_limit(self._priced(each)) for each in problem.final_constraints),
            horizon=replace(problem.horizon, duration=1.0, steps=len(points) - 1),
            inputs=(),
            events=(),
        )
        table = np.column_stack([np.arange(len(points)) / (len(points) - 1), shares, *self._known.values()])
        core = CoreProblem(
            plain,
            timeline=Timeline(tuple(self._known), table, shown=np.flatnonzero(self._known[ON_GRID])),
            previous=previous,
            jumps=jumps,
            step_objective=as_penalty(problem, total(costs)),
        )
        if any(each.penalty is not None for each in (*plain.path_constraints, *plain.final_constraints)):
            core = with_slacks(core, product(_WEIGHT, LENGTH))
        if problem.scenarios:
            core = with_scenarios(core)
        outer = replace(stated, horizon=plain.horizon, inputs=(), events=(), phases=())
        lowered = LoweredProblem(**{each.name: getattr(outer, each.name) for each in fields(outer)}, core=core)
        return Staging(
            self._course,
            lowered,
            self._mesh,
            points,
            tuple(x.name for x in problem.states),
            self._values,
            frozenset(self._ordering),
        )

    def _sample(self) -> None:
        """Take the states, the controls and the gaps at the points from the course."""
        course = self._course
        problem = self._follower.problem
        points = self._points
        count = len(problem.states)
        states = np.empty((len(points), count))
        controls = np.empty((len(points), len(problem.controls)))
        for mark in {id(each.mark): each.mark for each in points}.values():
            rows = [index for index, each in enumerate(points) if each.mark is mark]
            starts, moves = course.moves(mark.phase)
            start = mark.time, mark.states, mark.values
            found = self._follower.run(course.setting, (starts, moves), start, np.maximum(self._time[rows], mark.time))
            states[rows] = found.states
            self._gaps[rows] = np.nan_to_num(found.outputs)
            within_step = self._time[rows] + np.where(self._departs[rows], 50, -50) * SAME_TIME * course.duration
            controls[rows] = moves[np.maximum(np.searchsorted(starts, within_step) - 1, 0)]
        for index, point in enumerate(points):
            if point.jump:
                states[index] = point.jump.before
        self._values.update(zip((each.name for each in problem.states), states.T, strict=True))
        self._values.update(zip((each.name for each in problem.controls), controls.T, strict=True))

    def _know(self, values: ArrayLike) -> str:
        """The name of one more known value."""
        name = f"known {len(self._known)}"
        self._known[name] = np.asarray(values, dtype=np.float64)
        return name

    def _require(self, text: str, left: Term, relation: Relation, right: Term, where: Flags) -> None:
        """Add a limit of the course's own. The course itself keeps those, so none is ever to blame."""
        if relation != "==":
            self._ordering.add(text)
        limit = CoreConstraint(text, term(left), relation, term(right), gate=self._know(where), structural=True)
        self._limits.append(limit)

    def _keep_limits(self) -> None:
        """The user's constraints, each at the points where it holds."""
        points = self._points
        on_steps = self._departs & np.array([each.node.step is not None for each in points])
        # The last point repeats the arrival before it, unless something jumped.
        smooth = ~self._jumps
        smooth[-1] = self._jumps[-2]
        # In mid-run, nothing can mend a limit that is broken already.
        is_open = (self._time > self._time[0]) | (self._course.setting.outset is None)
        smooth &= is_open

        def keep(limits: Iterable[Constraint], flag: str | None) -> None:
            active = self._known[flag] > 0 if flag else np.ones(len(points), dtype=bool)
            for limit in limits:
                if limit.penalty is not None:
                    self._limits.append(within(flag, limit) if flag else limit)
                    continue
                where = active & (on_steps if limit.relation == "==" else smooth)
                if as_core_constraint(limit).of_state:
                    where = (np.arange(len(points)) > 0) & is_open
                self._limits.append(self._priced(replace(as_core_constraint(limit), gate=self._know(where))))

        problem = self._follower.problem
        keep(problem.path_constraints, None)
        for stage in self._automaton.stages:
            laws = {name: value_of(law, {}) for name, law in stage.phase.laws if not law.names}
            # A constant law may rest on its control's bound.
            settled = {
                self._automaton.in_force[each.name]
                for each in problem.controls
                if each.min <= laws.get(each.name, math.nan) <= each.max
            }
            keep(
                (
                    x
                    for x in stage.constraints
                    if x.right.names or x.left.postfix[0] not in settled or len(x.left.postfix) > 1
                ),
                stage.flag,
            )
        for limit in self._automaton.timed_limits:
            there = self._departs & (np.abs(self._time - limit.time) <= 10 * SAME_TIME * self._course.duration)
            gate = self._know(there & is_open)
            self._limits.append(self._priced(replace(as_core_constraint(limit.constraint), gate=gate)))

    def _priced(self, limit: Constraint) -> Constraint:
        """If it paid by the segment's length, the barrier on its slacks would shrink that to nothing."""
        penalty = limit.penalty or self._mesh.penalties.get(limit.text)
        return replace(as_core_constraint(limit), penalty=penalty, pays_by_point=True) if penalty else limit

    def _keep_guard(self, index: int, guard: Guard) -> None:
        """Hold a guard at its crossings, and to its side elsewhere."""
        points = self._points
        gaps = self._gaps[:, index]
        modes = self._known[guard.mode]
        crossed = self._arrives & np.array([each.node.guard == index for each in points])
        level = self._know(np.round(gaps)) if guard.whole else 0.0
        self._require(f"the crossing of {guard.mode}", guard.gap, "==", level, crossed)
        watched = np.array([each.mark.watched[index] for each in points])
        size = 1.0 if guard.whole else float(np.abs(gaps[watched]).max(initial=0.0))
        size = self._course.duration if guard.timer else size
        watched &= self._arrives if guard.timer else ~self._jumps
        # At the start and where its mode changes, a gap may be zero. Near there it gets only a part of the margin.
        changes = np.concatenate([self._time[:1], self._time[1:][np.diff(modes) != 0], self._time[crossed]])
        away = np.abs(self._time[:, None] - changes).min(axis=1) / self._course.duration
        watched &= away > 0
        watched[-1] = False
        margins = size * self._margin * (1.0 if self._margin < 0 or guard.timer else np.minimum(away / _NEAR, 1) ** 2)
        stretches = np.cumsum([bool(each.node.marks) and not each.is_arrival for each in points])
        ones = np.ones(len(gaps))
        for sides, edges in ((ones, modes), (-ones, modes + 1)) if guard.whole else ((2 * modes - 1, 0 * ones),):
            moving = np.isin(stretches, stretches[watched & (np.abs(gaps - edges) > _RESTING * size)])
            left = product(self._know(sides), guard.gap)
            self._require(
                f"the side of {guard.mode}", left, ">=", self._know(sides * edges + margins), watched & moving
            )

    def _hold_to_times(self) -> list[Parameter]:
        """Hold segments to fixed times and to the steps of phases. Returns the durations that this makes variables."""
        automaton = self._automaton
        course = self._course
        nodes = [each.node for each in self._points]
        given = fixed_times(automaton, course.duration)
        fixed = self._arrives & np.array([node.is_fixed for node in nodes])
        if given.size or fixed.any():
            self._require("a given time", TIME, "==", self._know(self._time), fixed)
            later = given[given > course.duration * (1 + 10 * SAME_TIME)][:1]
            last = self._arrives & (self._time == self._time[-1]) & bool(later.size)
            latest = np.full(len(nodes), later.sum() - self._margin * course.duration)
            self._require("the next given time", TIME, "<=", self._know(latest), last)
        lengths = []
        for phase, (stage, run) in enumerate(zip(automaton.stages, course.phases, strict=True)):
            guards = sum(guard.phase in (None, phase) for guard in automaton.guards)
            if not has_steps(automaton, phase) or (guards <= 1 and not given.size):
                continue
            own = self._arrives & (self._phase == phase)
            where = own & np.array([node.is_anchored for node in nodes])
            shares = np.array([(node.step or 0) / stage.steps for node in nodes])
            duration = stage.duration or f"the length of phase {phase}"
            if not stage.duration:
                length = run.end - run.start
                lengths.append(
                    Parameter(
                        duration,
                        length,
                        -math.inf if own.any() else length,
                        math.inf if own.any() else length,
                        optimize=True,
                    )
                )
                self._values[duration] = np.full(len(nodes), length)
                where[np.flatnonzero(own)[-1:]] = True
                shares[np.flatnonzero(own)[-1:]] = 1.0
            self._require("the end of a step", IN_PHASE, "==", product(self._know(shares), duration), where)
        return lengths

    def _increments(self) -> dict[str, Expression]:
        """What the steps of no length add to each state."""
        problem = self._follower.problem
        happenings = [
            (self._know([bool(each.jump and each.jump.event == index) for each in self._points]), event.changes)
            for index, event in enumerate(problem.events)
        ]
        chosen = {each.name for each in problem.parameters if each.optimize}
        reads = Dependencies(problem)
        initial = [(x.name, x.initial_expression) for x in problem.states if chosen & reads([x.initial_expression])]
        parts: dict[str, list[Expression]] = {}
        for flag, changes in happenings:
            for name, value in changes:
                parts.setdefault(name, []).append(apply("when", flag, apply("-", _clocked(value), name)))
        if initial:
            first = self._know(np.arange(len(self._points)) == 0)
            for name, start in initial:
                parts.setdefault(name, []).append(apply("when", first, apply("-", start or 0.0, name)))
        return {name: total(terms) or term(0) for name, terms in parts.items()}

    def _tables(self) -> Iterable[Definition]:
        shift = np.where(self._arrives, -50, 50) * SAME_TIME * self._course.duration
        for table in self._follower.problem.inputs:
            level, slope, since = np.array([input_lines(table, x[None])[0] for x in self._time + shift]).T
            line = apply("+", self._know(level - slope * since), product(self._know(slope), TIME))
            yield Definition(table.name, line)

    def _fixed_controls(self) -> Iterable[Definition]:
        firsts = np.cumsum([0, *(stage.steps for stage in self._automaton.stages)])[self._phase]
        starting = [
            0 if x.node.step is None or not on else x.node.step + first
            for x, on, first in zip(self._points, self._departs, firsts, strict=True)
        ]
        steps = np.maximum.accumulate(starting)
        for control in self._follower.problem.controls:
            if control.fixed:
                yield Definition(control.name, term(self._know(np.array(control.fixed)[steps])))

    def _controls(self) -> tuple[tuple[Control, ...], list[Expression | None], dict[str, str]]:
        """The controls with LENGTH, the costs of their moves, and their stand-ins for previous values."""
        points = self._points[:-1]
        steps = np.array([-1 if each.node.step is None else each.node.step for each in points])
        controls = []
        costs: list[Expression | None] = []
        previous = {}
        shortest = self._margin * self._course.duration
        self._ordering.add(f"{LENGTH} >= {shortest:.12g}")
        for control in (*self._follower.problem.controls, Control(LENGTH, shortest, math.inf, self._course.duration)):
            if control.fixed:
                moves = np.diff(
                    control.fixed, prepend=control.fixed[0] if control.previous is None else control.previous
                )
                first = self._know(np.arange(len(self._points)) == 0)
                costs.append(product(control.move_penalty * float(moves @ moves), first))
                continue
            if control.name == LENGTH:
                free = np.diff([each.segment for each in points], prepend=-1) > 0
            else:
                chosen = np.array([control.name not in dict(each.phase.laws) for each in self._automaton.stages])
                free = self._departs[:-1] & chosen[self._phase[:-1]] & (steps >= 0) & (steps % control.hold == 0)
                if not free.any():
                    control = replace(control, min=(value := self._values[control.name][0]), max=value)
            if control.min < control.max:
                # Before it is first chosen, and while it follows a law, it keeps the nearest value that is.
                values = self._values[control.name]
                earliest = int(free.argmax())
                values[:] = values[
                    np.maximum.accumulate(np.where(np.append(free, False), np.arange(len(values)), earliest))
                ]
                free[earliest] = False
                free[0] = True
                control = replace(control, previous=self._mesh.previous.get(control.name, control.previous))
                limits, cost = limits_on_moves(control, free, self._known)
                self._limits += limits
                costs.append(cost)
                previous[f"previous {control.name}"] = control.name
            controls.append(control)
        return tuple(controls), costs, previous

    def _weigh_steps(self, shares: Floats) -> None:
        """A soft limit pays at the points that a simulation shows, for the time until the next."""
        shown = [x.node.step is not None or any(mark.jumps for mark in x.node.marks) for x in self._points]
        on_grid = self._departs & np.array(shown)
        on_grid[-1] = True
        self._known[ON_GRID] = on_grid.astype(float)
        # Elsewhere a slack needs only some cost, which keeps it at zero.
        weights = np.full(len(shares), 1 / len(shares))
        widths = np.diff(self._time[on_grid])
        weights[on_grid] = np.append(widths, widths[-1]) / self._values[LENGTH][on_grid]
        self._known[_WEIGHT] = weights


def _clocked(expression: Expression) -> Expression:
    return renamed(expression, {TIME: CLOCK})


def _clocked_limit(limit: Constraint) -> Constraint:
    return replace(limit, left=_clocked(limit.left), right=_clocked(limit.right))


def _paced(rate: Expression) -> Expression:
    return product(LENGTH, _clocked(rate))
