"""The job scheduler: starts a job on a solver that has room, and counts the solvers that all jobs could use."""

import asyncio
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import grpc
from prometheus_client import CollectorRegistry

from krausen.jobs.kind import SolveWork, StagedWork
from krausen.rpc.solver.messages import BeginJob, ProgressBatch
from krausen.rpc.v1.jobs_pb2 import ConnectedSolver
from krausen.rpc.v1.solver_pb2_grpc import add_SolverServiceServicer_to_server
from krausen_coordinator.engine.api import (
    CheckedJob,
    EngineSettings,
    IsOwed,
    JobResult,
    JobTicket,
)
from krausen_coordinator.engine.metrics import EngineMetrics
from krausen_coordinator.engine.runners.allocation import Allocation
from krausen_coordinator.engine.runners.checkpoint_writer import CheckpointWriter
from krausen_coordinator.engine.runners.map_combine import MapCombineRunner
from krausen_coordinator.engine.runners.solve import SolveRunner
from krausen_coordinator.engine.runners.stages import StageRunner
from krausen_coordinator.engine.session_scheduler import SessionScheduler
from krausen_coordinator.engine.solvers.connection import Workload
from krausen_coordinator.engine.solvers.registry import SolverRegistry
from krausen_coordinator.engine.solvers.service import SolverService

# Each sliced run under way has a thread, which mostly waits. They are made as they are needed.
_MOST_THREADS = 1024

Runner = SolveRunner | MapCombineRunner | StageRunner


class Scheduler:
    """The `Engine`. Its metrics go into `prometheus`."""

    def __init__(self, settings: EngineSettings, prometheus: CollectorRegistry) -> None:
        self._settings = settings
        self._metrics = EngineMetrics(prometheus)
        self._registry = SolverRegistry()
        self._metrics.solvers.set_function(lambda: len(self._registry.solvers))
        self.session_scheduler = SessionScheduler(self._registry)
        self._threads = ThreadPoolExecutor(_MOST_THREADS, "run")
        # A job has no runner until its work is read.
        self._running: dict[JobTicket, Runner | None] = {}

    def register(self, server: grpc.aio.Server) -> None:
        service = SolverService(self._registry, self._metrics, self._settings.heartbeat_timeout)
        # The stubs' types do not know of a handler that writes to its context.
        add_SolverServiceServicer_to_server(cast(Any, service), server)

    def on_room(self, callback: Callable[[], None]) -> None:
        self._registry.on_room = callback

    def on_helping(self, is_owed: IsOwed) -> None:
        self._registry.is_owed = is_owed

    def try_start(self, ticket: JobTicket) -> asyncio.Task[JobResult] | None:
        def on_progress(progress: ProgressBatch) -> None:
            for seconds in progress.durations:
                self._metrics.iteration.observe(seconds)
            ticket.on_iterations(progress.iterations)

        workload = Workload(
            ticket.job_id,
            tenant=ticket.tenant,
            pool=ticket.pool,
            large=ticket.large,
            on_progress=on_progress,
            on_crash=ticket.on_crash,
        )
        if (solver := self._registry.best_for(workload)) is None:
            return None
        allocation = Allocation(
            lead=solver.take(workload),
            registry=self._registry,
            checkpoints=CheckpointWriter(ticket.job_id, ticket.checkpoints),
            settings=self._settings,
            metrics=self._metrics,
        )

        def clean_up(_: object) -> None:
            del self._running[ticket]
            allocation.checkpoints.close()
            allocation.release_all()

        self._running[ticket] = None
        task = asyncio.create_task(self._run(ticket, allocation))
        # Unlike a `finally`, this runs even if the task is cancelled before its first step.
        task.add_done_callback(clean_up)
        return task

    def solvers_wanted(self, tenant: str | None) -> Counter[str]:
        wanted = Counter({"": self.session_scheduler.solvers_wanted(tenant)})
        for ticket, runner in self._running.items():
            if tenant in (None, ticket.tenant):
                wanted[ticket.pool] += runner.sizing.solvers if runner else ticket.solvers
        return wanted

    def solvers(self) -> list[ConnectedSolver]:
        return [ConnectedSolver(name=each.name, busy=each.busy, pool=each.pool) for each in self._registry.solvers]

    def slots_held(self) -> Counter[str]:
        # Copying a list, or a dict's values, is atomic.
        solvers = list(self._registry.solvers)
        return Counter(slot.workload.tenant for solver in solvers for slot in list(solver.slots.values()))

    async def close(self) -> None:
        for solver in self._registry.solvers:
            solver.done.set()
        # The threads of cancelled runs need the event loop to find out.
        await asyncio.to_thread(self._threads.shutdown)

    async def _run(self, ticket: JobTicket, allocation: Allocation) -> JobResult:
        job = await ticket.read()
        runner = self._running[ticket] = self._runner_for(job, ticket)
        allocation.workload.problem = job.work.problem
        allocation.workload.large = runner.sizing.large
        allocation.begin(BeginJob(job.kind.name, job.request))
        return await runner.run(allocation)

    def _runner_for(self, job: CheckedJob, ticket: JobTicket) -> Runner:
        if isinstance(job.work, StagedWork):
            return StageRunner(job.kind, job.work, ticket)
        if isinstance(job.work, SolveWork):
            return SolveRunner(job.kind, job.work, self._threads)
        return MapCombineRunner(job.kind, job.work)
