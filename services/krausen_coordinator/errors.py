"""The errors with which the coordinator refuses a call. `calls.answering` gives each its status code."""

from krausen.base.errors import KrausenError
from krausen.base.messages import quoted


class NoSuchSessionError(KrausenError):
    def __init__(self, session_id: str) -> None:
        super().__init__(f"there is no session {quoted(session_id)}. It may have ended too long ago.")


class NotOpenError(KrausenError):
    """The session is still opening, or has ended."""


class OutOfTurnError(KrausenError):
    """A session's call has neither the next sequence number nor that of a repeat."""


class BehindError(KrausenError):
    """A session's controller has a backlog, so its snapshot would be out of date."""


class NoRoomError(KrausenError):
    """A limit on jobs, sessions or their bytes is reached."""


class OtherTenantError(KrausenError):
    """A tenant has named another."""


class RequestIdTakenError(KrausenError):
    """The request id belongs to other work."""


class StoppingError(KrausenError):
    def __init__(self) -> None:
        super().__init__("the coordinator is stopping. Its jobs go on when it is back.")


class NoSuchJobError(KrausenError):
    def __init__(self, job_id: str) -> None:
        super().__init__(f"there is no job {quoted(job_id)}. It may have been deleted, or have expired.")


class NoResultError(KrausenError):
    """The job has not succeeded."""


def whose(tenant: str) -> str:
    """The words after "the queue" or "the limit" that name its tenant. The administrator's needs none."""
    return f" of the tenant {quoted(tenant)}" if tenant else ""
