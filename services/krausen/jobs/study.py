"""The kind of job that carries out any study. It goes in stages, which `studies.stages` describes."""

import json
from collections.abc import Callable, Sequence
from typing import Any

from krausen.base.errors import InputError
from krausen.base.serialization import json_text
from krausen.jobs.kind import JobKind, ResourceNames, StagedWork, StageView
from krausen.optimize.result import Result
from krausen.report.formats.records import record_from
from krausen.rpc.messages.mapping import enum_number
from krausen.rpc.messages.result import result_from_message, result_to_message
from krausen.rpc.messages.study import study_problem, study_request_from_message
from krausen.rpc.v1.jobs_pb2 import ResultSummary
from krausen.rpc.v1.result_pb2 import ResultStatus
from krausen.rpc.v1.study_pb2 import StudyRequest, StudyResult
from krausen.studies.methods.registry import method_for
from krausen.studies.result import FORMAT_VERSION, STUDIES, Study, study_to_dict
from krausen.studies.sizes import guessed_tasks
from krausen.studies.stages import StudyStage

_STATUSES = {"done": "optimal", "partial": "cancelled"}


def study_to_message(study: Study | Result) -> StudyResult:
    status = enum_number(ResultStatus.DESCRIPTOR, _STATUSES.get(study.status, study.status))
    if isinstance(study, Result):
        return StudyResult(status=status, message=study.message, plan=result_to_message(study))
    return StudyResult(status=status, message=study.message, document=json_text(study_to_dict(study), compact=True))


def study_from_message(message: StudyResult) -> Study | Result:
    if message.HasField("plan"):
        return result_from_message(message.plan)
    data = json.loads(message.document)
    if data["kind"] not in STUDIES or data["format_version"] > FORMAT_VERSION:
        raise InputError("this study's result is in a format that this release does not know. Upgrade Krausen.")
    return record_from(STUDIES[data["kind"]], data)


def _check(request: StudyRequest) -> StagedWork:
    problem, spec = study_request_from_message(request)
    return StagedWork(problem, *guessed_tasks(problem, spec))


class _StudyStages:
    """The `StagedJob` of a study."""

    def __init__(self, request: StudyRequest) -> None:
        self._method = method_for(*study_request_from_message(request))

    def run(self, brief: Any, index: int, tick: Callable[[], None]) -> object:
        name, contents = brief
        return self._method.run(name, contents, index, tick)

    def fold(self, state: StudyStage | None, outputs: Sequence[Any]) -> StageView[StudyResult]:
        method = self._method
        stage = state or method.first_stage()
        for output in outputs:
            method.fold(stage, output)
            stage.folded += 1
        if stage.folded == stage.count:
            stage = method.next_stage(stage) or stage
        result = method.result(stage, finished=stage.folded == stage.count)
        return StageView(
            stage,
            (stage.name, stage.brief),
            stage.count,
            stage.folded,
            None if result is None else study_to_message(result),
        )


def _summary(result: StudyResult) -> ResultSummary:
    objective = result.plan.objective if result.plan.HasField("objective") else None
    return ResultSummary(status=result.status, message=result.message, objective=objective)


KIND = JobKind(
    name="study",
    request_type=StudyRequest,
    result_type=StudyResult,
    check=_check,
    problem=study_problem,
    tasks=None,
    stages=_StudyStages,
    summary=_summary,
    result_method="study_result",
    counted_statuses=("optimal", "infeasible", "not_converged"),
    resource=ResourceNames("StudyJob", "study", "A sweep, a trade-off, a risk study, a safe plan or a design."),
)
