"""`krausen solve`: finds the best controls, and prints and saves the result."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from krausen.cli import exit_status
from krausen.cli.flags import with_options
from krausen.cli.options import (
    AsJson,
    Out,
    RunLength,
    Server,
    Settings,
    Source,
    Workers,
    load_problem,
)
from krausen.cli.output import output_folder, save
from krausen.cli.progress import progress_display, status_line, task_display
from krausen.cli.remote import solve_somewhere, study_somewhere
from krausen.cli.terminal import print_json, print_summary
from krausen.optimize.options import SolveOptions
from krausen.studies.options import ConfidenceOptions

if TYPE_CHECKING:
    from krausen.jobs.archive import ArchivedJob
    from krausen.optimize.result import Result
    from krausen.problem.model import Problem
    from krausen.sdk.client import Client

_MOST_LIMITS = 12
_MOST_PARAMETERS = 4


@with_options(ConfidenceOptions, "safety")
@with_options(SolveOptions)
def solve(
    source: Source,
    options: SolveOptions,
    safety: ConfidenceOptions,
    settings: Settings = None,
    duration: RunLength = None,
    workers: Workers = None,
    server: Server = None,
    out: Out = None,
    as_json: AsJson = False,
) -> int:
    """Find the best controls."""
    problem = load_problem(source, settings, duration)
    folder = output_folder(out)
    if safety:
        with status_line() as show:
            problem, safe = study_somewhere(
                "confidence", problem, {**options, **safety}, workers, server, task_display(show)
            )
        return present_result(problem, safe, folder, as_json)
    with progress_display() as progress:
        result = solve_somewhere(problem, options, workers, server, progress)
    if result.status == "cancelled":
        raise KeyboardInterrupt
    return present_result(problem, result, folder, as_json)


def fetch(client: "Client", job_id: str, out: str | None, as_json: bool) -> int:
    """`krausen jobs fetch`, for a solve."""
    folder = output_folder(out)
    with progress_display() as progress:
        problem = client.problem(job_id)
        result = client.result(job_id, progress=progress)
    return present_result(problem, result, folder, as_json)


def fetch_archived(wait: Callable[[], "ArchivedJob"], out: str | None, as_json: bool) -> int:
    """`krausen jobs fetch ocj/NAME`."""
    from krausen.rpc.messages.result import result_from_message

    folder = output_folder(out)
    job = wait()
    return present_result(job.problem, result_from_message(job.result), folder, as_json)


def present_result(problem: "Problem", result: "Result", folder: Path | None, as_json: bool) -> int:
    """Save and print a result, and give the exit status."""
    from krausen.optimize.result import result_to_dict

    files, saved = save(problem, result, folder)
    optimal = result.status == "optimal"
    if as_json:
        print_json(result_to_dict(result))
    else:
        print_summary(f"{result.name}: {result.status}", [*_rows(problem, result), *files], good=optimal)
    if not saved:
        return exit_status.BAD_INPUT
    return exit_status.DONE if optimal else exit_status.NO_SOLUTION


def _rows(problem: "Problem", result: "Result") -> list[tuple[str, str]]:
    from krausen.report.result.summary import binding_times, price_text, ranked_sensitivities, result_facts, unmet_text

    unit = problem.horizon.time_unit
    rows = [] if result.status == "optimal" else [("Reason", result.message)]
    rows += [("Unmet", f"{item.constraint}: {unmet_text(item, unit)}") for item in result.unmet]
    rows += result_facts(problem, result)
    if result.status == "optimal":
        binding = [limit for limit in result.binding if not limit.idle]
        shown = binding[:_MOST_LIMITS]
        width = max((len(limit.constraint) for limit in shown if len(limit.constraint) <= 30), default=0)
        lines = [
            f"{limit.constraint:<{width}}  {binding_times(limit, unit)}"
            + (f"; price {price}" if (price := price_text(limit)) else "")
            for limit in shown
        ]
        if more := len(binding) - len(shown):
            lines.append(f"and {more} more, which --out and --json list")
        if lines or result.confidence is None:
            rows.append(("Binding", "\n".join(lines) or "no limit binds"))
        if ranked := [row for row in ranked_sensitivities(result)[:_MOST_PARAMETERS] if row[2]]:
            changes = ", ".join(f"{name} {change:+.3g}" for name, _, change in ranked)
            rows.append(("Sensitivity", f"objective per 1 % more of {changes}"))
    return rows + [("Warning", warning) for warning in result.warnings]
