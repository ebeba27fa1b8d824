"""The gRPC service for jobs. proto/krausen/v1/jobs.proto says what each call promises."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial

import structlog
from google.protobuf.message import DecodeError

from krausen.base.errors import InputError
from krausen.jobs.kind import WHOLE_RESULT_BYTES
from krausen.jobs.registry import kind_of, work_in
from krausen.rpc.v1 import jobs_pb2 as pb
from krausen.rpc.v1.jobs_pb2_grpc import JobServiceServicer
from krausen_coordinator.calls import Context, answering, checked_page
from krausen_coordinator.errors import NoResultError, NoSuchJobError, StoppingError
from krausen_coordinator.jobs.queue import JobQueue
from krausen_coordinator.metrics import CoordinatorMetrics
from krausen_coordinator.store import blobs, jobs
from krausen_coordinator.store.checksums import DamagedError, damage
from krausen_coordinator.store.database import Database
from krausen_coordinator.tenants.callers import listing_scope, may_see

JOB_SERVICE = pb.DESCRIPTOR.services_by_name["JobService"].full_name

log = structlog.get_logger()


class JobService(JobServiceServicer):
    def __init__(self, queue: JobQueue, database: Database, metrics: CoordinatorMetrics) -> None:
        self._queue = queue
        self._database = database
        self._answering = partial(answering, durations=metrics.calls)

    async def SubmitJob(self, request: pb.SubmitJobRequest, context: Context) -> pb.SubmitJobResponse:
        async with self._answering("SubmitJob", context):
            return pb.SubmitJobResponse(job=await self._queue.submit(request))

    async def GetJob(self, request: pb.GetJobRequest, context: Context) -> pb.GetJobResponse:
        async with self._answering("GetJob", context):
            number, job = await self._find(request.job_id)
            if not request.include_work:
                return pb.GetJobResponse(job=job)
            try:
                submitted = await self._database.run(jobs.request_of, number)
            except DamagedError as error:
                raise DamagedError(f"job {job.id}: {error}") from None
            if submitted is None:
                raise NoSuchJobError(job.id)
            kind, work = work_in(submitted)
            return pb.GetJobResponse(job=job, **{kind.name: work})

    async def ListJobs(self, request: pb.ListJobsRequest, context: Context) -> pb.ListJobsResponse:
        async with self._answering("ListJobs", context):
            before, size = checked_page(request.page_token, request.page_size)
            states = set(request.states)
            if not states <= set(pb.JobState.values()) - {pb.JOB_STATE_UNSPECIFIED}:
                raise InputError("states has a value that is not the state of any job.")
            page, last = await self._database.run(jobs.page, before, states, listing_scope(request.tenant), size)
            return pb.ListJobsResponse(jobs=page, next_page_token=str(last or ""))

    async def WatchJob(self, request: pb.WatchJobRequest, context: Context) -> AsyncIterator[pb.WatchJobResponse]:
        """Each watcher reads the store at its own pace, so a slow one costs no memory and holds nothing up."""
        live = self._queue.live(request.job_id)
        sequence = request.after_sequence
        # Taken before each read, so that news which comes during it is not slept through.
        changed = live.changed if live else asyncio.Event()

        async def read() -> pb.WatchJobResponse:
            news = await self._database.run(jobs.news, request.job_id, None if request.omit_iterations else sequence)
            if news is None and live and live.job.HasField("end_time") and may_see(live.job.tenant):
                # It was deleted as soon as it ended.
                return pb.WatchJobResponse(job=live.job, sequence=sequence)
            if news is None or not may_see(news.job.tenant):
                raise _missing(request.job_id)
            return pb.WatchJobResponse(job=news.job, iterations=news.iterations, sequence=max(sequence, news.sequence))

        # Only the first answer is timed. The rest take as long as the job does.
        async with self._answering("WatchJob", context):
            response = await read()
        shown = None
        async with answering("WatchJob", context, None):
            while True:
                job = response.job
                if response.iterations or (job.state, job.tasks_done, job.tasks_total) != shown:
                    shown = job.state, job.tasks_done, job.tasks_total
                    sequence = response.sequence
                    yield response
                if response.job.HasField("end_time"):
                    return
                if live is None or not (changed.is_set() or self._queue.live(request.job_id)):
                    raise StoppingError
                await changed.wait()
                changed = live.changed
                response = await read()

    async def CancelJob(self, request: pb.CancelJobRequest, context: Context) -> pb.CancelJobResponse:
        async with self._answering("CancelJob", context):
            await self._cancel(request.job_id)
            return pb.CancelJobResponse(job=(await self._find(request.job_id)).job)

    async def DeleteJob(self, request: pb.DeleteJobRequest, context: Context) -> pb.DeleteJobResponse:
        async with self._answering("DeleteJob", context):
            await self._cancel(request.job_id)
            if not await self._database.run_durably(jobs.delete, request.job_id):
                raise _missing(request.job_id)
            log.info("job deleted", job_id=request.job_id)
            return pb.DeleteJobResponse()

    async def FetchResult(
        self, request: pb.FetchResultRequest, context: Context
    ) -> AsyncIterator[pb.FetchResultResponse]:
        async with self._answering("FetchResult", context):
            stored = await self._find(request.job_id)
            number, job = stored
            if job.state != pb.JOB_STATE_SUCCEEDED and request.partial:
                if so_far := await self._partial_result(number):
                    for start in range(0, len(so_far), blobs.PIECE_BYTES):
                        yield pb.FetchResultResponse(chunk=so_far[start : start + blobs.PIECE_BYTES])
                    return
                # It may have succeeded meanwhile.
                number, job = stored = await self._find(request.job_id)
            if job.state != pb.JOB_STATE_SUCCEEDED:
                raise NoResultError(f"job {job.id} has no result: {_why_no_result(job)}")
            if (blob := await self._database.run(blobs.find, number, blobs.RESULT)) is None:
                raise NoSuchJobError(job.id)
            try:
                if blob.size <= WHOLE_RESULT_BYTES:
                    yield kind_of(job).whole_result(await blobs.read(self._database, blob))
                    return
                async for piece in blobs.pieces(self._database, blob):
                    yield pb.FetchResultResponse(chunk=piece)
            except blobs.BlobGoneError:
                raise NoSuchJobError(job.id) from None
            except (DamagedError, DecodeError) as found:
                # Damage that is older than the store's checksums shows only when the result is parsed.
                error = found if isinstance(found, DamagedError) else damage(blobs.RESULT)
                await self._database.run_durably(jobs.fail_damaged, stored, error)
                raise DamagedError(f"job {job.id} failed: {error}") from None

    async def GetDemand(self, request: pb.GetDemandRequest, context: Context) -> pb.GetDemandResponse:
        async with self._answering("GetDemand", context):
            return self._queue.demand(listing_scope())

    async def _partial_result(self, number: int) -> bytes | None:
        """It is read whole, and again if the running job replaces it meanwhile."""
        while blob := await self._database.run(blobs.find, number, blobs.PARTIAL):
            with suppress(blobs.BlobGoneError):
                return await blobs.read(self._database, blob)
        return None

    async def _cancel(self, job_id: str) -> None:
        live = self._queue.live(job_id)
        if live is None or not may_see(live.job.tenant):
            await self._find(job_id)
        await self._queue.cancel(job_id)

    async def _find(self, job_id: str) -> jobs.StoredJob:
        """Another tenant's job is as missing as one that never was."""
        stored = await self._database.run(jobs.find, job_id)
        if stored and may_see(stored.job.tenant):
            return stored
        raise _missing(job_id)


def _missing(job_id: str) -> Exception:
    return NoSuchJobError(job_id) if job_id else InputError("job_id is required.")


def _why_no_result(job: pb.Job) -> str:
    if job.state == pb.JOB_STATE_FAILED:
        return job.failure.message
    if job.state == pb.JOB_STATE_CANCELLED:
        return "it was cancelled."
    return f"it is still {'queued' if job.state == pb.JOB_STATE_QUEUED else 'running'}."
