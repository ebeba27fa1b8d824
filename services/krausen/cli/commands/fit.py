"""`krausen fit`: fits parameters to measured runs, and prints and saves the fit."""

import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from krausen.base.options import by_name
from krausen.cli import exit_status
from krausen.cli.flags import with_options, with_reading
from krausen.cli.listings import aligned_lines
from krausen.cli.options import (
    AsJson,
    Out,
    RunLength,
    Server,
    Source,
    Workers,
    load_problem,
    pairs_option,
)
from krausen.cli.output import checked_folder, saving
from krausen.cli.progress import progress_display, status_line
from krausen.cli.remote import fit_somewhere
from krausen.cli.terminal import print_json, print_summary
from krausen.cli.wildcards import expanded
from krausen.data.options import Reading
from krausen.estimate.fitting.options import FitOptions, fixed_values, for_all_runs

if TYPE_CHECKING:
    from krausen.estimate.fitting.result import Fit
    from krausen.estimate.fitting.starts import FitProgress, Progress
    from krausen.jobs.archive import ArchivedJob
    from krausen.problem.model import Problem
    from krausen.sdk.client import Client


@with_reading
@with_options(FitOptions)
def fit(
    source: Source,
    data: Annotated[list[str], typer.Argument(metavar="DATA", help="Files. A+B or a folder is one run.")],
    options: FitOptions,
    duration: RunLength = None,
    settings: Annotated[
        list[str] | None,
        pairs_option("--set", "VALUE", "Override a parameter, or the first guess of an estimated one."),
    ] = None,
    workers: Workers = None,
    server: Server = None,
    out: Out = None,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> int:
    """Fit parameters to measured runs.

    Write RUN:NAME in an option that is meant for one run.
    """
    from krausen.estimate.fitting.specify import specify

    overrides = by_name("--set", settings, "mu_max=0.4", str)
    problem = load_problem(source, [f"{key}={value}" for key, value in for_all_runs(overrides).items()], duration)
    folder = _output_folder(out)
    options["parameters"] = fixed_values(overrides, options.get("estimate"))
    options["reading"] = reading
    spec = specify(problem, expanded(data), **options)
    with progress_display() as watched:
        result = fit_somewhere(problem, spec, workers, server, _progress(spec.starts) if watched else None)
    return _present(problem, result, folder, as_json)


def fetch(client: "Client", job_id: str, out: str | None, as_json: bool) -> int:
    """`krausen jobs fetch`, for a fit."""
    folder = _output_folder(out)
    with status_line() as show:
        fit = client.fit_result(job_id, progress=lambda entry: show(f"start {entry.start + 1}  cost {entry.cost:.7g}"))
    return _present(client.problem(job_id), fit, folder, as_json)


def fetch_archived(wait: Callable[[], "ArchivedJob"], out: str | None, as_json: bool) -> int:
    """`krausen jobs fetch fit/NAME`."""
    from krausen.rpc.messages.fit import fit_from_message

    folder = _output_folder(out)
    job = wait()
    return _present(job.problem, fit_from_message(job.result), folder, as_json)


def _output_folder(out: str | None) -> Path | None:
    from krausen.report.fit.page import FIT_FILES

    return None if out is None else checked_folder(out, FIT_FILES)


def _present(problem: "Problem", result: "Fit", folder: Path | None, as_json: bool) -> int:
    """Save and print a fit, and give the exit status."""
    from krausen.estimate.fitting.result import fit_to_dict
    from krausen.report.fit.page import write_fit
    from krausen.report.fit.summary import ESTIMATE_HEADER, estimate_rows, fit_facts

    converged = result.status == "optimal"
    status = exit_status.DONE if converged else exit_status.NO_SOLUTION
    files, saved = saving(partial(write_fit, problem, result), folder)
    if not saved:
        status = exit_status.BAD_INPUT
    if as_json:
        print_json(fit_to_dict(result))
        return status
    rows = [("Note", note) for note in result.notes]
    if not converged:
        rows.append(("Reason", result.message))
    rows.append(("Estimates", "\n".join(aligned_lines([ESTIMATE_HEADER, *estimate_rows(result)]))))
    rows += fit_facts(result)
    rows += [("Warning", warning) for warning in result.warnings]
    print_summary(f"{result.name}: {'fitted' if converged else result.status}", [*rows, *files], good=converged)
    return status


def _progress(starts: int) -> "Progress":
    next_redraw = 0.0

    def show(entry: "FitProgress") -> None:
        nonlocal next_redraw
        if time.monotonic() >= next_redraw:
            next_redraw = time.monotonic() + 0.1
            text = f"start {entry.start + 1} of {starts}, iteration {entry.iteration}, cost {entry.cost:.6g}"
            logging.getLogger("krausen").info(text)

    return show
