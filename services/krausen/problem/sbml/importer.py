"""Imports an SBML file: writes its problem file, with a heading and stubs for the goal."""

import os
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import PurePath

from krausen.base.errors import InputError
from krausen.base.messages import number_text, quoted
from krausen.problem.sbml.draft import Draft, comment_lines, scalar, text_lines
from krausen.problem.sbml.equations import draft_of
from krausen.problem.sbml.formulas import operands_of, text_of
from krausen.problem.sbml.process import ImportChoices, Process, apply_choices
from krausen.problem.sbml.records import Network


def problem_text(path: str, xml: str, choices: ImportChoices) -> tuple[str, list[str]]:
    """The problem file of the model at `path`, whose content is `xml`, and notes for the user."""
    if find_spec("libsbml") is None:
        raise InputError("reading SBML needs python-libsbml. Install Krausen with its extra: '.[sbml]'.", origin=path)
    from krausen.problem.sbml.document import read_sbml
    from krausen.problem.sbml.network import read_network

    has_own_lines = True
    try:
        # The document owns the model, and has to outlive it.
        document, has_own_lines = read_sbml(path, xml)
        network = read_network(document.getModel(), PurePath(path).stem)
        process = apply_choices(network, choices)
        draft = draft_of(network, process)
        return "\n".join(_lines(path, network, process, draft)) + "\n", network.notes
    except RecursionError:
        raise InputError("its formulas, rules or submodels nest too deeply. Simplify the model.", origin=path) from None
    except InputError as error:
        raise InputError(
            error.reason, origin=error.origin or path, line=error.line if has_own_lines else None
        ) from None


def _lines(path: str, network: Network, process: Process, draft: Draft) -> Iterator[str]:
    yield from comment_lines(f"Imported from the SBML file {quoted(os.path.basename(path))}.")
    for note in network.notes:
        yield from comment_lines(note)
    yield f"name: {scalar(network.title)}"
    if network.description:
        yield from text_lines("description", network.description)
    yield ""
    yield from draft.lines()
    yield ""
    yield from _goal(network, process, draft)
    unit = f", time_unit: {scalar(network.time_unit)}" if network.time_unit else ""
    yield ""
    yield f"horizon: {{duration: {number_text(process.duration)}, steps: 100{unit}}}"


def _goal(network: Network, process: Process, draft: Draft) -> Iterator[str]:
    """Stubs that are valid once their `#` is removed, with the model's own constraints among them."""
    states = list(draft.parts["states"])
    example = [name for name in states if name in process.inflows] or states
    product = "*".join([example[-1], *process.maxima])
    limits = [text_of(part) for each in network.constraints for part in operands_of(each, "and")]
    if not process.controls:
        yield "# A solve needs a control: import the model with --control or --fed-batch, or move a parameter there."
    yield "# To solve it, state the goal. These are only examples."
    yield "# objective:"
    yield f"#   maximize: {{final: {product}}}"
    yield "# constraints:"
    yield "#   path:"
    for limit in limits or [f"{example[0]} >= 0"]:
        yield f"#     - {scalar(limit)}"
