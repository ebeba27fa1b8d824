"""The solver registry: the connected solvers, and which of them has room for a job."""

import asyncio
from collections.abc import Callable

from krausen_coordinator.engine.api import IsOwed
from krausen_coordinator.engine.solvers.connection import Slot, SolverConnection, Workload


class SolverRegistry:
    """All connected solvers. Call `changed` whenever one comes, goes, drains or frees a slot."""

    def __init__(self) -> None:
        self.solvers: list[SolverConnection] = []
        self.on_room: Callable[[], None] = lambda: None
        self.is_owed: IsOwed = lambda _tenant, _pool, _more: False
        # For the session scheduler.
        self.on_change: Callable[[], None] = lambda: None
        # Started jobs that need a new lead, oldest first. They go before the queue.
        self._waiting: dict[Workload, Slot | None] = {}
        self._granted = asyncio.Event()

    def changed(self) -> None:
        for workload, slot in self._waiting.items():
            if slot is None and (solver := self.best_for(workload)):
                self._waiting[workload] = solver.take(workload)
                self._granted.set()
        self.on_change()
        self.on_room()

    def open_to(self, workload: Workload) -> list[SolverConnection]:
        """The solvers with room on which this job has no slot yet, the least busy first."""
        # Solvers that kept taking small jobs would never be empty for a job that must have one to itself.
        isolated = [other for other, slot in self._waiting.items() if other.isolated and slot is None]
        kept = [] if workload.isolated else isolated
        fitting = [
            solver
            for solver in self.solvers
            if _fits(solver, workload) and not any(_serves(solver, other) for other in kept)
        ]
        return sorted(fitting, key=lambda solver: (_has_large(solver), len(solver.slots), len(solver.session_slots)))

    def helpers_for(self, workload: Workload, *, idle: bool) -> list[SolverConnection]:
        """The solvers that this job may add, as far as its tenant's share goes. With `idle`, only empty ones."""
        helpers: list[SolverConnection] = []
        for solver in self.open_to(workload):
            if not (idle and solver.slots) and not self.is_owed(workload.tenant, solver.pool, len(helpers) + 1):
                helpers.append(solver)
        return helpers

    def best_for(self, workload: Workload) -> SolverConnection | None:
        return next(iter(self.open_to(workload)), None)

    async def wait_for_slot(self, workload: Workload) -> Slot:
        """A slot for the new lead of a job that has started."""
        self._waiting[workload] = None
        try:
            self.changed()
            while (slot := self._waiting[workload]) is None:
                self._granted.clear()
                await self._granted.wait()
        except asyncio.CancelledError:
            if slot := self._waiting.pop(workload):
                slot.release()
            raise
        finally:
            self._waiting.pop(workload, None)
            self.on_room()
        return slot


def _serves(solver: SolverConnection, workload: Workload) -> bool:
    return not solver.draining and workload.pool in ("", solver.pool)


def _fits(solver: SolverConnection, workload: Workload) -> bool:
    if not _serves(solver, workload) or any(slot.workload is workload for slot in solver.slots.values()):
        return False
    if workload.isolated or any(slot.workload.isolated for slot in solver.slots.values()):
        return not solver.slots
    return len(solver.slots) < solver.capacity and not (workload.large and _has_large(solver))


def _has_large(solver: SolverConnection) -> bool:
    return any(slot.workload.large for slot in solver.slots.values())
