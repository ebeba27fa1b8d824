"""Writes the watch over a step: evenly spaced samples of its interpolant, at which limits and guards are evaluated.

Where three samples of a limit bend round a peak, one more is taken at the vertex of their parabola. Where a guard has
changed sides between two samples, the secant says when.
"""

from krausen.codegen.algebra import Algebra
from krausen.codegen.arrays import Array
from krausen.codegen.values import (
    INTEGER,
    SCALAR,
    VECTOR,
    Number,
    Value,
    absolute,
    any_lane,
    compare,
    convert,
    intrinsic,
    maximum,
    minimum,
    select,
)
from krausen.dynamics.ensemble.frame import Cell
from krausen.dynamics.ensemble.functions import Frames
from krausen.dynamics.ensemble.methods import StepMethod

# The fewest samples in the typical duration, or in the time so far. Guards get more, since they have no parabolas.
_LIMIT_SAMPLES = 256
_GUARD_SAMPLES = 1024
# The share of a step that stands for no crossing.
NOT_CROSSED = 2.0


class StepWatch:
    """Keeps the frames' worst misses up to date, and finds the first crossing within a step."""

    def __init__(self, frames: Frames, method: StepMethod) -> None:
        blueprint = frames.blueprint
        self._frames = frames
        self._code = frames.code
        self._method = method
        self._limits = len(blueprint.running)
        self._guards = len(blueprint.guards)
        self._algebra = Algebra(frames.code, VECTOR, unrolled=False)
        self._states = frames.vector(len(blueprint.problem.states))
        # The values of the function `watch`: at the step's start, at the last three samples, and at a vertex.
        self._start, self._older, self._old, self._new, self._vertex = (
            frames.vector(blueprint.rows["watch"]) for _ in range(5)
        )

    def look_at_stop(self, lanes: Value) -> Value:
        """Take in the frames' own point in these lanes. Returns those in which a guard has changed sides."""
        frames = self._frames
        self._algebra.copy(self._states, frames.part("states"))
        frames.call("watch", self._new, self._states, frames[Cell.TIME])
        self.accept(lanes)
        crossed = self._code.variable(VECTOR, [0.0])
        for guard in self._code.loop(0, self._guards):
            crossed[0] = select(self._has_flipped(self._start, guard), 1.0, crossed[0])
        flipped = compare("gt", crossed[0], 0.0)
        for limit in self._code.loop(0, self._limits):
            self._note(self._start, limit, frames[Cell.TIME], lanes & ~flipped)
        return lanes & flipped

    def look_along(self, time: Value, step: Value, lanes: Value) -> tuple[Value, Value]:
        """Sample a step in these lanes. Returns the shares of it at which a guard is crossed, and between samples."""
        code = self._code
        crossing = code.variable(VECTOR, [NOT_CROSSED])
        density = float(_GUARD_SAMPLES if self._guards else _LIMIT_SAMPLES) / maximum(time, self._frames[Cell.SCALE])
        count = convert(code, maximum(intrinsic("ceil", convert(code, step * density, VECTOR)), 2.0), VECTOR)
        spacing = convert(code, 1.0 / count, VECTOR)
        if not (self._limits or self._guards):
            return convert(code, NOT_CROSSED, VECTOR), spacing
        self._method.prepare_interpolation(step)
        self._algebra.copy(self._new, self._start)
        self._algebra.copy(self._old, self._start)
        sample = code.variable(SCALAR, [1.0])

        def unfinished() -> Value:
            return lanes & compare("le", sample[0], count) & compare("eq", crossing[0], NOT_CROSSED)

        with code.as_long_as(lambda: any_lane(unfinished())):
            open_lanes = unfinished()
            share = select(compare("lt", sample[0], count), sample[0] * spacing, 1.0)
            self._algebra.copy(self._older, self._old)
            self._algebra.copy(self._old, self._new)
            self._evaluate(self._new, time, step, share)
            for guard in code.loop(0, self._guards):
                before, after = (each[2 * self._limits + guard] for each in (self._old, self._new))
                back = minimum(maximum(after / (after - before), 0.0), 1.0)
                flipped = open_lanes & self._has_flipped(self._new, guard)
                crossing[0] = select(flipped, minimum(share - back * spacing, crossing[0]), crossing[0])
            before_crossing = unfinished()
            for limit in code.loop(0, self._limits):
                self._note(self._new, limit, time + share * step, before_crossing)
                slope = self._new[limit] - self._older[limit]
                bend = 2.0 * self._old[limit] - self._new[limit] - self._older[limit]
                peaks = before_crossing & compare("lt", absolute(slope), 2.0 * bend)
                peaks &= compare("gt", self._old[limit] + bend, self._frames.part("misses")[limit])
                with code.when(any_lane(peaks) & compare("gt", sample[0], 1.0)):
                    vertex = select(peaks, share + (slope / (2.0 * bend) - 1.0) * spacing, 1.0)
                    self._evaluate(self._vertex, time, step, vertex)
                    self._note(self._vertex, limit, time + vertex * step, peaks)
            sample[0] += 1.0
        return convert(code, crossing[0], VECTOR), spacing

    def accept(self, accepted: Value) -> None:
        """The last sample is the next step's start."""
        for row in self._code.loop(0, self._frames.blueprint.rows["watch"]):
            self._start[row] = select(accepted, self._new[row], self._start[row])

    def _evaluate(self, target: Array, time: Value, step: Value, share: Value) -> None:
        self._method.interpolate(self._states, share)
        self._frames.call("watch", target, self._states, time + share * step)

    def _has_flipped(self, values: Array, guard: Value) -> Value:
        frames = self._frames
        names = [each.name for each in frames.blueprint.problem.parameters]
        places = [names.index(mode) for _, mode, _, _ in frames.blueprint.guards] or [0]
        mode = frames.part("parameters")[self._code.lookup(INTEGER, places, guard)]
        wanted = values[2 * self._limits + self._guards + guard]
        return compare("gt", frames.part("watched")[guard], 0.0) & ~compare("eq", wanted, mode)

    def _note(self, values: Array, limit: Value, time: Number, lanes: Value) -> None:
        """A miss without a value stays NaN. A limit against zero has the largest scale that it ever had."""
        misses, scales, times = map(self._frames.part, ("misses", "scales", "miss_times"))
        miss = values[limit]
        scale = values[self._limits + limit]
        worse = lanes & (compare("gt", miss, misses[limit]) | ~compare("eq", miss, miss))
        misses[limit] = select(worse, miss, misses[limit])
        times[limit] = select(worse, time, times[limit])
        flags = [float(each.is_against_zero) for each in self._frames.blueprint.running] or [0.0]
        against_zero = compare("gt", convert(self._code, self._code.lookup(SCALAR, flags, limit), VECTOR), 0.0)
        replaced = (against_zero & lanes & compare("gt", scale, scales[limit])) | (worse & ~against_zero)
        scales[limit] = select(replaced, scale, scales[limit])
