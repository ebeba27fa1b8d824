"""The checks of a SubmitJob request, and the job that is made of it."""

import secrets
import time
from typing import NamedTuple

from google.protobuf.timestamp_pb2 import Timestamp

from krausen.base.errors import InputError
from krausen.jobs.registry import KINDS, work_in
from krausen.rpc.names import checked_pool, checked_priority
from krausen.rpc.v1.jobs_pb2 import JOB_STATE_QUEUED, Job, SubmitJobRequest
from krausen_coordinator.admission import check_request
from krausen_coordinator.engine.api import CheckedJob
from krausen_coordinator.engine.runners.sizing import size_work
from krausen_coordinator.reading import SMALL_MEMORY, RequestReader
from krausen_coordinator.store.jobs import JobNeeds

_LONGEST_DEADLINE_YEARS = 100
_NANOSECONDS_A_YEAR = 365 * 86400 * 10**9
# Every queued job keeps its name in memory.
_LONGEST_NAME = 1000


class JobOutline(NamedTuple):
    """What is kept of a request once it has been checked."""

    name: str
    needs: JobNeeds
    # The work itself, if it is small.
    checked: CheckedJob | None = None


def check_envelope(request: SubmitJobRequest) -> None:
    """The quick checks, of everything but the work itself."""
    check_request(request, request.request_id)
    checked_pool(request.pool)
    checked_priority(request.priority)
    if request.WhichOneof("work") is None:
        raise InputError(f"there is no work in the request. Give {' or '.join(f'`{name}`' for name in KINDS)}.")
    if request.HasField("deadline") and not 0 < _deadline_ns(request) <= _LONGEST_DEADLINE_YEARS * _NANOSECONDS_A_YEAR:
        raise InputError(f"the deadline must be more than 0 seconds and at most {_LONGEST_DEADLINE_YEARS} years.")


async def outline_of(request: SubmitJobRequest, reader: RequestReader) -> JobOutline:
    """Check the work. An inflated problem is checked only when its job starts."""
    size = request.ByteSize()
    weight = await reader.weigh(request.tenant, request, work_in(request)[1].problem)
    if weight.is_inflated:
        return JobOutline(weight.name, JobNeeds(size, weight.memory, large=True))

    def outline() -> JobOutline:
        checked = checked_job(request)
        sizing = size_work(checked.work)
        needs = JobNeeds(size, weight.memory, sizing.solvers, sizing.large)
        return JobOutline(checked.work.problem.name, needs, checked if weight.memory <= SMALL_MEMORY else None)

    return await reader.read(request.tenant, weight.memory, outline, unread_bytes=size)


def checked_job(request: SubmitJobRequest) -> CheckedJob:
    """Read and check the work. A large problem takes seconds, so this is for a `RequestReader` to run."""
    kind, work = work_in(request)
    return CheckedJob(kind, work.SerializeToString(), kind.check(work))


def same_work(first: SubmitJobRequest, second: SubmitJobRequest) -> bool:
    """Whether two requests ask the same. Only the work counts: a retry may send what is left of its deadline."""
    kind, work = work_in(first)
    other_kind, other_work = work_in(second)
    return kind is other_kind and kind.identity(work) == kind.identity(other_work)


def new_job(request: SubmitJobRequest, name: str, default_deadline: float | None) -> Job:
    job = Job(
        id=secrets.token_hex(8),
        request_id=request.request_id,
        name=name[:_LONGEST_NAME],
        state=JOB_STATE_QUEUED,
        kind=work_in(request)[0].number,
        tenant=request.tenant,
        priority=request.priority,
        pool=request.pool,
    )
    now = time.time_ns()
    job.create_time.FromNanoseconds(now)
    if request.HasField("deadline"):
        job.deadline_time.FromNanoseconds(now + _deadline_ns(request))
    elif default_deadline:
        job.deadline_time.FromNanoseconds(now + round(default_deadline * 1e9))
    return job


def seconds_since(moment: Timestamp) -> float:
    return (time.time_ns() - moment.ToNanoseconds()) / 1e9


def _deadline_ns(request: SubmitJobRequest) -> int:
    return request.deadline.seconds * 10**9 + request.deadline.nanos
