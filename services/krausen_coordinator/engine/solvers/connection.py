"""One solver's connection, and the slots that jobs and sessions hold on it."""

import asyncio
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from typing import Any, TypeGuard, get_args, get_type_hints

import structlog

from krausen.base.errors import InputError
from krausen.optimize.result import Iteration
from krausen.problem.model import Problem
from krausen.rpc.solver import messages
from krausen.rpc.solver.codec import UnreadableError, decode, encode
from krausen.rpc.solver.messages import ErrorReply, FinishedStart, ProgressBatch, Reply
from krausen.rpc.solver.stream import NO_SLOT, Outbox, chunks_of
from krausen.rpc.v1.solver_pb2 import Chunk, Release, ServeRequest, ServeResponse, Take
from krausen_coordinator.engine.api import SolverFailedError
from krausen_coordinator.engine.metrics import EngineMetrics

_log = structlog.get_logger()


class Blame(Enum):
    """Whether the loss of a slot may be its job's doing."""

    # The solver was draining, or the slot was released.
    NONE = auto()
    # The job was one of several on the solver.
    SHARED = auto()
    # Its worker crashed, or it was alone there.
    OWN = auto()


class _Traffic(StrEnum):
    """The label `kind` of the bytes that are counted."""

    ITERATION = "iteration"
    PROGRESS = "progress"
    BULK = "bulk"


class SlotLostError(Exception):
    """A slot has ended, so its command gets no reply."""

    def __init__(self, slot: "Slot", reason: str, blame: Blame) -> None:
        super().__init__(f"{slot.solver.name}: {reason}")
        self.slot = slot
        self.blame = blame


@dataclass(eq=False)
class Workload:
    """A job or a session, as its slots know it."""

    job_id: str
    tenant: str
    # Only solvers of this pool may take it, unless it is empty.
    pool: str = ""
    # A job's, once it is read. A session's messages do not refer to theirs.
    problem: Problem | None = None
    large: bool = False
    on_progress: Callable[[messages.ProgressBatch], None] = lambda _: None
    on_finished_start: Callable[[messages.FinishedStart], None] = lambda _: None
    on_crash: Callable[[str], None] = lambda _: None
    # It is suspected of crashing solvers, so it shares none.
    isolated: bool = False
    # It is a control session, which has slots apart from the jobs.
    session: bool = False


class SolverConnection:
    """One registered solver. It routes the stream's messages to its slots."""

    def __init__(self, name: str, capacity: int, metrics: EngineMetrics, changed: Callable[[], None]) -> None:
        self.name = name
        self.capacity = capacity
        self.metrics = metrics
        self.changed = changed
        self.outbox: Outbox[ServeResponse] = Outbox()
        self.slots: dict[int, Slot] = {}
        self.session_slots: dict[int, Slot] = {}
        self.session_capacity = 0
        self.pool = ""
        self.draining = False
        # Set when the stream is to end.
        self.done = asyncio.Event()
        self._numbers = itertools.count(1)

    def take(self, workload: Workload) -> "Slot":
        slot = Slot(self, next(self._numbers), workload)
        (self.session_slots if workload.session else self.slots)[slot.number] = slot
        take = Take(seat=slot.number, job_id=workload.job_id, session=workload.session)
        self.outbox.put(NO_SLOT, ServeResponse(take=take))
        return slot

    def vacate(self, number: int) -> None:
        if self.slots.pop(number, None) or self.session_slots.pop(number, None):
            self.outbox.drop(number)
            self.outbox.put(NO_SLOT, ServeResponse(release=Release(seat=number)))
            self._end_if_drained()
            self.changed()

    def receive(self, message: ServeRequest) -> None:
        match message.WhichOneof("kind"):
            case "chunk" if slot := self._slot(message.chunk.seat):
                slot.receive(message.chunk)
            case "crashed" if slot := self._slot(message.crashed.seat):
                slot.workload.on_crash(f"solver {self.name}: {message.crashed.reason}")
                slot.end(message.crashed.reason, Blame.OWN)
            case "draining":
                _log.info("solver draining", solver=self.name)
                self.draining = True
                self._end_if_drained()
                self.changed()

    def lose(self, reason: str) -> None:
        """End all slots, because the stream has ended."""
        jobs = list(self.slots.values())
        sessions = list(self.session_slots.values())
        self.slots = {}
        self.session_slots = {}
        for slot in jobs:
            slot.end(reason, self._blame(len(jobs)))
        for slot in sessions:
            slot.end(reason, self._blame(len(jobs) + len(sessions)))

    def _blame(self, suspects: int) -> Blame:
        if self.draining:
            return Blame.NONE
        return Blame.OWN if suspects == 1 else Blame.SHARED

    @property
    def busy(self) -> bool:
        return bool(self.slots or self.session_slots)

    def _slot(self, number: int) -> "Slot | None":
        return self.slots.get(number) or self.session_slots.get(number)

    def _end_if_drained(self) -> None:
        if self.draining and not self.busy:
            self.done.set()


class Slot:
    """A job's place on a solver. It has at most one command under way."""

    def __init__(self, solver: SolverConnection, number: int, workload: Workload) -> None:
        self.solver = solver
        self.number = number
        self.workload = workload
        self.taken_at = time.monotonic()
        self._ending: tuple[str, Blame] | None = None
        self._pieces: list[bytes] = []
        self._reply: asyncio.Future[Any] | None = None
        self._traffic = _Traffic.BULK

    @property
    def ended(self) -> bool:
        return self._ending is not None

    def send(self, message: object) -> None:
        if self._ending:
            return
        data = encode(message, self.workload.problem)
        self.solver.metrics.traffic.labels(_traffic_of(message)).inc(len(data))
        for piece, more in chunks_of(data):
            self.solver.outbox.put(self.number, ServeResponse(chunk=Chunk(seat=self.number, data=piece, more=more)))

    def call(self, command: object) -> asyncio.Future[Any]:
        """The reply's value. It fails with `SlotLostError`, `InputError` or `SolverFailedError`."""
        self._reply = asyncio.get_running_loop().create_future()
        self._traffic = _traffic_of(command)
        self.send(command)
        if self._ending:
            self._fail(SlotLostError(self, *self._ending))
        return self._reply

    def release(self) -> None:
        self.end("the slot was released", Blame.NONE)

    def end(self, reason: str, blame: Blame) -> None:
        if not self._ending:
            self._ending = reason, blame
            self._pieces.clear()
            self._fail(SlotLostError(self, reason, blame))
            self.solver.vacate(self.number)

    def receive(self, chunk: Chunk) -> None:
        self._pieces.append(chunk.data)
        if chunk.more:
            return
        data = b"".join(self._pieces)
        self._pieces = []
        metrics = self.solver.metrics
        try:
            message = checked_message(decode(data, self.workload.problem))
        except UnreadableError as error:
            message = messages.ErrorReply(False, str(error))
        metrics.traffic.labels(_Traffic.PROGRESS if isinstance(message, messages.ProgressBatch) else self._traffic).inc(
            len(data)
        )
        match message:
            case messages.ProgressBatch():
                self.workload.on_progress(message)
            case messages.FinishedStart():
                self.workload.on_finished_start(message)
            case messages.Reply(value, seconds) if self._reply and not self._reply.done():
                if self._traffic == "iteration":
                    metrics.slice_work.observe(seconds)
                self._reply.set_result(value)
                self._reply = None
            case messages.ErrorReply(bad_input=True):
                self._give_up(InputError(message.reason, origin=message.origin, line=message.line))
            case messages.ErrorReply():
                _log.error("solver failed", job_id=self.workload.job_id, solver=self.solver.name, trace=message.trace)
                self._give_up(SolverFailedError(f"The solver {self.solver.name} failed: {message.reason}"))

    def _give_up(self, error: Exception) -> None:
        """A worker that has failed obeys no more commands, so one that comes later must not wait for it."""
        self._fail(error)
        self.end(str(error), Blame.OWN)

    def _fail(self, error: Exception) -> None:
        if self._reply and not self._reply.done():
            self._reply.set_exception(error)
            # A job that is being torn down has no use for it, and asyncio would log that.
            self._reply.exception()


def _traffic_of(message: object) -> _Traffic:
    if isinstance(message, messages.CallSlices | messages.ChainSlices):
        return _Traffic.ITERATION
    return _Traffic.PROGRESS if isinstance(message, messages.ReportIterations) else _Traffic.BULK


_PHASES = get_args(get_type_hints(Iteration)["phase"])


def checked_message(message: object) -> ProgressBatch | FinishedStart | Reply | ErrorReply:
    """A solver's message, if it is well formed. The codec rebuilds any record, whatever its fields hold."""
    match message:
        case ProgressBatch(list(iterations), list(durations)):
            if all(map(_is_iteration, iterations)) and all(map(_is_duration, durations)):
                return message
        case FinishedStart(str(), bytes()):
            return message
        case Reply(_, seconds) if _is_duration(seconds):
            return message
        case ErrorReply(bool(), str(), str() | None, int() | None, str()):
            return message
    raise UnreadableError(f"it sent a malformed {type(message).__name__}.")


def _is_duration(value: object) -> bool:
    """One NaN would spoil a histogram's sum for good."""
    return _is_number(value) and 0 <= value < math.inf


def _is_iteration(value: object) -> bool:
    if not isinstance(value, Iteration):
        return False
    figures = value.objective, value.primal_residual, value.dual_residual, value.seam_gap, value.barrier
    counted = _is_count(value.start) and _is_count(value.iteration)
    return counted and isinstance(value.phase, str) and value.phase in _PHASES and all(map(_is_number, figures))


def _is_count(value: object) -> bool:
    return type(value) is int and 0 <= value < 2**31


def _is_number(value: object) -> TypeGuard[float]:
    return type(value) is float or (type(value) is int and abs(value) < 2**53)
