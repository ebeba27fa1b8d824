"""Tables whose time runs across: a row of times, and under it a row for each well or variable.

Plate readers write them. Such a table is turned, and then read like any other.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, zip_longest
from typing import NamedTuple

from krausen.data.limits import check_size
from krausen.data.parsing.numbers import parse_number
from krausen.data.parsing.times import CellKind, kind_of, parse_duration
from krausen.data.parsing.vocabulary import (
    Heading,
    TimeRank,
    is_like_unit,
    is_missing,
    may_name_time,
    read_heading,
    time_rank,
)
from krausen.data.sheet import STORED_NUMBER, ReadingOptionError, Row, Sheet
from krausen.data.tables.header import Header, IsKnownHeading, value_columns
from krausen.data.tables.table import DataTable, table_of

_ARROW = re.compile(r"\s*(?:[-=]*>+|[→⇒►])\s*$")
# A row of times is judged by this many of its cells, and by this many rows under it.
_JUDGED = 20


class TimeRow(NamedTuple):
    """The row of times: its line, the first column that holds one, and their heading."""

    line: int
    first: int
    heading: Heading


def find_time_row(
    rows: Sequence[Row], header: Header | None, known: IsKnownHeading, line: int | None
) -> TimeRow | None:
    """The row of times, if the table has one. Under a header that is certain, only its own rows can be that."""
    own = {number for number, _ in header.rows} if header and header.score.is_certain else None
    for index, (number, cells) in enumerate(rows):
        if own is not None and number > max(own):
            break
        if line not in (None, number) or (own is not None and number not in own):
            continue
        under = [below for _, below in rows[index + 1 : index + 2 + _JUDGED]]
        if found := _as_time_row(number, cells, known):
            above = rows[index - 1][1] if index and rows[index - 1][0] == number - 1 else []
            if _heads_rows(found, cells, above, under):
                return found
        if len(under) > 1 and (found := _under_merged_heading(rows[index + 1], cells, known)):
            return found
    return None


def _as_time_row(line: int, cells: Sequence[str], known: IsKnownHeading) -> TimeRow | None:
    """A row of rising values, which a heading of time stands before or which are plainly times."""
    texts = [cell.strip() for cell in cells[: 2 * _JUDGED]]
    first = next((index for index, cell in enumerate(texts) if kind_of(cell).is_value), 0)
    times = [cell for cell in texts[first : first + _JUDGED] if kind_of(cell).is_value] if first else []
    kinds = set(map(kind_of, times))
    if len(times) < 2 or {CellKind.DATE, CellKind.CLOCK} <= kinds:
        return None
    if kinds <= {CellKind.NUMBER, CellKind.DURATION}:
        values = [
            parsed.value if (parsed := parse_number(cell)) and not parsed.unit else parse_duration(cell)
            for cell in times
        ]
        if any(a is None or b is None or a > b for a, b in pairwise(values)) or values[0] == values[-1]:
            return None
    for cell in reversed(texts[:first]):
        heading = read_heading(_ARROW.sub("", cell))
        if (known(heading) or may_name_time(heading)) and time_rank(heading) is not TimeRank.DOUBTFUL:
            unit = texts[first - 1].strip("()[]") if is_like_unit(texts[first - 1]) else None
            return TimeRow(line, first, Heading(heading.name, heading.unit or unit))
    return TimeRow(line, first, Heading("time")) if len(times) > 2 and CellKind.NUMBER not in kinds else None


def _under_merged_heading(row: Row, above: Sequence[str], known: IsKnownHeading) -> TimeRow | None:
    """A row of nothing but times, under a heading that spans them and is the last of its own row."""
    line, cells = row
    last = max((index for index, cell in enumerate(above) if cell.strip()), default=0)
    if not last or any(map(str.strip, cells[:last])):
        return None
    found = _as_time_row(line, [*[""] * (last - 1), above[last], *cells[last:]], known)
    return found if found and found.first == last and may_name_time(read_heading(above[last].strip())) else None


def _heads_rows(found: TimeRow, cells: Sequence[str], above: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether labelled rows of numbers follow. In `time,450,600`, the numbers are names and the times run down."""
    body = [row for row in below if any(kind_of(cell.strip()).is_value for cell in row[found.first :][:_JUDGED])]
    if not body or body[0] is not below[0]:
        return False
    for place, cell in enumerate(cells[: found.first]):
        if read_heading(_ARROW.sub("", cell)).name != found.heading.name:
            continue
        under = [row[place].strip() for row in body]
        if _ARROW.search(cell) or not kind_of(under[0]).is_value:
            return True
        # A column of its own, such as the channel, may stand under the heading of the times.
        is_labelled = all(any(kind_of(each.strip()) is CellKind.TEXT for each in row[:place]) for row in body)
        has_own_name = bool(above[place : place + 1] and above[place].strip()) and not any(
            map(str.strip, cells[:place])
        )
        return (len(body) > 1 and len(set(under)) == 1) or (is_labelled and has_own_name)
    return True


def turned_table(sheet: Sheet, found: TimeRow, rows: Iterable[Row], *, chosen: bool) -> DataTable:
    """The table with a column for each row. Its lines are the numbers of the sheet's columns."""
    block: list[Row] = []
    remarks = ["the time runs across, so each row is read as a column. Where a note gives a line, count columns."]
    for line, cells in rows:
        if line > found.line and any(
            read_heading(_ARROW.sub("", c)).name == found.heading.name for c in cells[: found.first]
        ):
            if not chosen:
                choices = f"--header-line {found.line} or --header-line {line}"
                reason = f"another table seems to start here. Choose one with {choices}."
                raise ReadingOptionError(reason, origin=sheet.origin, line=line)
            remarks.append(f"another table starts on line {line} of the file, and is not read.")
            break
        own = {kind_of(cell.strip()) for cell in cells[found.first :][:_JUDGED]} if line > found.line else set()
        if CellKind.TEXT in own and not any(kind.is_value for kind in own) and line > block[-1][0] + 1:
            remarks.append(f"what stands from line {line} of the file on is not read.")
            break
        if line >= found.line and not all(is_missing(cell.strip()) for cell in cells[found.first :]):
            block.append((line, cells))
            check_size(len(cells), len(block), sheet.origin)
    count = len(block[0][1])
    for line, cells in block:
        # Between spaces, an empty cell leaves no trace.
        is_spaced = sheet.separator in (" ", "  ") and value_columns(cells)
        is_short = is_spaced and (len(cells) < count or kind_of(cells[found.first]) is CellKind.TEXT)
        if is_short or any(kind_of(cell.strip()).is_value for cell in cells[count:]):
            amount = "fewer" if is_short else "more"
            reason = f"this row has {amount} values than there are times. Check --separator and --header-line."
            raise ReadingOptionError(reason, origin=sheet.origin, line=line)
    headings = [found.heading, *_headings([cells[: found.first] for _, cells in block[1:]])]
    columns = zip_longest(*(cells[found.first : count] for _, cells in block), fillvalue="")
    turned = ((number, list(cells)) for number, cells in enumerate(columns, found.first + 1) if any(cells))
    table = table_of(sheet, found.line, headings, turned, remarks)
    layout = replace(
        table.layout,
        table=f"lines {found.line} to {block[-1][0]}, with the time across",
        header="the labels at the start of each row",
    )
    return replace(table, layout=layout)


def _headings(labels: Sequence[Sequence[str]]) -> list[Heading]:
    """A heading for each row, from the first of its labels and those others that tell more rows apart."""
    names = [""] * len(labels)
    units: Sequence[str] = names
    for column in zip(*labels, strict=True):
        cells = [cell.strip().lstrip(STORED_NUMBER) for cell in column]
        joined = [f"{name} {cell}".strip() for name, cell in zip(names, cells, strict=True)]
        if any(names) and any(cells) and all(is_like_unit(cell) or is_missing(cell) for cell in cells):
            units = ["" if is_missing(cell) else cell.strip("()[]") for cell in cells]
        elif not any(names) or len(set(joined)) > len(set(names)):
            names = joined
    return [replace(h, unit=h.unit or unit or None) for h, unit in zip(map(read_heading, names), units, strict=True)]
