"""`JobKind`: the record of all that differs between a solve, a fit and any other kind of job.

The SDK, the coordinator, the solvers and the operator look a kind up, and never ask which one it is.

Most kinds are *map and combine*: independent tasks run on any solvers, and one solver combines their outputs.
Such a kind gives a `TaskWork` and has `tasks`, and gets spreading, checkpoints and recovery from the shared runner.
A kind that goes in several stages, or has too many outputs to keep, gives a `StagedWork` and has `stages`.
A solve has a runner of its own, because its slices talk in every iteration.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

from google.protobuf.message import Message

from krausen.optimize.options import SearchOptions
from krausen.optimize.result import Iteration
from krausen.problem.model import Problem
from krausen.rpc.messages.mapping import enum_number
from krausen.rpc.v1 import jobs_pb2

RequestMessage = TypeVar("RequestMessage", bound=Message)
ResultMessage = TypeVar("ResultMessage", bound=Message)
Combined = TypeVar("Combined", bound=Message, covariant=True)

# This stays under the 4 MiB that a gRPC client accepts by default.
WHOLE_RESULT_BYTES = 3 * 2**20


@dataclass(frozen=True)
class SolveWork:
    """A checked solve. `problem` has its overrides in it."""

    problem: Problem
    options: SearchOptions
    # The client left `slices` unset, so the coordinator chooses.
    choose_slices: bool


@dataclass(frozen=True)
class TaskWork:
    """A checked map-and-combine job, with a rough guess at its cost."""

    problem: Problem
    task_count: int
    task_seconds: float


@dataclass(frozen=True)
class StagedWork(TaskWork):
    """A checked job of stages. The guess is of its largest."""


Work = SolveWork | TaskWork


class Tasks(Protocol[Combined]):
    """A map-and-combine job on one solver. Each solver makes its own from the request."""

    def run(self, index: int, report: Callable[[Iteration], None]) -> object:
        """The output of one task, in types that `rpc.solver.codec` carries.

        It must depend on the request and the index alone: a task may run on any solver, and more than once.
        """

    def combine(self, outputs: Sequence[Any]) -> Combined:
        """The job's result, from the outputs of all tasks in their order."""


@dataclass(frozen=True)
class StageView(Generic[Combined]):
    """A job of stages after a fold. It is over if all of the stage's `tasks` are `folded`."""

    state: object
    # What the stage's tasks need.
    brief: object
    tasks: int
    folded: int
    # The result, or what there is of it so far, if anything.
    result: Combined | None


class StagedJob(Protocol[Combined]):
    """A job of stages on one solver. All that it takes and gives is in types that `rpc.solver.codec` carries."""

    def run(self, brief: Any, index: int, tick: Callable[[], None]) -> object:
        """The output of one task, which must depend on the request, the brief and the index alone.

        It calls `tick` often, which raises if the job was cancelled.
        """

    def fold(self, state: Any, outputs: Sequence[Any]) -> StageView[Combined]:
        """Add the stage's next outputs to its state, which is None at first. After its last, the next stage begins."""


@dataclass(frozen=True)
class ResourceNames:
    """What the custom resource of a kind of job is called on Kubernetes."""

    kind: str
    short: str
    description: str

    @property
    def plural(self) -> str:
        return f"{self.kind.lower()}s"


@dataclass(frozen=True, kw_only=True)
class JobKind(Generic[RequestMessage, ResultMessage]):
    """One kind of job."""

    # In jobs.proto, this is the field of the `work` oneofs, and JOB_KIND_<NAME>.
    name: str
    request_type: type[RequestMessage]
    result_type: type[ResultMessage]
    # Raises `InputError`, in the words of the same work done locally. It compiles nothing.
    check: Callable[[RequestMessage], Work]
    # The request's problem, with its overrides in it.
    problem: Callable[[RequestMessage], Problem]
    # What two requests with one request id must agree in.
    identity: Callable[[RequestMessage], Message] = lambda request: request
    # Runs on a solver, so only this or `stages` may load the compiler. A solve has neither.
    tasks: Callable[[RequestMessage], Tasks[ResultMessage]] | None
    stages: Callable[[RequestMessage], StagedJob[ResultMessage]] | None = None
    summary: Callable[[ResultMessage], jobs_pb2.ResultSummary]
    # The method of `Client` that fetches a result.
    result_method: str
    # The statuses that `krausen_<name>_jobs_total` counts. With none, there is no such metric.
    counted_statuses: tuple[str, ...] = ()
    # None keeps it off Kubernetes.
    resource: ResourceNames | None = None

    @property
    def number(self) -> Any:
        """Its value of the enum in jobs.proto."""
        return enum_number(jobs_pb2.JobKind.DESCRIPTOR, self.name)

    def whole_result(self, serialized: bytes) -> jobs_pb2.FetchResultResponse:
        """The one message that carries a result of at most `WHOLE_RESULT_BYTES`. A larger one goes in chunks."""
        response = jobs_pb2.FetchResultResponse()
        getattr(response, self._result_field).MergeFromString(serialized)
        return response

    def fetched_result(self, responses: Sequence[jobs_pb2.FetchResultResponse]) -> ResultMessage:
        """The result in a stream of FetchResult, whether it came whole or in chunks."""
        if responses and responses[0].WhichOneof("content") == self._result_field:
            whole: ResultMessage = getattr(responses[0], self._result_field)
            return whole
        return self.result_type.FromString(b"".join(response.chunk for response in responses))

    @cached_property
    def _result_field(self) -> str:
        fields = jobs_pb2.FetchResultResponse.DESCRIPTOR.fields
        return next(field.name for field in fields if field.message_type is self.result_type.DESCRIPTOR)
