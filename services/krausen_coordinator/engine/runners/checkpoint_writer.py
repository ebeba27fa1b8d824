"""A write-behind cache of a job's checkpoints, so that the job never waits for the disk."""

import asyncio
import time
from typing import Any

import structlog

from krausen.rpc.solver.codec import UnreadableError, decode, encode
from krausen.rpc.solver.stream import wire_version
from krausen_coordinator.engine.api import CheckpointStore

_LOOK_SECONDS = 0.05
_log = structlog.get_logger()


class CheckpointWriter:
    """One job's checkpoints as records.

    They only save work. One that cannot be written or read, or that another version wrote, counts as missing.
    """

    def __init__(self, job_id: str, store: CheckpointStore) -> None:
        self._job_id = job_id
        self._store = store
        self._unwritten: dict[str, object] = {}
        self._writer: asyncio.Task[None] | None = None
        self._is_due = False
        # How long the last checkpoint took to write.
        self.write_seconds = 0.0

    async def get(self, key: str) -> Any:
        if key in self._unwritten:
            return self._unwritten[key]
        data = await self._store.get(key)
        try:
            version, checkpoint = (None, None) if data is None else await asyncio.to_thread(decode, data)
        except UnreadableError as error:
            _log.warning("note not read", job_id=self._job_id, key=key, reason=str(error))
            return None
        return checkpoint if version == wire_version() else None

    def put(self, key: str, checkpoint: object, *, after: float = 0.0) -> None:
        """`after` holds the writing back for so many seconds, within which the job may well end."""
        self._unwritten[key] = checkpoint
        self._is_due = self._is_due or after <= 0
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write(time.monotonic() + after))

    def close(self) -> None:
        if self._writer:
            self._writer.cancel()

    async def _write(self, due: float) -> None:
        while not self._is_due and time.monotonic() < due:
            await asyncio.sleep(_LOOK_SECONDS)
        while self._unwritten:
            key, checkpoint = next(iter(self._unwritten.items()))
            began = time.monotonic()
            try:
                await self._store.put(key, await asyncio.to_thread(encode, (wire_version(), checkpoint)))
                _log.debug("note written", job_id=self._job_id, key=key)
            except Exception as error:
                _log.warning("note not written", job_id=self._job_id, key=key, reason=str(error))
            self.write_seconds = time.monotonic() - began
            if self._unwritten[key] is checkpoint:
                del self._unwritten[key]
