"""The fitted file: the problem's own text with a fit's values in it, and comments on how sure they are."""

import re

from krausen.base.errors import InputError
from krausen.base.messages import number_text
from krausen.estimate.fitting.result import Fit, ParameterEstimate
from krausen.problem.file.edit import edit_source, parameter_edits
from krausen.problem.model import Problem
from krausen.problem.reader import loads

# More than any fit knows of one value, since correlated ones may cancel in a rate.
_DIGITS = 9
_MARK = "# fit: "
_LAYOUT_LOST = "A changed value was shared through a YAML anchor, so this file is written out without its comments."


def fitted_problem(problem: Problem, fit: Fit) -> Problem:
    """The problem with the fit's values and scenarios. Its `source` is the file's new text, with comments kept."""
    if fit.status != "optimal":
        raise InputError(f"this fit did not converge, so its values are not to be used. {fit.message}")
    return loads(fitted_text(problem, fit), problem.origin)


def fitted_text(problem: Problem, fit: Fit) -> str:
    """The file's new text. Values that were overridden are written too, and a single run's initial values."""
    if not problem.source:
        raise InputError("this problem was not read from text, so there is no file to put the values in.")
    original = loads(problem.source, problem.origin)
    changed = {
        new.name: new.value for new, old in zip(problem.parameters, original.parameters, strict=True) if new != old
    }
    bounds = {each.name: (each.min, each.max) for kind in (problem.parameters, problem.states) for each in kind}

    def short(name: str, value: float) -> float:
        rounded = float(f"{value:.{_DIGITS}g}")
        return rounded if bounds[name][0] <= rounded <= bounds[name][1] else value

    found = changed | fit.fixed | {name: short(name, x) for name, x in fit.values.items() if name not in fit.fixed}
    values = parameter_edits(problem.source, {name: number_text(value) for name, value in found.items()})
    runs = [run for run in fit.runs if not run.validation]
    if len(runs) == 1:
        for state in original.states:
            start = runs[0].initial[state.name]
            if start != state.initial and not state.initial_expression:
                values["model", "states", state.name, "initial"] = number_text(short(state.name, start))
    draws = {case: {name: short(name, value) for name, value in row.items()} for case, row in fit.scenarios.items()}
    cases = {"scenarios": {"cases": {"fitted": {}, **draws}}} if draws else {}
    text, kept = edit_source(re.sub(rf"\A({_MARK}.*\n)+", "", problem.source), values, cases)
    # JSON has no comments.
    if kept and text.lstrip().startswith("{"):
        return text
    lines = [f"{name} {_certainty(estimate)}" for name, estimate in fit.parameters.items()]
    for name in runs[0].parameters if runs else ():
        own = [run.parameters[name].value for run in runs]
        lines.append(f"{name} is the mean of the runs' own values, from {min(own):.4g} to {max(own):.4g}")
    lines.append(fit.goodness.message)
    if not kept:
        lines.append(_LAYOUT_LOST)
    return "".join(f"{_MARK}{' '.join(line.split())}\n" for line in lines) + text


def _certainty(estimate: ParameterEstimate) -> str:
    if estimate.std_error is None:
        return "is not determined by the data"
    return f"has a standard error of {estimate.std_error:.2g}" + (", and is on its bound" if estimate.on_bound else "")
