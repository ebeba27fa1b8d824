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
from krausen.data.read import RunReader, find_column
from krausen.data.run import Run
from krausen.data.time.start import in_time_unit
from krausen.estimate.fitting.inputs import choices
from krausen.estimate.fitting.inputs.binding import RunBinder
from krausen.estimate.fitting.inputs.checks import check_spec, measured_expression
from krausen.estimate.fitting.inputs.columns import (
    Headers,
    check_one_unit,
    columns_called,
    is_measurement,
    listed_headers,
    match,
    measurement_aliases,
    measurement_called,
    with_event_marks,
)
from krausen.estimate.fitting.inputs.run_table import RunTable, read_run_table
from krausen.estimate.fitting.inputs.sample_sigmas import (
    add_sigma_columns,
    measured_quantities,
)
from krausen.estimate.fitting.inputs.selection import (
    selected_samples,
)
from krausen.estimate.fitting.inputs.sources import RunFiles, read_runs, with_distinct_names
from krausen.estimate.fitting.options import Data, FitOptions
from krausen.estimate.fitting.spec import DEFAULT_ITERATIONS, DEFAULT_STARTS, FitSpec, Loss, RunSpec
from krausen.problem.dependencies import all_dependencies, direct_dependencies
from krausen.problem.model import Problem


def specify(problem: Problem, data: Data | Sequence[RunFiles], **given: Unpack[FitOptions]) -> FitSpec:
    """Read the data and check everything, but fit nothing."""
    check_names(FitOptions, given, "fit")
    options = cast(FitOptions, defaults_of(FitOptions) | dict(given))
    if not isinstance(problem, Problem):
        raise InputError(f"the problem cannot be a {type(problem).__name__}. Read it with krausen.load first.")
    _check_mappings(options)
    binder = _binder(problem, options["reading"] or Reading())
    shared, per_run, initial = _unknowns(problem, options)
    columns = options["columns"] or {}
    table = read_run_table(options["run_table"], problem, binder.reading, options["runs_by"])
    runs, fitted = _runs(problem, data, options, binder, table, [*(shared or ()), *per_run])
    names = [run.name for run in runs]
    _check_headers(problem, columns, runs)
    rows = table.rows_for(names)
    binder.notes += table.notes
    binder.warnings += table.warnings

    headers = choices.by_run(columns, names)
    controls = choices.by_run(options["controls"], names, [row.controls for row in rows])
    events = choices.by_run(options["events"], names, [row.events for row in rows])
    parameters = choices.by_run(options["parameters"], names, [row.parameters for row in rows])
    matches = [
        match(problem, run, headers[k], [*(shared or ()), *per_run, *controls[k], *events[k], *parameters[k]])
        for k, run in enumerate(runs)
    ]
    aliases = measurement_aliases(problem, matches)
    sigma = {
        measurement_called(key, aliases, "it cannot have a sigma"): x for key, x in (options["sigma"] or {}).items()
    }
    specs = []
    for k, (run, found) in enumerate(zip(runs, matches, strict=True)):
        used = add_sigma_columns(run, found, sigma, headers[k])
        bound = binder.bind(run, found, controls[k], events[k], parameters[k], used)
        specs.append(replace(bound, validation=k >= fitted))
    specs = selected_samples(specs, options, aliases, binder)
    specs, measurements = measured_quantities(specs, sigma, runs, binder)

    influences = _influences(problem, [each.name for each in measurements])
    if shared is None:
        shared = _default_parameters(problem, influences - set(per_run), specs)
        if shared:
            binder.notes.append(f"Estimated: {listed(shared, 30)}. See --estimate.")
    binder.check_recipe(specs)
    layered = choices.by_run(initial, names, [row.initial for row in rows])
    for k, (asked, row) in enumerate(zip(choices.by_run(initial, names), rows, strict=True)):
        binder.check_driven(specs[k], influences)
        # A number in the table is the first guess of what is to be estimated.
        guesses = {
            name: x for name, x in row.initial.items() if asked.get(name) == "estimate" and not isinstance(x, str)
        }
        own = layered[k] | dict.fromkeys(guesses, "estimate")
        several = fitted > 1 or specs[k].validation
        specs[k] = replace(
            specs[k], initial=binder.initial(specs[k], own, [*shared, *per_run], guesses, several=several)
        )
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
        per_run=tuple(per_run),
        profile=bool(options["profile"]),
        correlated_errors=bool(options["correlated_errors"]),
    )
    check_spec(problem, spec)
    return spec


def _check_mappings(options: Mapping[str, object]) -> None:
    for name in ("columns", "sigma", "initial", "controls", "events", "parameters", "every"):
        if not isinstance(options[name], Mapping | None):
            raise InputError(f"{options[name]!r} does not say what it is for. Give a mapping from names to values.")


def _binder(problem: Problem, reading: Reading) -> RunBinder:
    """A binder that converts times to the problem's unit, with reading options that assume it where a file has none."""
    unit = problem.horizon.time_unit
    seconds = SECONDS_PER_UNIT.get(unit.lower())
    binder = RunBinder(problem, (seconds or 3600) / 3600, in_time_unit(reading, unit))
    if seconds is None:
        binder.warnings.append(f"Times cannot be converted to {unit}, so the hours of the data are taken as {unit}.")
    return binder


def _unknowns(problem: Problem, options: FitOptions) -> tuple[list[str] | None, list[str], dict[str, float | str]]:
    """The shared parameters or None for the default, those of each run, and `initial` with the states to estimate."""
    estimate, per_run = (
        [name.strip() for name in x.split(",") if name.strip()] if isinstance(x, str) else x
        for x in (options["estimate"], options["per_run"] or ())
    )
    states = [state.name for state in problem.states]
    initial: dict[str, float | str] = {
        name: "estimate" for name in (*(estimate or ()), *(per_run or ())) if name in states
    }
    initial.update(options["initial"] or {})
    own = [name for name in per_run or () if name not in states]
    return None if estimate is None else [name for name in estimate if name not in (*states, *own)], own, initial


def _runs(
    problem: Problem,
    data: Data | Sequence[RunFiles],
    options: FitOptions,
    binder: RunBinder,
    table: RunTable,
    estimated: Collection[str],
) -> tuple[list[Run], int]:
    """All runs, and how many of them are fitted. Those come first."""
    any_header = {choices.bare(key): headers for key, headers in (options["columns"] or {}).items()}
    events = [name for each in problem.events for name in listed_headers(any_header.get(each.name, each.name))]

    def start_of(run: str) -> object:
        start = table.start_of(run)
        return start and in_time_unit(Reading(start=start), problem.horizon.time_unit).start

    def uses(run: Run) -> tuple[frozenset[str], bool]:
        names = frozenset(match(problem, with_event_marks(problem, run, any_header), any_header, estimated))
        return names, any(is_measurement(problem, name) for name in names)

    reader = RunReader(binder.reading, options["runs_by"], events, start_of)
    fitted, left_out = (
        read_runs(given, stem, reader, options["runs"], binder.hours, uses, options["run_table"])
        for given, stem in ((data, "run"), (options["validate"], "validation"))
    )
    if not fitted:
        raise InputError("there are no data. Give at least one file.")
    reader.check_split()
    binder.warnings += reader.unused_options(replace(binder.reading, sheet=())) if reader.headings else []
    runs = with_distinct_names([*fitted, *left_out])
    for run, before in zip(runs, [*fitted, *left_out], strict=True):
        if run.name != before.name and (table.start_of(run.name) or table.row_of(before.name)):
            reason = f"several runs are called {quoted(before.name)}, so its rows cannot tell them apart. Rename them."
            raise InputError(reason, origin=table.origin)
    headers = choices.by_run(options["columns"], [run.name for run in runs])
    return [with_event_marks(problem, run, own) for run, own in zip(runs, headers, strict=True)], len(fitted)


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
