"""Reads the sheets of an xlsx workbook with openpyxl, each cell as the text that it stands for.

This calls openpyxl's readers of relationships, shared strings and rows, and not `load_workbook`. That gives either
formulas or their values, has merged cells only if it keeps every cell as an object, and refuses a workbook for a fault
in a font, a window or a page layout, which a table does not need.
"""

import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import Enum, auto
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from openpyxl.packaging.relationship import get_dependents, get_rels_path
from openpyxl.reader.strings import read_string_table
from openpyxl.styles.numbers import BUILTIN_FORMATS
from openpyxl.utils.cell import get_column_letter, range_boundaries
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH
from openpyxl.worksheet._reader import FORMULA_TAG, ROW_TAG, VALUE_TAG, WorkSheetParser
from openpyxl.xml.constants import REL_NS, SHEET_MAIN_NS
from openpyxl.xml.functions import fromstring

from krausen.base.errors import InputError
from krausen.base.messages import listed
from krausen.data.limits import MAX_CELLS, MAX_UNPACKED_BYTES, check_size
from krausen.data.options import Reading
from krausen.data.parsing.vocabulary import fold_name
from krausen.data.sheet import STORED_NUMBER, ReadingOptionError, Row, Sheet, duration_cell, quote_cell

_LAST_ROW = 1_048_576
# A larger day number would be a date beyond Python's.
_LAST_DAY = 2_900_000
# A merged cell is repeated over at most this many more columns.
_WIDEST_MERGE = 200
# The numbers of the built-in formats that openpyxl does not list.
_EAST_ASIAN_DATES = (*range(27, 37), *range(50, 59))
# Excel's "Strict Open XML" differs in its namespaces, and openpyxl knows only the usual ones.
_STRICT_NAMESPACES = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": SHEET_MAIN_NS.encode(),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": REL_NS.encode(),
}
_MERGE_TAG = f"{{{SHEET_MAIN_NS}}}mergeCell"
# XML cannot hold this character, so it can join the cells of a row.
_CELL_BREAK = "\uffff"


class _Display(Enum):
    """What a number format shows a number as."""

    DATE = auto()
    DURATION = auto()
    PERCENT = auto()


@dataclass(frozen=True)
class _Workbook:
    archive: ZipFile
    strings: list[str]
    # By the index of a cell's style. Other styles show a plain number.
    displays: dict[int, _Display]
    epoch: datetime
    # A program that cannot compute formulas stores 0 for each, and asks a spreadsheet to compute them on loading.
    asks_to_compute: bool


class _SheetPart(NamedTuple):
    title: str
    visible: bool
    path: str


class _Merge(NamedTuple):
    """A merged range. Columns count from 0."""

    first_column: int
    last_column: int
    last_line: int


class _FormulaCell(NamedTuple):
    line: int
    column: int
    # The stored result, or None if there is none.
    value: object


@dataclass
class _SheetContent:
    """A whole sheet. It has to be held, because the merged ranges are listed after the rows."""

    # Each row's line, and its cells joined by `_CELL_BREAK`, which takes a tenth of the memory of a list.
    rows: list[tuple[int, str]] = field(default_factory=list)
    # By the line on which they start.
    merges: defaultdict[int, list[_Merge]] = field(default_factory=lambda: defaultdict(list))
    # The formulas whose result is missing or 0, and whether any has another.
    doubtful_formulas: list[_FormulaCell] = field(default_factory=list)
    has_computed_formula: bool = False


def workbook_sheets(data: bytes, origin: str, reading: Reading, notes: list[str]) -> list[Sheet]:
    """The sheets that `reading` names, or else all that are not hidden."""
    with _refusing_damage(origin):
        book, sheets = _open_workbook(data, origin)
    wanted = set(map(fold_name, reading.sheet))
    chosen = [sheet for sheet in sheets if (fold_name(sheet.title) in wanted if wanted else sheet.visible)]
    if not chosen:
        asked = f"no sheet is called {listed(map(quote_cell, reading.sheet))}" if wanted else "no sheet is visible"
        titles = listed(quote_cell(sheet.title) for sheet in sheets)
        raise ReadingOptionError(f"{asked}. Give --sheet one of {titles}.", origin=origin)
    if others := [quote_cell(sheet.title) for sheet in sheets if sheet not in chosen]:
        notes.append(f"{origin}: sheets that are {'not named' if wanted else 'hidden'} are not read: {listed(others)}.")
    found = []
    for sheet in chosen:
        place = f"{origin}[{sheet.title}]" if len(sheets) > 1 else origin
        remarks: list[str] = []
        found.append(Sheet(place, _rows(book, sheet.path, place, remarks), notes=remarks, title=sheet.title))
    return found


@contextmanager
def _refusing_damage(origin: str) -> Iterator[None]:
    """Turn any failure into an InputError, since a damaged workbook can fail in any way."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = f"this workbook is damaged ({quote_cell(str(error))}). Open it in a spreadsheet, and save it again."
        raise InputError(reason, origin=origin) from None


def _open_workbook(data: bytes, origin: str) -> tuple[_Workbook, list[_SheetPart]]:
    archive = ZipFile(io.BytesIO(data))
    main = _main_part(archive, origin)
    if any(namespace in archive.read(main) for namespace in _STRICT_NAMESPACES):
        archive = _with_usual_namespaces(archive)
    root = fromstring(archive.read(main))
    links = get_dependents(archive, get_rels_path(main)).to_dict()
    sheets = []
    for sheet in root.iterfind("{*}sheets/{*}sheet"):
        link = links.get(sheet.get(f"{{{REL_NS}}}id"))
        if link and link.Type.endswith("/worksheet"):
            sheets.append(_SheetPart(sheet.get("name", ""), sheet.get("state", "visible") == "visible", link.target))
    parts = {link.Type.rpartition("/")[2]: link.target for link in links.values() if link.target in archive.namelist()}

    def is_set(tag: str, attribute: str) -> bool:
        return any(each.get(attribute) in ("1", "true") for each in root.iterfind(f"{{*}}{tag}"))

    book = _Workbook(
        archive=archive,
        strings=read_string_table(archive.open(parts["sharedStrings"])) if "sharedStrings" in parts else [],
        displays=_displays(fromstring(archive.read(parts["styles"]))) if "styles" in parts else {},
        epoch=MAC_EPOCH if is_set("workbookPr", "date1904") else WINDOWS_EPOCH,
        asks_to_compute=is_set("calcPr", "fullCalcOnLoad"),
    )
    return book, sheets


def _main_part(archive: ZipFile, origin: str) -> str:
    """The path of the workbook's own part, in an archive that is small enough to unpack."""
    # No part is ever unpacked beyond the size that the directory states.
    size = sum(part.file_size for part in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"this workbook unpacks to {size:,} bytes, and the limit is {MAX_UNPACKED_BYTES:,}. "
            "Save the sheet that you need as CSV.",
            origin=origin,
        )
    for name in archive.namelist():
        if re.fullmatch(r"xl/workbook\d*\.xml", name):
            return name
    reason = "this is not an xlsx workbook. Save an ods or xlsb file as xlsx or CSV, and unpack a zip archive."
    raise InputError(reason, origin=origin)


def _with_usual_namespaces(strict: ZipFile) -> ZipFile:
    saved = io.BytesIO()
    with ZipFile(saved, "w") as usual:
        for name in dict.fromkeys(strict.namelist()):
            content = strict.read(name)
            for old, new in _STRICT_NAMESPACES.items():
                content = content.replace(old, new)
            usual.writestr(name, content)
    return ZipFile(saved)


def _displays(styles: Element) -> dict[int, _Display]:
    codes = BUILTIN_FORMATS | dict.fromkeys(_EAST_ASIAN_DATES, "d")
    codes |= {int(each.get("numFmtId", 0)): each.get("formatCode", "") for each in styles.iterfind("{*}numFmts/*")}
    displays = {}
    for index, style in enumerate(styles.iterfind("{*}cellXfs/*")):
        code = codes.get(int(style.get("numFmtId", 0)), "").lower()
        # What is quoted, escaped or in other brackets, like a colour, says nothing of the number.
        code = re.sub(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]|standard', "", code)
        if "[" in code:
            displays[index] = _Display.DURATION
        elif "%" in code:
            displays[index] = _Display.PERCENT
        elif re.search("[dmyhs]", code):
            displays[index] = _Display.DATE
    return displays


def _rows(book: _Workbook, path: str, origin: str, notes: list[str]) -> Iterator[Row]:
    """The rows that hold something, with merged cells repeated and formulas that were never computed left empty."""
    with _refusing_damage(origin):
        content = _read_sheet(book, path, origin)
    # Beside a formula that has another value, 0 is a result too.
    distrusts_zero = book.asks_to_compute and not content.has_computed_formula
    uncomputed = [cell for cell in content.doubtful_formulas if cell.value is None or distrusts_zero]
    emptied = defaultdict(list)
    for cell in uncomputed:
        emptied[cell.line].append(cell.column)
    open_merges: list[tuple[_Merge, str]] = []
    cell_count = 0
    for line, joined in content.rows:
        cells = joined.split(_CELL_BREAK)
        for column in emptied.get(line, ()):
            cells[column : column + 1] = [""]
        while cells and not cells[-1]:
            cells.pop()
        if open_merges or line in content.merges:
            open_merges = [(merge, text) for merge, text in open_merges if merge.last_line >= line]
            starting = (merge for merge in content.merges.get(line, ()) if merge.first_column < len(cells))
            open_merges += [(merge, cells[merge.first_column]) for merge in starting]
        if cells:
            for merge, text in open_merges:
                _repeat_merged(cells, merge, text)
            cell_count += len(cells)
            _check_cell_count(cell_count, origin)
            yield line, cells
    if uncomputed:
        places = listed((f"{get_column_letter(cell.column + 1)}{cell.line}" for cell in uncomputed), 5)
        notes.append(
            f"{origin}: formulas that were never computed count as empty, in {places}. "
            "Open the workbook in a spreadsheet, and save it."
        )


def _repeat_merged(cells: list[str], merge: _Merge, text: str) -> None:
    is_number = text.startswith(STORED_NUMBER)
    # A measurement that is merged over its rows was still made once. A number in the first column is their time.
    if not text or (is_number and merge.first_column > 0):
        return
    end = 1 if is_number else merge.last_column + 1
    cells += [""] * (end - len(cells))
    cells[merge.first_column : end] = [text] * (end - merge.first_column)


def _check_cell_count(count: int, origin: str) -> None:
    if count > MAX_CELLS:
        check_size(rows=count // 10 + 1, columns=10, origin=origin)


class _CellParser(WorkSheetParser):  # type: ignore[misc]
    """openpyxl's parser of rows, which also says whether a cell has a formula. It leaves dates as numbers."""

    col_counter: int

    def parse_cell(self, element: Element) -> dict[str, Any]:
        # Two kinds of cell keep their text: a date in ISO 8601, which may have a zone, and a "number" such as NaN.
        if element.get("t") == "d":
            element.set("t", "str")
        try:
            cell: dict[str, Any] = super().parse_cell(element)
        except ValueError:
            self.col_counter -= 1
            element.set("t", "str")
            cell = super().parse_cell(element) | {"value": STORED_NUMBER + element.findtext(VALUE_TAG, "")}
        cell["has_formula"] = element.find(FORMULA_TAG) is not None
        return cell


def _read_sheet(book: _Workbook, path: str, origin: str) -> _SheetContent:
    content = _SheetContent()
    parser = _CellParser(None, book.strings, data_only=True)
    cell_count = 0
    with book.archive.open(path) as source:
        # Expat itself bounds the expansion of entities, and never loads an external one.
        for _, element in iterparse(source):
            if element.tag == ROW_TAG:
                line, parsed = parser.parse_row(element)
                element.clear()
                parser.row_dimensions.clear()
                if line > _LAST_ROW:
                    raise InputError("this sheet has more rows than a workbook can hold. Save it again.", origin=origin)
                cells = _row_texts(book, line, parsed, content)
                cell_count += len(cells)
                _check_cell_count(cell_count, origin)
                if cells:
                    content.rows.append((line, _CELL_BREAK.join(cells)))
            elif element.tag == _MERGE_TAG and re.fullmatch(r"[A-Z]+\d+:[A-Z]+\d+", element.get("ref", "")):
                left, top, right, bottom = range_boundaries(element.get("ref"))
                content.merges[top].append(_Merge(left - 1, min(right, left + _WIDEST_MERGE) - 1, bottom))
    return content


def _row_texts(book: _Workbook, line: int, parsed: list[dict[str, Any]], content: _SheetContent) -> list[str]:
    """A row's cells as text, up to the last that holds something. Its formulas are noted in `content`."""
    cells: list[str] = []
    for cell in parsed:
        value = cell["value"]
        column = cell["column"] - 1
        if cell["has_formula"]:
            if value not in (None, 0, "0"):
                content.has_computed_formula = True
            elif value is not None or cell["data_type"] != "str":
                content.doubtful_formulas.append(_FormulaCell(line, column, value))
        if value is None or value == "":
            continue
        if isinstance(value, str):
            text = _unescaped(value)
        else:
            text = _number_text(value, book.displays.get(cell["style_id"] or 0), book.epoch)
        cells += [""] * (column - len(cells))
        cells[column : column + 1] = [text]
    return cells


def _unescaped(text: str) -> str:
    """Text with the likes of `_x000D_` as the control characters that they stand for."""
    return re.sub(r"_x(00[0-9A-Fa-f]{2})_", lambda match: chr(int(match[1], 16)), text) if "_x00" in text else text


def _number_text(value: float, display: _Display | None, epoch: datetime) -> str:
    """A stored number as text that the parsers of cells read as what the workbook shows."""
    if display is None:
        # The sign turns a truth value into 1 or 0.
        return STORED_NUMBER + repr(+value).removesuffix(".0")
    if display is _Display.PERCENT:
        return f"{STORED_NUMBER}{value * 100:.15g}%"
    if not abs(value) < _LAST_DAY:
        return f"{STORED_NUMBER}{float(value)!r}"
    milliseconds = round(abs(value) * 86_400_000)
    if display is _Display.DATE and value >= 0:
        moment = epoch + timedelta(milliseconds=milliseconds)
        if value < 1:
            return moment.time().isoformat()
        # The years before 1905 are times beyond 24 h, whose format shows only the hours of the day.
        if moment.year >= 1905:
            return moment.isoformat()
    return duration_cell(math.copysign(milliseconds / 1000, value))
