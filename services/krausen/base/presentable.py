"""What every kind of result offers in Python: a data frame, a figure, its files, and a display in a notebook.

The records stay plain data. `report.views` does the work, and is loaded only when one of these methods is called.
"""

import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

if TYPE_CHECKING:
    from pandas import DataFrame

P = TypeVar("P", bound="Presentable")


class Provenance(NamedTuple):
    """Where a result came from: the `Problem` that it answers, or the files that it was read from, by name."""

    problem: Any = None
    files: Mapping[str, bytes] | None = None


class Presentable:
    """The base of a record that has a `View` in `report.views`."""

    # Not a field, so it is no part of the record's JSON, messages or equality.
    _provenance = Provenance()

    def to_frame(self) -> "DataFrame":
        """Its numbers as a pandas DataFrame."""
        return _views().to_frame(self)

    def plot(self) -> Any:
        """A matplotlib figure of it."""
        return _views().plot(self)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the files that `--out` writes, and return their paths. `krausen.load_result` reads them back."""
        written: list[Path] = _views().save(self, folder)
        return written

    def _repr_html_(self) -> str:
        return str(_views().notebook_html(self))


def with_provenance(record: P, problem: Any = None, files: Mapping[str, bytes] | None = None) -> P:
    """The same record, which now knows where it came from. That gives its plots their units, and `save` its report."""
    object.__setattr__(record, "_provenance", Provenance(problem, files))
    return record


def provenance_of(record: Presentable) -> Provenance:
    return record._provenance


def _views() -> Any:
    return import_module("krausen.report.views")
