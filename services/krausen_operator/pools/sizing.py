"""The autoscaling rules: how the demand is shared among the pools, and how long a pool waits before it shrinks.

There is no Kubernetes in here.
"""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class PoolCapacity:
    """What one pool can do about the demand."""

    least: int
    most: int
    # Its solvers that hold work. They are a part of the demand that is met already.
    busy: int = 0
    # How many solvers the jobs that name it could use. No other pool can meet that part of the demand.
    named: int = 0
    # If its Pods do not come up, how many it really has. It keeps asking, and the next pool covers for it.
    stuck_at: int | None = None


def share_demand(wanted: int, capacities: Mapping[str, PoolCapacity]) -> dict[str, int]:
    """Each pool keeps its least, its busy solvers and those that it is named for. The rest fills them in order of name.

    `wanted` is the demand that names no pool.
    """

    def supplied(capacity: PoolCapacity, count: int) -> int:
        return count if capacity.stuck_at is None else min(count, capacity.stuck_at)

    wanted += sum(supplied(each, min(each.named, each.most)) for each in capacities.values())
    counts = {name: min(max(each.least, each.busy, each.named), each.most) for name, each in capacities.items()}
    for name in sorted(capacities):
        unmet = wanted - sum(supplied(capacities[other], count) for other, count in counts.items() if other != name)
        counts[name] = max(counts[name], min(unmet, capacities[name].most))
    return counts


class Cooldown:
    """A stabilisation window: `size` is the largest recent need, so it rises at once and falls only after a wait."""

    def __init__(self, size: int) -> None:
        self.size = size
        # When each number of solvers was last needed.
        self._last_needed: dict[int, float] = {}

    def update(self, need: int | None, seconds: float, now: float) -> int:
        """With the need unknown the size stays, and the cool-down starts when it is known again."""
        if need is None:
            self._last_needed.clear()
            return self.size
        self._last_needed = (self._last_needed or {self.size: now}) | {need: now}
        recent = {count: when for count, when in self._last_needed.items() if now - when < seconds}
        self._last_needed = recent | {need: now}
        self.size = max(self._last_needed)
        return self.size

    def limit(self, least: int, most: int) -> int:
        """A pool's own bounds apply at once."""
        self.size = min(max(self.size, least), most)
        oldest_first = sorted(self._last_needed.items(), key=lambda entry: entry[1])
        self._last_needed = {min(count, most): when for count, when in oldest_first}
        return self.size
