"""The vocabulary of tables in several languages: the words for time, units and the marks of a missing value.

`read_heading` splits a heading into a name and a unit, and `time_rank` says how surely it heads the time.
"""

import re
import unicodedata
from dataclasses import dataclass, field, replace
from enum import IntEnum

from krausen.data.sheet import STORED_NUMBER

SECONDS_PER_UNIT = {
    name: seconds
    for seconds, names in {
        0.001: "ms msec millisecond milliseconds",
        1: "s sec secs second seconds sek sekunden 秒 с сек",
        60: "min mins minute minutes minuten minutos mm:ss 分 分钟 мин",
        3600: "h hr hrs hour hours std stunden heures horas ore uur 小时 ч h:mm hh:mm h:m:s h:mm:ss hh:mm:ss",
        86400: "d day days tag tage jour jours dias días 天 сут",
    }.items()
    for name in names.split()
}
_TIME = set(re.split(" ", "time zeit temps tiempo tempo tijd tid czas aika čas 时间 時間 시간 время χρόνος"))
_ELAPSED = set(re.split(" ", "age elapsed duration eft runtime laufzeit dauer prozesszeit relative rel since durée"))
_DATE = set(re.split(" ", "date datum fecha timestamp datetime zeitstempel uhrzeit heure hora ts 日期 日付 дата"))
_QUALIFIERS = set(
    re.split(" ", "process batch culture cultivation fermentation run sample sampling inoculation point of in")
)
# Words that make a time something else than that of the run.
_OTHER_TIMES = set(
    re.split(
        " ", "doubling retention residence generation lag mixing integration exposure response dead hold remaining"
    )
)
_TIME_HINTS = set(re.split(" ", "timepoint hour hours hrs day days minutes seconds"))
_RUN = re.compile(
    r"run|batch|lot|\w*rea[ck]tor|vessel|ferment[eo]r|flask|well|strain|experiment|tank|bottle|clone|culture|versuch|ansatz"
)
# The headings of a table with a row for each reading.
VALUE_NAMES = {"value", "values", "result", "reading", "wert", "messwert"}
VARIABLE_NAMES = {"variable", "tag", "tagname", "parameter", "analyte", "name", "signal", "channel", "sensor", "test"}
_LABEL_WORDS = set(re.split(" ", "id no nr number name label unit position"))
_MISSING = re.compile(
    r"[-–—_.?/*]*|#?n\.?/?a\.?|nan|nat|null|none|nil|missing|<na>|n\.?/?[dmv]\.?|#n/?[vd]|k\.? ?a\.?|n\.b\.", re.I
)
_SYMBOL = (
    r"(?:[kmµμunpd]?(?:g|L|l|mol|M|Pa|bar|V|S|U|W|m|Hz)|h|hr|d|s|min|K|rpm|RPM|ppm|psi|vvm|s?lpm|sccm|AU|OD|NTU|CFU|"
    r"cells|(?:deg ?|°|º)[A-Za-z]*|℃|Bx|[Vv]ol\.? ?%|%\w*|mmHg)(?:\^?[-−⁻]?[1-3¹²³])?"
)
_UNIT = re.compile(rf"(?:1|(?:x|×)?10\^?\d+ ?|1[eE]\d+ ?)?/?{_SYMBOL}(?:[ /·*.]{_SYMBOL}){{0,4}}")
# A factor by which a column's numbers are to be multiplied.
_SCALE = re.compile(
    r"(?:[x×*] ?)?(?:10 ?(?:\^|\*\*) ?[-+−]?\d\d?|10⁻?[⁰¹²³⁴-⁹]{1,2}|10?[eE][-+]?\d\d?|"
    r"(?i:millions?|mio\.?|thousands?))|"
    r"[x×*] ?(?:10[3-9]|1(?:[, ]?000)+|100?)"
)
_SCALE_LAST = re.compile(rf"(.*?\S)(?: in | ?[(\[](?:in )?|,? |_|(?=[×*]))({_SCALE.pattern}|[eE]\d(?=[)\]]))[)\]]?")
_LOOKALIKES = str.maketrans(
    {"（": "(", "）": ")", "［": "[", "］": "]", "\u200b": None, "\ufeff": None, "\xad": None, STORED_NUMBER: None}
)


@dataclass(frozen=True)
class Heading:
    """The name and the unit of a column, and the `text` that they were read from."""

    name: str
    unit: str | None = None
    text: str = field(default="", compare=False)

    def is_called(self, name: str) -> bool:
        """Whether a user means this column: by its name, or by its whole header however the unit is written."""
        return fold_name(name) in map(fold_name, (self.name, self.text or self.name, str(self))) or (
            self.unit is not None and read_heading(name) == self
        )

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


class TimeRank(IntEnum):
    """How surely a heading says that its column of numbers is the time."""

    NONE = 0
    # A bare `T`, which is mostly a temperature.
    DOUBTFUL = 1
    # Only its unit is one of time, as in `retention (min)`.
    BY_UNIT = 2
    # It is named after a unit, as in `hours`.
    NAMED_AFTER_UNIT = 3
    CERTAIN = 4


def fold_name(name: str) -> str:
    """A name without the differences of case and spacing."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


def plain_unit(unit: str) -> str:
    """A unit without the differences that are only spelling."""
    unit = unicodedata.normalize("NFKC", unit).casefold().replace("deg", "")
    return re.sub(r"[^\w/%]", "", re.sub(r"\b(hr|hour)\b", "h", unit))


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or a mark for a missing value such as `n.a.`."""
    return bool(_MISSING.fullmatch(cell))


def is_unit(text: str) -> bool:
    return (len(text) > 1 and text.lower() in SECONDS_PER_UNIT) or bool(_UNIT.fullmatch(text))


def is_like_unit(text: str) -> bool:
    """Whether text is a known unit, is in brackets, or is anything per unit, such as `gDW/L`."""
    return is_unit(text) or bool(re.fullmatch(rf"[(\[].*[)\]]|[^(\[,]*\S/{_SYMBOL}", text))


def read_heading(cell: str) -> Heading:
    """Split a cell like `x (g/L)`, `x, g/L` or `time_min` into a name and a unit."""
    text = " ".join(cell.translate(_LOOKALIKES).split())
    if last := _SCALE_LAST.fullmatch(text[:200]):
        # As in `VCD (cells/mL) x10^6`.
        heading = _split_heading(last[1])
        if heading.unit:
            return Heading(heading.name, scaled_unit(last[2], heading.unit), text)
    heading = _split_heading(text)
    return with_unit(Heading(heading.name, None, text), heading.unit)


def with_unit(heading: Heading, unit: str | None) -> Heading:
    """The heading with a unit that was given apart. A power of ten at the end of its name is part of that unit."""
    if unit and not heading.unit and (scale := _SCALE_LAST.fullmatch(heading.name[:200])):
        return replace(heading, unit=scaled_unit(scale[2], unit))
    return replace(heading, unit=scaled_unit(heading.unit, unit))


def scaled_unit(first: str | None, second: str | None) -> str | None:
    """The first of two units, unless one is only a factor such as `x10^6`: then their product."""
    for factor, other in ((first, second), (second, first)):
        if (
            factor
            and other
            and (_SCALE.fullmatch(factor) or re.fullmatch(r"[eE]\d", factor))
            and not _SCALE.match(other)
        ):
            return f"{factor.lstrip('x×* ')} {other}".replace(" /", "/", other.startswith("/"))
    return first or second


def _split_heading(text: str) -> Heading:
    if text.endswith((")", "]")):
        depth = 0
        for index in reversed(range(len(text))):
            depth += (text[index] in ")]") - (text[index] in "([")
            if depth == 0:
                unit = text[index + 1 : -1].strip()
                # The 600 of OD(600) is part of the name.
                if unit.isdigit() and unit != "1":
                    break
                return Heading(text[:index].rstrip(" /,_"), unit or None)
    for gap in re.finditer(r", | / | in |[ /_]", text[:200]):
        name = text[: gap.start()]
        unit = text[gap.end() :]
        # T_s and T_min are temperatures.
        if unit.lower() in SECONDS_PER_UNIT and (name == "t" or _words(name) & (_TIME | _ELAPSED)):
            return Heading(name, unit)
        if gap[0] == "/" and is_unit(unit) and _SCALE_LAST.fullmatch(name) and name.endswith((")", "]")):
            return Heading(name, f"/{unit}")
        # The ends of `Pump L` and `N_rpm` are part of the name.
        marked = gap[0] not in " _" or re.search(r"[/%°℃]", unit)
        if name and (gap[0] == ", " or (marked and is_unit(unit))):
            return Heading(name, unit)
    return _timed_heading(text) or Heading(text)


def _timed_heading(text: str) -> Heading | None:
    """The heading of the likes of `TimeMin`, R's `Time..min.` and `Minutes elapsed`, or None."""
    words = _words(text[:200])
    units = words & SECONDS_PER_UNIT.keys()
    rest = words - SECONDS_PER_UNIT.keys()
    if len(units) == 1 and rest & (_TIME | _ELAPSED) and rest <= _TIME | _ELAPSED | _QUALIFIERS:
        # A `Day time` is the time of day.
        return None if re.search(r"[;,|\t]", text) or units <= {"day", "tag"} else Heading(text, units.pop())
    return None


def seconds_of(heading: Heading) -> float | None:
    """The length of the unit of time that a heading gives, or that it is named after."""
    unit = (heading.unit or (heading.name if time_rank(heading) else "")).lower()
    if not unit and may_name_time(heading):
        unit = next((word for word in sorted(_words(heading.name)) if word in SECONDS_PER_UNIT), "")
    # As in `Std.` and `hours since inoculation`.
    return SECONDS_PER_UNIT.get(unit) or SECONDS_PER_UNIT.get(re.sub(r"\.$| (?:elapsed|since|after)\b.*", "", unit))


def time_rank(heading: Heading) -> TimeRank:
    """How surely a column of numbers under this heading is the time."""
    if re.search(r"[;,|]", heading.name):
        return TimeRank.NONE
    unit = (heading.unit or "").lower()
    has_time_unit = unit in SECONDS_PER_UNIT
    if heading.name == "T" and not has_time_unit:
        return TimeRank.NONE if heading.unit else TimeRank.DOUBTFUL
    words = _words(heading.name)
    if has_time_unit:
        words -= {unit}
    if words <= _TIME | _ELAPSED | _QUALIFIERS | {"t"} and words - _QUALIFIERS:
        return TimeRank.CERTAIN
    if re.fullmatch(r"(?:process|batch|elapsed|run|rel)time|timepoint", fold_name(heading.name)):
        return TimeRank.CERTAIN
    name = heading.name.lower()
    if len(heading.name) > 2 and name in SECONDS_PER_UNIT and name not in ("min", "std", "tag"):
        return TimeRank.NAMED_AFTER_UNIT
    return TimeRank.BY_UNIT if has_time_unit or heading.name in ("h", "hr", "min") else TimeRank.NONE


def names_time(heading: Heading) -> bool:
    """Whether this could head the times or the dates."""
    words = _words(heading.name)
    names_date = bool(words & _DATE) and words <= _DATE | _TIME | _QUALIFIERS | {"and", "unix"}
    return names_date or time_rank(heading) > TimeRank.NONE


def may_name_time(heading: Heading) -> bool:
    """Whether a word of time is among others, as in `exp_time`. Only its values can then show that it is the time."""
    words = _words(heading.name)
    if words & _OTHER_TIMES or (heading.unit and heading.unit.lower() not in SECONDS_PER_UNIT):
        return False
    return bool(words & (_TIME | _ELAPSED | _TIME_HINTS) - {"rel", "relative"}) or any(
        word.endswith(("time", "zeit")) for word in words
    )


def names_run(heading: Heading) -> bool:
    """Whether this heads the labels of runs, as `Reactor`, `batch_id` and `pioreactor_unit` do."""
    words = _words(re.sub(r"(?i)id$", "", heading.name)) - _LABEL_WORDS
    return len(words) == 1 and _RUN.fullmatch(words.pop()) is not None


def names_remark(heading: Heading) -> bool:
    return (
        re.fullmatch(r"(?:remark|comment|note|bemerkung|kommentar|event)(?:s|en)?", fold_name(heading.name)) is not None
    )


def says_no(cell: str) -> bool:
    """Whether a cell that marks events says that there was none."""
    return cell.lstrip(STORED_NUMBER).casefold() in ("0", "0.0", "no", "n", "false", "nein", "falsch", "non", "off")


def names_elapsed(heading: Heading) -> bool:
    """Whether this heads times since a start. A unit like `hh:mm` could be that of times of day too."""
    unit = (heading.unit or "").lower()
    is_clock_format = unit.startswith("h") and ":" in unit
    return bool(_words(heading.name) & _ELAPSED) or (unit in SECONDS_PER_UNIT and not is_clock_format)


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower()))
