"""Opening a store: the lock, the check for damage and the migrations. A file that cannot be used is left alone."""

import math
import os
import shutil
import sqlite3
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from krausen.base.errors import InputError
from krausen.base.sqlite_files import sqlite_uri
from krausen_coordinator.store.schema import APPLICATION_ID, MIGRATIONS

_MAGIC = b"SQLite format 3\0"
_APPLICATION_ID_BYTES = slice(68, 72)
_LOG_BYTES_KEPT = 16 * 2**20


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


def free_bytes(path: Path) -> float:
    """On the store's file system, or NaN while that cannot be told."""
    try:
        return shutil.disk_usage(path).free
    except OSError:
        return math.nan


def _claim(path: Path, held: ExitStack) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.exists() and not path.is_file():
        raise InputError("the store must be a file. Give --store a file's name.")
    with open(path, "r+b", opener=_open_privately) as file:
        header = file.read(100)
    if header and not (header.startswith(_MAGIC) and header[_APPLICATION_ID_BYTES] == APPLICATION_ID.to_bytes(4)):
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
    # This takes effect only before the first table is made.
    first = "PRAGMA auto_vacuum = INCREMENTAL;" if version == 0 else ""
    marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {len(migrations)};"
    db.executescript(f"BEGIN; {first} {';'.join(migrations[version:])}; {marks} COMMIT;")
