"""Formulas as trees, which the importer builds, rewrites and prints in the problem file's own syntax.

SBML lets a truth value stand for a number, and a number for a truth value. A problem file does not, so `call` converts
each operand to what its operation takes.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from krausen.base.errors import InputError
from krausen.base.messages import number_text
from krausen.problem.expressions.expression import value_of
from krausen.problem.expressions.operations import COMPARISONS, OPERATIONS
from krausen.problem.expressions.parser import parse_expression
from krausen.problem.limits import MAX_EXPRESSION_LENGTH
from krausen.problem.sbml.limits import MAX_SBML_ELEMENTS


@dataclass(frozen=True)
class Call:
    """An operator or a function of the problem file, applied. `+`, `*`, `and` and `or` take any number of operands."""

    operation: str
    operands: "tuple[Math, ...]"
    # The number of nodes. Operands may be shared, so it can grow exponentially while memory does not.
    size: int


# A float is a number and a str is a name.
Math = float | str | Call

TRUE = Call("and", (), 1)
FALSE = Call("or", (), 1)
# Not the name, which a model may have for something else.
PI = Call("pi", (), 1)
# The derivative in time of one name. `equations` replaces it.
RATE_OF = "rateOf"

_LOGIC = ("and", "or", "not")
_ASSOCIATIVE = ("+", "*", "and", "or")
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TIGHTEST = 9


def call(operation: str, *given: Math) -> Math:
    """An operation on these operands, without what is plainly idle, such as a factor of 1."""
    operands = [
        as_truth(each) if operation in _LOGIC or (operation == "if" and not index) else as_number(each)
        for index, each in enumerate(given)
    ]
    if operation in _ASSOCIATIVE:
        identity: Math = {"+": 0.0, "*": 1.0, "and": TRUE, "or": FALSE}[operation]  # type: ignore[assignment]
        operands = [part for each in operands for part in operands_of(each, operation) if part != identity]
        if len(operands) < 2:
            return operands[0] if operands else identity
    simple = _simplified(operation, operands)
    if simple is not None:
        return simple
    size = 1 + sum(map(size_of, operands))
    if size > MAX_EXPRESSION_LENGTH:
        raise InputError(f"written out, a formula has over {MAX_EXPRESSION_LENGTH:,} terms. Simplify the model.")
    return Call(operation, tuple(operands), size)


def _simplified(operation: str, operands: list[Math]) -> Math | None:
    match operation, operands:
        case "neg", [float(number)]:
            return 0.0 - number
        case "neg", [Call("neg", (inner,))]:
            return inner
        case "/", [numerator, 1.0]:
            return numerator
        case "and", _ if FALSE in operands:
            return FALSE
        case "or", _ if TRUE in operands:
            return TRUE
        case "not", [truth] if truth in (TRUE, FALSE):
            return FALSE if truth == TRUE else TRUE
        case "if", [truth, then, otherwise] if truth in (TRUE, FALSE):
            return then if truth == TRUE else otherwise
        case _, [float(left), float(right)] if operation in COMPARISONS:
            return TRUE if _COMPARE[operation](left, right) else FALSE
    return None


def size_of(formula: Math) -> int:
    return formula.size if isinstance(formula, Call) else 1


class TermBudget:
    """Counts the terms of formulas, so that a small file cannot ask for endless work."""

    def __init__(self) -> None:
        self._terms = 0

    def spend(self, terms: int) -> None:
        self._terms += terms
        if self._terms > MAX_SBML_ELEMENTS:
            raise InputError(f"written out, the formulas have over {MAX_SBML_ELEMENTS:,} terms. Simplify the model.")


def operands_of(formula: Math, operation: str) -> tuple[Math, ...]:
    """The terms of a sum, the factors of a product, and so on. Anything else is its own single one."""
    return formula.operands if isinstance(formula, Call) and formula.operation == operation else (formula,)


def is_truth(formula: Math) -> bool:
    return isinstance(formula, Call) and formula.operation in (*_LOGIC, *COMPARISONS)


def as_number(formula: Math) -> Math:
    return call("if", formula, 1.0, 0.0) if is_truth(formula) else formula


def as_truth(formula: Math) -> Math:
    return formula if is_truth(formula) else call("not", equal(formula, 0.0))


def equal(left: Math, right: Math) -> Math:
    """A condition has no test for equality, so this is both bounds."""
    return call("and", call(">=", left, right), call("<=", left, right))


def minus(left: Math, right: Math) -> Math:
    return call("+", left, call("neg", right))


def times(value: Math, factor: Math) -> Math:
    """The product, which undoes a division by the same factor."""
    if isinstance(value, Call) and value.operation == "/" and value.operands[1] == factor:
        return value.operands[0]
    if isinstance(value, float) and value < 0:
        return call("neg", call("*", -value, factor))
    if isinstance(value, Call) and value.operation == "neg":
        return call("neg", call("*", value.operands[0], factor))
    return 0.0 if value == 0.0 else call("*", value, factor)


def names_in(*formulas: Math) -> list[str]:
    """The names that they read, in order of first use."""
    found: dict[str, None] = {}
    waiting = list(reversed(formulas))
    while waiting:
        formula = waiting.pop()
        if isinstance(formula, str):
            found[formula] = None
        elif isinstance(formula, Call):
            waiting += reversed(formula.operands)
    return list(found)


def names_behind(formulas: Iterable[Math], definitions: Mapping[str, Math]) -> set[str]:
    """The names that they read, themselves or through `definitions`."""
    names: set[str] = set()
    fresh = set(names_in(*formulas))
    while fresh:
        names |= fresh
        fresh = set(names_in(*(definitions[name] for name in fresh if name in definitions))) - names
    return names


def rewritten(formula: Math, rule: Callable[[Math], Math | None]) -> Math:
    """The formula with each part replaced for which `rule` gives something, from the outside in."""
    replacement = rule(formula)
    if replacement is not None:
        return replacement
    if isinstance(formula, Call) and formula.operands:
        return call(formula.operation, *[rewritten(each, rule) for each in formula.operands])
    return formula


def substituted(formula: Math, value: Callable[[str], Math | None]) -> Math:
    """The formula with each name replaced for which `value` gives something."""
    return rewritten(formula, lambda part: value(part) if isinstance(part, str) else None)


def linear_parts(formula: Math, unknown: str) -> tuple[Math, Math] | None:
    """The slope and the offset of a formula that is linear in `unknown`. None for any other."""
    if unknown not in names_in(formula):
        return 0.0, formula
    if not isinstance(formula, Call):
        return 1.0, 0.0
    operation = formula.operation
    found = [linear_parts(each, unknown) for each in formula.operands]
    parts = [each for each in found if each is not None]
    if len(parts) < len(found):
        return None
    slopes = [slope for slope, _ in parts]
    offsets = [offset for _, offset in parts]
    if operation in ("+", "neg"):
        return call(operation, *slopes), call(operation, *offsets)
    reading = [index for index, each in enumerate(formula.operands) if unknown in names_in(each)]
    if (operation == "*" and len(reading) == 1) or (operation == "/" and reading == [0]):
        (index,) = reading
        return call(operation, *offsets[:index], slopes[index], *offsets[index + 1 :]), call(operation, *offsets)
    return None


def number_of(formula: Math, values: Mapping[str, float]) -> float:
    """Its value, or NaN where it has none."""
    if isinstance(formula, float):
        return formula
    return value_of(parse_expression(text_of(as_number(formula), values), values), values)


def text_of(formula: Math, declared: Iterable[str] = ()) -> str:
    """The formula as a problem file has it. `declared` are the file's names, which may hide `pi`."""
    if "pi" in declared:
        formula = rewritten(formula, lambda part: math.pi if part == PI else None)
    return _printed(formula, 0)


def _printed(formula: Math, least: int) -> str:
    """In parentheses if it binds less tightly than the precedence `least`."""
    text, precedence = _spelling(formula)
    return f"({text})" if precedence < least else text


def _spelling(formula: Math) -> tuple[str, int]:
    if isinstance(formula, str):
        return formula, _TIGHTEST
    if isinstance(formula, float):
        if formula < 0:
            return _spelling(Call("neg", (-formula,), 2))
        if math.isfinite(formula):
            return number_text(formula), _TIGHTEST
        return ("sqrt(-1)", _TIGHTEST) if math.isnan(formula) else ("1e308*10", OPERATIONS["*"].precedence)
    operation = formula.operation
    operands = formula.operands
    if not operands:
        return ("pi", _TIGHTEST) if formula == PI else ("1 > 0" if formula == TRUE else "1 < 0", 0)
    precedence = OPERATIONS[operation].precedence if operation in OPERATIONS else 0
    if not precedence:
        return f"{operation}({', '.join([_printed(each, 0) for each in operands])})", _TIGHTEST
    if operation == "neg":
        # It is a term of a sum, so that it is put in parentheses wherever a reader would want them.
        return "-" + _printed(operands[0], OPERATIONS["*"].precedence), OPERATIONS["+"].precedence
    if operation == "not":
        return "not " + _printed(operands[0], _TIGHTEST), precedence
    if operation == "+":
        first, *rest = [_printed(each, precedence) for each in operands]
        return first + "".join(f" - {each[1:]}" if each[0] == "-" else f" + {each}" for each in rest), precedence
    first = _printed(operands[0], precedence + (operation == "^"))
    head = operands[0]
    if operation in ("*", "/") and (head < 0 if isinstance(head, float) else operands_of(head, "neg") != (head,)):
        # The sign of the first factor is that of the whole.
        return _spelling(Call("neg", (Call(operation, (call("neg", head), *operands[1:]), formula.size),), 0))
    symbol = operation if operation in ("*", "/", "^") else f" {operation} "
    return symbol.join([first, *[_printed(each, precedence + 1) for each in operands[1:]]]), precedence
