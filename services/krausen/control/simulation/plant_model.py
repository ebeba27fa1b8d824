"""The true dynamics of a simulated plant: a model under the adaptive integrator, advanced an interval at a time."""

from collections.abc import Sequence

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import Breakpoints, breakpoints_of
from krausen.dynamics.domain_guards import guarded_model
from krausen.dynamics.lowering.conserved import without_amounts
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.simulation.events import apply_event
from krausen.dynamics.simulation.integrator import AdaptiveIntegrator
from krausen.dynamics.simulation.moves import move_cost
from krausen.dynamics.simulation.simulate import Simulation, final_objective
from krausen.dynamics.simulation.violations import ViolationMonitor
from krausen.dynamics.symbolic import column, evaluate_into
from krausen.problem.model import Event, Problem
from krausen.problem.timetable import EventRun, event_run

# Constraints are checked this many times between two moments at which something changes.
_PIECES = 8


class PlantModel:
    """A simulation whose controls become known only as it goes. It monitors the constraints along the way.

    A replay of its controls would not do for its record: without feedback, an unstable plant goes another way.
    """

    def __init__(self, problem: Problem, controls: Floats, shown: Sequence[str]) -> None:
        """`controls` are those that it has before it is given any. `shown` are the names that `values` has."""
        self._problem = problem
        self._lowered = without_amounts(problem)
        self._shown = shown
        self._outputs = [each.name for each in problem.definitions if " " not in each.name]
        # Each from a point on, so under the controls that follow it.
        self._output_rows: list[Floats] = []
        self._events: list[EventRun] = []
        start = self._breakpoints(0.0, problem.horizon.duration / problem.horizon.steps, controls)
        self._forced = start.problem
        self._forcing = start.forcing[0]
        self._model = guarded_model(self._forced, guard_poles=True)
        self._integrator = AdaptiveIntegrator(self._forced, self._model)
        self._monitors = [ViolationMonitor(self._forced, self._model, kind) for kind in ("state", "path")]
        self._apply_events(start, 0)
        self._times = [0.0]
        self._controls: list[Floats] = []
        self._values = [self._evaluated(0.0)]

    @property
    def time(self) -> float:
        return self._times[-1]

    @property
    def values(self) -> dict[str, float]:
        """The present value of each name that is shown."""
        return dict(zip(self._shown, self._values[-1].tolist(), strict=True))

    def advance(self, end: float, controls: Floats) -> None:
        """Integrate up to the time `end` under these controls. Raises RateError if it cannot get there."""
        breakpoints = self._breakpoints(self.time, end, controls)
        self._output_rows[len(self._controls) :] = [self._read(self._outputs, self.time, breakpoints.forcing[0])]
        self._monitor_now(self.time, breakpoints.forcing[0], end - self.time)
        for knot in range(1, len(breakpoints.time)):
            fine = np.linspace(breakpoints.time[knot - 1], breakpoints.time[knot], _PIECES + 1)
            held = np.tile(breakpoints.forcing[knot - 1], (_PIECES, 1))
            reached = self._integrated(fine, held)
            for monitor in self._monitors:
                monitor.observe(fine[1:], reached[:, :-1], held, self._integrator.sizes[:-1])
            self._apply_events(breakpoints, knot)
        self._forcing = breakpoints.forcing[-1]
        self._values.append(self._evaluated(end))
        self._times.append(end)
        self._controls.append(controls)

    def happen(self, name: str) -> None:
        """An event that was ordered happens now, under the controls that the plant has had."""
        event = next(each for each in self._forced.events if each.name == name)
        self._monitor_now(self.time, self._forcing, 0.0)
        self._jump(event, self.time, self._forcing)
        self._values[-1] = self._evaluated(self.time)

    def finish(self) -> Simulation:
        """The record of the run, which has had at least one interval, and ends here."""
        problem = self._problem
        integrator = self._integrator
        time = np.array(self._times)
        self._monitor_now(self.time, self._forcing, self.time - self._times[-2])
        monitors = [*self._monitors, ViolationMonitor(self._forced, self._model, "final")]
        sizes = integrator.sizes[:-1]
        monitors[-1].observe(time[-1:], integrator.point[None, :-1], self._forcing[None], sizes, weights=np.ones(1))
        controls = np.array(self._controls)
        values = dict(zip(self._shown, np.array(self._values).T, strict=True))
        outputs = np.array([*self._output_rows[: len(controls)], self._read(self._outputs, self.time, self._forcing)])
        minimizes = problem.objective is not None and problem.objective.sense == "minimize"
        objective = final_objective(self._forced, self._model, integrator, self.time, self._forcing) or 0.0
        penalties = sum(monitor.penalty for monitor in monitors) + move_cost(problem, controls)
        return Simulation(
            name=problem.name,
            time=time,
            states={state.name: values[state.name] for state in problem.states},
            controls={control.name: controls[:, index] for index, control in enumerate(problem.controls)},
            objective=objective + penalties if minimizes else objective - penalties,
            max_violation=max(monitor.max_violation for monitor in monitors),
            violations=tuple(each for monitor in monitors for each in monitor.violations(sizes, soft=False)),
            parameters={parameter.name: parameter.value for parameter in problem.parameters},
            warnings=(),
            softened=tuple(each for monitor in monitors for each in monitor.violations(sizes, soft=True)),
            algebraics={each.name: values[each.name] for each in problem.algebraics},
            outputs=dict(zip(self._outputs, outputs.T.copy(), strict=True)),
            events=tuple(self._events),
        )

    def _breakpoints(self, start: float, end: float, controls: Floats) -> Breakpoints:
        return breakpoints_of(self._lowered, np.array([start, end]), controls[None])

    def _integrated(self, time: Floats, forcing: Floats) -> Floats:
        try:
            return self._integrator.advance(time, forcing)
        except RateError:
            if not self._model.has_pole_guards:
                raise
        # As in a simulation, a model whose denominators really do turn negative goes on without its guards.
        stopped = self._integrator
        self._model = guarded_model(self._forced, guard_poles=False)
        self._integrator = AdaptiveIntegrator(self._forced, self._model)
        self._integrator.jump(stopped.point)
        return self._integrator.advance(time, forcing)

    def _apply_events(self, breakpoints: Breakpoints, knot: int) -> None:
        integrator = self._integrator
        time = float(breakpoints.time[knot])
        for order, event in enumerate(breakpoints.events.get(knot, ())):
            states = integrator.point[:-1]
            sizes = integrator.sizes[:-1]
            if order > 0:
                # The state between two events of one moment must keep its bounds too.
                self._monitors[0].observe(
                    breakpoints.time[knot, None], states[None], breakpoints.forcing[knot, None], sizes
                )
            self._jump(event, time, breakpoints.forcing[knot])

    def _jump(self, event: Event, time: float, forcing: Floats) -> None:
        integrator = self._integrator
        names = [state.name for state in self._problem.states]
        before = dict(zip(names, self._read(names, time, forcing).tolist(), strict=True))
        states = integrator.point[:-1]
        integrator.jump(apply_event(self._forced, self._model, event, time, states, forcing, integrator.sizes[:-1]))
        after = dict(zip(names, self._read(names, time, forcing).tolist(), strict=True))
        self._events.append(event_run(event, time, before, after))

    def _monitor_now(self, time: float, forcing: Floats, length: float) -> None:
        states = self._integrator.point[None, :-1]
        sizes = self._integrator.sizes[:-1]
        for monitor in self._monitors:
            monitor.observe(np.array([time]), states, forcing[None], sizes, weights=np.array([length]))

    def _evaluated(self, time: float) -> Floats:
        return self._read(self._shown, time, self._forcing)

    def _read(self, names: Sequence[str], time: float, forcing: Floats) -> Floats:
        model = self._model
        integrator = self._integrator
        values = np.empty(len(names))
        if not names:
            return values
        shown = model.cached_function(
            tuple(names), lambda: model.function(column(map(model.scope.values.__getitem__, names)))
        )
        evaluate_into(shown, [integrator.point[:-1], forcing, np.array([time]), integrator.sizes[:-1]], [values])
        return values
