"""The last part of a fit: the choice of the best start, and its statistics, warnings and comparisons with the data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from krausen.base.errors import InputError
from krausen.base.messages import listed
from krausen.estimate.fitting.diagnostics.covariance import LEVEL, Uncertainty
from krausen.estimate.fitting.diagnostics.distributions import half_width
from krausen.estimate.fitting.diagnostics.goodness_of_fit import effective_counts, goodness_of_fit
from krausen.estimate.fitting.diagnostics.remarks import dense_remarks, first_samples, outliers, sigma_remarks
from krausen.estimate.fitting.diagnostics.subset_selection import determinable
from krausen.estimate.fitting.diagnostics.validation import compare, poorly_predicted, rms_of, validate
from krausen.estimate.fitting.objective.noise import NoiseModel, WeightedResiduals, leverages, robust_weights
from krausen.estimate.fitting.objective.predictions import Predictions, model_for
from krausen.estimate.fitting.result import Fit, FitStart, FittedRun, Goodness, ParameterEstimate, Sigma
from krausen.estimate.fitting.spec import Evidence, FitSpec, MeasuredQuantity
from krausen.estimate.fitting.starts import FitStartResult, prepare_fit
from krausen.estimate.fitting.uncertainty import with_uncertainty
from krausen.problem.model import Problem

# Starts this close in chi-square found one optimum.
_SAME = 1e-2
_SAME_IF_DISCOUNTED = 0.2
# One that did not converge must be better by more than this to be preferred.
_CLEARLY_BETTER = 1.0


def combine(
    problem: Problem, spec: FitSpec, results: Sequence[FitStartResult], predictions: Predictions | None = None
) -> Fit:
    """The fit from its starts' results, in any order. Raises InputError if no start could integrate the model."""
    predictions = predictions or prepare_fit(problem, spec)
    results = sorted(results, key=lambda result: result.index)
    best = _best(problem, results)
    values = np.array(best.values)
    noise = NoiseModel(spec, predictions)
    converged = best.status == "converged"
    predicted, jacobian = predictions(values)
    noise.absolute = np.array(best.sigmas)
    noise.assumed = np.array(best.assumed)
    noise.sigmas = noise.at(predicted)
    # A start that an earlier release saved has none, and counted every sample.
    noise.discounts = np.array(best.discounts) if best.discounts else np.ones(len(noise.dense))
    weighted = noise.weigh(predicted, jacobian)
    weighted = weighted._replace(jacobian=weighted.jacobian / noise.sample_discounts[:, None])
    goodness = goodness_of_fit(spec, predictions, noise, weighted)
    robust_jacobian = weighted.jacobian * np.sqrt(robust_weights(spec.loss, weighted.residuals))[:, None]
    uncertainty = Uncertainty(predictions.unknowns, values, robust_jacobian)
    freedom = _freedom(predictions, noise, weighted) if converged else None
    width = None if freedom is None else half_width(LEVEL, freedom or None)

    units = {each.name: each.unit for kind in (problem.parameters, problem.states) for each in kind}
    estimates: dict[str | None, dict[str, ParameterEstimate]] = {None: {}, **{run.name: {} for run in spec.runs}}
    for index, unknown in enumerate(predictions.unknowns):
        estimates[unknown.run][unknown.name] = uncertainty.estimate(index, width, units[unknown.name])
    runs = [
        compare(
            problem, spec, predictions, index, values=values, sigmas=noise.sigmas, estimates=estimates[run.run.name]
        )
        for index, run in enumerate(predictions.runs)
    ]
    dense = [(signal.run, spec.measurements[signal.quantity].name) for signal in noise.dense]
    for (place, name), count in zip(dense, effective_counts(noise, weighted), strict=True):
        runs[place].measurements[name] = replace(runs[place].measurements[name], effective_samples=count)
    validations = [
        validate(problem, model_for(problem, spec), spec, run, values[: len(spec.estimate)], noise)
        for run in spec.runs
        if run.validation
    ]
    from_data = {each.measurement for run in spec.runs for each in run.samples if each.sigmas}
    sigmas = {
        each.name: _sigma(each, sigma, assumed=assumed, from_data=each.name in from_data)
        for each, sigma, assumed, sampled in zip(
            spec.measurements, best.sigmas, best.assumed, noise.sampled, strict=True
        )
        if sampled
    }
    notes, sigma_warnings = sigma_remarks(sigmas)
    warnings = [
        *([goodness.message] if goodness.verdict == "poor" and converged else []),
        *(uncertainty.warnings() if converged else ()),
        *sigma_warnings,
        *outliers(spec, runs, problem.horizon.time_unit),
        *first_samples(runs),
        *(warning or poorly_predicted(run, runs) for run, warning in validations),
        *_about_starts(best, results, runs),
        *spec.warnings,
    ]
    names = list(enumerate(spec.estimate))
    common = set.intersection(*(set(run.run.parameters) for run in predictions.runs))
    fit = Fit(
        name=problem.name,
        status="optimal" if converged else "not_converged",
        message=_message(best, spec, predictions),
        parameters=estimates[None],
        fixed={name: value for name, value in sorted(common) if name not in spec.per_run},
        rms={name: rms_of(run.measurements[name] for run in runs if name in run.measurements) for name in sigmas},
        sigmas=sigmas,
        goodness=goodness,
        correlations={a: {b: uncertainty.correlation(i, j) if width else None for j, b in names} for i, a in names},
        unidentifiable=tuple(tuple(predictions.unknowns[i].label for i in group) for group in uncertainty.groups),
        runs=(*runs, *(run for run, _ in validations)),
        scenarios={},
        loss=spec.loss,
        objective=_objective(best),
        iterations=best.iterations,
        starts=tuple(FitStart(each.status, each.objective, each.iterations) for each in results),
        seconds=sum(each.seconds for each in results),
        time_unit=problem.horizon.time_unit,
        notes=(*spec.notes, *notes, *dense_remarks(runs, dense)),
        warnings=tuple(warning for warning in warnings if warning),
    )
    if width is None:
        return fit
    evidence = _evidence(problem, spec, best, noise, goodness, freedom or 0)
    return with_uncertainty(replace(fit, evidence=evidence), problem, spec, predictions, uncertainty.root, width)


def _sigma(quantity: MeasuredQuantity, absolute: float, *, assumed: bool, from_data: bool) -> Sigma:
    relative = float(quantity.relative)
    if quantity.sigma_given:
        return Sigma(absolute, relative, "data" if from_data else "given")
    return Sigma(absolute, relative, "assumed" if assumed else "estimated")


def _message(best: FitStartResult, spec: FitSpec, predictions: Predictions) -> str:
    """How the search ended and, if it did not converge, those remedies that are not in force already."""
    if best.status == "converged":
        return "The fit converged."
    shared = predictions.unknowns[: len(spec.estimate)]
    missing = {side: [each.name for each in shared if math.isinf(getattr(each, side))] for side in ("min", "max")}
    bounds = " and ".join(f"a `{side}` to {listed(names)}" for side, names in missing.items() if names)
    if best.status == "iteration_limit":
        message = (
            f"The best start had not converged after {best.iterations} iterations. "
            "Raise --max-iterations, or give better first guesses."
        )
    else:
        message = (
            f"The best start stalled after {best.iterations} iterations, short of an optimum. The model may jump "
            "there, or cannot be integrated just beyond. Try other first guesses."
        )
    if bounds:
        message += f" Give {bounds}, to keep the model where it makes sense."
    names = determinable(spec, predictions)
    if 0 < len(names) < len(shared):
        message += (
            f" The data determine about {len(names)} of {len(shared)} parameters: try --estimate {','.join(names)}."
        )
    return message


def count_agreeing(objective: float, others: Sequence[float | None], runs: Sequence[FittedRun] = ()) -> int:
    """How many of `others` are the same optimum. That is less sharp if any of the `runs` has a discounted signal."""
    is_discounted = any(each.effective_samples for run in runs for each in run.measurements.values())
    slack = (_SAME_IF_DISCOUNTED if is_discounted else _SAME) + 1e-6 * abs(objective)
    return sum(other is not None and abs(other - objective) <= slack for other in others)


def _objective(result: FitStartResult) -> float:
    return math.inf if result.objective is None else result.objective


def _best(problem: Problem, results: Sequence[FitStartResult]) -> FitStartResult:
    """The best start. Among equals it is the earliest, so that what the data leave open stays near the guess."""
    lowest = min(results, key=_objective)
    if lowest.objective is None:
        raise InputError(
            "the model cannot be integrated at the first guess, nor at any other point that was tried. "
            f"At the first, {results[0].failure}",
            origin=problem.origin,
        )
    near = lowest.objective + _CLEARLY_BETTER
    finished = [each for each in results if each.status == "converged" and _objective(each) <= near] or [lowest]
    return next(each for each in finished if count_agreeing(min(map(_objective, finished)), [each.objective]))


def _freedom(predictions: Predictions, noise: NoiseModel, weighted: WeightedResiduals) -> int | None:
    """The degrees of freedom of the sigmas that were estimated. It is 0 if none was, and None if all are assumed."""
    if noise.assumed[predictions.quantities].all():
        return None
    rows = (noise.unknown & ~noise.assumed)[predictions.quantities] & weighted.counted
    if not rows.any():
        return 0
    # An unknown may rest on one measurement alone, so the one with the least freedom sets the factor.
    left = np.bincount(predictions.quantities[rows], (1 - leverages(weighted.jacobian))[rows])
    return max(1, round(float(left[left > 0].min())))


def _evidence(
    problem: Problem, spec: FitSpec, best: FitStartResult, noise: NoiseModel, goodness: Goodness, freedom: int
) -> Evidence:
    runs = tuple(replace(run, excluded=()) for run in spec.runs if not run.validation)
    ratio = (goodness.chi_square or 0) / max(goodness.degrees_of_freedom, 1)
    return Evidence(
        problem=problem.source,
        parameters={each.name: each.value for each in problem.parameters},
        spec=replace(spec, runs=runs, notes=(), warnings=()),
        values=best.values,
        sigmas=best.sigmas,
        discounts=tuple(noise.discounts.tolist()),
        widening=math.sqrt(max(ratio, 1)) if goodness.verdict == "poor" else 1.0,
        freedom=freedom,
    )


def _about_starts(best: FitStartResult, results: Sequence[FitStartResult], runs: Sequence[FittedRun]) -> Iterator[str]:
    if results[0].index == 0 and results[0].failure:
        yield f"The first guess could not be integrated, so others were drawn: {results[0].failure}"
    if len(results) > 2 and count_agreeing(_objective(best), [each.objective for each in results], runs) == 1:
        yield f"Only one of {len(results)} starts reached this optimum, so a better may exist. Try more --starts."
