"""A group of slices in this process. The coordinator has the other `SliceGroup`, whose slices are on solvers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.tiers import runs_compiled
from krausen.optimize.protocol import (
    CondensedSlice,
    Iterate,
    Merit,
    ProximalTerm,
    Residuals,
    Seam,
    SeamStep,
    Speculation,
    StepBounds,
    SubproblemResult,
    cut,
    join,
)
from krausen.optimize.slices.slice import Slice

if TYPE_CHECKING:
    from krausen.optimize.slices.arrays.time_slice import InterpretedSlice


def slice_of(grid: Grid, steps: range, iterate: Iterate, *, elastic: bool) -> "Slice | InterpretedSlice":
    """A slice on the tier that suits the grid."""
    if runs_compiled(grid):
        return Slice(grid, steps, iterate, elastic=elastic)
    # It loads CasADi, which a warm solve does without.
    from krausen.optimize.slices.arrays.time_slice import InterpretedSlice

    return InterpretedSlice(grid, steps, iterate, elastic=elastic)


class LocalGroup:
    """A `SliceGroup` whose slices take turns on this thread."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._slices: list[Slice | InterpretedSlice] = []

    def load(self, grid: Grid, iterate: Iterate, *, elastic: bool) -> None:
        self._slices = []  # Free the old tables before making new ones.
        self._slices = [
            slice_of(grid, steps, iterate.part(steps), elastic=elastic) for steps in cut(grid.steps, self.count)
        ]

    def read(self) -> Iterate:
        return join([part.read() for part in self._slices])

    def read_fields(self, fields: slice, end_fields: slice) -> tuple[Floats, Floats]:
        """Some columns of the iterate's `points`, and some entries of its `end`. It is for a group of one."""
        (part,) = self._slices
        return part.read_fields(fields, end_fields)

    def ease(self, amounts: Floats) -> None:
        """See `Slice.ease`."""
        for part in self._slices:
            part.ease(amounts)

    def start(self, barrier: float, min_slack: float, smoothing: float) -> None:
        for part in self._slices:
            part.start(barrier, min_slack, smoothing)

    def advance(self, primal: float, dual: float, barrier: float, smoothing: float | None) -> list[Residuals]:
        return [part.advance(primal, dual, barrier, smoothing) for part in self._slices]

    def sweep(self, barrier: float, regularisation: float, end_hessians: Sequence[Floats]) -> list[CondensedSlice]:
        guesses = [*end_hessians, None]
        return [part.sweep(barrier, regularisation, guess) for part, guess in zip(self._slices, guesses, strict=True)]

    def expand(self, barrier: float, seams: Sequence[SeamStep]) -> list[StepBounds]:
        return [part.expand(barrier, seam) for part, seam in zip(self._slices, seams, strict=True)]

    def trial(self, length: float, *, correct: bool = False) -> list[Merit]:
        return [part.trial(length, correct) for part in self._slices]

    def rollout(self, barrier: float, length: float) -> list[StepBounds]:
        answers = []
        state = None
        for part in self._slices:
            bounds, state = part.rollout(barrier, length, state)
            answers.append(bounds)
        return answers

    def speculate(self, speculation: Speculation) -> list[tuple[Residuals, CondensedSlice]]:
        primal, dual, barrier, end_hessians = speculation
        guesses = [*end_hessians, None]
        return [part.speculate(primal, dual, barrier, guess) for part, guess in zip(self._slices, guesses, strict=True)]

    def rollback(self) -> None:
        for part in self._slices:
            part.rollback()

    def ends(self) -> list[tuple[Seam, Seam]]:
        return [part.ends() for part in self._slices]

    def solve_subproblem(
        self, barrier: float, proximal_terms: Sequence[tuple[ProximalTerm | None, ProximalTerm | None]]
    ) -> list[SubproblemResult]:
        return [
            part.solve_subproblem(barrier, start, end)
            for part, (start, end) in zip(self._slices, proximal_terms, strict=True)
        ]
