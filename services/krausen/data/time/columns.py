"""Chooses the columns that tell the time: elapsed times, dates and times of day."""

import re
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice
from operator import gt, lt

from krausen.base.messages import listed
from krausen.data.options import Reading
from krausen.data.parsing.numbers import parse_number
from krausen.data.parsing.times import CellKind, parse_duration, split_timestamp
from krausen.data.parsing.vocabulary import (
    Heading,
    TimeRank,
    may_name_time,
    names_elapsed,
    names_time,
    seconds_of,
    time_rank,
)
from krausen.data.sheet import STORED_NUMBER, NoTableError, quote_cell
from krausen.data.tables.table import DataTable

_BEYOND_A_DAY = re.compile(r"^(?:2[4-9]|[3-9]\d|\d{3,}):|^\d+[.d ].*:\d\d:", re.M)
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:\d{4}|\d{6})?")


class _TimeRole(Enum):
    ELAPSED = auto()
    DATE = auto()
    CLOCK = auto()


@dataclass(frozen=True)
class TimeColumns:
    """The columns of elapsed times, of dates and of times of day. `rivals` look as much like elapsed times."""

    elapsed: int | None
    dates: int | None
    clock: int | None
    rivals: tuple[int, ...] = ()
    # The user chose `elapsed`, so dates only say when it is 0.
    chosen_by_user: bool = False
    # Its name only hints at the time, and its values bear that out.
    guessed: bool = False

    @property
    def used(self) -> tuple[int, ...]:
        return tuple(index for index in (self.elapsed, self.clock, self.dates) if index is not None)


def is_named(heading: Heading, reading: Reading) -> bool:
    """Whether the `time_column` option names this heading."""
    return any(map(heading.is_called, reading.time_column))


def choose_columns(table: DataTable, reading: Reading) -> TimeColumns:
    """A table's columns of time. Raises NoTableError if it has none."""
    headings = table.headings
    named = [index for index, heading in enumerate(headings) if is_named(heading, reading)]
    # `t` does not mean `T` where there are both.
    named = [index for index in named if headings[index].name in reading.time_column] or named
    found: dict[_TimeRole, list[int]] = {role: [] for role in _TimeRole}
    for index in sorted(range(len(headings)), key=lambda k: (k not in named, not names_time(headings[k]))):
        if role := _role(table, index, reading, index in named):
            found[role].append(index)
    dates = next(iter(found[_TimeRole.DATE]), None)
    clock = next(iter(found[_TimeRole.CLOCK]), None)
    if dates is not None and clock is not None and _has_times(table, dates):
        if clock in named and dates not in named:
            dates = None
        else:
            clock = None
    chosen = [index for index in found[_TimeRole.ELAPSED] if index in named]
    if named and not chosen and (dates in named or clock in named):
        return TimeColumns(None, dates, clock)
    ranks = {index: time_rank(headings[index]) for index in chosen or found[_TimeRole.ELAPSED]}
    # A `retention time (min)` is not the time of a table that has dates.
    has_timestamps = dates is not None or clock is not None
    least = TimeRank.NAMED_AFTER_UNIT if has_timestamps and not chosen else TimeRank.NONE
    best = [index for index, rank in ranks.items() if rank == max(ranks.values()) and rank >= least]
    if best and dates is None and clock is not None and seconds_of(headings[best[0]]) != 86400:
        clock = None
    if not named and not has_timestamps and all(ranks[index] <= TimeRank.BY_UNIT for index in best):
        # Where no name is plainly the time's, the values decide: a retention time does not rise down the table.
        hinted = [k for k, heading in enumerate(headings) if may_name_time(heading) and table.kinds[k].is_value]
        rising = [index for index in best if len(best) + len(hinted) == 1 or _rises(table, index)]
        if not rising and (likely := [index for index in hinted if _rises(table, index)]):
            return TimeColumns(likely[0], None, None, rivals=tuple(likely[1:]), guessed=True)
        best = rising or best
    if (not best and dates is None and clock is None) or (named and not chosen):
        names = listed(quote_cell(heading.name) for heading in headings if heading.name)
        reason = f"no column is known to hold the time. Name one of {names} with --time-column."
        if unread := [k for k in named or range(len(headings)) if named or names_time(headings[k])]:
            first = next(filter(None, table.cells[unread[0]]), "")
            reason = (
                f"{quote_cell(headings[unread[0]].name)} holds "
                f"{quote_cell(first) if first else 'nothing'}, which is not a time. "
                "Write times like 1.5, 26:30 or 2024-03-01 10:06, or name another column with --time-column."
            )
        raise NoTableError(reason, origin=table.origin, line=table.header_line)
    return TimeColumns(best[0] if best else None, dates, clock, rivals=tuple(best[1:]), chosen_by_user=bool(chosen))


def _role(table: DataTable, index: int, reading: Reading, named: bool) -> _TimeRole | None:
    """What kind of time a column could give. It is `named` if the user chose it."""
    heading = table.headings[index]
    kind = table.kinds[index]
    cells = table.cells[index]
    is_called_time = named or names_time(heading)
    if kind is CellKind.DATE:
        return _TimeRole.DATE
    if kind is CellKind.NUMBER:
        first = next(filter(None, cells)).lstrip(STORED_NUMBER)
        if is_called_time and _COMPACT_DATE.fullmatch(first):
            return _TimeRole.ELAPSED if heading.unit else _TimeRole.DATE
        if time_rank(heading) is TimeRank.DOUBTFUL and not named:
            starts_at_zero = first.strip("0.,") == ""
            return _TimeRole.ELAPSED if index == 0 and starts_at_zero else None
        return _TimeRole.ELAPSED if is_called_time else None
    if kind is CellKind.CLOCK and reading.clock != "elapsed":
        elapsed = names_elapsed(heading) or cells.find(_BEYOND_A_DAY) is not None
        if reading.clock == "daily" or not elapsed:
            return _TimeRole.CLOCK
    if kind in (CellKind.CLOCK, CellKind.DURATION) and (is_called_time or index == 0):
        return _TimeRole.ELAPSED
    return None


def _rises(table: DataTable, index: int) -> bool:
    """Whether a column's numbers go up far more often than down, as times do even where runs follow each other."""
    numbers = (parse_number(cell) for cell in table.cells[index])
    values = [number.value for number in numbers if number] or [parse_duration(c) or 0.0 for c in table.cells[index]]
    return sum(map(lt, values, values[1:])) > 2 * sum(map(gt, values, values[1:]))


def _has_times(table: DataTable, dates: int) -> bool:
    return any(split_timestamp(cell)[1] for cell in islice(table.cells[dates], 1000))
