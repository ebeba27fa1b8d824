"""The covariance of the estimates, (J'J)⁻¹ for the Jacobian J in sigmas, and their practical identifiability.

A singular value decomposition splits the unknowns' space in two. Where the singular values are large, the data
determine the estimate. An unknown with a part in the rest, the null space, gets no standard error.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from krausen.base.messages import listed, number_text
from krausen.base.typing import Floats
from krausen.estimate.fitting.objective.noise import UNDETERMINED, column_norms
from krausen.estimate.fitting.objective.unknowns import VANISHED, Unknown
from krausen.estimate.fitting.result import ParameterEstimate

# Of the confidence intervals.
LEVEL = 0.95
# A correlation beyond this gets a warning.
_HIGH_CORRELATION = 0.995
# An unknown that must change by this many times its size to move the samples by one sigma has no effect on them.
_NO_EFFECT = 1e8


class Uncertainty:
    """What the data say about the unknowns. `groups` are the sets of them that the data cannot tell apart.

    `root @ root.T` is the covariance within the directions that are determined.
    """

    def __init__(self, unknowns: Sequence[Unknown], values: Floats, jacobian: Floats) -> None:
        self._unknowns = unknowns
        self._values = values
        sizes = np.array([max(abs(v), abs(u.guess), u.typical) or 1.0 for u, v in zip(unknowns, values, strict=True)])
        jacobian = jacobian * (np.linalg.norm(jacobian, axis=0) * sizes * _NO_EFFECT > 1)
        norms = column_norms(jacobian)
        # Rows of zeros make sure of a direction for every unknown.
        padded = np.vstack([jacobian / norms, np.zeros((len(values), len(values)))])
        _, singular_values, directions = np.linalg.svd(padded, full_matrices=False)
        known = singular_values > UNDETERMINED
        self.root = (directions[known] / singular_values[known, None] / norms).T
        self._errors = np.linalg.norm(self.root, axis=1)
        unit = self.root / np.where(self._errors > 0, self._errors, 1.0)[:, None]
        self._correlations = np.clip(unit @ unit.T, -1, 1)
        # An error in the Jacobian turns the null space by about this much.
        tolerance = np.clip(
            100 * singular_values[~known].max(initial=0) / singular_values[known].min(initial=1), 1e-6, 1e-2
        )
        null_space = np.abs(directions[~known].T @ directions[~known])
        self._determined = np.diag(null_space) <= tolerance**2
        self.groups = _groups(
            null_space > tolerance * np.sqrt(np.outer(np.diag(null_space), np.diag(null_space))), ~self._determined
        )

    def estimate(self, index: int, width: float | None, unit: str | None) -> ParameterEstimate:
        """One unknown's estimate. `width` is half the interval in standard errors, or None if no sigma is known."""
        unknown = self._unknowns[index]
        value = float(self._values[index])
        on_bound: Literal["min", "max"] | None = None
        if value <= unknown.min:
            on_bound = "min"
        elif value >= unknown.max:
            on_bound = "max"
        estimate = ParameterEstimate(
            value, std_error=None, interval=None, guess=unknown.guess, on_bound=on_bound, unit=unit
        )
        if width is None or not self._determined[index]:
            return estimate
        error = float(self._errors[index])
        interval = max(value - width * error, unknown.min), min(value + width * error, unknown.max)
        return replace(estimate, std_error=error, interval=interval)

    def correlation(self, first: int, second: int) -> float | None:
        if not (self._determined[first] and self._determined[second]):
            return None
        return 1.0 if first == second else float(self._correlations[first, second])

    def warnings(self) -> Iterator[str]:
        labels = [[self._unknowns[index].label for index in group] for group in self.groups]
        if idle := [group[0] for group in labels if len(group) == 1]:
            yield (
                f"The data say nothing about {listed(idle)}: at this fit, no sample depends on "
                f"{'it' if len(idle) == 1 else 'them'}. Measure what does, or estimate less."
            )
        for group in (group for group in labels if len(group) > 1):
            yield (
                f"The data cannot tell {listed(group)} apart: other values of them fit equally well, so they have no "
                "standard errors and hold only for conditions like these. Fix some, or add a run that differs."
            )
        parameters = [i for i, unknown in enumerate(self._unknowns) if not unknown.is_initial]
        inside = [i for i in parameters if self._unknowns[i].min < self._values[i] < self._unknowns[i].max]
        if vague := [i for i in inside if self._determined[i] and self._errors[i] > abs(self._values[i]) / 2]:
            names = listed(self._unknowns[index].label for index in vague)
            yield f"The data hardly determine {names}: the standard error is over half of the value."
        pairs = [
            (i, j)
            for i in parameters
            for j in parameters
            if i < j and abs(self.correlation(i, j) or 0) > _HIGH_CORRELATION
        ]
        if pairs:
            names = listed((f"{self._unknowns[i].label} with {self._unknowns[j].label}" for i, j in pairs), 6)
            yield f"The data can barely tell some parameters apart (correlation over {_HIGH_CORRELATION}): {names}."
        for index in parameters:
            unknown = self._unknowns[index]
            value = self._values[index]
            if index not in inside:
                yield (
                    f"{unknown.label} ended on its {'min' if value <= unknown.min else 'max'}, {number_text(value)}, "
                    "so its interval is only a guide. Widen the bound if that makes sense, or fix the parameter."
                )
            elif unknown.min <= 0 <= unknown.max and abs(value) < VANISHED * abs(unknown.guess):
                yield f"{unknown.label} has run to nearly zero. The model may do as well without its term."
            elif value < 0 < unknown.guess and unknown.min == -math.inf and self._determined[index]:
                yield f"{unknown.label} has turned negative. If it cannot be, give it `min: 0`."


def _groups(linked: Floats, members: Floats) -> list[list[int]]:
    """The connected components among the members."""
    groups = []
    left = np.flatnonzero(members).tolist()
    while left:
        group = [left.pop(0)]
        for index in group:
            joined = [other for other in left if linked[index, other]]
            group += joined
            left = [other for other in left if other not in joined]
        groups.append(sorted(group))
    return groups
