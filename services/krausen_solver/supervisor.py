"""The worker supervisor: keeps the process behind one slot alive, and replaces it when it crashes or hangs."""

import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import Callable
from typing import NamedTuple

import structlog

from krausen.rpc.solver.stream import CHUNK_BYTES, Outbox
from krausen.rpc.v1.solver_pb2 import Chunk, Crashed, ServeRequest
from krausen_solver.launch import launch_worker
from krausen_solver.memory import memory_kills
from krausen_solver.pipe import EMPTY, HEADER

# A released worker that is not free by then is deep in native code, and is killed.
_RELEASE_SECONDS = 0.5
_log = structlog.get_logger()


class Assignment(NamedTuple):
    """The job or session that has a slot, and where its messages go."""

    slot: int
    job_id: str
    outbox: Outbox[ServeRequest]


class WorkerSupervisor:
    """One slot and its worker process.

    Commands are carried out in turn, so a new assignment may be named while the last is still being cleared out.
    """

    def __init__(self, kind: str, count_death: Callable[[str], None]) -> None:
        # Of its assignments: "job" or "session".
        self.kind = kind
        self.assignment: Assignment | None = None
        self._count_death = count_death
        self._commands: asyncio.Queue[Assignment | Chunk | None] = asyncio.Queue()
        self._worker: _WorkerProcess | None = None

    def take(self, assignment: Assignment) -> None:
        _log.info(f"{self.kind} taken", **{f"{self.kind}_id": assignment.job_id})
        self.assignment = assignment
        self._commands.put_nowait(assignment)

    def forward(self, chunk: Chunk) -> None:
        if chunk.data:
            self._commands.put_nowait(chunk)

    def release(self) -> None:
        if self.assignment:
            _log.info(f"{self.kind} released", **{f"{self.kind}_id": self.assignment.job_id})
            self.assignment = None
            self._commands.put_nowait(None)

    def check_frozen(self, most_checks: int) -> None:
        """Heartbeats vouch only for the solver, so a worker that stays stopped by a signal is ended here."""
        if self._worker and self._worker.checks_stopped() > most_checks:
            self._worker.kill()

    async def warm_up(self) -> "_WorkerProcess":
        if self._worker is None or self._worker.ended.done():
            self._worker = await _WorkerProcess.start(self._count_death)
            await self._worker.free.wait()
        return self._worker

    async def run(self) -> None:
        while True:
            command = await self._commands.get()
            if isinstance(command, Assignment):
                (await self.warm_up()).begin(command)
            elif self._worker and command is not None:
                self._worker.write(HEADER.pack(len(command.data), command.more) + command.data)
            elif self._worker:
                await self._worker.clear()
                await self.warm_up()

    async def close(self) -> None:
        if self._worker:
            await self._worker.dismiss()


class _WorkerProcess:
    """A running worker, seen from the solver."""

    def __init__(
        self,
        process: asyncio.subprocess.Process,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        count_death: Callable[[str], None],
    ) -> None:
        self._process = process
        self._reader, self._writer = streams
        self._count_death = count_death
        self._assignment: Assignment | None = None
        self._checks_stopped = 0
        self._dismissed = False
        self._memory_kills_before = memory_kills()
        # Set also once the process has ended.
        self.free = asyncio.Event()
        self.ended = asyncio.create_task(self._forward())

    @classmethod
    async def start(cls, count_death: Callable[[str], None]) -> "_WorkerProcess":
        process, ours = await launch_worker()
        return cls(process, await asyncio.open_connection(sock=ours, limit=2 * CHUNK_BYTES), count_death)

    def begin(self, assignment: Assignment) -> None:
        self._assignment = assignment
        if self.ended.done():
            self._report_crash()
        else:
            self.free.clear()

    def write(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(data)

    async def clear(self) -> None:
        self._assignment = None
        self.write(EMPTY)
        try:
            async with asyncio.timeout(_RELEASE_SECONDS):
                await self.free.wait()
        except TimeoutError:
            self._count_death("stopped")
            await self.dismiss()

    async def dismiss(self) -> None:
        self._dismissed = True
        self.kill()
        await asyncio.shield(self.ended)

    def kill(self) -> None:
        if self._process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                if sys.platform == "win32":
                    self._process.kill()
                else:
                    # `Process.kill` would first poll, and might reap the child before asyncio's own watcher does.
                    os.kill(self._process.pid, signal.SIGKILL)

    def checks_stopped(self) -> int:
        """How many calls in a row have found the process stopped."""
        stopped = None
        if sys.platform != "win32" and hasattr(os, "waitid") and self._process.returncode is None:
            with contextlib.suppress(ChildProcessError):
                stopped = os.waitid(os.P_PID, self._process.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT)
        self._checks_stopped = self._checks_stopped + 1 if stopped else 0
        return self._checks_stopped

    async def _forward(self) -> None:
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                length, more = HEADER.unpack(await self._reader.readexactly(HEADER.size))
                data = await self._reader.readexactly(length)
                if not data:
                    self.free.set()
                elif assignment := self._assignment:
                    assignment.outbox.put(
                        assignment.slot, ServeRequest(chunk=Chunk(seat=assignment.slot, data=data, more=more))
                    )
        self._writer.close()
        await self._process.wait()
        self.free.set()
        if not self._dismissed:
            self._count_death("crashed")
            self._report_crash()

    def _report_crash(self) -> None:
        status = self._process.returncode or 0
        assignment = self._assignment
        how = f"ended with status {status}" if status >= 0 else f"was ended by a signal ({signal.strsignal(-status)})"
        if status < 0 and memory_kills() > self._memory_kills_before:
            how = "was killed for lack of memory"
        _log.error("worker crashed", job_id=assignment and assignment.job_id, reason=how)
        if assignment:
            crashed = Crashed(seat=assignment.slot, reason=f"its worker process {how}")
            assignment.outbox.put(assignment.slot, ServeRequest(crashed=crashed))
