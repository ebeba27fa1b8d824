"""Faults of a simulator's instruments: its tags lie, while the plant behind them goes on as before."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, quoted
from krausen.control.plant.tags.tag_file import Tag, TagFile
from krausen.control.time_grid import SAME_POSITION, longest_duration
from krausen.dynamics.recipes.orders import ordered
from krausen.problem.file.schema_types import finite
from krausen.problem.model import Problem

# Each kind, and what its number is if it takes one.
_KINDS = {"spike": "VALUE", "freeze": None, "drift": "RATE", "dropout": None, "jump": "SIZE"}
# What a spike reads unless it is given a value. Many transmitters send it when they fail.
_FAILURE_CODE = -9999.0
_CLOCK = "t"


@dataclass(frozen=True)
class SensorFault:
    """From `start` to `end`, the tag of `name` lies. Without an end, a spike lasts a step and any other for good."""

    start: float
    end: float | None
    name: str
    kind: str
    size: float


def parse_fault(text: str) -> SensorFault:
    """From the form `FROM[..TO]:NAME=KIND[:NUMBER]`."""
    times, _, change = text.partition(":")
    name, _, what = (part.strip() for part in change.partition("="))
    kind, _, number = (part.strip() for part in what.partition(":"))
    start, is_range, end = times.partition("..")
    try:
        if not (name and kind):
            raise InputError("write TIME:NAME=KIND, as in 6:V=freeze or 6..8:V=drift:-0.05.")
        if kind not in _KINDS:
            remedy = did_you_mean(kind, _KINDS) or f"Choose from {listed(_KINDS)}."
            raise InputError(f"{quoted(kind)} is not a kind of fault. {remedy}")
        if number and not _KINDS[kind]:
            raise InputError(f"a {kind} takes no number.")
        if not number and _KINDS[kind] and kind != "spike":
            raise InputError(f"a {kind} needs a number. Write {kind}:{_KINDS[kind]}.")
        size = finite(number) if number else _FAILURE_CODE
        return SensorFault(finite(start), finite(end) if is_range else None, name, kind, size)
    except InputError as error:
        raise InputError(f"--fault {quoted(text)}: {error.reason}") from None


class FaultInjector:
    """Turns true values into what the tags show. Faults of one tag act in their order."""

    def __init__(self, problem: Problem, tags: TagFile, faults: Sequence[SensorFault]) -> None:
        horizon = problem.horizon
        self._step = horizon.duration / horizon.steps
        self._faults = faults
        self._tags = tags.readings | tags.controls | ({_CLOCK: tags.clock} if tags.clock else {})
        self._frozen: dict[SensorFault, float] = {}
        longest = longest_duration(ordered(problem).horizon)
        for fault in faults:
            subject = f"the {fault.kind} of {quoted(fault.name)}"
            if fault.name not in self._tags:
                remedy = did_you_mean(fault.name, self._tags) or f"Choose from {listed(self._tags, 20)}."
                raise InputError(f"{subject}: there is no such tag. {remedy}")
            if not 0 <= fault.start <= longest:
                raise InputError(f"{subject} is outside the batch, which lasts {longest:g} {horizon.time_unit}.")
            if fault.end is not None and fault.end <= fault.start:
                raise InputError(f"{subject} must end after it starts. Write FROM..TO, as in 6..8.")

    def shown(self, time: float, values: Mapping[Tag, float]) -> dict[Tag, float]:
        """The values in the model's units, with NaN for a tag that has none."""
        shown = dict(values)
        for fault in self._faults:
            usual_end = fault.start + self._step if fault.kind == "spike" else math.inf
            if fault.start <= time + SAME_POSITION * self._step < (usual_end if fault.end is None else fault.end):
                tag = self._tags[fault.name]
                shown[tag] = self._lie(fault, time, shown[tag])
        return shown

    def _lie(self, fault: SensorFault, time: float, value: float) -> float:
        match fault.kind:
            case "spike":
                return fault.size
            case "freeze":
                return self._frozen.setdefault(fault, value)
            case "drift":
                return value + fault.size * (time - fault.start)
            case "jump":
                return value + fault.size
        return math.nan
