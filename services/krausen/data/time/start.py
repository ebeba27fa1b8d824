"""The `start` option where it is a time and not a date, and the units in which a problem reads bare times."""

import math
import re
from dataclasses import replace
from numbers import Real

from krausen.base.errors import InputError
from krausen.data.options import Reading
from krausen.data.parsing.numbers import parse_number
from krausen.data.parsing.times import parse_date, parse_duration, split_timestamp
from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT

_UNITS: dict[float, str] = {1: "s", 60: "min", 3600: "h", 86400: "d"}


def start_hours(start: object, hours: float = 1.0) -> float | None:
    """The hours in a start such as 14 or `90 min`, or None if it is no such time. A bare number counts `hours`."""
    if isinstance(start, Real) and not isinstance(start, bool):
        value = float(start) * hours
    elif not isinstance(start, str) or parse_date(split_timestamp(text := start.strip())[0]):
        return None
    elif (number := parse_number(text)) and not number.unit and not number.comparison:
        value = number.value * hours
    elif number and number.unit.lower() in SECONDS_PER_UNIT:
        value = number.value * SECONDS_PER_UNIT[number.unit.lower()] / 3600
    # 10:06 could be a time of day.
    elif re.search(r"[a-z]", text) and (seconds := parse_duration(text)) is not None:
        value = seconds / 3600
    else:
        return None
    if not math.isfinite(value) or abs(value) > 1e6:
        raise InputError(
            f"--start {start} is further from time 0 than any run lasts. Give a date, or a smaller number."
        )
    return value


def in_time_unit(reading: Reading, time_unit: str) -> Reading:
    """The options for a problem with this unit. Times without a unit, in a file or as the start, are in it."""
    seconds = SECONDS_PER_UNIT.get(time_unit.lower(), 3600)
    later = start_hours(reading.start, seconds / 3600)
    start = reading.start if later is None else f"{later!r} h"
    return replace(reading, time_unit=reading.time_unit or _UNITS.get(seconds), start=start)
