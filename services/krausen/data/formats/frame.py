"""Turns a pandas DataFrame or Series into a sheet, which is then read by the same rules as a file.

pandas is never imported here: whoever has a frame has imported it.
"""

import os
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, time, timedelta
from numbers import Integral, Real
from typing import Any, Protocol

from krausen.data.limits import check_size
from krausen.data.options import Reading
from krausen.data.parsing.times import kind_of
from krausen.data.parsing.vocabulary import Heading, TimeRank, names_time, read_heading, time_rank
from krausen.data.sheet import CHUNK, STORED_NUMBER, Row, Sheet, duration_cell


class DataFrameLike(Protocol):
    """A pandas DataFrame or Series, named without importing pandas."""

    @property
    def iloc(self) -> Any: ...


Table = str | os.PathLike[str] | DataFrameLike


def is_frame(source: object) -> bool:
    """Whether it is a DataFrame or a Series."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.DataFrame | pandas.Series)


def is_timed_series(source: Any) -> bool:
    """Whether it is a Series whose index is the time."""
    if not is_frame(source) or source.ndim != 1:
        return False
    # `read_csv` leaves dates as text.
    return _could_be_time(source.index) or any(isinstance(x, str) and kind_of(x).is_value for x in source.index[:1])


def frame_sheet(source: Any, origin: str, reading: Reading, name: str = "value") -> tuple[Sheet, Reading]:
    """The sheet, and the options to read it with. A Series that has no name is called `name`.

    Its lines are those of the frame saved as CSV: the names are on line 1.
    """
    frame = source if source.ndim == 2 else source.to_frame(name if source.name is None else source.name)
    check_size(len(frame), len(frame.columns), origin)
    levels = range(frame.columns.nlevels)
    header = [[_label(label) for label in frame.columns.get_level_values(level)] for level in levels]
    columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
    has_time = any(_tells_time(label, column, reading) for label, column in zip(header[0], columns, strict=True))
    # Numbers under `time` are the time, also beside an `age` or a `duration`.
    chosen = [label for label, c in zip(header[0], columns, strict=True) if label == "time" and c.dtype.kind in "iuf"]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        label = _label(index.name)
        if _could_be_time(index) and frame.index.nlevels == 1:
            # Beside a column of times, numbers without a name are what is left of the rows' numbers after a filter.
            if index.dtype.kind in "iuf" and has_time and not names_time(read_heading(label)):
                continue
            label = _time_label(label, index)
            chosen = chosen if has_time else [label]
        elif index.dtype.kind in "iu" and not label:
            continue
        if label not in header[0] or not label:
            for row in header:
                row.insert(0, label if row is header[0] else "")
            columns.insert(0, index.to_series())
    if _is_default(frame.columns) and len(columns) == frame.shape[1]:
        header = []
    options = replace(reading, header_line=None, time_column=reading.time_column or chosen)
    return Sheet(origin, _rows(header, columns, len(frame)), split="the cells of a data frame"), options


def _tells_time(label: str, column: Any, reading: Reading) -> bool:
    """Whether a column is plainly the time. `T` and `retention (min)` are not."""
    heading = read_heading(label)
    is_named = names_time(heading) and time_rank(heading) not in (TimeRank.DOUBTFUL, TimeRank.BY_UNIT)
    return is_named or label in reading.time_column or column.dtype.kind == "M"


def _is_default(index: Any) -> bool:
    return type(index).__name__ == "RangeIndex" and (index.start, index.step, index.name) == (0, 1, None)


def _could_be_time(index: Any) -> bool:
    if index.dtype.kind in "iuf":
        return not _is_default(index)
    return index.inferred_type in ("datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period")


def _time_label(label: str, index: Any) -> str:
    heading = read_heading(label)
    if index.dtype.kind in "iuf":
        return label if time_rank(heading) > TimeRank.DOUBTFUL else str(Heading("time", heading.unit))
    return label or ("elapsed time" if "timedelta" in index.inferred_type else "timestamp")


def _label(label: object) -> str:
    """`read_csv` makes up a name for a column that has none."""
    return "" if label is None or re.fullmatch(r"Unnamed: \d+(?:_level_\d+)?", str(label)) else str(label)


def _rows(header: list[list[str]], columns: list[Any], count: int) -> Iterator[Row]:
    yield from enumerate(header, 1)
    for start in range(0, count, CHUNK):
        parts = (column.iloc[start : start + CHUNK] for column in columns)
        texts = [
            ["" if gap else _cell(value) for value, gap in zip(part.tolist(), part.isna().tolist(), strict=True)]
            for part in parts
        ]
        for line, cells in enumerate(zip(*texts, strict=True), len(header) + start + 1):
            if any(cells):
                yield line, list(cells)


def _cell(value: Any) -> str:
    """A value as text that the parsers of cells read as that value."""
    if isinstance(value, float | Real):
        return STORED_NUMBER + (str(int(value)) if isinstance(value, Integral) else repr(float(value)))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return duration_cell(value.total_seconds())
    return _cell(value.start_time) if hasattr(value, "start_time") else str(value)
