"""The schedule that an operator follows: what to set from when to when, and what to expect by then."""

import csv
import io

import numpy as np

from krausen.dynamics.breakpoints import SAME_TIME
from krausen.dynamics.simulation.simulate import Simulation
from krausen.optimize.result import Result
from krausen.problem.model import Problem
from krausen.problem.schedules.schedule import (
    CHOSEN_PREFIX,
    END_HEADER,
    EVENTS_HEADER,
    EXPECTED_PREFIX,
    PHASE_HEADER,
    START_HEADER,
    as_cell,
)
from krausen.report.result.instructions import chosen_value, occurrences, set_points


def schedule_csv(problem: Problem, run: Result | Simulation) -> str:
    """One row a step. The expected states are those at the row's end time, after the events there.

    Where a control follows a law, a row has its mean.
    """
    chosen = [parameter for parameter in problem.parameters if parameter.optimize]
    unit = problem.horizon.time_unit
    header = [
        _heading(START_HEADER, unit),
        _heading(END_HEADER, unit),
        *(_heading(control.name, control.unit) for control in problem.controls),
        *(_heading(CHOSEN_PREFIX + parameter.name, parameter.unit) for parameter in chosen),
        *(_heading(f"{EXPECTED_PREFIX}{state.name} at end", state.unit) for state in problem.states),
        *([PHASE_HEADER] if run.phases else []),
        *([EVENTS_HEADER] if problem.events else []),
    ]
    columns = [
        run.time[:-1],
        run.time[1:],
        *(set_points(control, run.controls[control.name]) for control in problem.controls),
        *(np.full(len(run.time) - 1, chosen_value(parameter, run)) for parameter in chosen),
        *(run.states[state.name][1:] for state in problem.states),
    ]
    # Set points keep enough digits to be simulated again with the same outcome.
    formats = ["%.10g", "%.10g"]
    formats += ["%.8g" for _ in problem.controls]
    formats += ["%.10g" for _ in chosen]
    formats += ["%.6g" for _ in problem.states]
    row = ",".join(formats)
    notes = _event_notes(problem, run)
    phases = _phase_names(run)

    def words(step: int) -> str:
        return (f",{phases[step]}" if phases else "") + (f",{notes.get(step, '')}" if problem.events else "")

    text = io.StringIO()
    # Without the mark, Excel reads UTF-8 as a legacy code page.
    text.write("" if "".join([*header, *notes.values(), *set(phases)]).isascii() else "\ufeff")
    csv.writer(text).writerow(header)
    # Adding zero turns -0 into 0.
    text.writelines(
        f"{row % tuple(values.tolist())}{words(step)}\r\n" for step, values in enumerate(np.column_stack(columns) + 0.0)
    )
    return text.getvalue()


def _event_notes(problem: Problem, run: Result | Simulation) -> dict[int, str]:
    """What to do during each step in which something is to be done."""
    notes: dict[int, list[str]] = {}
    for moment, event, action in occurrences(problem, run):
        step = max(int(np.searchsorted(run.time, moment - SAME_TIME * run.time[-1])) - 1, 0)
        when = f"at {moment:.10g} {problem.horizon.time_unit}"
        notes.setdefault(step, []).append(f"{when} {event.name}: {action}")
    return {step: as_cell(" | ".join(texts)) for step, texts in notes.items()}


def _phase_names(run: Result | Simulation) -> list[str]:
    """For each step, the cell that names its phase."""
    places = np.searchsorted([each.start for each in run.phases], (run.time[:-1] + run.time[1:]) / 2) - 1
    return [as_cell(run.phases[place].name) for place in places.tolist()] if run.phases else []


def _heading(name: str, unit: str | None) -> str:
    return as_cell(f"{name} ({unit})" if unit else name)
