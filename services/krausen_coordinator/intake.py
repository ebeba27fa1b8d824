"""Intake: a connection's submissions are taken from gRPC a few at a time.

A request that has been taken is held three times over until it is answered. The rest of a burst wait in gRPC, unparsed,
and other connections' requests pass them.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any
from weakref import WeakValueDictionary

import grpc

from krausen_coordinator.tenants.callers import CALLER

_METHODS = ("SubmitJob", "OpenSession")
_AT_ONCE = 32


class Intake(grpc.aio.ServerInterceptor):
    """It comes after authentication."""

    def __init__(self) -> None:
        # Through a proxy, tenants may share a connection.
        self._gates: WeakValueDictionary[tuple[str, str], asyncio.Semaphore] = WeakValueDictionary()

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        handler = await continuation(handler_call_details)
        if handler is None or handler_call_details.method.rpartition("/")[2] not in _METHODS:
            return handler

        # On the wire, a stream of one request is the same as one request. Here, it is read only when it is asked for.
        async def in_turn(requests: AsyncIterator[Any], context: Any) -> Any:
            async with self._gates.setdefault((CALLER.get(), context.peer()), asyncio.Semaphore(_AT_ONCE)):
                if (request := await anext(requests, None)) is None:
                    await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the call has no request.")
                return await handler.unary_unary(request, context)

        return grpc.stream_unary_rpc_method_handler(in_turn, handler.request_deserializer, handler.response_serializer)
