"""The process model of an estimator: the problem's dynamics under the controls that were applied, linearised on demand.

A *point* is the augmented state: the estimated parameters, followed by the states. `advance` is the filter's transition
function f with its Jacobian F, and `observe` is its measurement function h with H.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from krausen.base.errors import InputError
from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import SAME_TIME
from krausen.dynamics.rate_error import RateError
from krausen.dynamics.recipes.orders import ordered_times
from krausen.dynamics.sensitivity.model import SensitivityModel
from krausen.dynamics.sensitivity.stops import OBSERVE, PASS, START, IntegrationStops, integration_stops
from krausen.estimate.state.options import LARGEST, EstimatorOptions
from krausen.problem.expressions.expression import Expression
from krausen.problem.model import Control, Problem, measurable

Rows = NDArray[np.intp]

# Of the integration.
_TOLERANCE = 1e-7
# The row of the only sample, in stops that have one.
_ONE_SAMPLE = np.zeros(1, dtype=np.intp)
# The intervals whose segments are remembered.
_MAX_CACHED = 128


class AffineApproximation(NamedTuple):
    """A function's values and Jacobian at `point`."""

    point: Floats
    values: Floats
    jacobian: Floats

    def at(self, point: Floats) -> Floats:
        return self.values + self.jacobian @ (point - self.point)


class AppliedInputs(NamedTuple):
    """What the plant has from `time` on. `constants` are the parameters that differ from the problem's."""

    time: float
    controls: dict[str, float]
    constants: dict[str, float]


class EstimatorModel:
    """The compiled model, and the record of what was applied to the plant."""

    def __init__(self, problem: Problem, options: EstimatorOptions) -> None:
        if problem.phases or any(event.when or event.every for event in problem.events):
            reason = "a state estimator alone cannot handle phases, or events whose times are not fixed."
            raise InputError(f"{reason} A Controller can, and its moves have the estimate.", origin=problem.origin)
        self.problem = problem
        self.start = options.start
        states = [state.name for state in problem.states]
        wanted = measurable(problem) if options.measure is None else options.measure
        outputs = [name for name in wanted if name not in states]
        self.model = SensitivityModel(problem, options.parameters, [Expression((name,), name) for name in outputs])
        self.names = [*options.parameters, *states]
        self.first_state = len(options.parameters)
        # Where each name that can be measured is among the states and outputs.
        self.rows = {name: row for row, name in enumerate([*states, *outputs]) if name in wanted}
        # Two times that are closer than this are one.
        self.time_tolerance = SAME_TIME * problem.horizon.duration
        self.identity = np.eye(len(self.names))
        self.given = [AppliedInputs(self.start, {each.name: _at_rest(each) for each in problem.controls}, {})]
        self._times = [self.start]
        self._indices = {parameter.name: index for index, parameter in enumerate(problem.parameters)}
        self._segment_cache: dict[tuple[float, float], list[tuple[IntegrationStops, Floats]]] = {}

    def apply(self, time: float, controls: Mapping[str, float], constants: Mapping[str, float]) -> bool:
        """Record what the plant has from `time` on, and return whether that changes anything."""
        index = bisect_right(self._times, time + self.time_tolerance)
        before = self.given[index - 1]
        now = AppliedInputs(time, before.controls | dict(controls), before.constants | dict(constants))
        if time <= before.time + self.time_tolerance:
            self.given[index - 1] = now._replace(time=before.time)
        else:
            self.given.insert(index, now)
            self._times.insert(index, time)
        changed = now.controls != before.controls or now.constants != before.constants
        if changed:
            ended = -np.inf if time <= self.start + self.time_tolerance else time
            self._segment_cache = {span: segments for span, segments in self._segment_cache.items() if span[1] <= ended}
        return changed

    def initial(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The problem's initial values, and their Jacobian by the estimated parameters."""
        return self.model.initial(self._parameter_values(self._constants(self.given[0]), parameters))

    def _through_initial_events(self, point: Floats) -> AffineApproximation:
        """Through the events at time 0, which come after the initial values."""
        if self.start or not self.problem.events:
            return self.hold(point)
        stops = integration_stops(
            self.problem, 0.0, [0.0], [0.0], list(self.given[0].controls.values()), events_at_start=True
        )
        return self._integrate([(stops, self._constants(self.given[0]))], point)

    def hold(self, point: Floats) -> AffineApproximation:
        """The transition that changes nothing."""
        return AffineApproximation(point, point, self.identity)

    def advance(self, begin: float, end: float, point: Floats) -> AffineApproximation:
        """The transition from `begin` to `end`. Only that to the first node has no length. Raises RateError."""
        return (
            self._integrate(self._segments(begin, end), point) if end > begin else self._through_initial_events(point)
        )

    def observe(self, time: float, point: Floats, rows: Rows) -> AffineApproximation:
        """The measured `rows`, with NaN for what has no value. A sample precedes a change of controls at its time."""
        first = self.first_state
        if not len(rows) or rows.max() < len(point) - first:
            return AffineApproximation(point, point[first + rows], self.identity[first + rows])
        ((stops, constants),) = self._segments(time, time)
        try:
            response = self.model.run(stops, point[first:], self._parameter_values(constants, point[:first]))
        except RateError:
            return AffineApproximation(point, np.full(len(rows), np.nan), np.zeros((len(rows), len(point))))
        values = response.values[0, rows]
        jacobian = response.jacobian[0, rows]
        usable = (np.abs(values) < LARGEST) & (np.abs(jacobian) < LARGEST).all(axis=1)
        return AffineApproximation(point, np.where(usable, values, np.nan), np.where(usable[:, None], jacobian, 0.0))

    def _integrate(self, segments: list[tuple[IntegrationStops, Floats]], point: Floats) -> AffineApproximation:
        first = self.first_state
        end = point.copy()
        jacobian = self.identity.copy()
        for stops, constants in segments:
            response = self.model.run(
                stops, end[first:], self._parameter_values(constants, point[:first]), tolerance=_TOLERANCE
            )
            end[first:] = response.states[0]
            jacobian[first:] = response.jacobian[0, : response.state_count] @ jacobian
        if not (np.abs(jacobian).max() < LARGEST and np.abs(end).max() < LARGEST):
            raise RateError("the states, or their derivatives, grow beyond all bounds.")
        return AffineApproximation(point, end, jacobian)

    def _segments(self, begin: float, end: float) -> list[tuple[IntegrationStops, Floats]]:
        """The stops and the parameters for each stretch of an interval over which the constants stay the same."""
        if (begin, end) in self._segment_cache:
            return self._segment_cache[begin, end]
        last = max(bisect_left(self._times, end - self.time_tolerance), 1)
        given = self.given[min(bisect_right(self._times, begin + self.time_tolerance), last) - 1 : last]
        segments = []
        since = begin
        first = 0
        for index, each in enumerate(given, 1):
            if index == len(given) or given[index].constants != each.constants:
                until = end if index == len(given) else given[index].time
                segments.append((self._stops(since, until, given[first:index]), self._constants(each)))
                since = until
                first = index
        if len(self._segment_cache) >= _MAX_CACHED:
            del self._segment_cache[next(iter(self._segment_cache))]
        self._segment_cache[begin, end] = segments
        return segments

    def _stops(self, begin: float, end: float, given: list[AppliedInputs]) -> IntegrationStops:
        controls = [list(each.controls.values()) for each in given]
        if self.problem.inputs or self.problem.events:
            # An event that was rounded onto the end of the last course must not happen again.
            events = {
                name: [time for time in times if time > begin + self.time_tolerance]
                for name, times in ordered_times(self.problem, (each.controls for each in given)).items()
            }
            return integration_stops(
                self.problem, begin, [end], [each.time for each in given], controls, event_times=events
            )
        # With nothing to merge, this saves a third of an update's time.
        changes = ([each.time, PASS, *values] for each, values in zip(given[1:], controls[1:], strict=True))
        return IntegrationStops(
            np.array([[begin, START, *controls[0]], *changes, [end, OBSERVE, *controls[-1]]]), _ONE_SAMPLE, 1
        )

    def _constants(self, given: AppliedInputs) -> Floats:
        values = self.model.values.copy()
        for name, value in given.constants.items():
            values[self._indices[name]] = value
        return values

    def _parameter_values(self, constants: Floats, parameters: Floats) -> Floats:
        values = constants.copy()
        values[self.model.chosen] = parameters
        return values


def _at_rest(control: Control) -> float:
    """What the plant is taken to have until something else is applied."""
    return min(max(0.0, control.min), control.max) if control.previous is None else control.previous
