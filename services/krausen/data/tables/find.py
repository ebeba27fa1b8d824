"""Finds the table in a sheet: where it starts, what names its columns, and where the next table ends it.

The table is cut out before any cell is interpreted, so what stands above or below it has no say in how it is read.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, dropwhile, islice

from krausen.base.messages import listed
from krausen.data.limits import MAX_TITLE_ROWS, check_size
from krausen.data.options import Reading
from krausen.data.parsing.times import CellKind, kind_of
from krausen.data.parsing.vocabulary import is_missing, names_time, read_heading
from krausen.data.sheet import STORED_NUMBER, EmptySheetError, NoTableError, ReadingOptionError, Row, Sheet, on_lines
from krausen.data.tables.across import find_time_row, turned_table
from krausen.data.tables.header import Header, IsKnownHeading, find_header, read_headings, value_columns
from krausen.data.tables.headerless import headerless_table
from krausen.data.tables.table import DataTable, table_of

_STARTS_A_NUMBER = frozenset("0123456789" + STORED_NUMBER)
# A header has values within this many rows under it.
_LOOK_AHEAD = 6


def find_table(sheet: Sheet, reading: Reading, known: IsKnownHeading) -> DataTable:
    """The sheet's table. Raises NoTableError or EmptySheetError if it has none."""
    rows = dropwhile(lambda row: row[0] < sheet.first_line, sheet.rows)
    most = min(MAX_TITLE_ROWS + (reading.header_line or 0), 1_000_000)
    head = list(islice(rows, most))
    if not head:
        raise EmptySheetError("this is empty. Check that it is the right one.", origin=sheet.origin, line=1)
    check_size(1, max(len(cells) for _, cells in head), sheet.origin)
    header = find_header(head, known, reading.header_line)
    if header is None and reading.header_line:
        reason = f"line {reading.header_line} is empty, or a comment. Correct --header-line."
        raise NoTableError(reason, origin=sheet.origin, line=1)
    if not reading.names and (time_row := find_time_row(head, header, known, reading.header_line)):
        return turned_table(sheet, time_row, chain(head, rows), chosen=reading.header_line is not None)
    is_stated = header is not None and (header.score.has_known_heading or header.score.names_its_values)
    if not is_stated or (reading.names and reading.header_line):
        if table := headerless_table(sheet, head, rows, reading):
            return table
        if header is None or (not header.score.body_rows and any(value_columns(cells) for _, cells in head)):
            reason = "no header row names the columns. Give their names, as in --names 'time (h),x (g/L)'"
            raise NoTableError(f"{reason}, or check --separator and --header-line.", origin=sheet.origin, line=1)
    assert header is not None
    table = _under_header(sheet, header, head, rows, reading, known)
    # Where the search gave up, any later fault may come of that.
    return replace(table, header_unsure=len(head) == most and not (header.score.is_certain or reading.header_line))


def _under_header(
    sheet: Sheet, header: Header, head: Sequence[Row], rest: Iterator[Row], reading: Reading, known: IsKnownHeading
) -> DataTable:
    line, headings, remarks = read_headings(header, known, fixed=reading.header_line is not None)
    if sheet.first_line > 1:
        remarks.insert(0, f"what stands above the header is passed over, up to line {line - 1}.")
    elif titles := [number for number, _ in head if number < line]:
        remarks.insert(0, f"what stands above the header is passed over, on {on_lines(titles)}.")
    if reading.names:
        remarks.append("it names its own columns, so --names has no effect. Give --header-line too, to replace them.")
    below = [row for row in head if row[0] > header.rows[-1][0]]
    first_values = next(filter(None, (value_columns(cells) for _, cells in below)), {0})
    keys = [index for index in sorted(first_values) if index < len(headings) and known(headings[index])]
    end = _TableEnd(header, len(headings), keys or [min(first_values)], known)
    table = table_of(sheet, line, headings, end.rows_before(chain(below, rest)), remarks, header.rows)
    if end.others and end.has_times and reading.header_line is None:
        choices = " or ".join(f"--header-line {number}" for number in (line, end.others[0]))
        more = f" More start on {on_lines(end.others[1:])}." if end.others[1:] else ""
        raise ReadingOptionError(
            f"another table seems to start here. Choose one with {choices}, or start this line with # if it is a "
            f"remark.{more}",
            origin=sheet.origin,
            line=end.others[0],
        )
    if end.others:
        table.notes.append(f"{sheet.origin}:{end.others[0]}: another table starts here, and is not read.")
    passed = [number for number, cells in head if number < line and len(value_columns(cells)) > 1]
    if len(passed) > len(table.lines) > 0 and reading.header_line is None:
        doubt = f"there are more rows of values above the header on line {line} than under it"
        remedy = "If those are the measurements, give --header-line or --names"
        if not header.score.is_certain:
            raise ReadingOptionError(
                f"{doubt}. {remedy}, and else --header-line {line}.", origin=sheet.origin, line=passed[0]
            )
        table.warnings.append(f"{sheet.origin}: {doubt}, and they are not read. {remedy}.")
    span = f"lines {line} to {table.lines[-1]}" if table.lines else f"line {line}"
    others = f", and not those that start on line {listed(map(str, end.others), 5)}" if end.others else ""
    named = [number for number, _ in header.rows if number >= line]
    return replace(table, layout=replace(table.layout, table=span + others, header=on_lines(named)))


@dataclass
class _TableEnd:
    """Watches the rows for the header of another table. `keys` are the columns that may hold this one's time."""

    header: Header
    width: int
    keys: Sequence[int]
    known: IsKnownHeading
    # The lines on which other tables start, and whether any has values where this one has its times.
    others: list[int] = field(default_factory=list)
    has_times: bool = False

    def rows_before(self, rows: Iterator[Row]) -> Iterator[Row]:
        """The rows of this table. Those after it are only looked through."""
        key = self.keys[0]
        own = [[cell.strip() for cell in cells if cell.strip()] for _, cells in self.header.rows]
        last = last_text = self.header.rows[-1][0]
        ahead: list[Row] = []
        while row := (ahead.pop(0) if ahead else next(rows, None)):
            line, cells = row
            if len(cells) <= key or cells[key].lstrip()[:1] not in _STARTS_A_NUMBER:
                filled = [cell.strip() for cell in cells if cell.strip()]
                if filled not in own and self._is_header(cells, filled, apart=line - last > 1):
                    ahead += islice(rows, _LOOK_AHEAD - len(ahead))
                    # A row of units belongs to the header above it.
                    is_new = not self.others or last != last_text
                    if is_new and any(value_columns(below) for _, below in ahead):
                        self.others.append(line)
                    last_text = line
            last = line
            if not self.others:
                yield row
            elif not self.has_times:
                self.has_times = any(kind_of(cells[k].strip()).is_value for k in self.keys if k < len(cells))

    def _is_header(self, cells: Sequence[str], filled: Sequence[str], *, apart: bool) -> bool:
        if len(set(filled)) < 2:
            return False
        if all(kind_of(cell) is CellKind.TEXT for cell in filled):
            return apart or len(filled) >= max(self.width, 3) or any(names_time(read_heading(c)) for c in filled)
        # Wells and wavelengths are named by numbers.
        over_time = cells[self.keys[0]].strip() if self.keys[0] < len(cells) else ""
        is_name = not is_missing(over_time) and not re.search(r"\d", over_time)
        return is_name and len(filled) > 2 and self.known(read_heading(over_time))
