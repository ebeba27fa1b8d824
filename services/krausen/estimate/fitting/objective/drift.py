"""The allowance for correlated errors in dense signals, such as one-minute off-gas beside hourly assays.

Neighbouring errors of such a signal are alike, because its sensor drifts and the model is never exact. Counted as
independent, its samples would outvote all others and promise intervals that are far too narrow.

Its errors are taken to be white noise plus a *drift*: a rough or a smooth stationary process (Ornstein-Uhlenbeck,
Matérn 3/2), a random walk or a straight line. The kind and the size of the drift come from the means of blocks of
residuals, by restricted likelihood, which allows for the drift that the fit itself has absorbed. The signal's samples
are then *discounted* until they claim no more than that drift allows in its worst direction, so the same discount is on
the safe side for any unknown.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.estimate.fitting.objective.predictions import Predictions

# A dense signal has at least this many sampling times, and this many times those of its run's sparse signals.
_FEWEST_DENSE = 50
_DENSER = 5
# One that has been thinned needs this many, for a drift to show.
_FEWEST_THINNED = 15
# A single sample at the harvest does not make all else dense.
_FEWEST_SPARSE = 4
# Before anything is known, a dense signal counts as the sparse ones do, but as no more samples than this.
_MOST_ASSUMED = 20
_BLOCKS = 24
# Twice the log-likelihood ratio from which there is a drift. White noise seldom gets there.
_EVIDENCE = 7.0
# The correlation times that are tried, as shares of the signal's length, and the drift's variances, around the blocks'.
_ROUGH_TIMES = np.geomspace(0.002, 2, 10)
_SMOOTH_TIMES = np.geomspace(0.1, 4, 6)
_VARIANCES = np.geomspace(1e-3, 1e4, 57)


@dataclass(frozen=True, eq=False)
class DenseSignal:
    """One dense signal in one run: its `rows` among all samples, in the order of their `times`."""

    run: int
    quantity: int
    rows: NDArray[np.intp]
    times: Floats
    # The number of independent samples that it counts as at first.
    assumed_count: int


def dense_signals(predictions: Predictions) -> list[DenseSignal]:
    """The signals that are far denser than the others of their run."""
    found = []
    for index, (run, rows) in enumerate(zip(predictions.runs, predictions.rows, strict=True)):
        own = {int(k): np.flatnonzero((run.quantities == k) & (run.sides == 0)) for k in np.unique(run.quantities)}
        counts = {quantity: len(np.unique(run.times[places])) for quantity, places in own.items()}
        logged = dict(counts)
        for each in run.run.samples:
            quantity = run.names.index(each.measurement)
            logged[quantity] = max(counts[quantity], each.thinned_from * (counts[quantity] >= _FEWEST_THINNED))
        ranked = sorted(logged.values())
        gaps = (a for a, b in pairwise(ranked) if a >= _FEWEST_SPARSE and b >= max(_DENSER * a, _FEWEST_DENSE))
        sparse = next(gaps, None)
        for quantity, places in own.items():
            if sparse and counts[quantity] > sparse:
                places = places[np.argsort(run.times[places], kind="stable")]
                found.append(
                    DenseSignal(index, quantity, rows.start + places, run.times[places], min(sparse, _MOST_ASSUMED))
                )
    return found


def _drifts(times: Floats) -> Iterator[Floats]:
    """The covariance of each kind of drift, but for its size, at times from 0 to 1."""
    lags = np.abs(times[:, None] - times)
    yield from (np.exp(-lags / share) for share in _ROUGH_TIMES)
    yield from ((1 + lags / share) * np.exp(-lags / share) for share in _SMOOTH_TIMES)
    # A sensor that was calibrated at the start wanders off, or creeps.
    yield np.minimum.outer(times, times)
    yield np.outer(times, times)


def _freedom(slopes: Floats, scale: float, residuals: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
    """How far the unknowns can move the blocks' means, for all that the other samples say, and what those want.

    Each column of the first is one standard error in a direction of its own, and the second is in those units.
    """
    # Where the others say nothing, the means can move ten thousand times their own scatter.
    loose = 1e-4 * np.sqrt((slopes**2).sum(axis=0) / scale + (1e-2 * jacobian**2).sum(axis=0)) + 1e-100
    padded = np.vstack([jacobian, np.diag(loose)])
    norms = np.linalg.norm(padded, axis=0)
    left, singular_values, right = np.linalg.svd(padded / norms, full_matrices=False)
    return (slopes / norms) @ right.T / singular_values, -left[: len(residuals)].T @ residuals


def drift_discount(
    signal: DenseSignal, residuals: Floats, jacobian: Floats, other_residuals: Floats, other_jacobian: Floats
) -> float:
    """The factor, 1 or more, by which the signal's sigmas are to grow in the fit. It is 1 if there is no drift.

    The residuals and Jacobians, of the signal and of all other samples, are in sigmas.
    """
    count = len(residuals)
    starts = np.linspace(0, count, min(_BLOCKS, count // 3), endpoint=False).astype(int)
    sizes = np.diff(starts, append=count)
    means, slopes, times = (np.add.reduceat(each, starts).T / sizes for each in (residuals, jacobian, signal.times))
    # Differences of neighbours hold the white noise, and next to none of the drift.
    white = max(float(np.mean(np.diff(residuals) ** 2)) / 2, 1e-12)
    scale = max(float(np.var(means)), white / sizes.mean())
    moves, to_optimum = _freedom(slopes.T, scale, other_residuals, other_jacobian)
    # What the signal has pulled the fit away from the others' optimum is part of its error.
    means = means + moves @ to_optimum
    weights = np.sqrt(sizes / white)
    directions, lengths, _ = np.linalg.svd(moves * weights[:, None])
    lengths = np.pad(lengths, (0, len(means) - len(lengths)))
    whitening = directions.T / np.sqrt(1 + lengths**2)[:, None] * weights
    whitened = whitening @ means
    variances = _VARIANCES * max(scale, float(np.mean(means**2)))
    gains = []
    long_run = []
    for correlation in _drifts((times - signal.times[0]) / (signal.times[-1] - signal.times[0])):
        eigenvalues, directions = np.linalg.eigh(whitening @ correlation @ whitening.T)
        spread = 1 + variances[:, None] * eigenvalues.clip(min=0)
        squares = (directions.T @ whitened) ** 2
        gains.append(squares.sum() - (squares / spread + np.log(spread)).sum(axis=1))
        long_run.append(white + variances * np.linalg.eigvalsh(correlation * np.sqrt(np.outer(sizes, sizes)))[-1])
    best = float(np.max(gains))
    if best < _EVIDENCE:
        return 1.0
    # The mean over all drifts that fit, since a few dozen blocks do not settle which it is.
    chances = np.exp((np.array(gains) - best) / 2)
    return math.sqrt(max(float((chances * long_run).sum() / chances.sum()), 1.0))
