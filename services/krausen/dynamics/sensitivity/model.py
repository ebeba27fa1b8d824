"""The states and outputs of a model at given times, with exact derivatives by its start and by chosen parameters.

    model = SensitivityModel(problem, ["mu_max"], [parse_expression("x*V")])
    stops = integration_stops(problem, 2.0, [2.5, 3.0], control_times, controls)
    result = model.run(stops, start, model.values)

A model is compiled once. Times, controls, starts and the values of all parameters are inputs of the compiled code.
"""

import ctypes
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from krausen.base.typing import Floats
from krausen.codegen import LANES
from krausen.codegen.cache import Sizes, compiled
from krausen.dynamics.breakpoints import with_inputs_as_controls
from krausen.dynamics.lowering.conserved import without_amounts
from krausen.dynamics.rate_error import RateError, explain, explain_stall
from krausen.dynamics.sensitivity.stops import INITIAL, IntegrationStops, integration_stops
from krausen.dynamics.sensitivity.switches import FeatureStops
from krausen.dynamics.time_features import CELLS
from krausen.problem.dependencies import all_dependencies, direct_dependencies
from krausen.problem.expressions.expression import TIME, Expression
from krausen.problem.model import Input, Problem

# Below this share of its largest value so far, a state's error counts absolutely.
_STATE_FLOOR = 1e-5
# The same for a derivative, beside the state's size over that of what it is taken by.
_DERIVATIVE_FLOOR = 1e-2
# Derivatives have corners where the states have none, and need fewer digits.
_DERIVATIVE_LATITUDE = 100.0
# A state that starts at zero is taken to get this large at least.
_LEAST_SIZE = 1e-6
# An integration fails after this many steps, and this many more for each stop.
_MOST_STEPS = 100_000
_MOST_STEPS_A_STOP = 200
# In a model that reads the time, only what is shorter than this share of the horizon has stops of its own.
_LONGEST_TIMED_STEP = 1 / CELLS


@dataclass(frozen=True, eq=False)
class SensitivityResult:
    """Values and their Jacobians.

    The first index is that of the times asked for, and in the second, outputs follow states.

    The last index of `jacobian` has the chosen parameters, and then the start states that were asked for.
    """

    values: Floats
    jacobian: Floats
    state_count: int
    # Those that were tried, rejected ones included.
    steps: int

    @property
    def states(self) -> Floats:
        return self.values[:, : self.state_count]

    @property
    def outputs(self) -> Floats:
        return self.values[:, self.state_count :]


class SensitivityModel:
    """A compiled model. States go in and come out as the user declared them, amounts or not. Threads may share one."""

    def __init__(self, problem: Problem, parameters: Sequence[str] = (), outputs: Sequence[Expression] = ()) -> None:
        names = [parameter.name for parameter in problem.parameters]
        self.problem = problem
        # Where the chosen parameters are in `values`, which has the problem's own values of all of them.
        self.chosen = [names.index(name) for name in parameters]
        self.values = np.array([parameter.value for parameter in problem.parameters], dtype=np.float64)
        self.rows = len(problem.states) + len(outputs)
        plain = without_amounts(problem)
        self._lowered = with_inputs_as_controls(plain)
        timed = TIME in all_dependencies((state.rate for state in plain.states), direct_dependencies(plain))
        self._longest = problem.horizon.duration * (_LONGEST_TIMED_STEP if timed else 1.0)
        self._features = FeatureStops(plain, self.chosen)
        # Where those are among the chosen parameters that may move a pulse or a switch.
        self.timing = self._features.timing
        self._sizes = np.abs([state.initial for state in plain.states], dtype=np.float64)
        self._typical = np.array([abs(state.initial) or 1.0 for state in problem.states])

        def build() -> tuple[str, Sizes]:
            from krausen.dynamics.sensitivity.functions import model_functions
            from krausen.dynamics.sensitivity.kernel import write_integrator

            functions = model_functions(problem, self.chosen, outputs)
            return write_integrator(functions, self._features.terms)

        self._code = compiled(f"follow {self.chosen} {[e.postfix for e in outputs]} {_key(problem, plain)}", build)
        self._integrate = self._code.library.function("follow", 9, 2)

    def stops(
        self,
        times: ArrayLike,
        control_times: Floats,
        controls: Floats,
        *,
        event_times: Mapping[str, Sequence[float]],
        inputs: Mapping[str, Input],
    ) -> IntegrationStops:
        """The stops of a run from the initial values. See `integration_stops`."""
        changed = partial(integration_stops, event_times=event_times, inputs=inputs)
        return changed(self.problem, 0.0, times, control_times, controls, events_at_start=True)

    def initial(self, parameters: ArrayLike) -> tuple[Floats, Floats]:
        """The problem's own initial values under these parameters, and their derivatives by the chosen ones."""
        states = self.problem.states
        start = np.array([state.initial for state in states])
        jacobian = np.zeros((len(states), len(self.chosen)))
        if computed := [index for index, state in enumerate(states) if state.initial_expression]:
            stops = np.zeros((1, 2 + len(self._lowered.controls)))
            stops[0, 1] = INITIAL
            point, columns = self._seeded(start, np.asarray(parameters, dtype=np.float64), True, (), 1.0)
            self._call(stops, parameters, self._typical.copy(), columns, point, results=np.empty(0), status=np.zeros(5))
            lanes = _by_rows(point)[computed]
            start[computed] = lanes[:, 0]
            jacobian[computed] = lanes[:, 1 : 1 + len(self.chosen)]
        return start, jacobian

    def run(
        self,
        stops: IntegrationStops,
        start: ArrayLike,
        parameters: ArrayLike,
        *,
        by_parameters: bool = True,
        by_start: Sequence[int] | None = None,
        tolerance: float = 1e-8,
        most_steps: int | None = None,
    ) -> SensitivityResult:
        """Integrate from `start` through the stops. `parameters` has all the problem's.

        `by_start` lists the states to differentiate by, and None is all of them. Raises RateError if the model cannot
        be followed, or not within `most_steps`. An output without a value is NaN.
        """
        start = np.asarray(start, dtype=np.float64)
        parameters = np.asarray(parameters, dtype=np.float64)
        if start.shape != self._sizes.shape or stops.stops.shape[1] != 2 + len(self._lowered.controls):
            raise ValueError("the start or the list of stops belongs to another model")
        if parameters.shape != self.values.shape:
            raise ValueError("every parameter of the problem needs a value")
        by_start = range(len(start)) if by_start is None else by_start
        rows = stops.stops
        shifts = None
        if not self.is_quiet(float(rows[0, 0]), float(rows[-1, 0]), parameters):
            rows, shifts = self._features.added_to(rows, parameters)
        budget = _MOST_STEPS + _MOST_STEPS_A_STOP * len(rows)
        is_capped = most_steps is not None and most_steps < budget
        budget = most_steps if is_capped and most_steps else budget
        # The second try is for denominators that really turn negative, and for states that are nothing but rounding.
        tries = [(1.0, _LEAST_SIZE), (0.0, 1.0)]
        while tries:
            guard_poles, floor = tries[0]
            point, columns = self._seeded(start, parameters, by_parameters, by_start, tolerance)
            sizes = np.where(self._sizes > 0, self._sizes, floor)
            results = np.empty((stops.observations, len(point), self.rows, LANES))
            # See `write_integrator` for these five.
            status = np.array([budget, self._longest, guard_poles, 0.0, rows[0, 0]])
            if shifts is not None:
                seeds = np.zeros((len(shifts), len(point) * LANES))
                if by_parameters:
                    seeds[:, 1 : 1 + shifts.shape[1]] = shifts
                status = np.append(status, seeds)
            self._call(rows, parameters, sizes, columns, point, results=results, status=status)
            if status[0] >= 0 and np.isfinite(results[:, 0, : len(start), 0]).all():
                lanes = _by_rows(results)[stops.places]
                count = (len(self.chosen) if by_parameters else 0) + len(by_start)
                return SensitivityResult(lanes[..., 0], lanes[..., 1 : 1 + count], len(start), int(budget - status[0]))
            if status[4] == 0 and (later := self._features.from_steep_start(rows, parameters)) is not None:
                rows = later
                shifts = np.concatenate([np.zeros((1, len(self.chosen))), *([] if shifts is None else [shifts])])
            else:
                del tries[0]
        if is_capped:
            raise RateError("the model takes far more steps here than at other values.", time=float(status[4]))
        raise self._explain(parameters, float(status[4]), point[0, :, 0], rows[int(status[3]), 2:], sizes)

    def is_quiet(self, begin: float, end: float, parameters: Floats) -> bool:
        """Whether the rates do nothing sudden between these times, or just outside them."""
        if not self._features.terms.triggers:
            return True
        cell = self.problem.horizon.duration / CELLS
        first = math.floor(begin / cell)
        scratch = np.empty(self._code.sizes["scratch"])
        values = np.ascontiguousarray(parameters)
        report = np.array([cell, 0.0])
        screen = self._code.library.function("screen", 3, 2)
        screen(*map(_address, (scratch, values, report)), first - 1 if first else 0, math.ceil(end / cell) + 1)
        return not report[1]

    def _seeded(
        self, start: Floats, parameters: Floats, by_parameters: bool, by_start: Sequence[int], tolerance: float
    ) -> tuple[Floats, Floats]:
        """The first bundle, and for each of its lanes the tolerance, the floor and the direction of the parameters."""
        count = len(self.chosen) if by_parameters else 0
        blocks = (count + len(by_start)) // LANES + 1
        point = np.zeros((blocks * LANES, len(start)))
        columns = np.zeros((blocks * LANES, 2 + len(self.chosen)))
        point[0] = start
        columns[:, :2] = (tolerance * _DERIVATIVE_LATITUDE, 1.0)
        columns[0, :2] = (tolerance, _STATE_FLOOR)
        for lane in range(count):
            columns[1 + lane, 1] = _DERIVATIVE_FLOOR / max(abs(parameters[self.chosen[lane]]) or 1.0, 1e-100)
            columns[1 + lane, 2 + lane] = 1.0
        for lane, index in enumerate(by_start, 1 + count):
            point[lane, index] = 1.0
            columns[lane, 1] = _DERIVATIVE_FLOOR / max(abs(start[index]), self._typical[index])
        return _by_blocks(point), _by_blocks(columns)

    def _call(
        self,
        stops: Floats,
        given: ArrayLike,
        sizes: Floats,
        columns: Floats,
        point: Floats,
        results: Floats,
        status: Floats,
    ) -> None:
        parameters = np.ascontiguousarray(given, dtype=np.float64)
        if parameters.shape != self.values.shape:
            raise ValueError("every parameter of the problem needs a value")
        scratch = np.empty(self._code.sizes["scratch"])
        work = np.empty(self._code.sizes["work"] * point.size)
        arrays = scratch, stops, parameters, sizes, columns, point, work, results, status
        self._integrate(*map(_address, arrays), len(stops), len(point))

    def _explain(self, parameters: Floats, time: float, states: Floats, forcing: Floats, sizes: Floats) -> RateError:
        used = (replace(each, value=value) for each, value in zip(self._lowered.parameters, parameters, strict=True))
        problem = replace(self._lowered, parameters=tuple(used), objective=None)
        if not all(map(math.isfinite, states)):
            reason = f"a state has no finite value at t = {time:.6g}. Check the initial values and the events."
            return RateError(reason, time=time, origin=problem.origin)
        conserved = [(f"the state {s.name}", Expression((s.name,), s.name)) for s in self.problem.states if s.amount]
        return explain(problem, conserved, time, states, forcing) or explain_stall(
            problem, time, states, forcing, sizes
        )


def _address(array: Floats) -> int:
    """An array's address. `array.ctypes` would take as long as a small model's integration."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data if array.size else 0


def _by_blocks(lanes: Floats) -> Floats:
    return np.ascontiguousarray(lanes.reshape(-1, LANES, lanes.shape[1]).swapaxes(1, 2))


def _by_rows(bundles: Floats) -> Floats:
    rows = bundles.swapaxes(-3, -2)
    return rows.reshape(*rows.shape[:-2], -1)


def _key(problem: Problem, plain: Problem) -> str:
    """All that the code depends on."""
    parts = (
        [(s.name, *(e and e.postfix for e in (s.rate, s.amount, s.initial_expression))) for s in problem.states],
        [[each.name for each in kind] for kind in (problem.controls, problem.inputs, problem.parameters)],
        [(each.name, each.expression.postfix) for each in problem.definitions],
        [(each.name, each.residual.postfix, each.guess, each.min, each.max) for each in plain.algebraics],
        [[(name, value.postfix) for name, value in event.changes] for event in problem.events],
    )
    return repr(parts)
