"""Fair sharing: which tenant gets the next free slot, and when a job gives back a solver that only helps it.

The slot goes to the tenant that holds the fewest for its weight. Among equals, it goes to the one that has had the
least slot time for its weight. That time starts level with the others' whenever a tenant comes to have work, as in
start-time fair queuing, so a quiet spell earns no credit and to have had the fleet alone is no debt.
"""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable

from krausen_coordinator.tenants.quotas import Quotas


class FairShares:
    """`slots_held` counts each tenant's slots at this moment."""

    def __init__(self, quotas: Quotas, slots_held: Callable[[], Counter[str]]) -> None:
        self._quotas = quotas
        self._slots_held = slots_held
        # Slot seconds over weight, for each tenant that has work.
        self._served: dict[str, float] = {}
        self._held: Counter[str] = Counter()
        self._since = time.monotonic()
        # The tenant and the pool of the jobs that only lack a solver with room.
        self._blocked: set[tuple[str, str]] = set()

    def begin_round(self, tenants: Collection[str]) -> None:
        """Call this whenever slots may have changed hands. `tenants` are those with unfinished jobs."""
        now = time.monotonic()
        served = {
            tenant: seconds + self._held[tenant] * (now - self._since) / self._quotas.of(tenant).weight
            for tenant, seconds in self._served.items()
            if tenant in tenants
        }
        level = min(served.values(), default=0.0)
        self._served = {tenant: served.get(tenant, level) - level for tenant in tenants}
        self._held = self._slots_held()
        self._since = now
        self._blocked.clear()

    def next_of(self, tenants: Iterable[str]) -> str:
        return min(tenants, key=lambda tenant: (self._load(tenant, self._held[tenant]), self._served[tenant]))

    def note_start(self, tenant: str) -> None:
        self._held[tenant] += 1

    def note_blocked(self, tenant: str, pool: str) -> None:
        self._blocked.add((tenant, pool))

    def is_owed(self, tenant: str, pool: str, more: int) -> bool:
        """Whether a slot of `tenant` in `pool` is due to another, if it had `more` slots than it has."""
        rivals = {other for other, wanted in self._blocked if other != tenant and wanted in ("", pool)}
        if not rivals:
            return False
        held = self._slots_held()
        # Only if the rival would then get it, and the two would not go on swapping.
        without = self._load(tenant, held[tenant] + more - 1)
        return any(self._load(rival, held[rival]) < without for rival in rivals)

    def _load(self, tenant: str, slots: int) -> float:
        return slots / self._quotas.of(tenant).weight
