"""The session driver: keeps a session's controller on a solver, tells it each call in order, and stores its state."""

import asyncio
import math
import time
from typing import Any

import structlog

from krausen.base.backoff import Backoff
from krausen.base.errors import InputError
from krausen.rpc.messages.sessions import why_not_open
from krausen.rpc.solver import session_messages as messages
from krausen.rpc.v1 import sessions_pb2 as pb
from krausen_coordinator.engine.api import SolverFailedError
from krausen_coordinator.engine.session_scheduler import SessionPlacement, SessionScheduler
from krausen_coordinator.engine.solvers.connection import Blame, Slot, SlotLostError
from krausen_coordinator.errors import NotOpenError
from krausen_coordinator.sessions.checks import canonical
from krausen_coordinator.sessions.metrics import SessionMetrics
from krausen_coordinator.sessions.state import DurableSession
from krausen_coordinator.store import sessions as store
from krausen_coordinator.store.checksums import DamagedError
from krausen_coordinator.store.database import StoreError

# A call that has broken this many workers in a row is not given to another.
MOST_TRIES = 3
# A worker that is this long past a step's timeout is taken for hung.
_HUNG_SECONDS = 600.0
_LONGEST_MESSAGE = 2000


class SessionDriver:
    """The task behind one session. It loads the controller into each new slot, and works through the backlog first."""

    def __init__(
        self,
        durable: DurableSession,
        placement: SessionPlacement,
        session_scheduler: SessionScheduler,
        metrics: SessionMetrics,
    ) -> None:
        self._durable = durable
        self._placement = placement
        self._session_scheduler = session_scheduler
        self._metrics = metrics
        self._log = structlog.get_logger().bind(session_id=durable.session.id)
        # The slot whose controller is in the stored state.
        self._warm: Slot | None = None
        self._tries = 0
        self._backoff = Backoff(0.05, 10.0)
        # Why the last slot was lost, until the controller works again.
        self.last_failure = ""
        self.opening_over = asyncio.Event()

    def wake(self) -> None:
        durable = self._durable
        busy = durable.session.state == pb.SESSION_STATE_OPENING or bool(durable.backlog or durable.pending)
        self._session_scheduler.set_busy(self._placement, busy)
        self._placement.woken.set()

    async def run(self) -> None:
        """Until it is cancelled, or the session has failed."""
        placement = self._placement
        while not self._durable.ended:
            self.wake()
            placement.woken.clear()
            if placement.slot is None or placement.slot.ended or (placement.slot is self._warm and not placement.busy):
                await placement.woken.wait()
                continue
            slot = placement.slot
            try:
                await (self._advance(slot) if slot is self._warm else self._load(slot))
            except Exception as error:
                # Its controller may be ahead of the store, so the next one starts from the store.
                slot.release()
                await self._recover(error, advancing=slot is self._warm)

    async def _load(self, slot: Slot) -> None:
        durable = self._durable
        slot.send(messages.BeginSession(await durable.part(store.REQUEST)))
        if durable.session.state == pb.SESSION_STATE_OPENING:
            opened: messages.OpenReply = await slot.call(messages.OpenController())
            async with durable.lock:
                await durable.opened(opened.opening, opened.parts)
            self._tries = 0
            self.opening_over.set()
            self._log.info("session open", solver=slot.solver.name)
        else:
            await self._call(slot, messages.RestoreController(await durable.state()))
            self._metrics.restores.inc()
            self._log.info("session restored", solver=slot.solver.name, backlog=len(durable.backlog))
        self._warm = slot
        self.last_failure = ""

    async def _advance(self, slot: Slot) -> None:
        durable = self._durable
        pending = None if durable.backlog else durable.pending
        if pending:
            call = store.MissedCall(pending.request.sequence, canonical(pending.request), None)
        else:
            call = durable.backlog[0]
        advanced: messages.AdvanceReply = await self._call(slot, messages.AdvanceController(call.step, call.given))
        async with durable.lock:
            session = durable.draft()
            error = advanced.estimation_error
            if error is not None and 0 <= error < math.inf:
                session.estimation_error = error
                self._metrics.error.observe(error)
            if pending and pending is durable.pending:
                move = pb.Move.FromString(advanced.move or b"")
                move.latency_s = time.perf_counter() - pending.arrived
                durable.pending = None
                try:
                    await durable.answered(session, pending.request, pending.digest, move, advanced.parts, None)
                except StoreError as refusal:
                    pending.settle(refusal)
                    raise
                pending.settle(move)
            elif durable.backlog and (missed := durable.backlog[0])[:2] == call[:2]:
                # If the reply came too late, the controller has yet to hear what the plant got instead.
                rest = store.MissedCall(call.sequence, None, None if call.given else missed.given)
                await durable.caught_up(session, advanced.parts, rest)
            else:
                raise StoreError("a step reached the controller but not the store.")
        self._tries = 0
        self._backoff.reset()

    async def _call(self, slot: Slot, command: object) -> Any:
        try:
            async with asyncio.timeout(self._durable.session.step_timeout_s + _HUNG_SECONDS):
                return await slot.call(command)
        except TimeoutError:
            raise SlotLostError(slot, "its worker process hangs", Blame.OWN) from None

    async def _recover(self, error: Exception, *, advancing: bool) -> None:
        if isinstance(error, SlotLostError) and error.blame is Blame.NONE:
            return
        self.last_failure = str(error)[:_LONGEST_MESSAGE]
        expected = isinstance(error, SlotLostError | SolverFailedError | InputError | StoreError | DamagedError)
        self._log.warning("session lost its controller", reason=self.last_failure, exc_info=not expected)
        own_fault = error.blame is Blame.OWN if isinstance(error, SlotLostError) else not isinstance(error, StoreError)
        try:
            if isinstance(error, DamagedError):
                return await self._fail(bad_input=False)
            if own_fault and self._durable.session.state == pb.SESSION_STATE_OPENING:
                self._tries += 1
                if self._tries >= MOST_TRIES or not isinstance(error, SlotLostError):
                    return await self._fail(bad_input=isinstance(error, InputError))
            elif own_fault and advancing:
                self._tries += 1
                if self._tries >= MOST_TRIES:
                    await self._skip_call()
        except StoreError as refusal:
            self._log.error("waiting for the store", reason=str(refusal))
        await asyncio.sleep(self._backoff.next_delay())

    async def _fail(self, *, bad_input: bool) -> None:
        async with self._durable.lock:
            await self._durable.end(pb.SESSION_STATE_FAILED, self.last_failure, bad_input=bad_input)
            if pending := self._durable.pending:
                pending.settle(NotOpenError(why_not_open(self._durable.session)))

    async def _skip_call(self) -> None:
        """One call must not cost the rest of the batch its feedback. The controller still hears what the plant had."""
        durable = self._durable
        async with durable.lock:
            if durable.backlog:
                missed = durable.backlog[0]
                rest = store.MissedCall(missed.sequence, None, missed.given if missed.step else None)
                await durable.caught_up(durable.draft(), {}, rest)
            elif pending := durable.pending:
                durable.pending = None
                pending.settle(self.last_failure)
        self._tries = 0
        self._log.error("session skipped a call", reason=self.last_failure)
