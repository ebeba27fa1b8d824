"""`JobHandler`: all that the operator does differently for each kind of job. The reconciler does the rest."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from krausen.jobs.archive import ArchivedJob
from krausen.jobs.kind import ResourceNames
from krausen.jobs.registry import AnyKind
from krausen.jobs.resources import GROUP, VERSION
from krausen_operator.jobs.input import ConfigMaps
from krausen_operator.kube.client import ApiResource, Json
from krausen_operator.resources.job import JobSpec, JobStatus


class PrinterColumn(NamedTuple):
    """A column of `kubectl get`. One that is `wide` shows only with `-o wide`."""

    name: str
    type: str
    path: str
    wide: bool = False


class JobFiles(NamedTuple):
    """A job's files as they are now, gathered but not read."""

    digest: str
    # Makes all the checks, and gives the kind's request as bytes. It runs under `confinement`.
    read: Callable[[], bytes]


class ResultDetails(NamedTuple):
    """What a kind shows of a result, beyond the coordinator's summary."""

    # For the ConfigMap, by their keys, with the most useful first.
    files: dict[str, str]
    # Fields of the status, by their names in Python.
    status: dict[str, Any]


class JobHandler(ABC):
    """The work of one resource. A subclass names its kind: `class FitHandler(JobHandler, kind=KIND)`."""

    kind: ClassVar[AnyKind]
    names: ClassVar[ResourceNames]
    api: ClassVar[ApiResource]
    spec_type: ClassVar[type[JobSpec]]
    status_type: ClassVar[type[JobStatus]]
    # Beside those that all jobs have.
    columns: ClassVar[tuple[PrinterColumn, ...]] = ()

    def __init_subclass__(cls, *, kind: AnyKind) -> None:
        super().__init_subclass__()
        if kind.resource is None:
            raise TypeError(f"the job kind {kind.name} names no resource")
        cls.kind = kind
        cls.names = kind.resource
        cls.api = ApiResource(f"{GROUP}/{VERSION}", kind.resource.plural)

    def __init__(self, item: Json) -> None:
        self.spec = self.spec_type.model_validate(item["spec"])
        # The reconciler changes it.
        self.status = self.status_type.model_validate(item.get("status", {}))

    @property
    def reads_config_maps(self) -> bool:
        return self.spec.problem.config_map_key_ref is not None

    @abstractmethod
    def gather(self, config_maps: ConfigMaps) -> JobFiles:
        """Runs in the background. Raises `InputError` and `ConfigMapMissingError`."""

    @staticmethod
    def details(job: ArchivedJob) -> ResultDetails:
        """Runs under `confinement`."""
        return ResultDetails({}, {})
