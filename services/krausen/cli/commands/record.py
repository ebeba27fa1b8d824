"""`krausen record`: shows and exports a run's record, and adds or withdraws its assays."""

import os
from typing import Annotated

import typer

from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted
from krausen.base.options import names_in
from krausen.cli import exit_status
from krausen.cli.options import OUT, AsJson, numbers_by_name
from krausen.cli.output import checked_folder
from krausen.cli.terminal import print_json, print_summary

Record = Annotated[str, typer.Argument(metavar="RECORD", help="The file that `krausen control` keeps.")]
_MOMENT = "A time since the batch began, a date such as '2025-03-01 14:30', or now."


def application() -> typer.Typer:
    record = typer.Typer(rich_markup_mode=None, help="Show or export a run's record, or add a lab assay to it.")
    for command in (show, assay, withdraw, export):
        record.command()(command)
    return record


def show(record: Record, as_json: AsJson = False) -> int:
    """Say how far a run is, what is in force, and which alarms stand."""
    from krausen.control.record.contents import overview
    from krausen.report.record.summary import assay_facts, event_facts, record_facts

    seen = overview(os.path.expanduser(record))
    if as_json:
        print_json(seen)
    else:
        rows = [*record_facts(seen), *event_facts(seen), *assay_facts(seen)]
        print_summary(f"{seen['name']}: {seen['status']}", rows, good=seen["status"] != "stopped")
    return exit_status.DONE


def assay(
    record: Record,
    results: Annotated[list[str], typer.Argument(metavar="NAME=VALUE", help="What the lab found in one sample.")],
    at: Annotated[str, typer.Option(metavar="TIME", help=f"When the sample was drawn. {_MOMENT}")],
    note: Annotated[str, typer.Option(metavar="TEXT", help="A remark to keep with it.")] = "",
    as_json: AsJson = False,
) -> int:
    """Add a result from the lab. A running controller takes it at its next step."""
    from krausen.control.record.assays import add_assays

    values = numbers_by_name("assay", results, "s=21.5")
    added = add_assays(os.path.expanduser(record), values, at, note)
    if as_json:
        print_json({"status": "added", "time": added.time, "assays": added.ids, "warnings": added.warnings})
    else:
        rows = [(f"Assay {number}", f"{name} = {values[name]:g}") for name, number in added.ids.items()]
        rows += [("Warning", warning) for warning in added.warnings]
        print_summary(f"Added, as drawn at {added.time:.6g} {added.time_unit}", rows)
    return exit_status.DONE


def withdraw(
    record: Record,
    number: Annotated[int, typer.Argument(metavar="ASSAY", help="The assay's number.")],
    as_json: AsJson = False,
) -> int:
    """Mark an assay as a mistake, so that fits leave it out."""
    from krausen.control.record.assays import withdraw_assay

    used = withdraw_assay(os.path.expanduser(record), number)
    warnings = ["The controller has already used it, and its estimator does not forget it."] if used else []
    if as_json:
        print_json({"status": "withdrawn", "assay": number, "warnings": warnings})
    else:
        print_summary(f"Assay {number} is withdrawn", [("Warning", warning) for warning in warnings])
    return exit_status.DONE


def export(
    record: Record,
    out: Annotated[str, OUT],
    since: Annotated[str | None, typer.Option("--from", metavar="TIME", help=f"Begin here. {_MOMENT}")] = None,
    until: Annotated[str | None, typer.Option("--to", metavar="TIME", help="End here.")] = None,
    formats: Annotated[
        list[str] | None, typer.Option("--format", metavar="A,B", help="Any of csv, xlsx and html. Default: all.")
    ] = None,
    as_json: AsJson = False,
) -> int:
    """Write a run, or a stretch of it, as CSV files, a workbook and a report."""
    from krausen.control.record.contents import extract
    from krausen.report.record.export import FORMATS, RECORD_FILES, write_export

    chosen = names_in(formats or []) or FORMATS
    for name in set(chosen) - set(FORMATS):
        raise InputError(f"--format cannot be {quoted(name)}. Choose from {listed(FORMATS)}.")
    folder = checked_folder(out, RECORD_FILES)
    part = extract(os.path.expanduser(record), since, until)
    files = list(map(str, write_export(part, folder, chosen)))
    if as_json:
        print_json({"status": "exported", "from": part.since, "to": part.until, "files": files})
    else:
        span = f"{part.since:.6g} to {part.until:.6g} {part.overview['time_unit']}"
        print_summary(f"{part.overview['name']}: exported from {span}", [("Written", "\n".join(files))])
    return exit_status.DONE
