"""Innovation gating, which tells outliers from upsets.

A sample more than `gate` standard deviations from its prediction is an outlier, and is rejected. Several in a row are
an *upset*: the plant has left the model. Then the covariance is inflated so that the estimate follows the samples, and
a wrong model cannot lock the measurements out.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.estimate.state.history import NamedValue, NodeEvidence, TimeNode
from krausen.estimate.state.innovations import InnovationStats, likeliest_sigma, updated_bias, updated_inflation
from krausen.estimate.state.process_model import AffineApproximation, EstimatorModel
from krausen.estimate.state.square_root import standard_deviations
from krausen.estimate.state.tuning import EstimatorTuning

# The rejections in a row after which a name is believed, if its innovations agree.
_AGREEING = 1
# If they do not.
_SCATTERED = 2
# If they are wild.
_STUBBORN = 5
# Two innovations agree if their ratio is within this factor of 1.
_AGREEMENT = 8.0
# An innovation is wild beyond this multiple of the typical and the expected size together.
_WILD = 10.0
# Beyond this one, it is never believed.
_ABSURD = 1e6
# The parameters are blamed for an innovation if a change of this many prior standard deviations would explain it.
_EXPLICABLE = 25.0
# The most prior standard deviations that one sample adds to them.
_WIDEST = 5.0
# Where the parameters are blamed, the states keep this fraction of their inflation.
_LEFT_TO_STATES = 0.02
_NO_HISTORY = InnovationStats()


class GatedReadings(NamedTuple):
    """A node's readings after the gate. `observation` has only the rows of those that passed."""

    evidence: NodeEvidence
    observation: AffineApproximation
    innovation_stats: dict[str, InnovationStats]
    rejected: dict[NamedValue, str]
    warnings: list[str]


class _GateDecision(NamedTuple):
    """What becomes of one reading, and its name's statistics afterwards."""

    stats: InnovationStats
    sigma: float
    # Why it is rejected, if it is.
    reason: str | None = None
    # The variance to add to the prediction's.
    inflation: float = 0.0
    upset: bool = False
    # The model is wrong in the same way again after an upset, so a rate is wrong, and not just a state.
    persists: bool = False


def gate_readings(
    process: EstimatorModel,
    tuning: EstimatorTuning,
    node: TimeNode,
    transition: AffineApproximation,
    *,
    root: Floats,
    noise: Floats,
    before: Mapping[str, InnovationStats],
) -> GatedReadings:
    """Judge a node's readings by the prediction, and inflate the process noise where the model is at fault.

    `transition` leads here from the last node, whose `root` and statistics (`before`) are given. `noise` is the root of
    the process noise since.
    """
    readings = node.readings
    first = process.first_state
    rows = np.array([process.rows[name] for name, _ in readings], dtype=np.intp)
    observation = process.observe(node.time, tuning.clipped(transition.values), rows)
    expectations = observation.values.tolist()
    predicted_root = np.concatenate([transition.jacobian @ root, noise], axis=1)
    stds = standard_deviations(observation.jacobian @ predicted_root).tolist()

    innovation_stats = dict(before)
    rejected: dict[NamedValue, str] = {}
    passed: set[str] = set()
    warnings: dict[str, str] = {}
    sigmas = []
    # For each name, a column to add to the root of the process noise.
    inflations = {}
    # The standard deviation that the parameters get back, as a multiple of their prior one.
    widening = 0.0
    for index, (name, value) in enumerate(readings):
        expected = expectations[index]
        decision = _decide(process, tuning, (name, value), expected, stds[index] ** 2, before.get(name, _NO_HISTORY))
        sigmas.append(decision.sigma)
        # Among replicates, one that passes speaks for the name.
        if not (decision.reason and name in passed):
            innovation_stats[name] = decision.stats
        if decision.reason:
            rejected[name, value] = decision.reason
            continue
        passed.add(name)
        inflation = decision.inflation
        if decision.persists:
            by_parameters = observation.jacobian[index] @ transition.jacobian[:, :first]
            effect = float(np.linalg.norm(by_parameters * tuning.prior_std))
            if abs(value - expected) < _EXPLICABLE * effect:
                widening = max(widening, min(abs(value - expected) / effect, _WIDEST))
                inflation *= _LEFT_TO_STATES
                innovation_stats[name] = decision.stats._replace(inflation=inflation)
        if inflation:
            inflations[name] = _inflation_direction(process, tuning, observation, index) * math.sqrt(inflation)
        if decision.upset:
            widening = max(widening, 1.0)
            warnings[name] = (
                f"At t = {node.time:.6g}, {name} is {value:.6g} where {expected:.6g} was expected, and earlier samples "
                "were off too. The estimate now follows the measurements: look for an upset, a wrong parameter, "
                "a faulty sensor or too small a sigma."
            )

    if inflations:
        noise = np.column_stack([noise, *inflations.values()])
    if widening:
        drift = np.hypot(widening * tuning.prior_std, noise.diagonal()[:first])
        noise[:, :first] = transition.jacobian[:, :first] * drift
    values = np.array([value for _, value in readings])
    evidence = NodeEvidence(rows, values, np.array(sigmas), noise, upset=bool(warnings))
    if rejected:
        kept = np.array([reading not in rejected for reading in readings])
        evidence = evidence._replace(rows=rows[kept], values=values[kept], sigmas=evidence.sigmas[kept])
        observation = AffineApproximation(observation.point, observation.values[kept], observation.jacobian[kept])
    return GatedReadings(evidence, observation, innovation_stats, rejected, list(warnings.values()))


def _decide(
    process: EstimatorModel,
    tuning: EstimatorTuning,
    reading: NamedValue,
    expected: float,
    variance: float,
    stats: InnovationStats,
) -> _GateDecision:
    """What to do with one reading, whose prediction is `expected` with this variance."""
    name, value = reading
    if math.isnan(expected):
        return _GateDecision(stats, sigma=1.0, reason="the model has no value for it at the estimate")
    innovation = value - expected
    typical = tuning.typical.item(process.rows[name])
    # How far the value of a state has the wrong sign.
    excess = 0.0
    index = process.first_state + process.rows[name]
    if index < len(tuning.low):
        excess = max(tuning.low.item(index) - value, value - tuning.high.item(index), 0.0)
    sigma = tuning.sigma.get(name)
    costs = stats.costs
    if sigma is None:
        size = max(abs(value), abs(expected))
        sigma, costs = likeliest_sigma(
            stats, innovation, excess=excess, size=size, typical=typical, variance=variance + stats.inflation
        )
    accepted = InnovationStats(innovation=innovation, costs=costs)
    gate = tuning.gate
    if gate is None:
        return _GateDecision(accepted, sigma)

    usual = variance + sigma * sigma
    deviations = innovation / (math.sqrt(usual + stats.inflation) or sigma)
    scale = typical + abs(expected)
    # A wrong sign or an absurd size, such as the -9999 of a broken instrument, is rejected however often it comes.
    if excess > gate * sigma:
        sign = "negative" if value < 0 else "positive"
        return _GateDecision(stats, sigma, f"the state cannot be {sign}, and noise does not explain so much")
    if abs(deviations) <= gate:
        bias = updated_bias(stats, deviations, gate)
        if bias is not None:
            inflation = updated_inflation(stats.inflation, innovation, usual)
            after = InnovationStats(innovation=innovation, bias=bias, inflation=inflation, costs=costs)
            same_side = innovation * stats.innovation > 0
            persists = bool(stats.inflation and same_side and innovation * innovation > 4 * usual)
            return _GateDecision(after, sigma, inflation=stats.inflation, persists=persists)
    elif abs(innovation) > _ABSURD * scale:
        return _GateDecision(stats, sigma, f"it is out of all proportion to the expected {expected:.6g}")
    elif stats.rejections < _patience(innovation, stats.innovation, scale):
        reason = f"it is {abs(deviations):.3g} standard deviations from the expected {expected:.6g}, like an outlier"
        return _GateDecision(stats._replace(rejections=stats.rejections + 1, innovation=innovation), sigma, reason)
    inflation = innovation * innovation
    return _GateDecision(accepted._replace(inflation=inflation), sigma, inflation=inflation, upset=True)


def _patience(innovation: float, last_innovation: float, scale: float) -> int:
    """How many samples in a row are rejected before one like this is believed."""
    if abs(innovation) > _WILD * scale:
        return _STUBBORN
    return _AGREEING if 1 / _AGREEMENT <= last_innovation / innovation <= _AGREEMENT else _SCATTERED


def _inflation_direction(
    process: EstimatorModel, tuning: EstimatorTuning, observation: AffineApproximation, index: int
) -> Floats:
    """The smallest relative change of the states that raises a measured value by 1."""
    jacobian = observation.jacobian[index]
    direction: Floats = jacobian * (np.abs(observation.point) + tuning.floor) ** 2
    direction[: process.first_state] = 0.0
    return direction / (float(jacobian @ direction) or math.inf)
