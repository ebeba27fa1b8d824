"""The views of studies, and the files that `--out` writes: the JSON, the tables as CSV, and the page."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from krausen.base.serialization import json_text
from krausen.dynamics.simulation.record import Simulation
from krausen.problem.model import Problem
from krausen.report.atomic import write_files
from krausen.report.formats import html
from krausen.report.formats.figures import Panel
from krausen.report.formats.records import record_from
from krausen.report.formats.spreadsheets import Cell, ExportTable, csv_text
from krausen.report.result.schedule_csv import schedule_csv
from krausen.report.study.contents import StudyContents, Table, contents_of
from krausen.report.view import Frame, Overview, View
from krausen.studies.result import FORMAT_VERSION, STUDIES, Design, Study, study_to_dict

_SECOND_TABLES = {"tradeoff": "tradeoff-plans.csv", "risk": "risk-bands.csv", "design": "design-schedule.csv"}
_COLOURS = ("#1f5fa8", "#d9730d", "#1e7a5a", "#b5366b", "#7a3fa0", "#0e8fa3", "#8a6d1d", "#5a6470")
# Each figure takes a twentieth of a second, and the CSV has all the rows.
_MOST_FIGURES = 48
_MOST_ROWS = 1000


def study_files(kind: str) -> tuple[str, ...]:
    return f"{kind}.json", f"{kind}.csv", f"{kind}.html", *([_SECOND_TABLES[kind]] if kind in _SECOND_TABLES else [])


def write_study(problem: Problem, study: Study, folder: Path) -> list[Path]:
    contents = contents_of(problem, study)
    tables = study_tables(problem, study, contents)
    files = {name: tables.get(name) for name in study_files(study.kind)}
    files[f"{study.kind}.json"] = json_text(study_to_dict(study)) + "\n"
    files[f"{study.kind}.html"] = _page(problem, study, contents)
    return write_files(folder, files)


def study_tables(problem: Problem, study: Study, contents: StudyContents) -> dict[str, str]:
    """The CSV files by name. A design that breaks a limit gets no schedule, so that nobody runs it by mistake."""
    tables = {f"{study.kind}.csv": contents.table, _SECOND_TABLES.get(study.kind, ""): contents.more}
    texts = {name: csv_text(ExportTable(list(table), _rows(table))) for name, table in tables.items() if table}
    if isinstance(study, Design) and study.status == "done":
        run = Simulation(
            study.name,
            study.time,
            study.states,
            study.controls,
            None,
            0.0,
            (),
            study.parameters,
            (),
            phases=study.phases,
        )
        texts[_SECOND_TABLES[study.kind]] = schedule_csv(problem, run)
    return texts


def table_text(table: Table) -> list[list[str]]:
    """The rows of a table, for a person."""
    return [["" if x is None else f"{x:.6g}" if isinstance(x, float) else str(x) for x in row] for row in _rows(table)]


def _rows(table: Table) -> list[tuple[Cell, ...]]:
    return [tuple(None if cell != cell else cell for cell in row) for row in zip(*table.values(), strict=True)]


def _page(problem: Problem, study: Study, contents: StudyContents) -> str:
    status = f"{study.kind}: {study.status.replace('_', ' ')}"
    rows = table_text(contents.table)
    note = f"These are the first {_MOST_ROWS:,} rows, and {study.kind}.csv has all." if len(rows) > _MOST_ROWS else ""
    return html.page(
        f"{study.name}: {status}",
        [
            html.header(study.name, status, good=study.status == "done"),
            html.element("p", problem.description, "description") if problem.description else "",
            html.facts(contents.facts),
            html.warnings(study.warnings),
            *(html.section(title, note, html.bars(bars)) for title, (note, bars) in contents.bars.items()),
            *_plots(contents),
            html.section("The table", note, html.table(list(contents.table), rows[:_MOST_ROWS])),
        ],
    )


def _plots(contents: StudyContents) -> Iterator[str]:
    for title, (note, panels) in contents.plots.items():
        shown = [panel for panel in panels[:_MOST_FIGURES] if panel.lines]
        labels = [(line.label, _COLOURS[line.colour]) for panel in shown[:1] for line in panel.lines if line.label]
        figures = (_figure(panel, f"{title} {number}") for number, panel in enumerate(shown))
        yield html.section(title, note, html.legend(labels) + html.grid(figures) if shown else "")


def _figure(panel: Panel, identity: str) -> str:
    # matplotlib is slow to load, and those who only need the tables should not pay for it.
    from krausen.report.formats.plots import Curve, Plot, draw

    curves = []
    for line in panel.lines:
        x, y = (np.array(each, dtype=np.float64) for each in (line.x, line.y))
        held = line.style == "steps"
        style = "marked" if line.style == "marked" else "dots" if line.style == "points" else "bold"
        curves.append(Curve(x, y[:-1] if held else y, _COLOURS[line.colour], style, held))  # type: ignore[arg-type]
    first = panel.lines[0]
    places = np.concatenate([curve.x for curve in curves])
    x = curves[0].x if first.band else np.array([np.fmin.reduce(places), np.fmax.reduce(places)])
    ribbons = (
        [(np.array(first.band[0], dtype=np.float64), np.array(first.band[1], dtype=np.float64))] if first.band else []
    )
    blank = np.full(len(x), np.nan)
    plot = Plot(x, blank, _COLOURS[0], limits=tuple(panel.levels), marks=panel.marks, curves=curves, ribbons=ribbons)
    return html.figure(panel.title, None, "", draw(plot, identity), panel.x_label)


def _panels(problem: Problem | None, study: Study) -> list[Panel]:
    return [panel for _, panels in contents_of(problem, study).plots.values() for panel in panels]


def _display(problem: Problem | None, study: Study) -> Overview:
    contents = contents_of(problem, study)
    title = f"{study.name}: {study.kind}, {study.status.replace('_', ' ')}"
    return Overview(title, contents.facts, list(contents.table), table_text(contents.table), study.warnings)


def _view(record: type[Study]) -> View[Study]:
    return View(
        record=record,
        files=study_files(record.kind),
        write=write_study,
        to_dict=study_to_dict,
        recognises=lambda data: data.get("kind") == record.kind,
        from_dict=partial(record_from, record),
        frame=lambda study: Frame(contents_of(None, study).table),
        panels=_panels,
        display=_display,
        format_version=FORMAT_VERSION,
    )


STUDY_VIEWS = tuple(map(_view, STUDIES.values()))
