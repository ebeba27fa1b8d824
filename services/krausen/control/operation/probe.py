"""The judgement of one instrument's readings, by their range, their rate and their distance from the prediction.

One reading cannot tell a faulty instrument from an upset, so what follows decides:

- One that leaps from the prediction is rejected. If later ones stay there and move with the model, it was an upset.
  An instrument that has slipped looks the same, so a total's limits are also kept as if it had not leapt.
- One that stands still while the model moves is frozen, until it moves again.
- Small misses add up to a *gap* between the instrument and the model. A drift and a wrong model look alike there, so
  the readings are believed, and the hard limits are also kept by the model's value.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

# Times are in steps. Shares are of the name's size, but of its span for a proof, and for a gap unless it is a total.
# The innovations from which the noise is learnt: at most, and at least.
_WINDOW = 50
_FEWEST = 3
# A leap is beyond this many standard deviations, and more while the noise is known from few samples.
_DEVIATIONS = 5.0
_FEW_SAMPLES = 30.0
# It is also beyond this share, and this part of the change that the model predicted.
_LEAP = 0.02
_MODEL_ERROR = 0.5
# The share in place of the noise while that is unknown: for a total, and for anything else.
_FIRST_LEAP_OF_TOTAL = 0.15
_FIRST_LEAP = 0.9
# A reading is wild beyond this multiple of the size and the prediction together.
_WILD = 10.0
# How long readings must stay away to be believed: if they move with the model, if they do not, and if they are wild.
_UPSET_STEPS = 1.5
_ASTRAY_STEPS = 2.5
_WILD_STEPS = 5.5
# They move with the model if their distance from it changes by less than this part.
_STEADY = 0.25
# A reading is frozen once the model has moved by three of its smallest changes, but within these shares.
_FROZEN_LEAST = 0.005
_FROZEN_MOST = 0.05
# The share before it has ever changed.
_FROZEN_FIRST = 0.02
# The gap counts from the mean of this many first readings.
_FIRST_READINGS = 4
# The model is proven if it is right within this part of the way, once the name has moved far enough to tell. That is
# a share of its size or a part of its value, and a multiple of the noise. It has until a multiple of that way.
_PROOF_ERROR = 0.02
_PROOF_SHARE = 0.1
_PROOF_PART = 0.3
_PROOF_NOISE = 6.0
_PROOF_PATIENCE = 2.5
# A gap within this many standard deviations may be noise.
_GAP_NOISE = 2.5
# The controller may be given the model's value for a gap beyond this share.
_NOTABLE_GAP = 0.005


class _GapLimit(NamedTuple):
    """The gap that raises an alarm, beyond the noise: a share of the size, and a part of the way travelled."""

    share: float
    part: float


_GAP_OF_TOTAL = _GapLimit(0.02, 0.0)
_GAP_IF_PROVEN = _GapLimit(0.05, 0.05)
_GAP_OTHERWISE = _GapLimit(0.5, 0.5)


class ProbeTraits(NamedTuple):
    """What the problem says of a name. `low` and `high` are 0 or infinite, since only signs are facts."""

    size: float
    # How far it ranges. For a temperature, that is much less than its size.
    span: float
    step: float
    low: float
    high: float
    is_total: bool
    sigma: float | None
    # The signs of the leaps that would hide a broken limit if they were false, and so stay in doubt.
    doubted_leaps: frozenset[int]


@dataclass
class ProbeMemory:
    """What is known of an instrument. The record stores these fields by name."""

    # The value to go by: the last reading that was believed, and the model's changes since.
    value: float
    # How far the model has moved it since that reading, and in all.
    moved: float = 0.0
    travelled: float = 0.0
    # How many readings were believed, and when the last was.
    count: int = 0
    believed_at: float | None = None
    innovations: list[float] = field(default_factory=list)
    gap: float = 0.0
    # Whether the model followed it at first. None until that is decided.
    proven: bool | None = None
    # The last reading, since when it has had that value, and the model's change since.
    last: float | None = None
    last_since: float = 0.0
    expected_change: float = 0.0
    smallest_change: float | None = None
    frozen: bool = False
    # The longest that it has stood and then moved again, as an analyser does between its samples.
    longest_stand: float = 0.0
    # Since when readings have been away from the model, and how far the first of them was.
    away_since: float | None = None
    leap: float = 0.0
    # The sum of the leaps that were believed, and that no assay has confirmed.
    leapt: float = 0.0
    # Since when there has been no reading that could be true.
    lost_since: float | None = None
    drifted: bool = False


class Probe:
    """One instrument. Call `predict` whenever time has passed, and then `judge` or `miss`."""

    def __init__(self, traits: ProbeTraits, memory: ProbeMemory) -> None:
        self.traits = traits
        self.memory = memory

    @property
    def model_value(self) -> float:
        """The value by which the limits are kept too. It leaves out a gap only where the model has earned that."""
        memory = self.memory
        counts = self.traits.is_total or (memory.proven and self._has_gap)
        return min(max(memory.value - memory.gap, self.traits.low), self.traits.high) if counts else memory.value

    @property
    def is_disputed(self) -> bool:
        """Whether the model's value counts, and is far enough from the reading to change a plan."""
        return self._has_gap and abs(self.model_value - self.memory.value) > _NOTABLE_GAP * self.traits.size

    @property
    def is_overruled(self) -> bool:
        """Whether a total has drifted by more than it has moved, which no error of a pump explains."""
        memory = self.memory
        return self.traits.is_total and memory.drifted and abs(memory.gap) > memory.travelled

    @property
    def rival(self) -> float | None:
        """A reading that is rejected for now, and may yet prove true."""
        memory = self.memory
        return memory.last if memory.away_since is not None and memory.lost_since is None else None

    @property
    def doubted_leap(self) -> float:
        """By how much the readings are off if their leaps were false. Zero where that would break no limit."""
        leapt = self.memory.leapt
        return leapt if math.copysign(1, leapt) in self.traits.doubted_leaps else 0.0

    def predict(self, change: float, growth: float) -> None:
        """Follow the model's change, which is NaN if it has none. An error in the value grows by `growth`."""
        memory = self.memory
        if not math.isfinite(change):
            memory.moved += _WILD * self.traits.size
            memory.proven = False
            return
        memory.value += change
        memory.expected_change += change
        memory.moved += abs(change)
        memory.travelled += abs(change)
        # Growth would blow the noise of the first readings up into a gap.
        memory.gap *= growth if self._has_gap else min(growth, 1.0)
        memory.gap = math.copysign(min(abs(memory.gap), _WILD * self.traits.size), memory.gap)
        memory.leap *= growth

    def miss(self, time: float) -> None:
        """Note that there is no reading to go by."""
        if self.memory.lost_since is None:
            self.memory.lost_since = time

    def judge(self, time: float, reading: float) -> str | None:
        """Take a reading in, or say why it is rejected."""
        memory = self.memory
        innovation = reading - memory.value
        is_near = abs(innovation) <= self._allowance
        if memory.believed_at == time and is_near:
            self._trust()
            return None
        is_news = self._note_change(time, reading)
        if not is_near and (fault := self._range_fault(time, reading, is_news)):
            self.miss(time)
            return fault
        if not is_news and self._is_frozen(time, innovation):
            memory.frozen = True
            self.miss(time)
            return f"it has stood at {reading:.6g} while the model went to {memory.value:.6g}"
        if not is_news and memory.away_since is None and memory.count:
            # A value that is only repeated says nothing new, so the model goes on from the first of them.
            self._trust()
            return None
        if not is_near:
            return self._judge_leap(time, reading, is_news)
        if memory.count and memory.lost_since is None:
            memory.innovations = [*memory.innovations[1 - _WINDOW :], innovation]
        self._believe(time, reading, innovation)
        return None

    def take_upset(self, time: float) -> None:
        """Believe the rival reading, as a leap of the plant itself."""
        if (reading := self.rival) is not None:
            self._believe_leap(time, reading)

    def confirm(self, error: float) -> None:
        """End the doubts if the lab, from whose result the reading was `error` away, sides with the instrument."""
        if abs(error) < abs(self.memory.leapt) / 2:
            self.memory.leapt = 0.0
        if abs(error) < abs(self.memory.gap) / 2:
            self.memory.gap = error
            self.memory.drifted = False

    @property
    def _noise(self) -> float:
        """The standard deviation of an innovation."""
        innovations = self.memory.innovations
        learnt = math.hypot(*innovations) / math.sqrt(len(innovations) or 1)
        return max(learnt, math.sqrt(2) * (self.traits.sigma or 0.0))

    @property
    def scatter(self) -> float:
        """The largest innovation that noise explains."""
        count = len(self.memory.innovations)
        if count < _FEWEST:
            share = _FIRST_LEAP_OF_TOTAL if self.traits.is_total else _FIRST_LEAP
            return share * self.traits.size + _DEVIATIONS * self._noise
        return (_DEVIATIONS + _FEW_SAMPLES / count) * self._noise

    @property
    def _allowance(self) -> float:
        size = max(self.traits.size, abs(self.memory.value))
        return self.scatter + _LEAP * size + _MODEL_ERROR * self.memory.moved

    def _note_change(self, time: float, reading: float) -> bool:
        """Whether the reading differs from the last."""
        memory = self.memory
        if reading == memory.last:
            # An instrument that has come down to zero stays there for as long as there is nothing to measure.
            return reading == self.traits.low and memory.away_since is None and not self.traits.is_total
        if memory.last is not None:
            memory.smallest_change = min(abs(reading - memory.last), memory.smallest_change or math.inf)
        if memory.frozen:
            memory.longest_stand = max(memory.longest_stand, time - memory.last_since)
        memory.frozen = False
        memory.last = reading
        memory.last_since = time
        memory.expected_change = 0.0
        return True

    def _range_fault(self, time: float, reading: float, is_news: bool) -> str | None:
        memory = self.memory
        traits = self.traits
        if max(traits.low - reading, reading - traits.high) > self.scatter + _LEAP * traits.size:
            return f"it reads {reading:.6g}, and cannot be {'negative' if reading < 0 else 'positive'}"
        if abs(reading - memory.value) <= _WILD * (traits.size + abs(memory.value)):
            return None
        if memory.away_since is None:
            memory.away_since = time
        # An instrument's code for a failure never changes.
        if is_news and reading * memory.value >= 0 and time - memory.away_since >= _WILD_STEPS * traits.step:
            return None
        return f"it reads {reading:.6g}, out of all proportion to the expected {memory.value:.6g}"

    def _is_frozen(self, time: float, innovation: float) -> bool:
        memory = self.memory
        size = self.traits.size
        least = _FROZEN_FIRST * size if memory.smallest_change is None else 3 * memory.smallest_change
        least = min(max(least, _FROZEN_LEAST * size), _FROZEN_MOST * size)
        if memory.frozen and abs(innovation) < least / 4:
            # The model has come back to it.
            memory.frozen = False
            memory.expected_change = 0.0
        has_stood = time - memory.last_since > max(0.9 * self.traits.step, 1.5 * memory.longest_stand)
        return memory.frozen or (has_stood and abs(memory.expected_change) > least)

    def _judge_leap(self, time: float, reading: float, is_news: bool) -> str | None:
        memory = self.memory
        innovation = reading - memory.value
        if memory.away_since is None or (memory.lost_since is not None and is_news and not self._was_wild(innovation)):
            memory.away_since = time
            memory.leap = innovation
        memory.lost_since = None
        steps = (time - memory.away_since) / self.traits.step
        is_steady = abs(innovation - memory.leap) <= _STEADY * abs(innovation)
        if is_news and is_steady and steps >= _UPSET_STEPS:
            self._believe_leap(time, reading)
        elif steps >= _ASTRAY_STEPS and (is_news or abs(memory.expected_change) <= _FROZEN_LEAST * self.traits.size):
            # The model may be wrong by as much at each step from here on.
            if is_news:
                memory.innovations = [*memory.innovations[1 - _WINDOW :], innovation / steps]
            self._believe(time, reading, innovation)
        else:
            return f"it has leapt to {reading:.6g}, where {memory.value:.6g} was expected"
        return None

    def _was_wild(self, innovation: float) -> bool:
        return abs(innovation) > _WILD * (self.traits.size + abs(self.memory.value))

    def _trust(self) -> None:
        self.memory.away_since = None
        self.memory.lost_since = None

    def _believe_leap(self, time: float, reading: float) -> None:
        memory = self.memory
        if memory.count:
            leapt = memory.leapt + reading - memory.value
            is_back = abs(leapt) < _STEADY * abs(memory.leapt)
            memory.leapt = 0.0 if is_back else leapt
        self._believe(time, reading, 0.0)

    def _believe(self, time: float, reading: float, unexplained: float) -> None:
        memory = self.memory
        traits = self.traits
        self._trust()
        memory.count += 1
        memory.believed_at = time
        memory.value = memory.last = reading
        memory.moved = 0.0
        memory.gap += unexplained
        if memory.proven is None and memory.count > 1:
            # A drift may begin at any time, so a proof does not wait. A disproof does, until the noise is known.
            proof = self._proof()
            memory.proven = proof if proof or memory.count > _FIRST_READINGS else None
        if memory.count <= _FIRST_READINGS:
            memory.gap *= 1 - 1 / memory.count
            return
        limit = _GAP_IF_PROVEN if memory.proven else _GAP_OTHERWISE
        limit = _GAP_OF_TOTAL if traits.is_total else limit
        size = traits.size if traits.is_total else traits.span
        allowed = _DEVIATIONS * self._jitter + limit.share * size + limit.part * memory.travelled
        # The alarm has a dead band.
        memory.drifted = abs(memory.gap) > (allowed / 4 if memory.drifted else allowed)

    def _proof(self) -> bool | None:
        """Whether the model has followed the readings so far, or None if it is too early to say."""
        memory = self.memory
        jitter = self._jitter
        way = max(min(_PROOF_SHARE * self.traits.span, _PROOF_PART * abs(memory.value)), _PROOF_NOISE * jitter)
        if memory.travelled <= way:
            return None
        if abs(memory.gap) <= jitter / 2 + _PROOF_ERROR * memory.travelled:
            return True
        return False if memory.travelled > max(_PROOF_PATIENCE * way, _PROOF_SHARE * self.traits.span) else None

    @property
    def _has_gap(self) -> bool:
        return abs(self.memory.gap) > _GAP_NOISE * self._jitter

    @property
    def _jitter(self) -> float:
        """The noise of an innovation without its trend, which a drift or a wrong model would add."""
        innovations = self.memory.innovations
        changes = [after - before for before, after in pairwise(innovations)]
        return math.hypot(*changes) / math.sqrt(2 * len(changes) or 1)
