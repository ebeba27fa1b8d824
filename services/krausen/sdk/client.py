"""`Client` and `AsyncClient`: the calls on jobs. `session_calls` and `study_calls` add to them.

The logic is written once, for asyncio. The blocking client runs that same code on a transport that never suspends.
"""

import os
import uuid
from collections.abc import AsyncGenerator, Callable, Generator, Iterable, Iterator
from contextlib import aclosing, contextmanager, suppress
from typing import TYPE_CHECKING, Any, ClassVar, Self, Unpack

import grpc

from krausen.base.errors import InputError, KrausenError
from krausen.base.presentable import P, with_provenance
from krausen.estimate.fitting.options import FitOptions
from krausen.estimate.fitting.result import Fit
from krausen.estimate.fitting.spec import FitSpec
from krausen.jobs.fit import KIND as FIT
from krausen.jobs.fit import as_iterations, fit_request
from krausen.jobs.kind import JobKind, ResultMessage
from krausen.jobs.registry import AnyKind, known_kind, work_in
from krausen.jobs.solve import KIND as SOLVE
from krausen.jobs.study import KIND as STUDY
from krausen.jobs.study import study_from_message
from krausen.optimize.options import SolveOptions, with_overrides
from krausen.optimize.result import Iteration, Result
from krausen.problem.model import Problem
from krausen.rpc.errors import AuthenticationError, ServiceError, UnreachableError
from krausen.rpc.messages.fit import check_understood, fit_from_message
from krausen.rpc.messages.jobs import Demand, Job, JobState, JobUpdate, error_of, input_error
from krausen.rpc.messages.mapping import from_message
from krausen.rpc.messages.result import result_from_message
from krausen.rpc.messages.solve import request_to_message
from krausen.rpc.messages.study import study_request_to_message
from krausen.rpc.names import checked_pool, checked_priority, checked_tenant
from krausen.rpc.v1 import jobs_pb2
from krausen.sdk.arguments import check_limit, checked_id, checked_seconds, state_numbers
from krausen.sdk.connection import RetryingChannel
from krausen.sdk.endpoint import endpoint
from krausen.sdk.session_calls import AsyncSessionCalls, SessionCalls
from krausen.sdk.study_calls import AsyncStudyCalls, StudyCalls
from krausen.sdk.transport import AsyncTransport, BlockingTransport, Transport, finish
from krausen.studies.spec import StudyName
from krausen.studies.specify import specify_study
from krausen.studies.stages import StudyProgress

if TYPE_CHECKING:
    from krausen.estimate.fitting.options import Data
    from krausen.estimate.fitting.starts import Progress as FitProgress

Progress = Callable[[Iteration], None]

_PAGE = 500
_ENVELOPE: dict[str, Any] = {"request_id": None, "deadline": None, "priority": 0, "pool": "", "tenant": ""}
# Whoever stopped a solve is waiting to get away.
_ABANDON_SECONDS = 2.0


class AsyncClient(AsyncSessionCalls, AsyncStudyCalls):
    """`Client` for asyncio: the same arguments and methods. Use it on one event loop."""

    _transport: ClassVar[type[Transport]] = AsyncTransport

    def __init__(
        self,
        address: str | None = None,
        token: str | None = None,
        tls_ca: str | os.PathLike[str] | None = None,
        *,
        timeout: float = 30.0,
        connect_timeout: float = 2.0,
        reconnect_timeout: float = 120.0,
    ) -> None:
        place = endpoint(address, token, tls_ca)
        self.address = place.address
        timeout = checked_seconds("timeout", timeout)
        connect_timeout = checked_seconds("connect_timeout", connect_timeout, zero=True)
        reconnect_timeout = checked_seconds("reconnect_timeout", reconnect_timeout, zero=True)
        self._connection = RetryingChannel(
            self._transport(place),
            place.address,
            timeout=timeout,
            connect_timeout=connect_timeout,
            reconnect_timeout=reconnect_timeout,
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._connection.close()

    async def solve(
        self,
        problem: Problem,
        *,
        progress: Progress | None = None,
        request_id: str | None = None,
        deadline: float | None = None,
        priority: int = 0,
        pool: str = "",
        tenant: str = "",
        confidence: float | None = None,
        fit: Any = None,
        **options: Unpack[SolveOptions],
    ) -> Result:
        placing: Any = {
            "request_id": request_id,
            "deadline": deadline,
            "priority": priority,
            "pool": pool,
            "tenant": tenant,
        }
        if confidence is not None or fit is not None:
            safe: Result = await self.study("confidence", problem, confidence=confidence, fit=fit, **placing, **options)
            return safe
        envelope = _envelope(**placing)
        request = _submission(envelope, SOLVE, request_to_message(problem, **options))
        job = await self._run(request, progress, keep=bool(request_id))
        result = result_from_message(await self._fetch(SOLVE, job, problem.origin))
        return with_provenance(result, with_overrides(problem, options))

    async def submit(
        self,
        problem: Problem,
        *,
        request_id: str | None = None,
        deadline: float | None = None,
        priority: int = 0,
        pool: str = "",
        tenant: str = "",
        **options: Unpack[SolveOptions],
    ) -> Job:
        envelope = _envelope(request_id=request_id, deadline=deadline, priority=priority, pool=pool, tenant=tenant)
        return await self._submit(_submission(envelope, SOLVE, request_to_message(problem, **options)))

    async def fit(
        self,
        problem: Problem,
        data: "Data | FitSpec",
        *,
        progress: "FitProgress" = None,
        request_id: str | None = None,
        deadline: float | None = None,
        priority: int = 0,
        pool: str = "",
        tenant: str = "",
        **options: Unpack[FitOptions],
    ) -> Fit:
        work = await self._connection.transport.compute(lambda: fit_request(problem, data, options))
        envelope = _envelope(request_id=request_id, deadline=deadline, priority=priority, pool=pool, tenant=tenant)
        request = _submission(envelope, FIT, work)
        job = await self._run(request, as_iterations(progress), keep=bool(request_id))
        fit = await self._fetch_fit(job, problem.origin)
        check_understood(work, fit)
        return with_provenance(fit, problem)

    async def submit_fit(
        self,
        problem: Problem,
        data: "Data | FitSpec",
        *,
        request_id: str | None = None,
        deadline: float | None = None,
        priority: int = 0,
        pool: str = "",
        tenant: str = "",
        **options: Unpack[FitOptions],
    ) -> Job:
        work = await self._connection.transport.compute(lambda: fit_request(problem, data, options))
        envelope = _envelope(request_id=request_id, deadline=deadline, priority=priority, pool=pool, tenant=tenant)
        return await self._submit(_submission(envelope, FIT, work))

    async def study(self, study: StudyName, problem: Problem, **options: Any) -> Any:
        progress = options.pop("progress", None)
        keep = bool(options.get("request_id"))
        problem, request = await self._study_submission(study, problem, options)
        job = await self._run(request, None, keep=keep, tasks=progress)
        return with_provenance(study_from_message(await self._fetch(STUDY, job, problem.origin)), problem)

    async def submit_study(self, study: StudyName, problem: Problem, **options: Any) -> Job:
        return await self._submit((await self._study_submission(study, problem, options))[1])

    async def study_result(self, job_id: str, *, progress: StudyProgress | None = None, partial: bool = False) -> Any:
        job = await self.get(job_id) if partial else await self._wait(job_id, STUDY, None, progress)
        _check_kind(job, STUDY)
        return await self._with_problem(study_from_message(await self._fetch(STUDY, job, None, partial=partial)), job)

    async def _study_submission(
        self, study: StudyName, problem: Problem, options: dict[str, Any]
    ) -> tuple[Problem, jobs_pb2.SubmitJobRequest]:
        envelope = _envelope(**{name: options.pop(name, default) for name, default in _ENVELOPE.items()})
        problem, spec = await self._connection.transport.compute(lambda: specify_study(study, problem, options))
        return problem, _submission(envelope, STUDY, study_request_to_message(problem, spec))

    async def get(self, job_id: str) -> Job:
        response = await self._connection.call("GetJob", jobs_pb2.GetJobRequest(job_id=checked_id(job_id)))
        return from_message(Job, response.job)

    async def problem(self, job_id: str) -> Problem:
        request = jobs_pb2.GetJobRequest(job_id=checked_id(job_id), include_work=True)
        response = await self._connection.call("GetJob", request)
        kind = known_kind(from_message(Job, response.job))
        return kind.problem(getattr(response, kind.name))

    async def list(
        self, *, states: Iterable[JobState] = (), limit: int | None = None, tenant: str = ""
    ) -> tuple[Job, ...]:
        check_limit(limit)
        request = jobs_pb2.ListJobsRequest(
            states=state_numbers(jobs_pb2.JobState, states, "job"), tenant=checked_tenant(tenant)
        )
        jobs: list[Job] = []
        while True:
            request.page_size = _PAGE if limit is None else min(_PAGE, limit - len(jobs))
            page = await self._connection.call("ListJobs", request)
            jobs += (from_message(Job, job) for job in page.jobs)
            if not page.next_page_token or len(jobs) == limit:
                return tuple(jobs)
            request.page_token = page.next_page_token

    async def watch(self, job_id: str, *, after: int = 0, iterations: bool = True) -> AsyncGenerator[JobUpdate, None]:
        def resumption() -> jobs_pb2.WatchJobRequest:
            return jobs_pb2.WatchJobRequest(
                job_id=checked_id(job_id), after_sequence=after, omit_iterations=not iterations
            )

        async with aclosing(self._connection.follow("WatchJob", resumption)) as responses:
            async for response in responses:
                update = from_message(JobUpdate, response)
                after = update.sequence
                yield update
                if update.job.done:
                    return

    async def result(self, job_id: str, *, progress: Progress | None = None) -> Result:
        job = await self._wait(job_id, SOLVE, progress)
        return await self._with_problem(result_from_message(await self._fetch(SOLVE, job, None)), job)

    async def fit_result(self, job_id: str, *, progress: "FitProgress" = None) -> Fit:
        job = await self._wait(job_id, FIT, as_iterations(progress))
        return await self._with_problem(await self._fetch_fit(job, None), job)

    async def cancel(self, job_id: str) -> Job:
        response = await self._connection.call("CancelJob", jobs_pb2.CancelJobRequest(job_id=checked_id(job_id)))
        return from_message(Job, response.job)

    async def delete(self, job_id: str) -> None:
        await self._connection.call(
            "DeleteJob", jobs_pb2.DeleteJobRequest(job_id=checked_id(job_id)), repeat_may_miss=True
        )

    async def demand(self) -> Demand:
        return from_message(Demand, await self._connection.call("GetDemand", jobs_pb2.GetDemandRequest()))

    async def _run(
        self,
        request: jobs_pb2.SubmitJobRequest,
        progress: Progress | None,
        *,
        keep: bool,
        tasks: StudyProgress | None = None,
    ) -> Job:
        """Submit a job and wait for its end. Unless `keep` is set, it is cancelled if the caller stops."""
        job = None
        try:
            job = await self._submit(request)
            return await self._wait(job.id, known_kind(job), progress, tasks)
        except BaseException as error:
            # Cancelling is for when the caller stops: Ctrl-C, a cancelled task, or an error from `progress`.
            # Whoever gave a request id can come back for the job, and may be sharing it with another caller.
            if not keep and not isinstance(error, ServiceError if job else KrausenError):
                await self._abandon(request, job)
            raise

    async def _submit(self, request: jobs_pb2.SubmitJobRequest) -> Job:
        try:
            return from_message(Job, (await self._connection.call("SubmitJob", request)).job)
        except InputError as error:
            _, work = work_in(request)
            raise input_error(str(error), work.problem.origin) from None

    async def _wait(
        self, job_id: str, kind: AnyKind, progress: Progress | None, tasks: StudyProgress | None = None
    ) -> Job:
        with _naming(job_id):
            async with aclosing(self.watch(job_id, iterations=progress is not None)) as updates:
                async for update in updates:
                    _check_kind(update.job, kind)
                    if tasks is not None:
                        tasks(update.job.tasks_done, update.job.tasks_total)
                    if progress is not None:
                        for iteration in update.iterations:
                            progress(iteration)
        return update.job

    async def _fetch(
        self, kind: JobKind[Any, ResultMessage], job: Job, origin: str | None, *, partial: bool = False
    ) -> ResultMessage:
        if job.state != "succeeded" and not partial:
            raise error_of(job, origin)
        try:
            with _naming(job.id):
                request = jobs_pb2.FetchResultRequest(job_id=job.id, partial=partial)
                responses = await self._connection.collect("FetchResult", request)
        except KrausenError as error:
            # It ended before it had anything to show.
            raise error_of(job, origin) if job.done and not job.summary and _is_refusal(error) else error from None
        return kind.fetched_result(responses)

    async def _fetch_fit(self, job: Job, origin: str | None) -> Fit:
        message = await self._fetch(FIT, job, origin)
        return await self._connection.transport.compute(lambda: fit_from_message(message))

    async def _with_problem(self, record: P, job: Job) -> P:
        """The problem serves only plots and reports, so a job that has just been deleted still gives its result."""
        with suppress(KrausenError):
            with_provenance(record, await self.problem(job.id))
        return record

    async def _abandon(self, request: jobs_pb2.SubmitJobRequest, job: Job | None) -> None:
        """One try to cancel. If the submission was cut short, repeating it is the way to learn the job's id."""
        call = self._connection.transport.call
        with suppress(grpc.RpcError, grpc.aio.UsageError, ValueError):
            job_id = job.id if job else (await call("SubmitJob", request, _ABANDON_SECONDS)).job.id
            await call("CancelJob", jobs_pb2.CancelJobRequest(job_id=job_id), _ABANDON_SECONDS)


@contextmanager
def _naming(job_id: str) -> Iterator[None]:
    """Add the job's id to an `UnreachableError`. Whoever called `solve` has no other way to learn it."""
    try:
        yield
    except UnreachableError as error:
        raise UnreachableError(f"{error} Once it is back, `krausen jobs fetch {job_id}` gets the result.") from None


def _envelope(
    *, request_id: str | None, deadline: float | None, priority: int, pool: str, tenant: str
) -> jobs_pb2.SubmitJobRequest:
    """All of a submission but its work."""
    request = jobs_pb2.SubmitJobRequest(
        # With an id, a submission whose answer was lost can be repeated.
        request_id=checked_id(request_id or uuid.uuid4().hex),
        priority=checked_priority(priority),
        pool=checked_pool(pool),
        tenant=checked_tenant(tenant),
    )
    if deadline is not None:
        request.deadline.FromNanoseconds(max(1, round(checked_seconds("deadline", deadline) * 1e9)))
    return request


def _submission(envelope: jobs_pb2.SubmitJobRequest, kind: AnyKind, work: Any) -> jobs_pb2.SubmitJobRequest:
    request = jobs_pb2.SubmitJobRequest(**{kind.name: work})
    request.MergeFrom(envelope)
    return request


def _is_refusal(error: KrausenError) -> bool:
    return not isinstance(error, UnreachableError | AuthenticationError)


def _check_kind(job: Job, expected: AnyKind) -> None:
    kind = known_kind(job)
    if kind is not expected:
        raise InputError(f"job {job.id} is a {kind.name}. Call `{kind.result_method}` for its result.")


class _BlockingClient(AsyncClient):
    _transport = BlockingTransport


class Client(SessionCalls, StudyCalls):
    """A connection to a coordinator. Threads may share it.

    `address`, `token` and `tls_ca` (the path of a CA's certificate, which turns TLS on) default to KRAUSEN_SERVER,
    KRAUSEN_TOKEN or KRAUSEN_TOKEN_FILE, and KRAUSEN_TLS_CA. `address` may list several replicas, with commas between.
    One try of a call may take `timeout` seconds. Calls are retried for `connect_timeout` seconds until the coordinator
    has answered once, and from then on for `reconnect_timeout`, before they raise `UnreachableError`.
    """

    def __init__(
        self,
        address: str | None = None,
        token: str | None = None,
        tls_ca: str | os.PathLike[str] | None = None,
        *,
        timeout: float = 30.0,
        connect_timeout: float = 2.0,
        reconnect_timeout: float = 120.0,
    ) -> None:
        self._core: AsyncClient = _BlockingClient(
            address,
            token,
            tls_ca,
            timeout=timeout,
            connect_timeout=connect_timeout,
            reconnect_timeout=reconnect_timeout,
        )
        self.address = self._core.address

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection. Jobs and sessions carry on."""
        finish(self._core.close())

    def solve(
        self,
        problem: Problem,
        *,
        progress: Progress | None = None,
        request_id: str | None = None,
        deadline: float | None = None,
        priority: int = 0,
        pool: str = "",
        tenant: str = "",
        confidence: float | None = None,
        fit: Any = None,
        **options: Unpack[SolveOptions],
    ) -> Result:
        """`krausen.solve` on the coordinator's solvers.

        Ctrl-C, or an error from `progress`, cancels the job, unless it was given a `request_id`.
        """
        return finish(
            self._core.solve(
                problem,
                confidence=confidence,
                fit=fit,
                progress=progress,
                request_id=request_id,
                deadline=deadline,
                priority=priority,
                pool=pool,
                tenant=tenant,
                **options,
            )
        )

    def submit(
        self,
        problem: Problem,
        *,
        request_id: str | None = None,
        deadline: float | None = None,
        priority: int = 0,
        pool: str = "",
        tenant: str = "",
        **options: Unpack[SolveOptions],
    ) -> Job:
        """Queue a solve. The same `request_id` gives the same job. It fails if not done in `deadline` seconds.

        A higher `priority` starts before the tenant's other jobs. With a `pool`, only that pool's solvers run it.
        The administrator may submit it for a `tenant`.
        """
        return finish(
            self._core.submit(
                problem,
                request_id=request_id,
                deadline=deadline,
                priority=priority,
                pool=pool,
                tenant=tenant,
                **options,
            )
        )

    def fit(
        self,
        problem: Problem,
        data: "Data | FitSpec",
        *,
        progress: "FitProgress" = None,
        request_id: str | None = None,
        deadline: float | None = None,
        priority: int = 0,
        pool: str = "",
        tenant: str = "",
        **options: Unpack[FitOptions],
    ) -> Fit:
        """`krausen.fit`, with its starts spread over the coordinator's solvers. It is cancelled as `solve` is."""
        return finish(
            self._core.fit(
                problem,
                data,
                progress=progress,
                request_id=request_id,
                deadline=deadline,
                priority=priority,
                pool=pool,
                tenant=tenant,
                **options,
            )
        )

    def submit_fit(
        self,
        problem: Problem,
        data: "Data | FitSpec",
        *,
        request_id: str | None = None,
        deadline: float | None = None,
        priority: int = 0,
        pool: str = "",
        tenant: str = "",
        **options: Unpack[FitOptions],
    ) -> Job:
        """Read the data here, and queue a fit as `submit` queues a solve."""
        return finish(
            self._core.submit_fit(
                problem,
                data,
                request_id=request_id,
                deadline=deadline,
                priority=priority,
                pool=pool,
                tenant=tenant,
                **options,
            )
        )

    def get(self, job_id: str) -> Job:
        """The job as it is now."""
        return finish(self._core.get(job_id))

    def problem(self, job_id: str) -> Problem:
        """The problem that the job solves or fits, with its overrides in it."""
        return finish(self._core.problem(job_id))

    def list(self, *, states: Iterable[JobState] = (), limit: int | None = None, tenant: str = "") -> tuple[Job, ...]:
        """Jobs, newest first. No `states` means all. The administrator sees every tenant's, or those of `tenant`."""
        return finish(self._core.list(states=states, limit=limit, tenant=tenant))

    def watch(self, job_id: str, *, after: int = 0, iterations: bool = True) -> Generator[JobUpdate, None, None]:
        """Updates until the job has ended, across restarts of the coordinator. Leaving early does not cancel it."""
        updates = self._core.watch(job_id, after=after, iterations=iterations)
        try:
            while update := finish(anext(updates, None)):
                yield update
        finally:
            finish(updates.aclose())

    def result(self, job_id: str, *, progress: Progress | None = None) -> Result:
        """Wait for the job to end, and fetch its result. Ctrl-C does not cancel it."""
        return finish(self._core.result(job_id, progress=progress))

    def fit_result(self, job_id: str, *, progress: "FitProgress" = None) -> Fit:
        """`result`, for a fit."""
        return finish(self._core.fit_result(job_id, progress=progress))

    def cancel(self, job_id: str) -> Job:
        """Stop the job, unless it has ended."""
        return finish(self._core.cancel(job_id))

    def delete(self, job_id: str) -> None:
        """Cancel the job if need be, and forget it and its result."""
        finish(self._core.delete(job_id))

    def demand(self) -> Demand:
        """The connected solvers, the queue's depth, and how many solvers the jobs could use."""
        return finish(self._core.demand())
