"""Takes an ensemble's members through their automaton, by the rules that `recipes.course` has for one run.

In each round, the kernel integrates every member to its own next mark. There all of them settle at once, in NumPy.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME, snap_to
from krausen.dynamics.ensemble.frame import NO_MISS, Cell, Halt
from krausen.dynamics.ensemble.model import EnsembleModel, Members
from krausen.dynamics.ensemble.stops import move_lists, stop_lists
from krausen.dynamics.numeric import evaluate, initial_value
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.time_features import CELLS
from krausen.problem.expressions.expression import Expression

Flags = NDArray[np.bool_]

# A member fails after this many steps, and this many more for each grid point and move.
_MOST_STEPS = 200_000
_MOST_STEPS_A_STOP = 200
# No step is longer than this share of the typical duration, or of the time so far.
_LONGEST_STEP = 1 / 16
# The steps that must ask for the first change of method. Each later change needs more, so that it does not chatter.
_FIRST_VOTES_NEEDED = 12.0
_MORE_VOTES = 1.5
# A state that starts at zero is taken to get this large at least.
_LEAST_SIZE = 1e-6
# In units of SAME_TIME: how much later than 5 the condition `t > 5` turns true.
_JUST_AFTER = 1.25
# These are the limits of `recipes.course`: a phase that never ends, too many marks, and chatter.
_NEVER = 1e3
_MAX_MARKS = 20_000
_CHATTER = 50
_CHATTER_TIME = 1e-6
_MAX_CASCADE = 2_000


class Outcomes(NamedTuple):
    """How the members ended. The first index is the member's, except in `record`, where it is the second."""

    # By observed row, member and grid point. A member keeps its last values after its end.
    record: Floats
    last: Floats
    # Without the penalties of the path and of moves.
    objective: Floats
    # When each phase began, and when the last ended.
    edges: Floats
    # For each running limit and then each closing one: its worst miss, and that one's scale and time.
    misses: Floats
    scales: Floats
    miss_times: Floats
    failed: Flags
    # Those that were tried.
    steps: Floats


def followed(
    model: EnsembleModel, plans: Sequence[RecipePlan], values: Floats, grid: Floats, tolerance: float
) -> Outcomes:
    """Run each row of `values`, which has all of the automaton's parameters. Each plan has an equal stretch of rows."""
    owners = np.repeat(np.arange(len(plans)), len(values) // len(plans))
    found = _Courses(model, plans, owners, values, grid, tolerance, careful=True).run()
    if (again := np.flatnonzero(found.failed)).size:
        # The second try is for denominators that really turn negative, and for states that are nothing but rounding.
        second = _Courses(model, plans, owners[again], values[again], grid, tolerance, careful=False).run()
        found.record[:, again] = second.record
        for whole, part in zip(found[1:], second[1:], strict=True):
            whole[again] = part
    return found


class _Courses:
    """The members' runs, as far as they have got."""

    def __init__(
        self,
        model: EnsembleModel,
        plans: Sequence[RecipePlan],
        owners: Members,
        values: Floats,
        grid: Floats,
        tolerance: float,
        *,
        careful: bool,
    ) -> None:
        self._model = model
        self._automaton = automaton = model.automaton
        self._events = model.plain.events
        self._typical = typical = model.plain.horizon.duration
        self._slack = SAME_TIME * typical
        self._grid = grid
        self._owners = owners
        plan = plans[0]
        self._has_phases = bool(plan.phases)
        count = len(values)
        blueprint = model.blueprint
        self._frames = frames = np.zeros((count, blueprint.width))
        self._part = {name: frames[:, where] for name, where in blueprint.parts.items()}
        self._time = frames[:, Cell.TIME]
        self._values = self._part["parameters"]
        self._values[:] = values
        self._values[:, model.first_mode :] = 0.0
        self._values[:, model.first_mode] = 1.0
        self._columns = {each.name: index for index, each in enumerate(model.plain.parameters)}
        self._first_guard = model.first_mode + len(automaton.stages)
        named = {name: self._values[:, index] for name, index in self._columns.items()}
        states = self._part["states"]
        for index, state in enumerate(model.states):
            start = state.initial_expression
            states[:, index] = initial_value(model.plain, start, named) if start else state.initial
        self._part["sizes"][:] = np.where(states != 0, np.abs(states), _LEAST_SIZE if careful else 1.0)
        self._part["misses"][:] = NO_MISS
        self._moves = move_lists(plans, len(automaton.stages))
        frames[:, Cell.MOVE] = self._moves.firsts[owners, 0]
        frames[:, Cell.BUDGET] = self._budget = _MOST_STEPS + _MOST_STEPS_A_STOP * (len(grid) + len(plan.starts))
        frames[:, [Cell.GUARD_POLES, Cell.TOLERANCE, Cell.SCALE]] = careful, tolerance, typical
        frames[:, [Cell.VOTES_NEEDED, Cell.STEP]] = _FIRST_VOTES_NEEDED, typical / CELLS
        self._failed: Flags = np.asarray(~np.isfinite(states).all(axis=1))
        self._over = np.zeros(count, dtype=bool)
        self._implicit = np.zeros(count, dtype=bool)
        self._phase = np.zeros(count, dtype=np.intp)
        self._edges = np.zeros((count, len(automaton.stages) + 1))
        self._dues = {i: self._due_of(i, named) for i, guard in enumerate(automaton.guards) if guard.timer}
        self._counts = np.zeros((count, len(self._events)), dtype=np.intp)
        self._held = np.tile([not each.at_start for each in self._events], (count, 1))
        self._marks = np.zeros(count, dtype=np.intp)
        # The time of the last mark whose number is a multiple of _CHATTER.
        self._lap = np.full(count, -math.inf)
        self._closing = np.full((3, count, len(blueprint.closing)), NO_MISS)
        self._record = np.empty((len(blueprint.observed), count, len(grid)))
        # How far each member may go before the stops are listed further.
        reach = max(grid[-1] if grid.size else 0.0, plan.phases[-1].end if plan.phases else 0.0) or typical
        self._reach = np.full(count, reach)
        self._anchors = np.union1d(grid, [reach])
        self._list_stops()

    def _list_stops(self) -> None:
        self._listed = reach = float(self._reach.max())
        model = self._model
        stops = stop_lists(model.plain, model.terms, self._values[:, : model.first_mode], self._grid, reach)
        self._failed |= stops.firsts < 0
        self._frames[:, Cell.STOP] = stops.firsts.clip(0)
        self._tables = stops.table, self._moves.table

    def run(self) -> Outcomes:
        frames = self._frames
        self._settle(np.flatnonzero(~self._failed))
        while (members := np.flatnonzero(~(self._over | self._failed))).size:
            time = self._time[members]
            until = self._next_mark(members)
            self._reach[members[time >= self._reach[members]]] *= 2
            if self._reach.max() > self._listed:
                self._list_stops()
            frames[members, Cell.UNTIL] = np.minimum(until, self._reach[members])
            share = 1 / CELLS if self._model.terms.equations else _LONGEST_STEP
            frames[members, Cell.LONGEST_STEP] = share * np.maximum(time, self._typical)
            self._advance(members)
            halt = frames[members, Cell.HALT]
            time = self._time[members]
            self._failed[members] |= halt == Halt.FAILED
            self._failed[members] |= time - self._edges[members, self._phase[members]] > _NEVER * self._typical
            misfits = members[halt == Halt.OTHER_METHOD]
            self._implicit[misfits] ^= True
            frames[misfits, Cell.VOTES] = 0.0
            frames[misfits, Cell.VOTES_NEEDED] *= _MORE_VOTES
            frames[members[halt == Halt.CROSSED], Cell.STEP] = self._typical / CELLS
            self._settle(members[((halt == Halt.CROSSED) | (time >= until)) & ~self._failed[members]])
        return self._outcomes()

    def _advance(self, members: Members) -> None:
        self._frames[members, Cell.HALT] = Halt.NONE
        self._part["watched"][members] = self._watched(members)[:, self._model.sampled]
        for implicit in (False, True):
            chosen = members[self._implicit[members] == implicit]
            self._model.advance(self._frames, chosen, self._tables, self._record, implicit=implicit)

    def _apply(self, function: str, members: Members) -> Floats:
        return self._model.apply(function, self._frames, members, self._tables)

    def _outcomes(self) -> Outcomes:
        everyone = np.arange(len(self._frames))
        # The limits hold after the last events too.
        self._frames[:, Cell.UNTIL] = self._time
        self._implicit[:] = False
        self._advance(everyone)
        last = self._apply("observe", everyone)
        closed = self._apply("close", everyone)
        self._note_closing(everyone, closed, np.isinf(self._model.closing_times)[None, :])
        self._edges[:, -1] = self._time
        early = np.flatnonzero(self._time < self._grid[-1:].sum())
        beyond = self._grid > self._time[early, None]
        self._record[:, early] = np.where(beyond, last[early].T[..., None], self._record[:, early])
        parts = zip(("misses", "scales", "miss_times"), self._closing, strict=True)
        misses, scales, times = (np.hstack([self._part[name], closing]) for name, closing in parts)
        # A named expression may lack a value, but nothing that counts.
        counted = np.column_stack([self._part["states"], misses, closed[:, -1]])
        failed = self._failed | ~np.isfinite(counted).all(axis=1) | (self._time <= 0)
        steps = self._budget - self._frames[:, Cell.BUDGET]
        return Outcomes(self._record, last, closed[:, -1].copy(), self._edges, misses, scales, times, failed, steps)

    def _note_closing(self, members: Members, closed: Floats, due: Flags) -> None:
        count = self._closing.shape[2]
        found = closed[:, :count], closed[:, count:-1], self._time[members, None]
        for kept, fresh in zip(self._closing, found, strict=True):
            kept[members] = np.where(due, fresh, kept[members])

    def _due_of(self, index: int, named: Mapping[str, Floats]) -> Floats:
        guard = self._automaton.guards[index]
        assert guard.timer is not None
        is_late = guard.phase is None and guard.strict == guard.timer.after
        return np.full(len(self._time), evaluate(guard.timer.due, named) + is_late * _JUST_AFTER * self._slack)

    def _due(self, index: int, members: Members) -> Floats:
        timer = self._automaton.guards[index].timer
        start = self._edges[members, self._phase[members]] if timer and timer.of_phase else 0.0
        return self._dues[index][members] + start

    def _next_time(self, index: int, members: Members) -> Floats:
        """When an event is next due by the clock."""
        event = self._events[index]
        if not event.times:
            return np.full(len(members), math.inf)
        counts = self._counts[members, index]
        beyond = counts - len(event.times) + 1
        later = event.times[-1] + beyond * event.every if event.every else math.inf
        return np.where(beyond > 0, later, np.take(event.times, counts, mode="clip"))

    def _next_mark(self, members: Members) -> Floats:
        """The next time at which something is due. One that is all but on the grid is on it."""
        watched = self._watched(members)
        times = [self._next_time(index, members) for index in range(len(self._events))]
        times += [np.where(watched[:, index], self._due(index, members), math.inf) for index in self._dues]
        times += [np.full(len(members), at) for at in self._model.closing_times if math.isfinite(at)]
        table = np.array(times)
        soonest: Floats = np.where(table > self._time[members] + self._slack, table, math.inf).min(axis=0)
        return snap_to(self._anchors, self._slack, soonest)

    def _watched(self, members: Members) -> Flags:
        watched = np.ones((len(members), len(self._automaton.guards)), dtype=bool)
        for index, guard in enumerate(self._automaton.guards):
            if guard.phase is not None:
                watched[:, index] = self._phase[members] == guard.phase
            if guard.event is not None:
                watched[:, index] &= self._may_happen(guard.event, members)
        return watched

    def _may_happen(self, index: int, members: Members) -> Flags:
        may_happen: Flags = self._counts[members, index] < (self._events[index].most or math.inf)
        return may_happen

    def _holds(self, condition: Expression | None, members: Members) -> Flags:
        if condition is None:
            return np.zeros(len(members), dtype=bool)
        modes = {name: self._values[members, self._columns[name]] for name in condition.names}
        return np.full(len(members), evaluate(condition, modes) != 0)

    def _refresh_modes(self, members: Members) -> None:
        """A guard may read the modes of those within it, so this goes on until none changes."""
        watched = self._watched(members)
        sampled = self._model.sampled
        modes = self._values[members, self._first_guard :]
        fresh = modes.copy()
        for index in self._dues:
            timer = self._automaton.guards[index].timer
            is_over = self._due(index, members) <= self._time[members] + self._slack
            fresh[:, index] = is_over == bool(timer and timer.after)
        for turn in range(len(sampled) + 1):
            if turn:
                fresh[:, sampled] = self._apply("watch", members)[:, -len(sampled) :]
            before, modes = modes, np.where(watched, fresh, modes)
            self._values[members, self._first_guard :] = modes
            if turn and (before == modes).all():
                break

    def _settle(self, settling: Members) -> None:
        """Do all that is due now: the events in the file's order, one at a time, and then the end of a phase."""
        members = settling
        stages = self._automaton.stages
        due = np.zeros((len(members), len(self._events)), dtype=bool)
        ending = np.zeros(len(members), dtype=bool)
        for _ in range(_MAX_CASCADE):
            if not members.size:
                break
            self._refresh_modes(members)
            for index, event in enumerate(self._events[:-1]):
                holds = self._holds(event.when, members)
                rises = holds & ~self._held[members, index] & self._may_happen(index, members)
                is_time = self._next_time(index, members) <= self._time[members] + self._slack
                due[:, index] = rises | is_time | (due[:, index] & (holds | event.persistent))
                self._held[members, index] = holds
            phase = self._phase[members]
            for index, stage in enumerate(stages):
                ending |= (phase == index) & self._holds(stage.end, members)
            # The last event is the start of a phase.
            due[:, -1] = ending & (phase + 1 < len(stages))
            busy = np.asarray(due.any(axis=1))
            self._over[members[ending & ~busy]] = True
            members, due, ending = members[busy], due[busy], ending[busy]
            first = due.argmax(axis=1)
            for index in np.unique(first).tolist():
                self._jump(index, members[first == index])
            due[np.arange(len(members)), first] = False
            moved_on = first == len(self._events) - 1
            self._next_phase(members[moved_on])
            ending &= ~moved_on
        else:
            self._failed[members] = True
        self._close_marks(settling)

    def _jump(self, index: int, members: Members) -> None:
        states = self._part["states"][members] = self._apply(f"event{index}", members)
        self._part["sizes"][members] = np.fmax(self._part["sizes"][members], np.abs(states))
        self._counts[members, index] += 1
        self._failed[members] |= ~np.isfinite(states).all(axis=1)
        if count := self._model.bound_count:
            # A tank may overflow between two events at one time.
            found = self._apply("watch", members)
            rows, limits = np.nonzero(found[:, :count] > np.maximum(self._part["misses"][members, :count], 0.0))
            where = members[rows], limits
            self._part["misses"][where] = found[rows, limits]
            scales = found[rows, len(self._model.blueprint.running) + limits]
            self._part["scales"][where] = np.maximum(self._part["scales"][where], scales)
            self._part["miss_times"][where] = self._time[members[rows]]

    def _next_phase(self, members: Members) -> None:
        phase = self._phase[members] + 1
        self._phase[members] = phase
        self._values[members, self._model.first_mode + phase - 1] = 0.0
        self._values[members, self._model.first_mode + phase] = 1.0
        self._edges[members, phase] = self._time[members]
        if self._has_phases:
            self._frames[members, Cell.MOVE] = self._moves.firsts[self._owners[members], phase]
            self._frames[members, Cell.SHIFT] = self._time[members]

    def _close_marks(self, members: Members) -> None:
        """Judge the limits that have this time, and give up members that chatter."""
        time = self._time[members]
        due = np.abs(self._model.closing_times - time[:, None]) <= self._slack
        if due.any():
            self._note_closing(members, self._apply("close", members), due)
        self._marks[members] += 1
        lapped = members[self._marks[members] % _CHATTER == 0]
        self._failed[lapped] |= self._time[lapped] - self._lap[lapped] < _CHATTER_TIME * self._typical
        self._failed[lapped] |= self._marks[lapped] > _MAX_MARKS
        self._lap[lapped] = self._time[lapped]
