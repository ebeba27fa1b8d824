"""The view of a fit."""

import math

import numpy as np

from krausen.estimate.fitting.result import FORMAT_VERSION, Fit, fit_to_dict, labelled_estimates
from krausen.problem.model import Problem
from krausen.report.fit.page import FIT_FILES, write_fit
from krausen.report.fit.summary import ESTIMATE_HEADER, estimate_rows, fit_facts
from krausen.report.formats.figures import Line, Panel, labelled
from krausen.report.formats.records import record_from
from krausen.report.view import Frame, Overview, View


def _frame(fit: Fit) -> Frame:
    estimates = labelled_estimates(fit)
    intervals = [each.interval or (math.nan, math.nan) for each in estimates.values()]
    columns = {
        "value": [each.value for each in estimates.values()],
        "std_error": np.array([each.std_error for each in estimates.values()], dtype=np.float64),
        "low": [low for low, _ in intervals],
        "high": [high for _, high in intervals],
        **{key: [getattr(each, key) for each in estimates.values()] for key in ("guess", "on_bound", "unit")},
    }
    if any(profiles := [each.profile for each in estimates.values()]):
        for end in ("low", "high"):
            columns[f"profile_{end}"] = np.array([each and getattr(each, end) for each in profiles], dtype=np.float64)
    return Frame(columns, list(estimates), "parameter")


def _panels(_problem: Problem | None, fit: Fit) -> list[Panel]:
    """A panel for each measurement, with a colour for each run."""
    lines: dict[str, list[Line]] = {}
    for place, run in enumerate(fit.runs):
        for name, each in run.measurements.items():
            curve = np.array(each.curve, dtype=np.float64)
            half = np.array(each.prediction_band, dtype=np.float64)
            band = (curve - half, curve + half) if half.size else None
            lines.setdefault(labelled(name, each.unit), []).extend(
                [
                    Line(run.time, curve, "dashed" if run.validation else "line", run.name, place, band),
                    Line(each.time, each.measured, "points", colour=place),
                    *(Line(x.times, x.values, "excluded") for x in run.excluded if x.measurement == name),
                ]
            )
    return [Panel(title, labelled("time", fit.time_unit), own) for title, own in lines.items()]


def _display(_problem: Problem | None, fit: Fit) -> Overview:
    converged = fit.status == "optimal"
    facts = fit_facts(fit) if converged else [("Reason", fit.message), *fit_facts(fit)]
    title = f"{fit.name}: {'fitted' if converged else 'not converged'}"
    return Overview(title, facts, ESTIMATE_HEADER, estimate_rows(fit), fit.warnings)


FIT_VIEW = View(
    record=Fit,
    files=FIT_FILES,
    write=write_fit,
    to_dict=fit_to_dict,
    recognises=lambda data: data.get("kind") == "fit",
    from_dict=lambda data: record_from(Fit, data),
    frame=_frame,
    panels=_panels,
    display=_display,
    format_version=FORMAT_VERSION,
)
