"""The SDK's records of jobs. Each has the fields of the message in jobs.proto that it is read from."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from krausen.base.errors import InputError, KrausenError
from krausen.optimize.result import Iteration, Status
from krausen.rpc.errors import JobCancelledError, JobDeadlineError, JobFailedError

JobState = Literal["queued", "running", "succeeded", "failed", "cancelled"]
# The name of one of `krausen.jobs.registry.KINDS`.
JobKindName = str


@dataclass(frozen=True)
class ResultSummary:
    status: Status
    message: str
    objective: float | None
    algorithm: str
    iterations: int
    slices: int
    # Of a fit: its `goodness.verdict`.
    verdict: str | None = None


@dataclass(frozen=True)
class Failure:
    cause: Literal["bad_input", "deadline", "crashes", "internal"]
    message: str


@dataclass(frozen=True)
class Job:
    """A job at one moment. "succeeded" means that there is a result, and `summary.status` says if it is optimal."""

    id: str
    request_id: str
    name: str
    state: JobState
    create_time: datetime
    start_time: datetime | None
    end_time: datetime | None
    deadline_time: datetime | None
    latest: Iteration | None
    summary: ResultSummary | None
    failure: Failure | None
    kind: JobKindName = "solve"
    # Empty for the administrator's own.
    tenant: str = ""
    priority: int = 0
    pool: str = ""
    last_crash: str = ""
    # Of a study: the tasks that are done, and all that are known so far.
    tasks_done: int = 0
    tasks_total: int = 0

    @property
    def done(self) -> bool:
        return self.state in ("succeeded", "failed", "cancelled")


@dataclass(frozen=True)
class JobUpdate:
    """The job as it is now, and its iterations since the update before. A watch can resume after `sequence`."""

    job: Job
    iterations: tuple[Iteration, ...]
    sequence: int


@dataclass(frozen=True)
class ConnectedSolver:
    name: str
    busy: bool
    pool: str = ""


@dataclass(frozen=True)
class PoolDemand:
    """The work that names one pool. With an empty `pool`, the work that any solver takes."""

    pool: str
    solvers_wanted: int
    queue_depth: int


@dataclass(frozen=True)
class Demand:
    """`solvers_wanted` is how many solvers the queued and running jobs and the open sessions could use."""

    solvers_wanted: int
    queue_depth: int
    solvers: tuple[ConnectedSolver, ...]
    pools: tuple[PoolDemand, ...] = ()


def error_of(job: Job, origin: str | None = None) -> KrausenError:
    """Why a job that has ended has no result. `origin` is its problem's, if the caller knows it."""
    if job.failure is None:
        return JobCancelledError(f"job {job.id} was cancelled.")
    if job.failure.cause == "bad_input":
        return input_error(job.failure.message, origin)
    kind = JobDeadlineError if job.failure.cause == "deadline" else JobFailedError
    return kind(f"job {job.id} failed: {job.failure.message}")


def input_error(message: str, origin: str | None) -> InputError:
    """The error that had this message on the server, with its place taken apart again."""
    place = re.match(rf"{re.escape(origin)}(?::([0-9]+))?: ", message) if origin else None
    if place is None:
        return InputError(message)
    return InputError(message[place.end() :], origin=origin, line=int(place[1]) if place[1] else None)
