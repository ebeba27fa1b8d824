"""Reads a schedule from a table, with the readers of measured data.

Unlike a measured run, a schedule may have no gaps. So what is only noted there is refused here.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

from krausen.base.errors import InputError
from krausen.base.messages import listed
from krausen.data.alignment import start_shifts
from krausen.data.formats.detect import open_sheets
from krausen.data.formats.frame import frame_sheet
from krausen.data.options import Reading
from krausen.data.parsing.times import CellKind
from krausen.data.parsing.vocabulary import (
    SECONDS_PER_UNIT,
    Heading,
    TimeRank,
    fold_name,
    plain_unit,
    seconds_of,
    time_rank,
)
from krausen.data.series import Series
from krausen.data.sheet import EmptySheetError, NoTableError, Sheet, quote_cell
from krausen.data.tables.find import find_table
from krausen.data.tables.number_columns import NumberReader
from krausen.data.tables.row_filter import filter_rows
from krausen.data.tables.run_labels import select_rows
from krausen.data.tables.table import DataTable
from krausen.data.time.axis import elapsed_times, read_time_axis
from krausen.data.time.columns import is_named
from krausen.data.time.start import in_time_unit, start_hours
from krausen.data.units import IDENTITY, conversion
from krausen.problem.model import Problem, measurable
from krausen.problem.schedules.columns import assign_columns, role_of
from krausen.problem.schedules.schedule import CHOSEN_PREFIX, END_HEADER, PHASE_HEADER, START_HEADER, Schedule, as_cell
from krausen.problem.timetable import PhaseRun


def table_schedule(data: bytes, origin: str, problem: Problem, reading: Reading) -> Schedule:
    """The schedule in a file's content, which is a table in any format that `data` reads."""
    sheets = open_sheets(data, origin, reading, partial(_has_role, problem), [])
    return _from_sheets(sheets, origin, problem, reading)


def frame_schedule(frame: Any, problem: Problem, reading: Reading) -> Schedule:
    """The schedule in a DataFrame or a Series. One without a name is of the problem's only control."""
    if frame.ndim == 1 and frame.name is None and len(problem.controls) != 1:
        raise InputError("this Series has no name. Name it after its control, or give {NAME: series}.")
    if frame.ndim == 2:
        # The frame of a result has its states and outputs too.
        results = [name for name in measurable(problem) if not _has_role(problem, Heading(name))]
        frame = frame.loc[:, ~frame.columns.isin(results)] if frame.columns.nlevels == 1 else frame
    sheet, reading = frame_sheet(frame, "<table>", reading, problem.controls[0].name if problem.controls else "")
    return _from_sheets([sheet], sheet.origin, problem, reading)


def _has_role(problem: Problem, heading: Heading) -> bool:
    return role_of(heading.name, [control.name for control in problem.controls]) is not None


def _from_sheets(sheets: Sequence[Sheet], origin: str, problem: Problem, reading: Reading) -> Schedule:
    unit = problem.horizon.time_unit
    notes = list[str]()
    table = select_rows(_controls_table(sheets, origin, problem, reading), reading, notes)
    reader = NumberReader(table, reading, notes)
    clocks, hours = _clock_times(table, problem, reading, reader, notes)
    column_of, warnings = assign_columns(table, problem, clocks)
    times = {}
    for role in (START_HEADER, END_HEADER):
        if role == START_HEADER and clocks:
            factor = _time_factor(table, "h", unit)
            times[role] = [value * factor for value in hours]
        elif role in column_of:
            heading = table.headings[column_of[role]]
            unit_in_name = heading.name if seconds_of(heading) else None
            own = heading.unit or unit_in_name or reading.time_unit or unit
            factor = _time_factor(table, own, unit)
            # In a unit of the problem's own, 1:30 has no meaning.
            values = elapsed_times(table, column_of[role], SECONDS_PER_UNIT.get(own.lower(), math.nan), reader)
            later = start_hours(in_time_unit(reading, unit).start)
            shift = later * _time_factor(table, "h", unit) if later else 0.0
            times[role] = [value * factor - shift for value in values]
    if times:
        role = next(iter(times))
        kept, timeless = filter_rows(table, times[role], column_of[role], reading, notes)
        if timeless:
            raise _no_number(table, column_of[role], timeless[0])
        table = table.where(kept)
        times = {role: list(compress(values, kept)) for role, values in times.items()}
        reader = NumberReader(table, reading, notes)
    table.check_width(max(index + 1 for index, heading in enumerate(table.headings) if heading.name))
    columns: dict[str, list[Any]] = {}
    for role, index in column_of.items():
        read = times[role] if role in times else _values(table, index, reader, problem, role, notes)
        columns[role] = [None if math.isnan(value) else value for value in read]
        if None in columns[role]:
            for row, (value, cell) in enumerate(zip(columns[role], table.cells[index], strict=True)):
                if value is None and cell:
                    raise _no_number(table, index, row)
    starts = dict(zip(table.lines, columns.get(START_HEADER, ()), strict=False))
    schedule = _schedule(table, column_of, columns, [*warnings, *dict.fromkeys(notes)])
    return replace(schedule, phases=_phases(table, problem, starts, schedule.end))


def _phases(table: DataTable, problem: Problem, starts: dict[int, float], end: float | None) -> tuple[PhaseRun, ...]:
    """When each phase runs, if a column says so. `starts` has the time of each line."""
    column = next((i for i, each in enumerate(table.headings) if fold_name(each.name) == fold_name(PHASE_HEADER)), None)
    if column is None or not (problem.phases and starts):
        return ()
    if end is None:
        raise table.error(f"`{PHASE_HEADER}` needs the end of the run. Add a last row with only a time.")
    names = [phase.name for phase in problem.phases]
    places = {" ".join(as_cell(name).lstrip("'").split()): place for place, name in enumerate(names)}
    begins = [end] * len(names)
    reached = -1
    for row, line in sorted(enumerate(table.lines), key=lambda each: starts[each[1]]):
        cell = table.cells[column][row]
        place = places.get(" ".join(cell.lstrip("'").split()), -1)
        if starts[line] < end and (place < max(reached, 0)):
            reason = f"{quote_cell(cell)} is not a phase that can come here. They are {listed(names)}, in this order."
            raise table.error(reason, row)
        begins[reached + 1 : place + 1] = [starts[line]] * (place - reached)
        reached = max(reached, place)
    return tuple(map(PhaseRun, names, begins, [*begins[1:], end]))


def _controls_table(sheets: Sequence[Sheet], origin: str, problem: Problem, reading: Reading) -> DataTable:
    """The one table in the file that names a control."""
    names = [control.name for control in problem.controls]
    known = partial(_has_role, problem)
    tables = {}
    for sheet in sheets:
        with suppress(NoTableError, EmptySheetError):
            table = find_table(sheet, reading, known)
            if any(map(known, table.headings)):
                tables[sheet.title] = table
    if not tables:
        example = ",".join(["time", *names])
        raise InputError(f"no header row names a control. Start the file with `{example}`.", origin=origin, line=1)
    titles = [title for title in tables if any(role_of(h.name, names) in names for h in tables[title].headings)]
    if len(titles) > 1:
        reason = f"the sheets {listed(map(quote_cell, titles))} each give controls. Choose one with --sheet."
        raise InputError(reason, origin=origin)
    return tables[titles[0]] if titles else next(iter(tables.values()))


def _clock_times(
    table: DataTable, problem: Problem, reading: Reading, reader: NumberReader, notes: list[str]
) -> tuple[Sequence[int], Sequence[float]]:
    """The columns that give the times as dates or times of day, and the hours. Both are empty if plain numbers do."""
    controls = [control.name for control in problem.controls]
    roles = [role_of(heading.name, controls) for heading in table.headings]
    start = roles.index(START_HEADER) if START_HEADER in roles else None
    if END_HEADER in roles or not table.lines:
        return (), ()
    if not any(is_named(heading, reading) for heading in table.headings):
        if start is None:
            if not any(_tells_time(table, index) for index, role in enumerate(roles) if role is None):
                return (), ()
        elif not _holds_clock_times(table, start, reading):
            return (), ()
        else:
            reading = replace(reading, time_column=table.headings[start].name)
    reading = in_time_unit(reading, problem.horizon.time_unit)
    times = read_time_axis(table, reading, reader)
    notes += times.notes
    _, (shift,) = start_shifts([Series(table.origin, times, [])], reading, notes)
    return times.columns, [hours + shift for hours in times.hours]


def _tells_time(table: DataTable, column: int) -> bool:
    heading = table.headings[column]
    is_named_time = time_rank(heading) > TimeRank.BY_UNIT and seconds_of(heading) is not None
    return is_named_time or table.kinds[column] is CellKind.DATE


def _holds_clock_times(table: DataTable, column: int, reading: Reading) -> bool:
    """Whether a column has dates or times of day. Without dates, one that starts at 0:00 has elapsed times."""
    if not table.kinds[column].is_timestamp:
        return False
    starts_at_zero = not table.cells[column][0].strip("0:")
    return CellKind.DATE in table.kinds or reading.clock == "daily" or not starts_at_zero


def _time_factor(table: DataTable, unit: str, wanted: str) -> float:
    if plain_unit(unit) == plain_unit(wanted):
        return 1.0
    if unit.lower() in SECONDS_PER_UNIT and wanted.lower() in SECONDS_PER_UNIT:
        return SECONDS_PER_UNIT[unit.lower()] / SECONDS_PER_UNIT[wanted.lower()]
    raise table.error(f"times in `{unit}` cannot be converted. Give them in {wanted}.")


def _values(
    table: DataTable, index: int, reader: NumberReader, problem: Problem, role: str, notes: list[str]
) -> Sequence[float]:
    numbers = reader.read(index)
    unit = next((control.unit for control in problem.controls if control.name == role), None)
    convert = conversion(numbers.unit, unit)
    if convert is None or (numbers.unit != table.headings[index].unit and not unit):
        raise table.error(f"the cells of `{role}` are in {numbers.unit}, which is not its unit in the problem.")
    if convert != IDENTITY:
        notes.append(f"{table.origin}: `{role}` is converted from {numbers.unit} to {unit}.")
    if numbers.converted or numbers.spreads:
        raise _no_number(table, index, min([*numbers.converted, *numbers.spreads]))
    return list(map(convert, numbers.values))


def _no_number(table: DataTable, index: int, row: int) -> InputError:
    cell = table.cells[index][row]
    name = quote_cell(table.headings[index].name)
    if not cell:
        return table.error(f"{name} is empty. Fill in every cell, also where nothing changes.", row)
    return table.error(
        f"{quote_cell(cell)} in column {name} is not a number. Write a plain number such as 1234.5, "
        "with any unit in the "
        "header, or start the line with # to leave it out.",
        row,
    )


def _schedule(
    table: DataTable, column_of: dict[str, int], columns: dict[str, list[Any]], warnings: list[str]
) -> Schedule:
    origin = table.origin
    lines = list(table.lines)
    end = None
    if len(lines) > 1 and all(column[-1] is None for role, column in columns.items() if role != START_HEADER):
        # A last row with only a time says when the run ends.
        closing = {role: column.pop() for role, column in columns.items()}
        end = closing.get(START_HEADER)
        lines.pop()
    if not lines:
        raise InputError("there are no rows under this header. Add the values.", origin=origin, line=table.header_line)
    for role, column in columns.items():
        if None in column:
            reason = (
                f"`{table.headings[column_of[role]].name}` is empty. Fill in every cell, also where nothing changes."
            )
            raise InputError(reason, origin=origin, line=lines[column.index(None)])
    starts = columns.get(START_HEADER, [])
    if starts != sorted(starts):
        order = sorted(range(len(lines)), key=starts.__getitem__)
        lines = [lines[row] for row in order]
        columns = {role: [column[row] for row in order] for role, column in columns.items()}
        warnings.append(f"{origin}: the rows are out of order, and have been sorted by time.")
    chosen = {}
    for role in [role for role in columns if role.startswith(CHOSEN_PREFIX)]:
        first, *others = columns.pop(role)
        for line, value in zip(lines[1:], others, strict=True):
            if value != first:
                reason = f"`{role}` changes here, but it is a constant. Give it the same value in every row."
                raise InputError(reason, origin=origin, line=line)
        chosen[role.removeprefix(CHOSEN_PREFIX)] = first
    starts = columns.pop(START_HEADER, [])
    ends = columns.pop(END_HEADER, None)
    if ends is not None:
        starts = starts or [0.0, *ends[:-1]]
        _check_no_gaps(starts, ends, lines, origin)
        end = ends[-1]
    return Schedule(dict(columns), starts or None, end, chosen, origin=origin, lines=lines, warnings=tuple(warnings))


def _check_no_gaps(starts: list[Any], ends: list[Any], lines: list[int], origin: str) -> None:
    for end, start, line in zip(ends, starts[1:], lines[1:], strict=False):
        if not math.isclose(end, start, rel_tol=1e-9):
            raise InputError(
                f"this row starts at {start:.10g}, but the one before ends at {end:.10g}. Make them meet; "
                "a pause needs a row of its own.",
                origin=origin,
                line=line,
            )
