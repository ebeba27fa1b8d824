"""Service accounts as tenants: Kubernetes' API server says whose token it is, and the namespace is the tenant."""

import asyncio
import os
import re
import time
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import structlog
import urllib3

from krausen.base.errors import InputError
from krausen.rpc.serving.address import Address
from krausen.rpc.serving.cluster_trust import cluster_trust
from krausen.rpc.serving.tokens import UndecidedError, token_digest

_PATH = "/apis/authentication.k8s.io/v1/tokenreviews"
_ACCOUNT = re.compile(r"system:serviceaccount:([a-z0-9-]{1,63}):[^:]+")
# A service account's token is a JWT. Any other is not sent on, since it may be a mistyped secret.
_JWT = re.compile(r"[\w-]+\.[\w-]+\.[\w-]+", re.ASCII)
_TIMEOUT_SECONDS = 5.0
# How long a verdict holds. So a deleted account is refused after a minute at most.
_ACCEPTED_SECONDS = 60.0
_REFUSED_SECONDS = 5.0
_MOST_VERDICTS = 10_000
_MOST_UNDER_WAY = 100
_THREADS = 8

log = structlog.get_logger()


class _TokenVerdict(NamedTuple):
    tenant: str | None
    until: float


class TokenReviewer:
    """`account` is the folder of the coordinator's own service account. No `namespaces` admits all."""

    def __init__(self, account: Path, audience: str, namespaces: Collection[str]) -> None:
        host = os.environ.get("KUBERNETES_SERVICE_HOST")
        port = os.environ.get("KUBERNETES_SERVICE_PORT", "")
        if not (host and port.isdigit()):
            raise InputError("--token-review needs KUBERNETES_SERVICE_HOST and _PORT, as a Pod has them.")
        if not ((account / "token").is_file() and (account / "ca.crt").is_file()):
            raise InputError(f"--token-review needs a service account's token and ca.crt, and {account} lacks them.")
        self._url = f"https://{Address(host, int(port))}{_PATH}"
        self._account = account
        self._audience = audience
        self._namespaces = namespaces
        try:
            trust = cluster_trust(account / "ca.crt")
        except OSError as error:
            raise InputError(f"--token-review cannot read a PEM certificate from {account / 'ca.crt'}.") from error
        self._http = urllib3.PoolManager(ssl_context=trust, maxsize=_THREADS, timeout=_TIMEOUT_SECONDS, retries=False)
        self._threads = ThreadPoolExecutor(_THREADS, "token-review")
        self._verdicts: dict[bytes, _TokenVerdict] = {}
        self._under_way: dict[bytes, asyncio.Task[str | None]] = {}

    async def tenant_of(self, token: str) -> str | None:
        """None if the token is not good. Raises `UndecidedError` if the API server does not say."""
        if not _JWT.fullmatch(token):
            return None
        digest = token_digest(token)
        if (verdict := self._verdicts.get(digest)) and time.monotonic() < verdict.until:
            return verdict.tenant
        if digest not in self._under_way:
            if len(self._under_way) >= _MOST_UNDER_WAY:
                raise UndecidedError("too many tokens wait for Kubernetes to review them.")
            review = self._under_way[digest] = asyncio.create_task(self._decide(digest, token))
            # Its callers may all have hung up.
            review.add_done_callback(lambda _: review.cancelled() or review.exception())
        return await asyncio.shield(self._under_way[digest])

    async def _decide(self, digest: bytes, token: str) -> str | None:
        try:
            tenant = self._tenant_in(await asyncio.get_running_loop().run_in_executor(self._threads, self._ask, token))
        except (urllib3.exceptions.HTTPError, OSError, ValueError) as error:
            log.error("token not reviewed", reason=str(error))
            raise UndecidedError("it cannot ask Kubernetes whose token this is. Its log has the reason.") from None
        finally:
            del self._under_way[digest]
        self._verdicts.pop(digest, None)
        self._verdicts[digest] = _TokenVerdict(
            tenant, time.monotonic() + (_ACCEPTED_SECONDS if tenant else _REFUSED_SECONDS)
        )
        if len(self._verdicts) > _MOST_VERDICTS:
            del self._verdicts[next(iter(self._verdicts))]
        return tenant

    def _ask(self, token: str) -> dict[str, Any]:
        """The status of a review."""
        # The kubelet replaces this token before it expires.
        own_token = (self._account / "token").read_text().strip()
        review = {
            "apiVersion": "authentication.k8s.io/v1",
            "kind": "TokenReview",
            "spec": {"token": token, "audiences": [self._audience]},
        }
        response = self._http.request("POST", self._url, json=review, headers={"Authorization": f"Bearer {own_token}"})
        if response.status >= 300:
            remedy = " Let the coordinator's account create tokenreviews." if response.status == 403 else ""
            raise ValueError(f"the API server answered {response.status}.{remedy}")
        return dict(response.json().get("status") or {})

    def _tenant_in(self, status: dict[str, Any]) -> str | None:
        # An authenticator that knows no audiences would accept a token that was meant for another service.
        if status.get("authenticated") is not True or self._audience not in (status.get("audiences") or ()):
            return None
        account = _ACCOUNT.fullmatch(status.get("user", {}).get("username", ""))
        return account[1] if account and (not self._namespaces or account[1] in self._namespaces) else None
