"""Parses one date, time of day or duration in a cell, however it is spelled, and tells what kind of cell it is."""

import re
import unicodedata
from contextlib import suppress
from datetime import date
from enum import Enum, auto
from functools import lru_cache

from krausen.data.parsing.numbers import parse_number
from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT, is_missing

ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = date(1970, 1, 1).toordinal()
# English, German, French, Spanish, Italian, Portuguese and Dutch. Any three or more first letters will do.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"t|st|nd|rd|th|er|of|at|de|um|uhr|(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|"
    r"mo|di|mi|do|fr|sa|so|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch"
)
# Not CST, IST or BST, each of which is several zones.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2}
_ZONES |= {"EEST": 3, "JST": 9, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_TIME_OF_DAY = re.compile(
    r"(?:^|[ T_,-])(\d\d?)(?:[:h]([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?|(?=\s?[AaPp]\.?[Mm]\b))"
    r"(?:\s?([AaPp])\.?\s?[Mm]\.?)?"
    rf"(?:\s?({'|'.join(_ZONES)}))?(?:\s?([+-])(\d\d?):?(\d\d)?)?(?![\w:])"
)
_COMPACT = re.compile(r"((?:19|20)\d{6}|\d{4}-\d\d-\d\d)[T_ ]?(\d\d)-?(\d\d)-?(\d\d)?(Z|[+-]\d{4})?")
_DOTTED = re.compile(r"(\S+[./-]\S+[./-]\S+) (\d\d?)\.(\d\d)(?:\.(\d\d))?")
_CLOCK = re.compile(
    r"(-)?(?:(\d{1,6})(?:\.| ?d(?:ays?)?,? ?| ))?"
    r"(\d{1,9}):([0-5]\d|\d(?=:))(?::([0-5]?\d))?([.,]\d+)?(?: ?h)?"
)
_LONGEST_TIMESTAMP = 60
_AMOUNT = re.compile(r"(\d{1,12}(?:[.,]\d+)?) ?([^\W\d]+)[ ,]*")


def split_timestamp(cell: str) -> tuple[str, float | None, int | None]:
    """The text of a cell's date, its seconds since midnight, and the seconds that its zone is ahead of UTC."""
    match = _TIME_OF_DAY.search(cell)
    if match is None:
        if len(cell) > _LONGEST_TIMESTAMP:
            return cell, None, None
        if other := _COMPACT.fullmatch(cell) or _DOTTED.fullmatch(cell):
            day, hour, minute, second, *zone = other.groups("")
            match = _TIME_OF_DAY.search(f"{day} {hour}:{minute}:{second or '00'}{''.join(zone)}")
        elif not cell.isascii():
            match = _TIME_OF_DAY.search(unicodedata.normalize("NFKC", cell).replace("−", "-"))
        if match is None:
            return cell, None, None
    hour, minute, second, half, name, sign, zone_hours, zone_minutes = match.groups()
    hours = int(hour)
    if hours > (12 if half else 24):
        return cell, None, None
    if half:
        hours = hours % 12 + (12 if half in "pP" else 0)
    offset = _ZONES[name] * 3600 if name else None
    if sign:
        offset = int(sign + "1") * (int(zone_hours) * 3600 + int(zone_minutes or 0) * 60)
        if abs(offset) > 15 * 3600:
            return cell, None, None
    seconds = hours * 3600 + int(minute or 0) * 60 + (float(second.replace(",", ".")) if second else 0.0)
    return match.string[: match.start()] + match.string[match.end() :], seconds, offset


def is_only_time_of_day(date_text: str) -> bool:
    """Whether what `split_timestamp` left of a cell is no date."""
    return date_text.strip().lower() in ("", "uhr")


@lru_cache(maxsize=4096)
def parse_date(text: str) -> dict[str, int]:
    """The days since 1970 that a date means, for each order in which it is a valid one."""
    if len(text) > 60 or re.search(r"[:;|\t]", text):
        return {}
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "replace").decode().lower()
    plain = re.sub(r"(?<=[a-z])\?", "", plain)
    numbers = re.findall(r"\d+", plain)
    words = [word for word in re.findall(r"[a-z]+", plain) if not _FILLER.fullmatch(word)]
    if not words and re.fullmatch(r"(?:19|20)\d{6}", plain.strip()):
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    elif not words and re.search(r"\d(?:[, ']|,\s)\d", plain):
        return {}
    if len(words) == 1 and len(words[0]) > 2 and len(numbers) == 2:
        months = [str(k) for k, names in enumerate(_MONTHS, 1) if f" {words[0]}" in f" {names}"]
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        readings = dict.fromkeys(ORDERS, (year, months[0], day)) if len(months) == 1 else {}
    elif words or len(numbers) != 3:
        readings = {}
    elif len(numbers[0]) == 4:
        readings = dict.fromkeys(ORDERS, (numbers[0], numbers[1], numbers[2]))
    else:
        first, second, third = numbers
        readings = {"dmy": (third, second, first), "mdy": (third, first, second), "ymd": (first, second, third)}
    days = {}
    for order, (year, month, day) in readings.items():
        if len(year) in (2, 4) and len(month) < 3 and len(day) < 3:
            full_year = _full_year(year)
            if 1900 <= full_year < 2200:
                with suppress(ValueError):
                    days[order] = date(full_year, int(month), int(day)).toordinal() - _EPOCH
    return days


def _full_year(digits: str) -> int:
    """Two digits are a year from 1970 to 2069."""
    year = int(digits)
    if len(digits) == 4:
        return year
    return 2000 + year if year < 70 else 1900 + year


def parse_duration(cell: str, *, minutes_first: bool = False) -> float | None:
    """The seconds in the likes of 26:30:00, `1 day, 2:30:00` or `2 h 30 min`."""
    if match := _CLOCK.fullmatch(cell):
        sign, days, first, second, third, fraction = match.groups()
        part = float("0." + fraction[1:]) if fraction else 0.0
        if third is None and (minutes_first or fraction):
            seconds = int(first) * 60 + int(second) + part
        else:
            seconds = int(first) * 3600 + int(second) * 60 + int(third or 0) + part
        return (-1 if sign else 1) * (int(days or 0) * 86400 + seconds)
    if len(cell) > 60 or not cell or _AMOUNT.sub("", cell):
        return None
    amounts = [
        (text, SECONDS_PER_UNIT.get("min" if unit == "m" else unit.lower())) for text, unit in _AMOUNT.findall(cell)
    ]
    if any(unit is None or re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) for text, unit in amounts):
        return None
    return sum(float(text.replace(",", ".")) * (unit or 0) for text, unit in amounts)


class CellKind(Enum):
    """What a cell holds."""

    MISSING = auto()
    TEXT = auto()
    NUMBER = auto()
    # A time of day without a date.
    CLOCK = auto()
    DURATION = auto()
    DATE = auto()

    @property
    def is_value(self) -> bool:
        return self not in (CellKind.MISSING, CellKind.TEXT)

    @property
    def is_timestamp(self) -> bool:
        return self in (CellKind.DATE, CellKind.CLOCK)


def kind_of(cell: str) -> CellKind:
    """What a cell holds, judged without its neighbours."""
    if is_missing(cell):
        return CellKind.MISSING
    if not re.search(r"\d", cell):
        return CellKind.TEXT
    number = parse_number(cell)
    if number and number.unit.lower() not in SECONDS_PER_UNIT:
        return CellKind.NUMBER
    day, seconds, _ = split_timestamp(cell)
    if seconds is not None and is_only_time_of_day(day):
        return CellKind.CLOCK
    if parse_duration(cell) is not None:
        return CellKind.DURATION
    # A date without a year cannot be read, but deserves to be refused as one.
    lacks_year = seconds is not None and re.fullmatch(r"\d\d?[./-]\d\d?\.?", day)
    return CellKind.DATE if parse_date(day) or lacks_year else CellKind.TEXT
