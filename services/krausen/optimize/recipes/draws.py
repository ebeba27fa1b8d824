"""The plans that a recipe's descents start from: the file's own, and then seeded random ones."""

import math
from collections.abc import Iterator

import numpy as np

from krausen.base.errors import InputError
from krausen.base.typing import Floats
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.automaton import Automaton
from krausen.dynamics.recipes.course import Course, Follower, RunSetting
from krausen.dynamics.recipes.mesh import MeshOptions, has_steps
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.optimize.analysis.infeasibility import unmet_constraints
from krausen.optimize.multistart.guesses import is_feed_like, level_at, reach_of
from krausen.optimize.recipes.descent import MARGIN, Descender
from krausen.problem.model import Control, Parameter, default_value
from krausen.problem.timetable import PhaseRun

# A start is the draw that misses its limits by least, of at most this many. One that keeps them all is taken at once.
_DRAWS = 5
# Where the file gives no guess, these fractions of a feed's reach are tried.
_LADDER = (0.5, 0.15, 0.05, 0.01, 1e-3, 0.99)
# Stated values are moved by this share of their size, so that two marks do not coincide by chance.
_NUDGE = 1e-3 / math.pi
# A value without bounds is drawn within this factor of its guess.
_FACTOR = 3.0


def shape_of(start: int) -> str:
    return "levels" if start else "guess"


def first_course(descender: Descender, start: int) -> Course:
    """The course that a start begins from. Raises InputError if none of its draws can be simulated."""
    follower = descender.follower
    random = np.random.default_rng([descender.options.seed, start])
    settings = (_drawn(follower, random) for _ in range(_DRAWS)) if start else _stated(follower)
    found: list[tuple[float, Course]] = []
    failures: list[InputError] = []
    for setting in settings:
        try:
            course = follower.course(setting)
            course.check_length()
            _, guess = descender.guess(course, MeshOptions(), MARGIN)
        except RateError as error:
            failures.append(error)
            continue
        unmet = unmet_constraints(guess.grid, guess.points)
        misses = sum(
            math.log1p(each.miss / (abs(abs(each.reached) - each.miss) or abs(each.reached) or 1)) for each in unmet
        )
        if not misses:
            return course
        found.append((misses, course))
    if not found:
        raise failures[0]
    return min(found, key=lambda each: each[0])[1]


def _stated(follower: Follower) -> Iterator[RunSetting]:
    problem = follower.automaton.problem

    def nudged(index: int, each: Parameter) -> float:
        room = max(each.max - each.value, each.min - each.value, key=abs)
        return each.value + math.copysign(min(abs(each.value), abs(room)), room) * _NUDGE / math.sqrt(1 + index)

    def level(control: Control, fraction: float) -> float:
        rest, reach = reach_of(control)
        is_open = control.guess is None and control.min < control.max and not control.min < 0 < control.max
        return rest + reach * fraction if is_open and is_feed_like(control) else default_value(control)

    values = np.array([nudged(i, each) if each.optimize else each.value for i, each in enumerate(problem.parameters)])
    for levels in dict.fromkeys(tuple(level(each, fraction) for each in problem.controls) for fraction in _LADDER):
        yield RunSetting(RecipePlan(np.zeros(1), np.array([levels])), values)


def _drawn(follower: Follower, random: np.random.Generator) -> RunSetting:
    automaton = follower.automaton
    parameters = automaton.problem.parameters
    values = np.array([_value_of(each, random) if each.optimize else each.value for each in parameters])
    named = {each.name: value for each, value in zip(parameters, values.tolist(), strict=True)}
    runs: list[PhaseRun] = []
    starts = []
    rows = []
    for phase, stage in enumerate(automaton.stages):
        begin = runs[-1].end if runs else 0.0
        length = named.get(stage.duration or "") or automaton.problem.horizon.duration / len(automaton.stages)
        runs.append(PhaseRun(stage.phase.name, begin, begin + length))
        # Where a condition ends a phase, its steps are not known ahead.
        count = stage.steps if stage.duration and has_steps(automaton, phase) else 1
        starts.append(begin + length * np.arange(count) / count)
        rows.append(_levels(automaton, count, random))
    return RunSetting(RecipePlan(np.concatenate(starts), np.concatenate(rows), tuple(runs)), values)


def _value_of(parameter: Parameter, random: np.random.Generator) -> float:
    reach = _FACTOR * (abs(parameter.value) or 1.0)
    low = parameter.min if math.isfinite(parameter.min) else parameter.value - reach
    high = parameter.max if math.isfinite(parameter.max) else parameter.value + reach
    return random.uniform(low, high)


def _levels(automaton: Automaton, steps: int, random: np.random.Generator) -> Floats:
    """Each control at up to three random levels."""
    columns = [np.empty((steps, 0))]
    for control in automaton.problem.controls:
        count = int(random.integers(1, 4))
        stretches = np.searchsorted(
            np.sort(random.uniform(size=count - 1)), np.arange(steps) // control.hold * control.hold / steps
        )
        levels = (
            level_at(control, random.uniform(size=count), random)
            if control.min < control.max
            else np.full(count, control.min)
        )
        columns.append(levels[stretches, None])
    return np.hstack(columns)
