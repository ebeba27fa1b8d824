"""A measured run as plain data, and its description in words and as JSON. `read` makes one."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from krausen.base.messages import counted
from krausen.base.presentable import Presentable
from krausen.base.serialization import plain
from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT, Heading
from krausen.data.sheet import TableLayout

# The note on a column of times that has no unit.
ASSUMED_HOURS = "has no unit, and is taken as hours. If it is not, give --time-unit."


@dataclass(frozen=True)
class Censored:
    """A cell that gives only a limit, such as `<0.1`. `index` is its place in the column's values, if it has one."""

    time: float
    below: bool
    limit: float
    index: int | None = None


@dataclass(frozen=True, repr=False)
class Column:
    """One measured quantity: the values that are present, in time order, with replicates kept.

    `rows` are their places in the run's `time`. `unread` are the lines whose cell holds something that is no number, or
    a number that has no time. With `unitless_time`, its table gave no unit of time, and hours were assumed.
    `spreads` is empty, or has for each value the 0.1 of `1.2 ± 0.1` or NaN. `header` is its heading as it was written.
    """

    name: str
    unit: str | None
    origin: str
    time: Sequence[float]
    values: Sequence[float]
    rows: Sequence[int]
    censored: tuple[Censored, ...] = ()
    unread: tuple[int, ...] = ()
    unitless_time: bool = False
    spreads: Sequence[float] = ()
    header: str = ""

    def __repr__(self) -> str:
        return f"<Column {self.name!r} in {self.unit!r}: {len(self.values)} values from {self.origin!r}>"


@dataclass(frozen=True, repr=False)
class Run(Presentable):
    """The measurements of one batch. `time` has an entry for every row of every file, in hours since `start`.

    `marks` has a column for each that holds text, with a 1 in each row that says something. A fit takes events from it.
    `warnings` are those of the `notes` that may mean wrong numbers.
    """

    name: str
    start: datetime | None
    time: Sequence[float]
    columns: tuple[Column, ...]
    notes: tuple[str, ...]
    marks: tuple[Column, ...] = ()
    layouts: tuple[TableLayout, ...] = ()
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Run {self.name!r}: {len(self.time)} rows of {[column.name for column in self.columns]}>"


def run_to_dict(run: Run) -> dict[str, Any]:
    """A run as JSON values. Here `time` counts from the first row, which comes `offset` hours after the start."""
    offset = run.time[0]
    return {
        "status": "ok",
        "name": run.name,
        "start": run.start.isoformat() if run.start else None,
        "offset": offset,
        "time": [time - offset for time in run.time],
        "columns": {column.name: by_row(run, column) for column in run.columns},
        "units": {column.name: column.unit for column in run.columns},
        "origins": {column.name: column.origin for column in run.columns},
        "censored": {
            column.name: [{"time": c.time - offset, "below": c.below, "limit": c.limit} for c in column.censored]
            for column in run.columns
            if column.censored
        },
        "unitless_time": [column.name for column in run.columns if column.unitless_time],
        "spreads": {
            column.name: plain(by_row(run, replace(column, values=column.spreads)))
            for column in run.columns
            if column.spreads
        },
        "layouts": plain(run.layouts),
        "notes": list(run.notes),
        "warnings": list(run.warnings),
    }


def run_from_dict(data: Mapping[str, Any]) -> Run:
    """The reverse of `run_to_dict`."""
    offset = float(data["offset"])
    time = [offset + each for each in data["time"]]
    columns = []
    for name, cells in dict(data["columns"]).items():
        rows = [row for row, cell in enumerate(cells) if cell is not None]
        times = [time[row] for row in rows]
        spreads = dict(data.get("spreads", {})).get(name)
        limits = dict(data["censored"]).get(name, ())
        censored = (Censored(offset + each["time"], each["below"], each["limit"]) for each in limits)
        columns.append(
            Column(
                name=name,
                unit=data["units"][name],
                origin=data["origins"][name],
                time=times,
                values=[float(cells[row]) for row in rows],
                rows=rows,
                censored=tuple(replace(c, index=times.index(c.time)) if c.time in times else c for c in censored),
                unitless_time=name in data.get("unitless_time", ()),
                spreads=[math.nan if spreads[row] is None else spreads[row] for row in rows] if spreads else (),
            )
        )
    start = datetime.fromisoformat(data["start"]) if data["start"] else None
    layouts = tuple(TableLayout(**each) for each in data.get("layouts", ()))
    warnings = tuple(data.get("warnings", ()))
    return Run(data["name"], start, time, tuple(columns), tuple(data["notes"]), layouts=layouts, warnings=warnings)


def with_time_unit(run: Run, unit: str) -> Run:
    """The run as if it had been read with this unit for the times that have none."""
    factor = SECONDS_PER_UNIT[unit] / 3600
    if factor == 1 or not any(column.unitless_time for column in run.columns):
        return run
    stated = {row for column in run.columns if not column.unitless_time for row in column.rows}
    time = [each if row in stated else each * factor for row, each in enumerate(run.time)]
    order = sorted(range(len(time)), key=time.__getitem__)
    places = dict(zip(order, range(len(order)), strict=True))

    def moved(column: Column) -> Column:
        own = factor if column.unitless_time else 1.0
        rows = [places[row] for row in column.rows]
        return replace(_retimed(column, lambda hours: hours * own), rows=rows, unitless_time=False)

    notes = tuple(note.replace(ASSUMED_HOURS, f"has no unit, and is taken to be in {unit}.") for note in run.notes)
    columns, marks = (tuple(map(moved, kind)) for kind in (run.columns, run.marks))
    return replace(run, time=sorted(time), columns=columns, marks=marks, notes=notes)


def started_later(run: Run, hours: float) -> Run:
    """The run with its time 0 this much later."""
    columns, marks = (tuple(_retimed(c, lambda time: time - hours) for c in kind) for kind in (run.columns, run.marks))
    start = run.start and run.start + timedelta(hours=hours)
    return replace(run, start=start, time=[time - hours for time in run.time], columns=columns, marks=marks)


def _retimed(column: Column, change: Callable[[float], float]) -> Column:
    censored = tuple(replace(cell, time=change(cell.time)) for cell in column.censored)
    return replace(column, time=list(map(change, column.time)), censored=censored)


def run_facts(run: Run) -> list[tuple[str, str]]:
    """The labelled lines that sum up a run."""
    facts = [("Rows", f"{len(run.time):,}, from {run.time[0]:.6g} to {run.time[-1]:.6g} h")]
    return [*facts, ("Start", run.start.isoformat(" ", "seconds"))] if run.start else facts


def layout_facts(run: Run) -> list[tuple[str, str]]:
    """What each step of the reader decided, for each table."""
    facts = []
    for layout in dict.fromkeys(run.layouts):
        facts += [("File", layout.origin)] if len(run.layouts) > 1 else []
        facts += [(step.capitalize(), text) for step, text in vars(layout).items() if text and step != "origin"]
    return facts


def column_text(run: Run, column: Column) -> str:
    """One line on a column: its heading, its values and, if the run has several files, its file."""
    text = f"{Heading(column.name, column.unit)}: {values_text(column)}"
    has_several_origins = run.columns[0].origin != run.columns[-1].origin
    return f"{text}, in {column.origin}" if has_several_origins else text


def values_text(column: Column) -> str:
    """The count and the range of a column's values, in words."""
    if not column.values:
        return "no values"
    low = min(column.values)
    high = max(column.values)
    if low != high:
        extent = f"from {low:.6g} to {high:.6g}"
    elif len(column.values) > 1:
        extent = f"all {low:.6g}"
    else:
        extent = f"{low:.6g}"
    return f"{counted(len(column.values), 'value')}, {extent}"


def by_row(run: Run, column: Column) -> list[float | None]:
    """A value for each of the run's rows, and None where the column has none."""
    values: list[float | None] = [None] * len(run.time)
    for row, value in zip(column.rows, column.values, strict=True):
        values[row] = value
    return values
