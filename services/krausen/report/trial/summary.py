"""A trial in a few labelled lines, the same for the terminal and the report."""

import numpy as np

from krausen.base.messages import counted, listed
from krausen.control.simulation.trial import Trial
from krausen.dynamics.simulation.violations import WARNING_THRESHOLD
from krausen.problem.model import Problem
from krausen.report.result.instructions import final_states
from krausen.report.result.summary import Facts, goal, lines_of, unmet_text

_ESTIMATORS = {
    "none": "measurements taken as they are",
    "ekf": "extended Kalman filter",
    "mhe": "moving horizon estimation",
}


def trial_facts(problem: Problem, trial: Trial) -> Facts:
    result = trial.result
    unit = problem.horizon.time_unit
    chosen = [f"{name} = {value:.6g}" for name, value in trial.moves[-1].constants.items() if name in result.parameters]
    told = [f"{move.time:.6g} {unit}: {sentence}" for move in trial.moves for sentence in move.instructions]
    facts = [
        ("Objective", "" if result.objective is None else f"{result.objective:.8g} ({goal(problem)})"),
        ("Unchanged plan", _open_loop_text(trial)),
        ("At the end", f"t = {result.time[-1]:.6g} {unit}, {final_states(problem, result)}"),
        ("Controller", _controller_text(trial)),
        ("Plant", lines_of(_plant_lines(problem, trial)) or "the model itself"),
        ("Estimated", lines_of(_estimate_lines(problem, trial))),
        ("Chosen", lines_of(chosen)),
        ("Recipe", lines_of(told)),
        ("Soft limits", lines_of([f"{each.constraint}: {unmet_text(each, unit)}" for each in result.softened])),
        ("Steps", _steps_text(trial)),
    ]
    return [(label, text) for label, text in facts if text]


def true_values(problem: Problem, trial: Trial, name: str) -> list[tuple[float, float]]:
    """The times from which the plant's parameter had each of its values."""
    stated = next(each.value for each in problem.parameters if each.name == name)
    changes = {upset.time: upset.number for upset in trial.plant.upsets if upset.name == name}
    return sorted({0.0: trial.plant.parameters.get(name, stated), **changes}.items())


def _open_loop_text(trial: Trial) -> str:
    run = trial.open_loop
    if run is None:
        return "would not have reached the end"
    broken = [
        f"{each.constraint} by {each.miss:.3g}"
        for each in run.violations
        if each.at_grid_points and each.relative > WARNING_THRESHOLD
    ]
    return f"would have given {run.objective:.8g}" + (f", and broken {listed(broken, 4)}" if broken else "")


def _controller_text(trial: Trial) -> str:
    settings = trial.settings
    reach = f"on a window of {counted(settings.window, 'step')}" if settings.window else "to the end of the batch"
    seen = "every state" if settings.measure is None else listed(settings.measure) or "nothing"
    return f"{settings.mode}, {reach}; sees {seen}; {_ESTIMATORS[settings.estimator]}"


def _plant_lines(problem: Problem, trial: Trial) -> list[str]:
    plant = trial.plant
    unit = problem.horizon.time_unit
    return [
        *(f"{name} = {value:.6g}" for name, value in plant.parameters.items()),
        *(f"at {upset.time:.6g} {unit}, {upset.name} becomes {upset.value}" for upset in plant.upsets),
        *(f"{name} has noise of {value:.6g}" for name, value in plant.noise.items()),
        *(f"{name} is measured every {value:.6g} {unit}" for name, value in plant.every.items()),
        *(f"{name} arrives {value:.6g} {unit} late" for name, value in plant.delay.items()),
    ]


def _estimate_lines(problem: Problem, trial: Trial) -> list[str]:
    last = trial.moves[-1].estimate
    return [
        f"{name} = {value:.6g} ± {last.std_errors[name]:.2g}, truly {true_values(problem, trial, name)[-1][1]:.6g}"
        for name, value in last.parameters.items()
    ]


def _steps_text(trial: Trial) -> str:
    steps = trial.steps
    latencies = [move.latency_s for move in steps]
    counts = {
        "with a new reference": sum(move.new_reference for move in steps),
        "softened": sum(move.status == "softened" for move in steps),
        "fell back": sum(move.status == "fallback" for move in steps),
    }
    kinds = "".join(f", {count} {kind}" for kind, count in counts.items() if count)
    speed = f"median {_span(float(np.median(latencies)))}, longest {_span(max(latencies))}"
    return f"{len(steps)}{kinds}; {speed}, after {_span(trial.result.timings.setup_s)} for the first plan"


def _span(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1e3 * seconds:.3g} ms"
    return f"{seconds:.3g} s" if seconds < 100 else f"{seconds:.0f} s"
