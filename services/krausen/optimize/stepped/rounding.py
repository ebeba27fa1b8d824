"""Rounds a relaxed control to its values, by combinatorial integral approximation (Sager, Jung and Kirches 2011).

The states follow the relaxed plan as closely as the integrals of the two controls follow each other. So it looks for
the stepped control that keeps the gap between those least, by a beam search over the steps.
"""

import math
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.problem.model import Control

# The partial plans that are kept for each value.
_BEAM = 12
# A value has dwelt long enough if it is short by no more than this share.
_ROUNDING = 1e-9


class _Partial(NamedTuple):
    """The first steps of a plan. `earlier` is the same without the last."""

    cost: float
    gap: float
    value: float
    # The time for which it has had that value.
    dwelt: float
    earlier: "_Partial | None"


class Neighbour(NamedTuple):
    """A value that is kept for some time, just before or just after the steps that are rounded."""

    value: float
    length: float


def rounded(
    control: Control,
    relaxed: Floats,
    widths: Floats,
    may_move: Floats,
    before: Neighbour | None = None,
    after: Neighbour | None = None,
) -> Floats:
    """A value for each step. Each is kept for the control's dwell time, also the first and the last, if it can be."""
    if before or after:
        # Each neighbour is one more step, whose value is given.
        head = [before] if before else []
        tail = [after] if after else []
        given = np.array([*(x.value for x in head), *[math.nan] * len(relaxed), *(x.value for x in tail)])
        own = np.isnan(given)
        wanted = given.copy()
        wanted[own] = relaxed
        lengths = np.concatenate([[x.length for x in head], widths, [x.length for x in tail]])
        moves = np.ones(len(given))
        moves[own] = may_move
        return _searched(control, wanted, lengths, moves, given)[len(head) :][: len(relaxed)]
    return _searched(control, relaxed, widths, may_move, np.full(len(relaxed), math.nan))


def _searched(control: Control, relaxed: Floats, widths: Floats, may_move: Floats, given: Floats) -> Floats:
    """`given` is NaN where the value is to be chosen. If no plan can take those values, they are only wished for."""
    left = np.cumsum(widths[::-1])[::-1]
    dwell = min(control.dwell, left[0]) * (1 - _ROUNDING)
    beam = [_Partial(0.0, 0.0, math.nan if control.previous is None else control.previous, math.inf, None)]
    for step, (wanted, width) in enumerate(zip(relaxed.tolist(), widths.tolist(), strict=True)):
        grown: dict[tuple[float, bool], dict[float, _Partial]] = {}
        for each in beam:
            is_free = may_move[step] and each.dwelt >= dwell and left[step] >= dwell
            for value in control.values if is_free else (each.value,):
                if not abs(value - each.value) > control.max_move:
                    gap = each.gap + (wanted - value) * width
                    dwelt = width + (each.dwelt if step and value == each.value else 0.0)
                    new = _Partial(each.cost + gap**2 * width, gap, value, dwelt, each)
                    rivals = grown.setdefault((value, dwelt >= dwell), {})
                    key = round(gap / left[0], 12) + min(dwelt, dwell)
                    rivals[key] = min(new, rivals.get(key, new), key=lambda partial: partial.cost)
        beam = [each for rivals in grown.values() for each in sorted(rivals.values(), key=lambda x: x.cost)[:_BEAM]]
        beam = [each for each in beam if each.value == given[step]] or beam
    last = min(beam, key=lambda each: each.cost)
    values = []
    while last.earlier:
        values.append(last.value)
        last = last.earlier
    return np.array(values[::-1])


def shortest_dwell(values: Floats, widths: Floats) -> float:
    """The least time for which a value is kept. It is infinite if there is only one."""
    firsts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    return float(np.add.reduceat(widths, firsts).min()) if len(firsts) > 1 else math.inf


def is_allowed(control: Control, values: Floats, widths: Floats) -> bool:
    moves = np.diff(values, prepend=values[0] if control.previous is None else control.previous)
    return shortest_dwell(values, widths) >= control.dwell * (1 - _ROUNDING) and np.abs(moves).max() <= control.max_move
