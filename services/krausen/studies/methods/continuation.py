"""Continuation: one case's optimum as the first guess of its neighbour's.

A warm answer counts on the terms of any other. Under `method: auto` it must agree with an adaptive integrator and keep
its limits there. The ensemble kernel says so in a fraction of a replay's time, and only an answer in doubt is refined.
"""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krausen.base.errors import InputError
from krausen.base.typing import Floats
from krausen.dynamics.ensemble.simulate import PlanSimulator
from krausen.dynamics.recipes.automaton import automaton_of
from krausen.dynamics.recipes.course import RunSetting, follower_of
from krausen.dynamics.recipes.mesh import MeshOptions
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.steady.target import with_target_resolved
from krausen.dynamics.transcription.rollout import Profile, profile_of, roll_out
from krausen.dynamics.transcription.schemes import Scheme
from krausen.optimize.analysis.infeasibility import violated_at_start
from krausen.optimize.analysis.verification import (
    AGREEMENT,
    GROSS_DISAGREEMENT,
    objective_disagreement,
    replay,
    state_disagreement,
)
from krausen.optimize.multistart.build_result import MultistartResult, build_result
from krausen.optimize.multistart.executor import LocalExecutor, Progress, StartRunner, algorithm_on
from krausen.optimize.multistart.guesses import controls_of, first_guess
from krausen.optimize.multistart.refinement import AIM, refined
from krausen.optimize.multistart.search import Multistart
from krausen.optimize.multistart.selection import same_optimum
from krausen.optimize.nlp.scaling import provisional_grid, scaled_to
from krausen.optimize.nlp.start import Guess, IterationLog, StartResult
from krausen.optimize.nlp.trajectory import auxiliary_values, trajectory_of
from krausen.optimize.options import SearchOptions
from krausen.optimize.recipes import refinement
from krausen.optimize.recipes.descent import NEAR_BARRIER, Descender
from krausen.optimize.result import Result, Timings
from krausen.optimize.solve import solve_by
from krausen.problem.features import recipe_features
from krausen.problem.model import Problem
from krausen.problem.timetable import PhaseRun
from krausen.studies.methods.plans import given_plan, recipe_plan
from krausen.studies.result import SweepCase

# A warm start that needs more iterations than this is not warm.
_WARM_ITERATIONS = 150
# A start from a plan alone tries these barrier parameters in turn.
_PLAN_BARRIERS = (1e-4, 1e-6, 1e-2)
_PLAN_ITERATIONS = 300
# An objective that changes by this share from its neighbour's may be an error of a fixed scheme.
_SUSPECT = 0.1
# Plans are compared at this many times.
_SHAPE_TIMES = np.linspace(0, 1, 64, endpoint=False) + 1 / 128


@dataclass(frozen=True, eq=False)
class SolvedCase:
    """A case's row without its values, and what a neighbour can start from, if anything."""

    row: SweepCase
    # The controls, the duration and the optimised parameters, to tell a jump from a drift.
    shape: Floats | None = None
    seed: StartResult | tuple[RecipePlan, dict[str, float], MeshOptions] | None = None


def solved_afresh(problem: Problem, options: SearchOptions, progress: Progress) -> SolvedCase:
    """The whole search that `krausen.solve` makes."""
    problem = with_target_resolved(problem)
    search = Multistart(problem, options, LocalExecutor(problem, options, progress), progress)
    if any(control.values for control in problem.controls):
        return _of_result(problem, solve_by(search))
    if recipe_features(problem):
        result = solve_by(search)
        if result.status != "optimal":
            return _of_result(problem, result)
        seed = recipe_plan(given_plan(problem, result)[0]), result.parameters, MeshOptions()
        return replace(_of_result(problem, result), seed=seed)
    found, timings = search.find()
    if found.best.status == "optimal":
        return _of_start(found.best)
    return _of_result(problem, build_result(found, options, timings))


def solved_from(
    neighbour: SolvedCase, problem: Problem, options: SearchOptions, progress: Progress
) -> SolvedCase | None:
    """The optimum that lies near the neighbour's, or None if none is found so."""
    problem = with_target_resolved(problem)
    options = replace(options, max_iterations=min(options.max_iterations, _WARM_ITERATIONS))
    if neighbour.seed is None or bool(recipe_features(problem)) == isinstance(neighbour.seed, StartResult):
        return None
    try:
        if isinstance(neighbour.seed, StartResult):
            return _plain_from(neighbour.seed, problem, options, progress)
        return _recipe_from(*neighbour.seed, Descender(problem, follower_of(automaton_of(problem)), options, progress))
    except InputError:
        return None


class RepeatedSolver:
    """Gives the whole results of problems that differ little from one whose optimum is `first`.

    Each starts from the last optimum. Failing that it starts from the first plan, and only then is it searched.
    """

    def __init__(self, first: Result, options: SearchOptions, progress: Progress) -> None:
        self._options = options
        self._progress = progress
        self._first = first
        self._last: StartResult | None = None

    def __call__(self, problem: Problem) -> Result:
        options = self._options
        if recipe_features(problem) or any(control.values for control in problem.controls):
            return solve_by(self._search(problem, options))
        began = time.perf_counter()
        near = _carried_on(self._last, problem, options, self._progress) if self._last else None
        near = near or self._from_first_plan(problem)
        found = MultistartResult(near, [near], ["near"]) if near else self._search(problem, options).find()[0]
        if found.best.status == "optimal":
            self._last = found.best
            found = replace(found, replay=found.replay or replay(found.best))
        return build_result(found, options, Timings(0.0, time.perf_counter() - began))

    def _search(self, problem: Problem, options: SearchOptions) -> Multistart:
        return Multistart(problem, options, LocalExecutor(problem, options, self._progress), self._progress)

    def _from_first_plan(self, problem: Problem) -> StartResult | None:
        first, options = self._first, self._options
        grid = provisional_grid(problem, Scheme(first.method, first.substeps))
        if violated_at_start(grid):
            return None
        stated = first_guess(grid, 0, options.seed)
        controls = profile_of(grid, stated.points).controls.copy()
        middles = first.time[-1] * (grid.progress[:-1, 0] + grid.progress[1:, 0]) / 2
        for column, control in enumerate(controls_of(grid)):
            if control.name in first.controls:
                controls[:, column] = first.controls[control.name][np.searchsorted(first.time, middles) - 1]
        chosen = tuple(first.parameters[each.name] for each in problem.parameters if each.optimize)
        points = roll_out(grid, Profile(controls, float(first.time[-1]), chosen)).points
        for variable, value, _ in auxiliary_values(grid, points):
            points[:, variable] = value
        grid = scaled_to(grid, points, stated.grid.scales.variables, trust_controls=True)
        runner = StartRunner(options, LocalExecutor(problem, options, self._progress), self._progress)
        for barrier in _PLAN_BARRIERS:
            guess = Guess(grid, points, barrier=barrier)
            result = runner.solve(guess, 0, algorithm_on(grid, options.algorithm), _PLAN_ITERATIONS, screened=False)
            if result.status == "optimal" and problem.horizon.method == "auto":
                result = refined(result, runner.carry_on).result
            if result.status != "not_converged":
                break
        return result if result.status == "optimal" else None


def _plain_from(near: StartResult, problem: Problem, options: SearchOptions, progress: Progress) -> SolvedCase | None:
    result = _carried_on(near, problem, options, progress)
    return _of_start(result) if result else None


def _carried_on(near: StartResult, problem: Problem, options: SearchOptions, progress: Progress) -> StartResult | None:
    grid = provisional_grid(problem, near.grid.scheme, near.grid.inner)
    # An event may have left the run, or a limit of a steady-state target.
    if violated_at_start(grid) or (grid.layout.key, grid.steps) != (near.grid.layout.key, near.grid.steps):
        return None
    points = near.points.copy()
    points[0, grid.layout.first_model_state :] = [each.initial for each in grid.layout.problem.states]
    runner = StartRunner(options, LocalExecutor(problem, options, progress), progress)
    result = runner.carry_on(replace(near, points=points, history=()), grid)
    if result.status == "optimal" and problem.horizon.method == "auto" and not _is_borne_out(result):
        result = refined(result, runner.carry_on).result
    is_suspect = problem.horizon.method != "auto" and not same_optimum(result, near, _SUSPECT)
    if result.status != "optimal" or (is_suspect and _is_artefact(result) and not _is_artefact(near)):
        return None
    return result


def _is_artefact(result: StartResult) -> bool:
    return result.status == "optimal" and replay(result).error >= GROSS_DISAGREEMENT


def _is_borne_out(result: StartResult) -> bool:
    grid = result.grid
    run = trajectory_of(grid, result.points)
    plan = RecipePlan(run.time[:-1], run.controls[:-1], (PhaseRun("", 0.0, float(run.time[-1])),))
    runs = PlanSimulator(grid.problem, plan).run({name: np.array([value]) for name, value in run.chosen.items()})
    if runs.failed[0] or runs.objective is None or grid.problem.scenarios:
        return False
    states = np.column_stack([each[0] for each in runs.states.values()])
    errors = (
        objective_disagreement(grid, result.objective, float(runs.objective[0])),
        state_disagreement(grid, run.states, states),
    )
    return max(errors) <= AGREEMENT and all(each.relative[0] <= AIM for each in runs.limits.values())


def _recipe_from(
    plan: RecipePlan, chosen: dict[str, float], mesh: MeshOptions, descender: Descender
) -> SolvedCase | None:
    problem = descender.problem
    parameters = descender.follower.automaton.problem.parameters
    values = np.array([chosen.get(each.name, each.value) if each.optimize else each.value for each in parameters])
    if not problem.phases and not problem.horizon.duration_range:
        stretch = problem.horizon.duration / plan.phases[0].end
        plan = RecipePlan(plan.starts * stretch, plan.controls, (PhaseRun("", 0.0, problem.horizon.duration),))
    course = descender.follower.course(RunSetting(plan, values))
    course.check_length()
    log = IterationLog(0, descender.options.max_iterations, descender.progress)
    answer = descender.descend(course, log, mesh, barrier=NEAR_BARRIER)
    if answer.result.status != "optimal":
        return None
    check = refinement.refined(descender, answer, log)
    answer, run = check.answer, check.simulation
    if answer.result.status != "optimal" or run is None:
        return None
    # Refinement only ever adds to a mesh, so one that no longer serves is given up.
    extra = answer.mesh_points if not mesh.anchored or len(answer.mesh_points) <= len(mesh.extra) + 2 else None
    kept = MeshOptions() if extra is None else MeshOptions(anchored=True, extra=extra)
    solved = _solved(problem, answer.result.objective, run.time, run.states, run.controls, run.parameters)
    return replace(solved, seed=(answer.setting.plan, run.parameters, kept))


def _of_start(result: StartResult) -> SolvedCase:
    problem = result.grid.problem
    run = trajectory_of(result.grid, result.points)
    states = dict(zip((each.name for each in problem.states), run.states.T, strict=True))
    controls = dict(zip((each.name for each in problem.controls), run.controls.T, strict=True))
    return replace(_solved(problem, result.objective, run.time, states, controls, run.chosen), seed=result)


def _of_result(problem: Problem, result: Result) -> SolvedCase:
    if result.objective is None:
        return SolvedCase(SweepCase({}, result.status, None, result.message))
    return _solved(problem, result.objective, result.time, result.states, result.controls, result.parameters)


def _solved(
    problem: Problem, objective: float, time: Floats, states: Any, controls: Any, parameters: Any
) -> SolvedCase:
    chosen = {each.name: float(parameters[each.name]) for each in problem.parameters if each.optimize}
    final = {name: float(values[-1]) for name, values in states.items()}
    rows = np.searchsorted(time, _SHAPE_TIMES * time[-1]) - 1
    constants = (np.full(len(rows), value) for value in (time[-1], *chosen.values()))
    shape = np.array([*(values[rows] for values in controls.values()), *constants])
    return SolvedCase(SweepCase({}, "optimal", float(objective), "", float(time[-1]), chosen, final), shape)
