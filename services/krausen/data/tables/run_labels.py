"""The rows of several runs in one table: finds the column that labels them, and selects or splits by one."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, islice, pairwise
from statistics import median

from krausen.base.messages import listed
from krausen.data.options import Reading
from krausen.data.parsing.times import CellKind
from krausen.data.parsing.vocabulary import fold_name, is_missing, names_run
from krausen.data.sheet import STORED_NUMBER, quote_cell
from krausen.data.tables.table import DataTable

# A plate has 1,536 wells at the most.
MOST_RUNS = 2_000
# Whether labels matter to the values is judged by this many columns.
_JUDGED_COLUMNS = 10


def column_called(table: DataTable, name: str) -> int | None:
    return next((index for index, heading in enumerate(table.headings) if heading.is_called(name)), None)


def labels_of(table: DataTable, index: int) -> list[str]:
    """Each row's label. Where only the first row of each block has one, it holds for the rows under it."""
    labels = [
        re.sub(r"(?<=\d)\.0$", "", cell[1:]) if cell.startswith(STORED_NUMBER) else cell for cell in table.cells[index]
    ]
    given = list(filter(None, labels))
    if labels and labels[0] and len(set(given)) == len(given):
        for row in range(1, len(labels)):
            labels[row] = labels[row] or labels[row - 1]
    return labels


def select_rows(table: DataTable, reading: Reading, notes: list[str]) -> DataTable:
    """The rows that meet the `where` options: those of one run, where an export holds several."""
    for condition in reading.where:
        name, _, wanted = condition.partition("=")
        index = column_called(table, name)
        if index is None:
            notes.append(f"{table.origin}: there is no column {quote_cell(name)}, so --where keeps every row.")
            continue
        labels = labels_of(table, index) if names_run(table.headings[index]) else list(table.cells[index])
        meets = {label: fold_name(label.lstrip(STORED_NUMBER)) == fold_name(wanted) for label in dict.fromkeys(labels)}
        kept = bytes(map(meets.__getitem__, labels))
        if not any(kept):
            found = listed(map(quote_cell, meets))
            raise table.option_error(f"no row meets --where {quote_cell(condition)}. That column has {found}.")
        notes.append(f"{table.origin}: --where {quote_cell(condition)} keeps {sum(kept):,} of {len(kept):,} rows.")
        table = table.where(kept)
    return table


def split_by_label(table: DataTable, index: int, notes: list[str]) -> dict[str, DataTable]:
    """A table for each label in a column, without that column. Case and spaces in a label do not matter."""
    heading = table.headings[index]
    numeric = [cells for k, cells in enumerate(table.cells) if k != index and table.kinds[k].is_value]
    has_values = [any(re.match(r"\W*\d", cell) for cell in row) for row in zip(*numeric, strict=True)]
    spellings: dict[str, str] = {}
    names: dict[str, str] = {}
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels_of(table, index)):
        # Repeated headers and footers belong to no run.
        if numeric and not has_values[row]:
            continue
        if is_missing(label):
            reason = f"this row has no {quote_cell(heading.name)}, so its run is not known"
            raise table.error(f"{reason}. Fill it in, or start the line with # to leave it out.", row)
        if label not in names:
            names[label] = spellings.setdefault(fold_name(label), label)
        rows.setdefault(names[label], []).append(row)
    if len(rows) > MOST_RUNS:
        raise table.error(f"{quote_cell(heading.name)} has over {MOST_RUNS:,} values, so it does not name runs.")
    notes.append(f"{table.origin}: {quote_cell(heading.name)} splits it into the runs {listed(rows)}.")
    return dict(zip(rows, table.without(index).parts(list(rows.values())), strict=True))


def label_columns(table: DataTable, beside: Sequence[int], *, decimals: bool = False) -> list[int]:
    """The columns whose cells could be labels of runs: a few words or whole numbers, each of them repeated.

    With `decimals`, any number will do, as where a run goes by its feed rate.
    """
    found = []
    for index, (heading, kind, cells) in enumerate(zip(table.headings, table.kinds, table.cells, strict=True)):
        if index in beside or kind not in (CellKind.TEXT, CellKind.NUMBER):
            continue
        is_whole = all(re.fullmatch(r"\x01?\d*(?:\.0)?", cell) for cell in islice(cells, 5))
        if kind is CellKind.NUMBER and not is_whole and not (decimals and len(set(islice(cells, 2))) == 1):
            continue
        counts = Counter(cells)
        gaps = counts.pop("", 0)
        if (names_run(heading) and len(counts) > 1 and (kind is CellKind.TEXT or not heading.unit)) or (
            1 < len(counts) <= min(MOST_RUNS, len(table.lines) / 2) and not gaps and min(counts.values()) > 1
        ):
            found.append(index)
    return sorted(found, key=lambda index: not names_run(table.headings[index]))


def blocks_of(labels: Sequence[str]) -> list[range] | None:
    """The rows of each label, if each has its rows together."""
    blocks = []
    start = 0
    for _, group in groupby(labels):
        blocks.append(range(start, start := start + len(list(group))))
    return blocks if len(blocks) == len(set(labels)) else None


def pooled_runs(
    table: DataTable, hours: Sequence[float], values: Sequence[Sequence[float]], beside: Sequence[int]
) -> int | None:
    """The column that shows the rows to be of several runs, by its name or by the times and `values`."""
    for index in label_columns(table, beside, decimals=any(a > b for a, b in pairwise(hours))):
        if names_run(table.headings[index]):
            return index
        if re.match(r"(?i)rep(?:l\w*|eat)?\b", table.headings[index].name):
            continue
        labels = list(table.cells[index])
        is_text = table.kinds[index] is CellKind.TEXT
        blocks = blocks_of(labels)
        if blocks and all(hours[a.start] < hours[a.stop - 1] > hours[b.start] for a, b in pairwise(blocks)):
            return index
        order = sorted(range(len(hours)), key=hours.__getitem__)
        if _share_times(labels, order, hours, share=0.5 if is_text else 0.8):
            return index
        if is_text and any(_is_smoother_apart(labels, order, column) for column in values[:_JUDGED_COLUMNS]):
            return index
    return None


def _share_times(labels: Sequence[str], order: Sequence[int], hours: Sequence[float], share: float) -> bool:
    """Whether the labels are read in rounds, with much less time within a round than from one to the next."""
    last: dict[str, float] = {}
    own_gaps = []
    for row in order:
        own_gaps += [hours[row] - last[labels[row]]] if labels[row] in last else []
        last[labels[row]] = hours[row]
    near = median(own_gaps) / 10
    together = sum(labels[a] != labels[b] and hours[b] - hours[a] < near for a, b in pairwise(order))
    return together >= share * len(order) * (1 - 1 / len(last)) and min(own_gaps) > 0


def _is_smoother_apart(labels: Sequence[str], order: Sequence[int], values: Sequence[float]) -> bool:
    """Whether the values jump back and forth in time much more than those of each label do."""
    rows = [row for row in order if values[row] == values[row]]
    if sum(labels[a] != labels[b] for a, b in pairwise(rows)) < 2 * len(set(labels)):
        return False
    together = sum(abs(values[a] - values[b]) for a, b in pairwise(rows))
    last: dict[str, float] = {}
    apart = 0.0
    for row in rows:
        apart += abs(values[row] - last.get(labels[row], values[row]))
        last[labels[row]] = values[row]
    return together > 1.4 * apart
