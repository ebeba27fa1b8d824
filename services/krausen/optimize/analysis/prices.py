"""Prices: what easing each stated limit alone would gain, where the optimum's multipliers tell that.

A *price* is a limit's Lagrange multiplier in the user's units, summed over time. It is given only if it is
*determined*: all the multipliers that fit the optimum agree on it. `perturbation` is the test of that. A limit is
*idle* if the answer rests on it and would be optimal without it, as for a product that is zero until induction.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.layout import Layout
from krausen.optimize.analysis.perturbation import BARRIER, PerturbedOptimum, PrimalDual, Response
from krausen.optimize.analysis.stated_limits import (
    Flags,
    StatedLimit,
    easing_sign,
    stated_limits,
    without_given_start,
)
from krausen.optimize.nlp.iterates import costate_scales
from krausen.optimize.nlp.start import StartResult

# A price is determined if the test moves it by less than this share.
DETERMINED = 0.01
# The test eases each limit by about this share of its scale, a thousand times the slack of a multiplier of one.
_TEST_EASING = 1e-6
# The rounding of a kink keeps an answer about that far from the limits there, so the test must go further.
_TEST_EASING_AT_KINKS = 5e-5
# A larger multiplier has a smaller slack, and its limit is eased less in proportion, by up to this factor.
_MAX_REDUCTION = 100.0
# The barrier gives a limit that is only touched a multiplier of about √μ. One below this may be no more than that.
FAINT = 10 * BARRIER**0.5
# Where the objective is sharply curved, such a multiplier can be as large as this.
_TOUCHED = 100 * BARRIER**0.5
# An idle limit that is eased by this share of its scale is left with a faint multiplier.
_IDLE_EASING = 3e-5
_MAX_IDLE_STEPS = 12
# A multiplier that keeps this share of itself over a whole Newton step is not on its way to zero.
_LASTING = 0.9
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Pricing(NamedTuple):
    """The limits that bind, and for each its price and whether it is idle."""

    # On the scales that the optimum was found on.
    grid: Grid
    optimum: PrimalDual
    active: Flags
    limits: list[StatedLimit]
    prices: list[float | None]
    idle: list[bool]
    # The outcome of the test, if one was made.
    response: Response | None = None


# A result's limits and its sensitivities share one test.
_pricings: WeakKeyDictionary[StartResult, Pricing] = WeakKeyDictionary()


def pricing_of(result: StartResult) -> Pricing:
    """The pricing of an optimal result."""
    if result not in _pricings:
        _pricings[result] = _pricing(result)
    return _pricings[result]


def _pricing(result: StartResult) -> Pricing:
    assert result.multipliers is not None
    multipliers, scales, central = result.multipliers
    grid = result.grid if scales is result.grid.scales else replace(result.grid, scales=scales)
    optimum = PrimalDual(result.points / scales.variables, result.costates * costate_scales(grid), multipliers)
    active = without_given_start(grid, result.active)
    limits = stated_limits(grid, active)
    sums = _PriceSums(grid, limits)
    prices = sums.prices(multipliers)
    peaks = sums.peaks(multipliers)
    if _plainly_unique(grid.layout, active if central else np.ones_like(active[:1])) and (peaks > _TOUCHED).all():
        return Pricing(grid, optimum, active, limits, prices.tolist(), [False] * len(limits))

    perturbed = PerturbedOptimum(grid, optimum)
    step = perturbed.response(_test_easing(grid.layout, sums, peaks))
    if step is None:
        return Pricing(grid, optimum, active, limits, [None] * len(limits), [False] * len(limits))
    before = sums.prices(step.before.multipliers)
    moves = before + (sums.prices(step.after.multipliers) - before) / step.length - prices
    determined = np.abs(moves) <= DETERMINED * np.abs(prices)
    inequalities = np.array([not limit.is_equality for limit in limits], dtype=bool)
    # Of two limits that hold each other, the bound of what is chosen is the one to keep.
    of_choices = np.array([limit.kind in ("control", "duration", "parameter") for limit in limits], dtype=bool)
    idle = inequalities & np.where(determined, prices == 0, peaks <= np.where(of_choices, _TOUCHED, FAINT))
    suspects = inequalities & ~(determined | idle | of_choices)
    if suspects.any():
        idle |= _found_idle(perturbed, sums, suspects, peaks)

    given: list[float | None] = []
    for place, limit in enumerate(limits):
        price = float(prices[place]) if determined[place] else None
        if price is None and limit.is_equality:
            price = _price_of_target(grid.layout, limits, place, prices, moves, idle)
        given.append(None if limit.is_repeated else price)
    return Pricing(grid, optimum, active, limits, given, idle.tolist(), step)


def _plainly_unique(layout: Layout, active: Flags) -> bool:
    """Whether only bounds of what is chosen are active. Each has a variable to itself, so they are independent."""
    if layout.has_kinks:
        return False
    for limit, ever in zip(layout.limits, np.ravel(active.any(axis=0)).tolist(), strict=True):
        if limit.relation == "==":
            # A hidden one only repeats a control, and so shares the price of its bound among steps.
            if not limit.hidden:
                return False
        elif ever and (limit.constraint or limit.kind == "state"):
            return False
    return True


class _PriceSums:
    """Sums the solver's multipliers into a figure for each stated limit, and spreads such figures back as an easing."""

    def __init__(self, grid: Grid, limits: list[StatedLimit]) -> None:
        self._grid = grid
        self._opposed = _opposed_limits(grid.layout)
        # A sparse matrix: what easing a stated limit by one of the user's units adds to each of its scaled margins.
        self._count = len(limits)
        self._rows = np.array([row for row, limit in enumerate(limits) for _ in limit.indices], dtype=np.intp)
        self._columns = np.array([index for limit in limits for index in limit.indices], dtype=np.intp)
        signs = [easing_sign(grid.layout.limits[index]) for index in self._columns]
        self._margins = signs / grid.scales.limits[self._columns]

    def prices(self, multipliers: Floats) -> Floats:
        counted = without_given_start(self._grid, multipliers)
        totals = counted.sum(axis=0)
        scales = self._grid.scales.limits
        for sides in self._opposed:
            # Where a min and a max meet, as for a pump that a table shuts off, only the side pushed on has a price.
            forces = [counted[:, side] @ (1 / scales[side]) for side in sides]
            for side, force in zip(sides, forces, strict=True):
                cancelled = np.divide(np.minimum(*forces), force, out=np.zeros_like(force), where=force > 0)
                totals[side] -= cancelled @ counted[:, side]
        prices = np.bincount(self._rows, self._margins * totals[self._columns], self._count)
        return prices / abs(self._grid.objective_weight)

    def peaks(self, multipliers: Floats) -> Floats:
        """The largest scaled multiplier of each. The last point weighs as much as all the steps."""
        sizes = np.abs(without_given_start(self._grid, multipliers))
        largest = np.maximum(sizes[:-1].max(axis=0), sizes[-1] / self._grid.steps)
        return self._row_maxima(largest[self._columns])

    def easing(self, amounts: Floats) -> Floats:
        """The easing by about these shares of the stated limits' scales, in ratios that no dependency will have."""
        stated = amounts * _uneven(len(amounts)) / self._row_maxima(np.abs(self._margins))
        easing = np.zeros(len(self._grid.layout.limits))
        np.add.at(easing, self._columns, stated[self._rows] * self._margins)
        return easing

    def _row_maxima(self, entries: Floats) -> Floats:
        maxima = np.zeros(self._count)
        np.maximum.at(maxima, self._rows, entries)
        return maxima


def _uneven(count: int) -> Floats:
    """Numbers between 1 and 3, well spread, and in no simple ratio to each other."""
    factors: Floats = 3 ** (np.arange(1, count + 1) * _GOLDEN_RATIO % 1)
    return factors


def _test_easing(layout: Layout, sums: _PriceSums, peaks: Floats) -> Floats:
    amounts = np.full(len(peaks), _TEST_EASING_AT_KINKS if layout.has_kinks else _TEST_EASING)
    amounts /= peaks.clip(1, _MAX_REDUCTION)
    easing = sums.easing(amounts)
    # Scenarios that tie for the worst are dependent rows too.
    hidden = [index for index in layout.general_limits if layout.limits[index].hidden]
    hidden = [index for index in hidden if layout.limits[index].relation != "=="]
    easing[hidden] = -_TEST_EASING / _MAX_REDUCTION * _uneven(len(hidden))
    return easing


def _found_idle(perturbed: PerturbedOptimum, sums: _PriceSums, suspects: Flags, peaks: Floats) -> Flags:
    """The suspects whose multipliers vanish once all are eased. The answer stays optimal without all of those."""
    idle = np.zeros_like(suspects)
    for multipliers in perturbed.follow(sums.easing(np.where(suspects, _IDLE_EASING, 0.0)), _MAX_IDLE_STEPS):
        earlier = peaks
        peaks = sums.peaks(multipliers)
        idle = suspects & (peaks <= FAINT)
        if (idle | (peaks > _LASTING * earlier))[suspects].all():
            break
    return idle


def _price_of_target(
    layout: Layout, limits: list[StatedLimit], place: int, prices: Floats, moves: Floats, idle: Flags
) -> float | None:
    """The price of a final value that lies on its state's own idle bound, as for a tank that must end full.

    It can only move away from the bound, which might as well move with it. So its price is that of the two together.
    """
    target = layout.limits[limits[place].indices[0]]
    if target.kind != "final" or target.relation != "==" or target.constraint is None:
        return None
    for other in np.flatnonzero(idle).tolist():
        bound = layout.limits[limits[other].indices[0]]
        if target.constraint.left.postfix == (bound.subject,) and not bound.at_end:
            price = float(prices[place] - bound.sign * prices[other])
            if abs(moves[place] - bound.sign * moves[other]) <= DETERMINED * abs(price):
                return price
    return None


def _opposed_limits(layout: Layout) -> list[list[list[int]]]:
    """The lower and the upper limits of each name that has both, and one of them a constraint that may vary."""
    limits = layout.limits
    subjects = sorted({limit.subject for limit in limits if limit.constraint and limit.subject})
    pairs = (
        [[i for i, each in enumerate(limits) if each.subject == subject and each.sign == sign] for sign in (1, -1)]
        for subject in subjects
    )
    return [sides for sides in pairs if all(sides)]
