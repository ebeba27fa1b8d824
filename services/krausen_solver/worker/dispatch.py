"""One assignment in a worker: its first message says what it is, and any error becomes an `ErrorReply`."""

import traceback

from krausen.base.errors import InputError
from krausen.jobs.registry import KINDS
from krausen.rpc.solver.codec import decode, encode
from krausen.rpc.solver.messages import BeginJob, ErrorReply
from krausen.rpc.solver.session_messages import BeginSession
from krausen_solver.pipe import WorkerEnd
from krausen_solver.worker.map_combine import serve_tasks
from krausen_solver.worker.solve import SolveWorker
from krausen_solver.worker.stages import serve_stages


def serve_slot(pipe: WorkerEnd) -> None:
    """Serve one job or session. It ends only by raising, as when the slot is released."""
    begin = pipe.receive()
    try:
        _serve(pipe, decode(begin))
    except Exception as error:
        failure = encode(_error_reply(error))
    pipe.send(failure)
    while True:
        pipe.receive()


def _serve(pipe: WorkerEnd, begin: BeginJob | BeginSession) -> None:
    if isinstance(begin, BeginSession):
        # A worker that only ever has jobs need not load the controller.
        from krausen_solver.worker.session import serve_session

        serve_session(pipe, begin)
    kind = KINDS[begin.kind]
    request = kind.request_type.FromString(begin.request)
    if kind.stages:
        serve_stages(pipe, kind.stages(request))
    if kind.tasks:
        serve_tasks(pipe, kind.tasks(request))
    SolveWorker(pipe, request).serve()
    raise ValueError("a reply came with no request")


def _error_reply(error: Exception) -> ErrorReply:
    if isinstance(error, InputError):
        return ErrorReply(bad_input=True, reason=error.reason, origin=error.origin, line=error.line)
    if isinstance(error, MemoryError):
        reason = "it ran out of memory. Use fewer steps, or give the solvers more memory."
        return ErrorReply(bad_input=False, reason=reason)
    return ErrorReply(bad_input=False, reason=f"{type(error).__name__}: {error}", trace=traceback.format_exc())
