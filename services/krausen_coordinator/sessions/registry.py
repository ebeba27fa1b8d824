"""The session registry: the sessions that have not ended.

It takes them in, finds them again after a restart, and expires the idle ones.
"""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar

import structlog

from krausen.base.messages import quoted
from krausen.rpc.messages.sessions import opening_from_message
from krausen.rpc.v1 import sessions_pb2 as pb
from krausen_coordinator.admission import Admission
from krausen_coordinator.engine.session_scheduler import SessionScheduler
from krausen_coordinator.errors import NoRoomError, RequestIdTakenError, StoppingError, whose
from krausen_coordinator.reading import MAX_HELD_BYTES, RequestReader, counted
from krausen_coordinator.sessions.checks import canonical, check_opening
from krausen_coordinator.sessions.live import LiveSession, SessionWork
from krausen_coordinator.sessions.metrics import SessionMetrics
from krausen_coordinator.sessions.state import DurableSession
from krausen_coordinator.store import sessions as store
from krausen_coordinator.store.checkpoints import until_store_answers
from krausen_coordinator.store.checksums import DamagedError, decoded
from krausen_coordinator.store.database import Database, StoreError
from krausen_coordinator.tenants.callers import may_see, request_id_owners
from krausen_coordinator.tenants.quotas import Quotas

T = TypeVar("T")

_SWEEP_SECONDS = 1.0
_LONGEST_NAME = 200

log = structlog.get_logger()


@dataclass(frozen=True)
class SessionSettings:
    """Each is a flag of the coordinator. Times are in seconds."""

    session_idle: float
    step_timeout: float
    retention: float


class SessionRegistry:
    def __init__(
        self,
        database: Database,
        session_scheduler: SessionScheduler,
        metrics: SessionMetrics,
        *,
        reader: RequestReader,
        quotas: Quotas,
        settings: SessionSettings,
    ) -> None:
        self._database = database
        self._session_scheduler = session_scheduler
        self._metrics = metrics
        self._reader = reader
        self._quotas = quotas
        self._settings = settings
        self._live: dict[str, LiveSession] = {}
        self._sizes: dict[str, int] = {}
        self._calls: set[asyncio.Task[Any]] = set()
        self._admission: Admission[pb.OpenSessionRequest, SessionWork, pb.Session] = Admission(
            check=self._read, find=self._earlier, accept=self._accept
        )
        # Scrapes come on other threads, and copying a dict's values is atomic.
        metrics.open.set_function(lambda: len(self._live))
        metrics.backlog.set_function(lambda: sum(len(live.durable.backlog) for live in list(self._live.values())))
        metrics.common.tenants.show(
            "sessions_open", lambda: Counter(live.durable.session.tenant for live in list(self._live.values()))
        )

    def live(self, session_id: str) -> LiveSession | None:
        """None also for one that the caller may not see."""
        if self._admission.closed:
            raise StoppingError
        live = self._live.get(session_id)
        return live if live and may_see(live.durable.session.tenant) else None

    async def shielded(self, change: Coroutine[Any, Any, T]) -> T:
        """Run a change to its end even if the caller hangs up. Its repeat then finds it made."""
        task = asyncio.create_task(change)
        self._calls.add(task)
        task.add_done_callback(self._calls.discard)
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        return await asyncio.shield(task)

    async def open(self, request: pb.OpenSessionRequest) -> pb.Session:
        check_opening(request)
        return await self._admission.admit(request)

    async def recover(self) -> None:
        """It reads no problem, so that the coordinator serves at once."""
        for stored in await self._database.run(store.unended):
            try:
                backlog = await self._database.run(store.backlog, stored.number)
                digest = await self._database.run(store.part, stored.number, store.DIGEST)
                data = await self._database.run(store.part, stored.number, store.REQUEST)
                request = decoded(pb.OpenSessionRequest, "request", data)
            except DamagedError as error:
                log.error("session lost", session_id=stored.session.id, reason=str(error))
                await DurableSession(self._database, stored, [], b"").end(pb.SESSION_STATE_FAILED, str(error))
                continue
            work = asyncio.create_task(self._read_again(stored.session.id, request))
            work.add_done_callback(lambda task: task.cancelled() or task.exception())
            self._adopt(DurableSession(self._database, stored, backlog, digest), work, len(data))
            log.info("session recovered", session_id=stored.session.id, backlog=len(backlog))

    async def expire(self) -> None:
        """End idle sessions, and delete those that ended long ago. Runs until it is cancelled."""
        while True:
            try:
                for live in list(self._live.values()):
                    if live.is_idle:
                        await self.shielded(live.end(pb.SESSION_STATE_EXPIRED))
                await self._database.run(store.delete_ended, time.time() - self._settings.retention)
            except StoreError as error:
                log.error("cannot expire sessions", reason=str(error))
            await asyncio.sleep(_SWEEP_SECONDS)

    async def suspend(self) -> None:
        """Stop all work and end no session."""
        await self._admission.close()
        sessions = list(self._live.values())
        for live in sessions:
            async with live.durable.lock:
                live.stop(StoppingError())
        for call in self._calls:
            call.cancel()
        await asyncio.gather(*self._calls, *(live.task for live in sessions), return_exceptions=True)

    async def _read(self, request: pb.OpenSessionRequest, *, stored: bool = False) -> SessionWork:
        tenant = request.tenant
        memory = (await self._reader.weigh(tenant, request, request.problem, stored=stored)).memory
        problem, settings = await self._reader.read(
            tenant, memory, lambda: opening_from_message(request), unread_bytes=0 if stored else request.ByteSize()
        )
        return SessionWork(problem, settings, memory)

    async def _read_again(self, session_id: str, request: pb.OpenSessionRequest) -> SessionWork:
        try:
            return await self._read(request, stored=True)
        except Exception as error:
            # Another release accepted it.
            log.error("session lost", session_id=session_id, reason=str(error))
            message = f"this release cannot read it: {error}"
            live = self._live[session_id]
            await until_store_answers(lambda: live.end(pb.SESSION_STATE_FAILED, message))
            raise

    async def _earlier(self, request: pb.OpenSessionRequest) -> pb.Session | None:
        for tenant in request_id_owners(request.tenant) if request.request_id else ():
            if stored := await self._database.run(store.by_request_id, tenant, request.request_id):
                session = stored.session
                first = pb.OpenSessionRequest.FromString(
                    await self._database.run(store.part, stored.number, store.REQUEST)
                )
                if any(getattr(first, part) != getattr(request, part) for part in ("problem", "overrides", "settings")):
                    raise RequestIdTakenError(
                        f"the request id {quoted(request.request_id)} belongs to session {session.id}, which has "
                        "another problem or other settings. Use a new request id."
                    )
                return live.described() if (live := self.live(session.id)) else session
        return None

    def _lack_of_room(self, tenant: str, size: int, memory: int) -> str | None:
        own = {session_id: live for session_id, live in self._live.items() if live.durable.session.tenant == tenant}
        limit = self._quotas.of(tenant).max_sessions
        if len(own) >= limit:
            return f"the limit of {limit:,} open sessions{whose(tenant)} is reached. Close one, or raise the limit."
        if size + sum(self._sizes[session_id] for session_id in own) > MAX_HELD_BYTES:
            return f"the open sessions{whose(tenant)} have {MAX_HELD_BYTES >> 20} MiB of problems. Close one."
        if not self._reader.fits(memory, sum(counted(live.memory) for live in own.values())):
            return (
                f"the problems of the open sessions{whose(tenant)} would take more than "
                f"{self._reader.budget >> 20} MiB of memory. Close one, or raise --problem-memory."
            )
        return None

    async def _accept(self, request: pb.OpenSessionRequest, work: SessionWork) -> pb.Session:
        problem, control, memory = work
        data = canonical(request)
        self._metrics.common.meet(request.tenant)
        if refusal := self._lack_of_room(request.tenant, len(data), memory):
            self._metrics.common.count_refusal(request.tenant)
            raise NoRoomError(refusal)
        session = pb.Session(
            id=secrets.token_hex(8),
            request_id=request.request_id,
            tenant=request.tenant,
            name=problem.name[:_LONGEST_NAME],
            state=pb.SESSION_STATE_OPENING,
            idle_timeout_s=request.idle_timeout_s or self._settings.session_idle,
            step_timeout_s=_with_grace(control.deadline) if control.deadline else self._settings.step_timeout,
        )
        session.create_time.FromNanoseconds(time.time_ns())
        session.update_time.CopyFrom(session.create_time)
        number = await self._database.run_durably(store.insert, session, data)
        log.info("session opening", session_id=session.id, request_id=session.request_id, name=session.name)
        read: asyncio.Future[SessionWork] = asyncio.Future()
        read.set_result(work)
        self._adopt(DurableSession(self._database, store.StoredSession(number, session), [], b""), read, len(data))
        return session

    def _adopt(self, durable: DurableSession, work: asyncio.Future[SessionWork], size: int) -> None:
        self._metrics.common.meet(durable.session.tenant)
        session_id = durable.session.id

        def forget(_: object) -> None:
            del self._live[session_id], self._sizes[session_id]
            if durable.ended:
                state = pb.SessionState.Name(durable.session.state).removeprefix("SESSION_STATE_").lower()
                log.info("session ended", session_id=session_id, state=state, steps=durable.session.steps)

        live = self._live[session_id] = LiveSession(durable, work, self._session_scheduler, self._metrics)
        self._sizes[session_id] = size
        live.task.add_done_callback(forget)


def _with_grace(deadline: float) -> float:
    """A controller that gives up at its deadline has read the measurements, so its move is worth a short wait."""
    return deadline + 0.1 * max(deadline, 1.0)
