"""`Allocation`: the slots that one job holds, and its recovery when it loses a solver."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import structlog

from krausen.rpc.solver.messages import BeginJob
from krausen_coordinator.engine.api import EngineSettings, JobCrashedError
from krausen_coordinator.engine.metrics import EngineMetrics
from krausen_coordinator.engine.runners.checkpoint_writer import CheckpointWriter
from krausen_coordinator.engine.solvers.connection import Blame, Slot, SlotLostError, SolverConnection, Workload
from krausen_coordinator.engine.solvers.registry import SolverRegistry

T = TypeVar("T")

# A job that has lost this many solvers may be what crashes them, and from then on shares none.
_LOSSES_BEFORE_ISOLATION = 2
# Solvers often go together. This lets the coordinator hear of them all before it chooses new ones.
_SETTLE_SECONDS = 0.25
_log = structlog.get_logger()


class NewLeadNeeded(Exception):
    """The job must begin again on another solver."""


class Allocation:
    """A job's lead, which it has throughout, and the helpers that come and go."""

    def __init__(
        self,
        *,
        lead: Slot,
        registry: SolverRegistry,
        checkpoints: CheckpointWriter,
        settings: EngineSettings,
        metrics: EngineMetrics,
    ) -> None:
        self.lead = lead
        self.helpers: list[Slot] = []
        self.workload: Workload = lead.workload
        self.registry = registry
        self.checkpoints = checkpoints
        self.settings = settings
        self.metrics = metrics
        self._begin: BeginJob | None = None
        self._began = time.monotonic()
        self._losses = 0
        self._last_loss = 0.0

    @property
    def takes_checkpoints(self) -> bool:
        """A job that is younger than the time between checkpoints is cheaper to repeat than to store."""
        return bool(self._losses) or time.monotonic() - self._began >= self.settings.checkpoint_seconds

    @property
    def seconds_until_checkpoints(self) -> float:
        return 0.0 if self.takes_checkpoints else self._began + self.settings.checkpoint_seconds - time.monotonic()

    def begin(self, message: BeginJob) -> None:
        """Begin the job on its lead. Each later slot gets the same message."""
        self._begin = message
        self.lead.send(message)

    def must_give_back(self, helper: Slot) -> bool:
        """Whether its solver is stopping, or is due to another tenant."""
        return helper.solver.draining or self.registry.is_owed(self.workload.tenant, helper.solver.pool, 0)

    async def run_with_recovery(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Run `attempt`, and again under a new lead whenever one is needed."""
        self._losses = await self.checkpoints.get("losses") or 0
        while True:
            with suppress(NewLeadNeeded):
                try:
                    return await attempt()
                except SlotLostError as loss:
                    await self.recover_from(loss)
            await self.new_lead()

    def lead_can_leave(self) -> bool:
        """Whether the lead is draining and the job has somewhere else to go."""
        if not self.lead.solver.draining:
            return False
        has_staying_helper = any(not slot.solver.draining for slot in self.helpers)
        return has_staying_helper or self.registry.best_for(self.workload) is not None

    def add_helper(self, solver: SolverConnection) -> Slot:
        slot = solver.take(self.workload)
        slot.send(self._begin)
        self.helpers.append(slot)
        return slot

    def dismiss(self, *helpers: Slot) -> None:
        for slot in helpers:
            self.helpers.remove(slot)
            slot.release()

    def release_all(self) -> None:
        self.dismiss(*self.helpers)
        self.lead.release()

    def give_up(self, slot: Slot) -> None:
        """For a job whose lead keeps nothing: release any slot. A helper takes the lead's place, if there is one."""
        if slot is self.lead and self.helpers:
            self.lead = self.helpers.pop(0)
        elif slot in self.helpers:
            self.helpers.remove(slot)
        slot.release()

    async def new_lead(self) -> Slot:
        self.release_all()
        self.lead = await self.registry.wait_for_slot(self.workload)
        self.lead.send(self._begin)
        return self.lead

    async def recover_from(self, loss: SlotLostError) -> None:
        """Count a loss against the job. Returns if it can go on under its present lead."""
        was_isolated = self.workload.isolated
        # Slots that were taken before the last loss belong to the try that was counted then.
        if loss.blame is not Blame.NONE and loss.slot.taken_at > self._last_loss:
            self._losses = self._losses + 1
            self._last_loss = time.monotonic()
            self.checkpoints.put("losses", self._losses)
            if self._losses >= self.settings.max_tries and loss.blame is Blame.OWN:
                raise JobCrashedError(
                    f"The job lost a solver on each of {self._losses} tries, so it may be what crashes them. "
                    f"The last was {loss}. Check that the solvers have enough memory for it."
                )
            self.workload.isolated = self._losses >= min(_LOSSES_BEFORE_ISOLATION, self.settings.max_tries)
        self.metrics.recoveries.inc()
        _log.warning("job lost a solver", job_id=self.workload.job_id, reason=str(loss), losses=self._losses)
        await asyncio.sleep(_SETTLE_SECONDS)
        if loss.slot is self.lead or self.workload.isolated != was_isolated:
            raise NewLeadNeeded
