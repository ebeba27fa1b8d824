"""Profile-likelihood intervals (Venzon and Moolgavkar 1988).

One unknown is moved away from its estimate, and the others are fitted again, until the cost has risen by the square of
the interval's half-width in standard errors. An end is *open* if that never happens, or only because of a bound.
"""

import math
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.estimate.fitting.likelihood import Likelihood
from krausen.estimate.fitting.objective.unknowns import Unknown
from krausen.estimate.fitting.result import ProfileInterval

# In `SearchSpace`: the first step where there is no standard error, the longest, and the furthest that an end can be.
_FIRST_STEP = 0.1
_LONGEST_STEP = 0.7
_FURTHEST = 4 * math.log(10)
# The steps that an end would take if the profile were a parabola.
_STEPS = 4
_MAX_POINTS = 60
# An end is located to this share of the half-width.
_RESOLUTION = 1e-4
# To see whether another unknown's bound is what closes an interval, it is moved out by this factor.
_WIDER = 1e4


class _ProfilePoint(NamedTuple):
    position: Floats
    # The root of the cost's rise, which is linear in the position for a linear model.
    height: float


def profile_of(likelihood: Likelihood, index: int, width: float, std_error: float | None) -> ProfileInterval:
    """The interval of one unknown. `width` is half of it in standard errors, were the model linear."""
    space = likelihood.space
    reach = width * std_error / space.jacobian(likelihood.best)[index] if std_error else math.inf
    first = min(reach * likelihood.evidence.widening / _STEPS, _FIRST_STEP)
    points = [_ProfilePoint(likelihood.best, 0.0)]
    ends: list[float | None] = []
    for step in (-first, first):
        passed, end = _climb(likelihood, index, width, step)
        points += passed
        if end is not None and _rests_on_bound(likelihood, index, end):
            widened = [each if i == index else _widened(each) for i, each in enumerate(likelihood.unknowns)]
            end = (
                end
                if _closes(Likelihood(likelihood.evidence, likelihood.predictions, widened), index, width, step)
                else None
            )
        ends.append(None if end is None else float(space.values(end)[index]))
    points.sort(key=lambda point: point.position[index])
    return ProfileInterval(
        low=ends[0],
        high=ends[1],
        values=tuple(float(space.values(point.position)[index]) for point in points),
        rises=tuple(math.copysign(point.height**2, point.height) for point in points),
        threshold=width**2,
    )


def _closes(likelihood: Likelihood, index: int, width: float, step: float) -> bool:
    _, end = _climb(likelihood, index, width, step)
    return end is not None and not _rests_on_bound(likelihood, index, end)


def _climb(likelihood: Likelihood, index: int, width: float, step: float) -> tuple[list[_ProfilePoint], Floats | None]:
    """The points of the profile in one direction, and the position at which it reaches the height `width`, if any."""
    space = likelihood.space
    start = likelihood.best[index]
    last = float(np.clip(start + math.copysign(_FURTHEST, step), space.low[index], space.high[index]))
    inside = _ProfilePoint(likelihood.best, 0.0)
    outside: _ProfilePoint | None = None
    slope = np.zeros(len(likelihood.best))
    points: list[_ProfilePoint] = []
    for _ in range(_MAX_POINTS):
        here = inside.position[index]
        if outside:
            share = min(max((width - inside.height) / (outside.height - inside.height), 0.02), 0.98)
            guess = inside.position + share * (outside.position - inside.position)
        elif here == last:
            break
        else:
            there = min(here + step, last) if step > 0 else max(here + step, last)
            guess = inside.position + slope * (there - here)
            guess[index] = there
        point = _profiled(likelihood, index, guess, inside.position)
        if point is None:
            # The model cannot be integrated there.
            step /= 4
            outside = None
            continue
        points.append(point)
        if abs(point.height - width) <= _RESOLUTION * width:
            return points, point.position
        if point.height > width:
            outside = point
            continue
        slope = (point.position - inside.position) / (point.position[index] - here)
        gain = max(point.height - inside.height, 1e-9)
        step = math.copysign(min(abs(step) * min(max(width / _STEPS / gain, 0.5), 2.0), _LONGEST_STEP), step)
        inside = point
    # A profile that jumps has its end at the jump.
    return points, outside.position if outside else None


def _profiled(likelihood: Likelihood, index: int, guess: Floats, safe: Floats) -> _ProfilePoint | None:
    found = likelihood.minimum_with(index, guess)
    found = found or likelihood.minimum_with(index, np.where(np.arange(len(guess)) == index, guess, safe))
    if found is None:
        return None
    rise = found.cost - likelihood.least_cost
    return _ProfilePoint(found.point, math.copysign(math.sqrt(abs(rise)), rise))


def _rests_on_bound(likelihood: Likelihood, index: int, position: Floats) -> bool:
    """Whether another unknown is on a bound other than zero. That is a guess at its range, and zero is physics."""
    values = likelihood.space.values(position)
    others = (pair for place, pair in enumerate(zip(likelihood.unknowns, values, strict=True)) if place != index)
    return any(value and not each.min < value < each.max for each, value in others)


def _widened(unknown: Unknown) -> Unknown:
    low = unknown.min * (1 / _WIDER if unknown.min > 0 else _WIDER)
    return unknown._replace(min=low, max=unknown.max * (_WIDER if unknown.max > 0 else 1 / _WIDER))
