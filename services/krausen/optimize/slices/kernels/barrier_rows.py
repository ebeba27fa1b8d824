"""The interior-point algebra of one row, `margin + excess - slack = 0`, with multiplier `y`.

Only an elastic row has an excess, and an equality has no slack either. The steps of the slack, the excess and the
multiplier are eliminated from the Newton system, which leaves

    dy = free_step - curvature * (the row's gradient times the step of the variables)

For an inequality, `curvature` is y / slack: the matrix Σ of Wächter and Biegler (2006).
"""

from dataclasses import dataclass

from krausen.codegen.values import Number, maximum, minimum
from krausen.dynamics.transcription.limits import Limit
from krausen.optimize.slices.kernels.frame import LaneBlock
from krausen.optimize.slices.kernels.interface import CENTRALITY, EQUALITY_CURVATURE, RowKind
from krausen.optimize.slices.kernels.sections import PointFields


@dataclass(frozen=True)
class BarrierRow:
    """A row that keeps its residual and its steps in the table."""

    block: LaneBlock
    index: int
    kind: RowKind

    @property
    def _fields(self) -> PointFields:
        return self.block.fields

    @property
    def _slot(self) -> int:
        return self.block.section.general.index(self.index)

    def pairs(self) -> list[tuple[Number, Number]]:
        """Each quantity that must stay positive, with its multiplier."""
        fields = self._fields
        index = self.index
        if self.kind is RowKind.EQUALITY:
            return []
        excess = [(fields.excesses[index], fields.excess_multipliers[index])] if self.kind is RowKind.ELASTIC else []
        return [(fields.slacks[index], fields.multipliers[index]), *excess]

    def positive_steps(self) -> list[Number]:
        """The steps of the slack and then the excess."""
        if self.kind is RowKind.EQUALITY:
            return []
        excess = [self._fields.excess_steps[self._slot]] if self.kind is RowKind.ELASTIC else []
        return [self._fields.slack_steps[self._slot], *excess]

    def multiplier_step(self, barrier: Number) -> Number:
        """The step of `y`. An excess's multiplier moves the other way."""
        return self._fields.multiplier_steps[self._slot]

    def positives(self, length: Number = 0) -> list[Number]:
        """The slack and then the excess, this far along the step."""
        return [value + length * step for (value, _), step in zip(self.pairs(), self.positive_steps(), strict=True)]

    def residual(self, margin: Number, length: Number = 0) -> Number:
        return margin + sum(sign * value for sign, value in zip((-1, 1), self.positives(length), strict=False))

    def _residual_to_remove(self) -> Number:
        return self._fields.residuals[self._slot]

    def curvature(self) -> Number:
        if self.kind is RowKind.EQUALITY:
            return EQUALITY_CURVATURE * self.block.weight
        if self.kind is RowKind.ELASTIC:
            return 1 / sum(value / multiplier for value, multiplier in self.pairs())
        ((slack, multiplier),) = self.pairs()
        return multiplier * (1 / slack)

    def free_step(self, barrier: Number) -> Number:
        """The step of `y` if the variables stood still."""
        residual = self._residual_to_remove()
        target = barrier * self.block.weight
        if self.kind is RowKind.INEQUALITY:
            ((slack, multiplier),) = self.pairs()
            return (target - multiplier * residual) * (1 / slack) - multiplier
        for sign, (value, multiplier) in zip((-1, 1), self.pairs(), strict=False):
            residual += sign * (target / multiplier - value)
        return -self.curvature() * residual

    def set_steps(self, change: Number, barrier: Number) -> None:
        """Recover the eliminated steps, given the linearised change of the margin."""
        fields = self._fields
        slot = self._slot
        multiplier_step = self.free_step(barrier) - self.curvature() * change
        fields.multiplier_steps[slot] = multiplier_step
        if self.kind is RowKind.INEQUALITY:
            fields.slack_steps[slot] = change + fields.residuals[slot]
        elif self.kind is RowKind.ELASTIC:
            (slack, multiplier), (excess, excess_multiplier) = self.pairs()
            target = barrier * self.block.weight
            fields.slack_steps[slot] = (target - slack * multiplier_step) / multiplier - slack
            fields.excess_steps[slot] = (target + excess * multiplier_step) / excess_multiplier - excess

    def move(self, primal: Number, dual: Number, barrier: Number) -> None:
        """Take the step with these lengths. This must come before the variables move."""
        fields = self._fields
        index = self.index
        step = self.multiplier_step(barrier)
        if self.kind is RowKind.EQUALITY:
            fields.multipliers[index] += primal * step
        elif self.kind is RowKind.ELASTIC:
            fields.slacks[index], fields.excesses[index] = self.positives(primal)
            fields.multipliers[index] += dual * step
            fields.excess_multipliers[index] -= dual * step
        else:
            (slack,) = self.positives(primal)
            central = barrier * self.block.weight * (1 / slack)
            moved = fields.multipliers[index] + dual * step
            fields.slacks[index] = slack
            fields.multipliers[index] = minimum(maximum(moved, central * (1 / CENTRALITY)), central * CENTRALITY)


class BoundRow(BarrierRow):
    """A plain bound, whose residual and steps follow from those of its variable."""

    @property
    def limit(self) -> Limit:
        return self.block.section.layout.limits[self.block.section.rows[self.index].limit]

    @property
    def _change(self) -> Number:
        return self.limit.sign * self._fields.step[self.limit.variable]

    def _residual_to_remove(self) -> Number:
        block = self.block
        limit = self.limit
        offset = block.constants[block.section.layout.slots.limit_offsets][block.section.rows[self.index].limit]
        margin = block.in_force(self.index, limit.sign * self._fields.variables[limit.variable] + offset)
        return margin - self._fields.slacks[self.index]

    def positive_steps(self) -> list[Number]:
        return [self._change + self._residual_to_remove()]

    def multiplier_step(self, barrier: Number) -> Number:
        return self.free_step(barrier) - self.curvature() * self._change

    def set_steps(self, change: Number, barrier: Number) -> None:
        pass


def rows_in(block: LaneBlock) -> list[BarrierRow]:
    """The algebra of each of a block's rows."""
    general = block.section.general
    return [
        BarrierRow(block, index, row.kind) if index in general else BoundRow(block, index, row.kind)
        for index, row in enumerate(block.section.rows)
    ]
