"""Tells a data file's format by its content, and opens it as sheets. A new format is one more case here."""

import re

from krausen.base.errors import InputError
from krausen.base.text import EncodingError, decode_text
from krausen.data.formats.csv import text_sheet
from krausen.data.options import Reading
from krausen.data.sheet import ReadingOptionError, Sheet
from krausen.data.tables.header import IsKnownHeading

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "this is an old Excel workbook (.xls), or one with a password. Save it as xlsx or CSV, "
    "without a password.",
    b"\x1f\x8b": "this file is compressed. Unpack it first.",
    b"SQLite format 3": "this is a database. `krausen record export` writes a run's record as CSV.",
    b"%PDF-": "this is a PDF. Export the table as CSV or xlsx.",
}


def open_sheets(data: bytes, origin: str, reading: Reading, known: IsKnownHeading, notes: list[str]) -> list[Sheet]:
    """The sheets of a file. `known` tells the headings that mark a header."""
    if data.startswith(b"PK\x03\x04"):
        from krausen.data.formats.xlsx import workbook_sheets

        return workbook_sheets(data, origin, reading, notes)
    for mark, reason in _REFUSED.items():
        if data.startswith(mark):
            raise InputError(reason, origin=origin)
    try:
        text, encoding = decode_text(data, origin, reading.encoding)
    except EncodingError as error:
        reason = f"{error.reason} Or name its encoding, as in --encoding cp1251."
        raise ReadingOptionError(reason, origin=origin, line=error.line) from None
    if re.match(r"\s*(?:<(?:\?xml|!doctype|html|table)|\{\s*\")", text[:1000], re.I):
        reason = "this is a web page, XML or JSON, whatever its name says. Save the table as CSV or xlsx."
        raise InputError(reason, origin=origin)
    if encoding == "cp1252" and not reading.encoding:
        notes.append(f"{origin}: the text is read as Windows-1252. If names look wrong, give --encoding.")
    name = "Windows-1252" if encoding == "cp1252" else encoding.upper().replace("_", "-")
    return [text_sheet(text, name, origin, reading, known)]
