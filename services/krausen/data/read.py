"""Reads the files of one run into a `Run`, and finds a column in it by name."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, quoted
from krausen.base.text import read_bytes
from krausen.data.alignment import align_series
from krausen.data.formats.detect import open_sheets
from krausen.data.formats.frame import Table, frame_sheet, is_frame
from krausen.data.options import Reading
from krausen.data.parsing.vocabulary import Heading, fold_name, names_time, plain_unit, read_heading
from krausen.data.run import Column, Run
from krausen.data.series import Series, read_series
from krausen.data.sheet import EmptySheetError, NoTableError, ReadingOptionError, Sheet, quote_cell
from krausen.data.tables.table import read_table
from krausen.data.time.columns import is_named

_PLAIN = Reading()
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".sqlite")


@dataclass
class _MatchedOptions:
    """The folded names that some file has, of those that the options give."""

    sheets: set[str] = field(default_factory=set)
    time_columns: set[str] = field(default_factory=set)


def read_run(paths: Table | Sequence[Table], reading: Reading = _PLAIN) -> Run:
    """Read a file, a folder or a pandas DataFrame or Series. Several are one run, and are aligned by their clocks."""
    is_several = isinstance(paths, Iterable) and not (isinstance(paths, str | Mapping) or is_frame(paths))
    sources: list[Any] = list(paths) if is_several else [paths]  # type: ignore[arg-type]
    if not sources:
        raise InputError("there are no files to read. Give one or more.")
    notes: list[str] = []
    matched = _MatchedOptions()
    tables = []
    files = set()
    for place, source in enumerate(sources, 1):
        if is_frame(source):
            sheet, own = frame_sheet(source, f"<table {place}>" if len(sources) > 1 else "<table>", reading)
            tables += _read_sheets([sheet], sheet.origin, own, notes, matched)
            continue
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"a {type(source).__name__} cannot be read. Give a path, a DataFrame or a Series.")
        for origin in files_in(os.fspath(source)):
            tables += _read_file(origin, reading, notes, matched)
            real = os.path.realpath(origin)
            if real in files:
                raise InputError("this file is given twice, which would count each value twice.", origin=origin)
            files.add(real)
    for option, names, found in (
        ("--time-column", reading.time_column, matched.time_columns),
        ("--sheet", reading.sheet, matched.sheets),
    ):
        for name in names:
            if fold_name(name) not in found:
                notes.append(f"No file has what {option} {quote_cell(name)} names, so that option has no effect.")
    return align_series(_name_of(sources[0]), tables, reading, notes)


def files_in(path: str) -> list[str]:
    """The tables in a folder, or else the path itself."""
    if not os.path.isdir(path):
        return [path]
    try:
        names = [name for name in sorted(os.listdir(path)) if not name.startswith((".", "~$"))]
    except OSError as error:
        raise InputError(f"cannot list this folder ({error.strerror}).", origin=path) from None
    if tables := [os.path.join(path, name) for name in names if name.lower().endswith(_TABLES)]:
        return tables
    raise InputError(f"this folder has no file that ends in {listed(_TABLES)}.", origin=path)


def _name_of(source: Any) -> str:
    if is_frame(source):
        return "table"
    return Path(source).resolve().name if os.path.isdir(source) else Path(source).stem


def find_column(run: Run, name: str) -> Column:
    """The column of this name, without regard to case and spaces unless that leaves several. It may have a unit."""
    asked = read_heading(name)
    found = [column for column in run.columns if column.name == name.strip()]
    found = found or [column for column in run.columns if fold_name(column.name) == fold_name(name)]
    if not found:
        found = [
            column for column in run.columns if fold_name(re.sub(r" #\d+$", "", column.name)) == fold_name(asked.name)
        ]
        found = [c for c in found if not asked.unit or plain_unit(c.unit or "") == plain_unit(asked.unit)]
        found = [column for column in found if column.name == asked.name] or found
    if len(found) == 1:
        return found[0]
    if found:
        choices = listed(f"{quoted(column.name)} in {column.origin}" for column in found)
        raise InputError(f"several columns of {run.name} are called {quoted(name)}. Choose from {choices}.")
    names = [column.name for column in run.columns]
    hint = f"{did_you_mean(name, names)} The columns of numbers are {listed(map(quoted, names), 50)}.".lstrip()
    raise InputError(f"no column of {run.name} is called {quoted(name)}. {hint}")


def _read_file(origin: str, reading: Reading, notes: list[str], matched: _MatchedOptions) -> list[Series]:
    """The series in one file. What the options name in it is added to `matched`."""
    data = read_bytes(origin)
    if data.startswith(b"SQLite format 3\0"):
        from krausen.data.formats.record import record_series

        return [record_series(origin, notes)]
    sheets = open_sheets(data, origin, reading, partial(_heads_time, reading), notes)
    return _read_sheets(sheets, origin, reading, notes, matched)


def _heads_time(reading: Reading, heading: Heading) -> bool:
    return names_time(heading) or is_named(heading, reading)


def _read_sheets(
    sheets: Sequence[Sheet], origin: str, reading: Reading, notes: list[str], matched: _MatchedOptions
) -> list[Series]:
    found: dict[str, list[Series]] = {}
    failures = []
    for sheet in sheets:
        own: list[str] = []
        try:
            table = read_table(sheet, reading, partial(_heads_time, reading))
            found[sheet.title] = read_series(table, reading, own)
        except (NoTableError, EmptySheetError) as error:
            # Formulas without values are the likeliest reason why a sheet seems empty.
            reason = " ".join([error.reason, *(note for note in sheet.notes if sheet.separator is None)])
            failures.append(type(error)(reason, origin=error.origin, line=error.line))
            notes.append(f"{sheet.origin}: this sheet is not read, because {reason}")
            continue
        notes += own
        matched.sheets.add(fold_name(sheet.title))
        for name in reading.time_column:
            if any(is_named(heading, Reading(time_column=name)) for heading in table.headings):
                matched.time_columns.add(fold_name(name))
    if not found or (failures and reading.sheet):
        raise _together(failures[:5])
    if not reading.sheet:
        _check_one_run(found, origin)
    return [each for tables in found.values() for each in tables]


def _check_one_run(found: dict[str, list[Series]], origin: str) -> None:
    """Refuse sheets that share most of their names."""
    names = {title: {fold_name(c.heading.name) for each in found[title] for c in each.columns} for title in found}
    for one, other in combinations(found, 2):
        if 2 * len(names[one] & names[other]) > min(len(names[one]), len(names[other])):
            raise ReadingOptionError(
                f"the sheets {quote_cell(one)} and {quote_cell(other)} have columns of the same "
                "names, so they may be different "
                "runs. Choose one with --sheet, or give --sheet for each that belongs to this run.",
                origin=origin,
            )


def _together(failures: Sequence[InputError]) -> InputError:
    if len(failures) == 1:
        return failures[0]
    names_option = any(isinstance(failure, ReadingOptionError) for failure in failures)
    return (ReadingOptionError if names_option else InputError)(" ".join(map(str, failures)))
