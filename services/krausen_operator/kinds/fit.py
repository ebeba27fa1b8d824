"""The FitJob: a fit as a custom resource. Its status holds the fitted values, and none of the samples."""

import math
from functools import partial
from itertools import islice

from krausen.estimate.fitting.fitted_file import fitted_text
from krausen.estimate.fitting.result import Fit, labelled_estimates
from krausen.jobs.archive import ArchivedJob
from krausen.jobs.fit import KIND
from krausen.rpc.messages.fit import fit_from_message
from krausen_operator.jobs.handler import JobFiles, JobHandler, PrinterColumn, ResultDetails
from krausen_operator.jobs.input import ConfigMaps
from krausen_operator.kinds import fit_files, fit_reader
from krausen_operator.kinds.fit_schema import FitJobSpec, FitJobStatus, FittedValue
from krausen_operator.kube.conditions import few_sentences, shortened

# A status is stored and sent to every watcher, so it stays small.
_MOST_VALUES = 100


class FitHandler(JobHandler, kind=KIND):
    spec: FitJobSpec
    status: FitJobStatus
    spec_type = FitJobSpec
    status_type = FitJobStatus
    columns = (PrinterColumn("Verdict", "string", ".status.verdict"),)

    @property
    def reads_config_maps(self) -> bool:
        files = (file for run in self.spec.runs for file in run.files)
        return super().reads_config_maps or any(file.config_map_key_ref for file in files)

    def gather(self, config_maps: ConfigMaps) -> JobFiles:
        files = fit_files.gather(config_maps, self.spec)
        return JobFiles(files.digest, partial(fit_reader.read, files))

    @staticmethod
    def details(job: ArchivedJob) -> ResultDetails:
        fit = fit_from_message(job.result)
        status = FitJobStatus()
        note_fit(status, fit)
        files = {"fitted.yaml": fitted_text(job.problem, fit)} if fit.status == "optimal" else {}
        return ResultDetails(files, {name: getattr(status, name) for name in status.model_fields_set})


HANDLER = FitHandler


def note_fit(status: FitJobStatus, fit: Fit) -> None:
    warnings = list(fit.warnings)
    # A script that reads the values without looking at the phase must not get those of a search that broke off.
    if fit.status == "optimal":
        status.verdict = fit.goodness.verdict
        status.message = shortened(f"{fit.message} {fit.goodness.message}")
        status.rms = {name: rms for name, rms in islice(fit.rms.items(), _MOST_VALUES) if math.isfinite(rms)}
        estimates = labelled_estimates(fit)
        status.parameters = {
            name: FittedValue(
                value=each.value,
                std_error=each.std_error,
                interval=list(each.interval) if each.interval else None,
                profile_low=each.profile.low if each.profile else None,
                profile_high=each.profile.high if each.profile else None,
                on_bound=each.on_bound,
                unit=each.unit or None,
            )
            for name, each in islice(estimates.items(), _MOST_VALUES)
        }
        if len(estimates) > _MOST_VALUES:
            warnings.insert(0, f"Only {_MOST_VALUES} of {len(estimates)} parameters are shown here.")
    status.warnings = few_sentences(warnings)
    status.notes = few_sentences(fit.notes)
