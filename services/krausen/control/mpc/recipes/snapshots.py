"""A recipe controller's state, and its snapshot: the same as plain data. The keys are stored, so they must not change.

A coordinator reads the plan and what is in force from any controller's snapshot, so those keys are as in `snapshots`.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from krausen.base.serialization import plain
from krausen.base.snapshots import fingerprint, reading_snapshot
from krausen.control.move import Plan, plan_from_dict
from krausen.control.mpc.recipes.ledger import OrderLedger
from krausen.control.mpc.snapshots import FORMAT_VERSION, problem_fingerprint
from krausen.control.settings import ControlSettings
from krausen.dynamics.recipes.course import RunSetting
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.optimize.result import UnmetConstraint
from krausen.problem.model import Problem
from krausen.problem.timetable import EventRun, PhaseRun


class InForce(NamedTuple):
    """What a step starts from, and so what a second step at the same time goes back to."""

    controls: dict[str, float]
    # Since when each control has had its value.
    since: dict[str, float]
    # The optimised parameters and the orders.
    constants: dict[str, float]
    # The events whose conditions held at the last step, and the orders that it gave.
    held: list[str]
    asked: dict[str, float]


@dataclass(eq=False)
class RecipeState:
    """All that changes in a recipe's controller, but for its observer."""

    first: Plan
    # The last plan, what decided it, and the estimated parameters and the limits that go with it.
    plan: Plan
    setting: RunSetting
    ledger: OrderLedger
    now: InForce
    before_last_step: InForce
    parameters: dict[str, float] = field(default_factory=dict)
    unmet: tuple[UnmetConstraint, ...] = ()
    # What the plan expects of the next occurrence of each event.
    expected: list[EventRun] = field(default_factory=list)
    # Of the last call, if there was one, and of the end of the batch, once it is over.
    time: float | None = None
    end: float | None = None
    steps: int = 0


def saved(
    problem: Problem, settings: ControlSettings, state: RecipeState, names: list[str], more: Mapping[str, Any]
) -> dict[str, Any]:
    """The snapshot. `names` are those of the setting's values, and `more` has the penalties and the observer."""
    period = state.first.time.item(-1) / problem.horizon.steps
    values = dict(zip(names, state.setting.values.tolist(), strict=True))
    data: dict[str, Any] = plain(
        {
            "format_version": FORMAT_VERSION,
            "problem": _fingerprint(problem),
            "settings": asdict(settings),
            "first": state.first,
            "reference": {"plan": state.plan, "clock": (0.0, 0.0, period), "parameters": state.parameters},
            "current": None,
            "constants": state.now.constants,
            "before": {"controls": state.now.controls, "step": None},
            "before_advice": {"controls": state.before_last_step.controls, "step": None},
            "time": state.time,
            "steps": state.steps,
            "recipe": {
                "plan": state.setting.plan,
                "values": {each.name: values[each.name] for each in problem.parameters},
                "ledger": state.ledger,
                "now": state.now._asdict(),
                "before_last_step": state.before_last_step._asdict(),
                "unmet": state.unmet,
                "expected": state.expected,
                "end": state.end,
            },
            **more,
        }
    )
    return data


def reading(problem: Problem, data: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Checks that the snapshot is this problem's. Within it, whatever trips over the data is reported as damage."""
    return reading_snapshot(data, "a controller's", FORMAT_VERSION, "problem", _fingerprint(problem))


def restored(data: Mapping[str, Any], lowered: Problem) -> RecipeState:
    """`lowered` is the problem of the planner's automaton. Call it within `reading`."""
    own = data["recipe"]
    starts = np.array(own["plan"]["starts"], dtype=np.float64)
    controls = np.array(own["plan"]["controls"], dtype=np.float64).reshape(len(starts), len(lowered.controls))
    plan = RecipePlan(starts, controls, tuple(PhaseRun(**each) for each in own["plan"]["phases"]))
    values = np.array([own["values"].get(each.name, each.value) for each in lowered.parameters], dtype=np.float64)
    ledger = own["ledger"]
    return RecipeState(
        first=plan_from_dict(data["first"]),
        plan=plan_from_dict(data["reference"]["plan"]),
        setting=RunSetting(plan, values),
        ledger=OrderLedger(_values(ledger["orders"]), list(map(float, ledger["starts"])), _events(ledger["events"])),
        now=_in_force(own["now"]),
        before_last_step=_in_force(own["before_last_step"]),
        parameters=_values(data["reference"]["parameters"]),
        unmet=tuple(UnmetConstraint(**each) for each in own["unmet"]),
        expected=_events(own["expected"]),
        time=None if data["time"] is None else float(data["time"]),
        end=None if own["end"] is None else float(own["end"]),
        steps=int(data["steps"]),
    )


def _fingerprint(problem: Problem) -> str:
    """Of what the user wrote down, in terms that later releases can compute alike."""
    phases = [
        (
            (each.name, each.shortest, each.longest, each.steps, each.until and each.until.text),
            [(name, value.text) for name, value in (*each.laws, *each.parameters)],
            [limit.text for limit in each.constraints],
        )
        for each in problem.phases
    ]
    events = [
        (each.when and each.when.text, each.most, each.every, [(name, value.text) for name, value in each.changes])
        for each in problem.events
    ]
    limits = [(each.time, each.constraint.text) for each in problem.timed_limits]
    stepped = [(each.values, each.dwell) for each in problem.controls]
    return fingerprint([problem_fingerprint(problem), phases, events, limits, stepped])


def _in_force(data: Mapping[str, Any]) -> InForce:
    numbers = {key: _values(data[key]) for key in ("controls", "since", "constants", "asked")}
    return InForce(held=list(map(str, data["held"])), **numbers)


def _events(data: Any) -> list[EventRun]:
    return [EventRun(**each) for each in data]


def _values(data: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in data.items()}
