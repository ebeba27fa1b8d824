"""The framing of a solver's stream, at both ends: the version, chunks, the order of sending, and heartbeats."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from functools import cache
from importlib.metadata import version
from typing import Generic, TypeVar

# Raise this when a message, or a checkpoint, changes its meaning within one release.
_FORMAT = 4
# Small enough that neither a heartbeat nor another job waits long behind one.
CHUNK_BYTES = 1 << 19
BEATS_IN_TIMEOUT = 5
# The lane of heartbeats, and of the taking and releasing of slots. It goes before all others.
NO_SLOT = 0

Message = TypeVar("Message")


@cache
def wire_version() -> str:
    return f"{version('krausen')}/{_FORMAT}"


def chunks_of(data: bytes) -> Iterator[tuple[bytes, bool]]:
    """Each piece, and whether more follow."""
    for start in range(0, len(data), CHUNK_BYTES):
        yield data[start : start + CHUNK_BYTES], start + CHUNK_BYTES < len(data)


class Outbox(Generic[Message]):
    """The messages that wait to be sent. Each slot's stay in order, and the slots take turns."""

    def __init__(self) -> None:
        self._lanes: dict[int, deque[Message]] = {}
        self._filled = asyncio.Event()

    def put(self, slot: int, message: Message) -> None:
        self._lanes.setdefault(slot, deque()).append(message)
        self._filled.set()

    def drop(self, slot: int) -> None:
        self._lanes.pop(slot, None)

    async def send_forever(self, write: Callable[[Message], Awaitable[None]]) -> None:
        while True:
            while not self._lanes:
                self._filled.clear()
                await self._filled.wait()
            slot = NO_SLOT if NO_SLOT in self._lanes else next(iter(self._lanes))
            lane = self._lanes.pop(slot)
            message = lane.popleft()
            if lane:
                self._lanes[slot] = lane
            await write(message)


class HeartbeatMonitor:
    """Sends heartbeats, and notices when the other side's stop.

    It counts silence in beats and not by the clock, so that a stall on this side is not blamed on the other.
    """

    def __init__(self) -> None:
        self._silent_beats = 0

    def heard(self) -> None:
        self._silent_beats = 0

    async def beat_until_silence(self, timeout: float, beat: Callable[[], None]) -> None:
        while self._silent_beats <= BEATS_IN_TIMEOUT:
            self._silent_beats += 1
            beat()
            await asyncio.sleep(timeout / BEATS_IN_TIMEOUT)


async def first_to_end(*parts: Awaitable[object]) -> None:
    """Run these until one returns or raises, and stop the others."""
    tasks = [asyncio.ensure_future(part) for part in parts]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        next(task for task in tasks if task.done()).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
