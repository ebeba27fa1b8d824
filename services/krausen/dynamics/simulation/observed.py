"""Judges an observed run, whose states are known at some times: its objective and its violations.

Nothing is integrated.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME, breakpoints_of
from krausen.dynamics.domain_guards import guarded_model
from krausen.dynamics.simulation.moves import move_cost
from krausen.dynamics.simulation.outputs import named_values, output_values
from krausen.dynamics.simulation.simulate import Simulation
from krausen.dynamics.simulation.violations import Violation, ViolationMonitor
from krausen.dynamics.steady.target import with_target_resolved
from krausen.dynamics.symbolic import evaluate_into
from krausen.problem.expressions.expression import Expression
from krausen.problem.model import Problem


def observed_run(problem: Problem, time: Floats, states: Mapping[str, Floats], controls: Floats) -> Simulation:
    """The run as a `Simulation`. Its integral is by the trapezoid rule. Raises RateError where a limit has no value."""
    problem = with_target_resolved(problem)
    problem = replace(problem, states=tuple(replace(each, amount=None) for each in problem.states), events=())
    breakpoints = breakpoints_of(problem, time, controls)
    forced = breakpoints.problem
    knots = breakpoints.time
    forcing = breakpoints.forcing
    grid = breakpoints.grid
    model = guarded_model(forced, guard_poles=False)
    points = np.column_stack([np.interp(knots, time, states[each.name]) for each in problem.states])
    peaks = np.abs(points).max(axis=0)
    sizes = np.where(peaks > 0, peaks, 1.0)

    def evaluated(expression: Expression | None, at: slice, held: slice) -> Floats:
        values = np.empty(len(knots[at]))
        function = model.function(model.scope(expression)).map(len(values))
        evaluate_into(function, [points[at], forcing[held], knots[at], np.tile(sizes, len(values))], [values])
        return values

    starts = slice(None, -1)
    ends = slice(1, None)
    last = slice(-1, None)
    monitors = [ViolationMonitor(forced, model, kind) for kind in ("state", "path", "final")]
    bounds, path, final = monitors
    for monitor in (bounds, path):
        monitor.observe(time, points[grid], forcing[grid], sizes, weights=breakpoints.weights[grid])
    final.observe(time[last], points[last], forcing[last], sizes, weights=np.ones(1))
    objective = None
    if goal := problem.objective:
        heights = evaluated(goal.integral, starts, starts) + evaluated(goal.integral, ends, starts)
        objective = float(evaluated(goal.final, last, last)[0] + np.diff(knots) @ heights / 2)
        penalties = path.penalty + final.penalty + move_cost(problem, controls)
        objective += penalties if goal.sense == "minimize" else -penalties
    values = named_values(forced, model, time, points[grid], forcing[grid], sizes)
    outputs = output_values(forced, model, time, points[grid], forcing[grid], sizes)
    return Simulation(
        name=problem.name,
        time=time,
        states=dict(states),
        controls={each.name: controls[:, index] for index, each in enumerate(problem.controls)},
        objective=objective,
        max_violation=max(monitor.max_violation for monitor in monitors),
        violations=tuple(each for monitor in monitors for each in monitor.violations(sizes, soft=False)),
        parameters={each.name: each.value for each in problem.parameters},
        warnings=(),
        softened=tuple(each for monitor in monitors for each in monitor.violations(sizes, soft=True)),
        algebraics={each.name: values[each.name] for each in problem.algebraics},
        outputs={each.name: outputs[each.name] for each in problem.definitions if " " not in each.name},
    )


def timed_violations(problem: Problem, run: Simulation) -> list[Violation]:
    """The limits at given times that a run broke. Between its points, the states are taken to be linear."""
    unbounded = tuple(replace(each, min=-np.inf, max=np.inf) for each in problem.states)
    bare = replace(problem, states=unbounded, objective=None, final_constraints=(), steady_target=None)
    instant = SAME_TIME * problem.horizon.duration
    found: list[Violation] = []
    for limit in problem.timed_limits:
        if limit.time <= run.time[-1] + instant:
            time = limit.time + np.array([0.0, instant])
            states = {name: np.interp(time + instant, run.time, values) for name, values in run.states.items()}
            step = min(int(np.searchsorted(run.time, time[1])), len(run.time) - 1) - 1
            controls = np.array([[values[step] for values in run.controls.values()]])
            found += observed_run(
                replace(bare, path_constraints=(limit.constraint,)), time, states, controls
            ).violations
    return found
