"""What the background does for a job. Each may take seconds, and none writes the job's resource."""

import secrets
import time
from functools import cache, partial
from http import HTTPStatus
from typing import Any

import structlog

from krausen.base.errors import InputError
from krausen.base.serialization import json_text, plain
from krausen.jobs.archive import read_archive
from krausen.rpc.errors import QueueFullError
from krausen.rpc.messages.jobs import Job
from krausen.rpc.v1.jobs_pb2 import SubmitJobRequest
from krausen_operator.confinement import confined
from krausen_operator.jobs.context import FullQueue, ReadJob, ReconcileContext
from krausen_operator.jobs.handler import JobFiles, JobHandler, ResultDetails
from krausen_operator.jobs.input import ConfigMapMissingError, spec_digest
from krausen_operator.kube.client import CONFIG_MAPS, ApiError, Json, KubeClient
from krausen_operator.kube.events import record_event
from krausen_operator.resources.job import ResultPlace
from krausen_operator.results.config_map import MOST_BYTES, store_result

_QUEUE_FULL_SECONDS = 5.0
# Trying again would not help: a quota, a policy or the size forbids it.
_REFUSAL_CODES = (
    HTTPStatus.BAD_REQUEST,
    HTTPStatus.FORBIDDEN,
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    HTTPStatus.UNPROCESSABLE_ENTITY,
)

log = structlog.get_logger()


def read(kube: KubeClient, handler: JobHandler, earlier: ReadJob | None) -> ReadJob:
    """Raises `InputError` and `ConfigMapMissingError` for files that cannot be gathered."""
    files = _gather(kube, handler)
    digests = (spec_digest(handler.spec), files.digest)
    if earlier and (earlier.spec_digest, earlier.text_digest) == digests:
        return earlier
    try:
        return ReadJob(*digests, request=confined(files.read), fault=None)
    except InputError as error:
        return ReadJob(*digests, request=b"", fault=str(error))


def has_changed(kube: KubeClient, handler: JobHandler, text_digest: str) -> bool:
    try:
        return _gather(kube, handler).digest != text_digest
    except (ConfigMapMissingError, InputError, ApiError):
        return False


def check_queue(context: ReconcileContext, tenant: str) -> None:
    """Raises `QueueFullError` if the tenant's queue was full a moment ago."""
    if (full := context.full_queues.get(tenant)) and time.monotonic() < full.until:
        raise QueueFullError(full.message)


def submit(context: ReconcileContext, request: SubmitJobRequest) -> Job:
    check_queue(context, request.tenant)
    try:
        return context.transfers.submit(request)
    except QueueFullError as error:
        context.full_queues[request.tenant] = FullQueue(time.monotonic() + _QUEUE_FULL_SECONDS, str(error))
        raise


def publish(context: ReconcileContext, item: Json, handler: type[JobHandler], job: Job) -> dict[str, Any]:
    """Store the result beside the job, and give the changes of its status.

    If the ConfigMap is refused, the job still ends, and its result can still be fetched.
    """
    kube = context.kube.within(item["metadata"]["namespace"])
    archive = context.transfers.archive(job)
    try:
        details = confined(partial(_details, handler, archive))
    except InputError as error:
        log.warning("cannot read the result", reason=str(error))
        details = ResultDetails({}, {})
    summary = {"job_id": job.id, "name": job.name, **plain(job.summary)}
    place = ResultPlace(operator_namespace=context.kube.namespace, access_key=secrets.token_urlsafe(24))
    try:
        place.config_map = store_result(
            kube, item, {"summary.json": json_text(summary) + "\n"} | details.files, archive
        )
    except ApiError as error:
        if error.code not in _REFUSAL_CODES:
            raise
        message = f"There is no ConfigMap of the result, but `krausen jobs fetch` gets it. The cause: {error}"
        record_event(kube, item, "ResultNotStored", message, warning=True)
    return details.status | {"result": place}


def _details(handler: type[JobHandler], archive: bytes) -> ResultDetails:
    details = handler.details(read_archive(archive))
    return details._replace(files={key: text for key, text in details.files.items() if len(text) <= MOST_BYTES})


def _gather(kube: KubeClient, handler: JobHandler) -> JobFiles:
    # Each ConfigMap is got once, so that all of a job's files come from one version of it.
    return handler.gather(cache(partial(kube.get, CONFIG_MAPS)))
