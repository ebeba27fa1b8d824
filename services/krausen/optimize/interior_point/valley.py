"""Steps along a flat, curved valley, where a line search crawls.

Such a valley arises where a path slides along a curved limit and the objective hardly minds which way. Every long step
leaves its floor, so a line search refuses it, though the next Newton step would come back. So the steps are taken
unchecked, as in the watchdog technique (Chamberlain et al. 1982), but only within a trust radius. They are damped as by
Levenberg and Marquardt, until they fit that.
"""

import math

from krausen.optimize.interior_point.line_search import StepLengths, longest_step
from krausen.optimize.protocol import NewtonGroup, StepBounds, total_merit

# No variable changes by more than this share of its scale in one step.
_RADIUS = 0.02
# A run is in a valley after this many steps that are regularised and within the radius. Any other step undoes some.
_CRAWLING_STEPS = 40
_UNDONE = 4
# The damping doubles, from at least the second number, after a step length below the first. Else it halves.
_CUT_SHORT = 0.5
_LEAST_DAMPING = 1e-4
_MAX_HALVINGS = 20


class Valley:
    """Notices that a run is in a valley, and from then on chooses its step lengths."""

    def __init__(self, group: NewtonGroup) -> None:
        self._group = group
        self._crawling_steps = 0
        # The least regularisation of the next step.
        self.damping = 0.0

    @property
    def entered(self) -> bool:
        return self._crawling_steps >= _CRAWLING_STEPS

    def observe(self, change: float, regularisation: float) -> None:
        """Count a line search's step, which changed a variable by at most `change`."""
        crawls = regularisation > 0 and change < _RADIUS
        self._crawling_steps = self._crawling_steps + 1 if crawls else max(self._crawling_steps - _UNDONE, 0)

    def lengths(self, bounds: StepBounds, barrier: float, regularisation: float) -> StepLengths | None:
        """The longest step within the radius at which the model is finite, or None if there is none."""
        longest = longest_step(bounds, barrier)
        share = _RADIUS / max(bounds.max_change * longest.primal, _RADIUS)
        for _ in range(_MAX_HALVINGS):
            length = share * longest.primal
            merit = total_merit(self._group.trial(length))
            if math.isfinite(merit.cost + merit.defects + merit.row_residuals):
                self.damping = 2 * max(regularisation, _LEAST_DAMPING) if length < _CUT_SHORT else self.damping / 2
                return StepLengths(length, share * longest.dual)
            share /= 2
        return None
