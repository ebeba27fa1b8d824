"""Compiles CasADi expressions, by replaying their instructions one by one on run-time values."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import casadi as ca

from krausen.codegen import elementary
from krausen.codegen.algebra import SparsityPattern
from krausen.codegen.arrays import Array
from krausen.codegen.builder import FunctionBuilder
from krausen.codegen.loops import body_of
from krausen.codegen.values import (
    SCALAR,
    VECTOR,
    Number,
    Value,
    absolute,
    any_lane,
    compare,
    convert,
    intrinsic,
    maximum,
    minimum,
    select,
)


def _truth(condition: Value) -> Value:
    return select(condition, 1.0, 0.0)


# CasADi's other functions of one argument, which have the same names in the C library.
_FROM_LIBM = (
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("log1p", "expm1", "erf", "ceil"),
)
_INSTRUCTIONS: dict[int, Callable[..., Number]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_FABS: absolute,
    ca.OP_SQ: lambda x: x * x,
    ca.OP_TWICE: lambda x: x + x,
    ca.OP_INV: lambda x: 1.0 / x,
    ca.OP_SQRT: partial(intrinsic, "sqrt"),
    ca.OP_FLOOR: partial(intrinsic, "floor"),
    ca.OP_EXP: elementary.exp,
    ca.OP_LOG: elementary.log,
    ca.OP_POW: elementary.power,
    ca.OP_CONSTPOW: elementary.power,
    **{getattr(ca, f"OP_{name.upper()}"): partial(elementary.from_libm, name) for name in _FROM_LIBM},
    ca.OP_FMIN: minimum,
    ca.OP_FMAX: maximum,
    ca.OP_LT: lambda a, b: _truth(a < b),
    ca.OP_LE: lambda a, b: _truth(a <= b),
    ca.OP_EQ: lambda a, b: _truth(compare("eq", a, b)),
    ca.OP_NE: lambda a, b: 1.0 - _truth(compare("eq", a, b)),
    ca.OP_NOT: lambda x: _truth(compare("eq", x, 0.0)),
    # These two meet only truth values.
    ca.OP_AND: minimum,
    ca.OP_OR: maximum,
    ca.OP_SIGN: lambda x: _truth(x > 0.0) - _truth(x < 0.0),
    ca.OP_IF_ELSE_ZERO: lambda condition, x: select(compare("eq", condition, 0.0), 0.0, x),
}


class Formula:
    """A CasADi function of dense column vectors that can be traced. A constant output comes back as a plain number."""

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self._read(ca.Function("formula", list(inputs), [ca.densify(output) for output in outputs], {"cse": True}))

    @classmethod
    def of(cls, function: ca.Function) -> Self:
        formula = cls.__new__(cls)
        formula._read(function)
        return formula

    def _read(self, function: ca.Function) -> None:
        self._sizes = [function.nnz_out(index) for index in range(function.n_out())]
        self._instructions: list[tuple[int, Any, list[int]]] = []
        for index in range(function.n_instructions()):
            operation = function.instruction_id(index)
            read = function.instruction_constant if operation == ca.OP_CONST else function.instruction_input
            self._instructions.append((operation, read(index), function.instruction_output(index)))
        self._bodies: dict[int, _WhileLoop] = {}
        if calls := [index for index, (operation, _, _) in enumerate(self._instructions) if operation == ca.OP_CALL]:
            nodes = function.instructions_sx()
            self._bodies = {index: _WhileLoop(nodes[index].which_function()) for index in calls}

    def __call__(self, code: FunctionBuilder, *inputs: Sequence[Number]) -> list[list[Number]]:
        outputs: list[list[Number]] = [[0] * size for size in self._sizes]
        self.replay(code, range(len(self._instructions)), {}, inputs, outputs)
        return outputs

    def replay(
        self,
        code: FunctionBuilder,
        part: range,
        slots: dict[int, Number],
        inputs: Sequence[Sequence[Number] | Array],
        outputs: Sequence[list[Number] | Array],
    ) -> None:
        """Trace some of its instructions. `slots` has the values of CasADi's work vector."""
        for index, (operation, source, target) in enumerate(self._instructions[part.start : part.stop], part.start):
            if operation == ca.OP_CONST:
                slots[target[0]] = source
            elif operation == ca.OP_INPUT:
                slots[target[0]] = inputs[source[0]][source[1]]
            elif operation == ca.OP_OUTPUT:
                outputs[target[0]][target[1]] = slots[source[0]]
            elif operation == ca.OP_CALL:
                results = self._bodies[index].repeat(code, [slots[slot] for slot in source])
                slots.update(zip(target, results, strict=True))
            else:
                operands = [slots[slot] for slot in source]
                if not any(isinstance(operand, Value) for operand in operands):
                    # Leave these to LLVM: Python raises where IEEE arithmetic gives NaN.
                    operands[0] = convert(code, operands[0], SCALAR)
                slots[target[0]] = _INSTRUCTIONS[operation](*operands)


class _WhileLoop(Formula):
    """The call that `loops.while_loop` makes, as a real loop. A lane that has finished waits for the others."""

    def __init__(self, loop: ca.Function) -> None:
        self._read(body_of(loop))

    def repeat(self, code: FunctionBuilder, arguments: list[Number]) -> list[Number]:
        size = self._sizes[0]
        kind = VECTOR if any(isinstance(each, Value) and each.kind == VECTOR for each in arguments) else SCALAR
        memory = code.variable(kind, arguments[:size])

        def going() -> Value:
            return compare("gt", memory[0], 0.0)

        with code.as_long_as(lambda: any_lane(going()) if kind == VECTOR else going()):
            unfinished = going()
            before = [memory[index] for index in range(size)]
            (after,) = self(code, before, arguments[size:])
            memory.write([select(unfinished, new, old) for new, old in zip(after, before, strict=True)])
        return [memory[index] for index in range(size)]


def nonzeros(matrix: ca.SX) -> tuple[SparsityPattern, ca.SX]:
    """A sparse matrix's pattern and its values, row by row."""
    by_rows = ca.sparsify(matrix).T
    columns, rows = by_rows.sparsity().get_triplet()
    return SparsityPattern(tuple(zip(rows, columns, strict=True))), ca.vertcat(ca.SX(0, 1), *by_rows.nonzeros())
