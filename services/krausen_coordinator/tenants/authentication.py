"""Authentication of clients: the administrator by the client token, and tenants by theirs."""

import argparse
from functools import partial

from krausen.rpc.names import ADMINISTRATOR
from krausen.rpc.serving.reloading import Reloaded
from krausen.rpc.serving.tokens import is_same_token, token_digest
from krausen_coordinator.tenants.callers import CALLER
from krausen_coordinator.tenants.token_file import read_tokens
from krausen_coordinator.tenants.token_review import TokenReviewer


def has_tenants(settings: argparse.Namespace) -> bool:
    return bool(settings.tenant_tokens_file or settings.token_review)


class ClientAuthentication:
    """With no client token and no tenants, every caller is the administrator."""

    def __init__(self, settings: argparse.Namespace) -> None:
        self._administrator: str | None = settings.client_token
        self._is_open = settings.client_token is None and not has_tenants(settings)
        self._tokens: Reloaded[dict[bytes, str]] | None = None
        self._reviewer: TokenReviewer | None = None
        if path := settings.tenant_tokens_file:
            reserved = settings.client_token, settings.solver_token
            self._tokens = Reloaded([path], partial(read_tokens, origin=str(path), reserved=reserved))
        if settings.token_review:
            namespaces = settings.token_namespaces or ()
            self._reviewer = TokenReviewer(settings.service_account, settings.token_audience, namespaces)

    async def admits(self, token: str) -> bool:
        """Whether a call with this token may go on. If so, `CALLER` is set for it."""
        tenant = await self._tenant_of(token)
        if tenant is not None:
            CALLER.set(tenant)
        return tenant is not None

    async def _tenant_of(self, token: str) -> str | None:
        if self._is_open or (self._administrator is not None and is_same_token(token, self._administrator)):
            return ADMINISTRATOR
        if self._tokens and (tenant := self._tokens.current().get(token_digest(token))):
            return tenant
        return await self._reviewer.tenant_of(token) if self._reviewer else None
