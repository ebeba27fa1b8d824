"""A group whose parts are blocks of scenarios, and not stretches of time. To the iteration it is a single slice.

The blocks are in this process, or on solvers. They meet only in what all scenarios share: see `arrays.scenario_block`.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.unstacking import unstacked
from krausen.optimize.protocol import (
    CondensedSlice,
    Iterate,
    Merit,
    Residuals,
    SeamStep,
    Speculation,
    StepBounds,
    cut,
    join,
    total_bounds,
    total_merit,
    total_residuals,
)
from krausen.optimize.slices.members import (
    CondensedBlock,
    IteratePlaces,
    SharedStationarity,
    by_scenario,
    from_scenarios,
)

if TYPE_CHECKING:
    from krausen.optimize.slices.arrays.scenario_block import ScenarioBlock

T = TypeVar("T")
# A block's matrices have about this many entries, so that they stay in the processor's cache.
_BLOCK_ENTRIES = 2**18
_NOTHING = np.empty(0)


class Blocks(Protocol):
    """Makes one call on every block, and gives the answers."""

    def __call__(self, call: Callable[["ScenarioBlock"], T], /) -> list[T]: ...


def block_rows(grid: Grid, least: int = 1) -> list[range]:
    """The scenarios of each block, for a multiple of `least` blocks."""
    members = unstacked(grid.layout)
    assert members is not None
    each = max(_BLOCK_ENTRIES // (grid.steps * members.layout.size**2), 16)
    return cut(members.total, min(least * max(round(members.total / (each * least)), 1), members.total))


class ScenarioIterates:
    """Converts between a grid's iterate and the one that is cut into blocks, which has a row for each scenario."""

    def __init__(self, grid: Grid, *, elastic: bool) -> None:
        members = unstacked(grid.layout)
        assert members is not None
        self._places = IteratePlaces(grid, members, range(grid.steps), elastic=elastic)
        self._shape = members.layout, grid.steps
        self._elastic = elastic

    def unstacked(self, iterate: Iterate) -> Iterate:
        return by_scenario(self._places.split(iterate))

    def stacked(self, iterate: Iterate) -> Iterate:
        return self._places.joined(from_scenarios(iterate, *self._shape, elastic=self._elastic))


class ScenarioGroup:
    """A `ReversibleGroup` of blocks that are loaded already. It solves for the first state itself."""

    count = 1

    def __init__(self, blocks: Blocks, steps: int) -> None:
        self._each = blocks
        self._weights = np.append(np.ones(steps), steps)[:, None]
        self._choices = _NOTHING

    def start(self, barrier: float, min_slack: float, smoothing: float) -> None:
        self._each(lambda block: block.start(barrier, min_slack, smoothing))

    def advance(self, primal: float, dual: float, barrier: float, smoothing: float | None) -> list[Residuals]:
        return [self._residuals(self._each(lambda block: block.advance(primal, dual, barrier, smoothing)))]

    def _residuals(self, answers: Sequence[tuple[Residuals, SharedStationarity]]) -> Residuals:
        parts, shared = zip(*answers, strict=True)
        total = total_residuals(list(parts))
        with np.errstate(all="ignore"):
            gradient, size = np.sum(shared, axis=0)
            error = float((np.abs(gradient) / (self._weights + size)).max(initial=total.dual_error))
        return total._replace(dual_error=error if np.isfinite(error) else np.inf)

    def sweep(self, barrier: float, regularisation: float, end_hessians: Sequence[Floats]) -> list[CondensedSlice]:
        return [self._choose(self._each(lambda block: block.sweep(barrier, regularisation)))]

    def _choose(self, parts: Sequence[CondensedBlock | None]) -> CondensedSlice:
        """Keep the step of the shared choices for `expand`."""
        condensed = [each for each in parts if each]
        choices = None
        if len(condensed) == len(parts):
            choices = _least(*(np.sum(each, axis=0) for each in zip(*condensed, strict=True)))
        self._choices = _NOTHING if choices is None else choices
        return CondensedSlice(choices is not None, *[_NOTHING] * 5)

    def speculate(self, speculation: Speculation) -> list[tuple[Residuals, CondensedSlice]]:
        primal, dual, barrier, _ = speculation
        advanced, swept = zip(*self._each(lambda block: block.speculate(primal, dual, barrier)), strict=True)
        return [(self._residuals(advanced), self._choose(swept))]

    def rollback(self) -> None:
        self._each(lambda block: block.rollback())

    def expand(self, barrier: float, seams: Sequence[SeamStep]) -> list[StepBounds]:
        return [total_bounds(self._each(lambda block: block.expand(barrier, self._choices)))]

    def trial(self, length: float, *, correct: bool = False) -> list[Merit]:
        return [total_merit(self._each(lambda block: block.trial(length, correct)))]

    def rollout(self, barrier: float, length: float) -> list[StepBounds]:
        return [total_bounds(self._each(lambda block: block.rollout(barrier, length)))]


@np.errstate(all="ignore")
def _least(hessian: Floats, gradient: Floats) -> Floats | None:
    """Where a quadratic is least, or None if it is not convex."""
    scales = np.sqrt(np.diagonal(hessian))
    scaled = hessian / scales / scales[:, None]
    try:
        if not np.isfinite(np.linalg.cholesky(scaled)).all():
            return None
        least: Floats = -np.linalg.solve(scaled, gradient / scales) / scales
    except np.linalg.LinAlgError:
        return None
    return least


class LocalScenarioGroup(ScenarioGroup):
    """One whose blocks take turns on this thread."""

    def __init__(self, grid: Grid, iterate: Iterate, *, elastic: bool) -> None:
        from krausen.optimize.slices.arrays.scenario_block import ScenarioBlock

        self._iterates = ScenarioIterates(grid, elastic=elastic)
        whole = self._iterates.unstacked(iterate)
        blocks = [ScenarioBlock(grid, rows, whole.part(rows), elastic=elastic) for rows in block_rows(grid)]
        super().__init__(lambda call: [call(block) for block in blocks], grid.steps)

    def read(self) -> Iterate:
        return self._iterates.stacked(join(self._each(lambda block: block.read())))

    def read_fields(self, fields: slice, end_fields: slice) -> tuple[Floats, Floats]:
        iterate = self.read()
        return iterate.points[:, fields], iterate.end[end_fields]

    def ease(self, amounts: Floats) -> None:
        self._each(lambda block: block.ease(amounts))
