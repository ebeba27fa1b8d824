"""The check of a plan between its points: a rollout in short pieces, which finds the peaks of its misses.

It follows the rules of a solve's replay, `peak_rules`, on code that is compiled already and in a fraction of the time.
Wherever the samples leave room for a miss to hide, it takes more.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.control.mpc.horizon import MpcProblem, WindowGrid, regridded
from krausen.control.time_grid import LENGTH_COLUMN, cut_at
from krausen.dynamics.numeric import evaluate, values_at
from krausen.dynamics.simulation.peak_rules import (
    LEAST_SIDE,
    MAX_ZOOMS,
    fast_starts,
    highest_samples,
    may_hide_more,
    size_against_zero,
    zoomed_times,
)
from krausen.dynamics.transcription.limits import Limit, sides_of
from krausen.dynamics.transcription.rollout import profile_of, roll_out
from krausen.optimize.nlp.trajectory import values_along
from krausen.optimize.result import UnmetConstraint
from krausen.problem.expressions.expression import TIME
from krausen.problem.model import Problem

# A relative miss below this is no peak. It is less than a limit may be missed by, to leave room for the check's error.
AIM = 4e-5
# The share of a row by which its last sample lies before its end, with its controls and the states before any jump.
JUST_BEFORE = 1e-6
# The pieces of a row: two for each substep, within these numbers. The row that the plant is about to get has the most.
_FEWEST_PIECES = 4
_MOST_PIECES = 32
# Samples that agree to this many decimals are one.
_DECIMALS = 11
# The share by which a variable is changed, to find its term in a limit.
_NUDGE = 1e-6
# A rollout that leaves its plan by this share of a state's scale is that of an unstable model. It then starts again
# from the plan, as it would under feedback, whenever it has left that by the second number.
_RUNAWAY = 1e-2
_ASTRAY = 1e-5


class PlanPeak(NamedTuple):
    """A local maximum of the amount by which a plan misses a limit."""

    # It counts the rows of the grid that was checked.
    row: float
    # The index among the limits that are watched.
    limit: int
    relative: float
    unmet: UnmetConstraint


class Misses(NamedTuple):
    """How far a trajectory is beyond each watched limit, with a column for each point. Negative where it is within."""

    time: Floats
    reached: Floats
    absolute: Floats
    relative: Floats


class Findings(NamedTuple):
    """What the check found in a plan."""

    peaks: list[PlanPeak]
    # Where the rollout had to start again from the plan, the largest scaled gap that this passed over. Else zero.
    gap: float


class PlanCheck:
    """The check for one problem. `watched` are the indices of the limits that it looks at."""

    def __init__(self, mpc: MpcProblem, watched: list[int]) -> None:
        self.limits = [mpc.layout.limits[index] for index in watched]
        self._scales = mpc.scales.limits[watched]

    def misses(self, grid: WindowGrid, points: Floats) -> Misses:
        """The misses at a grid's unscaled points, or at its first few."""
        values = values_along(grid, points)
        left = np.empty((len(self.limits), len(points)))
        right = np.empty_like(left)
        off = np.zeros(left.shape, dtype=bool)
        # Each layout names its gates for itself.
        gates = {limit.text: limit.gate for limit in grid.layout.limits if limit.kind == "path"}
        for index, limit in enumerate(self.limits):
            if limit.constraint:
                left[index] = evaluate(limit.constraint.left, values)
                right[index] = evaluate(limit.constraint.right, values)
            else:
                left[index] = values[limit.subject or ""]
                right[index] = limit.bound
            if limit.constraint and (gate := gates[limit.text]):
                off[index] = values[gate] == 0
        signs = np.array([[limit.sign] for limit in self.limits])
        with np.errstate(all="ignore"):
            absolute = signs * (right - left)
            sides = np.maximum(np.abs(left), np.abs(right))
            floors = np.empty((len(self.limits), 1))
            for index, at in enumerate(np.where(off | np.isnan(absolute), -np.inf, absolute).argmax(axis=1).tolist()):
                worst = (left.item(index, at), right.item(index, at))
                floors[index] = self._least_size(index, grid.layout.problem, values, at, worst)
            relative = absolute / np.maximum(sides, floors)
        relative[off | np.isnan(relative)] = -1.0
        return Misses(values[TIME], left, absolute, relative)

    def _least_size(
        self, index: int, problem: Problem, values: Mapping[str, Any], at: int, sides: tuple[float, float]
    ) -> float:
        """The size on which a limit is judged where its own sides are smaller. It is worst at the point `at`."""
        limit = self.limits[index]
        scale: float = self._scales.item(index)
        largest_side = max(map(abs, sides))
        if not limit.constraint:
            return abs(limit.bound) or scale
        if 0.0 not in sides and largest_side >= LEAST_SIDE * scale:
            return LEAST_SIDE * scale
        term, constant = _term_and_constant(limit, problem, values, at)
        if 0.0 not in sides:
            return LEAST_SIDE * max(largest_side, term)
        return size_against_zero(largest_side, term=term, constant=constant, largest=max(scale, term))

    def findings(self, grid: WindowGrid, points: Floats) -> Findings:
        """The peaks under the controls of a grid's unscaled points. The first point is given, and is none."""
        pieces = min(max(2 * grid.scheme.substeps, _FEWEST_PIECES), _MOST_PIECES)
        scheme = replace(grid.scheme, substeps=math.ceil(2 * grid.scheme.substeps / pieces))
        states = slice(grid.layout.first_model_state, None)
        samples = np.arange(len(grid.progress), dtype=float)
        stretches = _first_stretches(grid.progress, pieces)
        for depth in range(MAX_ZOOMS + 1):
            stretches = stretches.round(_DECIMALS)
            samples = np.union1d(samples, stretches)
            sampled = regridded(grid, cut_at(grid.progress, samples), scheme)
            rolled, gap = _rolled_out(sampled, samples, points)
            misses = self.misses(sampled, rolled)
            at = samples.searchsorted(stretches)
            heights = misses.relative[:, at].reshape(-1, at.shape[1])
            rows, columns = highest_samples(heights)
            unclear = may_hide_more(heights, rows, columns, AIM / 2, first_look=not depth)
            fast = fast_starts(rolled[:, states][at[:, :3]], grid.scales.variables[states])
            fast = fast[stretches[fast, 0] % 1 == 0]
            if not (unclear.any() or len(fast)):
                break
            rows = np.append(rows[unclear] % len(stretches), fast)
            columns = np.append(columns[unclear], np.zeros_like(fast))
            rows, columns = np.unique([rows, columns], axis=1)
            stretches = zoomed_times(stretches, rows, columns)
        return Findings(self._summits(samples, misses), gap)

    def _summits(self, samples: Floats, misses: Misses) -> list[PlanPeak]:
        heights = misses.relative
        if heights[:, 1:].max() <= AIM:
            return []
        rises = np.diff(heights, prepend=-np.inf, append=-np.inf)
        # The two sides of a row's start are one point if the miss does not jump there, and else no neighbours.
        starts = np.flatnonzero(samples[1:] % 1 == 0) + 1
        jumps = np.zeros(rises.shape, dtype=bool)
        jumps[:, starts] = np.abs(rises[:, starts]) > AIM / 4
        rises[:, starts] = np.where(jumps[:, starts], 0.0, rises[:, starts - 1])
        is_summit = (heights > AIM) & (jumps | (rises > 0))[:, :-1] & (rises <= 0)[:, 1:]
        is_summit[:, 0] = False
        return [
            PlanPeak(samples.item(at), limit, heights.item(limit, at), self.unmet(misses, limit, at))
            for limit, at in np.argwhere(is_summit).tolist()
        ]

    def unmet(self, misses: Misses, limit: int, at: int) -> UnmetConstraint:
        """One limit's miss at one point, in the user's terms."""
        return UnmetConstraint(
            constraint=self.limits[limit].text,
            time=misses.time.item(at),
            reached=misses.reached.item(limit, at),
            miss=misses.absolute.item(limit, at),
        )


def _term_and_constant(limit: Limit, problem: Problem, values: Mapping[str, Any], at: int) -> tuple[float, float]:
    """At one point, a limit's largest derivative times its variable, and its larger side with all states at zero."""

    def there(name: str) -> Any:
        return values[name][at] if np.ndim(values[name]) else values[name]

    count = len(problem.states)
    point = np.array([there(each.name) for each in problem.states] + [there(each.name) for each in problem.controls])
    # The columns: the point, the point with its states at zero, and the point with each variable nudged.
    trials = np.column_stack([point, point, point[:, None] + _NUDGE * np.diag(point)])
    trials[:count, 1] = 0
    known = {each.name: there(each.name) for each in problem.parameters}
    known |= {each.name: there(each.name) for each in problem.inputs}
    tried = values_at(problem, there(TIME), trials[:count], trials[count:], known)
    sides = np.array([np.broadcast_to(evaluate(side, tried), trials.shape[1]) for side in sides_of([limit])])
    gaps = sides[0] - sides[1]
    terms = np.abs(gaps[2:] - gaps[0]) / _NUDGE
    constants = np.abs(sides[:, 1])
    return terms[np.isfinite(terms)].max(initial=0.0), constants[np.isfinite(constants)].max(initial=0.0)


def _first_stretches(table: Floats, pieces: int) -> Floats:
    """A stretch for each row that lasts, and several for the first. Their samples count rows."""
    lasting = np.flatnonzero(table[:-1, LENGTH_COLUMN] > 0)
    cuts = np.linspace(0.0, 1 - JUST_BEFORE, math.ceil(_MOST_PIECES / pieces) + 1)
    first = np.linspace(cuts[:-1], cuts[1:], pieces + 1, axis=1)
    return np.concatenate([lasting[0] + first, lasting[1:, None] + np.linspace(0.0, 1 - JUST_BEFORE, pieces + 1)])


def _rolled_out(grid: WindowGrid, samples: Floats, planned: Floats) -> tuple[Floats, float]:
    """The points of a grid of samples, under the controls of a plan's points, and `Findings.gap`."""
    states = slice(grid.layout.first_model_state, None)
    scales = grid.scales.variables[states]
    points: Floats = planned[samples.astype(np.intp)]
    starts = np.flatnonzero(samples % 1 == 0)
    row = 0
    gap = 0.0
    allowed = _RUNAWAY
    while row < len(planned) - 1:
        first = starts[row]
        rest = regridded(grid, grid.progress[first:], grid.scheme, planned[row, states]) if row else grid
        points[first:] = roll_out(rest, profile_of(rest, points[first:]), clip=False).points
        drift = (np.abs(points[starts[row + 1 :], states] - planned[row + 1 :, states]) / scales).max(axis=1)
        if drift.max() <= allowed:
            break
        allowed = _ASTRAY
        followed = max(int(np.argmax(drift > allowed)), 1)
        gap = max(gap, drift.item(followed - 1))
        row += followed
        points[starts[row]] = planned[row]
    return points, gap
