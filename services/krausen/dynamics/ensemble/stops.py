"""The two tables that an ensemble's kernel follows. A row holds from its time on, and one at infinity ends a list.

The *stops* are on the run's clock. A row has the time, the grid point that it is or -1, the limits of the model's clock
and the lines of its inputs. Members whose parameters move a pulse or a switch in time have lists of their own.

The *moves* have a list for each phase of each plan, on that phase's clock. A row has the time and the controls.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME, feature_cuts, input_lines, list_breakpoints, snap_to
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.time_terms import TimeTerms
from krausen.problem.model import Problem


class Lists(NamedTuple):
    """A table, and the row at which the list of each member, or of each phase, begins."""

    table: Floats
    firsts: NDArray[np.intp]


def stop_lists(problem: Problem, terms: TimeTerms, parameters: Floats, grid: Floats, reach: float) -> Lists:
    """The stops up to `reach`, for a row of `parameters` a member. A list begins at -1 if it cannot be made."""
    duration = problem.horizon.duration
    ends = np.union1d(grid, [0.0, reach])
    rows = list_breakpoints(problem, partial(snap_to, ends, SAME_TIME * duration)).rows
    shared = np.unique(np.concatenate([ends, *rows]))

    def listed(values: Floats) -> Floats:
        cuts, clock = feature_cuts(terms, values, duration, ends)
        time = np.union1d(shared, cuts)
        time = time[(time >= 0) & (time <= reach)]
        points = np.where(np.isin(time, grid), np.searchsorted(grid, time), -1)
        limits = [] if clock is None else [clock[np.searchsorted(clock[1:, 0], time, side="right"), 1:]]
        return _closed(np.column_stack([time, points, *limits, *(input_lines(x, time) for x in problem.inputs)]))

    timing = parameters[:, terms.parameters]
    if (timing == timing[0]).all():
        return Lists(listed(parameters[0]), np.zeros(len(parameters), dtype=np.intp))
    _, examples, kinds = np.unique(timing, axis=0, return_index=True, return_inverse=True)
    tables: dict[bytes, tuple[int, Floats]] = {}
    firsts = np.full(len(examples), -1)
    length = 0
    for index, member in enumerate(examples):
        try:
            table = listed(parameters[member])
        except RateError:
            continue
        firsts[index] = tables.setdefault(table.tobytes(), (length, table))[0]
        length += len(table) if firsts[index] == length else 0
    whole = np.concatenate([table for _, table in tables.values()] or [listed(parameters[0])])
    return Lists(whole, firsts[kinds.ravel()])


def move_lists(plans: Sequence[RecipePlan], phases: int) -> Lists:
    """Its `firsts` are by plan and phase."""
    tables = []
    for plan, phase in product(plans, range(phases)):
        times, rows = plan.moves(phase, 0.0)
        moved = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
        tables.append(_closed(np.column_stack([times, rows])[moved]))
    return Lists(np.concatenate(tables), np.cumsum([0, *map(len, tables[:-1])]).reshape(-1, phases))


def _closed(table: Floats) -> Floats:
    return np.vstack([table, np.full(table.shape[1], math.inf)])
