"""Builds expressions from others, for the code that rewrites a problem.

A *term* is an expression, a name or a number.
"""

from collections.abc import Iterable, Mapping

from krausen.problem.expressions.expression import Apply, Expression

Term = Expression | str | float


def term(value: Term) -> Expression:
    if isinstance(value, Expression):
        return value
    return Expression((value if isinstance(value, str) else float(value),), str(value))


def apply(operation: str, *operands: Term) -> Expression:
    """An operation of `operations.OPERATIONS` on these operands. It keeps the last one's text, for messages."""
    parts = [term(operand) for operand in operands]
    postfix = (*(item for part in parts for item in part.postfix), Apply(operation, len(parts)))
    return Expression(postfix, parts[-1].text, next((part.line for part in parts if part.line), None))


def product(*factors: Term) -> Expression:
    return folded("*", factors)


def total(terms: Iterable[Term | None]) -> Expression | None:
    """The sum of those that are there, or None."""
    present = [each for each in terms if each is not None]
    return folded("+", present) if present else None


def folded(operation: str, operands: Iterable[Term]) -> Expression:
    """An operation of two operands, applied from the left to any number. It takes linear time."""
    first, *others = parts = [term(each) for each in operands]
    postfix = (*first.postfix, *(item for part in others for item in (*part.postfix, Apply(operation, 2))))
    return Expression(postfix, parts[-1].text, next((part.line for part in parts if part.line), None))


def renamed(expression: Expression, names: Mapping[str, str]) -> Expression:
    """The expression with each name that is a key of `names` replaced."""
    postfix = tuple(names.get(item, item) if isinstance(item, str) else item for item in expression.postfix)
    return Expression(postfix, expression.text, expression.line)
