"""A run as an operator follows it: what to do, and when."""

from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from krausen.base.messages import listed
from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME
from krausen.dynamics.numeric import evaluate, values_at
from krausen.optimize.result import Result
from krausen.problem.expressions.expression import TIME, Expression
from krausen.problem.model import Control, Event, Parameter, Phase, Problem
from krausen.problem.timetable import EventRun, PhaseRun

if TYPE_CHECKING:
    from krausen.dynamics.simulation.record import Simulation

# So that it fits one page: the most moves of one control in a phase, and the most times of one event, that are listed.
_MOST_MOVES = 8
_MOST_OCCURRENCES = 16
# A move below this share of a control's largest value is not worth an operator's while.
_SMALLEST_MOVE = 1e-4


class Instruction(NamedTuple):
    """One thing to do, at the time that the plan expects. With a `cue`, that and not the clock says when."""

    time: float
    cue: str
    action: str


def instructions(problem: Problem, run: "Result | Simulation") -> list[Instruction]:
    """In the order of time."""
    found: list[Instruction] = []
    cue = ""
    whole = Phase("", 0.0, 0.0, 0.0), PhaseRun("", 0.0, float(run.time[-1]))
    for phase, span in list(zip(problem.phases, run.phases, strict=False)) or [whole]:
        settings = [list(_settings(problem, run, phase, span, control)) for control in problem.controls]
        opening = [f"Begin {phase.name}."] if phase.name else []
        opening += [f"{name} is {_value(value.text, _unit(problem, name))}." for name, value in phase.parameters]
        opening += [each[0].action for each in settings if each]
        found += [Instruction(span.start, cue, " ".join(opening))] if opening else []
        found += [later for each in settings for later in each[1:]]
        cue = _cue_of(problem, run, phase, span, adrift=bool(cue))
    found += _event_instructions(problem, run)
    found.sort(key=lambda each: each.time)
    return [*found, Instruction(float(run.time[-1]), cue, f"End the run. Expect {final_states(problem, run)}.")]


def occurrences(problem: Problem, run: "Result | Simulation") -> list[tuple[float, Event, str]]:
    """Each time that an event happens, with what is done. A run that does not list them has the formulas."""
    events = {event.name: event for event in problem.events}
    if run.events or problem.phases:
        return [(x.time, events[x.name], _action(problem, run, events[x.name], x)) for x in run.events]
    stated = ((time, event, changes_text(event)) for event in problem.events for time in event.times)
    return sorted((each for each in stated if each[0] <= run.time[-1]), key=lambda each: each[0])


def changes_text(event: Event) -> str:
    """What an event does, as its file has it."""
    bolus = event.bolus
    parts = [f"add {shortened(bolus.volume.text, 120)} to {bolus.to}"] if bolus else []
    return " and ".join([*parts, *(f"{name} becomes {shortened(value.text, 120)}" for name, value in event.sets)])


def final_states(problem: Problem, run: "Result | Simulation") -> str:
    return ", ".join(f"{each.name} = {_value(run.states[each.name][-1], each.unit, 6)}" for each in problem.states)


def set_points(control: Control, values: Floats) -> Floats:
    """A control's values as they are shown, with those next to a bound put on it.

    An interior-point method stops just short of a bound: a closed valve should read 0, not 3e-11.
    """
    near = 1e-7 * min(np.abs(values).max(), control.max - control.min)
    for bound in (control.min, control.max):
        values = np.where(np.abs(values - bound) <= near, bound, values)
    return values


def chosen_value(parameter: Parameter, run: "Result | Simulation") -> float:
    """An optimised parameter as it is shown, put on a bound if it is next to one.

    An interior-point method stops just short of a bound: a bolus that is not wanted should read 0, not 1e-8.
    """
    value = run.parameters[parameter.name]
    near = 1e-6 * min(max(abs(value), abs(parameter.value)), parameter.max - parameter.min)
    return next((bound for bound in (parameter.min, parameter.max) if abs(value - bound) <= near), value)


def shortened(text: str, longest: int = 48) -> str:
    text = " ".join(text.split())
    return text if len(text) <= longest else text[: longest - 3] + "..."


def _value(value: float | str, unit: str | None, digits: int = 4) -> str:
    return f"{value if isinstance(value, str) else format(value + 0.0, f'.{digits}g')} {unit or ''}".rstrip()


def _unit(problem: Problem, name: str) -> str | None:
    return next((x.unit for part in (problem.states, problem.parameters) for x in part if x.name == name), None)


def _with_values(problem: Problem, run: "Result | Simulation", expression: Expression, phase: Phase | None) -> str:
    """An expression's text, and the values of the parameters in it. Those that a phase sets are given with it."""
    phases = [phase] if phase else problem.phases
    own = {name for each in phases for name, _ in each.parameters}
    read = (each for each in problem.parameters if each.name in expression.names and each.name not in own)
    values = [f"{each.name} = {_value(chosen_value(each, run), each.unit)}" for each in read]
    return shortened(expression.text, 200) + (f", with {listed(values)}" if values else "")


def _cue_of(problem: Problem, run: "Result | Simulation", phase: Phase, span: PhaseRun, *, adrift: bool) -> str:
    """What ends a phase, unless the clock does. One that began on a cue is `adrift` of that."""
    length = span.end - span.start
    if phase.until and length < phase.longest * (1 - 1e-6):
        return f"when {_with_values(problem, run, phase.until, phase)}"
    return f"after {length:.4g} {problem.horizon.time_unit} of {phase.name}" if adrift else ""


def _settings(
    problem: Problem, run: "Result | Simulation", phase: Phase, span: PhaseRun, control: Control
) -> Iterator[Instruction]:
    """What to do with one control in one phase. The first is at its start."""
    slack = SAME_TIME * run.time[-1]
    steps = (run.time[:-1] >= span.start - slack) & (run.time[:-1] < span.end - slack)
    if not steps.any():
        return
    values = set_points(control, run.controls[control.name])
    smallest = _SMALLEST_MOVE * np.abs(values).max()
    values = values[steps]
    law = dict(phase.laws).get(control.name)
    course = f"from {values[0]:.3g} to {_value(values[-1], control.unit, 3)}"
    if law and law.names:
        written = _with_values(problem, run, law, phase)
        yield Instruction(span.start, "", f"Run {control.name} = {written}, so {course}.")
        return
    rows = [0]
    for row, value in enumerate(values.tolist()):
        rows += [row] if abs(value - values[rows[-1]]) > smallest else []
        if len(rows) > _MOST_MOVES * (3 if control.values else 1):
            extent = f"between {values.min():.3g} and {_value(values.max(), control.unit, 3)}"
            yield Instruction(span.start, "", f"Run {control.name} by the schedule: {course}, and {extent} on the way.")
            return
    for row in rows:
        yield Instruction(
            float(run.time[:-1][steps][row]), "", f"Set {control.name} to {_value(values[row], control.unit)}."
        )


def _action(problem: Problem, run: "Result | Simulation", event: Event, happened: EventRun) -> str:
    parts = []
    if event.bolus and happened.added is not None:
        row = min(int(np.searchsorted(run.time, happened.time)), len(run.time) - 2)
        controls = [run.controls[each.name][row] for each in problem.controls]
        known = values_at(problem, happened.time, happened.before.values(), controls, run.parameters)
        contents = [f"{name} at {_value(evaluate(x, known), _unit(problem, name))}" for name, x in event.bolus.contents]
        held = f" of {listed(contents)}" if contents else ""
        parts.append(f"add {_value(happened.added, _unit(problem, event.bolus.to), 3)}{held}")
    for name, _ in event.sets:
        unit = _unit(problem, name)
        change = happened.after[name] - happened.before[name]
        verb = "raise" if change >= 0 else "lower"
        parts.append(f"{verb} {name} by {_value(abs(change), unit, 3)} to {_value(happened.after[name], unit)}")
    return " and ".join(parts)


def _event_instructions(problem: Problem, run: "Result | Simulation") -> Iterator[Instruction]:
    unit = problem.horizon.time_unit
    by_clock = {TIME, *(each.name for each in problem.parameters)}
    for name, group in groupby(sorted(occurrences(problem, run), key=lambda x: x[1].name), key=lambda x: x[1].name):
        own = list(group)
        first, event, action = own[0]
        cue = ""
        if event.when and not by_clock.issuperset(event.when.names):
            cue = f"when {_with_values(problem, run, event.when, None)}"
        if len(own) <= _MOST_OCCURRENCES:
            yield from (Instruction(time, cue, f"{name}: {text}.") for time, _, text in own)
            continue
        gaps = [later[0] - earlier[0] for earlier, later in pairwise(own)]
        pace = f"every {gaps[0]:.4g} {unit}" if np.allclose(gaps, gaps[0]) else "as the schedule has it"
        yield Instruction(
            first, cue, f"{name}: {action}. Repeat {pace}: {len(own)} times, until {own[-1][0]:.4g} {unit}."
        )
