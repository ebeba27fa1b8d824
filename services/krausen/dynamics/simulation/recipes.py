"""A recipe in a simulation: its plan from a schedule, and the run of its frozen course in the user's own terms."""

from dataclasses import replace

import numpy as np

from krausen.base.errors import InputError
from krausen.base.messages import listed
from krausen.dynamics.recipes.automaton import automaton_of
from krausen.dynamics.recipes.course import Course, RunSetting, follower_of
from krausen.dynamics.recipes.freezing import FrozenRun, given_by_law
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.simulation.controls import control_grid
from krausen.dynamics.simulation.record import Simulation
from krausen.dynamics.simulation.violations import Violation
from krausen.problem.model import Problem
from krausen.problem.schedules.schedule import Schedule
from krausen.problem.timetable import PhaseRun


def plan_from(problem: Problem, schedule: Schedule, *, keep_steps: bool) -> tuple[RecipePlan, list[str]]:
    """The plan of a recipe under a schedule, and warnings."""
    if not problem.phases:
        time, controls, warnings = control_grid(problem, schedule, keep_steps=keep_steps)
        return RecipePlan(time[:-1], controls, (PhaseRun("", 0.0, float(time[-1])),)), warnings
    names = [phase.name for phase in problem.phases]
    if schedule.phases and [phase.name for phase in schedule.phases] != names:
        theirs = listed([phase.name for phase in schedule.phases])
        reason = f"the schedule has the phases {theirs}, and the problem has {listed(names)}. Give one of this problem."
        raise InputError(reason, origin=schedule.origin)
    if schedule.starts is None and any(np.size(values) > 1 for values in schedule.values.values()):
        reason = "with phases, a list of values has no times. Give one number, a result, or a schedule with times."
        raise InputError(reason, origin=schedule.origin)
    # The phases decide when the run ends, so every row counts. A control that always follows a law needs no value.
    last = 0.0 if schedule.starts is None else float(np.max(np.asarray(schedule.starts, dtype=np.float64), initial=0))
    horizon = replace(problem.horizon, duration=schedule.end or 2 * last or 1.0, steps=1)
    unread = [each for each in problem.controls if all(each.name in dict(phase.laws) for phase in problem.phases)]
    values = {**schedule.values, **{each.name: min(max(0.0, each.min), each.max) for each in unread}}
    time, controls, warnings = control_grid(
        replace(problem, horizon=horizon), replace(schedule, values=values), keep_steps=True
    )
    if not schedule.phases and schedule.origin:
        warnings += [
            f"{schedule.origin} does not say when the phase {phase.name} ends, so it lasts {phase.guess:g} "
            f"{horizon.time_unit}."
            for phase in problem.phases
            if phase.is_chosen
        ]
    return RecipePlan(time[:-1], controls, schedule.phases), warnings


def course_of(problem: Problem, plan: RecipePlan) -> Course:
    follower = follower_of(automaton_of(problem))
    course = follower.course(RunSetting(plan, follower.model.values))
    course.check_length()
    return course


def thawed(problem: Problem, course: Course, plain: FrozenRun, run: Simulation) -> Simulation:
    """The simulation of a frozen course, without what freezing made up."""
    states = [state.name for state in problem.states]
    controls = dict(run.controls)
    for name in controls.keys() & course.automaton.in_force.keys():
        by_law = np.array([name in dict(phase.laws) for phase in problem.phases])[plain.phases]
        controls[name] = np.where(by_law, np.diff(run.states[given_by_law(name)]) / np.diff(run.time), controls[name])
    own = {event.name for event in problem.events}
    events = [
        replace(each, before={x: each.before[x] for x in states}, after={x: each.after[x] for x in states})
        for each in run.events
        if each.name in own
    ]
    times = {limit.constraint.text: limit.time for limit in problem.timed_limits}

    def timed(violation: Violation) -> Violation:
        is_timed = violation.constraint in times
        return replace(violation, kind="path", time=times[violation.constraint]) if is_timed else violation

    return replace(
        run,
        states={name: run.states[name] for name in states},
        controls=controls,
        outputs={each.name: run.outputs[each.name] for each in problem.definitions},
        parameters={each.name: each.value for each in problem.parameters},
        violations=tuple(map(timed, run.violations)),
        phases=course.phases if problem.phases else (),
        events=tuple(events),
    )
