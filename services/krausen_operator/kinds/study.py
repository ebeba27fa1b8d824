"""The StudyJob: a study as a custom resource.

kind: StudyJob
spec:
  problem: {example: yeast-batch}
  sweep: {vary: ["duration=40:80:9"]}
"""

import hashlib
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from pydantic import Field

from krausen.base.errors import InputError
from krausen.base.options import options_of
from krausen.jobs.archive import ArchivedJob, read_archive
from krausen.jobs.resources import ARCHIVE_KEY
from krausen.jobs.study import KIND, study_from_message
from krausen.optimize.options import SolveOptions
from krausen.optimize.result import Result
from krausen.problem.reader import loads
from krausen.report.result.schedule_csv import schedule_csv
from krausen.report.study.contents import contents_of
from krausen.report.study.view import study_tables
from krausen.rpc.messages.fit import fit_from_message
from krausen.rpc.messages.result import result_from_message
from krausen.rpc.messages.study import study_request_to_message
from krausen.studies.options import RECORDS, ConfidenceOptions
from krausen.studies.spec import StudyName
from krausen.studies.specify import specify_study
from krausen_operator.jobs.handler import JobFiles, JobHandler, PrinterColumn, ResultDetails
from krausen_operator.jobs.input import ConfigMaps, digest, overrides, problem_origin, problem_text
from krausen_operator.kinds.fit_files import data_file
from krausen_operator.kinds.fit_schema import DataFile
from krausen_operator.kube.conditions import few_sentences
from krausen_operator.resources.common import ApiModel, rule
from krausen_operator.resources.job import JobSpec, JobStatus
from krausen_operator.resources.options import Pairs, option_values, options_model

_STUDIES = get_args(StudyName)
# Files are never paths on the operator's disk.
_FILES = ("fit", "controls")
_NOT_FOR_SAFE_PLANS = ("slices", "subsystems", "replay")

if TYPE_CHECKING:
    SweepSpec = ApiModel
    TradeoffSpec = ApiModel
    RiskSpec = ApiModel
    DesignSpec = ApiModel
    SafePlanOptions = ApiModel
else:
    SweepSpec, TradeoffSpec, RiskSpec, DesignSpec = (options_model(each, without=_FILES) for each in RECORDS.values())
    SafePlanOptions = options_model(SolveOptions, without=_NOT_FOR_SAFE_PLANS)


class SafePlanSpec(SafePlanOptions):
    level: float
    """The probability with which the plan keeps all hard limits together, such as 0.95."""


class StudyJobSpec(JobSpec):
    model_config = rule(
        f"[{', '.join(f'has(self.{name})' for name in _STUDIES)}].filter(given, given).size() == 1",
        f"give exactly one of {', '.join(_STUDIES)}",
    )

    parameters: Pairs | None = None
    """Values that replace the problem's, each written NAME=VALUE, such as n=0.52."""
    sweep: SweepSpec | None = None
    """The options of `krausen sweep`."""
    tradeoff: TradeoffSpec | None = None
    """The options of `krausen tradeoff`."""
    risk: RiskSpec | None = None
    """The options of `krausen risk`. Write {} for the defaults."""
    confidence: SafePlanSpec | None = None
    """A safe plan: the level, and the options of `krausen solve`."""
    design: DesignSpec | None = None
    """The options of `krausen design`."""
    fits: Annotated[list[DataFile], Field(max_length=20)] | None = None
    """For risk, confidence and design: a fit.json, or the key archive.zip of a FitJob's result, which it waits for."""
    controls: DataFile | None = None
    """For risk: a schedule, a result.json, or the key archive.zip of the result of a job that gave a plan."""


class StudyJobStatus(JobStatus):
    warnings: list[str] | None = None
    """What is doubtful. 10 at most."""


class StudyHandler(JobHandler, kind=KIND):
    spec: StudyJobSpec
    spec_type = StudyJobSpec
    status_type = StudyJobStatus
    columns = (PrinterColumn("Tasks", "string", ".status.tasks"),)

    @property
    def reads_config_maps(self) -> bool:
        return super().reads_config_maps or any(file.config_map_key_ref for file in _files_of(self.spec).values())

    def gather(self, config_maps: ConfigMaps) -> JobFiles:
        text = problem_text(config_maps, self.spec.problem)
        files = {place: data_file(config_maps, file, place) for place, file in _files_of(self.spec).items()}
        whole = " ".join([text, *(hashlib.sha256(data).hexdigest() for _, data in files.values())])
        return JobFiles(digest(whole), partial(_read, text, self.spec.model_dump_json(), files))

    @staticmethod
    def details(job: ArchivedJob) -> ResultDetails:
        study = study_from_message(job.result)
        if isinstance(study, Result):
            files = {"schedule.csv": schedule_csv(job.problem, study)} if study.status == "optimal" else {}
        else:
            files = study_tables(job.problem, study, contents_of(job.problem, study))
        return ResultDetails(files, {"warnings": few_sentences(study.warnings)})


HANDLER = StudyHandler


def _files_of(spec: StudyJobSpec) -> dict[str, DataFile]:
    files = {f"spec.fits[{index}]": file for index, file in enumerate(spec.fits or ())}
    return files | ({"spec.controls": spec.controls} if spec.controls else {})


def _read(text: str, spec_json: str, files: dict[str, tuple[str, bytes]]) -> bytes:
    """The StudyRequest. It writes the files into the current folder."""
    spec = StudyJobSpec.model_validate_json(spec_json)
    name: StudyName = next(name for name in _STUDIES if getattr(spec, name) is not None)
    if spec.confidence:
        solving = SafePlanOptions.model_validate(spec.confidence.model_dump())
        options = option_values(SolveOptions, solving, "spec.confidence") | {"confidence": spec.confidence.level}
    else:
        options = option_values(RECORDS[name], getattr(spec, name), f"spec.{name}")
    sources = {place: _source(*file) for place, file in files.items()}
    controls = sources.pop("spec.controls", None)
    for option, field, given in (("controls", "controls", controls), ("fit", "fits", list(sources.values()))):
        if given and option not in options_of(RECORDS.get(name, ConfidenceOptions)):
            raise InputError(f"{name} takes no {field}. Remove them.", origin=f"spec.{field}")
        options |= {option: given} if given else {}
    problem = loads(text, problem_origin(spec.problem))
    options["parameters"] = overrides(spec.parameters)
    return study_request_to_message(*specify_study(name, problem, options)).SerializeToString()


def _source(path: str, data: bytes) -> Any:
    """A file as the library takes it: the result in another job's archive, or else a path."""
    if Path(path).name == ARCHIVE_KEY:
        job = read_archive(data)
        read = {"solve": result_from_message, "fit": fit_from_message, "study": study_from_message}[job.kind.name]
        found = read(job.result)  # type: ignore[operator]
        if found.status not in ("optimal", "done"):
            raise InputError(f"that job ended {found.status}, so its result is not to be used.", origin=path)
        return found
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(data)
    return path
