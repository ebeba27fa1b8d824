"""A Pareto front by the epsilon-constraint method (Haimes, Lasdon and Wismer 1971).

The objective is optimised while the second goal is held to a *level*. That follows the front where it is not convex.

The ends come first. Each later round lays even steps along the front as far as it is known, with both goals scaled to
their ranges, and solves at the levels that have no point near them yet.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from krausen.base.messages import counted
from krausen.base.typing import Floats
from krausen.estimate.fitting.inputs.checks import measured_expression
from krausen.optimize.solve import solve
from krausen.problem.expressions.expression import Constraint
from krausen.problem.expressions.terms import term
from krausen.problem.model import Definition, Objective, Parameter
from krausen.studies.result import FrontPoint, StudyStatus, Tradeoff
from krausen.studies.stages import Brief, StudyMethod, StudyStage, Tick, solve_options

_SECOND = "the second goal"
_LEVEL = "its level"
_MAX_ROUNDS = 5
# A point serves a place that is within this share of the spacing.
_NEAR = 0.08
# As shares of the second goal's range: the room left at its best, where no plan has any, and what counts as the same.
_ROOM = 1e-6
_SAME = 1e-4
# Goals that differ by less than this share of their size between the two ends do not conflict.
_NO_CONFLICT = 1e-6


class LevelSolve(NamedTuple):
    """One solve. Its level, like all the figures here, has the sign that makes less better."""

    level: float | None
    point: FrontPoint
    message: str


class TradeoffMethod(StudyMethod):
    def first_stage(self) -> StudyStage:
        return StudyStage("ends", 2, tally={"round": 0})

    def run(self, stage: str, brief: Brief, index: int, tick: Tick) -> LevelSolve:
        problem = self.problem
        second = measured_expression(problem, self.spec.second)
        changed = replace(problem, definitions=(*problem.definitions, Definition(_SECOND, second)))
        level = None if stage == "ends" else float(brief["levels"][index])
        if level is not None:
            # As a parameter, it needs no compiling of its own.
            limit = Constraint(_SECOND, second, ">=" if self.spec.maximize_second else "<=", term(_LEVEL))
            parameters = (*problem.parameters, Parameter(_LEVEL, self._signs[1] * level, -np.inf, np.inf))
            changed = replace(changed, parameters=parameters, final_constraints=(*problem.final_constraints, limit))
        elif index:
            changed = replace(changed, objective=Objective(self._sense, second, None))
        result = solve(changed, **solve_options(self.spec), progress=lambda _: tick())
        point = FrontPoint(
            objective=result.objective,
            second=float(result.outputs[_SECOND][-1]) if result.status == "optimal" else None,
            status=result.status,
            time=result.time,
            controls=result.controls,
            states=result.states,
            parameters={name: value for name, value in result.parameters.items() if name != _LEVEL},
            phases=result.phases,
        )
        return LevelSolve(level, point, result.message)

    def next_stage(self, stage: StudyStage) -> StudyStage | None:
        solves: list[LevelSolve] = stage.tally["outputs"]
        rounds = stage.tally["round"]
        if rounds == _MAX_ROUNDS or not self._conflict(solves):
            return None
        loosest, best = (self._signs[1] * (each.point.second or 0.0) for each in solves[:2])
        span = loosest - best
        if not rounds:
            levels = np.linspace(best + _ROOM * span, loosest, self.spec.points)[:-1]
        else:
            front, lengths = self._front(solves)
            places = np.linspace(0, lengths[-1], self.spec.points)
            lacking = np.abs(places[:, None] - lengths).min(axis=1) > _NEAR * places[1]
            levels = self._levels_at(places[lacking], front, lengths, solves)
            if solves[2].point.status != "optimal":
                # The very end may have too little room.
                levels = np.append(levels, best + span * 1e-3 * 3.0 ** (rounds - 1))
            tried = np.array([each.level for each in solves[2:]])
            levels = levels[np.abs(levels[:, None] - tried).min(axis=1) > _ROOM * span]
        tally = {"outputs": solves, "round": rounds + 1}
        return StudyStage("levels", len(levels), {"levels": levels}, tally) if levels.size else None

    def result(self, stage: StudyStage, *, finished: bool) -> Tradeoff | None:
        solves: list[LevelSolve] = stage.tally.get("outputs", [])
        if len(solves) < 2:
            return None
        status: StudyStatus = "done" if finished else "partial"
        warnings = list(self.spec.warnings)
        points = [solves[0].point]
        if failed := [
            (end, x) for end, x in zip(("objective", "second goal"), solves, strict=False) if x.point.second is None
        ]:
            status = "infeasible" if failed[0][1].point.status == "infeasible" else "not_converged"
            message = f"The {failed[0][0]} alone has no optimum, so the front has no end. {failed[0][1].message}"
        elif not self._conflict(solves):
            message = "The goals do not conflict: the best objective has the best second goal too."
        else:
            front, lengths = self._front(solves)
            places = np.linspace(0, lengths[-1], self.spec.points)
            points = [front[index].point for index in _nearest_distinct(lengths, places)]
            message = f"The front has {counted(len(points), 'point')}, from {counted(len(solves), 'solve')}."
            if unsolved := sum(each.point.status != "optimal" for each in solves):
                warnings.append(f"{unsolved} of the solves found no optimum, so the front may have holes.")
            if finished and len(points) < self.spec.points:
                warnings.append(f"Only {len(points)} distinct points were found, of the {self.spec.points} asked for.")
        goal = f"{self._sense} {self.spec.second}"
        name = self.problem.name
        return Tradeoff(
            name=name, status=status, message=message, warnings=tuple(warnings), goal=goal, points=tuple(points)
        )

    @property
    def _sense(self) -> Literal["minimize", "maximize"]:
        return "maximize" if self.spec.maximize_second else "minimize"

    @property
    def _signs(self) -> Floats:
        goal = self.problem.objective
        return np.where([bool(goal and goal.sense == "maximize"), self.spec.maximize_second], -1.0, 1.0)

    def _costs(self, solves: list[LevelSolve]) -> Floats:
        return np.array([(each.point.objective, each.point.second) for each in solves], dtype=np.float64) * self._signs

    def _conflict(self, solves: list[LevelSolve]) -> bool:
        loosest, best = self._costs(solves[:2])[:, 1]
        return bool(loosest - best > _NO_CONFLICT * max(abs(loosest), abs(best), 1e-2))

    def _front(self, solves: list[LevelSolve]) -> tuple[list[LevelSolve], Floats]:
        """The points that no other beats, from the best objective on, and the length of the front up to each."""
        known = [each for each in (solves[0], *solves[2:]) if each.point.status == "optimal"]
        costs = self._costs(known)
        scaled = costs / np.maximum(np.ptp(costs, axis=0), _NO_CONFLICT * np.abs(costs).max(axis=0) + 1e-300)
        kept: list[int] = []
        for index in np.argsort(scaled[:, 1], kind="stable").tolist():
            # A looser level must buy something, and a point that is all but the last one is that one.
            if not kept or scaled[index, 0] < scaled[kept[-1], 0] - _ROOM:
                if kept and np.abs(scaled[index] - scaled[kept[-1]]).max() < _SAME:
                    continue
                kept.append(index)
        kept.reverse()
        front = [known[index] for index in kept]
        steps = np.linalg.norm(np.diff(scaled[kept], axis=0), axis=1)
        levels = costs[kept, 1]
        open_shares = (levels[:-1] - self._beaten_up_to(front, solves)[1:]) / (levels[:-1] - levels[1:] + 1e-300)
        return front, np.append(0.0, np.cumsum(steps * open_shares.clip(1e-3, 1)))

    def _beaten_up_to(self, front: list[LevelSolve], solves: list[LevelSolve]) -> Floats:
        """For each point, the loosest level that was tried before the next point and gave nothing new: a gap."""
        levels = self._costs(front)[:, 1]
        tried = np.array([-np.inf, *(each.level for each in solves[2:])])
        margin = _SAME * (levels[0] - levels[-1])
        return np.array(
            [max(x, tried[tried < above - margin].max()) for x, above in zip(levels, [-1e300, *levels], strict=False)]
        )

    def _levels_at(self, places: Floats, front: list[LevelSolve], lengths: Floats, solves: list[LevelSolve]) -> Floats:
        if len(front) < 2:
            return np.empty(0)
        after = np.searchsorted(lengths, places).clip(1, len(front) - 1)
        shares = (places - lengths[after - 1]) / (lengths[after] - lengths[after - 1])
        loose = self._costs(front)[after - 1, 1]
        levels: Floats = loose + shares * (self._beaten_up_to(front, solves)[after] - loose)
        return levels


def _nearest_distinct(lengths: Floats, places: Floats) -> list[int]:
    """For each place a point of its own, in order, as long as there are enough."""
    if len(lengths) <= len(places):
        return list(range(len(lengths)))
    chosen = [-1]
    for number, place in enumerate(places):
        last = len(lengths) - (len(places) - number)
        chosen.append(min(max(int(np.abs(lengths - place).argmin()), chosen[-1] + 1), last))
    return chosen[1:]


METHOD = TradeoffMethod
