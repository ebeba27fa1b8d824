"""The transactions on control sessions. `Database` runs them."""

import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import structlog

from krausen.rpc.v1.sessions_pb2 import SESSION_STATE_FAILED, Session
from krausen_coordinator.store.checksums import DamagedError, checksum, parsed, verify, with_checksum
from krausen_coordinator.store.database import Sql, listing_condition, marks

# The names of a session's parts. Those of its controller's state begin with STATE.
REQUEST = "request"
OPENING = "opening"
ANSWER = "answer"
STATE = "state/"
# A hash of the last call, by which a repeat is known.
DIGEST = "digest"

# What `_session_in` takes.
_COLUMNS = "number, id, tenant, request_id, state, ended, session, checksum"

log = structlog.get_logger()


class MissedCall(NamedTuple):
    """A call that was answered without the controller: a StepSessionRequest, an ApplyControlsRequest, or both."""

    sequence: int
    step: bytes | None
    given: bytes | None


class StoredSession(NamedTuple):
    number: int
    session: Session


def insert(db: Sql, session: Session, request: bytes) -> int:
    values = session.id, session.tenant, session.request_id or None, session.state, *with_checksum(session)
    query = f"INSERT INTO sessions (id, tenant, request_id, state, session, checksum) VALUES ({marks(values)})"
    db.execute(query, values)
    number: int = db.execute("SELECT number FROM sessions WHERE id = ?", (session.id,)).fetchone()[0]
    save(db, number, session, {REQUEST: request})
    return number


def save(db: Sql, number: int, session: Session, parts: Mapping[str, bytes], missed: MissedCall | None = None) -> None:
    """An empty part is deleted, and so is a missed call with nothing left to tell. An ended session keeps neither."""
    ended = session.end_time.ToMicroseconds() / 1e6 if session.HasField("end_time") else None
    values = session.state, ended, *with_checksum(session), number
    db.execute("UPDATE sessions SET state = ?, ended = ?, session = ?, checksum = ? WHERE number = ?", values)
    if names := list(parts):
        db.execute(f"DELETE FROM session_parts WHERE session = ? AND name IN ({marks(names)})", (number, *names))
        rows = [(number, name, data, checksum(data)) for name, data in parts.items() if data]
        db.executemany("INSERT INTO session_parts (session, name, data, checksum) VALUES (?, ?, ?, ?)", rows)
    if missed:
        db.execute("DELETE FROM session_backlog WHERE session = ? AND sequence = ?", (number, missed.sequence))
    if missed and (missed.step or missed.given):
        row = number, *missed, checksum(missed.step, missed.given)
        db.execute(f"INSERT INTO session_backlog (session, sequence, step, given, checksum) VALUES ({marks(row)})", row)
    if ended is not None:
        db.execute("DELETE FROM session_parts WHERE session = ? AND name != ?", (number, REQUEST))
        db.execute("DELETE FROM session_backlog WHERE session = ?", (number,))


def find(db: Sql, session_id: str) -> StoredSession | None:
    row = db.execute(f"SELECT {_COLUMNS} FROM sessions WHERE id = ?", (session_id,)).fetchone()
    return _session_in(db, row) if row else None


def by_request_id(db: Sql, tenant: str, request_id: str) -> StoredSession | None:
    query = f"SELECT {_COLUMNS} FROM sessions WHERE tenant = ? AND request_id = ?"
    row = db.execute(query, (tenant, request_id)).fetchone()
    return _session_in(db, row) if row else None


def part(db: Sql, number: int, name: str) -> bytes:
    """Empty if there is none."""
    return _parts(db, number, "name = ?", [name]).get(name, b"")


def state(db: Sql, number: int, keys: Sequence[str] = ()) -> dict[str, bytes]:
    """These keys of the controller's snapshot, or else all."""
    names = [STATE + key for key in keys]
    condition = f"name IN ({marks(names)})" if names else "name LIKE ?"
    found = _parts(db, number, condition, names or [f"{STATE}%"])
    return {name.removeprefix(STATE): data for name, data in found.items()}


def backlog(db: Sql, number: int) -> list[MissedCall]:
    query = "SELECT sequence, step, given, checksum FROM session_backlog WHERE session = ? ORDER BY sequence"
    calls = []
    for sequence, step, given, expected in db.execute(query, (number,)).fetchall():
        verify("backlog", expected, step, given)
        calls.append(MissedCall(sequence, step, given))
    return calls


def unended(db: Sql) -> list[StoredSession]:
    """After a restart: the sessions that go on, oldest first."""
    rows = db.execute(f"SELECT {_COLUMNS} FROM sessions WHERE ended IS NULL ORDER BY number").fetchall()
    found = [_session_in(db, row, unattended=True) for row in rows]
    return [stored for stored in found if not stored.session.HasField("end_time")]


def page(db: Sql, before: int, states: Collection[int], tenant: str | None, size: int) -> list[StoredSession]:
    """The newest sessions with a number below `before`."""
    condition, values = listing_condition(before, states, tenant)
    query = f"SELECT {_COLUMNS} FROM sessions WHERE {condition} ORDER BY number DESC LIMIT ?"
    return [_session_in(db, row) for row in db.execute(query, (*values, size)).fetchall()]


def delete_ended(db: Sql, before: float) -> None:
    db.execute("DELETE FROM sessions WHERE ended < ?", (before,))


def _parts(db: Sql, number: int, condition: str, values: Sequence[str]) -> dict[str, bytes]:
    query = f"SELECT name, data, checksum FROM session_parts WHERE session = ? AND {condition} ORDER BY name"
    rows = db.execute(query, (number, *values)).fetchall()
    for name, data, expected in rows:
        verify(name.partition("/")[0], expected, data)
    return {name: data for name, data, _ in rows}


def _session_in(db: Sql, row: Sequence[Any], *, unattended: bool = False) -> StoredSession:
    """As for a job: a damaged description fails the session, unless a live one will write it anew."""
    number, session_id, tenant, request_id, state, ended, data, expected = row
    try:
        return StoredSession(number, parsed(Session, "description", data, expected))
    except DamagedError as error:
        session = Session(id=session_id, tenant=tenant, request_id=request_id, state=state)
        if ended is not None or unattended:
            log.error("session lost", session_id=session_id, reason=str(error))
            session.state = SESSION_STATE_FAILED
            session.message = str(error)
            session.end_time.FromNanoseconds(time.time_ns())
            save(db, number, session, {})
        return StoredSession(number, session)
