"""Refines a recipe's answer until a simulation bears it out.

The simulation finds the marks for itself. Steps with too large an error are split, and the mesh gains a point at each
peak by which the simulation misses a limit.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from krausen.base.errors import InputError
from krausen.base.typing import Floats
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.course import Follower
from krausen.dynamics.recipes.mesh import MeshOptions
from krausen.dynamics.simulation.peaks import Peak
from krausen.dynamics.simulation.simulate import Scrutiny, Simulation, run_recipe
from krausen.optimize.analysis.verification import AGREEMENT, objective_disagreement
from krausen.optimize.interior_point.convergence import Termination
from krausen.optimize.multistart.refinement import AIM, HOLDS
from krausen.optimize.nlp.start import IterationLog
from krausen.optimize.recipes.descent import MARGIN, NEAR_BARRIER, Answer, Descender
from krausen.problem.model import Problem
from krausen.problem.overrides import with_parameters

_MAX_ROUNDS = 20
# The error that one step may have at first, as a share of each state's size. It falls for as long as that is needed.
_STEP_ERROR = 2e-6
_TIGHTENING = 5
# A state's size is its value there, but at least this share of its largest.
_STATE_FLOOR = 1e-2
# A round must leave less than this share of the miss. Else the steps' errors are to blame, and not a lack of points.
_PROGRESS = 0.5
# Where the guards are looked at, as shares of a step, and by how much a gap may be on the wrong side through rounding.
_SAMPLES = np.arange(1, 9) / 8
_GRAZING = 1e-9
# A step's error falls with this power of its length. It is cut into at most the second number of parts.
_ORDER = 4
_MOST_PARTS = 8
# Where a simulation finds another order of the marks, the margin grows by this factor, up to the second number.
_WIDENING = 4
_WIDEST_MARGIN = 1e-3
# The objective is refined to this share of `AGREEMENT`.
_OBJECTIVE_SHARE = 0.1


class Checked(NamedTuple):
    """An answer and its replay, or else why it has none."""

    answer: Answer
    simulation: Simulation | None
    failure: str = ""
    peaks: tuple[Peak, ...] = ()
    # The relative difference of the two objectives.
    error: float = math.inf

    @property
    def miss(self) -> float:
        return max((peak.relative for peak in self.peaks), default=0.0)


def with_choices(problem: Problem, answer: Answer) -> Problem:
    """The problem with the values that an answer chose for its parameters."""
    chosen = zip(problem.parameters, answer.setting.values.tolist(), strict=False)
    return with_parameters(problem, {each.name: value for each, value in chosen if each.optimize})


def checked(problem: Problem, answer: Answer) -> Checked:
    peaks: list[Peak] = []
    try:
        simulation = run_recipe(with_choices(problem, answer), answer.setting.plan, Scrutiny(peaks=peaks))
    except InputError as failure:
        return Checked(answer, None, failure.reason)
    # The monitors may have seen a miss where the search for peaks did not look.
    limits = (*problem.path_constraints, *(each for phase in problem.phases for each in phase.constraints))
    found = {peak.constraint for peak in peaks} | {each.text for each in limits if each.relation == "=="}
    seen = (each for each in simulation.violations if each.constraint not in found)
    peaks += [Peak(x.constraint, x.time, x.reached, x.miss, x.relative, before=False) for x in seen]
    error = objective_disagreement(answer.result.grid, answer.result.objective, simulation.objective or 0.0)
    return Checked(answer, simulation, peaks=tuple(peaks), error=error)


def refined(descender: Descender, answer: Answer, log: IterationLog) -> Checked:
    """The refined answer. It is `optimal` only if its replay agrees with it and keeps every limit."""
    allowed = _STEP_ERROR
    margin = MARGIN
    last_miss = math.inf
    best: Checked | None = None
    for _ in range(_MAX_ROUNDS):
        try:
            errors, trespasses = _steps_checked(descender.follower, answer)
        except RateError:
            break
        points = trespasses
        if trespasses.size:
            margin = min(margin * _WIDENING, _WIDEST_MARGIN)
        elif answer.staging.mesh.anchored and errors.max() <= _TIGHTENING * allowed:
            check = checked(descender.problem, answer)
            if check.error <= AGREEMENT and check.miss <= (best.miss if best else HOLDS):
                best = check
            if check.error <= _OBJECTIVE_SHARE * AGREEMENT and check.miss <= AIM:
                return check
            points = _around_peaks(answer.time, check.peaks)
            if not _keeps_order(descender, answer):
                margin = min(margin * _WIDENING, _WIDEST_MARGIN)
            if not points.size or check.miss > _PROGRESS * last_miss:
                allowed /= _TIGHTENING
            last_miss = check.miss
        extra = np.concatenate([answer.mesh_points, _splits(answer.time, errors / allowed), points])
        again = _solved_again(descender, answer, log, MeshOptions(anchored=True, extra=extra), margin)
        if again.result.status == "infeasible" and not best:
            return Checked(again, None)
        if again.result.status != "optimal":
            break
        answer = again
    if best:
        return best
    unconfirmed = replace(answer.result, status="not_converged", reason=Termination.UNCONFIRMED)
    return checked(descender.problem, answer)._replace(answer=replace(answer, result=unconfirmed))


def _solved_again(descender: Descender, answer: Answer, log: IterationLog, mesh: MeshOptions, margin: float) -> Answer:
    """Close to the answer, and failing that from further inside the limits."""
    again = replace(answer, result=replace(answer.result, status="not_converged"))
    for barrier in (NEAR_BARRIER, None):
        log.max_iterations = len(log.history) + descender.options.max_iterations
        with suppress(RateError):
            again = descender.descend(answer.course, log, mesh, margin, barrier)
        if again.result.status == "optimal":
            break
    return again


def _keeps_order(descender: Descender, answer: Answer) -> bool:
    """Whether a simulation of its plan has the same marks in the same order."""
    try:
        course = descender.follower.course(answer.setting)
        course.check_length()
        return descender.guess(course, answer.staging.mesh, MARGIN)[0].order == answer.staging.order
    except RateError:
        return False


def _steps_checked(follower: Follower, answer: Answer) -> tuple[Floats, Floats]:
    """Run each step by an adaptive integrator.

    Gives how far it ends from the solver's point, in the worst state and scenario, and times at which to cut the
    steps within which a guard is on the wrong side.
    """
    problem = follower.problem
    points = answer.staging.points
    setting = answer.setting
    time = answer.time
    guards = follower.automaton.guards
    controls = np.array([answer.values[each.name] for each in problem.controls]).reshape(-1, len(points)).T
    places = {each.name: index for index, each in enumerate(problem.parameters)}
    copies = [each.copies for each in answer.result.grid.layout.core.scenarios] or [{}]
    errors = np.zeros(len(points) - 1)
    trespasses = []
    for own, changed in zip(copies, [each.parameters for each in problem.scenarios] or [()], strict=True):
        states = np.column_stack([answer.values[own.get(each.name, each.name)] for each in problem.states])
        floors = np.maximum(_STATE_FLOOR * np.abs(states).max(axis=0), 1e-12)
        values = setting.values.copy()
        values[[places[name] for name, _ in changed]] = [value for _, value in changed]
        for index in (i for i in np.flatnonzero(np.diff(time) > 0).tolist() if points[i].share):
            mark = points[index].mark
            values[follower.first_mode :] = mark.values[follower.first_mode :]
            samples = time[index] + (time[index + 1] - time[index]) * _SAMPLES
            reached = follower.run(
                setting, (np.zeros(1), controls[index, None]), (time[index], states[index], values), samples
            )
            sizes = np.maximum(np.abs(states[index : index + 2]).max(axis=0), floors)
            errors[index] = max(errors[index], (np.abs(reached.states[-1] - states[index + 1]) / sizes).max())
            gaps = reached.outputs[:-1]
            modes = values[follower.first_guard :]
            whole = np.array([each.whole for each in guards], dtype=bool)
            beyond = np.where(whole, np.maximum(modes - gaps, gaps - modes - 1), (1 - 2 * modes) * gaps)
            # Next to a mark, the solver's own error decides the side.
            if (beyond[:, list(mark.watched)] > _GRAZING).any() and not (
                points[index].node.marks or points[index + 1].node.marks
            ):
                trespasses += samples[1:-1:2].tolist()
    return errors, np.array(trespasses)


def _splits(time: Floats, excesses: Floats) -> Floats:
    """The times that cut each step into enough parts, given its error over what is allowed."""
    parts = np.minimum(np.ceil(excesses ** (1 / _ORDER)), _MOST_PARTS).astype(np.intp)
    cuts = (np.linspace(time[k], time[k + 1], parts[k] + 1)[1:-1] for k in np.flatnonzero(parts > 1))
    return np.concatenate([np.empty(0), *cuts])


def _around_peaks(time: Floats, peaks: tuple[Peak, ...]) -> Floats:
    """A point at each peak within a step, and one on either side, since the peak may move."""
    found = []
    for peak in peaks:
        after = int(np.searchsorted(time, peak.time).clip(1, len(time) - 1))
        begin, end = time[after - 1 : after + 1].tolist()
        if peak.relative > AIM / 2 and min(peak.time - begin, end - peak.time) > 1e-3 * (end - begin):
            found += [(begin + peak.time) / 2, peak.time, (peak.time + end) / 2]
    return np.array(found)
