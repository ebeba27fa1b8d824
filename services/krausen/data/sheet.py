"""A sheet, which is a file's rows of cells as text, and a compact store for one column of them.

The errors of the readers, and the way that their messages quote cells and lines, are here too.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, islice

from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted

# Starts a number that its file stores as a number, whose point is therefore no matter of doubt. No text holds it.
STORED_NUMBER = "\x01"
# The rows that are stored and searched together.
CHUNK = 2048

# A line number, counted from 1, and the cells on that line.
Row = tuple[int, list[str]]


class ReadingOptionError(InputError):
    """A file cannot be read as it stands, and the remedy is an option, which the message names as a flag."""


class NoTableError(ReadingOptionError):
    """There is no table of times here. In a workbook, that is a sheet to pass over."""


class EmptySheetError(InputError):
    """There is nothing here at all. In a workbook, that too is a sheet to pass over."""


@dataclass(frozen=True)
class TableLayout:
    """What each step of the reader decided about one table, in words."""

    origin: str
    split: str
    table: str = ""
    header: str = ""
    time: str = ""
    shape: str = ""


@dataclass
class Sheet:
    """A text file, or one sheet of a workbook. `rows` gives each row that holds something, once.

    `notes` is complete only after that.
    """

    origin: str
    rows: Iterator[Row]
    # None where cells have places of their own, so that none can have slipped into the next column.
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    title: str = ""
    # How it was split, for its `TableLayout`.
    split: str = "the cells of a workbook"
    # The lines before this are known to hold no table.
    first_line: int = 1


@dataclass
class ColumnCells:
    """The cells of one column, in chunks of `CHUNK` that are joined by line breaks.

    That takes a tenth of the memory of a list, and one search covers a whole chunk.
    """

    chunks: list[str] = field(default_factory=list)

    def add(self, cells: Sequence[str]) -> None:
        chunk = "\n".join(map(str.strip, cells))
        if chunk.count("\n") >= len(cells):
            chunk = "\n".join(" ".join(cell.split()) for cell in cells)
        self.chunks.append(chunk)

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(chunk.split("\n") for chunk in self.chunks)

    def __getitem__(self, row: int) -> str:
        return self.chunks[row // CHUNK].split("\n")[row % CHUNK]

    def is_empty(self) -> bool:
        return not any(chunk.strip("\n") for chunk in self.chunks)

    def find(
        self, pattern: re.Pattern[str], containing: str = "", prefilter: re.Pattern[str] | None = None
    ) -> int | None:
        """The first row that a multi-line pattern matches. `containing` and `prefilter` rule chunks out quickly."""
        for index, chunk in enumerate(self.chunks):
            if containing not in chunk or (prefilter and not prefilter.search(chunk)):
                continue
            if match := pattern.search(chunk):
                return index * CHUNK + chunk.count("\n", 0, match.start())
        return None

    def where(self, kept: Sequence[int]) -> "ColumnCells":
        """The cells of the rows whose flag in `kept` is set."""
        return ColumnCells.of(compress(self, kept))

    @staticmethod
    def of(cells: Iterator[str]) -> "ColumnCells":
        """The column of cells that have no line breaks."""
        column = ColumnCells()
        while chunk := list(islice(cells, CHUNK)):
            column.chunks.append("\n".join(chunk))
        return column


def duration_cell(seconds: float) -> str:
    """A stored duration as text that cannot be taken for a time of day."""
    minutes, microseconds = divmod(round(abs(seconds) * 1e6), 60_000_000)
    return f"{'-' if seconds < 0 else ''}0d {minutes // 60}:{minutes % 60:02}:{microseconds / 1e6:09.6f}"


def quote_cell(cell: str) -> str:
    """A user's cell or name, for a message."""
    return f"`{quoted(cell.replace(STORED_NUMBER, ''), 60)[1:-1]}`"


def on_lines(lines: Sequence[int]) -> str:
    """Line numbers for a message, as in "lines 3, 8"."""
    noun = "lines" if len(lines) > 1 else "line"
    return f"{noun} {listed(map(str, lines), 5)}"
