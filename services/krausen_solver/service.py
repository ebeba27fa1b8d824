"""The solver's end of its stream: it registers, assigns slots to workers, reconnects and drains."""

import asyncio
import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import grpc
import structlog
from prometheus_client import CollectorRegistry, Counter, Gauge

from krausen.base.backoff import Backoff
from krausen.rpc.solver.stream import BEATS_IN_TIMEOUT, NO_SLOT, HeartbeatMonitor, Outbox, first_to_end, wire_version
from krausen.rpc.v1.solver_pb2 import Draining, Heartbeat, Hello, ServeRequest, ServeResponse
from krausen.rpc.v1.solver_pb2_grpc import SolverServiceStub
from krausen.sdk.endpoint import Endpoint
from krausen_solver.supervisor import Assignment, WorkerSupervisor

_WELCOME_SECONDS = 10.0
_REMEDIES = {
    grpc.StatusCode.UNAUTHENTICATED: "Give --solver-token the coordinator's solver token.",
    grpc.StatusCode.UNAVAILABLE: "Check --coordinator, and --tls-ca if it uses TLS.",
}
_log = structlog.get_logger()


class SolverOffer(NamedTuple):
    """Who a solver is, and how many slots of each kind it has."""

    name: str
    pool: str
    jobs: int
    sessions: int


class Solver:
    """The solver service. `on_ready` hears whether it is registered and takes jobs."""

    def __init__(
        self,
        offer: SolverOffer,
        endpoint: Endpoint,
        registry: CollectorRegistry,
        on_ready: Callable[[bool], None],
    ) -> None:
        self._offer = offer
        self._endpoint = endpoint
        self._on_ready = on_ready
        self.ready = False
        self._outbox: Outbox[ServeRequest] | None = None
        self._stopping = asyncio.Event()

        self._registrations = Counter(
            "krausen_solver_registrations_total", "Times that a coordinator accepted this solver.", registry=registry
        )
        deaths = Counter(
            "krausen_solver_worker_deaths_total",
            "Worker processes that crashed, or that were stopped because their job was.",
            ["cause"],
            registry=registry,
        )
        causes = {cause: deaths.labels(cause) for cause in ("crashed", "stopped")}
        kinds = ["job"] * offer.jobs + ["session"] * offer.sessions
        self._supervisors = [WorkerSupervisor(kind, lambda cause: causes[cause].inc()) for kind in kinds]
        Gauge("krausen_solver_jobs", "Jobs that have a slot on this solver.", registry=registry).set_function(
            lambda: self._count_assignments("job")
        )
        Gauge("krausen_solver_sessions", "Control sessions that it holds.", registry=registry).set_function(
            lambda: self._count_assignments("session")
        )

    def stop(self) -> None:
        self._stopping.set()

    async def run(self, drain_seconds: float) -> None:
        try:
            await first_to_end(
                self._stay_connected(),
                self._drain(drain_seconds),
                *(supervisor.run() for supervisor in self._supervisors),
            )
        finally:
            await asyncio.gather(*(supervisor.close() for supervisor in self._supervisors))

    async def _drain(self, seconds: float) -> None:
        """The coordinator ends the stream once no job has a slot here. This is the limit on waiting for that."""
        await self._stopping.wait()
        self._set_ready(False)
        if self._outbox:
            _log.info("draining", seconds=seconds)
            self._outbox.put(NO_SLOT, ServeRequest(draining=Draining()))
            # Even with no time to drain, the coordinator must hear that this is no crash.
            await asyncio.sleep(max(seconds, 0.2))

    async def _stay_connected(self) -> None:
        if (await self._supervisors[0].warm_up()).ended.done():
            # Registering would only get every job blamed for it.
            raise RuntimeError("a worker process cannot start")
        backoff = Backoff(0.1, 1.0, jitter=True)
        addresses = itertools.cycle(self._endpoint.addresses)
        while not self._stopping.is_set():
            try:
                await self._connect(next(addresses))
                reason = "the coordinator ended the stream, or fell silent"
                remedy = None
            except grpc.aio.AioRpcError as error:
                reason = f"{error.code().name}: {error.details()}"
                remedy = _REMEDIES.get(error.code())
            except TimeoutError:
                reason = f"no welcome within {_WELCOME_SECONDS:g} s"
                remedy = None
            finally:
                if self._outbox:
                    backoff.reset()
                self._outbox = None
                self._set_ready(False)
                for supervisor in self._supervisors:
                    supervisor.release()
            if not self._stopping.is_set():
                _log.warning("not connected", coordinator=self._endpoint.address, reason=reason, remedy=remedy)
                await asyncio.sleep(backoff.next_delay())

    async def _connect(self, address: str) -> None:
        # A new channel looks the name up again, and has no back-off of its own to add to ours.
        credentials = self._endpoint.credentials
        options = self._endpoint.options
        async with (
            grpc.aio.secure_channel(address, credentials, options)
            if credentials
            else grpc.aio.insecure_channel(address, options)
        ) as channel:
            call = SolverServiceStub(channel).Serve(metadata=self._endpoint.metadata)
            offer = self._offer
            hello = Hello(
                name=offer.name, pool=offer.pool, version=wire_version(), seats=offer.jobs, session_seats=offer.sessions
            )
            async with asyncio.timeout(_WELCOME_SECONDS):
                # A refusal may come before the write. The read then says what it was.
                with contextlib.suppress(asyncio.InvalidStateError, grpc.aio.AioRpcError):
                    await call.write(ServeRequest(hello=hello))
                first = await call.read()
            if isinstance(first, ServeResponse) and first.welcome.heartbeat_timeout_seconds > 0:
                await self._serve(call, first.welcome.heartbeat_timeout_seconds)

    async def _serve(self, call: Any, timeout: float) -> None:
        outbox = Outbox[ServeRequest]()
        heartbeats = HeartbeatMonitor()

        def beat() -> None:
            outbox.put(NO_SLOT, ServeRequest(heartbeat=Heartbeat()))
            for supervisor in self._supervisors:
                supervisor.check_frozen(BEATS_IN_TIMEOUT)

        async def listen() -> None:
            while isinstance(message := await call.read(), ServeResponse):
                heartbeats.heard()
                self._handle(message, outbox)

        self._outbox = outbox
        self._registrations.inc()
        self._set_ready(True)
        _log.info("connected", coordinator=self._endpoint.address)
        # That is how a write to a stream that has just ended fails.
        with contextlib.suppress(asyncio.InvalidStateError):
            await first_to_end(listen(), outbox.send_forever(call.write), heartbeats.beat_until_silence(timeout, beat))

    def _handle(self, message: ServeResponse, outbox: Outbox[ServeRequest]) -> None:
        match message.WhichOneof("kind"):
            case "chunk" if supervisor := self._supervisor_of(message.chunk.seat):
                supervisor.forward(message.chunk)
            case "release" if supervisor := self._supervisor_of(message.release.seat):
                outbox.drop(message.release.seat)
                supervisor.release()
            # The first free supervisor is the likeliest to have a warm worker.
            case "take" if supervisor := self._free_supervisor("session" if message.take.session else "job"):
                supervisor.take(Assignment(message.take.seat, message.take.job_id, outbox))

    def _supervisor_of(self, slot: int) -> WorkerSupervisor | None:
        return next((each for each in self._supervisors if each.assignment and each.assignment.slot == slot), None)

    def _free_supervisor(self, kind: str) -> WorkerSupervisor | None:
        return next((each for each in self._supervisors if each.kind == kind and not each.assignment), None)

    def _count_assignments(self, kind: str) -> int:
        return sum(each.kind == kind and each.assignment is not None for each in self._supervisors)

    def _set_ready(self, ready: bool) -> None:
        self.ready = ready and not self._stopping.is_set()
        self._on_ready(self.ready)
