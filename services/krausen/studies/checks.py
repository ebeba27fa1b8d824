"""The checks of a study, which a client and a coordinator both make. They compile and integrate nothing."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import get_args

from krausen.base.errors import InputError
from krausen.base.messages import counted, listed, number_text, quoted
from krausen.base.options import options_of
from krausen.estimate.fitting.inputs.checks import check_known, measured_expression
from krausen.optimize.options import SolveOptions, checked_options
from krausen.problem.model import Problem
from krausen.problem.overrides import with_parameters
from krausen.studies.options import MOST_CASES, DesignOptions, RiskOptions, TradeoffOptions
from krausen.studies.spec import DURATION, GivenPlan, StudyName, StudySpec
from krausen.studies.stages import solve_options

_HIGHEST_CONFIDENCE = 0.9999
# Sobol's sequence has no more dimensions than about 21,000, and each index costs a run for each draw.
_MOST_UNCERTAIN = 1000


def check_study(problem: Problem, spec: StudySpec) -> None:
    check_known([spec.study], get_args(StudyName), "a study")
    options_of(SolveOptions)["seed"].in_range("seed", spec.seed)
    if spec.starts is not None:
        options_of(SolveOptions)["starts"].in_range("starts", spec.starts)
    for fit in spec.fits:
        names = [each.name for each in problem.parameters]
        if foreign := [name for name in (*fit.spec.estimate, *fit.spec.per_run) if name not in names]:
            raise InputError(f"the fit is of {listed(foreign)}, which this problem lacks. Give a fit of this model.")
    {"sweep": _sweep, "tradeoff": _tradeoff, "risk": _risk, "confidence": _confidence, "design": _design}[spec.study](
        problem, spec
    )


def check_cases(count: int) -> None:
    if count > MOST_CASES:
        raise InputError(f"--vary makes {count:,} cases, which is over the limit of {MOST_CASES:,}. Use fewer values.")


def in_case(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The problem of one case of a sweep. Its text is not that of the case."""
    parameters = {each.name for each in problem.parameters}
    states = []
    for state in problem.states:
        value = values.get(state.name)
        if value is not None and not (math.isfinite(value) and state.min <= value <= state.max):
            bounds = f"{number_text(state.min)} to {number_text(state.max)}"
            raise InputError(f"{quoted(state.name)} cannot start at {number_text(value)}, outside its bounds {bounds}.")
        states.append(state if value is None else replace(state, initial=value, initial_expression=None))
    problem = replace(problem, states=tuple(states))
    if DURATION in values and DURATION not in (*parameters, *(each.name for each in states)):
        if problem.phases:
            raise InputError("a recipe with phases has no one duration to vary. Vary a parameter that ends a phase.")
        if not 0 < values[DURATION] < math.inf:
            raise InputError(f"the duration cannot be {number_text(values[DURATION])}. Give numbers above 0.")
        problem = replace(problem, horizon=replace(problem.horizon, duration=values[DURATION], duration_range=None))
    return with_parameters(problem, {name: value for name, value in values.items() if name in parameters})


def fitted_names(problem: Problem, spec: StudySpec) -> list[str]:
    """The parameters that are drawn from the fit."""
    certain = {*spec.pinned, *(each.name for each in problem.parameters if each.optimize)}
    names = (name for fit in spec.fits for name in (*fit.spec.estimate, *fit.spec.per_run))
    return [name for name in dict.fromkeys(names) if name not in certain]


def stated_names(problem: Problem, spec: StudySpec) -> list[str]:
    """The parameters that are drawn by their `sd`."""
    fitted = fitted_names(problem, spec)
    return [each.name for each in problem.parameters if each.sd and each.min < each.max and each.name not in fitted]


def _sweep(problem: Problem, spec: StudySpec) -> None:
    if not spec.vary:
        raise InputError("there is nothing to vary. Give --vary NAME=LOW:HIGH:COUNT, or --vary NAME=a,b,c.")
    names = [axis.name for axis in spec.vary]
    known = [*(each.name for kind in (problem.parameters, problem.states) for each in kind), DURATION]
    check_known(names, known, "a parameter, a state or the duration")
    check_cases(math.prod(len(axis.values) for axis in spec.vary))
    for axis in spec.vary:
        if names.count(axis.name) > 1:
            raise InputError(f"--vary gives {quoted(axis.name)} twice. Keep one.")
        if not axis.values or not all(map(math.isfinite, axis.values)):
            raise InputError(f"--vary {quoted(axis.name)} needs one value or more, all of them finite.")
        for value in (min(axis.values), max(axis.values)):
            # An initial value that a parameter takes out of its bounds is only one case's failure.
            in_case(
                replace(problem, states=tuple(x for x in problem.states if x.name == axis.name)), {axis.name: value}
            )
    bare = replace(problem, states=tuple(replace(each, initial_expression=None) for each in problem.states))
    checked_options(in_case(bare, {axis.name: axis.values[0] for axis in spec.vary}), **solve_options(spec))


def _tradeoff(problem: Problem, spec: StudySpec) -> None:
    checked_options(problem, **solve_options(spec))
    options_of(TradeoffOptions)["points"].in_range("points", spec.points)
    if problem.scenarios:
        raise InputError("with scenarios, the second goal has no one value. Remove them.", origin=problem.origin)
    try:
        measured_expression(problem, spec.second)
    except InputError as error:
        raise InputError(f"the second goal {quoted(spec.second)}: {error.reason}") from None


def _uncertain(problem: Problem, spec: StudySpec) -> None:
    if len(spec.fits) > 1:
        raise InputError("parameters are drawn from one fit. Fit the runs together.")
    count = len(fitted_names(problem, spec)) + len(stated_names(problem, spec))
    if not count:
        reason = "nothing is uncertain. Give a parameter an sd, as in {value: 0.5, sd: 0.02}, or give --fit."
        raise InputError(reason, origin=problem.origin)
    if count > _MOST_UNCERTAIN:
        raise InputError(f"{count:,} parameters are uncertain, which is over the limit of {_MOST_UNCERTAIN:,}.")


def _risk(problem: Problem, spec: StudySpec) -> None:
    _uncertain(problem, spec)
    options_of(RiskOptions)["draws"].in_range("draws", spec.draws)
    if spec.sobol and problem.objective is None:
        raise InputError("--sobol ranks the causes of the objective, and there is none.", origin=problem.origin)
    if spec.plan is None:
        checked_options(problem, **solve_options(spec))
    else:
        _check_plan(problem, spec.plan)


def _check_plan(problem: Problem, plan: GivenPlan) -> None:
    """A request may have been written by hand, and its numbers go to compiled code."""
    edges = [0.0, *(time for phase in plan.phases for time in (phase.start, phase.end))]
    numbers = (*plan.starts, *edges, *(value for values in plan.controls.values() for value in values))
    is_sound = (
        list(plan.controls) == [each.name for each in problem.controls]
        and all(len(values) == len(plan.starts) for values in plan.controls.values())
        and all(map(math.isfinite, numbers))
        and plan.starts[:1] == (0.0,)
        and all(early < late for early, late in pairwise(plan.starts))
        and edges == sorted(edges)
        and (len(plan.phases) in (0, len(problem.phases)) if problem.phases else edges[-1] > plan.starts[-1])
    )
    if not is_sound or (not problem.phases and len(plan.phases) != 1):
        raise InputError("the plan needs rising times from 0, a value of each control at each, and the run's phases.")
    with_parameters(problem, plan.parameters)


def _confidence(problem: Problem, spec: StudySpec) -> None:
    if not 0.5 <= spec.confidence <= _HIGHEST_CONFIDENCE:
        reason = (
            f"confidence cannot be {spec.confidence:g}. Give a share from 0.5 to {_HIGHEST_CONFIDENCE}, as in 0.95."
        )
        raise InputError(reason)
    _uncertain(problem, spec)
    checked_options(problem, **solve_options(spec))


def _design(problem: Problem, spec: StudySpec) -> None:
    for name in ("samples", "pieces"):
        options_of(DesignOptions)[name].in_range(name, getattr(spec, name))
    if not spec.estimate:
        raise InputError("there is nothing to determine. Name some parameters with --estimate.")
    check_known(spec.estimate, [each.name for each in problem.parameters], "a parameter")
    if len(set(spec.estimate)) < len(spec.estimate):
        raise InputError("--estimate names a parameter twice. Keep one.")
    if not spec.measurements:
        raise InputError("there is nothing to measure. Give --measure x,s and a --sigma for each, as in x=0.5.")
    for each in spec.measurements:
        measured_expression(problem, each.expression)
        parts = each.absolute, each.relative
        if not (each.sigma_given and all(0 <= part < math.inf for part in parts)):
            raise InputError(f"{quoted(each.name)} has no sigma. Give one, as in --sigma {each.name}=0.5, or a --fit.")
    known = {name for fit in spec.fits for name in fit.spec.estimate}
    unknown = [name for name in spec.estimate if name not in known]
    if (values := spec.samples * len(spec.measurements)) < len(unknown):
        what = counted(values, "measured value")
        raise InputError(f"{what} cannot determine {len(unknown)} parameters. Take more --samples, or measure more.")
