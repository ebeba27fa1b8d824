"""A CasADi function as machine code that is quick to make: straight-line vector code that LLVM does not optimise.

That takes about as long as CasADi's interpreter needs for 3,500 evaluations, and is then tens of times faster.
"""

import hashlib

import casadi as ca
import numpy as np

from krausen.base.typing import Floats
from krausen.codegen import LANES
from krausen.codegen.arrays import Arena, Array, array_at, offset_pointer
from krausen.codegen.builder import ModuleBuilder
from krausen.codegen.cache import Sizes, compiled
from krausen.codegen.formula import Formula
from krausen.codegen.values import INTEGER, VECTOR, Number, Value

# Such code keeps each value on the stack, which may be small. So a function is cut after this many instructions.
_PART = 4000


class QuickFunction:
    """It takes a table with all the inputs of an evaluation in a row, and gives one with all the outputs."""

    def __init__(self, function: ca.Function) -> None:
        key = hashlib.sha256(function.serialize().encode()).hexdigest()
        self._code = compiled(f"quick {key}", lambda: _write_parts(function), announce=False, optimise=False)
        self._outputs: int = function.nnz_out()
        self._inputs: int = function.nnz_in()

    def table(self, count: int) -> Floats:
        """Room for the inputs of this many evaluations, and for those that fill the last vector."""
        return np.zeros((count + -count % LANES, self._inputs))

    def __call__(self, table: Floats, count: int) -> Floats:
        sizes = self._code.sizes
        blocks = len(table) // LANES
        # A loop in the function goes on until all its lanes are done.
        table[count:] = table[count - 1]
        given = table.reshape(blocks, LANES, self._inputs).swapaxes(1, 2).copy()
        found = np.empty((blocks, self._outputs, LANES))
        memory = np.empty(sizes["scratch"]), given, found, np.empty(blocks * sizes["carried"] * LANES)
        addresses = [each.ctypes.data for each in memory]
        for part in range(sizes["parts"]):
            self._code.library.function(f"part{part}", len(memory), 1)(*addresses, blocks)
        return found.swapaxes(1, 2).reshape(len(table), self._outputs)[:count]


class _CarriedSlots(dict[int, Number]):
    """The values that one part has computed. Any other is in the memory where an earlier part left it."""

    def __init__(self, memory: Array) -> None:
        super().__init__()
        self._memory = memory

    def __missing__(self, slot: int) -> Number:
        return self._memory[slot]


def _write_parts(function: ca.Function) -> tuple[str, Sizes]:
    formula = Formula.of(function)
    module = ModuleBuilder()
    firsts = range(0, function.n_instructions(), _PART)
    carried = function.sz_w() if len(firsts) > 1 else 0
    for part, first in enumerate(firsts):
        code = module.function(f"part{part}", *["ptr"] * 4, INTEGER)
        _, given, found, work, blocks = code.arguments
        for block in code.loop(0, blocks):
            inputs = _columns(given, block, [function.nnz_in(index) for index in range(function.n_in())])
            outputs = _columns(found, block, [function.nnz_out(index) for index in range(function.n_out())])
            memory = array_at(offset_pointer(work, block * (carried * LANES)), VECTOR, carried)
            slots = _CarriedSlots(memory)
            formula.replay(code, range(first, first + _PART), slots, inputs, outputs)
            for slot, value in slots.items() if first < firsts[-1] else ():
                memory[slot] = value
    return str(module), {"scratch": module.scratch_size, "carried": carried, "parts": len(firsts)}


def _columns(table: Value, block: Value, lengths: list[int]) -> list[Array]:
    arena = Arena(offset_pointer(table, block * (sum(lengths) * LANES)), VECTOR)
    return [arena.take(length) for length in lengths]
