"""The parser of expressions and constraints: Dijkstra's shunting-yard algorithm (1961).

Operands go straight to the postfix output, and operators wait on a stack until one of lower precedence arrives. There
is no recursion, so deep nesting cannot overflow Python's stack. `operations` says which operators and functions exist.
"""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import pairwise
from string import ascii_lowercase
from typing import cast

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, quoted
from krausen.problem.expressions.expression import Apply, Constraint, Expression, Instruction, Relation, operand_start
from krausen.problem.expressions.kinetics import LAWS
from krausen.problem.expressions.operations import OPERATIONS, SUBSTITUTES, Syntax
from krausen.problem.expressions.shorthands import SHORTHANDS
from krausen.problem.expressions.tokens import Token, syntax_error, tokenize
from krausen.problem.limits import MAX_EXPRESSION_LENGTH, MAX_PARENTHESES

_VARIADIC = tuple(name for name, operation in OPERATIONS.items() if operation.syntax is Syntax.VARIADIC)
_CALLED = (Syntax.FUNCTION, Syntax.VARIADIC)
FUNCTIONS = (*(name for name, operation in OPERATIONS.items() if operation.syntax in _CALLED), *SHORTHANDS, *LAWS)
_JOINING = ("and", "or")
CONSTANTS = {"pi": math.pi, "π": math.pi}


@dataclass
class _Parenthesis:
    """An open parenthesis, of a call if it has a `function`. `floor` is how many operators were waiting outside it."""

    function: str | None
    start: int
    floor: int
    commas: int = 0
    spaced_comma: bool = False
    comma_between_digits: bool = False


def parse_expression(text: str, declared: Container[str] = (), line: int | None = None) -> Expression:
    """Parse one expression. `declared` are the model's own names, which win over `pi` and may start with a digit."""
    return Expression(_postfix(text, tokenize(text, declared), declared), text.strip(), line)


def parse_condition(text: str, declared: Container[str] = (), line: int | None = None) -> Expression:
    """Parse a condition: comparisons, joined by `and`, `or` and `not`. Its value is 1 or 0."""
    return Expression(_postfix(text, tokenize(text, declared), declared, condition=True), text.strip(), line)


def parse_constraints(text: str, declared: Container[str] = (), line: int | None = None) -> tuple[Constraint, ...]:
    """One constraint for each comparison outside parentheses, so two for `a <= x <= b`."""
    parts: list[list[Token]] = [[]]
    relations: list[Relation] = []
    depth = 0
    for token in tokenize(text, declared):
        depth += (token.text == "(") - (token.text == ")")
        if token.kind == "relation" and depth <= 0:
            relations.append(cast(Relation, token.text))
            parts.append([])
        elif depth <= 0 and token.text in _JOINING and token.text not in declared:
            fault = f"{quoted(token.text)} cannot join constraints"
            raise syntax_error(text, token.start, fault, "Give each its own list entry: all of them must hold.")
        else:
            parts[-1].append(token)
    if depth > 0:
        raise syntax_error(text, text.index("(") if "(" in text else 0, "a '(' is never closed", "Add its ')'.")
    if not relations:
        raise InputError(f"the constraint {quoted(text)} compares nothing. Use <=, >= or ==, as in 's <= 25'.")
    if not all(parts):
        raise syntax_error(text, 0, "a side of the comparison is missing", "Write both, as in 's <= 25'.")
    sides = [Expression(_postfix(text, part, declared), text[part[0].start : part[-1].end], line) for part in parts]
    texts = [" ".join(text[left[0].start : right[-1].end].split()) for left, right in pairwise(parts)]
    return tuple(map(Constraint, texts, sides, relations, sides[1:]))


def _postfix(
    text: str, tokens: Sequence[Token], declared: Container[str], *, condition: bool = False
) -> tuple[Instruction, ...]:
    if not tokens:
        raise InputError("the expression is empty. Write one, or 0.")
    output: list[Instruction] = []
    waiting: list[str] = []
    groups: list[_Parenthesis] = []
    # For each value that the output leaves on the stack, whether it is a truth value.
    truths: list[bool] = []

    def release(precedence: int) -> None:
        """Move the waiting operators that bind at least this tightly to the output."""
        floor = groups[-1].floor if groups else 0
        while len(waiting) > floor and OPERATIONS[waiting[-1]].precedence >= precedence:
            operation = waiting.pop()
            _check_operands(text, operation, truths, OPERATIONS[operation].arity)
            output.append(Apply(operation, OPERATIONS[operation].arity))

    wants_value = True
    for index, token in enumerate(tokens):
        before = tokens[index - 1] if index else None
        after = tokens[index + 1] if index + 1 < len(tokens) else None
        if token.kind == "relation":
            token = _as_comparison(text, token, allowed=condition or any(each.function == "if" for each in groups))
        elif token.text in _JOINING and not wants_value:
            token = token._replace(kind="symbol")
        if wants_value:
            if token.text == "not" and "not" not in declared:
                waiting.append("not")
            elif token.kind == "name" and after and after.text == "(":
                _check_function(text, token, declared)
            elif token.kind != "symbol":
                output.append(_operand(text, token, declared))
                truths.append(False)
                wants_value = False
            elif token.text == "(":
                function = before.text if before and before.text in FUNCTIONS else None
                groups.append(_Parenthesis(function, token.start, len(waiting)))
                if len(groups) > MAX_PARENTHESES:
                    fault = f"parentheses nest deeper than the limit of {MAX_PARENTHESES:,}"
                    raise syntax_error(text, token.start, fault, "Name the inner parts under 'expressions'.")
            elif token.text == "-":
                waiting.append("neg")
            elif token.text != "+":
                fault = f"a value is missing before {quoted(text[token.start : token.end] or token.text)}"
                raise syntax_error(text, token.start, fault, "Add a number or a name, or remove the symbol.")
        elif token.kind != "symbol" or token.text == "(":
            raise _missing_operator(text, tokens[index - 1], token)
        elif token.text == ",":
            release(0)
            _count_argument(text, token, groups)
            wants_value = True
        elif token.text == ")":
            if not groups:
                raise syntax_error(text, token.start, "a ')' closes nothing", "Remove it, or add its '('.")
            release(0)
            _close(text, groups.pop(), output, truths)
        else:
            # Powers group from the right, so one does not release another.
            precedence = OPERATIONS[token.text].precedence
            release(precedence + 1 if token.text == "^" else precedence)
            waiting.append(token.text)
            wants_value = True
    if wants_value:
        fault = f"a value is missing after {quoted(tokens[-1].text)}"
        raise syntax_error(text, tokens[-1].start, fault, "Add a number or a name, or remove the symbol.")
    if groups:
        raise syntax_error(text, groups[-1].start, "a '(' is never closed", "Add its ')'.")
    release(0)
    if condition and not truths[0]:
        raise InputError(f"the condition {quoted(text)} compares nothing. Use <, <=, > or >=, as in 's <= 0.02'.")
    return tuple(output)


def _as_comparison(text: str, relation: Token, *, allowed: bool) -> Token:
    """A relation as the operator that it is in a condition, where `<` is not `<=`."""
    written = text[relation.start : relation.end]
    if not allowed:
        remedy = (
            "Write only the right-hand side of an equation. Comparisons belong under 'constraints', "
            "or in if(condition, a, b)."
        )
        raise syntax_error(text, relation.start, f"{quoted(written)} is out of place", remedy)
    if relation.text == "==":
        remedy = "A value that changes passes through it in an instant. Compare with <, <=, > or >=."
        raise syntax_error(text, relation.start, "a condition cannot test for equality", remedy)
    return relation._replace(kind="symbol", text=relation.text[0] if written in "<>＜＞" else relation.text)


def _check_operands(text: str, operation: str, truths: list[bool], count: int) -> None:
    """Refuse a number where a condition belongs, and the other way round. The result replaces them in `truths`."""
    syntax = OPERATIONS[operation].syntax if operation in OPERATIONS else Syntax.FUNCTION
    wanted = [syntax is Syntax.LOGIC or (operation == "if" and not index) for index in range(count)]
    found = truths[-count:]
    if found != wanted:
        if any(want and not truth for want, truth in zip(wanted, found, strict=True)):
            fault = f"{quoted(operation)} needs a comparison"
            remedy = "Write it like x > 0 and s <= 1, or if(t < 5, a, b)."
        else:
            fault = "a comparison is used as a number"
            remedy = "Join comparisons with and, as in 1 < x and x < 2. For a number, write if(condition, 1, 0)."
        raise syntax_error(text, 0, fault, remedy)
    truths[-count:] = [syntax in (Syntax.COMPARISON, Syntax.LOGIC)]


def _operand(text: str, token: Token, declared: Container[str]) -> float | str:
    if token.kind == "name":
        return token.text if token.text in declared else CONSTANTS.get(token.text, token.text)
    value = float(token.text)
    if math.isinf(value):
        raise syntax_error(text, token.start, f"{quoted(token.text)} is too large", "Choose a larger unit.")
    return value


def _check_function(text: str, token: Token, declared: Container[str]) -> None:
    name = token.text
    if name in FUNCTIONS and not (name == "if" and name in declared):
        return
    remedy = f"To multiply, write {quoted(name + '*(...)')}."
    if name not in declared:
        hint = SUBSTITUTES.get(name) or did_you_mean(name, FUNCTIONS) or remedy
        remedy = f"{hint} The functions are {', '.join(FUNCTIONS)}."
    raise syntax_error(text, token.start, f"{quoted(name)} is not a function", remedy)


def _missing_operator(text: str, before: Token, token: Token) -> InputError:
    left = text[before.start : before.end]
    right = text[token.start : token.end]
    if before.kind == token.kind == "number":
        remedy = "Write a number with one decimal point and no spaces, or put * between two numbers."
    elif left in FUNCTIONS:
        remedy = f"Put the argument in parentheses, as in {left}(x)."
    else:
        remedy = f"To multiply, write {quoted(f'{left}*{right}')}."
    return syntax_error(text, token.start, f"an operator is missing between {quoted(left)} and {quoted(right)}", remedy)


def _arguments_of(function: str) -> Sequence[str]:
    if function in LAWS:
        return LAWS[function].arguments
    if function == "if":
        return "condition", "a", "b"
    return ascii_lowercase[: (SHORTHANDS.get(function) or OPERATIONS[function]).arity]


def _takes_several(function: str | None) -> bool:
    return function is not None and len(_arguments_of(function)) > 1


def _count_argument(text: str, comma: Token, groups: Sequence[_Parenthesis]) -> None:
    between_digits = text[comma.start - 1].isdigit() and text[comma.end : comma.end + 1].isdigit()
    if groups and _takes_several(groups[-1].function):
        group = groups[-1]
        group.commas += 1
        group.spaced_comma |= text[comma.end : comma.end + 1].isspace()
        group.comma_between_digits |= between_digits
        # max(0,5*x) is plain enough, but max(x, 0,5) would silently be taken for three arguments.
        if group.spaced_comma and group.comma_between_digits and group.function != "if":
            remedy = "Use a decimal point, as in 0.5, or put a space after every comma between arguments."
            raise syntax_error(text, comma.start, "a comma could be a decimal comma", remedy)
    elif between_digits:
        remedy = "Use a decimal point and no thousands separator, as in 1250.5."
        raise syntax_error(text, comma.start, "a number has a comma", remedy)
    elif groups and groups[-1].function:
        raise syntax_error(text, comma.start, f"{groups[-1].function} takes one argument", "Remove the others.")
    else:
        remedy = "Commas only separate the arguments of a function, such as min or max."
        raise syntax_error(text, comma.start, "a comma is out of place", remedy)


def _close(text: str, group: _Parenthesis, output: list[Instruction], truths: list[bool]) -> None:
    """Add to `output` the call that a closing parenthesis completes, if it does."""
    name = group.function
    if name is None:
        return
    count = group.commas + 1
    arguments = _arguments_of(name)
    if name in _VARIADIC and count == 1:
        raise syntax_error(text, group.start, f"{name} takes two or more arguments", f"Write {name}(a, b).")
    if name not in _VARIADIC and count != len(arguments):
        fault = f"{name} takes {len(arguments)} arguments, not {count},"
        raise syntax_error(text, group.start, fault, f"Write {name}({', '.join(arguments)}).")
    _check_operands(text, name, truths, count)
    if name in _VARIADIC:
        output += [Apply(name, 2)] * group.commas
    elif name in SHORTHANDS:
        operands: list[Expression] = []
        for _ in arguments:
            start = operand_start(output, len(output))
            operands.insert(0, Expression(tuple(output[start:]), text))
            del output[start:]
        output += SHORTHANDS[name].written_out(*operands).postfix
        if len(output) > MAX_EXPRESSION_LENGTH:
            raise syntax_error(text, group.start, "functions nest too deeply", "Name parts under 'expressions'.")
    else:
        output.append(Apply(name, count))
        if name in LAWS and LAWS[name].capped:
            # A kink within the domain has to be a min, which the solver knows to round off.
            output += [1.0, Apply("min", 2)]
