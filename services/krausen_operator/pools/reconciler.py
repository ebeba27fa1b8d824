"""The pool reconciler: it keeps each SolverPool's Deployment as it should be, and as large as its share of the demand.

The pools are sized together, so each round calls `share_out` once, and then `reconcile` for each pool. While the
coordinator is away the demand is unknown, and every pool keeps its size.
"""

import time
from collections import Counter
from dataclasses import dataclass, field
from datetime import UTC, datetime
from http import HTTPStatus
from typing import NamedTuple

from krausen.rpc.messages.jobs import Demand, Job
from krausen_operator.coordinator import CoordinatorOutage
from krausen_operator.kube.client import DEPLOYMENTS, POD_TEMPLATES, PODS, POOLS, ApiError, Json, KubeClient
from krausen_operator.kube.conditions import ConditionUpdate, find_condition, seconds_since, updated_conditions
from krausen_operator.kube.events import record_event
from krausen_operator.kube.informer import Informer
from krausen_operator.kube.pod_faults import find_fault, is_ready, is_terminating, memory_kills
from krausen_operator.metrics import OperatorMetrics
from krausen_operator.pools.deployment import POOL_LABEL, TEMPLATE, belongs_to, deployment_name, wanted_deployment
from krausen_operator.pools.ownership import hand_back_to_helm
from krausen_operator.pools.sizing import Cooldown, PoolCapacity, share_demand
from krausen_operator.resources.pool import PoolSpec, PoolStatus
from krausen_operator.workloads import Workloads

DELETION_COST = "controller.kubernetes.io/pod-deletion-cost"
# A pool that lacks solvers for this long is stuck, and others cover for it. It leaves time to pull an image.
_STUCK_SECONDS = 120.0
# How long a Deployment that the API server refused is not sent again.
_REFUSAL_SECONDS = 30.0
_REFUSAL_CODES = (HTTPStatus.BAD_REQUEST, HTTPStatus.FORBIDDEN, HTTPStatus.UNPROCESSABLE_ENTITY)
# The reasons of the Ready condition that call for no warning.
_ROUTINE_REASONS = ("Ready", "Scaling")
# A kill for memory that is older than this is no news.
_NEWS_SECONDS = 120.0


class _UnusablePoolError(Exception):
    """A pool cannot have its Deployment. `ready` is the condition that says why."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.ready = ConditionUpdate("Ready", False, reason, message)


class _WrittenDeployment(NamedTuple):
    """The spec that was last written, and the generation that the Deployment then had."""

    spec: Json
    generation: int


class _RefusedDeployment(NamedTuple):
    """The spec that the API server last refused, why, and until when that stands."""

    spec: Json
    message: str
    until: float


@dataclass
class _PoolMemo:
    """What is remembered of one pool between rounds. Its times are monotonic."""

    cooldown: Cooldown
    # When it last had all the solvers that it asked for.
    complete_at: float
    written: _WrittenDeployment | None = None
    refused: _RefusedDeployment | None = None
    usable: bool = True
    # Why it lacks solvers, if more than time is needed.
    trouble: ConditionUpdate | None = None
    # The generation whose managers were last looked at.
    handed_back: int = 0
    # The Pods' names and the times of the kills for memory that have had their Events.
    kills: set[tuple[str, str]] = field(default_factory=set)


class PoolReconciler:
    """It has the informers that it reads, which the manager starts."""

    def __init__(self, kube: KubeClient, workloads: Workloads, metrics: OperatorMetrics) -> None:
        self._kube = kube
        self._metrics = metrics
        self.pools = Informer(kube, POOLS)
        self._workloads = workloads
        self._deployments = workloads.deployments
        self._pods = workloads.pods
        self._templates = Informer(kube, POD_TEMPLATES, fieldSelector=f"metadata.name={TEMPLATE}")
        self.informers = (self.pools, self._templates)
        self._memos: dict[str, _PoolMemo] = {}
        self._busy_pods: set[str] = set()
        # The pool of each solver that is connected to the coordinator, by its name.
        self._connected: dict[str, str] = {}
        self._shares: dict[str, int] = {}
        self._outage: CoordinatorOutage | None = None

    def share_out(self, demand: Demand | CoordinatorOutage) -> list[Json]:
        """Divide the demand among the pools, and return the pools to reconcile."""
        pools = {pool["metadata"]["name"]: pool for pool in self.pools.items() if not is_terminating(pool)}
        for name in self._memos.keys() - pools.keys():
            del self._memos[name]
            self._metrics.desired.remove(name)
            self._metrics.ready.remove(name)
        for name in pools.keys() - self._memos.keys():
            # After a restart a pool keeps its size, and its cool-down starts again.
            size = pools[name].get("status", {}).get("desiredReplicas", 0)
            self._memos[name] = _PoolMemo(Cooldown(size), complete_at=time.monotonic())
        if isinstance(demand, CoordinatorOutage):
            self._outage = demand
            self._shares = {}
            self._connected = {}
        else:
            self._outage = None
            self._busy_pods = {solver.name for solver in demand.solvers if solver.busy}
            self._connected = {solver.name: solver.pool for solver in demand.solvers}
            named = Counter({each.pool: each.solvers_wanted for each in demand.pools if each.pool})
            # Solvers that no pool runs meet a part of the demand too, first that for the pool which they give.
            outsiders = Counter(solver.pool for solver in demand.solvers if self._pods.get(solver.name) is None)
            unnamed = demand.solvers_wanted - named.total() - (outsiders - named).total()
            capacities = {name: self._capacity(pool, (named - outsiders)[name]) for name, pool in pools.items()}
            self._shares = share_demand(unnamed, capacities)
        return list(pools.values())

    def shortage(self, job: Job) -> tuple[str, str] | None:
        """The reason and the message if no connected solver may take the job, and there is more to say than that."""
        if job.done or any(job.pool in ("", pool) for pool in self._connected.values()):
            return None
        if job.pool and job.pool not in self._memos:
            return "PoolMissing", f"There is no SolverPool {job.pool} in the namespace {self._kube.namespace}."
        for name in [job.pool] if job.pool else sorted(self._memos):
            if trouble := self._memos[name].trouble:
                return trouble.reason, f"The pool {name} has no solver for the job. {trouble.message}"
        pools = [pool for pool in self.pools.items() if job.pool in ("", pool["metadata"]["name"])]
        if pools and not any(pool["spec"]["maxReplicas"] for pool in pools):
            return "PoolEmpty", "Each pool that may run the job has a maxReplicas of 0."
        if job.state == "running":
            return "SolversLost", "The job has lost its solvers. It goes on when another connects."
        return None

    def sign_off(self, reason: str, message: str) -> None:
        """Say in each status that nobody keeps it true from here on."""
        for pool in self.pools.items():
            # The next operator starts from the size that the pool asked for.
            status = PoolStatus(desired_replicas=pool.get("status", {}).get("desiredReplicas", 0))
            self._write_condition(self.pools, pool, status, ConditionUpdate("Ready", False, reason, message))

    def disown(self, informer: Informer, pool: Json) -> None:
        """Tell a pool in a tenant's namespace that it will have no solvers, which would see every tenant's jobs."""
        message = f"Only the SolverPools in the namespace {self._kube.namespace} get solvers."
        self._write_condition(informer, pool, PoolStatus(), ConditionUpdate("Ready", False, "WrongNamespace", message))

    def reconcile(self, pool: Json) -> None:
        name = pool["metadata"]["name"]
        spec = PoolSpec.model_validate(pool["spec"])
        memo = self._memos[name]
        if memo.handed_back != pool["metadata"]["generation"]:
            pool = self.pools.observe_write(hand_back_to_helm(self._kube, pool))
            memo.handed_back = pool["metadata"]["generation"]
        memo.cooldown.update(self._shares.get(name), spec.cooldown_seconds, time.monotonic())
        size = memo.cooldown.limit(spec.min_replicas, spec.max_replicas)
        try:
            deployment = self._deploy(pool, spec, size, memo)
        except _UnusablePoolError as error:
            deployment = self._deployments.get(deployment_name(pool)) or {}
            ready = error.ready
            memo.usable = False
        else:
            ready = self._readiness(pool, deployment)
            memo.usable = True
        if self._ready_count(pool) >= size or self._outage:
            memo.complete_at = time.monotonic()
        memo.trouble = None if ready.reason in _ROUTINE_REASONS or self._outage else ready
        self._report_memory_kills(pool, memo)
        self._write_status(pool, deployment, ready)

    def _capacity(self, pool: Json, named: int) -> PoolCapacity:
        spec = PoolSpec.model_validate(pool["spec"])
        pods = self._pods_of(pool)
        memo = self._memos[pool["metadata"]["name"]]
        stuck = not memo.usable or time.monotonic() - memo.complete_at > _STUCK_SECONDS
        return PoolCapacity(
            least=spec.min_replicas,
            most=spec.max_replicas,
            busy=sum(pod["metadata"]["name"] in self._busy_pods for pod in pods),
            named=named,
            stuck_at=self._ready_count(pool) if stuck else None,
        )

    def _pods_of(self, pool: Json) -> list[Json]:
        return self._workloads.pods_with(POOL_LABEL, pool["metadata"]["name"])

    def _ready_count(self, pool: Json) -> int:
        """The Pods of a node that has died stay ready for most of a minute, so the coordinator has the last word."""
        return sum(is_ready(pod) and pod["metadata"]["name"] in self._connected for pod in self._pods_of(pool))

    def _report_memory_kills(self, pool: Json, memo: _PoolMemo) -> None:
        kills = {(pod["metadata"]["name"], moment) for pod in self._pods_of(pool) for moment in memory_kills(pod)}
        for name, moment in kills - memo.kills:
            if not moment or seconds_since(moment, datetime.now(UTC)) < _NEWS_SECONDS:
                message = f"The solver {name} was killed for lack of memory. Raise resources.limits.memory."
                record_event(self._kube, pool, "OutOfMemory", message, warning=True)
        memo.kills = kills

    def _deploy(self, pool: Json, spec: PoolSpec, size: int, memo: _PoolMemo) -> Json:
        """The pool's Deployment, once it is as it should be. Raises _UnusablePoolError."""
        if spec.min_replicas > spec.max_replicas:
            raise _UnusablePoolError("InvalidSpec", "minReplicas is above maxReplicas.")
        template = self._templates.get(TEMPLATE)
        if template is None:
            raise _UnusablePoolError("TemplateMissing", f"There is no PodTemplate {TEMPLATE}. The chart installs it.")
        name = deployment_name(pool)
        present = self._deployments.get(name)
        asked = wanted_deployment(pool, spec, template, size, present)["spec"]
        if memo.refused and memo.refused.spec == asked and time.monotonic() < memo.refused.until:
            raise _UnusablePoolError("DeploymentRefused", memo.refused.message)
        try:
            # The informer lacks one that is very new, or that has lost its labels.
            present = present or self._kube.get(DEPLOYMENTS, name)
            if present and not belongs_to(present, pool):
                message = f"A Deployment named {name} exists, and is not this pool's."
                raise ApiError(HTTPStatus.UNPROCESSABLE_ENTITY, message)
            return self._write_deployment(pool, wanted_deployment(pool, spec, template, size, present), present, memo)
        except ApiError as error:
            if error.code not in _REFUSAL_CODES:
                raise
            memo.refused = _RefusedDeployment(asked, str(error), until=time.monotonic() + _REFUSAL_SECONDS)
            raise _UnusablePoolError("DeploymentRefused", str(error)) from error

    def _write_deployment(self, pool: Json, wanted: Json, present: Json | None, memo: _PoolMemo) -> Json:
        if present and (is_terminating(present) or _is_up_to_date(present, wanted, memo.written)):
            return present
        size = wanted["spec"]["replicas"]
        old_size = present["spec"]["replicas"] if present else 0
        if present is None:
            written = self._kube.create(DEPLOYMENTS, wanted)
        else:
            if size < old_size and not self._outage:
                self._set_deletion_costs(pool)
            written = self._deployments.observe_write(self._kube.replace(DEPLOYMENTS, wanted))
        written_before = memo.written is not None and memo.written.spec == wanted["spec"]
        memo.written = _WrittenDeployment(wanted["spec"], written["metadata"]["generation"])
        if written_before and (present is None or present["spec"] != written["spec"]):
            record_event(self._kube, pool, "DriftRepaired", f"Undid a change to {deployment_name(pool)}.", warning=True)
        elif size != old_size:
            reason = "ScaledUp" if size > old_size else "ScaledDown"
            record_event(self._kube, pool, reason, f"From {old_size} solvers to {size}.")
        return written

    def _set_deletion_costs(self, pool: Json) -> None:
        """A ReplicaSet removes its cheapest Pods first. Marking busy ones only when it shrinks saves a write a job."""
        for pod in self._pods_of(pool):
            cost = "1" if pod["metadata"]["name"] in self._busy_pods else "0"
            if pod["metadata"].get("annotations", {}).get(DELETION_COST, "0") != cost:
                self._pods.observe_write(self._kube.patch_metadata(PODS, pod, annotations={DELETION_COST: cost}))

    def _readiness(self, pool: Json, deployment: Json) -> ConditionUpdate:
        if self._outage:
            message = f"{self._outage.message} The pool keeps its size."
            return ConditionUpdate("Ready", False, self._outage.reason, message)
        if fault := find_fault(deployment, self._pods_of(pool), self._workloads.warnings.items()):
            reason = "SolversFailing" if fault.reason in ("Refused", "Failing") else fault.reason
            return ConditionUpdate("Ready", False, reason, fault.message)
        if self._ready_count(pool) < deployment["spec"]["replicas"]:
            return ConditionUpdate("Ready", False, "Scaling", "Not all solvers have connected yet.")
        return ConditionUpdate("Ready", True, "Ready", "The pool has the solvers that it asks for.")

    def _write_status(self, pool: Json, deployment: Json, ready: ConditionUpdate) -> None:
        name = pool["metadata"]["name"]
        status = PoolStatus(
            desired_replicas=self._memos[name].cooldown.size,
            replicas=deployment.get("status", {}).get("replicas", 0),
            ready_replicas=self._ready_count(pool),
        )
        self._metrics.desired.labels(name).set(status.desired_replicas)
        self._metrics.ready.labels(name).set(status.ready_replicas)
        self._write_condition(self.pools, pool, status, ready)

    def _write_condition(self, informer: Informer, pool: Json, status: PoolStatus, ready: ConditionUpdate) -> None:
        """Write the counts in `status` and the condition, if they have changed. New trouble gets an Event."""
        generation = pool["metadata"]["generation"]
        before = PoolStatus.model_validate(pool.get("status", {}))
        status.conditions = updated_conditions([ready], before.conditions, generation, datetime.now(UTC))
        status.observed_generation = generation
        if status == before:
            return
        kube = self._kube.within(pool["metadata"]["namespace"])
        informer.observe_write(kube.replace_status(POOLS, pool, status.wire()))
        known = find_condition(before.conditions, "Ready")
        if ready.reason not in _ROUTINE_REASONS and (known is None or known.reason != ready.reason):
            record_event(kube, pool, ready.reason, ready.message, warning=True)


def _is_up_to_date(present: Json, wanted: Json, written: _WrittenDeployment | None) -> bool:
    """The server fills in defaults and webhooks add more, so drift is told by the generation, not by comparing."""
    same_spec = written == _WrittenDeployment(wanted["spec"], present["metadata"]["generation"])
    return same_spec and bool(wanted["metadata"] == present["metadata"])
