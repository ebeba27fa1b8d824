"""The states and outputs along a course, with exact derivatives by the chosen parameters and the initial states.

A guard g keeps its value along its mark, so the mark's time T moves by dT = -(g_x S + g_p)/(g_x f + g_t), where S are
the derivatives of the states and f their rates. A later mark gives the old rates more time, and the new ones less
(Galan, Feehery and Barton 1999).
"""

from functools import cached_property

import casadi as ca
import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME
from krausen.dynamics.recipes.course import Course, Follower, Mark
from krausen.dynamics.sensitivity.model import SensitivityResult
from krausen.dynamics.symbolic import column, evaluate_into


class CourseSampler:
    """Samples the courses of one follower."""

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._chosen = follower.model.chosen

    def along(self, course: Course, times: Floats, *, derivatives: bool = False) -> SensitivityResult:
        """The states, the guards' gaps and the outputs at these times. At a mark they are those after it.

        The Jacobian is by the chosen parameters, and then by all the initial states.
        """
        follower = self._follower
        marks = course.marks
        count = len(marks[0].states)
        chosen = len(self._chosen)
        slack = SAME_TIME * follower.problem.horizon.duration
        stretches = np.searchsorted([mark.time for mark in marks], times + slack, side="right") - 1
        values = np.empty((len(times), follower.model.rows))
        jacobian = np.empty((*values.shape, chosen + count if derivatives else 0))
        # The derivatives of the chosen parameters and of the states, by the same at time 0.
        so_far = np.eye(chosen + count)
        arrived = marks[0].states
        steps = 0
        for index, mark in enumerate(marks[: stretches.max() + 1]):
            if derivatives:
                so_far = self._across(course, marks[max(index - 1, 0)], mark, arrived, so_far)
            wanted = stretches == index
            end = marks[min(index + 1, len(marks) - 1)].time
            run = follower.run(
                course.setting,
                course.moves(mark.phase),
                (mark.time, mark.states, mark.values),
                np.append(np.maximum(times[wanted], mark.time), end),
                derivatives=derivatives,
            )
            steps += run.steps
            values[wanted] = run.values[:-1]
            arrived = run.states[-1]
            if derivatives:
                jacobian[wanted] = run.jacobian[:-1] @ so_far
                so_far[chosen:] = run.jacobian[-1, :count] @ so_far
        return SensitivityResult(values, jacobian, count, steps)

    def _across(self, course: Course, last: Mark, mark: Mark, arrived: Floats, so_far: Floats) -> Floats:
        """The derivatives after a mark. The time, which moves with it, is carried as one more row."""
        chosen = len(self._chosen)
        moved = np.vstack([so_far, np.zeros(len(so_far))])

        def linearised(which: int, phase: int, states: Floats, values: Floats) -> tuple[Floats, Floats]:
            function = self._linearisations[which]
            arguments = self._follower.arguments(course.setting, course.moves(phase), mark.time, states, values)
            value = np.empty(function.nnz_out(0))
            slopes = np.empty((len(value), len(moved)))
            evaluate_into(function, arguments, [value, slopes])
            return value, slopes

        def flow(at: Mark, states: Floats) -> Floats:
            return np.concatenate([np.zeros(chosen), linearised(-1, at.phase, states, at.values)[0], [1.0]])

        if mark.cause is not None:
            before = flow(last, arrived)
            slopes = linearised(-2, last.phase, arrived, last.values)[1][mark.cause]
            with np.errstate(all="ignore"):
                # A guard that is only grazed has no derivative.
                moved += np.outer(before, np.nan_to_num(-(slopes @ moved) / (slopes @ before), posinf=0, neginf=0))
        for jump in mark.jumps:
            moved[chosen:-1] = linearised(jump.event, last.phase, jump.before, jump.values)[1] @ moved
        if mark.cause is not None:
            moved -= np.outer(flow(mark, mark.states), moved[-1])
        return moved[:-1]

    @cached_property
    def _linearisations(self) -> list[ca.Function]:
        """Each event, the gaps and the rates, with Jacobians by the chosen parameters, the states and the time."""
        follower = self._follower
        symbols = follower.symbols
        by = column([*(follower.parameters[index] for index in self._chosen), symbols.states, symbols.time])
        rates = column(symbols.scope(state.rate) for state in follower.problem.states)
        return [follower.function(each, ca.jacobian(each, by).T) for each in (*follower.after, follower.gaps, rates)]
