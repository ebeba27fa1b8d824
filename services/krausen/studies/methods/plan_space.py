"""A plan as a few numbers, for the searches that work on ensembles: its levels, durations and optimised parameters.

Each number runs from 0 to 1 between its bounds. All else, such as a control with `values`, stays as in the first plan.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.ensemble.simulate import Ensemble, PlanSimulator
from krausen.dynamics.recipes.automaton import phases_of
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.simulation.record import Simulation
from krausen.dynamics.simulation.simulate import run_controls, run_recipe
from krausen.problem.features import recipe_features
from krausen.problem.model import Problem
from krausen.problem.overrides import with_parameters
from krausen.problem.timetable import PhaseRun

# A number without a bound may go this many times its size from where it began.
_REACH = 10.0
# A duration is at least this share of its longest.
_SHORTEST = 1e-3


class PlanSpace:
    """The plans near a simulated one. With `pieces`, a control has at most so many levels in each phase."""

    def __init__(self, problem: Problem, first: Simulation, pieces: int | None = None) -> None:
        self.problem = problem
        self._phases = phases_of(problem)
        self._runs = first.phases or (PhaseRun("", 0.0, float(first.time[-1])),)
        self._entries: list[tuple[float, float, float]] = []
        self.unbounded: list[str] = []
        self._chosen = {
            each.name: self._add(each.name, first.parameters[each.name], each.min, each.max)
            for each in problem.parameters
            if each.optimize
        }
        self._durations = {
            index: self._add("a duration", run.end - run.start, max(x.shortest, _SHORTEST * x.guess), x.longest)
            for index, (x, run) in enumerate(zip(self._phases, self._runs, strict=True))
            if x.is_chosen
        }
        # For each phase: its steps' first values, and the number that each takes its value from, or -1.
        self._levels: list[Floats] = []
        self._sources: list[NDArray[np.intp]] = []
        for phase, run in zip(self._phases, self._runs, strict=True):
            steps = phase.steps or problem.horizon.steps
            middles = run.start + (run.end - run.start) * (np.arange(steps) + 0.5) / steps
            rows = (np.searchsorted(first.time, middles, side="right") - 1).clip(0, len(first.time) - 2)
            levels = np.array([each[rows] for each in first.controls.values()]).reshape(-1, steps).T
            sources = np.full(levels.shape, -1)
            for column, control in enumerate(problem.controls):
                if not (control.values or control.name in dict(phase.laws) or control.min == control.max):
                    holds = math.ceil(steps / control.hold)
                    edges = np.unique(np.linspace(0, holds, min(pieces or holds, holds) + 1).round().astype(np.intp))
                    for begin, end in pairwise(edges * control.hold):
                        level = float(levels[begin:end, column].mean())
                        sources[begin:end, column] = self._add(control.name, level, control.min, control.max)
            self._levels.append(levels)
            self._sources.append(sources)
        values, self._low, self._high = np.array(self._entries).reshape(-1, 3).T
        self.first = ((values - self._low) / (self._high - self._low)).clip(0, 1)

    def __len__(self) -> int:
        return len(self._entries)

    def _add(self, name: str, value: float, low: float, high: float) -> int:
        reach = _REACH * (abs(value) or 1.0)
        if not math.isfinite(high - low):
            self.unbounded.append(name)
        ends = (bound if math.isfinite(bound) else value + math.copysign(reach, bound) for bound in (low, high))
        self._entries.append((value, *ends))  # type: ignore[arg-type]
        return len(self._entries) - 1

    def plan(self, point: Floats) -> tuple[RecipePlan, dict[str, float]]:
        """The plan at a point, and its optimised parameters."""
        values = np.append((self._low + point * (self._high - self._low)).clip(self._low, self._high), 0.0)
        runs: list[PhaseRun] = []
        starts = []
        rows = []
        for index, (old, levels, sources) in enumerate(zip(self._runs, self._levels, self._sources, strict=True)):
            begin = runs[-1].end if runs else 0.0
            length = float(values[self._durations[index]]) if index in self._durations else old.end - old.start
            runs.append(PhaseRun(old.name, begin, begin + length))
            if length > 0:
                starts.append(np.linspace(begin, begin + length, len(levels), endpoint=False))
                rows.append(np.where(sources >= 0, values[sources], levels))
        chosen = {name: float(values[index]) for name, index in self._chosen.items()}
        return RecipePlan(np.concatenate(starts), np.concatenate(rows), tuple(runs)), chosen

    def move_room(self, point: Floats) -> Floats:
        """For each move that has a limit, the share of that limit that is left, in either direction."""
        room = [np.empty(0)]
        if any(math.isfinite(control.max_move) for control in self.problem.controls):
            for control, values in zip(self.problem.controls, self.plan(point)[0].controls.T, strict=True):
                moves = np.diff(values, prepend=values[0] if control.previous is None else control.previous)
                room += [1 + sign * moves / control.max_move for sign in (-1, 1) if math.isfinite(control.max_move)]
        return np.concatenate(room)

    def run(
        self, simulator: PlanSimulator, points: Sequence[Floats], draws: Mapping[str, Floats], grid: Floats
    ) -> Ensemble:
        """Each point's plan under each of the draws. The members of one point are together."""
        plans, chosen = zip(*map(self.plan, points), strict=True)
        count = max(map(len, draws.values()), default=1)
        parameters = {name: np.repeat([each[name] for each in chosen], count) for name in self._chosen}
        parameters |= {name: np.tile(values, len(points)) for name, values in draws.items()}
        return simulator.run(parameters, grid=grid, plans=plans)

    def simulated(self, point: Floats) -> Simulation:
        plan, chosen = self.plan(point)
        problem = with_parameters(self.problem, chosen)
        if recipe_features(problem):
            return run_recipe(problem, plan)
        return run_controls(problem, np.append(plan.starts, plan.phases[-1].end), plan.controls)


def nearby(point: Floats, step: float) -> tuple[list[Floats], Floats]:
    """A point and one beside it in each number, for forward differences within the bounds, and those steps."""
    steps = np.where(point + step <= 1, step, -step)
    return [point, *(point + np.diag(steps))], steps
