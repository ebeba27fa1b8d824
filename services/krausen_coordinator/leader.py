"""The coordinator at work: it recovers what its store holds, serves, and stops with every job ready to resume.

Everything here lasts for one term, so a replica that leads again keeps nothing of the last time.
"""

import argparse
import asyncio
import dataclasses
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, closing
from typing import Any, TypeVar, cast

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from prometheus_client import CollectorRegistry

from krausen.rpc.serving.grpc_server import EXCLUSIVE_PORT, add_reflection
from krausen.rpc.serving.tokens import TokenCheck, only_token
from krausen.rpc.solver.stream import first_to_end
from krausen.rpc.v1.jobs_pb2_grpc import add_JobServiceServicer_to_server
from krausen.rpc.v1.sessions_pb2_grpc import add_SessionServiceServicer_to_server
from krausen_coordinator.engine.api import SOLVER_SERVICE, EngineSettings
from krausen_coordinator.engine.scheduler import Scheduler
from krausen_coordinator.intake import Intake
from krausen_coordinator.jobs.queue import JobQueue, expire_jobs
from krausen_coordinator.jobs.service import JOB_SERVICE, JobService
from krausen_coordinator.metrics import CoordinatorMetrics
from krausen_coordinator.reading import RequestReader
from krausen_coordinator.sessions.metrics import SessionMetrics
from krausen_coordinator.sessions.registry import SessionRegistry, SessionSettings
from krausen_coordinator.sessions.service import SESSION_SERVICE, SessionService
from krausen_coordinator.store.checksums import DAMAGE_FOUND
from krausen_coordinator.store.database import Database
from krausen_coordinator.tenants.authentication import ClientAuthentication
from krausen_coordinator.tenants.quotas import Quota, Quotas

T = TypeVar("T")

_SERVICES = (JOB_SERVICE, SESSION_SERVICE, SOLVER_SERVICE)
_OPTIONS = (
    EXCLUSIVE_PORT,
    # Room for the longest problem in any script, so that the reader is the one to refuse a longer one.
    ("grpc.max_receive_message_length", 16 * 2**20),
    # Let peers ping a quiet stream, and ping them, so that a watcher whose machine is gone is dropped.
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.keepalive_time_ms", 60_000),
    # Or gRPC would cancel some of a burst of calls, anybody's, while the event loop takes them in.
    ("grpc.server.max_pending_requests", 100_000),
    ("grpc.server.max_pending_requests_hard_limit", 100_000),
)
_DEMAND_SECONDS = 0.25
# For the calls under way at a stop. No replica serves meanwhile.
_GRACE_SECONDS = 0.5


class Leader:
    """Making it reads the files that the settings name, so that a standby finds their faults before it has to lead."""

    def __init__(self, settings: argparse.Namespace) -> None:
        self._settings = settings
        self._clients = ClientAuthentication(settings)
        usual = Quota(max_queued=settings.queue_limit, max_sessions=settings.session_limit)
        self._quotas = Quotas(usual, settings.quotas_file)

    async def serve(
        self,
        database: Database,
        stop: asyncio.Event,
        *,
        follows_crash: bool,
        bind: Callable[[grpc.aio.Server], None],
        on_serving: Callable[[CollectorRegistry | None], None],
    ) -> None:
        """Serve until `stop` is set or the database is lost.

        `bind` gives the server its port. `on_serving` gets the term's metrics when it begins, and None when it ends.
        """
        settings = self._settings
        registry = CollectorRegistry()
        registry.register(DAMAGE_FOUND)
        metrics = CoordinatorMetrics(registry)
        metrics.store_free.set_function(database.free_bytes)
        engine = Scheduler(_from_flags(EngineSettings, settings), registry)

        # What is entered here is left in reverse: the work stops first, then the engine and the port.
        async with AsyncExitStack() as held:
            reader = held.enter_context(closing(RequestReader(settings.problem_memory * 2**20)))
            queue = JobQueue(
                database,
                engine,
                metrics,
                reader=reader,
                quotas=self._quotas,
                default_deadline=settings.default_deadline,
            )
            sessions = SessionRegistry(
                database,
                engine.session_scheduler,
                SessionMetrics(registry, metrics),
                reader=reader,
                quotas=self._quotas,
                settings=_from_flags(SessionSettings, settings),
            )

            server = grpc.aio.server(interceptors=[self._token_check(metrics), Intake()], options=_OPTIONS)
            held.push_async_callback(server.stop, _GRACE_SECONDS)
            add_JobServiceServicer_to_server(JobService(queue, database, metrics), server)
            add_SessionServiceServicer_to_server(SessionService(sessions, database, metrics.calls), server)
            engine.register(server)
            health_service = await _add_health(server)
            add_reflection(server, _SERVICES)

            held.push_async_callback(engine.close)
            held.push_async_callback(lambda: queue.suspend(orderly=stop.is_set()))
            held.push_async_callback(sessions.suspend)
            held.push_async_callback(queue.begin_stopping)
            await queue.recover(crashed=follows_crash)
            await sessions.recover()
            bind(server)
            await server.start()
            held.push_async_callback(health_service.enter_graceful_shutdown)
            held.callback(on_serving, None)
            on_serving(registry)
            await _run_until(
                first_to_end(stop.wait(), database.lost.wait()),
                queue.dispatch(),
                expire_jobs(database, settings.retention),
                sessions.expire(),
                _show_demand(queue, metrics),
            )

    def _token_check(self, metrics: CoordinatorMetrics) -> TokenCheck:
        def count(path: str, code: grpc.StatusCode) -> None:
            metrics.calls.labels(path.rpartition("/")[2], code.name).observe(0)

        of_clients = dict.fromkeys((JOB_SERVICE, SESSION_SERVICE), self._clients.admits)
        return TokenCheck({**of_clients, SOLVER_SERVICE: only_token(self._settings.solver_token)}, count)


def _from_flags(record: type[T], settings: argparse.Namespace) -> T:
    """A dataclass whose fields are flags of the same names."""
    return record(**{field.name: getattr(settings, field.name) for field in dataclasses.fields(cast(Any, record))})


async def _add_health(server: grpc.aio.Server) -> Any:
    servicer = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    for name in _SERVICES:
        await servicer.set(name, health_pb2.HealthCheckResponse.SERVING)
    return servicer


async def _run_until(end: Coroutine[Any, Any, None], *chores: Coroutine[Any, Any, None]) -> None:
    """A chore that fails takes the coordinator down: a restart is better than a queue that never moves."""
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(chore) for chore in chores]
        await end
        for task in tasks:
            task.cancel()


async def _show_demand(queue: JobQueue, metrics: CoordinatorMetrics) -> None:
    while True:
        metrics.solvers_wanted.set(queue.demand().solvers_wanted)
        await asyncio.sleep(_DEMAND_SECONDS)
