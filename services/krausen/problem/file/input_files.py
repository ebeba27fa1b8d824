"""Inlines the tables that inputs name into the problem's text, which can then travel to a service without them."""

import json
import os
from dataclasses import fields
from typing import Any

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, number_text, quoted
from krausen.data.formats.frame import Table
from krausen.data.options import Reading
from krausen.data.parsing.vocabulary import SECONDS_PER_UNIT
from krausen.data.read import find_column, read_run
from krausen.data.sheet import ReadingOptionError, on_lines, quote_cell
from krausen.data.time.start import in_time_unit
from krausen.data.units import IDENTITY, conversion
from krausen.problem.file import schema
from krausen.problem.file.document import YamlNode, read_document
from krausen.problem.file.validation import path_label, validate
from krausen.problem.file.yaml_faults import tidy
from krausen.problem.limits import MAX_ITEMS

# The reader names its options as flags.
_OPTION_HINT = " Here an option goes under reading, as in reading: {date_order: dmy}."


def with_tables(text: str, origin: str, notes: list[str]) -> str:
    """The text with times and values in place of each `file`. Every other entry stays on its line.

    `notes` gets what the reader says of the files.
    """
    try:
        document = read_document(text)
        file = validate(document)
    except InputError as error:
        raise InputError(error.reason, origin=origin, line=error.line) from None
    written: dict[tuple[int, int], dict[str, object]] = {}
    for name, entry in file.model.inputs.items():
        if entry.file is not None:
            path = ("model", "inputs", name)
            try:
                unit = file.horizon.time_unit if file.horizon else ""
                file_path = os.path.join(os.path.dirname(origin), os.path.expanduser(entry.file))
                table = input_table(name, entry, file_path, unit or "h", notes)
            except InputError as error:
                hint = _OPTION_HINT if isinstance(error, ReadingOptionError) else ""
                raise InputError(
                    f"{path_label(path)}: {error}{hint}", origin=origin, line=document.line_of(path)
                ) from None
            if written.setdefault(_node(document, path).span, table) != table:
                reason = f"{path_label(path)}: this alias reads another column than its anchor. Write the entry out."
                raise InputError(reason, origin=origin, line=document.line_of(path))
    text = tidy(text) if written else text
    for (start, end), table in sorted(written.items(), reverse=True):
        # The line breaks go first, so that what follows the entry is still on the line where it ends.
        column = start - text.rfind("\n", 0, start)
        breaks = ("\n" + " " * column) * text.count("\n", start, end)
        text = f"{text[:start]}{{{breaks}{json.dumps(table, ensure_ascii=False)[1:]}{text[end:]}"
    return text


def _node(node: YamlNode, path: tuple[str, ...]) -> YamlNode:
    for step in path:
        assert isinstance(node.value, dict)
        node = node.value[step]
    return node


def input_table(
    name: str, entry: schema.InputEntry, source: Table, time_unit: str, notes: list[str]
) -> dict[str, object]:
    """An input's entry with the times and values of a table."""
    if entry.times is not None or entry.values is not None:
        raise InputError("it has a file, and times or values too. Keep one or the other.")
    if time_unit.lower() not in SECONDS_PER_UNIT:
        raise InputError(f"a file's times cannot be converted to {quoted(time_unit)}. Write out times and values.")
    origin = source if isinstance(source, str) else "<table>"
    seconds = SECONDS_PER_UNIT[time_unit.lower()]
    run = read_run(source, in_time_unit(_reading(entry.reading), time_unit))
    column = find_column(run, entry.column or name)
    if column.unread or any(cell.index is None for cell in column.censored):
        where = f"on {on_lines(column.unread)}" if column.unread else "where it is beyond a limit, like <0.1"
        reason = f"{quoted(column.name)} cannot be used {where}. `krausen data` on the file says why, and what to do."
        raise InputError(reason, origin=origin)
    convert = conversion(column.unit, entry.unit)
    if convert is None:
        raise InputError(f"{quoted(column.name)} is in {column.unit}, but the input in {entry.unit}.", origin=origin)
    notes += run.notes
    if convert != IDENTITY:
        notes.append(f"{origin}: {quote_cell(column.name)} is converted from {column.unit} to {entry.unit}.")
    points: dict[float, float] = {}
    for hours, value in zip(column.time, map(convert, column.values), strict=True):
        time = float(f"{hours * 3600 / seconds:.15g}")
        if points.setdefault(time, value) != value:
            reason = f"{quoted(column.name)} has two values at the time {number_text(time)}. Keep one."
            raise InputError(reason, origin=origin)
    # Most of a logged set point repeats the value before it.
    needed = _without_repeats(points, held=entry.interpolation == "step")
    if not 0 < len(needed) <= MAX_ITEMS:
        reason = f"{quoted(column.name)} has {len(needed):,} points, and an input takes from 1 to {MAX_ITEMS:,}."
        raise InputError(f"{reason} Export {'fewer' if needed else 'some'} readings.", origin=origin)
    table: dict[str, object] = {"times": [time for time, _ in needed], "values": [value for _, value in needed]}
    table["interpolation"] = entry.interpolation
    if unit := entry.unit or column.unit:
        table["unit"] = unit
    return table


def _without_repeats(points: dict[float, float], *, held: bool) -> list[tuple[float, float]]:
    """The points at which the value changes, and unless values are `held`, those from which a ramp starts."""
    values = list(points.values())
    needed = []
    for index, (time, value) in enumerate(points.items()):
        changes = index == 0 or values[index - 1] != value
        starts_ramp = not held and index + 1 < len(values) and values[index + 1] != value
        if changes or starts_ramp:
            needed.append((time, value))
    return needed


def _reading(given: dict[str, str]) -> Reading:
    options: dict[str, Any] = {}
    names = [field.name for field in fields(Reading)]
    for key, value in given.items():
        name = key.replace("-", "_")
        if name not in names:
            raise InputError(f"reading has no option {quoted(key)}. {did_you_mean(key, names) or listed(names, 20)}")
        options[name] = int(value) if name == "header_line" and value.isdecimal() else value
    return Reading(**options)
