"""Sigmas that the data give for each sample: a column that `--sigma` names, or cells like `1.2 ± 0.1`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import median

from krausen.base.errors import InputError
from krausen.base.messages import counted, quoted
from krausen.data.read import find_column
from krausen.data.run import Column, Run
from krausen.data.units import conversion
from krausen.estimate.fitting.inputs import choices
from krausen.estimate.fitting.inputs.binding import RunBinder
from krausen.estimate.fitting.inputs.columns import Headers, columns_called, factor_of, listed_headers
from krausen.estimate.fitting.spec import MeasuredQuantity, RunSpec


def _with_sigma_column(run: Run, column: Column, header: str, own_header: str | None) -> Column:
    """The measured column with the values under `header` as its spreads, row by row.

    Those are in the measured column's unit unless they state another, and so take the factor in `own_header` too.
    """
    found = columns_called(run, header)
    found = [each for each in found if each.origin == column.origin] or found
    if not found:
        return replace(column, spreads=())
    if len(found) > 1:
        raise InputError(
            f"--sigma: several columns are called {quoted(header)}. Choose one, as in {quoted(found[0].name)}."
        )
    (sigmas,) = found
    unit = next((each.unit for each in run.columns if each.name == column.name), None)
    by_row = dict(zip(sigmas.rows, sigmas.values, strict=True))
    by_time = (
        {}
        if sigmas.origin == column.origin and by_row.keys() & set(column.rows)
        else dict(zip(sigmas.time, sigmas.values, strict=True))
    )
    given = [by_row.get(row, by_time.get(time, math.nan)) for row, time in zip(column.rows, column.time, strict=True)]
    if any(value < 0 for value in given):
        raise InputError(
            f"{quoted(sigmas.name)} has a negative value, so it is no standard deviation.", origin=sigmas.origin
        )
    if sigmas.unit == "%" and "%" not in (unit or ""):
        return replace(column, spreads=[a * abs(b) / 100 for a, b in zip(given, column.values, strict=True)])
    convert = conversion(sigmas.unit, unit)
    if convert is None:
        reason = f"{quoted(sigmas.name)} is in {sigmas.unit}, but {quoted(column.name)} is in {unit}"
        raise InputError(f"{reason}. Give a factor, as in --sigma 'NAME={sigmas.name}*FACTOR'.", origin=sigmas.origin)
    factor = 1.0 if factor_of(header) else convert.factor * (factor_of(own_header or "") or 1.0)
    return replace(column, spreads=[value * factor for value in given])


def _settled_sigmas(runs: Sequence[RunSpec], name: str, warnings: list[str]) -> tuple[list[RunSpec], float | None]:
    """The runs with a sigma for every sample of one measurement, and the median of those that the data give.

    That stands in for a missing one, and for a zero, which only says that some replicates agreed. Else it is None.
    """
    own = [each for run in runs for each in run.samples if each.measurement == name]
    stated = [sigma for each in own for sigma in each.sigmas if sigma > 0]
    typical = median(stated) if stated else None
    lacking = sum(len(each.times) - sum(map(bool, each.sides)) for each in own) - len(stated)
    if typical and lacking > 0:
        warnings.append(
            f"The data give no sigma, or 0, for {counted(lacking, 'sample')} of {name}. "
            f"The median of the others, {typical:.3g}, is taken."
        )
    settled = []
    for run in runs:
        samples = (
            replace(each, sigmas=tuple(sigma if sigma > 0 else typical for sigma in each.sigmas) if typical else ())
            if each.measurement == name
            else each
            for each in run.samples
        )
        settled.append(replace(run, samples=tuple(samples)))
    return settled, typical


def add_sigma_columns(
    run: Run, found: dict[str, list[Column]], sigma: Mapping[str, object], headers: Headers
) -> list[str]:
    """Give the columns in `found` the spreads that `sigma` asks for, and name the columns that those came from."""
    used = []
    for name, given in sigma.items():
        if name in found and choices.names_column(given):
            own = listed_headers(headers.get(name, ()))
            factors = {column.name: header for header in own for column in columns_called(run, header)}
            found[name] = [
                _with_sigma_column(run, column, str(given), factors.get(column.name)) for column in found[name]
            ]
            used += [column.name for column in columns_called(run, str(given))]
        elif name in found:
            found[name] = [replace(column, spreads=()) for column in found[name]]
    return used


def measured_quantities(
    specs: list[RunSpec], sigma: Mapping[str, object], runs: Sequence[Run], binder: RunBinder
) -> tuple[list[RunSpec], list[MeasuredQuantity]]:
    """What is measured, with its sigma, and the runs with those that their data give."""
    measurements = []
    for name in dict.fromkeys(each.measurement for run in specs for each in run.samples):
        specs, typical = _settled_sigmas(specs, name, binder.warnings)
        given = sigma.get(name)
        parts = (typical or 0.0, 0.0)
        if typical:
            binder.notes.append(f"The sigmas of {name} come from {quoted(str(given)) if given else 'its ± cells'}.")
        elif choices.names_column(given):
            try:
                if not any(columns_called(run, str(given)) for run in runs):
                    find_column(runs[0], str(given))
            except InputError as error:
                raise InputError(f"the sigma of {quoted(name)} is not a number, and {error.reason}") from None
            raise InputError(
                f"{quoted(str(given))} has no positive value beside a sample of {quoted(name)}. Check --sigma."
            )
        elif name in sigma:
            parts = choices.sigma_parts(name, given)
        measurements.append(MeasuredQuantity(name, name, *parts, binder.units[name]))
    return specs, measurements
