"""Reads an SBML file into one flat libSBML document.

libSBML never opens a user's file. It is given text that has been scanned for entities and for size, and the links of
`comp` are pointed at scanned copies in a temporary folder.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote
from xml.parsers import expat

import libsbml

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.base.text import read_text
from krausen.problem.sbml import flattening, limits

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ required")
_RATE_OF = "http://www.sbml.org/sbml/symbols/rateOf"
_NAMESPACES = {
    (str(level), str(version)): libsbml.SBMLNamespaces.getSBMLNamespaceURI(level, version)
    for level, versions in ((2, 5), (3, 2))
    for version in range(1, versions + 1)
}
_UNDERSTOOD = ("comp", "l3v2extendedmath")


def read_sbml(path: str, text: str) -> tuple[Any, bool]:
    """The flat document of the file at `path`, whose content is `text`, and whether its lines are still the file's."""
    files = _LinkedFiles(path)
    document = files.parse(path, text)
    if not document.isPackageEnabled("comp"):
        return document, True
    with tempfile.TemporaryDirectory(prefix="krausen-") as folder:
        files.redirect(path, document, Path(folder))
        files.check_size(document, document.getModel())
        flat = _flattened(document, Path(folder, "flat.xml"), path)
    try:
        return _LinkedFiles(path).parse(path, flat), False
    except InputError as error:
        raise InputError(f"with its submodels written out, {error.reason}", origin=path) from None


class _Extent(NamedTuple):
    """How large a model is with its submodels written out."""

    submodels: int
    elements: int
    ids: int
    has_rate_of: bool


class _LinkedFiles:
    """A model's file and those that it links to, which share one allowance of size."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._folder = Path(os.path.realpath(os.path.dirname(path)))
        self._bytes = 0
        self._elements = 0
        self._ids = 0
        self._copies: dict[Path, str] = {}
        # By the path of its copy.
        self._documents: dict[str, Any] = {}
        self._extents: dict[int, _Extent | None] = {}

    def parse(self, path: str, text: str) -> Any:
        # The text is decoded already, whatever its declaration says.
        text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A\s*<\?xml\s[^>]*>", _line_ends, text)
        self._bytes += len(text)
        self._scan(path, text)
        document = libsbml.readSBMLFromString(text)
        if fault := flattening.first_fault(document):
            raise InputError(f"this is not valid SBML: {quoted(fault[0], 400)}", origin=path, line=fault[1] or None)
        if document.getModel() is None and path == self._path:
            raise InputError("this SBML file has no model in it. Export it again.", origin=path)
        return document

    def _scan(self, path: str, text: str) -> None:
        """Refuse what is not SBML, what needs a package, and what would cost libSBML its memory or its stack."""
        parser = expat.ParserCreate(namespace_separator=" ")
        # For each open element, how deep libSBML nests it: each further operand of a sum adds a level.
        depths: list[int] = []
        applying: list[bool] = []
        namespaces: list[str] = []

        def refuse(reason: str) -> None:
            raise InputError(reason, origin=path, line=parser.CurrentLineNumber)

        def start(tag: str, attributes: dict[str, str]) -> None:
            name = tag.rpartition(" ")[2]
            if not depths and (fault := _fault_of_root(tag, attributes)):
                refuse(fault)
            self._elements += 1
            self._ids += "id" in attributes
            if applying and applying[-1]:
                depths[-1] += 1
            depths.append(depths[-1] if depths else 0)
            applying.append(name in ("apply", "piecewise"))
            if len(depths) > limits.MAX_SBML_NESTING:
                refuse(f"elements nest deeper than the limit of {limits.MAX_SBML_NESTING}. Simplify the model.")
            if depths[-1] > limits.MAX_SBML_OPERANDS:
                refuse(f"a formula has more operands than the limit of {limits.MAX_SBML_OPERANDS:,}. Split it.")
            if self._elements > limits.MAX_SBML_ELEMENTS:
                refuse(f"there are more elements than the limit of {limits.MAX_SBML_ELEMENTS:,}. Use a smaller model.")
            if self._ids > limits.MAX_SBML_IDS:
                refuse(f"there are more ids than the limit of {limits.MAX_SBML_IDS:,}. Use a smaller model.")
            if len(attributes) + len(namespaces) > limits.MAX_SBML_ATTRIBUTES:
                refuse(f"there are more attributes than the limit of {limits.MAX_SBML_ATTRIBUTES}. Use fewer.")

        def end(tag: str) -> None:
            depths.pop()
            applying.pop()

        parser.StartElementHandler = start
        parser.EndElementHandler = end
        parser.StartNamespaceDeclHandler = lambda prefix, uri: namespaces.append(uri)
        parser.EndNamespaceDeclHandler = lambda prefix: namespaces.pop()
        parser.StartDoctypeDeclHandler = lambda *_: refuse(
            "there is a DOCTYPE, which SBML does not use. Its entities are never read. Remove it."
        )
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            reason = f"this is not well-formed XML ({expat.ErrorString(error.code)}). Export or download it again."
            raise InputError(reason, origin=path, line=error.lineno) from None

    def redirect(self, path: str, document: Any, copies: Path) -> None:
        """Point each link of a document at a checked copy of its file, in the folder `copies`."""
        plugin = document.getPlugin("comp")
        for link in plugin.getListOfExternalModelDefinitions() if plugin else ():
            target = self._target(path, link)
            if target not in self._copies:
                if len(self._copies) >= limits.MAX_SBML_FILES:
                    raise InputError(f"it links to over {limits.MAX_SBML_FILES} files. Use fewer.", origin=self._path)
                copy = self._copies[target] = (copies / f"{len(self._copies)}.xml").as_posix()
                text = read_text(target, max(limits.MAX_SBML_BYTES - self._bytes, 0))
                linked = self._documents[copy] = self.parse(str(target), text)
                self.redirect(str(target), linked, copies)
                Path(copy).write_text(libsbml.writeSBMLToString(linked), encoding="utf-8")
            link.setSource(self._copies[target])
            link.unsetMd5()

    def _target(self, path: str, link: Any) -> Path:
        source = link.getSource()
        relative = unquote(source.removeprefix("file:"))
        fault = "is not a path within the model's folder, and nothing else is ever opened"
        # Judged by its spelling first, since on Windows a mere look at //host/share is a call over the network.
        if not re.match(r"[A-Za-z][\w+.-]*:|[/\\]", relative) and "\0" not in relative:
            target = Path(os.path.realpath(os.path.join(os.path.dirname(path), relative)))
            if target.is_relative_to(self._folder):
                if os.path.isfile(target):
                    return target
                fault = "is not there"
        reason = f"the linked file {quoted(source)} {fault}. Put it beside the model, and link to it by its name."
        raise InputError(reason, origin=path, line=link.getLine() or None)

    def check_size(self, document: Any, model: Any) -> _Extent:
        """Refuse a model that contains itself, or that its submodels would make too large."""
        key = int(model.this)
        if key in self._extents:
            if (known := self._extents[key]) is None:
                raise InputError(f"the submodel {quoted(model.getId())} contains itself.", origin=self._path)
            return known
        self._extents[key] = None
        plugin = model.getPlugin("comp")
        parts = [self._checked_submodel(document, each) for each in (plugin.getListOfSubmodels() if plugin else ())]
        text = model.toSBML()
        submodels = sum(1 + part.submodels for part in parts)
        elements = text.count("<") // 2 + sum(part.elements for part in parts)
        ids = text.count(' id="') + sum(part.ids for part in parts)
        for what, count, most in (
            ("submodels", submodels, limits.MAX_SUBMODELS),
            ("elements", elements, limits.MAX_SBML_ELEMENTS),
            ("ids", ids, limits.MAX_SBML_IDS),
        ):
            if count > most:
                reason = f"written out, it is over the limit of {most:,} {what}. Use a smaller model."
                raise InputError(reason, origin=self._path)
        extent = self._extents[key] = _Extent(
            submodels, elements, ids, _RATE_OF in text or any(x.has_rate_of for x in parts)
        )
        return extent

    def _checked_submodel(self, document: Any, submodel: Any) -> _Extent:
        """Refuse what libSBML would flatten into other equations."""
        home, definition = self._definition(document, submodel.getModelRef())
        extent = self.check_size(home, definition)
        if definition.isSetConversionFactor():
            fault = "a conversion factor for a whole submodel is not supported. Give it to each of its species."
        elif extent.has_rate_of and submodel.isSetTimeConversionFactor():
            fault = "rateOf under a time conversion factor is not supported. Write the rate out."
        else:
            return extent
        raise InputError(f"the submodel {quoted(submodel.getId())}: {fault}", origin=self._path)

    def _definition(self, document: Any, name: str) -> tuple[Any, Any]:
        """The model that a submodel is an instance of, and its document."""
        for _ in range(limits.MAX_SBML_FILES):
            main = document.getModel()
            plugin = document.getPlugin("comp")
            if main is not None and name in ("", main.getId()):
                return document, main
            if plugin and (definition := plugin.getModelDefinition(name)) is not None:
                return document, definition
            if not plugin or (link := plugin.getExternalModelDefinition(name)) is None:
                break
            document = self._documents[link.getSource()]
            name = link.getModelRef()
        raise InputError(f"the submodel {quoted(name)} is not defined. Correct the model.", origin=self._path)


def _line_ends(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")


def _fault_of_root(tag: str, attributes: dict[str, str]) -> str | None:
    namespace, _, name = tag.rpartition(" ")
    if name != "sbml":
        return f"this XML is not SBML: it begins with {quoted(f'<{name}>')}. Export the model as SBML."
    level, version = (attributes.get(key, "").strip() for key in ("level", "version"))
    if level == "1":
        return "SBML Level 1 is not supported. Export the model as Level 2 or 3."
    # libSBML aborts on some that do not match.
    if _NAMESPACES.get((level, version)) != namespace:
        edition = f"Level {quoted(level)}, Version {quoted(version)} in the namespace {quoted(namespace)}"
        return f"{edition} is no known SBML. Export the model as Level 2 or 3."
    for key, value in attributes.items():
        if match := _PACKAGE.fullmatch(key):
            if match[1] == "fbc":
                return "flux balance (the package fbc) is not supported. Krausen needs a kinetic model."
            if value.strip() in ("true", "1") and match[1] not in _UNDERSTOOD:
                return f"the model needs the SBML package {quoted(match[1])}, which is not supported."
    return None


def _flattened(document: Any, file: Path, path: str) -> str:
    """The text of a document with its submodels written out, by way of `file`."""
    file.write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
    command = [sys.executable, "-P", flattening.__file__, str(file)]
    try:
        done = subprocess.run(command, capture_output=True, timeout=limits.MAX_FLATTENING_SECONDS, check=True)
    except subprocess.TimeoutExpired:
        cause = f"That takes over {limits.MAX_FLATTENING_SECONDS} s. Use a smaller model."
    except subprocess.CalledProcessError:
        cause = "libSBML crashes on them, as when an element replaces one of another kind. Validate the model."
    else:
        if not done.stdout:
            return file.read_text(encoding="utf-8")
        cause = quoted(done.stdout.decode(errors="replace"), 400)
    raise InputError(f"its submodels (the package comp) cannot be flattened. {cause}", origin=path)
