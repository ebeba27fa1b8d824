"""Authentication by bearer token, and the rule that only a service with tokens may listen beyond loopback."""

import argparse
import hashlib
import hmac
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

import grpc

from krausen.base.errors import InputError, KrausenError
from krausen.rpc.errors import OWN_ANSWER
from krausen.rpc.serving.address import Address

# Says whether a call with this token may go on.
TokenGuard = Callable[[str], Awaitable[bool]]


def refuse_open_binds(settings: argparse.Namespace, *, tokens: Sequence[str]) -> None:
    """`--listen` and `--http` may leave loopback only with all the settings named in `tokens`, or with `--insecure`."""
    missing = [f"--{name.replace('_', '-')}" for name in tokens if getattr(settings, name) is None]
    for name in ("listen", "http"):
        address: Address | None = getattr(settings, name, None)
        if address and not address.loopback and missing and not settings.insecure:
            raise InputError(
                f"--{name} {address} can be reached from other machines. "
                f"Give {' and '.join(missing)}, or --insecure to run open."
            )


class UndecidedError(KrausenError):
    """It cannot be told now whether a token is good, so the caller is to try again."""


def only_token(token: str | None) -> TokenGuard:
    """The guard of a service that has one token, or that is open."""

    async def admits(offered: str) -> bool:
        return token is None or is_same_token(offered, token)

    return admits


def is_same_token(offered: str, expected: str) -> bool:
    return hmac.compare_digest(token_digest(offered), token_digest(expected))


class TokenCheck(grpc.aio.ServerInterceptor):
    """Refuses a call whose token its service's guard does not admit, before any of its request is parsed.

    `guards` are by a service's full name. Context variables that a guard sets reach the call's handler.
    `on_refusal` gets the method's path and the status.
    """

    def __init__(self, guards: Mapping[str, TokenGuard], on_refusal: Callable[[str, grpc.StatusCode], None]) -> None:
        self._guards = guards
        self._on_refusal = on_refusal

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        handler = await continuation(handler_call_details)
        path = handler_call_details.method
        admits = self._guards.get(path.rpartition("/")[0].removeprefix("/"))
        offered = _bearer(handler_call_details)
        try:
            if handler is None or admits is None or await admits(offered):
                return handler
            code = grpc.StatusCode.UNAUTHENTICATED
            reason = "the token is not the one that this call needs." if offered else "this call needs a token."
        except UndecidedError as error:
            code = grpc.StatusCode.UNAVAILABLE
            reason = str(error)
        self._on_refusal(path, code)

        async def refuse(_requests: Any, context: Any) -> None:
            await context.abort(code, reason, (OWN_ANSWER,))

        return grpc.stream_stream_rpc_method_handler(refuse)


def _bearer(details: grpc.HandlerCallDetails) -> str:
    header = next((str(value) for key, value in details.invocation_metadata or () if key == "authorization"), "")
    scheme, _, token = header.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def token_digest(token: str) -> bytes:
    """Digests have one length, so a comparison does not even tell the token's."""
    return hashlib.sha256(token.encode(errors="replace")).digest()
