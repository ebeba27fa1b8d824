"""Sessions as the messages of sessions.proto, and back. Both ways make a controller's own checks, in its words."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any, Literal

from krausen.base.errors import InputError
from krausen.control.settings import ControlSettings, checked_settings
from krausen.problem.model import Problem
from krausen.rpc.messages.solve import request_from_message, request_to_message
from krausen.rpc.v1 import problem_pb2, result_pb2, sessions_pb2

SessionState = Literal["opening", "open", "closed", "expired", "failed"]


@dataclass(frozen=True)
class SessionInfo:
    """A session at one moment. See docs/sessions.md."""

    id: str
    request_id: str
    name: str
    state: SessionState
    message: str
    create_time: datetime
    update_time: datetime
    end_time: datetime | None
    idle_timeout_s: float
    step_timeout_s: float
    time: float | None
    steps: int
    missed_deadlines: int
    backlog: int
    estimation_error: float | None
    solver: str
    tenant: str = ""


def opening_to_message(problem: Problem, settings: ControlSettings) -> sessions_pb2.OpenSessionRequest:
    settings = checked_settings(problem, settings)
    solve = request_to_message(problem, starts=settings.starts, seed=settings.seed)
    overrides = {
        field.name: getattr(solve.options, field.name) for field in sessions_pb2.ProblemOverrides.DESCRIPTOR.fields
    }
    request = sessions_pb2.OpenSessionRequest(
        problem=solve.problem, overrides=sessions_pb2.ProblemOverrides(**overrides)
    )
    for name in (field.name for field in fields(settings)):
        value = getattr(settings, name)
        if isinstance(value, Mapping):
            value = named_values(value)
        elif name == "measure" and value is not None:
            value = sessions_pb2.Names(names=value)
        try:
            request.settings.MergeFrom(sessions_pb2.ControlSettings(**{name: value}))
        except ValueError:
            raise InputError(f"{name} cannot be {value!r}. Give a smaller number.") from None
    return request


def opening_from_message(request: sessions_pb2.OpenSessionRequest) -> tuple[Problem, ControlSettings]:
    """The problem, with the overrides in it."""
    given: dict[str, Any] = {}
    for field, value in request.settings.ListFields():
        if field.is_repeated:
            given[field.name] = by_name(value) if field.message_type else tuple(value)
        else:
            given[field.name] = tuple(value.names) if field.message_type else value
    options = {field.name: value for field, value in request.overrides.ListFields()}
    options |= {name: given[name] for name in ("starts", "seed") if name in given}
    solve = problem_pb2.SolveRequest(problem=request.problem, options=problem_pb2.SolveOptions(**options))
    problem, _ = request_from_message(solve)
    return problem, checked_settings(problem, ControlSettings(**given))


def named_values(values: Mapping[str, float]) -> list[result_pb2.NamedValue]:
    return [result_pb2.NamedValue(name=name, value=value) for name, value in values.items()]


def by_name(values: Iterable[result_pb2.NamedValue]) -> dict[str, float]:
    return {each.name: each.value for each in values}


def why_not_open(session: sessions_pb2.Session) -> str:
    failed = "has failed" if session.sequence else "could not be opened"
    reasons = {
        sessions_pb2.SESSION_STATE_OPENING: "has no first plan yet. Wait for that with GetSession.",
        sessions_pb2.SESSION_STATE_EXPIRED: f"has expired, after {session.idle_timeout_s:g} s without a step.",
        sessions_pb2.SESSION_STATE_FAILED: f"{failed}: {session.message}",
    }
    return f"session {session.id} {reasons.get(session.state, 'is closed.')}"
