"""The fitted model set beside each run, and cross-validation on the runs that were left out of the fit."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

import numpy as np

from krausen.base.messages import listed, quoted
from krausen.base.typing import Floats
from krausen.dynamics.rate_error import RateError
from krausen.estimate.fitting.objective.noise import NoiseModel
from krausen.estimate.fitting.objective.predictions import FitModel, Predictions, RunModel
from krausen.estimate.fitting.result import Comparison, FittedRun, ParameterEstimate
from krausen.estimate.fitting.spec import FitSpec, Recorded, RunSpec
from krausen.estimate.fitting.starts import LocalSearch
from krausen.problem.model import Problem, default_value

_CURVE_POINTS = 241
# A run that was left out is predicted badly if its residuals are this many times those of the fit, or of the sigmas.
_MUCH_WORSE = 2.0


def compare(
    problem: Problem,
    spec: FitSpec,
    predictions: Predictions,
    index: int,
    *,
    values: Floats,
    sigmas: Floats,
    estimates: Mapping[str, ParameterEstimate],
) -> FittedRun:
    """One run's samples beside the model, at these values of the unknowns."""
    run = predictions.runs[index]
    rows = predictions.rows[index]
    shared, own = predictions.parts(values, index)
    predicted = predictions(values)[0][rows]
    errors = run.measured - predicted
    residuals = np.where(run.sides * errors >= 0, errors, 0.0) / sigmas[rows]
    time, curves = _curves(run, shared, own, len(spec.measurements))
    sampled = (
        (quantity, measurement, run.quantities == quantity) for quantity, measurement in enumerate(spec.measurements)
    )
    comparisons = {
        measurement.name: Comparison(
            unit=measurement.unit,
            time=tuple(run.times[chosen].tolist()),
            measured=tuple(run.measured[chosen].tolist()),
            censored=tuple(run.sides[chosen].astype(int).tolist()),
            model=tuple(predicted[chosen].tolist()),
            residuals=tuple(residuals[chosen].tolist()),
            curve=tuple(value if math.isfinite(value) else None for value in curves[:, quantity].tolist()),
        )
        for quantity, measurement, chosen in sampled
        if chosen.any()
    }
    _, start, _ = run.start(shared, own)
    return FittedRun(
        name=run.run.name,
        validation=run.run.validation,
        initial=dict(zip((state.name for state in problem.states), start.tolist(), strict=True)),
        initial_estimates={name: each for name, each in estimates.items() if name not in spec.per_run},
        rms={name: rms_of([comparison]) for name, comparison in comparisons.items()},
        time=tuple(time.tolist()),
        measurements=comparisons,
        drives=tuple(_drives(problem, run.run, time, curves[:, len(spec.measurements) :])),
        parameters={name: estimates[name] for name in spec.per_run},
        excluded=run.run.excluded,
    )


def _curves(run: RunModel, shared: Floats, own: Floats, count: int) -> tuple[Floats, Floats]:
    """Times, and the model's outputs at them. They go on through what was excluded, if the model does."""
    last = float(run.times.max())
    for end in dict.fromkeys([max([last, *(max(each.times) for each in run.run.excluded)]), last]):
        time = np.linspace(0, end, _CURVE_POINTS)
        with suppress(RateError):
            return time, run.simulate(run.stops(time), shared, own).outputs
    return time, np.full((len(time), count), np.nan)


def _drives(problem: Problem, run: RunSpec, time: Floats, in_force: Floats) -> Iterator[Recorded]:
    """What the run recorded, and else what the problem gives. A recipe has its controls `in_force` at each time."""
    courses = {each.name: (each.times, each.values) for each in problem.inputs}
    courses.update((each.name, (each.times, each.values)) for each in run.recorded)
    for index, control in enumerate(problem.controls):
        if (
            in_force.size
            and np.isfinite(in_force[:, index]).all()
            and any(control.name in dict(x.laws) for x in problem.phases)
        ):
            yield Recorded(control.name, tuple(time.tolist()), tuple(in_force[:, index].tolist()))
        else:
            level = dict(run.parameters).get(control.name, default_value(control))
            yield Recorded(control.name, *courses.get(control.name, ((0.0,), (level,))))
    yield from (Recorded(each.name, *courses[each.name]) for each in problem.inputs)


def rms_of(comparisons: Iterable[Comparison]) -> float:
    """The root mean square error. A censored sample counts only where the model is on the wrong side of it."""
    errors = np.concatenate([np.subtract(each.measured, each.model)[_counted(each)] for each in comparisons])
    return math.sqrt(errors @ errors / max(len(errors), 1))


def validate(
    problem: Problem, model: FitModel, spec: FitSpec, run: RunSpec, shared: Floats, fitted: NoiseModel
) -> tuple[FittedRun, str | None]:
    """The run under the fitted parameters and sigmas, and a warning if the model cannot follow it."""
    predictions = Predictions(model, spec, [run], shared)
    noise = NoiseModel(spec, predictions)
    noise.absolute = np.where(fitted.sampled, fitted.absolute, noise.absolute)
    noise.sigmas = noise.at(predictions.measured)
    values = np.array([unknown.guess for unknown in predictions.unknowns])
    warning = None
    try:
        predictions(values)
    except RateError as error:
        failed = FittedRun(
            run.name, validation=True, initial={}, initial_estimates={}, rms={}, time=(), measurements={}
        )
        return failed, f"The fitted model cannot be validated: {error.reason}"
    if predictions.unknowns:
        search = LocalSearch(predictions, spec, noise, index=0, progress=None)
        found = search.descend(search.space.guess)
        values = search.space.values(found.point) if found else values
        if not found or found.stop != "converged":
            warning = f"The search for the initial values of the validation run {quoted(run.name)} did not converge."
    pairs = zip(predictions.unknowns, values.tolist(), strict=True)
    estimates = {
        unknown.name: ParameterEstimate(value, std_error=None, interval=None, guess=unknown.guess)
        for unknown, value in pairs
    }
    predicted, _ = predictions(values)
    sigmas = noise.at(predicted)
    return compare(problem, spec, predictions, 0, values=values, sigmas=sigmas, estimates=estimates), warning


def poorly_predicted(run: FittedRun, fitted: Iterable[FittedRun]) -> str | None:
    """A warning if a validation run's residuals are much larger than those of the fitted runs."""
    fitted = list(fitted)
    names = []
    for name, comparison in run.measurements.items():
        usual = max(
            (_rms_in_sigmas(each.measurements[name]) for each in fitted if name in each.measurements), default=1.0
        )
        # A few samples may well be larger by chance.
        if _rms_in_sigmas(comparison) > (_MUCH_WORSE + 1.5 / len(comparison.time)) * max(usual, 1.0):
            names.append(name)
    if not names:
        return None
    return f"The model predicts {listed(names)} in the validation run {quoted(run.name)} much worse than it fits."


def _counted(comparison: Comparison) -> list[bool]:
    return [
        not side or bool(residual) for side, residual in zip(comparison.censored, comparison.residuals, strict=True)
    ]


def _rms_in_sigmas(comparison: Comparison) -> float:
    return math.hypot(*comparison.residuals) / math.sqrt(len(comparison.residuals))
