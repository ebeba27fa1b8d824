"""The Prometheus metrics of sessions. None has a label for the session: listing them tells which is in trouble."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from krausen.rpc.v1 import sessions_pb2 as pb
from krausen_coordinator.metrics import CoordinatorMetrics

_STATUSES = {number: name.removeprefix("MOVE_STATUS_").lower() for name, number in pb.MoveStatus.items() if number}
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_SHARES = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3)


class SessionMetrics:
    def __init__(self, registry: CollectorRegistry, common: CoordinatorMetrics) -> None:
        # It has those by tenant.
        self.common = common

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"krausen_session_{name}_total", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str, buckets: tuple[float, ...]) -> Histogram:
            return Histogram(f"krausen_session_{name}", meaning, buckets=buckets, registry=registry)

        self.open = Gauge("krausen_sessions_open", "Control sessions that are opening or open.", registry=registry)
        self.backlog = Gauge(
            "krausen_session_backlog", "Answered calls that controllers have yet to be told of.", registry=registry
        )
        self.restores = counter("restores", "Times that a controller was made again from the store.")
        self.error = histogram(
            "estimation_error", "A step's largest gap between measured and predicted state, over its size.", _SHARES
        )
        self._steps = counter("steps", "Steps that were answered.", "status")
        self._missed = counter("missed_deadlines", "Steps whose deadline passed.")
        self._latency = histogram("step_duration_seconds", "From a step's arrival until it is stored.", _SECONDS)
        for status in _STATUSES.values():
            self._steps.labels(status)

    def count_step(self, move: pb.Move, seconds: float) -> None:
        self._steps.labels(_STATUSES[move.status]).inc()
        self._missed.inc(move.missed_deadline)
        self._latency.observe(seconds)
