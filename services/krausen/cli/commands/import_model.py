"""`krausen import`: writes the problem file of an SBML model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from krausen.base.errors import InputError
from krausen.base.messages import counted, listed, quoted, shell_word
from krausen.base.options import by_name
from krausen.cli import exit_status
from krausen.cli.options import AsJson, RunLength, numbers_by_name, pairs_option
from krausen.cli.terminal import harmless, print_aside, print_json, print_summary, print_text


def import_model(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="An SBML file, of Level 2 or 3.")],
    out: Annotated[str | None, typer.Option(metavar="FILE", help="The problem file. Default: print it.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it has other content.")] = False,
    duration: RunLength = None,
    controls: Annotated[
        list[str] | None, pairs_option("--control", "MIN:MAX", "Make a parameter or a boundary species a control.")
    ] = None,
    settings: Annotated[
        list[str] | None, pairs_option("--set", "VALUE", "Change a constant or an initial value.")
    ] = None,
    fed_batch: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=FEED],...",
            help="Put species, or all of a compartment's, in a fed vessel. FEED is the concentration in the feed.",
        ),
    ] = None,
    volume: Annotated[str | None, typer.Option(metavar="START:MAX", help="The vessel's volume. Default: 1:2.")] = None,
    feed: Annotated[
        str | None,
        typer.Option(metavar="MIN:MAX", help="The feed rate. Default: up to what fills it in a quarter of the run."),
    ] = None,
    as_json: AsJson = False,
) -> int:
    """Write the problem file of an SBML model."""
    from krausen.problem.reader import import_sbml
    from krausen.problem.sbml.process import ImportChoices

    if not fed_batch and (volume or feed):
        raise InputError("--volume and --feed describe the vessel of --fed-batch. Add that, or leave them out.")
    choices = ImportChoices(
        duration=duration,
        values=numbers_by_name("--set", settings),
        controls=by_name("--control", controls, "D=0:0.5", _range),
        fed_batch=_contents(fed_batch or []),
        volume=_range(volume, "--volume ") if volume else ImportChoices.volume,
        feed=_range(feed, "--feed ") if feed else None,
    )
    problem = import_sbml(model, choices)
    if out is not None:
        _write(Path(out), problem.source, Path(model), force=force)
    parts: dict[str, Sequence[Any]] = {
        "state": problem.states,
        "algebraic": problem.algebraics,
        "control": problem.controls,
        "parameter": problem.parameters,
        "expression": problem.definitions,
        "event": problem.events,
    }
    if as_json:
        names = {f"{kind}s": [each.name for each in entries] for kind, entries in parts.items()}
        written = {"file": out, "text": problem.source, "notes": list(problem.notes)}
        print_json({"status": "ok", "name": problem.name, **names, **written})
    elif out is None:
        for note in problem.notes:
            print_aside(f"note: {harmless(note)}\n")
        print_text(problem.source)
    else:
        rows = [
            ("Model", listed(counted(len(entries), kind) for kind, entries in parts.items() if entries)),
            *(("Note", note) for note in problem.notes),
            ("Written", out),
            ("Next", f"krausen simulate {shell_word(out)}, or state a goal at the end of that file and solve it"),
        ]
        print_summary(f"{problem.name}: imported", rows)
    return exit_status.DONE


def _range(text: str, option: str = "") -> tuple[float, float]:
    from krausen.problem.expressions.numbers import parse_number

    try:
        low, high = map(parse_number, text.split(":"))
    except ValueError:
        raise InputError(f"{option}{quoted(text)} is not two numbers with a colon between them, as in 1:2.5.") from None
    if low > high:
        raise InputError(f"{option}{quoted(text)} has the larger number first. Swap them.")
    return low, high


def _contents(texts: list[str]) -> dict[str, float | None]:
    """The names of `--fed-batch`, each with its concentration in the feed or None."""
    parts = [part.strip() for text in texts for part in text.split(",") if part.strip()]
    if texts and not parts:
        raise InputError("--fed-batch names nothing. Write it like --fed-batch glucose=100,biomass.")
    fed = numbers_by_name("--fed-batch", [part for part in parts if "=" in part], "glucose=100")
    return {**{part: None for part in parts if "=" not in part}, **fed}


def _write(path: Path, text: str, model: Path, *, force: bool) -> None:
    """A problem file is there to be edited, so a second import must not wipe out that work unasked."""
    from krausen.report.atomic import check_folder, write_files

    check_folder(path.parent, [path.name])
    if path.exists() and path.samefile(model):
        raise InputError("--out is the model itself. Choose another file, such as problem.yaml.")
    if path.exists() and not force and not (path.is_file() and path.read_bytes() == text.encode()):
        raise InputError(f"{path} is there already, with other content. Choose another file, or add --force.")
    write_files(path.parent, {path.name: text})
