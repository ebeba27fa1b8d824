"""The slice protocol: the operations and records through which an algorithm reaches its slices.

A *slice* is a stretch of the horizon. It keeps its own variables, multipliers and factorisation. A *seam* is the grid
point that two neighbouring slices share. A *group* is all the slices of a horizon, in this process (`slices.group`)
or on solver services.

The problem is in multiple-shooting form (Bock and Plitt 1984), with a state `x` and controls `u` at each grid point:

    minimise    sum of l(x[k], u[k]), plus a final cost
    subject to  F(x[k], u[k]) - x[k+1] = 0      the *defect* of step k, whose multiplier is the *costate*
                g(x[k], u[k]) - slack = 0       a *row* for each bound and constraint, with slack >= 0

An iteration is `advance`, `sweep`, `expand` and one or more of `trial`. What those exchange does not grow with the
number of steps. Only `load` and `read` carry trajectories. `interior_point.iteration` is the caller to read first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid

# How much longer than the others the last slice can be and still take no more time, since it needs no condensing.
_LAST_SLICE_LENGTH = 1.35


@dataclass(frozen=True, eq=False)
class Iterate:
    """The scaled primal and dual variables of some grid points. `slices.kernels.interface` gives the columns.

    `points` has a row for each step, and one for the state and costate where the last of them ends. `end` belongs
    to the horizon's last point, and is empty in a part that does not reach it.
    """

    points: Floats
    end: Floats

    def part(self, steps: range) -> "Iterate":
        reaches_end = steps.stop + 1 == len(self.points)
        return Iterate(self.points[steps.start : steps.stop + 1], self.end if reaches_end else self.end[:0])


def join(parts: Sequence[Iterate]) -> Iterate:
    """The iterate of neighbouring parts together, with each seam once."""
    if len(parts) == 1:
        return parts[0]
    return Iterate(np.concatenate([*(part.points[:-1] for part in parts), parts[-1].points[-1:]]), parts[-1].end)


def check_stretch(steps: range, grid: Grid) -> None:
    if not (steps.step == 1 and 0 <= steps.start < steps.stop <= grid.steps):
        raise ValueError(f"{steps} is not a stretch of a horizon of {grid.steps} steps")


def cut(steps: int, count: int) -> list[range]:
    """Stretches of nearly equal length."""
    return [range(steps * index // count, steps * (index + 1) // count) for index in range(count)]


def cut_by_work(steps: int, count: int) -> list[range]:
    """Stretches whose Newton steps take equally long, which gives the last one more of the horizon."""
    if count == 1:
        return [range(steps)]
    balanced = int(steps * _LAST_SLICE_LENGTH / (count - 1 + _LAST_SLICE_LENGTH))
    longest = steps - (count - 1)
    last = max(steps // count, min(balanced, longest))
    return [*cut(steps - last, count - 1), range(steps - last, steps)]


class Merit(NamedTuple):
    """What a line search judges a point by, as sums over the grid."""

    cost: float
    # The barrier objective is `cost - barrier * log_slacks`.
    log_slacks: float
    # These two are 1-norms, and together the constraint violation.
    defects: float
    row_residuals: float


class Residuals(NamedTuple):
    """How far an iterate is from the optimality conditions: the fields of its `Merit`, and then its extremes."""

    cost: float
    log_slacks: float
    defects: float
    row_residuals: float
    max_row_residual: float
    # The largest entry of the Lagrangian's gradient.
    dual_error: float
    # Complementarity is the product of a slack and its multiplier.
    min_complementarity: float
    max_complementarity: float
    # The largest defect of a step that ends at a seam.
    seam_gap: float
    # In an elastic problem, the most by which a limit is violated.
    max_excess: float

    @property
    def merit(self) -> Merit:
        return Merit(self.cost, self.log_slacks, self.defects, self.row_residuals)


class CondensedSlice(NamedTuple):
    """A slice's Newton system with all but its seams eliminated, which is known as partial condensing.

    For a step `x` of its first state and a multiplier `θ` on its end state,

        cost-to-go  = x'Qx / 2 + x'(q + Λθ)
        end state   = Λ'x + Σθ + σ

    A group that solves for its first state itself leaves the arrays empty.
    """

    # Whether every pivot of its Riccati recursion was positive.
    convex: bool
    hessian: Floats  # Q
    gradient: Floats  # q
    transition: Floats  # Λ
    compliance: Floats  # Σ
    drift: Floats  # σ


class SeamStep(NamedTuple):
    """The Newton step at a slice's two seams, and the multiplier θ that leads from one to the other."""

    start_state: Floats
    start_costate: Floats
    end_state: Floats
    end_costate: Floats
    end_multiplier: Floats


class StepBounds(NamedTuple):
    """What a line search needs to know of a full Newton step."""

    # The largest fraction of itself that a slack, or a multiplier, would lose. Beyond 1 it would turn negative.
    primal_ratio: float
    dual_ratio: float
    # The largest change of a variable, relative to its size where that is over 1.
    max_change: float
    # Of the barrier objective.
    directional_derivative: float


class Speculation(NamedTuple):
    """The arguments of an `advance`, and of the `sweep` without regularisation that is likely to follow it."""

    primal: float
    dual: float
    barrier: float
    end_hessians: Sequence[Floats]


class Seam(NamedTuple):
    """The state and the costate at one end of a slice."""

    state: Floats
    costate: Floats


class ProximalTerm(NamedTuple):
    """ADMM's cost on a slice's state `x` at a seam: `multiplier·(x - centre) + penalty·(x - centre)² / 2`."""

    centre: Floats
    multiplier: Floats
    penalty: Floats


class SubproblemResult(NamedTuple):
    """A slice optimised on its own, and its first and last state. The cost leaves out its proximal terms."""

    converged: bool
    residuals: Residuals
    start: Floats
    end: Floats


class NewtonGroup(Protocol):
    """What an interior-point iteration needs of its slices. Each answer is a list, in the order of time."""

    @property
    def count(self) -> int: ...

    def advance(self, primal: float, dual: float, barrier: float, smoothing: float | None) -> list[Residuals]:
        """Take the step with these primal and dual step lengths (zero stays put), and linearise there.

        `smoothing` sets the width of kinks from here on, and None keeps it.
        """

    def sweep(self, barrier: float, regularisation: float, end_hessians: Sequence[Floats]) -> list[CondensedSlice]:
        """The backward Riccati sweep, from a guess at the Hessian of the cost-to-go beyond each slice but the last."""

    def expand(self, barrier: float, seams: Sequence[SeamStep]) -> list[StepBounds]:
        """The forward sweep, from the step at the seams to that of every variable. Each `sweep` serves one of these."""

    def trial(self, length: float, *, correct: bool = False) -> list[Merit]:
        """Evaluate a point along the step. With `correct`, the next sweep gives its second-order correction."""

    def rollout(self, barrier: float, length: float) -> list[StepBounds]:
        """Bend the step so that at `length` its states are a simulation. The slices must take turns for this."""


class ReversibleGroup(NewtonGroup, Protocol):
    """One that can run ahead of the line search."""

    def speculate(self, speculation: Speculation, /) -> list[tuple[Residuals, CondensedSlice]]:
        """`advance` and `sweep` in one operation, which `rollback` can undo."""

    def rollback(self) -> None:
        """Go back to where the last speculation began, and linearise there. The step stays, and the factors do not."""


class SliceGroup(ReversibleGroup, Protocol):
    """All the slices of one horizon."""

    def load(self, grid: Grid, iterate: Iterate, *, elastic: bool) -> None:
        """Take up a problem at an iterate. An *elastic* problem minimises the violation of its limits, and no more."""

    def read(self) -> Iterate: ...

    def start(self, barrier: float, min_slack: float, smoothing: float) -> None:
        """Choose slacks for the loaded variables, and raise the multipliers to suit them."""

    def ends(self) -> list[tuple[Seam, Seam]]:
        """Where each slice starts and ends."""

    def solve_subproblem(
        self, barrier: float, proximal_terms: Sequence[tuple[ProximalTerm | None, ProximalTerm | None]]
    ) -> list[SubproblemResult]:
        """Optimise each slice on its own, with a proximal term at its start and at its end."""


def total_merit(parts: list[Merit]) -> Merit:
    """The whole horizon's merit, from its slices'."""
    return parts[0] if len(parts) == 1 else Merit(*map(sum, zip(*parts, strict=True)))


def total_residuals(parts: list[Residuals]) -> Residuals:
    """The whole horizon's residuals, from its slices'."""
    if len(parts) == 1:
        return parts[0]
    return Residuals(
        cost=sum(part.cost for part in parts),
        log_slacks=sum(part.log_slacks for part in parts),
        defects=sum(part.defects for part in parts),
        row_residuals=sum(part.row_residuals for part in parts),
        max_row_residual=max(part.max_row_residual for part in parts),
        dual_error=max(part.dual_error for part in parts),
        min_complementarity=min(part.min_complementarity for part in parts),
        max_complementarity=max(part.max_complementarity for part in parts),
        seam_gap=max(part.seam_gap for part in parts),
        max_excess=max(part.max_excess for part in parts),
    )


def total_bounds(parts: list[StepBounds]) -> StepBounds:
    """The bounds of the whole step, from its slices'."""
    if len(parts) == 1:
        return parts[0]
    primal, dual, change, derivative = zip(*parts, strict=True)
    return StepBounds(max(primal), max(dual), max(change), sum(derivative))
