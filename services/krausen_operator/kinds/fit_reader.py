"""Reads the files of a FitJob, with all the checks of `krausen fit`. It runs under `confinement`."""

from pathlib import Path
from typing import Any

from krausen.base.errors import InputError
from krausen.data.options import Reading
from krausen.data.time.start import in_time_unit
from krausen.estimate.fitting.inputs.sources import RunFiles
from krausen.estimate.fitting.options import FitOptions, fixed_values, for_all_runs
from krausen.estimate.fitting.spec import FitSpec
from krausen.estimate.fitting.specify import specify
from krausen.problem.model import Problem
from krausen.problem.overrides import with_parameters
from krausen.problem.reader import loads
from krausen.rpc.messages.fit import fit_request_to_message
from krausen_operator.jobs.input import overrides, problem_origin
from krausen_operator.kinds.fit_files import FitFiles
from krausen_operator.kinds.fit_schema import DataRun, FitJobSpec
from krausen_operator.resources.options import option_values


def read(files: FitFiles) -> bytes:
    """The FitRequest. It writes the files into the current folder."""
    for path, data in files.by_path.items():
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_bytes(data)
    return fit_request_to_message(*_specified(files)).SerializeToString()


def _specified(files: FitFiles) -> tuple[Problem, FitSpec]:
    spec = FitJobSpec.model_validate_json(files.spec_json)
    values = overrides(spec.parameters)
    problem = with_parameters(loads(files.text, problem_origin(spec.problem)), for_all_runs(values))
    options = option_values(FitOptions, spec.options, "spec.options")
    options["parameters"] = fixed_values(values, options.get("estimate"))
    options["run_table"] = files.run_table
    options["reading"] = Reading(**option_values(Reading, spec.reading, "spec.reading"))

    fitted: list[RunFiles] = []
    validation: list[RunFiles] = []
    seen: dict[tuple[frozenset[str], Reading], int] = {}
    for place, (run, paths) in enumerate(zip(spec.runs, files.paths, strict=True)):
        reading = _reading(problem, spec, run)
        if (first := seen.setdefault((frozenset(paths), reading), place)) != place:
            raise InputError(f"spec.runs[{first}] and spec.runs[{place}] are the same data, which would count double.")
        # An inline file is named after its place in the spec.
        default = Path(paths[0]).stem if run.files[0].config_map_key_ref or run.files[0].example else f"run{place + 1}"
        named = RunFiles(paths, run.name or next(iter(reading.sheet), default), reading)
        (validation if run.validation else fitted).append(named)
    if not fitted:
        raise InputError("every run is for validation, so there is nothing to fit to.", origin="spec.runs")
    return problem, specify(problem, fitted, validate=validation, **options)  # type: ignore[arg-type]


def _reading(problem: Problem, spec: FitJobSpec, run: DataRun) -> Reading:
    given: dict[str, Any] = option_values(Reading, spec.reading, "spec.reading")
    given |= option_values(Reading, run.reading, "reading")
    return in_time_unit(Reading(**given), problem.horizon.time_unit)
