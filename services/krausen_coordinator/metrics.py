"""The Prometheus metrics of jobs and calls. The engine and the sessions have their own."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from krausen.jobs.registry import KINDS, kind_of
from krausen.optimize.result import Iteration
from krausen.rpc.names import ADMINISTRATOR
from krausen.rpc.v1.jobs_pb2 import Job

_WITHOUT_RESULT = ("failed", "cancelled")
OUTCOMES = ("optimal", "infeasible", "not_converged", *_WITHOUT_RESULT)
# This bounds the values of the label `job_id`.
JOBS_SHOWN = 32
# An ended job stays this long, so that a scrape sees one that took milliseconds.
LINGER_SECONDS = 120.0

_CALL_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
_JOB_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900, 3600, 14400)
_CONVERGENCE = {
    "objective": "The objective at the job's latest iteration, in the problem's own units.",
    "primal_residual": "The scaled violation of the dynamics and constraints at the job's latest iteration.",
    "dual_residual": "The scaled error in the optimality conditions at the job's latest iteration.",
    "seam_gap": "The scaled mismatch between neighbouring slices at the job's latest iteration.",
    "iterations": "The number of the latest iteration, within its start.",
}
_BY_TENANT = {
    "queue_depth": "The tenant's jobs that wait for a solver.",
    "queue_limit": "The most jobs of the tenant that may wait.",
    "jobs_running": "The tenant's jobs that solvers have been given.",
    "slots": "The slots on solvers that the tenant's jobs hold.",
    "sessions_open": "The tenant's control sessions that are opening or open.",
}


def tenant_label(tenant: str) -> str:
    """Prometheus drops an empty label, and no tenant's name has an underscore."""
    return tenant or "_admin"


class CoordinatorMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def gauge(name: str, meaning: str) -> Gauge:
            return Gauge(f"krausen_{name}", meaning, registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"krausen_{name}", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
            return Histogram(f"krausen_{name}_seconds", meaning, labels, registry=registry, buckets=buckets)

        self.queue_depth = gauge("queue_depth", "Jobs that wait for a solver.")
        self.queue_limit = gauge("queue_limit", "The most jobs of one tenant that may wait, unless it has a quota.")
        self.running = gauge("jobs_running", "Jobs that solvers have been given.")
        self.solvers_wanted = gauge("solvers_wanted", "Solvers that the jobs and the open sessions could use.")
        self.store_free = gauge("store_free_bytes", "Free space on the file system that holds the store.")
        self.jobs = counter("jobs", "Jobs that have ended.", "outcome")
        self._jobs_by_kind = {
            name: counter(f"{name}_jobs", f"The ended jobs of the kind {name}.", "outcome")
            for name, kind in KINDS.items()
            if kind.counted_statuses
        }
        self.fallbacks = counter("fallbacks", "Results that came from another algorithm than the one asked for.")
        self.calls = histogram("rpc_duration", "Time to answer a call.", _CALL_BUCKETS, "method", "code")
        self._queue_wait = histogram("queue_wait", "Time from a job's submission to its first start.", _JOB_BUCKETS)
        self.job_duration = histogram("job_duration", "Time from a job's submission to its end.", _JOB_BUCKETS)
        self._tenant_jobs = counter("tenant_jobs", "The tenant's jobs that have ended.", "tenant", "outcome")
        self._refusals = counter("tenant_refusals", "The tenant's jobs and sessions that a quota refused.", "tenant")
        self._tenant_wait = histogram(
            "tenant_queue_wait", "The queue wait of the tenant's jobs.", _JOB_BUCKETS, "tenant"
        )
        self.tenants = TenantGauges()
        registry.register(self.tenants)
        self.convergence = ConvergenceCollector()
        registry.register(self.convergence)
        # A counter that appears only with its first event would hide that event from rate().
        for outcome in OUTCOMES:
            self.jobs.labels(outcome)
        for name, own in self._jobs_by_kind.items():
            for outcome in (*KINDS[name].counted_statuses, *_WITHOUT_RESULT):
                own.labels(outcome)
        self.meet(ADMINISTRATOR)

    def meet(self, tenant: str) -> None:
        """Give a tenant its series, all at 0."""
        if self.tenants.add(tenant):
            label = tenant_label(tenant)
            self._refusals.labels(label)
            self._tenant_wait.labels(label)
            for outcome in OUTCOMES:
                self._tenant_jobs.labels(label, outcome)

    def count_refusal(self, tenant: str) -> None:
        self._refusals.labels(tenant_label(tenant)).inc()

    def count_start(self, job: Job, waited: float) -> None:
        self._queue_wait.observe(waited)
        self._tenant_wait.labels(tenant_label(job.tenant)).observe(waited)

    def count_end(self, job: Job, outcome: str) -> None:
        self._tenant_jobs.labels(tenant_label(job.tenant), outcome).inc()
        self.jobs.labels(outcome).inc()
        if own := self._jobs_by_kind.get(kind_of(job).name):
            own.labels(outcome).inc()


class TenantGauges(Collector):
    """Gauges with a value for each tenant that this term has met. They are worked out at each scrape, on its thread."""

    def __init__(self) -> None:
        self._tenants: dict[str, None] = {}
        self._sources: dict[str, Callable[[], Mapping[str, float]]] = {}

    def add(self, tenant: str) -> bool:
        """Whether it is new."""
        is_new = tenant not in self._tenants
        self._tenants[tenant] = None
        return is_new

    def known(self) -> list[str]:
        return list(self._tenants)

    def show(self, name: str, source: Callable[[], Mapping[str, float]]) -> None:
        self._sources[name] = source

    def collect(self) -> Iterator[GaugeMetricFamily]:
        tenants = self.known()
        for name, source in self._sources.items():
            family = GaugeMetricFamily(f"krausen_tenant_{name}", _BY_TENANT[name], labels=["tenant"])
            values = source()
            for tenant in tenants:
                family.add_metric([tenant_label(tenant)], values.get(tenant, 0))
            yield family


class ConvergenceCollector(Collector):
    """The latest iteration of a bounded number of jobs. A running job takes the place of one that has ended."""

    def __init__(self) -> None:
        # Scrapes come on other threads.
        self._lock = threading.Lock()
        self._latest: dict[str, Iteration] = {}
        self._tenants: dict[str, str] = {}
        self._ended: dict[str, float] = {}

    def show(self, job_id: str, tenant: str, iteration: Iteration) -> None:
        with self._lock:
            if job_id not in self._latest and len(self._latest) >= JOBS_SHOWN:
                if not self._ended:
                    return
                self._forget(next(iter(self._ended)))
            self._latest[job_id] = iteration
            self._tenants[job_id] = tenant

    def end(self, job_id: str) -> None:
        with self._lock:
            if job_id in self._latest:
                self._ended[job_id] = time.monotonic()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        with self._lock:
            for job_id, ended in list(self._ended.items()):
                if time.monotonic() - ended > LINGER_SECONDS:
                    self._forget(job_id)
            shown = dict(self._latest)
            tenants = dict(self._tenants)
        owners = GaugeMetricFamily(
            "krausen_job_info", "Always 1. It says whose job it is.", labels=["job_id", "tenant"]
        )
        for job_id, tenant in tenants.items():
            owners.add_metric([job_id, tenant_label(tenant)], 1)
        yield owners
        for name, meaning in _CONVERGENCE.items():
            family = GaugeMetricFamily(f"krausen_job_{name}", meaning, labels=["job_id"])
            for job_id, iteration in shown.items():
                # There is no objective while feasibility is being restored.
                if math.isfinite(value := getattr(iteration, "iteration" if name == "iterations" else name)):
                    family.add_metric([job_id], value)
            yield family

    def _forget(self, job_id: str) -> None:
        del self._latest[job_id], self._tenants[job_id], self._ended[job_id]
