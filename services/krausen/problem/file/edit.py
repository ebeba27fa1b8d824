"""Edits values in a problem's text, and leaves its comments and layout as they are.

The YAML parser's events say where each scalar stands. The edited text is parsed again, and kept only if it means what
was asked for.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from krausen.base.errors import InputError
from krausen.problem.file.document import Null, YamlNode, read_document
from krausen.problem.file.yaml_faults import tidy

EditPath = tuple[str, ...]


def edit_source(source: str, values: Mapping[EditPath, str], section: Mapping[str, Any]) -> tuple[str, bool]:
    """The text with new scalars and more top-level entries, and whether its layout could be kept.

    Where a changed value is shared through a YAML anchor, the aliases are written out. If even that fails, so is
    the whole file.
    """
    wanted = _plain(read_document(source))
    for path, value in values.items():
        entry = wanted
        for key in path[:-1]:
            entry = entry[key]
        entry[path[-1]] = value
    wanted |= _plain(read_document(json.dumps(section)))
    for prepare in (str, _without_aliases):
        with suppress(InputError, YAMLError):
            text = _edited(prepare(tidy(source)), values, section)
            if _plain(read_document(text)) == wanted:
                return text, True
    return json.dumps(wanted, indent=2, ensure_ascii=False) + "\n", False


def horizon_edits(source: str, changes: Mapping[str, Any]) -> tuple[str, dict[EditPath, str], dict[str, Any]]:
    """The arguments of `edit_source` that change the horizon. One that gains a key or a range is written anew."""
    text = tidy(source)
    root = read_document(text).value
    assert isinstance(root, dict)
    node = root.get("horizon")
    if not changes or node is None or not isinstance(node.value, dict):
        return source, {}, {"horizon": dict(changes)} if changes else {}
    entries = {key: _plain(each) for key, each in node.value.items() if not isinstance(each.value, Null)}
    if all(isinstance(entries.get(key), str) and isinstance(value, str) for key, value in changes.items()):
        return source, {("horizon", key): value for key, value in changes.items()}, {}
    start, end = node.span
    return text[:start] + _flow(entries | dict(changes)) + text[end:], {}, {}


def _flow(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_key(key)}: {_flow(each)}" for key, each in value.items()) + "}"
    return str(value) if re.fullmatch(r"[\w.+-]+", value) else json.dumps(value, ensure_ascii=False)


def parameter_edits(source: str, names: Mapping[str, str]) -> dict[EditPath, str]:
    """The edits that give parameters new values: the path of each one's value, and its new text."""
    entries = _plain(read_document(source))["model"]["parameters"] if names else {}
    edits: dict[EditPath, str] = {}
    for name, text in names.items():
        path = ("model", "parameters", name)
        edits[(*path, "value") if isinstance(entries[name], dict) else path] = text
    return edits


def _edited(text: str, values: Mapping[EditPath, str], section: Mapping[str, Any]) -> str:
    stream = list(YAML(typ="base", pure=True).parse(text))
    edits = [
        (event.start_mark.index, event.end_mark.index, _anchor(event) + values[path])
        for path, event in _scalars(stream)
        if path in values
    ]
    root = next(event for event in stream if isinstance(event, events.MappingStartEvent))
    if section and root.flow_style:
        edits.append((root.end_mark.index, root.end_mark.index, json.dumps(section, ensure_ascii=False)[1:-1] + ","))
    elif section:
        end = [event for event in stream if isinstance(event, events.MappingEndEvent)][-1].start_mark.index
        lines = "".join(" " * root.start_mark.column + line + "\n" for line in _block(section))
        edits.append((end, end, lines if text[:end].endswith("\n") else "\n" + lines))
    for start, end, new in sorted(edits, reverse=True):
        text = text[:start] + new + text[end:]
    return text


def _anchor(event: Any) -> str:
    return f"&{event.anchor} " if event.anchor and isinstance(event, events.ScalarEvent) else ""


def _without_aliases(text: str) -> str:
    """The text with each alias replaced by what it stands for, written on one line."""
    anchors: dict[str, str] = {}
    opened: list[tuple[Any, list[str]]] = [(None, [])]
    edits = []
    for event in YAML(typ="base", pure=True).parse(text):
        if isinstance(event, events.CollectionStartEvent):
            opened.append((event, []))
            continue
        if isinstance(event, events.AliasEvent):
            flow = anchors[event.anchor]
            edits.append((event.start_mark.index, event.end_mark.index, flow))
        elif isinstance(event, events.ScalarEvent):
            plain = not event.style and re.fullmatch(r"<<|[\w.+-]+", event.value)
            flow = event.value if plain else json.dumps(event.value, ensure_ascii=False)
        elif isinstance(event, events.MappingEndEvent):
            event, parts = opened.pop()
            flow = "{" + ", ".join(f"{key}: {value}" for key, value in zip(parts[::2], parts[1::2], strict=True)) + "}"
        elif isinstance(event, events.SequenceEndEvent):
            event, parts = opened.pop()
            flow = f"[{', '.join(parts)}]"
        else:
            continue
        anchors[event.anchor] = flow
        opened[-1][1].append(flow)
    for start, end, new in reversed(edits):
        text = text[:start] + new + text[end:]
    return text


def _scalars(stream: list[Any]) -> Iterator[tuple[EditPath, Any]]:
    """Each scalar or alias that is a mapping's value, under the keys that lead to it."""
    # For each open mapping the key that waits for its value, or None. A list has a key that is never used up.
    keys: list[str | None] = []
    for event in stream:
        if isinstance(event, events.CollectionStartEvent):
            keys.append(None if isinstance(event, events.MappingStartEvent) else "[]")
            continue
        if isinstance(event, events.CollectionEndEvent):
            keys.pop()
        elif not (keys and isinstance(event, events.NodeEvent)):
            continue
        elif keys[-1] is None:
            keys[-1] = str(getattr(event, "value", "")).strip()
            continue
        else:
            # What is merged in with << belongs to the mapping around it.
            yield tuple(str(key) for key in keys if key != "<<"), event
        if keys and keys[-1] != "[]":
            keys[-1] = None


def _block(entries: Mapping[str, Any]) -> Iterator[str]:
    """The lines of a mapping in YAML. An inner mapping of numbers takes one line."""
    for key, value in entries.items():
        if not isinstance(value, Mapping):
            yield f"{_key(key)}: {value}"
        elif any(isinstance(each, Mapping) for each in value.values()):
            yield f"{_key(key)}:"
            yield from ("  " + line for line in _block(value))
        else:
            yield f"{_key(key)}: {{{', '.join(_block(value))}}}"


def _key(name: str) -> str:
    return name if name.replace("-", "_").isidentifier() else json.dumps(name, ensure_ascii=False)


def _plain(node: YamlNode) -> Any:
    """A tree as dicts, lists and texts."""
    if isinstance(node.value, dict):
        return {key: _plain(each) for key, each in node.value.items()}
    return [_plain(each) for each in node.value] if isinstance(node.value, list) else node.value
