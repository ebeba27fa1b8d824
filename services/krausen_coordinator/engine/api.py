"""The interface between the job queue and the engine.

`scheduler.Scheduler` is the `Engine`. Make it and call it on the event loop.
Callbacks and the `CheckpointStore` are called there too.
"""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from krausen.base.errors import KrausenError
from krausen.jobs.kind import Work
from krausen.jobs.registry import AnyKind
from krausen.optimize.result import Iteration
from krausen.rpc.v1.jobs_pb2 import ConnectedSolver, ResultSummary

if TYPE_CHECKING:
    import grpc

# Every method of this gRPC service needs the solver token.
SOLVER_SERVICE = "krausen.v1.SolverService"
# The checkpoint that is a job's result so far, as it is. The store keeps it if the job ends without a result.
PARTIAL_RESULT = "partial"


@dataclass(frozen=True)
class EngineSettings:
    """Each is a flag of the coordinator."""

    # A solver that has sent nothing for this many seconds is taken for lost.
    heartbeat_timeout: float = 10.0
    # The least time between two checkpoints of a job.
    checkpoint_seconds: float = 2.0
    # A job fails when it has lost a solver this many times.
    max_tries: int = 5


@dataclass(frozen=True)
class CheckedJob:
    """A job's work, ready to run."""

    kind: AnyKind
    # The kind's request, serialised. Samples take the least memory so, and each solver reads it for itself.
    request: bytes
    work: Work


@dataclass(frozen=True)
class JobResult:
    """What a job that succeeded gives."""

    summary: ResultSummary
    # The result message of the job's kind.
    serialized: bytes
    # It came from another algorithm than the one asked for.
    fell_back: bool = False


class CheckpointStore(Protocol):
    """One job's checkpoints by key, which let it resume. The store drops them when the job ends."""

    async def get(self, key: str) -> bytes | None: ...

    async def put(self, key: str, value: bytes) -> None: ...


class JobCrashedError(KrausenError):
    """The job lost its solver on each of its tries."""


class SolverFailedError(KrausenError):
    """The solver met an error that is not the input's fault, and that another try would meet again."""


@dataclass(frozen=True, kw_only=True, eq=False)
class JobTicket:
    """A job as it is offered to the engine. Its work is read only once it has a slot."""

    job_id: str
    tenant: str
    # Empty for any solver.
    pool: str
    # As in `JobSizing`, until the work is read.
    large: bool
    solvers: int
    read: Callable[[], Awaitable[CheckedJob]]
    checkpoints: CheckpointStore
    on_iterations: Callable[[Sequence[Iteration]], None]
    # Hears how a worker died under it.
    on_crash: Callable[[str], None]
    # Hears how many tasks of a job of stages are done, and how many are known.
    on_tasks: Callable[[int, int], None] = lambda _done, _total: None


# Whether a tenant's slot in a pool is due to another tenant, if it had so many more slots than it has.
IsOwed = Callable[[str, str, int], bool]


class Engine(Protocol):
    """What runs jobs on solvers."""

    def register(self, server: "grpc.aio.Server") -> None:
        """Add `SOLVER_SERVICE` to a server that has not started."""

    def on_room(self, callback: Callable[[], None]) -> None:
        """Have `callback` called whenever a `try_start` that was refused might succeed. It should only set an event."""

    def on_helping(self, is_owed: IsOwed) -> None:
        """Have jobs ask this before they take or keep a solver beyond their lead."""

    def try_start(self, ticket: JobTicket) -> asyncio.Task[JobResult] | None:
        """Start a job, or return None if no solver has room for it now. A refusal is cheap.

        Offer the queued jobs in their order, and go on past a refusal: a small job fits where a large one does not.
        A started job outlives its solvers, and waits if there are none. Cancel the task to cancel the job.
        The task raises `InputError`, `JobCrashedError` or `SolverFailedError`.
        """

    def solvers_wanted(self, tenant: str | None) -> Counter[str]:
        """By pool, how many solvers the running jobs and the open sessions of one tenant, or of all, could use."""

    def solvers(self) -> list[ConnectedSolver]: ...

    def slots_held(self) -> Counter[str]:
        """By tenant, the slots of jobs. Any thread may ask."""

    async def close(self) -> None:
        """End the solvers' streams. Cancel the jobs' tasks first. Their checkpoints stay good for a restart."""
