"""Finds the *peaks* of a run: the local maxima in time of the amounts by which it misses its hard limits.

Samples alone would pass over a narrow peak, or one at a kink. So around each sample that stands above its neighbours,
and near enough to the limit for a miss to hide there, the run is integrated again in shorter pieces.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.simulation.integrator import AdaptiveIntegrator, Pieces
from krausen.dynamics.simulation.peak_rules import (
    MAX_ZOOMS,
    RESOLUTION,
    ZOOM_PIECES,
    fast_starts,
    highest_samples,
    may_hide_more,
    zoomed_times,
)
from krausen.dynamics.simulation.violations import ViolationMonitor, violation_of

# A miss below this share of the largest side met is the integrator's own error.
_NOISE = 1e-9


class Peak(NamedTuple):
    """A limit missed by `miss` at `time`, where its left side was `reached`."""

    constraint: str
    time: float
    reached: float
    miss: float
    # The miss over the size of the limit.
    relative: float
    # Whether it is at the very end of a step or piece of a table, and gone once the next begins.
    before: bool


class Stretches(NamedTuple):
    """Stretches of a run in which nothing jumps. Each has a row of evenly spaced samples, both ends included."""

    time: Floats
    states: Floats
    controls: Floats


class _Found(NamedTuple):
    """A peak whose limit has no size yet: that needs the whole run."""

    monitor: ViolationMonitor
    limit: int
    time: float
    sides: tuple[float, float]
    miss: float
    before: bool


class PeakFinder:
    """Collects the peaks of one run. The monitors observe whatever it integrates again."""

    def __init__(self, integrator: AdaptiveIntegrator) -> None:
        self._integrator = integrator
        self._found: list[_Found] = []

    def search(self, monitors: Sequence[ViolationMonitor], stretches: Stretches) -> None:
        """Look through stretches that follow each other. Equalities hold at grid points only, and are left out."""
        hard = {
            monitor: [i for i, limit in enumerate(monitor.limits) if limit.penalty is None and limit.relation != "=="]
            for monitor in monitors
        }
        watching = [monitor for monitor in monitors if hard[monitor]]
        for depth in range(MAX_ZOOMS + 1 if watching else 0):
            for monitor in watching:
                if depth:
                    monitor.observe(*_as_rows(stretches), self._integrator.sizes[:-1])
                sides = self._sides(monitor, stretches)
                for index in hard[monitor]:
                    self._search_limit(monitor, index, stretches, sides[:, :, index], whole=not depth)
            rows = fast_starts(stretches.states, self._integrator.sizes[:-1])
            if not rows.size:
                return
            stretches = self._zoomed(stretches, rows, np.zeros_like(rows))

    def look_at(self, monitor: ViolationMonitor, time: float, states: Floats, controls: Floats, *, final: bool) -> None:
        """Take in the last point of the run. Only `final` constraints count if they are equalities."""
        if not monitor.limits:
            return
        (sides,) = monitor.sides(np.array([time]), states[None], controls[None], self._integrator.sizes[:-1])
        for index, (limit, (left, right)) in enumerate(zip(monitor.limits, sides.tolist(), strict=True)):
            miss = float(violation_of(np.array(left - right), limit.relation))
            if limit.penalty is None and (final or limit.relation != "==") and miss > 0:
                self._found.append(_Found(monitor, index, time, (left, right), miss, before=False))

    def peaks(self) -> Iterator[Peak]:
        """The peaks, once the run is over."""
        limits = {(each.monitor, each.limit) for each in self._found}
        floors = {(monitor, i): monitor.least_size(i, self._integrator.sizes[:-1]) for monitor, i in limits}
        for monitor, index, time, sides, miss, before in self._found:
            relative = miss / max(*map(abs, sides), floors[monitor, index])
            if relative > RESOLUTION:
                yield Peak(monitor.limits[index].text, time, sides[0], miss, relative, before)

    def _sides(self, monitor: ViolationMonitor, stretches: Stretches) -> Floats:
        """By stretch, sample and limit."""
        count, samples = stretches.time.shape
        return monitor.sides(*_as_rows(stretches), self._integrator.sizes[:-1]).reshape(count, samples, -1, 2)

    def _search_limit(
        self, monitor: ViolationMonitor, index: int, stretches: Stretches, sides: Floats, *, whole: bool
    ) -> None:
        """Stretches that are not `whole` are the beginnings of others, so their ends are no peaks."""
        relation = monitor.limits[index].relation
        noise = _NOISE * np.abs(sides).max()
        misses = violation_of(sides[..., 0] - sides[..., 1], relation)
        # The time of a stretch's end, unless the limit is as much missed when the next begins.
        jumps = misses[:, -1] - np.append(misses[1:, 0], -np.inf) > RESOLUTION * np.abs(sides[:, -1]).max(axis=1)
        ends = np.where(jumps & whole, stretches.time[:, -1], np.nan)
        rows, columns = highest_samples(misses, whole=whole)
        for zooms_left in reversed(range(MAX_ZOOMS + 1)):
            heights = misses[rows, columns]
            resolution = np.maximum(RESOLUTION * np.abs(sides[rows, columns]).max(axis=1), noise)
            first_look = zooms_left == MAX_ZOOMS
            zooming = may_hide_more(misses, rows, columns, resolution, first_look=first_look) & (zooms_left > 0)
            settled = ~zooming & (heights > resolution)
            for row, column in zip(rows[settled].tolist(), columns[settled].tolist(), strict=True):
                time = float(stretches.time[row, column])
                left, right = sides[row, column].tolist()
                before = bool(time == ends[row])
                self._found.append(_Found(monitor, index, time, (left, right), float(misses[row, column]), before))
            if not zooming.any():
                return
            ends = ends[rows[zooming]]
            stretches = self._zoomed(stretches, rows[zooming], columns[zooming])
            monitor.observe(*_as_rows(stretches), self._integrator.sizes[:-1])
            sides = self._sides(monitor, stretches)[:, :, index]
            misses = violation_of(sides[..., 0] - sides[..., 1], relation)
            rows = np.arange(len(misses))
            columns = misses.argmax(axis=1)

    def _zoomed(self, stretches: Stretches, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Stretches:
        """The pieces on either side of these samples, as stretches of their own."""
        time = zoomed_times(stretches.time, rows, columns)
        states = np.full((*time.shape, stretches.states.shape[2]), np.nan)
        states[:, 0] = stretches.states[rows, np.maximum(columns - 1, 0)]
        controls = stretches.controls[rows]
        pieces = Pieces(
            begins=time[:, :-1].ravel(),
            widths=((time[:, -1] - time[:, 0]) / ZOOM_PIECES).repeat(ZOOM_PIECES),
            controls=controls.repeat(ZOOM_PIECES, axis=0),
            restarts=states[:, :-1].reshape(-1, states.shape[2]),
        )
        states[:, 1:] = copy(self._integrator).cover(pieces)[:, :-1].reshape(len(rows), ZOOM_PIECES, -1)
        return Stretches(time, states, controls)


def _as_rows(stretches: Stretches) -> tuple[Floats, Floats, Floats]:
    """The time, states and controls, a sample a row."""
    time, states, controls = stretches
    return time.ravel(), states.reshape(time.size, -1), controls.repeat(time.shape[1], axis=0)
