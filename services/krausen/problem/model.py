"""A checked problem, as immutable records. A missing bound is an infinity.

`reader` makes them from a file, and `overrides` makes changed copies.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Literal

from krausen.problem.expressions.expression import Constraint, Expression, Relation
from krausen.problem.expressions.terms import term

Method = Literal["euler", "rk4", "radau", "auto"]


@dataclass(frozen=True)
class State:
    """A quantity that changes by a differential equation. With `amount`, `rate` is the derivative of that amount.

    `initial_expression` reads parameters alone, and `initial` is always its value under the problem's parameters.
    """

    name: str
    initial: float
    min: float
    max: float
    rate: Expression
    unit: str | None = None
    initial_expression: Expression | None = None
    amount: Expression | None = None


@dataclass(frozen=True)
class Algebraic:
    """An algebraic state: it makes `residual` zero at every instant. `min` and `max` say which root is meant."""

    name: str
    residual: Expression
    guess: float
    min: float
    max: float
    unit: str | None = None


@dataclass(frozen=True)
class Input:
    """A known function of time. `times` increase strictly, and the end values hold beyond the ends.

    Under "step", each value holds from its own time on.
    """

    name: str
    times: tuple[float, ...]
    values: tuple[float, ...]
    interpolation: Literal["linear", "step"]
    unit: str | None = None


@dataclass(frozen=True)
class Control:
    """A quantity that a solve chooses for each step. It changes only every `hold` steps.

    A *move* is one such change, and costs `move_penalty` times its square. The first value is a move only where
    `previous` says what came before.

    A controller gives it `at_end` after the batch, and `safe` when it cannot go on. `control.end_states` has the
    defaults.
    """

    name: str
    min: float
    max: float
    guess: float | None = None
    unit: str | None = None
    hold: int = 1
    max_move: float = math.inf
    move_penalty: float = 0.0
    previous: float | None = None
    safe: float | None = None
    at_end: float | Literal["hold"] | None = None
    # The only values that it may take, in increasing order, and the least time for which it keeps one.
    values: tuple[float, ...] = ()
    dwell: float = 0.0
    # Once a solve has rounded it: its value on each step, through all the phases.
    fixed: tuple[float, ...] = ()


@dataclass(frozen=True)
class Parameter:
    """A constant of the model. With `optimize`, a solve chooses it within its bounds, starting from `value`.

    With `sd` it is uncertain: studies draw it from a normal distribution that is cut off at its bounds.
    """

    name: str
    value: float
    min: float
    max: float
    unit: str | None = None
    optimize: bool = False
    sd: float = 0.0


@dataclass(frozen=True)
class Definition:
    """A named expression: an entry of the file's `expressions`."""

    name: str
    expression: Expression


@dataclass(frozen=True)
class Objective:
    """The sum of `final` at the end and the integral of `integral` over the run."""

    sense: Literal["minimize", "maximize"]
    final: Expression | None
    integral: Expression | None


@dataclass(frozen=True)
class Bolus:
    """What an event adds: `volume` to the state `to`, with these concentrations in it."""

    to: str
    volume: Expression
    contents: tuple[tuple[str, Expression], ...]
    # The states whose new values come of it.
    mixed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Event:
    """A jump of some states, at each of `times`, to the values of expressions that are all read from before it.

    Events at one time happen in the file's order. A grid point at that time shows the states after them.
    """

    name: str
    times: tuple[float, ...]
    # With a `bolus`, its mixing is among these.
    changes: tuple[tuple[str, Expression], ...]
    # After the last of `times`, it goes on at this interval for as long as the run does.
    every: float | None = None
    # In place of `times`: it happens whenever this condition turns true, but at most `most` times.
    when: Expression | None = None
    most: int | None = None
    bolus: Bolus | None = None
    # Whether a `when` that holds at time 0 counts as turning true.
    at_start: bool = True
    # Whether it still happens once an earlier event at the same instant has made `when` false again.
    persistent: bool = True

    @property
    def sets(self) -> tuple[tuple[str, Expression], ...]:
        """The changes that do not come of a bolus."""
        return tuple(change for change in self.changes if not (self.bolus and change[0] in self.bolus.mixed))


@dataclass(frozen=True)
class Phase:
    """A stretch of a recipe. It ends when `until` holds, but lasts from `shortest` to `longest`.

    Without `until`, a solve chooses its duration within those. `guess` is its duration until then.
    """

    name: str
    shortest: float
    longest: float
    guess: float
    until: Expression | None = None
    # None is the horizon's.
    steps: int | None = None
    # For some controls and parameters, what they are within it.
    laws: tuple[tuple[str, Expression], ...] = ()
    parameters: tuple[tuple[str, Expression], ...] = ()
    constraints: tuple[Constraint, ...] = ()

    @property
    def is_chosen(self) -> bool:
        return self.until is None and self.shortest < self.longest


@dataclass(frozen=True)
class TimedLimit:
    """A constraint that holds at one time, after any events there."""

    time: float
    constraint: Constraint


@dataclass(frozen=True)
class Scenario:
    """One case of a robust problem: other values for some parameters."""

    name: str
    parameters: tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class SteadyGoal:
    """What makes one steady state better than another."""

    sense: Literal["minimize", "maximize"]
    expression: Expression


@dataclass(frozen=True)
class SteadyTarget:
    """A target for the end of a run: each state within the share `within` of its value at the best steady state."""

    goal: SteadyGoal
    within: float


@dataclass(frozen=True)
class Horizon:
    """The length of the run and its grid. `duration` is the first guess when `duration_range` leaves it free.

    With phases it is only a typical length, and has no range.
    """

    duration: float
    duration_range: tuple[float, float] | None
    steps: int
    method: Method
    substeps: int
    time_unit: str = "h"


@dataclass(frozen=True)
class Problem:
    """A model and a goal. Each of `definitions` comes after those that it reads."""

    name: str
    description: str
    states: tuple[State, ...]
    controls: tuple[Control, ...]
    parameters: tuple[Parameter, ...]
    definitions: tuple[Definition, ...]
    objective: Objective | None
    path_constraints: tuple[Constraint, ...]
    final_constraints: tuple[Constraint, ...]
    horizon: Horizon
    algebraics: tuple[Algebraic, ...] = ()
    inputs: tuple[Input, ...] = ()
    events: tuple[Event, ...] = ()
    # One profile serves all the scenarios and keeps the limits in each. Results show the first one's states.
    scenarios: tuple[Scenario, ...] = ()
    scenario_objective: Literal["mean", "worst"] = "mean"
    # A solve or a simulation first turns it into final constraints.
    steady_target: SteadyTarget | None = None
    phases: tuple[Phase, ...] = ()
    timed_limits: tuple[TimedLimit, ...] = ()
    # Where it was read from, for messages, and the text that was read.
    origin: str = field(default="<problem>", compare=False)
    source: str = field(default="", compare=False, repr=False)
    # What was assumed, converted or left out in reading the files that it names.
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def __hash__(self) -> int:
        # Problems are keys of caches, and hashing every expression would be a tenth of a small solve.
        numbers = *(each.value for each in self.parameters), *(state.initial for state in self.states)
        return hash((self.name, self.horizon, numbers))

    def replace(
        self,
        *,
        parameters: Mapping[str, float] | None = None,
        initial: Mapping[str, float] | None = None,
        duration: float | Mapping[str, float] | None = None,
        steps: int | None = None,
    ) -> "Problem":
        """A problem with other values. They are written into its `source`, so it also works on the services.

        A parameter that is given a value is no longer optimised.
        `duration` is a number, or has `min`, `max` and `guess`.
        """
        # The reader stands above this record, and is loaded only for this.
        variation = import_module("krausen.problem.variation")
        changed: Problem = variation.varied(self, parameters, initial, duration, steps)
        return changed


def measurable(problem: Problem) -> list[str]:
    """The names that a sample can be of."""
    return [each.name for kind in (problem.states, problem.algebraics, problem.definitions) for each in kind]


def input_at(table: Input, time: float) -> float:
    """An input's value at one time."""
    after = bisect_right(table.times, time)
    if table.interpolation == "step" or after in (0, len(table.times)):
        return table.values[max(after - 1, 0)]
    share = (time - table.times[after - 1]) / (table.times[after] - table.times[after - 1])
    return table.values[after - 1] + share * (table.values[after] - table.values[after - 1])


def default_value(control: Control) -> float:
    """A control's value when none is given: its guess, else the middle of its range, else the value nearest zero."""
    if control.guess is not None:
        return control.guess
    if control.values:
        return min(control.values, key=abs)
    if math.isfinite(control.min) and math.isfinite(control.max):
        return control.min / 2 + control.max / 2
    return min(max(0.0, control.min), control.max)


def bounds_of(variable: State | Control | Parameter) -> Iterator[Constraint]:
    """A variable's finite bounds, as constraints."""
    sides: tuple[tuple[Relation, float], ...] = ((">=", variable.min), ("<=", variable.max))
    for relation, bound in sides:
        if math.isfinite(bound):
            right = Expression((float(bound),), f"{bound:.12g}")
            yield Constraint(f"{variable.name} {relation} {right.text}", term(variable.name), relation, right)
