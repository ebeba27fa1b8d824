"""The runner of a job of stages: tasks go to every idle solver, and their outputs are folded in order on any of them.

It knows no kind of job, and holds only bytes: the state after the last fold, and the outputs that have come since.
No task is handed out more than `WINDOW` ahead of the fold, so that does not grow with the job. Both are checkpoints,
and no solver keeps anything, so the loss of a solver or of the coordinator costs only the tasks under way.
"""

import asyncio
import heapq
import time
from collections import Counter, deque
from functools import partial
from typing import Any

import structlog

from krausen.jobs.kind import StagedWork
from krausen.jobs.registry import AnyKind
from krausen.rpc.solver.messages import Folded, FoldOutputs, RunStageTask
from krausen_coordinator.engine.api import PARTIAL_RESULT, JobCrashedError, JobResult, JobTicket, SolverFailedError
from krausen_coordinator.engine.runners.allocation import Allocation
from krausen_coordinator.engine.runners.sizing import size_tasks
from krausen_coordinator.engine.solvers.connection import Blame, Slot, SlotLostError

WINDOW = 4096
# Outputs are folded this often, unless that would take more than this share of one solver's time.
_FOLD_SECONDS = 1.0
_FOLD_SHARE = 0.1
# While tasks wait, look this often for solvers that have become idle.
_LOOK_SECONDS = 0.1
# What stands for the fold among the tasks' indices.
_FOLD = -1
_STATE = "stages/state"

_log = structlog.get_logger()


class StageRunner:
    """Runs one job of any kind that has `stages`. Its tasks are numbered on through the stages."""

    def __init__(self, kind: AnyKind, work: StagedWork, ticket: JobTicket) -> None:
        self._kind = kind
        self._ticket = ticket
        self.sizing = self._guess = size_tasks(work)
        self._view: Folded | None = None
        # The number of the present stage's first task, and of the next that has never been handed out.
        self._first = 0
        self._next = 0
        self._again: list[int] = []
        self._outputs: dict[int, bytes] = {}
        self._busy: dict[Slot, tuple[int, float]] = {}
        self._free: deque[Slot] = deque()
        # For each slot, the first task of the stage whose brief it has.
        self._briefed: dict[Slot, int] = {}
        self._replies: deque[tuple[Slot, asyncio.Future[Any]]] = deque()
        self._news = asyncio.Event()
        self._losses: Counter[int] = Counter()
        # How many outputs the fold under way has, if there is one.
        self._folding: int | None = None
        self._fold_due = 0.0
        self._look_due = 0.0

    async def run(self, allocation: Allocation) -> JobResult:
        self._allocation = allocation
        self._free.append(allocation.lead)
        await self._resume()
        try:
            while not (self._view and self._view.folded == self._view.tasks):
                await self._hand_out()
                await self._wait()
                while self._replies:
                    await self._take(*self._replies.popleft())
                self._report()
        finally:
            allocation.metrics.tasks_left.pop(self, None)
        serialized = self._view.result or b""
        result = await asyncio.to_thread(self._kind.result_type.FromString, serialized)
        return JobResult(self._kind.summary(result), serialized)

    @property
    def _folded(self) -> int:
        return self._first + (self._view.folded if self._view else 0)

    @property
    def _end(self) -> int:
        return self._first + (self._view.tasks if self._view else 0)

    async def _resume(self) -> None:
        checkpoints = self._allocation.checkpoints
        if (saved := await checkpoints.get(_STATE)) is None:
            return
        self._first, self._view = saved
        for number in range(self._folded, min(self._end, self._folded + WINDOW)):
            match await checkpoints.get(_key(number)):
                case (int(own), bytes(output)) if own == number:
                    self._outputs[number] = output
        self._next = max(self._outputs, default=self._folded - 1) + 1
        self._again = [number for number in range(self._folded, self._next) if number not in self._outputs]

    def _waiting(self) -> int:
        """How many commands could be given now."""
        return len(self._again) + min(self._end, self._folded + WINDOW) - self._next + self._is_fold_due()

    def _is_fold_due(self) -> bool:
        if self._folding is not None or (self._view and self._folded not in self._outputs):
            return False
        is_complete = len(self._outputs) == self._end - self._folded
        return is_complete or len(self._outputs) >= WINDOW // 4 or time.monotonic() >= self._fold_due

    async def _hand_out(self) -> None:
        allocation = self._allocation
        if allocation.lead.ended and not (allocation.helpers or self._busy):
            self._free = deque([await allocation.new_lead()])
        if time.monotonic() >= self._look_due and (lacking := self._waiting() - len(self._free)) > 0:
            self._look_due = time.monotonic() + _LOOK_SECONDS
            idle = allocation.registry.helpers_for(allocation.workload, idle=True)
            self._free.extend(map(allocation.add_helper, idle[:lacking]))
            if allocation.lead.ended and allocation.lead not in self._busy:
                self._let_go(allocation.lead)
        for _ in range(len(self._free)):
            slot = self._free.popleft()
            if slot.ended or (
                allocation.lead_can_leave() if slot is allocation.lead else allocation.must_give_back(slot)
            ):
                self._let_go(slot)
            elif self._waiting():
                self._command(slot)
            elif slot is allocation.lead or self._next < self._end or self._folding is not None:
                # There is more to come once the fold has caught up.
                self._free.append(slot)
            else:
                self._let_go(slot)

    def _command(self, slot: Slot) -> None:
        command: FoldOutputs | RunStageTask
        if self._is_fold_due() or self._view is None:
            number = _FOLD
            outputs: list[bytes] = []
            while self._folded + len(outputs) in self._outputs:
                outputs.append(self._outputs[self._folded + len(outputs)])
            self._folding = len(outputs)
            command = FoldOutputs(self._view and self._view.state, outputs)
        else:
            number = heapq.heappop(self._again) if self._again else self._next
            self._next = max(self._next, number + 1)
            is_briefed = self._briefed.get(slot) == self._first
            self._briefed[slot] = self._first
            command = RunStageTask(number - self._first, None if is_briefed else self._view.brief)
        self._busy[slot] = number, time.monotonic()
        slot.call(command).add_done_callback(partial(self._hear, slot))

    def _hear(self, slot: Slot, reply: asyncio.Future[Any]) -> None:
        self._replies.append((slot, reply))
        self._news.set()

    async def _wait(self) -> None:
        timer = asyncio.get_running_loop().call_later(_LOOK_SECONDS, self._news.set)
        await self._news.wait()
        self._news.clear()
        timer.cancel()

    async def _take(self, slot: Slot, reply: asyncio.Future[Any]) -> None:
        number, began = self._busy.pop(slot)
        try:
            value = reply.result()
        except SlotLostError as loss:
            self._recover(number, loss)
            return
        self._free.append(slot)
        self._losses.pop(number, None)
        seconds = time.monotonic() - began
        match value:
            case bytes() if number != _FOLD:
                self._outputs[number] = value
                self._allocation.checkpoints.put(_key(number), (number, value))
                self._allocation.metrics.tasks.labels("done").inc()
                self._allocation.metrics.task.observe(seconds)
            case Folded(bytes(), bytes(), int(), int(), bytes() | None) if number == _FOLD:
                self._fold_due = time.monotonic() + max(_FOLD_SECONDS, seconds / _FOLD_SHARE)
                await self._note_fold(value)
            case _:
                raise SolverFailedError(f"The solver {slot.solver.name} sent a malformed reply.")

    async def _note_fold(self, view: Folded) -> None:
        folded = self._folded + (self._folding or 0)
        for number in range(self._folded, folded):
            del self._outputs[number]
        self._folding = None
        self._first = folded - view.folded
        self._view = view
        self._look_due = 0.0
        if view.folded < view.tasks:
            self._view = view._replace(result=None)
            self._allocation.checkpoints.put(_STATE, (self._first, self._view))
            if view.result is not None:
                await self._ticket.checkpoints.put(PARTIAL_RESULT, view.result)

    def _recover(self, number: int, loss: SlotLostError) -> None:
        """Solvers come and go under a long job, so it is a task that has only so many tries, and not the job."""
        allocation = self._allocation
        self._let_go(loss.slot)
        if number == _FOLD:
            self._folding = None
        else:
            heapq.heappush(self._again, number)
            allocation.metrics.tasks.labels("lost").inc()
        self._losses[number] += loss.blame is not Blame.NONE
        if self._losses[number] >= allocation.settings.max_tries and loss.blame is Blame.OWN:
            raise JobCrashedError(
                f"One task lost its solver on each of {self._losses[number]} tries, so it may be what crashes them. "
                f"The last was {loss}. Check that the solvers have enough memory for it."
            )
        allocation.metrics.recoveries.inc()
        _log.warning("job lost a solver", job_id=self._ticket.job_id, reason=str(loss), losses=self._losses[number])

    def _let_go(self, slot: Slot) -> None:
        self._briefed.pop(slot, None)
        self._allocation.give_up(slot)

    def _report(self) -> None:
        done = self._folded + len(self._outputs)
        left = self._allocation.metrics.tasks_left[self] = self._end - done
        # The first stage is often one solve. The pool should grow meanwhile.
        wanted = max(left, self._guess.solvers if self._first == 0 and self._end <= 2 else 1)
        self.sizing = self.sizing._replace(solvers=min(wanted, WINDOW))
        self._ticket.on_tasks(done, self._end)


def _key(number: int) -> str:
    return f"stages/output/{number % WINDOW}"
