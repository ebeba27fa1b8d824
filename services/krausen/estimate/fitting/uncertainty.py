"""What a converged fit adds to its standard errors: prediction bands and, if asked, profiles and scenarios."""

from dataclasses import replace

import numpy as np

from krausen.base.messages import listed
from krausen.base.typing import Floats
from krausen.estimate.fitting.diagnostics.bands import with_bands
from krausen.estimate.fitting.likelihood import Likelihood
from krausen.estimate.fitting.objective.predictions import Predictions, RunModel, model_for
from krausen.estimate.fitting.profile import profile_of
from krausen.estimate.fitting.result import Fit, ParameterEstimate
from krausen.estimate.fitting.spec import FitSpec
from krausen.problem.model import Problem

# A plan has to serve every scenario, so these keep within the 95 % confidence region.
_OUTSIDE_REGION = 0.05
# A profile that falls by more than this has found a better optimum.
_BETTER = 0.1


def with_uncertainty(
    fit: Fit, problem: Problem, spec: FitSpec, predictions: Predictions, root: Floats, width: float
) -> Fit:
    """`root @ root.T` is the unknowns' covariance, and `width` is half an interval in standard errors."""
    evidence = fit.evidence
    assert evidence is not None
    shared = np.array(evidence.values[: len(spec.estimate)])
    fitted = {model.run.name: index for index, model in enumerate(predictions.runs)}
    runs = []
    for run in fit.runs:
        if run.name in fitted:
            model = predictions.runs[fitted[run.name]]
            rows = np.concatenate(predictions.parts(np.arange(len(root), dtype=np.float64), fitted[run.name]))
        else:
            model = RunModel(model_for(problem, spec), spec, next(x for x in spec.runs if x.name == run.name))
            rows = np.arange(len(shared), dtype=np.float64)
        own = root[rows.astype(np.intp)]
        band = evidence.widening * width
        runs.append(
            with_bands(run, model, shared, root=own, sigmas=fit.sigmas, width=band) if run.measurements else run
        )
    fit = replace(fit, runs=tuple(runs))
    if spec.scenarios:
        fit = _with_scenarios(fit, problem, Likelihood(evidence, predictions))
    return _with_profiles(fit, Likelihood(evidence, predictions), width) if spec.profile else fit


def _with_scenarios(fit: Fit, problem: Problem, likelihood: Likelihood) -> Fit:
    spec = likelihood.evidence.spec
    draws = likelihood.draws(range(spec.scenarios), spec.seed, ruled_out=_OUTSIDE_REGION)
    chosen = {parameter.name for parameter in problem.parameters if parameter.optimize}
    scenarios = {
        f"draw-{number}": {name: value for name, value in zip(spec.estimate, row, strict=False) if name not in chosen}
        for number, row in enumerate(draws.tolist(), 1)
    }
    return replace(fit, scenarios=scenarios)


def _with_profiles(fit: Fit, likelihood: Likelihood, width: float) -> Fit:
    """The fit with a profile for each parameter, shared or a run's own."""
    places = {(each.run, each.name): index for index, each in enumerate(likelihood.unknowns) if not each.is_initial}

    def profiled(run: str | None, estimates: dict[str, ParameterEstimate]) -> dict[str, ParameterEstimate]:
        return {
            name: replace(each, profile=profile_of(likelihood, places[run, name], width, each.std_error))
            for name, each in estimates.items()
        }

    parameters = profiled(None, fit.parameters)
    runs = tuple(x if x.validation else replace(x, parameters=profiled(x.name, x.parameters)) for x in fit.runs)
    warnings = list(fit.warnings)
    if better := [name for name, each in parameters.items() if each.profile and min(each.profile.rises) < -_BETTER]:
        warnings.append(f"The profile of {listed(better)} passes a better optimum than this one. Try more --starts.")
    return replace(fit, parameters=parameters, runs=runs, warnings=tuple(warnings))
