"""Plans again with controls that have `values`: the rounded relaxed plan competes with the one that is in force."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.recipes.course import Course, Follower
from krausen.dynamics.recipes.mesh import EARLY, MeshOptions
from krausen.optimize.multistart.selection import best_of
from krausen.optimize.recipes.descent import Answer
from krausen.optimize.stepped.rounding import rounded
from krausen.problem.model import Control

Descend = Callable[[Follower, Course], Answer]
# For each control with values, one on each step through all the phases.
_Fixed = dict[str, tuple[float, ...]]


def stepped_answer(
    follower: Follower, course: Course, descend: Descend, mesh: MeshOptions, dwelt: Mapping[str, float]
) -> Answer:
    """`dwelt` says for how long each control has been in force."""
    controls = [each for each in follower.problem.controls if each.values]
    kept = {each.name: _nearest(each, _on_steps(course, each, mesh.period)[0]) for each in controls}
    answers = [descend(_with_fixed(follower, kept), course)]
    relaxed = descend(follower, course)
    if relaxed.result.status == "optimal":
        free = follower.course(relaxed.setting)
        fresh = {x.name: _rounded(free, x, mesh, dwelt.get(x.name, 0.0)) for x in controls}
        if fresh != kept and free.duration > free.marks[0].time:
            answers.append(descend(_with_fixed(follower, fresh), free))
    return answers[best_of([each.result for each in answers])]


def _on_steps(course: Course, control: Control, period: float) -> tuple[Floats, Floats]:
    """A control's value on each step, and how much of the step is still to come."""
    now = course.marks[0].time
    column = [each.name for each in course.automaton.problem.controls].index(control.name)
    values = []
    widths = []
    for phase, (stage, run) in enumerate(zip(course.automaton.stages, course.phases, strict=True)):
        edges = np.linspace(run.start, run.end, stage.steps + 1)
        edges[:-1][edges[:-1] < now + EARLY * min(edges[1] - edges[0], period) * (run.start < now)] = now
        edges = np.maximum(edges, now)
        starts, rows = course.moves(phase)
        values.append(rows[np.maximum(np.searchsorted(starts, (edges[:-1] + edges[1:]) / 2) - 1, 0), column])
        widths.append(np.diff(edges))
    return np.concatenate(values), np.concatenate(widths)


def _nearest(control: Control, values: Floats) -> tuple[float, ...]:
    return tuple(np.array(control.values)[np.abs(values[:, None] - control.values).argmin(axis=1)].tolist())


def _rounded(course: Course, control: Control, mesh: MeshOptions, dwelt: float) -> tuple[float, ...]:
    previous = mesh.previous.get(control.name)
    values, widths = _on_steps(course, control, mesh.period)
    ahead = widths > 0
    wanted = values[ahead]
    widths = widths[ahead]
    may_move = np.ones(len(wanted))
    if previous in control.values:
        # What is in force goes first, as a step that cannot be changed.
        wanted = np.append(previous, wanted)
        widths = np.append(dwelt, widths)
        may_move = np.append(0.0, may_move)
    if ahead.any():
        start = replace(control, previous=previous if previous in control.values else None)
        values[ahead] = rounded(start, wanted, widths, may_move)[-int(ahead.sum()) :]
    return _nearest(control, values)


def _with_fixed(follower: Follower, fixed: _Fixed) -> Follower:
    """The same compiled model, for stagings in which these controls are given."""
    given = copy(follower)
    controls = tuple(replace(each, fixed=fixed.get(each.name, ())) for each in follower.problem.controls)
    given.problem = replace(follower.problem, controls=controls)
    return given
