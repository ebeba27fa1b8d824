"""What the job reconciler keeps between its calls: a context for all jobs, and a memo for each."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from krausen.base.backoff import Backoff
from krausen.rpc.messages.jobs import Job
from krausen.sdk.client import Client
from krausen_operator.background import Background
from krausen_operator.coordinator import CoordinatorOutage, JobTransfers
from krausen_operator.kube.client import KubeClient
from krausen_operator.metrics import OperatorMetrics

_FIRST_RETRY_SECONDS = 1.0
_LONGEST_RETRY_SECONDS = 30.0

# What the background does for a job: read its files, submit it, see whether its files have changed, store its result.
Errand = Literal["read", "submit", "compare", "publish"]


class FullQueue(NamedTuple):
    """Once a tenant's queue has refused one job, no other is offered to it for a while."""

    until: float
    message: str


@dataclass
class ReconcileContext:
    """What all jobs share. The manager renews `unfinished` and `outage` before each round."""

    # For the operator's own namespace.
    kube: KubeClient
    client: Client
    transfers: JobTransfers
    background: Background
    metrics: OperatorMetrics
    # How many seconds the coordinator keeps a finished job.
    retention: float
    # The reason and the message if no solver can take an unfinished job.
    shortage: Callable[[Job], tuple[str, str] | None]
    # By request id.
    unfinished: dict[str, Job] = field(default_factory=dict)
    outage: CoordinatorOutage | None = None
    # By namespace.
    full_queues: dict[str, FullQueue] = field(default_factory=dict)


class ReadJob(NamedTuple):
    """A job's files after reading: the kind's request as bytes, or else what is wrong with them."""

    spec_digest: str
    text_digest: str
    request: bytes
    fault: str | None


class RunningErrand(NamedTuple):
    future: Future[Any]
    # An errand for another subject, such as an earlier spec, is of no use.
    subject: str
    began: float


@dataclass
class JobMemo:
    """What keeps one job's calls few. Its times are monotonic, and nothing goes wrong when a restart loses it."""

    errands: dict[Errand, RunningErrand] = field(default_factory=dict)
    # An errand has ended since the job was last reconciled.
    woken: bool = False
    # When its progress is next written, and when its ConfigMaps are next read.
    next_progress: float = 0.0
    next_reading: float = 0.0
    # After a try that failed. The status writes of that try would otherwise bring on the next at once.
    held_until: float = 0.0
    backoff: Backoff = field(default_factory=lambda: Backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS))
    # Kept until it is submitted, so that a job that waits or is refused is not read again until it changes.
    read: ReadJob | None = None
    # The changes of the status that go with its stored result, until they are written.
    published: dict[str, Any] | None = None
    # The last crash of a worker that has had its Event.
    crash: str = ""

    def wake(self, _errand: Future[Any]) -> None:
        self.woken = True

    def cancel_errands(self) -> None:
        for errand in self.errands.values():
            errand.future.cancel()
        self.errands.clear()
