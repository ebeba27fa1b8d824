"""The planner of a recipe: the first plan by the search of `solve`, and later ones by a descent from the last.

A later plan revises what only the controller acts on: controls, durations, and the parameters of laws and conditions.
Its hard limits are exact penalties. So it keeps them where it can, and else breaks them least, with one solve.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from krausen.control.mpc.recipes.drafting import Costates
from krausen.control.mpc.recipes.stepped import stepped_answer
from krausen.control.mpc.window_solver import NoPlanError, StepBudget
from krausen.control.settings import ControlSettings
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.automaton import automaton_of
from krausen.dynamics.recipes.course import Course, Follower, Outset, RunSetting, follower_of
from krausen.dynamics.recipes.mesh import MeshOptions
from krausen.dynamics.recipes.orders import ordered
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.steady.target import with_target_resolved
from krausen.dynamics.transcription.tiers import ahead_of_time
from krausen.optimize.analysis.infeasibility import softened_constraints
from krausen.optimize.multistart.build_result import costates_at
from krausen.optimize.multistart.executor import LocalExecutor
from krausen.optimize.multistart.search import Multistart
from krausen.optimize.nlp.start import IterationLog
from krausen.optimize.options import SearchOptions, checked_options
from krausen.optimize.recipes.descent import MARGIN, NEAR_BARRIER, Answer, Descender
from krausen.optimize.result import Result, UnmetConstraint
from krausen.optimize.solve import solve_by
from krausen.problem.dependencies import Dependencies
from krausen.problem.features import running_equations
from krausen.problem.model import Problem, State, bounds_of
from krausen.problem.overrides import with_parameters
from krausen.problem.timetable import PhaseRun

# To miss a limit by its size at one point costs this many objectives.
_PRICE = 10.0
# In periods from now: more points of the solver, since the limits that count most are those before the next sample.
_NEAR_POINTS = np.array([0.125, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0])
# As shares of the first plan's duration: more points all along.
_FAR_POINTS = np.arange(1, 80) / 40
# The iterations of one solve.
_PATIENCE = 150
# A limit that is missed by less than this share of what it reaches is kept.
_KEPT = 1e-4


class Replan(NamedTuple):
    """A plan for the rest of the recipe."""

    course: Course
    costates: Costates
    unmet: tuple[UnmetConstraint, ...]


def first_result(problem: Problem, settings: ControlSettings) -> Result:
    options = _options(problem, settings)
    return solve_by(Multistart(problem, options, LocalExecutor(problem, options, None), None))


class RecipePlanner:
    """`constants` are the first plan's, and `duration` is its length. `problem` has those fixed that must stay."""

    def __init__(
        self, problem: Problem, settings: ControlSettings, constants: Mapping[str, float], duration: float
    ) -> None:
        self.duration = duration
        self.period = duration / problem.horizon.steps
        self._far_points = duration * _FAR_POINTS
        self._options = _options(problem, settings)
        settled = _read_by_plant(problem)
        problem = with_target_resolved(with_parameters(problem, {x: constants[x] for x in constants.keys() & settled}))
        self.problem = _with_bounds_as_limits(problem)
        self.automaton = automaton_of(self.problem)
        self.follower = follower_of(self.automaton)
        self.names = [each.name for each in self.automaton.problem.parameters]
        # By a hard limit's text.
        self.penalties: dict[str, float] = {}

    def first_course(self, result: Result) -> Course:
        """The course of the search's answer, with which the penalties are settled."""
        problem = self.problem
        controls = np.array([result.controls[each.name] for each in problem.controls])
        phases = result.phases if problem.phases else (PhaseRun("", 0.0, result.time.item(-1)),)
        plan = RecipePlan(result.time[:-1], controls.reshape(len(controls), len(result.time) - 1).T, phases)
        values = [result.parameters.get(each.name, each.value) for each in self.automaton.problem.parameters]
        course = self.follower.course(RunSetting(plan, np.array(values)))
        course.check_length()
        self.penalties = self._penalties(course)
        return replace(course, setting=RunSetting(replace(plan, phases=course.phases), course.marks[0].values))

    def compile_all(self, course: Course) -> None:
        """Take a descent one iteration far from wherever its compiled code may change."""
        budget = StepBudget(math.inf)
        marks = course.marks
        timed = [mark for mark in marks[:-1] if mark.jumps and mark.cause is None]
        firsts = {mark.phase: mark for mark in reversed(marks[:-1])}
        for mark in [*firsts.values(), *timed[-1:]]:
            earlier = [jump.event for each in marks if each.time <= mark.time for jump in each.jumps]
            counts = tuple(map(earlier.count, range(len(self.automaton.problem.events))))
            starts = tuple(run.start for run in course.phases[: mark.phase + 1])
            outset = Outset(mark.time, starts, counts, (True,) * len(counts))
            with suppress(RateError, NoPlanError), ahead_of_time():
                rest = self.follower.course(replace(course.setting, initial=mark.states, outset=outset))
                rest.check_length()
                self._answer(rest, budget, {}, {}, iterations=1)

    def replan(
        self, course: Course, budget: StepBudget, previous: Mapping[str, float], dwelt: Mapping[str, float]
    ) -> Replan:
        """`previous` has the controls in force, and `dwelt` for how long each has been. Raises NoPlanError."""
        try:
            answer = self._answer(course, budget, previous, dwelt, _PATIENCE)
            if answer.result.status != "optimal":
                raise NoPlanError(str(answer.result.reason))
            better = self.follower.course(self._kept_from(course, answer.setting))
        except RateError as error:
            raise NoPlanError(no_course(error)) from None
        departing = np.flatnonzero([not (each.is_arrival or each.jump) for each in answer.staging.points])
        costates = Costates(answer.time[departing], costates_at(answer.result, departing))
        return Replan(better, costates, self._unmet(answer))

    def _answer(
        self,
        course: Course,
        budget: StepBudget,
        previous: Mapping[str, float],
        dwelt: Mapping[str, float],
        iterations: int,
    ) -> Answer:
        near = course.marks[0].time + self.period * _NEAR_POINTS
        extra = np.append(near, self._far_points[self._far_points > near[-1] + self.period])
        mesh = MeshOptions(extra=extra, previous=previous, penalties=self.penalties, period=self.period)

        def descend(follower: Follower, start: Course) -> Answer:
            descender = Descender(self.problem, follower, self._options, None)
            for barrier in (NEAR_BARRIER, None):
                budget.check()
                answer = descender.descend(start, IterationLog(0, iterations, budget.spend), mesh, barrier=barrier)
                if answer.result.status == "optimal" or iterations < _PATIENCE:
                    break
            return answer

        if any(each.values for each in self.problem.controls):
            return stepped_answer(self.follower, course, descend, mesh, dwelt)
        return descend(self.follower, course)

    def _kept_from(self, course: Course, setting: RunSetting) -> RunSetting:
        """With the old value of each parameter that nothing reads any more, where the solver may leave it anywhere."""
        mark = course.marks[0]
        ahead = [x for phase in self.problem.phases[mark.phase :] for x in (phase.until, *dict(phase.laws).values())]
        ahead += [side for phase in self.problem.phases for x in phase.constraints for side in (x.left, x.right)]
        watched = (
            x.gap for x, on in zip(self.automaton.guards, mark.watched, strict=True) if on and x.event is not None
        )
        read = Dependencies(self.problem)([*ahead, *watched])
        spent = [index for index, each in enumerate(self.problem.parameters) if each.name not in read]
        values = setting.values.copy()
        values[spent] = course.setting.values[spent]
        return replace(setting, values=values)

    def _penalties(self, course: Course) -> dict[str, float]:
        _, guess = Descender(self.problem, self.follower, self._options, None).guess(course, MeshOptions(), MARGIN)
        scales = guess.grid.scales
        sizes = dict(zip((each.text for each in guess.grid.layout.limits), scales.limits.tolist(), strict=True))
        lowered = self.follower.problem
        path = [*lowered.path_constraints, *(each for stage in self.automaton.stages for each in stage.constraints)]
        path += [each.constraint for each in self.automaton.timed_limits]
        goal = scales.objective * guess.grid.steps
        # A round number lets runs share their compiled code.
        return {
            limit.text: 10.0 ** round(math.log10(_PRICE * goal / sizes[limit.text]))
            for limit in (*lowered.final_constraints, *path)
            if limit.penalty is None and limit.text in sizes
        }

    def _unmet(self, answer: Answer) -> tuple[UnmetConstraint, ...]:
        grid = answer.result.grid
        return tuple(
            replace(each, time=float(np.interp(each.time, grid.progress[:, 0], answer.time)))
            for each in softened_constraints(grid, answer.result.points)
            if each.constraint in self.penalties and each.miss > _KEPT * abs(each.reached)
        )


def no_course(error: RateError) -> str:
    """The end of a sentence that says why there is no plan."""
    return error.reason.rstrip(".")


def _options(problem: Problem, settings: ControlSettings) -> SearchOptions:
    return checked_options(problem, algorithm="newton", slices=1, starts=settings.starts, seed=settings.seed)


def _read_by_plant(problem: Problem) -> set[str]:
    """The names that act on a plant, or on its verdict, other than through what a controller tells it."""
    plant = ordered(problem)
    limits = (*plant.final_constraints, *(each.constraint for each in plant.timed_limits))
    return Dependencies(plant)(
        [
            *running_equations(plant),
            *(state.initial_expression for state in plant.states),
            *(value for event in plant.events for _, value in event.changes),
            *(side for limit in limits for side in (limit.left, limit.right)),
            plant.objective.final if plant.objective else None,
        ]
    )


def _with_bounds_as_limits(problem: Problem) -> Problem:
    """A plant may be beyond a state's bound, so only the sign that it implies stays one."""

    def signed(state: State) -> State:
        return replace(state, min=0.0 if state.min >= 0 else -math.inf, max=0.0 if state.max <= 0 else math.inf)

    limits = (bound for state in problem.states for bound in bounds_of(state) if bound.right.postfix != (0.0,))
    return replace(
        problem, states=tuple(map(signed, problem.states)), path_constraints=(*problem.path_constraints, *limits)
    )
