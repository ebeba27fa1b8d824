"""A store in an SQLite file: its lock, the check for damage, the migrations, and its transactions.

A file that cannot be used is left alone.
"""

import asyncio
import math
import os
import shutil
import sqlite3
import sys
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from pathlib import Path
from typing import TypeVar

from krausen.base.errors import InputError
from krausen.base.sqlite_files import sqlite_uri
from krausen_coordinator.store.checksums import checksum
from krausen_coordinator.store.database import Database, Sql, StoreError
from krausen_coordinator.store.schema import APPLICATION_ID, MIGRATIONS

T = TypeVar("T")

_MAGIC = b"SQLite format 3\0"
_HEADER_BYTES = 100
_APPLICATION_ID_BYTES = slice(68, 72)
_LOG_BYTES_KEPT = 16 * 2**20
_PAGES_FREED_AT_ONCE = 4096


class SqliteDatabase(Database):
    def __init__(self, path: Path, connection: sqlite3.Connection, thread: ThreadPoolExecutor) -> None:
        super().__init__()
        self._path = path
        self._connection = connection
        self._thread = thread

    async def shrink(self) -> None:
        await self._on_thread(
            lambda: self._connection.executescript(f"PRAGMA incremental_vacuum({_PAGES_FREED_AT_ONCE})")
        )

    def free_bytes(self) -> float:
        try:
            return shutil.disk_usage(self._path).free
        except OSError:
            return math.nan

    async def _transact(self, transaction: Callable[[Sql], T], *, durable: bool) -> T:
        def transact() -> T:
            self._connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            with self._connection as db:
                db.execute("BEGIN")
                return transaction(db)

        return await self._on_thread(transact)

    async def _on_thread(self, call: Callable[[], T]) -> T:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, call)
        except sqlite3.IntegrityError:
            raise
        except sqlite3.DatabaseError as error:
            raise StoreError(f"the coordinator cannot use its store: {error}. Check that its disk has room.") from error


@asynccontextmanager
async def open_database(path: Path) -> AsyncIterator[Database]:
    # The thread finishes its transactions before the connection closes.
    with open_store(path) as connection, ThreadPoolExecutor(1, "store") as thread:
        yield SqliteDatabase(path, connection, thread)


@contextmanager
def open_store(path: Path, migrations: Sequence[str] = MIGRATIONS) -> Iterator[sqlite3.Connection]:
    """A connection to an up-to-date store, made if need be. One thread at a time may use it."""
    with ExitStack() as held:
        try:
            # Two names for one file must lead to one lock.
            real = Path(os.path.realpath(path))
            _claim(real, held)
            version = _inspect(real, len(migrations))
            db = held.enter_context(closing(sqlite3.connect(real, isolation_level=None, check_same_thread=False)))
            # Damage can make text of a payload. Its checksum is to find that, and no error in reading the row.
            db.text_factory = lambda data: data.decode(errors="replace")
            _migrate(db, version, migrations)
            for setting in ("journal_mode = WAL", f"journal_size_limit = {_LOG_BYTES_KEPT}", "foreign_keys = ON"):
                db.execute(f"PRAGMA {setting}")
            # Some builds overwrite what is deleted, which would write every checkpoint twice.
            db.execute("PRAGMA secure_delete = OFF")
        except InputError as error:
            raise InputError(error.reason, origin=str(path)) from None
        except OSError as error:
            raise InputError(f"cannot open the store: {error.strerror}.", origin=str(path)) from error
        except sqlite3.Error as error:
            raise InputError(f"cannot open the store: {error}.", origin=str(path)) from error
        yield db


@contextmanager
def kept_idle(path: Path) -> Iterator[None]:
    """Keep coordinators away from a store that exists."""
    _check_exists(path)
    with ExitStack() as held:
        _claim(Path(os.path.realpath(path)), held)
        yield


def snapshot(path: Path, copy: Path) -> None:
    """Copy a store of any version as it is at one moment, also while a coordinator writes it."""
    _check_exists(path)
    os.close(_open_privately(str(copy), os.O_RDWR))
    source = sqlite3.connect(sqlite_uri(path.resolve(), "mode=ro"), uri=True)
    with closing(source), closing(sqlite3.connect(copy)) as target:
        source.backup(target)
    try:
        _inspect(copy, len(MIGRATIONS))
    except InputError as error:
        raise InputError(error.reason, origin=str(path)) from None


def check_replaceable(file: Path, store: Path | None) -> None:
    """A backup may replace an earlier one, and nothing else."""
    if not file.absolute().parent.is_dir():
        raise InputError("there is no such folder. Make it first.", origin=str(file.parent))
    if not file.exists():
        return
    is_in_use = Path(f"{file}-wal").exists() or (store is not None and store.exists() and file.samefile(store))
    if is_in_use or not file.is_file() or _is_foreign(file):
        raise InputError("this is not an earlier backup, and was left as it is. Give another name.", origin=str(file))


def _check_exists(path: Path) -> None:
    if not path.is_file() or not path.stat().st_size or _is_foreign(path):
        raise InputError("there is no job store here. Check the name.", origin=str(path))


def _is_foreign(path: Path) -> bool:
    """Whether the file holds something, and that is not a store."""
    with open(path, "rb") as file:
        header = file.read(_HEADER_BYTES)
    is_store = header.startswith(_MAGIC) and header[_APPLICATION_ID_BYTES] == APPLICATION_ID.to_bytes(4)
    return bool(header) and not is_store


def _claim(path: Path, held: ExitStack) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and not path.is_file():
        raise InputError("the store must be a file. Give --store a file's name.")
    os.close(_open_privately(str(path), os.O_RDWR))
    if _is_foreign(path):
        raise InputError("this file is not a Krausen job store. It was left as it is. Give --store another name.")
    # The lock has a file of its own, because on some systems it would collide with SQLite's locks.
    lock = _open_privately(f"{path}.lock", os.O_RDWR)
    held.callback(os.close, lock)
    try:
        _lock(lock)
    except (BlockingIOError, PermissionError):
        raise InputError("another coordinator is using this store. Stop it, or give --store another name.") from None


def _open_privately(path: str, flags: int) -> int:
    # Problems may be confidential. SQLite gives its other files the same mode.
    return os.open(path, flags | os.O_CREAT, 0o600)


def _lock(descriptor: int) -> None:
    """Take a lock that ends with the process, or fail at once."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _inspect(path: Path, newest: int) -> int:
    """The version of a store that is sound and not too new."""
    # A writer would fold the log into the file when it closes. Only a migration that was cut short needs undoing.
    if Path(f"{path}-wal").exists():
        mode = "mode=ro"
    elif Path(f"{path}-journal").exists():
        mode = "mode=rw"
    else:
        mode = "immutable=1"
    with closing(sqlite3.connect(sqlite_uri(path, mode), uri=True)) as db:
        try:
            version: int = db.execute("PRAGMA user_version").fetchone()[0]
            if version > newest:
                raise InputError(
                    f"this store has version {version}, and this release knows versions up to {newest}. "
                    "It was left as it is. Use the newer release that wrote it."
                )
            finding = db.execute("PRAGMA quick_check(1)").fetchone()[0]
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise
            finding = str(error)
    if finding != "ok":
        raise InputError(
            f"this store is damaged ({finding.splitlines()[-1]}). It was left as it is. "
            "Restore a backup, or move it away to start with no jobs."
        )
    return version


def _migrate(db: sqlite3.Connection, version: int, migrations: Sequence[str]) -> None:
    """All the steps or none, so that a failed upgrade leaves a store that the old release opens."""
    if version == len(migrations):
        return
    db.create_function("checksum", -1, checksum)
    # Or to replace a table would delete the rows that refer to it.
    db.execute("PRAGMA foreign_keys = OFF")
    # This takes effect only before the first table is made.
    first = "PRAGMA auto_vacuum = INCREMENTAL;" if version == 0 else ""
    marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {len(migrations)};"
    db.executescript(f"BEGIN; {first} {';'.join(migrations[version:])}; {marks} COMMIT;")
