"""Writes out the submodels of `comp`: a program that `document` runs, with the path of a file to rewrite.

libSBML's flattening crashes on some invalid models, and must not take the user's notebook with it.
It imports nothing of Krausen's, and prints its fault if it has one.
"""

import sys
from pathlib import Path
from typing import Any

import libsbml

# libSBML's codes for faults in annotations and in notes, which change no equation.
_COSMETIC = (range(10401, 10405), range(10801, 10806))


def first_fault(document: Any) -> tuple[str, int] | None:
    """The first error that libSBML has logged, and its line."""
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and not any(error.getErrorId() in each for each in _COSMETIC):
            # It quotes the rule that is broken, and then says where. The last is what helps.
            detail = error.getMessage().strip().rpartition("\n")[2].strip()
            brief = error.getShortMessage().rstrip(".")
            return f"{brief}." if detail.startswith("Reference:") else f"{brief}: {detail}", error.getLine()
    return None


def _flatten(file: Path) -> str:
    """The fault, or nothing."""
    document = libsbml.readSBMLFromString(file.read_text(encoding="utf-8"))
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    # The validators would refuse a model over its units.
    options.addOption("performValidation", False)
    document.getErrorLog().clearLog()
    status = document.convert(options)
    if fault := first_fault(document):
        return fault[0]
    file.write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
    return "" if status == libsbml.LIBSBML_OPERATION_SUCCESS else "libSBML gives no reason."


if __name__ == "__main__":
    sys.stdout.buffer.write(_flatten(Path(sys.argv[1])).encode(errors="replace"))
