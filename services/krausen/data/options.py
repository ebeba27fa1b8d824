"""The options of the table reader, which settle what a file leaves open."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Annotated

from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted
from krausen.base.options import Form, Option, options_of
from krausen.data.sheet import ReadingOptionError


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read tables. Each field is the command-line option of the same name.

    What a file states about itself comes first, so one `Reading` serves files of different makes.
    """

    sheet: Annotated[str | Sequence[str], Option(Form.TEXTS, "Read only this sheet of a workbook.", "NAME")] = ()
    where: Annotated[
        str | Sequence[str],
        Option(Form.TEXTS, "Read only the rows with this value, such as those of one reactor.", "HEADER=VALUE"),
    ] = ()
    time_column: Annotated[
        str | Sequence[str], Option(Form.TEXTS, "The column that holds the time, in one of the files.", "HEADER")
    ] = ()
    time_unit: Annotated[
        str | None,
        Option(
            Form.TEXT,
            "The unit of elapsed times whose header gives none.",
            choices=("s", "min", "h", "d"),
            details="The default is the problem's.",
        ),
    ] = None
    date_order: Annotated[
        str | None, Option(Form.TEXT, "How to read a date such as 01/02/2024.", choices=("dmy", "mdy", "ymd"))
    ] = None
    clock: Annotated[
        str | None,
        Option(
            Form.TEXT,
            "Whether 10:30 without a date is a time since the start or a time of day.",
            choices=("elapsed", "daily"),
        ),
    ] = None
    time_zone: Annotated[
        str | None, Option(Form.TEXT, "The zone of dates that give none, such as Europe/Berlin.", "ZONE")
    ] = None
    start: Annotated[
        datetime | float | str | None,
        Option(
            Form.TEXT,
            "When the run's time is 0: a date such as '2024-03-01 10:06', or a time such as 14.",
            "WHEN",
            details="Quote a number.",
        ),
    ] = None
    decimal: Annotated[
        str | None,
        Option(Form.TEXT, "The decimal mark, where a number such as 1,234 leaves it open.", choices=("point", "comma")),
    ] = None
    separator: Annotated[
        str | None, Option(Form.TEXT, "What separates the columns: a character, tab or space.", "CHARACTER")
    ] = None
    encoding: Annotated[
        str | None, Option(Form.TEXT, "The code page of text that is not Unicode, such as cp1251.", "NAME")
    ] = None
    header_line: Annotated[int | None, Option(Form.WHOLE_NUMBER, "The line that holds the names of the columns.")] = (
        None
    )
    names: Annotated[
        str | Sequence[str],
        Option(
            Form.TEXT, "The names of the columns, in a file without a header. An empty one skips its column.", "A,B"
        ),
    ] = field(default=(), repr=False)
    missing: Annotated[
        str | Sequence[str],
        Option(Form.TEXTS, "One more way to write a missing value, such as -999.", "TEXT", details="Quote a number."),
    ] = ()
    censored: Annotated[
        str,
        Option(
            Form.TEXT,
            "What a cell such as <0.1 counts as. Default: missing.",
            choices=("missing", "limit", "half", "zero"),
        ),
    ] = "missing"

    def __post_init__(self) -> None:
        names = self.names.split(",") if self.names and isinstance(self.names, str) else self.names or ()
        object.__setattr__(self, "names", tuple(str(name).strip() for name in names))
        for name, option in options_of(Reading).items():
            value = getattr(self, name)
            if option.form is Form.TEXTS:
                texts = (value,) if value and isinstance(value, str) else tuple(map(str, value or ()))
                object.__setattr__(self, name, texts)
            elif option.choices and value is not None and value not in option.choices:
                flag = f"--{name.replace('_', '-')}"
                raise InputError(f"{flag} cannot be {quoted(str(value))}. Use {listed(option.choices)}.")
        if self.encoding is not None:
            try:
                b"text".decode(self.encoding, "ignore")
            except (LookupError, ValueError):
                raise InputError(f"--encoding {quoted(self.encoding)} is not known. Try cp1251 or gbk.") from None
        if self.separator not in (None, "tab", "space", "\\t") and (
            len(self.separator or "") != 1 or self.separator in ('"', "\n", "\r")
        ):
            raise InputError(f"--separator cannot be {quoted(str(self.separator))}. Give one character, tab or space.")
        if self.header_line is not None and not (isinstance(self.header_line, int) and self.header_line > 0):
            raise InputError("--header-line counts from 1. Give the number of the line that names the columns.")
        if not all("=" in condition for condition in self.where):
            raise ReadingOptionError("--where takes HEADER=VALUE, as in --where reactor=R1.")
        named_zone(self.time_zone)


def named_zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"--time-zone {quoted(name)} is not known. Give one like Europe/Berlin, or UTC.") from None
