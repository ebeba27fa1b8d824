"""Blobs: results and checkpoints, stored in pieces.

SQLite refuses a value over 1 GB, and one long transaction would make every other job wait. A blob gets its name only
with its last piece, so a reader or a restart sees the old value or the new one.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import NamedTuple

from krausen_coordinator.store.checksums import checksum, damage, verify
from krausen_coordinator.store.database import Database, Sql, StoreError

PIECE_BYTES = 2**20
RESULT = "result"
# The checkpoint that is a result so far.
PARTIAL = "memory/partial"


class Blob(NamedTuple):
    id: int
    size: int
    name: str


class BlobGoneError(Exception):
    """It was deleted or replaced while it was being read."""


async def write(database: Database, job: int, name: str, data: bytes) -> None:
    view = memoryview(data)
    if len(view) <= PIECE_BYTES:
        await database.run(_write_whole, job, name, view)
        return
    blob = await database.run(_begin, job, len(view))
    try:
        for start in range(0, len(view), PIECE_BYTES):
            await database.run(_add_piece, blob, start, view[start : start + PIECE_BYTES])
        await database.run(_name, job, blob, name)
    except StoreError:
        # On a full disk the pieces are in the way. Any that stay go when the job ends.
        with suppress(StoreError):
            await database.run(_drop, blob)
        raise


async def pieces(database: Database, blob: Blob) -> AsyncIterator[bytes]:
    """Raises `DamagedError` in place of the first piece that is not as it was written."""
    start = 0
    while start < blob.size:
        piece = await database.run(_piece, blob, start)
        start += len(piece)
        yield piece


async def read(database: Database, blob: Blob) -> bytes:
    parts = [piece async for piece in pieces(database, blob)]
    return parts[0] if len(parts) == 1 else await asyncio.to_thread(b"".join, parts)


def find(db: Sql, job: int, name: str) -> Blob | None:
    row = db.execute("SELECT id, size, name FROM blobs WHERE job = ? AND name = ?", (job, name)).fetchone()
    return Blob(*row) if row else None


def delete(db: Sql, job: int, name: str) -> None:
    db.execute("DELETE FROM blobs WHERE job = ? AND name = ?", (job, name))


def _write_whole(db: Sql, job: int, name: str, data: memoryview) -> None:
    blob = _begin(db, job, len(data))
    _add_piece(db, blob, 0, data)
    _name(db, job, blob, name)


def _begin(db: Sql, job: int, size: int) -> int:
    db.execute("INSERT INTO blobs (job, size) VALUES (?, ?)", (job, size))
    blob: int = db.execute("SELECT max(id) FROM blobs").fetchone()[0]
    return blob


def _add_piece(db: Sql, blob: int, start: int, data: memoryview) -> None:
    db.execute(
        "INSERT INTO pieces (blob, start, data, checksum) VALUES (?, ?, ?, ?)", (blob, start, data, checksum(data))
    )


def _name(db: Sql, job: int, blob: int, name: str) -> None:
    delete(db, job, name)
    db.execute("UPDATE blobs SET name = ? WHERE id = ?", (name, blob))


def _drop(db: Sql, blob: int) -> None:
    db.execute("DELETE FROM blobs WHERE id = ?", (blob,))


def _piece(db: Sql, blob: Blob, start: int) -> bytes:
    what = RESULT if blob.name == RESULT else "checkpoint"
    row = db.execute("SELECT data, checksum FROM pieces WHERE blob = ? AND start = ?", (blob.id, start)).fetchone()
    if row is None:
        is_there = db.execute("SELECT 1 FROM blobs WHERE id = ?", (blob.id,)).fetchone()
        raise damage(what) if is_there else BlobGoneError
    data: bytes = row[0]
    verify(what, row[1], data)
    if not 0 < len(data) <= blob.size - start:
        raise damage(what)
    return data
