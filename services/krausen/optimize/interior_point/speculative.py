"""Speculative execution for slices on other machines: two round trips an iteration instead of four.

The line search nearly always accepts the first point that it tries. So the slices go there at once, linearise and
sweep, and their answers wait here until the iteration asks for them. If it asks for anything else, they roll back.
"""

from collections.abc import Sequence
from typing import NamedTuple

from krausen.base.typing import Floats
from krausen.optimize.protocol import (
    CondensedSlice,
    Merit,
    Residuals,
    ReversibleGroup,
    SeamStep,
    Speculation,
    StepBounds,
)


class _Speculated(NamedTuple):
    """A speculation that the slices have carried out, with their answers to its `advance` and its `sweep`."""

    request: Speculation
    residuals: list[Residuals]
    condensed: list[CondensedSlice]


class SpeculativeGroup:
    """A `NewtonGroup` that gives the same answers as the one that it wraps, in fewer operations."""

    def __init__(self, group: ReversibleGroup) -> None:
        self._group = group
        self.count = group.count
        # A speculation passes through these three in turn: by `expect`, `trial` and `advance`.
        self._expected: Speculation | None = None
        self._unconfirmed: _Speculated | None = None
        self._confirmed: _Speculated | None = None

    def expect(self, speculation: Speculation) -> None:
        """Say what will probably follow the next trial."""
        self._expected = speculation

    def trial(self, length: float, *, correct: bool = False) -> list[Merit]:
        expected = self._expected
        self._discard()
        if expected is None or correct or length != expected.primal:
            return self._group.trial(length, correct=correct)
        answers = self._group.speculate(expected)
        self._unconfirmed = _Speculated(
            expected, [residuals for residuals, _ in answers], [condensed for _, condensed in answers]
        )
        return [residuals.merit for residuals in self._unconfirmed.residuals]

    def advance(self, primal: float, dual: float, barrier: float, smoothing: float | None) -> list[Residuals]:
        if self._unconfirmed and smoothing is None:
            request = self._unconfirmed.request
            if (request.primal, request.dual, request.barrier) == (primal, dual, barrier):
                self._confirmed = self._unconfirmed
                self._unconfirmed = None
                return self._confirmed.residuals
        self._discard()
        return self._group.advance(primal, dual, barrier, smoothing)

    def sweep(self, barrier: float, regularisation: float, end_hessians: Sequence[Floats]) -> list[CondensedSlice]:
        confirmed = self._confirmed
        self._discard()
        if confirmed and regularisation == 0:
            request = confirmed.request
            if request.barrier == barrier and request.end_hessians is end_hessians:
                return confirmed.condensed
        return self._group.sweep(barrier, regularisation, end_hessians)

    def expand(self, barrier: float, seams: Sequence[SeamStep]) -> list[StepBounds]:
        self._discard()
        return self._group.expand(barrier, seams)

    def rollout(self, barrier: float, length: float) -> list[StepBounds]:
        self._discard()
        return self._group.rollout(barrier, length)

    def _discard(self) -> None:
        """Forget the speculation, and undo it unless the iteration took its step."""
        if self._unconfirmed:
            self._group.rollback()
        self._expected = None
        self._unconfirmed = None
        self._confirmed = None
