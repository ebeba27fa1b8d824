"""A worker's part in a solve: it runs starts and holds slices, and as the lead it runs the search.

A lead that waits for the coordinator goes on serving commands, so it takes its share of the work on one thread.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from krausen.dynamics.steady.target import with_target_resolved
from krausen.dynamics.transcription.grid import Grid
from krausen.optimize.algorithms.runs import Driver, RunSettings
from krausen.optimize.interior_point.convergence import IterationStats, RunResult
from krausen.optimize.multistart.executor import LocalExecutor, StartRunner, StartTask, run_start
from krausen.optimize.multistart.search import Multistart
from krausen.optimize.nlp.start import StartResult
from krausen.optimize.protocol import Iterate, join
from krausen.optimize.registry import ALGORITHMS
from krausen.optimize.result import Result
from krausen.optimize.slices.scenario_group import ScenarioIterates
from krausen.optimize.solve import solve_by
from krausen.rpc.messages.solve import request_from_message
from krausen.rpc.solver import messages
from krausen.rpc.solver.codec import decode, encode
from krausen.rpc.v1.problem_pb2 import SolveRequest
from krausen_solver.pipe import WorkerEnd
from krausen_solver.worker.finished_starts import FinishedStarts, RememberingRunner
from krausen_solver.worker.progress import ProgressSender
from krausen_solver.worker.slices import SliceSet, checked_start

_FINGERPRINT_ROWS = 64


class _PendingRun(NamedTuple):
    """The run that a lead waits for."""

    first: Iterate
    report: Callable[[IterationStats], None]


class SolveWorker:
    """One solve in one slot."""

    def __init__(self, pipe: WorkerEnd, request: SolveRequest) -> None:
        self.pipe = pipe
        stated, self.options = request_from_message(request)
        # The coordinator keeps the stated problem, whose variables are the same, and all that it needs.
        self.problem = with_target_resolved(stated)
        self.progress = ProgressSender(pipe)
        self.local = LocalExecutor(self.problem, self.options, self.progress.add)
        self._slices: SliceSet | None = None

    def request(self, request: messages.StartsRequest | messages.RunRequest, pending: _PendingRun | None = None) -> Any:
        """Send the coordinator a request, and serve commands until it replies."""
        self._reply(request, 0.0)
        return self.serve(pending)

    def serve(self, pending: _PendingRun | None = None) -> messages.StartsReply | messages.RunReply:
        """Serve commands, until one is the reply to this lead's request."""
        while True:
            command = decode(self.pipe.receive(), self.problem)
            if isinstance(command, messages.StartsReply | messages.RunReply):
                return command
            if isinstance(command, messages.ReportIterations) and pending:
                with self.progress.after_the_fact(wanted=command.news):
                    for stats in command.stats:
                        pending.report(stats)
                self.progress.flush()
            else:
                began = time.perf_counter()
                self._reply(self._execute(command, pending), time.perf_counter() - began)

    def run_start(self, task: StartTask, driver: Driver) -> StartResult:
        # IPOPT tells of its iterations only when it is done.
        with self.progress.after_the_fact() if task.algorithm == "ipopt" else nullcontext():
            return run_start(self.problem, self.options, task, driver, self.progress.add)

    def release_slices(self) -> SliceSet | None:
        slices = self._slices
        self._slices = None
        return slices

    def _reply(self, value: object, seconds: float) -> None:
        self.progress.flush()
        self.pipe.send(encode(messages.Reply(value, seconds), self.problem))

    def _execute(self, command: object, pending: _PendingRun | None) -> object:
        match command:
            case messages.CallSlices() if self._slices:
                return self._slices.call(command)
            case messages.ChainSlices() if self._slices:
                return self._slices.chain(command)
            case messages.ReadIterate(finished) if self._slices:
                return encode(self._slices.read(finished=finished))
            case messages.LoadSlices(part=bytes(part)):
                self.release_slices()
                self._slices = SliceSet(command, decode(part))
                return None
            case messages.LoadSlices(stretches=stretches) if pending:
                self.release_slices()
                self._slices = SliceSet(command, pending.first.part(range(stretches[0].start, stretches[-1].stop)))
                return None
            case messages.GetFirstIterate(steps) if pending:
                return encode(pending.first.part(steps))
            case messages.RunTask(task):
                return encode(self.run_start(decode(task), self.local.drive), self.problem)
            case messages.LeadSearch():
                return _RemoteExecutor(self, command).search()
        raise ValueError(f"the command {type(command).__name__} came out of turn")


@dataclass(frozen=True)
class _ResumableSearch(Multistart):
    """The search, with a runner that skips what an earlier lead finished."""

    runner: StartRunner

    @property
    def _runner(self) -> StartRunner:
        return self.runner


class _RemoteExecutor:
    """The search's `Executor` on a lead. It asks the coordinator for what other solvers can share."""

    def __init__(self, worker: SolveWorker, sharing: messages.LeadSearch) -> None:
        self._worker = worker
        self._sharing = sharing
        self._slice_count: int | None = None
        self._finished = FinishedStarts(worker.pipe, worker.problem, sharing)

    def search(self) -> Result:
        worker = self._worker
        worker.progress.on_batch = self._finished.report
        runner = RememberingRunner(worker.options, self, worker.progress.add, self._finished)
        result = solve_by(_ResumableSearch(worker.problem, worker.options, self, worker.progress.add, runner))
        if self._slice_count and ALGORITHMS[result.algorithm].sliced:
            return replace(result, slices=self._slice_count)
        return result

    def run_starts(self, tasks: Sequence[StartTask]) -> list[StartResult]:
        if not self._sharing.spread:
            return [self._finished.result_of(partial(self._worker.run_start, task, self.drive), task) for task in tasks]
        reply: messages.StartsReply = self._worker.request(messages.StartsRequest([encode(task) for task in tasks]))
        return [checked_start(decode(result, self._worker.problem)) for result in reply.results]

    def drive(
        self, grid: Grid, first: Iterate, settings: RunSettings, report: Callable[[IterationStats], None]
    ) -> tuple[RunResult, Iterate]:
        if not self._sharing.sliced:
            return self._worker.local.drive(grid, first, settings, report)
        self._finished.note_sliced_run()
        if settings.cuts_by_scenario(grid):
            iterates = ScenarioIterates(grid, elastic=settings.elastic)
            run, last = self._drive_remotely(grid, iterates.unstacked(first), settings, report)
            return run, iterates.stacked(last)
        return self._drive_remotely(grid, first, settings, report)

    def _drive_remotely(
        self, grid: Grid, first: Iterate, settings: RunSettings, report: Callable[[IterationStats], None]
    ) -> tuple[RunResult, Iterate]:
        sample = first.points[:: 1 + (len(first.points) - 1) // _FINGERPRINT_ROWS]
        fingerprint = np.concatenate([np.abs(sample).mean(axis=0), sample[len(sample) // 3], grid.scales.variables])
        reply: messages.RunReply = self._worker.request(
            messages.RunRequest(grid, settings, fingerprint), _PendingRun(first, report)
        )
        slices = self._worker.release_slices()
        self._slice_count = reply.slices
        parts = [decode(part) for part in reply.parts]
        if slices and reply.own:
            parts.insert(0, slices.read())
        last = join(parts)
        if (last.points.shape, last.end.shape) != (first.points.shape, first.end.shape):
            raise ValueError("the last iterate of a run does not have the shape of its first")
        return reply.run, last
