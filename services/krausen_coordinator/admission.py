"""Admission: how a job or a session gets in exactly once, however often its request is sent.

A request id makes the call idempotent. The id is looked up before the problem is read, which may take seconds,
and again under a lock, since the same request may have got in meanwhile. Each tenant has its own line, so a flood of
one tenant's requests puts only a few transactions before another's.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from google.protobuf.message import Message

from krausen.base.errors import InputError
from krausen.rpc.v1.jobs_pb2 import SubmitJobRequest
from krausen.rpc.v1.sessions_pb2 import OpenSessionRequest
from krausen_coordinator.errors import StoppingError
from krausen_coordinator.tenants.callers import owner_for

Request = TypeVar("Request", SubmitJobRequest, OpenSessionRequest)
Checked = TypeVar("Checked")
Admitted = TypeVar("Admitted")

MAX_REQUEST_ID_LENGTH = 200


class Admission(Generic[Request, Checked, Admitted]):
    """The way in for one sort of request.

    `check` reads a request. `find` gives what an earlier request with its id made. `accept` stores it, or refuses it
    for want of room. Only one `accept` of a tenant runs at a time. All three get the request with its tenant filled in.
    """

    def __init__(
        self,
        *,
        check: Callable[[Request], Awaitable[Checked]],
        find: Callable[[Request], Awaitable[Admitted | None]],
        accept: Callable[[Request, Checked], Awaitable[Admitted]],
    ) -> None:
        self._check: Callable[[Request], Awaitable[Checked]] = check
        self._find: Callable[[Request], Awaitable[Admitted | None]] = find
        self._accept: Callable[[Request, Checked], Awaitable[Admitted]] = accept
        self._finding: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._accepting: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self.closed = False

    async def admit(self, request: Request) -> Admitted:
        request.tenant = owner_for(request.tenant)
        async with self._finding[request.tenant]:
            if (earlier := await self._find(request)) is not None:
                return earlier
        checked = await self._check(request)
        # A caller that hangs up must not leave something in the store that nothing attends to.
        accepting = asyncio.create_task(self._accept_once(request, checked))
        accepting.add_done_callback(lambda _: accepting.cancelled() or accepting.exception())
        return await asyncio.shield(accepting)

    async def close(self) -> None:
        """Refuse all further requests, and wait for those that are being accepted."""
        self.closed = True
        for lock in list(self._accepting.values()):
            async with lock:
                pass

    async def _accept_once(self, request: Request, checked: Checked) -> Admitted:
        async with self._accepting[request.tenant]:
            if self.closed:
                raise StoppingError
            if (earlier := await self._find(request)) is not None:
                return earlier
            return await self._accept(request, checked)


def check_request(request: Message, request_id: str) -> None:
    """The quick checks that all requests get."""
    size = request.ByteSize()
    request.DiscardUnknownFields()
    if request.ByteSize() != size:
        # To drop a constraint or an option in silence would answer another question than was asked.
        raise InputError("the request has fields that this coordinator does not know. Upgrade the coordinator.")
    if len(request_id) > MAX_REQUEST_ID_LENGTH:
        raise InputError(f"the request id is longer than the limit of {MAX_REQUEST_ID_LENGTH} characters.")
