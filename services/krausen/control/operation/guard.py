"""The guard of the hard limits. It forecasts a course from wherever the plant may be, and weighs it against the safe
state. It never chooses the safe state where that would do more harm.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.control.boluses import bolus_times
from krausen.control.end_states import safe_value
from krausen.control.operation.forecast import Forecaster, Setting, Situation, Values, then
from krausen.dynamics.rate_error import RateError

# Shares of a limit's size: what counts as broken while nobody steers, and for a planned move. Less than the last is no
# difference between two courses.
_BROKEN = 1e-3
_BROKEN_BY_A_MOVE = 5e-3
_NO_DIFFERENCE = 1e-5
# The times that are checked until the next chance to act, and after it.
_NEAR_POINTS = 8
_FAR_POINTS = 128
# A move is cut back to within 2^-this of the way to the safe state.
_HALVINGS = 10


class LimitGuard:
    """In each call, `now` is the present, and `until` the next chance to act."""

    def __init__(self, forecaster: Forecaster) -> None:
        self._forecaster = forecaster
        self._problem = forecaster.problem
        self._boluses = bolus_times(self._problem)

    def safe_state(self, now: float) -> Values:
        """The controls that it changes, and the boluses that are still to come, at their least."""
        values = {each.name: value for each in self._problem.controls if (value := safe_value(each)) is not None}
        for each in self._problem.parameters:
            if self._boluses.get(each.name, -1.0) > now:
                values[each.name] = min(max(0.0, each.min), each.max)
        return values

    def threat(self, starts: Sequence[Situation], course: Sequence[Setting], now: float, until: float) -> str | None:
        """The limit that is broken unless the safe state is taken now. Waiting may be too late for a slow process."""
        safe = self.safe_state(now)
        near = np.linspace(now, until, _NEAR_POINTS + 1)
        times = np.append(near, np.linspace(until, until + self._forecaster.longest, _FAR_POINTS))
        try:
            waiting = self._misses(starts, then(course, until, self.safe_state(until)), times)
            acting = self._misses(starts, then(course, now, safe), times)
        except RateError:
            return self._near_threat(starts, course, now, until)
        too_late = (waiting.max(axis=0) > _BROKEN) & (acting.max(axis=0) <= _BROKEN)
        return self._named(too_late, waiting[: len(near)].max(axis=0), acting[: len(near)].max(axis=0))

    def threat_if_left(self, starts: Sequence[Situation], course: Sequence[Setting], now: float) -> str | None:
        """The limit that is broken if nobody acts again, and that the safe state keeps better."""
        return self._near_threat(starts, course, now, now + self._forecaster.longest, _FAR_POINTS)

    def broken_if_left(self, starts: Sequence[Situation], course: Sequence[Setting], now: float) -> str | None:
        """A sentence on the first limit that is broken if nobody acts again."""
        times = now + np.linspace(0.0, self._forecaster.longest, 4 * _FAR_POINTS)
        with suppress(RateError):
            misses = self._misses(starts, course, times)
            for row, limit in np.argwhere(misses > np.maximum(misses[0], 0.0) + _BROKEN)[:1].tolist():
                at = f"{times[row]:.3g} {self._problem.horizon.time_unit}"
                return f"By the model, what is in force breaks {self._forecaster.limits[limit].text} at about {at}."
        return None

    def is_safe_state_harmful(
        self, starts: Sequence[Situation], course: Sequence[Setting], now: float, until: float
    ) -> bool:
        """Whether the safe state itself breaks a limit by then."""
        with suppress(RateError):
            misses = self._misses(starts, then(course, now, self.safe_state(now)), _near(now, until))
            return bool((misses.max(axis=0) > np.maximum(misses[0], 0.0) + _BROKEN).any())
        return False

    def cut_back(
        self, starts: Sequence[Situation], course: Sequence[Setting], move: Mapping[str, float], until: float
    ) -> tuple[Values, str] | None:
        """The move, taken as far toward the safe state as a limit needs, and that limit. None if it can stay."""
        if not starts:
            return None
        now = starts[0].time
        safe = self.safe_state(now)

        def blend(share: float) -> Values:
            return {
                name: safe[name] + share * (value - safe[name]) if name in safe else value
                for name, value in move.items()
            }

        def worst(share: float) -> Floats:
            misses: Floats = self._misses(starts, then(course, now, blend(share)), _near(now, until)[1:]).max(axis=0)
            return misses

        with suppress(RateError):
            planned = worst(1.0)
            allowed = np.maximum(worst(0.0) + _NO_DIFFERENCE, _BROKEN_BY_A_MOVE)
            if (planned <= allowed).all():
                return None
            kept = 0.0
            for halving in range(1, _HALVINGS + 1):
                if (worst(kept + 0.5**halving) <= allowed).all():
                    kept += 0.5**halving
            if worst(kept).max() <= planned.max() + _NO_DIFFERENCE:
                return blend(kept), self._forecaster.limits[int((planned - allowed).argmax())].text
        return None

    def _near_threat(
        self,
        starts: Sequence[Situation],
        course: Sequence[Setting],
        now: float,
        until: float,
        points: int = _NEAR_POINTS,
    ) -> str | None:
        if not self._forecaster.limits:
            return None
        times = np.linspace(now, until, points + 1)
        try:
            waiting = self._misses(starts, course, times).max(axis=0)
        except RateError:
            return "a limit, for all that the model can tell"
        try:
            acting = self._misses(starts, then(course, now, self.safe_state(now)), times).max(axis=0)
        except RateError:
            acting = np.zeros(len(waiting))
        return self._named(np.zeros(len(waiting), dtype=bool), waiting, acting)

    def _named(self, too_late: NDArray[np.bool_], waiting: Floats, acting: Floats) -> str | None:
        """The first limit that calls for the safe state, given each one's worst miss without it and with it."""
        calls = too_late | (waiting > np.maximum(acting + _NO_DIFFERENCE, _BROKEN))
        if not calls.any() or acting.max() > max(waiting.max() + _NO_DIFFERENCE, _BROKEN):
            return None
        return self._forecaster.limits[int(calls.argmax())].text

    def _misses(self, starts: Sequence[Situation], course: Sequence[Setting], times: Floats) -> Floats:
        misses: Floats = np.max([self._forecaster.misses(start, course, times) for start in starts], axis=0)
        return misses


def _near(now: float, until: float) -> Floats:
    return np.linspace(now, until, _NEAR_POINTS + 1)
