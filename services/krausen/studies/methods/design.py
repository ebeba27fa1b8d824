"""D-optimal design of the next run: the samples and the plan that maximise the determinant of the Fisher information.

Under a given plan, the times are chosen among candidates by exchange (Fedorov 1972). The plan is searched by SLSQP
within the problem's limits, from several starts. All derivatives are differences between the members of one ensemble.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from krausen.base.errors import InputError
from krausen.base.messages import counted, listed
from krausen.base.typing import Floats
from krausen.dynamics.ensemble.simulate import PlanSimulator
from krausen.dynamics.simulation.simulate import simulate
from krausen.estimate.fitting.inputs.checks import measured_expression
from krausen.estimate.fitting.likelihood import Likelihood
from krausen.optimize.multistart.refinement import HOLDS
from krausen.problem.model import Definition
from krausen.studies.methods.plan_space import PlanSpace, nearby
from krausen.studies.result import Design
from krausen.studies.sizes import DESIGN_STARTS
from krausen.studies.stages import Brief, StudyMethod, StudyStage, Tick

Rows = NDArray[np.intp]

_TOLERANCE = 1e-10
# The steps of the differences: as a share of a parameter, and of a plan's number.
_PARAMETER_STEP = 1e-3
_PLAN_STEP = 1e-4
# The candidates, as shares of the longest run. What is fast at the start needs early ones.
_CANDIDATES = np.unique(np.concatenate([[0.0], np.geomspace(1e-4, 0.02, 12), np.linspace(0.02, 1, 100)]))
# Then, this often, this many more are laid around each chosen time.
_ZOOMS = 4
_ZOOM_POINTS = 13
_MAX_SWEEPS = 10
_MAX_ITERATIONS = 60
# A random start is the best of this many plans.
_TRIALS = 16
# Information is on the scale of each parameter's size. This much is added, so that every determinant has a logarithm.
_RIDGE = 1e-8
# With less information than this in some direction, a parameter is not determined.
_UNDETERMINED = 1e-7
# A relative sigma stops shrinking below this share of the largest value, as in a fit.
_SMALLEST_SHARE = 1e-3


class _Sensed(NamedTuple):
    """What some plans would tell. The first index is the plan's."""

    # By plan, time, measurement and parameter: the derivative in sigmas, by the parameter over its size.
    slopes: Floats
    values: Floats
    # By plan and limit: the relative miss. It is 1 for a plan that cannot be run.
    misses: Floats
    durations: Floats


class DesignMethod(StudyMethod):
    def first_stage(self) -> StudyStage:
        return StudyStage("starts", (self.spec.starts or DESIGN_STARTS) if len(self._space) else 1)

    def run(self, stage: str, brief: Brief, index: int, tick: Tick) -> dict[str, Any]:
        point = self._start(index)
        if len(point):
            point = self._descend(point, tick)
        end = float(self._sense([point], np.zeros(1)).durations[0])
        grid = _CANDIDATES * (end if end > 0 else self.problem.horizon.duration)
        sensed = self._sense([point], grid)
        rows, worth = self._exchange(sensed.slopes[0])
        for _ in range(_ZOOMS):
            times = grid[rows]
            near = (np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], _ZOOM_POINTS) for k in set(rows))
            grid = np.unique(np.concatenate([grid, *near]))
            sensed = self._sense([point], grid)
            rows, worth = self._exchange(sensed.slopes[0], np.searchsorted(grid, times))
        rows = np.sort(rows)
        misses = np.append(sensed.misses[0], -self._space.move_room(point))
        return {
            "point": point,
            "worth": worth,
            "miss": float(misses.max(initial=0.0)),
            "times": grid[rows],
            "expected": sensed.values[0, rows],
            "information": self._information(sensed.slopes[0, rows]),
        }

    def result(self, stage: StudyStage, *, finished: bool) -> Design | None:
        if not (found := stage.tally.get("outputs")):
            return None
        best = min(found, key=lambda each: (max(each["miss"], HOLDS), -round(each["worth"], 6)))
        space = self._space
        run = space.simulated(best["point"])
        errors = self._errors(best["information"])
        warnings = [*self.spec.warnings, *run.warnings]
        if space.unbounded:
            names = listed(dict.fromkeys(space.unbounded))
            warnings.append(f"For lack of a bound, {names} was kept within ten times its guess. Give a min and a max.")
        if stepped := [each.name for each in self.problem.controls if each.values]:
            warnings.append(f"A design does not switch {listed(stepped)}, which stays at its guess.")
        if lost := [name for name, error in errors.items() if error is None]:
            warnings.append(f"This run cannot determine {listed(lost)}. Measure more, or estimate less.")
        is_kept = best["miss"] <= HOLDS
        plain_end = float(self._sense([space.first], np.zeros(1)).durations[0])
        plain = self._sense([space.first], np.linspace(0, plain_end, self.spec.samples + 1)).slopes[0, 1:]
        message = f"{counted(self.spec.samples, 'sample')} of {listed(x.name for x in self.spec.measurements)}."
        return Design(
            name=self.problem.name,
            status="partial" if not finished else "done" if is_kept else "infeasible",
            message=message if is_kept else "No plan was found that keeps the limits. Try more --starts or --pieces.",
            warnings=tuple(warnings),
            sample_times=tuple(np.minimum(best["times"], run.time[-1]).tolist()),
            std_error=errors,
            earlier_std_error=self._errors(self._prior),
            plain_std_error=self._errors(self._information(plain)),
            expected={
                x.name: tuple(y) for x, y in zip(self.spec.measurements, best["expected"].T.tolist(), strict=True)
            },
            time=run.time,
            controls=run.controls,
            states=run.states,
            parameters=run.parameters,
            phases=run.phases,
        )

    @cached_property
    def _space(self) -> PlanSpace:
        estimated = self.spec.estimate
        parameters = (replace(x, optimize=False) if x.name in estimated else x for x in self.problem.parameters)
        problem = replace(self.problem, parameters=tuple(parameters), objective=None, scenarios=())
        return PlanSpace(problem, simulate(problem), self.spec.pieces)

    @cached_property
    def _simulator(self) -> PlanSimulator:
        problem = self._space.problem
        measured = (measured_expression(problem, each.expression) for each in self.spec.measurements)
        definitions = (*problem.definitions, *(Definition(f"sample {k}", each) for k, each in enumerate(measured)))
        return PlanSimulator(
            replace(problem, definitions=definitions), self._space.plan(self._space.first)[0], _TOLERANCE
        )

    @cached_property
    def _sizes(self) -> Floats:
        values = {each.name: each.value for each in self.problem.parameters}
        return np.array([abs(values[name]) or 1.0 for name in self.spec.estimate])

    @cached_property
    def _differences(self) -> tuple[dict[str, Floats], Floats]:
        """The parameters' own values, then each one lower and each one higher. And how far apart those two are."""
        known = {each.name: each for each in self.problem.parameters}
        values, low, high = np.array([(known[x].value, known[x].min, known[x].max) for x in self.spec.estimate]).T
        steps = np.diag(_PARAMETER_STEP * self._sizes)
        below, above = (np.clip(values + sign * steps, low, high) for sign in (-1, 1))
        apart = np.diag(above - below) / self._sizes
        if not apart.all():
            raise InputError(f"{self.spec.estimate[int(apart.argmin())]} is fixed by its bounds. Widen them.")
        return dict(zip(self.spec.estimate, np.vstack([values, below, above]).T, strict=True)), apart

    @cached_property
    def _prior(self) -> Floats:
        known = (Likelihood(fit).information(self.spec.estimate) for fit in self.spec.fits)
        return sum(known, np.zeros((len(self._sizes),) * 2)) * np.outer(self._sizes, self._sizes)

    def _sense(self, points: list[Floats], grid: Floats) -> _Sensed:
        draws, apart = self._differences
        count = len(apart)
        runs = self._space.run(self._simulator, points, draws, grid if len(grid) > 1 else np.array([0.0, 1e-9]))
        series = np.stack([runs.outputs[f"sample {k}"] for k in range(len(self.spec.measurements))], axis=-1)
        series = series.reshape(len(points), 1 + 2 * count, *series.shape[1:])
        values = series[:, 0]
        absolute, relative = np.array([(each.absolute, each.relative) for each in self.spec.measurements]).T
        sizes = np.nan_to_num(np.abs(values), posinf=0.0)
        floors = np.where(absolute > 0, 0.0, _SMALLEST_SHARE * sizes.max(axis=1, keepdims=True) + 1e-300)
        sigmas = absolute + relative * np.maximum(sizes, floors)
        with np.errstate(all="ignore"):
            slopes = np.moveaxis(series[:, 1 + count :] - series[:, 1 : 1 + count], 1, -1) / apart / sigmas[..., None]
        own = slice(None, None, 1 + 2 * count)
        misses = np.array([*(each.relative[own] for each in runs.limits.values()), runs.failed[own] - 0.5]).T
        sound = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
        return _Sensed(sound, values, np.nan_to_num(misses, nan=1.0).clip(-1, 1), np.nan_to_num(runs.durations[own]))

    def _information(self, slopes: Floats) -> Floats:
        """That of the earlier fits and of these samples. Leading axes before those of one design are kept."""
        rows = slopes.reshape(*slopes.shape[:-3], -1, slopes.shape[-1])
        information: Floats = self._prior + np.swapaxes(rows, -1, -2) @ rows
        return information

    def _worth(self, information: Floats) -> Floats:
        """The logarithm of the determinant, for each parameter."""
        count = information.shape[-1]
        ridge = _RIDGE + 1e-13 * np.diagonal(information, axis1=-2, axis2=-1)[..., None]
        return np.asarray(np.linalg.slogdet(information + ridge * np.eye(count))[1] / count)

    def _exchange(self, slopes: Floats, rows: Rows | None = None) -> tuple[Rows, float]:
        """The best candidates. Each sample in turn moves to where it adds most, until none does."""
        each = np.swapaxes(slopes, 1, 2) @ slopes
        if rows is None:
            rows = np.linspace(len(each) / 8, len(each) - 1, self.spec.samples).astype(np.intp)
        rows = rows.copy()
        total = self._prior + each[rows].sum(axis=0)
        for _ in range(_MAX_SWEEPS):
            before = rows.copy()
            settled: set[int] = set()
            for place, row in enumerate(before.tolist()):
                if row in settled:
                    continue
                worth = self._worth(total - each[row] + each)
                if worth.max() > worth[row] + 1e-10:
                    rows[place] = worth.argmax()
                    total = self._prior + each[rows].sum(axis=0)
                    settled.clear()
                else:
                    settled.add(row)
            if (rows == before).all():
                break
        return rows, float(self._worth(total))

    def _start(self, index: int) -> Floats:
        """The problem's own plan, or the most promising of some random ones."""
        first: Floats = self._space.first
        if not index:
            return first
        random = np.random.default_rng([self.spec.seed, index])
        # Most feeds are far below their pump's limit, so small values get more than their share.
        trials = random.random((_TRIALS, len(first))) ** random.choice([1, 3], (_TRIALS, 1))
        points: list[Floats] = list(first + (trials - first) * random.uniform(0.2, 1.2, (_TRIALS, 1)).clip(max=1))
        sensed = self._sense(points, _CANDIDATES[::4] * self._longest(points))
        spread = self._information(sensed.slopes * math.sqrt(self.spec.samples / sensed.slopes.shape[1]))
        return points[int(np.argmax(self._worth(spread) - 30 * sensed.misses.clip(0).sum(axis=1)))]

    def _longest(self, points: list[Floats]) -> float:
        return float(self._sense(points, np.zeros(1)).durations.max()) or self.problem.horizon.duration

    def _descend(self, start: Floats, tick: Tick) -> Floats:
        """The best plan near `start` that keeps the limits, or else the one that misses them least."""
        grid = _CANDIDATES * self._longest([start, self._space.first, np.ones(len(start))][: 2 + bool(self._is_open)])
        known: dict[bytes, tuple[Floats, Floats]] = {}
        rows: Rows | None = None
        best = (math.inf, math.inf, start)

        def figures(point: Floats) -> tuple[Floats, Floats]:
            """The cost and the room of each limit, and their derivatives."""
            nonlocal rows, best
            if point.tobytes() not in known:
                tick()
                points, steps = nearby(point.clip(0, 1), _PLAN_STEP)
                sensed = self._sense(points, grid)
                rows, _ = self._exchange(sensed.slopes[0], rows)
                room = np.array([self._space.move_room(each) for each in points])
                cost = -self._worth(self._information(sensed.slopes[:, rows]))
                table = np.column_stack([cost, HOLDS / 4 - sensed.misses, room])
                known[point.tobytes()] = table[0], ((table[1:] - table[0]) / steps[:, None]).T
                best = min(best, (max(-table[0, 1:].min(), HOLDS / 2), cost[0], points[0]), key=lambda x: x[:2])
            return known[point.tobytes()]

        minimize(
            lambda point: tuple(part[0] for part in figures(point)),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints={"type": "ineq", "fun": lambda x: figures(x)[0][1:], "jac": lambda x: figures(x)[1][1:]},
            options={"maxiter": _MAX_ITERATIONS, "ftol": 1e-4},
        )
        return best[2]

    @property
    def _is_open(self) -> bool:
        """Whether the plan decides how long the run is."""
        return bool(self.problem.phases or self.problem.horizon.duration_range)

    def _errors(self, information: Floats) -> dict[str, float | None]:
        scales = np.sqrt(np.diag(information))
        scales = np.where(scales**2 > _UNDETERMINED, scales, np.inf)
        amounts, directions = np.linalg.eigh(information / np.outer(scales, scales))
        known = amounts > _UNDETERMINED**1.5
        errors = np.sqrt(directions[:, known] ** 2 @ (1 / amounts[known])) / scales * self._sizes
        is_open = (directions[:, ~known] ** 2).sum(axis=1) > 1e-4
        return {
            x: None if lost else float(error)
            for x, error, lost in zip(self.spec.estimate, errors, is_open, strict=True)
        }


METHOD = DesignMethod
