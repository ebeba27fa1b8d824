"""The coordinator's look-up against a controller that always misses its deadline."""

import json

import numpy as np
import pytest
from session_cases import TANK_TEXT

import krausen
from krausen.rpc.messages.sessions import named_values
from krausen.rpc.reserve import reserve_from_message, reserve_to_message
from krausen.rpc.v1.sessions_pb2 import ApplyControlsRequest
from krausen_coordinator.sessions.fallback import reserve_of
from krausen_coordinator.store.sessions import MissedCall

STIFF_VALVE = krausen.loads(TANK_TEXT.replace("max: 1, unit", "max: 1, hold: 2, max_move: 0.2, previous: 0.4, unit"))


@pytest.fixture(scope="module")
def first_snapshot():
    return krausen.Controller(STIFF_VALVE, starts=1, window=3, deadline=1e-9).snapshot()


@pytest.mark.parametrize("seed", range(12))
def test_it_gives_the_controllers_own_fallback(first_snapshot, seed):
    controller, random = krausen.Controller.restore(STIFF_VALVE, first_snapshot), np.random.default_rng(seed)
    time = 0.0
    while time < 4.5:
        if time == 0 or random.random() < 0.2:
            parts, backlog = {key: json.dumps(value).encode() for key, value in controller.snapshot().items()}, []
        # By way of the message, as a client gets it.
        reserve = reserve_from_message(reserve_to_message(reserve_of(STIFF_VALVE, parts, backlog)))
        ours = reserve.move(STIFF_VALVE, time, "nobody came", late=True)
        theirs = controller.step(time)
        for field in ("status", "missed_deadline", "controls", "constants", "until"):
            assert getattr(ours, field) == getattr(theirs, field), (field, time)
        assert 0 <= ours.controls["F"] <= 1

        given = {"F": random.uniform(-0.2, 1.2)} if random.random() < 0.3 else ours.controls
        controller.apply(time, given)
        applied = ApplyControlsRequest(time=time, controls=named_values(given))
        backlog.append(MissedCall(len(backlog), b"a step", applied.SerializeToString()))
        time += random.choice([0, 0.2, 0.45, 0.5, 0.5, 1.1])
