"""Copies of a whole store: a backup of one that is in use, and a move from one place or kind to another.

Rows are copied with their checksums and are not read, so damage is neither hidden nor in the way.
"""

import os
import shutil
import sqlite3
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psycopg

from krausen.base.errors import InputError
from krausen_coordinator.store import sqlite
from krausen_coordinator.store.database import Sql, marks
from krausen_coordinator.store.leadership import read_record
from krausen_coordinator.store.postgres import (
    PostgresConnection,
    PostgresSql,
    PostgresUrl,
    has_tables,
    make_tables,
    migrate,
    reason_of,
    stored_version,
)
from krausen_coordinator.store.schema import COUNTERS, PAYLOADS, POSTGRES_MIGRATIONS, TABLES

if TYPE_CHECKING:
    from krausen_coordinator.store.places import StorePlace

STANDARD_OUTPUT = Path("-")
# A row can take 16 MiB.
_ROWS_AT_ONCE = 16

# Gives the rows of a table, some at a time.
_Source = Callable[[str], Iterator[list[Any]]]


def copy_store(source: "StorePlace", target: "StorePlace") -> dict[str, int]:
    """Copy a store that is not in use into an empty one, wholly or not at all. Gives the rows of each table."""
    with _reading(source, idle=True) as rows, _filling(target) as db:
        return _copy(rows, db)


def back_up(store: "StorePlace", file: Path) -> None:
    """Write an SQLite store that holds what `store` held at one moment. An earlier backup is replaced at the end."""
    if file != STANDARD_OUTPUT:
        sqlite.check_replaceable(file, store if isinstance(store, Path) else None)
    near = store if file == STANDARD_OUTPUT else file
    with _naming(file), _scratch_file(near if isinstance(near, Path) else None) as draft:
        if isinstance(store, Path):
            sqlite.snapshot(store, draft)
        else:
            with _reading(store, idle=False) as rows, _filling(draft) as db:
                _copy(rows, db)
        with open(draft, "r+b") as whole:
            if file == STANDARD_OUTPUT:
                shutil.copyfileobj(whole, sys.stdout.buffer)
                return
            os.fsync(whole.fileno())
        os.replace(draft, file)


def _copy(rows_of: _Source, db: Sql) -> dict[str, int]:
    if any(db.execute(f"SELECT 1 FROM {table} LIMIT 1").fetchone() for table in TABLES):
        raise InputError("the store to copy to already has jobs or sessions. It was left as it is. Name an empty one.")
    counts = dict.fromkeys(TABLES, 0)
    for table, columns in TABLES.items():
        for rows in rows_of(table):
            db.executemany(f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({marks(columns)})", rows)
            counts[table] += len(rows)
    return counts


@contextmanager
def _reading(place: "StorePlace", *, idle: bool) -> Iterator[_Source]:
    """The store as it is at one moment. It is not changed, not even by a migration."""
    with ExitStack() as held:
        with _naming(place):
            if isinstance(place, Path):
                held.enter_context(sqlite.kept_idle(place))
                # The migrations then change only the copy.
                copy = held.enter_context(_scratch_file(place))
                sqlite.snapshot(place, copy)
                db = held.enter_context(sqlite.open_store(copy))
                cursor: Callable[[], Any] = db.cursor
                binary = "CAST({} AS BLOB)"
            else:
                connection = held.enter_context(closing(place.connect()))
                _begin_snapshot(connection, idle=idle)
                cursor = lambda: connection.cursor("rows", binary=True)  # noqa: E731
                binary = "{}"

        def rows_of(table: str) -> Iterator[list[Any]]:
            columns = [binary.format(name) if (table, name) in PAYLOADS else name for name in TABLES[table]]
            with _naming(place), closing(cursor()) as rows:
                rows.execute(f"SELECT {', '.join(columns)} FROM {table}")
                while some := rows.fetchmany(_ROWS_AT_ONCE):
                    yield some

        yield rows_of


def _begin_snapshot(connection: PostgresConnection, *, idle: bool) -> None:
    if not has_tables(connection):
        raise InputError("there is no store in this database.")
    if stored_version(connection) < len(POSTGRES_MIGRATIONS):
        raise InputError("an older release wrote this store. Copy it with that release, or let this one lead it first.")
    if idle:
        _check_leaderless(connection)
    connection.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")


@contextmanager
def _filling(place: "StorePlace") -> Iterator[Sql]:
    """A store within one transaction, during which no coordinator can use it."""
    with _naming(place):
        if isinstance(place, Path):
            with sqlite.open_store(place) as db, db:
                db.execute("BEGIN")
                yield db
            return
        with closing(place.connect()) as connection:
            make_tables(connection)
            _check_leaderless(connection)
            with connection.transaction():
                connection.execute("LOCK TABLE leadership IN EXCLUSIVE MODE")
                # This deposes a leader that came after the check, and knows of no jobs.
                connection.execute("UPDATE leadership SET holder = NULL, address = NULL")
                migrate(connection)
                yield PostgresSql(connection)
                for table, column in COUNTERS.items():
                    counter = f"pg_get_serial_sequence('{table}', '{column}')"
                    connection.execute(f"SELECT setval({counter}, max({column})) FROM {table}")


def _check_leaderless(connection: PostgresConnection) -> None:
    before = read_record(connection)
    if before.holder is not None and not before.is_connected:
        time.sleep(before.patience)
    if before.holder is not None and (before.is_connected or read_record(connection) != before):
        raise InputError(f"the coordinator at {before.address} is using this store. Stop all of its replicas first.")


@contextmanager
def _scratch_file(near: Path | None) -> Iterator[Path]:
    """A name in a private folder, on the same file system as `near` if that can be written."""
    folder = near.absolute().parent if near else None
    usable = folder and os.access(folder, os.W_OK)
    with tempfile.TemporaryDirectory(prefix=".krausen-", dir=folder if usable else None) as scratch:
        yield Path(scratch, "store.db")


@contextmanager
def _naming(place: Path | PostgresUrl) -> Iterator[None]:
    """Turn a failure into an `InputError` that says which store it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(error.reason, origin=error.origin or str(place)) from None
    except psycopg.Error as error:
        raise InputError(f"{reason_of(error)}.", origin=str(place)) from None
    except sqlite3.Error as error:
        raise InputError(f"{error}.", origin=str(place)) from None
    except OSError as error:
        raise InputError(f"{error.strerror}.", origin=str(place)) from None
