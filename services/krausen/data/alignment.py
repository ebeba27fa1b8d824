"""Aligns the series of one run on one time axis, by their clocks, and makes the `Run`."""

import math
from array import array
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta, timezone, tzinfo
from itertools import compress
from operator import eq, gt

from krausen.base.errors import InputError
from krausen.base.messages import counted, listed
from krausen.data.options import Reading, named_zone
from krausen.data.parsing.times import parse_date, split_timestamp
from krausen.data.run import Censored, Column, Run
from krausen.data.series import Series
from krausen.data.shape.reshape import MeasuredColumn
from krausen.data.sheet import ReadingOptionError, quote_cell
from krausen.data.time.start import start_hours
from krausen.data.time.timestamps import DAY, EPOCH, as_datetime


def align_series(
    name: str, tables: Sequence[Series], reading: Reading, notes: list[str], warnings: Sequence[str] = ()
) -> Run:
    """The run that these series make up. Its rows are those of all of them, sorted by time."""
    start, shifts = start_shifts(tables, reading, notes)
    hours = array("d")
    first_rows = []
    for table, shift in zip(tables, shifts, strict=True):
        own = table.times.hours
        first_rows.append(len(hours))
        hours.extend((time + shift for time in own) if shift else own)
        if _out_of_order(own):
            notes.append(f"{table.origin}: the rows are out of order, and have been sorted by time.")
            own = sorted(own)
        if repeats := sum(map(eq, own, own[1:])):
            notes.append(
                f"{table.origin}: the time of another row is repeated in {counted(repeats, 'row')}. All are kept."
            )
    # Where each row of each table comes in the run.
    places: Sequence[int] = range(len(hours))
    if _out_of_order(hours):
        order = array("l", sorted(places, key=hours.__getitem__))
        hours = array("d", map(hours.__getitem__, order))
        places = array("l", sorted(places, key=order.__getitem__))

    # Tables with the same headings are parts of one export.
    exports: dict[object, list[int]] = {}
    for index, table in enumerate(tables):
        exports.setdefault(tuple(column.heading for column in table.columns), []).append(index)
    columns = []
    marks = []
    for members in exports.values():
        origin = ", ".join(dict.fromkeys(tables[index].origin for index in members))
        if len(members) > 1:
            notes.append(f"{origin}: these have the same columns, which are joined.")
        rows = array("l")
        for index in members:
            rows.extend(places[first_rows[index] : first_rows[index] + len(tables[index].times.hours)])
        own_order = None
        if _out_of_order(rows):
            own_order = array("l", sorted(range(len(rows)), key=rows.__getitem__))
        ordered = array("l", map(rows.__getitem__, own_order)) if own_order else rows
        time = hours if len(rows) == len(hours) else array("d", map(hours.__getitem__, ordered))
        for parts in zip(*(tables[index].columns for index in members), strict=True):
            column = _column(parts, origin, rows, own_order, ordered, time)
            columns.append(replace(column, unitless_time=all(tables[k].times.unitless for k in members)))
    for table, first in zip(tables, first_rows, strict=True):
        worded = [(column.heading, column.worded) for column in table.columns if column.worded]
        worded += [(text.heading, [row for row, mark in enumerate(text.values) if mark == 1]) for text in table.texts]
        for heading, own_rows in worded:
            at = array("l", sorted(places[first + row] for row in own_rows))
            moments = array("d", map(hours.__getitem__, at))
            mark = Column(heading.name, None, table.origin, moments, array("d", [1.0]) * len(at), at)
            marks.append(replace(mark, unitless_time=table.times.unitless, header=heading.text))
    warnings = tuple(dict.fromkeys([*warnings, *(warning for table in tables for warning in table.warnings)]))
    return Run(
        name=name,
        start=start,
        time=hours,
        columns=_with_unique_names(columns, notes),
        notes=tuple(dict.fromkeys([*notes, *warnings])),
        marks=tuple(marks),
        layouts=tuple(table.layout for table in tables if table.layout),
        warnings=warnings,
    )


def _out_of_order(values: Sequence[float]) -> bool:
    return any(map(gt, values, values[1:]))


def _column(
    parts: Sequence[MeasuredColumn],
    origin: str,
    rows: Sequence[int],
    order: Sequence[int] | None,
    ordered: Sequence[int],
    time: Sequence[float],
) -> Column:
    """One column of the run, from its parts in the tables of one export.

    `rows` are the places in the run of the parts' rows. `order` sorts them, which gives `ordered` and their `time`.
    """
    values = parts[0].values
    censored_cells = {rows[row]: cell for row, cell in parts[0].censored.items()}
    spreads = {rows[row]: spread for row, spread in parts[0].spreads.items()}
    for part in parts[1:]:
        spreads |= {rows[len(values) + row]: spread for row, spread in part.spreads.items()}
        censored_cells |= {rows[len(values) + row]: cell for row, cell in part.censored.items()}
        values = array("d", values) + array("d", part.values)
    if order:
        values = array("d", map(values.__getitem__, order))
    moments = {place: time[bisect_left(ordered, place)] for place in censored_cells}
    # Complete columns share their times.
    if math.isnan(sum(values)):
        present = bytes(value == value for value in values)
        values = array("d", compress(values, present))
        time = array("d", compress(time, present))
        ordered = array("l", compress(ordered, present))
    censored = []
    for place, (below, limit) in sorted(censored_cells.items()):
        index = bisect_left(ordered, place)
        censored.append(Censored(moments[place], below, limit, index if place in ordered[index : index + 1] else None))
    heading = parts[0].heading
    unread = tuple(line for part in parts for line in part.unread)
    return Column(
        name=heading.name,
        unit=heading.unit,
        origin=origin,
        time=time,
        values=values,
        rows=ordered,
        censored=tuple(censored),
        unread=unread,
        spreads=[spreads.get(place, math.nan) for place in ordered] if spreads else (),
        header=heading.text,
    )


def _with_unique_names(columns: list[Column], notes: list[str]) -> tuple[Column, ...]:
    """The columns, numbered where several have one name. None keeps that name, so none is picked by accident."""
    counts = Counter(column.name for column in columns)
    taken = {column.name for column in columns}
    renamed: dict[str, list[str]] = {}
    for index, column in enumerate(columns):
        if counts[column.name] > 1:
            number = len(renamed.setdefault(column.name, [])) + 1
            while f"{column.name} #{number}" in taken:
                number += 1
            name = f"{column.name} #{number}"
            taken.add(name)
            renamed[column.name].append(f"{quote_cell(name)} in {column.origin}")
            columns[index] = replace(column, name=name)
    notes += (
        f"Several columns are called {quote_cell(name)}. They become {listed(new)}." for name, new in renamed.items()
    )
    return tuple(columns)


def start_shifts(tables: Sequence[Series], reading: Reading, notes: list[str]) -> tuple[datetime | None, list[float]]:
    """The start of the run, and the hours from it to each table's time 0."""
    if (later := start_hours(reading.start)) is not None:
        start, shifts = start_shifts(tables, replace(reading, start=None), notes)
        notes.append(f"Time 0 is put {later:.6g} h after the files' own, as the start says.")
        return start and start + timedelta(hours=later), [shift - later for shift in shifts]
    for table in tables:
        if doubt := table.times.doubt:
            if len(tables) > 1 or reading.start is not None:
                raise doubt
            notes.append(f"{table.origin}: the times are certain, but the date of the start is not. {doubt.reason}")
    dated = [table for table in tables if table.times.zero is not None and not table.times.daily]
    zone = next((table.times.zone for table in dated if table.times.zone), None)
    for table in dated:
        if zone and not table.times.zone:
            reason = "these times have no zone, though those of another file have. Give theirs with --time-zone."
            raise ReadingOptionError(reason, origin=table.origin)
    zero = min((table.times.zero or 0.0 for table in dated), default=None)
    if reading.start is not None:
        zone = zone or named_zone(reading.time_zone)
        zero, zone = _given_start(reading, zone, bool(dated))
    start = None if zero is None else as_datetime(zero, zone)
    daily = [table.times.zero or 0.0 for table in tables if table.times.daily]
    if start:
        hour = start.hour * 3600 + start.minute * 60 + start.second + start.microsecond / 1e6
    else:
        hour = min(daily, key=lambda time: _within_half_a_day(time - daily[0]), default=0.0)
    shifts = []
    for table in tables:
        own = table.times.zero
        if own is None:
            shift = 0.0
        elif table.times.daily:
            shift = _within_half_a_day(own - hour)
        else:
            shift = own - (zero or 0.0)
        shifts.append(shift / 3600)
        if own is None and (len(tables) > 1 or start):
            notes.append(f"{table.origin}: there is no clock to go by, so its time 0 is taken as the run's start.")
        elif shift:
            guess = " It has no dates, so the nearest day is taken." if table.times.daily else ""
            side = "after" if shift > 0 else "before"
            notes.append(f"{table.origin}: by its clock, it starts {abs(shift) / 3600:.6g} h {side} the run.{guess}")
    return start, shifts


def _within_half_a_day(seconds: float) -> float:
    return (seconds + DAY / 2) % DAY - DAY / 2


def _given_start(reading: Reading, zone: tzinfo | None, dated: bool) -> tuple[float, tzinfo | None]:
    """The `start` option in seconds since 1970, and the run's zone."""
    text = reading.start.isoformat() if isinstance(reading.start, datetime) else str(reading.start).strip()
    day, seconds, offset = split_timestamp(text)
    meanings = parse_date(day)
    order = reading.date_order or ("dmy" if "." in day else "")
    days = {meanings[order]} if order in meanings else set(meanings.values())
    if len(days) != 1:
        raise InputError(
            f"--start {quote_cell(text)} is not one clear date or time. Write it like '2024-03-01 10:06', or 14."
        )
    local = days.pop() * DAY + (seconds or 0.0)
    if offset is None:
        ahead = zone.utcoffset(EPOCH + timedelta(seconds=local)) if zone else None
        return local - (ahead.total_seconds() if ahead else 0), zone
    if zone is None and dated:
        raise ReadingOptionError("--start has a zone, but the files' times have none. Give theirs with --time-zone.")
    return local - offset, zone or timezone(timedelta(seconds=offset))
