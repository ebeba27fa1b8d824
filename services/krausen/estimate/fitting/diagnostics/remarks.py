"""The notes and warnings of a fit about single samples and sigmas that deserve a second look."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import median

from krausen.base.messages import listed, quoted
from krausen.estimate.fitting.diagnostics.goodness_of_fit import OUTLIER
from krausen.estimate.fitting.objective.noise import ASSUMED
from krausen.estimate.fitting.result import Comparison, FittedRun, Sigma
from krausen.estimate.fitting.spec import FitSpec

# Outliers up to this fraction of the samples are faults of the samples, and not of the model.
_FEW = 0.1
# Under squares, an outlier is at least this many sigmas off.
_MIN_OUTLIER = 2.5
# And at least this many times the median residual.
_TIMES_THE_MEDIAN = 7.0


def sigma_remarks(sigmas: Mapping[str, Sigma]) -> tuple[list[str], list[str]]:
    """The notes on sigmas that were estimated, and the warnings on those that were assumed."""
    notes = []
    warnings = []
    if found := [f"{name} {each.absolute:.3g}" for name, each in sigmas.items() if each.source == "estimated"]:
        notes.append(f"These sigmas were not given, and are estimated from the residuals: {listed(found)}.")
    if assumed := [name for name, each in sigmas.items() if each.source == "assumed"]:
        warnings.append(
            f"There are too few samples of {listed(assumed)} to estimate a sigma, so it is assumed to be "
            f"{ASSUMED:.0%} of the largest value. Give it with --sigma."
        )
    return notes, warnings


def dense_remarks(runs: Sequence[FittedRun], dense: Iterable[tuple[int, str]]) -> Iterator[str]:
    """Notes on what became of the `dense` signals, each of which is the place of its run and its name."""
    discounted = []
    whole = []
    for place, name in dense:
        each = runs[place].measurements[name]
        label = f"{name} in {runs[place].name}" if len(runs) > 1 else name
        if each.effective_samples is None:
            whole.append(label)
        else:
            discounted.append(f"{label} ({each.effective_samples:.3g} of {len(each.time):,})")
    if discounted:
        yield (
            "Neighbouring errors of dense signals are correlated, so they count as fewer samples: "
            f"{listed(discounted, 10)}. To count them all, give --no-correlated-errors."
        )
    if whole:
        yield f"These dense signals show no drift from the model, so all their samples count: {listed(whole)}."


def outliers(spec: FitSpec, runs: Sequence[FittedRun], time_unit: str) -> Iterator[str]:
    """A warning that lists the samples which are much further off than the rest, if there are any."""
    found = [
        (abs(residual), f"{name} at {time:.6g} {time_unit}" + (f" in {run.name}" if len(runs) > 1 else ""))
        for run in runs
        for name, comparison in run.measurements.items()
        for limit in [_outlier_threshold(comparison) if spec.loss == "squares" else OUTLIER]
        for time, residual in zip(comparison.time, comparison.residuals, strict=True)
        if abs(residual) > limit
    ]
    places = listed((place for _, place in sorted(found, reverse=True)), 6)
    count = sum(len(comparison.time) for run in runs for comparison in run.measurements.values())
    if found and spec.loss != "squares":
        yield f"The {spec.loss} loss gives little say to samples over {OUTLIER:g} sigmas off: {places}."
    elif 0 < len(found) <= _FEW * count:
        yield f"These samples are much further off than the rest: {places}. If they are faulty, try --loss huber."


def _outlier_threshold(comparison: Comparison) -> float:
    """Under squares an outlier drags the fit, and an estimated sigma, along. So it is judged by the other samples."""
    sizes = [abs(residual) for residual in comparison.residuals if residual]
    if not sizes:
        return math.inf
    # Among very many samples, the furthest lies further by chance.
    return max(_MIN_OUTLIER, max(_TIMES_THE_MEDIAN, 1.5 * math.sqrt(2 * math.log(100 * len(sizes)))) * median(sizes))


def first_samples(runs: Sequence[FittedRun]) -> Iterator[str]:
    """A warning for each run that starts somewhere else than the model, which spoils every parameter."""
    for run in runs:
        for name, comparison in run.measurements.items():
            fixed = name in run.initial and name not in run.initial_estimates
            if fixed and comparison.time[0] <= 1e-3 * run.time[-1] and abs(comparison.residuals[0]) > OUTLIER:
                yield (
                    f"In {quoted(run.name)}, {name} starts at {comparison.measured[0]:.6g}, but the model starts at "
                    f"{comparison.model[0]:.6g}. Try --initial {name}=estimate."
                )
