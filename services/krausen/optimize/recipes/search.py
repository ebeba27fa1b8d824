"""The course of a recipe's solve: descents from many plans, on a coarse mesh, and then the refinement of the best."""

import time

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.automaton import PHASE_START, Automaton, automaton_of
from krausen.dynamics.recipes.course import follower_of
from krausen.dynamics.recipes.mesh import MeshOptions
from krausen.optimize.multistart.executor import Progress
from krausen.optimize.multistart.screening import iteration_work
from krausen.optimize.multistart.selection import best_of, distinct_optima, is_better
from krausen.optimize.nlp.start import IterationLog
from krausen.optimize.options import SearchOptions
from krausen.optimize.recipes.descent import Answer, Descender
from krausen.optimize.recipes.draws import first_course, shape_of
from krausen.optimize.recipes.outcome import recipe_result
from krausen.optimize.recipes.refinement import Checked, refined
from krausen.optimize.result import Result, Timings
from krausen.problem.dependencies import Dependencies
from krausen.problem.model import Problem

# The search ends after the first of these if the second have reached the best, and at the latest after the third.
_MIN_STARTS = 6
_AGREEING = 4
_MAX_STARTS = 21
# Or, with an optimum in hand, when this much work is spent. See `screening.iteration_work`.
_WORK = 4.0
# The iterations that one solve of a later start gets.
_PATIENCE = 200
# Objectives on the coarse mesh this close count as one optimum. At most the second number are refined.
_ALIKE = 1e-3
_MAX_REFINED = 3


def solve_recipe(problem: Problem, options: SearchOptions, progress: Progress | None) -> Result:
    """Raises InputError if no plan can be simulated."""
    began = time.perf_counter()
    automaton = automaton_of(problem)
    _check_scenarios(problem, automaton)
    descender = Descender(problem, follower_of(automaton), options, progress)
    ready = time.perf_counter()
    answers, logs = _descents(descender)
    results = [each.result for each in answers]
    tried: list[Checked] = []
    for group in distinct_optima(results, _ALIKE)[:_MAX_REFINED]:
        held = [each.answer.result for each in tried if each.answer.result.status == "optimal"]
        if not all(is_better(results[group[0]], each) for each in held):
            break
        tried.append(refined(descender, answers[group[0]], logs[group[0]]))
        for index in group:
            results[index] = tried[-1].answer.result
    tried = tried or [Checked(answers[best_of(results)], None)]
    best = tried[best_of([each.answer.result for each in tried])]
    starts = [(shape_of(log.start), result, len(log.history)) for log, result in zip(logs, results, strict=True)]
    return recipe_result(problem, options, best, starts, Timings(ready - began, time.perf_counter() - ready))


def _descents(descender: Descender) -> tuple[list[Answer], list[IterationLog]]:
    options = descender.options
    answers: list[Answer] = []
    logs: list[IterationLog] = []
    failures: list[RateError] = []
    work = 0.0
    for start in range(max(options.starts or 0, _MAX_STARTS)):
        optima = distinct_optima([each.result for each in answers], _ALIKE)
        if options.starts:
            # A few starts cannot tell that a problem is infeasible.
            has_verdict = optima or (answers and all(each.result.status != "infeasible" for each in answers))
            if start >= options.starts and has_verdict:
                break
        elif optima and (work > _WORK or (start >= _MIN_STARTS and len(optima[0]) >= _AGREEING)):
            break
        try:
            course = first_course(descender, start)
        except RateError as error:
            failures.append(error)
            continue
        iterations = min(options.max_iterations, _PATIENCE) if start and not options.starts else options.max_iterations
        logs.append(IterationLog(start, iterations, descender.progress))
        answers.append(descender.descend(course, logs[-1], MeshOptions()))
        work += bool(start) * (len(logs[-1].history) + logs[-1].backtracks) * iteration_work(answers[-1].result.grid)
    if not answers:
        raise failures[0]
    return answers, logs


def _check_scenarios(problem: Problem, automaton: Automaton) -> None:
    """One course has to serve all the scenarios."""
    varying = {name for scenario in problem.scenarios for name, _ in scenario.parameters}
    varying |= {state.name for state in automaton.problem.states if problem.scenarios and state.name != PHASE_START}
    reads = Dependencies(automaton.problem)
    for guard in automaton.guards:
        if varying & reads([guard.gap]):
            reason = (
                f"a solve cannot take scenarios with the condition in {quoted(guard.gap.text)}, which each would meet "
                "at its own time. Use a time in its place, or solve without scenarios and simulate the plan with them."
            )
            raise InputError(reason, origin=problem.origin, line=guard.gap.line)
