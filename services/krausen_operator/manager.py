"""The manager: the loop that runs the informers and calls the reconcilers while this replica is the leader.

The coordinator has no watch, so in place of a work queue there are *rounds*. Each round asks the coordinator, and then
reconciles every object that has changed or whose requeue is due. One thread writes all statuses, and a round depends
only on the present state, so a missed change cannot matter. Read `jobs.reconciler` and `pools.reconciler` next.
"""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Container
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from http import HTTPStatus
from typing import NamedTuple, get_args

import structlog

from krausen.base.backoff import Backoff
from krausen.rpc.errors import JobNotFoundError, ServiceError
from krausen.rpc.messages.jobs import Demand, JobKindName, PoolDemand
from krausen.sdk.client import Client
from krausen_operator.background import Background
from krausen_operator.coordinator import CoordinatorOutage, JobTransfers, outage_of, owner_of, unfinished_jobs
from krausen_operator.jobs.context import JobMemo, ReconcileContext
from krausen_operator.jobs.reconciler import JobReconciler
from krausen_operator.kinds.registry import HANDLERS
from krausen_operator.kube.client import ALL_NAMESPACES, POOLS, ApiError, Json, KubeClient
from krausen_operator.kube.informer import Informer
from krausen_operator.kube.pod_faults import is_ready
from krausen_operator.metrics import OperatorMetrics
from krausen_operator.pools.reconciler import PoolReconciler
from krausen_operator.resources.job import Phase
from krausen_operator.workloads import COMPONENT_LABEL, Workloads

# The time between rounds while nothing changes in the cluster.
_LONGEST_REST_SECONDS = 1.0
# A change starts a round early, but never sooner than this after the last.
_SHORTEST_REST_SECONDS = 0.1
# Within a long round the pools are sized this often, so that hundreds of new jobs do not keep the first from solvers.
_RESIZE_SECONDS = 2.0
_FIRST_RETRY_SECONDS = 1.0
_LONGEST_RETRY_SECONDS = 30.0
# A standby takes over from a lost coordinator sooner than this, and that is not worth a write of every status.
_QUIET_OUTAGE_SECONDS = 8.0
# Well within a Pod's grace period, and the time for which the Lease is still this replica's.
_SIGN_OFF_SECONDS = 8.0

log = structlog.get_logger()


class _Watched(NamedTuple):
    """The jobs of one kind, in one namespace or in all."""

    kind: JobKindName
    scope: str


@dataclass
class _RequeueState:
    """When an object is next reconciled."""

    # The resource version that was last reconciled.
    version: str = ""
    due: float = 0.0
    # In a row.
    failures: int = 0
    backoff: Backoff = field(default_factory=lambda: Backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS))
    memo: JobMemo = field(default_factory=JobMemo)

    def is_due(self, version: str) -> bool:
        """A change makes it due at once, unless it keeps failing: its own writes would then defeat the back-off."""
        return time.monotonic() >= self.due or self.memo.woken or (version != self.version and self.failures <= 1)


class Manager:
    """It serves its own namespace and `namespaces`. `retention` is how many seconds the coordinator keeps a job."""

    def __init__(
        self,
        kube: KubeClient,
        client: Client,
        transfers: JobTransfers,
        *,
        metrics: OperatorMetrics,
        retention: float,
        namespaces: Collection[str] = (),
    ) -> None:
        self._client = client
        self._metrics = metrics
        self._home = kube.namespace
        scopes = [ALL_NAMESPACES] if ALL_NAMESPACES in namespaces else sorted({self._home, *namespaces})
        self._jobs = {
            _Watched(kind, scope): Informer(kube.within(scope), handler.api)
            for kind, handler in HANDLERS.items()
            for scope in scopes
        }
        self._stray_pools = [Informer(kube.within(scope), POOLS) for scope in scopes if scope != self._home]
        self._workloads = Workloads(kube)
        self._pools = PoolReconciler(kube, self._workloads, metrics)
        self.informers = (*self._jobs.values(), *self._stray_pools, *self._workloads.informers, *self._pools.informers)
        self._changed = threading.Event()
        self.background = Background(self._changed.set)
        self._context = ReconcileContext(
            kube=kube,
            client=client,
            transfers=transfers,
            background=self.background,
            metrics=metrics,
            retention=retention,
            shortage=self._pools.shortage,
        )
        # By UID.
        self._requeues: dict[str, _RequeueState] = {}
        # The id of the coordinator's newest job, in a list that is empty if it has none. None before the first answer.
        self._newest: list[str] | None = None
        self._sized_at = 0.0
        self._answered_at = -math.inf
        # A Retry-After speaks for the whole server, so no object is reconciled until it has passed.
        self._throttled_until = 0.0

    def run(self, may_go_on: Callable[[], bool]) -> None:
        """Reconcile while `may_go_on()`, which is asked before each object."""
        # Jobs are not waited for. Without a newer kind's definition, or the rights in one namespace, all else goes on.
        needed = (self._workloads.deployments, self._workloads.pods, *self._pools.informers)
        for informer in self.informers:
            informer.start(self._changed.set, self._metrics.errors.labels("watch").inc)
        while may_go_on():
            self._changed.clear()
            if all(informer.has_synced for informer in needed):
                self.run_round(may_go_on)
            time.sleep(_SHORTEST_REST_SECONDS)
            self._changed.wait(_LONGEST_REST_SECONDS - _SHORTEST_REST_SECONDS)
        for informer in self.informers:
            informer.stop()

    def run_round(self, may_go_on: Callable[[], bool]) -> None:
        """Size the pools, and then reconcile the jobs that are due, oldest first."""
        synced = {watched for watched, informer in self._jobs.items() if informer.has_synced}
        jobs = [(watched, job) for watched in synced for job in self._jobs[watched].items()]
        jobs.sort(key=lambda entry: entry[1]["metadata"]["creationTimestamp"])
        present = {job["metadata"]["uid"] for _, job in jobs}
        self._poll_coordinator(uids=present, synced=synced)
        if self._outage_may_pass():
            return
        self._size_pools(may_go_on)
        for watched, job in jobs:
            if not may_go_on() or self._outage_may_pass():
                return
            self._reconcile("job", job, partial(self._reconcile_job, watched, job))
            if time.monotonic() - self._sized_at > _RESIZE_SECONDS:
                self._size_pools(may_go_on)
        for informer in self._stray_pools:
            for pool in informer.items():
                if pool["metadata"]["namespace"] != self._home and may_go_on():
                    present.add(pool["metadata"]["uid"])
                    self._reconcile("pool", pool, partial(self._disown_pool, informer, pool))
        present |= {pool["metadata"]["uid"] for pool in self._pools.pools.items()}
        for uid in self._requeues.keys() - present:
            self._requeues.pop(uid).memo.cancel_errands()
        self._metrics.count_jobs(
            Counter((job["metadata"]["namespace"], job.get("status", {}).get("phase", "Pending")) for _, job in jobs),
            phases=get_args(Phase),
        )

    def sign_off(self, own_pod: str) -> None:
        """Before the last replica stops, as when its node is drained, it says so where a status would go stale."""
        replicas = self._workloads.pods_with(COMPONENT_LABEL, "operator")
        if any(is_ready(pod) and pod["metadata"]["name"] != own_pod for pod in replicas):
            return
        words = ("OperatorStopped", "The operator has stopped. Until another starts, this status may be out of date.")
        give_up_at = time.monotonic() + _SIGN_OFF_SECONDS
        jobs = [(watched, job) for watched, informer in self._jobs.items() for job in informer.items()]
        jobs.sort(key=lambda entry: entry[1].get("status", {}).get("phase") != "Running")
        with suppress(ApiError):
            self._pools.sign_off(*words)
        for watched, job in jobs:
            if time.monotonic() > give_up_at:
                return
            with suppress(ApiError, ValueError):
                self._job_reconciler(watched, job, JobMemo()).sign_off(*words)

    def _poll_coordinator(self, uids: Container[str], synced: set[_Watched]) -> None:
        """Learn the unfinished jobs, and cancel those whose resource is gone."""
        context = self._context
        try:
            context.unfinished = unfinished_jobs(self._client)
            if any(job.state == "queued" for job in context.unfinished.values()):
                # A stopping coordinator lists its suspended jobs as queued, but refuses this: its outage has begun.
                self._client.demand()
            for job in context.unfinished.values():
                owner = owner_of(job)
                if (
                    owner
                    and owner.uid not in uids
                    and synced & {(job.kind, owner.namespace), (job.kind, ALL_NAMESPACES)}
                ):
                    with suppress(JobNotFoundError):
                        self._client.cancel(job.id)
                    log.info("cancelled a job whose resource is gone", job_id=job.id)
        except ServiceError as error:
            if context.outage is None:
                log.warning("lost the coordinator", reason=str(error))
            context.outage = self._explained(outage_of(error, self._client.address))
        else:
            if context.outage:
                log.info("the coordinator answers")
            context.outage = None
            self._answered_at = time.monotonic()
        self._metrics.coordinator_up.set(context.outage is None)

    def _outage_may_pass(self) -> bool:
        return bool(self._context.outage) and time.monotonic() - self._answered_at < _QUIET_OUTAGE_SECONDS

    def _explained(self, outage: CoordinatorOutage) -> CoordinatorOutage:
        fault = self._workloads.fault_of("coordinator")
        return replace(outage, message=f"{outage.message} {fault.message}") if fault else outage

    def _size_pools(self, may_go_on: Callable[[], bool]) -> None:
        for pool in self._pools.share_out(self._context.outage or self._demand()):
            if may_go_on() and not self._outage_may_pass():
                self._reconcile("pool", pool, partial(self._reconcile_pool, pool))
        self._sized_at = time.monotonic()

    def _demand(self) -> Demand | CoordinatorOutage:
        try:
            demand = self._client.demand()
            newest = self._client.list(limit=1)
        except ServiceError as error:
            self._context.outage = self._explained(outage_of(error, self._client.address))
            return self._context.outage
        has_new_job = bool(newest) and self._newest not in (None, [newest[0].id])
        self._newest = [job.id for job in newest]
        if not has_new_job:
            return demand
        # Most jobs come and go between two rounds. They too must keep a solver from being removed.
        pool = newest[0].pool
        has_solver = any(pool in ("", solver.pool) for solver in demand.solvers)
        if not has_solver or any(each.pool == pool and each.solvers_wanted for each in demand.pools):
            return demand
        return replace(demand, solvers_wanted=demand.solvers_wanted + 1, pools=(*demand.pools, PoolDemand(pool, 1, 0)))

    def _job_reconciler(self, watched: _Watched, job: Json, memo: JobMemo) -> JobReconciler:
        return JobReconciler(self._context, self._jobs[watched], job, handler=HANDLERS[watched.kind](job), memo=memo)

    def _reconcile_job(self, watched: _Watched, job: Json, requeue: _RequeueState) -> float:
        return self._job_reconciler(watched, job, requeue.memo).reconcile()

    def _disown_pool(self, informer: Informer, pool: Json, _requeue: _RequeueState) -> float:
        self._pools.disown(informer, pool)
        return math.inf

    def _reconcile_pool(self, pool: Json, _requeue: _RequeueState) -> float:
        self._pools.reconcile(pool)
        return 0.0

    def _reconcile(self, label: str, item: Json, reconcile: Callable[[_RequeueState], float]) -> None:
        """Reconcile one object if it is due. Its trouble, even a bug, must not stop the others.

        `label` names it in logs and metrics, and `reconcile` returns the seconds after which to requeue it.
        """
        metadata = item["metadata"]
        requeue = self._requeues.setdefault(metadata["uid"], _RequeueState())
        if time.monotonic() < self._throttled_until or not requeue.is_due(metadata["resourceVersion"]):
            return
        requeue.memo.woken = False
        job_id = item.get("status", {}).get("jobId")
        names = {label: metadata["name"], "namespace": metadata["namespace"], "job_id": job_id}
        with structlog.contextvars.bound_contextvars(**names), self._metrics.duration.labels(label).time():
            try:
                requeue_after = reconcile(requeue)
            except Exception as error:
                requeue_after = self._delay_after_failure(label, requeue, error)
            else:
                # One whose errand has only begun has not succeeded yet.
                if not requeue.memo.errands:
                    requeue.failures = 0
                    requeue.backoff.reset()
        requeue.version = metadata["resourceVersion"]
        requeue.due = time.monotonic() + requeue_after

    def _delay_after_failure(self, label: str, requeue: _RequeueState, error: Exception) -> float:
        if isinstance(error, ApiError):
            if error.code in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):
                # The informer lags, and is about to catch up.
                return _SHORTEST_REST_SECONDS
            self._throttled_until = time.monotonic() + error.retry_after
        log.error("reconcile failed", reason=str(error), exc_info=not isinstance(error, ApiError | ServiceError))
        self._metrics.errors.labels(label).inc()
        requeue.failures += 1
        return requeue.backoff.next_delay()
