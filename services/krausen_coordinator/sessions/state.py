"""A session's durable state: what is on the disk, and the backlog of calls that its controller has yet to hear of."""

import asyncio
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from krausen.rpc.solver.session_messages import Parts
from krausen.rpc.v1 import sessions_pb2 as pb
from krausen_coordinator.sessions.checks import Call
from krausen_coordinator.store import sessions as store
from krausen_coordinator.store.database import Database
from krausen_coordinator.store.sessions import MissedCall


@dataclass(eq=False)
class PendingStep:
    """A step that a client waits for. It is not on the disk."""

    request: pb.StepSessionRequest
    digest: bytes
    arrived: float
    settled: asyncio.Event = field(default_factory=asyncio.Event)
    # Once it is settled: the stored move, or why it could not be stored, or else why no controller survives it.
    outcome: pb.Move | Exception | str | None = None

    def settle(self, outcome: pb.Move | Exception | str) -> None:
        self.outcome = outcome
        self.settled.set()


class DurableSession:
    """One session in the store.

    Hold `lock` from deciding on a change until it is written. A write that fails changes nothing here.
    """

    def __init__(
        self, database: Database, stored: store.StoredSession, backlog: list[MissedCall], digest: bytes
    ) -> None:
        self._database = database
        self._number, self.session = stored
        self.lock = asyncio.Lock()
        self.backlog = deque(backlog)
        self.digest = digest
        self.pending: PendingStep | None = None

    @property
    def ended(self) -> bool:
        return self.session.HasField("end_time")

    def draft(self) -> pb.Session:
        session = pb.Session()
        session.CopyFrom(self.session)
        return session

    async def part(self, name: str) -> bytes:
        return await self._database.run(store.part, self._number, name)

    async def state(self, keys: Sequence[str] = ()) -> Parts:
        """These keys of the controller's snapshot, or else all."""
        return await self._database.run(store.state, self._number, keys)

    async def opened(self, opening: bytes, state: Parts) -> None:
        session = self.draft()
        session.state = pb.SESSION_STATE_OPEN
        await self._write(session, {store.OPENING: opening} | _named(state))

    async def answered(
        self,
        session: pb.Session,
        call: Call,
        digest: bytes,
        move: pb.Move | None,
        state: Parts,
        missed: MissedCall | None,
    ) -> None:
        """A call, and what came of it: the controller's new state, or a note for the controller to hear of later."""
        session.sequence = call.sequence
        session.time = call.time
        session.update_time.FromNanoseconds(time.time_ns())
        if move:
            session.steps += 1
            session.missed_deadlines += move.missed_deadline
        parts = {store.DIGEST: digest, store.ANSWER: move.SerializeToString() if move else b""}
        await self._write(session, parts | _named(state), missed)
        self.digest = digest
        if missed:
            self.backlog.append(missed)

    async def caught_up(self, session: pb.Session, state: Parts, rest: MissedCall) -> None:
        """The controller has heard of the oldest missed call, but for `rest`."""
        await self._write(session, _named(state), rest)
        self.backlog.popleft()
        if rest.step or rest.given:
            self.backlog.appendleft(rest)

    async def end(self, state: "pb.SessionState.ValueType", message: str = "", *, bad_input: bool = False) -> None:
        session = self.draft()
        session.state = state
        session.message = message
        session.bad_input = bad_input
        session.end_time.FromNanoseconds(time.time_ns())
        await self._write(session, {})
        self.backlog.clear()

    async def _write(self, session: pb.Session, parts: Mapping[str, bytes], missed: MissedCall | None = None) -> None:
        await self._database.run_durably(store.save, self._number, session, parts, missed)
        self.session = session


def _named(state: Parts) -> dict[str, bytes]:
    return {store.STATE + key: data for key, data in state.items()}
