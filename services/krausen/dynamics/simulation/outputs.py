"""The values of the states, the algebraic states and the named expressions along a simulation, by name."""

from collections.abc import Iterator, Mapping

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.domain_guards import GuardedModel
from krausen.dynamics.rate_error import RateError, explain
from krausen.dynamics.symbolic import column, evaluate_into
from krausen.problem.expressions.terms import term
from krausen.problem.model import Problem

# A root may be over its bound by this share of its largest value, through rounding.
_NOISE = 1e-6


def named_values(
    problem: Problem, model: GuardedModel, time: Floats, states: Floats, controls: Floats, sizes: Floats
) -> dict[str, Floats]:
    """Every state and algebraic state, given a point a row. Raises RateError where an equation has no solution."""
    values = {state.name: states[:, index] for index, state in enumerate(problem.states)}
    # Names with a space are copies that hold at one moment only.
    if names := [algebraic.name for algebraic in problem.algebraics if " " not in algebraic.name]:
        function = model.cached_function(
            "algebraics", lambda: model.function(column(map(model.scope.values.__getitem__, names)))
        )
        roots = np.empty((len(time), len(names)))
        evaluate_into(function.map(len(time)), [states, controls, time, np.tile(sizes, len(time))], [roots])
        if not np.isfinite(roots).all():
            row, index = np.argwhere(~np.isfinite(roots))[0]
            label = f"the algebraic state {names[index]}"
            now = float(time[row])
            error = explain(problem, [(label, term(names[index]))], now, states[row], controls[row])
            raise error or RateError(f"{label} is not finite", time=now, origin=problem.origin)
        values.update(zip(names, np.ascontiguousarray(roots.T), strict=True))
    return values


def output_values(
    problem: Problem, model: GuardedModel, time: Floats, states: Floats, controls: Floats, sizes: Floats
) -> dict[str, Floats]:
    """Every named expression, given a point a row. One that has no value at a point is NaN there."""
    names = [each.name for each in problem.definitions]
    values = np.empty((len(time), len(names)))
    if names:
        function = model.cached_function(
            "outputs", lambda: model.function(column(map(model.scope.values.__getitem__, names)))
        )
        evaluate_into(function.map(len(time)), [states, controls, time, np.tile(sizes, len(time))], [values])
    return dict(zip(names, np.ascontiguousarray(values.T), strict=True))


def outside_bounds(problem: Problem, time: Floats, algebraics: Mapping[str, Floats]) -> Iterator[str]:
    """Warnings about algebraic states outside their bounds. A linear equation's one root is taken wherever it lies."""
    for algebraic in problem.algebraics:
        values = algebraics[algebraic.name]
        violations = np.maximum(algebraic.min - values, values - algebraic.max)
        at = int(violations.argmax())
        if violations[at] > _NOISE * np.abs(values).max():
            yield (
                f"The algebraic state {algebraic.name} is {values[at]:.6g} at t = {time[at]:.6g} "
                f"{problem.horizon.time_unit}, outside its min and max, which only choose among solutions. "
                "To limit it, write a path constraint."
            )
