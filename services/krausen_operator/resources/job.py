"""The parts of the spec and the status that every kind of job has."""

from typing import Annotated, Literal

from pydantic import ConfigDict, Field

from krausen_operator.resources.common import ApiModel, Conditions, Count, Name, Positive, Time

Phase = Literal["Pending", "Suspended", "Queued", "Running", "Complete", "Failed"]


class ConfigMapKey(ApiModel):
    name: Name
    """A ConfigMap in the job's namespace. The job waits until it exists."""
    key: Annotated[str, Field(min_length=1, max_length=253)]
    """The key that holds the file."""


class ProblemSource(ApiModel):
    model_config = ConfigDict(json_schema_extra={"minProperties": 1, "maxProperties": 1})

    text: str | None = None
    """The problem file itself, as a block after `text: |`."""
    config_map_key_ref: ConfigMapKey | None = None
    """A key of a ConfigMap, which is read when the job is submitted."""
    example: str | None = None
    """The name of a shipped example, as `krausen examples` lists them."""


class JobSpec(ApiModel):
    problem: ProblemSource
    """The problem file: exactly one of text, configMapKeyRef and example."""
    suspend: bool = False
    """Holds the job back. If it has been submitted, its work is cancelled, and starts afresh when it is resumed."""
    active_deadline_seconds: Positive | None = None
    """The job fails if it has not finished this long after status.startTime. Waiting counts."""
    ttl_seconds_after_finished: Count | None = None
    """The job is deleted this long after it has finished. By default it is kept."""
    pool: Name | None = None
    """Only solvers of this SolverPool, in the operator's namespace, may run it. By default any may."""
    priority: Annotated[int, Field(ge=-1000, le=1000)] | None = None
    """Of the namespace's queued jobs, those with a higher one start first. The default is 0."""


class JobProgress(ApiModel):
    start: int
    """Which starting guess it belongs to."""
    iteration: int
    """Its number within that start."""
    objective: float | None = None
    """The objective so far, in the problem's sign and units. In a fit, the sum of the losses."""
    primal_residual: float | None = None
    """How far it is from meeting the model and the constraints, scaled."""
    dual_residual: float | None = None
    """How far it is from stationary, scaled."""


class Submission(ApiModel):
    time: Time
    """When the operator set out to submit the job."""
    spec_digest: str
    """A digest of the problem, parameters, options and deadline in the spec at that time."""
    text_digest: str
    """A digest of the problem file, and of any data."""


class ResultPlace(ApiModel):
    config_map: str | None = None
    """The ConfigMap with summary.json, and with the other files where they fit."""
    operator_namespace: str
    """Where the operator runs, which hands out what the ConfigMap does not hold."""
    access_key: str
    """What `krausen jobs fetch` shows the operator, as proof that its user may read this job."""


class JobStatus(ApiModel):
    phase: Phase | None = None
    """Where the job is in its life. Complete means that an optimum was found."""
    reason: str | None = None
    """Why it is in that phase, as one word."""
    message: str | None = None
    """Why it is in that phase, for a person."""
    conditions: Conditions | None = None
    """Submitted, Suspended, Complete, Failed, Finished (either of those two) and EditIgnored."""
    observed_generation: int | None = None
    """The generation of the spec that this status describes."""
    job_id: str | None = None
    """The coordinator's id for the job."""
    result: ResultPlace | None = None
    """Where the result is. `krausen jobs fetch KIND/NAME` gets all of it."""
    objective: float | None = None
    """The objective of the result, in the problem's sign and units."""
    progress: JobProgress | None = None
    """A recent iteration. It is updated every few seconds."""
    tasks: str | None = None
    """Of a study: the tasks that are done and those known so far, as in 3/40. It is updated every few seconds."""
    start_time: Time | None = None
    """When the operator first saw the job unsuspended."""
    completion_time: Time | None = None
    """When the job finished, well or badly."""
    submission: Submission | None = None
    """What was submitted. It is written first, so that the job is never submitted twice."""
    interruptions: int | None = None
    """How often the job was suspended after it had been submitted."""

    def has_doubtful_result(self) -> bool:
        """Whether the job deserves a warning although it is complete."""
        return False
