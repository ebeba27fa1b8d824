"""Takes a table through the last two steps, the time and the shape, and gives a series.

That is a time for each row, and numbers for each column that has them. `alignment` then puts a run's series together.
"""

from array import array
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

from krausen.base.messages import listed, shell_word
from krausen.data.limits import MAX_TITLE_ROWS
from krausen.data.options import Reading
from krausen.data.parsing.times import kind_of
from krausen.data.parsing.vocabulary import is_missing
from krausen.data.shape.columns import read_columns
from krausen.data.shape.reshape import MeasuredColumn, long_format, pivot_long_format, split_by_time_column
from krausen.data.sheet import NoTableError, TableLayout, quote_cell
from krausen.data.tables.number_columns import NumberReader
from krausen.data.tables.row_filter import filter_rows, without_padding
from krausen.data.tables.run_labels import labels_of, pooled_runs
from krausen.data.tables.table import DataTable
from krausen.data.time.axis import TimeAxis, read_time_axis
from krausen.data.time.columns import choose_columns


@dataclass(frozen=True)
class Series:
    """The measurements of one table, on its own time axis. `texts` are its columns of text."""

    origin: str
    times: TimeAxis
    columns: list[MeasuredColumn]
    texts: list[MeasuredColumn] = field(default_factory=list)
    layout: TableLayout | None = None
    warnings: Sequence[str] = ()


def read_series(table: DataTable, reading: Reading, notes: list[str], events: Collection[str] = ()) -> list[Series]:
    """One series, or one for each column of times where every variable has its own.

    A table needs a column of numbers, or else one of text that is named among the `events`.
    """
    try:
        if not table.lines:
            reason = "there are no rows of numbers under a header. A row must name the columns."
            raise NoTableError(
                f"{reason} Check --separator and --header-line.", origin=table.origin, line=table.header_line
            )
        blocks = split_by_time_column(table)
        return [_series(block, reading, notes, events, is_block=len(blocks) > 1) for block in blocks]
    except NoTableError as error:
        if not table.header_unsure:
            raise
        limit = f"The header is looked for in the first {MAX_TITLE_ROWS:,} rows: if it is lower, give --header-line."
        raise NoTableError(f"{error.reason} {limit}", origin=error.origin, line=error.line) from None


def _series(whole: DataTable, reading: Reading, notes: list[str], events: Collection[str], *, is_block: bool) -> Series:
    chosen = choose_columns(whole, reading)
    whole = without_padding(whole, chosen.used, notes)
    times = read_time_axis(whole, reading, NumberReader(whole, reading, notes), chosen)
    notes += times.notes
    kept, timeless = filter_rows(whole, times.hours, times.columns[0], reading, notes)
    if not any(kept):
        raise whole.option_error("no row has a time that can be read. Name the right column with --time-column.")
    table = whole.where(kept)
    table.check_width(table.width)
    times = replace(times, hours=array("d", compress(times.hours, kept)))
    if max(map(abs, times.hours)) > 1e9:
        raise table.option_error("these times span more than any run. Check --time-column and --time-unit.")
    numbered = sum(kind_of(heading.name).is_value for heading in table.headings)
    if len(table.lines) > 1 and numbered > 1 and min(times.hours) == max(times.hours):
        raise table.option_error(
            "every row has the same time, and the columns are named by numbers. If those are the times, let them rise "
            "from left to right, after their heading. Else check --time-column."
        )

    columns, texts = read_columns(table, times.columns, reading, notes)
    for index, column in columns.items() if timeless else ():
        cells = list(whole.cells[index])
        lost = (whole.lines[row] for row in timeless if not is_missing(cells[row]))
        columns[index] = replace(column, unread=(*column.unread, *lost))
    shape = "a column for each variable" + (", with times of its own" if is_block else "")
    measured = list(columns.values())
    used = list(times.columns)
    if long := long_format(table, columns, texts):
        measured = pivot_long_format(table, long, columns, notes)
        shape = f"a row for each reading, of the variable in {quote_cell(table.headings[long.variable].name)}"
        used += [index for index in long if index is not None]
    words = [column for index, column in texts.items() if index not in used]
    if words:
        names = listed(quote_cell(column.heading.name) for column in words)
        notes.append(f"{table.origin}: columns that hold text are left out: {names}.")
    if not measured and not any(column.heading.is_called(name) for column in words for name in events):
        reason = "no column beside the time holds numbers. Check --separator and --header-line."
        raise NoTableError(reason, origin=table.origin, line=table.header_line)
    warnings = list(table.warnings)
    if (label := pooled_runs(table, times.hours, [column.values for column in measured], used)) is not None:
        warnings.append(_pooling_warning(table, label))
        shape += f", with the rows of every {quote_cell(table.headings[label].name)} together"
    layout = replace(table.layout, time=times.description, shape=shape)
    return Series(table.origin, times, measured, words, layout, warnings)


def _pooling_warning(table: DataTable, index: int) -> str:
    name = table.headings[index].name
    labels = list(dict.fromkeys(filter(None, labels_of(table, index))))
    return (
        f"{table.origin}: {quote_cell(name)} takes several values ({listed(map(quote_cell, labels), 4)}), and all rows "
        f"are read as one run. If they are different runs, split them with --runs-by {shell_word(name)}, or choose "
        f"one, as in --where {shell_word(f'{name}={labels[0]}')}."
    )
