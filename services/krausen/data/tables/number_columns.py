"""Reads a column of numbers, with the decimal mark that its file shows.

A cell like `1,234` is *doubtful*: its mark could be a decimal one or separate thousands. A cell like `0,5` is a *proof*
of its mark. Doubtful cells follow the proofs in their column, or else those in the other columns.
"""

import math
import re
from array import array
from dataclasses import dataclass, field
from functools import cached_property

from krausen.data.options import Reading
from krausen.data.parsing.numbers import OTHER_MARK, parse_number, parse_spread
from krausen.data.parsing.vocabulary import is_missing
from krausen.data.sheet import STORED_NUMBER, ReadingOptionError, quote_cell
from krausen.data.tables.table import DataTable
from krausen.data.units import IDENTITY, conversion


def _cell_patterns(pattern: str) -> dict[str, re.Pattern[str]]:
    """For each mark, a search for cells of this form, in which D is that mark and G the other."""
    forms = {mark: pattern.replace("D", f"[{mark}]").replace("G", f"[{other}]") for mark, other in OTHER_MARK.items()}
    return {mark: re.compile(rf"^[<>≤≥= +−–-]*(?:{form})(?: ?[^\d\s.,:eE].*)?$", re.M) for mark, form in forms.items()}


_DOUBTFUL = _cell_patterns(r"[1-9]\d{0,2}D\d{3}")
_GROUPED = _cell_patterns(r"[1-9]\d{0,2}(?:G\d{2,3})*G\d{3}(?:D\d+|G\d{3})")
_DECIMAL = _cell_patterns(
    r"(?![1-9]\d{0,2}D\d{3}(?![\deE]))(?:\d{1,3}(?:[ '’\xa0\u202f]\d{3})+|\d*)D\d+(?:[eE][-+−]?\d+)?"
)
_TWO_MARKS = {mark: re.compile(rf"\{mark}\d\d\d[.,]") for mark in OTHER_MARK}
_HUNDREDS = re.compile(r"^[+-]?[1-9]\d\d$", re.M)


@dataclass
class NumberColumn:
    """A column as numbers. `values` has NaN for every cell that gives none, and the dicts say by row why."""

    values: "array[float]" = field(default_factory=lambda: array("d"))
    unit: str | None = None
    censored: dict[int, tuple[bool, float]] = field(default_factory=dict)
    marked_missing: dict[int, str] = field(default_factory=dict)
    unread: dict[int, str] = field(default_factory=dict)
    # The rows whose number was in another unit.
    converted: list[int] = field(default_factory=list)
    # By row, the 0.1 of 1.2 ± 0.1.
    spreads: dict[int, float] = field(default_factory=dict)


class NumberReader:
    """Reads the columns of one table. What it had to assume goes into `notes`."""

    def __init__(self, table: DataTable, reading: Reading, notes: list[str]) -> None:
        self._table = table
        self._reading = reading
        self._notes = notes
        self._missing = {text.strip().casefold() for text in reading.missing}
        self._missing_values = {parsed.value for text in self._missing if (parsed := parse_number(text))}

    def read(self, index: int, *, units: bool = True) -> NumberColumn:
        """The numbers of one column. Without `units`, a cell that has a unit is left unread."""
        mark = self.mark(index)
        numbers = NumberColumn(unit=self._table.headings[index].unit if units else "none")
        for chunk in self._table.cells[index].chunks:
            self._add(chunk, mark, numbers)
        if self._missing_values:
            for row, value in enumerate(numbers.values):
                if value in self._missing_values:
                    numbers.values[row] = math.nan
                    numbers.marked_missing[row] = f"{value:g}"
        return numbers

    def _add(self, chunk: str, mark: str, numbers: NumberColumn) -> None:
        """Add the cells of a chunk. One that is not all plain numbers is halved, so that most stay on the fast path."""
        plain = _plain_numbers(chunk, mark)
        middle = chunk.find("\n", len(chunk) // 2)
        if plain is not None:
            numbers.values.extend(plain)
        elif len(chunk) > 200 and middle > 0:
            self._add(chunk[:middle], mark, numbers)
            self._add(chunk[middle + 1 :], mark, numbers)
        else:
            for cell in chunk.split("\n"):
                numbers.values.append(self._read_cell(cell, mark, numbers) if cell else math.nan)

    def _read_cell(self, cell: str, mark: str, numbers: NumberColumn) -> float:
        """The value of the column's next cell, or NaN. What is special about it is noted in `numbers`."""
        row = len(numbers.values)
        if is_missing(cell) or cell.casefold() in self._missing:
            numbers.marked_missing[row] = cell
            return math.nan
        parsed = parse_number(cell, mark)
        convert = conversion(parsed.unit, numbers.unit) if parsed else None
        if parsed is None or convert is None:
            numbers.unread[row] = cell
            return math.nan
        if convert != IDENTITY:
            numbers.converted.append(row)
        if (spread := parse_spread(cell, parsed.value, parsed.unit or numbers.unit, mark)) is not None:
            numbers.spreads[row] = spread * convert.factor
        numbers.unit = numbers.unit or parsed.unit or None
        if parsed.comparison:
            is_below = parsed.comparison[0] in "<≤"
            numbers.censored[row] = (is_below, convert(parsed.value))
            return math.nan
        return convert(parsed.value)

    @cached_property
    def _proofs(self) -> list[dict[str, int]]:
        """For each column, the first row that proves each decimal mark."""
        proofs: list[dict[str, int]] = []
        for cells, kind in zip(self._table.cells, self._table.kinds, strict=True):
            proofs.append({})
            if kind.is_timestamp:
                continue
            for mark, other in OTHER_MARK.items():
                row = cells.find(_DECIMAL[mark], containing=mark)
                if row is None:
                    row = cells.find(_GROUPED[mark], containing=other, prefilter=_TWO_MARKS[other])
                if row is not None:
                    proofs[-1][mark] = row
        return proofs

    @cached_property
    def _proven(self) -> set[str]:
        return {mark for proofs in self._proofs for mark in proofs}

    @cached_property
    def _grouping(self) -> set[str]:
        """The decimal marks beside which some cell plainly has thousands separators."""
        return {mark for mark in OTHER_MARK if any(c.find(_GROUPED[mark]) is not None for c in self._table.cells)}

    def mark(self, index: int) -> str:
        """The decimal mark by which to read the doubtful cells of a column."""
        table = self._table
        cells = self._table.cells[index]
        own = self._proofs[index]
        proven = set(own) or self._proven
        if len(own) == 2:
            self._note(index, own[","], "has both decimal points and decimal commas. Each is read as it stands.")
        doubts = {
            mark: row
            for mark in OTHER_MARK
            if proven != {mark} and (row := cells.find(_DOUBTFUL[mark], mark)) is not None
        }
        if not doubts:
            return "," if proven == {","} else "."
        if self._reading.decimal:
            return "." if self._reading.decimal == "point" else ","
        (seen, row), *others = doubts.items()
        cell = cells[row]
        other = OTHER_MARK[seen]
        # Semicolons are what separates columns where commas mark decimals, and points may then mark thousands.
        semicolons = table.separator == ";" and len(table.headings) > 1
        hundreds = cells.find(_HUNDREDS) is not None
        if proven == {other}:
            if other in self._grouping or hundreds or (seen == "," and not semicolons):
                self._note(
                    index, row, f"has thousands separators: {quote_cell(cell)} is {cell.replace(seen, '')}.", seen
                )
                return other
        elif not proven and not others and not (hundreds and semicolons) and (seen == "." or semicolons):
            if semicolons:
                self._note(index, row, f"is taken to have decimals, and no thousands, in {quote_cell(cell)}.", other)
            return seen
        reason = f"{quote_cell(cell)} could be {cell.replace(seen, '.')} or {cell.replace(seen, '')}"
        if other in own:
            reason += (
                f", as {quote_cell(cells[own[other]])} has the other mark. Use one decimal mark throughout, or settle"
            )
        else:
            reason += ". Settle"
        line = table.lines[max(row, own.get(other, row))]
        raise ReadingOptionError(
            f"{reason} it with --decimal point or --decimal comma.", origin=table.origin, line=line
        )

    def _note(self, index: int, row: int, text: str, otherwise: str | None = None) -> None:
        remedy = f" If not, give --decimal {'point' if otherwise == '.' else 'comma'}." if otherwise else ""
        table = self._table
        note = f"{table.origin}:{table.lines[row]}: {quote_cell(table.headings[index].name)} {text}{remedy}"
        self._notes.append(note)


def _plain_numbers(chunk: str, mark: str) -> "array[float] | None":
    """The fast path: the values of a chunk that holds only bare numbers and empty cells, or else None."""
    if mark == "," and "." in chunk:
        return None
    chunk = chunk.replace(mark, ".").replace(STORED_NUMBER, "")
    if chunk.encode(errors="replace").translate(None, b"0123456789.eE+-\n"):
        return None
    cells = chunk.split("\n")
    try:
        values = list(map(float, cells)) if all(cells) else [float(cell) if cell else math.nan for cell in cells]
    except ValueError:
        return None
    return array("d", values) if math.isfinite(sum(values)) or not any(map(math.isinf, values)) else None
