"""The job reconciler: it submits a job resource to the coordinator, and keeps its status true until it ends.

A job is submitted once, whenever the operator dies. The status records the intent first, and the request id holds the
job's UID. So a job with an intent but no id is looked for before it is submitted, and is not submitted at all if the
coordinator could have run and forgotten it since.

All that may be slow is an *errand*, which the background runs. The reconciliation then ends, and a later one finds the
outcome. A job counts as finished only once its result is stored, so whoever waits for the one finds the other.
"""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import TypeVar

import structlog

from krausen.base.errors import InputError
from krausen.jobs.resources import GROUP
from krausen.rpc.errors import JobNotFoundError, QueueFullError, ServiceError
from krausen.rpc.messages.jobs import Job
from krausen.rpc.v1.jobs_pb2 import SubmitJobRequest
from krausen_operator.coordinator import CoordinatorOutage, outage_of, owner_of, request_id
from krausen_operator.jobs import errands
from krausen_operator.jobs.context import Errand, JobMemo, ReadJob, ReconcileContext, RunningErrand
from krausen_operator.jobs.handler import JobHandler
from krausen_operator.jobs.input import ConfigMapMissingError, spec_digest
from krausen_operator.jobs.status import enter, facts, finished, follow, has_result, note_end, troubled
from krausen_operator.kube.client import Json
from krausen_operator.kube.conditions import (
    ConditionUpdate,
    find_condition,
    seconds_since,
    timestamp,
    updated_conditions,
)
from krausen_operator.kube.events import record_event
from krausen_operator.kube.informer import Informer
from krausen_operator.resources.job import Submission

Outcome = TypeVar("Outcome")

FINALIZER = f"{GROUP}/cancel"
# Requeue delays: at the manager's next round, and only when the resource changes.
_NEXT_ROUND = 0.0
_NEVER = math.inf
# The least time between two writes of a job's progress, and between two readings of its ConfigMaps.
_PROGRESS_SECONDS = 5.0
# A job whose errand has not ended is looked at again after this long. Its status then says that it is being read.
_ERRAND_SECONDS = 3.0
_OLD_DEFINITION_SECONDS = 15.0
# A larger request is read again when it is next offered, since thousands of jobs may be waiting.
_MOST_KEPT_BYTES = 64 * 2**10
_REDO = "Delete the job and apply it again to solve the new problem."


class _StillRunningError(Exception):
    """An errand has no outcome yet."""


class JobReconciler:
    """One reconciliation of one resource. The methods that return a number return the seconds until its requeue."""

    def __init__(
        self, context: ReconcileContext, informer: Informer, item: Json, *, handler: JobHandler, memo: JobMemo
    ) -> None:
        self._context = context
        self._informer = informer
        self._item = item
        self._handler = handler
        self._memo = memo
        self._namespace: str = item["metadata"]["namespace"]
        self._kube = context.kube.within(self._namespace)
        self._spec = handler.spec
        # The status as it should be, and as the API server has it.
        self._status = handler.status
        self._stored = self._status.model_copy(deep=True)
        self._now = datetime.now(UTC)
        self._edited = self._status.observed_generation != item["metadata"]["generation"]
        self._refused = False

    def reconcile(self) -> float:
        if "deletionTimestamp" in self._item["metadata"]:
            self._finalize()
            return _NEVER
        held_for = self._memo.held_until - time.monotonic()
        if held_for > 0 and not self._edited:
            return held_for
        requeue_after = self._sync()
        self._memo.held_until = time.monotonic() + requeue_after if self._refused else 0.0
        return requeue_after

    def sign_off(self, reason: str, message: str) -> None:
        """Say in the status of a job under way that nobody keeps it true from here on."""
        if self._status.phase in ("Queued", "Running") and not self._edited:
            enter(self._status, self._status.phase, reason, message)
            self._write_status()

    def _sync(self) -> float:
        status = self._status
        if self._can_be_corrected() and self._edited:
            status.phase = status.start_time = status.completion_time = None
        requeue_after = _NEVER
        try:
            if not finished(status):
                requeue_after = self._advance()
            elif self._can_be_corrected() and self._handler.reads_config_maps:
                requeue_after = self._start()
            elif has_result(status) and status.result is None:
                requeue_after = self._publish_late()
        except _StillRunningError:
            if self._edited and status.submission is None and status.reason != "Reading":
                # The status would pass for that of the new spec.
                return _ERRAND_SECONDS
            requeue_after = _ERRAND_SECONDS
        except ServiceError:
            if self._coordinator_answers():
                raise
            # The manager knows whether the outage has lasted long enough to be reported.
            return _NEXT_ROUND
        self._write_status()
        if not finished(status):
            return requeue_after
        if "result" in self._item.get("status", {}):
            self._memo.published = None
        elif status.result:
            # The API server has dropped the field, and will until the CRDs are upgraded too.
            requeue_after = min(requeue_after, _OLD_DEFINITION_SECONDS)
        # There is nothing left to cancel, so the job must not hold up the deletion of its namespace.
        self._set_finalizer(wanted=False)
        return min(requeue_after, self._delete_if_expired())

    def _coordinator_answers(self) -> bool:
        """After a call has failed, this tells one job's trouble from an outage."""
        try:
            self._context.client.demand()
        except ServiceError as error:
            self._context.outage = outage_of(error, self._context.client.address)
            return False
        return True

    def _outcome(self, errand: Errand, work: Callable[[], Outcome], subject: str = "") -> Outcome:
        """What the errand returned or raised. Until it has, this raises `_StillRunningError`."""
        running = self._memo.errands.get(errand)
        if running is None or running.subject != subject:
            if running:
                running.future.cancel()
            future = self._context.background.start((self._namespace, self._handler.kind.name, errand), work)
            future.add_done_callback(self._memo.wake)
            self._memo.errands[errand] = RunningErrand(future, subject, time.monotonic())
            raise _StillRunningError
        if not running.future.done():
            raise _StillRunningError
        outcome: Outcome = self._memo.errands.pop(errand).future.result()
        return outcome

    def _can_be_corrected(self) -> bool:
        """A job that was refused has not started, so it may be put right in place."""
        return self._status.reason == "InvalidProblem" and not self._status.job_id

    def _advance(self) -> float:
        """Follow the job if the coordinator has it, and otherwise start or suspend it."""
        status = self._status
        if "submit" in self._memo.errands:
            return self._attempt(self._collect_submission)
        if status.submission:
            if self._context.outage:
                return self._report_outage(self._context.outage)
            if job := self._find():
                return self._follow(job)
            if status.job_id or seconds_since(status.submission.time, self._now) >= self._context.retention:
                cause = "it was deleted, it outlived the retention, or the coordinator's volume was replaced"
                enter(status, "Failed", "Lost", f"The coordinator does not know the job: {cause}. It is not run again.")
                return _NEVER
            status.submission = None
        if self._spec.suspend:
            self._suspend()
            return _NEVER
        return self._start()

    def _find(self) -> Job | None:
        client = self._context.client
        if job := self._context.unfinished.get(self._request_id()):
            return job
        if not self._status.job_id:
            return next((job for job in client.list() if job.request_id == self._request_id() and owner_of(job)), None)
        try:
            job = client.get(self._status.job_id)
        except JobNotFoundError:
            return None
        # Whoever may write a status could name another tenant's job in it.
        return job if (owner := owner_of(job)) and owner.namespace == self._namespace else None

    def _follow(self, job: Job) -> float:
        if self._spec.suspend and not job.done:
            job = self._context.client.cancel(job.id)
        if self._spec.suspend and job.state == "cancelled":
            self._status.interruptions = (self._status.interruptions or 0) + 1
            self._suspend()
            return _NEVER
        if job.last_crash != self._memo.crash:
            self._memo.crash = job.last_crash
            if job.last_crash:
                reason = "OutOfMemory" if "memory" in job.last_crash else "WorkerCrashed"
                self._record_event(reason, f"The job lost {job.last_crash}.", warning=True)
        self._status.job_id = job.id
        if job.summary:
            return self._finish(job)
        progress_due = time.monotonic() >= self._memo.next_progress
        if progress_due:
            self._memo.next_progress = time.monotonic() + _PROGRESS_SECONDS
        follow(self._status, job, self._context.shortage(job), with_progress=progress_due)
        return _NEXT_ROUND

    def _finish(self, job: Job) -> float:
        """If the result turns out to be deleted or damaged, this fails, and at the next try the job says so."""
        if self._memo.published is None:
            publish = partial(errands.publish, self._context, self._item, type(self._handler), job)
            self._memo.published = self._outcome("publish", publish)
        follow(self._status, job, None, with_progress=True)
        for name, value in self._memo.published.items():
            setattr(self._status, name, value)
        return _NEVER

    def _publish_late(self) -> float:
        """For a job that finished under version 0.1.0, which stored no results."""
        ended = self._status.completion_time
        if ended is None or seconds_since(ended, self._now) >= self._context.retention:
            return _NEVER
        if self._context.outage:
            return _NEXT_ROUND
        job = self._find()
        return self._finish(job) if job and job.summary else _NEVER

    def _suspend(self) -> None:
        status = self._status
        self._memo.cancel_errands()
        status.job_id = status.submission = status.progress = status.tasks = status.start_time = None
        enter(status, "Suspended", "Suspended", "The job starts when spec.suspend is false.")

    def _start(self) -> float:
        """Submit the job, or put into its status why that cannot be done."""
        status = self._status
        status.start_time = status.start_time or timestamp(self._now)
        if self._seconds_left() > 0:
            return self._attempt(self._submit)
        if not finished(status):
            cause = f"The deadline passed before the job could be submitted. {status.message or ''}"
            enter(status, "Failed", "DeadlineExceeded", cause.strip())
        return _NEVER

    def _seconds_left(self) -> float:
        elapsed = seconds_since(self._status.start_time, self._now) if self._status.start_time else 0.0
        return (self._spec.active_deadline_seconds or math.inf) - elapsed

    def _attempt(self, step: Callable[[], float]) -> float:
        """Take a step towards submission. If it fails, the status says why, and the job is held back for a while."""
        status = self._status
        try:
            return step()
        except ConfigMapMissingError as error:
            enter(status, "Pending", "ConfigMapMissing", str(error))
        except InputError as error:
            status.submission = None
            enter(status, "Failed", "InvalidProblem", str(error))
        except QueueFullError as error:
            status.submission = None
            enter(status, "Pending", "QueueFull", f"The job was not accepted: {error} The operator keeps trying.")
        except ServiceError as error:
            if not self._coordinator_answers():
                return _NEXT_ROUND
            # The intent stays in the status, since the coordinator may have taken the job after all.
            enter(status, "Pending", "SubmitFailed", f"The job was not accepted: {error} The operator keeps trying.")
            self._context.metrics.errors.labels("job").inc()
        self._refused = not finished(status)
        return max(_NEXT_ROUND, min(self._seconds_left(), self._memo.backoff.next_delay()))

    def _submit(self) -> float:
        context = self._context
        status = self._status
        # What is known to be sound is not read again at every round of an outage.
        if context.outage and status.reason == context.outage.reason and not self._edited:
            return self._report_outage(context.outage)
        read = self._read()
        if context.outage:
            enter(status, "Pending", context.outage.reason, context.outage.message)
            return _NEXT_ROUND
        errands.check_queue(context, self._namespace)
        self._record_intent(read.text_digest)
        self._outcome("submit", partial(errands.submit, context, self._request(read)))
        return _NEXT_ROUND

    def _read(self) -> ReadJob:
        memo = self._memo
        try:
            read = self._outcome(
                "read", partial(errands.read, self._kube, self._handler, memo.read), spec_digest(self._spec)
            )
        except _StillRunningError:
            if self._edited and time.monotonic() - memo.errands["read"].began >= _ERRAND_SECONDS:
                enter(self._status, "Pending", "Reading", "The job's files are being read, or wait for their turn.")
            raise
        memo.read = read if len(read.request) <= _MOST_KEPT_BYTES else None
        if read.fault:
            raise InputError(read.fault)
        return read

    def _request(self, read: ReadJob) -> SubmitJobRequest:
        request = SubmitJobRequest(
            request_id=self._request_id(),
            tenant=self._namespace,
            priority=self._spec.priority or 0,
            pool=self._spec.pool or "",
        )
        getattr(request, self._handler.kind.name).MergeFromString(read.request)
        if (seconds_left := self._seconds_left()) < math.inf:
            request.deadline.FromNanoseconds(max(1, round(seconds_left * 1e9)))
        return request

    def _collect_submission(self) -> float:
        if not self._memo.errands["submit"].future.done():
            raise _StillRunningError
        job: Job = self._memo.errands.pop("submit").future.result()
        self._memo.read = None
        self._context.metrics.submissions.inc()
        structlog.contextvars.bind_contextvars(job_id=job.id)
        # The manager's list may be from before the submission, or from after the job's start.
        return self._follow(self._context.unfinished.get(job.request_id, job))

    def _record_intent(self, text_digest: str) -> None:
        status = self._status
        # The manager cancels the job of a deleted resource in any case. In another namespace the operator's rights may
        # be deleted before the job is, and a finalizer would then keep that namespace for ever.
        self._set_finalizer(wanted=self._namespace == self._context.kube.namespace)
        status.submission = Submission(
            time=timestamp(self._now), spec_digest=spec_digest(self._spec), text_digest=text_digest
        )
        if status.reason not in ("QueueFull", "SubmitFailed"):
            enter(status, "Pending", "Submitting", "The job is being handed to the coordinator.")
        self._memo.next_reading = time.monotonic() + _PROGRESS_SECONDS
        self._write_status()

    def _report_outage(self, outage: CoordinatorOutage) -> float:
        # The phase stays: a job that was running may well still be.
        if not finished(self._status):
            enter(self._status, self._status.phase or "Pending", outage.reason, outage.message)
        return _NEXT_ROUND

    def _ignored_edit(self) -> ConditionUpdate | None:
        """The condition that says so, if the spec or a ConfigMap has changed since the submission."""
        submission = self._status.submission
        if submission is None or self._status.reason == "SubmitFailed":
            return None
        if submission.spec_digest != spec_digest(self._spec):
            message = f"The spec was edited after the job was submitted, and the job goes by the old one. {_REDO}"
            return ConditionUpdate("EditIgnored", True, "SpecEdited", message)
        may_change = self._handler.reads_config_maps and not finished(self._stored)
        known = find_condition(self._stored.conditions, "EditIgnored")
        changed = known is not None and known.reason == "ConfigMapEdited"
        if may_change and time.monotonic() >= self._memo.next_reading:
            with suppress(_StillRunningError):
                changed = self._text_changed(submission)
        message = f"The ConfigMap was changed after the job was submitted, and the job goes by the old text. {_REDO}"
        return ConditionUpdate("EditIgnored", True, "ConfigMapEdited", message) if changed else None

    def _text_changed(self, submission: Submission) -> bool:
        changed = self._outcome(
            "compare", partial(errands.has_changed, self._kube, self._handler, submission.text_digest)
        )
        self._memo.next_reading = time.monotonic() + max(_PROGRESS_SECONDS, self._memo.backoff.next_delay())
        return changed

    def _write_status(self) -> None:
        """Write the status if it has changed, with an Event for each change that a person should hear of."""
        status = self._status
        before = self._stored
        edit = self._ignored_edit()
        generation = self._item["metadata"]["generation"]
        note_end(status, self._now)
        status.observed_generation = generation
        status.conditions = updated_conditions(facts(status, edit), before.conditions, generation, self._now)
        if status == before:
            return
        written = self._kube.replace_status(self._handler.api, self._item, status.wire())
        self._item = self._informer.observe_write(written)
        self._stored = status.model_copy(deep=True)
        if status.job_id and not before.job_id:
            self._record_event("Submitted", f"The coordinator has it as job {status.job_id}.")
        if (status.reason, status.message) != (before.reason, before.message) and status.reason != "Submitting":
            self._record_event(status.reason or "", status.message or "", warning=troubled(status))
        known = find_condition(before.conditions, "EditIgnored")
        if edit and (known is None or (known.reason, known.observed_generation) != (edit.reason, generation)):
            self._record_event("EditIgnored", edit.message, warning=True)

    def _delete_if_expired(self) -> float:
        ttl = self._spec.ttl_seconds_after_finished
        ended = self._status.completion_time
        if ttl is None or ended is None:
            return _NEVER
        seconds_left = ttl - seconds_since(ended, self._now)
        if seconds_left > 0:
            return seconds_left
        self._kube.delete(self._handler.api, self._item)
        return _NEVER

    def _finalize(self) -> None:
        """Cancel the job of a resource that is being deleted, and remove the finalizer.

        It never waits for the coordinator: the manager cancels a job without a resource when that is back.
        """
        context = self._context
        self._memo.cancel_errands()
        if FINALIZER not in self._item["metadata"].get("finalizers", ()):
            return
        job = context.unfinished.get(self._request_id())
        cancelled = False
        if job and not context.outage:
            try:
                cancelled = context.client.cancel(job.id).state == "cancelled"
            except JobNotFoundError:
                pass
            except ServiceError as error:
                context.outage = outage_of(error, context.client.address)
        self._set_finalizer(wanted=False)
        if cancelled:
            self._record_event("Cancelled", "The job was cancelled, because its resource was deleted.")
        elif context.outage and self._status.submission:
            message = "The job will be cancelled when the coordinator answers."
            self._record_event("CancelDeferred", message, warning=True)

    def _set_finalizer(self, *, wanted: bool) -> None:
        present = self._item["metadata"].get("finalizers", [])
        if (FINALIZER in present) == wanted:
            return
        others = [name for name in present if name != FINALIZER]
        finalizers = [*others, FINALIZER] if wanted else others
        patched = self._kube.patch_metadata(self._handler.api, self._item, finalizers=finalizers)
        self._item = self._informer.observe_write(patched)

    def _request_id(self) -> str:
        return request_id(self._namespace, self._item["metadata"]["uid"], self._status.interruptions)

    def _record_event(self, reason: str, message: str, *, warning: bool = False) -> None:
        record_event(self._kube, self._item, reason, message, warning=warning)
