"""`krausen sessions`: lists a coordinator's control sessions, or closes one."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

import krausen
from krausen.base.serialization import plain
from krausen.cli import exit_status
from krausen.cli.commands.jobs import DEFAULT_LIMIT, Limit, Server, Tenant, listing_group
from krausen.cli.listings import local_time, print_listing, short_name
from krausen.cli.options import AsJson
from krausen.cli.terminal import harmless, print_json, print_text

if TYPE_CHECKING:
    from krausen.rpc.messages.sessions import SessionInfo

SessionId = Annotated[str, typer.Argument(metavar="SESSION", help="The session's id.")]
States = Annotated[
    list[str] | None,
    typer.Option("--state", metavar="NAME", help="opening, open, closed, expired or failed. May be repeated."),
]


def application() -> typer.Typer:
    return listing_group("List a coordinator's control sessions, or close one.", list_sessions, [close])


def list_sessions(
    states: States = None,
    limit: Limit = DEFAULT_LIMIT,
    tenant: Tenant = None,
    server: Server = None,
    as_json: AsJson = False,
) -> int:
    """List control sessions, newest first."""
    wanted: Any = states or ()
    with krausen.Client(server) as client:
        sessions = client.list_sessions(states=wanted, limit=limit + 1 if limit else None, tenant=tenant or "")
    shown = sessions[: limit or None]
    more = len(sessions) > len(shown)
    if as_json:
        print_json({"sessions": [plain(session) for session in shown], "more": more})
    else:
        header = ("SESSION", "NAME", "STATE", "OPENED", "TIME", "STEPS", "MISSED")
        print_listing(
            "sessions", header, [_row(session) for session in shown], [session.tenant for session in shown], more=more
        )
    return exit_status.DONE


def close(session_id: SessionId, server: Server = None, as_json: AsJson = False) -> int:
    """End a session, unless it has ended. Its client gets no more moves."""
    with krausen.Client(server) as client:
        try:
            session = client.close_session(session_id)
        except krausen.SessionEndedError as error:
            # Closing an ended session is no error, so this id is wrong.
            raise krausen.InputError(str(error)) from None
    if as_json:
        print_json(plain(session))
    else:
        print_text(f"{harmless(session.id)}: {session.state}\n")
    return exit_status.DONE


def _row(session: "SessionInfo") -> tuple[str, ...]:
    time = "" if session.time is None else f"{session.time:.6g}"
    progress = time, str(session.steps), str(session.missed_deadlines)
    return harmless(session.id), short_name(session.name), session.state, local_time(session.create_time), *progress
