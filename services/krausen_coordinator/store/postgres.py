"""A store on PostgreSQL: its URL, a connection that can be given up at any moment, and its tables' version."""

import asyncio
import os
import re
import socket
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict

from krausen.base.errors import InputError
from krausen_coordinator.store.database import Rows
from krausen_coordinator.store.schema import LEADERSHIP_TABLE, POSTGRES_MIGRATIONS

T = TypeVar("T")
PostgresConnection = psycopg.Connection[Any]

_CONNECT_SECONDS = 3
# The advisory lock under which the first replica makes the tables.
_CREATION_LOCK = int.from_bytes(b"KRSN")


class PostgresUrl:
    """Where a store is. As text, it leaves the password out."""

    def __init__(self, url: str) -> None:
        try:
            self._given = conninfo_to_dict(url)
        except (psycopg.Error, ValueError):
            # The library's message would quote the URL.
            self._given = {"host": "@"}
        # A password with a bare @ or / spills into these parts, which messages show.
        if any("@" in str(self._given.get(part, "")) for part in ("host", "port", "dbname")):
            raise InputError(
                "this is not a PostgreSQL URL. Write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with only libpq's "
                "parameters after a ?, and with any @, /, ? or % in the password as %40, %2F, %3F or %25."
            )

    def __str__(self) -> str:
        port = f":{self._given['port']}" if "port" in self._given else ""
        return f"postgresql://{self._given.get('host', '')}{port}/{self._given.get('dbname', '')}"

    def connect(self) -> PostgresConnection:
        usual = {
            "connect_timeout": os.environ.get("PGCONNECT_TIMEOUT", _CONNECT_SECONDS),
            "application_name": "krausen-coordinator",
            # Of several hosts, take the primary.
            "target_session_attrs": "read-write",
        }
        settings: dict[str, Any] = usual | self._given | {"client_encoding": "UTF8"}
        connection = psycopg.connect(autocommit=True, **settings)
        try:
            # A server's own defaults must weaken neither what an acknowledgement means nor the fence.
            connection.execute(
                "SET default_transaction_isolation = 'read committed'; "
                "SELECT set_config('synchronous_commit', 'on', false) "
                "WHERE current_setting('synchronous_commit') = 'off'"
            )
        except BaseException:
            connection.close()
            raise
        return connection


class PostgresSql:
    """A connection as the store's `Sql`."""

    def __init__(self, connection: PostgresConnection) -> None:
        self._connection = connection

    def execute(self, statement: str, values: Sequence[Any] = (), /) -> Rows:
        return self._connection.execute(statement.replace("?", "%s"), _storable(values), binary=True)

    def executemany(self, statement: str, rows: Iterable[Sequence[Any]], /) -> None:
        self._connection.cursor().executemany(statement.replace("?", "%s"), map(_storable, rows))


def _storable(values: Sequence[Any]) -> list[Any]:
    """PostgreSQL's text cannot hold the NUL that a client's id may have."""
    return [value.replace("\0", "\ufffd") if isinstance(value, str) else value for value in values]


class PostgresLink:
    """One connection, on a thread of its own. Once it has broken or been closed, it stays so."""

    def __init__(self, url: PostgresUrl) -> None:
        self._url = url
        self._thread = ThreadPoolExecutor(1, "store")
        self._connection: PostgresConnection | None = None
        # A second handle on the connection's socket, by which another thread can end a call that hangs.
        self._socket: socket.socket | None = None
        self._closed = False

    @property
    def is_broken(self) -> bool:
        return self._closed or self._connection is None or self._connection.closed

    def local_host(self) -> str:
        """This machine's address, as the server reaches it."""
        place = self._socket.getsockname() if self._socket else None
        return str(place[0]) if isinstance(place, tuple) else "localhost"

    async def call(self, work: Callable[[PostgresConnection], T], seconds: float) -> T:
        """Raises `psycopg.Error`. Having no answer within `seconds` breaks the connection."""
        if self._closed:
            raise psycopg.OperationalError("the connection is closed")
        try:
            async with asyncio.timeout(seconds):
                return await asyncio.get_running_loop().run_in_executor(self._thread, self._work_on, work)
        except TimeoutError:
            self.close()
            raise psycopg.OperationalError(f"no answer within {seconds:g} s") from None

    def close(self) -> None:
        """It waits for nothing. A call that is under way fails."""
        if not self._closed:
            self._closed = True
            if self._socket:
                with suppress(OSError):
                    self._socket.shutdown(socket.SHUT_RDWR)
            self._thread.submit(self._release)
            self._thread.shutdown(wait=False)

    def _work_on(self, work: Callable[[PostgresConnection], T]) -> T:
        if self._connection is None and not self._closed:
            self._connection = self._url.connect()
            self._socket = socket.socket(fileno=socket.dup(self._connection.fileno()))
        if self._connection is None or self._closed:
            raise psycopg.OperationalError("the connection is closed")
        return work(self._connection)

    def _release(self) -> None:
        for held in (self._connection, self._socket):
            if held:
                held.close()


def reason_of(error: psycopg.Error) -> str:
    """The first line of an error, without its preamble."""
    line = str(error).strip().partition("\n")[0]
    return re.sub(r"^.*(failed|FATAL): +", "", line).rstrip(".")


def has_tables(connection: PostgresConnection) -> bool:
    query = "SELECT 1 FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'leadership'"
    return connection.execute(query).fetchone() is not None


def make_tables(connection: PostgresConnection) -> None:
    """Make a new store, unless there is one."""
    if has_tables(connection):
        return
    try:
        with connection.transaction():
            connection.execute("SELECT pg_advisory_xact_lock(%s)", (_CREATION_LOCK,))
            if not has_tables(connection):
                connection.execute(LEADERSHIP_TABLE)
                migrate(connection)
    except psycopg.errors.DuplicateTable as error:
        raise InputError(
            f"this database has another program's tables ({reason_of(error)}). It was left as it is. "
            "Give the store a database or a schema of its own."
        ) from None


def migrate(connection: PostgresConnection) -> None:
    """Bring the tables up to date, within the caller's transaction."""
    for migration in POSTGRES_MIGRATIONS[stored_version(connection) :]:
        connection.execute(migration)
    connection.execute("UPDATE leadership SET version = %s", (len(POSTGRES_MIGRATIONS),))


def stored_version(connection: PostgresConnection) -> int:
    return known_version(connection.execute("SELECT version FROM leadership").fetchall()[0][0])


def known_version(version: int) -> int:
    if version > len(POSTGRES_MIGRATIONS):
        raise InputError(
            f"this store has version {version}, and this release knows versions up to {len(POSTGRES_MIGRATIONS)}. "
            "It was left as it is. Use the newer release that wrote it."
        )
    return version
