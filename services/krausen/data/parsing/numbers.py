"""Parses one number in a cell, however it is spelled: decimal marks, groups of digits, exponents, limits and units."""

import math
import re
import unicodedata
from typing import NamedTuple

from krausen.data.parsing.vocabulary import is_unit
from krausen.data.sheet import STORED_NUMBER

OTHER_MARK = {".": ",", ",": "."}
_LONGEST_NUMBER = 400
_SIGNS = str.maketrans({"−": "-", "–": "-", "‐": "-", "’": "'", "\u200b": None, "\ufeff": None, "\u200e": None})
_PARTS = re.compile(
    r"(<=?|>=?|≤|≥)? ?([+-]?) ?(\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?|[.,]?\d[\d.,]*)"
    r"(?:[eE]([+-]?\d+)| ?[x×*·] ?10(?:\^|(?=-))([+-]?\d+))? ?([^\d\s/].*)?",
    re.ASCII,
)
# The spread of a mean, as in 1.2 ± 0.1.
SPREAD = re.compile(r"(?<=[\w%]) ?(?:±|\+/?-) ?(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?(?: ?%)?")


class CellNumber(NamedTuple):
    """A number with what stands around it, as in `<0.1 g/L`. Both texts may be empty."""

    comparison: str
    value: float
    unit: str


def parse_number(cell: str, mark: str = ".") -> CellNumber | None:
    """The number in a cell, or None. The decimal `mark` only settles the likes of 1,234."""
    if cell.startswith(STORED_NUMBER):
        cell = cell[1:]
        mark = "."
    if cell.startswith(("'", "=")):
        cell = cell.strip("'=\"")
    if not cell.isascii():
        # Normalising would turn 10⁶ into 106.
        cell = re.sub(r"(?<=\d)(?=[⁻⁰¹²³⁴-⁹])", "^", cell, count=1)
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    if "±" in cell or "+" in cell:
        cell = SPREAD.sub("", cell, count=1)
    match = _PARTS.fullmatch(cell) if len(cell) <= _LONGEST_NUMBER else None
    if match is None:
        return None
    comparison, sign, mantissa, exponent, power_of_ten, unit = match.groups("")
    if unit and not is_unit(unit):
        return None
    digits = mantissa.replace(" ", "").replace("'", "")
    may_be_grouped = not exponent and digits == mantissa
    for decimal in (mark, OTHER_MARK[mark]):
        group = OTHER_MARK[decimal]
        if group in digits and not (may_be_grouped and _is_grouped(digits, group, decimal)):
            continue
        plain = digits.replace(group, "").replace(decimal, ".")
        if plain.count(".") < 2:
            value = float(f"{sign}{plain}e{exponent or power_of_ten or 0}")
            if math.isfinite(value):
                return CellNumber(comparison, value, unit)
    return None


def parse_spread(cell: str, value: float, unit: str | None, mark: str = ".") -> float | None:
    """The spread in a cell like `1.2 ± 0.1` or `1.2 ± 5 %` that has this value and unit, or None."""
    found = SPREAD.search(cell)
    spread = parse_number(found[0].lstrip(" ±+/-"), mark) if found else None
    if found is None or spread is None:
        return None
    # The spread of a percentage is in points.
    return spread.value * abs(value) / 100 if spread.unit and "%" not in (unit or "") else spread.value


def _is_grouped(digits: str, group: str, decimal: str) -> bool:
    """Whether `group` separates thousands, or Indian lakhs."""
    pattern = rf"[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}(?:[{decimal}]\d*)?"
    return re.fullmatch(pattern, digits) is not None
