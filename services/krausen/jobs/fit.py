"""The kind of job that fits parameters to measured runs. Its tasks are the fit's starts.

What is imported late here loads the table reader or the compiler, which a coordinator and most clients do without.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from krausen.estimate.fitting.options import FitOptions
from krausen.estimate.fitting.spec import FitSpec, RunSpec
from krausen.jobs.kind import JobKind, ResourceNames, TaskWork
from krausen.optimize.result import Iteration
from krausen.problem.model import Problem
from krausen.rpc.messages.fit import fit_problem, fit_request_from_message, fit_request_to_message, fit_to_message
from krausen.rpc.v1.fit_pb2 import FitRequest, FitResult
from krausen.rpc.v1.jobs_pb2 import ResultSummary

if TYPE_CHECKING:
    from krausen.estimate.fitting.options import Data
    from krausen.estimate.fitting.starts import FitProgress, FitStartResult, Progress

# A start takes about this long for each state and sensitivity, at each time where the integrator has to stop.
_SECONDS_PER_ENTRY = 3e-6
# The integrator takes about this many steps even where there are few samples.
_LEAST_STOPS = 50


def fit_request(problem: Problem, data: "Data | FitSpec", options: FitOptions) -> FitRequest:
    """The request for a client's arguments. The files are read here, and only their numbers travel."""
    if isinstance(data, FitSpec) and not options:
        return fit_request_to_message(problem, data)
    from krausen.estimate.fitting.specify import specify

    return fit_request_to_message(problem, specify(problem, data, **options))  # type: ignore[arg-type]


def as_iterations(progress: "Progress") -> Callable[[Iteration], None] | None:
    """A fit's `progress` as a watcher of a job's iterations. It undoes what `_Starts.run` does."""
    if progress is None:
        return None
    from krausen.estimate.fitting.starts import FitProgress

    return lambda entry: progress(FitProgress(entry.start, entry.iteration, entry.objective))


def _check(request: FitRequest) -> TaskWork:
    problem, spec = fit_request_from_message(request)
    entries = sum(_entries(problem, spec, run) for run in spec.runs if not run.validation)
    return TaskWork(problem, task_count=spec.starts, task_seconds=entries * _SECONDS_PER_ENTRY)


def _without_remarks(request: FitRequest) -> FitRequest:
    """The reader's notes and warnings hold the files' paths, and each release may word them anew."""
    bare = FitRequest()
    bare.CopyFrom(request)
    del bare.spec.notes[:], bare.spec.warnings[:]
    return bare


def _entries(problem: Problem, spec: FitSpec, run: RunSpec) -> int:
    """How many states and sensitivities one integration of a run yields."""
    times = [each.times for each in run.samples] + [each.times for each in run.recorded]
    stops = _LEAST_STOPS + max(map(len, times))
    unknowns = len(spec.estimate) + len(spec.per_run) + sum(each.estimate for each in run.initial)
    return stops * len(problem.states) * (1 + unknowns)


class _Starts:
    """The `Tasks` of a fit."""

    def __init__(self, request: FitRequest) -> None:
        from krausen.estimate.fitting.starts import prepare_fit

        self._problem, self._spec = fit_request_from_message(request)
        self._predictions = prepare_fit(self._problem, self._spec)

    def run(self, index: int, report: Callable[[Iteration], None]) -> "FitStartResult":
        from krausen.estimate.fitting.starts import run_start

        def report_as_iteration(entry: "FitProgress") -> None:
            iteration = Iteration(
                start=entry.start,
                iteration=entry.iteration,
                phase="fit",
                objective=float(entry.cost),
                primal_residual=math.nan,
                dual_residual=math.nan,
                seam_gap=math.nan,
                barrier=math.nan,
            )
            report(iteration)

        return run_start(self._predictions, self._spec, index, report_as_iteration)

    def combine(self, outputs: Sequence["FitStartResult"]) -> FitResult:
        from krausen.estimate.fitting.combine import combine

        for start in outputs:
            # The values go to compiled code, which trusts their number.
            if start.objective is not None and len(start.values) != len(self._predictions.unknowns):
                raise ValueError("the result of a start does not fit the unknowns")
        return fit_to_message(combine(self._problem, self._spec, outputs, self._predictions))


def _summary(fit: FitResult) -> ResultSummary:
    return ResultSummary(
        status=fit.status,
        message=fit.message,
        objective=fit.objective,
        algorithm="levenberg-marquardt",
        iterations=fit.iterations,
        verdict=fit.goodness.verdict,
    )


KIND = JobKind(
    name="fit",
    request_type=FitRequest,
    result_type=FitResult,
    check=_check,
    identity=_without_remarks,
    problem=fit_problem,
    tasks=_Starts,
    summary=_summary,
    result_method="fit_result",
    counted_statuses=("optimal", "not_converged"),
    resource=ResourceNames("FitJob", "fit", "One fit of a model's parameters to measured runs."),
)
