"""The runs of a fit, from what was given as data: files, several files of one run, folders, and tables in memory.

Where the user does not say which files belong together, their dates and what they measure decide.
"""

import math
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted
from krausen.data.formats.frame import is_frame
from krausen.data.options import Reading
from krausen.data.read import RunReader, files_in
from krausen.data.run import Column, Run, started_later, with_time_unit
from krausen.data.time.start import start_hours
from krausen.estimate.fitting.inputs.checks import check_known
from krausen.estimate.fitting.options import GROUPINGS, Data
from krausen.problem.examples import example_data


class _SourceFile(NamedTuple):
    """One file, read on its own to find out which run it belongs to."""

    path: str
    run: Run
    # What it gives of the model, and whether a measurement is among that.
    names: frozenset[str]
    measures: bool


@dataclass(frozen=True)
class RunFiles:
    """The files of one run, or of several under `runs_by`, with a name and reading options of their own."""

    paths: Sequence[str]
    name: str
    reading: Reading


def read_runs(
    data: Data | Sequence[RunFiles],
    stem: str,
    reader: RunReader,
    grouping: str,
    hours: float,
    uses: Callable[[Run], tuple[frozenset[str], bool]],
    run_table: object = None,
) -> list[Run]:
    """The runs in the data. Tables in memory are named `stem` and a number, and count time in units of `hours`.

    `uses` says which names of the model a run gives, and whether a measurement is among them.
    A folder may also hold the `run_table`.
    """
    check_known([grouping], GROUPINGS, "a way to group files into runs")
    sources: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if grouping == "one" and any(map(is_frame, sources)):
        sources = [sources]
    groups = [_paths(source, run_table) for source in sources]
    paths = [path for group in groups for path in group]
    for path, count in Counter(map(os.path.realpath, paths)).items():
        if count > 1:
            raise InputError("this file is given twice, which would count its samples double.", origin=path)
    plain = len(paths) > 1 and all(len(group) == 1 for group in groups) and not any(map(_is_folder, sources))
    if grouping == "one" and paths and all(groups):
        return _read(paths, reader)
    if grouping == "auto" and plain and reader.runs_by is not None:
        return _labelled(paths, reader, uses)
    if grouping == "auto" and plain:
        files = [_SourceFile(path, run, *uses(run)) for path in paths for run in _read([path], reader)]
        return [_joined(group, reader) for group in _grouped(files)]
    if grouping == "separate" and all(groups):
        return [run for path in paths for run in _read([path], reader)]
    runs = []
    for place, (source, group) in enumerate(zip(sources, groups, strict=True), 1):
        if group:
            folder = Path(str(source)).resolve().name if _is_folder(source) else None
            runs += _read(group, reader, name=folder)
        else:
            runs += _in_memory(source, f"{stem}{place}", reader, hours)
    return runs


def _labelled(paths: Sequence[str], reader: RunReader, uses: Callable[[Run], tuple[frozenset[str], bool]]) -> list[Run]:
    """The runs in several files. Those that measure the same things hold other runs, whatever their labels."""
    files = [_read([path], reader) for path in paths]
    measured = [uses(runs[0]) for runs in files]
    if all(measures for _, measures in measured) and all(a & b for (a, _), (b, _) in combinations(measured, 2)):
        return [run for runs in files for run in runs]
    return _read(paths, reader)


def with_distinct_names(runs: Sequence[Run]) -> list[Run]:
    """The runs, with its place from 1 added to each name that is shared."""
    counts = Counter(run.name for run in runs)
    return [
        replace(run, name=f"{run.name}-{place}") if counts[run.name] > 1 else run for place, run in enumerate(runs, 1)
    ]


def _is_folder(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isdir(source)


def _paths(source: object, run_table: object = None) -> list[str]:
    """The files of one source: of a folder, a list or `a.csv+b.csv`. A table in memory has none."""
    if isinstance(source, list | tuple):
        if not source or not all(isinstance(each, str | os.PathLike) or is_frame(each) for each in source):
            raise InputError("a list within the data must hold the paths or the data frames of one run.")
        return [] if any(map(is_frame, source)) else [path for each in source for path in _paths(each)]
    if not isinstance(source, str | os.PathLike):
        return []
    path = os.fspath(source)
    if os.path.isdir(path):
        table = os.path.realpath(run_table) if isinstance(run_table, str | os.PathLike) else None
        return [file for file in files_in(path) if os.path.realpath(file) != table]
    if os.path.exists(path) or "+" not in path or os.path.isfile(path.rpartition("#")[0]):
        return [path]
    return [each for part in path.split("+") for each in _paths(part)]


def _read(paths: Sequence[str], reader: RunReader, name: str | None = None) -> list[Run]:
    files = []
    sheets = []
    for path in paths:
        book, _, sheet = path.rpartition("#")
        if not os.path.exists(path) and os.path.isfile(book):
            path = book
            sheets.append(sheet)
        files.append(path if os.path.exists(path) else example_data(path) or path)
    reading = replace(reader.reading, sheet=sheets) if sheets else None
    return reader.read(list(dict.fromkeys(files)), name or (sheets[0] if sheets else None), reading)


def _joined(files: Sequence[_SourceFile], reader: RunReader) -> Run:
    if len(files) == 1:
        return files[0].run
    # The run takes the name of a file with samples.
    paths = [file.path for file in sorted(files, key=lambda file: not file.measures)]
    (run,) = _read(paths, reader)
    note = f"{listed(paths)} are taken as one run, since they complete each other. See --runs if they are not."
    return replace(run, notes=(note, *run.notes))


def _grouped(files: Sequence[_SourceFile]) -> list[list[_SourceFile]]:
    """Files of other days are other runs. Of the rest, those that give the same things are, and the others are not."""
    periods: list[list[_SourceFile]] = []
    for file in files:
        met = [period for period in periods if any(_concurrent(file.run, other.run) for other in period)]
        periods = [
            *(period for period in periods if period not in met),
            [*(each for period in met for each in period), file],
        ]
    groups = []
    for period in periods:
        pairs = [bool(one.names & other.names) for one, other in combinations(period, 2)]
        if not any(pairs):
            groups.append(period)
        elif all(file.measures for file in period) and (all(pairs) or any(_covers(file, period) for file in period)):
            groups += [[file] for file in period]
        else:
            raise InputError(
                f"it is not clear which of {listed(file.path for file in period)} belong to one run. Join the files of "
                "each run with +, as in a.csv+feed-a.csv b.csv+feed-b.csv, or say --runs one or --runs separate."
            )
    order = {file.path: place for place, file in enumerate(files)}
    return sorted(groups, key=lambda group: min(order[file.path] for file in group))


def _covers(file: _SourceFile, period: Sequence[_SourceFile]) -> bool:
    return all(other.names <= file.names for other in period)


def _concurrent(one: Run, other: Run) -> bool:
    """Whether two runs overlap in time. Without clocks, any two may."""
    if one.start is None or other.start is None or (one.start.tzinfo is None) != (other.start.tzinfo is None):
        return True
    lead = (other.start - one.start) / timedelta(hours=1)
    return one.time[0] <= lead + other.time[-1] and lead + other.time[0] <= one.time[-1]


def _in_memory(source: Any, name: str, reader: RunReader, hours: float) -> list[Run]:
    """The runs in what is no plain path."""
    if isinstance(source, RunFiles):
        return reader.read(source.paths, source.name, source.reading)
    if isinstance(source, Mapping) and "time" not in source and source and all(map(is_frame, source.values())):
        source = [each.rename(key) if each.ndim == 1 else each for key, each in source.items()]
    if is_frame(source) or isinstance(source, list | tuple):
        return reader.read(source, name)
    if reader.runs_by is not None:
        raise InputError("runs_by splits files and DataFrames. Give one of those in place of a mapping or a run.")
    is_read = isinstance(source, Run)
    run = with_time_unit(source, reader.reading.time_unit or "h") if is_read else _of_numbers(source, name, hours)
    # A run that has been read keeps its start, unless the run table has one.
    start = reader.start_of(run.name) or (None if is_read else reader.reading.start)
    if (later := start_hours(start)) is not None:
        return [started_later(run, later)]
    if reader.start_of(run.name) is not None:
        raise InputError(f"{run.name} has been read already, so its start cannot be a date. Give its files or frames.")
    return [run]


def _of_numbers(source: Any, name: str, hours: float) -> Run:
    """A mapping of numbers, in which None and NaN are missing."""
    keys = list(source.keys()) if hasattr(source, "keys") else []
    if "time" not in keys:
        raise InputError(
            "data must be a path, a DataFrame, a mapping from names to values that has `time`, or a list of those."
        )
    table = {}
    for key in keys:
        try:
            table[str(key)] = values = np.array(source[key], dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"{quoted(str(key))} holds something that is not a number.", origin=name) from None
        if np.asarray(source[key]).dtype.kind in "mM" or values.shape != (np.size(source["time"]),):
            raise InputError(
                f"{quoted(str(key))} needs one plain number for each time. Dates need a DataFrame.", origin=name
            )
    time = table.pop("time") * hours
    if not all(map(math.isfinite, time)):
        raise InputError("a time is missing or not finite.", origin=name)
    order = np.argsort(time, kind="stable")
    columns = []
    for key, values in table.items():
        rows = np.flatnonzero(~np.isnan(values[order]))
        columns.append(Column(key, None, name, time[order][rows].tolist(), values[order][rows].tolist(), rows.tolist()))
    return Run(name, None, time[order].tolist(), tuple(columns), ())
