"""The rules for finding and sizing the peaks of a run's misses, which a solve's replay and a controller's check share.

They work on *stretches*: parts of a run in which nothing jumps, each with a row of evenly spaced samples.
"""

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats

Indices = NDArray[np.intp]

# A miss below this share of a limit's sides is no peak, and a peak's height is known to this share.
RESOLUTION = 5e-6
# The two pieces beside a sample are cut into this many, and so on up to this many times.
ZOOM_PIECES = 8
MAX_ZOOMS = 6
# A limit that is less than this share of its terms is as good as a limit of zero, and is judged on that share.
LEAST_SIDE = 1e-2
# A state that moves this many times as far in the first piece as in the second has a mode that the pieces miss.
_FAST = 4
# Terms that are this many times the miss cancel each other.
_CANCELLING = 5


def size_against_zero(miss: float, *, term: float, constant: float, largest: float) -> float:
    """The size of a limit against zero. `x - 0.1 >= 0` and `a - b <= 0` have their own, though `x >= 0` has none.

    `term` is its largest term where it is missed by `miss`, `constant` its value with all states at zero, and `largest`
    its largest term in the whole run.
    """
    own = max(term if term > _CANCELLING * miss else 0.0, constant)
    return min(max(own, LEAST_SIDE**2 * largest), largest) if own else largest


def fast_starts(states: Floats, sizes: Floats) -> Indices:
    """The stretches that begin with a fast mode, whose whole rise and fall may lie within the first piece.

    `states` are by stretch, sample and state.
    """
    first, second = np.abs(np.diff(states[:, :3], axis=1)).transpose(1, 0, 2)
    return np.flatnonzero((first > _FAST * second + RESOLUTION * sizes).any(axis=1))


def highest_samples(misses: Floats, *, whole: bool = True) -> tuple[Indices, Indices]:
    """The rows and columns of the samples that stand above their neighbours.

    Stretches that are not `whole` are the beginnings of others, so their ends do not count.
    """
    is_highest = np.ones(misses.shape, dtype=bool)
    is_highest[:, 1:] = misses[:, 1:] > misses[:, :-1]
    is_highest[:, :-1] &= misses[:, :-1] >= misses[:, 1:]
    is_highest[:, -1] &= whole
    rows, columns = is_highest.nonzero()
    return rows, columns


def may_hide_more(
    misses: Floats, rows: Indices, columns: Indices, resolution: Floats | float, *, first_look: bool
) -> NDArray[np.bool_]:
    """Whether a peak beside each of these samples could be a miss, and notably higher than the sample.

    Between straight flanks it rises by at most half the second difference. At a stretch's end it rises by nothing while
    the samples rise ever faster towards it, or slow down too little to turn. On a `first_look` at a stretch's start, a
    fast mode that the jump in the controls set off may hide anything that the samples bend by.
    """
    heights = misses[rows, columns]
    middle = columns.clip(1, misses.shape[1] - 2)
    before, at, after = (misses[rows, middle + offset] for offset in (-1, 0, 1))
    bend = 2 * at - before - after
    rise = np.where((columns == middle) | (bend > heights - at), bend / 2, 0.0)
    rise = np.where(first_look & (columns == 0), np.abs(bend), rise)
    return (heights + rise > resolution) & (rise > np.maximum(resolution, heights / 10))


def zoomed_times(time: Floats, rows: Indices, columns: Indices) -> Floats:
    """The pieces on either side of these samples, as stretches of their own."""
    before = np.maximum(columns - 1, 0)
    after = np.minimum(columns + 1, time.shape[1] - 1)
    return np.linspace(time[rows, before], time[rows, after], ZOOM_PIECES + 1, axis=1)
