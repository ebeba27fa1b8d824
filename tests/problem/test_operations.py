"""Every operation of the table gives the same value in every arithmetic, compiled code included."""

import math
import random

import casadi as ca
import numpy as np
import pytest

from krausen.codegen import LANES, formula, native
from krausen.codegen.arrays import array_at
from krausen.codegen.builder import ModuleBuilder
from krausen.codegen.values import VECTOR
from krausen.dynamics.symbolic import OPERATIONS as SYMBOLIC
from krausen.dynamics.symbolic import smooth_operations
from krausen.problem.expressions.expression import value_of
from krausen.problem.expressions.operations import OPERATIONS, Syntax, array_arithmetic
from krausen.problem.expressions.parser import parse_expression
from krausen.problem.expressions.terms import apply

SAMPLES = 50 * LANES


def operands(name):
    """A row for each operand: both signs over four decades, with whole numbers, zeros and ties among them."""
    rng = random.Random(name)

    def draw():
        return rng.randint(-2, 2) if rng.random() < 0.3 else rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 1)

    return np.array([[draw() for _ in range(SAMPLES)] for _ in range(OPERATIONS[name].arity)], dtype=float)


def in_floats(name, rows):
    return np.array([value_of(apply(name, *point), {}) for point in rows.T.tolist()])


def in_symbols(form, rows):
    symbols = ca.SX.sym("x", len(rows))
    return ca.Function("f", [symbols], [form(*ca.vertsplit(symbols))])(rows).full().ravel()


def in_machine_code(form, rows):
    symbols = ca.SX.sym("x", len(rows))
    module = ModuleBuilder()
    code = module.function("f", "ptr", "ptr", "ptr")
    _, given, found = code.arguments
    (values,) = formula.Formula([symbols], [form(*ca.vertsplit(symbols))])(
        code, array_at(given, VECTOR, len(rows)).read()
    )
    array_at(found, VECTOR, 1).write(values)
    library = native.Library(native.compile_object(str(module)))
    results = np.empty((SAMPLES // LANES, LANES))
    for result, block in zip(results, np.split(rows, len(results), axis=1), strict=True):
        lanes = np.ascontiguousarray(block)
        library.function("f", 3, 0)(0, lanes.ctypes.data, result.ctypes.data)
    return results.ravel()


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_agrees_across_the_arithmetics(name):
    rows = operands(name)
    expected = in_floats(name, rows)
    defined = np.isfinite(expected)
    with np.errstate(all="ignore"):
        arrays = array_arithmetic(np)[name](*rows)

    assert defined.sum() > SAMPLES / 4
    for found in (arrays, in_symbols(SYMBOLIC[name], rows), in_machine_code(SYMBOLIC[name], rows)):
        assert found[defined] == pytest.approx(expected[defined], rel=1e-13)
        assert not np.isfinite(found[~defined]).any()


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_solvers_form_differs_only_at_a_kink_and_by_half_its_width(name):
    rows = operands(name)
    # The solver moves a root's operand a hair off zero.
    rows = rows[:, rows[0] != 0] if OPERATIONS[name].regularised else rows
    expected = in_floats(name, rows)
    defined = np.isfinite(expected)
    kinks = []
    found = in_symbols(smooth_operations({0: ca.SX(1e-3)}, kinks)[name], rows)

    assert len(kinks) == (1 if OPERATIONS[name].has_kink else 0)
    if kinks:
        assert np.abs(found - expected).max() == pytest.approx(5e-4)
    else:
        assert found[defined] == pytest.approx(expected[defined], rel=1e-13)


@pytest.mark.parametrize("name", [name for name, each in OPERATIONS.items() if not each.precedence and name != "if"])
def test_the_parser_takes_exactly_the_functions_of_the_table(name, refusal):
    arguments = "abcd"[: OPERATIONS[name].arity]
    call = f"{name}({', '.join(arguments)})"
    if OPERATIONS[name].syntax is Syntax.INTERNAL:
        assert "is not a function" in str(refusal(parse_expression, call))
    else:
        assert parse_expression(call) == apply(name, *arguments)


@pytest.mark.parametrize("name", formula._FROM_LIBM)
def test_casadis_other_functions_compile(name):
    rows = np.linspace(0.1, 0.9, SAMPLES)[None] + (1 if name == "acosh" else 0)
    expected = list(map(getattr(math, name), rows[0]))

    assert in_machine_code(getattr(ca, name), rows) == pytest.approx(expected, rel=1e-14)
