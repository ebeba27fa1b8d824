"""The time axis of a table: the hours of each row, from elapsed times, dates, times of day or several of those."""

import math
import re
import statistics
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from typing import NamedTuple

from krausen.base.errors import InputError
from krausen.data.options import Reading, named_zone
from krausen.data.parsing.times import CellKind, is_only_time_of_day, parse_duration, split_timestamp
from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT, TimeRank, seconds_of, time_rank
from krausen.data.run import ASSUMED_HOURS
from krausen.data.sheet import on_lines, quote_cell
from krausen.data.tables.number_columns import NumberReader
from krausen.data.tables.table import DataTable
from krausen.data.time.columns import TimeColumns, choose_columns
from krausen.data.time.timestamps import (
    DAY,
    Timestamps,
    order_error,
    order_note,
    past_midnight,
    read_timestamps,
    summer_time_note,
)

# A spreadsheet's number for 1 January 1970.
_SPREADSHEET_EPOCH = 25569
# Elapsed times and dates may differ by this many seconds, a change of the clocks and a little more, with only a note.
_TOLERATED_DISAGREEMENT = 4000


@dataclass(frozen=True)
class TimeAxis:
    """The time of each row of a table, and the columns that gave it. `hours` has NaN for a row without one.

    The hours count from `zero`, if that is known. It is in seconds since 1970 or, if `daily`, since some midnight.
    `doubt` is the error that says why the dates do not tell it.
    """

    hours: Sequence[float]
    columns: tuple[int, ...]
    zero: float | None = None
    zone: tzinfo | None = None
    daily: bool = False
    # Nothing gave the unit of its numbers, so they are taken as hours.
    unitless: bool = False
    doubt: InputError | None = None
    notes: list[str] = field(default_factory=list)
    # For the table's `TableLayout`.
    description: str = ""


def read_time_axis(
    table: DataTable, reading: Reading, numbers: NumberReader, chosen: TimeColumns | None = None
) -> TimeAxis:
    """A table's time axis. The first of its `columns` is the one that a row cannot do without."""
    chosen = chosen or choose_columns(table, reading)
    used = chosen.used
    if chosen.dates is not None:
        candidates = read_timestamps(table, chosen.dates, chosen.clock, reading)
        if chosen.elapsed is None or (chosen.clock is not None and _counts_days(table, chosen)):
            times = _from_dates(table, chosen.dates, candidates, reading)
            used = tuple(index for index in used if index != chosen.elapsed)
        else:
            times = _from_both(table, chosen, candidates, reading, numbers)
    elif chosen.clock is not None:
        times = _from_clock(table, chosen.clock, chosen.elapsed, reading, numbers)
    else:
        times = _from_elapsed(table, chosen, reading, numbers)
    names = " and ".join(quote_cell(str(table.headings[index]) or f"column {index + 1}") for index in used)
    notes = [f"{table.origin}: {note}" for note in (f"the time comes from {names}.", *times.notes)]
    return replace(times, columns=used, notes=notes, description=f"{names}, {_kind_text(times, chosen, used)}")


def _kind_text(times: TimeAxis, chosen: TimeColumns, used: Sequence[int]) -> str:
    if times.daily:
        return "as times of day" if times.zero else "as hours from 0:00"
    if chosen.elapsed in used and chosen.dates in used:
        return "as elapsed times that the dates check"
    if times.zero is not None or times.doubt:
        return "as dates"
    return "as elapsed times" + (", taken to be hours" if times.unitless else "")


def elapsed_times(table: DataTable, index: int, unit: float, numbers: NumberReader) -> "array[float]":
    """A column in its own `unit`, given in seconds, into which the likes of 26:30 and `90 min` are converted."""
    read = numbers.read(index, units=False)
    for row, cell in read.unread.items():
        seconds = parse_duration(cell, minutes_first=unit <= 60)
        read.values[row] = math.nan if seconds is None else seconds / unit
    return read.values


def _counts_days(table: DataTable, chosen: TimeColumns) -> bool:
    """Whether the elapsed times are only day numbers, which are coarser than the dates and times beside them."""
    return (
        chosen.elapsed is not None
        and not chosen.chosen_by_user
        and time_rank(table.headings[chosen.elapsed]) < TimeRank.CERTAIN
    )


def _unit(table: DataTable, index: int, reading: Reading) -> float | None:
    """The seconds in a column's unit of time, or None if it holds bare numbers."""
    heading = table.headings[index]
    seconds = seconds_of(heading) or SECONDS_PER_UNIT.get(reading.time_unit or "")
    if seconds or table.kinds[index] is not CellKind.NUMBER:
        return seconds or 3600
    if heading.unit and heading.unit.lower() not in ("utc", "unix", "epoch"):
        raise table.option_error(
            f"times in {quote_cell(heading.unit)} cannot be converted. Say what they are with --time-unit."
        )
    return None


def _hours(values: Sequence[float], unit: float, zero: float = 0.0) -> "array[float]":
    if unit == 3600 and not zero:
        return array("d", values)
    return array("d", [(value - zero) * unit / 3600 for value in values])


def _least(values: Sequence[float]) -> float:
    return min((value for value in values if value == value), default=0.0)


def _from_elapsed(table: DataTable, chosen: TimeColumns, reading: Reading, numbers: NumberReader) -> TimeAxis:
    assert chosen.elapsed is not None
    index = chosen.elapsed
    heading = table.headings[chosen.elapsed]
    unit = _unit(table, index, reading)
    values = elapsed_times(table, index, unit or 3600, numbers)
    if numeric_dates := _numeric_dates(values, unit, reading):
        return numeric_dates
    if unit is None and not (time_rank(heading) or chosen.chosen_by_user or chosen.guessed):
        raise table.option_error(f"{quote_cell(heading.name)} holds bare numbers. Say what they are with --time-unit.")
    hours = _hours(values, unit or 3600)
    for rival in chosen.rivals:
        scale = _unit(table, rival, reading) or 3600
        other = _hours(elapsed_times(table, rival, scale, numbers), scale)
        slack = 0.01 * max((abs(value) for value in hours if value == value), default=0)
        if any(abs(a - b) > slack for a, b in zip(hours, other, strict=True)):
            both = f"{quote_cell(str(heading))} and {quote_cell(str(table.headings[rival]))}"
            raise table.option_error(f"{both} could each be the time, and they differ. Choose one with --time-column.")
    name = quote_cell(heading.name)
    notes = [f"{name} is the only name of a time whose values rise. If it is not the time, give --time-column."]
    notes = (notes if chosen.guessed else []) + ([] if unit else [f"{name} {ASSUMED_HOURS}"])
    return TimeAxis(hours, (), unitless=not unit, notes=notes)


def _numeric_dates(values: Sequence[float], unit: float | None, reading: Reading) -> TimeAxis | None:
    """The axis of dates that are written as one number: Unix time, or a spreadsheet's day numbers. Else None."""
    least = _least(values)
    for scale in (1, 1e-3, 1e-6, 1e-9):
        if unit in (None, scale) and 1e9 < least * scale < 4e9:
            zone = named_zone(reading.time_zone) or UTC
            return TimeAxis(
                _hours(values, scale, least), (), least * scale, zone, notes=["times are read as Unix time."]
            )
    if unit is None and least > 30_000 and not any(value > min(least + 1000, 70_000) for value in values):
        note = "times are read as a spreadsheet's day numbers. If they are not, give --time-unit."
        seconds = [round((value - _SPREADSHEET_EPOCH) * DAY, 2) for value in values]
        return TimeAxis(_hours(seconds, 1, _least(seconds)), (), _least(seconds), notes=[note])
    return None


def _says_time_of_day(table: DataTable, clock: int) -> bool:
    """By its name, or by cells like `12:30 AM` or `00:30`. A stopwatch writes `0:30` or `00:30:00`."""
    is_named = re.search(r"(?i)uhr|clock|of.day|day.?time|\b(?:heure|hora|local|utc)\b", str(table.headings[clock]))
    return bool(is_named) or any(re.fullmatch(r"(?i)00:\d\d|.*[ap]m", cell) for cell in table.cells[clock])


def _from_clock(table: DataTable, clock: int, day: int | None, reading: Reading, numbers: NumberReader) -> TimeAxis:
    seconds = array("d")
    for cell in table.cells[clock]:
        rest, time, _ = split_timestamp(cell)
        seconds.append(math.nan if time is None or not is_only_time_of_day(rest) else time)
    present = [value for value in seconds if value == value]
    notes = []
    if day is not None:
        days = elapsed_times(table, day, DAY, numbers)
        seconds = array("d", [count * DAY + time for count, time in zip(days, seconds, strict=True)])
    elif reading.clock is None and 0 in present and (present == sorted(present) or present[::-1] == sorted(present)):
        return TimeAxis(_hours(elapsed_times(table, clock, 3600, numbers), 3600), ())
    else:
        notes = past_midnight(table, clock, seconds, reading)
        # A plate reader's first reading comes minutes after its start, and few runs start within an hour of midnight.
        is_early = bool(present) and present[0] < 3600 and not any(value >= DAY for value in seconds)
        is_stacked = len(notes) > 1
        if is_early and reading.clock is None and (is_stacked or not _says_time_of_day(table, clock)):
            name = quote_cell(table.headings[clock].name)
            note = f"{name} is taken to count from 0:00. If it holds times of day, give --clock daily."
            return TimeAxis(_hours(seconds, 1), (), 0.0, daily=True, notes=[*notes[:-1], note])
    return TimeAxis(_hours(seconds, 1, _least(seconds)), (), _least(seconds) % DAY, daily=True, notes=notes)


def _from_dates(table: DataTable, dates: int, candidates: list[Timestamps], reading: Reading) -> TimeAxis:
    stamps = candidates[0]
    zero = _least(stamps.seconds)
    hours = _hours(stamps.seconds, 1, zero)
    if len(candidates) == 1:
        notes = [*order_note(stamps, reading), *summer_time_note(table, stamps)]
        return TimeAxis(hours, (), zero, stamps.zone, notes=notes)
    # Within one day, the order changes only the start.
    other = _hours(candidates[1].seconds, 1, _least(candidates[1].seconds))
    if any(abs(a - b) > 1e-9 for a, b in zip(hours, other, strict=True)):
        raise order_error(table, dates, candidates)
    return TimeAxis(hours, (), doubt=order_error(table, dates, candidates))


def _from_both(
    table: DataTable, chosen: TimeColumns, candidates: list[Timestamps], reading: Reading, numbers: NumberReader
) -> TimeAxis:
    """The axis from elapsed times, which are the more exact.

    The dates check them, give their unit and place their 0.
    """
    assert chosen.elapsed is not None and chosen.dates is not None
    heading = table.headings[chosen.elapsed]
    stated = _unit(table, chosen.elapsed, reading)
    values = elapsed_times(table, chosen.elapsed, stated or 3600, numbers)
    if _numeric_dates(values, stated, reading):
        return _from_dates(table, chosen.dates, candidates, reading)
    if (
        stated is None
        and candidates[0].whole_days
        and not chosen.chosen_by_user
        and _like_clocks(table.cells[chosen.elapsed])
    ):
        raise table.option_error(
            f"{quote_cell(table.cells[chosen.elapsed][0])} in {quote_cell(heading.name)} could be a "
            "time of day or a number of "
            "hours. Write times of day like 10:30, or give --time-unit h.",
            0,
        )
    units = [stated] if stated else [3600, 60, 1, DAY, 0.001]
    trials = [_compare(values, unit, stamps) for stamps in candidates for unit in units]
    unit, stamps, disagreeing, worst, zero = min(trials, key=lambda trial: len(trial.disagreeing))
    hours = _hours(values, unit)
    notes = order_note(stamps, reading)
    if stated is None:
        name = next(name for name, seconds in SECONDS_PER_UNIT.items() if seconds == unit)
        notes.append(f"{quote_cell(heading.name)} has no unit. Going by the dates, it is in {name}.")
    if disagreeing:
        clash = f"{quote_cell(heading.name)} and the dates disagree by up to {worst / 3600:.3g} h"
        if not chosen.chosen_by_user and worst > _TOLERATED_DISAGREEMENT and 10 * len(disagreeing) > len(values):
            raise table.option_error(f"{clash}, from here on. Choose one with --time-column.", disagreeing[0])
        notes.append(f"{clash}, on {on_lines([table.lines[row] for row in disagreeing])}. The dates are not followed.")
    if any(trial.stamps is not stamps and len(trial.disagreeing) == len(disagreeing) for trial in trials):
        return TimeAxis(hours, (), doubt=order_error(table, chosen.dates, candidates), notes=notes[1:])
    if stamps.whole_days or zero is None:
        return TimeAxis(hours, (), notes=notes)
    if gaps := [row for row, value in enumerate(hours) if value != value and stamps.seconds[row] > -math.inf]:
        notes.append(f"the date gives the time on {on_lines([table.lines[row] for row in gaps])}.")
        for row in gaps:
            hours[row] = (stamps.seconds[row] - zero) / 3600
    return TimeAxis(hours, (), zero, stamps.zone, notes=notes)


def _like_clocks(cells: Iterable[str]) -> bool:
    """Whether all cells could be times of day written like 10.30. A column that has 0.00 counts from the start."""
    return all(re.fullmatch(r"(?!0+\.00)(?:[01]?\d|2[0-3])\.[0-5]\d", cell) for cell in cells if cell)


class _Agreement(NamedTuple):
    """How well elapsed times in one `unit` agree with one reading of the dates."""

    unit: float
    stamps: Timestamps
    # The rows on which they disagree, and by how many seconds at worst.
    disagreeing: list[int]
    worst: float
    # The date of time 0.
    zero: float | None


def _compare(values: Sequence[float], unit: float, stamps: Timestamps) -> _Agreement:
    zeros = array("d", [stamp - value * unit for stamp, value in zip(stamps.seconds, values, strict=True)])
    present = [zero for zero in zeros if not math.isnan(zero)]
    if not present:
        return _Agreement(unit, stamps, [], 0.0, None)
    dated = [stamp for stamp in stamps.seconds if not math.isnan(stamp)]
    span = max(dated) - min(dated)
    # Either may have been rounded: the elapsed times to their last digit, and the dates to a minute or a day.
    are_whole = all(value.is_integer() for value in values if not math.isnan(value))
    resolution = unit if are_whole else unit / 10
    slack = DAY if stamps.whole_days else max(min(resolution, span / 4), 61, span / 1000)
    typical = statistics.median_low(present[:5])
    zero = present[0] if abs(present[0] - typical) <= slack else typical
    disagreeing = [row for row, other in enumerate(zeros) if abs(other - zero) > slack]
    worst = max((abs(zeros[row] - zero) for row in disagreeing), default=0.0)
    return _Agreement(unit, stamps, disagreeing, worst, zero if abs(zero) < 1e10 else None)
