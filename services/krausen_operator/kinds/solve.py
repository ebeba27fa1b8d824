"""The OptimalControlJob: a solve as a custom resource.

kind: OptimalControlJob
spec:
  problem: {example: yeast-batch}
  parameters: [n=0.52]
  options: {steps: 512}
"""

from functools import partial
from typing import TYPE_CHECKING, Annotated, cast

from pydantic import Field

from krausen.jobs.archive import ArchivedJob
from krausen.jobs.solve import KIND
from krausen.optimize.options import SolveOptions
from krausen.problem.reader import loads
from krausen.report.result.schedule_csv import schedule_csv
from krausen.rpc.messages.result import result_from_message
from krausen.rpc.messages.solve import request_to_message
from krausen_operator.jobs.handler import JobFiles, JobHandler, PrinterColumn, ResultDetails
from krausen_operator.jobs.input import ConfigMaps, digest, overrides, problem_origin, problem_text
from krausen_operator.resources.common import ApiModel
from krausen_operator.resources.job import JobSpec, JobStatus
from krausen_operator.resources.options import option_values, options_model
from krausen_operator.results.config_map import MOST_BYTES

if TYPE_CHECKING:
    SolveOptionsSpec = ApiModel
else:
    SolveOptionsSpec = options_model(SolveOptions)


class SolveJobSpec(JobSpec):
    # Not a mapping: kubectl reads YAML 1.1, which would turn the keys n, y, on and off into booleans.
    parameters: list[Annotated[str, Field(pattern="^[^=]+=.+$")]] | None = None
    """Values that replace the problem's, each written NAME=VALUE, such as n=0.52."""
    options: SolveOptionsSpec | None = None
    """How to solve. These are the options of `krausen solve`."""


class SolveHandler(JobHandler, kind=KIND):
    spec: SolveJobSpec
    spec_type = SolveJobSpec
    status_type = JobStatus
    columns = (PrinterColumn("Iteration", "integer", ".status.progress.iteration"),)

    def gather(self, config_maps: ConfigMaps) -> JobFiles:
        text = problem_text(config_maps, self.spec.problem)
        return JobFiles(digest(text), partial(_read, text, self.spec.model_dump_json()))

    @staticmethod
    def details(job: ArchivedJob) -> ResultDetails:
        # A schedule takes more room as text than in the message, so this one could never fit.
        if job.result.ByteSize() > 8 * MOST_BYTES:
            return ResultDetails({}, {})
        result = result_from_message(job.result)
        # As with `--out`, there is no schedule that should not be run.
        files = {"schedule.csv": schedule_csv(job.problem, result)} if result.status == "optimal" else {}
        return ResultDetails(files, {})


HANDLER = SolveHandler


def _read(text: str, spec_json: str) -> bytes:
    spec = SolveJobSpec.model_validate_json(spec_json)
    problem = loads(text, problem_origin(spec.problem))
    options = cast(SolveOptions, option_values(SolveOptions, spec.options, "spec.options"))
    options["parameters"] = overrides(spec.parameters)
    return request_to_message(problem, **options).SerializeToString()
