"""The closed loop on a linked plant. Each cycle reads it, records what it says, and then does at most one thing.

A step only records its set points. The next cycle sends them, against a fresh reading of what is in force. So a run
that is resumed, or whose link comes back, carries on by the same path as one that was never disturbed.
"""

import math
import statistics
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from krausen.base.backoff import Backoff
from krausen.base.errors import InputError
from krausen.control.move import Move, Plan
from krausen.control.mpc.controller import Controller
from krausen.control.operation.actuator import Actuator
from krausen.control.operation.batch_clock import BatchClock, ClockReading
from krausen.control.operation.interlock import Interlock
from krausen.control.operation.watch import ReadingWatch
from krausen.control.plant.link import LinkError, PlantLink, PlantSnapshot, TagReading, WriteRefusedError
from krausen.control.record.alarms import Alarm, AlarmKind, Alarms
from krausen.control.record.set_points import ranges_of
from krausen.control.record.times import seconds_in
from krausen.control.record.writer import RecordWriter
from krausen.dynamics.recipes.orders import is_run_as_recipe, longest_batch, ordered
from krausen.estimate.state.records import Measurement

_FIRST_RETRY_SECONDS = 0.25
# The longest wait while the time is unknown, so that the start of a batch is not missed by much.
_CLOCK_POLL_SECONDS = 1.0
# The shortest wait while it holds.
_HOLD_SECONDS = 0.05
# A reading counts as the next sample from this share of the poll interval on, since waits are not exact.
_NEXT_SAMPLE = 0.9


class RunPolicy(NamedTuple):
    """What a run may do. `poll` is the seconds between readings, and `coast` how long the model stands in for one."""

    write: bool
    poll: float
    coast: float
    # The readings that the tags have.
    readings: tuple[str, ...]
    lockstep: bool
    heartbeat: bool


class LinkedRun:
    """A run on a linked plant, which goes on from whatever its record holds.

    While a fault makes it *hold*, it takes no step, and writes nothing but the safe state. `notify` hears of each step
    and alarm once that is on the disk.
    """

    def __init__(
        self,
        controller: Controller,
        link: PlantLink,
        record: RecordWriter,
        alarms: Alarms,
        notify: Callable[[float, Move | Alarm | str], None],
        policy: RunPolicy,
    ) -> None:
        self.controller = controller
        self._link = link
        self._record = record
        self._notify = notify
        self._policy = policy
        self._poll = policy.poll
        horizon = ordered(controller.problem).horizon
        last = record.last_step()
        self.alarms = alarms
        saved = record.watch()
        history = [ClockReading(*row) for row in record.sampled_span()]
        self.clock = BatchClock(horizon, record.run["start"], history, saved.get("clock", {}), lockstep=policy.lockstep)
        self.actuator = Actuator(controller, link, record, alarms, self._recording, write=policy.write)
        used = [name for name in policy.readings if name in (controller.settings.measure or ())]
        try:
            self._watch = ReadingWatch(controller, used, saved.get("readings"))
        except (KeyError, TypeError):
            reason = "this record's table `watch` is damaged. Use a copy of the record, or empty that table."
            raise InputError(reason, origin=record.path) from None
        self.interlock = Interlock(self.actuator, self._watch, self.clock, policy.coast, saved.get("blind_since"))
        # What the record has of the clock and the watch.
        self._saved: Mapping[str, Any] = saved
        # Whether the last cycle held for want of the clock or a control.
        self._was_blind = False
        # In the batch's time: when the next step is due, and when the batch ends.
        self._due: float = last["until"] if last else 0.0
        self._end: float = last["batch_end"] if last else self._end_by(controller.first_plan)
        self._finished = bool(last and last["status"] == "finished")
        self._connected = True
        self._just_stepped = False
        self._backoff = Backoff(_FIRST_RETRY_SECONDS, policy.poll)
        # The date of the last sample that was recorded.
        self._sampled = 0.0
        # The date of the next move of a ramp to rest.
        self._ramp_due: float | None = None
        # For whoever watches.
        self.seen: PlantSnapshot | None = None
        self.move: Move | None = None
        self.steps: dict[str, int] = dict.fromkeys(("optimal", "softened", "fallback"), 0)
        self.holding = False
        self.ended = False
        self.iterations = 0

    def cycle(self) -> float:
        """Read the plant and act on it once. Returns the seconds to wait until the next cycle."""
        try:
            if not self._connected:
                self._link.connect()
                self._connected = True
            wait = self._cycle()
        except LinkError as error:
            self._connected = False
            self._just_stepped = False
            self.holding = True
            # Nothing can be written, so the operator is told how much time there is.
            outlook = None if (AlarmKind.LINK, "") in self.alarms.active else self.interlock.outlook(is_over=False)
            with self._recording():
                self.alarms.set(AlarmKind.LINK, "", f"Holding: {error} {outlook or ''}".strip())
            return self._backoff.next_delay()
        self._backoff.reset()
        return wait

    def _cycle(self) -> float:
        just_stepped = self._just_stepped
        self._just_stepped = False
        seen = self._link.read()
        clock = self.clock
        clock_fault = clock.read(seen, self._due if clock.time < self._due else self._end, self._link.read)
        if not (clock_fault or self._finished or clock.time >= self._end) and (clock.time < self._due or self.holding):
            clock_fault = clock.standstill
        elif clock_fault and clock.reckoned >= self._end + clock.step and self.interlock.is_blind_too_long:
            # A clock that has failed must not keep the batch from ending. One that stands may be of a batch on hold.
            clock.end_at(self._end)
        time = clock.time
        over = self._finished or time >= self._end
        self.seen = seen = self._observe(seen, clock_fault, over=over)
        self._beat()
        is_blind = bool(clock_fault) or not all(each.good for each in seen.controls.values())
        # Pumps are stopped at the end whatever the instruments say.
        if not over and ((overdue := self.interlock.overdue()) or is_blind):
            return self._hold(overdue, is_blind=is_blind, has_time=not clock_fault)
        self.holding = self._was_blind = False
        if self.actuator.is_pending and (just_stepped or self._finished or time < self._due):
            self.actuator.send(time)
        if self._finished:
            goals = self.actuator.short_of_goal
            if goals and self.actuator.writes:
                return self._ramp(time, seen.received, goals)
            with self._recording():
                self._record.end()
            self.ended = True
            return 0.0
        if time >= self._due:
            self._step(time, seen)
            return 0.0
        if not just_stepped and not all(each.good for each in seen.readings.values()):
            self._guard_until(self._due)
        self._let_run(self._due)
        return 0.0 if just_stepped else clock.seconds_until(self._due, self._poll)

    def _end_by(self, plan: Plan) -> float:
        """A recipe is not over when a plan expected it to be, but when a step finds so, or at the latest it may."""
        problem = self.controller.problem
        planned = self.controller.first_plan.time.item(-1)
        return longest_batch(problem, planned) if is_run_as_recipe(problem) else float(plan.time[-1])

    def _let_run(self, time: float) -> None:
        self.clock.let_run(time)
        if self.holding:
            # While the clock is in doubt, this is all that tells a resumed run how far a simulator has got.
            with self._recording():
                pass
        self._link.run_until(time)

    def _beat(self) -> None:
        if not (self._policy.heartbeat and self.actuator.writes):
            return
        fault = None
        try:
            self._link.beat()
        except WriteRefusedError as error:
            fault = f"The heartbeat was not written: {error}"
        if bool(fault) != ((AlarmKind.WRITE, "") in self.alarms.active):
            with self._recording():
                self.alarms.set(AlarmKind.WRITE, "", fault)

    def _hold(self, overdue: str | None, *, is_blind: bool, has_time: bool) -> float:
        """Take no step, but the safe state when it is time to. Returns the seconds to wait."""
        clock = self.clock
        now = clock.reckoned
        self.holding = True
        longest = self._poll if has_time else min(self._poll, _CLOCK_POLL_SECONDS)
        wait = min(max(clock.step / (2 * clock.rate), _HOLD_SECONDS), longest) if clock.rate else longest
        until = now + (clock.step if clock.lockstep else max(clock.step, 2 * wait * clock.rate))
        if overdue:
            self._trip(overdue, again=False)
        self._guard_until(until)
        # A simulator in lockstep goes on as a plant would, but one false reading does not cost it a step.
        if (self._was_blind or not is_blind) and self.actuator.in_force:
            self._let_run(min(now + clock.step, self._end) if has_time else now + clock.step)
        self._was_blind = is_blind
        return wait

    def _guard_until(self, until: float) -> bool:
        """Take the safe state if a limit cannot wait until then. Returns whether it had to."""
        if threat := self.interlock.threat(until):
            self._trip(threat, again=True)
        return bool(threat)

    def _trip(self, reason: str, *, again: bool) -> None:
        add_step = partial(self._record.add_safe_step, self.clock.time, self._end)
        message = self.interlock.trip(reason, add_step, again=again)
        with self._recording():
            self.alarms.set(AlarmKind.SAFE, "", message)

    def _ramp(self, time: float, date: float, goals: dict[str, float]) -> float:
        """After the batch, a pump that one move cannot stop is given another for each step's time."""
        ranges = ranges_of(self.controller.problem, goals)
        in_force = self.actuator.in_force
        moves = max(math.ceil(abs(goal - in_force[name]) / ranges[name].max_move) for name, goal in goals.items())
        if not self.actuator.has_tripped and self._guard_until(time + moves * self.clock.step):
            return 0.0
        if self._ramp_due is None:
            self._ramp_due = date + self._step_seconds()
            left = ", ".join(f"{name} = {self.actuator.in_force[name]:.6g}" for name in goals)
            self._notify(time, f"The batch is over. Ramping to rest within max_move, from {left}.")
        if date < self._ramp_due:
            return min(self._ramp_due - date, self._poll)
        with self._recording():
            self.actuator.propose(self._record.add_ramp_step(time, self._end), time, goals)
        self._ramp_due = None
        return 0.0

    def _step_seconds(self) -> float:
        """How long a step takes by this computer's clock, since a plant's may stop with its batch.

        A simulator that runs faster than life has shorter steps.
        """
        horizon = self.controller.problem.horizon
        real = seconds_in(horizon.time_unit) or math.inf
        paces = self._record.paces() if self.seen and self.seen.clock else []
        seconds = min(real, statistics.median(paces)) if paces else real
        duration = self.controller.first_plan.time.item(-1) if self.controller.phases else self._end
        return seconds * duration / horizon.steps if math.isfinite(seconds) else self._poll

    def _observe(self, seen: PlantSnapshot, clock_fault: str | None, *, over: bool) -> PlantSnapshot:
        """Judge a reading, and record it with its alarms. Returns it with what is not believed as `rejected`."""
        alarms = self.alarms
        actuator = self.actuator
        time = self.clock.time
        seen = replace(seen, controls=self._watch.judge_controls(seen.controls))
        unreadable = [name for name, each in seen.controls.items() if not each.good]
        with self._recording():
            if not (clock_fault or unreadable):
                self.interlock.blind_since = None
                actuator.follow(time, seen.controls)
            elif self.interlock.blind_since is None and actuator.in_force:
                self.interlock.blind_since = time
            if over:
                actuator.settle_trip(time)
            alarms.set(AlarmKind.LINK, "", None)
            alarms.set(AlarmKind.CLOCK, "", clock_fault and f"Holding: {clock_fault}")
            if clock_fault and not over:
                # Without their time, readings cannot be judged or used.
                return seen
            self._note_clock()
            seen = replace(seen, readings=self._watch.judge(time, seen.readings, actuator.expected_course))
            actuator.forget_before(time)
            readings = seen.readings | seen.controls
            unheeded = actuator.unheeded(time - self.clock.step / 2)
            drifts = self._watch.drifts
            for name, each in readings.items():
                fault = unheeded.get(name) if each.good else self._fault_text(name, each, is_control=name in unreadable)
                alarms.set(AlarmKind.READING, name, fault)
                alarms.set(AlarmKind.DRIFT, name, drifts.get(name))
            alarms.watch({name: each.value for name, each in readings.items() if each.good})
            # The readings around a step are not samples: so close together, they would count twice in a fit.
            due = time >= self._due or abs(seen.received - self._sampled) >= _NEXT_SAMPLE * self._poll
            if alarms.has_changes or (due and time != self._record.last_time()):
                self._record.add_sample(time, readings)
                self._sampled = seen.received
        return seen

    def _fault_text(self, name: str, reading: TagReading, *, is_control: bool) -> str:
        fault = f"{name} is {reading.quality}: {reading.reason}."
        if is_control:
            return f"Holding: {fault}"
        if name in self._watch.lost_since:
            return f"{fault} The model stands in for {self.interlock.coast_text}, and then the safe state is taken."
        return f"{fault} The model stands in." if name in self._watch.names else fault

    def _note_clock(self) -> None:
        offset = f"{self.clock.offset:+.4g} {self.controller.problem.horizon.time_unit}"
        message = f"The plant's clock has leapt by {offset} and runs on. The run keeps its own time."
        self.alarms.set(AlarmKind.CLOCK, "offset", message if self.clock.offset else None)
        error = self.clock.speed.error
        message = (
            f"The plant's clock runs {100 * abs(error):.0f} % {'faster' if error > 0 else 'slower'} than it did, "
            "by this computer's. The run follows it, so its moves and the end of the batch may come at the wrong times."
        )
        self.alarms.set(AlarmKind.CLOCK, "speed", message if error else None)

    def _step(self, time: float, seen: PlantSnapshot) -> None:
        controller = self.controller
        record = self._record
        assays = record.waiting_assays(time)
        online = self._watch.measurements(seen.readings, self.move.plan if self.move else None)
        move = controller.step(time, [*assays.values(), *(Measurement(*each, time) for each in online.items())])
        self._watch.learn(move)
        for assay in assays.values():
            if (reading := record.reading_near(assay.name, assay.time, self.clock.step)) is not None:
                self._watch.confirm(assay.name, reading - assay.value)
        move, limit = self.interlock.guarded(move)
        if controller.problem.horizon.duration_range:
            self._end = self._end_by(move.plan)
        with self._recording():
            step = record.add_step(move, self._end, assays)
            self.actuator.propose(step, move.time, move.controls | move.constants, urgent=bool(limit))
            record.put_snapshot(controller.snapshot())
            estimated = move.estimate.states | move.estimate.parameters | move.constants
            read = seen.readings | seen.controls
            self.alarms.watch({name: value for name, value in estimated.items() if name not in read})
            self.alarms.watch_plan(move)
            if move.status != "finished":
                self.alarms.set(AlarmKind.SAFE, "", None)
        self.move = move
        self._due = move.until
        self._finished = move.status == "finished"
        self._just_stepped = True
        self.iterations += move.iterations
        if not self._finished:
            self.steps[move.status] += 1
        self._notify(time, move)
        for instruction in move.instructions:
            self._notify(time, instruction)
        if limit:
            self._notify(time, f"That is cut back, since the plant may be nearer to {limit} than the estimate is.")

    @contextmanager
    def _recording(self) -> Iterator[None]:
        """A transaction that also stores the watch and the alarms that changed in it, and then announces those."""
        with self._record.transaction():
            yield
            changes = self.alarms.changes()
            self._record.put_alarms(self.clock.time, changes)
            state = {
                "clock": self.clock.to_data(),
                "readings": self._watch.to_data(),
                "blind_since": self.interlock.blind_since,
            }
            if state != self._saved:
                self._record.put_watch(state)
        self._saved = state
        for change in changes:
            self._notify(self.clock.time, change)
