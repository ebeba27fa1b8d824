"""Prediction bands: how well a fit knows each curve, and where a new sample would fall.

They are by the delta method. It serves even where the parameters lie along a curved valley, since the curves hardly
change along that.
"""

from dataclasses import replace

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.rate_error import RateError
from krausen.estimate.fitting.objective.predictions import RunModel
from krausen.estimate.fitting.result import FittedRun, Sigma


def with_bands(
    run: FittedRun, model: RunModel, shared: Floats, *, root: Floats, sigmas: dict[str, Sigma], width: float
) -> FittedRun:
    """The run with its bands. `root @ root.T` is the covariance of the first of its unknowns, or of all of them."""
    own = [(run.initial_estimates if x.is_initial else run.parameters).get(x.name) for x in model.unknowns]
    values = np.array([x.guess if found is None else found.value for x, found in zip(model.unknowns, own, strict=True)])
    try:
        curves, jacobian = model.outputs(model.stops(run.time), shared, values)
    except RateError:
        return run
    with np.errstate(all="ignore"):
        errors = np.linalg.norm(jacobian[..., : len(root)] @ root, axis=-1)
    measurements = dict(run.measurements)
    for name in measurements.keys() & sigmas.keys():
        column = model.names.index(name)
        noise = sigmas[name].absolute + sigmas[name].relative * np.abs(curves[:, column])
        confidence, prediction = (
            tuple(value if value < np.inf else None for value in (width * each).tolist())
            for each in (errors[:, column], np.hypot(errors[:, column], noise))
        )
        measurements[name] = replace(measurements[name], confidence_band=confidence, prediction_band=prediction)
    return replace(run, measurements=measurements)
