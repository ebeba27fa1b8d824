"""Instructions: a recipe's orders as sentences for the operator, and for the record."""

from collections.abc import Mapping, Sequence

from krausen.dynamics.recipes.orders import PHASE_NUMBER, count_of
from krausen.problem.model import Event, Problem
from krausen.problem.timetable import EventRun


def instructions_for(
    problem: Problem, before: Mapping[str, float], orders: Mapping[str, float], called: Sequence[EventRun]
) -> tuple[str, ...]:
    """A sentence for each order that has risen. `called` has what the events are expected to do, if that is known."""
    runs = {each.name: each for each in called}
    sentences = [
        f"The event {event.name} is due{_action(problem, event, runs.get(event.name))}."
        for event in problem.events
        if event.when and orders[count_of(event)] > before[count_of(event)]
    ]
    names = [phase.name for phase in problem.phases]
    for index in range(int(before.get(PHASE_NUMBER, 1)), int(orders.get(PHASE_NUMBER, 1))):
        sentences.append(f"The phase {names[index - 1]} ends, and {names[index]} begins.")
    return tuple(sentences)


def _action(problem: Problem, event: Event, run: EventRun | None) -> str:
    if run is None:
        return ""
    units = {state.name: f" {state.unit}" if state.unit else "" for state in problem.states}
    if event.bolus:
        return f": add {run.added:.4g}{units[event.bolus.to]}"
    return ": " + ", ".join(f"bring {name} to {run.after[name]:.4g}{units[name]}" for name, _ in event.changes)
