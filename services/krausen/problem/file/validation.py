"""Validates a document against a schema.

Reads it into the schema's sections, and words the first fault for a person.
"""

from dataclasses import MISSING, fields
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, cast, get_args, get_origin

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, quoted
from krausen.problem.file import schema
from krausen.problem.file.document import KeyPath, Null, YamlNode
from krausen.problem.file.schema_types import VERSION, Formula, Scalar

_File = TypeVar("_File")

# Where a key belongs, for one that is found elsewhere.
_HOMES = {
    key.name: home
    for home, section in (
        ("at the top level", schema.ProblemFile),
        ("under model", schema.ModelSection),
        ("under objective", schema.ObjectiveSection),
        ("under maximize or minimize", schema.Goal),
        ("under horizon", schema.HorizonSection),
    )
    for key in fields(section)
} | {"cases": "under scenarios", "path": "under constraints", "final": "under constraints, maximize or minimize"}


def validate(document: YamlNode) -> schema.ProblemFile:
    """A document as the sections of a problem file."""
    return read_file(schema.ProblemFile, document, VERSION)


def read_file(kind: type[_File], document: YamlNode, newest: int) -> _File:
    """A document as the sections of `kind`, whose format has the version `newest`."""
    if isinstance(document.value, dict):
        document.value.pop("$schema", None)
        # This comes first, because a newer format has keys that would be reported as misspelt.
        version = document.value.get("version")
        if version and not isinstance(version.value, Null) and version.value not in (f"{newest}", f"{newest}.0"):
            found = quoted(version.value) if isinstance(version.value, str) else "that is not a number"
            raise InputError(
                f"the file has format version {found}, and this Krausen reads version {newest}. "
                f"Upgrade Krausen to read a newer format, or write 'version: {newest}'.",
                line=version.line,
            )
    return cast(_File, _read(kind, document, (), document.line))


def path_label(path: KeyPath) -> str:
    """A path as messages give it, such as `model.states.x`."""
    return quoted(".".join(step for step in path if isinstance(step, str)))[1:-1] or "the file"


def _read(kind: Any, node: YamlNode, path: KeyPath, line: int) -> object:
    """The value of `node` as the schema's type `kind`. `line` is that of its key."""
    value = node.value
    origin = get_origin(kind)
    inner = get_args(kind)
    if origin in (Union, UnionType):
        # A union of the schema has a bare value first, then a list, then a mapping, and may allow nothing.
        kinds = [each for each in inner if each is not NoneType]
        if len(kinds) < len(inner) and _is_absent(kinds[0], node):
            return None
        place = 0 if isinstance(value, str) else 1 if isinstance(value, list) else 2
        return _read(kinds[min(place, len(kinds) - 1)], node, path, line)
    if origin is Annotated:
        if isinstance(value, str):
            return _scalar(inner[1], value, path, line)
        fault = "expected one value, not a list or mapping. Quote text that has [...], {...} or a colon."
    elif origin is list:
        if isinstance(value, list):
            return [_read(inner[0], item, (*path, index), item.line) for index, item in enumerate(value)]
        items, sample = ("constraints", "s <= 25, V <= 4") if "constraints" in path else ("numbers", "0, 10, 20")
        if path[-1] == "except":
            items, sample = "states", "T, pH"
        fault = f"expected a list. Put the {items} in brackets, like [{sample}]."
    elif origin is dict:
        if isinstance(value, dict):
            return {key: _read(inner[1], item, (*path, key), node.key_lines[key]) for key, item in value.items()}
        fault = "expected names with values. Write each as 'name: value' on a line of its own, with no leading dash."
    elif isinstance(value, dict):
        return _section(kind, value, node.key_lines, path, line)
    else:
        fault = f"expected keys with values, each with a space after its colon. Write it like {kind.sample}."
    raise InputError(f"{path_label(path)}: {fault}", line=line)


def _is_absent(kind: Any, node: YamlNode) -> bool:
    """Whether a value counts as left out. In an expression, `null` may be one of the model's names."""
    return isinstance(node.value, Null) and not (kind == Formula and node.value.isalpha())


def _scalar(scalar: Scalar, text: str, path: KeyPath, line: int) -> object:
    if not text:
        if scalar.read is str.strip:
            return text
        raise InputError(f"{path_label(path)}: the value is missing. Write one after the colon.", line=line)
    try:
        return scalar.read(text)
    except InputError as error:
        raise InputError(f"{path_label(path)}: {error.reason}", line=line) from None


def _section(kind: Any, entries: dict[str, YamlNode], lines: dict[str, int], path: KeyPath, line: int) -> object:
    keys = {key.metadata.get("alias") or key.name: key for key in fields(kind)}
    # A misspelt key is also a missing one, and the misspelling is the better thing to report.
    for name, node in entries.items():
        if name not in keys:
            in_problem = kind.__module__ == schema.__name__
            raise InputError(_unknown_key(name, node, list(keys), path, in_problem), line=lines[name])
    values = {
        name: _read(keys[name].type, node, (*path, name), lines[name])
        for name, node in entries.items()
        if not _is_absent(Formula if kind is schema.Goal or name in ("rate", "amount") else None, node)
    }
    for name, key in keys.items():
        if name not in values and key.default is MISSING and key.default_factory is MISSING:
            sample = kind.sample if path else f"{name}: {cast(Any, key.type).sample}"
            raise InputError(f"{path_label(path)} has no '{name}'. Add it, like {sample}.", line=lines.get(name, line))
    return kind(**{keys[name].name: value for name, value in values.items()})


def _unknown_key(key: str, node: YamlNode, keys: list[str], path: KeyPath, in_problem: bool) -> str:
    if any(sign in key for sign in ":=："):
        hint = "Write 'key: value', with a plain colon and a space after it."
    elif not in_problem:
        hint = did_you_mean(key, keys) or "Check its indentation, or remove it."
    elif path == ("scenarios",) and isinstance(node.value, dict) and not did_you_mean(key, keys):
        hint = "If it is a scenario, put it under cases."
    elif key in _HOMES:
        hint = f"It belongs {_HOMES[key]}: check the indentation."
    elif path[:1] in ((), ("model",)) and isinstance(node.value, dict) and node.value.keys() & {"rate", "min", "max"}:
        hint = "If it is a state or a control, indent it like the others."
    elif near := did_you_mean(key, keys):
        hint = near
    elif isinstance(node.value, Null) and not node.value:
        hint = "If it is part of the value before it, quote that whole value: YAML splits it at a comma."
    else:
        hint = "Remove it, or make it a comment with #."
    return f"unknown key {quoted(key)} in {path_label(path)}. {hint} The keys are {listed(keys)}."
