"""A *trial*: one closed-loop simulation, with what the plant did and a verdict on the whole run."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from krausen.base.serialization import plain
from krausen.control.move import Move, Plan
from krausen.control.mpc.controller import Controller
from krausen.control.settings import ControlSettings, checked_settings
from krausen.control.simulation.closed_loop import ControllerLike, close_loop
from krausen.control.simulation.simulated_plant import PlantSettings, SimulatedPlant, check_plant
from krausen.control.simulation.verdict import TrialVerdict, as_unmet, checked_tolerance, harm_warnings, verdict_of
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.simulation.simulate import Simulation
from krausen.estimate.state.records import Measurement
from krausen.optimize.result import Replay, Result, Timings, result_to_dict
from krausen.problem.model import Problem


@dataclass(frozen=True, eq=False)
class Trial:
    """A finished trial.

    `result` is what the plant did. There is a move for each of its grid points, the last included.
    """

    result: Result
    settings: ControlSettings
    plant: PlantSettings
    first_plan: Plan
    # The plant under the first plan, unchanged. None if it would not have reached the end.
    open_loop: Simulation | None
    moves: tuple[Move, ...]
    readings: tuple[Measurement, ...]

    @property
    def steps(self) -> list[Move]:
        """The moves that the plant was run by."""
        return [move for move in self.moves if move.status != "finished"]


def run_trial(
    problem: Problem,
    settings: ControlSettings,
    plant_settings: PlantSettings,
    tolerance: float | None = None,
    progress: Callable[[Move], None] | None = None,
    make_controller: Callable[[Problem, ControlSettings], ControllerLike] = Controller,
    loop: Callable[[ControllerLike, SimulatedPlant], Iterable[Move]] = close_loop,
) -> Trial:
    """Run a controller on a simulated plant to the end of the batch.

    `tolerance` is the share of its size by which the plant may violate a hard constraint in a run that counts as
    optimal. `make_controller` may give a session on the services, and `loop` may keep a record.
    """
    began = time.perf_counter()
    tolerance = checked_tolerance(tolerance)
    # A mistake in the noise should be called that, and not one in the sigma that is taken from it.
    checked_settings(problem, replace(settings, sigma={}))
    check_plant(problem, plant_settings)
    settings = checked_settings(problem, settings)
    controller = make_controller(problem, settings)
    first = controller.first_plan
    plant = SimulatedPlant(problem, plant_settings, first)
    setup_s = time.perf_counter() - began
    moves: list[Move] = []
    breakdown = None
    try:
        for move in loop(controller, plant):
            if progress:
                progress(move)
            moves.append(_trimmed(move))
    except RateError as error:
        # Without one whole interval there is no run to report.
        if len(moves) < 2:
            raise
        breakdown = error.reason
    run = plant.finish()
    verdict = verdict_of(problem, run, moves, breakdown, tolerance)
    try:
        open_loop = plant.open_loop(first)
    except RateError as error:
        open_loop = None
        verdict.warnings.append(f"Under the unchanged first plan, the plant would not reach the end: {error.reason}")
    if open_loop and not breakdown:
        verdict.warnings.extend(harm_warnings(problem, run, open_loop))
    timings = Timings(setup_s, sum(move.latency_s for move in moves))
    result = _result(problem, controller, run, moves, verdict, timings)
    if breakdown:
        result = replace(result, objective=None, replay=Replay(None, None))
    return Trial(
        result=result,
        settings=settings,
        plant=plant_settings,
        first_plan=first,
        open_loop=open_loop,
        moves=tuple(moves),
        readings=tuple(plant.readings),
    )


def _trimmed(move: Move) -> Move:
    """Only the present point of its plan, since all the plans together grow with the square of the steps."""
    plan = move.plan
    nearest = int(np.abs(plan.time - move.time).argmin())
    point = slice(nearest, nearest + 1)
    costates = {name: values[point].copy() for name, values in plan.costates.items()}
    trimmed = Plan(plan.time[point].copy(), states={}, costates=costates, controls={}, constants=plan.constants)
    return replace(move, plan=trimmed)


def _result(
    problem: Problem,
    controller: ControllerLike,
    run: Simulation,
    moves: Sequence[Move],
    verdict: TrialVerdict,
    timings: Timings,
) -> Result:
    method, substeps = controller.scheme
    stated = problem.horizon
    warnings = verdict.warnings
    if stated.method != "auto" and (method, substeps) != (stated.method, stated.substeps):
        warnings = [*warnings, f"The file's method, {stated.method}, is more than 1 % off, so {method} was used."]
    return Result(
        name=problem.name,
        status=verdict.status,
        message=verdict.message,
        objective=run.objective,
        time=run.time,
        states=run.states,
        costates={name: np.array([move.plan.costates[name].item() for move in moves]) for name in run.states},
        controls=run.controls,
        algorithm="newton",
        iterations=sum(move.iterations for move in moves),
        slices=1,
        method=method,
        substeps=substeps,
        parameters={each.name: each.value for each in problem.parameters}
        | {each.name: moves[-1].constants[each.name] for each in problem.parameters if each.optimize}
        | moves[-1].estimate.parameters,
        binding=(),
        unmet=verdict.unmet,
        starts=(),
        spread=None,
        history=(),
        replay=Replay(run.objective, run.max_violation),
        timings=timings,
        warnings=tuple(warnings),
        algebraics=run.algebraics,
        softened=as_unmet(run.softened),
        outputs=run.outputs,
        phases=run.phases,
        events=run.events,
    )


def trial_to_dict(trial: Trial) -> dict[str, Any]:
    """The JSON of a trial: that of a result, with more keys."""
    moves = trial.moves
    open_loop = trial.open_loop
    estimates = {
        part: {
            name: [getattr(move.estimate, part).get(name, math.nan) for move in moves]
            for name in getattr(moves[-1].estimate, part)
        }
        for part in ("states", "parameters", "std_errors")
    }
    keys = ("status", "message", "new_reference", "missed_deadline", "iterations", "latency_s")
    more = {
        "settings": trial.settings,
        "plant": trial.plant,
        "first_plan": trial.first_plan,
        "open_loop": open_loop
        and {key: getattr(open_loop, key) for key in ("objective", "max_violation", "time", "states")},
        "estimates": estimates,
        "moves": {key: [getattr(move, key) for move in trial.steps] for key in keys},
        "measurements": trial.readings,
        "rejected": [each for move in moves for each in move.estimate.rejected],
    }
    return {**result_to_dict(trial.result), **plain(more)}
