"""A *descent*: a local optimisation of a recipe, through the orders that its marks may have.

The solver finds the best plan for one order. If that presses on the order itself, as when one more bolus is just about
to fall due, a *probe* solves again with that limit eased. A simulation of the probe shows the next order to try.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.course import Course, Follower, RunSetting
from krausen.dynamics.recipes.mesh import MeshOptions, has_steps
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.recipes.staging import CLOCK, Staging, staged
from krausen.dynamics.transcription.schemes import Scheme
from krausen.optimize.algorithms.dispatch import solve_from_guess
from krausen.optimize.algorithms.runs import drive
from krausen.optimize.multistart.executor import Progress
from krausen.optimize.multistart.selection import is_better
from krausen.optimize.nlp.scaling import provisional_grid, scaled_to
from krausen.optimize.nlp.start import Guess, IterationLog, StartResult
from krausen.optimize.nlp.trajectory import auxiliary_values, values_along
from krausen.optimize.options import SearchOptions
from krausen.optimize.slices.group import LocalGroup
from krausen.optimize.slices.memory import check_memory
from krausen.problem.model import Problem
from krausen.problem.timetable import PhaseRun

SCHEME = Scheme("radau", 1)
# The margins of a solve and of a probe: see `staged`.
MARGIN = 1e-6
_PROBE_MARGIN = -3e-3
# The first barrier parameter of a solve that starts from an answer.
NEAR_BARRIER = 1e-4
_MAX_ORDERS = 60
# The orders that may be tried before one has an optimum.
_MAX_FAILURES = 3
# Until then, each order must leave less than this share of the violation.
_LESS_INFEASIBLE = 0.999


@dataclass(frozen=True, eq=False)
class Answer:
    """How the solve of one staging ended."""

    staging: Staging
    result: StartResult

    @cached_property
    def values(self) -> dict[str, Floats]:
        """Every name at the points."""
        points = self.result.points
        return {name: np.broadcast_to(x, len(points)) for name, x in values_along(self.result.grid, points).items()}

    @property
    def time(self) -> Floats:
        return np.maximum.accumulate(self.values[CLOCK])

    @property
    def mesh_points(self) -> Floats:
        """Where its extra points have come to lie."""
        return self.time[[each.node.is_extra for each in self.staging.points]]

    @property
    def presses_on_order(self) -> bool:
        ordering = [limit.text in self.staging.ordering for limit in self.result.grid.layout.limits]
        return bool(self.result.active[:, ordering].any())

    @cached_property
    def course(self) -> Course:
        """Its course as it stands on the solver's points. A simulation may find another, where a guard is grazed."""
        states = np.column_stack([self.in_first_scenario(name) for name in self.staging.states])
        chosen = self.setting.values[: -len(self.staging.course.automaton.modes)]

        def renewed(values: Floats) -> Floats:
            return np.append(chosen, values[len(chosen) :])

        points = self.staging.points
        before = {id(each.jump): states[index] for index, each in enumerate(points)}
        marks = [
            mark._replace(
                time=float(self.time[index]),
                jumps=tuple(x._replace(values=renewed(x.values), before=before[id(x)]) for x in mark.jumps),
                states=states[index],
                values=renewed(mark.values),
            )
            for index, each in enumerate(points)
            if not (each.is_arrival or each.jump)
            for mark in each.node.marks
        ]
        edges = [
            *(next(x.time for x in marks if x.phase >= i) for i in range(len(self.setting.plan.phases))),
            marks[-1].time,
        ]
        phases = (
            replace(x, start=a, end=b) for x, a, b in zip(self.setting.plan.phases, edges, edges[1:], strict=False)
        )
        return Course(self.staging.course.automaton, self.setting, tuple(marks), tuple(phases))

    def in_first_scenario(self, name: str) -> Floats:
        scenarios = self.result.grid.layout.core.scenarios
        return self.values[scenarios[0].copies.get(name, name) if scenarios else name]

    @cached_property
    def setting(self) -> RunSetting:
        """What it has chosen, with equal steps in each phase. From mid-run, the steps are as they were solved."""
        course = self.staging.course
        automaton = course.automaton
        points = self.staging.points
        values = course.setting.values.copy()
        for index, each in enumerate(automaton.problem.parameters):
            if each.optimize:
                values[index] = np.clip(self.values[each.name][0], each.min, each.max)
        phases = np.array([each.mark.phase for each in points])
        moving = np.array([each.share > 0 for each in points])
        edges = np.append(
            self.time[np.searchsorted(phases, range(len(course.phases))).clip(max=len(points) - 1)], self.time[-1]
        )
        names = [each.name for each in automaton.problem.parameters]
        controls = np.array([self.values[each.name] for each in automaton.problem.controls]).reshape(-1, len(points)).T
        if course.setting.outset:
            return self._resumed_setting(values, edges, controls)
        runs: list[PhaseRun] = []
        starts = []
        rows = []
        for phase, stage in enumerate(automaton.stages):
            own = np.flatnonzero(moving & (phases == phase))
            length = values[names.index(stage.duration)] if stage.duration else edges[phase + 1] - edges[phase]
            begin = runs[-1].end if runs else 0.0
            runs.append(PhaseRun(stage.phase.name, begin, begin + float(length)))
            if own.size:
                count = stage.steps if has_steps(automaton, phase) else 1
                middles = edges[phase] + (edges[phase + 1] - edges[phase]) * (np.arange(count) + 0.5) / count
                chosen = controls[own[np.maximum(np.searchsorted(self.time[own], middles) - 1, 0)]]
                for column, control in enumerate(automaton.problem.controls):
                    chosen[:, column] = chosen[np.arange(count) // control.hold * control.hold, column]
                starts.append(begin + length * np.arange(count) / count)
                rows.append(chosen)
        return RunSetting(RecipePlan(np.concatenate(starts), np.concatenate(rows), tuple(runs)), values)

    def _resumed_setting(self, values: Floats, edges: Floats, controls: Floats) -> RunSetting:
        course = self.staging.course
        names = [each.name for each in course.automaton.problem.parameters]
        present = course.marks[0].phase
        runs = list(course.phases[:present])
        for phase, stage in list(enumerate(course.automaton.stages))[present:]:
            begin = runs[-1].end if runs else 0.0
            length = edges[phase + 1] - (begin if phase == present else edges[phase])
            length = values[names.index(stage.duration)] if stage.duration else length
            runs.append(PhaseRun(stage.phase.name, begin, begin + float(length)))
        firsts = [each.share > 0 and each.node.step is not None for each in self.staging.points]
        return replace(course.setting, plan=RecipePlan(self.time[firsts], controls[firsts], tuple(runs)), values=values)


@dataclass(frozen=True, eq=False)
class Descender:
    """Runs the descents of one problem."""

    problem: Problem
    follower: Follower
    options: SearchOptions
    progress: Progress | None

    def guess(self, course: Course, mesh: MeshOptions, margin: float) -> tuple[Staging, Guess]:
        """A course's staging, and the course itself as a guess on it."""
        staging = staged(self.problem, self.follower, course, mesh, margin)
        grid = provisional_grid(staging.problem, SCHEME)
        check_memory(grid)
        layout = grid.layout
        core = layout.problem
        originals = {copy: name for each in layout.core.scenarios for name, copy in each.copies.items()}
        controls = [core.controls[index].name for index in layout.controls]
        names = [
            *controls,
            *(controls[index] for index in layout.held),
            *(core.parameters[index].name for index in layout.optimised),
            *(each.name for each in core.states),
        ]
        zeros = np.zeros(len(staging.points))
        points = np.column_stack([staging.values.get(originals.get(name, name), zeros) for name in names])
        copies = slice(len(controls), layout.free.start)
        points[1:, copies] = points[:-1, copies].copy()
        points[0, layout.first_model_state :] = [each.initial for each in core.states]
        for variable, value, _ in auxiliary_values(grid, points):
            points[:, variable] = value
        return staging, Guess(scaled_to(grid, points, grid.scales.variables, trust_controls=True), points)

    def descend(
        self, course: Course, log: IterationLog, mesh: MeshOptions, margin: float = MARGIN, barrier: float | None = None
    ) -> Answer:
        """The best answer on the way down from a course. Each solve gets the iterations that `log` has left."""
        iterations = log.iterations_left
        best: Answer | None = None
        seen: set[tuple[object, ...]] = set()
        while len(seen) < (_MAX_ORDERS if best and best.result.status != "not_converged" else _MAX_FAILURES):
            staging, guess = self.guess(course, mesh, margin)
            if staging.order in seen:
                break
            seen.add(staging.order)
            answer = self._solve(staging, replace(guess, barrier=barrier), log, iterations)
            if best and best.result.status != "not_converged" and not _gains(answer.result, best.result):
                break
            if best is None or answer.result.status != "not_converged":
                best = answer
            try:
                if answer.result.status == "optimal":
                    if not answer.presses_on_order:
                        break
                    barrier = NEAR_BARRIER
                    mesh = replace(mesh, extra=answer.mesh_points)
                    answer = self._probe(answer, log, iterations)
                elif answer.result.status == "infeasible":
                    answer = self._probe(answer, log, iterations)
                if not np.isfinite(answer.result.points).all():
                    break
                course = self.follower.course(answer.setting)
                course.check_length()
            except RateError:
                break
        assert best is not None
        return best

    def _probe(self, answer: Answer, log: IterationLog, iterations: int) -> Answer:
        """The same staging's answer with its order eased."""
        staging, guess = self.guess(answer.staging.course, answer.staging.mesh, _PROBE_MARGIN)
        result = answer.result
        near = Guess(replace(guess.grid, scales=result.grid.scales), result.points)
        near = replace(near, costates=result.costates) if result.status == "optimal" else near
        return self._solve(staging, near, log, iterations)

    def _solve(self, staging: Staging, guess: Guess, log: IterationLog, iterations: int) -> Answer:
        log.max_iterations = len(log.history) + iterations
        log.max_backtracks = log.backtracks + iterations * (3 if guess.grid.layout.has_kinks else 1)
        driver = partial(drive, LocalGroup(min(self.options.slices, guess.grid.steps)))
        return Answer(staging, solve_from_guess(guess, self.options, driver, log))


def _gains(later: StartResult, earlier: StartResult) -> bool:
    if later.status == earlier.status == "infeasible":
        return later.infeasibility < _LESS_INFEASIBLE * earlier.infeasibility
    return is_better(later, earlier)
