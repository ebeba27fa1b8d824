"""Reading requests under a budget of memory and threads.

A problem takes about fifty times its text once it is read, and YAML aliases make 40 KB stand for 2 MB. So a request is
first *weighed*: its text is parsed as YAML, which builds no expression. Heavy ones are then read one at a time, and
each tenant has one read of each size under way, so that nobody's light request waits behind them.
"""

import asyncio
import gc
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from pathlib import PurePath
from typing import NamedTuple, TypeVar

from google.protobuf.message import Message

from krausen.base.errors import InputError
from krausen.base.text import plain_lines
from krausen.problem.file.document import read_document
from krausen.problem.limits import MAX_PROBLEM_BYTES
from krausen.rpc.v1.problem_pb2 import Problem
from krausen_coordinator.errors import NoRoomError

T = TypeVar("T")

# For each tenant: the most that its queued jobs may total, and likewise its sessions and its requests yet to be read.
MAX_HELD_BYTES = 64 * 2**20
_MEMORY_PER_CHARACTER = 48
# Up to here a read takes milliseconds.
SMALL_MEMORY = 8 * 2**10 * _MEMORY_PER_CHARACTER
# Work that takes more than this counts against its tenant's budget.
HEAVY_MEMORY = 64 * 2**10 * _MEMORY_PER_CHARACTER
_LIGHT_THREADS = 8


class Weight(NamedTuple):
    """What a request would take to read."""

    # In bytes.
    memory: int
    # It is heavy by its aliases alone, so a client can send such requests far faster than they can be read.
    is_inflated: bool = False
    # The problem's name, if it is inflated.
    name: str = ""


class RequestReader:
    """Runs the reads, off the event loop. `budget` is the memory that one tenant's heavy work may hold."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._light = ThreadPoolExecutor(_LIGHT_THREADS, "reader")
        self._heavy = ThreadPoolExecutor(1, "heavy-reader")
        self._lanes: defaultdict[tuple[str, int], asyncio.Lock] = defaultdict(asyncio.Lock)
        self._unread: Counter[str] = Counter()

    def close(self) -> None:
        for threads in (self._light, self._heavy):
            threads.shutdown(wait=False, cancel_futures=True)

    def fits(self, memory: int, held: int) -> bool:
        """Whether a tenant that has `held` in heavy work may have this too. One is always allowed."""
        return memory <= HEAVY_MEMORY or not held or held + memory <= self.budget

    async def weigh(self, tenant: str, request: Message, problem: Problem, *, stored: bool = False) -> Weight:
        """`problem` is that of `request`. One that is already `stored` is never refused."""
        size = request.ByteSize()
        stated = size + problem.ByteSize() * _MEMORY_PER_CHARACTER
        if not _may_have_aliases(problem.text):
            return Weight(stated)
        characters, name = await self.read(
            tenant, stated, lambda: _written_out(problem.text), unread_bytes=0 if stored else size
        )
        memory = max(stated, size + characters * _MEMORY_PER_CHARACTER)
        if memory <= max(HEAVY_MEMORY, 2 * stated):
            return Weight(memory)
        return Weight(memory, True, name or PurePath(problem.origin).stem.strip("<>") or "problem")

    async def read(self, tenant: str, memory: int, read: Callable[[], T], *, unread_bytes: int = 0) -> T:
        """`unread_bytes` is the size of a client's request, which is held while it waits, and may be refused."""
        if unread_bytes and self._unread[tenant] + unread_bytes > MAX_HELD_BYTES:
            raise NoRoomError(f"{MAX_HELD_BYTES >> 20} MiB of requests wait to be read. Send fewer at once.")
        size_class = (memory > SMALL_MEMORY) + (memory > HEAVY_MEMORY)
        threads = self._light
        if memory > HEAVY_MEMORY:
            threads = self._heavy
            read = partial(_after_collecting, read)
        self._unread[tenant] += unread_bytes
        try:
            async with self._lanes[tenant, size_class]:
                return await asyncio.get_running_loop().run_in_executor(threads, read)
        finally:
            self._unread[tenant] -= unread_bytes


def counted(memory: int) -> int:
    """What work of this weight takes of its tenant's budget."""
    return memory if memory > HEAVY_MEMORY else 0


def _after_collecting(read: Callable[[], T]) -> T:
    """A job that has ended leaves its problem in reference cycles, whose memory this read is to use again."""
    gc.collect()
    return read()


def _may_have_aliases(text: str) -> bool:
    return "&" in text and "*" in text and len(text) <= MAX_PROBLEM_BYTES


@lru_cache(maxsize=4)
def _written_out(text: str) -> tuple[int, str]:
    """The characters of a problem with its aliases written out, and its name if it has one."""
    try:
        document = read_document(plain_lines(text))
    except InputError:
        # To read it will fail as early, and in the proper words.
        return 0, ""
    name = document.value.get("name") if isinstance(document.value, dict) else None
    # Each value costs about as much as a short word does.
    return document.characters + 8 * document.values, name.value.strip() if name and isinstance(name.value, str) else ""
