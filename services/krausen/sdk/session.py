"""`Session` and `AsyncSession`: a controller on the services, as its client sees it.

The logic is written once, for asyncio. Each call has a sequence number, so one whose answer was lost can be repeated.
A session with a deadline keeps it even while the coordinator is away: it answers from its `Reserve`, and delivers those
calls later.
"""

import json
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from time import monotonic
from typing import Any, Self

import grpc

from krausen.base.errors import InputError, KrausenError
from krausen.control.boluses import settable_constants
from krausen.control.checks import checked_boluses, checked_controls, checked_time, finite_time
from krausen.control.move import Move, Plan
from krausen.estimate.state.records import Measurement, as_measurements
from krausen.rpc.errors import QueueFullError, ServiceError, SessionEndedError, UnreachableError
from krausen.rpc.messages.jobs import input_error
from krausen.rpc.messages.mapping import from_message
from krausen.rpc.messages.sessions import SessionInfo, by_name, named_values, opening_from_message, why_not_open
from krausen.rpc.reserve import given_by, reserve_from_message
from krausen.rpc.v1 import sessions_pb2 as pb
from krausen.sdk.arguments import MOST_SECONDS
from krausen.sdk.connection import RetryingChannel, TimeLimit
from krausen.sdk.transport import finish

Measurements = Mapping[str, float | None] | Iterable[Measurement]
_Call = pb.StepSessionRequest | pb.ApplyControlsRequest

_ERRORS: Mapping[grpc.StatusCode, type[KrausenError]] = {
    grpc.StatusCode.NOT_FOUND: SessionEndedError,
    grpc.StatusCode.FAILED_PRECONDITION: SessionEndedError,
    grpc.StatusCode.DATA_LOSS: SessionEndedError,
    grpc.StatusCode.ABORTED: ServiceError,
}
_POLL_SECONDS = 5.0
# Whoever stopped an opening is waiting to get away.
_ABANDON_SECONDS = 2.0
# For the coordinator's own fallback to be stored and to arrive.
_TRAVEL_SECONDS = 0.3
# The share of the deadline during which a coordinator that is away is tried again.
_TRYING_SHARE = 0.95
_MOST_UNDELIVERED = 10_000


async def session_call(
    connection: RetryingChannel, method: str, request: Any, waits: float = 0.0, limit: TimeLimit | None = None
) -> Any:
    return await connection.call(method, request, waits=min(waits, MOST_SECONDS), errors=_ERRORS, limit=limit)


class AsyncSession:
    """`Session` for asyncio: the same attributes and methods."""

    def __init__(self, connection: RetryingChannel, found: pb.GetSessionResponse, *, outlives_errors: bool) -> None:
        self._connection = connection
        self._outlives_errors = outlives_errors
        self.id = found.session.id
        self.problem, self.settings = opening_from_message(found.request)
        self.first_plan = from_message(Plan, found.opening.first_plan)
        self.scheme = found.opening.method, found.opening.substeps
        self._sequence = found.session.sequence
        self._waits = found.session.step_timeout_s
        # Only a session with a deadline has one.
        self._reserve = reserve_from_message(found.reserve) if found.HasField("reserve") else None
        # The calls that the coordinator has yet to acknowledge, in order. It may or may not have taken the first.
        self._undelivered: deque[_Call] = deque()
        # The last of those, if its caller got an error.
        self._failed: _Call | None = None
        # What the plant was last known to have.
        self._controls: dict[str, float] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: object, error: object, _: object) -> None:
        if error is None:
            await self.close()
        elif not self._outlives_errors:
            await _abandon(self._connection, self.id)

    async def step(self, time: float, measurements: Measurements = ()) -> Move:
        began = monotonic()
        request = pb.StepSessionRequest(time=finite_time(time))
        for each in as_measurements(request.time, measurements):
            # Without its own time, a value follows a step's time when the coordinator rounds that.
            taken = None if isinstance(measurements, Mapping) else each.time
            request.measurements.add(name=_text(each.name), value=each.value, time=taken)
        if (response := await self._in_time(request)) is None:
            move = replace(self._fall_back(request), latency_s=monotonic() - began)
        else:
            move = from_message(Move, response.move)
            if response.HasField("reserve"):
                self._reserve = reserve_from_message(response.reserve)
        self._controls = dict(move.controls)
        return move

    async def apply(
        self, time: float, controls: Mapping[str, float], constants: Mapping[str, float] | None = None
    ) -> None:
        when = finite_time(time)
        controls = checked_controls(self.problem, controls)
        constants = checked_boluses(self.problem, constants or {})
        given = pb.ApplyControlsRequest(time=when, controls=named_values(controls), constants=named_values(constants))
        await self._in_time(given)
        self._controls |= controls
        if self._reserve:
            self._reserve = self._reserve.after(self.problem, given, is_step=False)

    async def snapshot(self) -> dict[str, Any]:
        if self._failed is None:
            await self._deliver(None)
        request = pb.GetSessionRequest(session_id=self.id, include_snapshot=True)
        snapshot: dict[str, Any] = json.loads((await session_call(self._connection, "GetSession", request)).snapshot)
        return snapshot

    async def info(self) -> SessionInfo:
        found = await session_call(self._connection, "GetSession", pb.GetSessionRequest(session_id=self.id))
        return from_message(SessionInfo, found.session)

    async def close(self) -> None:
        await session_call(self._connection, "CloseSession", pb.CloseSessionRequest(session_id=self.id))

    async def _in_time(self, request: _Call) -> Any:
        """The answer, or None if the session has a deadline and the call is kept for later."""
        if self._reserve is None or self.settings.deadline is None:
            return await self._in_turn(request, None)
        horizon = self.problem.horizon
        request.time = checked_time(request.time, self._reserve.time, horizon.duration / horizon.steps)
        now = monotonic()
        limit = TimeLimit(
            first_try=now + min(self._waits + _TRAVEL_SECONDS, MOST_SECONDS),
            retries=now + min(_TRYING_SHARE * self.settings.deadline, MOST_SECONDS),
        )
        try:
            # Only a step gains by waiting for a coordinator that is known to be away.
            if isinstance(request, pb.StepSessionRequest) or self._failed or not self._undelivered:
                return await self._in_turn(request, limit)
        except UnreachableError:
            if len(self._undelivered) >= _MOST_UNDELIVERED:
                raise
        if self._failed is not request:
            self._undelivered.append(request)
        self._failed = None
        return None

    def _fall_back(self, request: pb.StepSessionRequest) -> Move:
        assert self._reserve
        cause = f"the coordinator did not answer within {self.settings.deadline:g} s"
        move = self._reserve.move(self.problem, request.time, cause, late=True)
        given = given_by(move, settable_constants(self.problem))
        request.late = True
        self._undelivered.append(given)
        self._reserve = self._reserve.after(self.problem, given, is_step=True)
        return move

    async def _in_turn(self, request: _Call, limit: TimeLimit | None) -> Any:
        """Calls that got no answer go first, so that their measurements are not lost."""
        request.session_id = self.id
        request.sequence = self._sequence + 1
        if failed := self._failed:
            self._failed = None
            if failed.SerializeToString() == request.SerializeToString():
                self._undelivered.pop()
            elif isinstance(failed, pb.StepSessionRequest) and self._controls:
                # Its move never reached the plant.
                self._undelivered.append(
                    pb.ApplyControlsRequest(time=failed.time, controls=named_values(self._controls))
                )
            elif isinstance(failed, pb.ApplyControlsRequest):
                self._controls |= by_name(failed.controls)
        await self._deliver(limit)
        self._undelivered.append(request)
        self._failed = request
        try:
            return await self._send_first(limit)
        finally:
            if not self._undelivered:
                self._failed = None

    async def _deliver(self, limit: TimeLimit | None) -> None:
        while self._undelivered:
            # If it is refused it was never taken, and its caller has had an error or a move already.
            with suppress(InputError):
                await self._send_first(limit)

    async def _send_first(self, limit: TimeLimit | None) -> Any:
        """It leaves the line once the coordinator has taken or refused it."""
        request = self._undelivered[0]
        request.session_id = self.id
        request.sequence = self._sequence + 1
        method = "StepSession" if isinstance(request, pb.StepSessionRequest) else "ApplyControls"
        try:
            response = await session_call(self._connection, method, request, self._waits, limit)
        except (InputError, QueueFullError):
            self._undelivered.popleft()
            raise
        self._sequence = request.sequence
        self._undelivered.popleft()
        return response


async def opened(connection: RetryingChannel, request: pb.OpenSessionRequest, *, own_id: bool) -> AsyncSession:
    """Whoever gave a request id of their own can come back for the session, so an error does not close it."""
    try:
        session_id = (await session_call(connection, "OpenSession", request)).session.id
    except InputError as error:
        raise input_error(str(error), request.problem.origin) from None
    try:
        return await resumed(connection, session_id, outlives_errors=own_id)
    except BaseException as error:
        if not own_id and not isinstance(error, KrausenError):
            await _abandon(connection, session_id)
        raise


async def resumed(connection: RetryingChannel, session_id: str, *, outlives_errors: bool) -> AsyncSession:
    request = pb.GetSessionRequest(session_id=session_id, wait_s=_POLL_SECONDS, include_opening=True)
    while True:
        found = await session_call(connection, "GetSession", request, _POLL_SECONDS)
        if found.session.state == pb.SESSION_STATE_OPEN and found.HasField("opening"):
            return AsyncSession(connection, found, outlives_errors=outlives_errors)
        if found.session.bad_input:
            raise input_error(found.session.message, found.request.problem.origin)
        if found.session.HasField("end_time"):
            raise SessionEndedError(why_not_open(found.session))


async def _abandon(connection: RetryingChannel, session_id: str) -> None:
    """One try. A session that stays open expires."""
    with suppress(grpc.RpcError, grpc.aio.UsageError, ValueError):
        await connection.transport.call("CloseSession", pb.CloseSessionRequest(session_id=session_id), _ABANDON_SECONDS)


def _text(name: str) -> str:
    return name.encode(errors="backslashreplace").decode()


class Session:
    """A `Controller` that lives on a coordinator's solvers. `Client.open_session` makes one. See docs/sessions.md.

    Leaving its `with` block closes it. It is not safe to call from two threads at once.
    """

    def __init__(self, core: AsyncSession) -> None:
        self._core = core
        self.id = core.id
        self.problem = core.problem
        self.settings = core.settings
        self.first_plan = core.first_plan
        self.scheme = core.scheme

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *ending: object) -> None:
        finish(self._core.__aexit__(*ending))

    def step(self, time: float, measurements: Measurements = ()) -> Move:
        """As `Controller.step`. If no answer comes in time, the move is that of the last good plan."""
        return finish(self._core.step(time, measurements))

    def apply(self, time: float, controls: Mapping[str, float], constants: Mapping[str, float] | None = None) -> None:
        """Say what the plant really has from `time` on. What is left out stays as it was."""
        finish(self._core.apply(time, controls, constants))

    def snapshot(self) -> dict[str, Any]:
        """Its controller's whole state, for `Controller.restore`."""
        return finish(self._core.snapshot())

    def info(self) -> SessionInfo:
        """The session as it is now."""
        return finish(self._core.info())

    def close(self) -> None:
        """End it for good."""
        finish(self._core.close())
