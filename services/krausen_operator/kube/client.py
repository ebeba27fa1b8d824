"""The client of the API server: the official `kubernetes` package, held to plain JSON.

Objects stay dicts. The package's typed models would drop the fields that they do not know, and a replace would then
erase those from a newer cluster's objects.

No call is repeated or waits here, since that would hold up a shutdown and the renewal of the Lease. A failure is an
`ApiError`, and each loop that calls again first waits out its `retry_after`.
"""

import copy
import json
import os
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple

import urllib3
from kubernetes.client import ApiClient, ApiException, Configuration
from kubernetes.utils.retry import is_retry_after_response, retry_after_seconds
from kubernetes.watch import Watch

from krausen.base.errors import InputError
from krausen.jobs.resources import GROUP, VERSION
from krausen.rpc.serving.address import Address
from krausen.rpc.serving.cluster_trust import cluster_trust

Json = dict[str, Any]

ALL_NAMESPACES = "*"

# For connecting, and for each read of an answer.
_TIMEOUT_SECONDS = 5
# The server ends a watch after this long, so a longer silence means a dead connection.
_WATCH_SECONDS = 120
# A longer Retry-After, as from a faulty proxy, must not park the operator for hours.
_LONGEST_RETRY_AFTER = 60.0
# Each informer holds one open. The package's default depends on the number of CPUs.
_CONNECTIONS = 1024


class ApiResource(NamedTuple):
    """A type of object, as the API's paths name it."""

    api_version: str
    plural: str


POOLS = ApiResource(f"{GROUP}/{VERSION}", "solverpools")
DEPLOYMENTS = ApiResource("apps/v1", "deployments")
LEASES = ApiResource("coordination.k8s.io/v1", "leases")
PODS = ApiResource("v1", "pods")
POD_TEMPLATES = ApiResource("v1", "podtemplates")
CONFIG_MAPS = ApiResource("v1", "configmaps")
EVENTS = ApiResource("v1", "events")


class ApiError(Exception):
    """A call that failed. `code` is the HTTP status, or 0 if there was no answer.

    `retry_after` is how many seconds an overloaded or failing server asked to be left alone, and otherwise 0.
    """

    def __init__(self, code: int, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.code = code
        self.retry_after = retry_after


class KubeClient:
    """Calls to the API server as the service account in the folder `account`, and never by a person's kubeconfig.

    It is for the account's own namespace. Threads may share it.
    A write of an existing object fails with 409 if that has changed since it was read.
    """

    def __init__(self, account: Path) -> None:
        host = os.environ.get("KUBERNETES_SERVICE_HOST")
        port = os.environ.get("KUBERNETES_SERVICE_PORT")
        if not (host and port):
            raise InputError("KUBERNETES_SERVICE_HOST or _PORT is not set. The operator runs in a Pod of its chart.")
        try:
            self.namespace = (account / "namespace").read_text().strip()
            trust = cluster_trust(account / "ca.crt")
        except OSError as error:
            raise InputError(f"there is no service account in {account}: {error.strerror}.") from error
        self._api = _api_client(Address(host, int(port)), account / "token", trust)

    def within(self, namespace: str) -> "KubeClient":
        """The same client for another namespace. One for `ALL_NAMESPACES` can only list and watch."""
        other = copy.copy(self)
        other.namespace = namespace
        return other

    def get(self, resource: ApiResource, name: str) -> Json | None:
        """The object, or None if there is none."""
        try:
            return self._call("GET", self._path(resource, name))
        except ApiError as error:
            if error.code == HTTPStatus.NOT_FOUND:
                return None
            raise

    def list_page(self, resource: ApiResource, query: Json) -> Json:
        return self._call("GET", self._path(resource), query=query)

    def create(self, resource: ApiResource, item: Json) -> Json:
        return self._call("POST", self._path(resource), body=item)

    def replace(self, resource: ApiResource, item: Json) -> Json:
        return self._call("PUT", self._path(resource, item["metadata"]["name"]), body=item)

    def replace_status(self, resource: ApiResource, item: Json, status: Json) -> Json:
        path = self._path(resource, item["metadata"]["name"])
        return self._call("PUT", f"{path}/status", body=item | {"status": status})

    def patch_metadata(self, resource: ApiResource, item: Json, **changes: Any) -> Json:
        body = {"metadata": {"resourceVersion": item["metadata"]["resourceVersion"], **changes}}
        return self._call("PATCH", self._path(resource, item["metadata"]["name"]), body=body)

    def delete(self, resource: ApiResource, item: Json) -> None:
        preconditions = {key: item["metadata"][key] for key in ("uid", "resourceVersion")}
        self._call("DELETE", self._path(resource, item["metadata"]["name"]), body={"preconditions": preconditions})

    def watch(self, resource: ApiResource, query: Json) -> Iterator[tuple[str, Json]]:
        """The type and the object of each watch event, until the server ends the watch."""
        query = query | {"watch": True, "allowWatchBookmarks": True, "timeoutSeconds": _WATCH_SECONDS}

        def open_stream(**_: Any) -> Any:
            return self._send("GET", self._path(resource), query=query, read_seconds=_WATCH_SECONDS + _TIMEOUT_SECONDS)

        with _api_errors("the watch broke"):
            # Given a timeout, `Watch` does not reconnect by itself, which it would do without a pause.
            for event in Watch().stream(open_stream, timeout_seconds=_WATCH_SECONDS):
                if event is None:
                    raise ApiError(0, "the watch broke: an event is not JSON")
                yield event["type"], event["object"]

    def _call(self, method: str, path: str, *, body: Json | None = None, query: Json | None = None) -> Json:
        with _api_errors("the API server did not answer"):
            answer: Json = self._send(method, path, body=body, query=query).json()
        return answer

    def _send(
        self,
        method: str,
        path: str,
        *,
        body: Json | None = None,
        query: Json | None = None,
        read_seconds: float | None = None,
    ) -> Any:
        """The successful response, with its body still to be read."""
        content_type = "application/merge-patch+json" if method == "PATCH" else "application/json"
        request = self._api.param_serialize(
            method,
            path,
            query_params=query,
            header_params={"Content-Type": content_type},
            body=body,
            auth_settings=["BearerToken"],
        )
        response = self._api.call_api(*request, _request_timeout=(_TIMEOUT_SECONDS, read_seconds or _TIMEOUT_SECONDS))
        if not HTTPStatus.OK <= response.status < HTTPStatus.MULTIPLE_CHOICES:
            response.read()
            raise ApiException(http_resp=response)
        return response.response

    def _path(self, resource: ApiResource, name: str = "") -> str:
        root = "api" if resource.api_version == "v1" else "apis"
        scope = "" if self.namespace == ALL_NAMESPACES else f"/namespaces/{self.namespace}"
        return f"/{root}/{resource.api_version}{scope}/{resource.plural}/{name}".rstrip("/")


def owner_reference(owner: Json) -> Json:
    """For the metadata of an object that is to be deleted with `owner`."""
    kind = {key: owner[key] for key in ("apiVersion", "kind")}
    return kind | {key: owner["metadata"][key] for key in ("name", "uid")} | {"controller": True}


def _api_client(server: Address, token: Path, trust: ssl.SSLContext) -> Any:
    def read_token(configuration: Any) -> None:
        # The kubelet replaces the token before it expires. The package's own loader would keep it for a minute.
        configuration.api_key["BearerToken"] = token.read_text().strip()

    configuration = Configuration(
        host=f"https://{server}",
        api_key={"BearerToken": ""},
        api_key_prefix={"BearerToken": "Bearer"},
        retries=False,
        # Left unset, it would be taken from the environment.
        proxy="",
        connection_pool_maxsize=_CONNECTIONS,
    )
    configuration.refresh_api_key_hook = read_token
    api = ApiClient(configuration)
    # The server records this as the manager of the fields that are written.
    api.user_agent = "krausen-operator"
    # `Configuration` has no setting for a TLS context.
    api.rest_client.pool_manager.connection_pool_kw["ssl_context"] = trust
    return api


@contextmanager
def _api_errors(without_answer: str) -> Iterator[None]:
    """Turns the errors of the package and of urllib3 into `ApiError`."""
    try:
        yield
    except urllib3.exceptions.HTTPError as error:
        raise ApiError(0, f"{without_answer}: {error!r}") from error
    except ApiException as error:
        if not error.status:
            raise ApiError(0, f"{without_answer}: {' '.join(error.reason.split())}") from error
        retry_after = retry_after_seconds(error) if is_retry_after_response(error) else 0.0
        raise ApiError(error.status, _message_of(error), min(retry_after, _LONGEST_RETRY_AFTER)) from error


def _message_of(error: Any) -> str:
    """The message of the Status in the body, or the HTTP reason if something other than the API server answered."""
    try:
        return str(json.loads(error.body)["message"])
    except (ValueError, LookupError, TypeError):
        return str(error.reason)
