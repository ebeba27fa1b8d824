"""A sliced run: one interior-point run of a search, with its slices on several solvers.

The coordinator runs the iteration itself, over a `RemoteGroup`, and takes checkpoints.
When a solver comes or goes, it cuts the horizon again and goes on from the last one.
"""

import asyncio
import time
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import structlog

from krausen.optimize.algorithms.runs import run_loaded
from krausen.optimize.interior_point.convergence import IterationStats
from krausen.optimize.protocol import cut, cut_by_work
from krausen.optimize.slices.scenario_group import ScenarioGroup, block_rows
from krausen.rpc.solver.messages import ReportIterations, RunCheckpoint, RunReply, RunRequest, SavedIterate
from krausen_coordinator.engine.runners.allocation import Allocation, NewLeadNeeded
from krausen_coordinator.engine.runners.remote_group import RemoteGroup
from krausen_coordinator.engine.solvers.connection import Slot, SlotLostError, SolverConnection

# Checkpoints take no more than about this share of a run's time.
_CHECKPOINT_SHARE = 0.05
_REPORT_SECONDS = 0.1
# Another cut, or another processor, rounds differently, and a repeated search then asks for a slightly different run.
_SAME_RUN = 1e-5
_log = structlog.get_logger()


class SlicingLimits(NamedTuple):
    """How many solvers and slices a run may have, and where its thread comes from."""

    most_solvers: int
    # None is one for each solver.
    slices: int | None
    threads: Executor


class _Repartition(Exception):
    """Solvers have come or are going, so the horizon is to be cut again."""


class SlicedRun:
    """One run that a lead asks for. `number` counts the runs of a search, which any lead makes in the same order."""

    def __init__(self, allocation: Allocation, limits: SlicingLimits, request: RunRequest, number: int) -> None:
        self._allocation = allocation
        self._limits = limits
        self._request = request
        self._key = f"run/{number}"
        self._loop = asyncio.get_running_loop()
        # Iterations that a loss undid stay here: they were done, and watchers have seen them.
        self._stats: list[IterationStats] = []
        self._reported = 0
        self._reported_at = 0.0
        self._saved: SavedIterate | None = None
        self._checkpoint_at = time.monotonic()
        self._checkpoint_cost = 0.0
        self._iteration_began = 0.0
        self._saved_for_drain = False

    async def execute(self) -> RunReply:
        allocation = self._allocation
        checkpoint = await self._allocation.checkpoints.get(self._key)
        if isinstance(checkpoint, RunCheckpoint) and self._is_same(checkpoint):
            allocation.lead.send(ReportIterations(checkpoint.stats, news=False))
            if isinstance(checkpoint.reached, RunReply):
                return checkpoint.reached
            self._stats = list(checkpoint.stats)
            self._reported = len(checkpoint.stats)
            self._saved = checkpoint.reached
        while True:
            slots = [allocation.lead, *map(allocation.add_helper, self._available_solvers())]
            group = self._group_on(slots)
            try:
                reply = await self._loop.run_in_executor(self._limits.threads, self._drive, group)
            except _Repartition:
                continue
            except SlotLostError as loss:
                await allocation.recover_from(loss)
                continue
            finally:
                allocation.dismiss(*allocation.helpers)
            self._report()
            if not reply.own:
                allocation.checkpoints.put(self._key, self._checkpoint_of(reply))
            return reply

    def _group_on(self, slots: list[Slot]) -> RemoteGroup:
        grid = self._request.grid
        settings = self._request.settings
        if settings.cuts_by_scenario(grid):
            blocks = block_rows(grid, len(slots))
            return RemoteGroup(slots[: len(blocks)], blocks, by_scenario=True)
        partition = cut if settings.admm else cut_by_work
        return RemoteGroup(slots, partition(grid.steps, self._limits.slices or len(slots)))

    def _is_same(self, checkpoint: RunCheckpoint) -> bool:
        ours = self._request.fingerprint
        theirs = checkpoint.fingerprint
        alike = ours.shape == theirs.shape and np.allclose(ours, theirs, _SAME_RUN, _SAME_RUN, equal_nan=True)
        return alike and checkpoint.scheme == self._request.grid.scheme

    def _checkpoint_of(self, reached: SavedIterate | RunReply) -> RunCheckpoint:
        return RunCheckpoint(self._request.grid.scheme, self._request.fingerprint, list(self._stats), reached)

    def _available_solvers(self) -> list[SolverConnection]:
        allocation = self._allocation
        room = self._limits.most_solvers - 1 - len(allocation.helpers)
        return allocation.registry.helpers_for(allocation.workload, idle=False)[:room]

    def _report(self) -> None:
        stats = self._stats[self._reported :]
        self._reported += len(stats)
        if stats:
            self._allocation.lead.send(ReportIterations(stats, news=True))

    # The methods from here on run on the run's own thread.

    def _drive(self, group: RemoteGroup) -> RunReply:
        allocation = self._allocation
        grid = self._request.grid
        settings = self._request.settings
        settings = replace(settings, max_iterations=settings.max_iterations - len(self._stats))
        if self._saved:
            group.load(grid, self._saved.iterate, elastic=settings.elastic)
            settings = replace(settings, barrier=self._saved.barrier, min_slack=None)
            allocation.metrics.resumes.inc()
            solvers = len(group.slots)
            iteration = self._saved.iteration
            _log.info(
                "resumed from a checkpoint", job_id=allocation.workload.job_id, iteration=iteration, solvers=solvers
            )
        else:
            group.load_from_lead(grid, elastic=settings.elastic)
        self._iteration_began = time.monotonic()
        parts = ScenarioGroup(group.on_blocks, grid.steps) if settings.cuts_by_scenario(grid) else group
        run = run_loaded(parts, grid, settings, lambda stats: self._after_iteration(group, stats), remote=True)
        # Unless the answer is to be stored, the lead's own part need not travel.
        whole = allocation.takes_checkpoints
        last = group.read_parts(with_lead=whole, finished=True)
        return RunReply(run._replace(iterations=len(self._stats)), parts.count, not whole, last)

    def _after_iteration(self, group: RemoteGroup, stats: IterationStats) -> None:
        allocation = self._allocation
        now = time.monotonic()
        allocation.metrics.iteration.observe(now - self._iteration_began)
        self._stats.append(stats)
        if now - self._reported_at >= _REPORT_SECONDS:
            self._reported_at = now
            self._loop.call_soon_threadsafe(self._report)

        cost = self._checkpoint_cost + allocation.checkpoints.write_seconds
        due = now - self._checkpoint_at >= max(allocation.settings.checkpoint_seconds, cost / _CHECKPOINT_SHARE)
        helper_leaves = any(slot.solver.draining for slot in group.slots[1:])
        lead_leaves = group.slots[0].solver.draining
        if due or helper_leaves or (lead_leaves and not self._saved_for_drain):
            self._saved_for_drain = lead_leaves
            self._saved = SavedIterate(group.read(), stats.barrier, len(self._stats))
            self._checkpoint_at = time.monotonic()
            self._checkpoint_cost = self._checkpoint_at - now
            asyncio.run_coroutine_threadsafe(self._save(self._checkpoint_of(self._saved)), self._loop).result()
        self._iteration_began = time.monotonic()

    async def _save(self, checkpoint: RunCheckpoint) -> None:
        """Back on the event loop. A checkpoint is also the moment at which the run can move for free."""
        allocation = self._allocation
        if allocation.lead.ended:
            return
        allocation.checkpoints.put(self._key, checkpoint)
        allocation.metrics.checkpoints.inc()
        staying = [slot for slot in allocation.helpers if not allocation.must_give_back(slot)]
        if allocation.lead_can_leave():
            raise NewLeadNeeded
        if len(staying) < len(allocation.helpers) or any(not solver.slots for solver in self._available_solvers()):
            raise _Repartition
