"""The shares of a simulated fleet, whose tenants always have jobs waiting."""

import heapq
import json
import random
from collections import Counter
from types import SimpleNamespace

import pytest

from krausen_coordinator.jobs import shares
from krausen_coordinator.tenants.quotas import Quota, Quotas


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("slots", "weights"), [(1, {"a": 1, "b": 3}), (2, {"a": 1, "b": 1, "c": 1}), (12, {"a": 1, "b": 2, "c": 3})]
)
def test_slot_time_follows_the_weights_whatever_the_lengths_of_the_jobs(tmp_path, monkeypatch, seed, slots, weights):
    rng, now, held, used, ends = random.Random(seed), 0.0, Counter(), Counter(), []
    monkeypatch.setattr(shares, "time", SimpleNamespace(monotonic=lambda: now))
    (tmp_path / "quotas").write_text(
        json.dumps({"tenants": {name: {"weight": each} for name, each in weights.items()}})
    )
    fleet = shares.FairShares(Quotas(Quota(1, 1), tmp_path / "quotas"), held.copy)
    usual_seconds = {name: rng.uniform(1, 10) for name in weights}
    for _ in range(2000):
        fleet.begin_round(weights)
        while len(ends) < slots:
            tenant = fleet.next_of(weights)
            fleet.note_start(tenant)
            seconds = rng.expovariate(1 / usual_seconds[tenant])
            held[tenant] += 1
            used[tenant] += seconds
            heapq.heappush(ends, (now + seconds, tenant))
        now, tenant = heapq.heappop(ends)
        held[tenant] -= 1
    expected = {name: weight / sum(weights.values()) for name, weight in weights.items()}
    assert {name: seconds / used.total() for name, seconds in used.items()} == pytest.approx(expected, abs=0.02)
