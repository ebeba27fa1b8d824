"""The two kinds of grid point, each with its formulas and the fields of its table.

A *section* is all the points of one kind. Those that start a step have dynamics and path limits. The last point has
the final cost and the final limits.
"""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca

from krausen.codegen import LANES
from krausen.codegen.algebra import SparsityPattern
from krausen.codegen.arrays import Array, array_at, offset_pointer
from krausen.codegen.formula import Formula, nonzeros
from krausen.codegen.values import SCALAR, VECTOR, Number, Value
from krausen.dynamics.symbolic import column
from krausen.dynamics.transcription.scaled import ScaledModel
from krausen.dynamics.transcription.steps.stepper import GridStepper
from krausen.optimize.slices.kernels.interface import RowKind, consecutive, iterate_fields, rows_of


class PointFields(NamedTuple):
    """The fields of one grid point, or of a block. What only the sweep reads is last, so other kernels skip it."""

    variables: Array
    # The multiplier of the equation that sets this point's state.
    costates: Array
    slacks: Array
    multipliers: Array
    excesses: Array
    excess_multipliers: Array
    # This point's row of the timeline, if there is one.
    known: Array
    step: Array
    costate_step: Array
    # These four are only for the section's `general` rows.
    slack_steps: Array
    multiplier_steps: Array
    excess_steps: Array
    residuals: Array
    row_jacobian: Array
    # Where the step from here ends, minus the next point's state.
    defect: Array
    # The step's derivatives. At the last point, the final cost's gradient stands in for the cost's row.
    jacobian: Array
    hessian: Array
    # The gradient of the Lagrangian.
    stationarity: Array
    # The general rows' share of the Hessian, barrier included, and the final cost's.
    row_hessian: Array


class GridSection:
    """The compiled formulas of a section's rows and cost, their sparsity, and the layout of its table."""

    def __init__(self, model: ScaledModel, stepper: GridStepper | None, elastic: bool) -> None:
        """The section without a stepper is the last grid point."""
        self.layout = model.layout
        layout = model.layout
        self.stepper = stepper
        self.rows = rows_of(layout, layout.step_limits if stepper else layout.end_limits, elastic)
        # A plain bound's residual and steps take less time to work out again than to fetch from memory.
        self.general = [
            index
            for index, row in enumerate(self.rows)
            if row.kind is not RowKind.INEQUALITY or layout.limits[row.limit].constraint
        ]
        margins = column(row.sign * model.margins[row.limit] for row in self.rows)
        cost = ca.SX(0)
        if not stepper:
            margins = model.at_end(margins)
            cost = cost if elastic else model.at_end(model.final_cost)
        self.values = Formula(model.inputs, [margins, cost])

        multipliers = ca.SX.sym("y", len(self.rows))
        curvatures = ca.SX.sym("curvature", len(self.general))
        jacobian = ca.jacobian(margins, model.variables)
        self.row_pattern, derivatives = nonzeros(jacobian)
        # A bound's derivative is 1 or -1, and is not worth storing.
        self._constant_derivatives = [
            float(derivative) if derivative.is_constant() else None for derivative in derivatives.nonzeros()
        ]
        varying = column(derivative for derivative in derivatives.nonzeros() if not derivative.is_constant())
        weighted_hessian = ca.hessian(cost - ca.dot(multipliers, margins), model.variables)[0]
        if self.general:
            of_general = jacobian[self.general, :]
            weighted_hessian += (ca.diag(curvatures) @ of_general).T @ of_general
        self.row_hessian_pattern, hessian = nonzeros(ca.triu(weighted_hessian))
        cost_pattern, cost_gradient = nonzeros(ca.jacobian(cost, model.variables))
        self.derivatives = Formula(
            [*model.inputs, multipliers, curvatures], [margins, cost, varying, hessian, cost_gradient]
        )

        states = layout.state_count
        rows = len(self.general)
        if stepper:
            jacobian_pattern, self.hessian_pattern = stepper.derivatives
            self.transition_pattern = SparsityPattern(tuple(p for p in jacobian_pattern.positions if p[0] < states))
            self.cost_columns = [column for row, column in jacobian_pattern.positions if row == states]
        else:
            self.transition_pattern = self.hessian_pattern = SparsityPattern(())
            self.cost_columns = [column for _, column in cost_pattern.positions]
        leading = iterate_fields(layout, self.rows)
        lengths = {
            "known": layout.known_count,
            "step": layout.size,
            "costate_step": states,
            "slack_steps": rows,
            "multiplier_steps": rows,
            "excess_steps": rows if elastic else 0,
            "residuals": rows,
            "row_jacobian": varying.numel(),
            "defect": states,
            "jacobian": len(self.transition_pattern) + len(self.cost_columns),
            "hessian": len(self.hessian_pattern),
            "stationarity": layout.size,
            "row_hessian": len(self.row_hessian_pattern),
        }
        working = [lengths[name] for name in PointFields._fields[len(leading) :]]
        self._parts = [*leading, *consecutive(leading.width, working)]
        self.width: int = self._parts[-1].stop

    def width_through(self, field: str) -> int:
        """The number of a point's doubles up to the end of this field."""
        return int(self._parts[PointFields._fields.index(field)].stop)

    def block(self, table: Value, block: Number) -> PointFields:
        return self._fields(offset_pointer(table, block * (self.width * LANES)), VECTOR)

    def point(self, table: Value, index: Number) -> PointFields:
        block = index / LANES if isinstance(index, Value) else index // LANES
        return self._fields(offset_pointer(table, index + block * ((self.width - 1) * LANES)), SCALAR)

    def _fields(self, pointer: Value, kind: str) -> PointFields:
        whole = array_at(pointer, kind, self.width, spacing=LANES)
        return PointFields(*(whole.block(part.start, part.stop - part.start) for part in self._parts))

    def row_derivatives(self, fields: PointFields) -> Iterator[tuple[int, int, Number]]:
        """The row, the variable and the value of each non-zero derivative of the rows."""
        stored = iter(fields.row_jacobian.read())
        for (row, variable), known in zip(self.row_pattern.positions, self._constant_derivatives, strict=True):
            yield row, variable, next(stored) if known is None else known
