"""Reads a column of dates or of times of day: the order of day and month, midnight, zones and summer time."""

import math
import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise

from krausen.base.errors import InputError
from krausen.data.options import Reading, named_zone
from krausen.data.parsing.times import ORDERS, is_only_time_of_day, parse_date, split_timestamp
from krausen.data.parsing.vocabulary import VALUE_NAMES, VARIABLE_NAMES, fold_name, names_run
from krausen.data.sheet import STORED_NUMBER, quote_cell
from krausen.data.tables.run_labels import blocks_of, label_columns, labels_of
from krausen.data.tables.table import DataTable

DAY = 86400
EPOCH = datetime(1970, 1, 1)
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Timestamps:
    """A column of dates as seconds since 1970, NaN where unreadable, under one `order` of day and month.

    They are in UTC if there is a `zone`, and else as the clock showed them.
    """

    seconds: Sequence[float]
    zone: tzinfo | None
    order: str | None = None
    whole_days: bool = False


def as_datetime(seconds: float, zone: tzinfo | None) -> datetime:
    """Seconds since 1970 as a date, to the millisecond."""
    moment = EPOCH + timedelta(seconds=round(seconds, 3))
    return moment.replace(tzinfo=UTC).astimezone(zone) if zone else moment


def read_timestamps(table: DataTable, dates: int, clock: int | None, reading: Reading) -> list[Timestamps]:
    """The dates under each order of day and month that the file allows. `clock` is a column of times of day."""
    texts: dict[str, int] = {}
    codes = array("l")
    times = array("d")
    offsets = array("d")
    day = ""
    clocks: Iterable[str] = table.cells[clock] if clock is not None else ("" for _ in table.lines)
    for cell, beside in zip(table.cells[dates], clocks, strict=True):
        # Beside a column of times, a date is often written only where it changes.
        if cell or clock is None:
            day, seconds, offset = split_timestamp(cell.lstrip(STORED_NUMBER))
        if clock is not None:
            rest, seconds, offset = split_timestamp(beside)
            if seconds is None or not is_only_time_of_day(rest):
                seconds = math.nan
        codes.append(texts.setdefault(day, len(texts)))
        times.append(seconds or 0.0)
        offsets.append(math.nan if offset is None else offset)
    candidates = []
    for order, days in _orders(list(texts), reading).items():
        local = array("d", [days[code] * DAY + time for code, time in zip(codes, times, strict=True)])
        in_utc, zone = _in_utc(table, local, offsets, named_zone(reading.time_zone))
        candidates.append(Timestamps(in_utc, zone, order, whole_days=not any(times)))
    return candidates


def _orders(texts: list[str], reading: Reading) -> dict[str | None, list[float]]:
    """The day of each date, for each order that reads the most of them. The key is None if the order is plain."""
    meanings = [parse_date(text) for text in texts]
    counts = {order: sum(order in days for days in meanings) for order in ORDERS}
    orders = [order for order in ORDERS if counts[order] == max(counts.values())]
    days = {order: [meaning.get(order, math.nan) for meaning in meanings] for order in orders}
    if len(orders) == 3 and days["dmy"] == days["mdy"] == days["ymd"]:
        return {None: days["dmy"]}
    if reading.date_order in orders:
        orders = [reading.date_order]
    elif "dmy" in orders and all("." in text for text, meaning in zip(texts, meanings, strict=True) if meaning):
        # Nobody writes the month first with points.
        orders = ["dmy"]
    elif len(orders) > 1:
        orders = [order for order in orders if order != "ymd"]
    if days[orders[0]] == days[orders[-1]]:
        orders = orders[:1]
    return {order: days[order] for order in orders}


def order_note(stamps: Timestamps, reading: Reading) -> list[str]:
    """A note on the order of day and month, unless that was plain or was asked for."""
    if stamps.order in (None, reading.date_order):
        return []
    contrary = f", as they cannot be read by --date-order {reading.date_order}" if reading.date_order else ""
    return [f"dates are read {_ORDER_NAMES[stamps.order or '']}{contrary}."]


def order_error(table: DataTable, dates: int, candidates: Sequence[Timestamps]) -> InputError:
    """The error for dates that mean different days under the first two `candidates`."""
    one = candidates[0].seconds
    other = candidates[1].seconds
    row = next((row for row, (a, b) in enumerate(zip(one, other, strict=True)) if abs(a - b) > 0), 0)
    first, second = (f"{as_datetime(each.seconds[row], each.zone):%d %B %Y}".lstrip("0") for each in candidates[:2])
    return table.option_error(
        f"{quote_cell(table.cells[dates][row])} could be {first} or {second}: the day or the month may come first. "
        "Settle it with --date-order dmy or --date-order mdy.",
        row,
    )


def _in_utc(
    table: DataTable, local: "array[float]", offsets: Sequence[float], zone: tzinfo | None
) -> tuple[Sequence[float], tzinfo | None]:
    """Local times in UTC, changed in place, and their zone. `offsets` has those that cells state, and else NaN."""
    stated = next((offset for offset in offsets if offset == offset), None)
    if stated is None and zone is None:
        return local, None
    known: dict[float, tuple[float, float]] = {}
    latest = -math.inf
    # In the hour that comes twice, only the order of the rows tells the first time from the second.
    present = [seconds for seconds in local if seconds == seconds] or [0.0]
    rows = range(len(local))
    for row in rows if present[0] <= present[-1] else reversed(rows):
        seconds = local[row]
        offset = offsets[row]
        if seconds != seconds:
            continue
        if offset != offset:
            if zone is None:
                raise table.option_error(
                    "this time has no zone, though others have. Give its zone with --time-zone.", row
                )
            # Clocks change only at a quarter of an hour.
            quarter = seconds // 900
            if quarter not in known:
                moment = as_datetime(quarter * 900, None)
                first, second = (zone.utcoffset(moment.replace(fold=fold)) or timedelta() for fold in (0, 1))
                known[quarter] = first.total_seconds(), second.total_seconds()
            before, after = known[quarter]
            if before < after:
                raise table.option_error(
                    f"this time does not exist in {zone}, as the clocks went on. Check --time-zone.", row
                )
            offset = after if seconds - before < latest else before
        local[row] = latest = seconds - offset
    return local, zone or timezone(timedelta(seconds=stated or 0))


def summer_time_note(table: DataTable, stamps: Timestamps) -> list[str]:
    """A note if the clocks changed during a run whose times have no zone, and so may be wrong by an hour."""
    present = [seconds for seconds in stamps.seconds if seconds == seconds]
    if stamps.zone or stamps.whole_days or not present:
        return []
    ends = [as_datetime(seconds, None) for seconds in (min(present), max(present))]
    for name in ("Europe/Berlin", "America/New_York", "Australia/Sydney"):
        zone = named_zone(name)
        if zone and zone.utcoffset(ends[0]) != zone.utcoffset(ends[1].replace(fold=1)):
            back = [(row, a, b) for row, (a, b) in enumerate(pairwise(stamps.seconds), 1) if b < a]
            if len(back) == 1:
                row, before, after = back[0]
                moment = as_datetime(after, None)
                is_sunday_night = moment.weekday() == 6 and 1 <= moment.hour <= 3
                if before - after <= 3600 and is_sunday_night:
                    raise table.option_error(
                        "the clock goes back here, as it does when summer time ends. Give the zone, as in "
                        f"--time-zone {name}, or --time-zone UTC to take the times as they stand.",
                        row,
                    )
            return [f"in {name} the clocks changed during this run. If this clock did too, give --time-zone."]
    return []


def past_midnight(table: DataTable, clock: int, seconds: "array[float]", reading: Reading) -> list[str]:
    """Turn times of day into times since the first midnight, in place. Each run of several has a first of its own."""
    rows = [row for row, value in enumerate(seconds) if value == value]
    name = quote_cell(table.headings[clock].name)
    notes = []
    blocks = [rows]
    back = {place for place, (a, b) in enumerate(pairwise(rows), 1) if seconds[b] < seconds[a]}
    timed = table.where(bytes(value == value for value in seconds)) if back else table
    for index in label_columns(timed, [clock]) if back else ():
        own = blocks_of(labels_of(timed, index))
        # Each block goes back, or starts at about the hour of the first.
        firsts = {block.start: abs(seconds[rows[block.start]] - seconds[rows[0]]) for block in (own or ())[1:]}
        if own is None or not all(place in back or gap < 3600 for place, gap in firsts.items()):
            continue
        label = quote_cell(table.headings[index].name)
        names = [fold_name(heading.name) for heading in table.headings]
        if names_run(table.headings[index]) or (names[index] in VARIABLE_NAMES and VALUE_NAMES.intersection(names)):
            blocks = [rows[block.start : block.stop] for block in own]
            notes.append(f"{name} starts again with each {label}.")
            break
        if reading.clock is None and not re.search(r"(?i)day|date|tag|datum|jour", table.headings[index].name):
            raise table.option_error(
                f"{name} starts again here, just where {label} changes. Give --clock elapsed or --runs-by if another "
                "run starts, or --clock daily if it is the next day.",
                rows[own[1].start],
            )
    days = max(_count_days(table, clock, seconds, block, reading) for block in blocks)
    how_often = "once" if days == 1 else f"{days} times"
    passing = f", which pass midnight {how_often}" if days else ""
    remedy = "" if reading.clock else " If they count from the start, give --clock elapsed."
    return [*notes, f"{name} holds times of day{passing}.{remedy}"]


def _count_days(table: DataTable, clock: int, seconds: "array[float]", rows: list[int], reading: Reading) -> int:
    """Add a day to these rows at each midnight, and say how many there are."""
    steps = [seconds[after] - seconds[before] for before, after in pairwise(rows)]
    if reading.clock is None and len(steps) > 2 and all(step % DAY > DAY / 2 for step in steps if step):
        rows.reverse()
    days = 0
    last = -math.inf
    for row in rows:
        if seconds[row] < last:
            if last - seconds[row] < DAY / 2 and reading.clock is None:
                raise table.option_error(
                    f"{quote_cell(table.cells[clock][row])} is earlier than the row before, and has "
                    "no date. Give --clock "
                    "daily if it is the next day, or --clock elapsed if rows are only out of order.",
                    row,
                )
            days += 1
        last = seconds[row]
        seconds[row] += days * DAY
    return days
