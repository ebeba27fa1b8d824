"""Leadership: which replica may use a store on PostgreSQL.

One row names the *holder* of the present *term*, which proves that it lives by counting beats there. A standby takes
over when the count has stood still for long enough by its own clock, so no two clocks are ever compared.

Safety does not rest on those times, but on a fence. Each transaction of a leader takes a shared lock on the row's
table, and then checks that it is still the holder. A takeover needs that lock to itself. So a transaction either ends
before the new leader reads anything, or finds that it is deposed.

A leader that loses a connection cannot tell what became of its last commits. It ends its term, and whoever leads next,
itself included, starts from what the store holds.
"""

import asyncio
import math
import secrets
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress
from typing import NamedTuple, TypeVar

import psycopg
import structlog

from krausen.base.errors import InputError
from krausen.rpc.serving.address import Address, parse_address
from krausen_coordinator.store.database import Database, Sql, StoreError
from krausen_coordinator.store.postgres import (
    PostgresConnection,
    PostgresLink,
    PostgresSql,
    PostgresUrl,
    known_version,
    make_tables,
    migrate,
    reason_of,
)
from krausen_coordinator.store.schema import POSTGRES_MIGRATIONS

T = TypeVar("T")

_BEAT_SECONDS = 0.25
_LOOK_SECONDS = 0.2
# How long a leader may be silent while the server still has its connection, as when it is frozen or cut off.
LEASE_SECONDS = 6.0
# And how long once that connection has closed. After a restart of the server, this lets the leader come back first.
_GONE_SECONDS = 0.8
# A leader's transaction, with its wait for those before it, and a takeover with its migrations.
_TRANSACTION_SECONDS = 300.0
_FIRST_CONTACT_SECONDS = 10.0
_RESIGN_SECONDS = 2.0
_LOG_SECONDS = 10.0
# What the server says when trying again will not help. A failure to connect has no error code.
_HOPELESS = ("authentication failed", "no password supplied", "does not exist", "permission denied")

_READ_RECORD = """
    SELECT holder, address, beats, version,
        EXISTS (SELECT FROM pg_stat_activity WHERE pid = backend), server_start = pg_postmaster_start_time()
    FROM leadership
"""
_CLAIM = """
    UPDATE leadership
    SET holder = %s, address = %s, backend = pg_backend_pid(), server_start = pg_postmaster_start_time()
    WHERE holder IS NOT DISTINCT FROM %s AND beats = %s
"""
_END_BLOCKERS = """
    SELECT pg_terminate_backend(pid) FROM pg_locks
    WHERE relation = 'leadership'::regclass AND mode IN ('RowShareLock', 'RowExclusiveLock', 'ExclusiveLock')
        AND granted AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
        AND EXISTS (SELECT FROM leadership WHERE holder IS NOT DISTINCT FROM %s AND beats = %s)
"""

log = structlog.get_logger()


class LeaderRecord(NamedTuple):
    """The row, and what the server knows of its holder."""

    holder: str | None
    address: str | None
    beats: int
    version: int
    is_connected: bool
    # Whether the server has run without a restart since the term began.
    is_same_server: bool | None

    @property
    def patience(self) -> float:
        """How long the row must stay as it is before its holder counts as lost."""
        if self.holder is None:
            return 0.0
        return LEASE_SECONDS if self.is_connected else _GONE_SECONDS


def read_record(connection: PostgresConnection) -> LeaderRecord:
    record = LeaderRecord(*connection.execute(_READ_RECORD).fetchall()[0])
    known_version(record.version)
    return record


class _DeposedError(Exception):
    """Another replica holds the term."""


class FencedDatabase(Database):
    """The store during one term."""

    def __init__(self, url: PostgresUrl, holder: str) -> None:
        super().__init__()
        self._link = PostgresLink(url)
        self._holder = holder

    async def shrink(self) -> None:
        """The server's autovacuum does this."""

    def free_bytes(self) -> float:
        return math.nan

    def give_up(self, reason: str) -> None:
        if not self.lost.is_set():
            log.warning("no longer the leader", reason=reason)
        self.close()

    def close(self) -> None:
        self.lost.set()
        self._link.close()

    async def _transact(self, transaction: Callable[[Sql], T], *, durable: bool) -> T:
        try:
            return await self._link.call(lambda link: self._fenced(link, transaction, durable), _TRANSACTION_SECONDS)
        except psycopg.IntegrityError:
            raise
        except _DeposedError:
            self.give_up("another replica has taken over")
        except psycopg.Error as error:
            if not (self._link.is_broken or isinstance(error, psycopg.errors.ReadOnlySqlTransaction)):
                raise StoreError(f"the coordinator cannot use its store: {reason_of(error)}.") from error
            self.give_up(reason_of(error))
        raise StoreError("this coordinator has lost its store, or the lead. Its work goes on under the next leader.")

    def _fenced(self, connection: PostgresConnection, transaction: Callable[[Sql], T], durable: bool) -> T:
        relaxed = "" if durable else "SET LOCAL synchronous_commit = off;"
        try:
            # One round trip. The last statement sees all that was committed before the lock was granted.
            fence = connection.execute(
                f"BEGIN; {relaxed} LOCK TABLE leadership IN ROW SHARE MODE; SELECT holder FROM leadership"
            )
            while fence.nextset():
                pass
            if fence.fetchone() != (self._holder,):
                raise _DeposedError
            value = transaction(PostgresSql(connection))
            connection.commit()
        except BaseException:
            with suppress(psycopg.Error):
                connection.rollback()
            raise
        return value


class LeaderTerm(NamedTuple):
    database: Database
    # Whether the last leader died while the server ran on, so that a job of its may be to blame.
    follows_crash: bool


class Election:
    """One replica's part in the election. `address_for` gives its address from that of its connection to the server."""

    def __init__(self, url: PostgresUrl, address_for: Callable[[str], Address]) -> None:
        self._url = url
        self._address_for = address_for
        self._link = PostgresLink(url)
        # That of its present or last term.
        self._holder = ""
        self._logged = -math.inf
        # Whether it reaches the store, and so could lead.
        self.is_fit = False

    async def join(self) -> None:
        """Make the first contact, and the tables if there are none. Raises `InputError` if that cannot be done."""
        began = time.monotonic()
        while True:
            try:
                await self._link.call(make_tables, _FIRST_CONTACT_SECONDS)
                await self._link.call(read_record, LEASE_SECONDS)
                self.is_fit = True
                return
            except InputError as error:
                raise InputError(error.reason, origin=str(self._url)) from None
            except psycopg.Error as error:
                reason = reason_of(error)
                if time.monotonic() - began > _FIRST_CONTACT_SECONDS or any(words in reason for words in _HOPELESS):
                    remedy = "Check the URL, that the server runs, and that the user may create tables."
                    raise InputError(f"cannot open the store: {reason}. {remedy}", origin=str(self._url)) from None
                await self._reconnect_later(error)

    def close(self) -> None:
        self._link.close()

    async def stand_by(self, on_leader: Callable[[Address | None], None]) -> LeaderTerm:
        """Wait until this replica leads. `on_leader` is told, again and again, where the leader is."""
        seen = None
        since = 0.0
        while True:
            try:
                record = await self._link.call(read_record, LEASE_SECONDS)
                self.is_fit = True
                if record != seen:
                    seen = record
                    since = time.monotonic()
                is_own = record.holder == self._holder
                if is_own or time.monotonic() - since >= record.patience:
                    if term := await self._take_over(record, is_own=is_own):
                        return term
                else:
                    address = parse_address(record.address or "")
                    on_leader(None if address == self._address_for(self._link.local_host()) else address)
                await asyncio.sleep(_LOOK_SECONDS)
            except psycopg.Error as error:
                # Time in which the server could not be asked is no evidence against the leader.
                seen = None
                await self._reconnect_later(error)

    @asynccontextmanager
    async def leading(self, term: LeaderTerm) -> AsyncIterator[None]:
        """Keep the lead while the block runs, if that can be done, and hand it on afterwards."""
        assert isinstance(term.database, FencedDatabase)
        beating = asyncio.create_task(self._beat(term.database))
        with closing(term.database):
            try:
                yield
            finally:
                beating.cancel()
            if not term.database.lost.is_set():
                with suppress(psycopg.Error):
                    await self._link.call(self._resign, _RESIGN_SECONDS)

    async def _take_over(self, record: LeaderRecord, *, is_own: bool) -> LeaderTerm | None:
        holder = secrets.token_hex(16)
        address = str(self._address_for(self._link.local_host()))
        # Only a migration makes a claim take long.
        seconds = LEASE_SECONDS if record.version == len(POSTGRES_MIGRATIONS) else _TRANSACTION_SECONDS
        if not await self._link.call(lambda link: _claim(link, record, holder, address), seconds):
            return None
        self._holder = holder
        died = record.holder is not None and not (is_own or record.is_connected) and bool(record.is_same_server)
        log.info("leading", address=address, after=record.address)
        return LeaderTerm(FencedDatabase(self._url, holder), follows_crash=died)

    async def _beat(self, database: FencedDatabase) -> None:
        """The event loop paces this, so a leader whose loop is stuck is deposed."""
        try:
            while await self._link.call(self._count_beat, LEASE_SECONDS):
                await asyncio.sleep(_BEAT_SECONDS)
            database.give_up("another replica has taken over")
        except psycopg.Error as error:
            self.is_fit = False
            database.give_up(reason_of(error))

    def _count_beat(self, connection: PostgresConnection) -> bool:
        # A beat need not wait for a busy disk.
        query = """
            UPDATE leadership SET beats = beats + 1 WHERE holder = %s
            RETURNING set_config('synchronous_commit', 'off', true)
        """
        return connection.execute(query, (self._holder,)).rowcount > 0

    def _resign(self, connection: PostgresConnection) -> None:
        connection.execute("UPDATE leadership SET holder = NULL, address = NULL WHERE holder = %s", (self._holder,))

    async def _reconnect_later(self, error: psycopg.Error) -> None:
        if time.monotonic() - self._logged > _LOG_SECONDS:
            self._logged = time.monotonic()
            log.error("cannot reach the store", store=str(self._url), reason=reason_of(error))
        self.is_fit = False
        self._link.close()
        self._link = PostgresLink(self._url)
        await asyncio.sleep(_LOOK_SECONDS)


def _claim(connection: PostgresConnection, record: LeaderRecord, holder: str, address: str) -> bool:
    """Take the term, unless the row has changed since it was read as `record`."""
    try:
        with connection.transaction():
            connection.execute("SET LOCAL lock_timeout = '500ms'; LOCK TABLE leadership IN EXCLUSIVE MODE")
            if not connection.execute(_CLAIM, (holder, address, record.holder, record.beats)).rowcount:
                return False
            connection.execute("SET LOCAL lock_timeout = 0")
            migrate(connection)
            return True
    except psycopg.errors.LockNotAvailable:
        # A leader that froze within a transaction would keep its lock for good.
        if record.holder is not None:
            connection.execute(_END_BLOCKERS, (record.holder, record.beats))
        return False
