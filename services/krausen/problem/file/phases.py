"""Reads a file's phases: how long each lasts, and what holds within it."""

import math
from collections.abc import Mapping, Sequence

from krausen.base.messages import number_text, quoted
from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT
from krausen.problem.dependencies import in_dependency_order
from krausen.problem.expressions.expression import Expression, value_of
from krausen.problem.expressions.names import check_label
from krausen.problem.file import schema
from krausen.problem.file.context import BuildContext
from krausen.problem.file.document import KeyPath
from krausen.problem.horizon import free_duration
from krausen.problem.limits import MAX_PHASES, MAX_STEPS
from krausen.problem.model import Phase, Problem

# What a phase is taken to last where the file gives no hint, in hours or any longer unit of the file's.
# It only sets the scale on which the run is searched.
_TYPICAL_DURATION = 24.0


def read_phases(context: BuildContext, entries: Mapping[str, schema.PhaseEntry]) -> tuple[Phase, ...]:
    if len(entries) > MAX_PHASES:
        context.refuse(("phases",), f"there are {len(entries):,}, and the limit is {MAX_PHASES}. Use fewer.")
    return tuple(_phase(context, name, entry) for name, entry in entries.items())


def typical_duration(phases: Sequence[Phase], unit: str) -> float:
    """The length of a run, roughly. A phase that gives no hint counts as the others' mean, and an hour at least."""
    hour = SECONDS_PER_UNIT["h"] / SECONDS_PER_UNIT.get(unit.lower(), SECONDS_PER_UNIT["h"])
    known = [phase.guess for phase in phases if phase.guess]
    unknown = max(sum(known) / len(known), hour) if known else _TYPICAL_DURATION * max(hour, 1.0)
    return sum(phase.guess or unknown for phase in phases)


def check_laws(context: BuildContext, problem: Problem) -> None:
    """Refuse laws that read themselves, and keys of a control that a law would override unseen."""
    named = {each.name: each.expression for each in problem.definitions}
    controls = {control.name: control for control in problem.controls}
    for phase in problem.phases:
        path = ("phases", phase.name, "controls")
        with context.at(path):
            in_dependency_order({**named, **dict(phase.laws)})
        for name, law in phase.laws:
            if controls[name].move_penalty or math.isfinite(controls[name].max_move):
                reason = f"{quoted(name)} has max_move or move_penalty, and a law has no moves. Remove one of the two."
                context.refuse((*path, name), reason)
            if controls[name].values and not law.names and value_of(law, {}) not in controls[name].values:
                context.refuse((*path, name), f"{quoted(law.text)} is not among the control's values. Choose one.")


def _phase(context: BuildContext, name: str, entry: schema.PhaseEntry) -> Phase:
    path = ("phases", name)
    with context.at(path):
        check_label(name)
    if entry.steps and entry.steps > MAX_STEPS:
        context.refuse((*path, "steps"), f"it is over the limit of {MAX_STEPS:,}. Use fewer steps.")
    shortest, longest, guess = _durations(context, entry, path)
    laws: dict[str, Expression] = {}
    parameters: dict[str, Expression] = {}
    for control, text in entry.controls.items():
        context.check_part(control, "controls", (*path, "controls", control))
        laws[control] = context.expression(text, (*path, "controls", control))
    for parameter, text in entry.parameters.items():
        context.check_part(parameter, "parameters", (*path, "parameters", parameter))
        parameters[parameter] = context.of_parameters(text, (*path, "parameters", parameter))
    return Phase(
        name=name,
        shortest=shortest,
        longest=longest,
        guess=guess,
        until=None if entry.until is None else context.condition(entry.until, (*path, "until")),
        steps=entry.steps,
        laws=tuple(laws.items()),
        parameters=tuple(parameters.items()),
        constraints=context.constraints(entry.constraints, (*path, "constraints")),
    )


def _durations(context: BuildContext, entry: schema.PhaseEntry, path: KeyPath) -> tuple[float, float, float]:
    """The shortest, the longest and the guess. That is 0 where the file gives no hint."""
    duration = entry.duration
    at = (*path, "duration")
    if duration is None:
        if entry.until is None:
            context.refuse(path, f"nothing ends it. Add 'duration' or 'until', like {entry.sample}.")
        return 0.0, math.inf, 0.0
    if not isinstance(duration, schema.FreeDuration):
        if duration <= 0:
            context.refuse(at, f"{number_text(duration)} leaves no time to run. Make it more than 0.")
        if entry.until is not None:
            written = number_text(duration)
            context.refuse(at, f"with 'until', say which it is: {{max: {written}}} or {{min: {written}}}.")
        return duration, duration, duration
    low, high = context.bounds(at, duration.min, duration.max, "guess", duration.guess)
    low = 0.0 if duration.min is None else low
    if entry.until is not None and math.isinf(high) and duration.guess is None and low >= 0:
        return low, high, 2 * low
    with context.at(at):
        guess, _ = free_duration(low, high, duration.guess)
    return low, high, guess
