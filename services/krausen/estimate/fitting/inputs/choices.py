"""The values of a fit's options, parsed from the command line's text or taken from Python.

An option names a part of the model, for all runs as `NAME` or for one as `RUN:NAME`.
"""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import timedelta
from numbers import Real
from typing import TypeVar

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.data.parsing.times import parse_duration
from krausen.estimate.fitting.inputs.checks import check_known
from krausen.problem.expressions.numbers import parse_number

T = TypeVar("T")


def by_run(
    options: Mapping[str, T] | None, runs: Sequence[str], rows: Sequence[Mapping[str, T]] = ()
) -> list[dict[str, T]]:
    """For each run, what applies to it. A run is called by its name, or by its place from 1.

    Its row of the run table comes before an option for all runs, and after one for this run.
    """
    own: dict[str | None, dict[str, T]] = {None: {}, **{run: {} for run in runs}}
    places = {str(place): run for place, run in enumerate(runs, 1)}
    for key, value in (options or {}).items():
        run, colon, name = (part.strip() for part in str(key).rpartition(":"))
        if not colon:
            own[None][name] = value
            continue
        if run not in runs:
            run = places.get(run, run)
            check_known([run], runs, "a run")
        own[run][name] = value
    return [own[None] | dict(row) | own[run] for run, row in zip(runs, rows or [{}] * len(runs), strict=True)]


def bare(key: str) -> str:
    """The name without its run."""
    return str(key).rpartition(":")[2].strip()


def number(value: object, what: str) -> float:
    """A finite number, from one or from its text. `what` names it in the message."""
    try:
        if isinstance(value, str):
            return parse_number(value.strip())
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    except InputError as error:
        raise InputError(f"{what}: {error.reason}") from None
    raise InputError(f"{what} cannot be {value!r}. Give a finite number.")


def sigma_parts(name: str, value: object) -> tuple[float, float]:
    """The absolute and the relative part of `0.5`, `5%` or `5%+0.1`."""
    what = f"the sigma of {quoted(name)}"
    absolute = 0.0
    relative = 0.0
    # A plus after an e belongs to an exponent.
    for term in re.split(r"(?<![eE])\+", value) if isinstance(value, str) else [value]:
        is_percent = isinstance(term, str) and term.strip().endswith("%")
        size = number(str(term).strip()[:-1] if is_percent else term, what)
        given_before = relative if is_percent else absolute
        if size <= 0 or given_before:
            raise InputError(f"{what} cannot be {quoted(str(value))}. Write a positive 0.5, 5% or 5%+0.1.")
        if is_percent:
            relative = size / 100
        else:
            absolute = size
    return absolute, relative


def steps_of(name: str, value: object) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The times and values of a number, of a mapping from times to values, or of text such as `0,0.5@2`."""
    what = f"the course of {quoted(name)}"
    pairs: list[tuple[object, object]] = [(0.0, value)]
    if isinstance(value, str):
        pairs = [(time or 0.0, level) for level, _, time in (step.partition("@") for step in value.split(","))]
    elif isinstance(value, Mapping):
        pairs = list(value.items())
    times = tuple(number(time, what) for time, _ in pairs)
    if not times or times[0] > 0 or list(times) != sorted(set(times)):
        raise InputError(f"{what} must start at time 0 and go forward, as in 0,0.5@2 for 0.5 from time 2 on.")
    return times, tuple(number(level, what) for _, level in pairs)


def time_of(value: object, what: str, hours: float) -> float:
    """A time in the problem's unit, which lasts `hours`: from a number, from text like `30min`, or from a timedelta."""
    if isinstance(value, str) and (seconds := parse_duration(value.strip())) is not None:
        return seconds / 3600 / hours
    if isinstance(value, timedelta):
        return value.total_seconds() / 3600 / hours
    return number(value, what)


def names_column(sigma: object) -> bool:
    """Whether a sigma is the header of a column. Any text that is not written as numbers is."""
    return isinstance(sigma, str) and not re.fullmatch(r"[-+.,%\s\d]*(?:\d\.?[eE][-+.,%\s\deE]*)?", sigma)


def times_of(name: str, value: object, hours: float) -> tuple[float, ...]:
    """The times of an event, from a number, a list, or text such as `2,5` or `none`."""
    if isinstance(value, str):
        value = [] if value.strip() in ("", "none") else value.split(",")
    moments = [value] if isinstance(value, Real) or not hasattr(value, "__iter__") else value
    return tuple(sorted(time_of(moment, f"a time of the event {quoted(name)}", hours) for moment in moments))
