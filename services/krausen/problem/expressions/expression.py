"""A parsed expression, and a constraint that compares two.

An expression is a flat program in postfix (reverse Polish) order, so nothing that walks it needs recursion.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple, TypeVar

from krausen.problem.expressions.kinetics import LAWS
from krausen.problem.expressions.operations import FLOAT_ARITHMETIC, Arithmetic

T = TypeVar("T")

TIME = "t"
# The time since the phase began, unless the file declares this name.
PHASE_TIME = "t_phase"


class Apply(NamedTuple):
    """An instruction that replaces the top `arity` values of the stack by the result of `operation`.

    That is the name of one of `operations.OPERATIONS` or of `kinetics.LAWS`.
    """

    operation: str
    arity: int


# A float is a number (pi among them) and a str is a name.
Instruction = float | str | Apply


@dataclass(frozen=True)
class Expression:
    """A formula, with its text and line for messages. Two are equal when their programs are."""

    postfix: tuple[Instruction, ...]
    text: str = field(compare=False)
    line: int | None = field(default=None, compare=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The names that it reads, in order of first use."""
        return tuple(dict.fromkeys(item for item in self.postfix if isinstance(item, str)))

    def evaluate(self, values: Mapping[str, T], operations: Arithmetic, number: Callable[[float], T]) -> T:
        """Its value in any arithmetic. `number` turns a literal into a value of that arithmetic."""
        stack: list[T] = []
        for item in self.postfix:
            if not isinstance(item, Apply):
                stack.append(values[item] if isinstance(item, str) else number(item))
            elif law := LAWS.get(item.operation):
                stack[-item.arity :] = [law.compute(operations, *stack[-item.arity :])]
            else:
                stack[-item.arity :] = [operations[item.operation](*stack[-item.arity :])]
        return stack[0]


def operand_start(postfix: Sequence[Instruction], end: int) -> int:
    """Where the operand begins that ends just before `end`."""
    missing = 1
    while missing:
        end -= 1
        item = postfix[end]
        missing += (item.arity if isinstance(item, Apply) else 0) - 1
    return end


def value_of(expression: Expression, values: Mapping[str, float]) -> float:
    """An expression's value in plain floats, or NaN where it has none."""
    try:
        return expression.evaluate(values, FLOAT_ARITHMETIC, float)
    except (ArithmeticError, ValueError):
        # The fault may lie in a branch that an `if` does not take.
        return expression.evaluate(values, {name: partial(_or_nan, name) for name in FLOAT_ARITHMETIC}, float)


def _or_nan(operation: str, *operands: float) -> float:
    """An operation on floats that gives NaN in place of an error, and passes NaN on unless it is a choice."""
    deciding = {"if": operands[:1], "when": operands[:1], "if_less": operands[:2]}.get(operation, operands)
    try:
        return math.nan if any(map(math.isnan, deciding)) else float(FLOAT_ARITHMETIC[operation](*operands))
    except (ArithmeticError, ValueError):
        return math.nan


Relation = Literal["<=", ">=", "=="]


@dataclass(frozen=True)
class Constraint:
    """One comparison of two expressions. `text` is how the user wrote it, and `left.line` is where.

    With a `penalty` it is soft: a violation `m` costs `penalty * (m + m^2/2)`. A final constraint pays that at the end,
    and a path constraint at each grid point, times the length of a step.
    """

    text: str
    left: Expression
    relation: Relation
    right: Expression
    penalty: float | None = None
