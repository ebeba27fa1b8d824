"""A fit in a few labelled lines, the same for the terminal and the report."""

import math

from krausen.base.messages import counted, listed
from krausen.estimate.fitting.combine import count_agreeing
from krausen.estimate.fitting.result import Fit, FittedRun, ParameterEstimate, ProfileInterval, labelled_estimates
from krausen.report.result.summary import Facts

ESTIMATE_HEADER = ("Name", "Value", "Standard error", "95 % interval", "Unit")


def estimate_rows(fit: Fit) -> list[tuple[str, ...]]:
    """The shared parameters, and then the fitted runs' own and their initial values."""
    runs = [run for run in fit.runs if not run.validation]
    starts = {
        f"{name}(0)" + (f" in {run.name}" if len(runs) > 1 else ""): estimate
        for run in runs
        for name, estimate in run.initial_estimates.items()
    }
    absent = "not determined" if fit.status == "optimal" else "not converged"
    own = {f"{name} in {run.name}": run.parameters[name] for name in runs[0].parameters for run in runs}
    return [(name, *_cells(each, absent), each.unit or "") for name, each in (fit.parameters | own | starts).items()]


def _cells(estimate: ParameterEstimate, absent: str) -> tuple[str, str, str]:
    error = estimate.std_error
    bound = f" (its {estimate.on_bound})" if estimate.on_bound else ""
    if error is None or estimate.interval is None:
        return f"{estimate.value:.3g}{bound}", absent, ""
    low, high = (_rounded(end, error) for end in estimate.interval)
    return _rounded(estimate.value, error) + bound, f"{float(f'{error:.2g}'):g}", f"{low} to {high}"


def _rounded(value: float, error: float) -> str:
    """A value to the second digit of its error."""
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2 if value and error else 2
    return f"{float(f'{value:.{min(max(digits, 2), 8)}g}'):.8g}"


def profile_text(profile: ProfileInterval) -> str:
    return " to ".join("open" if end is None else f"{end:.4g}" for end in (profile.low, profile.high))


def fit_facts(fit: Fit) -> Facts:
    runs = [run for run in fit.runs if not run.validation]
    samples = sum(len(each.time) for run in runs for each in run.measurements.values())
    same = count_agreeing(fit.objective, [start.objective for start in fit.starts], runs)
    failed = sum(start.objective is None for start in fit.starts)
    starts = f"{same} of {len(fit.starts)} ended here" + (f", and {failed} could not be integrated" if failed else "")
    loss = "" if fit.loss == "squares" else f", with the {fit.loss} loss"
    dense = dict.fromkeys(name for run in runs for name, each in run.measurements.items() if each.effective_samples)
    drift = f", allowing for correlated errors in {listed(dense)}" if dense else ""
    verdict = fit.goodness.verdict.replace("_", " ")
    if fit.goodness.verdict != "poor":
        verdict += f". {fit.goodness.message}"
    elif fit.goodness.causes:
        verdict += f", because of {listed(fit.goodness.causes)}"
    profiles = [f"{name} {profile_text(x.profile)}" for name, x in labelled_estimates(fit).items() if x.profile]
    return [
        *([("Verdict", verdict)] if fit.status == "optimal" else []),
        *([("Profiles", "\n".join(profiles))] if profiles else []),
        ("RMS error", _errors(fit.rms, runs)),
        *(("Validation", f"{run.name}: {_errors(run.rms, [run]) or 'failed'}") for run in fit.runs if run.validation),
        ("Data", f"{counted(samples, 'sample')} in {counted(len(runs), 'run')}{loss}{drift}"),
        ("Starts", f"{starts}, in {fit.seconds:.3g} s"),
    ]


def _errors(rms: dict[str, float], runs: list[FittedRun]) -> str:
    units = {name: each.unit or "" for run in runs for name, each in run.measurements.items()}
    return ", ".join(f"{name} {value:.4g} {units[name]}".rstrip() for name, value in rms.items())
