"""The solver's points along a course, and the *segments* into which its marks cut them.

The solver may stretch a segment, whose points keep their shares of it. What ends a segment has to happen there.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.recipes.automaton import Automaton
from krausen.dynamics.recipes.course import Course, Jump, Mark
from krausen.problem.dependencies import Dependencies

# As a share of the duration: times this close are one.
_SAME_TIME = 1e-8
# A segment is cut at these shares, as far as its own steps do not cut it finer. Transients follow marks and cause them.
_ENDS = 0.5 ** np.arange(1, 5) / 12
_SHARES = np.sort(np.concatenate([_ENDS, np.arange(1, 12) / 12, 1 - _ENDS]))
# A segment shorter than this share of the duration is cut only in half.
_SHORT = 0.012
# A course that starts in mid-run early by this share of a step, and of the time between samples, starts with that step.
EARLY = 0.2


@dataclass(frozen=True, eq=False)
class MeshOptions:
    """How a course is meshed."""

    # Whether the ends of a phase's steps end segments. If not they float: they stretch with the marks around them,
    # which then may move by many steps in one solve.
    anchored: bool = False
    # The times of more points.
    extra: Floats = field(default_factory=lambda: np.empty(0))
    # For a start in mid-run: the controls that are in force, and by its text a penalty that softens each hard limit.
    previous: Mapping[str, float] = field(default_factory=dict)
    penalties: Mapping[str, float] = field(default_factory=dict)
    # The longest time between its samples.
    period: float = math.inf


@dataclass(eq=False)
class Node:
    """A time at which the solver has a point, or several."""

    time: float
    # Those that fall on it.
    marks: list[Mark] = field(default_factory=list)
    # What it is held to, if it ends a segment: a guard's crossing, its time, or its share of its phase.
    guard: int | None = None
    is_fixed: bool = False
    is_anchored: bool = False
    # The step of its phase that starts here.
    step: int | None = None
    is_extra: bool = False

    @property
    def ends_segment(self) -> bool:
        return self.guard is not None or self.is_fixed or self.is_anchored


class Point(NamedTuple):
    """A point of the solver, and the step from it."""

    node: Node
    # The mark whose modes hold there.
    mark: Mark
    segment: int
    # The step's share of its segment. One of no length is a `jump`, or else an *arrival*: the end of the step before,
    # still under that step's controls and modes.
    share: float
    jump: Jump | None = None
    is_arrival: bool = False


def has_steps(automaton: Automaton, phase: int) -> bool:
    """Whether a phase's steps matter to a solve: a control changes on them, or a limit holds or costs on them alone."""
    stage = automaton.stages[phase]
    laws = dict(stage.phase.laws)
    chosen = any(each.min < each.max and each.name not in laws for each in automaton.problem.controls)
    limits = (*automaton.problem.path_constraints, *stage.constraints)
    return stage.steps > 1 and (chosen or any(each.penalty or each.relation == "==" for each in limits))


def fixed_times(automaton: Automaton, until: float) -> Floats:
    """The times of events, tables' rows and timed limits, sorted. Those that go on for ever reach beyond `until`."""
    problem = automaton.problem
    times = [np.array(each.times) for part in (problem.events, problem.inputs) for each in part]
    times += [np.arange(each.times[-1], until + 2 * each.every, each.every) for each in problem.events if each.every]
    return np.unique(np.concatenate([*times, [limit.time for limit in automaton.timed_limits]]))


def points_along(course: Course, options: MeshOptions) -> tuple[list[Point], Floats]:
    """The points, and the length of each segment."""
    nodes = _nodes(course, options)
    ends = [0, *(index for index, node in enumerate(nodes) if index and node.ends_segment)]
    lengths = np.diff([nodes[index].time for index in ends])
    every_step_arrives = _limits_read_controls(course.automaton)
    mark = nodes[0].marks[0]
    # The first step has no length. It puts in the initial values that are optimised.
    first = mark.jumps[0] if mark.jumps else Jump(0, mark.values, mark.states)
    points = [Point(nodes[0], mark, 0, 0.0, first._replace(event=-1))]
    segment = 0
    for node, following in zip(nodes, [*nodes[1:], None], strict=True):
        arrives = node.ends_segment or node.marks or (every_step_arrives and node.step is not None)
        if arrives and node is not nodes[0]:
            points.append(Point(node, mark, segment, 0.0, is_arrival=True))
        points += [Point(node, mark, segment, 0.0, jump) for each in node.marks for jump in each.jumps]
        mark = node.marks[-1] if node.marks else mark
        if following and node.ends_segment and node is not nodes[0]:
            segment += 1
        points.append(Point(node, mark, segment, (following.time - node.time) / lengths[segment] if following else 0.0))
    return points, lengths


def _limits_read_controls(automaton: Automaton) -> bool:
    problem = automaton.problem
    limits = (*problem.path_constraints, *(each for stage in automaton.stages for each in stage.phase.constraints))
    read = Dependencies(problem)([side for each in limits for side in (each.left, each.right)])
    return any(name in read or automaton.in_force.get(name) in read for name in (x.name for x in problem.controls))


def _nodes(course: Course, options: MeshOptions) -> list[Node]:
    automaton = course.automaton
    slack = _SAME_TIME * course.duration
    found = [Node(mark.time, [mark], guard=mark.cause) for mark in course.marks]
    given = fixed_times(automaton, course.duration)
    begin = course.marks[0].time
    given = given[(given > (begin and begin + slack)) & (given <= course.duration + slack)]
    found += [Node(time, is_fixed=True) for time in given.tolist()]
    inner = np.array([node.time for node in found if node.ends_segment])
    for phase, (run, stage) in enumerate(zip(course.phases, automaton.stages, strict=True)):
        if run.end - max(run.start, begin) > slack:
            steps = stage.steps if has_steps(automaton, phase) else 1
            anchored = options.anchored and bool(((inner > run.start + slack) & (inner < run.end - slack)).any())
            width = (run.end - run.start) / steps
            first = min(int((max(begin - run.start, 0.0) + EARLY * min(width, options.period)) / width), steps - 1)
            found.append(Node(max(run.start, begin), step=first))
            found += [
                Node(run.start + (run.end - run.start) * step / steps, step=step, is_anchored=anchored)
                for step in range(first + 1, steps)
            ]
    nodes = _merged(found, slack)
    if not nodes[-1].ends_segment:
        # A step of a table, or a move, ended the run.
        nodes[-1].is_fixed = True
    extra = options.extra[(options.extra > begin) & (options.extra < course.duration)]
    cuts = [Node(time) for time in _cuts(nodes, course.duration).tolist()]
    return _merged([*nodes, *cuts, *(Node(time, is_extra=True) for time in extra.tolist())], slack)


def _cuts(nodes: list[Node], duration: float) -> Floats:
    times = np.array([node.time for node in nodes])
    ends = [nodes[0].time, *(node.time for node in nodes[1:] if node.guard is not None or node.is_fixed)]
    found = []
    for begin, end in pairwise(ends):
        shares = _SHARES if end - begin > _SHORT * duration else np.array([0.5])
        cuts = begin + (end - begin) * shares
        after = np.searchsorted(times, cuts).clip(1, len(times) - 1)
        room = np.minimum(times[after] - cuts, cuts - times[after - 1])
        found.append(cuts[room > 0.4 * (end - begin) * np.diff(shares, prepend=0.0)])
    return np.concatenate(found)


def _merged(nodes: list[Node], slack: float) -> list[Node]:
    """In the order of time, with one node for those that coincide. Only one thing can hold it."""
    merged: list[Node] = []
    for node in sorted(nodes, key=lambda each: each.time):
        if not merged or node.time - merged[-1].time > slack:
            merged.append(replace(node, marks=list(node.marks)))
            continue
        last = merged[-1]
        last.marks += node.marks
        last.guard = node.guard if last.guard is None else last.guard
        last.is_fixed = (last.is_fixed or node.is_fixed) and last.guard is None
        last.is_anchored = (last.is_anchored or node.is_anchored) and last.guard is None and not last.is_fixed
        last.step = node.step if last.step is None else last.step
    return merged
