"""`simulate_many`, and the `PlanSimulator` behind it, which runs one plan for one set of members after another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.base.typing import Floats
from krausen.data.options import Reading
from krausen.dynamics.breakpoints import SAME_TIME, snap_to
from krausen.dynamics.ensemble.course import Outcomes, followed
from krausen.dynamics.ensemble.frame import NO_MISS
from krausen.dynamics.ensemble.model import ensemble_model
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.simulation.controls import Controls, as_schedule, with_choices
from krausen.dynamics.simulation.moves import move_cost
from krausen.dynamics.simulation.recipes import plan_from
from krausen.dynamics.simulation.simulate import run_recipe
from krausen.dynamics.steady.target import with_target_resolved
from krausen.problem.model import Problem
from krausen.problem.overrides import with_horizon, with_parameters

TOLERANCE = 1e-8
# The most numbers that one ensemble may record: 4 GB.
_MOST_RECORDED = 500_000_000
# The scale of a limit against zero on what has never left zero.
_LEAST_SCALE = 1e-10


@dataclass(frozen=True, eq=False)
class LimitMisses:
    """How each member stands to one hard limit at its worst, between grid points too."""

    # How far its left side is on the wrong side, in its own units. It is negative where there is room to spare, and
    # minus infinity if the limit was never in force.
    miss: Floats
    # The miss over the size of its sides or, against zero, over the largest of its terms in the run.
    relative: Floats
    time: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Many runs of one plan. Each array has a row for each member, which is NaN if that one `failed`."""

    name: str
    time: Floats
    # By member and time. A member that has ended keeps its last values.
    states: dict[str, Floats]
    algebraics: dict[str, Floats]
    outputs: dict[str, Floats]
    # None when the problem has no objective.
    objective: Floats | None
    failed: NDArray[np.bool_]
    durations: Floats
    # By the text of each hard limit.
    limits: dict[str, LimitMisses]
    # Every state and named expression at each member's own end.
    final: dict[str, Floats]
    # The values that were given.
    parameters: dict[str, Floats] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.failed)

    def __repr__(self) -> str:
        return f"<Ensemble {self.name!r}: {len(self):,} members, {int(self.failed.sum()):,} failed>"


def simulate_many(
    problem: Problem,
    controls: Controls = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    *,
    steps: int | None = None,
    tolerance: float = TOLERANCE,
    reading: Reading | None = None,
) -> Ensemble:
    """Run the model under `controls`, once for each member.

    `parameters` maps names to one value for each member, or to one for all. A DataFrame with a row a member will do.
    `tolerance` is the relative error of a step. The rest is as for `simulate`.
    A member that cannot be followed is marked as `failed`, and does not stop the others.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"simulate_many takes a Problem, not {type(problem).__name__}: call krausen.load first")
    if not (isinstance(tolerance, float) and 1e-13 <= tolerance <= 1e-2):
        raise InputError(f"tolerance cannot be {tolerance!r}. Give a number from 1e-13 to 0.01.")
    values = _checked(problem, parameters)
    schedule = as_schedule(problem, controls, reading)
    # What the members set needs no value from the schedule, and no warning that it has another.
    schedule = replace(schedule, parameters={x: y for x, y in schedule.parameters.items() if x not in values})
    own = tuple(replace(each, optimize=False) if each.name in values else each for each in problem.parameters)
    problem, unchosen = with_choices(replace(problem, parameters=own), schedule)
    problem = with_horizon(problem, steps=steps)
    plan, warnings = plan_from(problem, schedule, keep_steps=steps is not None)
    simulator = PlanSimulator(problem, plan, tolerance)
    found = simulator.run(values)
    if found.failed.any():
        warnings.append(simulator.explain_failures(values, found.failed))
    return replace(_to_the_last_end(found), warnings=(*unchosen, *warnings))


class PlanSimulator:
    """One plan, ready to be run. The problem has its optimised parameters as the plan chose them."""

    def __init__(self, problem: Problem, plan: RecipePlan, tolerance: float = TOLERANCE) -> None:
        self.problem = problem
        self.plan = plan
        self._tolerance = tolerance
        self._model = ensemble_model(replace(with_target_resolved(problem), scenarios=()))
        self._defaults = {each.name: each.value for each in self._model.plain.parameters}
        # A guess at the seconds of the latest run, which is the same on every machine.
        self.cost = 0.0

    @cached_property
    def time(self) -> Floats:
        """The grid. With phases, it has the steps that each takes under the problem's own parameters."""
        if not self.problem.phases:
            return np.append(self.plan.starts, self.plan.phases[0].end)
        nominal = self._follow({}, [self.plan], 1, np.empty(0))
        if nominal.failed[0]:
            return np.linspace(0, self.problem.horizon.duration, self.problem.horizon.steps + 1)
        edges = nominal.edges[0]
        stages = self._model.automaton.stages
        steps = [np.linspace(edges[index], edges[index + 1], stage.steps + 1) for index, stage in enumerate(stages)]
        grid = np.unique(np.concatenate(steps))
        for index in range(len(stages)):
            starts, rows = self.plan.moves(index, edges[index])
            free = [each.name not in dict(stages[index].phase.laws) for each in self.problem.controls]
            moves = starts[1:][(rows[1:, free] != rows[:-1, free]).any(axis=1)]
            grid = np.union1d(grid, snap_to(grid, 1e-6 * edges[-1], moves[moves < edges[index + 1]]))
        return grid

    def run(
        self, parameters: Mapping[str, Floats], *, grid: Floats | None = None, plans: Sequence[RecipePlan] = ()
    ) -> Ensemble:
        """One member for each entry of the arrays, which are taken to be sound.

        `grid` replaces `time`, and may be empty. `plans` replace the plan, each for an equal stretch of the members.
        """
        plans = plans or [self.plan]
        problem = self.problem
        model = self._model
        count = max(map(len, parameters.values()), default=len(plans))
        if grid is None or (model.has_path_penalty and not grid.size):
            grid = self.time
        if count * len(grid) * len(model.names) > _MOST_RECORDED:
            most = _MOST_RECORDED // (len(grid) * len(model.names))
            reason = f"{count:,} members are too many to keep in memory. Run at most {most:,} at a time."
            raise InputError(reason, origin=problem.origin)
        cases = [dict(scenario.parameters) for scenario in problem.scenarios] or [{}]
        first = self._follow({**parameters, **cases[0]}, plans, count, grid)
        objectives = [self._objective(first, plans, grid)]
        for case in cases[1:]:
            other = self._follow({**parameters, **case}, plans, count, grid)
            objectives.append(self._objective(other, plans, grid))
            first.failed[:] |= other.failed
            worse = other.misses > first.misses
            for name in ("misses", "scales", "miss_times"):
                np.copyto(getattr(first, name), getattr(other, name), where=worse)
        self.cost = len(cases) * float(first.steps.sum()) * model.step_seconds
        signed = model.sign * np.array(objectives)
        objective = model.sign * (signed.max(axis=0) if problem.scenario_objective == "worst" else signed.mean(axis=0))
        failed = first.failed | ~np.isfinite(objective)
        first.record[:, failed] = np.nan
        for table in (objective, first.last, first.edges, first.misses, first.miss_times):
            table[failed] = np.nan
        series = dict(zip(model.names, first.record, strict=False))
        return Ensemble(
            name=problem.name,
            time=grid,
            states={each.name: series[each.name] for each in problem.states},
            algebraics={each.name: series[each.name] for each in problem.algebraics},
            outputs={each.name: series[each.name] for each in problem.definitions},
            objective=objective if problem.objective else None,
            failed=failed,
            durations=first.edges[:, -1],
            limits=self._limits(first),
            final=dict(zip(model.names, first.last.T, strict=False)),
            parameters=dict(parameters),
        )

    def explain_failures(self, parameters: Mapping[str, Floats], failed: NDArray[np.bool_]) -> str:
        """A sentence on the members that failed. A simulation of the first one gives the reason."""
        member = int(failed.argmax())
        values = {name: float(each[member]) for name, each in parameters.items()}
        shown = ", ".join(f"{name} = {value:.6g}" for name, value in list(values.items())[:8])
        try:
            run_recipe(with_parameters(self.problem, values), self.plan)
            reason = "it takes too many steps."
        except InputError as error:
            reason = error.reason
        return f"{int(failed.sum()):,} of {len(failed):,} runs failed. With {shown or 'its own parameters'}: {reason}"

    def _follow(self, parameters: Mapping[str, Any], plans: Sequence[RecipePlan], count: int, grid: Floats) -> Outcomes:
        values = np.empty((count, len(self._defaults)))
        given = {**self._defaults, **parameters}
        for index, stage in enumerate(self._model.automaton.stages):
            if stage.duration and stage.phase.is_chosen and self.plan.phases:
                lengths = [plan.phases[index].end - plan.phases[index].start for plan in plans]
                given[stage.duration] = np.repeat(lengths, count // len(plans))
        for index, name in enumerate(self._defaults):
            values[:, index] = given[name]
        with np.errstate(all="ignore"):
            return followed(self._model, plans, values, grid, self._tolerance)

    def _objective(self, found: Outcomes, plans: Sequence[RecipePlan], grid: Floats) -> Floats:
        costs = [float(move_cost(self.problem, plan.controls)) for plan in plans]
        cost = np.repeat(costs, len(found.failed) // len(plans))
        if self._model.has_path_penalty:
            widths = np.diff(np.minimum(grid, found.edges[:, -1:]), append=found.edges[:, -1:])
            # The end weighs as much as the grid's last step.
            cost += (found.record[-1] * widths).sum(axis=1) + found.last[:, -1] * (grid[-1] - grid[-2])
        objective: Floats = found.objective + self._model.sign * cost
        return objective

    def _limits(self, found: Outcomes) -> dict[str, LimitMisses]:
        """Limits with one text, such as a bound in two phases, count as one."""
        blueprint = self._model.blueprint
        misses = np.where(found.misses <= NO_MISS, -np.inf, found.misses)
        scales = np.where(found.scales > 0, found.scales, _LEAST_SCALE)
        limits: dict[str, LimitMisses] = {}
        for index, limit in enumerate((*blueprint.running, *blueprint.closing)):
            miss = misses[:, index]
            scale = np.maximum(scales[:, index], _LEAST_SCALE if limit.is_against_zero else 0.0)
            parts = miss, miss / scale, found.miss_times[:, index]
            if known := limits.get(limit.constraint.text):
                parts = np.where(miss > known.miss, parts, (known.miss, known.relative, known.time))  # type: ignore[assignment]
            limits[limit.constraint.text] = LimitMisses(*parts)
        return limits


def _checked(problem: Problem, parameters: Any) -> dict[str, Floats]:
    if parameters is not None and not hasattr(parameters, "items"):
        raise InputError(f"parameters cannot be a {type(parameters).__name__}. Give a mapping from names to values.")
    names = [each.name for each in problem.parameters]
    values = {}
    for name, given in () if parameters is None else parameters.items():
        try:
            array = np.atleast_1d(np.array(given, dtype=np.float64))
        except (TypeError, ValueError, OverflowError):
            array = np.empty(0)
        if array.ndim != 1 or not array.size:
            raise InputError(f"the values of {quoted(str(name))} must be a number or a flat list of numbers.")
        for extreme in (array.min(), array.max()):
            # Without the states, since an initial value beyond its bound is only one member's miss.
            with_parameters(replace(problem, states=() if name in names else problem.states), {name: float(extreme)})
        values[name] = array
    count = max(map(len, values.values()), default=1)
    for name, array in values.items():
        if len(array) not in (1, count):
            reason = (
                f"{quoted(name)} has {len(array):,} values for {count:,} members. Give one for each, or one for all."
            )
            raise InputError(reason)
    return {name: np.broadcast_to(array, count) for name, array in values.items()}


def _to_the_last_end(found: Ensemble) -> Ensemble:
    """With one more time, if a member outlasts the grid. So the last column always has each member's final values."""
    end = np.max(found.durations[~found.failed], initial=0.0)
    if end <= found.time[-1] * (1 + SAME_TIME):
        return found

    def longer(series: dict[str, Floats]) -> dict[str, Floats]:
        return {name: np.column_stack([values, found.final[name]]) for name, values in series.items()}

    kinds = {kind: longer(getattr(found, kind)) for kind in ("states", "algebraics", "outputs")}
    return replace(found, time=np.append(found.time, end), **kinds)  # type: ignore[arg-type]
