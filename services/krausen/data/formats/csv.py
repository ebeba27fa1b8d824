"""Splits delimited text into rows of cells, as spreadsheets and instruments save it and as people type it.

A separator must make a table of most of the rows. Spaces also occur within names, dates and remarks, so they separate
only where nothing else does.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

from krausen.base.errors import InputError
from krausen.data.limits import MAX_TITLE_ROWS, check_size
from krausen.data.options import Reading
from krausen.data.parsing.times import CellKind, kind_of
from krausen.data.sheet import Row, Sheet, on_lines, quote_cell
from krausen.data.tables.across import find_time_row
from krausen.data.tables.header import HeaderScore, IsKnownHeading, find_header, value_columns

# Two or more spaces come before one, for names and dates that have a space in them.
_SEPARATORS = (";", "\t", "|", ",", "  ", " ")
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
_SEPARATOR_NAMES = {";": "semicolons", "\t": "tabs", ",": "commas", "  ": "runs of spaces", " ": "spaces"}
# The start of a line that may be a header: it has a word of time, and does not begin with a number.
_TIMED_LINE = re.compile(
    r"^(?![ \t\"]*\d).{0,500}?(?:time|zeit|date|datum|temps|tiempo|hours|\bage\b|\(h\)|\[h\])", re.I | re.M
)
# Below a long preamble, this many such lines are tried.
_MOST_TRIES = 50
_TWO_NUMBERS = re.compile(r"[-+\d].* [-+]?[\d.,]+(?:[eE][-+]?\d+)?")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*$', re.I | re.M)
# A spreadsheet's #N/A, #DIV/0! or ##### is a broken value, and no comment.
_COMMENT = re.compile(
    r'[ \t"]*(?:```|#(?![A-Z/0]+[!?]|N/[AD]|NV|#*"?[,;\t]))|(?=.*(?:---|===))[-=+|: \t]+$',
)
# Text is split into lines this many characters at a time.
_BLOCK = 1 << 18


def text_sheet(text: str, encoding: str, origin: str, reading: Reading, known: IsKnownHeading) -> Sheet:
    """Delimited text as a sheet. A `sep=` line gives the separator, else the option, else a guess."""
    check_size(text.count("\n"), 1, origin)
    separator = _NAMED_SEPARATORS.get(reading.separator or "", reading.separator)
    if declared := _DECLARED.match(text):
        separator = declared[1]
        text = text[declared.end() :]
    text = _with_header_uncommented(text)
    source = "as its sep= line says" if declared else "as --separator says" if separator else ""
    separator, first_line = _separator_and_start(text, separator, origin, reading, known)
    middle = text[len(text) // 2 :][: 4 * _BLOCK].split("\n")[1:-1][:20]
    if separator.strip(" ") and middle:
        check_size(text.count("\n"), min(line.count(separator) for line in middle) + 1, origin)
    notes: list[str] = []
    split = f"{encoding} text, at {_SEPARATOR_NAMES.get(separator, quote_cell(separator))} {source}".rstrip()
    return Sheet(origin, _rows(text, separator, origin, notes), separator, notes, split=split, first_line=first_line)


class _SeparatorTrial(NamedTuple):
    """What one separator makes of a text. Trials compare field by field, and the higher is better."""

    # A header with values under it names the time, or names the values of most rows.
    makes_table: bool
    # Without a header: most rows have the same number of cells, with values among them.
    is_regular: bool
    score: HeaderScore


_NO_HEADER = HeaderScore(False, 0, 0, 0, 0)
_ACROSS = HeaderScore(True, 2, 2, 0, 2)


def _separator_and_start(
    text: str, given: str | None, origin: str, reading: Reading, known: IsKnownHeading
) -> tuple[str, int]:
    """The separator, and the line from which to look for the header. That is 1 unless the preamble is very long."""
    skipped = max((reading.header_line or 0) - MAX_TITLE_ROWS, 0)
    start = _start_of_line(text, skipped + 1)
    line = reading.header_line and reading.header_line - skipped
    separator, trial = _best_trial(text[start : start + 4 * _BLOCK], given, origin, line, len(reading.names), known)
    if (trial.score.has_known_heading and trial.makes_table) or reading.header_line or reading.names:
        return separator, 1
    for match in islice(_TIMED_LINE.finditer(text, _start_of_line(text, MAX_TITLE_ROWS - 10)), _MOST_TRIES):
        below = "\n".join(text[match.start() :][:_BLOCK].split("\n", 30)[:30])
        other, found = _best_trial(below, given, origin, None, 0, known)
        if found.score.is_certain and found.makes_table:
            # The header may have a row of groups or units above its names.
            return other, text.count("\n", 0, match.start()) - 1
    return separator, 1


def _start_of_line(text: str, line: int) -> int:
    position = 0
    for _ in range(line - 1):
        position = text.find("\n", position) + 1
        if not position:
            return len(text)
    return position


def _best_trial(
    head: str, given: str | None, origin: str, line: int | None, names: int, known: IsKnownHeading
) -> tuple[str, _SeparatorTrial]:
    trials: dict[str, _SeparatorTrial] = {}
    for separator in (given,) if given else _SEPARATORS:
        # Commas and spaces also occur within names and numbers, so they yield to any separator that makes a table.
        if separator in (",", "  ") and any(trial.makes_table for trial in trials.values()):
            break
        rows: list[Row] = []
        if separator in head or separator in (";", given):
            # If this separator is the right one, a fault is reported when the rows are read in earnest.
            with suppress(InputError):
                rows.extend(islice(_rows(head, separator, origin, []), MAX_TITLE_ROWS + (line or 0)))
            # Under `Time point,x`, the row `0,1` is not one number with a decimal comma.
            alone = separator.isspace() and "," in trials and 2 * sum(len(cells) > 1 for _, cells in rows) <= len(rows)
            if not alone or separator == "\t":
                trials[separator] = _trial(rows, line, names, known)
            # Aligned columns leave the spaces within names alone, unless they leave numbers together too.
            is_aligned = separator == "  " and separator in trials and trials[separator].score.names_its_values
            if is_aligned and not any(_TWO_NUMBERS.fullmatch(cell) for _, cells in rows for cell in cells):
                break
    # Without a header there is no score to go by, and the first that gives regular rows is taken.
    best = max(trials, key=lambda key: (*trials[key][:2], _NO_HEADER if trials[key].is_regular else trials[key].score))
    return best, trials[best]


def _trial(rows: Sequence[Row], line: int | None, names: int, known: IsKnownHeading) -> _SeparatorTrial:
    header = find_header(rows, known, line)
    score = header.score if header else _NO_HEADER
    rows = [row for row in rows if row[0] >= (line or 0)]
    if not names and find_time_row(rows, header, known, line):
        return _SeparatorTrial(True, False, _ACROSS)
    if score.has_known_heading and score.known_rows > 0 and score.named_columns > 1:
        return _SeparatorTrial(True, False, score)
    if header and score.names_its_values:
        filled = sum(len(cells) > 1 for number, cells in rows if number >= header.rows[0][0])
        return _SeparatorTrial(2 * filled > len(rows), False, score)
    width, count = Counter(len(cells) for _, cells in rows).most_common(1)[0] if rows else (0, 0)
    first = [cells for _, cells in rows if len(cells) == width][:1]
    # A title may stand above a table that the user names.
    is_bare = bool(first) and len(value_columns(first[0])) > 1 and (width == names or (not names and header is None))
    return _SeparatorTrial(False, is_bare and 2 * count > len(rows), score)


def _with_header_uncommented(text: str) -> str:
    """The text without the # before a header that is the last comment, as NumPy and gnuplot write it."""
    match = re.match(r"(?:#.*\n|\n)*?(#+)[ \t]*[^\s,;#].*\n+([^#\n].*)", text[:_BLOCK])
    if match and all(kind_of(cell) is not CellKind.TEXT for cell in re.split(r"[\s,;|]+", match[2])):
        return text[: match.start(1)] + text[match.end(1) :].lstrip(" \t")
    return text


def _blocks(text: str, comments: list[int]) -> Iterator[list[str]]:
    """The lines, many at a time, with comments made empty."""
    start = count = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        block = text[start:end]
        start = end
        lines = block.removesuffix("\n").split("\n")
        if any(sign in block for sign in ("#", "```", "---", "===")):
            for index, line in enumerate(lines):
                if _COMMENT.match(line):
                    lines[index] = ""
                    comments.append(count + index + 1)
        count += len(lines)
        yield lines


def _rows(text: str, separator: str, origin: str, notes: list[str]) -> Iterator[Row]:
    comments: list[int] = []
    lines = chain.from_iterable(_blocks(text, comments))
    if separator.strip(" ") == "":
        # A unit in brackets belongs to the name before it.
        gap = re.compile(r"\s{2,}|\t" if separator == "  " else r"\s+")
        token = re.compile(r'"[^"]*"|[(\[][^)\]]*[)\]]|[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?')
        full_line = ""
        width = 0
        for number, whole in enumerate(lines, 1):
            if line := whole.strip():
                cells = token.findall(line) if separator == " " and re.search(r'["(\[]', line) else gap.split(line)
                if len(cells) < width and (placed := _under(full_line, width, whole, cells, separator)):
                    cells = placed
                else:
                    full_line, width = whole, len(cells)
                yield number, [cell.strip('"') for cell in cells]
    elif '"' not in text:
        for number, line in enumerate(lines, 1):
            cells = line.split(separator)
            if cells[0].strip() or "".join(cells).strip():
                yield number, cells
    else:
        reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
        last = 0
        try:
            for cells in reader:
                if reader.line_num > last + 1 and any(_swallows_rows(cell, separator, len(cells)) for cell in cells):
                    raise csv.Error("a quote opens here and takes in the rows below")
                if "".join(cells).strip():
                    yield last + 1, cells
                last = reader.line_num
        except csv.Error as error:
            reason = f"this is not a readable table ({error}). Look for an unclosed quote, and save the file as CSV."
            raise InputError(reason, origin=origin, line=last + 1) from None
    if comments:
        notes.append(f"{origin}: comments and rules are passed over, on {on_lines(comments)}.")


def _under(full_line: str, width: int, line: str, cells: Sequence[str], separator: str) -> list[str] | None:
    """The cells of a short row of values in aligned columns, each under the cell that it lines up with."""
    if len(cells) < 2 or "  " not in line or "  " not in full_line or "\t" in line or not kind_of(cells[0]).is_value:
        return None
    cell = re.compile(r"\S+" if separator == " " else r"\S+(?: \S+)*")
    above = [match.span() for match in cell.finditer(full_line)]
    placed = [""] * width
    for match in cell.finditer(line):
        places = [k for k, (start, end) in enumerate(above) if start == match.start() or end == match.end()]
        if len(above) != width or len(places) != 1 or placed[places[0]]:
            return None
        placed[places[0]] = match[0]
    return placed


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a quoted cell of several lines holds what look like rows of values."""
    rest = cell.split("\n")[1:]
    return any(
        line.count(separator) >= max(width - 1, 1)
        and any(kind_of(part.strip()).is_value for part in line.split(separator))
        for line in rest[:5]
    )
