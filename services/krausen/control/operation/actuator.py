"""The actuator, which alone writes to a plant. It keeps controller, record and plant agreed on what is in force.

Writes are logged ahead. A set point is recorded as `sending` before the plant is asked, and what became of one that was
never confirmed is settled by reading the control back. `record.set_points` has the states.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress

from krausen.base.errors import KrausenError
from krausen.control.boluses import bolus_times
from krausen.control.mpc.controller import Controller
from krausen.control.operation.forecast import Setting, then
from krausen.control.plant.link import LinkError, PlantLink, TagReading, WriteRefusedError
from krausen.control.record.alarms import AlarmKind, Alarms
from krausen.control.record.set_points import (
    ControlSource,
    SetPoint,
    SetPointState,
    is_same,
    ranges_of,
    settled,
    was_cut_short,
)
from krausen.control.record.writer import RecordWriter
from krausen.dynamics.recipes.orders import first_orders

# The share of a value by which a move must change it for the tag to be sure to show that.
_NOTABLE_MOVE = 0.05


class Actuator:
    """`recording` opens a transaction of the record. `follow`, `settle_trip` and `propose` are called in one.

    Without `write`, it only records advice, and follows what others set.
    """

    def __init__(
        self,
        controller: Controller,
        link: PlantLink,
        record: RecordWriter,
        alarms: Alarms,
        recording: Callable[[], AbstractContextManager[None]],
        *,
        write: bool,
    ) -> None:
        self._controller = controller
        self._link = link
        self._record = record
        self._alarms = alarms
        self._recording = recording
        self.writes = write
        self._controls = [each.name for each in controller.problem.controls]
        # Until when each constant can be revised.
        self._constants = bolus_times(controller.problem) | dict.fromkeys(first_orders(controller.problem), math.inf)
        # Those of the last step, by name.
        self._points = {each.name: each for each in record.last_set_points()}
        # Replaced and never changed, so that another thread may read it.
        self.in_force: dict[str, float] = {}
        # The snapshot is as of the last step, and the record has what changed since.
        last = record.last_step()
        # What the plant has had, as far back as a forecast may need it.
        self.course: list[Setting] = []
        # Whether the set points keep a hard limit, which counts for more than `max_move`.
        self._is_urgent = False
        # The controls whose safe value the plant has confirmed, but which have not been read back since.
        self._tripped: set[str] = set()
        self._trip_step: int | None = None
        # Whether the plant has taken the safe state since the last step.
        self.has_tripped = False
        # The writes that the plant confirmed, and whose tags have read as before ever since.
        self._unseen: dict[str, SetPoint] = {}
        self._time: float = last["time"] if last else 0.0
        for time, name, value in record.controls():
            self.in_force = self.in_force | {name: value}
            self._note_course(time, {name: value})
            if time >= self._time:
                self._tell_controller(time, {name: value})

    @property
    def is_pending(self) -> bool:
        """Whether there is something to `send`."""
        return self.writes and bool(self._in_state(SetPointState.PENDING))

    @property
    def unconfirmed(self) -> dict[str, float | None]:
        """The values that were sent, and may or may not have arrived."""
        sent = self._in_state(SetPointState.SENDING)
        return {each.name: each.value for each in sent if each.name not in self._tripped}

    @property
    def last_known(self) -> dict[str, float]:
        """What is in force, with a safe state that has not been read back yet."""
        return self.in_force | {name: self._points[name].advised for name in self._tripped if name in self._points}

    @property
    def short_of_goal(self) -> dict[str, float]:
        """The goals that `max_move` kept the last writes from, of the controls that nobody has changed since."""
        written = self._in_state(SetPointState.WRITTEN)
        ranges = ranges_of(self._controller.problem, [each.name for each in written])
        return {
            each.name: each.advised
            for each in written
            if was_cut_short(each, ranges[each.name].max_move) and is_same(self.in_force[each.name], each.value or 0.0)
        }

    @property
    def expected_course(self) -> list[Setting]:
        """The course, with a safe state that was written while it could not be read back."""
        course = self.course
        for each in self._in_state(SetPointState.SENDING):
            if each.name in self._tripped and each.value is not None:
                course = then(course, each.time or 0.0, {each.name: each.value})
        return course

    def unheeded(self, time: float) -> dict[str, str]:
        """A message for each control whose tag has not followed a write from before `time`."""
        return {
            name: f"{name} was set to {each.value:g}, but reads back as {each.previous:g}. Check that it is in remote."
            for name, each in self._unseen.items()
            if (each.time or 0.0) < time
        }

    def forget_before(self, time: float) -> None:
        """Drop the part of the course that was over by then."""
        while len(self.course) > 1 and self.course[1].time <= time:
            del self.course[0]

    def follow(self, time: float, read_back: Mapping[str, TagReading]) -> None:
        """Take what the plant says it has for the truth, and settle any write that was never confirmed."""
        values = {name: each.value for name, each in read_back.items()}
        for sent in self._in_state(SetPointState.SENDING):
            if sent.name in values:
                outcome = settled(sent, values[sent.name])
                self._put([outcome])
                if outcome.state is SetPointState.WRITTEN:
                    self._note_in_force(
                        min(sent.time or 0.0, time), {sent.name: values[sent.name]}, ControlSource.WRITTEN
                    )
        self._tripped.clear()
        self._unseen = {name: each for name, each in self._unseen.items() if values.get(name) == each.previous}
        # What is found at the first reading is taken to have held from the start.
        self._note_in_force(time if self.in_force else 0.0, values, ControlSource.READ)

    def propose(self, step: int, time: float, values: Mapping[str, float], *, urgent: bool = False) -> None:
        """Record a step's set points, in place of any that are still pending. Until written, they are only advice."""
        self._put([each._replace(state=SetPointState.DROPPED) for each in self._in_state(SetPointState.PENDING)])
        self._points = {}
        self._is_urgent = urgent
        self._trip_step = None
        self.has_tripped = False
        for name, value in values.items():
            will_write = self.writes and name in self.in_force
            self._put([SetPoint(step, name, value, SetPointState.PENDING if will_write else SetPointState.ADVISED)])
        self._tell_controller(time, self.in_force)

    def send(self, time: float) -> None:
        """Write the pending set points. Call it right after `follow`.

        A lost link leaves them as `sending`, for the next `follow` to settle.
        """
        with self._recording():
            values, limits = self._log_ahead(time)
        # One at a time, so that a refusal is known to be this one's, and does not keep the others from the plant.
        outcomes: dict[str, float | WriteRefusedError] = {}
        for name, value in values.items():
            try:
                outcomes[name] = self._link.write({name: value}, limits)[name]
            except WriteRefusedError as error:
                outcomes[name] = error
        with self._recording():
            for name, outcome in outcomes.items():
                if isinstance(outcome, WriteRefusedError):
                    self._put([self._points[name]._replace(state=SetPointState.REFUSED)])
                    self._alarms.set(AlarmKind.WRITE, name, f"{name} was not written: {outcome}")
                else:
                    self._put([self._points[name]._replace(state=SetPointState.WRITTEN, value=outcome)])
                    self._alarms.set(AlarmKind.WRITE, name, None)
                    self._note_in_force(time, {name: outcome}, ControlSource.WRITTEN)
                    self._await_reading(self._points[name])

    def trip(self, add_step: Callable[[], int], time: float, values: Mapping[str, float]) -> None:
        """Write the safe state at once, whatever `max_move` says. `time` may be only a reckoning.

        The values stay `sending`, for the next `follow` to settle when the time and the controls can be read.
        """
        with self._recording():
            self._put([each._replace(state=SetPointState.DROPPED) for each in self._in_state(SetPointState.PENDING)])
            # A safe state that was refused is tried again under the step that it has.
            step = self._trip_step = self._trip_step or add_step()
            self._points = {}
            for name, value in values.items():
                self._put([SetPoint(step, name, value, SetPointState.SENDING, time, self.in_force[name], value)])
        self._is_urgent = True
        refusals: dict[str, str | None] = {}
        for name, value in values.items():
            try:
                self._link.write({name: value})
            except WriteRefusedError as error:
                refusals[name] = f"{name} was not set to its safe value: {error}"
            else:
                refusals[name] = None
                self._tripped.add(name)
        self.has_tripped = not any(refusals.values())
        with self._recording():
            for name, message in refusals.items():
                self._alarms.set(AlarmKind.WRITE, name, message)

    def settle_trip(self, time: float) -> None:
        """Take the plant's word for a safe state that cannot be read back."""
        if self._tripped:
            self.follow(time, {name: TagReading(self.last_known[name]) for name in self._tripped})

    def trip_before_exit(self, time: float, values: Mapping[str, float]) -> list[str]:
        """Write the safe state ahead of the record, which may be what has failed. Returns the names that it missed."""
        taken: dict[str, float] = {}
        for reconnects in (False, True):
            for name in values.keys() - taken.keys():
                with suppress(LinkError):
                    if reconnects:
                        self._link.connect()
                    taken |= self._link.write({name: values[name]})
        self.in_force = self.in_force | taken
        self._points = {name: each for name, each in self._points.items() if name not in taken}
        with suppress(KrausenError), self._record.transaction():
            self._record.add_controls(time, taken, ControlSource.WRITTEN)
        return [name for name in values if name not in taken]

    def _await_reading(self, written: SetPoint) -> None:
        assert written.value is not None and written.previous is not None
        # A tag that rounds may not show a small move.
        if abs(written.value - written.previous) > _NOTABLE_MOVE * max(abs(written.value), abs(written.previous)):
            self._unseen.setdefault(written.name, written)

    def _note_course(self, time: float, values: Mapping[str, float]) -> None:
        setting = then(self.course[-1:], time, values)[-1]
        if self.course and self.course[-1].time == setting.time:
            self.course.pop()
        self.course.append(setting)

    def _log_ahead(self, time: float) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
        """Record each pending set point that may be sent as `sending`. Returns their values and their limits."""
        pending = self._in_state(SetPointState.PENDING)
        ranges = ranges_of(self._controller.problem, [each.name for each in pending])
        values = {}
        limits = {}
        for each in pending:
            in_force = self.in_force.get(each.name)
            if in_force is None:
                self._put([each._replace(state=SetPointState.DROPPED)])
                continue
            reach = ranges[each.name]
            allowed = (reach.low, reach.high) if self._is_urgent else reach.around(in_force)
            if allowed is None:
                self._put([each._replace(state=SetPointState.REFUSED)])
                reason = f"{each.name} is {in_force:g}, more than one move outside its bounds. Set it back by hand."
                self._alarms.set(AlarmKind.WRITE, each.name, reason)
                continue
            low, high = limits[each.name] = allowed
            value = values[each.name] = min(max(each.advised, low), high)
            self._put([each._replace(state=SetPointState.SENDING, time=time, previous=in_force, value=value)])
        return values, limits

    def _in_state(self, state: SetPointState) -> list[SetPoint]:
        return [each for each in self._points.values() if each.state is state]

    def _put(self, points: list[SetPoint]) -> None:
        self._record.put_set_points(points)
        self._points |= {each.name: each for each in points}

    def _note_in_force(self, time: float, values: Mapping[str, float], source: ControlSource) -> None:
        changes = {
            name: value
            for name, value in values.items()
            if name not in self.in_force or not is_same(value, self.in_force[name])
        }
        if changes:
            self._record.add_controls(time, changes, source)
            self._tell_controller(time, changes)
            self._note_course(time, changes)
            self.in_force = self.in_force | changes

    def _tell_controller(self, time: float, values: Mapping[str, float]) -> None:
        self._time = max(self._time, time)
        # A bolus that has been given keeps its size, whatever its tag says afterwards.
        constants = {name: values[name] for name, last in self._constants.items() if name in values and time <= last}
        self._controller.apply(self._time, {name: values[name] for name in self._controls if name in values}, constants)
