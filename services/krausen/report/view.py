"""A view: all that is particular to one kind of result in Python. `views` lists them, and uses them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from krausen.base.presentable import Presentable
from krausen.problem.model import Problem
from krausen.report.formats.figures import Panel

R = TypeVar("R", bound=Presentable)


class Frame(NamedTuple):
    """A table of numbers, ready to be a DataFrame. Without an `index` its rows are numbered."""

    columns: Mapping[str, Any]
    index: Any = None
    index_name: str | None = None


class Overview(NamedTuple):
    """What a notebook shows. All of it is text, and is escaped."""

    title: str
    facts: Sequence[tuple[str, str]]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class View(Generic[R]):
    """How one kind of result is shown, saved and read back. The problem is None where it is not known."""

    record: type[R]
    # What `--out` writes. The JSON comes first.
    files: Sequence[str]
    write: Callable[[Problem, R, Path], list[Path]]
    to_dict: Callable[[R], dict[str, Any]]
    # Whether some JSON is of this kind, and the record that it holds.
    recognises: Callable[[Mapping[str, Any]], bool]
    from_dict: Callable[[Mapping[str, Any]], R]
    frame: Callable[[R], Frame]
    panels: Callable[[Problem | None, R], Sequence[Panel]]
    display: Callable[[Problem | None, R], Overview]
    # The highest `format_version` that it reads.
    format_version: int = 1
    needs_problem: bool = True
