"""The operator's view of the coordinator: its unfinished jobs, whose they are, and why it may not answer.

A job's request id holds the namespace and the UID of its resource. That is the only tie between the two, and it
survives a restart. The namespace is the job's tenant.
"""

from dataclasses import dataclass
from typing import NamedTuple

from krausen.jobs.archive import write_archive
from krausen.jobs.registry import known_kind
from krausen.rpc.errors import AuthenticationError, ServiceError
from krausen.rpc.messages.jobs import Job
from krausen.rpc.messages.mapping import from_message
from krausen.rpc.v1 import jobs_pb2
from krausen.sdk.client import Client
from krausen.sdk.connection import RetryingChannel
from krausen.sdk.endpoint import Endpoint
from krausen.sdk.transport import BlockingTransport, finish

# For one submission or one result, which only the background waits for.
_TRANSFER_SECONDS = 60.0


@dataclass(frozen=True)
class CoordinatorOutage:
    """Why the coordinator cannot be used. The words are fixed, so a status that holds them is written once."""

    reason: str
    message: str


class JobOwner(NamedTuple):
    """The resource that a job was submitted for."""

    namespace: str
    uid: str


class JobTransfers:
    """Sends requests and fetches results as messages. `Client` would read the problems in them, without limits."""

    def __init__(self, place: Endpoint) -> None:
        self._channel = RetryingChannel(
            BlockingTransport(place), place.address, timeout=_TRANSFER_SECONDS, connect_timeout=0, reconnect_timeout=0
        )

    def submit(self, request: jobs_pb2.SubmitJobRequest) -> Job:
        return from_message(Job, finish(self._channel.call("SubmitJob", request)).job)

    def archive(self, job: Job) -> bytes:
        """The request and the result of a job that has succeeded."""
        request = finish(self._channel.call("GetJob", jobs_pb2.GetJobRequest(job_id=job.id, include_work=True)))
        responses = finish(self._channel.collect("FetchResult", jobs_pb2.FetchResultRequest(job_id=job.id)))
        kind = known_kind(job)
        return write_archive(kind, getattr(request, kind.name), kind.fetched_result(responses))


def outage_of(error: ServiceError, address: str) -> CoordinatorOutage:
    if isinstance(error, AuthenticationError):
        return CoordinatorOutage("CoordinatorRefused", f"The coordinator at {address} refuses the operator's token.")
    return CoordinatorOutage(
        "CoordinatorUnreachable", f"The coordinator at {address} does not answer. The operator keeps trying."
    )


def unfinished_jobs(client: Client) -> dict[str, Job]:
    """The resources' queued and running jobs by request id, in the same few calls however many there are."""
    return {job.request_id: job for job in client.list(states=("queued", "running")) if owner_of(job)}


def request_id(namespace: str, uid: str, interruptions: int | None) -> str:
    """A job that was suspended starts afresh, so each interruption gives it another id."""
    return f"kubernetes/{namespace}/{uid}/{interruptions or 0}"


def owner_of(job: Job) -> JobOwner | None:
    """None for a job of another client. A tenant may choose any request id, so it counts only for its own namespace.

    The administrator's count for any: version 0.1.0 had no tenants.
    """
    match job.request_id.split("/"):
        case ["kubernetes", namespace, uid, _] if job.tenant in ("", namespace):
            return JobOwner(namespace, uid)
    return None
