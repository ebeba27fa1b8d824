"""A table: a sheet with its header found, and its cells stored by column. Cells are still text."""

import math
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import compress, islice, pairwise, zip_longest

from krausen.base.errors import InputError
from krausen.base.messages import counted
from krausen.data.limits import check_size
from krausen.data.parsing.numbers import parse_number
from krausen.data.parsing.times import CellKind, kind_of
from krausen.data.parsing.vocabulary import Heading, names_remark, names_time
from krausen.data.sheet import (
    CHUNK,
    ColumnCells,
    ReadingOptionError,
    Row,
    Sheet,
    TableLayout,
    on_lines,
    quote_cell,
)

_NUMBER = re.compile(r"^[-+.,\d][-+.,\deE]*(?<=\d)$", re.M)
# The kind of a column is judged by this many cells.
_SAMPLED_CELLS = 40


@dataclass(frozen=True)
class DataTable:
    """A heading and the cells of each column, and the line of each row.

    Columns from `width` on lie beyond the end of the header. `notes` say what was made of the layout.
    """

    origin: str
    separator: str | None
    header_line: int
    headings: Sequence[Heading]
    width: int
    lines: Sequence[int]
    cells: Sequence[ColumnCells]
    header_rows: Sequence[Row]
    layout: TableLayout
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # The search for a header reached its limit without a certain one.
    header_unsure: bool = False

    @cached_property
    def kinds(self) -> list[CellKind]:
        """What most of the first cells of each column are."""
        kinds = []
        for cells in self.cells:
            first = list(map(kind_of, islice(filter(None, cells), _SAMPLED_CELLS)))
            counts = Counter(kind for kind in first if kind is not CellKind.MISSING)
            # A footer may have more rows than a short table.
            if first and first[0].is_value:
                del counts[CellKind.TEXT]
            kinds.append(max(counts, key=counts.__getitem__, default=CellKind.MISSING))
        return kinds

    def where(self, kept: Sequence[int]) -> "DataTable":
        """The table of the rows whose flag in `kept` is set."""
        if all(kept):
            return self
        return replace(self, lines=array("l", compress(self.lines, kept)), cells=[c.where(kept) for c in self.cells])

    def parts(self, groups: Sequence[Sequence[int]]) -> list["DataTable"]:
        """A table for each group of rows."""
        columns = [[ColumnCells.of(map(whole.__getitem__, rows)) for rows in groups] for whole in map(list, self.cells)]
        return [
            replace(self, lines=array("l", map(self.lines.__getitem__, rows)), cells=[c[place] for c in columns])
            for place, rows in enumerate(groups)
        ]

    def without(self, index: int) -> "DataTable":
        """The table without one of its columns."""
        headings = [heading for place, heading in enumerate(self.headings) if place != index]
        cells = [cells for place, cells in enumerate(self.cells) if place != index]
        return replace(self, headings=headings, cells=cells, width=self.width - 1)

    def error(self, reason: str, row: int | None = None) -> InputError:
        return InputError(reason, origin=self.origin, line=self._line_of(row))

    def option_error(self, reason: str, row: int | None = None) -> ReadingOptionError:
        return ReadingOptionError(reason, origin=self.origin, line=self._line_of(row))

    def _line_of(self, row: int | None) -> int:
        return self.header_line if row is None else self.lines[row]

    def check_width(self, width: int) -> None:
        """Refuse numbers beyond the first `width` columns. Some cells have then slipped, and which cannot be told."""
        rows = [row for cells in self.cells[width:] if (row := cells.find(_NUMBER)) is not None]
        if rows and self.separator:
            row = min(rows)
            count = max(index for index, cells in enumerate(self.cells) if cells[row]) + 1
            raise self.option_error(
                f"this row has {count} values, but the header names {width}. Name every column; if commas mark "
                "decimals, separate the columns with `;`. See --separator, --header-line and --names.",
                row,
            )


def table_of(
    sheet: Sheet,
    line: int,
    headings: Sequence[Heading],
    rows: Iterator[Row],
    remarks: Sequence[str],
    header_rows: Sequence[Row] = (),
    *,
    is_named: bool = False,
) -> DataTable:
    """The rows by column, under headings from `line`. With `is_named`, an empty heading too stands for a column."""
    named = max(
        (index + 1 for index, heading in enumerate(headings) if heading.name or is_named), default=len(headings)
    )
    remarks = list(remarks)
    is_spaced = sheet.separator in (" ", "  ")
    rows = _with_whole_timestamps(rows, headings) if is_spaced else rows
    lines, cells, short = _columns(rows, len(headings), named, sheet.origin)
    if short and sheet.separator:
        remarks.append(f"cells that a short row lacks count as empty, on {on_lines(short)}.")
    if sheet.separator and len(cells) > named:
        remarks += _realign(cells, named, len(lines), sheet.separator)
    table = DataTable(
        origin=sheet.origin,
        separator=sheet.separator,
        header_line=line,
        headings=[*headings[: len(cells)], *[Heading("")] * (len(cells) - len(headings))],
        width=len(headings),
        lines=lines,
        cells=cells,
        header_rows=header_rows,
        layout=TableLayout(sheet.origin, sheet.split),
        notes=[*sheet.notes, *(f"{sheet.origin}: {remark}" for remark in remarks)],
    )
    if is_spaced and any(heading.name for heading in headings):
        _check_places(table, short)
    return table


def _with_whole_timestamps(rows: Iterator[Row], headings: Sequence[Heading]) -> Iterator[Row]:
    """The rows with each date joined to the time of day after it, where spaces have split what has one name."""
    # Under `Date Time`, they are two columns.
    apart = {
        index
        for index, (one, other) in enumerate(pairwise(headings))
        if names_time(other) and (names_time(one) or other not in headings[:index])
    }
    for line, cells in rows:
        index = 0
        while index + 1 < len(cells):
            one, other = cells[index : index + 2]
            is_clock = ":" in other and ":" not in one and index not in apart and _is_date(one)
            if is_clock or (other in ("AM", "PM", "am", "pm") and ":" in one):
                cells[index : index + 2] = [f"{one} {other}"]
            else:
                index += 1
        yield line, cells


@lru_cache(maxsize=64)
def _is_date(cell: str) -> bool:
    return kind_of(cell) is CellKind.DATE


def _check_places(table: DataTable, short: Sequence[int]) -> None:
    """Refuse a row whose cells may have slipped. Between spaces, an empty cell leaves no trace."""
    last = table.width - 1
    numeric = [index for index, kind in enumerate(table.kinds[: table.width]) if kind.is_value]
    # Only a remark may be left off the end.
    needed = last - (table.kinds[last] is CellKind.TEXT or names_remark(table.headings[last]))
    if not short and len(table.cells) == table.width and all(table.cells[last]):
        return
    lacking = set(short)
    spans = [_span(cells) for cells in table.cells[: needed + 1]] if short else []
    first = next((index for index, kind in enumerate(table.kinds) if kind.is_value), 0)
    for row, (line, *cells) in enumerate(zip(table.lines, *table.cells, strict=True)):
        if (cells[last] and not any(cells[table.width :])) or not any(cells[1:]):
            continue
        # Footers and remarks have no value where the rows have their first.
        if not any(kind_of(cell).is_value for cell in cells[first : first + 1 + (first > 0)]):
            continue
        has_words = any(kind_of(cells[index]) is CellKind.TEXT for index in numeric)
        # Of two columns of words at the end, the first may be the start of the remark.
        is_short = line in lacking and not cells[needed]
        if has_words or table.kinds[last - 1] is CellKind.TEXT or (is_short and not _ends_in_place(cells, spans)):
            raise table.option_error(
                f"this row has {counted(sum(map(bool, cells)), 'cell')} under {table.width} names, and between spaces "
                "it is not clear which is which. Write NA for a missing value and quote words that belong together, "
                "or give the real --separator.",
                row,
            )


def _span(cells: Iterable[str]) -> tuple[float, float]:
    """The least and the greatest of a column's numbers, or NaN."""
    values = [number.value for number in map(parse_number, set(cells)) if number]
    return min(values, default=math.nan), max(values, default=math.nan)


def _ends_in_place(cells: Sequence[str], spans: Sequence[tuple[float, float]]) -> bool:
    """Whether the column of a short row's last number is far from each later one, so that no cell has slipped."""
    place = max(index for index, cell in enumerate(cells) if cell)
    if parse_number(cells[place]) is None:
        return False
    least, greatest = spans[place]
    # Its own column must lie clear of the other, by more than either is wide.
    return all(
        max(low - greatest, least - high) > max(high - low, greatest - least) for low, high in spans[place + 1 :]
    )


def _columns(
    rows: Iterator[Row], width: int, named: int, origin: str
) -> tuple[Sequence[int], list[ColumnCells], list[int]]:
    """The lines, the columns, and the lines that end before the last name."""
    lines = array("l")
    columns = [ColumnCells() for _ in range(width)]
    short = []
    while chunk := list(islice(rows, CHUNK)):
        numbers, grid = zip(*chunk, strict=True)
        check_size(len(lines) + len(chunk), max(len(columns), *map(len, grid)), origin)
        short += [number for number, cells in chunk if len(cells) < named]
        parts = list(zip_longest(*grid, fillvalue=""))
        # A column that starts only here has been empty so far.
        empty_chunk = "\n" * (CHUNK - 1)
        columns += [ColumnCells([empty_chunk] * (len(lines) // CHUNK)) for _ in parts[len(columns) :]]
        for column, part in zip_longest(columns, parts, fillvalue=None):
            assert column is not None
            column.add(part or [""] * len(chunk))
        lines.extend(numbers)
    while len(columns) > width and columns[-1].is_empty():
        columns.pop()
    return lines, columns, short


def _realign(columns: list[ColumnCells], named: int, rows: int, separator: str) -> list[str]:
    """Remove the columns that the header has no name for, where it is plain which they are."""
    used = max((index + 1 for index, cells in enumerate(columns) if not cells.is_empty()), default=0)
    if used <= named:
        return []
    # Nine tenths of the last column must be numbers, not counting one footer row.
    numbers = sum(bool(_NUMBER.match(cell)) for cell in columns[used - 1])
    footer_rows = 1 if rows > 5 else 0
    if 10 * (numbers + footer_rows) < 9 * rows:
        return []
    empty = [index for index, cells in enumerate(columns[:used]) if cells.is_empty()]
    if len(empty) == used - named and empty[0] < named:
        for index in reversed(empty):
            del columns[index]
        fields = ", ".join(str(index + 1) for index in empty)
        return [
            f"rows have {counted(used, 'field')} under {named} names. Field {fields} is always empty, and is skipped."
        ]
    if used == named + 1 and separator != "," and all(cell == str(row) for row, cell in enumerate(columns[0], 1)):
        row_numbers = columns.pop(0)
        return [
            f"the first field, from {quote_cell(row_numbers[0])} on, numbers the rows and has no name. It is skipped."
        ]
    return []
