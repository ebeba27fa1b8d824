"""Tables without a header. The `names` option names their columns, unless each row says itself what it measures."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, dropwhile

from krausen.data.options import Reading
from krausen.data.parsing.times import CellKind
from krausen.data.parsing.vocabulary import Heading, is_like_unit, read_heading
from krausen.data.sheet import Row, Sheet, on_lines
from krausen.data.tables.header import value_columns
from krausen.data.tables.table import DataTable, table_of


def headerless_table(sheet: Sheet, head: Sequence[Row], rest: Iterator[Row], reading: Reading) -> DataTable | None:
    """The table, or None if there is nothing to name its columns by. Then `rest` is used up only if no header is."""
    after = reading.header_line or 0
    body = list(dropwhile(lambda row: row[0] <= after or len(value_columns(row[1])) < 2, head))
    if not body or not (reading.names or body[0] is head[0]):
        return None
    titles = [line for line, _ in head if line < body[0][0]]
    remarks = [f"what stands above the values is passed over, on {on_lines(titles)}."] if titles else []
    given = [read_heading(name) for name in reading.names] or [Heading("")] * len(body[0][1])
    table = table_of(sheet, body[0][0], given, chain(body, rest), remarks, is_named=bool(reading.names))
    layout = replace(table.layout, table=f"lines {table.lines[0]} to {table.lines[-1]}", header="--names")
    if reading.names:
        # A column that is given no name is not wanted.
        kept = [k for k, heading in enumerate(table.headings) if heading.name or k >= table.width]
        width = sum(k < table.width for k in kept)
        cells = [table.cells[k] for k in kept]
        return replace(table, headings=[table.headings[k] for k in kept], cells=cells, width=width, layout=layout)
    roles = _long_format(table)
    if roles is None:
        return None
    places = ", ".join(f"the {role} in column {index + 1}" for role, index in roles.items())
    table.notes.append(f"{sheet.origin}: there is no header. Each row has {places}. If not, give --names.")
    return replace(
        table,
        headings=[Heading(role) for role in roles],
        cells=[table.cells[index] for index in roles.values()],
        width=len(roles),
        layout=replace(layout, header=f"none, with {places}"),
    )


def _long_format(table: DataTable) -> dict[str, int] | None:
    """The columns of a row for each reading, if only one can be each of the date, the variable and the value."""
    found: dict[str, list[int]] = {"date": [], "variable": [], "value": [], "unit": []}
    for index, (kind, cells) in enumerate(zip(table.kinds, table.cells, strict=True)):
        distinct = set(cells) - {""}
        if kind is CellKind.DATE:
            found["date"].append(index)
        elif kind is CellKind.TEXT and all(map(is_like_unit, distinct)):
            found["unit"].append(index)
        elif len(distinct) > 1 and kind is not CellKind.TEXT:
            found["value"].append(index)
        elif len(distinct) > 1:
            # Remarks do not repeat, and leave gaps.
            if 2 * len(distinct) > len(table.lines) or not all(cells):
                return None
            found["variable"].append(index)
    if any(len(columns) > 1 or not (columns or role == "unit") for role, columns in found.items()):
        return None
    return {role: columns[0] for role, columns in found.items() if columns}
