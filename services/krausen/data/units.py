"""Converts between the usual units of a laboratory, by dimensional analysis.

A unit is parsed into a size and the powers of its base units. Two units convert if their powers are the same.
"""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT, plain_unit

Powers = dict[str, int]

_PREFIXES = {"": 1.0, "k": 1e3, "h": 1e2, "d": 0.1, "c": 1e-2, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_PREFIXED: dict[str, tuple[float, Powers]] = {
    "g": (1, {"g": 1}),
    "L": (1e-3, {"m": 3}),
    "l": (1e-3, {"m": 3}),
    "m": (1, {"m": 1}),
    "mol": (1, {"mol": 1}),
    "M": (1e3, {"mol": 1, "m": -3}),
    "Pa": (1, {"Pa": 1}),
    "bar": (1e5, {"Pa": 1}),
    **{name: (1, {name: 1}) for name in ("U", "W", "V", "S", "J")},
}
_SYMBOLS: dict[str, tuple[float, Powers]] = {
    **{
        prefix + name: (factor * size, powers)
        for prefix, factor in _PREFIXES.items()
        for name, (size, powers) in _PREFIXED.items()
    },
    **{name: (seconds, {"s": 1}) for name, seconds in SECONDS_PER_UNIT.items()},
    **dict.fromkeys(("liter", "liters", "litre", "litres"), (1e-3, {"m": 3})),
    "lpm": (1e-3 / 60, {"m": 3, "s": -1}),
    "rpm": (1 / 60, {"s": -1}),
    "MPa": (1e6, {"Pa": 1}),
    "atm": (101_325, {"Pa": 1}),
    "psi": (6894.757293168, {"Pa": 1}),
    "%": (0.01, {}),
}
_PHYSICAL = {"g", "m", "mol", "s", "Pa"}
# The size of a degree and the scale's zero, in kelvins.
_TEMPERATURES = {"k": (1.0, 0.0), "c": (1.0, 273.15), "celsius": (1.0, 273.15), "f": (5 / 9, 459.67 * 5 / 9)}
# A gram of dry weight is a gram.
_DRY = re.compile(r"(?<=g)[ _]?(?:C?DW|DCW|CDM|DM)\b", re.I)
# Labs write 10^6 as 10E6, E6 and 10**6, and a lost superscript leaves 106.
_POWER_OF_TEN = re.compile(r"(?<![\d.])10 ?(?:[eE]|\*\*|\^) ?\+?(-?\d\d?)|^[eE](\d)(?=[ /])|(?<![\d.^])10([3-9])(?!\d)")
_NUMBER_WORD = re.compile(r"\b(?:millions?|mio|thousands?)\b", re.I)
_FACTOR = re.compile(
    r"[ *·⋅.]*(?:[x×]? ?10\^(?P<decade>-?\d\d?)|(?P<number>[1-9]\d{0,9}(?:[eE]-?\d\d?)?)"
    r"|(?P<symbol>[^\W\d]+|%)(?:\^?(?P<power>-?[1-3])(?!\d))?)"
)


@dataclass(frozen=True)
class Conversion:
    """The map `value * factor + offset` from one unit to another."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        """The value in the other unit.

        It is rounded, so that 300 mL are 0.3 L to the last digit and meet that bound.
        """
        return value if self == IDENTITY else float(f"{value * self.factor + self.offset:.14g}")


IDENTITY = Conversion()


@lru_cache(maxsize=256)
def conversion(source: str | None, target: str | None) -> Conversion | None:
    """The conversion between two units, or None if there is none.

    A unit that is not stated is taken to be the other.
    """
    if not source or not target or source == target:
        return IDENTITY
    if plain_unit(source) in _TEMPERATURES and plain_unit(target) in _TEMPERATURES:
        old_degree, old_zero = _TEMPERATURES[plain_unit(source)]
        new_degree, new_zero = _TEMPERATURES[plain_unit(target)]
        return Conversion(old_degree / new_degree, (old_zero - new_zero) / new_degree)
    one = _parse_unit(source)
    other = _parse_unit(target)
    if one and other and one[1] == other[1]:
        return Conversion(float(f"{one[0] / other[0]:.15g}"))
    return IDENTITY if plain_unit(source) == plain_unit(target) else None


def is_physical(unit: str) -> bool:
    """Whether every part of a unit is known, so that another one cannot just be another word for it."""
    parsed = _parse_unit(unit)
    return parsed is not None and parsed[1].keys() <= _PHYSICAL


def _parse_unit(unit: str) -> tuple[float, Powers] | None:
    """Its size and its dimensions. A word that is not known, such as `cells`, is a dimension of its own."""
    # Normalising would turn 10⁶ into 106.
    text = re.sub(r"(?<=\d)(?=[⁻⁰¹²³⁴-⁹])", "^", unit, count=1)
    text = _DRY.sub("", unicodedata.normalize("NFKC", text).replace("−", "-").replace(" per ", "/"))
    text = _POWER_OF_TEN.sub(lambda match: f"10^{match[1] or match[2] or match[3]} ", text)
    text = _NUMBER_WORD.sub(lambda match: "10^3" if match[0][0] in "tT" else "10^6", text)
    text = re.sub(r"(?<=\d)[, ](?=000)|^[x×] ?(?=\d)", "", text)
    # Instruments that print only capitals do not mean megalitres.
    if text.isupper() and "/" in text and not re.search(r"\bM\b", text):
        text = text.lower()
    size = 1.0
    powers = defaultdict[str, int](int)
    # All that follows a slash divides, as in g/L h.
    for place, part in enumerate(re.sub(r"[(){}]", "", text).split("/")):
        sign = -1 if place else 1
        position = 0
        part = part.strip()
        while position < len(part):
            match = _FACTOR.match(part, position)
            if not match or len(text) > 60:
                return None
            position = match.end()
            power = sign * int(match["power"] or 1)
            if symbol := match["symbol"]:
                own, dimensions = _SYMBOLS.get(symbol) or _SYMBOLS.get(symbol.lower()) or (1, {symbol.lower() + "?": 1})
            else:
                own = float(match["number"] or f"1e{match['decade']}")
                dimensions = {}
            size *= own**power
            for name, count in dimensions.items():
                powers[name] += power * count
    return (size, {name: count for name, count in powers.items() if count}) if 1e-99 < size < 1e99 else None
