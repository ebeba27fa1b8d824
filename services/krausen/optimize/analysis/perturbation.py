"""How an optimum's multipliers respond when its limits are eased a little, from Newton steps of the solver's kernels.

Where the active rows are linearly dependent, the multipliers that fit an optimum form a polyhedron, and a solver
returns any point of it. Easing the limits then gains the *least* that any of those points promises (Gauvin and Dubeau
1982). A Newton step tells the two cases apart. With A the active rows' Jacobian and H the Hessian, an easing δ moves
the multipliers y by

    Δy = -(A H⁻¹ A' + slack / y)⁻¹ δ

That is of the order of δ where they are unique, and of y δ / slack where they are not. Active slacks are next to zero.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.unstacking import unstacked
from krausen.optimize.interior_point.convergence import TOLERANCE
from krausen.optimize.interior_point.iteration import smoothing_for
from krausen.optimize.interior_point.seams import SeamSolver
from krausen.optimize.nlp.iterates import limit_multipliers
from krausen.optimize.protocol import Iterate, StepBounds
from krausen.optimize.slices.group import LocalGroup
from krausen.optimize.slices.kernels.interface import step_and_end_fields
from krausen.optimize.slices.scenario_group import LocalScenarioGroup

# The barrier parameter on which `newton` ends.
BARRIER = TOLERANCE / 10
# A step towards this one also shows how much of a multiplier is only the barrier's.
_LOWER_BARRIER = BARRIER / 100
# The least slack. An algorithm that is no interior-point method leaves none.
_ROOM = 1e-9
# Even the first keeps the step short along directions in which the optimum is flat.
_REGULARISATIONS = (1e-4, 1e-2, 1.0)
# A step that would turn a slack or a multiplier negative takes it this share of the way to zero.
_TO_BOUNDARY = 0.999
_NEARLY_WHOLE = 0.99


class PrimalDual(NamedTuple):
    """The scaled variables, and the multipliers of the defects and the layout's limits, with a row for each point."""

    points: Floats
    costates: Floats
    multipliers: Floats


class Response(NamedTuple):
    """An optimum before and after the share `length` of a Newton step. The whole might turn multipliers negative."""

    before: PrimalDual
    after: PrimalDual
    length: float

    def extrapolated(self) -> PrimalDual:
        """Where the whole step ends."""
        return PrimalDual(*(old + (new - old) / self.length for old, new in zip(self.before, self.after, strict=True)))


class PerturbedOptimum:
    """A scaled optimum, loaded into one slice. An *easing* has a scaled amount for each of the layout's limits."""

    def __init__(self, grid: Grid, optimum: PrimalDual) -> None:
        self._optimum = optimum
        self._fields, self._end_fields = step_and_end_fields(grid.layout, elastic=False)
        self._grid = grid
        self._room = np.array([0.0 if limit.relation == "==" else _ROOM for limit in grid.layout.limits])
        self._group: LocalGroup | LocalScenarioGroup
        if unstacked(grid.layout):
            self._group = LocalScenarioGroup(grid, _iterate_of(grid, optimum), elastic=False)
        else:
            self._group = LocalGroup(1)
            self._group.load(grid, _iterate_of(grid, optimum), elastic=False)
        self._seams = SeamSolver(self._group, grid.layout)

    def response(self, easing: Floats) -> Response | None:
        """The first-order response to an easing. None if there is no Newton step here."""
        self._take_slacks(self._room)
        before = self._optimum._replace(multipliers=self._multipliers())
        self._group.ease(self._room + easing)
        self._group.advance(0, 0, BARRIER, None)
        bounds = self._newton_step(_LOWER_BARRIER)
        if bounds is None:
            return None
        # A short step stays where the model is linear, and leaves the iterate fit for `follow`.
        length = 0.01 / max(bounds.primal_ratio, bounds.dual_ratio, 1.0)
        self._group.advance(length, length, _LOWER_BARRIER, None)
        # A derivative changes too little over so short a way to matter, except across a kink.
        points = self._read(self._fields.variables) if self._grid.layout.has_kinks else before.points
        after = PrimalDual(points, self._read(self._fields.costates), self._multipliers())
        return Response(before, after, length)

    def follow(self, easing: Floats, max_steps: int) -> Iterator[Floats]:
        """The limits' multipliers on the way to the eased problem's optimum, after each step that is taken whole."""
        self._take_slacks(self._room + easing)
        self._group.advance(0, 0, BARRIER, None)
        for _ in range(max_steps):
            bounds = self._newton_step(BARRIER)
            if bounds is None:
                return
            dual = _step_length(bounds.dual_ratio)
            self._group.advance(_step_length(bounds.primal_ratio), dual, BARRIER, None)
            if dual > _NEARLY_WHOLE:
                yield self._multipliers()

    def _take_slacks(self, easing: Floats) -> None:
        """Each row on which the answer rests also gets a multiplier, though the algorithm may have given it none."""
        self._group.ease(easing)
        self._group.start(BARRIER, _ROOM, smoothing_for(self._grid, 0.0))

    def _newton_step(self, barrier: float) -> StepBounds | None:
        for regularisation in _REGULARISATIONS:
            if seams := self._seams.solve(barrier, regularisation):
                (bounds,) = self._group.expand(barrier, seams)
                return bounds if math.isfinite(sum(bounds)) else None
        return None

    def _multipliers(self) -> Floats:
        multipliers = self._group.read_fields(self._fields.multipliers, self._end_fields.multipliers)
        return limit_multipliers(self._grid.layout, *multipliers)

    def _read(self, fields: slice) -> Floats:
        return self._group.read_fields(fields, slice(0))[0]


def _step_length(ratio: float) -> float:
    return 1.0 if ratio < 1 else _TO_BOUNDARY / ratio


def _iterate_of(grid: Grid, optimum: PrimalDual) -> Iterate:
    layout = grid.layout
    fields, end_fields = step_and_end_fields(layout, elastic=False)
    table = np.zeros((len(optimum.points), fields.width), order="F")
    table[:, fields.variables] = optimum.points
    table[1:, fields.costates] = optimum.costates[1:]
    table[:-1, fields.multipliers] = optimum.multipliers[:-1, layout.step_limits]
    end = np.zeros(end_fields.width)
    end[: fields.costates.stop] = table[-1, : fields.costates.stop]
    end[end_fields.multipliers] = optimum.multipliers[-1, layout.end_limits]
    return Iterate(table, end)
