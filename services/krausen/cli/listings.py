"""Jobs, iterations and lists as text for the terminal."""

from collections.abc import Sequence
from datetime import datetime
from typing import TYPE_CHECKING

from krausen.cli.terminal import harmless, print_summary, print_text

if TYPE_CHECKING:
    from krausen.optimize.result import Iteration
    from krausen.rpc.messages.jobs import Job

_NAME_WIDTH = 40


def print_job(job: "Job") -> None:
    times = {"Submitted": job.create_time, "Started": job.start_time, "Ended": job.end_time}
    if not job.done:
        times["Deadline"] = job.deadline_time
    placing = {"Tenant": job.tenant, "Priority": job.priority, "Pool": job.pool}
    rows = [
        ("Name", job.name),
        ("Kind", job.kind),
        *((label, str(value)) for label, value in placing.items() if value),
        *((label, local_time(time)) for label, time in times.items() if time),
    ]
    if job.summary:
        rows.append(("Result", f"{job.summary.status}: {job.summary.message}"))
        if job.summary.objective is not None:
            rows.append(("Objective", f"{job.summary.objective:.7g}"))
        if job.summary.verdict:
            rows.append(("Verdict", job.summary.verdict))
    elif job.failure:
        rows.append(("Reason", job.failure.message))
    elif job.latest:
        rows.append(("Latest", iteration_text(job.latest)))
    if job.tasks_total:
        rows.append(("Progress", tasks_text(job.tasks_done, job.tasks_total)))
    print_summary(f"{job.id}: {job.state}", rows, good=job.state != "failed")


def print_jobs(jobs: Sequence["Job"], *, more: bool) -> None:
    header = ("JOB", "NAME", "STATE", "KIND", "SUBMITTED", "RESULT")
    print_listing("jobs", header, [_row(job) for job in jobs], [job.tenant for job in jobs], more=more)


def print_listing(
    what: str, header: tuple[str, ...], rows: Sequence[tuple[str, ...]], tenants: Sequence[str], *, more: bool
) -> None:
    """The rows' `tenants` get a column if there are any."""
    if not rows:
        print_text(f"There are no {what}.\n")
        return
    if any(tenants):
        header = (*header, "TENANT")
        rows = [(*row, harmless(tenant)) for row, tenant in zip(rows, tenants, strict=True)]
    lines = aligned_lines([header, *rows])
    if more:
        lines.append("There are older ones, which --limit 0 lists.")
    print_text("\n".join(lines) + "\n")


def aligned_lines(table: Sequence[Sequence[str]]) -> list[str]:
    """A table's rows, with each column as wide as its longest cell."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def print_iterations(iterations: Sequence["Iteration"]) -> None:
    print_text("".join(f"{iteration_text(entry)}\n" for entry in iterations))


def iteration_text(entry: "Iteration") -> str:
    if entry.phase == "fit":
        return f"start {entry.start + 1}  iteration {entry.iteration}  cost {entry.objective:.7g}"
    phase = "restoring" if entry.phase == "restore" else "iteration"
    return (
        f"start {entry.start + 1}  {phase} {entry.iteration}  "
        f"objective {entry.objective:.7g}  residual {max(entry.primal_residual, entry.dual_residual):.1e}"
    )


def tasks_text(done: int, total: int) -> str:
    return f"{done:,} of {total:,} tasks"


def _row(job: "Job") -> tuple[str, ...]:
    outcome = job.failure.cause.replace("_", " ") if job.failure else ""
    if job.tasks_total and not job.failure:
        outcome = tasks_text(job.tasks_done, job.tasks_total)
    if summary := job.summary:
        outcome = summary.status + ("" if summary.objective is None else f" {summary.objective:.7g}")
        outcome += f", {summary.verdict}" if summary.verdict else ""
    return harmless(job.id), short_name(job.name), job.state, job.kind, local_time(job.create_time), outcome


def short_name(name: str) -> str:
    name = " ".join(name.split())
    return harmless(name if len(name) <= _NAME_WIDTH else name[: _NAME_WIDTH - 3] + "...")


def local_time(time: datetime) -> str:
    return time.astimezone().strftime("%Y-%m-%d %H:%M:%S")
