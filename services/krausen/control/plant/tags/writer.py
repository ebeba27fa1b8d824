"""The writer of tag files, and the default tags of a simulated fermenter."""

import json
import math
from collections.abc import Iterable
from dataclasses import fields, replace

from krausen.control.boluses import settable_constants
from krausen.control.plant.addresses import parse_channel
from krausen.control.plant.tags.schema import VERSION, BiostatSection, OpcUaSection
from krausen.control.plant.tags.tag_file import Tag, TagFile
from krausen.problem.model import Problem


def simulator_tags(
    problem: Problem, connection: OpcUaSection | BiostatSection, measure: Iterable[str] | None = None
) -> TagFile:
    """Unscaled tags for a problem. An OPC UA variable has its own name, and a channel the next number."""

    def tags(kind: str, names: Iterable[str]) -> dict[str, Tag]:
        serial = isinstance(connection, BiostatSection)
        return {name: Tag(name, f"{kind}:{k}" if serial else f"ns=2;s={name}") for k, name in enumerate(names, 1)}

    read = (each.name for group in (problem.states, problem.algebraics) for each in group)
    readings = tags("PV", read if measure is None else measure)
    controls = [*(each.name for each in problem.controls), *settable_constants(problem)]
    return TagFile(connection, readings, tags("CS", controls))


def with_clock(tags: TagFile, lockstep: bool) -> TagFile:
    """The tags with a clock and, only in lockstep, `run_until`. No name in a model is `t` or has a hyphen."""
    clock = "ns=2;s=t"
    until = "ns=2;s=run-until"
    if isinstance(tags.connection, BiostatSection):
        free = 1 + max((parse_channel(tag.address).number for tag in (*tags.read, *tags.written)), default=0)
        clock = f"PV:{free}"
        until = f"CS:{free}"
    # A unit that sends one decimal then still tells the time to a millionth of its unit.
    scale = 10.0 ** min(tags.connection.decimals - 6, 0) if isinstance(tags.connection, BiostatSection) else 1.0
    return replace(
        tags,
        clock=tags.clock or Tag("clock", clock, scale),
        run_until=(tags.run_until or Tag("run_until", until, scale)) if lockstep else None,
    )


def tags_text(tags: TagFile) -> str:
    """The YAML that reads back as these tags."""
    connection = tags.connection
    lines = [f"version: {VERSION}", "biostat:" if isinstance(connection, BiostatSection) else "opcua:"]
    for key in fields(connection):
        value = getattr(connection, key.name)
        if value != key.default:
            lines.append(f"  {key.name}: {_text(value)}")
    for title, group in (("readings", tags.readings), ("controls", tags.controls)):
        if group:
            lines.append(f"{title}:")
        lines += [f"  {_text(name)}: {_entry(tag)}" for name, tag in group.items()]
    lines += [f"{tag.name}: {_entry(tag)}" for tag in (tags.clock, tags.run_until) if tag]
    if tags.heartbeat:
        lines.append(f"heartbeat: {_text(tags.heartbeat.address)}")
    return "\n".join(lines) + "\n"


def _entry(tag: Tag) -> str:
    # What is infinite is left out, and so is an offset of 0.
    offset = tag.offset or math.inf
    numbers = {"scale": tag.scale, "offset": offset, "min": tag.min, "max": tag.max, "stale_after": tag.stale_after}
    given = "".join(f", {key}: {value!r}" for key, value in numbers.items() if math.isfinite(value))
    return f"{{tag: {_text(tag.address)}{given}}}"


def _text(value: object) -> str:
    return value if isinstance(value, str) and value.isidentifier() else json.dumps(value, ensure_ascii=False)
