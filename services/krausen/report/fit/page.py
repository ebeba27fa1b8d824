"""The HTML report of a fit, and the files that `krausen fit --out` writes."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from krausen.base.messages import listed
from krausen.base.serialization import json_text
from krausen.estimate.fitting.fitted_file import fitted_text
from krausen.estimate.fitting.result import Fit, FittedRun, fit_to_dict, labelled_estimates
from krausen.problem.model import Problem
from krausen.report.atomic import write_files
from krausen.report.fit.summary import ESTIMATE_HEADER, estimate_rows, fit_facts, profile_text
from krausen.report.formats import html

_FITTED_FILE = "fitted.yaml"
FIT_FILES = ("fit.json", _FITTED_FILE, "fit.html")

_FITTED_COLOUR = "#1f5fa8"
_VALIDATION_COLOUR = "#7a3fa0"
_DRIVE_COLOUR = "#b86a00"
# Each takes a twentieth of a second, and nobody looks at more.
_MOST_FIGURES = 200


def write_fit(problem: Problem, fit: Fit, folder: str | os.PathLike[str]) -> list[Path]:
    """Write the JSON, the fitted problem file and the page, and return their paths.

    A fit that did not converge gets no problem file, and an earlier one is removed, unless the fit began there.
    """
    text = fitted_text(problem, fit) if fit.status == "optimal" else None
    texts = (json_text(fit_to_dict(fit)) + "\n", text, fit_page(problem, fit, text))
    files = dict(zip(FIT_FILES, texts, strict=True))
    if text is None and os.path.realpath(Path(folder, _FITTED_FILE)) == os.path.realpath(problem.origin):
        del files[_FITTED_FILE]
    return write_files(Path(folder), files)


def fit_page(problem: Problem, fit: Fit, fitted: str | None = None) -> str:
    converged = fit.status == "optimal"
    status = "not converged"
    if converged:
        status = "poor fit" if fit.goodness.verdict == "poor" else "fitted"
    good = converged and fit.goodness.verdict != "poor"
    starts = (
        (str(number), start.status.replace("_", " "), _text(start.objective, ".6g"), str(start.iterations))
        for number, start in enumerate(fit.starts, 1)
    )
    sigmas = ((name, f"{s.absolute:.4g}", f"{100 * s.relative:.4g} %", s.source) for name, s in fit.sigmas.items())
    details = [
        html.folded("Sigmas", html.table(["Measurement", "Absolute", "Relative", "Source"], sigmas)),
        html.folded("Starts", html.table(["Start", "Status", "Objective", "Iterations"], starts)),
        html.folded("How the data were read", "".join(html.element("p", note) for note in fit.notes)),
        html.folded("Fitted problem file", html.element("pre", fitted) if fitted else ""),
    ]
    return html.page(
        f"{fit.name}: {status}",
        [
            html.header(fit.name, status, good=good),
            html.element("p", problem.description, "description") if problem.description else "",
            "" if converged else html.element("p", fit.message),
            html.facts(fit_facts(fit)),
            html.warnings(fit.warnings),
            html.section("Estimates", "", html.table(ESTIMATE_HEADER, estimate_rows(fit))),
            _profiles(fit),
            *_runs(problem, fit),
            _correlations(fit),
            html.section("Details", "", "".join(details)),
        ],
    )


def _runs(problem: Problem, fit: Fit) -> Iterator[str]:
    left = _MOST_FIGURES
    for place, run in sorted(enumerate(fit.runs), key=lambda each: each[1].validation):
        start = ", ".join(
            f"{name} = {value:.4g}" + (" (estimated)" if name in run.initial_estimates else "")
            for name, value in run.initial.items()
        )
        note = "Dots are samples and triangles are limits. A residual is the sample less the model."
        if any(each.prediction_band for each in run.measurements.values()):
            note += " With a chance of 95 %, the true curve is in the dark band, and a new sample in the light one."
        if run.excluded:
            stretches = listed(
                f"{x.measurement} from {x.start:.4g} to {x.end:.4g} {fit.time_unit}" for x in run.excluded
            )
            note += f" What is grey was excluded: {stretches}."
        if run.validation:
            note += " This run had no say in the parameters."
        note += f" It starts at {start}."
        left -= 2 * len(run.measurements) + len(run.drives)
        if left >= 0 or run.validation or not place:
            markup = "".join(html.grid(pair, "grid pair") for pair in _figures(problem, run, place, fit.time_unit))
        else:
            markup = html.table(["Measurement", "RMS error"], ((name, f"{v:.4g}") for name, v in run.rms.items()))
        yield html.section(f"{'Validation' if run.validation else 'Run'}: {run.name}", note, markup)


def _figures(problem: Problem, run: FittedRun, place: int, time_unit: str) -> Iterator[list[str]]:
    """Rows of figures: what was fed, and then each signal beside its residuals."""
    # matplotlib is slow to load, and those who only need the file names should not pay for it.
    from krausen.report.formats.plots import Plot, draw

    colour = _VALIDATION_COLOUR if run.validation else _FITTED_COLOUR
    axis = f"time ({time_unit})"
    time = np.array(run.time)
    units = {each.name: each.unit for part in (problem.controls, problem.inputs) for each in part}
    linear = {each.name for each in problem.inputs if each.interpolation == "linear"}
    drives = []
    for number, drive in enumerate(run.drives):
        knots = np.unique(np.clip([0.0, *drive.times, time[-1]], 0, time[-1]))
        rows = np.maximum(np.searchsorted(drive.times, knots[:-1], side="right") - 1, 0)
        held = drive.name not in linear
        values = np.array(drive.values)[rows] if held else np.interp(knots, drive.times, drive.values)
        svg = draw(Plot(knots, values, _DRIVE_COLOUR, held=held), f"fit {place} drive {number}")
        drives.append(html.figure(drive.name, units.get(drive.name), "as it was run", svg, axis))
    yield drives
    for number, (name, each) in enumerate(run.measurements.items()):
        at = np.array(each.time)
        sides = np.array(each.censored)
        curve = Plot(time, np.array(each.curve, dtype=np.float64), colour, samples=(at, np.array(each.measured), sides))
        residuals = Plot(
            time, np.zeros(len(time)), colour, limits=(-2.0, 2.0), samples=(at, np.array(each.residuals), sides)
        )
        halves = (np.array(half, dtype=np.float64) for half in (each.prediction_band, each.confidence_band) if half)
        curve = replace(curve, ribbons=[(curve.y - half, curve.y + half) for half in halves], **_greyed(run, name))
        remark = f"RMS error {run.rms[name]:.3g}"
        if each.effective_samples is not None:
            remark += f" · counts as {each.effective_samples:.3g} of {len(at):,} samples"
        yield [
            html.figure(name, each.unit, remark, draw(curve, f"fit {place} curve {number}"), axis),
            html.figure(
                f"Residuals of {name}",
                "sigmas",
                "",
                draw(replace(residuals, bands=curve.bands), f"fit {place} residuals {number}"),
                axis,
            ),
        ]
    for name in dict.fromkeys(each.measurement for each in run.excluded if each.measurement not in run.measurements):
        svg = draw(Plot(time, np.full(len(time), np.nan), colour, **_greyed(run, name)), f"fit {place} without {name}")
        yield [html.figure(name, None, "all excluded", svg, axis)]


def _greyed(run: FittedRun, name: str) -> dict[str, Any]:
    """The parts of a plot that show what was excluded of one measurement."""
    from krausen.report.formats.plots import EXCLUDED_COLOUR, Curve

    own = [each for each in run.excluded if each.measurement == name]
    curves = [Curve(np.array(each.times), np.array(each.values), EXCLUDED_COLOUR, "excluded") for each in own]
    return {"curves": curves, "bands": [(each.start, each.end) for each in own]}


def _profiles(fit: Fit) -> str:
    from krausen.report.formats.plots import Plot, draw

    figures = []
    for number, (name, each) in enumerate(labelled_estimates(fit).items()):
        if (profile := each.profile) and number < _MOST_FIGURES:
            rises = np.minimum(profile.rises, 2 * profile.threshold)
            plot = Plot(
                np.array(profile.values), rises, _FITTED_COLOUR, limits=(profile.threshold,), marks=[each.value]
            )
            svg = draw(plot, f"profile {number}")
            figures.append(html.figure(name, each.unit, profile_text(profile), svg, name))
    note = "How far the cost rises when all else is fitted again. The 95 % interval is where that is below the line."
    return html.section("Profiles", note, html.grid(figures))


def _correlations(fit: Fit) -> str:
    names = [name for name, row in fit.correlations.items() if row[name] is not None]
    rows = ([name, *(_text(fit.correlations[name][other], "+.3f") for other in names)] for name in names)
    note = "Near +1 or −1, a change of one parameter can be made up for by the other."
    return html.section("Correlations", note, html.table(["", *names], rows) if len(names) > 1 else "")


def _text(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
