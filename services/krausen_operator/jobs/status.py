"""A job's status and conditions, from what the operator and the coordinator know."""

import math
from datetime import datetime

from krausen.rpc.messages.jobs import Job
from krausen_operator.kube.conditions import ConditionUpdate, shortened, timestamp
from krausen_operator.resources.job import JobProgress, JobStatus, Phase

_RESULTS = {
    "optimal": "Optimal",
    "infeasible": "Infeasible",
    "not_converged": "NotConverged",
    "cancelled": "Cancelled",
}
_FAILURES = {"bad_input": "InvalidProblem", "crashes": "SolversCrashed"}
_OVERDUE = "The job did not finish within activeDeadlineSeconds, or else the coordinator's default deadline."
_ROUTINE = ("Queued", "Running", "Suspended", "Reading", "Submitting", "Optimal")


def finished(status: JobStatus) -> bool:
    return status.phase in ("Complete", "Failed")


def has_result(status: JobStatus) -> bool:
    return status.reason in ("Optimal", "Infeasible", "NotConverged")


def troubled(status: JobStatus) -> bool:
    """Whether the status deserves a warning Event."""
    return status.reason not in _ROUTINE or status.has_doubtful_result()


def enter(status: JobStatus, phase: Phase, reason: str, message: str) -> None:
    status.phase = phase
    status.reason = reason
    status.message = shortened(message)


def follow(status: JobStatus, job: Job, shortage: tuple[str, str] | None, *, with_progress: bool) -> None:
    """Make the status say what the coordinator says. `shortage` is why no solver can take the job, if none can."""
    status.job_id = job.id
    if job.summary:
        phase: Phase = "Complete" if job.summary.status == "optimal" else "Failed"
        enter(status, phase, _RESULTS[job.summary.status], job.summary.message)
        status.objective = _finite(job.summary.objective)
    elif job.failure and job.failure.cause == "deadline":
        # The coordinator's message would name only the time that was left at submission.
        enter(status, "Failed", "DeadlineExceeded", _OVERDUE)
    elif job.failure:
        enter(status, "Failed", _FAILURES.get(job.failure.cause, "InternalError"), job.failure.message)
    elif job.state == "cancelled":
        enter(status, "Failed", "Cancelled", "A client of the coordinator cancelled the job.")
    elif shortage:
        # The coordinator calls a job running from its start to its end, also while it has lost its solvers.
        enter(status, "Queued", *shortage)
    elif job.state == "running":
        enter(status, "Running", "Running", "Solvers are working on the job.")
    else:
        enter(
            status, "Queued", "Queued", "The job waits for a solver. If that lasts, see its quota and the SolverPools."
        )
    if job.end_time:
        status.completion_time = timestamp(job.end_time)
    if job.tasks_total and (with_progress or job.done or status.tasks is None):
        status.tasks = f"{job.tasks_done}/{job.tasks_total}"
    if job.latest and (with_progress or job.done or status.progress is None):
        status.progress = JobProgress(
            start=job.latest.start,
            iteration=job.latest.iteration,
            objective=_finite(job.latest.objective),
            primal_residual=_finite(job.latest.primal_residual),
            dual_residual=_finite(job.latest.dual_residual),
        )


def note_end(status: JobStatus, now: datetime) -> None:
    status.completion_time = (status.completion_time or timestamp(now)) if finished(status) else None


def facts(status: JobStatus, edit: ConditionUpdate | None) -> list[ConditionUpdate]:
    """The conditions that go with a status. `edit` is that of an edit that is being ignored."""
    reason = status.reason or ""
    message = status.message or ""

    def fact(kind: str, holds: bool) -> ConditionUpdate:
        return ConditionUpdate(kind, holds, reason, message if holds else "")

    accepted = ConditionUpdate("Submitted", True, "Submitted", f"The coordinator has it as job {status.job_id}.")
    return [
        accepted if status.job_id else ConditionUpdate("Submitted", False, reason, message),
        *(fact(phase, status.phase == phase) for phase in ("Suspended", "Complete", "Failed")),
        fact("Finished", finished(status)),
        edit or ConditionUpdate("EditIgnored", False, "NoEdit", ""),
    ]


def _finite(value: float | None) -> float | None:
    """JSON has no NaN."""
    return value if value is not None and math.isfinite(value) else None
