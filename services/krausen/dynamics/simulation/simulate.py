"""Simulates a problem.

Runs given controls through its model, and reports the states, the objective and the violations.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from krausen.base.presentable import with_provenance
from krausen.base.typing import Floats
from krausen.data.options import Reading
from krausen.dynamics.breakpoints import Breakpoints, breakpoints_of
from krausen.dynamics.domain_guards import GuardedModel, guarded_model
from krausen.dynamics.lowering.conserved import without_amounts
from krausen.dynamics.rate_error import RateError, explain, final_equations, moving_equations
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.simulation.controls import Controls, as_schedule, control_grid, with_choices
from krausen.dynamics.simulation.events import apply_event
from krausen.dynamics.simulation.integrator import AdaptiveIntegrator, Pieces
from krausen.dynamics.simulation.moves import move_cost, move_warnings
from krausen.dynamics.simulation.outputs import named_values, output_values, outside_bounds
from krausen.dynamics.simulation.peaks import Peak, PeakFinder, Stretches
from krausen.dynamics.simulation.record import Simulation as Simulation
from krausen.dynamics.simulation.violations import WARNING_THRESHOLD, ViolationMonitor, describe_violation
from krausen.dynamics.steady.target import with_target_resolved
from krausen.dynamics.symbolic import evaluate_into
from krausen.problem.features import recipe_features
from krausen.problem.model import Event, Problem, bounds_of
from krausen.problem.overrides import in_scenario, with_horizon, with_parameters
from krausen.problem.timetable import PhaseRun, event_run

# Pieces are integrated and checked this many at a time, so that memory does not grow with the sampling.
_CHUNK = 16384


@dataclass(frozen=True, eq=False)
class Scrutiny:
    """What the check of a solver's answer asks of a run, beyond a simulation."""

    # The fewest samples in a step.
    samples: int = 0
    # If it is a list, the run adds its peaks to it.
    peaks: list[Peak] | None = None
    # For a stepwise run, the states from which each step starts: a table for each scenario, with amounts as states.
    restarts: Sequence[Floats] = ()


_Runner = Callable[[Problem, Scrutiny], Simulation]


def simulate(
    problem: Problem,
    controls: Controls = None,
    *,
    steps: int | None = None,
    parameters: Mapping[str, float] | None = None,
    reading: Reading | None = None,
) -> Simulation:
    """Run the model under `controls`, without optimising.

    `controls` maps names to a number, to one value a step or to a Series, or is a result, a DataFrame, or the path of
    a schedule or of a result's JSON.
    A control that is left out takes its guess, else the middle of its range, else the allowed value nearest zero.
    `steps` sets the grid on which states are reported, and `parameters` overrides the problem's.
    An optimised parameter that is not overridden takes the value that the result or the file chose.
    `reading` settles what a table leaves open.
    """
    problem = stated = with_parameters(problem, parameters or {})
    schedule = as_schedule(problem, controls, reading)
    problem, unchosen = with_choices(problem, schedule)
    if recipe_features(problem):
        from krausen.dynamics.simulation.recipes import plan_from

        problem = with_horizon(problem, steps=steps)
        plan, warnings = plan_from(problem, schedule, keep_steps=steps is not None)
        simulation = run_recipe(problem, plan)
    else:
        keep_steps = steps is not None
        time, values, warnings = control_grid(with_horizon(problem, steps=steps), schedule, keep_steps=keep_steps)
        simulation = run_controls(problem, time, values)
    return with_provenance(replace(simulation, warnings=(*unchosen, *warnings, *simulation.warnings)), stated)


def run_controls(problem: Problem, time: Floats, controls: Floats, scrutiny: Scrutiny | None = None) -> Simulation:
    """Integrate over the increasing `time`, with one row of `controls` an interval. Raises RateError if it cannot."""
    time = np.asarray(time, dtype=np.float64)
    controls = np.asarray(controls, dtype=np.float64).reshape(len(time) - 1, len(problem.controls))
    if recipe_features(problem):
        phases = () if problem.phases else (PhaseRun("", 0.0, float(time[-1])),)
        return run_recipe(problem, RecipePlan(time[:-1], controls, phases), scrutiny)
    return _judged(problem, partial(_run_one, time=time, controls=controls), scrutiny or Scrutiny())


def run_recipe(problem: Problem, plan: RecipePlan, scrutiny: Scrutiny | None = None) -> Simulation:
    """Find a recipe's course under a plan, and simulate that. Raises RateError if it cannot."""
    # Only a recipe needs the compiler, which is slow to import.
    from krausen.dynamics.recipes.freezing import frozen
    from krausen.dynamics.simulation.recipes import course_of, thawed

    def run(problem: Problem, scrutiny: Scrutiny) -> Simulation:
        course = course_of(problem, plan)
        plain = frozen(course)
        return thawed(problem, course, plain, _run_one(plain.problem, scrutiny, plain.time, plain.controls))

    return _judged(problem, run, scrutiny or Scrutiny())


def _judged(problem: Problem, run_one: _Runner, scrutiny: Scrutiny) -> Simulation:
    """The run of a problem, in each of its scenarios, with warnings."""
    problem = with_target_resolved(problem)
    run = _run_scenarios(problem, run_one, scrutiny) if problem.scenarios else run_one(problem, scrutiny)
    time = run.time
    controls = np.array(list(run.controls.values())).reshape(len(run.controls), len(time) - 1).T
    broken = (
        describe_violation(v, problem.horizon.time_unit) for v in run.violations if v.relative > WARNING_THRESHOLD
    )
    return replace(
        run, warnings=(*move_warnings(problem, time, controls), *broken, *outside_bounds(problem, time, run.algebraics))
    )


def _run_scenarios(problem: Problem, run_one: _Runner, scrutiny: Scrutiny) -> Simulation:
    runs = []
    for index, scenario in enumerate(problem.scenarios):
        own = replace(scrutiny, restarts=scrutiny.restarts[index : index + 1])
        try:
            runs.append(replace(run_one(in_scenario(problem, scenario), own), name=scenario.name))
        except RateError as error:
            reason = f"in the scenario `{scenario.name}`, {error.reason}"
            raise RateError(reason, time=error.time, origin=error.origin, line=error.line) from None
    objective = None
    if problem.objective:
        worst = min if problem.objective.sense == "maximize" else max
        objectives = [run.objective or 0.0 for run in runs]
        objective = worst(objectives) if problem.scenario_objective == "worst" else sum(objectives) / len(runs)
    return replace(
        runs[0],
        name=problem.name,
        objective=objective,
        max_violation=max(run.max_violation for run in runs),
        violations=tuple(replace(each, scenario=run.name) for run in runs for each in run.violations),
        softened=tuple(replace(each, scenario=run.name) for run in runs for each in run.softened),
        parameters={parameter.name: parameter.value for parameter in problem.parameters},
        scenarios=tuple(runs),
    )


def _run_one(problem: Problem, scrutiny: Scrutiny, time: Floats, controls: Floats) -> Simulation:
    breakpoints = breakpoints_of(without_amounts(problem), time, controls)
    forced = breakpoints.problem
    initial = np.array([state.initial for state in forced.states])
    if 0 not in breakpoints.events:
        error = explain(forced, moving_equations(forced), float(time[0]), initial, breakpoints.forcing[0])
        if error:
            raise error
    model = guarded_model(forced, guard_poles=True)
    try:
        return _run(problem, model, breakpoints, scrutiny)
    except RateError:
        if not model.has_pole_guards:
            raise
    # A model whose denominators really do turn negative stops at the guard, and is run again without it.
    return _run(problem, guarded_model(forced, guard_poles=False), breakpoints, scrutiny)


def _run(problem: Problem, model: GuardedModel, breakpoints: Breakpoints, scrutiny: Scrutiny) -> Simulation:
    forced = breakpoints.problem
    time = breakpoints.time
    forcing = breakpoints.forcing
    grid = breakpoints.grid
    integrator = AdaptiveIntegrator(forced, model)
    monitors = [ViolationMonitor(forced, model, kind) for kind in ("state", "path", "final")]
    bounds, path, final = monitors
    finder = None if scrutiny.peaks is None else PeakFinder(integrator)
    states, jumps = _integrate(breakpoints, model, integrator, (bounds, path), scrutiny, finder)
    sizes = integrator.sizes[:-1]
    final.observe(time[-1:], states[-1:], forcing[-1:], sizes, weights=np.ones(1))
    if finder and scrutiny.peaks is not None:
        for monitor in monitors:
            finder.look_at(monitor, float(time[-1]), states[-1], forcing[-1], final=monitor is final)
        scrutiny.peaks.extend(finder.peaks())
    controls = forcing[grid[:-1], : len(problem.controls)]
    objective = final_objective(forced, model, integrator, float(time[-1]), forcing[-1])
    if problem.objective and objective is not None:
        penalties = path.penalty + final.penalty + move_cost(problem, controls)
        objective += penalties if problem.objective.sense == "minimize" else -penalties
    values = named_values(forced, model, time[grid], states[grid], forcing[grid], sizes)
    outputs = output_values(forced, model, time[grid], states[grid], forcing[grid], sizes)
    events = []
    for event, knot, sides in jumps:
        named = named_values(forced, model, time[[knot, knot]], sides, forcing[[knot, knot]], sizes)
        before, after = ({each.name: float(named[each.name][side]) for each in problem.states} for side in (0, 1))
        events.append(event_run(event, float(time[knot]), before, after))
    # A conserved state's bounds were watched as path constraints.
    own_bounds = {bound.text for state in problem.states if state.amount for bound in bounds_of(state)}
    broken = [violation for monitor in monitors for violation in monitor.violations(sizes, soft=False)]
    return Simulation(
        name=problem.name,
        time=time[grid],
        states={state.name: values[state.name] for state in problem.states},
        controls={control.name: controls[:, index] for index, control in enumerate(problem.controls)},
        objective=objective,
        max_violation=max(monitor.max_violation for monitor in monitors),
        violations=tuple(
            replace(each, kind="state") if each.kind == "path" and each.constraint in own_bounds else each
            for each in broken
        ),
        parameters={parameter.name: parameter.value for parameter in problem.parameters},
        warnings=(),
        softened=tuple(violation for monitor in monitors for violation in monitor.violations(sizes, soft=True)),
        algebraics={algebraic.name: values[algebraic.name] for algebraic in problem.algebraics},
        outputs={each.name: outputs[each.name] for each in problem.definitions},
        events=tuple(events),
    )


def _integrate(
    breakpoints: Breakpoints,
    model: GuardedModel,
    integrator: AdaptiveIntegrator,
    monitors: Sequence[ViolationMonitor],
    scrutiny: Scrutiny,
    finder: PeakFinder | None,
) -> tuple[Floats, list[tuple[Event, int, Floats]]]:
    """The states at each of the breakpoints' times, after the events there, and each event with its place and sides.

    `monitors`, of which the first is that of the states' bounds, see all that lies between.
    """
    time = breakpoints.time
    forcing = breakpoints.forcing
    weights = breakpoints.weights
    end = len(time) - 1
    states = np.empty((end + 1, len(breakpoints.problem.states)))
    states[0] = integrator.point[:-1]

    jumps = []

    def show(knots: slice) -> None:
        on_grid = weights[knots] > 0
        for monitor in monitors:
            for chosen, weight in ((on_grid, weights[knots][on_grid]), (~on_grid, None)):
                points = time[knots][chosen], states[knots][chosen], forcing[knots][chosen]
                monitor.observe(*points, integrator.sizes[:-1], weights=weight)

    def jump(knot: int) -> None:
        for order, event in enumerate(breakpoints.events.get(knot, ())):
            sizes = integrator.sizes[:-1]
            if order:
                # A tank may overflow between two events at one time.
                monitors[0].observe(time[knot, None], states[knot, None], forcing[knot, None], sizes)
            before = states[knot].copy()
            states[knot] = apply_event(
                breakpoints.problem, model, event, time[knot], states[knot], controls=forcing[knot], sizes=sizes
            )
            integrator.jump(states[knot])
            jumps.append((event, knot, np.array([before, states[knot]])))

    restarts = np.full_like(states, np.nan)
    if scrutiny.restarts:
        restarts[breakpoints.grid] = scrutiny.restarts[0]
    pieces = _pieces_an_interval(end, scrutiny.samples)
    for first, last in pairwise(sorted({*range(0, end, _CHUNK // pieces), *breakpoints.events, end})):
        jump(first)
        held = np.repeat(forcing[first:last], pieces, axis=0)
        fine = time[first:last, None] + np.diff(time[first : last + 1])[:, None] * (np.arange(pieces) / pieces)
        fine = np.append(fine, time[last])
        begun = np.full((len(held), states.shape[1]), np.nan)
        begun[::pieces] = restarts[first:last]
        reached = integrator.cover(Pieces(fine[:-1], np.diff(fine), held, begun))[:, :-1]
        states[first + 1 : last + 1] = reached[pieces - 1 :: pieces]
        show(slice(first, last))
        for monitor in monitors:
            monitor.observe(fine[1:], reached, held, integrator.sizes[:-1])
        if finder:
            starts = np.where(np.isnan(begun[::pieces]), states[first:last], begun[::pieces])
            stretches = Stretches(
                time=np.column_stack([time[first:last], fine[1:].reshape(-1, pieces)]),
                states=np.concatenate([starts[:, None], reached.reshape(last - first, pieces, -1)], axis=1),
                controls=forcing[first:last],
            )
            finder.search(monitors, stretches)
    jump(end)
    show(slice(end, None))
    return states, jumps


def _pieces_an_interval(steps: int, wanted: int) -> int:
    """The pieces to cut a step into: 1,024 or more in all, and 4 or as `wanted`, until the steps are very short."""
    return max(-(-1024 // steps), min(max(4, wanted), 65536 // steps), 2)


def final_objective(
    problem: Problem, model: GuardedModel, integrator: AdaptiveIntegrator, time: float, controls: Floats
) -> float | None:
    """The objective without penalties, at the integrator's present point. None if the problem has none."""
    if problem.objective is None:
        return None
    states = integrator.point[:-1]
    value = np.empty(1)
    function = model.function(model.scope(problem.objective.final))
    evaluate_into(function, [states, controls, np.array([time]), integrator.sizes[:-1]], [value])
    if not np.isfinite(value[0]):
        error = explain(problem, final_equations(problem), time, states, controls)
        raise error or RateError("the objective is not finite", time=time, origin=problem.origin)
    return float(value[0] + integrator.point[-1])
