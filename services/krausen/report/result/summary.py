"""A result or a simulation in a few labelled lines, the same for the terminal and the report."""

import math
from typing import TYPE_CHECKING

from krausen.base.messages import counted, listed
from krausen.optimize.result import BindingLimit, Result, UnmetConstraint
from krausen.problem.model import Event, Problem
from krausen.report.result.instructions import changes_text, chosen_value, occurrences, shortened

if TYPE_CHECKING:
    from krausen.dynamics.simulation.simulate import Simulation
    from krausen.dynamics.simulation.violations import Violation

Facts = list[tuple[str, str]]

_MOST_STRETCHES = 4
_MOST_LINES = 12
# A relative difference that is too small to mention.
_AGREEMENT = 1e-6


def result_facts(problem: Problem, result: Result) -> Facts:
    facts = []
    if result.objective is not None:
        note = goal(problem) if result.status == "optimal" else "where the search stopped"
        facts.append(("Objective", f"{result.objective:.8g} ({note})"))
    steps = counted(len(result.time) - 1, "step")
    method = result.method + (f" with {result.substeps} substeps" if result.substeps > 1 else "")
    free = " (free)" if problem.horizon.duration_range else ""
    facts.append(("Duration", f"{result.time[-1]:.6g} {problem.horizon.time_unit}{free}, in {steps} of {method}"))
    work = f"{counted(result.iterations, 'iteration')}, {counted(result.slices, 'slice')}"
    seconds = f"{result.timings.solve_s:.3g} s after {result.timings.setup_s:.3g} s of set-up"
    # A safe recipe may come from a search on its draws, which has none of these.
    if result.starts or result.confidence is None:
        facts.append(("Algorithm", f"{result.algorithm}, {work}, {seconds}"))
        facts.append(("Starts", starts_text(result)))
    facts.append(("Replay", replay_text(result)))
    if result.relaxed_objective is not None:
        facts.insert(1, ("Relaxed", f"{result.relaxed_objective:.8g}, if the controls could lie between their values"))
    facts[1:1] = confidence_facts(result)
    return facts + _model_facts(problem, result)


def confidence_facts(result: Result) -> Facts:
    sure = result.confidence
    if sure is None or sure.verified is None or sure.error is None:
        return []
    kept = f"{100 * sure.verified:.4g} % ± {100 * sure.error:.2g} of {sure.draws:,} fresh draws keep all hard limits"
    facts = [("Confidence", f"{kept}; {100 * sure.asked:g} % was asked")]
    if sure.breach:
        facts.append(("At risk", lines_of([f"{text}: {100 * share:.3g} %" for text, share in sure.breach.items()])))
    if result.objective is not None and sure.nominal_objective:
        cost = abs(sure.nominal_objective - result.objective)
        share = f"{100 * cost / abs(sure.nominal_objective):.3g} %"
        facts.append(("Cost of safety", f"{cost:.4g}, or {share} of the nominal optimum {sure.nominal_objective:.8g}"))
    return facts


def simulation_facts(problem: Problem, simulation: "Simulation") -> Facts:
    facts = []
    if simulation.objective is not None:
        facts.append(("Objective", f"{simulation.objective:.8g} ({goal(problem)})"))
    steps = counted(len(simulation.time) - 1, "step")
    facts.append(("Duration", f"{simulation.time[-1]:.6g} {problem.horizon.time_unit}, in {steps}"))
    broken = any(violation.relative > _AGREEMENT for violation in simulation.violations)
    held = "all hard ones hold" if simulation.softened else "all hold"
    facts.append(("Limits", f"largest miss {simulation.max_violation:.3g}" if broken else held))
    return facts + _model_facts(problem, simulation)


def _model_facts(problem: Problem, run: "Result | Simulation") -> Facts:
    """The lines on optimised constants, phases, events, soft constraints and scenarios, where the problem has any."""
    unit = problem.horizon.time_unit
    chosen = [
        f"{item.name} = {chosen_value(item, run):.6g} {item.unit or ''}".rstrip()
        for item in problem.parameters
        if item.optimize
    ]
    softened = [f"{item.constraint}{_scenario_of(item)}: {unmet_text(item, unit)}" for item in run.softened]
    scenarios = [each.name + ("" if each.objective is None else f": {each.objective:.8g}") for each in run.scenarios]
    facts = [
        ("Chosen", chosen),
        ("Phases", [f"{each.name} from {each.start:.6g} to {each.end:.6g} {unit}" for each in run.phases]),
        ("Events", [f"{event.name} at {time:.6g} {unit}: {text}" for time, event, text in occurrences(problem, run)]),
        ("Soft limits", softened),
        ("Scenarios", scenarios),
    ]
    return [(label, lines_of(lines)) for label, lines in facts if lines]


def _scenario_of(item: "UnmetConstraint | Violation") -> str:
    return "" if isinstance(item, UnmetConstraint) or item.scenario is None else f" [{item.scenario}]"


def lines_of(lines: list[str]) -> str:
    """The first few lines as one text, with a count of the rest."""
    more = len(lines) - _MOST_LINES
    return "\n".join([*lines[:_MOST_LINES], *([f"and {more} more"] if more > 0 else [])])


def event_text(event: Event, time_unit: str) -> str:
    """An event as its file has it."""
    when = f"at {listed((f'{time:.6g}' for time in event.times), 8)} {time_unit}"
    if event.every:
        when += f" and then every {event.every:.6g} {time_unit}"
    if event.when:
        when = f"when {shortened(event.when.text, 120)}" + (
            f", at most {counted(event.most, 'time')}" if event.most else ""
        )
    return f"{event.name} {when}: {changes_text(event)}"


def price_text(limit: BindingLimit) -> str:
    return "" if limit.price is None else f"{limit.price:.4g}"


def ranked_sensitivities(result: Result) -> list[tuple[str, float, float]]:
    """Each parameter's slope, and the change that 1 % more of it makes. The largest change comes first."""
    rows = [
        (name, slope, slope * result.parameters[name] / 100 + 0.0)
        for name, slope in result.sensitivities.items()
        if math.isfinite(slope)
    ]
    return sorted(rows, key=lambda row: -abs(row[2]))


def goal(problem: Problem) -> str:
    """The objective in a few words."""
    objective = problem.objective
    if objective is None:
        return "none"
    parts = [
        f"{label} {shortened(expression.text)}"
        for label, expression in (("final", objective.final), ("integral of", objective.integral))
        if expression
    ]
    constraints = (
        *problem.path_constraints,
        *problem.final_constraints,
        *(x for each in problem.phases for x in each.constraints),
    )
    penalised = any(item.penalty for item in constraints) or any(item.move_penalty for item in problem.controls)
    over = (
        f", {problem.scenario_objective} of {counted(len(problem.scenarios), 'scenario')}" if problem.scenarios else ""
    )
    return f"{objective.sense} {' + '.join(parts)}{', with penalties' if penalised else ''}{over}"


def starts_text(result: Result) -> str:
    total = len(result.starts)
    if total <= 1:
        return "1, so other local optima were not looked for"
    reached = [start.objective for start in result.starts if start.objective is not None]
    if len(reached) < 2 or result.spread is None:
        return f"{len(reached)} of {total} converged"
    if result.spread <= _AGREEMENT:
        return f"{len(reached)} of {total} converged, all to the same objective"
    extent = f"from {min(reached):.7g} to {max(reached):.7g}"
    apart = f"{len(reached)} of {total} converged, {100 * result.spread:.2g} % apart ({extent})"
    # A result of an earlier release has no counts.
    return f"{apart}: {result.optima} optima, and {result.starts_at_best} found the best" if result.optima else apart


def replay_text(result: Result) -> str:
    replay = result.replay
    if replay is None:
        return "not run"
    if replay.objective is None or replay.max_violation is None:
        return "the adaptive integrator could not reach the end"
    change = ""
    if result.objective:
        share = (replay.objective - result.objective) / abs(result.objective)
        change = " (the same)" if abs(share) < _AGREEMENT else f" ({100 * share:+.2g} %)"
    hard = "hard " if result.softened else ""
    limits = (
        f"largest miss of a {hard}limit {replay.max_violation:.2g}"
        if replay.max_violation
        else f"all {hard}limits hold"
    )
    return f"{'step by step, ' if replay.stepwise else ''}objective {replay.objective:.8g}{change}, {limits}"


def binding_times(limit: BindingLimit, time_unit: str) -> str:
    if limit.kind in ("final", "duration"):
        return "at the end"
    if limit.kind == "parameter":
        return "throughout"
    stretches = [
        f"at {start:.4g}" if f"{start:.4g}" == f"{end:.4g}" else f"{start:.4g} to {end:.4g}"
        for start, end in limit.intervals[:_MOST_STRETCHES]
    ]
    more = len(limit.intervals) - len(stretches)
    return f"{', '.join(stretches)} {time_unit}" + (f", and {more} more" if more else "")


def unmet_text(unmet: "UnmetConstraint | Violation", time_unit: str) -> str:
    return f"reaches {unmet.reached:.6g} at t = {unmet.time:.6g} {time_unit}, a miss of {unmet.miss:.4g}"
