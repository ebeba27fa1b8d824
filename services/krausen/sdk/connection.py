"""A client's connection: calls that are retried while the coordinator is away, and fail with Krausen's own errors."""

import math
import time
from collections.abc import AsyncGenerator, Callable, Iterable, Mapping
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import grpc
from google.protobuf.message import Message

from krausen.base.backoff import Backoff
from krausen.base.errors import InputError, KrausenError
from krausen.rpc.errors import (
    OWN_ANSWER,
    AuthenticationError,
    JobFailedError,
    JobNotFoundError,
    QueueFullError,
    ServiceError,
    UnreachableError,
)
from krausen.sdk.transport import Transport

_Code = grpc.StatusCode
# A server that is shutting down cancels the calls in flight.
_TRANSIENT = (_Code.UNAVAILABLE, _Code.DEADLINE_EXCEEDED, _Code.CANCELLED)
# A stream that lasts this long was sound, even with no news. Proxies cut quiet ones.
_SOUND_SECONDS = 2.0


class TimeLimit(NamedTuple):
    """For a call that must end in time, whatever the client's own limits. Both are times of `time.monotonic`."""

    # When the first try is given up, and when all further ones are.
    first_try: float
    retries: float

    def seconds_left(self, *, is_retry: bool) -> float:
        return max((self.retries if is_retry else self.first_try) - time.monotonic(), 0.0)


@dataclass
class _Retries:
    """The failed tries of one call since it last heard from the coordinator."""

    tries: int = 0
    began: float = 0.0
    limit: TimeLimit | None = None
    backoff: Backoff = field(default_factory=lambda: Backoff(0.05, 0.5, jitter=True))


class RetryingChannel:
    def __init__(
        self, transport: Transport, address: str, *, timeout: float, connect_timeout: float, reconnect_timeout: float
    ) -> None:
        self.transport = transport
        self._address = address
        self._timeout = timeout
        # A wrong address should fail soon, but a coordinator that has answered once is worth waiting for.
        self._patience = connect_timeout
        self._reconnect_timeout = reconnect_timeout
        self._closed = False

    async def call(
        self,
        method: str,
        request: Message,
        *,
        repeat_may_miss: bool = False,
        waits: float = 0.0,
        errors: Mapping[grpc.StatusCode, type[KrausenError]] | None = None,
        limit: TimeLimit | None = None,
    ) -> Any:
        """With `repeat_may_miss`, a repeat that finds no job gives None: the try before it may have deleted it.

        The coordinator may hold the call for `waits` seconds on purpose. `errors` replace the usual ones.
        """
        retries = self._begin()
        retries.limit = limit
        while True:
            timeout = limit.seconds_left(is_retry=retries.tries > 0) if limit else self._timeout + waits
            try:
                response = await self.transport.call(method, request, timeout)
            except grpc.RpcError as error:
                if repeat_may_miss and retries.tries and error.code() == _Code.NOT_FOUND:
                    return None
                if errors and error.code() in errors:
                    raise errors[error.code()](error.details() or "") from None
                await self._recover(error, retries)
            else:
                self._patience = self._reconnect_timeout
                return response

    async def follow(self, method: str, request: Callable[[], Message]) -> AsyncGenerator[Any, None]:
        """A stream that opens again with a new `request()` whenever it breaks or ends. The caller stops it.

        One that only repeats itself and breaks at once does not end an outage, or it would be opened for ever.
        """
        retries = self._begin()
        last = None
        while True:
            heard_at = math.inf
            failure = None
            try:
                async with aclosing(self.transport.stream(method, request())) as responses:
                    async for response in responses:
                        self._patience = self._reconnect_timeout
                        if response != last:
                            retries = self._begin()
                            last = response
                        yield response
                        heard_at = time.monotonic()
            except grpc.RpcError as error:
                failure = error
            if time.monotonic() - heard_at >= _SOUND_SECONDS:
                retries = self._begin()
            if failure is None:
                await self._pause(retries, f"the coordinator at {self._address} keeps ending the stream early.")
            else:
                await self._recover(failure, retries)

    async def collect(self, method: str, request: Message) -> list[Any]:
        """A whole stream, from its start again if it breaks."""
        retries = self._begin()
        while True:
            try:
                async with aclosing(self.transport.stream(method, request)) as responses:
                    return [response async for response in responses]
            except grpc.RpcError as error:
                await self._recover(error, retries)

    async def close(self) -> None:
        self._closed = True
        await self.transport.close()

    def _begin(self) -> _Retries:
        if self._closed:
            raise ServiceError("this client is closed.")
        return _Retries()

    async def _recover(self, error: grpc.RpcError, retries: _Retries) -> None:
        """Return when it is time for another try, or raise."""
        if error.code() not in _TRANSIENT:
            raise self._refusal(error) from None
        await self._pause(retries, self._complaint(error))

    def _complaint(self, error: grpc.RpcError) -> str:
        details = error.details() or ""
        if _is_own_answer(error):
            return f"{self._address} answers, but {details}"
        cause = f"no answer in {self._timeout:g} s" if error.code() == _Code.DEADLINE_EXCEEDED else details
        cause = cause.rpartition("last error: ")[2].removeprefix("UNKNOWN: ")
        return (
            f"cannot reach a coordinator at {self._address} ({cause}). "
            "Check the address and whether it uses TLS, or start one with `krausen up`."
        )

    async def _pause(self, retries: _Retries, complaint: str) -> None:
        if self._closed:
            raise ServiceError("this client is closed.") from None
        if not retries.tries:
            retries.began = time.monotonic()
        left = (retries.limit.retries if retries.limit else retries.began + self._patience) - time.monotonic()
        if left <= 0:
            raise UnreachableError(complaint) from None
        retries.tries += 1
        await self.transport.sleep(min(retries.backoff.next_delay(), left))

    def _refusal(self, error: grpc.RpcError) -> KrausenError:
        code = error.code()
        details = error.details() or ""
        if code in (_Code.INVALID_ARGUMENT, _Code.ALREADY_EXISTS):
            return InputError(details)
        if code == _Code.PERMISSION_DENIED and _is_own_answer(error):
            return AuthenticationError(details)
        if code == _Code.DATA_LOSS and _is_own_answer(error):
            return JobFailedError(details)
        if code in (_Code.UNAUTHENTICATED, _Code.PERMISSION_DENIED):
            return AuthenticationError(
                f"the coordinator at {self._address} wants a valid client token. "
                "Set KRAUSEN_TOKEN or KRAUSEN_TOKEN_FILE, or pass `token`."
            )
        if code == _Code.NOT_FOUND:
            return JobNotFoundError(details)
        # gRPC itself uses this code for a message that is too large.
        if code == _Code.RESOURCE_EXHAUSTED and _is_own_answer(error):
            return QueueFullError(details)
        if code == _Code.UNIMPLEMENTED:
            return ServiceError(f"the server at {self._address} is not a Krausen coordinator, or is an older one.")
        return ServiceError(f"the coordinator at {self._address} answered {code.name}: {details}")


def _is_own_answer(error: grpc.RpcError) -> bool:
    """Whether the status is the coordinator's, and not that of gRPC or a proxy."""
    trailers: Iterable[object] = error.trailing_metadata() or ()
    return OWN_ANSWER in list(trailers)
