"""From a problem and the user's options to a checked specification. Files are read here, and only numbers travel."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np

from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted
from krausen.base.options import Form, check_names, defaults_of, names_in, options_of
from krausen.estimate.fitting.inputs.checks import check_known
from krausen.estimate.fitting.inputs.choices import sigma_parts
from krausen.estimate.fitting.result import Fit
from krausen.estimate.fitting.spec import MeasuredQuantity
from krausen.optimize.options import SolveOptions, with_overrides
from krausen.problem.expressions.numbers import parse_number
from krausen.problem.model import Problem
from krausen.problem.overrides import with_parameters
from krausen.problem.reader import loads
from krausen.studies.checks import check_cases, check_study
from krausen.studies.options import RECORDS, ConfidenceOptions
from krausen.studies.spec import StudyName, StudySpec, SweepAxis

Options = Mapping[str, Any]


def specify_study(study: StudyName, problem: Problem, given: Options) -> tuple[Problem, StudySpec]:
    """The problem with the overrides and the fitted values in it, and the specification."""
    function = "solve" if study == "confidence" else study
    if not isinstance(problem, Problem):
        raise TypeError(f"{function} takes a Problem, not {type(problem).__name__}: call krausen.load first")
    check_known([study], list(_SPECIFIERS), "a study")
    record = RECORDS.get(study, SolveOptions)
    extra = defaults_of(ConfidenceOptions) if study == "confidence" else {}
    check_names(record, given.keys() - extra.keys(), function)
    options = defaults_of(SolveOptions) | defaults_of(record) | extra | dict(given)
    for name, option in options_of(record).items():
        if option.form is Form.WHOLE_NUMBER and (options[name] is not None or option.default is not None):
            options[name] = option.in_range(name, options[name])
    problem = with_overrides(problem, options)  # type: ignore[arg-type]
    fits = list(_fits(options.get("fit")))
    problem, spec = _with_fits(problem, StudySpec(study), fits)
    spec = replace(spec, **{name: options[name] for name in ("seed", "algorithm", "starts", "max_iterations")})
    spec = _SPECIFIERS[study](problem, spec, options | {"fit": fits})
    check_study(problem, spec)
    return problem, spec


def _fits(given: Any) -> Iterator[Fit]:
    for each in given if isinstance(given, list | tuple) else () if given is None else [given]:
        origin = os.fspath(each) if isinstance(each, str | os.PathLike) else None
        if origin is not None:
            # A folder may hold a plan beside its fit. The reader stands above this layer, and is loaded only for this.
            path = os.path.join(os.path.expanduser(origin), "fit.json")
            each = import_module("krausen.report.views").load_result(path if os.path.isfile(path) else origin)
        if not isinstance(each, Fit):
            raise InputError("this is not a fit. Give the folder that `krausen fit --out` wrote.", origin=origin)
        if each.status != "optimal":
            raise InputError("this fit did not converge, so nothing can be drawn from it.", origin=origin)
        if each.evidence is None:
            reason = (
                "this fit has no evidence: it knows no sigma, or is of an earlier release. Fit again, with --sigma."
            )
            raise InputError(reason, origin=origin)
        yield each


def _with_fits(problem: Problem, spec: StudySpec, fits: Sequence[Fit]) -> tuple[Problem, StudySpec]:
    """The fitted values become the problem's own, unless the user has set them."""
    if not fits:
        return problem, spec
    stated = loads(problem.source, problem.origin).parameters if problem.source else problem.parameters
    values = {name: value for fit in fits for name, value in fit.values.items() if name not in fit.fixed}
    pinned = [each.name for each in problem.parameters if each not in stated and each.name in values]
    free = [each.name for each in problem.parameters if each.name not in pinned and not each.optimize]
    warnings = [f"The values of {listed(pinned)} were set, and take the place of the fit's."] if pinned else []
    if any(fit.goodness.verdict == "poor" for fit in fits):
        warnings.append("The fit is poor. Its spread is widened to match, but a wrong model can err by more than that.")
    evidence = tuple(fit.evidence for fit in fits if fit.evidence)
    spec = replace(spec, fits=evidence, pinned=tuple(pinned), warnings=tuple(warnings))
    return with_parameters(problem, {name: value for name, value in values.items() if name in free}), spec


def _sweep(_: Problem, spec: StudySpec, options: Options) -> StudySpec:
    given = options["vary"] or ()
    if hasattr(given, "items"):
        return replace(spec, vary=tuple(_axis(str(name), values) for name, values in given.items()))
    axes = []
    for text in [given] if isinstance(given, str) else given:
        name, equals, values = (part.strip() for part in str(text).partition("="))
        if not (name and equals):
            raise InputError(f"--vary {quoted(str(text))} is not of the form NAME=LOW:HIGH:COUNT or NAME=a,b,c.")
        axes.append(_axis(name, values))
    return replace(spec, vary=tuple(axes))


def _axis(name: str, given: Any) -> SweepAxis:
    what = f"--vary {quoted(name)}"
    if not isinstance(given, str):
        try:
            values = np.atleast_1d(np.array(given, dtype=np.float64))
        except (TypeError, ValueError, OverflowError):
            values = np.empty((0, 0))
        if values.ndim != 1:
            raise InputError(f"{what} needs a flat list of numbers, or text such as '1:5:9'.")
        return SweepAxis(name, tuple(values.tolist()))
    try:
        numbers = [parse_number(part) for part in given.split(":" if ":" in given else ",")]
    except InputError as error:
        raise InputError(f"{what}: {error.reason}") from None
    if ":" not in given:
        return SweepAxis(name, tuple(numbers))
    if len(numbers) != 3 or not all(map(math.isfinite, numbers)) or numbers[2] < 2 or numbers[2] % 1:
        raise InputError(f"{what} cannot be {quoted(given)}. Write LOW:HIGH:COUNT, with a whole COUNT of 2 or more.")
    low, high, count = numbers
    check_cases(int(count))
    # So that 0.3 is not 0.30000000000000004.
    inner = (float(f"{value:.14g}") for value in np.linspace(low, high, int(count))[1:-1])
    return SweepAxis(name, (low, *inner, high))


def _tradeoff(_: Problem, spec: StudySpec, options: Options) -> StudySpec:
    goals = [options[sense] for sense in ("minimize", "maximize") if options[sense] is not None]
    if len(goals) != 1 or not isinstance(goals[0], str):
        raise InputError("give one second goal, as in --minimize t or --maximize x*V.")
    return replace(spec, second=goals[0], maximize_second=options["minimize"] is None, points=options["points"])


def _risk(problem: Problem, spec: StudySpec, options: Options) -> StudySpec:
    spec = replace(spec, draws=options["draws"], sobol=bool(options["sobol"]))
    chosen = problem.horizon.duration_range or any(phase.is_chosen for phase in problem.phases)
    has_choices = problem.controls or chosen or any(each.optimize for each in problem.parameters)
    if options["controls"] is None and problem.objective and has_choices:
        return spec
    # This loads CasADi, which a client that leaves the plan to the services does without.
    from krausen.studies.methods.plans import given_plan

    plan, warnings = given_plan(problem, options["controls"], keep_steps=options["steps"] is not None)
    if options["controls"] is None and has_choices:
        warnings.append("There is no objective and no --controls, so the plan is that of the guesses.")
    return replace(spec, plan=plan, warnings=(*spec.warnings, *map(_valid, warnings)))


def _valid(text: str) -> str:
    """A warning may name a file, whose name need not be valid Unicode."""
    return text.encode(errors="backslashreplace").decode()


def _confidence(_: Problem, spec: StudySpec, options: Options) -> StudySpec:
    level = options["confidence"]
    if level is None:
        raise InputError("--fit says what is uncertain, for a safe plan. Give --confidence too, such as 0.95.")
    if isinstance(level, bool) or not isinstance(level, Real):
        raise InputError(f"confidence cannot be {level!r}. Give a share, as in 0.95.")
    if options["subsystems"] or options["slices"] not in (None, 1) or not options["replay"]:
        raise InputError("--confidence takes neither --slices, --subsystem nor --no-replay. Leave that out.")
    return replace(spec, confidence=float(level))


def _design(problem: Problem, spec: StudySpec, options: Options) -> StudySpec:
    def names(option: str) -> tuple[str, ...]:
        return names_in([options[option]] if isinstance(options[option], str) else options[option] or ())

    fits: list[Fit] = options["fit"]
    if not isinstance(options["sigma"], Mapping | None):
        raise InputError(f"sigma cannot be {options['sigma']!r}. Give a mapping from names to values.")
    sigmas = {name: (each.absolute, each.relative) for fit in fits for name, each in fit.sigmas.items()}
    given = {name: sigma_parts(name, value) for name, value in (options["sigma"] or {}).items()}
    measured = names("measure") or tuple(given or sigmas)
    if spare := [name for name in given if name not in measured]:
        raise InputError(f"--sigma is given for {listed(spare)}, which --measure does not name. Correct one of them.")
    expressions = {each.name: each.expression for fit in spec.fits for each in fit.spec.measurements}
    bounded = (x.name for x in problem.parameters if math.isfinite(x.min + x.max) and x.min < x.max and not x.optimize)
    fitted = tuple(dict.fromkeys(name for fit in spec.fits for name in fit.spec.estimate))
    return replace(
        spec,
        estimate=names("estimate") or fitted or tuple(bounded),
        measurements=tuple(
            MeasuredQuantity(name, expressions.get(name, name), *(sigmas | given).get(name, (0.0, 0.0)))
            for name in measured
        ),
        samples=options["samples"],
        pieces=options["pieces"],
    )


_SPECIFIERS: dict[str, Callable[[Problem, StudySpec, Options], StudySpec]] = {
    "sweep": _sweep,
    "tradeoff": _tradeoff,
    "risk": _risk,
    "confidence": _confidence,
    "design": _design,
}
