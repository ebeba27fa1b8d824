"""The interface between a slice and its kernels: their names and arguments, and the layout of what they share.

A slice's grid points live in a table (see `slices.slice`). The last grid point has its own limits and cost, so it has
a table of its own, with one point in use. This module loads without CasADi, so that a warm solve never imports it.
"""

from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from krausen.dynamics.transcription.layout import Layout

KERNELS = ("start", "advance", "sweep", "expand", "trial", "rollout")
# Each takes these pointers: scratch, tape, step table, end table, factors, constants and exchange.
POINTERS = 7
# And then these integers: the number of steps, the index of the first, and whether it is the last slice.
INTEGERS = 3

# The exchange vector starts with a kernel's scalar inputs, which its scalar outputs overwrite.
SCALARS = 12

# In an elastic problem, what each unit of violation of a constraint costs.
_CONSTRAINT_PENALTY = 1.0
# And of a state's bound. The model may mean nothing beyond it, and users would rather hear that a goal is out of reach.
_BOUND_PENALTY = 1000.0

# An equality enters the Newton system as a quadratic penalty this steep. Its residual stays exact, so the answer does.
EQUALITY_CURVATURE = 1e9
# κ_Σ: the factor by which a slack times its multiplier may stray from the barrier parameter (Wächter and Biegler 2006).
CENTRALITY = 1e10
# Stationarity is judged against this fraction of the terms that cancel in it, where those are large.
CANCELLATION = 1e-3
# The states' fraction of the regularisation. A control moves all later states, so more would freeze early controls.
STATE_REGULARISATION = 0.01
# In a rollout, a control loses at most this fraction of its distance to a bound.
CONTROLS_TO_BOUNDARY = 0.99


class RowKind(Enum):
    """What a row asks of its margin."""

    INEQUALITY = auto()
    EQUALITY = auto()
    # An inequality that may be violated. The amount is its *excess*, and each unit of that has a penalty.
    ELASTIC = auto()


class Row(NamedTuple):
    """A constraint of the nonlinear program: `sign` times the *margin* by which one of the layout's limits holds."""

    limit: int
    kind: RowKind
    sign: int = 1


def rows_of(layout: Layout, limits: list[int], elastic: bool) -> list[Row]:
    """The rows for some of the layout's limits. An elastic equality takes two, one for each side."""
    rows = []
    for index in limits:
        limit = layout.limits[index]
        is_equality = limit.relation == "=="
        if elastic and limit.is_breakable:
            rows.append(Row(index, RowKind.ELASTIC))
            if is_equality:
                rows.append(Row(index, RowKind.ELASTIC, sign=-1))
        else:
            rows.append(Row(index, RowKind.EQUALITY if is_equality else RowKind.INEQUALITY))
    return rows


def penalties(layout: Layout) -> list[float]:
    """What a unit of excess costs in an elastic problem, for each of the layout's limits."""
    return [_BOUND_PENALTY if limit.kind == "state" else _CONSTRAINT_PENALTY for limit in layout.limits]


class IterateFields(NamedTuple):
    """The columns of an `Iterate`. They are a table's leading fields, and all that outlasts an iteration."""

    variables: slice
    costates: slice
    slacks: slice
    multipliers: slice
    excesses: slice
    excess_multipliers: slice

    @property
    def width(self) -> int:
        return int(self.excess_multipliers.stop)


def iterate_fields(layout: Layout, rows: list[Row]) -> IterateFields:
    """The columns of grid points that have these rows."""
    excesses = len(rows) if any(row.kind is RowKind.ELASTIC for row in rows) else 0
    lengths = [layout.size, layout.state_count, len(rows), len(rows), excesses, excesses]
    return IterateFields(*consecutive(0, lengths))


@lru_cache(maxsize=4)
def step_and_end_fields(layout: Layout, *, elastic: bool) -> tuple[IterateFields, IterateFields]:
    """The columns of an iterate's `points`, and those of its `end`."""
    return (
        iterate_fields(layout, rows_of(layout, layout.step_limits, elastic)),
        iterate_fields(layout, rows_of(layout, layout.end_limits, elastic)),
    )


class Exchange(NamedTuple):
    """The vectors and matrices of the exchange, after its scalars. See `CondensedSlice` and `SeamStep`."""

    end_hessian: slice
    hessian: slice
    gradient: slice
    transition: slice
    compliance: slice
    drift: slice
    start_state: slice
    start_costate: slice
    end_state: slice
    end_costate: slice
    end_multiplier: slice


def exchange_fields(states: int) -> Exchange:
    matrices = ("end_hessian", "hessian", "transition", "compliance")
    lengths = [states * states if name in matrices else states for name in Exchange._fields]
    return Exchange(*consecutive(SCALARS, lengths))


def consecutive(start: int, lengths: list[int]) -> list[slice]:
    """Adjoining ranges of these lengths."""
    parts = []
    for length in lengths:
        parts.append(slice(start, start + length))
        start += length
    return parts
