"""Builds a `Problem` from a file of the right shape, checking what the schema cannot: names, ranges and sizes.

`entries` reads the single variables and inputs, and `events` and `phases` what they are named for.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from krausen.base.errors import InputError
from krausen.base.messages import listed, number_text, quoted
from krausen.problem import horizon
from krausen.problem.dependencies import in_dependency_order, names_read, solving_order
from krausen.problem.expressions.expression import PHASE_TIME, Expression
from krausen.problem.expressions.names import check_label
from krausen.problem.file import schema
from krausen.problem.file.context import BuildContext
from krausen.problem.file.document import Null, YamlNode
from krausen.problem.file.entries import VariableReader, read_algebraic, read_input, read_parameter
from krausen.problem.file.events import check_within_run, read_event
from krausen.problem.file.phases import check_laws, read_phases, typical_duration
from krausen.problem.horizon import check_size
from krausen.problem.limits import MAX_STATES_TIMES_SCENARIOS
from krausen.problem.model import Horizon, Objective, Phase, Problem, Scenario, SteadyGoal, SteadyTarget, TimedLimit
from krausen.problem.overrides import with_parameters
from krausen.problem.steady_goal import check_autonomous

# The least `within` of a steady-state target, whose limits are rounded to seven digits.
_NARROWEST_TARGET = 1e-6


def build_problem(file: schema.ProblemFile, document: YamlNode, *, name: str, origin: str, source: str) -> Problem:
    """The problem of a validated file. `name` is used if the file gives none."""
    context = BuildContext(document, source)
    model = file.model
    context.declare(model)
    constraints = file.constraints or schema.ConstraintsSection()
    if file.phases:
        context.clocks.append(PHASE_TIME)
    phases = read_phases(context, file.phases)
    span = _horizon(context, file, phases)
    longest = sum(phase.longest for phase in phases) or (span.duration_range or [span.duration])[-1]
    parameters = tuple(read_parameter(context, *item) for item in model.parameters.items())
    inputs = tuple(read_input(context, key, entry, span) for key, entry in model.inputs.items())
    variables = VariableReader(context, parameters, inputs)
    problem = Problem(
        name=file.name or name,
        description=file.description or "",
        states=tuple(variables.state(*item) for item in model.states.items()),
        controls=tuple(variables.control(key, entry or schema.ControlEntry()) for key, entry in model.controls.items()),
        parameters=parameters,
        definitions=in_dependency_order(
            {key: context.expression(text, ("model", "expressions", key)) for key, text in model.expressions.items()}
        ),
        objective=_objective(context, file.objective),
        path_constraints=(*context.constraints(constraints.path, ("constraints", "path")), *variables.moving_bounds),
        final_constraints=context.constraints(constraints.final, ("constraints", "final")),
        horizon=span,
        algebraics=tuple(read_algebraic(context, *item) for item in model.algebraics.items()),
        inputs=inputs,
        events=tuple(read_event(context, key, entry, longest) for key, entry in model.events.items()),
        phases=phases,
        timed_limits=tuple(_timed_limits(context, constraints.at, longest)),
        origin=origin,
        source=source,
    )
    _check_structure(context, problem)
    check_laws(context, problem)
    if file.scenarios:
        problem = _with_scenarios(context, problem, file.scenarios)
    if constraints.steady_state:
        problem = _with_steady_target(context, problem, constraints.steady_state)
    return problem


def _timed_limits(context: BuildContext, entries: list[schema.TimedEntry], longest: float) -> Iterator[TimedLimit]:
    for index, entry in enumerate(entries):
        path = ("constraints", "at", index)
        check_within_run(context, entry.time, longest, (*path, "time"))
        for constraint in context.constraints([entry.limit], path):
            yield TimedLimit(entry.time, replace(constraint, text=f"{constraint.text} at t = {entry.time:.12g}"))


def _objective(context: BuildContext, section: schema.ObjectiveSection | None) -> Objective | None:
    if section is None:
        return None
    if (goal := section.maximize or section.minimize) is None:
        context.refuse(("objective",), f"it is empty. Write it like {section.sample}, or remove it.")
    if section.maximize and section.minimize:
        context.refuse(
            ("objective", "minimize"),
            "there is a maximize too. Keep one, and move the other's terms there with a minus.",
        )
    sense: Literal["maximize", "minimize"] = "maximize" if section.maximize else "minimize"

    def part(key: str, text: str | None) -> Expression | None:
        is_absent = text is None or (isinstance(text, Null) and text not in context.declared)
        return None if is_absent else context.expression(str(text), ("objective", sense, key))

    final = part("final", goal.final)
    integral = part("integral", goal.integral)
    if final is None and integral is None:
        context.refuse(("objective", sense), f"it has neither final nor integral. Write it like {goal.sample}.")
    return Objective(sense, final, integral)


def _horizon(context: BuildContext, file: schema.ProblemFile, phases: tuple[Phase, ...]) -> Horizon:
    section = file.horizon or schema.HorizonSection()
    model = file.model
    path = ("horizon", "duration")
    free = section.duration
    if phases:
        if free is not None:
            context.refuse(path, "the phases decide how long the run lasts. Remove it here, or limit t under final.")
        duration = typical_duration(phases, section.time_unit or "h")
        span = None
    elif file.horizon is None:
        raise InputError(
            f"the file has no 'horizon'. Add it, like horizon: {section.sample}.", line=context.line_of(())
        )
    elif free is None:
        raise InputError(f"horizon has no 'duration'. Add it, like {section.sample}.", line=context.line_of(path))
    elif isinstance(free, schema.FreeDuration):
        low, high = context.bounds(path, free.min, free.max, "guess", free.guess)
        with context.at(path):
            duration, span = horizon.free_duration(0.0 if free.min is None else low, high, free.guess)
    else:
        duration = free
        span = None
    if duration <= 0:
        context.refuse(path, f"{number_text(duration)} leaves no time to run. Make it more than 0.")
    with context.at(("horizon", "substeps")):
        horizon.check_substeps(section.substeps)
    with context.at(("horizon", "steps")):
        steps = sum(phase.steps or section.steps for phase in phases) or section.steps
        horizon.check_size(len(model.states), len(model.controls), steps, section.substeps)
    return Horizon(duration, span, section.steps, section.method, section.substeps, section.time_unit or "h")


def _check_structure(context: BuildContext, problem: Problem) -> None:
    """Refuse algebraic equations and conserved amounts that do not read what they have to determine."""
    algebraics = {algebraic.name for algebraic in problem.algebraics}
    determined: set[str] = set()
    for algebraic in problem.algebraics:
        read = algebraics & names_read([algebraic.residual], problem.definitions)
        if not read:
            context.refuse(
                ("model", "algebraics", algebraic.name, "equation"),
                f"it reads no algebraic state, so it cannot determine {quoted(algebraic.name)} (its index is above 1). "
                "Differentiate it, or make it a path constraint that a control keeps.",
            )
        determined |= read
    for algebraic in problem.algebraics:
        if algebraic.name not in determined:
            context.refuse(
                ("model", "algebraics", algebraic.name),
                f"no equation reads {quoted(algebraic.name)}, so nothing determines it. Use it in its equation.",
            )
    solving_order(problem)
    for state in problem.states:
        if state.amount and not {state.name, *algebraics} & names_read([state.amount], problem.definitions):
            context.refuse(
                ("model", "states", state.name, "amount"),
                f"it does not depend on {quoted(state.name)}, so it cannot determine it. Write it like V*{state.name}.",
            )


def _with_scenarios(context: BuildContext, problem: Problem, section: schema.ScenariosSection) -> Problem:
    path = ("scenarios", "cases")
    if not section.cases:
        context.refuse(path, f"there are none. Write the section like {section.sample}, or remove it.")
    # The solver carries every state once for each scenario.
    states = len(problem.states) * len(section.cases)
    if states > MAX_STATES_TIMES_SCENARIOS:
        context.refuse(
            path,
            f"{len(section.cases):,} scenarios × {len(problem.states):,} states is over the limit of "
            f"{MAX_STATES_TIMES_SCENARIOS:,}. Use fewer scenarios.",
        )
    with context.at(path):
        check_size(states, len(problem.controls), problem.horizon.steps, problem.horizon.substeps)
    optimized = {parameter.name for parameter in problem.parameters if parameter.optimize}
    scenarios = tuple(Scenario(name, tuple((values or {}).items())) for name, values in section.cases.items())
    for scenario in scenarios:
        for name, _ in scenario.parameters:
            if name in optimized:
                context.refuse(
                    (*path, scenario.name, name),
                    f"{quoted(name)} is optimised, so all the scenarios share it. Remove it here, or its optimize.",
                )
        with context.at((*path, scenario.name)):
            check_label(scenario.name)
            with_parameters(problem, dict(scenario.parameters))
    return replace(problem, scenarios=scenarios, scenario_objective=section.objective)


def _with_steady_target(context: BuildContext, problem: Problem, entry: schema.SteadyStateSection) -> Problem:
    path = ("constraints", "steady_state")
    if (entry.maximize is None) == (entry.minimize is None):
        context.refuse(path, f"it needs one of maximize and minimize. Write it like {entry.sample}.")
    if not _NARROWEST_TARGET <= entry.within < 1:
        reason = f"it is a share, as 0.01 is 1 %. Write one from {_NARROWEST_TARGET:g} to below 1."
        context.refuse((*path, "within"), reason)
    if problem.phases:
        context.refuse(path, "the steady state would differ from phase to phase. Write final constraints.")
    if chosen := [each.name for each in problem.parameters if each.optimize]:
        context.refuse(path, f"the target would move with the optimised {listed(chosen)}. Write final constraints.")
    sense: Literal["maximize", "minimize"] = "minimize" if entry.maximize is None else "maximize"
    goal = SteadyGoal(sense, context.expression(getattr(entry, sense), (*path, sense)))
    with context.at(path):
        check_autonomous(problem, goal)
    return replace(problem, steady_target=SteadyTarget(goal, entry.within))
