"""The gRPC service for sessions. proto/krausen/v1/sessions.proto says what each call promises."""

from functools import partial

from prometheus_client import Histogram

from krausen.base.errors import InputError
from krausen.rpc.messages.sessions import why_not_open
from krausen.rpc.v1 import sessions_pb2 as pb
from krausen.rpc.v1.sessions_pb2_grpc import SessionServiceServicer
from krausen_coordinator.calls import Context, answering, checked_page
from krausen_coordinator.errors import NoSuchSessionError, NotOpenError
from krausen_coordinator.sessions.live import LiveSession
from krausen_coordinator.sessions.registry import SessionRegistry
from krausen_coordinator.store import sessions as store
from krausen_coordinator.store.database import Database
from krausen_coordinator.tenants.callers import listing_scope, may_see

SESSION_SERVICE = pb.DESCRIPTOR.services_by_name["SessionService"].full_name
_LONGEST_WAIT = 3600.0


class SessionService(SessionServiceServicer):
    def __init__(self, sessions: SessionRegistry, database: Database, durations: Histogram) -> None:
        self._sessions = sessions
        self._database = database
        self._answering = partial(answering, durations=durations)

    async def OpenSession(self, request: pb.OpenSessionRequest, context: Context) -> pb.OpenSessionResponse:
        async with self._answering("OpenSession", context):
            return pb.OpenSessionResponse(session=await self._sessions.open(request))

    async def StepSession(self, request: pb.StepSessionRequest, context: Context) -> pb.StepSessionResponse:
        async with self._answering("StepSession", context):
            live = await self._live(request.session_id)
            # A client that has moved on keeps the reserve that it has.
            wants_reserve = not request.late
            move = await self._sessions.shielded(live.step(request))
            reserve = await self._sessions.shielded(live.reserve()) if wants_reserve else None
            return pb.StepSessionResponse(move=move, reserve=reserve)

    async def ApplyControls(self, request: pb.ApplyControlsRequest, context: Context) -> pb.ApplyControlsResponse:
        async with self._answering("ApplyControls", context):
            live = await self._live(request.session_id)
            await self._sessions.shielded(live.apply(request))
            return pb.ApplyControlsResponse()

    async def GetSession(self, request: pb.GetSessionRequest, context: Context) -> pb.GetSessionResponse:
        # The wait that the client asks for is not timed.
        async with answering("GetSession", context, None):
            if request.wait_s > 0 and (live := self._sessions.live(request.session_id)):
                await live.wait_until_opened(min(request.wait_s, _LONGEST_WAIT))
        async with self._answering("GetSession", context):
            stored = await self._find(request.session_id)
            response = pb.GetSessionResponse(session=self._described(stored))
            if request.include_opening:
                response.request.ParseFromString(await self._database.run(store.part, stored.number, store.REQUEST))
                if opening := await self._database.run(store.part, stored.number, store.OPENING):
                    response.opening.ParseFromString(opening)
                    live = self._sessions.live(request.session_id)
                    if live and (reserve := await self._sessions.shielded(live.reserve())):
                        response.reserve.CopyFrom(reserve)
            if request.include_snapshot:
                response.snapshot = await (await self._live(request.session_id)).snapshot()
            return response

    async def ListSessions(self, request: pb.ListSessionsRequest, context: Context) -> pb.ListSessionsResponse:
        async with self._answering("ListSessions", context):
            before, size = checked_page(request.page_token, request.page_size)
            if not set(request.states) <= set(pb.SessionState.values()) - {pb.SESSION_STATE_UNSPECIFIED}:
                raise InputError("states has a value that is not the state of any session.")
            page = await self._database.run(
                store.page, before, set(request.states), listing_scope(request.tenant), size + 1
            )
            token = str(page[size - 1].number) if len(page) > size else ""
            return pb.ListSessionsResponse(sessions=map(self._described, page[:size]), next_page_token=token)

    async def CloseSession(self, request: pb.CloseSessionRequest, context: Context) -> pb.CloseSessionResponse:
        async with self._answering("CloseSession", context):
            if live := self._sessions.live(request.session_id):
                await self._sessions.shielded(live.end(pb.SESSION_STATE_CLOSED))
            return pb.CloseSessionResponse(session=(await self._find(request.session_id)).session)

    def _described(self, stored: store.StoredSession) -> pb.Session:
        live = self._sessions.live(stored.session.id)
        return live.described() if live else stored.session

    async def _live(self, session_id: str) -> LiveSession:
        if live := self._sessions.live(session_id):
            return live
        raise NotOpenError(why_not_open((await self._find(session_id)).session))

    async def _find(self, session_id: str) -> store.StoredSession:
        stored = await self._database.run(store.find, session_id)
        if stored and may_see(stored.session.tenant):
            return stored
        raise NoSuchSessionError(session_id) if session_id else InputError("session_id is required.")
