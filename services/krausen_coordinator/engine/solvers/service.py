"""The gRPC service that solvers dial: the coordinator's end of each one's stream."""

import asyncio
from collections.abc import AsyncIterator

import grpc
import structlog

from krausen.rpc.solver.stream import NO_SLOT, HeartbeatMonitor, first_to_end, wire_version
from krausen.rpc.v1.solver_pb2 import Heartbeat, Hello, ServeRequest, ServeResponse, Welcome
from krausen_coordinator.engine.metrics import EngineMetrics
from krausen_coordinator.engine.solvers.connection import SolverConnection
from krausen_coordinator.engine.solvers.registry import SolverRegistry

_LONGEST_NAME = 253
_Context = grpc.aio.ServicerContext[ServeRequest, ServeResponse]
_log = structlog.get_logger()


class SolverService:
    def __init__(self, registry: SolverRegistry, metrics: EngineMetrics, heartbeat_timeout: float) -> None:
        self._registry = registry
        self._metrics = metrics
        self._timeout = heartbeat_timeout

    async def Serve(self, requests: AsyncIterator[ServeRequest], context: _Context) -> None:
        requests = aiter(requests)
        hello = await self._hello(requests, context)
        solver = SolverConnection(hello.name[:_LONGEST_NAME], hello.seats, self._metrics, self._registry.changed)
        solver.session_capacity = hello.session_seats
        solver.pool = hello.pool[:_LONGEST_NAME]
        solver.outbox.put(NO_SLOT, ServeResponse(welcome=Welcome(heartbeat_timeout_seconds=self._timeout)))
        heartbeats = HeartbeatMonitor()
        reason = "its connection closed"

        async def listen() -> None:
            async for message in requests:
                heartbeats.heard()
                solver.receive(message)

        async def watch() -> None:
            nonlocal reason
            beat = ServeResponse(heartbeat=Heartbeat())
            await heartbeats.beat_until_silence(self._timeout, lambda: solver.outbox.put(NO_SLOT, beat))
            reason = f"it sent nothing for {self._timeout:g} s"

        async def dismissed() -> None:
            nonlocal reason
            await solver.done.wait()
            reason = "it was let go"

        _log.info("solver connected", solver=solver.name, seats=solver.capacity)
        self._registry.solvers.append(solver)
        try:
            self._registry.changed()
            await first_to_end(listen(), watch(), dismissed(), solver.outbox.send_forever(context.write))
        except (grpc.aio.BaseError, grpc.aio.InternalError):
            pass  # A write to a solver that has just gone.
        finally:
            self._registry.solvers.remove(solver)
            solver.lose(reason)
            self._registry.changed()
            _log.info("solver disconnected", solver=solver.name, reason=reason)

    async def _hello(self, requests: AsyncIterator[ServeRequest], context: _Context) -> Hello:
        try:
            async with asyncio.timeout(self._timeout):
                hello = (await anext(requests)).hello
        except (TimeoutError, StopAsyncIteration):
            hello = Hello()
        if not hello.seats:
            await context.abort(
                grpc.StatusCode.INVALID_ARGUMENT, "A solver must begin with a Hello that offers a slot."
            )
        if hello.version != wire_version():
            refusal = (
                f"This coordinator is Krausen {wire_version()}, and the solver is {hello.version[:40]!r}. "
                "Run the same version on both."
            )
            _log.warning("solver refused", solver=hello.name[:_LONGEST_NAME], reason=refusal)
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, refusal)
        return hello
