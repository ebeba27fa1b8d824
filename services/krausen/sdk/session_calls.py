"""The methods of the two clients that open, find and close control sessions."""

import uuid
from collections.abc import Iterable
from typing import Any

from krausen.control.settings import ControlSettings, with_changes
from krausen.problem.model import Problem
from krausen.rpc.messages.mapping import from_message
from krausen.rpc.messages.sessions import SessionInfo, SessionState, opening_to_message
from krausen.rpc.names import checked_tenant
from krausen.rpc.v1 import sessions_pb2 as pb
from krausen.sdk.arguments import check_limit, checked_id, checked_seconds, state_numbers
from krausen.sdk.connection import RetryingChannel
from krausen.sdk.session import AsyncSession, Session, opened, resumed, session_call
from krausen.sdk.transport import finish

_PAGE = 500


class AsyncSessionCalls:
    _connection: RetryingChannel

    async def open_session(
        self,
        problem: Problem,
        settings: ControlSettings | None = None,
        *,
        request_id: str | None = None,
        idle_timeout: float | None = None,
        tenant: str = "",
        **changes: Any,
    ) -> AsyncSession:
        if not isinstance(problem, Problem):
            raise TypeError(f"open_session takes a Problem, not {type(problem).__name__}: call krausen.load first")
        request = opening_to_message(problem, with_changes(settings or ControlSettings(), changes))
        request.tenant = checked_tenant(tenant)
        # With an id, an opening whose answer was lost can be repeated.
        request.request_id = checked_id(request_id or uuid.uuid4().hex)
        if idle_timeout is not None:
            request.idle_timeout_s = checked_seconds("idle_timeout", idle_timeout)
        return await opened(self._connection, request, own_id=bool(request_id))

    async def resume_session(self, session_id: str) -> AsyncSession:
        return await resumed(self._connection, checked_id(session_id), outlives_errors=True)

    async def get_session(self, session_id: str) -> SessionInfo:
        request = pb.GetSessionRequest(session_id=checked_id(session_id))
        return from_message(SessionInfo, (await session_call(self._connection, "GetSession", request)).session)

    async def close_session(self, session_id: str) -> SessionInfo:
        request = pb.CloseSessionRequest(session_id=checked_id(session_id))
        return from_message(SessionInfo, (await session_call(self._connection, "CloseSession", request)).session)

    async def list_sessions(
        self, *, states: Iterable[SessionState] = (), limit: int | None = None, tenant: str = ""
    ) -> tuple[SessionInfo, ...]:
        check_limit(limit)
        request = pb.ListSessionsRequest(
            states=state_numbers(pb.SessionState, states, "session"), tenant=checked_tenant(tenant)
        )
        found: list[SessionInfo] = []
        while True:
            request.page_size = _PAGE if limit is None else min(_PAGE, limit - len(found))
            page = await session_call(self._connection, "ListSessions", request)
            found += (from_message(SessionInfo, session) for session in page.sessions)
            if not page.next_page_token or len(found) == limit:
                return tuple(found)
            request.page_token = page.next_page_token


class SessionCalls:
    _core: AsyncSessionCalls

    def open_session(
        self,
        problem: Problem,
        settings: ControlSettings | None = None,
        *,
        request_id: str | None = None,
        idle_timeout: float | None = None,
        tenant: str = "",
        **changes: Any,
    ) -> Session:
        """`krausen.Controller` on the coordinator's solvers. It returns once the first plan is made.

        The same `request_id` gives the same session. It expires after `idle_timeout` seconds without a step.
        """
        opening = self._core.open_session(
            problem, settings, request_id=request_id, idle_timeout=idle_timeout, tenant=tenant, **changes
        )
        return Session(finish(opening))

    def resume_session(self, session_id: str) -> Session:
        """Go on with an open session, from its last call."""
        return Session(finish(self._core.resume_session(session_id)))

    def get_session(self, session_id: str) -> SessionInfo:
        """The session as it is now."""
        return finish(self._core.get_session(session_id))

    def close_session(self, session_id: str) -> SessionInfo:
        """End the session, unless it has ended."""
        return finish(self._core.close_session(session_id))

    def list_sessions(
        self, *, states: Iterable[SessionState] = (), limit: int | None = None, tenant: str = ""
    ) -> tuple[SessionInfo, ...]:
        """Sessions, newest first. No `states` means all."""
        return finish(self._core.list_sessions(states=states, limit=limit, tenant=tenant))
