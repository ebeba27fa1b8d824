"""Runs a function in a process of its own, under limits, so that no user's file can exhaust the operator.

Each process is forked from a server that has the modules loaded, so it costs milliseconds and not a second.
"""

import multiprocessing
import os
import resource
import signal
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from krausen.base.errors import InputError

Outcome = TypeVar("Outcome")

CPU_SECONDS = 20
MEMORY_BYTES = 640 * 2**20
_WALL_SECONDS = 180
# All of them at their limit must fit in the operator's container, which has 2 GiB by default.
_PLACES = threading.Semaphore(3)
# Starting a process looks at the others, and two threads must not read one's exit status.
_BOOKKEEPING = threading.Lock()

_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["krausen_operator.kinds.registry", "krausen_operator.jobs.errands"])


class TooHeavyError(InputError):
    def __init__(self) -> None:
        super().__init__(
            f"the files take more than {CPU_SECONDS} s or {MEMORY_BYTES >> 20} MiB to read. "
            "Make them smaller, or use --server, which reads them on your machine."
        )


def confined(work: Callable[[], Outcome]) -> Outcome:
    """What `work` returns, run in an empty folder. It must be a module's function, or a `partial` of one.

    Whatever goes wrong in it is put down to its input, and raises `InputError`.
    """
    # Threads of the linear algebra would only use up its memory.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with _PLACES, TemporaryDirectory(prefix="krausen-") as folder:
        ours, theirs = _PROCESSES.Pipe(duplex=False)
        process = _PROCESSES.Process(target=_run, args=(work, folder, theirs), daemon=True)
        with ours:
            with _BOOKKEEPING, theirs:
                process.start()
            try:
                answer = ours.recv() if ours.poll(_WALL_SECONDS) else None
            except (EOFError, OSError):
                answer = None
        with _BOOKKEEPING:
            process.kill()
            process.join()
            status = process.exitcode
            process.close()
    if answer is None:
        if status in (-signal.SIGXCPU, -signal.SIGKILL):
            raise TooHeavyError
        raise InputError(f"the reader of the files ended with status {status}.")
    outcome: Outcome
    outcome, refusal = answer
    if refusal is not None:
        raise InputError(refusal)
    return outcome


def _run(work: Callable[[], Any], folder: str, answers: Connection) -> None:
    # A signal that stops the operator's process group must not look like the files' fault.
    os.setsid()
    os.chdir(folder)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS + 1))
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    try:
        answers.send((work(), None))
        return
    except InputError as error:
        refusal = str(error)
    except MemoryError:
        refusal = str(TooHeavyError())
    except Exception as error:
        refusal = f"the reader of the files failed: {error!r}"
    answers.send((None, refusal.encode(errors="replace").decode()))
