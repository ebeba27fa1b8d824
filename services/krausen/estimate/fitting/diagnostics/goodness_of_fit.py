"""Goodness of fit: whether the model explains the data.

There are three tests: the chi-square of the residuals whose sigma was given, their lag-one autocorrelation in time, and
a comparison with a constant.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from krausen.base.messages import listed
from krausen.base.typing import Floats
from krausen.estimate.fitting.diagnostics.distributions import chi_square_tail
from krausen.estimate.fitting.objective.noise import ASSUMED, NoiseModel, WeightedResiduals, leverages
from krausen.estimate.fitting.objective.predictions import Predictions
from krausen.estimate.fitting.result import Goodness
from krausen.estimate.fitting.spec import FitSpec

# The chance with which the chi-square test calls a right model wrong.
_SIGNIFICANCE = 0.01
# The critical value of the autocorrelation, in its standard deviations under independent noise.
_CRITICAL_AUTOCORRELATION = 3.3
# An autocorrelation below this hardly changes the errors, however sure it is.
_WEAK_AUTOCORRELATION = 0.3
# A robust loss sets aside the samples that are this many sigmas off.
OUTLIER = 4.0
# But not if they are more than this fraction of all.
_MAX_OUTLIERS = 0.2
# Errors below this fraction of the largest value are the rounding of the data.
_ROUNDING = 1e-4
# A measurement is blamed for a chi-square if its excess is this fraction of the worst one's.
_NOTABLE_EXCESS = 0.2
# Errors of this fraction of a dense signal's own variation are more than a drift.
_LARGE_DRIFT = 0.5
# Fewer samples are not compared with a constant.
_MIN_SAMPLES_FOR_SPREAD = 6


def goodness_of_fit(
    spec: FitSpec, predictions: Predictions, noise: NoiseModel, weighted: WeightedResiduals
) -> Goodness:
    """The verdict: poor if any test fails, and else what the chi-square says, if there is one."""
    far = np.abs(weighted.residuals) > OUTLIER
    kept = weighted.counted & ~far if spec.loss != "squares" and far.mean() <= _MAX_OUTLIERS else weighted.counted
    rows = kept & ~noise.unknown[predictions.quantities]
    squares = weighted.residuals**2
    shares = 1 - leverages(weighted.jacobian * kept[:, None])
    drifting = np.zeros(len(rows), dtype=bool)
    for signal, count in zip(noise.dense, effective_counts(noise, weighted), strict=True):
        if count is not None:
            drifting[signal.rows] = True
            squares[signal.rows] *= count / len(signal.rows)
            shares[signal.rows] *= count / len(signal.rows)
    freedom = round(float(shares[rows].sum()))
    chi_square = float(squares[rows].sum()) if freedom else None
    p_value = None if chi_square is None else chi_square_tail(chi_square, freedom)
    figures = f"chi-square is {chi_square:.4g} on {freedom} degrees of freedom" if chi_square is not None else ""
    if chi_square is not None and p_value is not None and p_value < _SIGNIFICANCE:
        causes = _excess(spec, predictions, squares * rows, shares * rows)
        blame = listed(f"{name} ({part:.4g})" for name, part in causes.items())
        message = (
            f"The model does not explain the data: {figures}. The excess comes from {blame}. The standard errors are "
            f"therefore too small, by a factor of {math.sqrt(chi_square / freedom):.2g} or more. The model lacks "
            "something, or the sigmas are too small."
        )
        return Goodness("poor", message, chi_square, freedom, p_value, tuple(causes))
    # A drift that has been allowed for is a fault only if it hides the signal.
    tested = kept & ~(drifting & _followed(predictions, noise, weighted))
    if autocorrelated := tuple(_autocorrelated(spec, predictions, noise, weighted._replace(counted=tested))):
        message = (
            f"The model does not explain the data: the residuals of {listed(autocorrelated)} stay on one side for long "
            "stretches. The standard errors are therefore too small. The model lacks something, or the sensor drifts."
        )
        return Goodness("poor", message, chi_square, freedom, p_value, autocorrelated)
    if useless := tuple(_worse_than_a_constant(spec, predictions, noise, weighted._replace(counted=kept))):
        message = f"The model does not explain the data: a constant would follow {listed(useless)} far better."
        return Goodness("poor", message, chi_square, freedom, p_value, useless)
    if p_value is None:
        lacking = "--sigma" if noise.unknown.any() else "more samples than unknowns"
        apart = ", but for the drift of dense signals" if drifting.any() else ""
        message = f"The residuals show no pattern in time{apart}. To test their size too, the fit needs {lacking}."
        return Goodness("untested", message, None, 0, None)
    if p_value > 1 - _SIGNIFICANCE:
        message = f"The model fits better than the sigmas allow: {figures}. The standard errors may be too large."
        return Goodness("sigmas_too_large", message, chi_square, freedom, p_value)
    return Goodness(
        "good", f"The model explains the data within their sigmas: {figures}.", chi_square, freedom, p_value
    )


def effective_counts(noise: NoiseModel, weighted: WeightedResiduals) -> list[float | None]:
    """How many independent samples of its own scatter each dense signal is worth, or None if it has no discount."""
    counts: list[float | None] = []
    for signal, discount in zip(noise.dense, noise.discounts, strict=True):
        squares = float(weighted.residuals[signal.rows] @ weighted.residuals[signal.rows])
        counts.append(float(np.clip(squares / discount**2, 1, len(signal.rows))) if discount > 1.01 else None)
    return counts


def _excess(spec: FitSpec, predictions: Predictions, squares: Floats, shares: Floats) -> dict[str, float]:
    """The measurements that make a chi-square too large, the worst first, each with its part of it."""
    parts, expected = (np.bincount(predictions.quantities, each) for each in (squares, shares))
    excess = parts - expected
    worst = [k for k in np.argsort(-excess, kind="stable") if excess[k] >= _NOTABLE_EXCESS * excess.max()]
    return {spec.measurements[k].name: float(parts[k]) for k in worst}


def _followed(predictions: Predictions, noise: NoiseModel, weighted: WeightedResiduals) -> NDArray[np.bool_]:
    """For each sample, whether it is of a dense signal whose course the model follows."""
    followed = np.zeros(len(weighted.residuals), dtype=bool)
    for signal in noise.dense:
        rms = math.sqrt(np.mean((weighted.residuals * noise.sigmas)[signal.rows] ** 2))
        allowed = _LARGE_DRIFT * predictions.measured[signal.rows].std(), ASSUMED * noise.peaks[signal.quantity]
        followed[signal.rows] = rms <= max(allowed)
    return followed


def _worse_than_a_constant(
    spec: FitSpec, predictions: Predictions, noise: NoiseModel, weighted: WeightedResiduals
) -> Iterator[str]:
    """The quantities that their mean would follow far better.

    An estimated sigma grows to excuse any error, and a few samples cannot show a pattern.
    """
    for quantity in np.flatnonzero(noise.unknown):
        rows = (predictions.quantities == quantity) & weighted.counted
        if rows.sum() >= _MIN_SAMPLES_FOR_SPREAD:
            rms = math.sqrt(np.mean((weighted.residuals * noise.sigmas)[rows] ** 2))
            if rms > max(2 * predictions.measured[rows].std(), ASSUMED * noise.peaks[quantity]):
                yield spec.measurements[quantity].name


def _autocorrelated(
    spec: FitSpec, predictions: Predictions, noise: NoiseModel, weighted: WeightedResiduals
) -> Iterator[str]:
    """The measurements whose residuals resemble their neighbours in time. Replicates count as their mean."""
    for quantity, measurement in enumerate(spec.measurements):
        products = 0.0
        squares = 0.0
        pairs = 0.0
        for run, rows in zip(predictions.runs, predictions.rows, strict=True):
            chosen = (run.quantities == quantity) & weighted.counted[rows]
            _, moments = np.unique(run.times[chosen], return_inverse=True)
            means = np.bincount(moments, weighted.residuals[rows][chosen]) / np.bincount(moments)
            products += float(means[1:] @ means[:-1])
            squares += float(means @ means)
            pairs += max(len(means) - 1, 0)
        own = predictions.quantities == quantity
        errors = np.abs(weighted.residuals * noise.sigmas)[own]
        if squares <= 0.25 * pairs or not pairs or errors.max() <= _ROUNDING * noise.peaks[quantity]:
            continue
        if products / squares > max(_WEAK_AUTOCORRELATION, _CRITICAL_AUTOCORRELATION * math.sqrt(pairs) / (pairs + 2)):
            yield measurement.name
