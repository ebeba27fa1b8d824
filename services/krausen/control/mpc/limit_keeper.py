"""`method: auto`: a window is solved again with more inner points, until its plan keeps its limits at all times.

Each round adds a point at each peak that the check finds, as `multistart.refinement` does for a solve. A plan hands its
points on to the next, so one round is enough while the plant follows. Where a miss is the scheme's own, and shows at a
point that the solver has, the substeps are doubled.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.control.mpc.horizon import MpcProblem, Values, WindowGrid, regridded
from krausen.control.mpc.inner_points import InnerLayout, Refinement, Window, places_of
from krausen.control.mpc.plan_check import AIM, JUST_BEFORE, PlanCheck, PlanPeak
from krausen.control.mpc.watched_limits import watched_limits
from krausen.control.mpc.window_solver import NoPlanError, WindowSolution
from krausen.control.time_grid import GridSpan, PreviousMove
from krausen.optimize.nlp.iterates import unscale
from krausen.optimize.protocol import Iterate
from krausen.optimize.result import UnmetConstraint
from krausen.problem.model import Method

# A hard limit holds if it is missed by no more than this share of its size.
_HOLDS = 1e-4
_MAX_ROUNDS = 16
# A start that misses a limit by less than this is within the solver's own tolerance.
_NEGLIGIBLE = 2e-9
# The room for a limit exceeds its miss by this share of its size, so that there is an interior.
_MORE_ROOM = 1e-6
# The substeps grow to at most this many times those of the first plan.
_MOST_FINER = 16
# A miss at the solver's own points is the scheme's error, if a round leaves more than this share of it.
_PROGRESS = 0.3
# As a share of a row: a peak this near to one of its ends is at that end.
_SAME_POINT = 1e-4
# A point is not handed on if all limits hold there with this share of their size to spare.
_IDLE = 1e-2
# Nor are more than this many in one row: those that are nearest to a limit.
_MOST_IN_ROW = 6

_NO_POINTS: Floats = np.empty(0)


class Attempt(NamedTuple):
    """One solve of a window."""

    window: Window
    start: Iterate
    # Whether the window has gained points, so that the start is some way off.
    is_changed: bool = False
    # Without it, a window that cannot keep its limits gives the plan that breaks them least.
    may_relax: bool = True


class PlanRequest(NamedTuple):
    """What a window is made from. `span` is that of the plain layout."""

    span: GridSpan
    previous: PreviousMove
    states: Values
    parameters: Values
    # The keeper works out the rest: the room at the first point, by a limit's text,
    room: Values = MappingProxyType({})
    # and the place up to which the first step's limits cannot be kept, whatever the controls.
    lost: float = -1.0


class EarlierPlan(NamedTuple):
    """What an earlier plan has for a warm start: its plain rows, and its refinement."""

    first_row: int
    row_count: int
    refinement: Refinement | None


class KeptPlan(NamedTuple):
    """A solution in the plain layout, what it took, and the limits that it still misses between its points."""

    solution: WindowSolution
    refinement: Refinement | None = None
    missed: tuple[UnmetConstraint, ...] = ()


class _Round(NamedTuple):
    """A solved window, with its peaks."""

    window: Window
    solution: WindowSolution
    # The relative misses at its own points, by limit.
    at_points: Floats
    # The limits that its first point misses notably, although they read its controls.
    at_start: list[UnmetConstraint]
    peaks: list[PlanPeak]
    gap: float

    @property
    def miss(self) -> float:
        return max((peak.relative for peak in self.peaks), default=0.0)


Solve = Callable[[Attempt], WindowSolution]


class LimitKeeper:
    """Solves the windows of one problem. Where the file names its method, or no limit can be missed, that is all."""

    def __init__(self, mpc: MpcProblem, method: Method) -> None:
        self.mpc = mpc
        self.most_substeps = _MOST_FINER * mpc.scheme.substeps
        self._check = PlanCheck(mpc, watched_limits(mpc) if method == "auto" else [])
        self.inner = InnerLayout(mpc) if self._check.limits else None

    def within_bounds(self, states: Values) -> dict[str, float]:
        """The states to plan from. One that keeps a bound only to the tolerance is taken to be on it.

        Else a full tank that a relaxed plan has overfilled by a drop would make every later window infeasible.
        """
        usable = dict(states)
        if self.inner:
            for state in self.mpc.problem.states:
                nearest = min(max(states[state.name], state.min), state.max)
                if abs(states[state.name] - nearest) <= AIM * abs(nearest):
                    usable[state.name] = nearest
        return usable

    def solved(
        self, request: PlanRequest, grid: WindowGrid, start: Iterate, earlier: Sequence[EarlierPlan], solve: Solve
    ) -> KeptPlan:
        """The best plan that the rounds find. Raises NoPlanError if the first finds none.

        `start` is for the plain `grid`. Of the `earlier` plans, each counts from where the one before it ends.
        """
        span = request.span
        plain = Window(grid, span, np.arange(span.first_row, span.first_row + span.steps + 1.0))
        if self.inner is None:
            return KeptPlan(solve(Attempt(plain, start)))
        may_need_room = bool(self._room(grid, start, math.inf))
        if may_need_room:
            # A sample between an earlier plan's points may be just beyond a limit.
            request = request._replace(room=self._room(grid, start, _HOLDS))
        attempt = self._first_attempt(request, plain, start, earlier, may_need_room=may_need_room)
        rounds: list[_Round] = []
        for _ in range(_MAX_ROUNDS):
            try:
                request, attempt, solution = self._solved_from(request, attempt, solve, rounds)
            except NoPlanError:
                if not rounds:
                    raise
                break
            rounds.append(self._checked(attempt.window, solution))
            following = self._next_attempt(request, rounds)
            if following is None:
                return self._kept(rounds[-1])
            attempt = following
        return self._kept(min(rounds, key=lambda each: each.miss))

    def _room(self, grid: WindowGrid, iterate: Iterate, most: float) -> dict[str, float]:
        """The room that an iterate's first point needs, for the limits that it misses by up to this share."""
        if not (self.inner and self.inner.room_columns):
            return {}
        misses = self._check.misses(grid, iterate.points[:2, : grid.layout.size] * grid.scales.variables)
        found = zip(self._check.limits, misses.absolute[:, 0].tolist(), misses.relative[:, 0].tolist(), strict=True)
        return {
            limit.text: miss * (1 + _MORE_ROOM / relative)
            for limit, miss, relative in found
            if _NEGLIGIBLE < relative <= most and limit.text in self.inner.room_columns
        }

    def _window(self, request: PlanRequest, inner: Floats, substeps: int) -> Window:
        span = request.span
        places = places_of(span.first_row, span.steps + 1, inner)
        mpc = self.mpc
        if self.inner and len(inner):
            mpc = self.inner.mpc
            steps = len(span.timeline.shown) - 1
            span = self.inner.with_points(
                mpc.time_grid.ahead(span.time, span.position, steps, request.previous), places, request.room
            )
        grid = mpc.window(span, request.states, request.parameters)
        if substeps != grid.scheme.substeps:
            grid = regridded(grid, grid.progress, replace(grid.scheme, substeps=substeps))
        return Window(grid, span, places)

    def _first_attempt(
        self,
        request: PlanRequest,
        plain: Window,
        start: Iterate,
        earlier: Sequence[EarlierPlan],
        *,
        may_need_room: bool,
    ) -> Attempt:
        """The window with the points that earlier plans needed, from their solutions."""
        assert self.inner is not None
        refinements = [each.refinement for each in earlier if each.refinement]
        if not refinements and not may_need_room:
            return Attempt(plain, start)
        begin = plain.places[0]
        stretches = []
        for each in earlier:
            end = max(begin, min(each.first_row + each.row_count - 1, plain.places[-1]))
            if each.refinement and each.refinement.iterate:
                stretches.append((begin, end, each.refinement.iterate, _places(each), each.refinement.inner))
            begin = end
        carried = [inner[(inner > begin) & (inner < end)] for begin, end, _, _, inner in stretches]
        inner = np.concatenate([_NO_POINTS, *carried])
        if may_need_room and not (inner < plain.places[1]).any():
            # Only the layout with inner points has room.
            inner = np.append(plain.places[1] - JUST_BEFORE, inner)
        substeps = max((each.substeps for each in refinements), default=self.mpc.scheme.substeps)
        window = self._window(request, inner, substeps)
        if not len(inner):
            return Attempt(window, start)
        start = self.inner.moved(self.inner.widened(start), plain.places, window)
        given = slice(window.grid.layout.first_model_state, window.grid.layout.size)
        present = start.points[0, given].copy()
        for begin, end, iterate, places, _ in stretches:
            rows = (window.places >= begin) & (window.places < end)
            start.points[rows] = self.inner.rows_at(iterate.points, places, window.places[rows])
        start.points[0, given] = present
        return Attempt(window, start)

    def _solved_from(
        self, request: PlanRequest, attempt: Attempt, solve: Solve, rounds: list[_Round]
    ) -> tuple[PlanRequest, Attempt, WindowSolution]:
        """Solve, without the points that come too soon for any control to keep the limits at them.

        Else a state just beyond a limit would relax that limit for the whole plan, and never be steered back.
        """
        window = attempt.window
        places = window.places
        is_soon = (places % 1 > 0) & (np.arange(len(places)) < window.span.timeline.shown[1])
        if not is_soon.any() or (rounds and rounds[-1].solution.relaxed):
            return request, attempt, solve(attempt)
        solution = solve(attempt._replace(may_relax=False))
        if not solution.relaxed:
            return request, attempt, solution
        heights = self._check.misses(window.grid, unscale(window.grid, solution.iterate)[0]).relative.max(axis=0)
        if heights[1:][~is_soon[1:]].max() <= AIM:
            room = {**request.room, **self._room(window.grid, solution.iterate, math.inf)}
            request = request._replace(room=room, lost=places[is_soon & (heights > 0)].max(initial=request.lost))
        inner = places[(places % 1 > 0) & (places > request.lost)]
        attempt = self._moved(window, solution.iterate, self._window(request, inner, window.grid.scheme.substeps))
        return request, attempt, solve(attempt)

    def _checked(self, window: Window, solution: WindowSolution) -> _Round:
        points, _ = unscale(window.grid, solution.iterate)
        peaks, gap = self._check.findings(window.grid, points)
        is_plain = not peaks and len(window.places) == window.places[-1] - window.places[0] + 1
        if is_plain or not self.inner:
            return _Round(window, solution, _NO_POINTS, [], peaks, gap)
        misses = self._check.misses(window.grid, points)
        at_start = [
            self._check.unmet(misses, index, 0)
            for index, limit in enumerate(self._check.limits)
            if limit.text in self.inner.room_columns and misses.relative[index, 0] > _HOLDS
        ]
        return _Round(window, solution, misses.relative, at_start, peaks, gap)

    def _next_attempt(self, request: PlanRequest, rounds: list[_Round]) -> Attempt | None:
        """The window that mends the last round's peaks, or None if there is nothing to mend, or no way to."""
        last = rounds[-1]
        window = last.window
        added, own = _remedies(last, request.lost)
        substeps = window.grid.scheme.substeps
        if own and len(rounds) > 1 and own > _PROGRESS * _remedies(rounds[-2], request.lost)[1] > 0:
            if 2 * substeps <= self.most_substeps:
                substeps *= 2
            else:
                own = 0.0
        if not added and not own:
            return None
        inner = np.unique([*window.places[window.places % 1 > 0], *added])
        return self._moved(window, last.solution.iterate, self._window(request, inner, substeps))

    def _moved(self, old: Window, iterate: Iterate, new: Window) -> Attempt:
        """The attempt at a window from the solution of one with other inner points."""
        assert self.inner is not None
        wide = iterate if (old.places % 1).any() else self.inner.widened(iterate)
        if (new.places % 1).any():
            return Attempt(new, self.inner.moved(wide, old.places, new), is_changed=True)
        return Attempt(new, self.inner.narrowed(wide, old.places), is_changed=True)

    def _kept(self, chosen: _Round) -> KeptPlan:
        assert self.inner is not None
        window = chosen.window
        places = window.places
        solution = chosen.solution
        substeps = window.grid.scheme.substeps
        refinement = None if substeps == self.mpc.scheme.substeps else Refinement(_NO_POINTS, substeps, None)
        if (places % 1).any():
            iterate = solution.iterate
            # The last row's slacks and multipliers are whatever the kernels left there.
            iterate.points[-1, window.grid.layout.size + window.grid.layout.state_count :] = 0
            wanted = _worth_keeping(places, chosen.at_points.max(axis=0))
            inner = places[wanted & (places % 1 > 0)]
            if len(inner):
                refinement = Refinement(inner, substeps, Iterate(iterate.points[wanted], iterate.end))
            solution = solution._replace(iterate=self.inner.narrowed(iterate, places))
        return KeptPlan(solution, refinement, _missed(chosen))


def _places(plan: EarlierPlan) -> Floats:
    return places_of(plan.first_row, plan.row_count, plan.refinement.inner if plan.refinement else _NO_POINTS)


def _remedies(solved: _Round, lost: float) -> tuple[list[float], float]:
    """The places of the points that a round's peaks call for, and the largest miss at points that it has already."""
    places = solved.window.places
    added = []
    # A plan that is far from what its controls do says little about its limits.
    own = solved.gap if solved.gap > _HOLDS else 0.0
    for peak in solved.peaks:
        row = int(peak.row)
        share = peak.row - row
        heights = solved.at_points[peak.limit]
        # A limit that had to be relaxed is kept as it was relaxed.
        excess = peak.relative - (max(heights[1:].max(), 0.0) if solved.solution.relaxed else 0.0)
        place = places[row] + share * (places[min(row + 1, len(places) - 1)] - places[row])
        if excess <= AIM or place <= lost:
            continue
        # A fast mode can rise to its peak however soon after a move.
        is_at_start = not share or (share < _SAME_POINT and heights[row] > peak.relative / 2)
        if is_at_start or places[row + 1] - places[row] < 2 * JUST_BEFORE:
            own = max(own, excess)
        elif share < 1 - _SAME_POINT:
            added.append(place)
        elif places[row + 1] % 1 == 0:
            added.append(places[row + 1] - JUST_BEFORE)
    return added, own


def _worth_keeping(places: Floats, heights: Floats) -> NDArray[np.bool_]:
    """The plain rows, and the inner points that the next plan is likely to need."""
    is_plain = places % 1 == 0
    rows = places.astype(np.intp)
    order = np.lexsort((-np.where(is_plain, np.inf, heights), rows))
    ranks = np.empty(len(places), dtype=np.intp)
    ranks[order] = np.arange(len(places)) - rows.searchsorted(rows)
    wanted: NDArray[np.bool_] = is_plain | ((heights > -_IDLE) & (ranks <= _MOST_IN_ROW))
    return wanted


def _missed(solved: _Round) -> tuple[UnmetConstraint, ...]:
    """Each limit's worst peak that counts. The way back from a start beyond the limit does not."""
    worst: dict[int, UnmetConstraint] = {}
    first_step_end = solved.window.span.timeline.shown[1]
    for peak in sorted(solved.peaks, key=lambda peak: -peak.relative):
        given = max(solved.at_points[peak.limit, 0], 0.0) if peak.row < first_step_end else 0.0
        if peak.relative > _HOLDS and peak.relative > given:
            worst.setdefault(peak.limit, peak.unmet)
    return (*solved.at_start, *worst.values())
