"""A recipe as a fit needs it: the counterpart of `SensitivityModel`, with its methods and the user's own states."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import with_inputs_as_controls
from krausen.dynamics.recipes.automaton import automaton_of
from krausen.dynamics.recipes.course import Follower, RunSetting
from krausen.dynamics.recipes.derivatives import CourseSampler
from krausen.dynamics.recipes.plan import RecipePlan
from krausen.dynamics.sensitivity.model import SensitivityResult
from krausen.dynamics.symbolic import Scope, column, evaluate_into
from krausen.problem.expressions.expression import Expression
from krausen.problem.expressions.terms import renamed, term
from krausen.problem.model import Input, Problem


class RecipeStops(NamedTuple):
    """The times to observe, and what drives a run. Its last phase lasts until the last of them."""

    times: Floats
    plan: RecipePlan
    event_times: Mapping[str, Sequence[float]]
    inputs: Mapping[str, Input]


class RecipeModel:
    """A compiled recipe. Every run starts at time 0."""

    def __init__(self, problem: Problem, parameters: Sequence[str], outputs: Sequence[Expression]) -> None:
        self.problem = problem
        automaton = automaton_of(problem)
        observed = [*(term(each.name) for each in problem.states), *(renamed(x, automaton.in_force) for x in outputs)]
        self._follower = follower = Follower(automaton, parameters, observed)
        self._sampler = CourseSampler(follower)
        self._observed = slice(-len(observed), None)
        self.chosen = follower.model.chosen
        self.values = follower.model.values[: len(problem.parameters)]
        timers = {name for guard in automaton.guards if guard.timer for name in guard.timer.due.names}
        self.timing = sorted({*follower.model.timing, *(i for i, name in enumerate(parameters) if name in timers)})

        symbols = follower.symbols
        stated = with_inputs_as_controls(automaton.problem)
        scope = Scope(stated, symbols.states, symbols.controls, follower.parameters, symbols.time)
        by = column([*(follower.parameters[index] for index in self.chosen), symbols.states])
        initial = column(scope(each.initial_expression or term(each.initial)) for each in stated.states)
        amounts = column(scope(each.amount or term(each.name)) for each in stated.states)
        self._initial, self._amounts = (follower.function(x, ca.jacobian(x, by).T) for x in (initial, amounts))

    def stops(
        self,
        times: ArrayLike,
        control_times: Floats,
        controls: Floats,
        *,
        event_times: Mapping[str, Sequence[float]],
        inputs: Mapping[str, Input],
    ) -> RecipeStops:
        plan = RecipePlan(control_times, controls.reshape(len(control_times), len(self.problem.controls)))
        return RecipeStops(np.asarray(times, dtype=np.float64), plan, event_times, inputs)

    def initial(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The problem's own initial values under these parameters, and their derivatives by the chosen ones."""
        plan = RecipePlan(np.zeros(1), np.zeros((1, len(self.problem.controls))))
        setting = RunSetting(plan, self._all(parameters))
        start, jacobian = self._at_start(self._initial, setting, np.zeros(len(self.problem.states)))
        return start[:-1], jacobian[:-1, : len(self.chosen)]

    def is_quiet(self, begin: float, end: float, parameters: Floats) -> bool:
        """Whether no chosen parameter moves anything sudden."""
        return not self.timing

    def run(
        self,
        stops: RecipeStops,
        start: Floats,
        parameters: Floats,
        *,
        by_parameters: bool = True,
        by_start: Sequence[int] = (),
        tolerance: float | None = None,
        most_steps: int | None = None,
    ) -> SensitivityResult:
        """As `SensitivityModel.run`. Marks are located to a tolerance and a limit on steps of their own."""
        end = float(stops.times.max())
        setting = RunSetting(stops.plan, self._all(parameters), None, end, stops.event_times, stops.inputs)
        amounts, converted = self._at_start(self._amounts, setting, start)
        course = self._follower.course(replace(setting, initial=amounts))
        found = self._sampler.along(course, stops.times, derivatives=by_parameters)
        jacobian = found.jacobian[:, self._observed]
        if by_parameters:
            count = len(self.chosen)
            by_stated = jacobian[..., count:] @ converted
            by_stated[..., :count] += jacobian[..., :count]
            jacobian = by_stated[..., [*range(count), *(count + index for index in by_start)]]
        return SensitivityResult(found.values[:, self._observed], jacobian, len(start), found.steps)

    def _all(self, parameters: Floats) -> Floats:
        """With those of the automaton, in its first phase."""
        values = np.append(parameters, self._follower.model.values[len(parameters) :])
        values[self._follower.first_mode] = 1.0
        return values

    def _at_start(self, function: ca.Function, setting: RunSetting, start: Floats) -> tuple[Floats, Floats]:
        states = np.append(start, 0.0)
        arguments = self._follower.arguments(setting, setting.plan.moves(0, 0.0), 0.0, states, setting.values)
        values = np.empty(len(states))
        jacobian = np.empty((len(states), len(self.chosen) + len(states)))
        evaluate_into(function, arguments, [values, jacobian])
        return values, jacobian
