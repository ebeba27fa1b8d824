"""`krausen sweep`, `tradeoff`, `risk` and `design`: each runs its study, and prints and saves what that found."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krausen.cli import exit_status
from krausen.cli.commands.solve import present_result
from krausen.cli.flags import Command, with_options
from krausen.cli.listings import aligned_lines
from krausen.cli.options import AsJson, Out, RunLength, Server, Settings, Source, Workers, load_problem
from krausen.cli.output import checked_folder, saving
from krausen.cli.progress import status_line, task_display
from krausen.cli.remote import study_somewhere
from krausen.cli.terminal import print_json, print_summary
from krausen.studies.options import RECORDS

if TYPE_CHECKING:
    from krausen.jobs.archive import ArchivedJob
    from krausen.optimize.result import Result
    from krausen.problem.model import Problem
    from krausen.sdk.client import Client
    from krausen.studies.result import Study
    from krausen.studies.spec import StudyName

_PURPOSES: dict["StudyName", str] = {
    "sweep": "Find the optimum over a grid of values.",
    "tradeoff": "Find the Pareto front against a second goal.",
    "risk": "Judge a plan under uncertain parameters.",
    "design": "Plan the run that best determines some parameters.",
}
# The terminal shows this much of a table.
_MOST_ROWS = 24
_MOST_COLUMNS = 6


def commands() -> Iterator[Command]:
    return (_command(name, purpose) for name, purpose in _PURPOSES.items())


def _command(name: "StudyName", purpose: str) -> Command:
    def command(
        source: Source,
        options: dict[str, Any],
        settings: Settings = None,
        duration: RunLength = None,
        workers: Workers = None,
        server: Server = None,
        out: Out = None,
        as_json: AsJson = False,
    ) -> int:
        problem = load_problem(source, settings, duration)
        folder = _output_folder(out, name)
        with status_line() as show:
            problem, study = study_somewhere(name, problem, options, workers, server, task_display(show))
        return _present(problem, study, folder, as_json)

    command.__name__ = name
    command.__doc__ = purpose
    return with_options(RECORDS[name])(command)


def fetch(client: "Client", job_id: str, out: str | None, as_json: bool, *, partial: bool = False) -> int:
    """`krausen jobs fetch`, for a study. One that was cancelled or has failed gives what it had."""
    folder = _output_folder(out, None)
    with status_line() as show:
        for update in () if partial else client.watch(job_id, iterations=False):
            task_display(show)(update.job.tasks_done, update.job.tasks_total)
        study = client.study_result(job_id, partial=True)
    return _present(client.problem(job_id), study, folder, as_json)


def fetch_archived(wait: Callable[[], "ArchivedJob"], out: str | None, as_json: bool) -> int:
    """`krausen jobs fetch study/NAME`."""
    from krausen.jobs.study import study_from_message

    folder = _output_folder(out, None)
    job = wait()
    return _present(job.problem, study_from_message(job.result), folder, as_json)


def _output_folder(out: str | None, name: str | None) -> Path | None:
    if out is None:
        return None
    from krausen.report.study.view import study_files

    return checked_folder(out, study_files(name) if name else ())


def _present(problem: "Problem", study: "Study | Result", folder: Path | None, as_json: bool) -> int:
    """Save and print a study, and give the exit status."""
    from krausen.report.study.contents import contents_of
    from krausen.report.study.view import table_text, write_study
    from krausen.studies.result import Study, study_to_dict

    if not isinstance(study, Study):
        return present_result(problem, study, folder, as_json)
    files, saved = saving(partial(write_study, problem, study), folder)
    done = study.status == "done"
    if as_json:
        print_json(study_to_dict(study))
    else:
        contents = contents_of(problem, study)
        rows = list(contents.facts)
        if study.kind in ("sweep", "tradeoff"):
            table = [list(contents.table), *table_text(contents.table)]
            lines = aligned_lines([row[: min(_MOST_COLUMNS, len(row) - ("message" in table[0]))] for row in table])
            more = len(lines) - 1 - _MOST_ROWS
            lines = lines[: 1 + _MOST_ROWS] + [f"and {more:,} more, which --out and --json list"] * (more > 0)
            rows.append(("Table", "\n".join(lines)))
        rows += [("Warning", warning) for warning in study.warnings]
        print_summary(f"{study.name}: {study.kind}, {study.status}", [*rows, *files], good=done)
    if not saved:
        return exit_status.BAD_INPUT
    return exit_status.DONE if done else exit_status.NO_SOLUTION
