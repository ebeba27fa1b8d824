"""Sparse LU factorisation of many matrices that share one pattern, such as the Newton matrices of a grid's steps.

The order of the pivots is chosen once from the pattern, along the diagonal, by Markowitz's rule (1957). The elimination
is then a list of operations on *slots*, the places of the factors' non-zeros. The kernels read that list at run time,
so one small compilation serves every pattern. `LANES` matrices are factorised at once, and so cannot exchange rows.
"""

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.codegen import LANES
from krausen.codegen.arrays import Array, array_at, offset_pointer
from krausen.codegen.builder import FunctionBuilder, ModuleBuilder
from krausen.codegen.cache import Sizes, compiled
from krausen.codegen.values import INTEGER, SCALAR, VECTOR, Number, Value, minimum, select

# A right-hand side has one column, or a multiple of this many.
PANEL = 4 * LANES
# A row of the table of pivots: the unknown, its slot, and the ends of the slots of its column of L and its row of U.
_PIVOT_FIELDS = 4
# Against the identity's ones, a pivot of this size costs four digits.
_SMALLEST_PIVOT = 1e-4

Indices = NDArray[np.int64]


def markowitz_order(pattern: NDArray[np.bool_]) -> tuple[list[int], int]:
    """An order of the unknowns that makes little fill, and the multiplications that an elimination in it takes."""
    filled = pattern.copy()
    np.fill_diagonal(filled, False)
    done = np.zeros(len(filled), dtype=bool)
    order = []
    operations = 0
    for _ in range(len(filled)):
        costs = np.where(done, np.inf, filled.sum(axis=0) * filled.sum(axis=1))
        pivot = int(costs.argmin())
        filled[np.ix_(filled[:, pivot], filled[pivot])] = True
        filled[pivot] = filled[:, pivot] = False
        np.fill_diagonal(filled, False)
        done[pivot] = True
        order.append(pivot)
        operations += int(costs[pivot])
    return order, operations


class SparseLu:
    """The plan for matrices that are the identity plus entries at `rows` and `columns`, eliminated in `order`."""

    def __init__(self, rows: Indices, columns: Indices, order: list[int]) -> None:
        size = len(order)
        remaining = np.zeros((size, size), dtype=bool)
        remaining[rows, columns] = True
        slots = np.zeros((size, size), dtype=np.int64)
        pivots = []
        partners: list[int] = []
        fronts = []
        for pivot in order:
            remaining[pivot, pivot] = False
            below = np.flatnonzero(remaining[:, pivot])
            beside = np.flatnonzero(remaining[pivot])
            first = len(partners)
            partners += [pivot, *below.tolist(), *beside.tolist()]
            middle = first + 1 + len(below)
            slots[pivot, pivot] = first
            slots[below, pivot] = range(first + 1, middle)
            slots[pivot, beside] = range(middle, len(partners))
            pivots.append((pivot, first, middle, len(partners)))
            fronts.append((below[:, None], beside))
            remaining[fronts[-1]] = True
            remaining[pivot] = remaining[:, pivot] = False
        self._pivots = np.array(pivots, dtype=np.int64)
        self._partners = np.array(partners, dtype=np.int64)
        self._updated = np.concatenate([slots[front].ravel() for front in fronts])
        self._entered = slots[rows, columns]
        self._code = compiled("sparse LU", _write_kernels, announce=False)

    def factorise(self, entries: Floats) -> Floats:
        """The factors of each row of `entries`. A zero pivot leaves infinities in them."""
        factors = np.zeros((-(-len(entries) // LANES), len(self._partners), LANES))
        memory = factors, np.ascontiguousarray(entries), self._pivots, self._entered, self._updated
        sizes = *entries.shape, len(self._pivots), len(self._partners)
        self._code.library.function("factorise", 6, 4)(0, *(each.ctypes.data for each in memory), *sizes)
        return factors

    def unstable(self, factors: Floats, count: int) -> Indices:
        """Which of the first `count` matrices had a pivot so small that their rows should have been exchanged."""
        is_tiny = np.abs(factors[:, self._pivots[:, 1]]) > 1 / _SMALLEST_PIVOT
        return np.flatnonzero(is_tiny.any(axis=1).ravel()[:count])

    def solve(self, factors: Floats, right: Floats, *, transpose: bool = False) -> None:
        """Overwrite `right`, which has a matrix for each of those that were factorised, with the solutions."""
        count, size, width = right.shape
        fits = size == len(self._pivots) and count <= len(factors) * LANES and (width == 1 or width % PANEL == 0)
        if not (fits and right.flags.c_contiguous and right.dtype == np.float64):
            raise ValueError("the right-hand sides do not fit the factors")
        memory = factors, right, self._pivots, self._partners
        solve = self._code.library.function("solve_vector" if width == 1 else "solve_panels", 5, 5)
        solve(0, *(each.ctypes.data for each in memory), count, size, len(self._partners), width, transpose)


def _write_kernels() -> tuple[str, Sizes]:
    module = ModuleBuilder()
    _write_factorise(module.function("factorise", *["ptr"] * 6, *[INTEGER] * 4))
    for name, kind, cells in (("solve_vector", SCALAR, 1), ("solve_panels", VECTOR, PANEL // LANES)):
        _write_solve(module.function(name, *["ptr"] * 5, *[INTEGER] * 5), kind, cells)
    return str(module), {}


def _pivot(table: Value, index: Number) -> list[Number]:
    return array_at(offset_pointer(table, index * _PIVOT_FIELDS), INTEGER, _PIVOT_FIELDS).read()


def _write_factorise(code: FunctionBuilder) -> None:
    """Leaves L D U, with ones on the diagonals of L and U, and the reciprocals of D."""
    _, factors, entries, pivots, entered, updated, count, entry_count, size, slots = code.arguments
    for block in code.loop(0, (count + (LANES - 1)) / LANES):
        memory = offset_pointer(factors, block * slots * LANES)
        for lane in code.loop(0, LANES):
            own = array_at(offset_pointer(memory, lane), SCALAR, 0, spacing=LANES)
            given = array_at(offset_pointer(entries, minimum(block * LANES + lane, count - 1) * entry_count), SCALAR, 0)
            for entry in code.loop(0, entry_count):
                own[array_at(entered, INTEGER, 0)[entry]] = given[entry]
        cells = array_at(memory, VECTOR, 0)
        done = code.variable(INTEGER, [0])
        for index in code.loop(0, size):
            _, first, middle, stop = _pivot(pivots, index)
            inverse = 1.0 / (cells[first] + 1.0)
            cells[first] = inverse
            for lower in code.loop(first + 1, middle):
                factor = cells[lower] * inverse
                cells[lower] = factor
                targets = array_at(offset_pointer(updated, done[0] - middle), INTEGER, 0)
                for upper in code.loop(middle, stop):
                    cells[targets[upper]] -= factor * cells[upper]
                done[0] += stop - middle
            for upper in code.loop(middle, stop):
                cells[upper] *= inverse


def _write_solve(code: FunctionBuilder, kind: str, cells: int) -> None:
    """Substitution, for `cells` scalars or vectors of each row at a time. To transpose, L and U change places."""
    _, factors, right, pivots, partner_table, count, size, slots, width, transpose = code.arguments
    partners = array_at(partner_table, INTEGER, 0)
    doubles = PANEL if kind == VECTOR else 1
    flipped = transpose > 0
    for matrix in code.loop(0, count):
        block = matrix / LANES
        own = array_at(offset_pointer(factors, matrix + block * (slots - 1) * LANES), SCALAR, 0, spacing=LANES)
        for panel in code.loop(0, width / doubles):
            corner = offset_pointer(right, matrix * size * width + panel * doubles)

            def row(unknown: Number, corner: Value = corner) -> Array:
                return array_at(offset_pointer(corner, unknown * width), kind, cells)

            for index in code.loop(0, size):
                unknown, first, middle, stop = _pivot(pivots, index)
                known = row(unknown).read()
                for slot in code.loop(select(flipped, middle, first + 1), select(flipped, stop, middle)):
                    target = row(partners[slot])
                    factor = own[slot]
                    target.write([old - factor * value for old, value in zip(target.read(), known, strict=True)])
            for later in code.loop_back(size):
                unknown, first, middle, stop = _pivot(pivots, later)
                sums = code.variable(kind, [value * own[first] for value in row(unknown).read()])
                for slot in code.loop(select(flipped, first + 1, middle), select(flipped, middle, stop)):
                    known = row(partners[slot]).read()
                    sums.write([old - own[slot] * value for old, value in zip(sums.read(), known, strict=True)])
                row(unknown).write(sums.read())
