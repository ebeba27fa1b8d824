"""The session scheduler: decides which sessions have a slot on a solver.

These slots are apart from those of jobs, so neither waits for the other.
When all are taken, the session that has been idle longest is evicted.
"""

import asyncio
import math
import time

from krausen_coordinator.engine.solvers.connection import Slot, SolverConnection, Workload
from krausen_coordinator.engine.solvers.registry import SolverRegistry

# A solver's default, for when there is none to ask.
_USUAL_SLOTS = 4


class SessionPlacement:
    """Where one session is. Its slot may be taken away whenever it is not `busy`."""

    def __init__(self, workload: Workload) -> None:
        self.workload = workload
        self.busy = False
        self.slot: Slot | None = None
        # When `busy` last changed.
        self.since = time.monotonic()
        self.woken = asyncio.Event()

    @property
    def solver(self) -> SolverConnection | None:
        return self.slot.solver if self.slot and not self.slot.ended else None


class SessionScheduler:
    def __init__(self, registry: SolverRegistry) -> None:
        self._registry = registry
        self._due = False
        self._placements: list[SessionPlacement] = []
        registry.on_change = self._rearrange_soon

    def add(self, placement: SessionPlacement) -> None:
        self._placements.append(placement)
        self._rearrange_soon()

    def remove(self, placement: SessionPlacement) -> None:
        self._placements.remove(placement)
        if placement.slot:
            placement.slot.release()

    def set_busy(self, placement: SessionPlacement, busy: bool) -> None:
        if placement.busy != busy:
            placement.busy = busy
            placement.since = time.monotonic()
            self._rearrange_soon()

    def solvers_wanted(self, tenant: str | None) -> int:
        slots = max((solver.session_capacity for solver in self._registry.solvers), default=0) or _USUAL_SLOTS
        return math.ceil(sum(tenant in (None, each.workload.tenant) for each in self._placements) / slots)

    def _rearrange_soon(self) -> None:
        """Not at once, since the release of a slot is itself a change."""
        if not self._due:
            self._due = True
            asyncio.get_running_loop().call_soon(self._rearrange)

    def _rearrange(self) -> None:
        self._due = False
        unplaced = [placement for placement in self._placements if not placement.solver]
        leaving = [
            placement
            for placement in self._placements
            if placement.solver and placement.solver.draining and not placement.busy
        ]
        # An idle session is placed too where there is room, so that its controller is warm by its next step.
        for placement in sorted(unplaced + leaving, key=lambda placement: (not placement.busy, placement.since)):
            if solver := self._with_room() or (self._evict_idlest() if placement.busy else None):
                if placement.slot:
                    placement.slot.release()
                placement.slot = solver.take(placement.workload)
                placement.woken.set()

    def _with_room(self) -> SolverConnection | None:
        """The fullest, so that the pool can give the others up."""
        solvers = [
            solver
            for solver in self._registry.solvers
            if not solver.draining and len(solver.session_slots) < solver.session_capacity
        ]
        return min(
            solvers,
            key=lambda solver: (_is_unsafe(solver), -len(solver.session_slots), len(solver.slots)),
            default=None,
        )

    def _evict_idlest(self) -> SolverConnection | None:
        idle = [
            placement
            for placement in self._placements
            if placement.solver and not placement.solver.draining and not placement.busy
        ]
        if not idle or not (slot := min(idle, key=lambda placement: placement.since).slot):
            return None
        slot.release()
        return slot.solver


def _is_unsafe(solver: SolverConnection) -> bool:
    return any(slot.workload.isolated for slot in solver.slots.values())
