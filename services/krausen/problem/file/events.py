"""Reads a file's events: when each happens, and what it changes."""

import math
from dataclasses import replace

from krausen.base.errors import InputError
from krausen.base.messages import number_text, quoted
from krausen.problem.expressions.expression import TIME, Expression
from krausen.problem.expressions.names import check_label
from krausen.problem.expressions.terms import apply, product
from krausen.problem.file import schema
from krausen.problem.file.context import BuildContext
from krausen.problem.file.document import KeyPath
from krausen.problem.file.entries import check_times
from krausen.problem.file.schema_types import finite
from krausen.problem.limits import MAX_ITEMS
from krausen.problem.model import Bolus, Event

# In intervals: by how much the last of some regular times may pass their end, through rounding.
_ROUNDING = 1e-9


def read_event(context: BuildContext, name: str, entry: schema.EventEntry, longest: float) -> Event:
    """`longest` is the most that the run can last, and may be infinite."""
    path = ("model", "events", name)
    with context.at(path):
        check_label(name)
    if (entry.at is None) == (entry.when is None):
        context.refuse(path, f"it needs one of 'at' and 'when'. Write it like {entry.sample}.")
    if entry.times is not None and entry.when is None:
        context.refuse((*path, "times"), "it counts how often 'when' may fire. For a list of times, use 'at'.")
    for key in ("at_start", "persistent"):
        if entry.when is None and not getattr(entry, key):
            context.refuse((*path, key), "it is about the condition of 'when', and this event has none. Remove it.")
    bolus = _bolus(context, entry.add, (*path, "add")) if entry.add else None
    changes = _mixing(context, bolus, entry.add.except_) if bolus and entry.add else {}
    bolus = bolus and replace(bolus, mixed=tuple(name for name in changes if name not in entry.set))
    for state, text in entry.set.items():
        context.check_part(state, "states", (*path, "set", state))
        if bolus and state in (bolus.to, *dict(bolus.contents)):
            context.refuse((*path, "set", state), f"'add' gives {quoted(state)} its value too. Keep one of the two.")
        changes[state] = context.expression(text, (*path, "set", state))
    if not changes:
        context.refuse((*path, "set"), f"it changes nothing. Write the event like {entry.sample}.")
    times: tuple[float, ...] = ()
    every = None
    when = None if entry.when is None else context.condition(entry.when, (*path, "when"))
    most = entry.times
    if isinstance(entry.at, schema.RegularTimes):
        times, every = _regular_times(context, entry.at, (*path, "at"), longest)
    elif isinstance(entry.at, list):
        times = tuple(entry.at)
    elif entry.at is not None and (time := _time(context, entry.at, (*path, "at"))) is not None:
        times = (time,)
    elif entry.at is not None:
        when = apply(">=", TIME, context.of_parameters(entry.at, (*path, "at")))
        when = Expression(when.postfix, f"{TIME} >= {when.text}", when.line)
        most = 1
    if when is None:
        check_times(context, times, (*path, "at"))
    for index, time in enumerate(times):
        check_within_run(context, time, longest, (*path, "at", index))
    event = Event(name, times, tuple(changes.items()), every=every, when=when, most=most, bolus=bolus)
    return replace(event, at_start=entry.at_start, persistent=entry.persistent)


def check_within_run(context: BuildContext, time: float, longest: float, path: KeyPath) -> None:
    if not 0 <= time <= longest:
        span = f"lasts from 0 to {number_text(longest)}" if math.isfinite(longest) else "begins at 0"
        remedy = "Remove this time, or change the duration."
        context.refuse(path, f"{number_text(time)} is outside the run, which {span}. {remedy}")


def _time(context: BuildContext, text: str, path: KeyPath) -> float | None:
    """The number, or None if the text reads a name of the model."""
    with context.at(path):
        try:
            return finite(text)
        except InputError:
            if text[:1].isdigit() and not ("*" in text or any(x in text for x in context.names_of("parameters"))):
                raise
    return None


def _regular_times(
    context: BuildContext, entry: schema.RegularTimes, path: KeyPath, longest: float
) -> tuple[tuple[float, ...], float | None]:
    """The times, and the interval at which they go on if they have no end."""
    check_within_run(context, entry.from_, longest, (*path, "from"))
    if entry.to is not None and entry.to < entry.from_:
        context.refuse((*path, "to"), "it comes before 'from'. Swap or correct them.")
    last = min(longest, math.inf if entry.to is None else entry.to)
    if math.isinf(last):
        return (entry.from_,), entry.every
    intervals = (last - entry.from_) / entry.every + _ROUNDING
    if intervals >= MAX_ITEMS:
        context.refuse((*path, "every"), f"that makes more times than the limit of {MAX_ITEMS:,}. Use fewer.")
    return tuple(min(entry.from_ + index * entry.every, last) for index in range(int(intervals) + 1)), None


def _bolus(context: BuildContext, entry: schema.BolusEntry, path: KeyPath) -> Bolus:
    context.check_part(entry.to, "states", (*path, "to"))
    for index, state in enumerate(entry.except_):
        context.check_part(state, "states", (*path, "except", index))
    for state in entry.with_:
        context.check_part(state, "states", (*path, "with", state))
        if state == entry.to or state in entry.except_:
            role = "the volume itself" if state == entry.to else "under 'except' too"
            context.refuse((*path, "with", state), f"{quoted(state)} is {role}, so it is not mixed. Remove it here.")
    contents = tuple((state, context.expression(text, (*path, "with", state))) for state, text in entry.with_.items())
    return Bolus(entry.to, context.expression(entry.volume, (*path, "volume")), contents)


def _mixing(context: BuildContext, bolus: Bolus, kept: list[str]) -> dict[str, Expression]:
    """The new value of each state that a bolus changes."""
    after = apply("+", bolus.to, bolus.volume)
    contents = dict(bolus.contents)
    changes = {bolus.to: after}
    for state in context.names_of("states"):
        if state != bolus.to and state not in kept:
            amount = product(state, bolus.to)
            if state in contents:
                amount = apply("+", amount, product(contents[state], bolus.volume))
            changes[state] = apply("/", amount, after)
    return changes
