"""Translates a problem's expressions into CasADi symbols, in the user's own units."""

from collections.abc import Iterable, Mapping
from functools import lru_cache

import casadi as ca
import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.algebraic import root_of
from krausen.problem.dependencies import AlgebraicBlock, solving_order
from krausen.problem.expressions.expression import TIME, Expression
from krausen.problem.expressions.operations import Arithmetic, smooth_arithmetic, symbolic_arithmetic
from krausen.problem.model import Control, Parameter, Problem, State

OPERATIONS = symbolic_arithmetic(ca)


class Scope:
    """The symbolic value of every name of a problem. Calling it translates an expression."""

    def __init__(
        self,
        problem: Problem,
        states: ca.SX,
        controls: ca.SX,
        parameters: ca.SX,
        time: ca.SX,
        operations: Arithmetic = OPERATIONS,
        more: Mapping[str, ca.SX] | None = None,
    ) -> None:
        self._operations = operations
        self.values: dict[str, ca.SX] = {TIME: time, **(more or {})}
        named: list[State | Control | Parameter] = [*problem.states, *problem.controls, *problem.parameters]
        self.values.update(
            zip((each.name for each in named), ca.vertsplit(column([states, controls, parameters])), strict=True)
        )
        self._solved: list[tuple[ca.SX, ca.SX]] = []
        for entry in solving_order(problem):
            if isinstance(entry, AlgebraicBlock):
                self._solved.append(_solve(entry, self.values, operations))
            else:
                self.values[entry.name] = self(entry.expression)

    def __call__(self, expression: Expression | None) -> ca.SX:
        """The expression as a symbol. An absent one is zero."""
        return ca.SX(0) if expression is None else expression.evaluate(self.values, self._operations, ca.SX)

    def resolved(self, operand: ca.SX) -> ca.SX:
        """An operand that a kink recorded inside an algebraic block, with the roots in place of the unknowns."""
        for unknowns, roots in self._solved:
            operand = ca.substitute(operand, unknowns, roots)
        return operand


def _solve(block: AlgebraicBlock, values: dict[str, ca.SX], operations: Arithmetic) -> tuple[ca.SX, ca.SX]:
    """Add a block's names to `values`, and return its unknowns and their roots. Each expression is translated once."""
    unknowns = ca.SX.sym("unknown", len(block.names))
    values.update(zip(block.names, ca.vertsplit(unknowns), strict=True))
    for definition in block.definitions:
        values[definition.name] = definition.expression.evaluate(values, operations, ca.SX)
    residuals = column(each.residual.evaluate(values, operations, ca.SX) for each in block.algebraics)
    roots = ca.densify(root_of(residuals, unknowns, block.algebraics))
    names = [*block.names, *(definition.name for definition in block.definitions)]
    solved = ca.substitute(column(values[name] for name in names), unknowns, roots)
    values.update(zip(names, ca.vertsplit(solved), strict=True))
    return unknowns, roots


@lru_cache(maxsize=256)
def block_function(block: AlgebraicBlock) -> ca.Function:
    """A block's solution, as a function from the values of `block.given` to those of `block.names`."""
    values = {name: ca.SX.sym("given") for name in block.given}
    given = column(values.values())
    return ca.Function("block", [given], [_solve(block, values, OPERATIONS)[1]])


def column(entries: Iterable[ca.SX]) -> ca.SX:
    """Stack scalars, keeping the symbolic type and one column when there are none."""
    return ca.vertcat(ca.SX(0, 1), *entries)


def evaluate_into(function: ca.Function, inputs: list[Floats], outputs: list[Floats]) -> None:
    """Evaluate a function into `outputs`, which spares CasADi's conversions.

    A row of an array is a column to CasADi.
    """
    buffer, evaluate = function.buffer()
    contiguous = [np.ascontiguousarray(values, dtype=np.float64) for values in inputs]
    for index, values in enumerate(contiguous):
        if values.size:
            buffer.set_arg(index, values.data)
    for index, values in enumerate(outputs):
        if values.size:
            buffer.set_res(index, values.data)
    evaluate()


def smooth_operations(widths: Mapping[int, ca.SX], kinks: list[tuple[ca.SX, ca.SX]]) -> Arithmetic:
    """The solver's arithmetic. The k-th kink that it meets is rounded off over `widths[k]`, and added to `kinks`.

    max(a, b) becomes (a + b + sqrt((a - b)^2 + width^2))/2, the Chen-Harker-Kanzow-Smale smoothing function.
    """

    def rounding(a: ca.SX, b: ca.SX) -> ca.SX:
        # (sqrt(gap^2 + width^2) - |gap|)/2, written so that it does not cancel far from the kink.
        square = widths[len(kinks)] ** 2
        kinks.append((a, b))
        gap = ca.if_else(a < b, b - a, a - b)
        return square / (2 * (ca.sqrt(gap**2 + square) + gap))

    return smooth_arithmetic(ca, rounding)
