"""Records from their JSON: the reverse of `base.serialization.plain`, led by the records' annotations."""

import dataclasses
import math
from collections.abc import Mapping
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

T = TypeVar("T")

_hints = cache(get_type_hints)


def record_from(kind: type[T], data: Any) -> T:
    """Keys that it does not know are passed over. A missing one raises KeyError, a wrong value TypeError."""
    record: T = _value(kind, data, "the whole")
    return record


def _value(hint: Any, data: Any, key: str) -> Any:
    # NumPy's NDArray is an alias.
    shape = getattr(get_origin(hint), "__value__", hint)
    origin = get_origin(shape) or shape
    parts = get_args(hint)
    if origin in (Union, UnionType):
        return None if data is None else _value(next(part for part in parts if part is not NoneType), data, key)
    if dataclasses.is_dataclass(hint) and isinstance(hint, type) and isinstance(data, Mapping):
        absent = dataclasses.MISSING
        fields = (
            field.name
            for field in dataclasses.fields(hint)
            if field.name in data or (field.default is absent and field.default_factory is absent)
        )
        return hint(**{name: _value(_hints(hint)[name], data[name], name) for name in fields})
    if origin is dict and isinstance(data, Mapping):
        return {name: _value(parts[1], item, key) for name, item in data.items()}
    if origin is tuple and isinstance(data, list):
        kinds = parts[:1] * len(data) if ... in parts else parts
        return tuple(_value(kind, item, key) for kind, item in zip(kinds, data, strict=True))
    if origin is np.ndarray and isinstance(data, list):
        return np.array(data, dtype=np.float64)
    if hint is float and isinstance(data, int | float | None):
        return math.nan if data is None else float(data)
    if (origin is Literal and isinstance(data, str)) or (hint in (str, int, bool) and isinstance(data, hint)):
        return data
    raise TypeError(f"`{key}` cannot hold a {type(data).__name__}")
