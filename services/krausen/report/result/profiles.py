"""The sections of the report that plot a run over time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from krausen.base.messages import listed
from krausen.base.typing import Floats
from krausen.dynamics.numeric import evaluate, input_values
from krausen.dynamics.simulation.simulate import Simulation
from krausen.optimize.result import Result
from krausen.problem.model import Control, Input, Problem, State
from krausen.report.formats import html
from krausen.report.formats.plots import LIMIT_COLOUR, Curve, Plot, draw
from krausen.report.result.instructions import occurrences, set_points, shortened
from krausen.report.result.traces import Traces, traces_of

_CONTROL_COLOUR = "#b86a00"
_STATE_COLOUR = "#1f66b0"
_OUTPUT_COLOUR = "#1e7a5a"
_COSTATE_COLOUR = "#6d4aa8"
_INPUT_COLOUR = "#5a6470"
_MOST_PLOTS_A_SECTION = 60
_MOST_CURVES = 30
_MOST_MARKS = 100


def profiles(problem: Problem, run: Result | Simulation) -> list[str]:
    """The sections on controls, named expressions, limits, states, algebraic states and inputs."""
    most = _MOST_PLOTS_A_SECTION
    traces = traces_of(problem, run)
    marks = sorted({time for time, _, _ in occurrences(problem, run)})
    marks = marks if len(marks) <= _MOST_MARKS else []
    bands = [(each.start, each.end) for each in run.phases[1::2]]

    def traced(values: Floats, colour: str) -> Plot:
        return Plot(traces.time, values, colour, marks=marks, bands=bands)

    controls = []
    for control in problem.controls[:most]:
        values = set_points(control, run.controls[control.name])
        controls.append(_profile(problem, control, replace(traced(values, _CONTROL_COLOUR), x=run.time, held=True)))
    outputs = [
        _figure(problem, each.name, None, shortened(each.expression.text), traced(values, _OUTPUT_COLOUR))
        for each in problem.definitions[:most]
        if np.isfinite(values := traces.values[each.name]).any()
    ]
    others = run.scenarios[1 : 1 + _MOST_CURVES]
    states = []
    for state in problem.states[:most]:
        plot = traced(traces.values[state.name], _STATE_COLOUR)
        if others:
            # A scenario of a recipe's simulation has times of its own.
            curves = [np.interp(run.time, getattr(x, "time", run.time), x.states[state.name]) for x in others]
            plot = replace(plot, x=run.time, y=run.states[state.name], others=curves)
        elif not (run.events or run.phases):
            plot = replace(plot, x=run.time, y=run.states[state.name])
        states.append(_profile(problem, state, plot))
    algebraics = [
        _figure(problem, each.name, each.unit, "", traced(traces.values[each.name], _STATE_COLOUR))
        for each in problem.algebraics[:most]
    ]
    inputs = [_figure(problem, item.name, item.unit, "", _table(item, run.time[-1])) for item in problem.inputs[:most]]
    limits = list(islice(_limit_figures(problem, traces, traced), most))
    key = " Dotted lines mark events." if marks else ""
    key += f" Shading marks {listed(each.name for each in run.phases[1::2])}, in every plot." if bands else ""
    control_note = "Each value holds for one step. Dashed lines are bounds." + key + _left_out(len(problem.controls))
    state_note = "" if controls else key
    if others:
        state_note += f" The strong line is the scenario {run.scenarios[0].name}, and the faint ones are others."
    return [
        html.section("Controls", control_note, html.grid(controls)),
        html.section("Outputs", "The named expressions." + _left_out(len(problem.definitions)), html.grid(outputs)),
        html.section("Limits", "The dashed line is the limit, where it holds.", html.grid(limits)),
        html.section("States", (state_note + _left_out(len(problem.states))).strip(), html.grid(states)),
        html.section("Algebraic states", _left_out(len(problem.algebraics)), html.grid(algebraics)),
        html.section("Inputs", "", html.grid(inputs)),
    ]


def _limit_figures(problem: Problem, traces: Traces, traced: Callable[[Floats, str], Plot]) -> Iterator[str]:
    """Each constraint's quantity, which is the side that varies more, against its other side."""
    time = traces.time
    places = [(limit, np.ones(len(time), dtype=bool), "") for limit in problem.path_constraints]
    places += [
        (limit, traces.phases == index, f"in {phase.name}")
        for index, phase in enumerate(problem.phases)
        for limit in phase.constraints
    ]
    instants = [(each.constraint, each.time, "") for each in problem.timed_limits]
    instants += [(limit, time[-1], "at the end") for limit in problem.final_constraints]
    for limit, at, remark in instants:
        places.append((limit, np.arange(len(time)) == np.searchsorted(time, at, side="right") - 1, remark))
    for limit, where, remark in places:
        sides = [np.broadcast_to(evaluate(side, traces.values), time.shape) for side in (limit.left, limit.right)]
        if not where.any() or not np.isfinite(sides[0][where] - sides[1][where]).any():
            continue
        bound, quantity = sorted([sides[1], sides[0]], key=lambda side: np.ptp(side[np.isfinite(side)]))
        gaps = (sides[0] - sides[1])[where] * (-1 if limit.relation == ">=" else 1)
        nearest = quantity[where][np.nanargmax(np.abs(gaps) if limit.relation == "==" else gaps)]
        curve = Curve(time[where], bound[where], LIMIT_COLOUR, "dashed" if where.sum() > 1 else "target")
        # Outside its phase the quantity may be far larger, and would flatten what matters.
        plot = traced(np.where(where, quantity, np.nan) if where.sum() > 1 else quantity, _STATE_COLOUR)
        remarks = [remark, "soft" if limit.penalty else "", f"reaches {nearest:.3g}"]
        yield _figure(problem, limit.text, None, " · ".join(filter(None, remarks)), replace(plot, curves=[curve]))


def _profile(problem: Problem, variable: State | Control, plot: Plot) -> str:
    bounds = {side: bound for side, bound in (("≥", variable.min), ("≤", variable.max)) if math.isfinite(bound)}
    if len(bounds) == 2:
        remarks = [f"allowed {variable.min:.6g} to {variable.max:.6g}"]
    else:
        remarks = [f"allowed {side} {bound:.6g}" for side, bound in bounds.items()]
    if isinstance(variable, State):
        remarks.append(f"ends at {plot.y[-1]:.5g}")
    plot = replace(plot, limits=tuple(bounds.values()))
    return _figure(problem, variable.name, variable.unit, " · ".join(remarks), plot)


def _figure(problem: Problem, name: str, unit: str | None, remark: str, plot: Plot) -> str:
    return html.figure(name, unit, remark, draw(plot, name), _time_axis(problem))


def _table(table: Input, duration: float) -> Plot:
    time = np.unique(np.clip([0.0, *table.times, duration], 0, duration))
    held = table.interpolation == "step"
    return Plot(time, input_values(table, time[:-1] if held else time), _INPUT_COLOUR, held=held)


def costates(problem: Problem, result: Result) -> str:
    figures = [
        html.figure(
            state.name,
            f"objective per {state.unit or 'unit'}",
            "",
            draw(Plot(result.time, result.costates[state.name], _COSTATE_COLOUR), f"costate {state.name}"),
            _time_axis(problem),
        )
        for state in problem.states[:_MOST_PLOTS_A_SECTION]
        if state.name in result.costates
    ]
    note = "How much the objective would change if one unit of a state were added at that time."
    return html.section("Costates", note + _left_out(len(problem.states)), html.grid(figures))


def _time_axis(problem: Problem) -> str:
    return f"time ({problem.horizon.time_unit})"


def _left_out(count: int) -> str:
    if count <= _MOST_PLOTS_A_SECTION:
        return ""
    return f" The first {_MOST_PLOTS_A_SECTION} of {count} are drawn; the JSON file has them all."
