"""Applies an event to the states of a simulation."""

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.domain_guards import GuardedModel
from krausen.dynamics.rate_error import RateError, explain
from krausen.dynamics.symbolic import column, evaluate_into
from krausen.problem.model import Event, Problem


def apply_event(
    problem: Problem, model: GuardedModel, event: Event, time: float, states: Floats, controls: Floats, sizes: Floats
) -> Floats:
    """The states after an event. Raises RateError if a new value is not finite."""
    names = [state.name for state in problem.states]
    function = model.cached_function(
        event.changes, lambda: model.function(column(model.scope(value) for _, value in event.changes))
    )
    values = np.empty(len(event.changes))
    evaluate_into(function, [states, controls, np.array([time]), sizes], [values])
    if not np.isfinite(values).all():
        equations = [(f"the value that the event `{event.name}` gives {name}", value) for name, value in event.changes]
        error = explain(problem, equations, time, states, controls)
        raise error or RateError(f"the event `{event.name}` has no finite result", time=time, origin=problem.origin)
    after = states.copy()
    after[[names.index(name) for name, _ in event.changes]] = values
    return after
