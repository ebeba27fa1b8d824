"""What a controller answers: a `Move`, and the `Plan` behind it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from krausen.estimate.state.records import Estimate
from krausen.optimize.result import Series, UnmetConstraint

MoveStatus = Literal["optimal", "softened", "fallback", "finished"]


@dataclass(frozen=True, eq=False)
class Plan:
    """A predicted trajectory.

    Control `k` holds from `time[k]` to `time[k + 1]`. Times count from the start of the batch.
    """

    time: NDArray[np.float64]
    states: Series
    costates: Series
    controls: Series
    # The values of the parameters with `optimize: true`.
    constants: dict[str, float]
    # For a recipe: the phase's number and the count of each event on a condition, on each interval.
    orders: Series = field(default_factory=dict)

    def step_at(self, time: float) -> int:
        """The interval that a time lies in, or the nearest."""
        return min(max(int(np.searchsorted(self.time, time, side="right")) - 1, 0), len(self.time) - 2)


def first_values(series: Series) -> dict[str, float]:
    """The states or the controls with which a plan starts."""
    return {name: values.item(0) for name, values in series.items()}


def plan_from_dict(data: Mapping[str, Any]) -> Plan:
    """A plan from its form in JSON, as a snapshot holds it."""
    series = {
        key: {name: np.array(values, dtype=np.float64) for name, values in data[key].items()}
        for key in ("states", "costates", "controls")
    }
    series["orders"] = {name: np.array(values, dtype=np.float64) for name, values in data.get("orders", {}).items()}
    constants = {name: float(value) for name, value in data["constants"].items()}
    return Plan(time=np.array(data["time"], dtype=np.float64), constants=constants, **series)


@dataclass(frozen=True, eq=False)
class Move:
    """One step's answer. Give the plant `controls` from `time` on, and ask again at `until`."""

    time: float
    until: float
    controls: dict[str, float]
    # The values of the parameters with `optimize: true`, such as the size of the next bolus, and a recipe's orders.
    constants: dict[str, float]
    status: MoveStatus
    message: str
    # After a fallback, the last good plan, which starts before `time`.
    plan: Plan
    estimate: Estimate
    # The hard limits that no plan could keep, each at its worst.
    unmet: tuple[UnmetConstraint, ...]
    # Whether the rest of the batch was optimised anew, as the reference of a tracker or of a window.
    new_reference: bool
    missed_deadline: bool
    iterations: int
    latency_s: float
    # For a recipe: the phase from `time` on, and what the operator is to do now.
    phase: str = ""
    instructions: tuple[str, ...] = ()
