"""The HTML report of a recorded run, or of a range of it."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from krausen.base.typing import Floats
from krausen.control.record.contents import RecordExtract, Row
from krausen.control.record.times import date_text
from krausen.report.formats import html
from krausen.report.formats.plots import Curve, Plot, draw
from krausen.report.record.summary import record_facts

_READ_COLOUR = "#1f66b0"
_ESTIMATE_COLOUR = "#1e9a5a"
_PLAN_COLOUR = "#5a6470"
_ADVICE_COLOUR = "#b86a00"
_MOST_PLOTS = 60
_MOST_ROWS = 200

# Each table's rows by the name that they are about.
_ByName = dict[str, dict[str, list[Row]]]


def record_page(extract: RecordExtract) -> str:
    overview = extract.overview
    tables = extract.tables

    named: _ByName = {title: {} for title in tables}
    for title, rows in tables.items():
        for row in rows:
            named[title].setdefault(row.get("name", ""), []).append(row)
    notable = [each for each in tables["steps"] if each["status"] not in ("optimal", "finished")]
    unwritten = [each for each in tables["set_points"] if each["state"] not in ("advised", "written")]
    shown = f"Plots and tables cover {extract.since:.6g} to {extract.until:.6g} {overview['time_unit']}."
    return html.page(
        f"{overview['name']}: record",
        [
            html.header(overview["name"], overview["status"], good=overview["status"] != "stopped"),
            html.facts(record_facts(overview)),
            html.element("p", shown),
            html.section(
                "Measurements and estimates",
                "Blue is what was read, green the estimate, and dots are assays. Dashed grey is the first plan. "
                "Red lines are alarm limits, and shading marks alarms.",
                html.grid(_figures(extract, named, ("state", "expression", "parameter"))),
            ),
            html.section(
                "Controls",
                "Blue is what was in force, dashed orange what was advised, and dashed grey the first plan.",
                html.grid(_figures(extract, named, ("control", "constant"))),
            ),
            _table("Alarms", tables["alarms"], ("time", "wall", "kind", "message", "cleared_time")),
            _table("Assays", tables["assays"], ("time", "assay", "name", "value", "state", "note")),
            _table("Steps of note", notable, ("time", "status", "message")),
            _table("Set points that were not written", unwritten, ("time", "name", "advised", "state")),
            _table("Starts, stops and instructions", tables["events"], ("time", "wall", "message")),
            html.folded("Problem", html.element("pre", extract.problem)),
        ],
    )


def _figures(extract: RecordExtract, named: _ByName, roles: Sequence[str]) -> Iterator[str]:
    plots = [
        (each, plot) for each in extract.variables if each["role"] in roles if (plot := _plot(extract, named, each))
    ]
    for variable, plot in plots[:_MOST_PLOTS]:
        svg = draw(plot, variable["name"])
        yield html.figure(variable["name"], variable["unit"], "", svg, f"time ({extract.overview['time_unit']})")


def _plot(extract: RecordExtract, named: _ByName, variable: Row) -> Plot | None:
    """One variable's plot, or None if the record has nothing on it."""
    name = variable["name"]
    held = variable["role"] in ("control", "constant")
    rows = {title: by_name.get(name, []) for title, by_name in named.items()}
    if held:
        series = [(_held(rows["controls"], "value", extract.until), _READ_COLOUR)]
        series.append((_held(rows["set_points"], "advised", extract.until), _ADVICE_COLOUR))
    else:
        good = [{**each, "value": each["value"] if each["quality"] == "good" else None} for each in rows["readings"]]
        series = [(_points(good), _READ_COLOUR), (_points(rows["estimates"]), _ESTIMATE_COLOUR)]
    curves = [Curve(x, y, colour, "dashed" if held else "solid", held) for (x, y), colour in series if len(y)]
    assayed, results = _points(each for each in rows["assays"] if each["state"] != "withdrawn")
    if not curves and not len(assayed):
        return None
    main, *others = curves or [Curve(assayed, results, _READ_COLOUR)]
    if not held:
        # The main curve sets the time axis, which should be the same in every plot.
        x = np.array([extract.since, *main.x, max([extract.until, *assayed])])
        main = Curve(x, np.pad(main.y, 1, constant_values=np.nan), main.colour)
    if values := extract.first_plan["controls" if held else "states"].get(name):
        x = np.array(extract.first_plan["time"])
        y = np.array(values, dtype=np.float64)
        first = max(int(np.searchsorted(x, extract.since, "right")) - 1, 0)
        last = int(np.searchsorted(x, extract.until)) + 1
        x = x[first:last]
        # A held series has a value for each interval, and the others for each point.
        count = len(x) - 1 if held else len(x)
        if len(x) > 1:
            others.append(Curve(x, y[first : first + count], _PLAN_COLOUR, "dashed", held))
    ends = ((each["time"], each["cleared_time"]) for each in rows["alarms"])
    return Plot(
        main.x,
        main.y,
        main.colour,
        held=held,
        limits=tuple(limit for limit in (variable["low"], variable["high"]) if limit is not None),
        shaded=[(raised, extract.until if cleared is None else cleared) for raised, cleared in ends],
        curves=others,
        samples=(assayed, results, np.zeros(len(assayed))),
    )


def _points(rows: Iterable[Row], key: str = "value") -> tuple[Floats, Floats]:
    x, y = np.array([(row["time"], row[key]) for row in rows], dtype=np.float64).reshape(-1, 2).T
    return x, y


def _held(rows: Iterable[Row], key: str, until: float) -> tuple[Floats, Floats]:
    x, y = _points(rows, key)
    return np.append(x, until), y


def _table(title: str, rows: Sequence[Row], keys: Sequence[str]) -> str:
    def text(key: str, value: object) -> str:
        if isinstance(value, float):
            return date_text(value) if key == "wall" else f"{value:.6g}"
        return "" if value is None else str(value)

    header = [{"wall": "Date", "cleared_time": "Cleared"}.get(key, key.title()) for key in keys]
    note = f"The first {_MOST_ROWS} of {len(rows):,}. The CSV and xlsx have them all." if len(rows) > _MOST_ROWS else ""
    return html.section(title, note, html.table(header, ([text(k, row[k]) for k in keys] for row in rows[:_MOST_ROWS])))
