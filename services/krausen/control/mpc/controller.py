"""`Controller`, the public face of model predictive control.

A plain problem is run by `grid_controller`, and a recipe by `recipes`.
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from krausen.control.move import Move, Plan
from krausen.control.mpc.grid_controller import GridController
from krausen.control.settings import ControlSettings, checked_settings, with_changes
from krausen.dynamics.recipes.orders import is_run_as_recipe
from krausen.estimate.state.records import Measurement
from krausen.problem.model import Problem
from krausen.problem.timetable import EventRun, PhaseRun

if TYPE_CHECKING:
    from krausen.control.mpc.recipes.controller import RecipeController


class Controller:
    """A model predictive controller, which plans again at each step while a batch runs. See docs/control.md.

    Making one plans the whole batch and compiles all that its steps can need. Keywords replace single settings.
    Bad input raises `InputError`. It is not safe to call from two threads at once.
    """

    def __init__(self, problem: Problem, settings: ControlSettings | None = None, **changes: Any) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"Controller takes a Problem, not {type(problem).__name__}: call krausen.load first")
        settings = checked_settings(problem, with_changes(settings or ControlSettings(), changes))
        self._core = _kind_for(problem).made(problem, settings)

    @property
    def problem(self) -> Problem:
        return self._core.problem

    @property
    def settings(self) -> ControlSettings:
        """With `estimator` resolved."""
        return self._core.settings

    @property
    def first_plan(self) -> Plan:
        """The best plan for the whole batch, before anything was measured."""
        return self._core.first_plan

    @property
    def scheme(self) -> tuple[str, int]:
        """The method and the substeps of its model, which are finer than the file's if those are too coarse."""
        return self._core.scheme

    @property
    def phases(self) -> tuple[PhaseRun, ...]:
        """A recipe's phases so far. The last ends at the time of the last call."""
        return self._core.phases

    @property
    def events(self) -> tuple[EventRun, ...]:
        """A recipe's events so far, with the states that the controller took them to meet."""
        return self._core.events

    def step(self, time: float, measurements: Mapping[str, float | None] | Iterable[Measurement] = ()) -> Move:
        """The controls from `time` on, which counts from the start of the batch and may not go back.

        `measurements` are the values by name at this time, or `Measurement`s with their own sampling times.
        The plant is taken to get the answer, and to keep it until the next step, unless `apply` says otherwise.
        """
        return self._core.step(time, measurements)

    def apply(self, time: float, controls: Mapping[str, float], constants: Mapping[str, float] | None = None) -> None:
        """Say what the plant really has from `time` on. What is left out stays as it was."""
        self._core.apply(time, controls, constants or {})

    def snapshot(self) -> dict[str, Any]:
        """Its whole state, as data that strict JSON can hold."""
        return self._core.snapshot()

    @classmethod
    def restore(cls, problem: Problem, snapshot: Mapping[str, Any]) -> "Controller":
        """The controller that made the snapshot for this problem, in any process and any later release."""
        controller = cls.__new__(cls)
        controller._core = _kind_for(problem).restored(problem, snapshot)
        return controller


def _kind_for(problem: Problem) -> "type[GridController | RecipeController]":
    if not is_run_as_recipe(problem):
        return GridController
    # It loads CasADi, which a plain problem can do without.
    from krausen.control.mpc.recipes.controller import RecipeController

    return RecipeController
