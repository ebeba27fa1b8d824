"""A fit's request and result as messages, and back. Both ways make the checks of a local fit, in its words."""

from dataclasses import replace

from krausen.base.errors import InputError
from krausen.estimate.fitting.inputs.checks import check_spec
from krausen.estimate.fitting.result import Fit
from krausen.estimate.fitting.spec import FitSpec, MeasuredQuantity
from krausen.problem.model import Problem
from krausen.problem.overrides import with_parameters
from krausen.rpc.errors import ServiceError
from krausen.rpc.messages.mapping import from_message, to_message
from krausen.rpc.messages.problem import problem_from_message, problem_to_message, read_cached
from krausen.rpc.v1.fit_pb2 import FitRequest, FitResult

# A little under the largest message that a coordinator accepts.
MAX_REQUEST_BYTES = 15 * 2**20


def fit_request_to_message(problem: Problem, spec: FitSpec) -> FitRequest:
    """`spec` came from `specify`, which has checked it."""
    stated = read_cached(problem.source, problem.origin) if problem.source else None
    changed = {each.name: each.value for each in problem.parameters if stated and each not in stated.parameters}
    if stated is None or with_parameters(stated, changed) != problem:
        raise InputError(
            "this problem is not the one that was read, and only its text and its parameters are sent. "
            "Make the change in the text, and read that with krausen.loads.",
            origin=problem.origin,
        )
    message = FitRequest(problem=problem_to_message(problem), parameters=changed)
    to_message(_sendable(spec), message.spec)
    _check_size(message)
    return message


def fit_request_from_message(message: FitRequest) -> tuple[Problem, FitSpec]:
    """The problem, with the overrides in it, and the specification, with its defaults."""
    _check_size(message)
    problem = fit_problem(message)
    spec = _completed(from_message(FitSpec, message.spec))
    if all(run.validation for run in spec.runs):
        raise InputError("there are no data to fit. Give `spec.runs` a run that is not for validation.")
    check_spec(problem, spec)
    return problem, spec


def fit_problem(message: FitRequest) -> Problem:
    return with_parameters(problem_from_message(message.problem), dict(message.parameters))


def fit_to_message(fit: Fit) -> FitResult:
    return to_message(fit, FitResult())


def fit_from_message(message: FitResult) -> Fit:
    return from_message(Fit, message)


def check_understood(request: FitRequest, fit: Fit) -> None:
    """Refuse the fit of services from before a field that the request relies on. They would pass it over."""
    own_sigmas = {each.measurement for run in request.spec.runs for each in run.samples if each.sigmas}
    lacks_sigmas = any(sigma.source != "data" for name, sigma in fit.sigmas.items() if name in own_sigmas)
    if lacks_sigmas or (request.spec.per_run and not fit.runs[0].parameters):
        what = "sigmas from the data" if lacks_sigmas else "--per-run"
        raise ServiceError(f"these services are too old for {what}. Upgrade them, or fit without --server.")


def _completed(spec: FitSpec) -> FitSpec:
    listed = [each.name for each in spec.measurements]
    sampled = dict.fromkeys(each.measurement for run in spec.runs for each in run.samples)
    measurements = (*spec.measurements, *(MeasuredQuantity(name, name) for name in sampled if name not in listed))
    return replace(
        spec,
        runs=tuple(replace(run, name=run.name or f"run{place}") for place, run in enumerate(spec.runs, 1)),
        measurements=tuple(replace(each, expression=each.expression or each.name) for each in measurements),
    )


def _sendable(spec: FitSpec) -> FitSpec:
    """Runs are called after their files, whose names need not be valid Unicode."""

    def valid(text: str) -> str:
        return text.encode(errors="backslashreplace").decode()

    runs = tuple(replace(run, name=valid(run.name)) for run in spec.runs)
    return replace(spec, runs=runs, notes=tuple(map(valid, spec.notes)), warnings=tuple(map(valid, spec.warnings)))


def _check_size(message: FitRequest) -> None:
    if (size := message.ByteSize()) > MAX_REQUEST_BYTES:
        raise InputError(
            f"this fit takes {size / 2**20:.1f} MiB, and a coordinator accepts {MAX_REQUEST_BYTES >> 20} MiB, which is "
            "about 900,000 samples and recorded values. Thin out the densest columns, or fit without a coordinator."
        )
