"""The tally of a risk study's draws, whose size does not grow with their number, and the statistics that it gives.

A *pilot* of the first draws sets the bins of the objective's histogram, and the centre about which its powers are
summed. The Sobol indices are by the estimators of Saltelli et al. (2010) and Jansen (1999).
"""

import math
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from krausen.base.typing import Floats
from krausen.dynamics.ensemble.simulate import Ensemble
from krausen.studies.methods.draws import breaches
from krausen.studies.result import Distribution, SobolIndices

Tally = dict[str, Floats]

QUANTILES = (0.05, 0.5, 0.95)
_BINS = 512
_SHOWN_SHARES = np.concatenate([[0.0, 0.005], np.linspace(0.01, 0.99, 50), [0.995, 1.0]])
# A regression on the draws has at least this many of them for each of its terms.
_DRAWS_A_TERM = 4


def bin_edges(pilot: Floats) -> Floats:
    """Edges between which the pilot's objectives fall equally often. The middle one is the centre."""
    known = pilot[np.isfinite(pilot)]
    return np.quantile(known, np.linspace(0, 1, _BINS + 1)) if known.size else np.zeros(_BINS + 1)


def tally_of(runs: Ensemble, edges: Floats) -> Tally:
    """Entries whose names start with "most" merge by their maximum, and all others by their sum."""
    broken = breaches(runs)
    objective = np.empty(0) if runs.objective is None else runs.objective[~runs.failed]
    centred = objective - edges[_BINS // 2]
    return {
        "draws": np.array([float(len(runs))]),
        "broken": np.append(broken.sum(axis=1), broken.any(axis=0).sum()).astype(np.float64),
        "most missed": np.array([np.fmax.reduce(each.miss, initial=-np.inf) for each in runs.limits.values()]),
        "powers": np.array([len(centred), centred.sum(), centred @ centred]),
        "bins": np.bincount(np.searchsorted(edges, objective), minlength=_BINS + 2).astype(np.float64),
        "most extreme": np.array([(sign * objective).max(initial=-np.inf) for sign in (-1, 1)]),
    }


def sobol_tally(first: Floats, second: Floats, mixed: Floats, edges: Floats) -> Tally:
    """From the objectives of two sets of draws, and for each input of the first set with that one from the second."""
    sound = np.isfinite(first + second + mixed.sum(axis=0))
    first, second, mixed = (each[..., sound] - edges[_BINS // 2] for each in (first, second, mixed))
    terms = np.array([second * (mixed - first), (mixed - first) ** 2 / 2])
    both = np.append(first, second)
    return {
        "sobol powers": np.array([len(both), both.sum(), both @ both]),
        "sobol terms": np.array([terms.sum(axis=2), (terms**2).sum(axis=2)]),
    }


def merged(tally: Tally, more: Tally) -> Tally:
    if not tally:
        return more
    return {name: (np.maximum if name.startswith("most") else np.add)(tally[name], more[name]) for name in tally}


def distribution(tally: Tally, edges: Floats, effective: float) -> Distribution | None:
    count, mean, variance = _moments(tally["powers"])
    if not count:
        return None
    lowest, highest = tally["most extreme"] * (-1, 1)
    values = np.concatenate([[lowest], edges, [highest]]).clip(lowest, highest)
    shares = np.append(0.0, np.cumsum(tally["bins"])) / count

    def at(share: float | Floats) -> Floats:
        return np.asarray(np.interp(share, shares, values))

    def error(share: float) -> float:
        reach = math.sqrt(share * (1 - share) / effective)
        return float(at(share + reach) - at(share - reach)) / 2

    return Distribution(
        mean=float(edges[_BINS // 2] + mean),
        sd=math.sqrt(variance),
        error=math.sqrt(variance / effective),
        quantiles={str(share): float(at(share)) for share in QUANTILES},
        quantile_errors={str(share): error(share) for share in QUANTILES},
        values=tuple(at(_SHOWN_SHARES).tolist()),
        shares=tuple(_SHOWN_SHARES.round(3).tolist()),
    )


def sobol_indices(tally: Tally) -> list[SobolIndices]:
    """Those of each input. There are none if the objective does not vary."""
    both, _, variance = _moments(tally["sobol powers"])
    if not variance:
        return []
    means, squares = tally["sobol terms"] / (both / 2)
    errors = np.sqrt(np.maximum(squares - means**2, 0) / (both / 2))
    return [SobolIndices(*row) for row in (np.vstack([means, errors]).T / variance).tolist()]


def correlated_indices(inputs: Floats, objective: Floats) -> list[SobolIndices]:
    """Indices of inputs that depend on each other, from regressions on their normal scores (Kucherenko et al. 2012).

    The first is the share of the variance that an input explains, and the total is what all the others cannot.
    """
    sound = np.isfinite(objective)
    target = objective[sound] - objective[sound].mean()
    if not target.any():
        return []
    scores = ndtri((rankdata(inputs[sound], axis=0) - 0.5) / len(target))
    count = scores.shape[1]
    distinct = len(np.unique(scores[:, -1]))
    degree = next((d for d in (3, 2) if _DRAWS_A_TERM * math.comb(count + d, d) <= distinct), 1)
    terms = [each for power in range(degree + 1) for each in combinations_with_replacement(range(count), power)]
    table = np.column_stack([scores[:, list(term)].prod(axis=1) for term in terms])

    def explained(inputs: set[int]) -> float:
        chosen = table[:, [inputs.issuperset(term) for term in terms]]
        fitted = chosen @ np.linalg.lstsq(chosen, target)[0]
        return float(fitted @ fitted / (target @ target))

    everything = set(range(count))
    whole = explained(everything)
    return [SobolIndices(explained({i}), whole - explained(everything - {i}), None, None) for i in range(count)]


def _moments(powers: Floats) -> tuple[float, float, float]:
    count, total, squares = powers.tolist()
    if not count:
        return 0, 0.0, 0.0
    return count, total / count, max(squares - total**2 / count, 0.0) / max(count - 1, 1)
