"""The methods of the two clients that run studies. Each takes its study's options, and those of any job."""

from abc import ABC, abstractmethod
from typing import Any

from krausen.problem.model import Problem
from krausen.rpc.messages.jobs import Job
from krausen.sdk.transport import finish
from krausen.studies.result import Design, Risk, Sweep, Tradeoff
from krausen.studies.spec import StudyName
from krausen.studies.stages import StudyProgress


class AsyncStudyCalls(ABC):
    @abstractmethod
    async def study(self, study: StudyName, problem: Problem, **options: Any) -> Any: ...

    @abstractmethod
    async def submit_study(self, study: StudyName, problem: Problem, **options: Any) -> Job: ...

    @abstractmethod
    async def study_result(
        self, job_id: str, *, progress: StudyProgress | None = None, partial: bool = False
    ) -> Any: ...

    async def sweep(self, problem: Problem, vary: Any = None, **options: Any) -> Sweep:
        found: Sweep = await self.study("sweep", problem, vary=vary, **options)
        return found

    async def tradeoff(self, problem: Problem, **options: Any) -> Tradeoff:
        found: Tradeoff = await self.study("tradeoff", problem, **options)
        return found

    async def risk(self, problem: Problem, controls: Any = None, **options: Any) -> Risk:
        found: Risk = await self.study("risk", problem, controls=controls, **options)
        return found

    async def design(self, problem: Problem, **options: Any) -> Design:
        found: Design = await self.study("design", problem, **options)
        return found


class StudyCalls:
    _core: Any

    def study(self, study: StudyName, problem: Problem, **options: Any) -> Any:
        """Run a study by its name. It is cancelled as `solve` is, and takes `progress`, `deadline` and the like."""
        return finish(self._core.study(study, problem, **options))

    def submit_study(self, study: StudyName, problem: Problem, **options: Any) -> Job:
        """Queue a study as `submit` queues a solve. That of `solve(confidence=...)` is called "confidence"."""
        job: Job = finish(self._core.submit_study(study, problem, **options))
        return job

    def study_result(self, job_id: str, *, progress: StudyProgress | None = None, partial: bool = False) -> Any:
        """`result`, for a study. With `partial` it does not wait, and gives what the study has so far."""
        return finish(self._core.study_result(job_id, progress=progress, partial=partial))

    def sweep(self, problem: Problem, vary: Any = None, **options: Any) -> Sweep:
        """`krausen.sweep` on the coordinator's solvers."""
        found: Sweep = self.study("sweep", problem, vary=vary, **options)
        return found

    def tradeoff(self, problem: Problem, **options: Any) -> Tradeoff:
        """`krausen.tradeoff` on the coordinator's solvers."""
        found: Tradeoff = self.study("tradeoff", problem, **options)
        return found

    def risk(self, problem: Problem, controls: Any = None, **options: Any) -> Risk:
        """`krausen.risk` on the coordinator's solvers."""
        found: Risk = self.study("risk", problem, controls=controls, **options)
        return found

    def design(self, problem: Problem, **options: Any) -> Design:
        """`krausen.design` on the coordinator's solvers."""
        found: Design = self.study("design", problem, **options)
        return found
