"""A controller's state, and its snapshot: the same as plain data.

Floats survive JSON exactly, so a restored controller gives the same moves. Beside the plans, a snapshot holds the
solver's own numbers: scales and iterates. Those only save time. They are stored with a fingerprint of their
*arrangement*, and a release that arranges them differently solves again. The keys are stored, so they must not change.
"""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from krausen.base.serialization import plain
from krausen.base.snapshots import fingerprint, reading_snapshot
from krausen.base.typing import Floats
from krausen.control.move import Plan, first_values, plan_from_dict
from krausen.control.mpc.economic import PlantState, SolvedPlan, economic_plan
from krausen.control.mpc.horizon import MpcProblem
from krausen.control.mpc.initial_plan import first_plan, mpc_problem_of
from krausen.control.mpc.inner_points import Refinement
from krausen.control.mpc.limit_keeper import LimitKeeper
from krausen.control.mpc.policy import PlanMemory
from krausen.control.mpc.window_solver import NoPlanError, StepBudget, step_and_end_fields
from krausen.control.settings import ControlSettings, checked_settings
from krausen.control.time_grid import GridClock, PreviousMove
from krausen.dynamics.transcription.grid import Scales
from krausen.dynamics.transcription.schemes import Scheme
from krausen.optimize.protocol import Iterate
from krausen.optimize.result import UnmetConstraint
from krausen.optimize.slices.kernels.interface import IterateFields
from krausen.problem.horizon import checked_method
from krausen.problem.limits import MAX_SUBSTEPS
from krausen.problem.model import Problem

# Raised when a key changes its meaning or goes away.
FORMAT_VERSION = 1
# Raised when an iterate's numbers change their meaning in a way that `_arrangement` cannot see.
_ITERATE_VERSION = 1


@dataclass(eq=False)
class ControllerState:
    """All that changes in a controller, but for its observer."""

    first: Plan
    plans: PlanMemory
    constants: dict[str, float]
    # What the plant has, and what it had before the last step's advice.
    previous: PreviousMove
    before_last_step: PreviousMove
    # Of the last call, if there was one.
    time: float | None = None
    steps: int = 0


def saved(
    problem: Problem, settings: ControlSettings, mpc: MpcProblem, state: ControllerState, observer: Any
) -> dict[str, Any]:
    """The snapshot. `observer` is the observer's own."""
    reference, current, bias = state.plans
    data: dict[str, Any] = plain(
        {
            "format_version": FORMAT_VERSION,
            "problem": problem_fingerprint(problem),
            "settings": asdict(settings),
            "scheme": {"method": mpc.scheme.method, "substeps": mpc.scheme.substeps},
            "arrangement": _arrangement(mpc),
            "scales": mpc.scales,
            "first": state.first,
            "reference": reference._asdict(),
            "current": None if current is reference else current._asdict(),
            "bias": bias,
            "constants": state.constants,
            "before": state.previous._asdict(),
            "before_advice": state.before_last_step._asdict(),
            "time": state.time,
            "steps": state.steps,
            "observer": observer,
        }
    )
    return data


def reading(problem: Problem, data: Mapping[str, Any]) -> AbstractContextManager[None]:
    """Checks that the snapshot is this problem's. Within it, whatever trips over the data is reported as damage."""
    return reading_snapshot(data, "a controller's", FORMAT_VERSION, "problem", problem_fingerprint(problem))


def restored(problem: Problem, data: Mapping[str, Any]) -> tuple[ControlSettings, LimitKeeper, ControllerState]:
    """What a controller is made of, but for its observer. Call it within `reading`."""
    settings = checked_settings(problem, ControlSettings(**data["settings"]))
    first = plan_from_dict(data["first"])
    method = checked_method(data["scheme"]["method"])
    substeps = int(data["scheme"]["substeps"])
    if method == "auto" or not 1 <= substeps <= MAX_SUBSTEPS:
        raise ValueError("its scheme is not one that a controller uses")
    # Making an `MpcProblem` does not read its scales, and only its arrangement tells if the stored ones are of use.
    placeholder = Scales(np.empty(0), np.empty(0), np.empty(0), 1.0)
    mpc = mpc_problem_of(problem, settings, first.constants, Scheme(method, substeps), placeholder)
    if data.get("arrangement") == _arrangement(mpc):
        mpc.scales = _scales(mpc, data["scales"])
        keeper = LimitKeeper(mpc, problem.horizon.method)
        bias = _array(data["bias"])
        if bias.shape != (mpc.layout.size,):
            raise ValueError("its bias does not fit the problem")
        reference, current = _plans(keeper, data, stand_in=None)
    else:
        fresh, start = first_plan(problem, settings)
        mpc.scales = fresh.mpc.scales
        keeper = LimitKeeper(mpc, problem.horizon.method)
        bias = np.zeros(mpc.layout.size)
        reference, current = _solved_again(keeper, *_plans(keeper, data, stand_in=start))
    state = ControllerState(
        first=first,
        plans=PlanMemory(reference, current, bias),
        constants=_values(data["constants"]),
        previous=_previous_move(data["before"]),
        before_last_step=_previous_move(data["before_advice"]),
        time=None if data["time"] is None else float(data["time"]),
        steps=int(data["steps"]),
    )
    return settings, keeper, state


def problem_fingerprint(problem: Problem) -> str:
    """Of what the user wrote down, in terms that later releases can compute alike."""
    horizon = problem.horizon
    objective = problem.objective
    formulas = [
        *(state.rate for state in problem.states),
        *(each.expression for each in problem.definitions),
        *((objective.final, objective.integral) if objective else ()),
    ]
    parts = [
        [(each.name, each.initial, each.min, each.max) for each in problem.states],
        [(each.name, each.min, each.max, each.hold) for each in problem.controls],
        [(each.name, each.value, each.optimize) for each in problem.parameters],
        [(each.name, each.times, each.values) for each in problem.inputs],
        [(each.name, each.times) for each in problem.events],
        [constraint.text for constraint in (*problem.path_constraints, *problem.final_constraints)],
        [formula and formula.text for formula in formulas],
        (horizon.duration, horizon.duration_range, horizon.steps),
    ]
    return fingerprint(parts)


class _HashedFields:
    """An iterate's fields in the spelling that stored fingerprints have, whatever the solver calls their class."""

    def __init__(self, fields: IterateFields) -> None:
        self._fields = fields

    def __repr__(self) -> str:
        return f"Kept({', '.join(f'{name}={columns}' for name, columns in self._fields._asdict().items())})"


def _arrangement(mpc: MpcProblem) -> str:
    """A fingerprint that differs wherever the order of an iterate's rows and columns does."""
    layout = mpc.layout
    timeline = layout.core.timeline
    assert timeline is not None
    constraints = [(limit.kind, limit.text) for limit in layout.limits]
    slots = layout.slots
    # Stored fingerprints count a constant for every parameter, and none for a literal.
    constants = slots.size - slots.literals.stop + len(layout.problem.parameters)
    sizes = (layout.size, constants, len(timeline.table))
    fields = [_HashedFields(each) for each in step_and_end_fields(layout)]
    return fingerprint([_ITERATE_VERSION, list(mpc.variables.items()), constraints, sizes, fields])


def _scales(mpc: MpcProblem, data: Mapping[str, Any]) -> Scales:
    scales = Scales(_array(data["variables"]), _array(data["limits"]), _array(data["kinks"]), float(data["objective"]))
    if (scales.variables.shape, scales.limits.shape) != ((mpc.layout.size,), (len(mpc.layout.limits),)):
        raise ValueError("its scales do not fit the problem")
    return scales


def _plans(keeper: LimitKeeper, data: Mapping[str, Any], stand_in: SolvedPlan | None) -> tuple[SolvedPlan, SolvedPlan]:
    """The reference and the current plan. The iterate of `stand_in` replaces the stored ones."""

    def read(stored: Mapping[str, Any]) -> SolvedPlan:
        return SolvedPlan(
            plan=plan_from_dict(stored["plan"]),
            clock=GridClock(*map(float, stored["clock"])),
            first_row=stand_in.first_row if stand_in else int(stored["first_row"]),
            iterate=stand_in.iterate if stand_in else _iterate(keeper.mpc, stored["iterate"]),
            unmet=tuple(UnmetConstraint(**entry) for entry in stored["unmet"]),
            parameters=_values(stored["parameters"]),
            refinement=stand_in.refinement if stand_in else _refinement(keeper, stored),
        )

    reference = read(data["reference"])
    current = reference if data["current"] is None else read(data["current"])
    return reference, current


def _iterate(mpc: MpcProblem, data: Mapping[str, Any]) -> Iterate:
    iterate = Iterate(_array(data["points"]), _array(data["end"]))
    widths = [fields.width for fields in step_and_end_fields(mpc.layout)]
    if [*iterate.points.shape[1:], *iterate.end.shape] != widths or len(iterate.points) < 2:
        raise ValueError("its plan does not fit the problem")
    return iterate


def _refinement(keeper: LimitKeeper, plan: Mapping[str, Any]) -> Refinement | None:
    """A stored plan's refinement. The first release had none."""
    data = plan.get("refinement")
    if data is None or keeper.inner is None:
        return None
    inner = _array(data["inner"])
    iterate = _iterate(keeper.inner.mpc, data["iterate"]) if len(inner) else None
    row_count = len(plan["iterate"]["points"])
    rows = inner - int(plan["first_row"])
    are_in_order = (np.diff(rows, prepend=0, append=row_count - 1) > 0).all() and (rows % 1).all()
    has_rows = iterate is None or len(iterate.points) == row_count + len(inner)
    substeps = int(data["substeps"])
    if not (are_in_order and has_rows and 1 <= substeps <= keeper.most_substeps):
        raise ValueError("its inner points do not fit the problem")
    return Refinement(inner, substeps, iterate)


def _solved_again(keeper: LimitKeeper, reference: SolvedPlan, current: SolvedPlan) -> tuple[SolvedPlan, SolvedPlan]:
    """Both come with the first plan's iterate, and get that of the reference, solved from where it started."""
    plan = reference.plan
    time = plan.time.item(0)
    then = PlantState(
        time=time,
        position=reference.clock.position_at(time),
        states=first_values(plan.states),
        parameters=reference.parameters,
        constants=plan.constants,
        previous=PreviousMove(first_values(plan.controls), None),
    )
    try:
        again = economic_plan(keeper, then, reference, StepBudget(math.inf))
    except NoPlanError:
        return reference, current
    renewed = reference._replace(first_row=again.first_row, iterate=again.iterate, refinement=again.refinement)
    if current is reference:
        return renewed, renewed
    return renewed, current._replace(first_row=again.first_row, iterate=again.iterate, refinement=again.refinement)


def _previous_move(data: Mapping[str, Any]) -> PreviousMove:
    return PreviousMove(_values(data["controls"]), None if data["step"] is None else int(data["step"]))


def _array(values: Any) -> Floats:
    return np.array(values, dtype=np.float64)


def _values(data: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in data.items()}
