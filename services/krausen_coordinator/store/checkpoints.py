"""A running job's checkpoints in the store, and transactions that wait out a full disk."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

import structlog

from krausen.base.backoff import Backoff
from krausen_coordinator.store import blobs
from krausen_coordinator.store.checksums import DamagedError
from krausen_coordinator.store.database import Database, StoreError

T = TypeVar("T")

log = structlog.get_logger()


async def until_store_answers(attempt: Callable[[], Awaitable[T]]) -> T:
    """Repeat a read or a write until it works. A full disk then holds a job up, and does not cost its work."""
    backoff = Backoff(0.25, 10.0)
    while True:
        try:
            return await attempt()
        except StoreError as error:
            log.error("waiting for the store", reason=str(error))
        await asyncio.sleep(backoff.next_delay())


class JobCheckpoints:
    """The engine's `CheckpointStore` for one job."""

    def __init__(self, database: Database, job: int) -> None:
        self._database = database
        self._job = job
        # A read takes several transactions, and its blob must not be replaced between them.
        self._turn = asyncio.Lock()
        self._ended = False

    async def get(self, key: str) -> bytes | None:
        return await until_store_answers(lambda: self._get(key))

    async def _get(self, key: str) -> bytes | None:
        async with self._turn:
            blob = await self._database.run(blobs.find, self._job, _name(key))
            try:
                return await blobs.read(self._database, blob) if blob else None
            except DamagedError:
                # It costs only the work that it would have saved.
                return None

    async def put(self, key: str, value: bytes) -> None:
        async with self._turn:
            if not self._ended:
                await until_store_answers(lambda: blobs.write(self._database, self._job, _name(key), value))

    def end(self) -> None:
        """Ignore later checkpoints, which nothing would read or remove."""
        self._ended = True


def _name(key: str) -> str:
    """The name of a checkpoint's blob. Stores hold it, so it cannot change."""
    return f"memory/{key}"
