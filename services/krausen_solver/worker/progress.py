"""Progress reports: a worker's iterations, sent to the coordinator in batches."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from krausen.optimize.result import Iteration
from krausen.rpc.solver.codec import encode
from krausen.rpc.solver.messages import ProgressBatch
from krausen_solver.pipe import WorkerEnd

_BATCH_SECONDS = 0.1


class ProgressSender:
    def __init__(self, pipe: WorkerEnd) -> None:
        self._pipe = pipe
        self._batch = ProgressBatch([], [])
        self._sent = self._last = time.perf_counter()
        self._timed = self._wanted = True
        # Called several times a second while there are iterations.
        self.on_batch: Callable[[], None] = lambda: None

    def add(self, iteration: Iteration) -> None:
        now = time.perf_counter()
        if self._wanted:
            self._batch.iterations.append(iteration)
        # The time before a start's first iteration went into its guess.
        if self._timed and iteration.iteration > 1:
            self._batch.durations.append(now - self._last)
        self._last = now
        if now - self._sent > _BATCH_SECONDS:
            self.flush()
            self.on_batch()
            self._pipe.check_released()

    def flush(self) -> None:
        self._sent = time.perf_counter()
        if self._batch.iterations:
            self._pipe.send(encode(self._batch))
            self._batch = ProgressBatch([], [])

    @contextmanager
    def after_the_fact(self, *, wanted: bool = True) -> Iterator[None]:
        """For iterations that are not added as they happen, and so cannot be timed here."""
        before = self._timed, self._wanted
        self._timed = False
        self._wanted = wanted
        try:
            yield
        finally:
            self._timed, self._wanted = before
