"""Options records: the one declaration of each option of a solve, a fit and the table reader.

A record is a class whose fields are annotated with an `Option`. All other forms of the option follow from it:
the command's flag (`cli.flags`), the field of the custom resource (`krausen_operator.resources.options`),
and the field of the same name in the gRPC request (`rpc.messages`).
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from typing import Any, TypeVar

from krausen.base.counts import whole_number
from krausen.base.errors import InputError
from krausen.base.messages import quoted

T = TypeVar("T")

# A comma that NAME= follows starts another pair. Any other belongs to the value.
_NEXT_PAIR = re.compile(r",(?=[^,=()]+=)")


class Form(Enum):
    """How an option is written outside Python."""

    WHOLE_NUMBER = auto()
    NUMBER = auto()
    TEXT = auto()
    # Off by default. Its flag turns it on.
    FLAG = auto()
    # On by default. Its flag turns it off.
    SWITCH = auto()
    # A list of texts, each taken as it is.
    TEXTS = auto()
    # A list of names, of which one text may hold several: A,B.
    NAMES = auto()
    # A list of lists of names.
    NAME_GROUPS = auto()
    # A mapping, written as NAME=VALUE.
    PAIRS = auto()
    # A mapping to lists, written as one NAME=VALUE for each item.
    PAIR_LISTS = auto()
    # None follows from the record: each command and resource has a place of its own for it.
    SPECIAL = auto()


@dataclass(frozen=True)
class Option:
    """One option: its form, default, range and help."""

    form: Form
    # For `--help` and `kubectl explain`.
    help: str
    # What stands for the value in `--help`. By default it is N for a number, or the choices.
    metavar: str = ""
    # A dataclass states its defaults itself.
    default: Any = None
    # The range of a whole number.
    least: int = 1
    most: float = math.inf
    choices: tuple[str, ...] = ()
    # The flag, where that is not the option's name.
    flag: str = ""
    # A pair that an error message may show.
    example: str = ""
    # What only `kubectl explain` adds to the help.
    details: str = ""

    def in_range(self, name: str, value: object) -> int:
        """`value` as a plain int, or an `InputError`."""
        return whole_number(name, value, self.least, self.most)

    def from_texts(self, label: str, given: Any) -> Any:
        """The value in Python of what a flag or a manifest gave. `label` is what messages call the option."""
        match self.form:
            case Form.NAMES:
                return names_in(given)
            case Form.PAIRS:
                return by_name(label, given, self.example, str)
            case Form.PAIR_LISTS:
                lists: dict[str, list[str]] = {}
                for text in given:
                    name, value = _pair(label, text, self.example)
                    lists.setdefault(name, []).append(value)
                return lists
        return given


@cache
def options_of(record: type) -> Mapping[str, Option]:
    """A record's options by name, in their order."""
    return {name: annotation.__metadata__[0] for name, annotation in record.__annotations__.items()}


def defaults_of(record: type) -> dict[str, Any]:
    return {name: option.default for name, option in options_of(record).items()}


def options_among(record: type, arguments: Mapping[str, Any]) -> Any:
    """Those of a function's arguments that are the record's options. The function must have them all."""
    return {name: arguments[name] for name in options_of(record)}


def check_names(record: type, given: Iterable[str], function: str) -> None:
    """Refuse an unknown keyword with a `TypeError`, as Python does."""
    known = options_of(record)
    if unknown := sorted(set(given) - known.keys()):
        raise TypeError(f"{function} has no option {unknown[0]!r}. Its options are {', '.join(known)}")


def names_in(texts: Iterable[str]) -> tuple[str, ...]:
    """The names in texts such as "a, b", each once."""
    names = (name.strip() for text in texts for name in text.split(","))
    return tuple(dict.fromkeys(name for name in names if name))


def by_name(label: str, texts: Iterable[str] | None, example: str, read: Callable[[str], T]) -> dict[str, T]:
    """The values of texts such as "x=1" or "x=1,s=2". `read` may raise `InputError`."""
    values: dict[str, T] = {}
    for text in texts or ():
        first_name, equals, rest = text.partition("=")
        first_value, *more = _NEXT_PAIR.split(rest)
        for part in (first_name + equals + first_value, *more):
            name, value = _pair(label, part, example)
            if name in values:
                raise InputError(f"{label} gives {quoted(name)} twice. Keep one.")
            try:
                values[name] = read(value)
            except InputError as error:
                raise InputError(f"{label} {quoted(name)}: {error.reason}") from None
    return values


def _pair(label: str, text: str, example: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals):
        raise InputError(f"{label} {quoted(text)} is not of the form NAME=VALUE, as in {label} {example}.")
    return name, value
