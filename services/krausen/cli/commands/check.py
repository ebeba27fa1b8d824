"""`krausen check`: reads a problem, looks for mistakes and describes it."""

import math
from typing import TYPE_CHECKING, Any

from krausen.cli import exit_status
from krausen.cli.options import AsJson, RunLength, Settings, Source, load_problem
from krausen.cli.terminal import print_json, print_summary

if TYPE_CHECKING:
    from krausen.problem.expressions.expression import Constraint
    from krausen.problem.model import Control, Phase, Problem


def check(source: Source, settings: Settings = None, duration: RunLength = None, as_json: AsJson = False) -> int:
    """Read a problem, look for mistakes and describe it."""
    from krausen.dynamics.simulation.inspection import inspect_problem

    problem = load_problem(source, settings, duration)
    warnings = inspect_problem(problem)
    if as_json:
        print_json({**_description(problem), "warnings": warnings})
    else:
        print_summary(f"{problem.name}: ok", [*_rows(problem), *(("Warning", warning) for warning in warnings)])
    return exit_status.DONE


def _description(problem: "Problem") -> dict[str, Any]:
    from krausen.control.end_states import end_value, safe_value

    horizon = problem.horizon
    return {
        "status": "ok",
        "name": problem.name,
        "states": [state.name for state in problem.states],
        "controls": [control.name for control in problem.controls],
        "safe": {control.name: safe_value(control) for control in problem.controls},
        "at_end": {control.name: end_value(control) for control in problem.controls},
        "parameters": {parameter.name: parameter.value for parameter in problem.parameters},
        "algebraics": [algebraic.name for algebraic in problem.algebraics],
        "inputs": [table.name for table in problem.inputs],
        "events": {event.name: list(event.times) for event in problem.events},
        "phases": [phase.name for phase in problem.phases],
        "optimized": [parameter.name for parameter in problem.parameters if parameter.optimize],
        "scenarios": {scenario.name: dict(scenario.parameters) for scenario in problem.scenarios},
        "sense": problem.objective.sense if problem.objective else None,
        "constraints": {
            "path": [constraint.text for constraint in problem.path_constraints],
            "final": [constraint.text for constraint in problem.final_constraints],
            "soft": [item.text for item in (*problem.path_constraints, *problem.final_constraints) if item.penalty],
        },
        "horizon": {
            "duration": None if problem.phases else horizon.duration,
            "free": horizon.duration_range is not None or any(x.shortest < x.longest for x in problem.phases),
            "steps": horizon.steps,
            "method": horizon.method,
            "substeps": horizon.substeps,
            "time_unit": horizon.time_unit,
        },
    }


def _rows(problem: "Problem") -> list[tuple[str, str]]:
    from krausen.base.messages import counted, listed
    from krausen.report.result.summary import event_text, goal, lines_of

    horizon = problem.horizon
    duration = (
        "free from {:g} to {:g}".format(*horizon.duration_range) if horizon.duration_range else f"{horizon.duration:g}"
    )
    grid = f"in {counted(horizon.steps, 'step')}, method {horizon.method}"
    rows = [
        ("States", listed((state.name for state in problem.states), 30)),
        ("Amounts", listed((state.amount.text for state in problem.states if state.amount), 30)),
        ("Algebraic", listed((algebraic.name for algebraic in problem.algebraics), 30)),
        ("Controls", listed(map(_control_text, problem.controls), 30) or "none"),
        ("Parameters", listed((f"{item.name} = {item.value:.10g}" for item in problem.parameters), 30)),
        ("Optimised", listed((item.name for item in problem.parameters if item.optimize), 30)),
        ("Inputs", listed(f"{x.name} ({counted(len(x.times), 'row')}, {x.interpolation})" for x in problem.inputs)),
        ("Events", lines_of([event_text(event, horizon.time_unit) for event in problem.events])),
        ("Phases", lines_of([_phase_text(phase, horizon.time_unit) for phase in problem.phases])),
        ("Scenarios", listed(scenario.name for scenario in problem.scenarios)),
        ("Objective", goal(problem) if problem.objective else "none, so it can be simulated but not solved"),
        ("Throughout", listed(map(_constraint_text, problem.path_constraints))),
        ("At times", listed(limit.constraint.text for limit in problem.timed_limits)),
        ("At the end", listed(map(_constraint_text, problem.final_constraints))),
        ("Target", _target_text(problem)),
        ("Duration", "" if problem.phases else f"{duration} {horizon.time_unit}, {grid}"),
    ]
    return [(label, text) for label, text in rows if text]


def _phase_text(phase: "Phase", unit: str) -> str:
    is_fixed = phase.shortest == phase.longest
    span = f"{phase.longest:g} {unit}" if is_fixed else f"{phase.shortest:g} to {phase.longest:g} {unit}"
    parts = [
        *([f"until {phase.until.text}"] if phase.until else []),
        *([] if phase.until and not phase.shortest and math.isinf(phase.longest) else [span]),
        *(f"{name} = {value.text}" for name, value in (*phase.laws, *phase.parameters)),
        *map(_constraint_text, phase.constraints),
    ]
    return f"{phase.name}: {', '.join(parts)}"


def _control_text(control: "Control") -> str:
    remarks = [
        *([" or ".join(f"{value:g}" for value in control.values)] if control.values else []),
        *([f"dwell {control.dwell:g}"] if control.dwell else []),
        *([f"held for {control.hold} steps"] if control.hold > 1 else []),
        *([f"moves of at most {control.max_move:g}"] if math.isfinite(control.max_move) else []),
        *([f"move penalty {control.move_penalty:g}"] if control.move_penalty else []),
        *([f"safe at {control.safe:g}"] if control.safe is not None else []),
        *(["held at the end"] if control.at_end == "hold" else []),
        *([f"{control.at_end:g} at the end"] if isinstance(control.at_end, float) else []),
    ]
    return control.name + (f" ({', '.join(remarks)})" if remarks else "")


def _constraint_text(constraint: "Constraint") -> str:
    return constraint.text + (f" (soft, penalty {constraint.penalty:g})" if constraint.penalty else "")


def _target_text(problem: "Problem") -> str:
    if (target := problem.steady_target) is None:
        return ""
    return (
        f"within {100 * target.within:g} % of the steady state that {target.goal.sense}s {target.goal.expression.text}"
    )
