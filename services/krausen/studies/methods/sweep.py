"""A sweep: the optimum at each point of a grid.

The grid is walked as a snake, so that each case has a neighbour before it. A task is one stretch of that walk. Both of
its ends get a whole search, and the cases between start from their neighbours. Where that shows two optima, by a jump
or because a search beats the neighbour's answer, the better is followed in both directions for as long as it wins,
and the stretches on either side get a search in their middle too.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from krausen.base.errors import InputError
from krausen.base.messages import counted
from krausen.optimize.multistart.executor import Progress
from krausen.optimize.options import SearchOptions
from krausen.problem.model import Problem
from krausen.studies.checks import in_case
from krausen.studies.methods.continuation import SolvedCase, solved_afresh, solved_from
from krausen.studies.result import StudyStatus, Sweep, SweepCase
from krausen.studies.sizes import sweep_tasks
from krausen.studies.stages import Brief, StudyMethod, StudyStage, Tick

# Objectives within this share of each other are as good.
_AS_GOOD = 2e-5
# A plan that changes by this share of its size, and by this many times the change before, has jumped.
_JUMP = 0.05
_SUDDEN = 3.0


class SweepMethod(StudyMethod):
    def first_stage(self) -> StudyStage:
        return StudyStage("cases", sweep_tasks(self.spec))

    def run(self, stage: str, brief: Brief, index: int, tick: Tick) -> list[tuple[int, SweepCase]]:
        """The rows of one stretch, each with its place in the grid."""
        axes = self.spec.vary
        shape = [len(axis.values) for axis in axes]
        orders = [np.argsort(axis.values, kind="stable") for axis in axes]
        first, last = (math.prod(shape) * edge // sweep_tasks(self.spec) for edge in (index, index + 1))
        cells = [
            [order[i] for order, i in zip(orders, _snake(step, shape), strict=True)] for step in range(first, last)
        ]
        cases = [{axis.name: axis.values[i] for axis, i in zip(axes, cell, strict=True)} for cell in cells]
        rows = _CaseWalk(self.problem, cases, self.search_options, lambda _: tick()).solved()
        places = np.ravel_multi_index(tuple(np.transpose(cells)), shape).tolist()
        return [(place, replace(row, values=values)) for place, row, values in zip(places, rows, cases, strict=True)]

    def result(self, stage: StudyStage, *, finished: bool) -> Sweep | None:
        cases = [row for _, row in sorted(pair for output in stage.tally.get("outputs", ()) for pair in output)]
        if not cases:
            return None
        statuses = [case.status for case in cases]
        status: StudyStatus = "done" if finished else "partial"
        message = f"{statuses.count('optimal'):,} of {counted(len(cases), 'case')} have an optimum."
        if finished and "optimal" not in statuses:
            status = "not_converged" if "not_converged" in statuses else "infeasible"
            message += f" In the first: {cases[0].message}"
        return Sweep(
            name=self.problem.name,
            status=status,
            message=message,
            warnings=self.spec.warnings,
            axes={axis.name: axis.values for axis in self.spec.vary},
            cases=tuple(cases),
        )


def _snake(step: int, shape: list[int]) -> list[int]:
    """The cell at this step of a walk in which each axis turns back at its ends."""
    cell = []
    for length in reversed(shape):
        step, along = divmod(step, length)
        cell.append(length - 1 - along if step % 2 else along)
    return cell[::-1]


class _CaseWalk:
    """One stretch of cases, each a neighbour of the last, with the best answer that each has so far."""

    def __init__(
        self,
        problem: Problem,
        cases: list[dict[str, float]],
        options_for: Callable[[Problem], SearchOptions],
        progress: Progress,
    ) -> None:
        self._problem = problem
        self._cases = cases
        self._options_for = options_for
        self._progress = progress
        self._sign = -1 if problem.objective and problem.objective.sense == "maximize" else 1
        self._best: dict[int, SolvedCase] = {}
        self._searched: set[int] = set()

    def solved(self) -> list[SweepCase]:
        count = len(self._cases)
        for index in range(count):
            if not (index and self._continue(index - 1, index)):
                self._search(index)
            if index and (self._has_jumped(index) or index in self._searched):
                self._spread(index, -1)
        suspects = [index for index in range(1, count) if self._has_jumped(index)]
        doubtful = [(0, count - 1)] if self._search(count - 1) or suspects else []
        while doubtful:
            first, last = doubtful.pop()
            middle = (first + last) // 2
            if first < middle and self._search(middle):
                doubtful += pairwise((first, middle, last))
        return [self._best[index].row for index in range(count)]

    def _search(self, index: int) -> bool:
        """Give a case a whole search, and pass on what that finds. Says whether it beat an earlier answer."""
        if index in self._searched:
            return False
        self._searched.add(index)
        had_answer = index in self._best
        try:
            problem = in_case(self._problem, self._cases[index])
            found = solved_afresh(problem, self._options_for(problem), self._progress)
        except InputError as error:
            found = SolvedCase(SweepCase({}, "not_converged", None, error.reason))
        if not (self._offer(index, found) and had_answer):
            return False
        self._spread(index, -1)
        self._spread(index, 1)
        return True

    def _continue(self, source: int, index: int) -> bool:
        """Start a case from a neighbour's answer. Says whether that gave it a better one."""
        try:
            problem = in_case(self._problem, self._cases[index])
            found = solved_from(self._best[source], problem, self._options_for(problem), self._progress)
        except InputError:
            return False
        return found is not None and self._offer(index, found)

    def _spread(self, index: int, direction: int) -> None:
        while index + direction in self._best and self._continue(index, index + direction):
            index += direction

    def _offer(self, index: int, found: SolvedCase) -> bool:
        """Keep the better answer. Says whether this one is clearly so."""
        held = self._best.get(index)
        new, old = found.row.objective, held.row.objective if held else None
        if held is None or (new is not None and old is None):
            self._best[index] = found
            return True
        if new is None or old is None or self._sign * new >= self._sign * old:
            return False
        self._best[index] = found
        return abs(new - old) > _AS_GOOD * max(abs(old), 1e-4)

    def _has_jumped(self, index: int) -> bool:
        change = self._change(index)
        return change > _JUMP and (index < 2 or change > _SUDDEN * self._change(index - 1)) and not self._turns(index)

    def _turns(self, index: int) -> bool:
        """Whether this step is along another axis than the last, so that their sizes differ anyway."""
        moved = [[a[x] != b[x] for x in a] for a, b in pairwise(self._cases[max(index - 2, 0) : index + 1])]
        return moved[0] != moved[-1]

    def _change(self, index: int) -> float:
        old, new = self._best[index - 1].shape, self._best[index].shape
        if old is None or new is None:
            return 0.0
        sizes = np.maximum(np.abs(old), np.abs(new)).mean(axis=1) + 1e-12
        return float((np.abs(new - old).mean(axis=1) / sizes).max())


METHOD = SweepMethod
