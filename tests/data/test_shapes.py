"""A known table, in a random shape among random surroundings, reads back as it was or is refused."""

import csv
import io
import random
from collections import Counter
from datetime import datetime, timedelta

import pytest

from krausen import InputError, Reading
from krausen.data.read import RunReader

START = datetime(2025, 4, 15, 8, 0)
NAMES = ["x", "Glucose", "Dry weight", "pO2", "B01", "OD600"]
TIMES = [
    *((name, lambda minute: f"{minute / 60:g}") for name in ("time", "Time (h)", "exp_time", "Hours since feed")),
    ("Age [min]", str),
    ("Time", lambda minute: f"{minute // 60}:{minute % 60:02}:00"),
    *(
        (name, lambda minute, form=form: f"{START + timedelta(minutes=minute):{form}}")
        for name in ("Timestamp", "Drawn", "Sampled at")
        for form in ("%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M:%S")
    ),
]
REMARKS = ["ok", "", "foam seen", "second flask, 5 mL", "feed on\nat last", "pH 7; fine"]


def wide(rng, time, cells, names, columns):
    rows = [[time, *names], *([cell, *own] for cell, own in zip(cells, zip(*columns, strict=True), strict=True))]
    if rng.random() < 0.5:
        rows = [[*row, rng.choice(REMARKS) if place else "Remark"] for place, row in enumerate(rows)]
    if ":" in cells[0] and len(cells[0]) < 9:
        rows += [["0:00:00"]] * rng.randint(0, 2)
    return rows


def across(rng, time, cells, names, columns):
    extra = rng.choice([[], ["wild type"], ["wild type", "1"]])
    label = [*[""] * len(extra), f"{time} ->"] if extra else [time]
    return [[*label, *cells], *([name, *extra, *own] for name, own in zip(names, columns, strict=True))]


def long(rng, time, cells, names, columns):
    rows = [[cell, name, own[k]] for name, own in zip(names, columns, strict=True) for k, cell in enumerate(cells)]
    if rng.random() < 0.5:
        rows.sort(key=lambda row: cells.index(row[0]))
    return [[time, "tag", "value"], *rows][rng.random() < 0.3 :]


def stacked(rng, time, cells, names, columns):
    rows = [[name, cell, own[k]] for name, own in zip(names, columns, strict=True) for k, cell in enumerate(cells)]
    return [["Well", time, "OD"], *rows]


def paired(rng, time, cells, names, columns):
    pairs = [[(time, name), *zip(cells, own, strict=True)] for name, own in zip(names, columns, strict=True)]
    return [[cell for pair in row for cell in pair] for row in zip(*pairs, strict=True)]


def written(rng, rows):
    above = [[], [["Run 7, by hand"]], [["Operator", "AB"], ["Volume", "5"], []], [["[valve] 0"]] * 1100]
    below = [[], [[], ["End of export"]], [[], ["[Log]"], ["No", "Date", "Text"], ["501", "2025-06-17 08:50", "on"]]]
    rows = rng.choices(above, [5, 3, 3, 0.2])[0] + rows + rng.choices(below, [5, 2, 1])[0]
    separator = rng.choice([",", ";", "\t", "|", " ", "aligned"])
    if separator in (" ", "aligned"):
        width = 22 * (separator == "aligned")
        return "\n".join(" ".join(" ".join(cell.split()).rjust(width) for cell in row) for row in rows)
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("shape", [wide, across, long, stacked, paired])
def test_a_table_is_read_rightly_or_refused(tmp_path, shape, seeds=100):
    outcomes = Counter()
    for seed in range(seeds):
        rng = random.Random(seed)
        minutes = [0, *sorted(rng.sample(range(15, rng.choice([900, 4000]), 15), rng.randint(2, 6)))]
        names = rng.sample(NAMES, rng.randint(2, 4))
        values = [[None if k and rng.random() < 0.1 else rng.randint(1, 999) / 20 for k in minutes] for _ in names]
        mark, gap = rng.choice(".,"), rng.choice(["", "NA"])
        columns = [[gap if value is None else f"{value:g}".replace(".", mark) for value in own] for own in values]
        time, form = rng.choice(TIMES)
        cells = [form(minute) if ":" in form(minute) else form(minute).replace(".", mark) for minute in minutes]
        text = written(rng, shape(rng, time, cells, names, columns))
        (tmp_path / "a.txt").write_text(text, newline="")
        try:
            runs = RunReader(Reading(), "Well" if shape is stacked else None).read(tmp_path / "a.txt")
        except InputError as error:
            assert error.line and "--" in error.reason, (seed, error)
            outcomes["refused"] += 1
            continue
        found = {
            run.name if shape is stacked else c.name: [
                (round(60 * t, 6), v) for t, v in zip(c.time, c.values, strict=True)
            ]
            for run in runs
            for c in run.columns
        }
        expected = {
            name: [pair for pair in zip(minutes, own, strict=True) if pair[1] is not None]
            for name, own in zip(names, values, strict=True)
        }
        assert found == expected, f"seed {seed}\n{text[-900:]}"
        outcomes["read"] += 1
    # Refusing everything would pass too.
    assert outcomes["read"] > 0.4 * seeds, outcomes
