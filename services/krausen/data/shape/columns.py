"""Reads a table's columns as numbers, and says what became of every cell that is no plain number."""

import math
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from krausen.base.messages import counted, listed
from krausen.data.options import Reading
from krausen.data.parsing.vocabulary import is_missing, says_no
from krausen.data.shape.reshape import MeasuredColumn
from krausen.data.sheet import on_lines, quote_cell
from krausen.data.tables.number_columns import NumberColumn, NumberReader
from krausen.data.tables.table import DataTable

# The share of its limit that a cell like <0.1 counts as, under each choice of the `censored` option.
_CENSORED_SHARES = {"limit": 1.0, "half": 0.5, "zero": 0.0}


def read_columns(
    table: DataTable, times: Sequence[int], reading: Reading, notes: list[str]
) -> tuple[dict[int, MeasuredColumn], dict[int, MeasuredColumn]]:
    """The columns of numbers and those of text, by their places. One of text has 1 where it says something."""
    reader = NumberReader(table, reading, notes)
    columns = {}
    texts = {}
    for index, heading in enumerate(table.headings):
        if index in times or (not heading.name and table.cells[index].is_empty()):
            continue
        heading = replace(heading, name=heading.name or f"column {index + 1}")
        numbers = None if table.kinds[index].is_timestamp else reader.read(index)
        if numbers is None or _is_text(numbers):
            said = {cell: math.nan if is_missing(cell) or says_no(cell) else 1.0 for cell in set(table.cells[index])}
            texts[index] = MeasuredColumn(heading, array("d", map(said.__getitem__, table.cells[index])), {}, ())
        elif not table.headings[index].name and _counts_rows(numbers.values):
            notes.append(f"{table.origin}: {heading.name} has no name and only numbers the rows, so it is left out.")
        else:
            special = _settle_special_cells(table, index, numbers, reading)
            notes += (f"{table.origin}: {quote_cell(heading.name)} {note}" for note in special)
            columns[index] = MeasuredColumn(
                heading=replace(heading, unit=numbers.unit),
                values=numbers.values,
                censored=numbers.censored,
                unread=tuple(table.lines[row] for row in numbers.unread),
                spreads=numbers.spreads,
                worded=[row for row, cell in numbers.unread.items() if not says_no(cell)],
            )
    return columns, texts


def _counts_rows(values: Sequence[float]) -> bool:
    return any(list(values) == list(range(first, first + len(values))) for first in (0, 1))


def _is_text(numbers: NumberColumn) -> bool:
    """Whether a column holds remarks: no numbers, or a few among many different words."""
    if not numbers.unread:
        return False
    count = sum(not math.isnan(value) for value in numbers.values) + len(numbers.censored)
    return count == 0 or 5 * count < len(set(numbers.unread.values()))


def _settle_special_cells(table: DataTable, index: int, numbers: NumberColumn, reading: Reading) -> list[str]:
    """Fill in the censored cells as `reading` says, and tell what became of every cell that is no plain number."""

    def place(rows: Sequence[int]) -> str:
        return on_lines([table.lines[row] for row in rows])

    notes = []
    if numbers.unit != table.headings[index].unit:
        notes.append(f"takes its unit, {quote_cell(numbers.unit or '')}, from its cells.")
    if numbers.marked_missing:
        marks = listed(map(quote_cell, Counter(numbers.marked_missing.values())), 4)
        notes.append(f"has {marks} on {place(list(numbers.marked_missing))}, read as missing.")
    if numbers.unread:
        cells = listed(map(quote_cell, Counter(numbers.unread.values())), 4)
        notes.append(f"has {cells} on {place(list(numbers.unread))}: not a number in its unit, so read as missing.")
    if numbers.converted:
        notes.append(
            f"has cells in other units on {place(numbers.converted)}, converted to {quote_cell(numbers.unit or '')}."
        )
    if numbers.spreads:
        cell = quote_cell(table.cells[index][min(numbers.spreads)])
        notes.append(f"has cells like {cell} on {place(list(numbers.spreads))}. A fit takes each spread as a sigma.")
    if numbers.censored:
        rows = list(numbers.censored)
        found = f"has {counted(len(rows), 'cell')} like {quote_cell(table.cells[index][rows[0]])}, on {place(rows)}"
        if reading.censored == "missing":
            notes.append(f"{found}, kept as limits. To make values of them, give --censored limit, half or zero.")
        else:
            notes.append(f"{found}, counted as --censored {reading.censored} says.")
            for row, (below, limit) in numbers.censored.items():
                numbers.values[row] = limit * _CENSORED_SHARES[reading.censored] if below else limit
    return notes
