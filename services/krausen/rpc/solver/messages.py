"""The messages in a job's slot. The coordinator speaks first, and each of its commands gets one reply.

A field of type `bytes` is itself encoded, so that the coordinator can store it or pass it on unread.
"""

from typing import Any, NamedTuple

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.schemes import Scheme
from krausen.optimize.algorithms.runs import RunSettings
from krausen.optimize.interior_point.convergence import IterationStats, RunResult
from krausen.optimize.protocol import Iterate
from krausen.optimize.result import Iteration

# From the coordinator, with no reply.


class BeginJob(NamedTuple):
    """The first message in a slot: the name of a `JobKind`, and its request as it was submitted."""

    kind: str
    request: bytes


class ReportIterations(NamedTuple):
    """Iterations for the history of a lead that waits for a run."""

    stats: list[IterationStats]
    # False if watchers have already seen them.
    news: bool


# Commands. The reply is `Reply` or `ErrorReply`.


class RunTask(NamedTuple):
    """Run one task, and reply with its encoded output. A solve's task is a `StartTask`, and any other is an index."""

    task: bytes


class CombineOutputs(NamedTuple):
    """To the lead of a map-and-combine job: reply with the serialised result of its tasks' outputs."""

    outputs: list[bytes]


class RunStageTask(NamedTuple):
    """Run one task of the present stage, and reply with its encoded output. A slot gets each stage's brief once."""

    index_in_stage: int
    brief: bytes | None


class FoldOutputs(NamedTuple):
    """Fold a stage's next outputs into its state, and reply with `Folded`. A job that has no state yet begins."""

    state: bytes | None
    outputs: list[bytes]


class GetFirstIterate(NamedTuple):
    """To a lead that waits for a run: reply with this stretch of the run's first iterate, encoded."""

    steps: range


class LoadSlices(NamedTuple):
    """Hold these neighbouring slices. A lead that is given no `part` takes it from its own first iterate."""

    grid: Grid
    stretches: list[range]
    elastic: bool
    part: bytes | None
    # Whether the stretches are of scenarios, and the iterate has a row for each.
    by_scenario: bool = False


class ReadIterate(NamedTuple):
    """Reply with the encoded iterate of the slices. That of a `finished` run need not serve to go on from."""

    finished: bool


class CallSlices(NamedTuple):
    """Call one operation of each slice with its own arguments, and reply with their answers."""

    operation: str
    arguments: list[tuple[Any, ...]]


class ChainSlices(NamedTuple):
    """Call one operation of each slice in turn. Each takes `carried` as its last argument, and passes on the next."""

    operation: str
    arguments: tuple[Any, ...]
    carried: Any


# Commands that set the lead of a solve searching. The reply holds its next request, or else the `Result`.


class LeadSearch(NamedTuple):
    """Start the search, and say which of its work is to come back as requests."""

    spread: bool
    sliced: bool
    # The starts that earlier leads finished by themselves.
    finished: list["FinishedStart"]
    # For this many seconds it reports none of its own, since a search that ends by then is cheaper to repeat.
    quiet_seconds: float


class StartsReply(NamedTuple):
    """The encoded `StartResult` of each task of a `StartsRequest`."""

    results: list[bytes]


class RunReply(NamedTuple):
    """The end of a `RunRequest`. The last iterate is the lead's own slices, if `own`, and then `parts`."""

    run: RunResult
    slices: int
    own: bool
    parts: list[bytes]


# From a solver.


class StartsRequest(NamedTuple):
    """A lead asks for these encoded `StartTask`s to be spread over solvers."""

    tasks: list[bytes]


class RunRequest(NamedTuple):
    """A lead asks for one interior-point run to be sliced over solvers."""

    grid: Grid
    settings: RunSettings
    # A few numbers that tell this first iterate from another, though rounding may differ.
    fingerprint: Floats


class Folded(NamedTuple):
    """A `StageView`, encoded. The result is serialised."""

    state: bytes
    brief: bytes
    tasks: int
    folded: int
    result: bytes | None


class Reply(NamedTuple):
    """The answer to a command, and the seconds that it took."""

    value: Any
    seconds: float


class ErrorReply(NamedTuple):
    """A command failed. With `bad_input`, these are the parts of an `InputError`. Else `trace` is for the log."""

    bad_input: bool
    reason: str
    origin: str | None = None
    line: int | None = None
    trace: str = ""


class ProgressBatch(NamedTuple):
    """Iterations, which come at any time and are no reply. `durations` are of those that were timed on the solver."""

    iterations: list[Iteration]
    durations: list[float]


class FinishedStart(NamedTuple):
    """A start that the lead ran by itself, for a checkpoint. It comes at any time, and is no reply."""

    # A hash of all that decides how the start ends.
    fingerprint: str
    # The encoded `StartResult`.
    result: bytes


# What the coordinator stores of a sliced run.


class SavedIterate(NamedTuple):
    """All that an unfinished run needs to go on."""

    iterate: Iterate
    barrier: float
    iteration: int


class RunCheckpoint(NamedTuple):
    """How far a run has come. `scheme` and `fingerprint` tell whether a repeated search asks for the same run."""

    scheme: Scheme
    fingerprint: Floats
    stats: list[IterationStats]
    reached: SavedIterate | RunReply
