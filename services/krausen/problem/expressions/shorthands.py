"""Shorthands: functions that the parser writes out in other operations, so that nothing else need know them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from krausen.problem.expressions.expression import Expression
from krausen.problem.expressions.terms import apply


class Shorthand(NamedTuple):
    """A function of `arity` arguments, and what it stands for."""

    arity: int
    written_out: Callable[..., Expression]


SHORTHANDS = {
    "pow": Shorthand(2, lambda a, b: apply("^", a, b)),
    "ln": Shorthand(1, lambda x: apply("log", x)),
    "log10": Shorthand(1, lambda x: apply("/", apply("log", x), math.log(10))),
    "log2": Shorthand(1, lambda x: apply("/", apply("log", x), math.log(2))),
    "ceil": Shorthand(1, lambda x: apply("neg", apply("floor", apply("neg", x)))),
    "round": Shorthand(1, lambda x: apply("floor", apply("+", x, 0.5))),
    "factorial": Shorthand(1, lambda x: apply("whole_factorial", apply("floor", x))),
    "sign": Shorthand(1, lambda x: apply("-", apply(">", x, 0), apply("<", x, 0))),
    "mod": Shorthand(2, lambda a, b: apply("-", a, apply("*", b, apply("floor", apply("/", a, b))))),
}
