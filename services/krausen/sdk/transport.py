"""Transports: how a call waits, which is all that differs between the two clients.

Both transports have coroutine methods. Those of `BlockingTransport` block the thread and never suspend, so `finish`
can run any coroutine that is built on them without an event loop.
"""

import asyncio
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, Protocol, TypeVar

import grpc
from google.protobuf.message import Message

from krausen.rpc.v1.jobs_pb2_grpc import JobServiceStub
from krausen.rpc.v1.sessions_pb2_grpc import SessionServiceStub
from krausen.sdk.endpoint import Endpoint

T = TypeVar("T")


class Transport(Protocol):
    def __init__(self, endpoint: Endpoint) -> None: ...

    async def call(self, method: str, request: Message, timeout: float) -> Any: ...

    def stream(self, method: str, request: Message) -> AsyncGenerator[Any, None]: ...

    async def sleep(self, seconds: float) -> None: ...

    async def compute(self, work: Callable[[], T]) -> T: ...

    async def close(self) -> None: ...


class _Channels:
    """A channel to each replica that an endpoint lists. Calls go to one of them until that fails."""

    def __init__(self, api: Any, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self.all = [_open(api, address, endpoint) for address in endpoint.addresses]
        self._stubs = [_stubs(channel) for channel in self.all]
        self._current = 0

    @contextmanager
    def calling(self, method: str) -> Iterator[Callable[..., Any]]:
        used = self._current
        try:
            yield partial(getattr(self._stubs[used], method), metadata=self._endpoint.metadata)
        except grpc.RpcError as error:
            if error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
                self._current = (used + 1) % len(self.all)
            raise


class AsyncTransport:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        # An asyncio channel belongs to the loop that made it, and the client may be made before the loop runs.
        self._channels: _Channels | None = None

    def _calling(self, method: str) -> AbstractContextManager[Callable[..., Any]]:
        self._channels = self._channels or _Channels(grpc.aio, self._endpoint)
        return self._channels.calling(method)

    async def call(self, method: str, request: Message, timeout: float) -> Any:
        with self._calling(method) as start:
            return await start(request, timeout=timeout)

    async def stream(self, method: str, request: Message) -> AsyncGenerator[Any, None]:
        with self._calling(method) as start:
            call = start(request)
            try:
                while (response := await call.read()) is not grpc.aio.EOF:
                    yield response
            finally:
                call.cancel()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def compute(self, work: Callable[[], T]) -> T:
        return await asyncio.to_thread(work)

    async def close(self) -> None:
        for channel in self._channels.all if self._channels else ():
            await channel.close(None)


class BlockingTransport:
    def __init__(self, endpoint: Endpoint) -> None:
        self._channels = _Channels(grpc, endpoint)

    async def call(self, method: str, request: Message, timeout: float) -> Any:
        with self._channels.calling(method) as start:
            return start(request, timeout=timeout)

    async def stream(self, method: str, request: Message) -> AsyncGenerator[Any, None]:
        with self._channels.calling(method) as start:
            call = start(request)
            try:
                for response in call:
                    yield response
            finally:
                call.cancel()

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def compute(self, work: Callable[[], T]) -> T:
        return work()

    async def close(self) -> None:
        for channel in self._channels.all:
            channel.close()


def finish(work: Awaitable[T]) -> T:
    """The value of a coroutine that waits only on a `BlockingTransport`."""
    try:
        next(work.__await__())
    except StopIteration as stop:
        value: T = stop.value
        return value
    raise RuntimeError("a coroutine of the blocking client waited for an event loop")


def _stubs(channel: Any) -> object:
    """The methods of both services, which have no name in common."""
    return SimpleNamespace(**vars(JobServiceStub(channel)), **vars(SessionServiceStub(channel)))


def _open(api: Any, address: str, endpoint: Endpoint) -> Any:
    if (credentials := endpoint.credentials) is None:
        return api.insecure_channel(address, endpoint.options)
    return api.secure_channel(address, credentials, endpoint.options)
