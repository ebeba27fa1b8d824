"""The HTML report of a solve or a simulation: one file that needs nothing else."""

from itertools import pairwise

import numpy as np

from krausen.base.messages import listed
from krausen.dynamics.simulation.simulate import Simulation
from krausen.optimize.result import Result
from krausen.problem.model import Problem
from krausen.report.formats import html
from krausen.report.formats.plots import Plot, draw
from krausen.report.result import summary
from krausen.report.result.instructions import chosen_value, instructions, occurrences, set_points
from krausen.report.result.profiles import costates, profiles

_SOLVER_COLOUR = "#1e7a5a"
_MOST_SCHEDULE_ROWS = 500


def result_page(problem: Problem, result: Result) -> str:
    unit = problem.horizon.time_unit
    unmet = ((item.constraint, summary.unmet_text(item, unit)) for item in result.unmet)
    binding = (
        (limit.constraint, limit.kind, summary.binding_times(limit, unit), summary.price_text(limit))
        for limit in result.binding
        if not limit.idle
    )
    optimal = result.status == "optimal"
    caution = "The plots show only where the search stopped. Do not run these controls."
    return html.page(
        f"{result.name}: {result.status}",
        [
            heading(problem, result.status.replace("_", " "), good=optimal),
            "" if optimal else html.element("p", result.message),
            html.warnings([*([] if optimal else [caution]), *result.warnings]),
            _recipe(problem, result) if optimal else "",
            html.section("Constraints that could not be met", "", html.table(["Constraint", "At its worst"], unmet)),
            *profiles(problem, result),
            html.section(
                "Limits that bind",
                "The answer presses against these. A price is the gain in the objective per unit by which the limit is "
                "eased, or by which the right side of an equality is raised. "
                "Limits that hold the answer together have none.",
                html.table(["Limit", "Kind", "When", "Price"], binding),
            ),
            _sensitivities(result),
            html.section(
                "The solve", result.message if optimal else "", html.facts(summary.result_facts(problem, result))
            ),
            _starts(result),
            details(problem, result, with_schedule=optimal),
            costates(problem, result),
            _convergence(result),
        ],
    )


def simulation_page(problem: Problem, simulation: Simulation) -> str:
    return html.page(
        f"{simulation.name}: simulated",
        [
            heading(problem, "simulated", good=True),
            html.warnings(simulation.warnings),
            _recipe(problem, simulation),
            *profiles(problem, simulation),
            html.section("The run", "", html.facts(summary.simulation_facts(problem, simulation))),
            details(problem, simulation, with_schedule=True),
        ],
    )


def heading(problem: Problem, status: str, *, good: bool) -> str:
    description = html.element("p", problem.description, "description") if problem.description else ""
    return html.header(problem.name, status, good=good) + description


def _recipe(problem: Problem, run: Result | Simulation) -> str:
    unit = problem.horizon.time_unit
    steps = instructions(problem, run)
    rows = [[f"{'about ' * bool(x.cue)}{x.time:.4g} {unit}", x.cue, x.action] for x in steps]
    note = "" if run.objective is None else f"The objective is {run.objective:.6g} ({summary.goal(problem)}). "
    chosen = [
        f"{x.name} = {chosen_value(x, run):.5g} {x.unit or ''}".rstrip() for x in problem.parameters if x.optimize
    ]
    note += f"Chosen: {listed(chosen, 30)}. " if chosen else ""
    note += f"{run.message} " if isinstance(run, Result) and run.confidence else ""
    if not any(each.cue for each in steps):
        return html.section("Recipe", note.strip(), html.table(["Time", "Do"], (row[::2] for row in rows)), "recipe")
    note += "Where there is a cue, act on it and not on the clock."
    return html.section("Recipe", note, html.table(["Time", "Cue", "Do"], rows), "recipe")


def _sensitivities(result: Result) -> str:
    rows = (
        (name, f"{result.parameters[name]:.6g}", f"{slope:.4g}", f"{change:+.3g}")
        for name, slope, change in summary.ranked_sensitivities(result)
    )
    note = "How the best objective moves with each parameter, if the controls are chosen anew."
    return html.section("Sensitivities", note, html.table(["Parameter", "Value", "Per unit", "Per 1 % more"], rows))


def _convergence(result: Result) -> str:
    if not result.history:
        return ""
    count = np.arange(len(result.history), dtype=np.float64)
    restoring = [(k - 0.5, k + 0.5) for k, entry in enumerate(result.history) if entry.phase == "restore"]
    figures = []
    for field, title, remark in (
        ("objective", "Objective", ""),
        ("primal_residual", "Primal residual", "model and constraints"),
        ("dual_residual", "Dual residual", "optimality"),
        ("barrier", "Barrier weight", ""),
        ("seam_gap", "Seam gap", "between slices"),
    ):
        if field == "seam_gap" and result.slices == 1:
            continue
        values = np.array([getattr(entry, field) for entry in result.history], dtype=np.float64)
        plot = Plot(count, values, _SOLVER_COLOUR, logarithmic=field != "objective", counts=True, shaded=restoring)
        figures.append(html.figure(title, None, remark, draw(plot, f"convergence {field}"), "iteration"))
    note = "The iterations of the start that gave this answer. Residuals are scaled."
    return html.section("Convergence", note + (" Shading marks restoration." if restoring else ""), html.grid(figures))


def _starts(result: Result) -> str:
    rows = (
        (
            str(number),
            start.shape,
            start.status.replace("_", " "),
            "" if start.objective is None else f"{start.objective:.8g}",
            str(start.iterations),
        )
        for number, start in enumerate(result.starts, 1)
    )
    note = f"Each first guess leads to a local optimum, and the best is kept. Starts: {summary.starts_text(result)}."
    return html.section("Starts", note, html.table(["Start", "First guess", "Status", "Objective", "Iterations"], rows))


def details(problem: Problem, run: Result | Simulation, *, with_schedule: bool) -> str:
    """The folded tables at the end of a page: schedule, events, parameters and the problem file."""
    units = {parameter.name: parameter.unit or "" for parameter in problem.parameters}
    parameters = ((name, f"{value:.12g}", units.get(name, "")) for name, value in run.parameters.items())
    events = ((f"{time:.6g}", event.name, action) for time, event, action in occurrences(problem, run))
    parts = [
        html.folded("Schedule", _schedule(problem, run) if with_schedule and problem.controls else ""),
        html.folded("Events", html.table([f"At ({problem.horizon.time_unit})", "Event", "Effect"], events)),
        html.folded("Parameters used", html.table(["Name", "Value", "Unit"], parameters)),
        html.folded("Problem file", problem.source and html.element("pre", problem.source)),
    ]
    return html.section("Details", "", "".join(parts))


def _schedule(problem: Problem, run: Result | Simulation) -> str:
    """One row for each change of a set point."""
    values = np.column_stack([set_points(control, run.controls[control.name]) for control in problem.controls])
    changes = ~np.isclose(values[1:], values[:-1], rtol=1e-7, atol=0).all(axis=1)
    firsts = [0, *(np.flatnonzero(changes) + 1).tolist()]
    if len(firsts) > _MOST_SCHEDULE_ROWS:
        return html.element("p", f"The set points change {len(firsts):,} times. The CSV file lists them all.", "note")
    unit = problem.horizon.time_unit
    header = [f"From ({unit})", f"To ({unit})"]
    header += [f"{control.name} ({control.unit})" if control.unit else control.name for control in problem.controls]
    rows = (
        [f"{run.time[first]:.6g}", f"{run.time[last]:.6g}", *(f"{value:.5g}" for value in values[first])]
        for first, last in pairwise([*firsts, len(values)])
    )
    return html.table(header, rows)
