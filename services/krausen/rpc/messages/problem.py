"""Problems as messages. Each form becomes text for the one reader, and none touches a file."""

import json
from functools import lru_cache
from typing import Any

from google.protobuf.message import Message

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.problem.dependencies import _solving_order
from krausen.problem.examples import example_text
from krausen.problem.model import Problem
from krausen.problem.reader import loads
from krausen.rpc.v1 import problem_pb2

# An origin is repeated in error messages, which gRPC carries in a header of limited size.
MAX_ORIGIN_BYTES = 1024
_SHORT_TEXT = 32 * 2**10
_DEFAULT_ORIGIN = "<problem>"
# Where a field's name is not the file's key.
_KEYS = {
    "at_end_value": "at_end",
    "free_duration": "duration",
    "initial_expression": "initial",
    "min_input": "min",
    "max_input": "max",
    "soft_path": "path",
    "soft_final": "final",
    "soft_constraints": "constraints",
    "at_expression": "at",
    "at_regular": "at",
    # The file's keys for these are reserved in many languages.
    "first": "from",
    "contents": "with",
    "kept": "except",
}


def problem_to_message(problem: Problem) -> problem_pb2.Problem:
    """The text that the problem was read from. Values that were replaced since then travel as options."""
    # A file's name need not be valid Unicode. The end of a long path is the part that names the problem.
    label = problem.origin.encode(errors="backslashreplace")[-MAX_ORIGIN_BYTES:].decode(errors="ignore")
    return problem_pb2.Problem(text=problem.source, origin=label)


def problem_from_message(message: problem_pb2.Problem) -> Problem:
    if len(message.origin.encode()) > MAX_ORIGIN_BYTES:
        raise InputError(f"the origin is longer than the limit of {MAX_ORIGIN_BYTES:,} bytes. It is only a label.")
    origin = message.origin or _DEFAULT_ORIGIN
    match message.WhichOneof("form"):
        case "text":
            return read_cached(message.text, origin)
        case "example":
            return read_cached(example_text(message.example), message.origin or message.example)
        case "spec":
            try:
                return read_cached(json.dumps(_document(message.spec), indent=1), origin)
            except InputError as error:
                # The sender never saw this text, so its line numbers would only mislead.
                raise InputError(error.reason, origin=origin) from None
    raise InputError("there is no problem in the request. Give its `text`, `example` or `spec`.")


def read_cached(text: str, origin: str) -> Problem:
    """Reading YAML takes longer than a small solve, and a study sends the same text many times.

    A long text, or one with anchors, may take 100 MB once it is read. Of those, only the last is kept.
    """
    if len(text) <= _SHORT_TEXT and "&" not in text:
        return _read_short(text, origin)
    if (problem := _last_long.get((text, origin))) is None:
        _last_long.clear()
        # That cache holds the expressions of every problem with algebraic states.
        _solving_order.cache_clear()
        problem = _last_long[text, origin] = loads(text, origin)
    return problem


_read_short = lru_cache(maxsize=16)(loads)
_last_long: dict[tuple[str, str], Problem] = {}


def _document(message: Message) -> dict[str, Any]:
    """The fields that are set, in the shape of a problem file."""
    document: dict[str, Any] = {}
    for field, value in message.ListFields():
        key = _KEYS.get(field.name, field.name)
        if field.name.startswith("soft_") or field.message_type is problem_pb2.TimedLimit.DESCRIPTOR:
            document[key] = [*document.get(key, ()), *map(_document, value)]
        elif key in document:
            owner = quoted(getattr(message, "name", ""))
            raise InputError(f"{owner} has both `{key}` and `{field.name}`. Give one of the two.")
        elif field.is_repeated:
            document[key] = _by_name(key, value) if field.message_type else list(value)
        else:
            document[key] = _document(value) if field.message_type else value
    return document


def _by_name(part: str, entries: Any) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for entry in entries:
        if entry.name in named:
            raise InputError(f"{quoted(entry.name)} is repeated among the {part}. Remove or rename one of the two.")
        if isinstance(entry, problem_pb2.NamedExpression):
            named[entry.name] = entry.expression
        elif isinstance(entry, problem_pb2.Scenario):
            named[entry.name] = dict(sorted(entry.parameters.items()))
        else:
            named[entry.name] = {key: value for key, value in _document(entry).items() if key != "name"}
    return named
