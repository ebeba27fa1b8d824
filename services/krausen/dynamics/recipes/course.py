"""Follows an automaton through time, and finds its course: discontinuity locking with event location.

The modes stay locked while the model is integrated, and the guards are sampled. Where one has changed sides, the
crossing is closed in on. There the automaton *settles*: modes change, events happen in the file's order, and phases
end, until nothing more is due (Park and Barton 1996).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from krausen.base.messages import quoted
from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME, input_lines, with_inputs_as_controls
from krausen.dynamics.domain_guards import GuardedModel
from krausen.dynamics.lowering.conserved import without_amounts
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.automaton import Automaton
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.sensitivity.model import SensitivityModel, SensitivityResult
from krausen.dynamics.sensitivity.stops import integration_stops
from krausen.dynamics.symbolic import column, evaluate_into
from krausen.problem.expressions.expression import Expression, value_of
from krausen.problem.model import Input
from krausen.problem.timetable import PhaseRun

_TOLERANCE = 1e-10
# A *leg* is the stretch that one call integrates: this share of the typical duration, or of the time so far.
_LEG = 0.25
# Its samples, as shares of it. Those near its start see the fast transients that follow a mark.
# The last but one tells which way a guard is heading at its end.
_SAMPLES = np.concatenate([np.geomspace(1e-7, 1 / 256, 12, endpoint=False), np.arange(1, 256) / 256, [1 - 1e-5, 1]])
# Where a guard may be crossed and crossed back between samples, it gets this many more, for at most so many rounds.
_CLOSER = np.arange(1, 16) / 16
_CLOSER_ROUNDS = 6
# Around the secant's guess at a crossing, as shares of the bracket.
_NEAR = np.array([0.0, *(sign * 10.0**-power for power in (1, 2, 3, 5, 7, 9) for sign in (-1, 1))])
# As a share of the time: how closely a crossing is located.
_RESOLUTION = 1e-12
# A phase that has lasted this many typical durations never ends.
_NEVER = 1e3
_MAX_MARKS = 20_000
# This many marks within this share of the typical duration are chatter. So are this many changes at one instant.
_CHATTER = 50
_CHATTER_TIME = 1e-6
_MAX_CASCADE = 2_000


class Jump(NamedTuple):
    """One event, with the parameters (modes included) and the states that it met."""

    event: int
    values: Floats
    before: Floats


class Threshold(NamedTuple):
    """How things stand at the very time of a mark whose rest comes just after that time, as `t > 5` does."""

    # How many of the mark's jumps have happened, and the parameters then.
    jumps: int
    values: Floats


class Mark(NamedTuple):
    """An instant at which a mode changed or states jumped. `states`, `values` and the rest hold from then on."""

    time: float
    # The guard whose crossing put it there. None at a time that is given.
    cause: int | None
    jumps: tuple[Jump, ...]
    states: Floats
    values: Floats
    # The index of a stage. At the last mark it stays that of the last.
    phase: int
    # Whether each guard matters.
    watched: tuple[bool, ...]
    threshold: Threshold | None = None


class Outset(NamedTuple):
    """How far a run has got: all that its automaton remembers besides the states. A course can start from there."""

    time: float
    # When each phase so far began.
    starts: tuple[float, ...]
    # For each event, how often it has happened, and whether its condition held when it was last looked at.
    counts: tuple[int, ...]
    held: tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class RunSetting:
    """All that decides a course besides its automaton."""

    plan: RecipePlan
    # Of all the automaton's parameters. Those of the modes mean nothing.
    values: Floats
    # The states that are integrated, at time 0. None is the problem's own.
    initial: Floats | None = None
    # A run with an `end` stops there, and its last phase lasts until then.
    end: float | None = None
    # These replace the problem's.
    event_times: Mapping[str, Sequence[float]] = field(default_factory=dict)
    inputs: Mapping[str, Input] = field(default_factory=dict)
    # For a start in mid-run. `initial` is then of that time, after the events that have it as a given time.
    outset: Outset | None = None


@dataclass(frozen=True, eq=False)
class Course:
    """What happened in one run. The first mark is at time 0 or the outset, and the last at the end."""

    automaton: Automaton
    setting: RunSetting
    marks: tuple[Mark, ...]
    phases: tuple[PhaseRun, ...]

    @property
    def duration(self) -> float:
        return self.marks[-1].time

    def check_length(self) -> None:
        if self.duration <= self.marks[0].time:
            reason = "every phase ends as it begins, since its condition holds already. Correct one, or give it a min."
            raise RateError(reason, origin=self.automaton.problem.origin)

    def moves(self, phase: int) -> tuple[Floats, Floats]:
        return self.setting.plan.moves(phase, self.phases[phase].start)


class Follower:
    """An automaton's compiled model. Its states are those that are integrated, so amounts where there are any."""

    def __init__(self, automaton: Automaton, chosen: Sequence[str] = (), outputs: Sequence[Expression] = ()) -> None:
        self.automaton = automaton
        self.problem = without_amounts(automaton.problem)
        self._smooth = replace(self.problem, events=())
        gaps = [guard.gap for guard in automaton.guards]
        self.model = SensitivityModel(self._smooth, chosen, [*gaps, *outputs])
        self.first_mode = len(self.problem.parameters) - len(automaton.modes)
        self.first_guard = self.first_mode + len(automaton.stages)
        self.parameters = ca.SX.sym("parameters", len(self.problem.parameters))
        forced = with_inputs_as_controls(self.problem)
        self.symbols = GuardedModel(forced, guard_poles=False, parameters=self.parameters)
        scope = self.symbols.scope
        # The states after each event.
        self.after = [
            column(
                scope(dict(event.changes).get(x.name)) if x.name in dict(event.changes) else scope.values[x.name]
                for x in forced.states
            )
            for event in forced.events
        ]
        self.gaps = column(map(scope, gaps))
        # For each guard, whether a move or a step of a table can take it across at once.
        self.may_jump = [ca.depends_on(self.gaps[index], self.symbols.controls) for index in range(len(gaps))]
        self._functions = [self.function(each) for each in (*self.after, self.gaps)]

    def function(self, *outputs: ca.SX) -> ca.Function:
        """A function of what `arguments` gives."""
        symbols = self.symbols
        inputs = [symbols.states, symbols.controls, symbols.time, symbols.sizes, self.parameters]
        return ca.Function("instant", inputs, [ca.densify(each) for each in outputs])

    def arguments(
        self, setting: RunSetting, moves: tuple[Floats, Floats], time: float, states: Floats, values: Floats
    ) -> list[Floats]:
        """The arguments of a `function` at an instant, under the controls and the tables that hold from then on."""
        later = np.array([time + SAME_TIME * self.problem.horizon.duration])
        row = max(int(np.searchsorted(moves[0], later[0], side="right")) - 1, 0)
        lines = (input_lines(setting.inputs.get(table.name, table), later)[0] for table in self.problem.inputs)
        return [states, np.concatenate([moves[1][row], *lines]), np.array([time]), np.abs(states), values]

    def evaluate(self, event: int | None, arguments: list[Floats]) -> Floats:
        """The states after an event or, for None, the guards' gaps."""
        function = self._functions[-1 if event is None else event]
        result = np.empty(function.nnz_out(0))
        evaluate_into(function, arguments, [result])
        return result

    def run(
        self,
        setting: RunSetting,
        moves: tuple[Floats, Floats],
        start: tuple[float, Floats, Floats],
        times: Floats,
        *,
        derivatives: bool = False,
    ) -> SensitivityResult:
        """Integrate under locked modes from `start`: a time, states and parameters. The first outputs are the gaps."""
        time, states, values = start
        stops = integration_stops(self._smooth, time, times, *moves, inputs=setting.inputs)
        by_start = None if derivatives else ()
        return self.model.run(stops, states, values, by_parameters=derivatives, by_start=by_start, tolerance=_TOLERANCE)

    def course(self, setting: RunSetting) -> Course:
        """Raises RateError if the model cannot be followed, a phase never ends or a switch chatters."""
        return _Walk(self, setting).course()

    def settled(self, setting: RunSetting) -> tuple[Outset, Mark, bool]:
        """What is due at the very start: the outset after it, its mark, and whether the run is over."""
        return _Walk(self, setting).settled()


@lru_cache(maxsize=8)
def follower_of(automaton: Automaton) -> Follower:
    return Follower(automaton)


class _Walk:
    """One run, as far as it has got."""

    def __init__(self, follower: Follower, setting: RunSetting) -> None:
        self._follower = follower
        self._setting = setting
        self._guards = follower.automaton.guards
        self._stages = follower.automaton.stages
        problem = follower.problem
        self._names = [each.name for each in problem.parameters]
        self._typical = problem.horizon.duration
        self._slack = SAME_TIME * self._typical
        self._events = [
            replace(each, times=tuple(setting.event_times[each.name]), every=None, when=None)
            if each.name in setting.event_times
            else each
            for each in problem.events
        ]
        self._counts = [0] * len(self._events)
        self._held = [False] * len(self._events)
        self._values = setting.values.copy()
        self._values[follower.first_mode :] = 0.0
        self._values[follower.first_mode] = 1.0
        for stage, planned in zip(self._stages, setting.plan.phases, strict=False):
            if stage.duration and stage.phase.is_chosen:
                self._values[self._names.index(stage.duration)] = planned.end - planned.start
        named = self._named()
        self._dues = [value_of(guard.timer.due, named) if guard.timer else math.nan for guard in self._guards]
        self._whole = np.array([guard.whole for guard in self._guards], dtype=bool)
        self._strict = np.array([guard.strict for guard in self._guards], dtype=bool)
        self._time = 0.0
        self._states = follower.model.initial(self._values)[0] if setting.initial is None else setting.initial
        self._starts = [0.0]
        self._moves = setting.plan.moves(0, 0.0)
        self._marks: list[Mark] = []
        self._is_over = False
        # Timers that are due by this time are behind the run, and not just reached.
        self._passed = -math.inf
        if setting.outset:
            self._resume(setting.outset)
        if not self._time:
            self._held = [held or not each.at_start for held, each in zip(self._held, self._events, strict=True)]

    def _resume(self, outset: Outset) -> None:
        self._time = outset.time
        self._passed = outset.time + self._slack if outset.time or any(outset.counts) else -math.inf
        self._starts = list(outset.starts)
        self._counts = list(outset.counts)
        self._held = list(outset.held)
        self._values[self._follower.first_mode] = 0.0
        self._values[self._follower.first_mode + self._phase] = 1.0
        self._moves = self._setting.plan.moves(self._phase, self._starts[-1])
        for index in range(len(self._events)):
            while self._next_time(index) <= self._time + self._slack:
                self._counts[index] += 1

    def settled(self) -> tuple[Outset, Mark, bool]:
        self._settle(None, np.full(len(self._guards), np.nan))
        outset = Outset(self._time, tuple(self._starts), tuple(self._counts), tuple(self._held))
        return outset, self._marks[-1], self._is_over

    def course(self) -> Course:
        self.settled()
        while not self._is_over:
            self._advance()
        ends = [*self._starts[1:], self._time]
        phases = tuple(map(PhaseRun, (stage.phase.name for stage in self._stages), self._starts, ends))
        return Course(self._follower.automaton, self._setting, tuple(self._marks), phases)

    @property
    def _phase(self) -> int:
        return len(self._starts) - 1

    def _named(self) -> dict[str, float]:
        return dict(zip(self._names, self._values.tolist(), strict=True))

    def _watched(self) -> list[bool]:
        def may_happen(index: int) -> bool:
            event = self._events[index]
            return event.when is not None and self._counts[index] < (event.most or math.inf)

        return [
            each.phase in (None, self._phase) and (each.event is None or may_happen(each.event))
            for each in self._guards
        ]

    def _due(self, index: int) -> float:
        timer = self._guards[index].timer
        return self._dues[index] + (self._starts[-1] if timer and timer.of_phase else 0.0)

    def _next_time(self, index: int) -> float:
        """When an event is next due by the clock."""
        event = self._events[index]
        beyond = self._counts[index] - len(event.times) + 1
        if beyond <= 0:
            return event.times[self._counts[index]]
        return event.times[-1] + beyond * event.every if event.every else math.inf

    def _modes_of(self, gaps: Floats) -> Floats:
        modes: Floats = np.where(self._whole, np.floor(np.nan_to_num(gaps)), (gaps > 0) | ((gaps == 0) & ~self._strict))
        return modes

    def _advance(self) -> None:
        """Go on by one leg, or to the next mark if that comes first."""
        watched = self._watched()
        timers = ((self._due(i), i) for i in range(len(watched)) if watched[i])
        due, timer = min(((at, i) for at, i in timers if at > self._time + self._slack), default=(math.inf, None))
        given = min([*map(self._next_time, range(len(self._events))), self._setting.end or math.inf])
        stop = given if given <= due + self._slack else due
        leg = _LEG * max(self._typical, self._time)
        end = stop if stop <= self._time + 1.5 * leg else self._time + leg
        sampled = np.array(
            [is_on and not guard.timer for is_on, guard in zip(watched, self._guards, strict=True)], bool
        )
        try:
            crossed = self._cross(end, sampled)
        except RateError as error:
            # Under modes that are no longer true, the model may fail soon after a crossing.
            if not (error.time > self._time and self._cross_before(error.time, sampled)):
                raise self._never_met(error) from None
            crossed = True
        if crossed is None and self._time == stop:
            self._settle(timer if due <= stop + self._slack else None, self._gaps())
        elif self._time - self._starts[-1] > _NEVER * self._typical and not self._setting.end:
            raise self._never_met(None)
        if len(self._marks) > _MAX_MARKS:
            reason = f"there are over {_MAX_MARKS:,} events and switches by t = {self._time:.6g}. Use fewer."
            raise self._never_met(RateError(reason, time=self._time, origin=self._follower.problem.origin))

    def _cross_before(self, failure: float, sampled: NDArray[np.bool_]) -> bool:
        for share in (0.5, 0.9, 0.99, 0.999):
            try:
                if self._cross(self._time + share * (failure - self._time), sampled):
                    return True
            except RateError:
                return False
        return False

    def _cross(self, end: float, sampled: NDArray[np.bool_]) -> bool | None:
        """Integrate up to `end`. If one of the `sampled` guards is crossed before that, settle there instead."""
        follower = self._follower
        count = len(self._states)
        modes = self._values[follower.first_guard :]
        changes = self._changes()
        times = np.union1d(self._time + (end - self._time) * _SAMPLES[:-1], [end])
        times = np.union1d(times, changes[(changes > self._time) & (changes < end)]) if sampled.any() else times[-1:]
        gaps = self._gaps()
        rounds = _CLOSER_ROUNDS
        while True:
            found = follower.run(self._setting, self._moves, (self._time, self._states, self._values), times).values
            sampled_gaps = found[:, count : count + len(modes)]
            flipped = (self._modes_of(sampled_gaps) != modes) & sampled
            row = int(flipped.any(axis=1).argmax()) if flipped.any() else len(times)
            if rounds and (closer := self._near_misses(times[:row], sampled_gaps[:row], sampled)).size:
                rounds -= 1
                times = np.union1d(times, closer)
                continue
            rounds = 0
            if row:
                self._time = float(times[row - 1])
                self._states = found[row - 1, :count]
                gaps = sampled_gaps[row - 1]
            if row == len(times):
                if self._time == end:
                    return None
                # The bracket's far end was over by less than the integrator's error.
                times = np.array([min(self._time + 1e3 * _RESOLUTION * self._typical, end)])
                continue
            guard = int(flipped[row].argmax())
            width = times[row] - self._time
            if width <= _RESOLUTION * max(self._typical, self._time):
                break
            level = modes[guard] + (sampled_gaps[row, guard] > gaps[guard]) if self._whole[guard] else 0.0
            with np.errstate(all="ignore"):
                secant = np.nan_to_num((level - gaps[guard]) / (sampled_gaps[row, guard] - gaps[guard]))
            shares = np.concatenate([secant + _NEAR, np.arange(1, 8) / 8])
            times = np.union1d(self._time + width * shares[(shares > 0) & (shares < 1)], [times[row]])
        self._time = float(times[row])
        self._states = found[row, :count]
        fresh = self._modes_of(sampled_gaps[row])
        # Where its gap is exactly on the level, a strict comparison is still false, and any other still true.
        threshold = Threshold(0, self._values.copy()) if (fresh > modes)[guard] == self._strict[guard] else None
        modes[sampled] = fresh[sampled]
        near = changes[np.abs(changes - self._time) <= 2 * self._slack]
        if near.size and follower.may_jump[guard]:
            self._time = max(float(near[0]), self._marks[-1].time)
            self._settle(None, self._gaps())
        else:
            self._settle(guard, self._gaps(), threshold)
        return True

    def _near_misses(self, times: Floats, gaps: Floats, sampled: NDArray[np.bool_]) -> Floats:
        """More times to sample, around each turn of a guard whose slopes on either side could take it across."""
        modes = self._values[self._follower.first_guard :]
        with np.errstate(all="ignore"):
            room = np.where(self._whole, np.minimum(gaps - modes, modes + 1 - gaps), np.abs(gaps))[:, sampled]
            widths = np.diff(times)[:, None]
            slopes = np.diff(room, axis=0) / widths
            reach = np.maximum(-slopes[:-1] * widths[1:], slopes[1:] * widths[:-1])
            turns = (slopes[:-1] < 0) & (slopes[1:] >= 0) & (reach > room[1:-1])
        rows = np.flatnonzero(turns.any(axis=1))
        closer: Floats = times[rows, None] + (times[rows + 2] - times[rows])[:, None] * _CLOSER
        return closer.ravel()

    def _changes(self) -> Floats:
        """The times at which a control or a table of steps jumps, and may take a guard with it."""
        times, rows = self._moves
        tables = (self._setting.inputs.get(each.name, each) for each in self._follower.problem.inputs)
        moved = times[1:][(rows[1:] != rows[:-1]).any(axis=1)]
        return np.concatenate([moved, *(each.times for each in tables if each.interpolation == "step")])

    def _arguments(self) -> list[Floats]:
        return self._follower.arguments(self._setting, self._moves, self._time, self._states, self._values)

    def _gaps(self) -> Floats:
        return self._follower.evaluate(None, self._arguments())

    def _settle(self, cause: int | None, known: Floats, threshold: Threshold | None = None) -> None:
        """Do all that is due now, and leave a mark. A guard whose gap is still the `known` one keeps its mode."""
        jumps: list[Jump] = []
        due: set[int] = set()
        ending = False
        for _ in range(_MAX_CASCADE):
            known = self._refresh_modes(known)
            named = self._named()
            for index, event in enumerate(self._events):
                holds = event.when is not None and bool(value_of(event.when, named))
                rises = holds and not self._held[index] and self._counts[index] < (event.most or math.inf)
                if rises or self._next_time(index) <= self._time + self._slack:
                    due.add(index)
                elif not (holds or event.persistent):
                    due.discard(index)
                self._held[index] = holds
            ending = ending or bool(value_of(self._stages[self._phase].end, named))
            if due:
                jumps.append(self._jump(min(due)))
                due.remove(min(due))
            elif ending and self._phase + 1 < len(self._stages):
                jumps.append(self._jump(len(self._events) - 1))
                self._next_phase()
                known[[guard.phase == self._phase for guard in self._guards]] = np.nan
                ending = False
            elif not ending and any(map(self._is_on_threshold, range(len(self._guards)))):
                threshold = threshold or Threshold(len(jumps), self._values.copy())
                self._passed = self._time + self._slack
            else:
                break
        else:
            raise self._chatter(None)
        end = self._setting.end
        self._is_over = ending if end is None else self._time >= end - self._slack
        watched = tuple(self._watched())
        self._marks.append(
            Mark(self._time, cause, tuple(jumps), self._states, self._values.copy(), self._phase, watched, threshold)
        )
        if len(self._marks) > _CHATTER and self._time - self._marks[-_CHATTER].time < _CHATTER_TIME * self._typical:
            raise self._chatter(cause)

    def _is_on_threshold(self, index: int) -> bool:
        """Whether it is a timer such as `t > 5` or `t <= 5`, which changes only just after the present time."""
        guard = self._guards[index]
        if guard.timer is None or guard.phase is not None or guard.strict != guard.timer.after:
            return False
        return self._passed < self._due(index) and abs(self._due(index) - self._time) <= self._slack

    def _refresh_modes(self, known: Floats) -> Floats:
        """Bring the modes up to date, and return the gaps. A guard may read the modes of those within it."""
        modes = self._values[self._follower.first_guard :]
        watched = np.array(self._watched(), dtype=bool)
        for _ in range(len(modes) + 1):
            gaps = self._gaps()
            fresh = np.where(watched & (gaps != known), self._modes_of(gaps), modes)
            for index, guard in enumerate(self._guards):
                if guard.timer and watched[index]:
                    is_over = self._due(index) <= self._time + self._slack and not self._is_on_threshold(index)
                    fresh[index] = is_over == guard.timer.after
            known = gaps
            if (fresh == modes).all():
                break
            modes[:] = fresh
        return known

    def _jump(self, index: int) -> Jump:
        jump = Jump(index, self._values.copy(), self._states)
        self._states = self._follower.evaluate(index, self._arguments())
        self._counts[index] += 1
        if not np.isfinite(self._states).all():
            reason = f"the event {quoted(self._events[index].name)} has no finite result at t = {self._time:.6g}."
            raise RateError(reason, time=self._time, origin=self._follower.problem.origin)
        return jump

    def _next_phase(self) -> None:
        self._values[self._follower.first_mode + self._phase] = 0.0
        self._starts.append(self._time)
        self._values[self._follower.first_mode + self._phase] = 1.0
        self._moves = self._setting.plan.moves(self._phase, self._time)

    def _never_met(self, failure: RateError | None) -> RateError:
        """The error for a run that stops in a phase that only its condition can end. In another, `failure` itself."""
        phase = self._stages[self._phase].phase
        if failure and (phase.until is None or math.isfinite(phase.longest) or self._setting.end):
            return failure
        assert phase.until is not None
        unit = self._follower.problem.horizon.time_unit
        time = failure.time if failure else self._time
        reason = (
            f"the phase {quoted(phase.name)} never ends: {quoted(phase.until.text)} has not held by t = {time:.6g} "
            f"{unit}. Correct the condition, or give the phase a duration: {{max: ...}}."
        )
        reason += f" There, {failure.reason}" if failure else ""
        return RateError(reason, time=time, origin=self._follower.problem.origin, line=phase.until.line)

    def _chatter(self, cause: int | None) -> RateError:
        gap = None if cause is None else self._guards[cause].gap
        what = f"a comparison in {quoted(gap.text)} changes" if gap else "events set each other off"
        reason = (
            f"{what} without end at t = {self._time:.6g}, since each change undoes the last. "
            "Leave a band between switching on and off, or write a smooth law, such as monod or tanh."
        )
        return RateError(reason, time=self._time, origin=self._follower.problem.origin, line=gap.line if gap else None)
