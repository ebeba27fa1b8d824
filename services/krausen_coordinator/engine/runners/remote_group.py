"""`RemoteGroup`: a `SliceGroup` whose slices are on solvers. Its methods block, so call them off the event loop."""

import asyncio
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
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
from krausen.rpc.solver import messages
from krausen.rpc.solver.codec import decode, encode
from krausen_coordinator.engine.solvers.connection import Slot

if TYPE_CHECKING:
    from krausen.optimize.slices.arrays.scenario_block import ScenarioBlock
    from krausen.optimize.slices.slice import Slice

T = TypeVar("T")
# The name of a method of `Slice`, and its arguments.
_Call = tuple[str, tuple[Any, ...]]


class RemoteGroup:
    """Each slot holds neighbouring slices, and the first slot is the lead's.

    An operation is one message to each slot, and all are sent before any reply is awaited.
    """

    def __init__(self, slots: list[Slot], stretches: list[range], *, by_scenario: bool = False) -> None:
        self.slots = slots
        self._by_scenario = by_scenario
        self.count = len(stretches)
        self._loop = asyncio.get_running_loop()
        self._shares = [slice(share.start, share.stop) for share in cut(self.count, len(slots))]
        self._stretches = [stretches[share] for share in self._shares]
        self._spans = [range(own[0].start, own[-1].stop) for own in self._stretches]

    def load(self, grid: Grid, iterate: Iterate, *, elastic: bool) -> None:
        self._load(grid, [encode(iterate.part(span)) for span in self._spans], elastic)

    def load_from_lead(self, grid: Grid, *, elastic: bool) -> None:
        """Take up the first iterate of the run that the lead waits for. Its own part never travels."""
        parts = [self._call(self.slots[:1], [messages.GetFirstIterate(span)])[0] for span in self._spans[1:]]
        self._load(grid, [None, *parts], elastic)

    def read(self) -> Iterate:
        return join([decode(part) for part in self.read_parts(with_lead=True, finished=False)])

    def read_parts(self, *, with_lead: bool, finished: bool) -> list[bytes]:
        slots = self.slots if with_lead else self.slots[1:]
        return self._call(slots, [messages.ReadIterate(finished)] * len(slots))

    def start(self, barrier: float, min_slack: float, smoothing: float) -> None:
        self._each(lambda part, _: part.start(barrier, min_slack, smoothing))

    def advance(self, primal: float, dual: float, barrier: float, smoothing: float | None) -> list[Residuals]:
        return self._each(lambda part, _: part.advance(primal, dual, barrier, smoothing))

    def sweep(self, barrier: float, regularisation: float, end_hessians: Sequence[Floats]) -> list[CondensedSlice]:
        guesses = [*end_hessians, None]
        return self._each(lambda part, index: part.sweep(barrier, regularisation, guesses[index]))

    def expand(self, barrier: float, seams: Sequence[SeamStep]) -> list[StepBounds]:
        return self._each(lambda part, index: part.expand(barrier, seams[index]))

    def trial(self, length: float, *, correct: bool = False) -> list[Merit]:
        return self._each(lambda part, _: part.trial(length, correct))

    def rollout(self, barrier: float, length: float) -> list[StepBounds]:
        operation, (*arguments, state) = _recorded(lambda part, _: part.rollout(barrier, length, None), 0)
        answers = []
        for slot in self.slots:
            [(more, state)] = self._call([slot], [messages.ChainSlices(operation, tuple(arguments), state)])
            answers += more
        return answers

    def speculate(self, speculation: Speculation) -> list[tuple[Residuals, CondensedSlice]]:
        primal, dual, barrier, end_hessians = speculation
        guesses = [*end_hessians, None]
        return self._each(lambda part, index: part.speculate(primal, dual, barrier, guesses[index]))

    def rollback(self) -> None:
        self._each(lambda part, _: part.rollback())

    def ends(self) -> list[tuple[Seam, Seam]]:
        return self._each(lambda part, _: part.ends())

    def solve_subproblem(
        self, barrier: float, proximal_terms: Sequence[tuple[ProximalTerm | None, ProximalTerm | None]]
    ) -> list[SubproblemResult]:
        return self._each(lambda part, index: part.solve_subproblem(barrier, *proximal_terms[index]))

    def on_blocks(self, call: Callable[["ScenarioBlock"], T]) -> list[T]:
        """Where the stretches are of scenarios, this is the `Blocks` of a `ScenarioGroup`."""
        return self._each(lambda part, _: call(cast("ScenarioBlock", part)))

    def _each(self, call: Callable[["Slice", int], T]) -> list[T]:
        """Make one call on every slice. `call` gets a stand-in for the slice, and its index."""
        calls = [_recorded(call, index) for index in range(self.count)]
        operation = calls[0][0]
        arguments = [given for _, given in calls]
        replies = self._call(self.slots, [messages.CallSlices(operation, arguments[share]) for share in self._shares])
        return [answer for reply in replies for answer in reply]

    def _load(self, grid: Grid, parts: Sequence[bytes | None], elastic: bool) -> None:
        shares = zip(self._stretches, parts, strict=True)
        self._call(
            self.slots, [messages.LoadSlices(grid, own, elastic, part, self._by_scenario) for own, part in shares]
        )

    def _call(self, slots: list[Slot], commands: Sequence[object]) -> list[Any]:
        return asyncio.run_coroutine_threadsafe(_exchange(slots, commands), self._loop).result()


async def _exchange(slots: list[Slot], commands: Sequence[object]) -> list[Any]:
    replies = [slot.call(command) for slot, command in zip(slots, commands, strict=True)]
    if replies:
        # Even after a loss, so that the slots that remain are ready for another command.
        await asyncio.wait(replies)
    return [reply.result() for reply in replies]


class _CallRecorder:
    """Stands in for a `Slice`. Any method gives its own name and arguments, for a solver to make the call.

    So mypy checks each remote call against `Slice`, which the coordinator could not import without the compiler.
    """

    def __getattr__(self, name: str) -> Callable[..., _Call]:
        return lambda *arguments: (name, arguments)


def _recorded(call: Callable[["Slice", int], object], index: int) -> _Call:
    return cast(_Call, call(cast("Slice", _CallRecorder()), index))
