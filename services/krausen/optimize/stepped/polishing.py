"""Polishes rounded controls: a local search that moves their switches along the grid, and keeps what a rollout prefers.

A limit that is missed costs far more than any objective, so the search also repairs what rounding broke.
"""

from collections.abc import Iterator
from itertools import combinations, pairwise, product

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.rollout import Rollout, profile_of, roll_out_all
from krausen.optimize.multistart.screening import iteration_work
from krausen.optimize.nlp.start import StartResult
from krausen.optimize.nlp.trajectory import shown_points
from krausen.optimize.stepped.rounding import is_allowed
from krausen.problem.model import Control

# The cost of missing a limit by one of its scales, in scales of the objective. A miss below the second is rounding.
_PENALTY = 1e3
_NO_MISS = 1e-8
# With up to this many switches, any two are moved at once. With more, only neighbours are.
_FEW = 10
# The work that it may take, and that of one rollout in iterations. See `iteration_work`.
_WORK = 1.0
_ROLLOUT = 0.15


def polished(relaxed: StartResult, stepped: dict[str, Floats], widths: Floats) -> dict[str, Floats]:
    """Better values for each of the `stepped` controls. All else stays as the relaxed answer has it."""
    grid = relaxed.grid
    profile = profile_of(grid, relaxed.points)
    controls = {each.name: each for each in grid.problem.controls}
    columns = [grid.layout.problem.controls[index].name for index in grid.layout.controls]
    shown = np.arange(grid.steps + 1)[shown_points(grid)]
    # For each of the solver's steps, the user's that it lies in.
    steps = (np.searchsorted(grid.progress[shown, 0], grid.progress[:-1, 0], side="right") - 1).clip(
        max=len(widths) - 1
    )

    def merits(plans: list[dict[str, Floats]]) -> list[float]:
        def table(plan: dict[str, Floats]) -> Floats:
            rows = profile.controls.copy()
            for name, values in plan.items():
                rows[:, columns.index(name)] = values[steps]
            return rows

        profiles = (profile._replace(controls=table(plan)) for plan in plans)
        return [_merit(each, grid.steps) for each in roll_out_all(grid, profiles, clip=False)]

    (best,) = merits([stepped])
    left = _WORK / (_ROLLOUT * iteration_work(grid))
    while left > 0:
        plans = [{**stepped, name: x} for name in stepped for x in _neighbours(controls[name], stepped[name], widths)]
        found = merits(plans[: int(left) + 1])
        left -= len(plans)
        if not min(found, default=best) < best:
            break
        # Changes that each pay mostly pay together too.
        base = stepped
        for index in (i for i in np.argsort(found).tolist() if found[i] < best) if len(found) else ():
            joined = {
                name: np.where(plans[index][name] != base[name], plans[index][name], x) for name, x in stepped.items()
            }
            if all(is_allowed(controls[name], x, widths) for name, x in joined.items()):
                left -= 1
                if (merit := merits([joined])[0]) < best:
                    stepped = joined
                    best = merit
    return stepped


def _merit(rollout: Rollout, steps: int) -> float:
    if rollout.first_failed_step is not None or np.isnan(rollout.cost):
        return np.inf
    return rollout.cost / steps + _PENALTY * float(np.maximum(rollout.violations - _NO_MISS, 0).sum())


def _neighbours(control: Control, values: Floats, widths: Floats) -> Iterator[Floats]:
    """The plans in which one or two switches have moved by a step, or one stretch has another value."""
    hold = control.hold
    switches = (np.flatnonzero(np.diff(values)) + 1).tolist()

    def moved(*moves: tuple[int, int]) -> Floats:
        new = values.copy()
        for switch, direction in moves:
            if direction > 0:
                new[switch : switch + hold] = values[switch - 1]
            else:
                new[switch - hold : switch] = values[switch]
        return new

    def plans() -> Iterator[Floats]:
        yield from (moved(move) for move in product(switches, (-1, 1)))
        for pair in combinations(switches, 2) if len(switches) <= _FEW else pairwise(switches):
            yield from (moved(*zip(pair, directions, strict=True)) for directions in product((-1, 1), repeat=2))
        for (first, stop), value in product(pairwise([0, *switches, len(values)]), control.values):
            if value != values[first]:
                yield np.concatenate([values[:first], np.full(stop - first, value), values[stop:]])

    return (each for each in plans() if is_allowed(control, each, widths))
