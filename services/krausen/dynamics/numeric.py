"""Evaluates a problem's expressions in NumPy, at one point or along a trajectory. NaN and infinity raise no warning."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from krausen.problem.dependencies import AlgebraicBlock, all_dependencies, direct_dependencies, solving_order
from krausen.problem.expressions.expression import PHASE_TIME, TIME, Expression
from krausen.problem.expressions.operations import array_arithmetic
from krausen.problem.model import Definition, Input, Problem

_ARITHMETIC = array_arithmetic(np)


def values_at(
    problem: Problem, time: Any, states: Iterable[Any], controls: Iterable[Any], given: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The value of every name. The time, each state and each control are numbers, or arrays of one length.

    So are the values in `given`, which replace those of parameters.
    """
    # A name that the file declares replaces `t_phase`. Here the whole run counts as one phase.
    values = {TIME: np.float64(time), PHASE_TIME: np.float64(time)}
    values.update({state.name: np.float64(value) for state, value in zip(problem.states, states, strict=True)})
    values.update({item.name: np.float64(value) for item, value in zip(problem.controls, controls, strict=True)})
    values.update({parameter.name: np.float64(parameter.value) for parameter in problem.parameters})
    values.update({table.name: input_values(table, values[TIME]) for table in problem.inputs})
    values.update(given or {})
    for entry in solving_order(problem):
        _add_values(entry, values)
    return values


def initial_value(problem: Problem, start: Expression, parameters: Mapping[str, Any]) -> Any:
    """A state's `initial_expression` under these parameters. That of an amount may read algebraic states."""
    values = dict(parameters)
    if not values.keys() >= set(start.names):
        needed = all_dependencies([start], direct_dependencies(problem))
        for entry in solving_order(problem):
            if isinstance(entry, AlgebraicBlock) and needed.issuperset(entry.names):
                _add_values(entry, values)
    return evaluate(start, values)


def _add_values(entry: Definition | AlgebraicBlock, values: dict[str, Any]) -> None:
    if isinstance(entry, Definition):
        values[entry.name] = evaluate(entry.expression, values)
        return
    # CasADi is slow to import, and only algebraic states need it here.
    from krausen.dynamics.symbolic import block_function, evaluate_into

    given = np.broadcast_arrays(0.0, *(values[name] for name in entry.given))
    roots = np.empty((*given[0].shape, len(entry.names)))
    evaluate_into(block_function(entry).map(given[0].size), [np.stack(given, axis=-1)[..., 1:]], [roots])
    values.update(zip(entry.names, roots.T, strict=True))
    for definition in entry.definitions:
        _add_values(definition, values)


def input_values(table: Input, time: Any) -> Any:
    """An input's values at one time, or at an array of times."""
    if table.interpolation == "linear":
        return np.interp(time, table.times, table.values)
    return np.array(table.values)[np.maximum(np.searchsorted(table.times, time, side="right") - 1, 0)]


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    """An expression's value, given those of the names that it reads."""
    with np.errstate(all="ignore"):
        return expression.evaluate(values, _ARITHMETIC, np.float64)
