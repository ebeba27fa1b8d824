"""`LiveSession`: an unfinished session. It takes calls one at a time, and answers each once it is on the disk."""

import asyncio
import time
from contextlib import suppress
from typing import NamedTuple

from krausen.control.boluses import settable_constants
from krausen.control.settings import ControlSettings
from krausen.problem.model import Problem
from krausen.rpc.messages.mapping import to_message
from krausen.rpc.messages.sessions import why_not_open
from krausen.rpc.reserve import Reserve, given_by, reserve_to_message
from krausen.rpc.solver.session_messages import snapshot_text
from krausen.rpc.v1 import sessions_pb2 as pb
from krausen_coordinator.engine.session_scheduler import SessionPlacement, SessionScheduler
from krausen_coordinator.engine.solvers.connection import Workload
from krausen_coordinator.errors import BehindError, NoRoomError, NotOpenError, OutOfTurnError, StoppingError
from krausen_coordinator.sessions import checks
from krausen_coordinator.sessions.driver import MOST_TRIES, SessionDriver
from krausen_coordinator.sessions.fallback import RESERVE_KEYS, reserve_of
from krausen_coordinator.sessions.metrics import SessionMetrics
from krausen_coordinator.sessions.state import DurableSession, PendingStep
from krausen_coordinator.store import sessions as store
from krausen_coordinator.store.checksums import DamagedError

MOST_BACKLOG_CALLS = 10_000
MOST_BACKLOG_BYTES = 4 * 2**20


class SessionWork(NamedTuple):
    """What a session's request says, once it is read."""

    problem: Problem
    settings: ControlSettings
    # What that takes, in bytes.
    memory: int


class LiveSession:
    """After a restart its `work` is still being read, and only the calls that need that wait for it."""

    def __init__(
        self,
        durable: DurableSession,
        work: asyncio.Future[SessionWork],
        session_scheduler: SessionScheduler,
        metrics: SessionMetrics,
    ) -> None:
        self.durable = durable
        self.work = work
        self._metrics = metrics
        self._placement = SessionPlacement(Workload(durable.session.id, durable.session.tenant, session=True))
        self._driver = SessionDriver(durable, self._placement, session_scheduler, metrics)
        self._turn = asyncio.Lock()
        # By this process's clock, so that time when the coordinator is down does not count as idle.
        self._used = time.monotonic()
        session_scheduler.add(self._placement)
        self.task = asyncio.create_task(self._driver.run())

        def leave(_: object) -> None:
            session_scheduler.remove(self._placement)
            work.cancel()
            self._driver.opening_over.set()

        self.task.add_done_callback(leave)

    @property
    def is_idle(self) -> bool:
        return not self._turn.locked() and time.monotonic() - self._used > self.durable.session.idle_timeout_s

    @property
    def memory(self) -> int:
        """What its work takes, as far as that is read."""
        is_read = self.work.done() and not self.work.cancelled() and not self.work.exception()
        return self.work.result().memory if is_read else 0

    def described(self) -> pb.Session:
        session = self.durable.draft()
        solver = self._placement.solver
        if not self.durable.ended:
            session.backlog = len(self.durable.backlog)
            session.solver = solver.name if solver else ""
            session.message = self._driver.last_failure
        return session

    async def wait_until_opened(self, seconds: float) -> None:
        if self.durable.session.state == pb.SESSION_STATE_OPENING:
            await _wait(self._driver.opening_over, seconds)

    async def step(self, request: pb.StepSessionRequest) -> pb.Move:
        arrived = time.perf_counter()
        is_late = request.late
        request.ClearField("late")
        digest = checks.digest_of(request)
        durable = self.durable
        problem = (await self._read_work()).problem
        async with self._turn:
            if self._is_repeat(problem, request, digest):
                return pb.Move.FromString(await durable.part(store.ANSWER))
            pending = PendingStep(request, digest, arrived)
            if not is_late:
                durable.pending = pending
                self._driver.wake()
                await _wait(pending.settled, arrived + durable.session.step_timeout_s - time.perf_counter())
            async with durable.lock:
                durable.pending = None
                try:
                    if isinstance(pending.outcome, Exception):
                        raise pending.outcome
                    move = (
                        pending.outcome
                        if isinstance(pending.outcome, pb.Move)
                        else await self._fall_back(problem, pending)
                    )
                finally:
                    self._driver.wake()
            self._used = time.monotonic()
        self._metrics.count_step(move, time.perf_counter() - arrived)
        return move

    async def apply(self, request: pb.ApplyControlsRequest) -> None:
        digest = checks.digest_of(request)
        durable = self.durable
        problem = (await self._read_work()).problem
        async with self._turn, durable.lock:
            if not self._is_repeat(problem, request, digest):
                checks.check_given(problem, request)
                await self._postpone(
                    request, digest, None, store.MissedCall(request.sequence, None, checks.canonical(request))
                )
                self._driver.wake()

    async def snapshot(self) -> str:
        async with self.durable.lock:
            self._check_open()
            if behind := len(self.durable.backlog):
                raise BehindError(f"the controller has yet to be told of {behind} calls, which takes a solver.")
            return snapshot_text(await self.durable.state())

    async def reserve(self) -> pb.Reserve | None:
        """For the client of an open session that has a deadline."""
        work = await self._read_work()
        async with self.durable.lock:
            if work.settings.deadline and self.durable.session.state == pb.SESSION_STATE_OPEN:
                return reserve_to_message(await self._reserve(work.problem))
        return None

    async def end(self, state: "pb.SessionState.ValueType", message: str = "") -> None:
        durable = self.durable
        async with durable.lock:
            if not durable.ended:
                await durable.end(state, message)
            self.stop(NotOpenError(why_not_open(durable.session)))

    def stop(self, refusal: Exception) -> None:
        """A step that waits gets `refusal`, and has not happened."""
        self.task.cancel()
        if self.durable.pending:
            self.durable.pending.settle(refusal)

    async def _read_work(self) -> SessionWork:
        await asyncio.wait([self.work])
        if self.work.cancelled() or self.work.exception():
            self._check_open()
            raise StoppingError
        return self.work.result()

    async def _reserve(self, problem: Problem) -> Reserve:
        """Hold the lock. Without a sound state there is no move to give, so damage ends the session."""
        durable = self.durable
        try:
            return await asyncio.to_thread(
                reserve_of, problem, await durable.state(RESERVE_KEYS), list(durable.backlog)
            )
        except DamagedError as error:
            await durable.end(pb.SESSION_STATE_FAILED, str(error))
            self.task.cancel()
            raise NotOpenError(why_not_open(durable.session)) from None

    def _check_open(self) -> None:
        if self.durable.session.state != pb.SESSION_STATE_OPEN:
            raise NotOpenError(why_not_open(self.durable.session))

    def _is_repeat(self, problem: Problem, call: checks.Call, digest: bytes) -> bool:
        """Whether the call repeats the last one. If not, it must be the next, and its time is checked."""
        self._check_open()
        session = self.durable.session
        self._used = time.monotonic()
        if call.sequence == session.sequence and digest == self.durable.digest:
            return True
        if call.sequence != session.sequence + 1:
            raise OutOfTurnError(
                f"this call has the sequence number {call.sequence}, and session {session.id} expects "
                f"{session.sequence + 1}. Another client may be using it. Resume it to go on from there."
            )
        call.time = checks.checked_time(problem, session, call.time)
        return False

    async def _fall_back(self, problem: Problem, pending: PendingStep) -> pb.Move:
        self._check_open()
        durable = self.durable
        request = pending.request
        late = pending.outcome is None
        cause = f"no solver answered within {durable.session.step_timeout_s:g} s"
        if not late:
            cause = f"this step broke {MOST_TRIES} controllers in a row, so its measurements are dropped"
        if last_failure := pending.outcome or self._driver.last_failure:
            cause += f" ({str(last_failure).rstrip('.')})"
        found = (await self._reserve(problem)).move(problem, request.time, cause, late=late)
        move = to_message(found, pb.Move())
        move.latency_s = time.perf_counter() - pending.arrived
        given = given_by(found, settable_constants(problem))
        given.sequence = request.sequence
        missed = store.MissedCall(
            request.sequence, checks.canonical(request) if late else None, checks.canonical(given)
        )
        await self._postpone(request, pending.digest, move, missed)
        return move

    async def _postpone(self, call: checks.Call, digest: bytes, move: pb.Move | None, missed: store.MissedCall) -> None:
        backlog = [*self.durable.backlog, missed]
        size = sum(len(each.step or b"") + len(each.given or b"") for each in backlog)
        if len(backlog) > MOST_BACKLOG_CALLS or size > MOST_BACKLOG_BYTES:
            raise NoRoomError(
                f"session {self.durable.session.id} has kept {len(backlog) - 1:,} calls for a solver, and can keep no "
                "more. This one was not taken. Add solvers, or give steps a longer deadline."
            )
        await self.durable.answered(self.durable.draft(), call, digest, move, {}, missed)


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
