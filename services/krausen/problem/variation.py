"""`Problem.replace`: a changed problem whose text says the same, since only the text travels to the services."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, number_text, quoted
from krausen.problem.file.edit import edit_source, horizon_edits, parameter_edits
from krausen.problem.model import Problem
from krausen.problem.overrides import with_horizon, with_parameters
from krausen.problem.reader import loads


def varied(
    problem: Problem,
    parameters: Mapping[str, float] | None,
    initial: Mapping[str, float] | None,
    duration: float | Mapping[str, float] | None,
    steps: int | None,
) -> Problem:
    """The problem with these changes, and with any overrides that it had, written into its text."""
    stated = loads(problem.source, problem.origin) if problem.source else problem
    grid = problem.horizon
    overridden = {each.name: each.value for each in problem.parameters if each not in stated.parameters}
    rebuilt = with_horizon(with_parameters(stated, overridden), grid.steps, grid.method, grid.substeps)
    if not problem.source or rebuilt != problem:
        reason = "this problem is not the one that its text describes. Start from one that krausen.load or loads gave."
        raise InputError(reason, origin=problem.origin)
    values = overridden | _by_name("parameters", parameters)
    # An initial value that is replaced no longer follows the parameters.
    starts = _by_name("initial", initial)
    states = tuple(replace(x, initial_expression=None) if x.name in starts else x for x in stated.states)
    changed = with_parameters(replace(stated, states=states), values)
    edits = parameter_edits(
        problem.source, {each.name: number_text(each.value) for each in changed.parameters if each.name in values}
    )
    for each in stated.parameters:
        if each.optimize and each.name in values:
            edits["model", "parameters", each.name, "optimize"] = "false"
    names = [state.name for state in problem.states]
    for name, value in starts.items():
        if name not in names:
            hint = did_you_mean(str(name), names) or f"The states are {listed(names)}."
            raise InputError(f"{quoted(str(name))} is not a state. {hint}", origin=problem.origin)
        edits["model", "states", name, "initial"] = _text(value, f"the initial value of {quoted(name)}")
    grid = with_horizon(problem, steps).horizon
    horizon: dict[str, Any] = {
        key: str(getattr(grid, key))
        for key in ("steps", "method", "substeps")
        if getattr(grid, key) != getattr(stated.horizon, key)
    }
    if isinstance(duration, Mapping):
        horizon["duration"] = {str(key): _text(value, f"the duration's {key}") for key, value in duration.items()}
    elif duration is not None:
        horizon["duration"] = _text(duration, "the duration")
    source, more, section = horizon_edits(problem.source, horizon)
    text, _ = edit_source(source, edits | more, section)
    try:
        return replace(loads(text, problem.origin), notes=problem.notes)
    except InputError as error:
        raise InputError(f"with these changes, {error.reason}", origin=problem.origin) from None


def _by_name(option: str, given: Any) -> dict[str, Any]:
    """A mapping, or a Series such as a row of a table of cases."""
    if given is not None and not hasattr(given, "items"):
        raise InputError(f"{option} cannot be {given!r}. Give a mapping from names to numbers.")
    return {} if given is None else dict(given.items())


def _text(value: object, what: str) -> str:
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise InputError(f"{what} cannot be {value!r}. Give a number.")
    return number_text(float(value))
