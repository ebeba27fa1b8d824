"""Filters out the rows that are no measurements: footers, summaries, remarks, repeated headers and padding."""

import math
import re
from collections.abc import Sequence
from enum import StrEnum
from itertools import islice

from krausen.data.options import Reading
from krausen.data.parsing.numbers import parse_number
from krausen.data.parsing.times import CellKind, kind_of, parse_date, parse_duration, split_timestamp
from krausen.data.parsing.vocabulary import is_missing, names_run
from krausen.data.sheet import CHUNK, on_lines, quote_cell
from krausen.data.tables.table import DataTable

_SUMMARY = re.compile(
    r"(?:mean|average|avg|median|sum|total|min(?:imum)?|max(?:imum)?|sd|st(?:an)?d(?:ard)?\.? ?(?:dev\w*)?|count|"
    r"mittelwert|summe|gesamt|moyenne|promedio)[.:]?",
    re.I,
)
_ZERO = re.compile(r"\x01?[0.,]*")
# Zero as a number, as a duration, and as the dates from which computers count.
_NO_TIME = re.compile(
    r"^(?:\x01?0[0:.,d ]*|(?:1899-12-3[01]|1900-01-0[01]|1970-01-01|0001-01-01|"
    r"0?[01][./]0?1[./]19[07]0|30\.12\.1899).*)$",
    re.M,
)


class _Omission(StrEnum):
    """Why a row is left out. The value is how a note says so."""

    REPEATED_HEADER = "the header is repeated, and passed over,"
    NO_TIME = "rows without a time are left out,"
    REMARK = "summaries and remarks are left out,"


def filter_rows(
    table: DataTable, times: Sequence[float], column: int, reading: Reading, notes: list[str]
) -> tuple[bytearray, list[int]]:
    """Whether to keep each row, and the rows that may be measurements whose time is lost.

    `times` were read from `column`, and are NaN where they could not be.
    """
    kept = bytearray(not math.isnan(time) for time in times)
    last_kept = kept.rfind(1)
    while last_kept > 0 and _is_summary(table, last_kept):
        kept[last_kept] = 0
        last_kept = kept.rfind(1)
    headers = [[cell.strip() for cell in cells if cell.strip()] for _, cells in table.header_rows]
    omitted: dict[_Omission, list[int]] = {}
    timeless = []
    chunk = -1
    grid = []
    row = kept.find(0)
    while row >= 0:
        if row // CHUNK != chunk:
            chunk = row // CHUNK
            grid = [cells.chunks[row // CHUNK].split("\n") for cells in table.cells]
        cells = [part[row % CHUNK] for part in grid]
        cell = cells[column]
        filled = [text for text in cells if text]
        if filled in headers:
            omission = _Omission.REPEATED_HEADER
            if _starts_again(table, times, row) and _ends_table(table, times, row, reading):
                kept[row:] = bytes(len(kept) - row)
                notes.append(f"{table.origin}:{table.lines[row]}: another table starts here, and is not read.")
                break
        elif _lacks_time(cell, times[row]):
            if kind_of(cell) is CellKind.DATE:
                day, _, _ = split_timestamp(cell)
                other_order = "has the day and the month in another order than other rows"
                fault = other_order if parse_date(day) else "has no year"
                raise table.error(f"{quote_cell(cell)} {fault}. Write every date like 2024-03-01 10:06.", row)
            omission = _Omission.NO_TIME
            if row < last_kept or not any(_SUMMARY.fullmatch(text) for text in filled):
                timeless.append(row)
        elif re.match(r"[-+<>~.,]*\d", cell) and (row < last_kept or last_kept < 0 or _has_numbers(cells, column)):
            if _SUMMARY.fullmatch(filled[0]) is None and math.isnan(times[row]):
                raise table.error(
                    f"{quote_cell(cell)} in {quote_cell(table.headings[column].name)} is not a time. Correct it, "
                    "or start the line with # to leave it out.",
                    row,
                )
            omission = _Omission.REMARK
        else:
            omission = _Omission.REMARK
            if row < last_kept and _has_numbers(cells, column):
                timeless.append(row)
        omitted.setdefault(omission, []).append(row)
        row = kept.find(0, row + 1)
    for omission, rows in omitted.items():
        first = next((cells[rows[0]] for cells in table.cells if cells[rows[0]]), "")
        lines = on_lines([table.lines[row] for row in rows])
        notes.append(f"{table.origin}: {omission} on {lines}. The first starts with {quote_cell(first)}.")
    return kept, timeless


def _lacks_time(cell: str, time: float) -> bool:
    """Whether a row's cell of time is missing, is a spreadsheet's error, or is a value that gave no time."""
    return is_missing(cell) or cell.startswith("#") or (kind_of(cell) is not CellKind.TEXT and math.isnan(time))


def _has_numbers(cells: Sequence[str], beside: int) -> bool:
    return any(kind_of(cell) is CellKind.NUMBER for index, cell in enumerate(cells) if index != beside)


def _is_summary(table: DataTable, row: int) -> bool:
    """Whether a row is labelled as a mean, a total or the like. Its time is a number too, so only the label tells."""
    first = next((cells for cells in table.cells if cells[row]), None)
    # A label that many rows have is not that of a summary.
    return bool(first and _SUMMARY.fullmatch(first[row]) and sum(cell == first[row] for cell in first) == 1)


def _starts_again(table: DataTable, times: Sequence[float], row: int) -> bool:
    """Whether times that rose up to this row go back to their beginning, with no label to tell the runs apart."""
    after = next((time for time in islice(times, row, None) if time == time), math.nan)
    last = next((times[k] for k in reversed(range(row)) if times[k] == times[k]), math.nan)
    if not after < last or any(map(names_run, table.headings)):
        return False
    before, rest = ([time for time in part if time == time] for part in (times[:row], times[row:]))
    # Blocks that are only out of order do not overlap.
    return before == sorted(before) and after < (before[0] + last) / 2 < max(rest) and before[0] < last


def _ends_table(table: DataTable, times: Sequence[float], row: int, reading: Reading) -> bool:
    """Whether a header after which the time starts again begins another table. A title above it suggests so."""
    if reading.header_line is not None:
        return True
    doubt = "the header is repeated here and the time starts again"
    choose = f"Choose one with --header-line {table.header_line} or --header-line {table.lines[row]}"
    if math.isnan(times[row - 1]):
        remedy = f"{choose}, or start this line with # if they are replicates."
        raise table.option_error(f"{doubt}, so this seems to be another run. {remedy}", row)
    if not any(doubt in each for each in table.warnings):
        pooled = "All rows are read as one run, which is wrong if these are several."
        table.warnings.append(f"{table.origin}:{table.lines[row]}: {doubt}. {pooled} {choose}.")
    return False


def without_padding(table: DataTable, time_columns: Sequence[int], notes: list[str]) -> DataTable:
    """The table without the rows for readings that were never taken, which have a zero time and no values."""
    cells = table.cells[time_columns[0]]
    found = [
        place * CHUNK + chunk.count("\n", 0, match.start())
        for place, chunk in enumerate(cells.chunks)
        for match in _NO_TIME.finditer(chunk)
    ]
    # The zeros at the top are the start of the run.
    found = [row for place, row in enumerate(found) if row > place]
    if not found:
        return table
    chosen = set(found)
    others = [c for k, c in enumerate(table.cells) if k not in time_columns and table.kinds[k] is CellKind.NUMBER]
    values = {row: own for row, own in enumerate(zip(*others, strict=True)) if row in chosen}
    padding = [row for row, own in values.items() if all(map(is_missing, own))]
    # Zeros too are padding if they end a table of rising times.
    first = [parse_duration(cell) or getattr(parse_number(cell), "value", 0) for cell in islice(cells, 2)]
    zeros = []
    row = len(table.lines) - 1
    while row in values and row > 2 and first[0] < first[1] and all(map(_ZERO.fullmatch, values[row])):
        zeros.append(row)
        row -= 1
    # One such row under plain numbers may be a replicate of the first.
    padding += zeros if len(zeros) > 1 or table.kinds[time_columns[0]] is not CellKind.NUMBER else []
    if not padding:
        return table
    kept = bytearray(b"\1") * len(table.lines)
    for row in padding:
        kept[row] = 0
    lines = on_lines([table.lines[row] for row in sorted(set(padding))])
    notes.append(f"{table.origin}: rows with a zero time and no readings are padding, and are left out, on {lines}.")
    return table.where(kept)
