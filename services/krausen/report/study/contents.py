"""What each kind of study shows: a few lines, its tables and its plots. Terminal, page and notebook share them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from krausen.problem.model import Problem
from krausen.report.formats.figures import Line, Panel, labelled
from krausen.report.formats.spreadsheets import Cell
from krausen.report.result.summary import Facts
from krausen.studies.result import Chance, Design, Risk, SobolIndices, Study, Sweep, Tradeoff

Table = dict[str, Sequence[Cell]]

# In a plot, and in a summary.
_MOST_LINES = 8
_MOST_LISTED = 16


@dataclass(frozen=True)
class StudyContents:
    """A study as it is shown. The first of its groups of `plots` answers its question."""

    facts: Facts
    table: Table
    # By title, with a note.
    plots: dict[str, tuple[str, Sequence[Panel]]]
    # Shares from 0 to 1 with their texts, by title, with a note.
    bars: dict[str, tuple[str, Sequence[tuple[str, float, str]]]] = field(default_factory=dict)
    # What goes into the study's second CSV file.
    more: Table = field(default_factory=dict)


def contents_of(problem: Problem | None, study: Study) -> StudyContents:
    return _CONTENTS[study.kind](_Labels(problem), study)


class _Labels:
    """Names with their units, as far as the problem is known."""

    def __init__(self, problem: Problem | None) -> None:
        self.problem = problem
        kinds = (problem.states, problem.algebraics, problem.controls, problem.parameters) if problem else ()
        self._time_unit = problem.horizon.time_unit if problem else None
        self._units = {"duration": self._time_unit} | {each.name: each.unit for kind in kinds for each in kind}
        self.time = labelled("time", self._time_unit)
        self.best = max if problem and problem.objective and problem.objective.sense == "maximize" else min

    def __call__(self, name: str) -> str:
        return labelled(name, self._units.get(name))


def _sweep(label: _Labels, study: Sweep) -> StudyContents:
    cases = study.cases
    solved = [case for case in cases if case.objective is not None]
    results: Table = {"status": [case.status for case in cases], "objective": [case.objective for case in cases]}
    if len({case.duration for case in solved}) > 1 and "duration" not in study.axes:
        results["duration"] = [case.duration for case in cases]
    for part in ("chosen", "final"):
        for name in getattr(solved[0], part) if solved else ():
            results[f"{part} {name}"] = [getattr(case, part).get(name) for case in cases]
    along = max(study.axes, key=lambda name: len(study.axes[name]))
    groups: dict[str, list[int]] = {}
    for index, case in sorted(enumerate(cases), key=lambda pair: pair[1].values[along]):
        groups.setdefault(_values_text({x: y for x, y in case.values.items() if x != along}), []).append(index)
    shown = _spread(sorted(groups.items(), key=lambda pair: min(pair[1])))

    def panel(title: str) -> Panel:
        values = np.array(results[title], dtype=np.float64)
        x = np.array([case.values[along] for case in cases])
        lines = [Line(x[rows], values[rows], "marked", text, place) for place, (text, rows) in enumerate(shown)]
        return Panel(title, label(along), lines)

    facts = [("Cases", study.message)]
    if solved and label.problem:
        best = label.best(solved, key=lambda case: case.objective or 0.0)
        facts.append(("Best", f"{best.objective:.8g}, with {_values_text(best.values)}"))
    note = "A gap is a case without an optimum."
    note += f" These are {len(shown)} of {len(groups)} lines, and the table has all." * (len(shown) < len(groups))
    axes: Table = {f"varied {x}" if x in (*results, "message") else x: [y.values[x] for y in cases] for x in study.axes}
    return StudyContents(
        facts,
        axes | results | {"message": [case.message for case in cases]},
        {"The optimum": (note, [panel("objective")]), "What goes with it": ("", list(map(panel, list(results)[2:])))},
    )


def _tradeoff(label: _Labels, study: Tradeoff) -> StudyContents:
    points = study.points
    table: Table = {
        "point": list(range(1, len(points) + 1)),
        **{key: [getattr(point, key) for point in points] for key in ("objective", "second", "status")},
        "duration": [float(point.time[-1]) for point in points],
    }
    for name in (each.name for each in (label.problem.parameters if label.problem else ()) if each.optimize):
        table[f"chosen {name}"] = [point.parameters[name] for point in points]
    x, y = (np.array(table[key], dtype=np.float64) for key in ("second", "objective"))
    shown = _spread([(number, point) for number, point in enumerate(points, 1) if point.status == "optimal"])

    def profiles(name: str, part: str, style: Any) -> Panel:
        lines = []
        for place, (number, point) in enumerate(shown):
            values = getattr(point, part)[name]
            values = np.append(values, values[-1]) if style == "steps" else values
            lines.append(Line(point.time, values, style, f"point {number}", place))
        return Panel(label(name), label.time, lines)

    plans = [profiles(name, "controls", "steps") for name in points[0].controls]
    plans += [profiles(name, "states", "line") for name in points[0].states]
    more: Table = {
        "point": [number for number, point in enumerate(points, 1) for _ in point.time[1:]],
        "start time": [time for point in points for time in point.time[:-1].tolist()],
        "end time": [time for point in points for time in point.time[1:].tolist()],
        **{label(name): [y for point in points for y in point.controls[name].tolist()] for name in points[0].controls},
    }
    front = Panel("objective", study.goal, [Line(x, y, "points")])
    return StudyContents(
        [("Second goal", study.goal), ("Front", study.message)],
        table,
        {"The front": ("No plan is better than one of these in both goals.", [front]), "Its plans": ("", plans)},
        more=more,
    )


def _risk(label: _Labels, study: Risk) -> StudyContents:
    if study.any_breach is None or study.failed is None:
        return StudyContents([("Reason", study.message)], {}, {})
    chances = dict(sorted(study.breach.items(), key=lambda pair: -pair[1].chance))
    rows = {"any limit": study.any_breach, **chances, "the model fails": study.failed}
    uncertain = (f"{name} {each['mean']:.4g} ± {each['sd']:.2g}" for name, each in study.parameters.items())
    facts = [("Breach", f"{chance_text(study.any_breach)} of {study.draws:,} draws break a limit")]
    facts += [("Limits", _lines(f"{text}: {chance_text(x)}" for text, x in chances.items() if x.chance) or "all hold")]
    plots: dict[str, tuple[str, Sequence[Panel]]] = {}
    bands = []
    for name, band in study.bands.items():
        low, middle, high = band.values()
        states = (each for each in (label.problem.states if label.problem else ()) if each.name == name)
        levels = [bound for each in states for bound in (each.min, each.max) if np.isfinite(bound)]
        bands.append(Panel(label(name), label.time, [Line(study.time, middle, band=(low, high))], levels=levels))
    if spread := study.objective:
        facts.append(("Objective", f"{spread.mean:.6g} ± {spread.error:.2g} on average, with an sd of {spread.sd:.4g}"))
        facts.append(("Quantiles", ", ".join(f"{y:.6g} at {100 * float(x):g} %" for x, y in spread.quantiles.items())))
        nominal = [] if study.nominal_objective is None else [study.nominal_objective]
        facts += [("Nominal", f"{value:.8g}") for value in nominal]
        curve = Panel("share of the draws below", "objective", [Line(spread.values, spread.shares)], nominal)
        plots["The objective"] = "The dotted line is the objective under the nominal parameters.", [curve]
    plots["The run"] = "The line is the median, and the band holds 90 % of the draws at each time.", bands
    causes = sorted(study.sobol.items(), key=lambda pair: -pair[1].total)
    shares = [(name, x.total, _indices_text(x)) for name, x in causes]
    facts += [("Causes", _lines(f"{name}: {text}" for name, _, text in shares))] * bool(shares)
    breaches = [(text, x.chance, chance_text(x)) for text, x in rows.items() if x.chance or x is study.any_breach]
    return StudyContents(
        [*facts, ("Uncertain", _lines(uncertain))],
        {
            "limit": list(rows),
            **{key: [getattr(x, key) for x in rows.values()] for key in ("chance", "error", "worst")},
        },
        plots,
        {
            "The chance of a breach": ("At any time, between grid points too, with its standard error.", breaches),
            "The causes": ("The share of the objective's variance that each parameter has a part in.", shares),
        },
        {"time": study.time} | {f"{x} {share}": y for x, band in study.bands.items() for share, y in band.items()},
    )


def _design(label: _Labels, study: Design) -> StudyContents:
    def error_text(name: str, errors: Mapping[str, float | None]) -> str:
        return "not determined" if (error := errors[name]) is None else f"± {error:.3g}"

    errors = []
    for name, error in study.std_error.items():
        text = f"{error_text(name, study.std_error)}; plain run {error_text(name, study.plain_std_error)}"
        text += f"; so far {error_text(name, study.earlier_std_error)}" * (study.earlier_std_error[name] is not None)
        share = 1.0 if error is None else error / (abs(study.parameters[name]) or 1.0)
        errors.append((f"{name} = {study.parameters[name]:.4g}", share, text))
    times, counts = np.unique([float(f"{time:.4g}") for time in study.sample_times], return_counts=True)
    samples = ", ".join(
        f"{time:g}" + f" ({count} times)" * (count > 1) for time, count in zip(times, counts.tolist(), strict=True)
    )
    facts = [("Samples", study.message), ("At", f"{label.time} {samples}")]
    facts.append(("Errors", _lines(f"{name} {text}" for name, _, text in errors)))
    chosen = (x for x in (label.problem.parameters if label.problem else ()) if x.optimize)
    for title, texts in (
        ("Chosen", [f"{x.name} = {study.parameters[x.name]:.6g}" for x in chosen if x.name not in study.std_error]),
        ("Phases", [f"{x.name} from {x.start:.6g} to {x.end:.6g}" for x in study.phases]),
    ):
        facts += [(title, _lines(texts))] * bool(texts)
    panels = []
    for name in dict.fromkeys([*study.expected, *study.states]):
        lines = [Line(study.time, study.states[name])] if name in study.states else []
        lines += [Line(study.sample_times, study.expected[name], "points", colour=1)] if name in study.expected else []
        panels.append(Panel(label(name), label.time, lines))
    feeds = [
        Panel(label(name), label.time, [Line(study.time, np.append(y, y[-1]), "steps", colour=1)], times.tolist())
        for name, y in study.controls.items()
    ]
    note = "Each bar is the standard error as a share of the value. A plain run has the guesses, and even sampling."
    return StudyContents(
        facts,
        {"sample": list(range(1, len(study.sample_times) + 1)), "time": study.sample_times}
        | {f"expected {name}": values for name, values in study.expected.items()},
        {"The run": ("Points and dotted lines are the samples.", [*feeds, *panels])},
        {"The errors to expect": (note, errors)},
    )


def chance_text(chance: Chance) -> str:
    return f"{100 * chance.chance:.3g} % ± {100 * chance.error:.2g}"


def _values_text(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def _indices_text(indices: SobolIndices) -> str:
    if indices.first > indices.total and indices.first_error is None:
        return f"{indices.first:.3f} with what is correlated with it, {indices.total:.3f} that no other explains"
    return f"{indices.first:.3f} alone, {indices.total:.3f} in all"


def _lines(lines: Iterable[str]) -> str:
    lines = list(lines)
    more = len(lines) - _MOST_LISTED
    return "\n".join(lines[:_MOST_LISTED] + [f"and {more} more"] * (more > 0))


def _spread(items: list[Any]) -> list[Any]:
    """As many of the items as a plot can show, evenly spaced."""
    return [items[index] for index in np.linspace(0, len(items) - 1, min(len(items), _MOST_LINES)).round().astype(int)]


_CONTENTS: dict[str, Callable[[_Labels, Any], StudyContents]] = {
    "sweep": _sweep,
    "tradeoff": _tradeoff,
    "risk": _risk,
    "design": _design,
}
