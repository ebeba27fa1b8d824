"""A contender in a process of its own, so that its peak memory is its own and a time limit can end it."""

import multiprocessing
import os
import re
import resource
import signal
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class Outcome(NamedTuple):
    cpu_s: float
    wall_s: float
    iterations: int
    # None unless the solver says that it converged.
    objective: float | None


class Stopwatch:
    """Adds up the time spent within it."""

    cpu_s = 0.0
    wall_s = 0.0

    def __enter__(self) -> "Stopwatch":
        # While the time limit's timer runs, Linux moves the process's clock only once a tick, but not the thread's.
        self._began = time.thread_time(), time.perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self.cpu_s += time.thread_time() - self._began[0]
        self.wall_s += time.perf_counter() - self._began[1]


class Stopped(Exception):
    """The process ran out of time, or crashed."""


class TimedOut(Stopped):
    pass


class Worker:
    """Limits are in processor seconds, so a busy machine times nobody out."""

    def __init__(self, **environment: str) -> None:
        os.environ.update(ONE_THREAD)
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, environment), daemon=True)
        self._process.start()
        theirs.close()
        self.peak_mb = 0.0

    def prepare(self, limit: float, build: Callable[..., Callable[[], Outcome]], *arguments: object) -> float:
        """Keeps what `build` returns for `turn`, and gives the processor seconds that it took, compilers included."""
        return self._ask(limit, "set-up", (build, arguments))

    def turn(self, limit: float, seconds: float = 0.0) -> list[Outcome]:
        """Solves once, and again until these seconds are used, since a short solve first meets cold caches."""
        outcomes = [self._ask(limit, "solve", None)]
        while sum(each.cpu_s for each in outcomes) < seconds:
            outcomes.append(self._ask(limit, "solve", None))
        return outcomes

    def _ask(self, limit: float, what: str, request: object):
        try:
            self._pipe.send((limit, request))
            answer, self.peak_mb = self._pipe.recv()
        except (EOFError, OSError):
            self._process.join()
            if self._process.exitcode == -signal.SIGPROF:
                raise TimedOut(f"{what} timed out at {limit:.3g} s") from None
            raise Stopped(f"{what} crashed") from None
        return answer

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()


def cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _serve(pipe: Connection, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    while True:
        limit, request = pipe.recv()
        # Nothing handles this timer's signal, so it ends the process even deep inside a solver.
        signal.setitimer(signal.ITIMER_PROF, limit)
        if request:
            began = cpu_seconds()
            solve = request[0](*request[1])
            answer = cpu_seconds() - began
        else:
            answer = solve()
        signal.setitimer(signal.ITIMER_PROF, 0)
        pipe.send((answer, _peak_mb()))


def _peak_mb() -> float:
    # On Linux, getrusage would report the parent's peak if that was higher. macOS counts in bytes.
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
