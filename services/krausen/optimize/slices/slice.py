"""One slice: the memory of a stretch of the horizon, and the calls to the compiled kernels that work on it.

The numerics are all in `kernels`. A call writes its arguments into a small vector, the *exchange*, and reads its
answers from there. `protocol.SliceGroup` says what each operation means.

The points live in a *table* of shape (blocks, fields, LANES), so one vector load gives a field of `LANES` neighbours.
Outside it a point is a row, and each column is contiguous, which is how long horizons are mostly read.
"""

from collections.abc import Callable
from struct import Struct
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from krausen.base.typing import Floats
from krausen.codegen import LANES
from krausen.codegen.cache import CompiledCode, Sizes, compiled
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.rollout import rollout_code
from krausen.dynamics.transcription.tiers import code_key, may_compile
from krausen.optimize.protocol import (
    CondensedSlice,
    Iterate,
    Merit,
    ProximalTerm,
    Residuals,
    Seam,
    SeamStep,
    StepBounds,
    SubproblemResult,
    check_stretch,
)
from krausen.optimize.slices.kernels.interface import (
    INTEGERS,
    KERNELS,
    POINTERS,
    Exchange,
    exchange_fields,
    penalties,
    step_and_end_fields,
)
from krausen.optimize.slices.proximal import solve_proximal

# These read and write the exchange's scalars several times faster than NumPy does.
_TWO_SCALARS = Struct("2d")
_THREE_SCALARS = Struct("3d")
_RESIDUALS = Struct(f"{len(Residuals._fields)}d")
_STEP_BOUNDS = Struct(f"{len(StepBounds._fields)}d")
_MERIT = Struct(f"{len(Merit._fields)}d")


def slice_code(grid: Grid, elastic: bool) -> CompiledCode:
    """The kernels for this model and scheme, which are compiled unless the cache has them."""

    def build() -> tuple[str, Sizes]:
        from krausen.optimize.slices.kernels.program import write_program

        return write_program(grid.layout, grid.scheme, elastic)

    return compiled(code_key(f"slice {elastic}", grid), build)


def make_ready(grid: Grid, *, elastic: bool) -> None:
    """Compile a slice's kernels now, if it will run on them, so that no later solve has to wait for that."""
    if may_compile(grid):
        rollout_code(grid)
        slice_code(grid, elastic)


class _KernelSet(NamedTuple):
    """What all slices that run one piece of code have in common. It is cached: a controller makes a slice a step."""

    # The columns of an `Iterate`'s `points`, and the length of its `end`.
    width: int
    end_width: int
    exchange: Exchange
    kernels: tuple[Callable[..., None], ...]


_kernel_sets: WeakKeyDictionary[object, _KernelSet] = WeakKeyDictionary()


def _kernel_set(code: CompiledCode, grid: Grid, elastic: bool) -> _KernelSet:
    kernels = _kernel_sets.get(code.library)
    if kernels is None:
        step_fields, end_fields = step_and_end_fields(grid.layout, elastic=elastic)
        kernels = _KernelSet(
            width=step_fields.width,
            end_width=end_fields.width,
            exchange=exchange_fields(grid.layout.state_count),
            kernels=tuple(code.library.function(name, POINTERS, INTEGERS) for name in KERNELS),
        )
        _kernel_sets[code.library] = kernels
    return kernels


class Slice:
    """One stretch of the horizon, with its trajectory, multipliers and factorisation. See `SliceGroup`."""

    def __init__(self, grid: Grid, steps: range, iterate: Iterate, *, elastic: bool) -> None:
        layout = grid.layout
        count = len(steps)
        is_last = steps.stop == grid.steps
        # The code must outlive the pointers to its functions.
        self._code = slice_code(grid, elastic)
        self._width, end_width, parts, kernels = _kernel_set(self._code, grid, elastic)
        self._end_width = end_width if is_last else 0
        check_stretch(steps, grid)
        if iterate.points.shape != (count + 1, self._width) or iterate.end.shape != (self._end_width,):
            raise ValueError("the iterate does not fit the slice")
        self._grid = grid
        self._count = count
        self._smoothing = 0.0
        self._before_speculation: list[Floats] = []
        self._start, self._advance, self._sweep, self._expand, self._trial, self._rollout = kernels

        sizes = self._code.sizes
        # One block more than the points need, since a block reads its successor.
        blocks = count // LANES + 2
        lengths = {
            "scratch": sizes["scratch"],
            "tape": sizes["tape"] * grid.scheme.substeps,
            "step_table": blocks * sizes["step_table"] * LANES,
            "end_table": sizes["end_table"] * LANES,
            "factors": (count + 1) * sizes["factors"],
            "constants": layout.slots.size,
            "exchange": parts[-1].stop,
        }
        self._memory, addresses = aligned(*lengths.values())
        self._arguments = (*addresses, count, steps.start, is_last)
        _, _, step_table, end_table, _, self._constants, self._exchange = self._memory
        self._steps = step_table.reshape(blocks, -1, LANES)
        self._end = end_table.reshape(1, -1, LANES)

        write_blocks(self._steps[:, : self._width], iterate.points)
        self._end[0, : self._end_width, 0] = iterate.end
        if layout.core.timeline and layout.known_count:
            known = layout.core.timeline.table
            write_blocks(self._steps[:, self._width :][:, : layout.known_count], known[steps.start : steps.stop + 1])
            self._end[0, end_width : end_width + layout.known_count, 0] = known[-1]

        self._constants[:] = grid.constants()
        if elastic:
            self._constants[layout.slots.limit_penalties] = penalties(layout)
            self._constants[layout.slots.objective_weight] = 0
        self._view_exchange(parts, layout.state_count)

    def _view_exchange(self, parts: Exchange, states: int) -> None:
        """Make the views of the exchange once, so that no call has to."""
        exchange = self._exchange
        self._scalars = exchange.data
        self._end_hessian = exchange[parts.end_hessian].reshape(states, states)
        self._seam = exchange[parts.start_state.start :].reshape(len(SeamStep._fields), states)
        self._condensed = (
            exchange[parts.hessian].reshape(states, states),
            exchange[parts.gradient],
            exchange[parts.transition].reshape(states, states),
            exchange[parts.compliance].reshape(states, states),
            exchange[parts.drift],
        )

    def read(self) -> Iterate:
        return Iterate(*self.read_fields(slice(None), slice(None)))

    def read_fields(self, fields: slice, end_fields: slice) -> tuple[Floats, Floats]:
        """Some columns of the iterate's `points`, and some entries of its `end`."""
        points = read_blocks(self._steps[:, : self._width][:, fields], self._count + 1)
        return points, self._end[0, : self._end_width, 0][end_fields].copy()

    def ease(self, amounts: Floats) -> None:
        """From the next evaluation on, each of the layout's limits has this much more scaled margin than is stated."""
        offsets = self._grid.layout.slots.limit_offsets
        self._constants[offsets] = self._grid.limit_constants[offsets] + amounts

    def start(self, barrier: float, min_slack: float, smoothing: float) -> None:
        self._smooth(smoothing)
        _TWO_SCALARS.pack_into(self._scalars, 0, barrier, min_slack)
        self._start(*self._arguments)

    def advance(self, primal: float, dual: float, barrier: float, smoothing: float | None) -> Residuals:
        self._smooth(smoothing)
        _THREE_SCALARS.pack_into(self._scalars, 0, primal, dual, barrier)
        self._advance(*self._arguments)
        return Residuals._make(_RESIDUALS.unpack_from(self._scalars))

    def sweep(self, barrier: float, regularisation: float, end_hessian: Floats | None) -> CondensedSlice:
        """The answer's arrays are views, good until the next sweep."""
        _TWO_SCALARS.pack_into(self._scalars, 0, barrier, regularisation)
        if end_hessian is not None:
            self._end_hessian[:] = end_hessian
        self._sweep(*self._arguments)
        bad_pivots = self._exchange.item(0)
        return CondensedSlice(bad_pivots == 0, *self._condensed)

    def expand(self, barrier: float, seam: SeamStep) -> StepBounds:
        self._exchange[0] = barrier
        self._seam[:] = seam
        self._expand(*self._arguments)
        return StepBounds._make(_STEP_BOUNDS.unpack_from(self._scalars))

    def trial(self, length: float, correct: bool) -> Merit:
        _TWO_SCALARS.pack_into(self._scalars, 0, length, correct)
        self._trial(*self._arguments)
        return Merit._make(_MERIT.unpack_from(self._scalars))

    def rollout(self, barrier: float, length: float, start_state: Floats | None) -> tuple[StepBounds, Floats]:
        """Also returns the step of the end state, with which the next slice starts. The first slice keeps its own."""
        _TWO_SCALARS.pack_into(self._scalars, 0, barrier, length)
        seam = SeamStep(*self._seam)
        if start_state is not None:
            seam.start_state[:] = start_state
        self._rollout(*self._arguments)
        return StepBounds._make(_STEP_BOUNDS.unpack_from(self._scalars)), seam.end_state

    def speculate(
        self, primal: float, dual: float, barrier: float, end_hessian: Floats | None
    ) -> tuple[Residuals, CondensedSlice]:
        if not self._before_speculation:
            self._before_speculation = [np.empty(part.shape) for part in self._iterate_tables]
        for copy, part in zip(self._before_speculation, self._iterate_tables, strict=True):
            copy[:] = part
        return self.advance(primal, dual, barrier, None), self.sweep(barrier, 0.0, end_hessian)

    def rollback(self) -> None:
        for copy, part in zip(self._before_speculation, self._iterate_tables, strict=True):
            part[:] = copy
        self.advance(0, 0, 0, None)

    @property
    def _iterate_tables(self) -> tuple[Floats, Floats]:
        return self._steps[:, : self._width], self._end[:, : self._end_width]

    def ends(self) -> tuple[Seam, Seam]:
        controls = len(self._grid.layout.controls)
        states = self._grid.layout.state_count
        block, lane = divmod(self._count, LANES)
        first, last = self._steps[[0, block], controls : controls + 2 * states, [0, lane]].reshape(2, 2, states)
        return Seam(*first), Seam(*last)

    def solve_subproblem(
        self, barrier: float, start: ProximalTerm | None, end: ProximalTerm | None
    ) -> SubproblemResult:
        return solve_proximal(self, self._grid, barrier, start, end)

    def _smooth(self, smoothing: float | None) -> None:
        if smoothing is not None and smoothing != self._smoothing:
            self._smoothing = smoothing
            self._constants[self._grid.layout.slots.kink_widths] = self._grid.kink_widths(smoothing)


# One field of one block, as a single item that NumPy copies whole.
_CELL = np.dtype((np.void, 8 * LANES))
# This many blocks stay in the processor's cache while they are turned.
_TILE = 256


def aligned(*sizes: int) -> tuple[list[Floats], list[int]]:
    """Arrays of zeros that start on a cache line, so that no vector straddles two, and their addresses.

    They share one allocation, since NumPy is slow to tell an address.
    """
    memory = np.zeros(sum(sizes) + 8 * (len(sizes) + 1))
    base = memory.ctypes.data
    parts = []
    addresses = []
    start = -base % 64 // 8
    for size in sizes:
        parts.append(memory[start : start + size])
        addresses.append(base + 8 * start)
        start += size + -size % 8
    return parts, addresses


def write_blocks(table: Floats, points: Floats) -> None:
    """Copy rows of points into a table."""
    whole, rest = divmod(len(points), LANES)
    table[whole, :, :rest] = points[whole * LANES :].T
    for first in range(0, whole, _TILE):
        tile = slice(first, min(first + _TILE, whole))
        columns = np.ascontiguousarray(points[tile.start * LANES : tile.stop * LANES].T)
        table[tile].view(_CELL)[:, :, 0] = columns.view(_CELL).T


def read_blocks(table: Floats, count: int) -> Floats:
    """The first `count` points of a table, as rows."""
    columns = np.empty((table.shape[1], len(table) * LANES))
    for first in range(0, len(table), _TILE):
        tile = slice(first, first + _TILE)
        columns.view(_CELL)[:, tile] = table[tile].view(_CELL)[:, :, 0].T
    return columns[:, :count].T
