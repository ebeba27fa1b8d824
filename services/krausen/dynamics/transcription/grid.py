"""A problem on its grid, with a scheme and scales, and the vector of constants that compiled code reads."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.layout import Layout, lay_out
from krausen.dynamics.transcription.schemes import Scheme
from krausen.dynamics.transcription.unstacking import unstacked
from krausen.problem.model import Problem

# Limits on states are widened by this share of their size, so that there is room inside even where a state
# cannot leave its bound.
BOUND_RELAXATION = 1e-9
# Kinks are never quite sharp, which would leave their derivatives undefined.
_SHARPEST = 1e-60


@dataclass(frozen=True, eq=False)
class Scales:
    """The typical size, in the user's units, of each variable, limit and kink, and of the objective."""

    variables: Floats
    limits: Floats
    kinks: Floats
    objective: float


@dataclass(frozen=True, eq=False)
class Grid:
    """All that defines the nonlinear programme. The algorithms of `optimize` take one."""

    problem: Problem
    scheme: Scheme
    scales: Scales
    # The *inner points*: places within the user's steps, counted in those, at which the limits hold too.
    inner: tuple[float, ...] = field(default=(), kw_only=True)

    @cached_property
    def layout(self) -> Layout:
        return lay_out(self.problem, self.inner)

    @property
    def steps(self) -> int:
        """The solver's steps, which are more than the user's where something happens between grid points."""
        return self.layout.problem.horizon.steps

    @property
    def progress(self) -> Floats:
        """A row for each point, as `ScaledModel.progress`."""
        timeline = self.layout.core.timeline
        return timeline.table if timeline else (np.arange(self.steps + 1) / self.steps)[:, None]

    @property
    def objective_weight(self) -> float:
        """The factor that turns the user's objective into the cost to minimise.

        The cost grows with the steps and the members, as the barrier's sum does, so the iterations depend on neither.
        """
        goal = self.problem.objective
        members = unstacked(self.layout)
        count = self.steps * (members.total if members else 1)
        return (-1 if goal and goal.sense == "maximize" else 1) * count / self.scales.objective

    def constants(self, smoothing: float = 0.0) -> Floats:
        """The vector of constants. Kinks are rounded off over the share `smoothing` of their size."""
        constants = self._constants.copy()
        constants[self.layout.slots.kink_widths] = self.kink_widths(smoothing)
        return constants

    def kink_widths(self, smoothing: float) -> Floats:
        return smoothing * self.scales.kinks + _SHARPEST

    @cached_property
    def limit_constants(self) -> Floats:
        """Those of the constants that only the limits and the scales of the variables decide. The rest are zero."""
        layout = self.layout
        slots = self.layout.slots
        offsets = []
        for limit, scale in zip(layout.limits, self.scales.limits.tolist(), strict=True):
            relaxation = 0.0
            if limit.is_breakable and limit.relation != "==":
                relaxation = BOUND_RELAXATION * (min(limit.stated_size / scale, 1.0) or 1.0)
            offsets.append(relaxation - limit.sign * limit.bound / scale)
        constants = np.zeros(slots.size)
        constants[slots.scales] = self.scales.variables
        constants[slots.limit_weights] = 1 / self.scales.limits
        constants[slots.limit_offsets] = offsets
        return constants

    @cached_property
    def _constants(self) -> Floats:
        problem = self.layout.problem
        layout = self.layout
        slots = self.layout.slots
        constants = self.limit_constants.copy()
        constants[slots.parameters] = [problem.parameters[index].value for index in layout.equations.parameters]
        constants[slots.literals] = layout.equations.literals
        constants[slots.pinned_controls] = [problem.controls[index].min for index in layout.pinned]
        constants[slots.objective_weight] = self.objective_weight
        constants[slots.duration] = problem.horizon.duration
        constants[slots.step_length] = 1 / self.steps
        constants[slots.substeps] = self.scheme.substeps
        constants[slots.origin] = layout.core.origin
        return constants


def scales_of(layout: Layout, variables: Floats) -> Scales:
    """Scales that know the variables and their bounds, and take all else to be of size one."""
    limits = [1.0 if limit.constraint else variables[limit.variable] for limit in layout.limits]
    kinks = layout.slots.kink_widths
    return Scales(variables, np.array(limits), np.ones(kinks.stop - kinks.start), 1.0)
