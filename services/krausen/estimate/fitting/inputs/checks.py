"""The checks of a fit's specification. It may come from a client of the services, so nothing is taken for granted."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import get_args

from krausen.base.counts import whole_number
from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, number_text, quoted
from krausen.base.options import options_of
from krausen.estimate.fitting.options import FitOptions
from krausen.estimate.fitting.spec import FitSpec, Loss, RunSpec
from krausen.problem.expressions.expression import TIME, Expression
from krausen.problem.expressions.parser import parse_expression
from krausen.problem.limits import MAX_ENTRIES
from krausen.problem.model import Problem
from krausen.problem.overrides import with_parameters

MAX_UNKNOWNS = 1_000
# Samples times unknowns, which is the size of the Jacobian.
MAX_JACOBIAN_ENTRIES = 50_000_000
# Beyond this, squares overflow.
_LARGEST = 1e50


def names_of(problem: Problem) -> list[str]:
    """Every name that a measured expression may read, but for time."""
    kinds = problem.states, problem.algebraics, problem.definitions, problem.controls, problem.inputs
    return [each.name for kind in (*kinds, problem.parameters) for each in kind]


def measured_expression(problem: Problem, text: str) -> Expression:
    """The parsed expression of a measured quantity, whose names must all be in the model."""
    names = names_of(problem)
    expression = parse_expression(text, names)
    check_known((name for name in expression.names if name != TIME), names, "a name in the model")
    return expression


def check_known(given: Iterable[str], known: Sequence[str], kind: str) -> None:
    """Refuse a name that is not among the known ones. `kind` completes "it is not ..."."""
    for name in given:
        if name not in known:
            choice = f"Choose from {listed(known)}." if known else "There are none."
            raise InputError(f"{quoted(str(name))} is not {kind}. {did_you_mean(str(name), known) or choice}")


def check_spec(problem: Problem, spec: FitSpec) -> None:
    """Raise InputError unless it can be fitted. This compiles and integrates nothing."""
    check_known([spec.loss], get_args(Loss), "a loss")
    options = options_of(FitOptions)
    options["starts"].in_range("starts", spec.starts)
    options["seed"].in_range("the seed", spec.seed)
    options["max_iterations"].in_range("max_iterations", spec.max_iterations)
    whole_number("scenarios", spec.scenarios, 0, max(MAX_ENTRIES["states"] // len(problem.states) - 1, 0))
    if spec.scenarios and problem.scenarios:
        raise InputError("the problem has scenarios of its own. Remove them, or leave out --scenarios.")
    parameters = {parameter.name: parameter for parameter in problem.parameters}
    _check_names((*spec.estimate, *spec.per_run), list(parameters), "a parameter")
    for name in (*spec.estimate, *spec.per_run):
        if parameters[name].min == parameters[name].max:
            raise InputError(f"{quoted(name)} cannot be estimated, since its min equals its max. Widen them.")
    _check_once([measurement.name for measurement in spec.measurements])
    _check_once([run.name for run in spec.runs])
    fitted = [run for run in spec.runs if not run.validation]
    for measurement in spec.measurements:
        measured_expression(problem, measurement.expression)
        if not all(
            part == 0 or 1 / _LARGEST < part < _LARGEST for part in (measurement.absolute, measurement.relative)
        ):
            raise InputError(f"the sigma of {quoted(measurement.name)} must be a positive number of ordinary size.")
    for run in spec.runs:
        try:
            _check_run(problem, spec, run)
        except InputError as error:
            raise InputError(f"run {quoted(run.name)}: {error.reason}") from None

    unknowns = len(spec.estimate) + len(spec.per_run) * len(fitted)
    unknowns += sum(each.estimate for run in fitted for each in run.initial)
    samples = sum(len(each.values) for run in fitted for each in run.samples)
    exact = samples - sum(side != 0 for run in fitted for each in run.samples for side in each.sides)
    if not unknowns:
        raise InputError("there is nothing to estimate. Give the model parameters, and name them with --estimate.")
    if exact < unknowns:
        raise InputError(
            f"{exact} measured values cannot determine {unknowns} unknowns. Name fewer with --estimate, "
            "fix initial values with --initial, or add data."
        )
    if unknowns > MAX_UNKNOWNS or samples * unknowns > MAX_JACOBIAN_ENTRIES:
        raise InputError(
            f"{samples:,} samples and {unknowns:,} unknowns are over the limit of {MAX_UNKNOWNS:,} unknowns, or of "
            f"{MAX_JACOBIAN_ENTRIES:,} for their product. Use fewer of either."
        )


def _check_run(problem: Problem, spec: FitSpec, run: RunSpec) -> None:
    if not run.samples:
        raise InputError("it has no measured values.")
    _check_names([each.measurement for each in run.samples], [m.name for m in spec.measurements], "a measurement")
    for samples in run.samples:
        _check_series(samples.measurement, samples.times, samples.values)
        if min(samples.times) < 0 or len(samples.sides) not in (0, len(samples.times)) or {*samples.sides} - {-1, 0, 1}:
            raise InputError(f"{quoted(samples.measurement)} needs times from 0 on, and sides of -1, 0 or 1 for all.")
        if len(samples.sigmas) not in (0, len(samples.times)) or not all(
            1 / _LARGEST < x < _LARGEST for x in samples.sigmas
        ):
            raise InputError(f"{quoted(samples.measurement)} needs no sigmas, or a positive one for each sample.")
        if samples.sigmas and not any(m.sigma_given for m in spec.measurements if m.name == samples.measurement):
            raise InputError(f"{quoted(samples.measurement)} has sigmas for its samples, so give it a typical one too.")
    for exclusion in run.excluded:
        _check_series(exclusion.measurement, exclusion.times, exclusion.values)
        if not 0 <= exclusion.start <= exclusion.end < _LARGEST or min(exclusion.times) < 0:
            raise InputError(f"an excluded stretch of {quoted(exclusion.measurement)} must run forward, from 0 on.")
    drivers = [each.name for kind in (problem.controls, problem.inputs, problem.parameters) for each in kind]
    _check_names([each.name for each in run.recorded], drivers, "a control, an input or a parameter")
    at_start = {name for s in problem.states if s.initial_expression for name in s.initial_expression.names}
    for recorded in run.recorded:
        _check_series(recorded.name, recorded.times, recorded.values)
        if any(after <= before for before, after in pairwise(recorded.times)):
            raise InputError(f"the times of {quoted(recorded.name)} must increase.")
        if recorded.name in at_start:
            raise InputError(f"an initial value reads {quoted(recorded.name)}, so it cannot change. Use --set.")
    with_parameters(problem, dict(run.parameters))
    for name in (*(each.name for each in run.recorded), *dict(run.parameters)):
        if name in spec.estimate or (name in spec.per_run and name not in dict(run.parameters)):
            raise InputError(f"{quoted(name)} is both given and estimated. Leave it out of one of the two.")
    states = {state.name: state for state in problem.states}
    _check_names([each.state for each in run.initial], list(states), "a state")
    for initial in run.initial:
        state = states[initial.state]
        if not (math.isfinite(initial.value) and state.min <= initial.value <= state.max):
            raise InputError(
                f"the initial value of {quoted(state.name)} cannot be {number_text(initial.value)}: its bounds are "
                f"{number_text(state.min)} and {number_text(state.max)}."
            )
    _check_names([name for name, _ in run.events], [event.name for event in problem.events], "an event")
    for name, times in run.events:
        if not all(0 <= time < _LARGEST for time in times):
            raise InputError(f"the times of the event {quoted(name)} must be numbers from 0 on.")


def _check_series(name: str, times: Sequence[float], values: Sequence[float]) -> None:
    if not times or len(times) != len(values):
        raise InputError(f"{quoted(name)} needs one value for each time, and at least one.")
    if not all(abs(number) < _LARGEST for series in (times, values) for number in series):
        raise InputError(f"{quoted(name)} has a time or a value that is not a number below {_LARGEST:g}.")


def _check_names(given: Sequence[str], known: Sequence[str], kind: str) -> None:
    check_known(given, known, kind)
    _check_once(given)


def _check_once(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{quoted(name)} is given twice. Keep one.")
