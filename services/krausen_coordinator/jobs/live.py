"""`LiveJob`: one job from its acceptance to its stored outcome.

Only its own task writes its row, so nothing can end it twice.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import structlog

from krausen.jobs.registry import work_in
from krausen.optimize.result import Iteration
from krausen.rpc.messages.result import iteration_to_message
from krausen.rpc.v1.jobs_pb2 import JOB_STATE_RUNNING, Job
from krausen_coordinator.engine.api import CheckedJob, Engine, JobResult, JobTicket
from krausen_coordinator.errors import NoSuchJobError
from krausen_coordinator.jobs import outcomes as endings
from krausen_coordinator.jobs.outcomes import JobOutcome
from krausen_coordinator.jobs.submission import checked_job, seconds_since
from krausen_coordinator.metrics import CoordinatorMetrics
from krausen_coordinator.reading import HEAVY_MEMORY, RequestReader
from krausen_coordinator.store import blobs, jobs
from krausen_coordinator.store.checkpoints import JobCheckpoints, until_store_answers
from krausen_coordinator.store.database import Database, StoreError

# Iterations are stored, and so reach watchers, in batches this many seconds apart.
_BATCH_SECONDS = 0.05
# The same for all other news, such as a study's count of tasks.
_NEWS_SECONDS = 0.25
# Deadlines follow the wall clock, which can jump while a timer runs.
_LONGEST_SLEEP = 10.0
_LONGEST_REASON = 500

log = structlog.get_logger()


class LiveJob:
    """An unfinished job. It starts on the engine, stores its iterations, and keeps its deadline."""

    def __init__(
        self,
        stored: jobs.StoredJob,
        needs: jobs.JobNeeds,
        *,
        database: Database,
        reader: RequestReader,
        metrics: CoordinatorMetrics,
        on_read: Callable[[], None],
    ) -> None:
        self.number, self.job = stored
        self.needs = needs
        # Its work, where the queue has spared it a second reading.
        self.checked: CheckedJob | None = None
        # Set, and replaced, whenever the store has news of this job. Watchers wait on it and read for themselves.
        self.changed = asyncio.Event()
        self._database = database
        self._reader = reader
        self._metrics = metrics
        self._on_read = on_read
        self._checkpoints = JobCheckpoints(database, self.number)
        self._unsaved: deque[Iteration] = deque(maxlen=jobs.ITERATIONS_KEPT)
        self._run: asyncio.Task[JobResult] | None = None
        self._wake = asyncio.Event()
        self._cancelled = self._is_ending = self._has_news = False
        self._news_due = 0.0
        self._start_error: Exception | None = None

    @property
    def waiting(self) -> bool:
        return self._run is None and not (self._cancelled or self._is_ending or self._start_error)

    @property
    def running(self) -> bool:
        return self._run is not None

    @property
    def memory(self) -> int:
        """What its work takes once it is read. A job that an older release queued is taken to be heavy until then."""
        return max(self._reader.budget, HEAVY_MEMORY + 1) if self.needs.memory is None else self.needs.memory

    def try_start(self, engine: Engine) -> bool:
        """False if the engine has no room for it."""
        if self._time_left() <= 0:
            return True
        ticket = JobTicket(
            job_id=self.job.id,
            tenant=self.job.tenant,
            pool=self.job.pool,
            large=self.needs.large,
            solvers=self.needs.solvers,
            read=self._read_work,
            checkpoints=self._checkpoints,
            on_iterations=self._add_iterations,
            on_crash=self._note_crash,
            on_tasks=self._note_tasks,
        )
        try:
            self._run = engine.try_start(ticket)
        except Exception as error:
            self._start_error = error
        if self._run is not None:
            self._run.add_done_callback(lambda _: self._wake.set())
        if not self.waiting:
            self._wake.set()
        return not self.waiting

    def cancel(self) -> None:
        self._cancelled = True
        self._wake.set()

    async def attend(self) -> None:
        """See the job to its end. Cancelling this leaves it in the store for the next coordinator."""
        structlog.contextvars.bind_contextvars(job_id=self.job.id)
        try:
            try:
                outcome = await self._follow()
            except Exception as error:
                outcome = endings.of_error(error)
            finally:
                self._is_ending = True
                await self._stop_run()
            try:
                await until_store_answers(lambda: self._end(outcome))
            except Exception as error:
                # The result or the last iterations are at fault, so end it without them.
                self._unsaved.clear()
                failure = endings.of_error(error)
                await until_store_answers(lambda: self._end(failure))
        finally:
            self._metrics.convergence.end(self.job.id)
            self._announce()

    async def _follow(self) -> JobOutcome:
        """Store progress until the job ends in any way, and say how."""
        while True:
            self._wake.clear()
            if self._start_error:
                raise self._start_error
            if self._run is not None and self.job.state != JOB_STATE_RUNNING:
                self._mark_started()
                await self._save_progress()
            if self._run is not None and self._run.done():
                return endings.of_run(self._run)
            if self._cancelled:
                return endings.CANCELLED
            if self._time_left() <= 0:
                return endings.overdue(self.job)
            if self._unsaved or (self._has_news and time.monotonic() >= self._news_due):
                self._news_due = time.monotonic() + _NEWS_SECONDS
                await self._save_progress()
            with suppress(TimeoutError):
                async with asyncio.timeout(min(self._time_left(), _BATCH_SECONDS if self._run else _LONGEST_SLEEP)):
                    await self._wake.wait()

    def _time_left(self) -> float:
        return -seconds_since(self.job.deadline_time) if self.job.HasField("deadline_time") else math.inf

    def _add_iterations(self, iterations: Sequence[Iteration]) -> None:
        if iterations and not self._is_ending:
            self._unsaved.extend(iterations)
            self._metrics.convergence.show(self.job.id, self.job.tenant, iterations[-1])

    def _note_crash(self, reason: str) -> None:
        self.job.last_crash = reason[:_LONGEST_REASON]
        self._has_news = True

    def _note_tasks(self, done: int, total: int) -> None:
        if (done, total) != (self.job.tasks_done, self.job.tasks_total):
            self.job.tasks_done = done
            self.job.tasks_total = total
            self._has_news = True

    async def _read_work(self) -> CheckedJob:
        if self.checked:
            return self.checked
        request = await until_store_answers(lambda: self._database.run(jobs.request_of, self.number))
        if request is None:
            raise NoSuchJobError(self.job.id)
        if self.needs.memory is None:
            weight = await self._reader.weigh(self.job.tenant, request, work_in(request)[1].problem, stored=True)
            self.needs = self.needs._replace(memory=weight.memory)
            self._on_read()
        return await self._reader.read(self.job.tenant, self.memory, lambda: checked_job(request))

    def _mark_started(self) -> None:
        log.info("job started", resumed=self.job.HasField("start_time"))
        self.job.state = JOB_STATE_RUNNING
        if not self.job.HasField("start_time"):
            self.job.start_time.FromNanoseconds(time.time_ns())
            self._metrics.count_start(self.job, seconds_since(self.job.create_time))

    async def _save_progress(self) -> None:
        batch = [iteration_to_message(iteration) for iteration in self._unsaved]
        self._unsaved.clear()
        self._has_news = False
        if batch:
            self.job.latest.CopyFrom(batch[-1])
        # Progress is not worth holding a job up for. The writes that matter report a failing store.
        with suppress(StoreError):
            await self._database.run(jobs.save, self.number, self.job, batch)
            self._announce()

    async def _stop_run(self) -> None:
        if self._run is not None and not self._run.done():
            self._run.cancel()
            await asyncio.gather(self._run, return_exceptions=True)
        self._checkpoints.end()

    async def _end(self, outcome: JobOutcome) -> None:
        # A cancel wins even over a result, or a result too large for the disk could never be given up.
        outcome = endings.CANCELLED if self._cancelled else outcome
        if outcome.result is not None:
            await blobs.write(self._database, self.number, blobs.RESULT, outcome.result)
        job = outcome.applied_to(self.job)
        batch = [iteration_to_message(iteration) for iteration in self._unsaved]
        if batch:
            job.latest.CopyFrom(batch[-1])
        await self._database.run_durably(jobs.save, self.number, job, batch)
        self.job = job
        self._count(outcome, job)

    def _count(self, outcome: JobOutcome, job: Job) -> None:
        seconds = seconds_since(job.create_time)
        self._metrics.count_end(job, outcome.label)
        self._metrics.job_duration.observe(seconds)
        if outcome.fell_back:
            self._metrics.fallbacks.inc()
        reason = {"reason": job.failure.message} if job.HasField("failure") else {}
        log.info("job ended", outcome=outcome.label, seconds=round(seconds, 3), **reason)

    def _announce(self) -> None:
        self.changed.set()
        self.changed = asyncio.Event()
