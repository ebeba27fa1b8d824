"""The result that a user reads, built from what the search found: profiles by name, a message and warnings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.lowering.conserved import without_amounts
from krausen.optimize.analysis.active_set import active_limits
from krausen.optimize.analysis.infeasibility import (
    infeasible_message,
    model_failure,
    softened_constraints,
    unmet_constraints,
    violated_at_start,
)
from krausen.optimize.analysis.sensitivities import parameter_sensitivities
from krausen.optimize.analysis.verification import AGREEMENT, Verification
from krausen.optimize.interior_point.convergence import Termination
from krausen.optimize.multistart.advice import advice
from krausen.optimize.multistart.refinement import HOLDS
from krausen.optimize.multistart.selection import cost_of, distinct_optima, is_ahead, same_optimum
from krausen.optimize.nlp.start import StartResult
from krausen.optimize.nlp.trajectory import (
    NamedTrajectory,
    outputs_and_events,
    scenario_objectives,
    shown_points,
    trajectories_of,
    trajectory_of,
)
from krausen.optimize.options import SearchOptions
from krausen.optimize.registry import ALGORITHMS
from krausen.optimize.result import Replay, Result, ScenarioRun, Series, Start, Timings, UnmetConstraint

if TYPE_CHECKING:
    from krausen.dynamics.simulation.peaks import Peak

# Starts that end further apart than this found different optima.
_NOTABLE_SPREAD = 1e-3
# Under a scheme that the user chose, a state may be this far from its replay without a warning.
_NOTABLE_STATE_ERROR = 1e-2


@dataclass(frozen=True, eq=False)
class MultistartResult:
    """What a search found: the best result, and those of all its starts."""

    best: StartResult
    starts: list[StartResult]
    shapes: Sequence[str] = ()
    # The objectives of optima that the replay showed to be errors of the scheme.
    artefacts: Sequence[float] = ()
    replay: Verification | None = None


def build_result(found: MultistartResult, options: SearchOptions, timings: Timings) -> Result:
    """The result of a solve."""
    best = found.best
    grid = found.best.grid
    problem = found.best.grid.problem
    run = trajectory_of(grid, best.points)
    optimal = best.status == "optimal"
    softened = softened_constraints(grid, best.points) if optimal else ()
    unmet = _unmet(found)
    objectives = [result.objective for result in found.starts if result.status == "optimal"]
    spread = spread_of(objectives, best) if optimal else None
    outputs, events = outputs_and_events(grid, best.points)
    return Result(
        name=problem.name,
        status=best.status,
        message=_message(found, unmet, options),
        objective=best.objective if optimal else None,
        time=run.time,
        states=_states(best, run),
        costates=costates_at(best, shown_points(grid)),
        controls=_series([control.name for control in problem.controls], run.controls[:-1]),
        algorithm=best.algorithm,
        iterations=len(best.history),
        slices=options.slices if ALGORITHMS[best.algorithm].sliced else 1,
        method=grid.scheme.method,
        substeps=grid.scheme.substeps,
        parameters={each.name: run.chosen.get(each.name, each.value) for each in problem.parameters},
        binding=active_limits(best, run.time[-1]) if optimal else (),
        unmet=unmet,
        starts=tuple(map(_start, found.shapes, found.starts)),
        spread=spread,
        history=best.history,
        replay=_replay_figures(found.replay) if options.replay else None,
        timings=timings,
        warnings=(*_search_warnings(found, options, objectives, spread), *_replay_warnings(found)),
        algebraics=_series([algebraic.name for algebraic in problem.algebraics], run.algebraics),
        softened=softened,
        scenarios=_scenario_runs(best),
        sensitivities=parameter_sensitivities(best),
        optima=len(distinct_optima(found.starts)),
        starts_at_best=sum(each.status == "optimal" and same_optimum(each, best) for each in found.starts),
        outputs=outputs,
        events=events,
    )


def spread_of(objectives: Sequence[float], best: StartResult) -> float | None:
    size = max(abs(best.objective), 1e-4 * best.grid.scales.objective)
    return (max(objectives) - min(objectives)) / size if objectives else None


def _states(result: StartResult, run: NamedTrajectory) -> Series:
    stated = result.grid.problem.states
    values = run.states
    if result.status == "optimal" and not any(state.amount for state in stated):
        # The solver may use a leeway of a billionth, which users need not see, unless hiding it upsets a balance.
        values = np.clip(values, [state.min for state in stated], [state.max for state in stated])
    return _series([state.name for state in stated], values)


def costates_at(result: StartResult, points: slice | NDArray[np.intp]) -> Series:
    """The costates by name. With scenarios they are summed over the copies, and a conserved state's is its amount's."""
    grid = result.grid
    core = result.grid.layout.core
    names = [state.name for state in core.problem.states]
    columns = dict(zip(names, result.costates[points, -len(names) :].T, strict=True))
    costates = {}
    for state, lowered in zip(grid.problem.states, without_amounts(grid.problem).states, strict=True):
        copies = {scenario.copies.get(lowered.name, lowered.name) for scenario in core.scenarios} or {lowered.name}
        costates[state.name] = np.sum([columns[name] for name in sorted(copies)], axis=0)
    return costates


def _scenario_runs(result: StartResult) -> tuple[ScenarioRun, ...]:
    grid = result.grid
    found = scenario_objectives(grid, result.points), trajectories_of(grid, result.points)
    return tuple(
        ScenarioRun(scenario.name, objective if result.status == "optimal" else None, _states(result, run))
        for scenario, objective, run in zip(grid.layout.core.scenarios, *found, strict=False)
    )


def _start(shape: str, result: StartResult) -> Start:
    return Start(shape, result.status, result.objective if result.status == "optimal" else None, len(result.history))


def _unmet(found: MultistartResult) -> tuple[UnmetConstraint, ...]:
    """The limits that an infeasible answer breaks on its grid, or that the replay of an unconfirmed one misses."""
    best = found.best
    if best.status == "infeasible":
        return violated_at_start(best.grid) or unmet_constraints(best.grid, best.points)
    return missed_limits(found.replay.peaks if found.replay else ())


def missed_limits(peaks: "Sequence[Peak]") -> tuple[UnmetConstraint, ...]:
    """The worst peak of each limit that a replay does not keep."""
    worst: dict[str, UnmetConstraint] = {}
    for peak in sorted(peaks, key=lambda peak: -peak.relative):
        if peak.relative > HOLDS:
            worst.setdefault(peak.constraint, UnmetConstraint(peak.constraint, peak.time, peak.reached, peak.miss))
    return tuple(worst.values())


def _series(names: list[str], table: Floats) -> Series:
    return dict(zip(names, np.ascontiguousarray(table.T), strict=True))


def _message(found: MultistartResult, unmet: tuple[UnmetConstraint, ...], options: SearchOptions) -> str:
    best = found.best
    if best.status == "optimal":
        return f"{best.algorithm} found a local optimum in {len(best.history)} iterations."
    if best.status == "infeasible":
        if not found.starts:
            broken = "; ".join(f"{item.constraint} (it starts at {item.reached:.6g})" for item in unmet)
            return f"The initial state already breaks {broken}. Change the initial values or the constraint."
        return infeasible_message(unmet, best.grid.problem.horizon.time_unit, len(found.starts))
    remedy = advice(best.reason, best.grid.problem, options)
    if best.reason is Termination.UNCONFIRMED and found.replay:
        return f"An optimum was found, but {best.reason}: {_objection(found.replay, unmet)} {remedy}"
    # A search cannot step to where an equation has no root, so it stalls before that, with nothing amiss to show.
    error = model_failure(best.grid, best.points) if best.grid.layout.problem.algebraics else None
    if error:
        remedy = f"Under them, {error.reason}"
    return f"No start converged: {best.reason}. The profiles are only where the search stopped. {remedy}"


def _objection(replay: Verification, unmet: tuple[UnmetConstraint, ...]) -> str:
    if replay.simulation is None:
        return replay.failure
    if unmet:
        return "; ".join(f"{each.constraint} reaches {each.reached:.6g} at t = {each.time:.6g}" for each in unmet) + "."
    return f"it differs by {100 * replay.error:.3g} %."


def _replay_figures(replay: Verification | None) -> Replay | None:
    if replay is None:
        return None
    if replay.simulation is None:
        return Replay(None, None)
    return Replay(replay.objective, replay.simulation.max_violation, replay.stepwise)


def _search_warnings(
    found: MultistartResult, options: SearchOptions, objectives: list[float], spread: float | None
) -> Iterator[str]:
    if found.best.algorithm != options.algorithm and found.best.status == "optimal":
        name = "IPOPT" if found.best.algorithm == "ipopt" else found.best.algorithm
        between = " that keeps the limits between grid points" if found.best.grid.inner else ""
        yield f"{options.algorithm} found no optimum{between}, so {name} answered."
    if found.artefacts:
        yield (
            f"An optimum of {found.artefacts[0]:.7g} was set aside: an adaptive integrator shows that it "
            "comes from the error of the fixed steps, and not from the model."
        )
    leads = [each for each in found.starts if found.best.status == "optimal" and is_ahead(each, found.best)]
    if leads:
        yield (
            f"A start ran out of iterations at {min(leads, key=cost_of).objective:.4g}, which is better than this "
            "optimum. More starts may find a better one: with --starts, each gets all its iterations."
        )
    yield from spread_warnings(objectives, spread, found.best)


def spread_warnings(objectives: Sequence[float], spread: float | None, answer: StartResult) -> Iterator[str]:
    if spread and spread > _NOTABLE_SPREAD:
        maximising = answer.grid.objective_weight < 0
        best = max(objectives) if maximising else min(objectives)
        if sum(math.isclose(objective, best, rel_tol=_NOTABLE_SPREAD) for objective in objectives) == 1:
            yield (
                f"The starts ended between {min(objectives):.6g} and {max(objectives):.6g}, and only one found the "
                "best. More starts may find a better optimum."
            )


def _replay_warnings(found: MultistartResult) -> Iterator[str]:
    best = found.best
    replay = found.replay
    if replay is None or best.status != "optimal":
        return
    if replay.stepwise:
        yield (
            "This plan cannot be run open loop: the model is unstable along it, and the least error grows. "
            "It was checked step by step, and needs feedback, such as `krausen control` gives."
        )
    if replay.simulation is None:
        yield f"An adaptive integrator could not run these controls to the end: {replay.failure}"
        return
    auto = best.grid.problem.horizon.method == "auto"
    remedy = "No finer scheme closed the gap." if auto else "Use `method: auto`, or more substeps."
    if replay.objective_error > AGREEMENT:
        yield (
            f"An adaptive integrator gives these controls an objective of {replay.objective:.7g}, not "
            f"{best.objective:.7g}. {remedy}"
        )
    elif replay.state_error > (AGREEMENT if auto else _NOTABLE_STATE_ERROR):
        yield f"Under an adaptive integrator, a state differs by {100 * replay.state_error:.3g} % of its size. {remedy}"
    yield from (f"Replay: {warning}" for warning in replay.simulation.warnings)
