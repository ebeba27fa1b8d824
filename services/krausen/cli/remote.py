"""Where a solve, a fit, a study or a controller runs: in this process, on a coordinator, or on a stack of its own."""

import os
import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import krausen
from krausen.base.errors import InputError

if TYPE_CHECKING:
    from krausen.control.settings import ControlSettings
    from krausen.control.simulation.closed_loop import ControllerLike
    from krausen.estimate.fitting.result import Fit
    from krausen.estimate.fitting.spec import FitSpec
    from krausen.estimate.fitting.starts import Progress
    from krausen.optimize.options import SolveOptions
    from krausen.optimize.result import Iteration, Result
    from krausen.problem.model import Problem
    from krausen.studies.spec import StudyName


def solve_somewhere(
    problem: "Problem",
    options: "SolveOptions",
    workers: int | None,
    server: str | None,
    progress: Callable[["Iteration"], None] | None,
) -> "Result":
    if _is_local(workers, server):
        return krausen.solve(problem, progress=progress, **options)

    from krausen.rpc.messages.solve import request_to_message

    # Bad options are refused before anything is started.
    request_to_message(problem, **options)
    with terminate_like_interrupt(), _client(workers, server) as client:
        return client.solve(problem, progress=progress, **options)


def fit_somewhere(
    problem: "Problem", spec: "FitSpec", workers: int | None, server: str | None, progress: "Progress"
) -> "Fit":
    if _is_local(workers, server):
        from krausen.estimate.fitting.fit import fit_here

        return fit_here(problem, spec, progress)
    with terminate_like_interrupt(), _client(workers, server) as client:
        return client.fit(problem, spec, progress=progress)


def study_somewhere(
    study: "StudyName",
    problem: "Problem",
    options: Mapping[str, Any],
    workers: int | None,
    server: str | None,
    progress: Callable[[int, int], None],
) -> tuple["Problem", Any]:
    """The problem with the overrides and the fitted values in it, and the study's result."""
    from krausen.studies.functions import run_study
    from krausen.studies.specify import specify_study

    is_local = _is_local(workers, server)
    # Bad options are refused before anything is started.
    changed, spec = specify_study(study, problem, options)
    if is_local:
        return changed, run_study(changed, spec, progress)
    with terminate_like_interrupt(), _client(workers, server) as client:
        return changed, client.study(study, problem, progress=progress, **options)


@contextmanager
def controllers_somewhere(
    workers: int | None, server: str | None
) -> Iterator[Callable[["Problem", "ControlSettings"], "ControllerLike"]]:
    """Gives what makes a controller. Nothing is started or called until then, so bad options are refused first."""
    if _is_local(workers, server):
        yield krausen.Controller
        return
    with terminate_like_interrupt(), ExitStack() as held:

        def open_session(problem: "Problem", settings: "ControlSettings") -> "ControllerLike":
            return held.enter_context(held.enter_context(_client(workers, server)).open_session(problem, settings))

        yield open_session


def _is_local(workers: int | None, server: str | None) -> bool:
    if workers is not None and server:
        raise InputError("--workers starts solvers here, and --server uses running ones. Give one of the two.")
    return workers is None and not (os.environ.get("KRAUSEN_SERVER") if server is None else server)


@contextmanager
def _client(workers: int | None, server: str | None) -> Iterator["krausen.Client"]:
    if workers is None:
        with krausen.Client(server) as client:
            yield client
        return
    from krausen.sdk.local_stack import local_stack

    with local_stack(workers) as stack, stack.client() as client:
        yield client


@contextmanager
def terminate_like_interrupt() -> Iterator[None]:
    """SIGTERM too should cancel the job, stop the services and remove a temporary store."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
