"""A run as it is drawn: every name at both ends of each step, so that a jump shows both its sides."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.errors import InputError
from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME, snap_to
from krausen.dynamics.numeric import evaluate, values_at
from krausen.dynamics.simulation.simulate import Simulation, simulate
from krausen.optimize.result import Result
from krausen.problem.expressions.expression import PHASE_TIME
from krausen.problem.model import Problem, measurable

# A phase is drawn on at least this many steps.
_FEWEST_STEPS = 120
# Of a longer run, only about this many points are evaluated.
_MOST_POINTS = 50_000


class Traces(NamedTuple):
    """Each time is there twice, but for the first."""

    time: Floats
    values: dict[str, Floats]
    # At each point, the index of the phase that it belongs to.
    phases: NDArray[np.intp]


def traces_of(problem: Problem, run: Result | Simulation) -> Traces:
    run = _with_finer_phases(problem, run)
    grid = run.time[:: 1 + len(run.time) // _MOST_POINTS]
    moments = snap_to(run.time, SAME_TIME * run.time[-1], np.array([each.time for each in run.events]))
    knots = np.unique(np.concatenate([grid, run.time[-1:], moments]))
    places = np.searchsorted(knots, moments).tolist()
    time = np.repeat(knots, 2)[1:]
    states = []
    for state in problem.states:
        # For each knot, the value that arrives and the one that leaves.
        sides = np.repeat(np.interp(knots, run.time, run.states[state.name]), 2).reshape(-1, 2)
        for place, event in reversed(list(zip(places, run.events, strict=True))):
            sides[place, 0] = event.before[state.name]
        for place, event in zip(places, run.events, strict=True):
            sides[place, 1] = event.after[state.name]
        states.append(sides.ravel()[1:])
    middles = np.append(np.repeat((knots[:-1] + knots[1:]) / 2, 2), knots[-1])
    steps = (np.searchsorted(run.time, middles, side="right") - 1).clip(max=len(run.time) - 2)
    starts = np.array([each.start for each in run.phases] or [0.0])
    phases = np.searchsorted(starts, middles, side="right") - 1
    given: dict[str, Any] = {name: np.float64(value) for name, value in run.parameters.items()}
    constants = dict(given)
    for index, phase in enumerate(problem.phases):
        given.update(
            (name, np.where(phases == index, evaluate(x, constants), given[name])) for name, x in phase.parameters
        )
    if PHASE_TIME not in (*measurable(problem), *given, *run.controls, *(each.name for each in problem.inputs)):
        given[PHASE_TIME] = time - starts[phases]
    values = values_at(problem, time, states, [run.controls[each.name][steps] for each in problem.controls], given)
    return Traces(time, {name: np.broadcast_to(x, time.shape) for name, x in values.items()}, phases)


def _with_finer_phases(problem: Problem, run: Result | Simulation) -> Result | Simulation:
    """A phase of one step has only its ends in a result."""
    if run.phases and any((each.steps or problem.horizon.steps) < _FEWEST_STEPS for each in problem.phases):
        phases = (replace(x, steps=max(x.steps or problem.horizon.steps, _FEWEST_STEPS)) for x in problem.phases)
        with suppress(InputError):
            return simulate(replace(problem, phases=tuple(phases)), run)
    return run
