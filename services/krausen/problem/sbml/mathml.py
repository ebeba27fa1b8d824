"""Turns libSBML's trees of MathML into formulas. A function definition is written out wherever it is called."""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import libsbml

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.problem.expressions.expression import TIME
from krausen.problem.sbml.formulas import FALSE, PI, RATE_OF, TRUE, Math, TermBudget, call, equal, minus, size_of

_CONSTANTS: Mapping[int, Math] = {
    libsbml.AST_NAME_TIME: TIME,
    # The value that SBML Level 3 fixes, which is older than that of today's SI.
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: PI,
    libsbml.AST_CONSTANT_TRUE: TRUE,
    libsbml.AST_CONSTANT_FALSE: FALSE,
}


def _inverse(x: Math) -> Math:
    return call("/", 1.0, x)


def _quotient(a: Math, b: Math) -> Math:
    """MathML rounds it towards zero."""
    ratio = call("/", a, b)
    return call("if", call("<", ratio, 0.0), call("ceil", ratio), call("floor", ratio))


def _log(base: Math, x: Math) -> Math:
    return call("log10", x) if base == 10.0 else call("/", call("log", x), call("log", base))


def _root(degree: Math, x: Math) -> Math:
    return call("sqrt", x) if degree == 2.0 else call("^", x, _inverse(degree))


def _xor(a: Math, b: Math) -> Math:
    return call("and", call("or", a, b), call("not", call("and", a, b)))


def _piecewise(*parts: Math) -> Math:
    """Where no piece holds and there is no `otherwise`, SBML leaves the value undefined."""
    value = parts[-1] if len(parts) % 2 else math.nan
    for then, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        value = call("if", condition, then, value)
    return value


def _chain(compare: Callable[[Math, Math], Math], *sides: Math) -> Math:
    return call("and", *(compare(left, right) for left, right in pairwise(sides)))


def _extreme(name: str, first: Math, *rest: Math) -> Math:
    return call(name, first, *rest) if rest else first


def _rate_of(target: Math) -> Math:
    if not isinstance(target, str) or target == TIME:
        raise InputError("rateOf is applied to a formula, and SBML allows only an id there. Correct the model.")
    return call(RATE_OF, target)


def _plain(name: str) -> Callable[[Math], Math]:
    return lambda x: call(name, x)


# By the name of libSBML's type, less its AST_. A form takes as many operands as its signature does.
_FORMS: Mapping[str, Callable[..., Math]] = {
    "PLUS": partial(call, "+"),
    "TIMES": partial(call, "*"),
    "MINUS": lambda a, b=None: call("neg", a) if b is None else minus(a, b),
    "DIVIDE": lambda a, b: call("/", a, b),
    **dict.fromkeys(("POWER", "FUNCTION_POWER"), lambda a, b: call("^", a, b)),
    **{f"FUNCTION_{x.upper()}": _plain(x) for x in ("abs", "exp", "floor", "factorial")},
    **{f"FUNCTION_{x.upper()}{h.upper()}": _plain(x + h) for x in ("sin", "cos", "tan") for h in ("", "h")},
    **{f"FUNCTION_ARC{x.upper()}{h.upper()}": _plain(f"a{x}{h}") for x in ("sin", "cos", "tan") for h in ("", "h")},
    "FUNCTION_CEILING": _plain("ceil"),
    "FUNCTION_LN": _plain("log"),
    "FUNCTION_LOG": lambda a, b=None: _log(10.0, a) if b is None else _log(a, b),
    "FUNCTION_ROOT": lambda a, b=None: _root(2.0, a) if b is None else _root(a, b),
    "FUNCTION_SEC": lambda x: _inverse(call("cos", x)),
    "FUNCTION_CSC": lambda x: _inverse(call("sin", x)),
    "FUNCTION_COT": lambda x: _inverse(call("tan", x)),
    "FUNCTION_SECH": lambda x: _inverse(call("cosh", x)),
    "FUNCTION_CSCH": lambda x: _inverse(call("sinh", x)),
    "FUNCTION_COTH": lambda x: _inverse(call("tanh", x)),
    "FUNCTION_ARCSEC": lambda x: call("acos", _inverse(x)),
    "FUNCTION_ARCCSC": lambda x: call("asin", _inverse(x)),
    "FUNCTION_ARCCOT": lambda x: call("/", PI, 2.0) if x == 0.0 else call("atan", _inverse(x)),
    "FUNCTION_ARCSECH": lambda x: call("acosh", _inverse(x)),
    "FUNCTION_ARCCSCH": lambda x: call("asinh", _inverse(x)),
    "FUNCTION_ARCCOTH": lambda x: call("atanh", _inverse(x)),
    "FUNCTION_MIN": partial(_extreme, "min"),
    "FUNCTION_MAX": partial(_extreme, "max"),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: minus(a, call("*", b, _quotient(a, b))),
    "FUNCTION_PIECEWISE": _piecewise,
    "FUNCTION_RATE_OF": _rate_of,
    "LOGICAL_AND": partial(call, "and"),
    "LOGICAL_OR": partial(call, "or"),
    "LOGICAL_NOT": _plain("not"),
    "LOGICAL_XOR": lambda *truths: reduce(_xor, [FALSE, *truths]),
    "LOGICAL_IMPLIES": lambda a, b: call("or", call("not", a), b),
    "RELATIONAL_LT": partial(_chain, partial(call, "<")),
    "RELATIONAL_LEQ": partial(_chain, partial(call, "<=")),
    "RELATIONAL_GT": partial(_chain, partial(call, ">")),
    "RELATIONAL_GEQ": partial(_chain, partial(call, ">=")),
    "RELATIONAL_EQ": partial(_chain, equal),
    "RELATIONAL_NEQ": lambda a, b: call("not", equal(a, b)),
}
_FORMS_BY_TYPE = {getattr(libsbml, f"AST_{name}"): form for name, form in _FORMS.items()}
# COPASI writes what MathML lacks as a function with a stand-in body, and says in an annotation what it means.
_RANDOM_STAND_IN = "http://sbml.org/annotations/distribution"
_RATE_STAND_IN = "http://sbml.org/annotations/symbols"


class MathReader:
    """Reads the formulas of one model. `functions` are its function definitions, by id."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self._functions = functions
        self._calling: list[str] = []
        self._budget = TermBudget()

    def read(self, node: Any, scope: Mapping[str, Math]) -> Math:
        """The formula of a tree. `scope` says what each id that it may read stands for."""
        self._budget.spend(1)
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
            # libSBML's own value is a product, which is off in the last digit.
            mantissa, _, exponent = repr(node.getMantissa()).partition("e")
            return float(f"{mantissa}e{int(exponent or 0) + node.getExponent()}")
        if node.isNumber():
            return float(node.getValue())
        if kind == libsbml.AST_NAME:
            if node.getName() not in scope:
                raise InputError(f"{quoted(node.getName() or '')} is not defined. Correct the model.")
            self._budget.spend(size_of(scope[node.getName()]) - 1)
            return scope[node.getName()]
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise InputError("the function delay() is not supported. Replace it by a chain of states.")
        operands = [self.read(each, scope) for each in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._called(node.getName() or "", operands)
        name = quoted(node.getName() or node.getOperatorName() or "?")
        if kind not in _FORMS_BY_TYPE:
            raise InputError(f"the function {name} is not supported.")
        try:
            formula = _FORMS_BY_TYPE[kind](*operands)
        except TypeError:
            raise InputError(f"{name} cannot take {len(operands)} arguments. Correct the model.") from None
        # Some forms repeat their operands.
        self._budget.spend(max(size_of(formula) - sum(map(size_of, operands)) - 1, 0))
        return formula

    def _called(self, name: str, operands: list[Math]) -> Math:
        definition = self._functions.get(name)
        if definition is None or definition.getBody() is None:
            raise InputError(f"the function {quoted(name)} is not defined. Correct the model.")
        annotation = definition.getAnnotationString()
        if _RATE_STAND_IN in annotation and "Derivative" in annotation and len(operands) == 1:
            return _rate_of(operands[0])
        if _RANDOM_STAND_IN in annotation:
            raise InputError(f"the function {quoted(name)} draws a random number, which is not supported.")
        if name in self._calling:
            raise InputError(f"the function {quoted(name)} calls itself, which SBML forbids. Correct the model.")
        arguments = [definition.getArgument(index).getName() for index in range(definition.getNumArguments())]
        if len(arguments) != len(operands):
            reason = f"the function {quoted(name)} takes {len(arguments)} arguments, not {len(operands)}."
            raise InputError(f"{reason} Correct the model.")
        self._calling.append(name)
        body = self.read(definition.getBody(), dict(zip(arguments, operands, strict=True)))
        self._calling.pop()
        return body


def _children(node: Any) -> list[Any]:
    """A node's operands. libSBML nests a long sum or product to the left, and this undoes that without recursion."""
    kind = node.getType()
    found: list[Any] = []
    while True:
        children = [node.getChild(index) for index in range(node.getNumChildren())]
        if kind not in (libsbml.AST_PLUS, libsbml.AST_TIMES) or not children or children[0].getType() != kind:
            return [*children, *reversed(found)]
        node = children[0]
        found += reversed(children[1:])
