"""The schema of a FitJob. It is apart from the handler, since the process that reads the files needs it too.

kind: FitJob
spec:
  problem: {example: wort-growth}
  runs:
    - files: [{configMapKeyRef: {name: samples, key: F4.xlsx}}]
  options: {sigma: [x=0.5]}
"""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import ConfigDict, Field, WithJsonSchema

from krausen.data.options import Reading
from krausen.estimate.fitting.options import FitOptions
from krausen_operator.resources.common import ApiModel, rule
from krausen_operator.resources.job import ConfigMapKey, JobSpec, JobStatus
from krausen_operator.resources.options import Pairs, options_model

if TYPE_CHECKING:
    ReadingSpec = ApiModel
    FitOptionsSpec = ApiModel
else:
    ReadingSpec = options_model(Reading)
    # Each of spec.runs says for itself which files it has, and whether it is for validation.
    # The run table is a file like theirs, and never a path on the operator's disk.
    FitOptionsSpec = options_model(FitOptions, without=("runs", "validate", "run_table"))


class DataFile(ApiModel):
    model_config = ConfigDict(json_schema_extra={"minProperties": 1, "maxProperties": 1})

    text: str | None = None
    """A table itself, as a block after `text: |`."""
    base64: Annotated[str, WithJsonSchema({"type": "string", "format": "byte"})] | None = None
    """The bytes of a workbook, or of text that is not UTF-8."""
    config_map_key_ref: ConfigMapKey | None = None
    """A key of a ConfigMap, in its data or its binaryData, which is read when the job is submitted."""
    example: str | None = None
    """The name of shipped measurements, such as wort-propagation.csv."""


class DataRun(ApiModel):
    name: Annotated[str, Field(pattern="^[^:=]+$", max_length=63)] | None = None
    """What RUN:NAME in an option calls it. By default its sheet, its first file's key, or run1, run2 and so on."""
    files: Annotated[list[DataFile], Field(min_length=1, max_length=50)]
    """They are aligned by their clocks. Each is exactly one of text, base64, configMapKeyRef and example."""
    validation: bool | None = None
    """The run is predicted, and has no say in the parameters."""
    reading: ReadingSpec | None = None
    """Options for this run's files, which take the place of the same ones in spec.reading."""


class FitJobSpec(JobSpec):
    model_config = rule(
        "self.runs.exists(run, !has(run.validation) || !run.validation)", "at least one run must not be for validation"
    )

    parameters: Pairs | None = None
    """Fixed values, each written NAME=VALUE or RUN:NAME=VALUE. For a name in options.estimate, the first guess."""
    runs: Annotated[list[DataRun], Field(min_length=1, max_length=500)]
    """The experiments. They share the parameters. With options.runsBy, an entry may hold several."""
    run_table: DataFile | None = None
    """A table with a row for each run: its initial values, parameters and start. A workbook must have one sheet."""
    reading: ReadingSpec | None = None
    """How to read the files. These are the options of `krausen data`."""
    options: FitOptionsSpec | None = None
    """How to fit. These are the options of `krausen fit`."""


class FittedValue(ApiModel):
    value: float
    """The estimate."""
    std_error: float | None = None
    """Its standard error. What the data do not determine has none."""
    interval: list[float] | None = None
    """The two ends of its 95 % interval."""
    profile_low: float | None = None
    """With options.profile, the lower end of its profile-likelihood interval, unless the data leave that open."""
    profile_high: float | None = None
    """The upper end."""
    on_bound: Literal["min", "max"] | None = None
    """The bound that it is on, if any."""
    unit: str | None = None
    """The problem's."""


class FitJobStatus(JobStatus):
    objective: float | None = None
    """The sum of the losses. Where the fit sets the sigmas, plus twice their logarithms."""
    verdict: str | None = None
    """Whether the model follows the data: good, poor, sigmas_too_large or untested."""
    parameters: dict[str, FittedValue] | None = None
    """The estimates by name, and a run's own as RUN:NAME, 100 at most. A fit that did not converge has none."""
    rms: dict[str, float] | None = None
    """The root mean square error of each measurement, in its own unit."""
    warnings: list[str] | None = None
    """What is doubtful, such as parameters that the data cannot tell apart. 10 at most."""
    notes: list[str] | None = None
    """How the data were read, and what was decided by default. 10 at most."""

    def has_doubtful_result(self) -> bool:
        return self.verdict == "poor"
