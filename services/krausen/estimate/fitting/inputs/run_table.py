"""The run table of a campaign: a row for each run, with its initial values, parameters, controls, events and start."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import PurePath
from typing import Any

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, quoted
from krausen.base.text import read_bytes
from krausen.data.formats.detect import open_sheets
from krausen.data.formats.frame import frame_sheet, is_frame
from krausen.data.limits import MAX_TITLE_ROWS
from krausen.data.options import Reading
from krausen.data.parsing.vocabulary import (
    Heading,
    fold_name,
    is_like_unit,
    is_missing,
    names_run,
    read_heading,
    with_unit,
)
from krausen.data.sheet import STORED_NUMBER, Sheet, quote_cell
from krausen.data.tables.number_columns import NumberReader
from krausen.data.tables.run_labels import labels_of
from krausen.data.tables.table import DataTable, table_of
from krausen.data.units import IDENTITY, conversion, is_physical
from krausen.estimate.fitting.inputs.columns import unit_of
from krausen.problem.model import Problem

_START = {"start", "starttime", "startdate", "t0", "inoculation", "inoculated", "inoculationtime"}
_KEYS = {"name", "id", "file", "filename", "sheet"}
_INITIAL = re.compile(r"(?i:initial)[ _]?(.+)|(.+?)[ _]?(?:0|₀|\(0\)|(?i:initial|init))")
_SOURCES = ("first", "estimate", "problem")


@dataclass
class RunRow:
    """What the table says of one run, as the options of the same names take it."""

    line: int = 0
    start: str | None = None
    initial: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    controls: dict[str, Any] = field(default_factory=dict)
    events: dict[str, Any] = field(default_factory=dict)


@dataclass
class RunTable:
    """The rows by the names of their runs."""

    origin: str = ""
    rows: dict[str, RunRow] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def row_of(self, run: str) -> RunRow | None:
        """Case and spaces do not matter, and a row may give the run's file."""
        keys = [key for key in self.rows if key == run] or [
            key for key in self.rows if fold_name(run) in (fold_name(key), fold_name(_stem(key)))
        ]
        return self.rows[keys[0]] if keys else None

    def start_of(self, run: str) -> str | None:
        row = self.row_of(run)
        return row.start if row else None

    def rows_for(self, runs: Sequence[str]) -> list[RunRow]:
        """A row for each run. A run without one beside a row without one is a slip of the pen, and is refused."""
        found = [self.row_of(run) for run in runs]
        lacking = [run for run, row in zip(runs, found, strict=True) if row is None]
        spare = [key for key, row in self.rows.items() if not any(row is each for each in found)]
        if lacking and spare:
            hint = did_you_mean(lacking[0], spare) or f"Its other rows are {listed(spare)}."
            raise InputError(f"there is no row for the run {quoted(lacking[0])}. {hint}", origin=self.origin)
        if lacking and self.origin:
            self.warnings.append(f"{self.origin} has no row for {listed(lacking)}, so the defaults hold there.")
        if spare:
            self.notes.append(f"{self.origin}: there are no data for {listed(spare)}, so those rows are not used.")
        return [row or RunRow() for row in found]


def _stem(key: str) -> str:
    return PurePath(key).stem if re.search(r"\.[A-Za-z]+$", key) else key


def read_run_table(source: Any, problem: Problem, reading: Reading, runs_by: str | None) -> RunTable:
    """The table in a file, a sheet as in `book.xlsx#Runs`, or a DataFrame. None gives an empty one."""
    if source is None:
        return RunTable()
    reading = Reading(decimal=reading.decimal, encoding=reading.encoding, missing=reading.missing)
    table = _table(source, problem, reading)
    roles = {index: role for index, each in enumerate(table.headings) if (role := _role(each, problem))}
    key = _key_column(table, [index for index in range(table.width) if index not in roles], runs_by)
    found = RunTable(table.origin, notes=list(table.notes))
    rows = []
    for row, label in enumerate(labels_of(table, key)):
        if not label or found.row_of(label):
            raise table.error(
                f"this row names {'the same run as another' if label else 'no run'}. Give each one row.", row
            )
        rows.append(found.rows.setdefault(label, RunRow(table.lines[row])))
    if len(set(roles.values())) < len(roles):
        twice = next(name for kind, name in roles.values() if list(roles.values()).count((kind, name)) > 1)
        raise table.error(f"two columns give {quoted(twice)}. Keep one.")
    for index, (kind, name) in roles.items():
        values = (
            _numbers(table, index, kind, name, problem, reading, found)
            if kind not in ("start", "events")
            else _times(table, index)
        )
        for own, value in zip(rows, values, strict=True):
            if value is not None and kind == "start":
                own.start = value
            elif value is not None:
                getattr(own, kind)[name] = value
    given = (f"the initial {name}" if kind == "initial" else name for kind, name in roles.values())
    found.notes.append(
        f"{table.origin} gives {listed(given, 30)} for each {quote_cell(table.headings[key].name or 'row')}."
    )
    others = [k for k, each in enumerate(table.headings) if k != key and k not in roles and each.name]
    if others:
        # A column of numbers may be a misspelt name.
        remarks = found.warnings if any(table.kinds[k].is_value for k in others) else found.notes
        names = listed(quote_cell(table.headings[k].name) for k in others)
        remarks.append(f"{table.origin}: these columns are no part of the model, and are not used: {names}.")
    return found


def _table(source: Any, problem: Problem, reading: Reading) -> DataTable:
    """The rows under the first that names a part of the model. Unlike measurements, they may hold only words."""

    def known(heading: Heading) -> bool:
        return _role(heading, problem) is not None

    if is_frame(source):
        # The index names the runs, and is no time.
        frame = source if source.ndim == 2 else source.to_frame()
        is_plain = (
            frame.index.names == [None]
            and frame.index.dtype.kind in "iu"
            and any(not known(read_heading(str(name))) for name in frame.columns)
        )
        frame = frame.reset_index(drop=True) if is_plain else frame.rename_axis(frame.index.name or "run").reset_index()
        sheets = [frame_sheet(frame, "<run table>", reading)[0]]
    elif isinstance(source, str | os.PathLike):
        path = os.fspath(source)
        book, _, sheet = path.rpartition("#")
        if not os.path.exists(path) and os.path.isfile(book):
            path = book
            reading = replace(reading, sheet=sheet)
        sheets = open_sheets(read_bytes(path), path, reading, known, [])
    else:
        raise InputError(f"the run table cannot be a {type(source).__name__}. Give a path or a DataFrame.")
    if len(sheets) > 1:
        raise InputError(f"say which sheet is the run table, as in {path}#{sheets[0].title}.", origin=path)
    return _under_names(sheets[0], problem)


def _under_names(sheet: Sheet, problem: Problem) -> DataTable:
    for line, cells in islice(sheet.rows, MAX_TITLE_ROWS):
        headings = [read_heading(cell) for cell in cells]
        if sum(bool(each.name) for each in headings) > 1 and any(_role(each, problem) for each in headings):
            below = list(islice(sheet.rows, 1))
            units = [cell.strip() for _, own in below for cell in own]
            if any(units) and not units[0] and all(is_like_unit(cell) or is_missing(cell) for cell in units):
                units = [cell.strip("()[]") for cell in units] + [""] * len(headings)
                headings = [with_unit(h, None if is_missing(u) else u) for h, u in zip(headings, units, strict=False)]
                below = []
            table = table_of(sheet, line, headings, chain(below, sheet.rows), [])
            table.check_width(table.width)
            if table.lines:
                return table
    example = ",".join(["run", problem.states[0].name, *(each.name for each in problem.parameters[:1]), "start"])
    reason = f"a run table needs a header like `{example}`, and under it a row for each run."
    raise InputError(reason, origin=sheet.origin, line=1)


def _role(heading: Heading, problem: Problem) -> tuple[str, str] | None:
    """The field of a `RunRow` that a column fills, and the name that it is for. An exact name comes first."""
    kinds: dict[str, Sequence[Any]] = {
        "initial": problem.states,
        "parameters": problem.parameters,
        "controls": problem.controls,
    }
    names = {each.name: kind for kind, entries in {**kinds, "events": problem.events}.items() for each in entries}
    if heading.name in names:
        return names[heading.name], heading.name
    if fold_name(heading.name) in _START:
        return "start", "start"
    match = _INITIAL.fullmatch(heading.name)
    state = match and (match[1] or match[2])
    if state and names.get(state) == "initial":
        return "initial", state
    alike = [name for name in names if fold_name(name) == fold_name(heading.name)]
    alike = alike or [
        name for name in names if state and names[name] == "initial" and fold_name(name) == fold_name(state)
    ]
    return (names[alike[0]], alike[0]) if len(alike) == 1 else None


def _key_column(table: DataTable, free: Sequence[int], runs_by: str | None) -> int:
    """The column that names the runs: the one of `runs_by`, one that is called like it, or else the first."""
    headings = table.headings
    called = [k for k in free if runs_by and headings[k].is_called(runs_by)]
    called += [k for k in free if fold_name(headings[k].name) == "run"]
    called += [k for k in free if k == 0 and headings[k].name]
    called += [k for k in free if names_run(headings[k]) or fold_name(headings[k].name) in _KEYS]
    if not called and 0 not in free:
        raise table.error("no column names the runs. Add one called `run`.")
    return called[0] if called else 0


def _times(table: DataTable, index: int) -> Iterator[str | None]:
    """Cells of starts or of events' times, with the unit of their heading and a decimal point."""
    unit = table.headings[index].unit
    for cell in table.cells[index]:
        cell = cell.lstrip(STORED_NUMBER)
        if table.separator != "," and re.fullmatch(r"-?\d+,\d+", cell) and (table.separator == ";" or unit):
            cell = cell.replace(",", ".")
        if is_missing(cell) and cell.lower() != "none":
            yield None
        else:
            parts = (
                re.split(r"[,;] ?| ", cell)
                if re.fullmatch(r"[-\d.,; ]+", cell) and not re.search(r"\d-|\.\d+\.", cell)
                else []
            )
            yield ",".join(f"{part} {unit}" if unit else part for part in parts) or cell


def _numbers(
    table: DataTable, index: int, kind: str, name: str, problem: Problem, reading: Reading, found: RunTable
) -> Iterator[Any]:
    """Each row's value in the problem's unit, or None where it has none."""
    numbers = NumberReader(table, reading, found.notes).read(index)
    unit = unit_of(problem, name)
    convert = conversion(numbers.unit, unit)
    clash = f"{name} is in {unit} in the problem, but in {numbers.unit} here"
    if convert is None and is_physical(unit or "") and is_physical(numbers.unit or ""):
        raise table.error(f"{clash}. Give it in {unit}.")
    if convert is None:
        found.warnings.append(f"{table.origin}: {clash}. Nothing is converted.")
    elif convert != IDENTITY:
        found.notes.append(f"{table.origin}: {name} is converted from {numbers.unit} to {unit}.")
    for row, (value, cell) in enumerate(zip(numbers.values, table.cells[index], strict=True)):
        if (kind == "initial" and cell.lower() in _SOURCES) or (
            kind == "controls" and "@" in cell and convert == IDENTITY
        ):
            yield cell.lower()
        elif row in numbers.unread or row in numbers.censored:
            choice = f", or {listed(_SOURCES)}" if kind == "initial" else ""
            raise table.error(f"{quote_cell(cell)} is no value of {name}. Write a number{choice}.", row)
        else:
            yield (convert or IDENTITY)(value) if value == value else None
