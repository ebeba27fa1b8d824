"""The codec of the solver protocol: a length, a JSON outline, then the arrays' raw numbers.

A dataclass, named tuple or enum from one of `_HOMES` travels as it is, so a new field or record needs no change here.
It is tagged with its module and class, so moving or renaming one means raising `stream._FORMAT`.
Decoding imports nothing and calls only those constructors.
"""

import dataclasses
import json
import struct
import sys
from enum import Enum
from functools import cache
from typing import Any

import numpy as np

from krausen.problem.model import Problem
from krausen.problem.overrides import with_horizon

_HOMES = (
    "krausen.optimize.",
    "krausen.dynamics.transcription.grid",
    "krausen.dynamics.transcription.schemes",
    "krausen.estimate.fitting.starts",
    "krausen.jobs.",
    "krausen.problem.timetable",
    "krausen.rpc.solver.",
    "krausen.studies.",
)
_NUMBERS = {"f": np.dtype("<f8"), "i": np.dtype("<i8"), "b": np.dtype("?")}
_LENGTH = struct.Struct("<Q")
_PLAIN = (float, int, str, bool, type(None))
# Most columns of a first iterate are zero, and many of a last one. A table this large leaves those out.
_WORTH_THINNING = 1 << 14


class UnreadableError(ValueError):
    """The bytes are not what `encode` of this Krausen version writes."""


def encode(value: object, problem: Problem | None = None) -> bytes:
    """`problem` is the job's, which both sides have, so a value only refers to it, even on other steps."""
    writer = _Writer(problem)
    outline = json.dumps(writer.outline(value), separators=(",", ":")).encode()
    return b"".join([_LENGTH.pack(len(outline)), outline, *writer.buffers])


def decode(data: bytes, problem: Problem | None = None) -> Any:
    try:
        end = _LENGTH.size + _LENGTH.unpack_from(data)[0]
        return _Reader(problem, memoryview(data)[end:]).value(json.loads(data[_LENGTH.size : end]))
    # Sizes and constructors' arguments come from the bytes, so any error can be theirs, even a MemoryError.
    except Exception as error:
        raise UnreadableError(f"a message between coordinator and solver cannot be read: {error}") from error


class _Writer:
    """Builds the outline of a value, and collects its buffers."""

    def __init__(self, problem: Problem | None) -> None:
        self._problem = problem
        self.buffers: list[bytes | memoryview] = []

    def outline(self, value: Any) -> Any:
        """Anything but a plain value becomes a list that starts with its tag."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if kind is np.ndarray:
            return self._array(value)
        if kind in (list, tuple):
            return [kind.__name__, *map(self.outline, value)]
        if kind is dict:
            return ["dict", {key: self.outline(item) for key, item in value.items()}]
        if kind is range:
            return ["range", value.start, value.stop, value.step]
        if kind is bytes:
            self.buffers.append(value)
            return ["bytes", len(value)]
        if isinstance(value, np.generic):
            return value.item()
        if kind is Problem and value == self._problem:
            return ["problem"]
        if kind is Problem and self._problem and value == with_horizon(self._problem, value.horizon.steps):
            return ["problem", value.horizon.steps]
        return self._record(value)

    def _record(self, value: Any) -> list[Any]:
        tag = f"{type(value).__module__}:{type(value).__name__}"
        _record_type(tag)
        if isinstance(value, Enum):
            return [tag, value.name]
        if isinstance(value, tuple):
            return [tag, *map(self.outline, value)]
        return [tag, {field.name: self.outline(getattr(value, field.name)) for field in dataclasses.fields(value)}]

    def _array(self, array: Any) -> list[Any]:
        if array.ndim == 2 and array.size >= _WORTH_THINNING and not array[[0, len(array) // 2, -2]].any(0).all():
            used = np.flatnonzero(array.any(axis=0))
            if 4 * len(used) <= 3 * array.shape[1]:
                return ["columns", array.shape[1], used.tolist(), self._array(array[:, used])]
        if array.ndim == 2 and array.strides[0] < array.strides[1]:
            return ["transposed", self._array(array.T)]
        self.buffers.append(np.ascontiguousarray(array, _NUMBERS[array.dtype.kind]).reshape(-1).data)
        return ["array", array.dtype.kind, *array.shape]


class _Reader:
    """Rebuilds a value from its outline and the bytes that follow it."""

    def __init__(self, problem: Problem | None, buffers: memoryview) -> None:
        self._problem = problem
        self._rest = buffers

    def value(self, outline: Any) -> Any:
        if type(outline) is not list:
            return outline
        tag, *parts = outline
        match tag:
            case "array":
                number = _NUMBERS[parts[0]]
                shape = parts[1:]
                size = number.itemsize
                for length in shape:
                    size *= int(length)
                # A copy is aligned and can be written to, as compiled code expects.
                return np.frombuffer(self._take(size), number).reshape(shape).copy()
            case "transposed":
                return self.value(parts[0]).T
            case "list":
                return [self.value(part) for part in parts]
            case "tuple":
                return tuple(self.value(part) for part in parts)
            case "dict":
                return self._named(parts[0])
            case "range":
                return range(*parts)
            case "bytes":
                return bytes(self._take(parts[0]))
            case "columns":
                used = self.value(parts[2])
                table = np.zeros((len(used), parts[0]), used.dtype, order="F")
                table[:, parts[1]] = used
                return table
            case "problem":
                return with_horizon(self._problem, parts[0]) if parts and self._problem else self._problem
        kind = _record_type(tag)
        if issubclass(kind, Enum):
            return kind[parts[0]]
        return kind(*map(self.value, parts)) if issubclass(kind, tuple) else kind(**self._named(parts[0]))

    def _named(self, outlines: dict[str, Any]) -> dict[str, Any]:
        return {name: self.value(outline) for name, outline in outlines.items()}

    def _take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self._rest):
            raise ValueError("it is cut short")
        taken = self._rest[:size]
        self._rest = self._rest[size:]
        return taken


@cache
def _record_type(tag: str) -> type[Any]:
    home, _, name = tag.partition(":")
    kind = vars(sys.modules[home]).get(name) if home.startswith(_HOMES) else None
    if isinstance(kind, type) and kind.__module__ == home:
        named_tuple = issubclass(kind, tuple) and hasattr(kind, "_fields")
        if named_tuple or issubclass(kind, Enum) or dataclasses.is_dataclass(kind):
            return kind
    raise TypeError(f"{tag} is not a record that may travel")
