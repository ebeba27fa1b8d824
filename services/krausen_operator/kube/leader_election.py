"""Leader election on a Lease. Only the leader acts, so two replicas can overlap during a rolling update.

The protocol is that of client-go's `leaderelection`. Clocks are never compared between machines: a candidate takes a
Lease to have expired once it has seen it unchanged for its duration, and the leader stands down well before that.

The operator's Deployment owns the Lease. An uninstall takes the operator's rights before it can release the Lease,
which then goes with its owner, so that the next install need not wait.
"""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from http import HTTPStatus

import structlog

from krausen_operator.kube.client import DEPLOYMENTS, LEASES, ApiError, Json, KubeClient, owner_reference

# Also that of the Deployment.
LEASE_NAME = "krausen-operator"
# How long a candidate waits for a silent leader.
_LEASE_SECONDS = 30
# The leader stops this long after its last renewal, which leaves time for a call in flight to end.
_RENEW_DEADLINE_SECONDS = 20
# How often the leader renews the Lease, and how often a candidate asks for it.
_RENEW_PERIOD_SECONDS = 4.0
_RETRY_PERIOD_SECONDS = 1.0

log = structlog.get_logger()


class LeaderElector:
    """One replica's part in the election. `identity` must differ from that of every other running replica."""

    def __init__(self, kube: KubeClient, identity: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._kube = kube
        self._identity = identity
        self._clock = clock
        self._lock = threading.Lock()
        self._released = threading.Event()
        # The version of another's Lease, and when that version was first seen.
        self._observed_version = ""
        self._observed_at = 0.0
        self._owners: list[Json] | None = None
        self._renewed_at = -math.inf
        self._answered_at = -math.inf

    @property
    def held(self) -> bool:
        """Whether this replica is the leader."""
        return self._clock() - self._renewed_at < _RENEW_DEADLINE_SECONDS

    @property
    def in_touch(self) -> bool:
        """Whether the API server has answered lately."""
        return self._clock() - self._answered_at < _RENEW_DEADLINE_SECONDS

    def start(self, on_error: Callable[[], None]) -> None:
        """Keep claiming the Lease on a thread of its own, until `release`."""
        threading.Thread(target=self._run, args=(on_error,), name="lease", daemon=True).start()

    def claim(self) -> None:
        """Acquire or renew the Lease, unless another holds it."""
        with self._lock:
            if self._released.is_set():
                return
            began = self._clock()
            lease = self._kube.get(LEASES, LEASE_NAME)
            self._answered_at = began
            if lease is None:
                self._kube.create(LEASES, self._claimed({"metadata": {"name": LEASE_NAME}, "spec": {}}))
            elif self._is_available(lease):
                self._kube.replace(LEASES, self._claimed(lease))
            else:
                self._renewed_at = -math.inf
                return
            self._renewed_at = began

    def release(self) -> None:
        """Let the next replica start at once. If this fails, that one waits for the Lease to expire."""
        with self._lock, suppress(ApiError):
            self._released.set()
            self._renewed_at = -math.inf
            lease = self._kube.get(LEASES, LEASE_NAME)
            if lease and lease["spec"].get("holderIdentity") == self._identity:
                self._kube.replace(LEASES, lease | {"spec": lease["spec"] | {"holderIdentity": ""}})

    def _run(self, on_error: Callable[[], None]) -> None:
        while not self._released.is_set():
            retry_after = 0.0
            try:
                self.claim()
            except (ApiError, OSError) as error:
                if isinstance(error, ApiError):
                    retry_after = error.retry_after
                # 409 means that another replica was quicker.
                if not (isinstance(error, ApiError) and error.code == HTTPStatus.CONFLICT):
                    log.warning("cannot claim the lease", reason=str(error))
                    on_error()
            period = _RENEW_PERIOD_SECONDS if self.held else _RETRY_PERIOD_SECONDS
            self._released.wait(max(period, retry_after))

    def _is_available(self, lease: Json) -> bool:
        # A restarted container has its Pod's name again, and its earlier self is dead.
        if lease["spec"].get("holderIdentity") in (None, "", self._identity):
            return True
        version = lease["metadata"]["resourceVersion"]
        if version != self._observed_version:
            self._observed_version = version
            self._observed_at = self._clock()
        duration: float = lease["spec"].get("leaseDurationSeconds", _LEASE_SECONDS)
        return self._clock() - self._observed_at > duration

    def _claimed(self, lease: Json) -> Json:
        if self._owners is None:
            deployment = self._kube.get(DEPLOYMENTS, LEASE_NAME)
            self._owners = [owner_reference(deployment)] if deployment else []
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        spec = lease["spec"]
        if spec.get("holderIdentity") != self._identity:
            spec = spec | {"acquireTime": now, "leaseTransitions": spec.get("leaseTransitions", -1) + 1}
        spec = spec | {"holderIdentity": self._identity, "leaseDurationSeconds": _LEASE_SECONDS, "renewTime": now}
        return lease | {"metadata": lease["metadata"] | {"ownerReferences": self._owners}, "spec": spec}
