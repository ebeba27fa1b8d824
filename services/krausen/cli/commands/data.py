"""`krausen data`: shows what is understood of a run's measurements."""

import os
from typing import Annotated

import typer

from krausen.base.errors import InputError
from krausen.cli import exit_status
from krausen.cli.flags import flag_of, with_reading
from krausen.cli.options import AsJson, Out
from krausen.cli.output import checked_folder, saving
from krausen.cli.terminal import harmless, print_aside, print_json, print_summary
from krausen.cli.wildcards import expanded
from krausen.data.options import Reading
from krausen.estimate.fitting.options import FitOptions


@with_reading
def data(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE", help="The CSV, TSV or xlsx files of one run, or their folder.")
    ],
    runs_by: Annotated[str | None, flag_of(FitOptions, "runs_by")] = None,
    out: Out = None,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> int:
    """Show what is understood of a run's measurements."""
    from krausen.data.read import RunReader
    from krausen.data.run import column_text, layout_facts, run_facts, run_to_dict
    from krausen.problem.examples import example_data

    folder = None
    if out is not None and runs_by is not None:
        raise InputError("--out takes one run. Choose it with --where in place of --runs-by.")
    if out is not None:
        from krausen.report.data_page import DATA_FILES, write_data

        folder = checked_folder(out, DATA_FILES)
    reader = RunReader(reading, runs_by)
    runs = reader.read([file if os.path.exists(file) else example_data(file) or file for file in expanded(files)])
    reader.check_split()
    written, saved = saving(lambda folder: write_data(runs[0], folder), folder)
    if as_json:
        print_json(run_to_dict(runs[0]) if runs_by is None else {"status": "ok", "runs": list(map(run_to_dict, runs))})
        notes = dict.fromkeys(note for run in runs for note in run.notes)
        print_aside("".join(f"note: {harmless(note)}\n" for note in notes))
    for run in () if as_json else runs:
        columns = [("Column", column_text(run, column)) for column in run.columns]
        doubts = (*run.warnings, *reader.unused_options(reading))
        remarks = [("Warning" if note in doubts else "Note", note) for note in run.notes]
        print_summary(f"{run.name}: read", [*run_facts(run), *columns, *layout_facts(run), *remarks, *written])
    return exit_status.DONE if saved else exit_status.BAD_INPUT
