"""The control law: which plan a step makes, and what it does when it finds none.

On a shrinking horizon, every step solves the rest of the batch. A window and a tracker are quicker, and lean on a
*reference*: an economic plan to the end of the batch, which is solved again when the plant has strayed from it.
A step that finds no plan falls back on the next move of the last good one.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.control.move import MoveStatus, Plan, first_values
from krausen.control.mpc.economic import PlantState, SolvedPlan, economic_plan
from krausen.control.mpc.limit_keeper import LimitKeeper
from krausen.control.mpc.plan_output import controls_from, fallback_message, last_good_move
from krausen.control.mpc.window_solver import NoPlanError, StepBudget, compile_all
from krausen.control.settings import ControlSettings
from krausen.control.time_grid import SAME_POSITION
from krausen.optimize.result import UnmetConstraint

# A parameter calls for a new reference at this share of the deviation at which a state does, since its error lasts.
_PARAMETER_SHARE = 0.2
# Half a window on, this share of a deviation will do. Else a small one would wait for the last window to mend it.
_STALE_SHARE = 0.1
# A state whose peak is below this share of its scale is taken to be zero, and its deviation is judged by the scale.
_NEGLIGIBLE_PEAK = 1e-6
_OPTIMAL_MESSAGE = "A new plan keeps every hard limit."


class PlanMemory(NamedTuple):
    """What one step hands to the next."""

    # The last economic plan to the end of the batch, and the last good plan of any kind.
    reference: SolvedPlan
    current: SolvedPlan
    # See `Tracker.updated_bias`.
    bias: Floats


class Decision(NamedTuple):
    """The outcome of one step. `plans` are for the next step, and the rest is as in `Move`."""

    plans: PlanMemory
    controls: dict[str, float]
    status: MoveStatus
    message: str
    plan: Plan
    unmet: tuple[UnmetConstraint, ...] = ()
    new_reference: bool = False


class MpcPolicy:
    """The control law for one problem and its settings. Making one compiles all that its steps can need."""

    def __init__(self, keeper: LimitKeeper, settings: ControlSettings, first: Plan) -> None:
        self.mpc = mpc = keeper.mpc
        self._keeper = keeper
        self._settings = settings
        self._is_shrinking = settings.mode == "economic" and settings.window is None
        self._nominal = {parameter.name: parameter.value for parameter in mpc.problem.parameters}
        # What a state's deviation is a share of.
        self._sizes = {}
        for name, variables in mpc.state_variables.items():
            peak = float(np.abs(first.states[name]).max())
            scale = float(mpc.scales.variables[variables[0]])
            self._sizes[name] = peak if peak > _NEGLIGIBLE_PEAK * scale else scale
        for each in [mpc, keeper.inner.mpc] if keeper.inner else [mpc]:
            first_step = each.time_grid.between(time=0.0, position=0.0, end=1.0)
            compile_all(each.window(first_step, first_values(first.states), {}))
        self._tracker = None
        if settings.mode == "tracking":
            # It loads CasADi, which an economic controller can do without.
            from krausen.control.mpc.tracking import Tracker

            self._tracker = Tracker(keeper, settings, first)

    def decide(self, plant: PlantState, last: PlanMemory, budget: StepBudget, *, adapted: bool) -> Decision:
        """One step's controls. `adapted` says that the parameters have just been fitted again."""
        plant = plant._replace(states=self._keeper.within_bounds(plant.states))
        try:
            plans = self._replan(plant, last, budget, adapted=adapted)
        except NoPlanError as error:
            return self._fall_back(plant, last, error)
        plan = plans.current.plan
        unmet = plans.current.unmet
        message = plan_message(unmet, self.mpc.problem.horizon.time_unit)
        if budget.ran_out:
            is_reference = plans.reference is not last.reference
            message += f" The deadline passed before {'a better one' if is_reference else 'a new reference'} was found."
        return Decision(
            plans=plans,
            controls=controls_from(self.mpc.time_grid, plan, 0, plant.position, plant.previous),
            status="softened" if unmet else "optimal",
            message=message,
            plan=plan,
            unmet=unmet,
            new_reference=not self._is_shrinking and plans.reference is not last.reference,
        )

    def _fall_back(self, plant: PlantState, plans: PlanMemory, error: NoPlanError) -> Decision:
        current = plans.current
        plan, controls = last_good_move(
            self.mpc.time_grid, current.clock, current.plan, plans.reference.plan, plant.position, plant.previous
        )
        return Decision(plans, controls, "fallback", fallback_message(error), plan)

    def _replan(self, plant: PlantState, plans: PlanMemory, budget: StepBudget, *, adapted: bool) -> PlanMemory:
        """Raises NoPlanError."""
        if self._is_shrinking:
            return self._new_reference(plant, plans, budget)
        # The quick plan comes first, so that there is feedback even if a new reference fails or takes too long.
        followed = None
        with suppress(NoPlanError):
            followed = self._follow_reference(plant, plans, budget)
        if followed and not (adapted or self._has_strayed(plant, plans.reference) or self._may_be_cornered(followed)):
            return followed
        try:
            return self._new_reference(plant, plans, budget)
        except NoPlanError:
            if followed is None:
                raise
            return followed

    def _follow_reference(self, plant: PlantState, plans: PlanMemory, budget: StepBudget) -> PlanMemory | None:
        if not self._tracker:
            current = economic_plan(self._keeper, plant, plans.current, budget, self._settings.window, plans.reference)
            return plans._replace(current=current)
        if plans.reference.unmet:
            # A reference that breaks a constraint cannot be tracked within the constraints.
            return None
        budget.check()
        bias = self._tracker.updated_bias(plant, plans.current, plans.bias)
        current = self._tracker.plan(plant, plans.current, plans.reference, bias, budget)
        return PlanMemory(plans.reference, current, bias)

    def _new_reference(self, plant: PlantState, plans: PlanMemory, budget: StepBudget) -> PlanMemory:
        reference = economic_plan(self._keeper, plant, plans.reference, budget)
        return PlanMemory(reference, current=reference, bias=np.zeros(len(plans.bias)))

    def _may_be_cornered(self, plans: PlanMemory) -> bool:
        """Whether a quick plan may run into a limit between grid points that a new reference would keep clear of."""
        current = plans.current
        reference = plans.reference
        if reference.unmet or not (current.refinement or reference.refinement):
            return False
        if current.unmet:
            return True
        if self._settings.window != 1:
            return False
        # A window of one step cannot see what its last state leads to.
        reached = {name: values.item(-1) for name, values in current.plan.states.items()}
        return self._is_off(
            reference.plan, current.plan.time.item(-1), reached, _STALE_SHARE * self._settings.deviation
        )

    def _has_strayed(self, plant: PlantState, reference: SolvedPlan) -> bool:
        """Whether a state or an estimated parameter is too far from the reference's."""
        plan = reference.plan
        step = plan.step_at(plant.time)
        allowed = self._settings.deviation
        if self._settings.window and 2 * step >= self._settings.window:
            allowed *= _STALE_SHARE
        for name, value in plant.parameters.items():
            assumed = reference.parameters.get(name, self._nominal[name])
            if abs(value - assumed) > _PARAMETER_SHARE * allowed * abs(assumed):
                return True
        return self._is_off(plan, plant.time, plant.states, allowed)

    def _is_off(self, plan: Plan, time: float, states: dict[str, float], allowed: float) -> bool:
        """Whether a state is further from a plan's than this share of its size."""
        points = _points_around(plan, plan.step_at(time), time)
        for name, value in states.items():
            # Between grid points, the reference may be anywhere between its values at the two.
            expected = plan.states[name][points].tolist()
            if max(min(expected) - value, value - max(expected)) > allowed * self._sizes[name]:
                return True
        return False


def _points_around(plan: Plan, step: int, time: float) -> slice:
    """The grid point that `time` is at, or else both ends of its step."""
    start, end = plan.time[step : step + 2].tolist()
    share = (time - start) / (end - start)
    if share < SAME_POSITION:
        return slice(step, step + 1)
    if share > 1 - SAME_POSITION:
        return slice(step + 1, step + 2)
    return slice(step, step + 2)


def plan_message(unmet: tuple[UnmetConstraint, ...], time_unit: str) -> str:
    if not unmet:
        return _OPTIMAL_MESSAGE
    violations = (f"{each.constraint} (off by {each.miss:.3g} at t = {each.time:.6g} {time_unit})" for each in unmet)
    return f"No plan was found that keeps every limit. This one breaks them least: {'; '.join(violations)}."
