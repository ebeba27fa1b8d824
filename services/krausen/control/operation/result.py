"""The `Result` of a run on a linked plant, made from its record.

Nobody knows such a plant's true states, so the objective and the constraints are judged by the controller's.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from krausen.base.errors import KrausenError
from krausen.base.messages import counted, listed
from krausen.control.mpc.controller import Controller
from krausen.control.record.history import PlantHistory, RecordedStep, plant_history
from krausen.control.record.set_points import SetPointState
from krausen.control.simulation.verdict import (
    as_unmet,
    at_times,
    broken_sentence,
    fallback_sentences,
    kept_sentence,
    notable_violations,
    run_status,
    status_warnings,
)
from krausen.dynamics.recipes.orders import order_controls, ordered
from krausen.dynamics.simulation.observed import observed_run, timed_violations
from krausen.dynamics.simulation.simulate import Simulation
from krausen.dynamics.simulation.violations import Violation, describe_violation
from krausen.optimize.result import Result, Status, Timings
from krausen.problem.model import Problem
from krausen.problem.timetable import PhaseRun

# A gap between steps is reported from this share of a step on: a whole one, but for rounding.
_WHOLE_STEP = 1 - 1e-9


class _LinkedVerdict(NamedTuple):
    status: Status
    message: str
    # Whether all went well, but some or all steps only gave advice.
    advised: bool


def linked_result(controller: Controller, path: str, tolerance: float) -> tuple[Result, bool]:
    """The result, and whether all went well but for being advice only. A batch that is not over is `cancelled`."""
    problem = controller.problem
    unit = problem.horizon.time_unit
    history = plant_history(path, problem)
    steps = [each for each in history.steps if each.status != "finished"]
    is_over = len(steps) < len(history.steps)
    # Not `with_parameters`: a plant may have been given a value beyond the file's bounds.
    known = tuple(replace(each, value=history.parameters.get(each.name, each.value)) for each in problem.parameters)
    run = None
    violations = []
    verdict = _LinkedVerdict("cancelled", "", advised=False)
    if is_over:
        run, fault = _evaluated(replace(problem, parameters=known), history, controller.phases)
        violations = notable_violations(run.violations if run else ())
        verdict = _verdict(steps, violations, tolerance, fault, _safe_sentences(history, unit))
    method, substeps = controller.scheme
    result = Result(
        name=problem.name,
        status=verdict.status,
        message=verdict.message,
        objective=run.objective if run else None,
        time=history.time,
        states=history.states,
        costates=history.costates,
        controls=history.controls,
        algorithm="newton",
        iterations=0,
        slices=1,
        method=method,
        substeps=substeps,
        parameters={each.name: each.value for each in known},
        binding=(),
        unmet=as_unmet(violations),
        starts=(),
        spread=None,
        history=(),
        replay=None,
        timings=Timings(0.0, sum(each.latency_s for each in history.steps)),
        warnings=(
            *(describe_violation(each, unit) for each in violations),
            *_step_warnings(history.steps, unit),
            *_doubt_warnings(history, unit),
        ),
        algebraics=run.algebraics if run else {},
        softened=as_unmet(run.softened if run else ()),
        outputs=run.outputs if run else {},
        phases=controller.phases,
        events=controller.events,
    )
    return result, verdict.advised


def _evaluated(problem: Problem, history: PlantHistory, phases: Sequence[PhaseRun]) -> tuple[Simulation | None, str]:
    """The objective and the constraints along the recorded states, or why they have no value."""
    plain = ordered(problem)
    middles = (history.time[:-1] + history.time[1:]) / 2
    orders = [order_controls(problem, [x for x in phases if x.start <= middle], ()) for middle in middles.tolist()]
    given = ([each[x.name] for each in orders] for x in plain.controls[len(problem.controls) :])
    controls = np.column_stack([np.empty((len(middles), 0)), *history.controls.values(), *given])
    try:
        run = observed_run(plain, history.time, history.states, controls)
        return replace(run, violations=(*run.violations, *timed_violations(plain, run))), ""
    except KrausenError as error:
        return None, f"The objective and the limits have no value at these states: {error}"


def _verdict(
    steps: Sequence[RecordedStep], violations: Sequence[Violation], tolerance: float, fault: str, safe: Sequence[str]
) -> _LinkedVerdict:
    faults = [fault] if fault else []
    if not steps:
        faults.append("The batch was over before the first step.")
    faults += [*fallback_sentences(steps), *safe]
    if refused := sum(SetPointState.REFUSED in each.set_point_states for each in steps):
        faults.append(f"In {refused} of {len(steps)} steps a set point was refused.")
    advised = sum(each.set_point_states == {SetPointState.ADVISED} for each in steps)
    broken = [each for each in violations if each.relative > tolerance]

    sentences = [broken_sentence(broken)] if broken else []
    sentences += faults or [f"All {len(steps)} steps found a plan."]
    if advised:
        sentences.append(f"{advised} of {len(steps)} steps only gave advice.")
    if not (broken or fault):
        sentences.append(kept_sentence(violations))
    # A plant that is only advised keeps or breaks its constraints by someone else's doing.
    status = run_status(broke_constraints=bool(broken) and advised < len(steps), had_faults=bool(faults))
    return _LinkedVerdict(status, " ".join(sentences), advised=status == "optimal" and advised > 0)


def _safe_sentences(history: PlantHistory, unit: str) -> list[str]:
    times = [f"{time:.6g}" for time in history.safe_times]
    return [f"The safe state was called for at t = {listed(times, 6)} {unit}."] if times else []


def _doubt_warnings(history: PlantHistory, unit: str) -> Iterator[str]:
    if history.doubts:
        time, message = history.doubts[0]
        alarms = counted(len(history.doubts), "alarm")
        yield f"The plant's readings raised {alarms}. The first, at t = {time:.6g} {unit}: {message}"


def _step_warnings(steps: Sequence[RecordedStep], unit: str) -> Iterator[str]:
    yield from status_warnings(steps, unit)
    if unsent := [each for each in steps if each.set_point_states & {SetPointState.REFUSED, SetPointState.DROPPED}]:
        yield f"{at_times(unsent, unit)}, a set point did not reach the plant."
    length = max((each.until - each.time for each in steps), default=0.0)
    pauses = [(0.0, steps[0].time)] if steps else []
    pauses += [(before.until, after.time) for before, after in pairwise(steps)]
    if gaps := [f"{start:.6g} to {end:.6g}" for start, end in pauses if end - start >= length * _WHOLE_STEP > 0]:
        yield f"No step was taken from t = {listed(gaps, 6)} {unit}, and limits were not checked there."
