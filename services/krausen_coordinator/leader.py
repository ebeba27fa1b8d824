"""The coordinator's server: puts it together, serves until a signal, and stops with every job ready to resume."""

import argparse
import asyncio
import dataclasses
import time
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from typing import Any, TypeVar, cast

import grpc
import structlog
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from krausen.rpc.serving.grpc_server import EXCLUSIVE_PORT, add_reflection, listen, server_credentials
from krausen.rpc.serving.logs import announce
from krausen.rpc.serving.probes import new_registry, serve_probes
from krausen.rpc.serving.stop_requests import call_on_stop
from krausen.rpc.serving.tokens import TokenCheck, refuse_open_binds
from krausen.rpc.v1.jobs_pb2_grpc import add_JobServiceServicer_to_server
from krausen.rpc.v1.sessions_pb2_grpc import add_SessionServiceServicer_to_server
from krausen_coordinator.engine.api import SOLVER_SERVICE, EngineSettings
from krausen_coordinator.engine.scheduler import Scheduler
from krausen_coordinator.jobs.queue import JobQueue, expire_jobs
from krausen_coordinator.jobs.service import JOB_SERVICE, JobService
from krausen_coordinator.metrics import CoordinatorMetrics
from krausen_coordinator.sessions.metrics import SessionMetrics
from krausen_coordinator.sessions.registry import SessionRegistry, SessionSettings
from krausen_coordinator.sessions.service import SESSION_SERVICE, SessionService
from krausen_coordinator.store.database import open_database
from krausen_coordinator.store.opening import free_bytes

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
)
_ALIVE_SECONDS = 0.25
_STUCK_SECONDS = 60.0
_GRACE_SECONDS = 2.0
# So that a long problem does not keep short ones waiting.
_READER_THREADS = 4

log = structlog.get_logger()


@dataclasses.dataclass
class _Health:
    """What the probes read, from their own threads."""

    ready: bool = False
    # When the event loop last ran. Checking a large store at start may take any time.
    last_turn: float | None = None

    def live(self) -> bool:
        return self.last_turn is None or time.monotonic() - self.last_turn < _STUCK_SECONDS


async def serve(settings: argparse.Namespace) -> None:
    refuse_open_binds(settings, tokens=["client_token", "solver_token"])
    credentials = server_credentials(settings.tls_cert, settings.tls_key)
    if not settings.listen.loopback and credentials is None:
        log.warning("without --tls-cert, tokens and problems cross the network unencrypted")
    registry = new_registry("coordinator")
    health_state = _Health()
    metrics = CoordinatorMetrics(registry)
    metrics.store_free.set_function(lambda: free_bytes(settings.store))
    engine = Scheduler(_from_flags(EngineSettings, settings), registry)

    # What is entered here is left in reverse: the work stops first, then the engine, the port and the store.
    async with AsyncExitStack() as held:
        http = held.enter_context(
            serve_probes(settings.http, registry, ready=lambda: health_state.ready, live=health_state.live)
        )
        database = await held.enter_async_context(open_database(settings.store))
        readers = held.enter_context(ThreadPoolExecutor(_READER_THREADS, "reader"))
        queue = JobQueue(database, engine, metrics, readers, settings.queue_limit)
        limits = _from_flags(SessionSettings, settings)
        sessions = SessionRegistry(database, engine.session_scheduler, SessionMetrics(registry), readers, limits)

        server = grpc.aio.server(interceptors=[_token_check(settings, metrics)], options=_OPTIONS)
        held.push_async_callback(server.stop, _GRACE_SECONDS)
        add_JobServiceServicer_to_server(JobService(queue, database, metrics), server)
        add_SessionServiceServicer_to_server(SessionService(sessions, database, metrics.calls), server)
        engine.register(server)
        health_service = await _add_health(server)
        add_reflection(server, _SERVICES)
        address = listen(server, settings.listen, credentials)

        held.push_async_callback(engine.close)
        stop = asyncio.Event()
        held.push_async_callback(lambda: queue.suspend(orderly=stop.is_set()))
        held.push_async_callback(sessions.suspend)
        held.push_async_callback(queue.begin_stopping)
        await queue.recover()
        await sessions.recover()
        await server.start()
        held.push_async_callback(health_service.enter_graceful_shutdown)
        call_on_stop(stop.set)
        health_state.ready = True
        announce(grpc=address, http=http)
        await _run_until(
            stop,
            queue.dispatch(),
            expire_jobs(database, settings.retention),
            sessions.expire(),
            _mark_alive(health_state, queue, metrics),
        )
        health_state.ready = False
        log.info("stopping")
    log.info("stopped")


def _from_flags(record: type[T], settings: argparse.Namespace) -> T:
    """A dataclass whose fields are flags of the same names."""
    return record(**{field.name: getattr(settings, field.name) for field in dataclasses.fields(cast(Any, record))})


def _token_check(settings: argparse.Namespace, metrics: CoordinatorMetrics) -> TokenCheck:
    def count(path: str) -> None:
        metrics.calls.labels(path.rpartition("/")[2], grpc.StatusCode.UNAUTHENTICATED.name).observe(0)

    of_clients = dict.fromkeys((JOB_SERVICE, SESSION_SERVICE), settings.client_token)
    return TokenCheck(of_clients | {SOLVER_SERVICE: settings.solver_token}, count)


async def _add_health(server: grpc.aio.Server) -> Any:
    servicer = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    for name in _SERVICES:
        await servicer.set(name, health_pb2.HealthCheckResponse.SERVING)
    return servicer


async def _run_until(stop: asyncio.Event, *chores: Coroutine[Any, Any, None]) -> None:
    """A chore that fails takes the coordinator down: a restart is better than a queue that never moves."""
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(chore) for chore in chores]
        await stop.wait()
        for task in tasks:
            task.cancel()


async def _mark_alive(health_state: _Health, queue: JobQueue, metrics: CoordinatorMetrics) -> None:
    while True:
        health_state.last_turn = time.monotonic()
        metrics.solvers_wanted.set(queue.demand().wanted)
        await asyncio.sleep(_ALIVE_SECONDS)
