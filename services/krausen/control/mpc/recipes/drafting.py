"""Drafts a course as a `Plan`, on the times at which the plant is to be sampled.

Those are the marks at which something is ordered, the steps on which a control changes, and enough between them.
A control that follows a law gets the law's mean over each interval.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.control.move import Plan
from krausen.dynamics.breakpoints import SAME_TIME
from krausen.dynamics.recipes.automaton import Automaton
from krausen.dynamics.recipes.course import Course, Follower, Mark, RunSetting
from krausen.dynamics.recipes.mesh import EARLY, has_steps
from krausen.dynamics.recipes.orders import PHASE_NUMBER, count_of
from krausen.optimize.result import Series
from krausen.problem.expressions.terms import term
from krausen.problem.model import Problem
from krausen.problem.timetable import EventRun, event_run

# Where the two-point Gauss rule samples an interval.
_GAUSS = 0.5 + np.array([-1, 1]) / math.sqrt(12)
# As shares of the period: a sample for a condition comes this long after it is expected to be met, and after the last
# sample by the second at least. Else a plant that lags the model would be sampled ever faster.
_OVERSHOOT = 1e-4
SHORTEST_WAIT = 0.01


class Costates(NamedTuple):
    """Those of a solve, on its own times."""

    time: Floats
    values: Series


class Drafter:
    """`period` is the longest time between two samples."""

    def __init__(self, problem: Problem, automaton: Automaton, period: float) -> None:
        self._problem = problem
        self._automaton = automaton
        self._period = period
        self._states = [each.name for each in problem.states]
        in_force = (automaton.in_force.get(each.name, each.name) for each in problem.controls)
        self._follower = Follower(automaton, outputs=[*map(term, self._states), *map(term, in_force)])
        self._first_output = len(self._follower.problem.states) + len(automaton.guards)

    def plan(self, course: Course, costates: Costates, constants: dict[str, float]) -> Plan:
        """Raises RateError."""
        time = self._sample_times(course)
        count = len(self._states)
        inner = time[:-1, None] + np.diff(time)[:, None] * _GAUSS
        values = self._values(course, np.concatenate([time, inner.ravel()]))
        controls = values[len(time) :, count:].reshape(len(inner), len(_GAUSS), -1).mean(axis=1)
        middles = inner.mean(axis=1)
        phases = np.array([mark.phase for mark in course.marks])[_marks_at(course, middles)]
        for phase in np.unique(phases).tolist():
            laws = dict(self._automaton.stages[phase].phase.laws)
            chosen = [index for index, each in enumerate(self._problem.controls) if each.name not in laws]
            starts, rows = course.moves(phase)
            held = rows[np.maximum(np.searchsorted(starts, middles[phases == phase]) - 1, 0)]
            controls[np.ix_(phases == phase, chosen)] = held[:, chosen]
        return Plan(
            time=time,
            states=dict(zip(self._states, values[: len(time), :count].T.copy(), strict=True)),
            costates={name: np.interp(time, costates.time, each) for name, each in costates.values.items()},
            controls={
                each.name: controls[:, index].clip(each.min, each.max)
                for index, each in enumerate(self._problem.controls)
            },
            constants=constants,
            orders=({PHASE_NUMBER: phases + 1.0} if self._problem.phases else {}) | self._counts(course, middles),
        )

    def next_sample(self, course: Course, plan: Plan) -> float:
        now, due = plan.time[:2].tolist()
        causes = (mark.cause for mark in course.marks[1:] if mark.time == due and mark.cause is not None)
        if all(self._automaton.guards[cause].timer for cause in causes):
            return float(due)
        late = max(due + _OVERSHOOT * self._period, now + SHORTEST_WAIT * self._period)
        # A run that ends by the clock does not wait.
        return float(min(late, course.duration) if self._automaton.stages[-1].duration else late)

    def events(self, setting: RunSetting, mark: Mark) -> list[EventRun]:
        """The user's events at a mark."""
        moves = setting.plan.moves(mark.phase, mark.time)
        sides = [*(jump.before for jump in mark.jumps), mark.states]

        def named(states: Floats) -> dict[str, float]:
            found = self._follower.run(setting, moves, (mark.time, states, mark.values), np.array([mark.time]))
            return dict(zip(self._states, found.values[0, self._first_output :].tolist(), strict=False))

        return [
            event_run(self._problem.events[jump.event], mark.time, named(before), named(after))
            for jump, (before, after) in zip(mark.jumps, pairwise(sides), strict=True)
            if jump.event < len(self._problem.events)
        ]

    def _sample_times(self, course: Course) -> Floats:
        automaton = self._automaton
        now = course.marks[0].time
        slack = SAME_TIME * course.duration
        varies = [any(law.names for _, law in stage.phase.laws) for stage in automaton.stages]
        fixed = [now, course.duration, *(mark.time for mark in course.marks if mark.jumps or varies[mark.phase])]
        fixed += [limit.time for limit in automaton.timed_limits if now + slack < limit.time < course.duration - slack]
        time = np.unique(fixed)
        for phase in range(course.marks[0].phase, len(course.phases)):
            run = course.phases[phase]
            count = automaton.stages[phase].steps
            if has_steps(automaton, phase):
                steps = course.moves(phase)[0]
            else:
                steps = np.linspace(run.start, run.end, count if varies[phase] else 0, endpoint=False)
            steps = steps[(steps > now) & (steps < run.end)]
            # A step that is nearly due begins at once. Near another sample, one is no more than rounding.
            early = EARLY * min((run.end - run.start) / count, self._period)
            gaps = np.abs(steps[:, None] - time).min(axis=1)
            time = np.union1d(time, steps[(steps > now + early) & (gaps > SHORTEST_WAIT * early)])
        parts = np.maximum(np.ceil(np.diff(time) / self._period - EARLY), 1).astype(np.intp)
        cut = (np.linspace(*span, part, endpoint=False) for span, part in zip(pairwise(time), parts, strict=True))
        return np.concatenate([*cut, time[-1:]])

    def _values(self, course: Course, times: Floats) -> Floats:
        """The user's states and the controls in force, after any events at each time."""
        values = np.empty((len(times), len(self._states) + len(self._problem.controls)))
        owners = _marks_at(course, times)
        for index in np.unique(owners).tolist():
            mark = course.marks[index]
            start = mark.time, mark.states, mark.values
            found = self._follower.run(course.setting, course.moves(mark.phase), start, times[owners == index])
            values[owners == index] = found.values[:, self._first_output :]
        return values

    def _counts(self, course: Course, times: Floats) -> Series:
        outset = course.setting.outset
        counts = {}
        for index, event in enumerate(self._problem.events):
            if event.when:
                happened = np.cumsum([sum(jump.event == index for jump in mark.jumps) for mark in course.marks])
                counts[count_of(event)] = happened[_marks_at(course, times)] + float(
                    outset.counts[index] if outset else 0
                )
        return counts


def _marks_at(course: Course, times: Floats) -> NDArray[np.intp]:
    """For each time, the last mark by then."""
    return np.searchsorted([mark.time for mark in course.marks], times, side="right") - 1
