"""The table of the operations that an expression can apply, with the form of each in every arithmetic.

An *arithmetic* is a kind of value: Python floats, NumPy arrays or CasADi symbols. A form for the last two takes the
library as its first argument, so this module imports neither. The parser, the evaluators and the count of kinks all
follow from `OPERATIONS`, so a new function is one more entry there. The kinetic laws are built from these operations,
in `kinetics`.
"""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from types import ModuleType
from typing import Any

Form = Callable[..., Any]
# The form of each operation in one arithmetic, by name, as `Expression.evaluate` takes them.
Arithmetic = Mapping[str, Form]

# Added under roots, so that p^1.5 has finite derivatives where p starts at exactly zero.
_OFF_ZERO = 1e-100
# Any larger one is infinite in floating point.
_LARGEST_FACTORIAL = 170


class Syntax(Enum):
    """How an operation is written in a problem file."""

    OPERATOR = auto()
    # An operator that gives a truth value, which is 1 or 0: a comparison of numbers, or a word that joins those.
    COMPARISON = auto()
    LOGIC = auto()
    FUNCTION = auto()
    # A function of two or more arguments, which is applied to two at a time.
    VARIADIC = auto()
    # It cannot be written. Kinetic laws and lowering use it.
    INTERNAL = auto()


@dataclass(frozen=True, kw_only=True)
class Operation:
    """One operator or function."""

    syntax: Syntax
    arity: int
    # floats(*operands). It may raise ArithmeticError or ValueError outside its domain.
    floats: Form
    # arrays(numpy, *operands) and symbols(casadi, *operands). Both give NaN outside the domain.
    arrays: Form
    symbols: Form
    # regularised(casadi, *operands): for the solver, where `symbols` has infinite derivatives on the domain's edge.
    regularised: Form | None = None
    # rounded(casadi, rounding, *operands): for the solver, where the operation has a kink, a jump in its derivative.
    # It calls rounding(a, b) once, for how far a smooth maximum of the two branches lies above the larger.
    rounded: Form | None = None
    # Of two operators, that with the higher precedence binds more tightly.
    precedence: int = 0

    @property
    def has_kink(self) -> bool:
        return self.rounded is not None


def _operator(function: Form, precedence: int, arity: int = 2) -> Operation:
    """One of Python's operators, which every arithmetic overloads."""

    def overloaded(library: ModuleType, *operands: Any) -> Any:
        return function(*operands)

    return Operation(
        syntax=Syntax.OPERATOR,
        arity=arity,
        floats=function,
        arrays=overloaded,
        symbols=overloaded,
        precedence=precedence,
    )


def _comparison(function: Form) -> Operation:
    return replace(_operator(lambda a, b: 1.0 * function(a, b), precedence=4), syntax=Syntax.COMPARISON)


def _logic(function: Form, precedence: int, arity: int = 2) -> Operation:
    return replace(_operator(function, precedence, arity), syntax=Syntax.LOGIC)


def _elementary(name: str, regularised: Form | None = None) -> Operation:
    """A function of one argument that has the same name in `math`, NumPy and CasADi."""

    def from_library(library: ModuleType, operand: Any) -> Any:
        return getattr(library, name)(operand)

    return Operation(
        syntax=Syntax.FUNCTION,
        arity=1,
        floats=getattr(math, name),
        arrays=from_library,
        symbols=from_library,
        regularised=regularised,
    )


def _regularised_power(ca: ModuleType, base: Any, exponent: Any) -> Any:
    is_whole = exponent.is_constant() and float(exponent).is_integer()
    return base**exponent if is_whole else (base + _OFF_ZERO) ** exponent


def _quotient(ca: ModuleType, a: Any, b: Any) -> Any:
    """CasADi takes whatever is divided by a constant zero for plus infinity, even what is zero or negative."""
    if isinstance(b, ca.SX) and b.is_zero():
        return ca.if_else(a > b, math.inf, ca.if_else(a < b, -math.inf, math.nan))
    return a / b


def _factorial(larger: Form, n: Any) -> Any:
    return math.prod(larger(n - step, 1.0) for step in range(_LARGEST_FACTORIAL))


def _tie(ca: ModuleType, a: Any, b: Any) -> Any:
    """The mean where neither operand is the larger: they are equal, or one is NaN. Elsewhere zero.

    CasADi's own fmin and fmax drop a NaN operand, which would hide a broken rate.
    """
    return ca.if_else(ca.logic_or(a < b, a > b), 0, (a + b) / 2)


def _rounded_max(ca: ModuleType, rounding: Form, a: Any, b: Any) -> Any:
    return ca.if_else(a < b, b, a) + rounding(a, b)


OPERATIONS: Mapping[str, Operation] = {
    "or": _logic(lambda a, b: a + b - a * b, precedence=1),
    "and": _logic(operator.mul, precedence=2),
    "not": _logic(lambda a: 1 - a, precedence=3, arity=1),
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
    "+": _operator(operator.add, precedence=5),
    "-": _operator(operator.sub, precedence=5),
    "*": _operator(operator.mul, precedence=6),
    "/": replace(_operator(operator.truediv, precedence=6), symbols=_quotient),
    "neg": _operator(operator.neg, precedence=7, arity=1),
    "^": Operation(
        syntax=Syntax.OPERATOR,
        arity=2,
        # Python's own operator would give a complex number for a negative base.
        floats=math.pow,
        arrays=lambda np, base, exponent: base**exponent,
        symbols=lambda ca, base, exponent: base**exponent,
        regularised=_regularised_power,
        precedence=8,
    ),
    "exp": _elementary("exp"),
    "log": _elementary("log"),
    "sqrt": _elementary("sqrt", regularised=lambda ca, x: ca.sqrt(x + _OFF_ZERO)),
    "tanh": _elementary("tanh"),
    "sin": _elementary("sin"),
    "cos": _elementary("cos"),
    **{name: _elementary(name) for name in ("tan", "sinh", "cosh")},
    **{
        name: replace(_elementary(name), arrays=partial(lambda own, np, x: getattr(np, own)(x), f"arc{name[1:]}"))
        for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")
    },
    "floor": replace(_elementary("floor"), floats=lambda x: float(math.floor(x))),
    # Of a whole number. It is a product with no factors below 2.
    "whole_factorial": Operation(
        syntax=Syntax.INTERNAL,
        arity=1,
        floats=lambda n: _factorial(max, n),
        arrays=lambda np, n: _factorial(np.maximum, n),
        symbols=lambda ca, n: _factorial(ca.fmax, n),
    ),
    "if": Operation(
        syntax=Syntax.FUNCTION,
        arity=3,
        floats=lambda condition, then, otherwise: then if condition else otherwise,
        arrays=lambda np, condition, then, otherwise: np.asarray(np.where(condition != 0, then, otherwise))[()],
        symbols=lambda ca, condition, then, otherwise: ca.if_else(condition, then, otherwise),
    ),
    "abs": Operation(
        syntax=Syntax.FUNCTION,
        arity=1,
        floats=abs,
        arrays=lambda np, x: np.abs(x),
        symbols=lambda ca, x: ca.fabs(x),
        rounded=lambda ca, rounding, x: _rounded_max(ca, rounding, x, -x),
    ),
    "min": Operation(
        syntax=Syntax.VARIADIC,
        arity=2,
        floats=min,
        arrays=lambda np, a, b: np.minimum(a, b),
        symbols=lambda ca, a, b: ca.if_else(a < b, a, 0) + ca.if_else(a > b, b, 0) + _tie(ca, a, b),
        rounded=lambda ca, rounding, a, b: ca.if_else(a < b, a, b) - rounding(a, b),
    ),
    "max": Operation(
        syntax=Syntax.VARIADIC,
        arity=2,
        floats=max,
        arrays=lambda np, a, b: np.maximum(a, b),
        symbols=lambda ca, a, b: ca.if_else(a > b, a, 0) + ca.if_else(a < b, b, 0) + _tie(ca, a, b),
        rounded=_rounded_max,
    ),
    "if_less": Operation(
        syntax=Syntax.INTERNAL,
        arity=4,
        floats=lambda a, b, then, otherwise: then if a < b else otherwise,
        # The empty index turns an array of no dimensions back into a scalar.
        arrays=lambda np, a, b, then, otherwise: np.asarray(np.where(a < b, then, otherwise))[()],
        symbols=lambda ca, a, b, then, otherwise: ca.if_else(a < b, then, otherwise),
    ),
    # The value, or zero where the flag is zero, even if the value is NaN there.
    "when": Operation(
        syntax=Syntax.INTERNAL,
        arity=2,
        floats=lambda flag, value: value if flag else 0.0,
        arrays=lambda np, flag, value: np.where(flag != 0, value, 0.0),
        symbols=lambda ca, flag, value: ca.if_else(flag, value, 0),
    ),
}

# What to write in place of a function that users expect, and that is not in the table.
SUBSTITUTES = {
    "andrews": "Write haldane(s, Ks, Ki), which is the same law.",
    "michaelis_menten": "Write monod(s, Km), which is the same law.",
    "piecewise": "Write if(condition, a, b).",
    "ifelse": "Write if(condition, a, b).",
    "IF": "Write if(condition, a, b), in small letters.",
}

COMPARISONS = tuple(name for name, operation in OPERATIONS.items() if operation.syntax is Syntax.COMPARISON)
KINKS = tuple(name for name, operation in OPERATIONS.items() if operation.has_kink)
FLOAT_ARITHMETIC: Arithmetic = {name: operation.floats for name, operation in OPERATIONS.items()}


def array_arithmetic(numpy: ModuleType) -> Arithmetic:
    """The operations on NumPy's scalars and arrays."""
    return {name: partial(operation.arrays, numpy) for name, operation in OPERATIONS.items()}


def symbolic_arithmetic(casadi: ModuleType) -> Arithmetic:
    """The operations on CasADi's symbols, exactly as they are written."""
    return {name: partial(operation.symbols, casadi) for name, operation in OPERATIONS.items()}


def smooth_arithmetic(casadi: ModuleType, rounding: Form) -> Arithmetic:
    """Symbols with finite, continuous derivatives, as the solver needs them. See `Operation.rounded`."""
    forms = {}
    for name, operation in OPERATIONS.items():
        if operation.rounded:
            forms[name] = partial(operation.rounded, casadi, rounding)
        else:
            forms[name] = partial(operation.regularised or operation.symbols, casadi)
    return forms
