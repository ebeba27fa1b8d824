"""The time of a batch on a linked plant: by the plant's clock if it has one, and otherwise by this computer's.

A plant's clock is a reading like any other, and may lie. It is believed only as far as the time that has passed here
allows. While it is not, the time is *reckoned* from the speed that it had.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from krausen.base.errors import InputError
from krausen.control.plant.link import PlantSnapshot
from krausen.control.record.times import seconds_in
from krausen.control.time_grid import longest_duration
from krausen.problem.model import Horizon

# The share of a step that a clock may lose to rounding. A time this near to when a step is due is that time.
_ROUNDING = 1e-4
# The share of a step by which a clock may slip without a fault.
_SLIP = 0.1
# The steps by which a coarse clock may be ahead of the reckoning.
_COARSE = 1.25
# How much faster than before a clock may run: one that keeps real time, and a simulator's.
_FASTER_IF_REAL = 1.1
_FASTER = 2.0
_SHORTEST_WAIT_SECONDS = 0.01
# The cap on a wait starts here, and grows by this factor at each, while the clock's speed is being learnt.
_FIRST_CAP_SECONDS = 0.1
_CAP_GROWTH = 4
# A clock may stand for a step's time, but within these seconds.
_SHORTEST_STAND_SECONDS = 1.0
_LONGEST_STAND_SECONDS = 300.0
# A clock's speed is taken over this many steps, and at least these seconds.
_TIMED_STEPS = 2
_TIMED_SECONDS = 60.0
# Two such speeds in a row that are within the first share are its usual one. A speed is wrong beyond the second.
_SAME_SPEED = 0.03
_WRONG_SPEED = 0.1


class ClockReading(NamedTuple):
    time: float
    # In seconds since 1970.
    date: float


class _Leap(NamedTuple):
    """The first reading of a clock that has leapt, and the time that was reckoned then."""

    shown: ClockReading
    reckoned: float


class SpeedWatch:
    """Notices a clock that leaves the speed that it has kept. Speeds are in the batch's time per second."""

    def __init__(self, step: float, real: float, saved: Mapping[str, Any]) -> None:
        self._step = step
        self._real = real
        self._usual: float | None = saved.get("usual")
        self._latest: float | None = saved.get("latest")
        self._since: ClockReading | None = None

    def to_data(self) -> dict[str, Any]:
        return {"usual": self._usual, "latest": self._latest}

    @property
    def error(self) -> float:
        """The share by which the clock runs too fast, or zero if its speed is right."""
        error = self._latest / self._usual - 1 if self._latest and self._usual else 0.0
        return error if abs(error) > _WRONG_SPEED else 0.0

    def note(self, reading: ClockReading, *, after_gap: bool) -> None:
        """Take in a reading that has just changed. What came before a gap in the readings does not count."""
        since = self._since
        if since is None or after_gap:
            self._since = reading
        elif reading.time - since.time >= _TIMED_STEPS * self._step and reading.date - since.date >= _TIMED_SECONDS:
            speed = _rate_between(since, reading)
            is_steady = math.isclose(speed, self._latest or 0.0, rel_tol=_SAME_SPEED)
            if math.isclose(speed, self._real, rel_tol=_SAME_SPEED) or (is_steady and self._usual is None):
                self._usual = speed
            self._latest = speed
            self._since = reading


class BatchClock:
    """The batch's time. `time` never goes back. `start` is the date of time 0, in seconds since 1970.

    `history` has the first and the last sample of a run that is resumed, and `saved` is what `to_data` gave then.
    """

    def __init__(
        self,
        horizon: Horizon,
        start: float,
        history: list[ClockReading],
        saved: Mapping[str, Any],
        *,
        lockstep: bool,
    ) -> None:
        self._start = start
        self.time = history[-1].time if history else 0.0
        self.lockstep = lockstep
        self._unit = horizon.time_unit
        self._seconds = seconds_in(horizon.time_unit) or math.nan
        self.step = horizon.duration / horizon.steps
        self._longest = longest_duration(horizon)
        # The readings between which the speed is taken. The last is from when the clock was last seen to move.
        self._first = history[0] if history else None
        self._last = history[-1] if history else None
        self._is_resuming = bool(history)
        # The date of the last reading, and the seconds since the clock moved, which this computer's cannot take back.
        self._date = history[-1].date if history else math.inf
        self._waited = 0.0
        # By how much the plant's clock has been set forward.
        self.offset: float = saved.get("offset", 0.0)
        # How far the plant has been let run, and for how many seconds its clock has not made use of that.
        self._released: float = saved.get("released", math.inf)
        self._stood = 0.0
        leap = saved.get("leap")
        self._leap = _Leap(ClockReading(*leap[0]), leap[1]) if leap else None
        self._is_doubted = False
        # The batch's time per second, between the last two readings.
        self._recent_rate = 0.0
        self._wait_cap = _FIRST_CAP_SECONDS
        self.speed = SpeedWatch(self.step, self._real_rate, saved.get("speed", {}))

    def to_data(self) -> dict[str, Any]:
        # Someone else may drive a simulator while the run is stopped, so its limit is kept only for a clock in doubt.
        doubted = self._is_doubted and math.isfinite(self._released)
        data = {"offset": self.offset, "leap": self._leap, "speed": self.speed.to_data()}
        return data | ({"released": self._released} if doubted else {})

    @property
    def rate(self) -> float:
        """The batch's time per second. It is that of life until the clock has been seen to move."""
        return self._seen_rate or self._real_rate

    @property
    def reckoned(self) -> float:
        """The time that it should be by now."""
        if not self._is_doubted or self._last is None:
            return self.time
        if self.lockstep:
            return max(self.time, self._released) if math.isfinite(self._released) else self.time
        return self.time + self.rate * self._waited

    def let_run(self, time: float) -> None:
        """Note that the plant may run to this time."""
        released = max(time, self._released) if math.isfinite(self._released) else time
        if released != self._released and not self._is_doubted:
            self._stood = 0.0
        self._released = released

    def read(self, snapshot: PlantSnapshot, due: float, again: Callable[[], PlantSnapshot]) -> str | None:
        """Moves on to the snapshot's time, or says why it has none. Raises InputError if it is another batch's.

        `again` reads the plant once more, for a time that one reading is not enough for.
        """
        passed = max(snapshot.received - self._date, 0.0)
        self._date = snapshot.received
        self._waited += passed
        # In lockstep nothing more happens until the clock has got all the way.
        slack = _ROUNDING if self.lockstep else _SLIP
        if self.time < self._released - slack * self.step and not self._is_resuming:
            self._stood += passed
        fault = self._read_plant(snapshot, due, again) if snapshot.clock else self._read_own(snapshot, due)
        self._is_doubted = bool(fault)
        return fault

    def end_at(self, time: float) -> None:
        """Move on to the end of a batch that is over by the reckoning."""
        self.time = max(self.time, time)

    @property
    def standstill(self) -> str | None:
        """A message if the clock has stood for long. No step falls due meanwhile, so a pump runs on."""
        step_seconds = self.step / self._seen_rate if self._seen_rate else math.inf
        allowed = min(max(step_seconds, _SHORTEST_STAND_SECONDS), _LONGEST_STAND_SECONDS)
        # In lockstep, a clock that has got as far as it may is right to stand.
        is_long = self._waited > _LONGEST_STAND_SECONDS and not self.lockstep
        if is_long or self._stood > allowed:
            self._is_doubted = True
            return f"The plant's clock has stood at {self.time:.6g} {self._unit} for {self._waited:.0f} s."
        return None

    def seconds_until(self, due: float, longest: float) -> float:
        """How long to wait for the time `due`, and at most `longest`.

        A clock may run at any speed, or stand. So waits start short, and follow the speed that was last seen.
        """
        rate = self._recent_rate or self._seen_rate
        expected = (due - self.time) / rate if rate else math.inf
        self._wait_cap = min(_CAP_GROWTH * self._wait_cap, longest)
        return min(max(expected, _SHORTEST_WAIT_SECONDS), self._wait_cap)

    @property
    def _real_rate(self) -> float:
        return 1 / self._seconds if self._seconds > 0 else 0.0

    @property
    def _seen_rate(self) -> float:
        return _rate_between(self._first, self._last) if self._first and self._last else 0.0

    def _read_own(self, snapshot: PlantSnapshot, due: float) -> str | None:
        time = (snapshot.received - self._start) / self._seconds
        if time < 0 and not self.time:
            return "The batch has not begun."
        if time < self.time - _SLIP * self.step:
            return self._fault("This computer's", time)
        self._accept(ClockReading(time, snapshot.received), due)
        return None

    def _read_plant(self, snapshot: PlantSnapshot, due: float, again: Callable[[], PlantSnapshot]) -> str | None:
        clock = snapshot.clock
        assert clock
        if not clock.good:
            return f"The plant's clock is {clock.quality}: {clock.reason}."
        shown = ClockReading(clock.value, snapshot.received)
        if shown.time < 0 and not self.time:
            return "The batch has not begun."
        reckoned = self.reckoned
        if self._fits(shown.time, self.rate) and abs(shown.time - reckoned) < abs(shown.time - self.offset - reckoned):
            self.offset = 0.0
        time = shown.time - self.offset
        if not self._fits(time, self.rate):
            if not self._has_settled(shown, again):
                return self._fault("The plant's", time)
        elif self._needs_confirming(time):
            second = again().clock
            later = second.value - self.offset if second and second.good else math.nan
            if not (later >= time - _ROUNDING * self.step and self._fits(later, self.rate, since=time)):
                return f"The plant's clock says {time:.6g} {self._unit}, and then at once {later:.6g} {self._unit}."
        self._accept(shown._replace(time=shown.time - self.offset), due)
        return None

    def _fits(self, time: float, rate: float, since: float | None = None) -> bool:
        """Whether a clock of this speed can have got there. `since` is a time that it has just shown."""
        if time < self.time - _SLIP * self.step:
            return False
        if self.lockstep and math.isfinite(self._released):
            return time <= max(self._released, self.time) + _SLIP * self.step
        if self.lockstep or not self._seen_rate:
            reach = max(self._longest, self.time + self._real_rate * self._waited)
            return time <= _FASTER_IF_REAL * reach
        is_real = math.isclose(rate, self._real_rate, rel_tol=_FASTER_IF_REAL - 1)
        reach = (_FASTER_IF_REAL if is_real else _FASTER) * max(rate, self._real_rate) * self._waited
        return time <= max(self.time + reach, since or 0.0) + _COARSE * self.step

    def _needs_confirming(self, time: float) -> bool:
        if self.lockstep and math.isfinite(self._released):
            return False
        return time > self.time + _SLIP * self.step

    def _has_settled(self, shown: ClockReading, again: Callable[[], PlantSnapshot]) -> bool:
        """Whether a clock that leapt has run on steadily for a step. The run then keeps its own time by an offset."""
        leap = self._leap
        self._is_doubted = True
        if shown.time - self.offset < self.time:
            self._refuse_another_batch(shown, again)
        self._leap = leap or _Leap(shown, 0.0)
        reckoned = self.reckoned
        if leap is None or shown.time < leap.shown.time:
            self._leap = _Leap(shown, reckoned)
            return False
        run = shown.time - leap.shown.time
        if run < (1 - _SLIP) * self.step:
            return False
        if abs(run - (reckoned - leap.reckoned)) <= run / 4:
            self.offset = leap.shown.time - leap.reckoned
            return True
        self._leap = _Leap(shown, reckoned)
        # A simulator may have been sped up.
        if not self.lockstep and self._fits(shown.time - self.offset, _rate_between(leap.shown, shown)):
            self._first = leap.shown._replace(time=leap.shown.time - self.offset)
            return shown.time - self.offset <= self._longest
        return False

    def _refuse_another_batch(self, shown: ClockReading, again: Callable[[], PlantSnapshot]) -> None:
        """A clock that is behind from the first, or runs on from zero, would soon seem right again."""
        leap = self._leap
        is_same_leap = leap and abs(shown.time - leap.shown.time - (self.reckoned - leap.reckoned)) <= self.step
        if self._is_resuming and not is_same_leap:
            second = again().clock
            is_another = bool(
                second and second.good and 0 <= second.value < self.time + self.offset - self.step * _SLIP
            )
        else:
            first = leap.shown.time if leap else math.inf
            is_another = 0 <= first < shown.time and first <= self.step + _FASTER * self._real_rate * self._waited
        if is_another:
            fault = self._fault("The plant's", shown.time)
            raise InputError(f"{fault} This seems to be another batch. Give it another --record.")

    def _fault(self, whose: str, time: float) -> str:
        return f"{whose} clock says {time:.6g} {self._unit}, but the run has reached {self.time:.6g} {self._unit}."

    def _accept(self, reading: ClockReading, due: float) -> None:
        last = self._last
        if last is None or reading.time != last.time or self._is_resuming:
            if last and not self._is_resuming:
                self._recent_rate = _rate_between(last, reading)
            if not self.lockstep:
                self.speed.note(reading, after_gap=self._is_resuming or self._is_doubted or not self.time)
            first = self._first
            # Time for which it stood, before the batch or in a pause, says nothing of its speed.
            if first is None or last is None or not first.time < reading.time:
                self._first = reading
            elif self._is_doubted and self._seen_rate and not self._leap:
                self._first = first._replace(date=reading.date - (reading.time - first.time) / self._seen_rate)
            self._last = reading
            self._waited = 0.0
            self._stood = 0.0
        elif not self.time:
            self._first = reading
        self._is_resuming = False
        self._leap = None
        # An offset is only reckoned, and must not leave a clock that stops with its batch just short of the end.
        slack = _SLIP if self.offset and last and reading.time == last.time else _ROUNDING
        self.time = max(self.time, due if abs(reading.time - due) <= slack * self.step else reading.time)


def _rate_between(first: ClockReading, last: ClockReading) -> float:
    return max(last.time - first.time, 0.0) / (last.date - first.date) if last.date > first.date else 0.0
