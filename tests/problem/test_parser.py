import math
import operator
import random

import pytest

from krausen.problem.expressions.expression import Apply
from krausen.problem.expressions.parser import parse_constraints, parse_expression

BINARY = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": math.pow}
UNARY = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "tanh", "sin", "cos")} | {"abs": abs}
OPERATIONS = BINARY | UNARY | {"neg": operator.neg, "min": min, "max": max}
VALUES = {"a": 2.0, "b": 3.0, "μ": 0.5, "CO₂": 7.0, "t": 4.0}


def value_of(text):
    return parse_expression(text).evaluate(VALUES, OPERATIONS, float)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7", 7),
        ("1e-5", 0.00001),
        (".5 + 2. + 1E+2", 102.5),
        ("-a^2", -4),
        ("(-a)^2", 4),
        ("a*b^2", 18),
        ("a^b^2", 512),
        ("a**b**2", 512),
        ("a^-1*b", 1.5),
        ("a^-a^2", 1 / 16),
        ("10 - b - a", 5),
        ("12/b/a", 2),
        ("12/b*a", 8),
        ("a*-b + +1", -5),
        ("--a", 2),
        ("cos(pi) + cos(π)", -2),
        ("min(b, t, a) + max(a, -b)", 4),
        ("max(0,5*a)", 10),
        ("min(max(a, b), abs(-t))", 3),
        ("−a × b ÷ t · 2 – 1", -4),
        ("a\u00a0+\u2009b\n+ 1", 6),
        ("1e−2", 0.01),
        ("2×10⁻³ + b²", 9.002),
        ("（a＋１）＊２", 6),
        ("μ*CO₂", 3.5),
    ],
)
def test_value(text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-15)


def random_expression(rng, depth):
    """Text with the fewest parentheses that the documented rules allow, its precedence, and its value."""
    if depth == 0 or rng.random() < 0.15:
        name, number = rng.choice(list(VALUES)), round(rng.uniform(0.1, 3), 2)
        return (name, 5, VALUES[name]) if rng.random() < 0.5 else (str(number), 5, number)

    def operand(least):
        text, precedence, value = random_expression(rng, depth - 1)
        return (text if precedence >= least else f"({text})"), value

    kind = rng.choice([*BINARY, *BINARY, "neg", "call", "min", "max"])
    if kind == "neg":
        text, value = operand(3)
        return f"-{text}", 3, -value
    if kind == "call":
        name, (text, value) = rng.choice(list(UNARY)), operand(0)
        return f"{name}({text})", 5, UNARY[name](value)
    if kind in ("min", "max"):
        texts, values = zip(*(operand(0) for _ in range(rng.randint(2, 4))), strict=True)
        return f"{kind}({', '.join(texts)})", 5, OPERATIONS[kind](values)
    own, least_left, least_right = (1, 1, 2) if kind in "+-" else (2, 2, 3) if kind in "*/" else (4, 5, 3)
    (left, first), (right, second) = operand(least_left), operand(least_right)
    symbol = rng.choice({"^": ["^", "**"], "*": "*×·", "/": "/÷", "-": "-−", "+": "+"}[kind])
    space = rng.choice(["", " "])
    return f"{left}{space}{symbol}{space}{right}", own, BINARY[kind](first, second)


@pytest.mark.parametrize("seed", range(5))
def test_random_expressions_have_the_value_of_the_tree_they_were_printed_from(seed):
    rng, checked = random.Random(seed), 0
    while checked < 400:
        try:
            text, _, expected = random_expression(rng, 5)
        except (ArithmeticError, ValueError):
            continue
        assert value_of(text) == expected, text
        checked += 1


def test_long_and_deep_expressions_need_no_recursion():
    assert value_of(" + ".join(["a"] * 20_000)) == 40_000
    assert value_of("-" * 20_001 + "a") == -2
    assert value_of("a" + "^1" * 20_000) == 2
    assert value_of("abs(" * 1000 + "a" + ")" * 1000) == 2


def test_a_declared_name_wins_over_a_constant_and_may_start_with_a_digit():
    assert parse_expression("pi*3HB", {"pi", "3HB"}).postfix == ("pi", "3HB", Apply("*", 2))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "empty"),
        ("2a", "'2*a'"),
        ("a b", "'a*b'"),
        ("2(a + b)", "'2*('"),
        ("(a)(b)", "')*('"),
        ("mu(a)", "'mu*(...)'"),
        ("piecewise(a)", "Write if"),
        ("sqr(a)", "Did you mean 'sqrt'?"),
        ("exp a", "exp(x)"),
        ("exp(a, b)", "one argument"),
        ("exp()", "missing before ')'"),
        ("min(a)", "two or more"),
        ("min(a,, b)", "missing before ','"),
        ("0,5*a", "decimal point"),
        ("max(a, 0,5)", "decimal comma"),
        ("max(0,5, a)", "decimal comma"),
        ("1 000", "no spaces"),
        ("1.2.3", "one decimal point"),
        ("a, b", "comma is out of place"),
        ("(a", "never closed"),
        ("a)", "closes nothing"),
        ("a +", "missing after '+'"),
        ("* a", "missing before '*'"),
        ("dx = a", "right-hand side"),
        ("[a]*b", "round parentheses"),
        ("√a", "sqrt("),
        ("1e999", "too large"),
        ("__import__('os')", "has no meaning"),
        ("(" * 1001 + "a" + ")" * 1001, "limit of 1,000"),
        ("a+" * 50_000 + "a", "limit of 100,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_is_explained(text, said, refusal):
    assert said in str(refusal(parse_expression, text))


@pytest.mark.parametrize(
    ("symbol", "relation"),
    [*((s, "<=") for s in ("<=", "<", "≤", "=<")), *((s, ">=") for s in (">=", ">", "≥")), ("==", "=="), ("=", "==")],
)
def test_a_constraint_keeps_its_text(symbol, relation):
    (constraint,) = parse_constraints(f" a×b {symbol} −1 ")
    assert (constraint.text, constraint.relation) == (f"a×b {symbol} −1", relation)
    assert (constraint.left.text, constraint.right.postfix) == ("a×b", (1.0, Apply("neg", 1)))


def test_a_chain_is_one_constraint_for_each_comparison():
    low, high = parse_constraints("1 <= a*b <= t")
    assert (low.text, high.text) == ("1 <= a*b", "a*b <= t")
    assert low.right.postfix == high.left.postfix == ("a", "b", Apply("*", 2))


@pytest.mark.parametrize(
    ("text", "said"), [("a", "compares nothing"), ("a <=", "side"), ("a <> 1", "side"), ("a != 1", "Compare with")]
)
def test_a_faulty_constraint_is_explained(text, said, refusal):
    assert said in str(refusal(parse_constraints, text))
