"""The core problem: what is left of a problem after lowering, as the compiled solver takes it.

The grid gains a point at each breakpoint, and a step of no length for each event. What differs from step to step
(flags, a table's current piece) is a *known value*, a column of the `Timeline`. A *gate* is a known flag that says at
which points a constraint holds. Names that lowering makes up contain a space or a bracket, so they cannot meet a
user's.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.problem.expressions.expression import Constraint, Expression
from krausen.problem.model import Problem

# The name by which made-up expressions read the duration.
DURATION = "the duration"


@dataclass(frozen=True)
class CoreConstraint(Constraint):
    """A path or final constraint that lowering has made or changed."""

    # The known flag that says at which points it holds.
    gate: str | None = None
    # Whether a path rule may hold at the last point too.
    at_end: bool = False
    # Users do not hear of it, and restoration may not break it.
    structural: bool = False
    # It is the bound of a state that gave its place to an amount.
    of_state: bool = False
    # It is one of the two sides of a soft equality.
    of_equality: bool = False
    # Its penalty is due in full at each point where its gate is open, and not by the length of the user's steps.
    pays_by_point: bool = False


def as_core_constraint(constraint: Constraint) -> CoreConstraint:
    """A constraint as a `CoreConstraint`. A user's own holds at every point, the last included."""
    return constraint if isinstance(constraint, CoreConstraint) else CoreConstraint(**vars(constraint), at_end=True)


class AuxiliaryVariable(NamedTuple):
    """A control or optimised parameter that lowering adds, such as a slack: its first guess, and its typical size."""

    value: Expression
    size: Expression


class Timeline(NamedTuple):
    """The known values.

    A row for each point has its share of the horizon, that of the step from there, and then those.
    """

    names: tuple[str, ...]
    table: Floats
    # The points that are the user's grid.
    shown: NDArray[np.intp]

    def column(self, name: str) -> Floats:
        return self.table[:, 2 + self.names.index(name)]


class ScenarioNames(NamedTuple):
    """Where one scenario's quantities are in the core problem."""

    name: str
    # From the user's names to this scenario's copies. What it shares with the others is absent.
    copies: dict[str, str]
    objective: Expression
    # What each step has added to that, besides the integral.
    step_objective: Expression | None


class MemberProblem(NamedTuple):
    """The core of any one scenario, with its own `copies` of names. It holds for the `stack` that it was made with."""

    core: "CoreProblem"
    copies: dict[str, str]
    stack: Problem


@dataclass(frozen=True, eq=False)
class CoreProblem:
    """A lowered problem, with what its steps do besides following the rates."""

    # It has no amounts, inputs, events, scenarios, penalties, holds or moves. The known values, the controls'
    # previous values and DURATION are among its parameters, with values that mean nothing.
    problem: Problem
    timeline: Timeline | None = None
    # From a parameter's name to that of the control whose value in the step before it stands for.
    previous: dict[str, str] = field(default_factory=dict)
    # For each control that may not change at every step: the step that decides each step's value.
    deciding_steps: dict[str, NDArray[np.intp]] = field(default_factory=dict)
    # What each step adds, besides the rates' work, to a state and to the objective.
    jumps: dict[str, Expression] = field(default_factory=dict)
    step_objective: Expression | None = None
    auxiliaries: dict[str, AuxiliaryVariable] = field(default_factory=dict)
    scenarios: tuple[ScenarioNames, ...] = ()
    member: MemberProblem | None = None
    # The time from which the timeline's shares count. A controller plans from the middle of a batch.
    origin: float = 0.0

    @property
    def stand_ins(self) -> set[str]:
        """The parameters that take their values from elsewhere."""
        return {DURATION, *self.previous, *(self.timeline.names if self.timeline else ())}


@dataclass(frozen=True, eq=False, kw_only=True)
class LoweredProblem(Problem):
    """A problem that brings its own core, as a staged recipe does. It equals only itself."""

    core: CoreProblem

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)
