"""A study's request as a message, and back. The way back makes the checks of a local study, in its words."""

from typing import Any, cast

from krausen.base.errors import InputError
from krausen.optimize.options import HORIZON_OPTIONS, SolveOptions, with_overrides
from krausen.problem.model import Problem
from krausen.rpc.messages.fit import MAX_REQUEST_BYTES
from krausen.rpc.messages.mapping import from_message, to_message
from krausen.rpc.messages.problem import problem_from_message, problem_to_message
from krausen.rpc.messages.solve import overrides_in
from krausen.rpc.v1 import problem_pb2
from krausen.rpc.v1.study_pb2 import StudyRequest
from krausen.studies.checks import check_study
from krausen.studies.spec import StudySpec


def study_request_to_message(problem: Problem, spec: StudySpec) -> StudyRequest:
    """`spec` came from `specify_study`, which has checked it."""
    overrides = problem_pb2.SolveOptions(**cast(dict[str, Any], overrides_in(problem)))
    message = StudyRequest(problem=problem_to_message(problem), overrides=overrides)
    to_message(spec, message.spec)
    if (size := message.ByteSize()) > MAX_REQUEST_BYTES:
        raise InputError(
            f"this study takes {size / 2**20:.1f} MiB, and a coordinator accepts {MAX_REQUEST_BYTES >> 20} MiB. "
            "Thin out the data of its fit, or run it without a coordinator."
        )
    return message


def study_request_from_message(message: StudyRequest) -> tuple[Problem, StudySpec]:
    problem = study_problem(message)
    spec = from_message(StudySpec, message.spec)
    check_study(problem, spec)
    return problem, spec


def study_problem(message: StudyRequest) -> Problem:
    given = {field.name: value for field, value in message.overrides.ListFields()}
    if others := sorted(given.keys() - {"parameters", *HORIZON_OPTIONS}):
        raise InputError(f"a study's overrides cannot have `{others[0]}`. See whether its `spec` has that field.")
    return with_overrides(problem_from_message(message.problem), cast(SolveOptions, given))
