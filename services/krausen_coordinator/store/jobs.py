"""The transactions on jobs. `Database` runs them."""

import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import structlog

from krausen.rpc.v1 import jobs_pb2 as pb
from krausen.rpc.v1.jobs_pb2 import Job, SubmitJobRequest
from krausen.rpc.v1.result_pb2 import Iteration
from krausen_coordinator.store.blobs import PARTIAL, RESULT
from krausen_coordinator.store.checksums import DamagedError, damage, parsed, with_checksum
from krausen_coordinator.store.database import Sql, listing_condition, marks

# Of each job. All of them fit in one message.
ITERATIONS_KEPT = 10_000
# A power cut can undo iterations that a watcher has seen. Their numbers must not be used again.
_SEQUENCE_JUMP = 2**32
_PAGE_BYTES = 3 * 2**20
_EXPIRED_AT_ONCE = 100
# What `_job_in` takes.
_COLUMNS = "number, id, tenant, request_id, state, ended, jobs.job, jobs.checksum"

log = structlog.get_logger()


class StoredJob(NamedTuple):
    number: int
    job: Job


class JobNeeds(NamedTuple):
    """All that the queue has to know of a job's work, which itself stays in the store."""

    request_bytes: int
    # What the work takes of the coordinator's memory once it is read, in bytes. None if that is not known yet.
    memory: int | None
    # As in the engine's `JobSizing`.
    solvers: int = 1
    large: bool = False


class UnfinishedJob(NamedTuple):
    stored: StoredJob
    needs: JobNeeds
    # How many coordinators have died while it ran.
    crashes: int


class JobNews(NamedTuple):
    job: Job
    iterations: list[Iteration]
    sequence: int


def insert(db: Sql, job: Job, request: SubmitJobRequest, needs: JobNeeds) -> int:
    values = job.id, job.tenant, job.request_id or None, job.state, *with_checksum(job)
    db.execute(f"INSERT INTO jobs (id, tenant, request_id, state, job, checksum) VALUES ({marks(values)})", values)
    number: int = db.execute("SELECT number FROM jobs WHERE id = ?", (job.id,)).fetchone()[0]
    row = number, needs.memory, needs.solvers, int(needs.large), *with_checksum(request)
    db.execute(f"INSERT INTO requests (job, memory, solvers, large, request, checksum) VALUES ({marks(row)})", row)
    return number


def find(db: Sql, job_id: str) -> StoredJob | None:
    row = db.execute(f"SELECT {_COLUMNS} FROM jobs WHERE id = ?", (job_id,)).fetchone()
    return _job_in(db, row) if row else None


def by_request_id(db: Sql, tenant: str, request_id: str) -> StoredJob | None:
    row = db.execute(
        f"SELECT {_COLUMNS} FROM jobs WHERE tenant = ? AND request_id = ?", (tenant, request_id)
    ).fetchone()
    return _job_in(db, row) if row else None


def request_of(db: Sql, number: int) -> SubmitJobRequest | None:
    """None if the job is gone."""
    query = "SELECT request, requests.checksum FROM jobs LEFT JOIN requests ON requests.job = number WHERE number = ?"
    if (row := db.execute(query, (number,)).fetchone()) is None:
        return None
    request = parsed(SubmitJobRequest, "request", *row)
    if request.WhichOneof("work") is None:
        raise damage("request")
    return request


def page(db: Sql, before: int, states: Collection[int], tenant: str | None, size: int) -> tuple[list[Job], int | None]:
    """The newest jobs with a number below `before`, and the `before` of the next page if there is one."""
    condition, values = listing_condition(before, states, tenant)
    query = f"SELECT {_COLUMNS} FROM jobs WHERE {condition} ORDER BY number DESC LIMIT ?"
    jobs: list[Job] = []
    room = _PAGE_BYTES
    for row in db.execute(query, (*values, size + 1)).fetchall():
        number, job = _job_in(db, row)
        room -= job.ByteSize()
        if len(jobs) == size or (jobs and room < 0):
            return jobs, before
        jobs.append(job)
        before = number
    return jobs, None


def save(db: Sql, number: int, job: Job, iterations: Sequence[Iteration] = ()) -> None:
    """Replace a job's description and add to its iterations. One that has ended keeps only its result, or a partial."""
    if iterations:
        _add_iterations(db, number, iterations)
    ended = job.end_time.ToMicroseconds() / 1e6 if job.HasField("end_time") else None
    values = job.state, ended, len(iterations), *with_checksum(job), number
    db.execute(
        "UPDATE jobs SET state = ?, ended = ?, sequence = sequence + ?, job = ?, checksum = ? WHERE number = ?", values
    )
    if ended is not None or job.state == pb.JOB_STATE_SUCCEEDED:
        kept = RESULT if job.state == pb.JOB_STATE_SUCCEEDED else PARTIAL
        db.execute("DELETE FROM blobs WHERE job = ? AND coalesce(name, '') != ?", (number, kept))


def fail_damaged(db: Sql, stored: StoredJob, error: DamagedError) -> None:
    """Mark a job as failed for good, even one that had succeeded. No live job may be attending to it."""
    job = stored.job
    log.error("job lost", job_id=job.id, reason=str(error))
    job.state = pb.JOB_STATE_FAILED
    job.ClearField("summary")
    job.failure.CopyFrom(pb.Failure(cause=pb.FAILURE_CAUSE_INTERNAL, message=str(error)))
    if not job.HasField("end_time"):
        job.end_time.FromNanoseconds(time.time_ns())
    save(db, stored.number, job)


def news(db: Sql, job_id: str, after: int | None) -> JobNews | None:
    """A job, with its iterations past the sequence number `after`. None asks for no iterations."""
    row = db.execute(f"SELECT sequence, {_COLUMNS} FROM jobs WHERE id = ?", (job_id,)).fetchone()
    if row is None:
        return None
    sequence = row[0]
    number, job = _job_in(db, row[1:])
    iterations = []
    if after is not None and after < sequence:
        query = "SELECT iteration, checksum FROM iterations WHERE job = ? AND sequence > ? ORDER BY sequence"
        for data, expected in db.execute(query, (number, after)):
            # A watcher may miss iterations in any case.
            with suppress(DamagedError):
                iterations.append(parsed(Iteration, "iteration", data, expected))
    return JobNews(job, iterations, sequence)


def requeue_running(db: Sql) -> None:
    """Put the running jobs back in the queue. So one that the next coordinator finds running has seen a crash."""
    for row in db.execute(f"SELECT {_COLUMNS} FROM jobs WHERE state = ?", (pb.JOB_STATE_RUNNING,)).fetchall():
        number, job = _job_in(db, row, unattended=True)
        if job.state == pb.JOB_STATE_RUNNING:
            job.state = pb.JOB_STATE_QUEUED
            save(db, number, job)


def requeue(db: Sql, *, crashed: bool = True) -> list[UnfinishedJob]:
    """After a restart: put every job that has not ended back in the queue, and give them oldest first.

    Unless the last coordinator may have `crashed`, nothing is held against the jobs that it ran.
    """
    db.execute("DELETE FROM blobs WHERE name IS NULL")
    db.execute("UPDATE jobs SET sequence = sequence + ? WHERE ended IS NULL", (_SEQUENCE_JUMP,))
    if crashed:
        db.execute("UPDATE jobs SET crashes = crashes + 1 WHERE state = ?", (pb.JOB_STATE_RUNNING,))
    requeue_running(db)
    query = (
        f"SELECT crashes, length(request), memory, solvers, large, {_COLUMNS} "
        "FROM jobs LEFT JOIN requests ON requests.job = number WHERE ended IS NULL ORDER BY number"
    )
    unfinished = []
    for crashes, size, memory, solvers, large, *row in db.execute(query).fetchall():
        stored = _job_in(db, row, unattended=True)
        if not stored.job.HasField("end_time"):
            unfinished.append(UnfinishedJob(stored, JobNeeds(size or 0, memory, solvers or 1, bool(large)), crashes))
    return unfinished


def delete(db: Sql, job_id: str) -> bool:
    return db.execute("DELETE FROM jobs WHERE id = ?", (job_id,)).rowcount > 0


def delete_ended(db: Sql, before: float) -> list[str]:
    """Delete some of the jobs that ended before a time, and give their ids."""
    ids = [row[0] for row in db.execute("SELECT id FROM jobs WHERE ended < ? LIMIT ?", (before, _EXPIRED_AT_ONCE))]
    return [job_id for job_id in ids if delete(db, job_id)]


def _add_iterations(db: Sql, number: int, iterations: Sequence[Iteration]) -> None:
    (last,) = db.execute("SELECT sequence FROM jobs WHERE number = ?", (number,)).fetchone()
    rows = [(number, last + place, *with_checksum(item)) for place, item in enumerate(iterations, 1)]
    db.executemany("INSERT INTO iterations (job, sequence, iteration, checksum) VALUES (?, ?, ?, ?)", rows)
    if last + len(rows) > ITERATIONS_KEPT:
        newest_dropped = "SELECT sequence FROM iterations WHERE job = ? ORDER BY sequence DESC LIMIT 1 OFFSET ?"
        query = f"DELETE FROM iterations WHERE job = ? AND sequence <= ({newest_dropped})"
        db.execute(query, (number, number, ITERATIONS_KEPT))


def _job_in(db: Sql, row: Sequence[Any], *, unattended: bool = False) -> StoredJob:
    """Of a damaged description, what the other columns tell. It fails the job, unless a live one will write it anew."""
    number, job_id, tenant, request_id, state, ended, data, expected = row
    try:
        return StoredJob(number, parsed(Job, "description", data, expected))
    except DamagedError as error:
        stored = StoredJob(number, Job(id=job_id, tenant=tenant, request_id=request_id, state=state))
        if ended is not None or unattended:
            fail_damaged(db, stored, error)
        return stored
