"""The view of a measured run."""

import numpy as np

from krausen.data.run import Run, by_row, run_facts, run_from_dict, run_to_dict, values_text
from krausen.problem.model import Problem
from krausen.report.data_page import DATA_FILES, write_data
from krausen.report.formats.figures import Line, Panel, labelled
from krausen.report.view import Frame, Overview, View


def _frame(run: Run) -> Frame:
    """The names keep their units, so the frame reads back as the same run."""
    columns = {labelled(c.name, c.unit): np.array(by_row(run, c), dtype=np.float64) for c in run.columns}
    assumed = all(column.unitless_time for column in run.columns)
    return Frame(columns, np.array(run.time), "time" if assumed else "time (h)")


def _panels(_problem: Problem | None, run: Run) -> list[Panel]:
    return [Panel(labelled(c.name, c.unit), "time (h)", [Line(c.time, c.values, "points")]) for c in run.columns]


def _display(_problem: Problem | None, run: Run) -> Overview:
    rows = [(column.name, column.unit or "", values_text(column)) for column in run.columns]
    facts = [*run_facts(run), *(("Note", note) for note in run.notes)]
    return Overview(f"{run.name}: read", facts, ("Column", "Unit", "Values"), rows)


RUN_VIEW = View(
    record=Run,
    files=DATA_FILES,
    write=lambda _problem, run, folder: write_data(run, folder),
    to_dict=run_to_dict,
    recognises=lambda data: "origins" in data,
    from_dict=run_from_dict,
    frame=_frame,
    panels=_panels,
    display=_display,
    needs_problem=False,
)
