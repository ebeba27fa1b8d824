"""Reshapes tables that hold several columns of times, or a row for each reading (the long format)."""

import math
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from krausen.data.limits import check_size
from krausen.data.parsing.times import CellKind
from krausen.data.parsing.vocabulary import (
    VALUE_NAMES,
    VARIABLE_NAMES,
    Heading,
    TimeRank,
    fold_name,
    may_name_time,
    time_rank,
)
from krausen.data.sheet import quote_cell
from krausen.data.tables.table import DataTable


@dataclass(frozen=True)
class MeasuredColumn:
    """One variable of a table: a value for each row, NaN where there is none.

    `censored` and `spreads` are by row, `unread` are lines, and `worded` are the rows that have words for a number.
    """

    heading: Heading
    values: Sequence[float]
    censored: dict[int, tuple[bool, float]]
    unread: tuple[int, ...]
    spreads: Mapping[int, float] = field(default_factory=dict)
    worded: Sequence[int] = ()


def split_by_time_column(table: DataTable) -> list[DataTable]:
    """One table for each repeat of the first column, where every variable has its own times. Else the table itself."""
    first = table.headings[0]
    starts = [index for index, heading in enumerate(table.headings) if heading == first]
    ends = [*starts[1:], len(table.headings)]
    timed = (
        time_rank(first) > TimeRank.BY_UNIT or may_name_time(first) or (first.name and table.kinds[0] is CellKind.DATE)
    )
    if len(starts) < 2 or not timed or any(end - start < 2 for start, end in zip(starts, ends, strict=True)):
        return [table]
    blocks = []
    for start, end in zip(starts, ends, strict=True):
        block = replace(table, headings=table.headings[start:end], cells=table.cells[start:end])
        filled = bytearray(map(any, zip(*block.cells, strict=True)))
        blocks.append(replace(block, width=table.width - start).where(filled))
    return [block for block in blocks if block.lines]


class LongFormat(NamedTuple):
    """The columns of a table that has a row for each reading. Process historians export that."""

    variable: int
    value: int
    unit: int | None


def long_format(table: DataTable, numbers: Iterable[int], texts: Iterable[int]) -> LongFormat | None:
    """Its columns, if one of those of `numbers` is named as the value and one of `texts` as the variable."""
    names = [fold_name(heading.name) for heading in table.headings]
    values = [index for index in numbers if names[index] in VALUE_NAMES]
    labels = [index for index in texts if names[index] in VARIABLE_NAMES]
    if len(values) != 1 or not labels:
        return None
    return LongFormat(labels[0], values[0], names.index("unit") if "unit" in names else None)


def pivot_long_format(
    table: DataTable, long: LongFormat, columns: Mapping[int, MeasuredColumn], notes: list[str]
) -> list[MeasuredColumn]:
    """A column for each variable, and then the table's other columns."""
    whole = columns[long.value]
    units = (whole.heading.unit for _ in table.lines) if long.unit is None else table.cells[long.unit]
    rows: dict[tuple[str, str | None], list[int]] = {}
    for row, (name, unit) in enumerate(zip(table.cells[long.variable], units, strict=True)):
        rows.setdefault((name or whole.heading.name, unit or None), []).append(row)
    check_size(len(table.lines), len(rows), table.origin)
    unread = set(whole.unread)
    worded = set(whole.worded)
    pivoted = []
    for (name, unit), own in rows.items():
        numbers = array("d", [math.nan]) * len(table.lines)
        for row in own:
            numbers[row] = whole.values[row]
        pivoted.append(
            MeasuredColumn(
                heading=Heading(name, unit),
                values=numbers,
                censored={row: whole.censored[row] for row in own if row in whole.censored},
                unread=tuple(table.lines[row] for row in own if table.lines[row] in unread),
                spreads={row: whole.spreads[row] for row in own if row in whole.spreads},
                worded=[row for row in own if row in worded],
            )
        )
    variable = quote_cell(table.headings[long.variable].name)
    notes.append(f"{table.origin}: {quote_cell(whole.heading.name)} is split into a column for each {variable}.")
    return [*pivoted, *(column for index, column in columns.items() if index != long.value)]
