"""The runner of a solve.

The job's lead runs the same multistart search as `krausen.solve`, and asks the coordinator for what other solvers can
share: starts go to the `task_farm`, and single runs to a `sliced_run`. A new lead repeats the search from its
beginning, and gets what was already done from the checkpoints, the starts that a lead ran by itself included.
"""

import asyncio
import itertools
from concurrent.futures import Executor

from krausen.jobs.kind import SolveWork
from krausen.jobs.registry import AnyKind
from krausen.optimize.result import Result
from krausen.rpc.messages.result import result_head, serialized_result
from krausen.rpc.solver.messages import FinishedStart, LeadSearch, RunRequest, StartsReply, StartsRequest
from krausen_coordinator.engine.api import JobResult, SolverFailedError
from krausen_coordinator.engine.runners.allocation import Allocation
from krausen_coordinator.engine.runners.sizing import size_solve
from krausen_coordinator.engine.runners.sliced_run import SlicedRun, SlicingLimits
from krausen_coordinator.engine.runners.task_farm import run_tasks


class SolveRunner:
    """Runs one solve. Each of its sliced runs takes one of the `threads`."""

    def __init__(self, kind: AnyKind, work: SolveWork, threads: Executor) -> None:
        self._kind = kind
        self._work = work
        self._threads = threads
        self.sizing = size_solve(work)
        self._finished: list[FinishedStart] = []

    async def run(self, allocation: Allocation) -> JobResult:
        def keep(start: FinishedStart) -> None:
            allocation.checkpoints.put(_key(len(self._finished)), start)
            self._finished.append(start)

        while isinstance(start := await allocation.checkpoints.get(_key(len(self._finished))), FinishedStart):
            self._finished.append(start)
        allocation.workload.on_finished_start = keep
        result = await allocation.run_with_recovery(lambda: self._serve_lead(allocation))
        # Serialising a long horizon takes a while, and needs no solver.
        allocation.release_all()
        return await asyncio.to_thread(self._job_result, result)

    async def _serve_lead(self, allocation: Allocation) -> Result:
        slices = None if self._work.choose_slices else self._work.options.slices
        limits = SlicingLimits(self.sizing.solvers, slices, self._threads)
        run_numbers = itertools.count()
        command: object = LeadSearch(
            spread=self.sizing.spread,
            sliced=self.sizing.sliced,
            finished=list(self._finished),
            quiet_seconds=allocation.seconds_until_checkpoints,
        )
        while True:
            match await allocation.lead.call(command):
                case Result() as result:
                    return result
                case StartsRequest(tasks):
                    command = StartsReply(await run_tasks(allocation, tasks))
                case RunRequest() as request:
                    command = await SlicedRun(allocation, limits, request, next(run_numbers)).execute()
                case other:
                    name = allocation.lead.solver.name
                    raise SolverFailedError(f"The solver {name} replied with a {type(other).__name__}.")

    def _job_result(self, result: Result) -> JobResult:
        head = result_head(result)
        fell_back = result.algorithm != self._work.options.algorithm
        return JobResult(self._kind.summary(head), serialized_result(result, head), fell_back)


def _key(place: int) -> str:
    return f"lead-start/{place}"
