"""The results port. GET /NAMESPACE/PLURAL/NAME gives the job's archive to whoever sends the access key in its status.

So the right to read a job is the right to its result, and ends when the job is deleted. Every replica serves it.
"""

import hmac
import re
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, NamedTuple

import structlog

from krausen.jobs.registry import KINDS
from krausen.jobs.resources import ACCESS_HEADER, GROUP, VERSION
from krausen.rpc.errors import JobNotFoundError, ServiceError
from krausen.rpc.serving.address import Address
from krausen.rpc.serving.probes import serve_http
from krausen.sdk.client import Client
from krausen_operator.coordinator import JobTransfers, owner_of
from krausen_operator.kube.client import ApiError, ApiResource, KubeClient

_PLURALS = "|".join(kind.resource.plural for kind in KINDS.values() if kind.resource)
_PATH = re.compile(rf"/([a-z0-9][-a-z0-9]*)/({_PLURALS})/([a-z0-9][-.a-z0-9]*)")
# Each holds a whole result in memory.
_TRANSFERS_AT_ONCE = 2
_WAIT_SECONDS = 20

log = structlog.get_logger()


class _HttpAnswer(NamedTuple):
    status: HTTPStatus
    body: bytes


# The same for a job that does not exist as for a wrong key.
_UNKNOWN = _HttpAnswer(HTTPStatus.NOT_FOUND, b"no job has this name and access key")
_EXPIRED = _HttpAnswer(
    HTTPStatus.GONE, b"the coordinator no longer has the result: it has expired, or was deleted there"
)
_BUSY = _HttpAnswer(HTTPStatus.TOO_MANY_REQUESTS, b"the operator is busy with other results")


class ResultServer:
    def __init__(self, kube: KubeClient, client: Client, transfers: JobTransfers) -> None:
        self._kube = kube
        self._client = client
        self._transfers = transfers
        self._places = threading.Semaphore(_TRANSFERS_AT_ONCE)

    def serving(self, address: Address) -> AbstractContextManager[Address]:
        """Serve while the block runs, and give the real address."""
        reply_to = self._reply_to

        class Handler(BaseHTTPRequestHandler):
            timeout = 60

            def do_GET(self) -> None:
                with reply_to(self.path, self.headers.get(ACCESS_HEADER, "")) as reply, suppress(OSError):
                    self.send_response(reply.status)
                    self.send_header("Content-Type", "application/zip" if reply.status == 200 else "text/plain")
                    self.send_header("Content-Length", str(len(reply.body)))
                    self.end_headers()
                    self.wfile.write(reply.body)

            def log_message(self, format: str, *args: Any) -> None:
                log.debug("result request", detail=format % args)

        return serve_http(address, Handler)

    @contextmanager
    def _reply_to(self, path: str, key: str) -> Iterator[_HttpAnswer]:
        """A transfer keeps its place until the block ends."""
        parts = _PATH.fullmatch(path)
        try:
            job_id = self._job_id(*parts.groups(), key=key) if parts and key else None
        except ApiError as error:
            yield _UNKNOWN if error.code == HTTPStatus.FORBIDDEN else _unavailable(error)
            return
        if parts is None or job_id is None:
            yield _UNKNOWN
        elif not self._places.acquire(timeout=_WAIT_SECONDS):
            yield _BUSY
        else:
            try:
                yield self._archive(parts[1], job_id)
            finally:
                self._places.release()

    def _job_id(self, namespace: str, plural: str, name: str, *, key: str) -> str | None:
        item = self._kube.within(namespace).get(ApiResource(f"{GROUP}/{VERSION}", plural), name) or {}
        status = item.get("status", {})
        known = status.get("result", {}).get("accessKey", "")
        return status.get("jobId") if hmac.compare_digest(known.encode(), key.encode()) else None

    def _archive(self, namespace: str, job_id: str) -> _HttpAnswer:
        try:
            job = self._client.get(job_id)
            # Whoever may write a status could name any job in it.
            if (owner := owner_of(job)) is None or owner.namespace != namespace:
                return _UNKNOWN
            if job.failure:
                return _HttpAnswer(HTTPStatus.GONE, job.failure.message.encode())
            return _HttpAnswer(HTTPStatus.OK, self._transfers.archive(job))
        except JobNotFoundError:
            return _EXPIRED
        except ServiceError as error:
            return _unavailable(error)


def _unavailable(error: Exception) -> _HttpAnswer:
    return _HttpAnswer(HTTPStatus.SERVICE_UNAVAILABLE, str(error).encode())
