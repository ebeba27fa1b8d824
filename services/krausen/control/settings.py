"""`ControlSettings`: how a controller works, as plain data, and the checks of that against a problem."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from krausen.base.counts import whole_number
from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, quoted
from krausen.control.boluses import bolus_times
from krausen.dynamics.recipes.orders import is_run_as_recipe
from krausen.estimate.state.options import as_number, checked_options
from krausen.problem.features import Feature, recipe_features
from krausen.problem.model import Problem, measurable

MODES = ("economic", "tracking")
ESTIMATORS = ("auto", "none", "ekf", "mhe")
# The settings that go to the estimator under the same names.
_TUNING = ("process_noise", "drift", "initial_std")


@dataclass(frozen=True)
class ControlSettings:
    """A controller's settings.

    See docs/control.md. Counts are in steps of the problem's grid, and times in the problem's unit.
    """

    mode: str = "economic"
    # How far ahead an economic plan looks. None is to the end of the batch.
    window: int | None = None
    # The names that measurements may have. None is every state.
    measure: Sequence[str] | None = None
    # The parameters to estimate.
    estimate: Sequence[str] = ()
    estimator: str = "auto"
    # The standard deviation of each name's measurements.
    sigma: Mapping[str, float] = field(default_factory=dict)
    # As for an estimator: the random walks of states and of parameters, and the doubt about either at the start.
    process_noise: Mapping[str, float] = field(default_factory=dict)
    drift: Mapping[str, float] = field(default_factory=dict)
    initial_std: Mapping[str, float] = field(default_factory=dict)
    # Refit the estimated parameters on the whole run after this many steps, again and again.
    adapt_every: int | None = None
    # For tracking: the weight of each tracked state's error, and of each control's moves. Both sit inside squares.
    track: Mapping[str, float] = field(default_factory=dict)
    move_weights: Mapping[str, float] = field(default_factory=dict)
    move_horizon: int | None = None
    # A state this far from the reference, as a share of its size, calls for a new reference.
    deviation: float = 0.05
    # In seconds, for one step.
    deadline: float | None = None
    # For the first plan, as in `solve`.
    starts: int | None = None
    seed: int = 0


def with_changes(settings: ControlSettings, changes: Mapping[str, Any]) -> ControlSettings:
    """The settings with some replaced by name. A name that is no setting is bad input."""
    known = [each.name for each in fields(settings)]
    for name in changes:
        if name not in known:
            remedy = did_you_mean(name, known) or f"The settings are {listed(known, 20)}."
            raise InputError(f"{quoted(name)} is not a setting of a controller. {remedy}")
    return replace(settings, **changes)


def checked_settings(problem: Problem, settings: ControlSettings) -> ControlSettings:
    """The same settings in plain types of their own, with the estimator chosen."""
    states = [state.name for state in problem.states]
    measure = None if settings.measure is None else _names("measure", settings.measure, measurable(problem), "a state")
    settings = replace(
        settings,
        mode=_choice("mode", settings.mode, MODES),
        window=_count("window", settings.window),
        measure=measure,
        estimate=_names("estimate", settings.estimate, [each.name for each in problem.parameters], "a parameter"),
        estimator=_choice("estimator", settings.estimator, ESTIMATORS),
        sigma=checked_weights("sigma", settings.sigma, states if measure is None else measure, "a measured state"),
        adapt_every=_count("adapt_every", settings.adapt_every),
        track=checked_weights("track", settings.track, states, "a state"),
        move_weights=checked_weights(
            "move_weights", settings.move_weights, [c.name for c in problem.controls], "a control"
        ),
        move_horizon=_count("move_horizon", settings.move_horizon),
        deviation=_positive("deviation", settings.deviation),
        deadline=None if settings.deadline is None else _positive("deadline", settings.deadline),
        starts=_count("starts", settings.starts),
    )
    tuning = {name: getattr(settings, name) for name in _TUNING}
    options = checked_options(problem, {"parameters": settings.estimate, **tuning})
    settings = replace(settings, **{name: getattr(options, name) for name in _TUNING})
    if settings.estimator == "auto":
        exact = not _for_estimators(settings) and (measure is None or set(measure) == set(states))
        settings = replace(settings, estimator="none" if exact else "ekf")
    for reason in _conflicts(problem, settings):
        raise InputError(reason, origin=problem.origin)
    return settings


def _for_estimators(settings: ControlSettings) -> list[str]:
    """The settings that are given, and that only an estimator reads."""
    return [name for name in ("estimate", "sigma", *_TUNING) if getattr(settings, name)]


def _conflicts(problem: Problem, settings: ControlSettings) -> Iterable[str]:
    """Each way in which the settings contradict one another or the problem."""
    if problem.objective is None:
        yield "there is no objective to control for. Add `objective:` with maximize or minimize."
    if is_run_as_recipe(problem):
        yield from _beyond_recipes(problem, settings)
    elif not any(control.min < control.max for control in problem.controls):
        if not bolus_times(problem):
            yield "there is no control that can move, and no bolus to size. Add `controls:`, with a min below the max."
        if settings.mode == "tracking":
            yield "tracking needs a control that can move, and leaves boluses alone. Use the economic mode."
    if settings.mode == "tracking":
        if settings.window:
            yield "tracking always plans to the end of the batch. Leave out the window, or give a move horizon."
        if problem.scenarios:
            yield "tracking follows one reference, so it cannot take scenarios. Use the economic mode."
    else:
        for name in ("track", "move_weights", "move_horizon"):
            if getattr(settings, name):
                yield f"{name} belongs to the tracking mode. Choose that mode, or leave it out."
    if settings.window and problem.horizon.duration_range:
        yield "a window cannot choose a free duration. Leave out the window, or fix the duration."
    for parameter in problem.parameters:
        if parameter.optimize and parameter.name in settings.estimate:
            yield f"{quoted(parameter.name)} has `optimize: true`, so it is chosen and cannot also be estimated."
    if settings.adapt_every and not settings.estimate:
        yield "adaptation refits the estimated parameters, and there are none. Name some to estimate."
    if settings.estimator == "none":
        for name in _for_estimators(settings):
            yield f"without an estimator, nothing reads `{name}`. Choose the estimator ekf or mhe."
        for name in set(settings.measure or ()) - {state.name for state in problem.states}:
            yield f"{quoted(name)} is not a state, so only an estimator can use it. Choose ekf or mhe."


def _beyond_recipes(problem: Problem, settings: ControlSettings) -> Iterable[str]:
    features = listed(recipe_features(problem) + [Feature.STEPPED_CONTROLS] * any(x.values for x in problem.controls))
    if settings.mode == "tracking":
        yield f"tracking cannot handle {features}. Use the economic mode."
    if settings.window:
        yield f"a window cannot handle {features}. Leave out the window."
    if problem.scenarios:
        yield f"the controller cannot handle scenarios together with {features}. Leave out the scenarios."
    for control in problem.controls:
        if control.hold > 1:
            yield f"the controller cannot handle the hold of {quoted(control.name)} with {features}. Remove it."


def _choice(setting: str, value: object, known: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"{setting} cannot be {quoted(str(value))}. Choose from {listed(known)}.")
    return value


def _count(setting: str, value: object) -> int | None:
    return None if value is None else whole_number(setting, value)


def _positive(setting: str, value: object) -> float:
    if not 0 < as_number(value) < math.inf:
        raise InputError(f"{setting} cannot be {value!r}. Give a finite number above 0.")
    return as_number(value)


def _names(setting: str, names: Iterable[str], known: Sequence[str], kind: str) -> tuple[str, ...]:
    if not isinstance(names, Iterable):
        raise InputError(f"{setting} cannot be {names!r}. Give a list of names.")
    names = (names,) if isinstance(names, str) else tuple(names)
    for name in names:
        if name not in known:
            remedy = did_you_mean(str(name), known) or (f"Choose from {listed(known)}." if known else "There is none.")
            raise InputError(f"{setting}: {quoted(str(name))} is not {kind}. {remedy}")
    return tuple(dict.fromkeys(names))


def checked_weights(setting: str, values: Mapping[str, float], known: Sequence[str], kind: str) -> dict[str, float]:
    """A positive number for each of some `known` names. `kind` says what those are, for the message."""
    if not isinstance(values, Mapping):
        raise InputError(f"{setting} cannot be {values!r}. Give a number for each name.")
    return {name: _positive(f"{setting} of {name}", values[name]) for name in _names(setting, values, known, kind)}
