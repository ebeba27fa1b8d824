"""The report of a table of data, which `krausen data --out` writes: the JSON, and a page that plots each column."""

from pathlib import Path

import numpy as np

from krausen.base.serialization import json_text
from krausen.data.run import Column, Run, column_text, layout_facts, run_facts, run_to_dict, values_text
from krausen.report.atomic import write_files
from krausen.report.formats import html

DATA_FILES = ("data.json", "data.html")
_COLOUR = "#1f6fb2"
_MOST_PLOTS = 60
# More points than this are a logger's, and are drawn as a line.
_MOST_DOTS = 200


def write_data(run: Run, folder: Path) -> list[Path]:
    texts = (json_text(run_to_dict(run)) + "\n", _page(run))
    return write_files(folder, dict(zip(DATA_FILES, texts, strict=True)))


def _page(run: Run) -> str:
    filled = [column for column in run.columns if column.values]
    drawn = [column for column in filled if min(column.values) < max(column.values)] or filled
    del drawn[_MOST_PLOTS:]
    names = {column.name for column in drawn}
    rest = ([column_text(run, column)] for column in run.columns if column.name not in names)
    return html.page(
        f"{run.name}: data",
        [
            html.header(run.name),
            html.facts(run_facts(run)),
            html.warnings(run.warnings),
            html.section("Measurements", "", html.grid(_figure(column, k) for k, column in enumerate(drawn))),
            html.section(
                "Not drawn",
                f"These are constant, empty or beyond the first {_MOST_PLOTS}.",
                html.table(["Column"], rest),
            ),
            html.section(
                "How the files were read",
                "",
                html.facts(layout_facts(run)) + html.table(["Note"], ([note] for note in run.notes)),
            ),
        ],
    )


def _figure(column: Column, index: int) -> str:
    # matplotlib is slow to load, and those who only need the file names should not pay for it.
    from krausen.report.formats.plots import Plot, draw

    plot = Plot(np.array(column.time), np.array(column.values), _COLOUR, dots=len(column.values) <= _MOST_DOTS)
    return html.figure(column.name, column.unit, values_text(column), draw(plot, f"data{index}"), "time (h)")
