"""The first step of a fit: from a problem, data and the user's options to a `FitSpec`.

The specification holds only names and numbers, so it can travel to solvers that cannot see the files.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Unpack, cast

from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted
from krausen.base.options import check_names, defaults_of
from krausen.data.options import Reading
from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT
from krausen.data.read import find_column
from krausen.data.run import Column, Run
from krausen.estimate.fitting.inputs import choices
from krausen.estimate.fitting.inputs.binding import RunBinder
from krausen.estimate.fitting.inputs.checks import check_known, check_spec, measured_expression
from krausen.estimate.fitting.inputs.columns import (
    Headers,
    check_one_unit,
    columns_called,
    is_measurement,
    listed_headers,
    match,
)
from krausen.estimate.fitting.inputs.sources import read_runs, with_distinct_names
from krausen.estimate.fitting.options import Data, FitOptions
from krausen.estimate.fitting.spec import DEFAULT_ITERATIONS, DEFAULT_STARTS, FitSpec, Loss, MeasuredQuantity, RunSpec
from krausen.problem.dependencies import all_dependencies, direct_dependencies
from krausen.problem.model import Problem

_UNITS: dict[float, str] = {1: "s", 60: "min", 3600: "h", 86400: "d"}


def specify(problem: Problem, data: Data, **given: Unpack[FitOptions]) -> FitSpec:
    """Read the data and check everything, but fit nothing."""
    check_names(FitOptions, given, "fit")
    options = cast(FitOptions, defaults_of(FitOptions) | dict(given))
    if not isinstance(problem, Problem):
        raise InputError(f"the problem cannot be a {type(problem).__name__}. Read it with krausen.load first.")
    _check_mappings(options)
    binder, reading = _in_problem_time(problem, options["reading"] or Reading())
    shared, initial = _unknowns(problem, options)
    columns = options["columns"] or {}
    any_header = {choices.bare(key): headers for key, headers in columns.items()}

    def uses(run: Run) -> tuple[frozenset[str], bool]:
        names = frozenset(match(problem, run, any_header, shared or ()))
        return names, any(is_measurement(problem, name) for name in names)

    fitted = read_runs(data, "run", reading, options["runs"], binder.hours, uses)
    left_out = read_runs(options["validate"], "validation", reading, options["runs"], binder.hours, uses)
    if not fitted:
        raise InputError("there are no data. Give at least one file.")
    runs = with_distinct_names([*fitted, *left_out])
    names = [run.name for run in runs]
    _check_headers(problem, columns, runs)

    headers = choices.by_run(columns, names)
    controls = choices.by_run(options["controls"], names)
    events = choices.by_run(options["events"], names)
    parameters = choices.by_run(options["parameters"], names)
    specs: list[RunSpec] = []
    matched: dict[str, Column] = {}
    for place, run in enumerate(runs):
        not_in_columns = [*(shared or ()), *controls[place], *events[place], *parameters[place]]
        found = match(problem, run, headers[place], not_in_columns)
        matched |= {name: each[0] for name, each in found.items()}
        bound = binder.bind(run, found, controls[place], events[place], parameters[place])
        specs.append(replace(bound, validation=place >= len(fitted)))

    measured = list(dict.fromkeys(each.measurement for run in specs for each in run.samples))
    sigmas = _sigmas(options["sigma"] or {}, measured, matched)
    measurements = [MeasuredQuantity(name, name, *sigmas.get(name, (0, 0)), binder.units[name]) for name in measured]
    influences = _influences(problem, measured)
    if shared is None:
        shared = _default_parameters(problem, influences, specs)
        if shared:
            binder.notes.append(f"Estimated: {listed(shared, 30)}. See --estimate.")
    for place, own in enumerate(choices.by_run(initial, names)):
        binder.check_driven(specs[place], influences)
        several = len(fitted) > 1 or specs[place].validation
        specs[place] = replace(specs[place], initial=binder.initial(specs[place], own, shared, several=several))
    spec = FitSpec(
        runs=tuple(specs),
        measurements=tuple(measurements),
        estimate=tuple(shared),
        loss=cast(Loss, options["loss"]),
        starts=DEFAULT_STARTS if options["starts"] is None else options["starts"],
        seed=options["seed"],
        max_iterations=DEFAULT_ITERATIONS if options["max_iterations"] is None else options["max_iterations"],
        scenarios=options["scenarios"],
        notes=tuple(dict.fromkeys(binder.notes)),
        warnings=tuple(dict.fromkeys(binder.warnings)),
    )
    check_spec(problem, spec)
    return spec


def _check_mappings(options: Mapping[str, object]) -> None:
    for name in ("columns", "sigma", "initial", "controls", "events", "parameters"):
        if not isinstance(options[name], Mapping | None):
            raise InputError(f"{options[name]!r} does not say what it is for. Give a mapping from names to values.")


def _in_problem_time(problem: Problem, reading: Reading) -> tuple[RunBinder, Reading]:
    """A binder that converts times to the problem's unit, and reading options that assume it where a file has none."""
    unit = problem.horizon.time_unit
    seconds = SECONDS_PER_UNIT.get(unit.lower())
    reading = replace(reading, time_unit=reading.time_unit or default_time_unit(problem))
    binder = RunBinder(problem, (seconds or 3600) / 3600, reading)
    if seconds is None:
        binder.warnings.append(f"Times cannot be converted to {unit}, so the hours of the data are taken as {unit}.")
    return binder, reading


def default_time_unit(problem: Problem) -> str | None:
    """The unit of elapsed times whose header gives none: the problem's own."""
    return _UNITS.get(SECONDS_PER_UNIT.get(problem.horizon.time_unit.lower(), 3600))


def _unknowns(problem: Problem, options: FitOptions) -> tuple[list[str] | None, dict[str, float | str]]:
    """The parameters that `estimate` names, or None for the default. And `initial`, with the states that it names."""
    estimate = options["estimate"]
    if isinstance(estimate, str):
        estimate = [name.strip() for name in estimate.split(",") if name.strip()]
    states = [state.name for state in problem.states]
    initial: dict[str, float | str] = {name: "estimate" for name in estimate or () if name in states}
    initial.update(options["initial"] or {})
    if estimate is None:
        return None, initial
    return [name for name in estimate if name not in states], initial


def _check_headers(problem: Problem, columns: Headers, runs: Sequence[Run]) -> None:
    """A header may be missing from some runs, but not from all that it is meant for."""
    for key, headers in columns.items():
        try:
            if is_measurement(problem, choices.bare(key)):
                measured_expression(problem, choices.bare(key))
            applies = choices.by_run({key: True}, [run.name for run in runs])
            meant = [run for run, own in zip(runs, applies, strict=True) if own]
            for header in listed_headers(headers):
                if not any(columns_called(run, header) for run in meant):
                    find_column(meant[0], header)
                check_one_unit(meant, header)
        except InputError as error:
            raise InputError(f"--column {quoted(str(key))}: {error.reason}") from None


def _sigmas(
    given: Mapping[str, float | str], measured: Sequence[str], matched: Mapping[str, Column]
) -> dict[str, tuple[float, float]]:
    """A measurement may go by its column's header, which is shorter than an expression."""
    aliases = {matched[name].name: name for name in measured} | {name.replace(" ", ""): name for name in measured}
    names = [key if key in measured else aliases.get(key, aliases.get(str(key).replace(" ", ""), key)) for key in given]
    check_known(names, measured, "measured in these data, so it cannot have a sigma")
    return {name: choices.sigma_parts(name, value) for name, value in zip(names, given.values(), strict=True)}


def _influences(problem: Problem, measured: Sequence[str]) -> set[str]:
    """Every name on which a measurement may depend, at once or through the states."""
    direct = direct_dependencies(problem)
    # What decides when something happens may reach any state.
    timing = [*(event.when for event in problem.events), *(phase.until for phase in problem.phases)]
    for name, value in (each for phase in problem.phases for each in (*phase.laws, *phase.parameters)):
        direct[name] = (*direct.get(name, ()), *value.names)
    for state in problem.states:
        jumps = [value for event in problem.events for name, value in event.changes if name == state.name]
        parts = [state.rate, state.amount, state.initial_expression, *jumps, *timing]
        direct[state.name] = tuple(name for part in parts if part for name in part.names)
    return all_dependencies((measured_expression(problem, name) for name in measured), direct)


def _default_parameters(problem: Problem, read: Collection[str], runs: Sequence[RunSpec]) -> list[str]:
    """Those that matter and have a bound, which marks them as uncertain. If none has, all that matter."""
    given = {name for run in runs for name in (*dict(run.parameters), *(each.name for each in run.recorded))}
    open_ = [
        p for p in problem.parameters if p.name in read and p.name not in given and p.min < p.max and not p.optimize
    ]
    bounded = [each for each in open_ if math.isfinite(each.min) or math.isfinite(each.max)]
    return [each.name for each in bounded or open_]
