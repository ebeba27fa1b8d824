"""The views of a result and of a simulation."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from krausen.base.messages import counted
from krausen.base.typing import Floats
from krausen.dynamics.simulation.record import Simulation
from krausen.optimize.result import FORMAT_VERSION, Result, result_to_dict, simulation_to_dict
from krausen.problem.model import Problem
from krausen.report.formats.figures import Line, Panel, labelled
from krausen.report.formats.records import record_from
from krausen.report.result import summary
from krausen.report.result.outputs import RESULT_FILES, SIMULATION_FILES, write_outputs
from krausen.report.view import Frame, Overview, View

R = TypeVar("R", Result, Simulation)

_MOST_MARKS = 100


def _columns(run: Result | Simulation) -> dict[str, Floats]:
    """Each name at each grid point. The last point repeats the last controls."""
    controls = {name: np.append(values, values[-1:]) for name, values in run.controls.items()}
    return run.states | run.algebraics | controls | run.outputs


def _frame(run: Result | Simulation) -> Frame:
    return Frame(_columns(run), run.time, "time")


def _units(problem: Problem | None) -> dict[str, str | None]:
    kinds = (problem.states, problem.algebraics, problem.controls) if problem else ()
    return {each.name: each.unit for kind in kinds for each in kind}


def _panels(problem: Problem | None, run: Result | Simulation) -> list[Panel]:
    axis = labelled("time", problem.horizon.time_unit if problem else None)
    marks = sorted({*(each.time for each in run.events), *(each.start for each in run.phases[1:])})
    units = _units(problem)
    columns = _columns(run)
    panels = []
    for name in (*run.controls, *run.states, *run.algebraics, *run.outputs):
        lines = [Line(run.time, columns[name], "steps", colour=1)]
        if name not in run.controls:
            lines = [Line(run.time, columns[name], colour=2 * (name in run.outputs))]
        if name in run.states and run.scenarios:
            # A scenario of a recipe has times of its own, which its JSON does not keep.
            own = ((each, getattr(each, "time", run.time), each.states[name]) for each in run.scenarios)
            lines = [Line(t, y, label=each.name, colour=k) for k, (each, t, y) in enumerate(own) if len(t) == len(y)]
        panels.append(Panel(labelled(name, units.get(name)), axis, lines, marks if len(marks) <= _MOST_MARKS else ()))
    return panels


def _display(problem: Problem | None, run: Result | Simulation) -> Overview:
    facts = []
    if isinstance(run, Result) and run.status != "optimal":
        facts.append(("Reason", run.message))
    if problem is None:
        facts += [] if run.objective is None else [("Objective", f"{run.objective:.8g}")]
        facts.append(("Duration", f"{run.time[-1]:.6g}, in {counted(len(run.time) - 1, 'step')}"))
    elif isinstance(run, Result):
        facts += summary.result_facts(problem, run)
    else:
        facts += summary.simulation_facts(problem, run)
    if isinstance(run, Result) and (binding := [each.constraint for each in run.binding if not each.idle]):
        facts.append(("Binding", summary.lines_of(binding)))
    units = _units(problem)
    rows = [
        (name, *(f"{x:.5g}" for x in (y[0], y[-1], np.fmin.reduce(y), np.fmax.reduce(y))), units.get(name) or "")
        for name, y in _columns(run).items()
        if name not in run.outputs and len(y)
    ]
    title = f"{run.name}: {run.status.replace('_', ' ') if isinstance(run, Result) else 'simulated'}"
    return Overview(title, facts, ("Name", "First", "Last", "Lowest", "Highest", "Unit"), rows, run.warnings)


def _simulation_from(data: Mapping[str, Any]) -> Simulation:
    """A scenario's JSON has only what sets it apart."""
    scenarios = [
        {
            **data,
            **own,
            **{
                key: [each for each in data.get(key, ()) if each["scenario"] == own["name"]]
                for key in ("violations", "softened")
            },
            "scenarios": [],
        }
        for own in data.get("scenarios", ())
    ]
    return _checked(record_from(Simulation, {**data, "scenarios": scenarios}))


def _checked(run: R) -> R:
    for name, values in _columns(run).items():
        if values.shape != run.time.shape:
            raise ValueError(f"`{name}` does not have a value for each time")
    return run


RESULT_VIEW = View(
    record=Result,
    files=RESULT_FILES,
    write=write_outputs,
    to_dict=result_to_dict,
    recognises=lambda data: "costates" in data,
    from_dict=lambda data: _checked(record_from(Result, data)),
    frame=_frame,
    panels=_panels,
    display=_display,
    format_version=FORMAT_VERSION,
)
SIMULATION_VIEW = View(
    record=Simulation,
    files=SIMULATION_FILES,
    write=write_outputs,
    to_dict=simulation_to_dict,
    recognises=lambda data: data.get("status") == "simulated",
    from_dict=_simulation_from,
    frame=_frame,
    panels=_panels,
    display=_display,
    format_version=FORMAT_VERSION,
)
