"""The types that the schema is built from: the kinds of single values, and the base class of its sections."""

import math
from collections.abc import Callable
from dataclasses import MISSING, field
from typing import Annotated, Any, ClassVar, Literal

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, quoted
from krausen.problem import limits
from krausen.problem.expressions.numbers import parse_number
from krausen.problem.horizon import METHODS, checked_method
from krausen.problem.model import Method

VERSION = 1


class Scalar:
    """A kind of single value: how to read it from its text, and how the JSON Schema describes it."""

    def __init__(self, read: Callable[[str], object], **published: object) -> None:
        self.read = read
        self.published = published

    def __get_pydantic_json_schema__(self, *_: object) -> dict[str, object]:
        return dict(self.published)


def finite(text: str) -> float:
    number = parse_number(text)
    if math.isinf(number):
        raise InputError(f"{quoted(text)} is not finite. Write a finite number: only min and max may be infinite.")
    return number


def _count(text: str) -> int:
    number = finite(text)
    if not number.is_integer() or number < 1:
        raise InputError(f"{quoted(text)} is not a count. Write a whole number, 1 or more.")
    return int(number)


def _positive(text: str) -> float:
    number = finite(text)
    if number <= 0:
        raise InputError(f"{quoted(text)} is not above 0. Write a positive number, or leave the key out.")
    return number


def _weight(text: str) -> float:
    number = finite(text)
    if number < 0:
        raise InputError(f"{quoted(text)} is negative, which would be a reward. Write 0 or more.")
    return number


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise InputError(f"{quoted(text)} is neither true nor false. Write one of the two.")
    return text.lower() == "true"


def _end_state(text: str) -> float | str:
    if text in ("hold", "zero"):
        return "hold" if text == "hold" else 0.0
    try:
        return finite(text)
    except InputError:
        remedy = f"{did_you_mean(text, ('hold', 'zero'))} Write hold, zero or a finite number.".lstrip()
        raise InputError(f"{quoted(text)} is not an end state. {remedy}") from None


def one_of(*choices: str) -> Scalar:
    """The kind of a value that is one of these words."""

    def read(text: str) -> str:
        if text not in choices:
            remedy = f"{did_you_mean(text, choices)} Write {' or '.join(choices)}.".lstrip()
            raise InputError(f"{quoted(text)} is not a choice here. {remedy}")
        return text

    return Scalar(read, type="string", enum=list(choices))


Text = Annotated[str, Scalar(str.strip, type=["string", "number"])]
# The text passes through untouched, so a `null` can still be told from a quoted one.
Formula = Annotated[str, Scalar(lambda text: text, type=["string", "number"])]
Number = Annotated[float, Scalar(finite, type="number")]
Bound = Annotated[float, Scalar(parse_number, type="number")]
Duration = Annotated[float, Scalar(finite, type="number", exclusiveMinimum=0)]
Steps = Annotated[int, Scalar(_count, type="integer", minimum=1, maximum=limits.MAX_STEPS)]
Substeps = Annotated[int, Scalar(_count, type="integer", minimum=1, maximum=limits.MAX_SUBSTEPS)]
MethodName = Annotated[Method, Scalar(checked_method, type="string", enum=list(METHODS))]
Version = Annotated[int, Scalar(_count, type="integer", enum=[VERSION])]
Positive = Annotated[float, Scalar(_positive, type="number", exclusiveMinimum=0)]
Weight = Annotated[float, Scalar(_weight, type="number", minimum=0)]
Flag = Annotated[bool, Scalar(_flag, type="boolean")]
EndState = Annotated[
    float | Literal["hold"],
    Scalar(_end_state, anyOf=[{"type": "number"}, {"type": "string", "enum": ["hold", "zero"]}]),
]
Interpolation = Annotated[Literal["linear", "step"], one_of("linear", "step")]
Summary = Annotated[Literal["mean", "worst"], one_of("mean", "worst")]


def key(description: str, default: object = MISSING, *, written: str | None = None) -> Any:
    """A field of a section. It is required unless it has a default. A key that Python reserves is `written`."""
    return field(default=default, metadata={"description": description, "alias": written})


def collection(description: str, kind: type, *, written: str | None = None) -> Any:
    """A field of a section that is an empty list or dict by default."""
    return field(default_factory=kind, metadata={"description": description, "alias": written})


class FileSection:
    """A mapping of a file, with fixed keys. Its subclasses are dataclasses."""

    __pydantic_config__: ClassVar[dict[str, str]] = {"extra": "forbid"}

    # Shown when the section has the wrong shape.
    sample: ClassVar[str]
