"""The result of a recipe's solve. Its profiles are those of the replay, and its prices those of the staging."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.recipes.staging import CLOCK
from krausen.dynamics.simulation.simulate import Simulation
from krausen.optimize.analysis.active_set import active_limits
from krausen.optimize.analysis.infeasibility import infeasible_message, unmet_constraints
from krausen.optimize.analysis.sensitivities import parameter_sensitivities
from krausen.optimize.interior_point.convergence import Termination
from krausen.optimize.multistart.advice import advice
from krausen.optimize.multistart.build_result import costates_at, missed_limits, spread_of, spread_warnings
from krausen.optimize.multistart.selection import distinct_optima, is_better, same_optimum
from krausen.optimize.nlp.start import StartResult
from krausen.optimize.options import SearchOptions
from krausen.optimize.recipes.descent import SCHEME, Answer
from krausen.optimize.recipes.refinement import Checked
from krausen.optimize.registry import ALGORITHMS
from krausen.optimize.result import BindingLimit, Replay, Result, ScenarioRun, Start, Timings, UnmetConstraint
from krausen.problem.model import Problem


def recipe_result(
    problem: Problem,
    options: SearchOptions,
    check: Checked,
    starts: Sequence[tuple[str, StartResult, int]],
    timings: Timings,
) -> Result:
    """Each of `starts` has its shape, how it ended and its iterations."""
    answer = check.answer
    best = answer.result
    optimal = best.status == "optimal"
    run = check.simulation or _as_solved(problem, answer)
    # A start that looks better was not borne out.
    results = [replace(x, status="not_converged") if is_better(x, best) else x for _, x, _ in starts]
    objectives = [each.objective for each in results if each.status == "optimal"]
    spread = spread_of(objectives, best) if optimal else None
    unmet = _unmet(check)
    departing = np.flatnonzero([not (each.is_arrival or each.jump) for each in answer.staging.points])
    costates = costates_at(best, departing)
    return Result(
        name=problem.name,
        status=best.status,
        message=_message(problem, options, check, unmet, len(starts)),
        objective=best.objective if optimal else None,
        time=run.time,
        states=run.states,
        costates={name: np.interp(run.time, answer.time[departing], values) for name, values in costates.items()},
        controls=run.controls,
        algorithm=best.algorithm,
        iterations=len(best.history),
        slices=min(options.slices, best.grid.steps) if ALGORITHMS[best.algorithm].sliced else 1,
        method=SCHEME.method,
        substeps=SCHEME.substeps,
        parameters=run.parameters,
        binding=tuple(_binding(answer)) if optimal else (),
        unmet=unmet,
        starts=tuple(
            Start(shape, each.status, each.objective if each.status == "optimal" else None, iterations)
            for (shape, _, iterations), each in zip(starts, results, strict=True)
        ),
        spread=spread,
        history=best.history,
        replay=Replay(run.objective, run.max_violation) if options.replay and check.simulation else None,
        timings=timings,
        warnings=(*spread_warnings(objectives, spread, best), *_warnings(problem, answer, run)) if optimal else (),
        algebraics=run.algebraics,
        softened=tuple(UnmetConstraint(x.constraint, x.time, x.reached, x.miss) for x in run.softened if optimal),
        scenarios=tuple(ScenarioRun(x.name, x.objective if optimal else None, x.states) for x in run.scenarios),
        sensitivities=parameter_sensitivities(best) if optimal else {},
        optima=len(distinct_optima(results)),
        starts_at_best=sum(each.status == "optimal" and same_optimum(each, best) for each in results),
        outputs=run.outputs,
        phases=run.phases,
        events=run.events,
    )


def _as_solved(problem: Problem, answer: Answer) -> Simulation:
    """Where a search stopped, on the solver's own points."""
    in_force = answer.staging.course.automaton.in_force
    points = np.flatnonzero(np.diff(answer.time, append=np.inf) != 0)

    def series(names: Sequence[str], rows: slice = slice(None)) -> dict[str, Floats]:
        return {name: answer.in_first_scenario(in_force.get(name, name))[points][rows] for name in names}

    return Simulation(
        name=problem.name,
        time=answer.time[points],
        states=series([each.name for each in problem.states]),
        controls=series([each.name for each in problem.controls], slice(-1)),
        objective=None,
        max_violation=0.0,
        violations=(),
        parameters={x.name: float(answer.values[x.name][0]) if x.optimize else x.value for x in problem.parameters},
        warnings=(),
        algebraics=series([each.name for each in problem.algebraics]),
        outputs=series([each.name for each in problem.definitions]),
    )


def _real_time(answer: Answer, progress: float) -> float:
    return float(np.interp(progress, answer.result.grid.progress[:, 0], answer.values[CLOCK]))


def _unmet(check: Checked) -> tuple[UnmetConstraint, ...]:
    answer = check.answer
    if answer.result.status != "infeasible":
        return missed_limits(check.peaks)
    worst: dict[str, UnmetConstraint] = {}
    for each in unmet_constraints(answer.result.grid, answer.result.points):
        worst.setdefault(each.constraint, replace(each, time=_real_time(answer, each.time)))
    return tuple(worst.values())


def _binding(answer: Answer) -> Iterator[BindingLimit]:
    staging = answer.staging
    stages = staging.course.automaton.stages
    durations = {stage.duration: stage for stage in stages}
    guards = staging.course.automaton.guards
    crossings = [
        (_real_time(answer, progress), guards[each.node.guard].gap.names)
        for each, progress in zip(staging.points, answer.result.grid.progress[:, 0].tolist(), strict=True)
        if each.node.guard is not None and not guards[each.node.guard].timer
    ]
    for limit in active_limits(answer.result, 1.0):
        if limit.constraint in staging.ordering:
            continue
        intervals = [(_real_time(answer, begin), _real_time(answer, end)) for begin, end in limit.intervals]
        subject = limit.constraint.rsplit(" ", 2)[0]
        if limit.kind == "parameter" and subject in durations:
            text = limit.constraint if durations[subject].phase.name else limit.constraint.replace(subject, "duration")
            limit = replace(limit, constraint=text, kind="duration")
        elif limit.kind == "control":
            # While a control follows a law, the solver's value of it is not in use.
            runs = zip(stages, answer.setting.plan.phases, strict=True)
            chosen = [run for stage, run in runs if subject not in dict(stage.phase.laws)]
            clipped = ((max(begin, run.start), min(end, run.end)) for begin, end in intervals for run in chosen)
            intervals = [(begin, end) for begin, end in clipped if end - begin > 1e-6 * answer.time[-1]]
        if any(begin <= time <= end and subject in names for begin, end in intervals for time, names in crossings):
            # A condition holds the same quantity at that instant, so the two share one multiplier.
            limit = replace(limit, price=None)
        yield replace(limit, intervals=tuple(intervals))


def _warnings(problem: Problem, answer: Answer, run: Simulation) -> Iterator[str]:
    if problem.horizon.method != "auto":
        yield f"A recipe is solved as under `method: auto`, so `{problem.horizon.method}` was not used."
    if answer.presses_on_order:
        yield (
            "In this plan a condition is all but met where it should not be, or two things happen all but at once. "
            "A small upset may add an event, or change their order."
        )
    yield from (f"Replay: {warning}" for warning in run.warnings)


def _message(
    problem: Problem, options: SearchOptions, check: Checked, unmet: tuple[UnmetConstraint, ...], starts: int
) -> str:
    best = check.answer.result
    if best.status == "optimal":
        return f"{best.algorithm} found a local optimum in {len(best.history)} iterations."
    if best.status == "infeasible":
        return infeasible_message(unmet, problem.horizon.time_unit, starts)
    remedy = advice(best.reason, replace(problem, horizon=replace(problem.horizon, method="auto")), options)
    if best.reason is not Termination.UNCONFIRMED:
        return f"No start converged: {best.reason}. The profiles are only where the search stopped. {remedy}"
    missed = "; ".join(f"{each.constraint} reaches {each.reached:.6g} at t = {each.time:.6g}" for each in unmet)
    objection = check.failure or f"{missed or f'it differs by {100 * check.error:.3g} %'}."
    return f"An optimum was found, but {best.reason}: {objection} {remedy}"
