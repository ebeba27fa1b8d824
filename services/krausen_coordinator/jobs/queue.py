"""The job queue: the jobs that have not ended.

It takes them in, offers them to the engine, and finds them again after a restart. `expire_jobs` deletes the old ones.
A job's request stays in the store until the job starts, unless both it and the queue are small.
"""

import asyncio
import time
from collections import Counter, defaultdict, deque
from contextlib import suppress

import structlog

from krausen.base.messages import quoted
from krausen.rpc.v1 import jobs_pb2 as pb
from krausen.rpc.v1.jobs_pb2 import Job, SubmitJobRequest
from krausen_coordinator.admission import Admission
from krausen_coordinator.engine.api import Engine
from krausen_coordinator.errors import NoRoomError, RequestIdTakenError, StoppingError, whose
from krausen_coordinator.jobs import outcomes, submission
from krausen_coordinator.jobs.live import LiveJob
from krausen_coordinator.jobs.shares import FairShares
from krausen_coordinator.metrics import CoordinatorMetrics
from krausen_coordinator.reading import MAX_HELD_BYTES, RequestReader, counted
from krausen_coordinator.store import jobs
from krausen_coordinator.store.checksums import DamagedError
from krausen_coordinator.store.database import Database, StoreError
from krausen_coordinator.tenants.callers import request_id_owners
from krausen_coordinator.tenants.quotas import Quotas

# A job fails when this many coordinators have died under it. It has its last try alone, so that no other is blamed.
MOST_CRASHES = 5
# A start spends this long on the checksums of queued requests. The rest are checked when their turn comes.
_CHECKING_SECONDS = 0.3
# In a queue this short, a small job keeps its work. To read that again would take a third of the job's time here.
_SHORT_QUEUE = 64
# Quotas change without notice.
_LONGEST_PAUSE = 1.0

log = structlog.get_logger()


class JobQueue:
    """The unfinished jobs, waiting or running. Each is a `LiveJob` with a task of its own."""

    def __init__(
        self,
        database: Database,
        engine: Engine,
        metrics: CoordinatorMetrics,
        *,
        reader: RequestReader,
        quotas: Quotas,
        default_deadline: float | None = None,
    ) -> None:
        self._database = database
        self._engine = engine
        self._metrics = metrics
        self._reader = reader
        self._quotas = quotas
        self._default_deadline = default_deadline
        self._shares = FairShares(quotas, engine.slots_held)
        # Oldest first.
        self._live: dict[str, LiveJob] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        # The ids of those that are on their last try, oldest first.
        self._suspects: list[str] = []
        self._fault: Exception | None = None
        self._admission: Admission[SubmitJobRequest, submission.JobOutline, Job] = Admission(
            check=lambda request: submission.outline_of(request, reader), find=self._earlier, accept=self._accept
        )
        self._room = asyncio.Event()
        engine.on_room(self._room.set)
        engine.on_helping(self._shares.is_owed)
        metrics.queue_limit.set(quotas.usual.max_queued)
        metrics.queue_depth.set_function(lambda: len(self.waiting()))
        metrics.running.set_function(lambda: len(self.running()))
        metrics.tenants.show("queue_depth", lambda: Counter(live.job.tenant for live in self.waiting()))
        metrics.tenants.show("jobs_running", lambda: Counter(live.job.tenant for live in self.running()))
        metrics.tenants.show(
            "queue_limit", lambda: {name: quotas.of(name).max_queued for name in metrics.tenants.known()}
        )
        metrics.tenants.show("slots", engine.slots_held)

    def live(self, job_id: str) -> LiveJob | None:
        return self._live.get(job_id)

    def waiting(self) -> list[LiveJob]:
        # Scrapes come on other threads, and copying a dict's values is atomic.
        return [live for live in list(self._live.values()) if live.waiting]

    def running(self) -> list[LiveJob]:
        return [live for live in list(self._live.values()) if live.running]

    def demand(self, tenant: str | None = None) -> pb.GetDemandResponse:
        """That of one tenant, or of all. Jobs that wait for their quota want no solver."""
        # Suspended work has left the queue and the engine. An answer of 0 would have its solvers removed.
        if self._admission.closed:
            raise StoppingError
        wanted = self._engine.solvers_wanted(tenant)
        queued: Counter[str] = Counter()
        running = Counter(live.job.tenant for live in self.running())
        for owner, line in self._lines().items():
            if tenant in (None, owner):
                room = self._quotas.of(owner).max_running - running[owner]
                for place, live in enumerate(line):
                    queued[live.job.pool] += 1
                    wanted[live.job.pool] += live.needs.solvers if place < room else 0
        return pb.GetDemandResponse(
            solvers_wanted=wanted.total(),
            queue_depth=queued.total(),
            solvers=self._engine.solvers(),
            pools=[
                pb.PoolDemand(pool=pool, solvers_wanted=wanted[pool], queue_depth=queued[pool])
                for pool in sorted(wanted + queued)
            ],
        )

    async def recover(self, *, crashed: bool = True) -> None:
        """Queue the jobs that the store holds as unfinished. Call it once, at start. It reads no problem."""
        unfinished = await self._database.run_durably(jobs.requeue, crashed=crashed)
        checking_ends = time.monotonic() + _CHECKING_SECONDS
        for stored, needs, crashes in unfinished:
            if crashes >= MOST_CRASHES:
                await self._give_up(stored, outcomes.of_crashes(crashes))
                continue
            try:
                if time.monotonic() < checking_ends:
                    await self._database.run(jobs.request_of, stored.number)
            except DamagedError as error:
                await self._give_up(stored, outcomes.of_error(error))
                continue
            self._adopt(stored, needs)
            if crashes == MOST_CRASHES - 1:
                self._suspects.append(stored.job.id)
            log.info("job recovered", job_id=stored.job.id, crashes=crashes)

    async def dispatch(self) -> None:
        """Offer the waiting jobs to the engine whenever it may have room. Runs until it is cancelled."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_PAUSE):
                    await self._room.wait()
            self._room.clear()
            if self._fault:
                raise self._fault
            self._start_what_fits()

    async def submit(self, request: SubmitJobRequest) -> Job:
        """The job is on the disk when this returns."""
        submission.check_envelope(request)
        return await self._admission.admit(request)

    async def cancel(self, job_id: str) -> None:
        """Returns once the job's outcome is stored. Does nothing to a job that has ended or does not exist."""
        if live := self._live.get(job_id):
            live.cancel()
            await asyncio.wait([self._tasks[job_id]])
        if self._admission.closed:
            raise StoppingError

    async def begin_stopping(self) -> None:
        """Refuse submissions and questions about demand. Call this before any job or session is suspended."""
        await self._admission.close()

    async def suspend(self, *, orderly: bool) -> None:
        """Stop all work and end no job. Cancel `dispatch` first. A stop that is not `orderly` counts as a crash."""
        await self.begin_stopping()
        tasks = list(self._tasks.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        if orderly:
            with suppress(StoreError):
                await self._database.run(jobs.requeue_running)

    def _lines(self) -> dict[str, deque[LiveJob]]:
        """Each tenant's waiting jobs, the highest priority first and then the oldest."""
        lines: defaultdict[str, deque[LiveJob]] = defaultdict(deque)
        for live in sorted(self.waiting(), key=lambda live: -live.job.priority):
            lines[live.job.tenant].append(live)
        return lines

    def _start_what_fits(self) -> None:
        """Each start goes to the tenant whose turn it is. A job that fits passes one that does not."""
        self._shares.begin_round(dict.fromkeys(live.job.tenant for live in self._live.values()))
        running: Counter[str] = Counter()
        memory: Counter[str] = Counter()
        for live in self.running():
            running[live.job.tenant] += 1
            memory[live.job.tenant] += counted(live.memory)
        # The pools and sizes for which the engine has said that it has no room.
        full: set[tuple[str, bool]] = set()
        suspect = self._suspect_in_turn()

        def may_start(live: LiveJob) -> bool:
            if suspect is None:
                return live.job.id not in self._suspects
            return live is suspect and not self._engine.slots_held()

        def start_one(tenant: str, line: deque[LiveJob]) -> bool:
            while line:
                live = line.popleft()
                place = live.job.pool, live.needs.large
                if not may_start(live):
                    continue
                if not self._reader.fits(live.memory, memory[tenant]):
                    # Or lighter ones would keep the budget from ever having room for it.
                    memory[tenant] += self._reader.budget
                elif place in full or not live.try_start(self._engine):
                    full.add(place)
                    self._shares.note_blocked(tenant, live.job.pool)
                elif live.running:
                    running[tenant] += 1
                    memory[tenant] += counted(live.memory)
                    self._shares.note_start(tenant)
                    return True
            return False

        lines = self._lines()
        while lines:
            tenant = self._shares.next_of(lines)
            if running[tenant] >= self._quotas.of(tenant).max_running or not start_one(tenant, lines[tenant]):
                del lines[tenant]

    def _suspect_in_turn(self) -> LiveJob | None:
        """The job that is to run alone. One that lacks its pool, or whose tenant is paused, must hold nobody up."""
        pools = {pool for solver in self._engine.solvers() for pool in ("", solver.pool)} if self._suspects else set()
        served = [live for job_id in self._suspects if (live := self._live[job_id]).job.pool in pools]
        able = [live for live in served if live.running or self._quotas.of(live.job.tenant).max_running]
        return min(able, key=lambda live: not live.running, default=None)

    async def _give_up(self, stored: jobs.StoredJob, outcome: outcomes.JobOutcome) -> None:
        job = outcome.applied_to(stored.job)
        await self._database.run_durably(jobs.save, stored.number, job)
        self._metrics.count_end(job, outcome.label)
        log.warning("job ended", job_id=job.id, outcome=outcome.label, reason=job.failure.message)

    async def _earlier(self, request: SubmitJobRequest) -> Job | None:
        for tenant in request_id_owners(request.tenant) if request.request_id else ():
            if stored := await self._database.run(jobs.by_request_id, tenant, request.request_id):
                try:
                    first = await self._database.run(jobs.request_of, stored.number)
                except DamagedError:
                    return stored.job
                if first is not None and not submission.same_work(first, request):
                    raise RequestIdTakenError(
                        f"the request id {quoted(request.request_id)} belongs to job {stored.job.id}, which has "
                        "another problem, other data or other options. Use a new request id, or delete that job."
                    )
                return stored.job
        return None

    async def _accept(self, request: SubmitJobRequest, outline: submission.JobOutline) -> Job:
        self._metrics.meet(request.tenant)
        if refusal := self._lack_of_room(request.tenant, outline.needs.request_bytes):
            self._metrics.count_refusal(request.tenant)
            raise NoRoomError(refusal)
        job = submission.new_job(request, outline.name, self._default_deadline)
        number = await self._database.run_durably(jobs.insert, job, request, outline.needs)
        kind = request.WhichOneof("work")
        log.info("job submitted", job_id=job.id, request_id=job.request_id, name=job.name, kind=kind, tenant=job.tenant)
        # The live job changes its own copy.
        self._adopt(jobs.StoredJob(number, Job.FromString(job.SerializeToString())), outline.needs)
        if len(self._live) <= _SHORT_QUEUE:
            self._live[job.id].checked = outline.checked
        return job

    def _lack_of_room(self, tenant: str, size: int) -> str | None:
        waiting = [live for live in self.waiting() if live.job.tenant == tenant]
        limit = self._quotas.of(tenant).max_queued
        if len(waiting) >= limit:
            return f"the queue{whose(tenant)} is full, at its limit of {limit:,}. Try later, or add solvers."
        if size + sum(live.needs.request_bytes for live in waiting) > MAX_HELD_BYTES:
            return f"the queue{whose(tenant)} is full, with {MAX_HELD_BYTES >> 20} MiB of problems. Try later."
        return None

    def _adopt(self, stored: jobs.StoredJob, needs: jobs.JobNeeds) -> None:
        job_id = stored.job.id
        self._metrics.meet(stored.job.tenant)
        live = self._live[job_id] = LiveJob(
            stored, needs, database=self._database, reader=self._reader, metrics=self._metrics, on_read=self._room.set
        )
        self._tasks[job_id] = asyncio.create_task(self._attend(live))
        self._room.set()

    async def _attend(self, live: LiveJob) -> None:
        try:
            await live.attend()
        except Exception as error:
            # Not even its failure can be stored. Only a restart finds it again, so `dispatch` brings one about.
            log.exception("job left for the next start", job_id=live.job.id)
            self._fault = error
        finally:
            del self._live[live.job.id], self._tasks[live.job.id]
            if live.job.id in self._suspects:
                self._suspects.remove(live.job.id)
            # Its tenant's quota and budget have room again.
            self._room.set()


_LONGEST_EXPIRY_INTERVAL = 10.0


async def expire_jobs(database: Database, retention: float) -> None:
    """Delete the jobs that ended `retention` seconds ago, and give their space back. Runs until it is cancelled."""
    while True:
        try:
            while expired := await database.run(jobs.delete_ended, time.time() - retention):
                for job_id in expired:
                    log.info("job expired", job_id=job_id)
            await database.shrink()
        except StoreError as error:
            log.error("cannot delete old jobs", reason=str(error))
        await asyncio.sleep(min(retention / 4, _LONGEST_EXPIRY_INTERVAL))
