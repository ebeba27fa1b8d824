"""Loads a problem from a file, from a shipped example or from text. `file` and `sbml` do the work."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from krausen.base.errors import AS_IMPORTED, InputError
from krausen.base.messages import did_you_mean
from krausen.base.text import plain_lines, read_text, too_large
from krausen.problem.examples import example_names, example_text
from krausen.problem.file.build import build_problem
from krausen.problem.file.document import read_document
from krausen.problem.file.validation import validate
from krausen.problem.limits import MAX_PROBLEM_BYTES
from krausen.problem.model import Problem
from krausen.problem.sbml.limits import MAX_SBML_BYTES

if TYPE_CHECKING:
    from krausen.problem.sbml.process import ImportChoices

_SBML_ENDINGS = (".xml", ".sbml")
_XML = re.compile(r"\s*<[?!A-Za-z]")


def load(source: str | os.PathLike[str], *, duration: float | None = None) -> Problem:
    """Read the problem file or SBML model at `source` or, if there is none, the shipped example of that name.

    `duration` replaces the file's own. An SBML model has none, and lasts 100 of its units of time without it.
    """
    path = os.fspath(source)
    # A folder does not hide an example: results are often written to one of the same name.
    if (os.path.isdir(path) or not os.path.exists(path)) and path in example_names():
        problem = loads(example_text(path), path)
    elif _XML.match(text := _text_at(path)):
        from krausen.problem.sbml.process import ImportChoices

        return _imported(path, text, ImportChoices(duration))
    else:
        problem = _with_files(text, path)
    return problem if duration is None else problem.replace(duration=duration)


def import_sbml(path: str, choices: "ImportChoices") -> Problem:
    """The problem of an SBML model. Its `source` is the problem file."""
    text = _text_at(path)
    if not _XML.match(text):
        raise InputError("this is not an SBML file, which is XML. Export the model as SBML.", origin=path)
    return _imported(path, text, choices)


def _text_at(path: str) -> str:
    if not os.path.exists(path):
        raise InputError(f"there is no such file or example. {_nearest(path)}", origin=path or "''")
    return read_text(path, MAX_SBML_BYTES if path.lower().endswith(_SBML_ENDINGS) else MAX_PROBLEM_BYTES)


def _imported(path: str, xml: str, choices: "ImportChoices") -> Problem:
    from krausen.problem.sbml.importer import problem_text

    text, notes = problem_text(path, xml, choices)
    try:
        # The lines in later messages are those of the text, and not of the XML.
        return replace(loads(text, path + AS_IMPORTED), notes=tuple(notes))
    except InputError as error:
        raise InputError(f"the model cannot be written as a problem file: {error.reason}", origin=path) from None


def _with_files(text: str, path: str) -> Problem:
    """The problem of a file's text, with the tables that it names."""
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
    if _XML.match(text):
        reason = "this is XML. Give an SBML file's path to krausen.load, or make a problem file with `krausen import`."
        raise InputError(reason, origin=origin)
    try:
        document = read_document(text)
        name = PurePath(origin).stem.strip("<>") or "problem"
        return build_problem(validate(document), document, name=name, origin=origin, source=text)
    except InputError as error:
        raise InputError(error.reason, origin=origin, line=error.line) from None


def _nearest(path: str) -> str:
    folder, name = os.path.split(path)
    try:
        endings = (".yaml", ".yml", ".json", *_SBML_ENDINGS)
        files = sorted(file for file in os.listdir(folder or ".") if file.endswith(endings))
    except (OSError, ValueError):
        files = []
    hint = did_you_mean(name, [*files, *(() if folder else example_names())])
    return hint or "Check the path, or run `krausen examples` to list the examples."
