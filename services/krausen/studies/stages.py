"""How a study runs: in *stages* of independent *tasks*, whose outputs are *folded* into a tally in their order.

A task depends on the request, its stage's brief and its index alone. So the result is the same wherever the tasks run,
and whoever runs them keeps only the tally and the outputs that are not folded yet.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from krausen.optimize.options import SearchOptions, SolveOptions, checked_options
from krausen.optimize.result import Result
from krausen.problem.model import Problem
from krausen.studies.result import Study
from krausen.studies.spec import StudySpec

# Is called often within a task, and may raise to stop it.
Tick = Callable[[], None]
# Hears how many tasks are done, of all that are known so far.
StudyProgress = Callable[[int, int], None]
Brief = dict[str, Any]


@dataclass
class StudyStage:
    """One stage, as far as it has got. All that it holds is of the types that `rpc.solver.codec` carries."""

    name: str
    count: int
    # What its tasks need of the earlier stages.
    brief: Brief = field(default_factory=dict)
    # What only the result and the later stages need.
    tally: dict[str, Any] = field(default_factory=dict)
    folded: int = 0


class StudyMethod(ABC):
    """One kind of study. The problem and the specification have been checked."""

    def __init__(self, problem: Problem, spec: StudySpec) -> None:
        self.problem = problem
        self.spec = spec

    @abstractmethod
    def first_stage(self) -> StudyStage: ...

    @abstractmethod
    def run(self, stage: str, brief: Brief, index: int, tick: Tick) -> Any:
        """The output of one task."""

    def fold(self, stage: StudyStage, output: Any) -> None:
        stage.tally.setdefault("outputs", []).append(output)

    def next_stage(self, stage: StudyStage) -> StudyStage | None:
        """The stage after one whose outputs are all folded, if there is one. It has at least one task."""
        return None

    @abstractmethod
    def result(self, stage: StudyStage, *, finished: bool) -> Study | Result | None:
        """The result so far. Only an unfinished study may have none."""

    def search_options(self, problem: Problem) -> SearchOptions:
        return checked_options(problem, **solve_options(self.spec))


def solve_options(spec: StudySpec) -> SolveOptions:
    return {
        "algorithm": spec.algorithm,
        "starts": spec.starts,
        "seed": spec.seed,
        "max_iterations": spec.max_iterations,
    }


def run_stages(method: StudyMethod, progress: StudyProgress | None = None) -> Study | Result:
    """A whole study in this process."""
    stage = method.first_stage()
    earlier = 0

    def tick() -> None:
        if progress:
            progress(earlier + stage.folded, earlier + stage.count)

    while True:
        for index in range(stage.count):
            method.fold(stage, method.run(stage.name, stage.brief, index, tick))
            stage.folded += 1
            tick()
        if (following := method.next_stage(stage)) is None:
            result = method.result(stage, finished=True)
            assert result is not None
            return result
        earlier += stage.count
        stage = following
