"""Slow work that the reconcilers hand to other threads, so that their one thread is never held up.

Work waits in *lanes*. A lane runs one piece at a time, in order, and the lanes take turns at the threads. So a tenant
with a thousand heavy files delays only its own.
"""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")

_THREADS = 8


class Background:
    """`on_done` is called after each piece, on its thread. The threads do not keep the process from ending."""

    def __init__(self, on_done: Callable[[], None]) -> None:
        self._on_done = on_done
        self._lock = threading.Lock()
        # A lane is here for as long as it has work, waiting or running.
        self._lanes: dict[Hashable, deque[tuple[Future[Any], Callable[[], Any]]]] = {}
        self._turns: SimpleQueue[Hashable] = SimpleQueue()
        for _ in range(_THREADS):
            threading.Thread(target=self._serve, name="background", daemon=True).start()

    @property
    def idle(self) -> bool:
        return not self._lanes

    def start(self, lane: Hashable, work: Callable[[], Outcome]) -> Future[Outcome]:
        """Work that has not begun can be cancelled. It logs with the names that the caller has bound."""
        future: Future[Outcome] = Future()
        context = contextvars.copy_context()
        with self._lock:
            if lane not in self._lanes:
                self._lanes[lane] = deque()
                self._turns.put(lane)
            self._lanes[lane].append((future, lambda: context.run(work)))
        return future

    def _serve(self) -> None:
        while True:
            self._run_next(self._turns.get())
            self._on_done()

    def _run_next(self, lane: Hashable) -> None:
        with self._lock:
            future, work = self._lanes[lane].popleft()
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work())
            except Exception as error:
                future.set_exception(error)
        with self._lock:
            if self._lanes[lane]:
                self._turns.put(lane)
            else:
                del self._lanes[lane]
