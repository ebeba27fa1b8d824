"""The result of a job's Kubernetes resource, fetched with the user's own kubeconfig and no token of Krausen's.

The archive comes from the job's ConfigMap. If it is too large for one, or the user may not read ConfigMaps, it comes
from the operator through the API server's proxy.
"""

import base64
import json
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

import urllib3
from kubernetes import config
from kubernetes.client import ApiClient, ApiException, Configuration

from krausen.base.backoff import Backoff
from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted
from krausen.jobs.archive import ArchivedJob, read_archive
from krausen.jobs.registry import KINDS, AnyKind
from krausen.jobs.resources import ACCESS_HEADER, ARCHIVE_KEY, GROUP, RESULTS_SERVICE, VERSION
from krausen.rpc.errors import AuthenticationError, JobFailedError, JobNotFoundError, ServiceError, UnreachableError

Json = dict[str, Any]

_NAME = re.compile(r"[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?")
_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
# For connecting, and for each read.
_TIMEOUTS = (10, 120)
# Once the API server has answered, a silence or a restart of the operator is waited out for this long.
_PATIENCE_SECONDS = 60.0
_WITH_RESULT = ("Optimal", "Infeasible", "NotConverged")


class ClusterJob:
    """A resource such as `ocj/NAME`. The namespace and the context default to those of the kubeconfig."""

    def __init__(self, reference: str, namespace: str | None = None, context: str | None = None) -> None:
        word, _, self._name = reference.partition("/")
        self.kind, self._plural = _kind_named(word)
        self._reference = reference
        self._api, own_namespace = _connect(context)
        self._namespace = namespace or own_namespace
        for name in (self._name, self._namespace):
            if not _NAME.fullmatch(name):
                raise InputError(f"{quoted(name)} is not a Kubernetes name. Write the job as in ocj/fed-batch.")
        self._patience = 0.0

    def fetch(self, show: Callable[[str], None]) -> ArchivedJob:
        """Wait for the job to finish. `show` is told what it waits for."""
        backoff = Backoff(0.2, 2.0)
        while (status := self._status()).get("phase") not in ("Complete", "Failed"):
            show(f"{status.get('reason', 'Pending')}: {status.get('message', 'The operator has not seen the job.')}")
            time.sleep(backoff.next_delay())
        if status.get("reason") == "InvalidProblem":
            raise InputError(f"{self._reference} was refused: {status.get('message')}")
        if status.get("reason") not in _WITH_RESULT:
            raise JobFailedError(f"{self._reference} has no result. {status.get('reason')}: {status.get('message')}")
        if "result" not in status:
            raise JobNotFoundError(
                f"the status of {self._reference} does not say where its result is. Either that has expired, or the "
                f"operator or its CRDs are out of date. With a token, try `krausen jobs fetch {status.get('jobId')}`."
            )
        return self._from_config_map(status["result"]) or self._from_operator(status["result"])

    def _status(self) -> Json:
        """Empty while it describes an earlier spec: a job that was refused may just have been corrected."""
        path = f"/apis/{GROUP}/{VERSION}/namespaces/{self._namespace}/{self._plural}/{self._name}"
        try:
            item = json.loads(self._get(path))
        except JobNotFoundError:
            raise JobNotFoundError(f"there is no {self._reference} in the namespace {self._namespace}.") from None
        status: Json = item.get("status", {})
        corrected = status.get("observedGeneration") != item["metadata"]["generation"] and "jobId" not in status
        return {} if corrected and status.get("phase") == "Failed" else status

    def _from_config_map(self, place: Json) -> ArchivedJob | None:
        with suppress(AuthenticationError, JobNotFoundError, KeyError):
            config_map = json.loads(self._get(f"/api/v1/namespaces/{self._namespace}/configmaps/{place['configMap']}"))
            return read_archive(base64.b64decode(config_map["binaryData"][ARCHIVE_KEY]))
        return None

    def _from_operator(self, place: Json) -> ArchivedJob:
        proxy = f"/api/v1/namespaces/{place['operatorNamespace']}/services/{RESULTS_SERVICE}/proxy"
        path = f"{proxy}/{self._namespace}/{self._plural}/{self._name}"
        try:
            return read_archive(self._get(path, {ACCESS_HEADER: place["accessKey"]}))
        except AuthenticationError as error:
            raise AuthenticationError(f"{error} The chart's value results.readers gives that right.") from None

    def _get(self, path: str, headers: dict[str, str] | None = None) -> bytes:
        give_up_at = time.monotonic() + self._patience
        backoff = Backoff(0.5, 5.0)
        while True:
            try:
                body = self._get_once(path, headers or {})
            except UnreachableError:
                if time.monotonic() >= give_up_at:
                    raise
                time.sleep(backoff.next_delay())
            else:
                self._patience = _PATIENCE_SECONDS
                return body

    def _get_once(self, path: str, headers: dict[str, str]) -> bytes:
        host = self._api.configuration.host
        request = self._api.param_serialize("GET", path, header_params=headers, auth_settings=["BearerToken"])
        try:
            response = self._api.call_api(*request, _request_timeout=_TIMEOUTS)
            body: bytes = response.read()
        except (urllib3.exceptions.HTTPError, ApiException) as error:
            cause = " ".join(str(getattr(error, "reason", error)).split())
            raise UnreachableError(f"cannot reach the API server at {host} ({cause}). Check the kubeconfig.") from None
        if response.status == HTTPStatus.OK:
            return body
        message = _message_in(body)
        if response.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise AuthenticationError(f"the API server refuses: {message}.")
        if response.status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
            raise JobNotFoundError(f"cannot fetch {self._reference}: {message}.")
        transient = response.status == HTTPStatus.TOO_MANY_REQUESTS or response.status >= HTTPStatus.BAD_GATEWAY
        raise (UnreachableError if transient else ServiceError)(f"cannot fetch {self._reference}: {message}.")


def _kind_named(word: str) -> tuple[AnyKind, str]:
    """The kind and its resource's plural, from any name that kubectl takes, or prints with `-o name`."""
    resources = [(kind, kind.resource) for kind in KINDS.values() if kind.resource]
    for kind, names in resources:
        if word.lower().removesuffix(f".{GROUP}") in (names.short, names.kind.lower(), names.plural):
            return kind, names.plural
    known = listed([f"{names.short}/NAME" for _, names in resources])
    raise InputError(f"{quoted(word)} is not a kind of job. There are {known}.")


def _connect(context: str | None) -> tuple[Any, str]:
    """A client and its namespace, as kubectl finds them: by KUBECONFIG, ~/.kube/config, or else the Pod's account."""
    files = os.environ.get("KUBECONFIG") or os.path.expanduser("~/.kube/config")
    configuration = Configuration(retries=False)
    try:
        if not any(map(os.path.exists, files.split(os.pathsep))) and _POD_NAMESPACE.exists():
            config.load_incluster_config(configuration)
            return ApiClient(configuration), _POD_NAMESPACE.read_text().strip()
        config.load_kube_config(files, context, configuration, persist_config=False)
        contexts, current = config.list_kube_config_contexts(files)
    except Exception as error:
        # Besides its own error, the package lets through those of YAML, of files and of malformed entries.
        cause = " ".join(str(error).split())
        raise InputError(f"cannot use the kubeconfig: {cause} Set KUBECONFIG, or --context.", origin=files) from None
    chosen = next((each for each in contexts if each["name"] == context), current)
    return ApiClient(configuration), chosen["context"].get("namespace") or "default"


def _message_in(body: bytes) -> str:
    try:
        return str(json.loads(body)["message"]).rstrip(".")
    except (ValueError, LookupError, TypeError):
        return " ".join(body[:300].decode(errors="replace").split()).rstrip(".")
