"""Loads a problem from a file, from a shipped example or from text. `file` does the work."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean
from krausen.base.text import plain_lines, read_text, too_large
from krausen.problem.examples import example_names, example_text
from krausen.problem.file.build import build_problem
from krausen.problem.file.document import read_document
from krausen.problem.file.validation import validate
from krausen.problem.limits import MAX_PROBLEM_BYTES
from krausen.problem.model import Problem


def load(source: str | os.PathLike[str]) -> Problem:
    """Read the file at `source` or, if there is none, the shipped example of that name."""
    path = os.fspath(source)
    # A folder does not hide an example: results are often written to one of the same name.
    if (os.path.isdir(path) or not os.path.exists(path)) and path in example_names():
        return loads(example_text(path), path)
    if not os.path.exists(path):
        raise InputError(f"there is no such file or example. {_nearest(path)}", origin=path or "''")
    text = read_text(path, MAX_PROBLEM_BYTES)
    if re.search(r"\bfile[\"']?\s*:", text):
        from krausen.problem.file.input_files import with_tables

        notes: list[str] = []
        return replace(loads(with_tables(text, path, notes), path), notes=tuple(dict.fromkeys(notes)))
    return loads(text, path)


def loads(text: str | Mapping[str, Any], origin: str = "<problem>") -> Problem:
    """Read a problem from YAML or JSON text, or from a dict of the same shape, without touching any file.

    `origin` names it in messages.
    """
    if isinstance(text, Mapping):
        from krausen.problem.file.from_dict import dict_text

        notes: list[str] = []
        try:
            return replace(loads(dict_text(text, notes), origin), notes=tuple(dict.fromkeys(notes)))
        except InputError as error:
            # Its author never saw the text, so a line would only mislead.
            raise InputError(error.reason, origin=origin) from None
    if not isinstance(text, str):
        raise InputError(
            f"a problem cannot be a {type(text).__name__}. Give text or a dict, or a path to krausen.load."
        )
    if len(text) > MAX_PROBLEM_BYTES:
        raise too_large(MAX_PROBLEM_BYTES, origin)
    text = plain_lines(text)
    try:
        document = read_document(text)
        name = PurePath(origin).stem.strip("<>") or "problem"
        return build_problem(validate(document), document, name=name, origin=origin, source=text)
    except InputError as error:
        raise InputError(error.reason, origin=origin, line=error.line) from None


def _nearest(path: str) -> str:
    folder, name = os.path.split(path)
    try:
        files = sorted(file for file in os.listdir(folder or ".") if file.endswith((".yaml", ".yml", ".json")))
    except (OSError, ValueError):
        files = []
    hint = did_you_mean(name, [*files, *(() if folder else example_names())])
    return hint or "Check the path, or run `krausen examples` to list the examples."
