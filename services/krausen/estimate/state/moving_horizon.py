"""Moving-horizon estimation (Rao, Rawlings and Mayne 2003): the likeliest path through the last nodes, within bounds.

It takes Gauss-Newton steps on all their points at once. The posterior at the node before them is the *arrival cost*.
With one node, this is the update of the iterated extended Kalman filter (Bell and Cathey 1993).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.rate_error import RateError
from krausen.estimate.state.history import NodeEvidence
from krausen.estimate.state.process_model import AffineApproximation, EstimatorModel
from krausen.estimate.state.square_root import (
    measurement_update,
    project_onto_bounds,
    standard_deviations,
    triangular_root,
)
from krausen.estimate.state.tuning import EstimatorTuning

_MAX_ITERATIONS = 12
# A state this many standard deviations beyond a bound other than zero has really crossed it.
CROSSED = 3.0


@dataclass(eq=False)
class HorizonStage:
    """An interval and the node at its end, with the linearisations of both."""

    begin: float
    end: float
    evidence: NodeEvidence
    transition: AffineApproximation
    observation: AffineApproximation


def transition_over(
    process: EstimatorModel, begin: float, end: float, evidence: NodeEvidence, point: Floats
) -> AffineApproximation:
    """The transition to a node, which is none if the model could not be integrated there."""
    return process.hold(point) if evidence.held else process.advance(begin, end, point)


def solve_horizon(
    process: EstimatorModel,
    tuning: EstimatorTuning,
    arrival: tuple[Floats, Floats],
    stages: Sequence[HorizonStage],
    tolerance: float,
) -> tuple[Floats, Floats, bool]:
    """The mean and root at the last node, and whether the steps converged.

    A stage is linearised again only where its point moves by more than the fraction `tolerance`.
    """
    points = np.array([*(stage.transition.point for stage in stages), stages[-1].observation.point])
    # The last point starts no interval, so it matters only to measured expressions.
    counted = len(stages) + 1 if _measures_expressions(process, stages[-1]) else len(stages)
    fraction = 1.0
    last_length = np.inf
    converged = False
    for _ in range(_MAX_ITERATIONS):
        best, root = _solve_linearised(tuning, arrival, stages)
        lengths = (np.abs(best - points) / (np.abs(points) + tuning.floor)).max(axis=1)[:counted]
        length = lengths.max()
        converged = bool(fraction * length <= tolerance)
        if converged:
            break
        # Steps that do not shrink are jumping across a kink or a sharp bend.
        if length > 0.9 * last_length:
            fraction /= 2
        last_length = length
        moved = np.flatnonzero(lengths > tolerance)
        # Shorten the step until the model has values at its end.
        for _ in range(4):
            trial = points.copy()
            trial[moved] += fraction * (best - points)[moved]
            if _relinearise(process, stages, trial, moved.tolist()):
                points = trial
                break
            fraction /= 4
        else:
            break
    return best[-1], triangular_root(root), converged


def _measures_expressions(process: EstimatorModel, stage: HorizonStage) -> bool:
    return bool(len(stage.evidence.rows) and stage.evidence.rows.max() >= len(process.problem.states))


def _relinearise(process: EstimatorModel, stages: Sequence[HorizonStage], points: Floats, moved: Sequence[int]) -> bool:
    """Linearise at the points that moved. False, with nothing changed, if the model has no value at one."""
    leaving = [(stages[at], points[at]) for at in moved if at < len(stages)]
    reaching = [(stages[at - 1], points[at]) for at in moved if at and _measures_expressions(process, stages[at - 1])]
    try:
        transitions = [
            transition_over(process, stage.begin, stage.end, stage.evidence, point) for stage, point in leaving
        ]
    except RateError:
        return False
    observations = [process.observe(stage.end, point, stage.evidence.rows) for stage, point in reaching]
    if any(np.isnan(observation.values).any() for observation in observations):
        return False
    for (stage, _), transition in zip(leaving, transitions, strict=True):
        stage.transition = transition
    for (stage, _), observation in zip(reaching, observations, strict=True):
        stage.observation = observation
    return True


def _solve_linearised(
    tuning: EstimatorTuning, arrival: tuple[Floats, Floats], stages: Sequence[HorizonStage]
) -> tuple[Floats, Floats]:
    """The exact answer for the linearised model: a point for each node, and the last one's root."""
    size, used = arrival[1].shape
    width = used + sum(stage.evidence.noise.shape[1] for stage in stages)
    means = np.empty((len(stages) + 1, size))
    roots = np.zeros((len(stages) + 1, size, width))
    means[0], roots[0, :, :used] = arrival
    innovations = []
    jacobian = []
    for at, stage in enumerate(stages, 1):
        values = stage.evidence.values
        sigmas = stage.evidence.sigmas
        noise = stage.evidence.noise
        means[at] = stage.transition.at(means[at - 1])
        roots[at] = stage.transition.jacobian @ roots[at - 1]
        roots[at, :, used : used + noise.shape[1]] = noise
        used += noise.shape[1]
        innovations.append((values - stage.observation.at(means[at])) / sigmas)
        jacobian.append(stage.observation.jacobian @ roots[at] / sigmas[:, None])
    mean, root = measurement_update(
        means.ravel(), roots.reshape(-1, width), np.concatenate(innovations), np.concatenate(jacobian)
    )
    points: Floats = mean.reshape(means.shape)
    if ((points < tuning.lowest) | (points > tuning.highest)).any():
        reach = CROSSED * standard_deviations(root).reshape(means.shape)
        low = np.where(points + reach < tuning.lowest, tuning.low, tuning.lowest)
        high = np.where(points - reach > tuning.highest, tuning.high, tuning.highest)
        points = project_onto_bounds(mean, root, np.ravel(low), np.ravel(high)).reshape(means.shape)
    return points, root[-size:]
