"""The operator's Prometheus metrics. Only the leader has series for jobs and pools."""

from collections.abc import Iterable, Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram


class OperatorMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"krausen_operator_{name}", meaning, labels, registry=registry)

        self.leader = gauge("leader", "1 if this replica holds the Lease.")
        self.coordinator_up = gauge("coordinator_up", "1 if this replica is active and the coordinator answers it.")
        self._jobs = gauge("jobs", "OptimalControlJobs, FitJobs and StudyJobs, by phase.", "phase")
        self._tenant_jobs = gauge("tenant_jobs", "The same, by their namespace too.", "tenant", "phase")
        self._counted: set[tuple[str, str]] = set()
        self.desired = gauge("pool_desired_replicas", "The solvers that a pool asks for.", "pool")
        self.ready = gauge("pool_ready_replicas", "The solvers of a pool that are ready.", "pool")
        self.submissions = Counter(
            "krausen_operator_submissions_total", "Jobs handed to the coordinator.", registry=registry
        )
        self.errors = Counter(
            "krausen_operator_errors_total", "Steps that failed and will be repeated.", ["kind"], registry=registry
        )
        self.duration = Histogram(
            "krausen_operator_reconcile_duration_seconds", "One look at one object.", ["kind"], registry=registry
        )
        for kind in ("job", "pool", "watch", "lease"):
            self.errors.labels(kind)

    def count_jobs(self, counts: Mapping[tuple[str, str], int], phases: Iterable[str]) -> None:
        """`counts` are by namespace and phase."""
        for phase in phases:
            self._jobs.labels(phase).set(sum(count for (_, own), count in counts.items() if own == phase))
        for labels in self._counted - counts.keys():
            self._tenant_jobs.remove(*labels)
        for labels, count in counts.items():
            self._tenant_jobs.labels(*labels).set(count)
        self._counted = set(counts)
