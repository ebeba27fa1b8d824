"""The result of a solve, and its conversion to plain data that strict JSON can hold.

The field names are public, and are the keys of `result.json`. docs/results.md explains each.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from krausen.base.presentable import Presentable
from krausen.base.serialization import plain
from krausen.problem.timetable import EventRun, PhaseRun

Status = Literal["optimal", "infeasible", "not_converged", "cancelled"]
Series = dict[str, NDArray[np.float64]]


@dataclass(frozen=True)
class Iteration:
    """One iteration of one start. The residuals and the seam gap are scaled; the objective is the user's."""

    start: int
    iteration: int
    phase: Literal["optimize", "restore", "coarse", "fit"]
    objective: float
    primal_residual: float
    dual_residual: float
    seam_gap: float
    barrier: float


@dataclass(frozen=True)
class BindingLimit:
    """A limit that the answer presses against, and the stretches of time (from, to) in which it does."""

    constraint: str
    kind: Literal["control", "state", "path", "final", "duration", "parameter"]
    intervals: tuple[tuple[float, float], ...]
    # How much better the objective would be per unit by which the limit is eased, at all times at once.
    # For an equality, per unit by which its right side is raised. None where the optimum does not fix that.
    price: float | None = None
    # The answer only rests on it, and would be optimal without it.
    idle: bool = False


@dataclass(frozen=True)
class UnmetConstraint:
    """A constraint that could not be met. At its worst, at `time`, its left side was `reached`: `miss` too far."""

    constraint: str
    time: float
    reached: float
    miss: float


@dataclass(frozen=True)
class Start:
    """How one first guess ended. `objective` is None unless it converged."""

    shape: str
    status: Status
    objective: float | None
    iterations: int


@dataclass(frozen=True)
class Replay:
    """The same controls under an adaptive integrator. Both are None when it could not reach the end."""

    objective: float | None
    max_violation: float | None
    # Whether each step started from the plan's own states, since the model is unstable.
    stepwise: bool = False


@dataclass(frozen=True)
class Timings:
    """The seconds spent before the first start, which includes any compiling, and from there on."""

    setup_s: float
    solve_s: float


@dataclass(frozen=True, eq=False)
class ScenarioRun:
    """What the one profile does in a scenario. The objective includes that scenario's penalties."""

    name: str
    objective: float | None
    states: Series


@dataclass(frozen=True)
class Confidence:
    """How sure a plan is to keep all its hard limits together. `verified` is the share of fresh `draws` that do."""

    asked: float
    # None, as is its standard error, if there is no such plan.
    verified: float | None
    error: float | None
    # The optimum that takes no account of the uncertainty. What it has over the result's is the cost of safety.
    nominal_objective: float | None
    draws: int
    # For each limit that some of the draws break, their share.
    breach: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Presentable):
    """The best answer found. Unless `status` is "optimal", the profiles are only where the search stopped."""

    name: str
    status: Status
    message: str
    objective: float | None
    time: NDArray[np.float64]
    states: Series
    # The change in the objective per unit of a state added at that time.
    costates: Series
    controls: Series
    algorithm: str
    iterations: int
    slices: int
    method: str
    substeps: int
    # The values that were used: overrides, and the choices for those that were optimised, included.
    parameters: dict[str, float]
    binding: tuple[BindingLimit, ...]
    unmet: tuple[UnmetConstraint, ...]
    starts: tuple[Start, ...]
    # Best minus worst objective among the starts that converged, over the size of the best.
    spread: float | None
    # The iterations of the start that gave this answer.
    history: tuple[Iteration, ...]
    replay: Replay | None
    timings: Timings
    warnings: tuple[str, ...]
    algebraics: Series = field(default_factory=dict)
    # The soft constraints that the answer breaks. `objective` includes what that costs.
    softened: tuple[UnmetConstraint, ...] = ()
    scenarios: tuple[ScenarioRun, ...] = ()
    # The derivative of the optimal objective with respect to each parameter that was not optimised.
    sensitivities: dict[str, float] = field(default_factory=dict)
    # How many distinct optima the starts found, and how many of the starts reached the one that is the answer.
    optima: int = 0
    starts_at_best: int = 0
    # The named expressions.
    outputs: Series = field(default_factory=dict)
    phases: tuple[PhaseRun, ...] = ()
    events: tuple[EventRun, ...] = ()
    # Where controls have `values`: the objective if they could take any value between those.
    relaxed_objective: float | None = None
    confidence: Confidence | None = None

    def __repr__(self) -> str:
        return f"<Result {self.name!r}: {self.status}, objective {self.objective}, {len(self.time) - 1} steps>"


if TYPE_CHECKING:
    from krausen.dynamics.simulation.simulate import Simulation


# Raised when a key changes its meaning or goes away. A new key does not raise it.
FORMAT_VERSION = 1


def result_to_dict(result: Result) -> dict[str, Any]:
    """Every field, in plain types. A number that is not finite becomes None."""
    return {"format_version": FORMAT_VERSION, **plain(result)}


def simulation_to_dict(simulation: "Simulation") -> dict[str, Any]:
    """A simulation in plain types, with a result's keys where it has the same things."""
    # A scenario has the keys that it has in a result. The rest of it is in the whole.
    scenarios = [plain(ScenarioRun(run.name, run.objective, run.states)) for run in simulation.scenarios]
    whole = plain(dataclasses.replace(simulation, scenarios=()))
    return {"format_version": FORMAT_VERSION, "status": "simulated", **whole, "scenarios": scenarios}
