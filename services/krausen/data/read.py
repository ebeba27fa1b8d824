"""Reads the files of one run into a `Run`, or of several into a run each, and finds a column by name.

`RunReader` has the order of the steps.
"""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from krausen.data.tables.find import find_table
from krausen.data.tables.run_labels import column_called, select_rows, split_by_label
from krausen.data.time.columns import is_named

_PLAIN = Reading()
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".sqlite")


def read_run(paths: Table | Sequence[Table], reading: Reading = _PLAIN) -> Run:
    """Read a file, a folder or a pandas DataFrame or Series. Several are one run, and are aligned by their clocks."""
    (run,) = RunReader(reading).read(paths)
    return run


@dataclass
class _Part:
    """Series, and the notes on them. Under `runs_by` they are of the run with this `label`, or else of every run."""

    label: str | None
    series: list[Series]
    notes: list[str]


@dataclass
class RunReader:
    """Reads tables that belong together. With `runs_by`, they hold a run for each value in the column of that name."""

    reading: Reading
    runs_by: str | None = None
    # The names of columns of text that are worth a table of their own.
    events: Collection[str] = ()
    # A run's own start by its name, or None for that of `reading`.
    start_of: Callable[[str], Any] = lambda _name: None
    # The headings of all that was read, and whether `runs_by` was among them.
    headings: list[Heading] = field(default_factory=list)
    has_split: bool = False
    _sheets: set[str] = field(default_factory=set)

    def read(
        self, paths: Table | Sequence[Table], name: str | None = None, reading: Reading | None = None
    ) -> list[Run]:
        """The run in these tables, or the runs. A table without the column `runs_by` belongs to each of them.

        `name` is for a run that has no label, and `reading` takes the place of the reader's own.
        """
        reading = reading or self.reading
        is_several = isinstance(paths, Iterable) and not (isinstance(paths, str | Mapping) or is_frame(paths))
        sources: list[Any] = list(paths) if is_several else [paths]  # type: ignore[arg-type]
        if not sources:
            raise InputError("there are no files to read. Give one or more.")
        first_heading = len(self.headings)
        parts = list(self._parts(sources, reading))
        unused = self.unused_options(reading, first_heading)
        labels: dict[str | None, str] = {}
        for part in parts:
            if part.label is not None:
                labels.setdefault(fold_name(part.label), part.label)
        runs = []
        for key, label in (labels or {None: name or _name_of(sources[0])}).items():
            own = [part for part in parts if part.label is None or fold_name(part.label) == key]
            start = self.start_of(label)
            options = reading if start is None else replace(reading, start=start)
            notes = [*(note for part in own for note in part.notes), *unused]
            runs.append(align_series(label, [series for part in own for series in part.series], options, notes))
        return runs

    def unused_options(self, reading: Reading, first_heading: int = 0) -> list[str]:
        """A sentence for each column of time and each sheet that the options name, and nothing that was read has."""
        headings = self.headings[first_heading:]
        lacking = [("--time-column", x) for x in reading.time_column if not any(h.is_called(x) for h in headings)]
        lacking += [("--sheet", x) for x in reading.sheet if fold_name(x) not in self._sheets]
        return [f"No file has what {flag} {quote_cell(x)} names, so that option has no effect." for flag, x in lacking]

    def check_split(self) -> None:
        """Refuse a `runs_by` that nothing which was read has."""
        if self.runs_by is not None and not self.has_split:
            names = list(dict.fromkeys(heading.name for heading in self.headings if heading.name))
            hint = did_you_mean(self.runs_by, names) or f"The columns are {listed(names, 30)}."
            raise InputError(
                f"--runs-by {quoted(self.runs_by)}: no table has that column. {hint if names else ''}".strip()
            )

    def _parts(self, sources: Sequence[Any], reading: Reading) -> Iterator[_Part]:
        """Step 1: split each source into sheets."""
        files = set()
        for place, source in enumerate(sources, 1):
            if is_frame(source):
                origin = f"<table {place}>" if len(sources) > 1 else "<table>"
                sheet, options = frame_sheet(source, origin, reading)
                yield from self._read_sheets([sheet], origin, options)
                continue
            if not isinstance(source, str | os.PathLike):
                raise InputError(f"a {type(source).__name__} cannot be read. Give a path, a DataFrame or a Series.")
            for origin in files_in(os.fspath(source)):
                data = read_bytes(origin)
                if os.path.realpath(origin) in files:
                    raise InputError("this file is given twice, which would count each value twice.", origin=origin)
                files.add(os.path.realpath(origin))
                notes: list[str] = []
                if data.startswith(b"SQLite format 3\0"):
                    from krausen.data.formats.record import record_series

                    yield _Part(None, [record_series(origin, notes)], notes)
                    continue
                sheets = open_sheets(data, origin, reading, partial(_heads_time, reading), notes)
                del data
                yield _Part(None, [], notes)
                yield from self._read_sheets(sheets, origin, reading)

    def _read_sheets(self, sheets: Sequence[Sheet], origin: str, reading: Reading) -> list[_Part]:
        """Those sheets of one file that have a table of times."""
        found: dict[str, list[_Part]] = {}
        failures = []
        skipped = []
        for sheet in sheets:
            try:
                found[sheet.title] = self._read_sheet(sheet, reading)
                self._sheets.add(fold_name(sheet.title))
            except (NoTableError, EmptySheetError) as error:
                # Formulas without values are the likeliest reason why a sheet seems empty.
                reason = " ".join([error.reason, *(note for note in sheet.notes if sheet.separator is None)])
                failures.append(type(error)(reason, origin=error.origin, line=error.line))
                skipped.append(f"{sheet.origin}: this sheet is not read, because {reason}")
        if not found or (failures and reading.sheet):
            raise _together(failures[:5])
        if not reading.sheet:
            unlabelled = {
                title: [s for p in parts if p.label is None for s in p.series] for title, parts in found.items()
            }
            _check_one_run(unlabelled, origin)
        return [*(part for parts in found.values() for part in parts), _Part(None, [], skipped)]

    def _read_sheet(self, sheet: Sheet, reading: Reading) -> list[_Part]:
        """Steps 2 and 3 find the table and its header. Then steps 4 and 5 find the time and the shape of each run."""
        table = find_table(sheet, reading, partial(_heads_time, reading))
        notes = list(table.notes)
        table = select_rows(table, reading, notes)
        index = column_called(table, self.runs_by) if self.runs_by and table.lines else None
        parts = [_Part(None, [], notes)]
        for label, rows in ({None: table} if index is None else split_by_label(table, index, notes)).items():
            own: list[str] = []
            parts.append(_Part(label, read_series(rows, reading, own, self.events), own))
        self.headings += table.headings
        self.has_split = self.has_split or index is not None
        return parts


def _heads_time(reading: Reading, heading: Heading) -> bool:
    return names_time(heading) or is_named(heading, reading)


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
    found = found or [column for column in run.columns if column.header and fold_name(column.header) == fold_name(name)]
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
