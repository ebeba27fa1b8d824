"""An iterate as arrays over members, and the records that blocks of scenarios answer with. It needs no CasADi.

Each copy of what the members share has its share of the multiplier.
"""

from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.layout import Layout
from krausen.dynamics.transcription.unstacking import Members, Places
from krausen.optimize.protocol import Iterate
from krausen.optimize.slices.kernels.interface import Row, iterate_fields, rows_of


class MemberIterate(NamedTuple):
    """The last three indices of each array are the grid point, the member and the entry."""

    variables: Floats
    costates: Floats
    # For the steps, and then for the last point if it has that: as `SectionRows.load` takes them.
    rows: list[Floats]

    @property
    def arrays(self) -> list[Floats]:
        return [self.variables, self.costates, *self.rows]


class SharedStationarity(NamedTuple):
    """For each point and shared variable: the Lagrangian's gradient, and the size that rounding allows it."""

    gradient: Floats
    size: Floats


class CondensedBlock(NamedTuple):
    """A block's Newton system, in the steps of what all scenarios share."""

    hessian: Floats
    gradient: Floats


class _Field(NamedTuple):
    """An array of a `MemberIterate`: each entry's column in an `Iterate`, and its share of what stands there."""

    columns: Places
    shares: Floats

    def taken(self, table: Floats) -> Floats:
        return np.ascontiguousarray(table[:, self.columns] * self.shares)

    def put(self, table: Floats, values: Floats) -> None:
        table[:, self.columns] = values
        shared = np.flatnonzero(self.shares < 1)
        table[:, self.columns[0, shared]] = values[..., shared].sum(axis=1)


class IteratePlaces:
    """Converts between the `Iterate` of some steps and their `MemberIterate`."""

    def __init__(self, grid: Grid, members: Members, steps: range, *, elastic: bool) -> None:
        stack = grid.layout
        layout = members.layout
        controls = len(layout.controls)
        self._count = len(steps)
        self._variables = _Field(members.variables, np.ones(layout.size))
        costates = members.variables[:, controls:] - len(stack.controls) + stack.size
        self._costates = _Field(costates, members.variable_shares[controls:])
        self._widths = [0, 0]
        self._rows: list[list[_Field]] = []
        for section in range(1 + (steps.stop == grid.steps)):
            stacked_rows, own_rows = (_rows(each, section, elastic) for each in (stack, layout))
            place_of = np.zeros((len(stack.limits), 2), dtype=np.intp)
            for place, row in enumerate(stacked_rows):
                place_of[row.limit, int(row.sign < 0)] = place
            limits = [row.limit for row in own_rows]
            places = place_of[members.limits[:, limits], [int(row.sign < 0) for row in own_rows]]
            fields = iterate_fields(stack, stacked_rows)
            shares = np.ones(len(limits)), members.limit_shares[limits]
            parts = fields[2:] if fields.excesses.stop > fields.excesses.start else fields[2:4]
            self._rows.append([_Field(part.start + places, shares[index % 2]) for index, part in enumerate(parts)])
            self._widths[section] = fields.width

    def split(self, iterate: Iterate) -> MemberIterate:
        if iterate.points.shape != (self._count + 1, self._widths[0]) or iterate.end.shape != (self._widths[1],):
            raise ValueError("the iterate does not fit the slice")
        tables = iterate.points[:-1], iterate.end[None]
        rows = [
            np.array([each.taken(table) for each in fields]) for fields, table in zip(self._rows, tables, strict=False)
        ]
        return MemberIterate(self._variables.taken(iterate.points), self._costates.taken(iterate.points), rows)

    def joined(self, iterate: MemberIterate) -> Iterate:
        points = np.zeros((self._count + 1, self._widths[0]), order="F")
        end = np.zeros((1, self._widths[1]))
        self._variables.put(points, iterate.variables)
        self._costates.put(points, iterate.costates)
        if end.size:
            leading = int(self._costates.columns.max()) + 1
            end[0, :leading] = points[-1, :leading]
        for fields, rows, table in zip(self._rows, iterate.rows, (points[:-1], end), strict=False):
            for field, values in zip(fields, rows, strict=True):
                field.put(table, values)
        return Iterate(points, end[0])


def _rows(layout: Layout, section: int, elastic: bool) -> list[Row]:
    return rows_of(layout, layout.end_limits if section else layout.step_limits, elastic)


def by_scenario(iterate: MemberIterate) -> Iterate:
    """The same numbers with a row for each member, and one of zeros. That is cut and joined as a horizon's is."""
    table = np.hstack([np.moveaxis(each, -2, 0).reshape(each.shape[-2], -1) for each in iterate.arrays])
    return Iterate(np.pad(table, ((0, 1), (0, 0))), np.empty(0))


def from_scenarios(iterate: Iterate, layout: Layout, steps: int, *, elastic: bool) -> MemberIterate:
    """The inverse of `by_scenario`. `layout` is a member's."""
    shapes: list[tuple[int, ...]] = [(steps + 1, layout.size), (steps + 1, layout.state_count)]
    for section, points in enumerate((steps, 1)):
        rows = _rows(layout, section, elastic)
        fields = iterate_fields(layout, rows)
        shapes.append((4 if fields.excesses.stop > fields.excesses.start else 2, points, len(rows)))
    edges = np.cumsum([np.prod(shape) for shape in shapes])
    table = iterate.points[:-1]
    if table.shape[1] != edges[-1]:
        raise ValueError("the iterate does not fit the scenarios")
    parts = zip(np.split(table, edges[:-1], axis=1), shapes, strict=True)
    variables, costates, *loaded = (
        np.moveaxis(part.reshape(len(table), *shape), 0, -2).copy() for part, shape in parts
    )
    return MemberIterate(variables, costates, loaded)
