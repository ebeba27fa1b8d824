"""The solver's fixed-step Runge-Kutta methods, and their coefficients: Euler, the classical RK4, and Radau IIA.

In Butcher's symbols, c is `nodes`, b is `weights` and A is `RADAU_MATRIX` (Hairer and Wanner, Solving Ordinary
Differential Equations II, 1996).
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    """A method, applied `substeps` times in each step of the grid."""

    method: str
    substeps: int

    @property
    def is_single_euler(self) -> bool:
        return (self.method, self.substeps) == ("euler", 1)

    @property
    def key(self) -> str:
        """Schemes with equal keys run the same machine code."""
        return "single-euler" if self.is_single_euler else self.method


@dataclass(frozen=True)
class ExplicitRule:
    """An explicit method in which stage `i` lies `nodes[i]` of the way along the rates of the stage before it."""

    nodes: tuple[float, ...]
    weights: tuple[float, ...]


EXPLICIT_RULES = {
    "euler": ExplicitRule((0.0,), (1.0,)),
    "rk4": ExplicitRule((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}

# Radau IIA with three stages: order 5, L-stable, and its last stage is the end of the step.
_ROOT = math.sqrt(6)
RADAU_NODES = ((4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0)
RADAU_MATRIX = (
    ((88 - 7 * _ROOT) / 360, (296 - 169 * _ROOT) / 1800, (-2 + 3 * _ROOT) / 225),
    ((296 + 169 * _ROOT) / 1800, (88 + 7 * _ROOT) / 360, (-2 - 3 * _ROOT) / 225),
    ((16 - _ROOT) / 36, (16 + _ROOT) / 36, 1 / 9),
)
RADAU_WEIGHTS = RADAU_MATRIX[-1]
# Row i gives the next step's stage i from this step's start and stages, along the cubic through those.
_KNOTS = (0.0, *RADAU_NODES)
RADAU_EXTRAPOLATION = tuple(
    tuple(math.prod((1 + node - other) / (knot - other) for other in _KNOTS if other != knot) for knot in _KNOTS)
    for node in RADAU_NODES
)


class RadauIteration:
    """The rules of the Newton iteration that finds a step's stages."""

    # One that has not converged by then gives NaN.
    MAX_ITERATIONS = 46
    # At this iteration it gives up its prediction, and starts again from the last state.
    RESTART_ITERATION = 6
    # A prediction may move a state by this share of itself.
    FURTHEST_PREDICTION = 0.5
    # It ends at a correction this small, beside the state and in scaled units.
    RELATIVE_TOLERANCE = 1e-10
    ABSOLUTE_TOLERANCE = 1e-14
    # A positive state falls to no less than this share of itself in one iteration, until it is next to nothing.
    # A full Newton step would leap over the pole of s/(Ks + s), and settle on a root with negative substrate.
    DEEPEST_FALL = 0.05
    NEXT_TO_NOTHING = 1e-11
