"""The noise model of a fit: each sample's standard deviation, its *sigma*, and the loss that a residual costs.

A sigma that is not given is estimated from the residuals, with the degrees of freedom that the fit leaves them. The
robust losses are the M-estimators of Huber (1964) and of Cauchy, written as residuals whose squares are the loss.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.estimate.fitting.objective.drift import dense_signals, drift_discount
from krausen.estimate.fitting.objective.predictions import Predictions
from krausen.estimate.fitting.spec import FitSpec, Loss

# Where each robust loss leaves the square, in sigmas. With these it keeps 95 % of the efficiency on normal errors.
_HUBER = 1.345
_CAUCHY = 2.385
# The median of a standard normal variable's size.
_MEDIAN_OF_NORMAL = 0.6744897501960817
# A sigma before anything is known, as a fraction of the quantity's largest sample.
ASSUMED = 0.05
# The least that can be estimated, in the same unit.
_FINEST = 1e-6
# A relative sigma stops shrinking below this fraction of the largest sample, or a zero would have infinite weight.
_SMALLEST_FRACTION = 1e-3
# A discount is a rough estimate, so only this share of its change counts as unsettled.
_DISCOUNT_SHARE = 0.1
# With columns of length 1, a singular value below this is within the error of the derivatives.
UNDETERMINED = 1e-6


class WeightedResiduals(NamedTuple):
    """Residuals and Jacobian in sigmas. A censored sample that the model satisfies is not `counted`, and is zero."""

    residuals: Floats
    jacobian: Floats
    counted: NDArray[np.bool_]


class NoiseModel:
    """The sigmas: `absolute` for each quantity, which is revised unless it was given, and `sigmas` for each sample.

    Each `dense` signal also has a discount, by which its residuals are divided once the loss has been applied.
    """

    def __init__(self, spec: FitSpec, predictions: Predictions) -> None:
        self._data = predictions
        self._loss = spec.loss
        self.peaks = np.zeros(len(spec.measurements))
        np.maximum.at(self.peaks, predictions.quantities, np.abs(predictions.measured))
        self.peaks[self.peaks == 0] = 1.0
        self.sampled = np.bincount(predictions.quantities, minlength=len(self.peaks)) > 0
        self.unknown = np.array([not each.sigma_given for each in spec.measurements])
        # Those with too few samples to tell their sigma.
        self.assumed = np.zeros(len(self.peaks), dtype=bool)
        self.absolute = np.where(self.unknown, ASSUMED * self.peaks, [each.absolute for each in spec.measurements])
        self._relative = np.array([each.relative for each in spec.measurements])[predictions.quantities]
        self._levels = predictions.measured
        self.sigmas = self.at(self._levels)
        self.dense = dense_signals(predictions) if spec.correlated_errors else []
        self.discounts = np.array([math.sqrt(len(each.rows) / each.assumed_count) for each in self.dense])

    @property
    def is_fixed(self) -> bool:
        """Whether the sigmas owe nothing to the fit."""
        return not (self.unknown.any() or self._relative.any() or self.dense)

    @property
    def sample_discounts(self) -> Floats:
        """For each sample, its signal's discount, or 1."""
        discounts = np.ones(len(self.sigmas))
        for signal, discount in zip(self.dense, self.discounts, strict=True):
            discounts[signal.rows] = discount
        return discounts

    def at(self, values: Floats) -> Floats:
        """Each sample's sigma, were these its true values."""
        quantities = self._data.quantities
        floor = np.where(self.absolute > 0, 0.0, _SMALLEST_FRACTION * self.peaks)[quantities]
        sigmas: Floats = self.absolute[quantities] + self._relative * np.maximum(np.abs(values), floor)
        return np.where(np.isnan(self._data.sigmas), sigmas, self._data.sigmas)

    def weigh(self, predicted: Floats, jacobian: Floats) -> WeightedResiduals:
        residuals = (predicted - self._data.measured) / self.sigmas
        counted = self._data.sides * residuals <= 0
        return WeightedResiduals(residuals * counted, jacobian * (counted / self.sigmas)[:, None], counted)

    def revise(self, predicted: Floats, jacobian: Floats, fraction: float) -> float:
        """Move the sigmas this fraction of the way to what the fit suggests, and return the largest relative change.

        A relative sigma follows the model's value: one that followed the sample would favour samples that fell low.
        """
        weighted = self.weigh(predicted, jacobian)
        before = self.sigmas
        leverage = leverages(weighted.jacobian / self.sample_discounts[:, None])
        for quantity in np.flatnonzero(self.unknown & ~self.assumed):
            rows = (self._data.quantities == quantity) & weighted.counted
            errors = (weighted.residuals * before)[rows]
            degrees_of_freedom = rows.sum() - leverage[rows].sum()
            if degrees_of_freedom < 1 - 1e-6:
                self.assumed[quantity] = True
                self.absolute[quantity] = ASSUMED * self.peaks[quantity]
                continue
            spread = math.sqrt(errors @ errors / len(errors))
            if self._loss != "squares":
                # The smallest errors are those that the unknowns were spent on.
                kept = np.sort(np.abs(errors))[round(len(errors) - degrees_of_freedom) :]
                spread = float(np.median(kept)) / _MEDIAN_OF_NORMAL * math.sqrt(degrees_of_freedom / len(errors))
            suggested = max(spread * math.sqrt(len(errors) / degrees_of_freedom), _FINEST * self.peaks[quantity])
            self.absolute[quantity] *= (suggested / self.absolute[quantity]) ** fraction
        self._levels = self._levels + fraction * (predicted - self._levels)
        self.sigmas = self.at(self._levels)
        changes = np.abs(np.log(self.sigmas / before))
        return float(max(changes.max(), _DISCOUNT_SHARE * self._revise_discounts(predicted, jacobian, fraction)))

    def _revise_discounts(self, predicted: Floats, jacobian: Floats, fraction: float) -> float:
        if not self.dense:
            return 0.0
        residuals, jacobian, _ = self.weigh(predicted, jacobian)
        # An outlier counts only as far as the loss lets it pull.
        weights = robust_weights(self._loss, residuals)
        scales = np.sqrt(weights) / self.sample_discounts
        # The other samples enter only through J'J and J'r, so a triangular factor of each run's will do.
        whole = np.column_stack([jacobian, residuals]) * scales[:, None]
        factors = [_triangular(whole[rows]) for rows in self._data.rows]
        before = self.discounts
        suggested = []
        for signal in self.dense:
            index = signal.run
            rows = self._data.rows[index]
            own = np.delete(whole[rows], signal.rows - rows.start, axis=0)
            others = np.vstack([own, *factors[:index], *factors[index + 1 :]])
            errors = (residuals * weights)[signal.rows]
            # Errors as small as the integrator's are smooth, and no drift.
            is_exact = np.abs(errors * self.sigmas[signal.rows]).max() <= _FINEST * self.peaks[signal.quantity]
            suggested.append(
                1.0
                if is_exact
                else drift_discount(signal, errors, jacobian[signal.rows], others[:, -1], others[:, :-1])
            )
        self.discounts = before * (np.array(suggested) / before) ** fraction
        return float(np.abs(np.log(self.discounts / before)).max())

    def objective(self, residuals: Floats) -> float:
        """What starts are compared by: the sum of the losses, plus twice the logarithms of sigmas that the fit sets.

        A dense signal takes part as its assumed number of samples, whatever its discount in this start.
        """
        terms = (residuals if self._loss == "squares" else robust_residuals(self._loss, residuals)[0]) ** 2
        costs = terms.copy()
        if self.unknown.any() or self._relative.any():
            terms += 2 * np.log(self.sigmas) * (self._data.sides == 0)
        for signal in self.dense:
            mean_square = np.mean(costs[signal.rows] * self.sigmas[signal.rows] ** 2)
            floor = (_FINEST * self.peaks[signal.quantity]) ** 2
            terms[signal.rows] = (1 + math.log(max(mean_square, floor))) * signal.assumed_count / len(signal.rows)
        return float(terms.sum())


def _triangular(matrix: Floats) -> Floats:
    """A few rows with the same products of columns. Most columns of one run among many are zero."""
    used = matrix.any(axis=0)
    rows = np.zeros((min(len(matrix), used.sum()), matrix.shape[1]))
    rows[:, used] = np.linalg.qr(matrix[:, used], mode="r")
    return rows


def leverages(jacobian: Floats) -> Floats:
    """The hat matrix's diagonal: how much of an unknown each sample uses up. The sum is the Jacobian's rank."""
    if not jacobian.size:
        return np.zeros(len(jacobian))
    left, singular_values, _ = np.linalg.svd(jacobian / column_norms(jacobian), full_matrices=False)
    shares: Floats = (left[:, singular_values > UNDETERMINED] ** 2).sum(axis=1)
    return shares


def column_norms(jacobian: Floats) -> Floats:
    """The length of each column, or 1 for a column of zeros."""
    norms = np.linalg.norm(jacobian, axis=0)
    return np.where(norms > 1e-100, norms, 1.0)


def robust_residuals(loss: Loss, residuals: Floats) -> tuple[Floats, Floats]:
    """Residuals whose squares are the loss, and their derivatives by the plain ones."""
    sizes = np.abs(residuals)
    if loss == "huber":
        roots = np.sqrt(np.where(sizes > _HUBER, _HUBER * (2 * sizes - _HUBER), sizes**2))
    else:
        roots = _CAUCHY * np.sqrt(np.log1p((sizes / _CAUCHY) ** 2))
    jacobian = np.where(sizes > 1e-8, robust_weights(loss, residuals) * sizes / np.maximum(roots, 1e-9), 1.0)
    return np.copysign(roots, residuals), jacobian


def robust_weights(loss: Loss, residuals: Floats) -> Floats:
    """The weight that the loss leaves each sample, of 1."""
    if loss == "squares":
        return np.ones(len(residuals))
    if loss == "huber":
        return _HUBER / np.maximum(np.abs(residuals), _HUBER)
    return 1 / (1 + (residuals / _CAUCHY) ** 2)
