"""A session's `Reserve`, looked up in its controller's stored snapshot."""

import json
from collections.abc import Iterable, Mapping

from krausen.control.move import plan_from_dict
from krausen.control.time_grid import GridClock, PreviousMove
from krausen.problem.model import Problem
from krausen.rpc.reserve import Reserve
from krausen.rpc.v1.sessions_pb2 import ApplyControlsRequest
from krausen_coordinator.store.sessions import MissedCall

RESERVE_KEYS = ("current", "reference", "constants", "before", "before_advice", "time")


def reserve_of(problem: Problem, parts: Mapping[str, bytes], backlog: Iterable[MissedCall]) -> Reserve:
    """`parts` has the snapshot's `RESERVE_KEYS`, and `backlog` is what has happened since."""
    state = {key: json.loads(parts[key]) for key in RESERVE_KEYS}
    planned = state["current"] or state["reference"]
    reference = plan_from_dict(state["reference"]["plan"])
    reserve = Reserve(
        current=reference if planned == state["reference"] else plan_from_dict(planned["plan"]),
        reference=reference,
        clock=GridClock(*planned["clock"]),
        parameters=planned["parameters"],
        constants=state["constants"],
        time=state["time"],
        latest=PreviousMove(**state["before"]),
        replaced=PreviousMove(**state["before_advice"]),
    )
    for missed in backlog:
        reserve = reserve.after(
            problem, ApplyControlsRequest.FromString(missed.given or b""), is_step=bool(missed.step)
        )
    return reserve
