"""The matching of a run's columns to the parts of the model: by the user's `--column`, or else by their headers."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.data.parsing.vocabulary import Heading, fold_name
from krausen.data.read import find_column
from krausen.data.run import Column, Run
from krausen.data.units import IDENTITY, Conversion, conversion
from krausen.estimate.fitting.inputs.checks import check_known
from krausen.problem.model import Problem, measurable

Headers = Mapping[str, str | Sequence[str]]

# A header and the factor that takes its values to the problem's unit.
_SCALED = re.compile(r"([^*]*[^*\s])\s*\*\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)")


def drivers(problem: Problem) -> list[str]:
    """The names whose course a column can record: controls, inputs and parameters."""
    return [each.name for kind in (problem.controls, problem.inputs, problem.parameters) for each in kind]


def is_measurement(problem: Problem, name: str) -> bool:
    """Whether a name or an expression is measured, which is whatever is neither recorded nor an event."""
    return name in measurable(problem) or name not in (*drivers(problem), *(event.name for event in problem.events))


def listed_headers(headers: str | Sequence[str]) -> list[str]:
    """One header or several, as a list without the empty ones."""
    return [
        str(each) for each in (headers if isinstance(headers, list | tuple) else [headers]) if each not in ("", None)
    ]


def columns_called(run: Run, header: str) -> list[Column]:
    """The columns under a header, which may end in a factor, as in `Glucose*0.18`."""
    found = [c for c in run.columns if header in (c.name, _header(c))]
    found = found or [c for c in run.columns if fold_name(_header(c)) == fold_name(header)]
    if not found:
        with suppress(InputError):
            return [find_column(run, header)]
    scaled = _SCALED.fullmatch(header)
    if not found and scaled and 0 < float(scaled[2]) < math.inf:
        return [converted(column, Conversion(float(scaled[2])), None) for column in columns_called(run, scaled[1])]
    return found


def factor_of(header: str) -> float | None:
    scaled = _SCALED.fullmatch(header)
    return float(scaled[2]) if scaled else None


def unit_of(problem: Problem, name: str) -> str | None:
    kinds = problem.states, problem.algebraics, problem.controls, problem.inputs, problem.parameters
    return next((each.unit for kind in kinds for each in kind if each.name == name), None)


def with_event_marks(problem: Problem, run: Run, headers: Headers) -> Run:
    """The run with those columns of text that record events. Each has a 1 for a cell such as `drew 5 mL`."""
    columns = list(run.columns)
    for event in problem.events:
        wanted = listed_headers(headers[event.name]) if event.name in headers else None
        for mark in run.marks:
            heading = Heading(mark.name, None, mark.header)
            is_meant = mark.name == event.name if wanted is None else any(map(heading.is_called, wanted))
            if is_meant and not any(_header(each) == mark.name and mark.origin in each.origin for each in columns):
                columns.append(mark)
    return replace(run, columns=tuple(columns))


def check_one_unit(runs: Sequence[Run], header: str) -> None:
    """Refuse a header with a factor whose unit differs among the runs."""
    if scaled := _SCALED.fullmatch(header):
        units = [column.unit for run in runs for column in columns_called(run, scaled[1]) if column.unit]
        if others := [unit for unit in units if conversion(unit, units[0]) != IDENTITY]:
            raise InputError(
                f"one factor cannot serve {quoted(scaled[1])} in both {units[0]} and {others[0]}. "
                "Give each run its own, as in --column RUN:NAME=HEADER*FACTOR."
            )


def converted(column: Column, convert: Conversion, unit: str | None) -> Column:
    """The column in another unit, with its spreads and the limits of its censored cells."""
    censored = tuple(replace(cell, limit=convert(cell.limit)) for cell in column.censored)
    spreads = [spread * convert.factor for spread in column.spreads]
    return replace(column, unit=unit, values=list(map(convert, column.values)), censored=censored, spreads=spreads)


def match(problem: Problem, run: Run, headers: Headers, left_alone: Collection[str] = ()) -> dict[str, list[Column]]:
    """The columns of each name: by `headers`, then by exact names, then without regard to case and spaces.

    An empty header means none. A parameter needs its exact name, since a column `K` is seldom the constant `k`.
    """
    found = {
        name: [column for header in listed_headers(given) for column in columns_called(run, header)]
        for name, given in headers.items()
    }
    loose = [*measurable(problem), *(each.name for kind in (problem.controls, problem.inputs) for each in kind)]
    strict = [each.name for kind in (problem.parameters, problem.events) for each in kind]
    closed = {*left_alone, *(name for name, given in headers.items() if found[name] or not listed_headers(given))}
    taken = {column.name for columns in found.values() for column in columns}
    for column in run.columns:
        if column.name not in taken:
            names = [_header(column)] if _header(column) in (*loose, *strict) else []
            names = names or [name for name in loose if fold_name(name) == fold_name(_header(column))]
            names = [name for name in names if name not in closed]
            if len(names) > 1:
                reason = f"the column {quoted(column.name)} could be {' or '.join(names)}. Say which with --column."
                raise InputError(reason, origin=column.origin)
            for name in names:
                found.setdefault(name, []).append(column)
    for name, columns in found.items():
        if name not in headers and any(_header(column) == name for column in columns):
            columns[:] = [column for column in columns if _header(column) == name]
    return {name: columns for name, columns in found.items() if columns}


def check_apart(name: str, columns: Sequence[Column]) -> None:
    """Refuse two files that cover the same time under one header, since they are probably two runs."""
    for one, other in combinations((column for column in columns if len(column.time)), 2):
        overlap = min(one.time[-1], other.time[-1]) > max(one.time[0], other.time[0])
        if overlap and one.origin != other.origin and fold_name(_header(one)) == fold_name(_header(other)):
            raise InputError(
                f"{one.origin} and {other.origin} both give {quoted(name)} for the same hours of one run. If they are "
                f"two runs, give them apart. If not, choose one, as in --column '{name}={other.name}'."
            )


def _header(column: Column) -> str:
    """Without the number that the reader gives to columns of one name."""
    return re.sub(r" #\d+$", "", column.name)


def measurement_aliases(problem: Problem, matches: Sequence[Mapping[str, Sequence[Column]]]) -> dict[str, str]:
    """What options may call each measurement, without spaces. Its column's header is shorter than an expression."""
    pairs = [
        (name, columns[0].name) for found in matches for name, columns in found.items() if is_measurement(problem, name)
    ]
    return {header.replace(" ", ""): name for name, header in pairs} | {
        name.replace(" ", ""): name for name, _ in pairs
    }


def measurement_called(key: object, aliases: Mapping[str, str], consequence: str) -> str:
    name = str(key) if key in aliases.values() else aliases.get(str(key).replace(" ", ""), str(key))
    check_known([name], list(dict.fromkeys(aliases.values())), f"measured in these data, so {consequence}")
    return name
