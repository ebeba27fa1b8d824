"""A problem file in the making: its entries, each with a comment, and the YAML that they print as.

Text from the model reaches the file only inside a quoted string, or on one line after a `#`.
"""

import json
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from krausen.problem.sbml.formulas import Math, as_number, text_of

_WIDTH = 120
_PARTS = ("states", "algebraics", "controls", "parameters", "expressions", "events")


@dataclass(frozen=True)
class Verbatim:
    """A value that is text, and no formula."""

    text: str


@dataclass(frozen=True)
class Equation:
    """A formula that is zero."""

    residual: Math


DraftValue = Math | Verbatim | Equation | Mapping[str, "DraftValue"]


@dataclass
class DraftEntry:
    value: DraftValue
    comment: str = ""


@dataclass
class Draft:
    """The entries of `model`, by part and name."""

    parts: dict[str, dict[str, DraftEntry]] = field(default_factory=lambda: {part: {} for part in _PARTS})

    def add(self, part: str, name: str, value: DraftValue, comment: str = "") -> None:
        self.parts[part][name] = DraftEntry(value, comment)

    def rewrite(self, change: Callable[[Math], Math]) -> None:
        """Apply a change to every formula."""

        def changed(value: DraftValue) -> DraftValue:
            if isinstance(value, Mapping):
                return {key: changed(each) for key, each in value.items()}
            if isinstance(value, Equation):
                return Equation(change(value.residual))
            return value if isinstance(value, Verbatim) else change(value)

        for entry in [entry for entries in self.parts.values() for entry in entries.values()]:
            entry.value = changed(entry.value)

    def lines(self) -> Iterator[str]:
        declared = {name for entries in self.parts.values() for name in entries}
        yield "model:"
        for part, entries in self.parts.items():
            if entries:
                yield f"  {part}:"
            for name, entry in entries.items():
                yield from _entry_lines(name, entry, declared)


def scalar(text: str) -> str:
    """Text as a YAML value that is read back the same, also inside braces."""
    is_plain = re.fullmatch(r"(?:-?[\w(])[\w ()+\-*/^.<>=]*", text) and text.lower() != "null" and text[-1] != " "
    return text if is_plain else json.dumps(text, ensure_ascii=False)


def text_lines(key: str, text: str) -> Iterator[str]:
    """An entry of the file itself whose value is free text."""
    return _block(key, Verbatim(text), set(), "")


def comment_lines(text: str, indent: str = "") -> list[str]:
    return [f"{indent}# {line}" for line in textwrap.wrap(text, _WIDTH - len(indent) - 2)]


def _entry_lines(name: str, entry: DraftEntry, declared: set[str]) -> Iterator[str]:
    lines = list(_block(name, entry.value, declared, "    "))
    beside = f"{lines[0]}  # {entry.comment}"
    if entry.comment and len(beside) <= _WIDTH:
        lines[0] = beside
    else:
        yield from comment_lines(entry.comment, "    ")
    yield from lines


def _block(key: str, value: DraftValue, declared: set[str], indent: str) -> Iterator[str]:
    """On one line if it fits there."""
    line = f"{indent}{key}: {_inline(value, declared)}"
    if len(line) <= _WIDTH:
        yield line
    elif isinstance(value, Mapping):
        yield f"{indent}{key}:"
        for inner, each in value.items():
            yield from _block(inner, each, declared, indent + "  ")
    else:
        yield f"{indent}{key}: >-"
        width = _WIDTH - len(indent) - 2
        parts = textwrap.wrap(_text(value, declared), width, break_long_words=False, break_on_hyphens=False)
        yield from (f"{indent}  {part}" for part in parts)


def _inline(value: DraftValue, declared: set[str]) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_inline(each, declared)}" for key, each in value.items()) + "}"
    return scalar(_text(value, declared))


def _text(value: Math | Verbatim | Equation, declared: set[str]) -> str:
    if isinstance(value, Equation):
        return f"{text_of(as_number(value.residual), declared)} == 0"
    return value.text if isinstance(value, Verbatim) else text_of(value, declared)
