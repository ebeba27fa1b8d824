"""Finds the header among a sheet's first rows, and makes one heading for each column out of its rows.

A header is a run of rows of text with values under it. Each such run gets a `HeaderScore`, and the best wins. Its rows
may hold groups, names and units, which `read_headings` tells apart.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from krausen.data.parsing.times import CellKind, kind_of
from krausen.data.parsing.vocabulary import (
    SECONDS_PER_UNIT,
    Heading,
    TimeRank,
    is_like_unit,
    is_missing,
    is_unit,
    may_name_time,
    names_time,
    read_heading,
    scaled_unit,
    time_rank,
    with_unit,
)
from krausen.data.sheet import Row, on_lines

# Tells a heading that marks a header: the time in measured data, or a control in a schedule.
IsKnownHeading = Callable[[Heading], bool]

# A candidate is judged by this many rows under it.
_BODY_ROWS = 20
# Only the last rows of a candidate can hold its names. Those above are titles.
_HEADER_ROWS = 5
# The first columns are enough to tell a header from data.
_WIDEST = 100
_REPLICATE = re.compile(r"[A-Da-d]|I{1,3}|(?i:rep\w*\.? ?\d|mean|avg|sd|std|value)")


class HeaderScore(NamedTuple):
    """How likely some rows are to be the header. Scores compare field by field, and the higher is better."""

    has_known_heading: bool
    # The rows, up to two, that have a value under a known heading.
    known_rows: int
    named_columns: int
    minus_unnamed_columns: int
    body_rows: int

    @property
    def is_certain(self) -> bool:
        return self.has_known_heading and self.known_rows == 2

    @property
    def names_its_values(self) -> bool:
        """Whether several columns hold values, and each of them has a name."""
        return self.body_rows > 0 and self.named_columns > 1 and self.minus_unnamed_columns == 0


@dataclass(frozen=True)
class Header:
    """The rows of text that come just before the values."""

    rows: Sequence[Row]
    score: HeaderScore
    # No name is known, but there are dates under one, or it has a word of time.
    is_hinted: bool = False
    # The values in the rows by which it was judged.
    size: int = 0


def find_header(rows: Sequence[Row], known: IsKnownHeading, line: int | None = None) -> Header | None:
    """The first rows of text that have a `known` name and values under them, or else the likeliest."""
    rows = [row for row in rows if row[0] >= (line or 0)]
    if line is not None and (not rows or rows[0][0] != line):
        return None
    best: Header | None = None
    start = 0
    while start < len(rows):
        end = start
        while end < len(rows) and (rows[end][0] == line or _is_heading_row(rows, end, known)):
            end += 1
        if end > start:
            header = _scored(rows[start:end], rows[end : end + _BODY_ROWS], known)
            if best and best.score.has_known_heading and best.rows[-1][1] == header.rows[-1][1]:
                return best
            if line is not None or (header.is_hinted and header.score.body_rows == _BODY_ROWS):
                return header
            if header.score.is_certain and not header.is_hinted:
                # A log of events may follow the measurements, and a list of settings may come before them.
                return best if best and best.is_hinted and best.size > header.size else header
            if best is None or header.score > best.score:
                best = header
        start = end + 1
    return best


def value_columns(cells: Sequence[str]) -> set[int]:
    """The places of the cells that hold a number or a time, among a row's first."""
    return {index for index, cell in enumerate(cells[:_WIDEST]) if kind_of(cell.strip()).is_value}


def _is_heading_row(rows: Sequence[Row], index: int, known: IsKnownHeading) -> bool:
    cells = rows[index][1]
    if not value_columns(cells):
        return _is_unit_row(cells) or not all(is_missing(cell.strip()) for cell in cells)
    if any(kind_of(cell.strip()) is CellKind.DATE for cell in cells[:_WIDEST]):
        return False
    # Wells and wavelengths are named by numbers. Unlike `Time;10:06`, their row has values under its known name.
    below = next((row for _, row in rows[index + 1 : index + 3] if value_columns(row) or not _is_unit_row(row)), [])
    return any(known(read_heading(cells[k])) for k in value_columns(below) - value_columns(cells) if k < len(cells))


def _scored(rows: Sequence[Row], below: Sequence[Row], known: IsKnownHeading) -> Header:
    body = []
    for _, cells in below:
        if values := value_columns(cells):
            body.append(values)
        elif sum(map(bool, cells)) > 1 and not all(is_missing(cell.strip()) for cell in cells):
            break
    named = {k for _, cells in rows[-_HEADER_ROWS:] for k, cell in enumerate(cells[:_WIDEST]) if cell.strip()}
    found = {
        k for _, cells in rows[-_HEADER_ROWS:] for k, cell in enumerate(cells[:_WIDEST]) if known(read_heading(cell))
    }
    valued = set().union(*body)
    hinted: set[int] = set()
    if not found and len(body) > 1 and len(valued) > 1 and valued <= named:
        names = rows[-1][1]
        first = [cell.strip() for cell in below[0][1]]
        hinted = {k for k in valued if k < len(first) and kind_of(first[k]) is CellKind.DATE}
        found = hinted = hinted | {k for k in valued if k < len(names) and may_name_time(read_heading(names[k]))}
    depth = sum(bool(values & found) for values in body)
    score = HeaderScore(
        has_known_heading=bool(depth or (found and not body)),
        known_rows=min(depth, 2),
        named_columns=len(valued & named or found),
        minus_unnamed_columns=-len(valued - named),
        body_rows=len(body),
    )
    return Header(rows, score, bool(hinted), sum(map(len, body)))


def _is_unit_row(cells: Sequence[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    headings = (read_heading(cell) for cell in filled if not is_unit(cell))
    if any(h.name and (time_rank(h) is TimeRank.CERTAIN or (names_time(h) and not time_rank(h))) for h in headings):
        return False
    if any(read_heading(cell).unit for cell in filled if not is_like_unit(cell)):
        return False
    units = sum(map(is_like_unit, filled))
    return units > 0 and 3 * units >= sum(not is_missing(cell) for cell in filled)


def read_headings(header: Header, known: IsKnownHeading, fixed: bool) -> tuple[int, list[Heading], list[str]]:
    """The line of the names, a heading for each column, and what was made of the other rows.

    If the line is `fixed`, the first row has the names.
    """
    width = max(len(cells) for _, cells in header.rows[-_HEADER_ROWS:])
    rows = [(line, _with_width(cells, width)) for line, cells in header.rows]
    top = 0 if fixed else _first_row(rows, known)
    timed = [index for index, cell in enumerate(rows[top][1]) if names_time(read_heading(cell))]
    below = reversed(rows[top + 1 :])
    units = next(
        (row for row in below if _is_unit_row(row[1]) or any(row[1][k] in SECONDS_PER_UNIT for k in timed)), None
    )
    if units is None and top and not fixed and any(rows[top - 1][1][k] in SECONDS_PER_UNIT for k in timed):
        units = rows[top - 1]
    labels = [row for row in rows[top:] if row is not units]
    # Under a row of groups, such as `Time, Offline, , Online`, it is the next row that tells the columns apart.
    names = labels[0] if fixed else max(labels, key=lambda row: _variety(row[1]))
    above = [row for row in rows[max(top - 1, 0) : top] if row[0] == rows[top][0] - 1 and row is not units]
    others = [row for row in (*above, *labels) if row is not names]
    headings = [read_heading(cell) for cell in names[1]]
    used = {names[0]}
    for line, cells in others:
        joined = _join_labels(headings, cells, above=line < names[0], maybe_title=line < rows[top][0])
        if joined != headings:
            headings = joined
            used.add(line)
    notes = [f"the names are joined from {on_lines(sorted(used))}."] if len(used) > 1 else []
    if units:
        given = [read_heading(cell).unit if cell.startswith(("(", "[")) else cell for cell in units[1]]
        given = [None if is_missing(unit or "") else unit for unit in given]
        headings = [with_unit(heading, unit) for heading, unit in zip(headings, given, strict=True)]
    if unused := [row[0] for row in labels if row[0] not in used]:
        notes.append(f"the header's {on_lines(unused)} gives neither names nor units, and is passed over.")
    return min(used | ({units[0]} if units else set())), headings, notes


def _with_width(cells: Sequence[str], width: int) -> list[str]:
    stripped = [cell.strip() for cell in cells[:width]]
    return stripped + [""] * (width - len(stripped))


def _variety(cells: Sequence[str]) -> int:
    """How many different things a row names, beside the time. A, B and C are replicates of one."""
    return sum(
        bool(cell) and not _REPLICATE.fullmatch(cell) and not names_time(read_heading(cell)) for cell in set(cells)
    )


def _first_row(rows: Sequence[Row], known: IsKnownHeading) -> int:
    """Where the header starts, below any titles."""

    def several(cells: Sequence[str]) -> bool:
        return len(set(cells) - {""}) > 1

    def merit(index: int) -> tuple[int, ...]:
        cells = rows[index][1]
        wide = 2 * sum(map(bool, cells)) >= sum(map(bool, rows[-1][1])) and len(set(cells) - {""}) > 1
        named = any(known(read_heading(cell)) for cell in cells)
        units = _is_unit_row(cells) and any(several(above) for _, above in rows[max(index - 3, 0) : index])
        return not units, named and wide, _variety(cells), len(set(cells) - {""}), index

    return max(range(max(len(rows) - _HEADER_ROWS, 0), len(rows)), key=merit)


def _join_labels(headings: list[Heading], cells: Sequence[str], *, above: bool, maybe_title: bool) -> list[Heading]:
    """Use another row of the header for the columns that have no name, or share one."""
    labels = [read_heading(cell) for cell in cells]
    if maybe_title and len(set(cells) - {""}) < 2:
        return headings
    # A merged cell is exported as its text followed by empty cells.
    if above:
        labels = _fill_merged(labels, headings)
    else:
        headings = _fill_merged(headings, labels)
    counts = Counter(heading.name for heading in headings)
    # How many different labels each name has.
    rivals = Counter(name for name, _ in {(h.name, label.name) for h, label in zip(headings, labels, strict=True)})
    joined = []
    for heading, label in zip(headings, labels, strict=True):
        name = heading.name or label.name
        if heading.name and counts[name] > 1 and rivals[heading.name] > 1 and label.name != name:
            name = (f"{label.name} {name}" if above else f"{name} {label.name}").strip()
        label_is_title = maybe_title and name == heading.name
        unit = scaled_unit(heading.unit, None if label_is_title else label.unit)
        joined.append(Heading(name, unit, heading.text if name == heading.name else ""))
    return joined


def _fill_merged(upper: list[Heading], lower: list[Heading]) -> list[Heading]:
    """The upper row of headings, with each merged cell repeated over the lower row's names."""
    spread = list(upper)
    for index in range(1, len(spread)):
        if not spread[index].name and lower[index].name and lower[index - 1].name:
            spread[index] = spread[index - 1]
    return spread
