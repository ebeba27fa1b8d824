"""Writes an ensemble's kernels. Each takes a list of members, and works through it `LANES` at a time.

`advance` integrates each member until its frame's time is up, a guard is crossed or it needs the other method. Each
lane has its own time and step, and the lanes wait for each other at the stops. `apply` evaluates one function.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from krausen.codegen import LANES
from krausen.codegen.arrays import Array, array_at, offset_pointer
from krausen.codegen.builder import FunctionBuilder, ModuleBuilder
from krausen.codegen.cache import Sizes
from krausen.codegen.values import (
    INTEGER,
    SCALAR,
    VECTOR,
    Number,
    Value,
    any_lane,
    compare,
    convert,
    intrinsic,
    maximum,
    minimum,
    select,
)
from krausen.dynamics.breakpoints import SAME_TIME
from krausen.dynamics.ensemble.frame import Blueprint, Cell, Halt
from krausen.dynamics.ensemble.functions import Frames, MemberFunctions, address_of
from krausen.dynamics.ensemble.methods import ExplicitMethod, ImplicitMethod, StepMethod
from krausen.dynamics.ensemble.watch import NOT_CROSSED, StepWatch

# The next step is this share of the one that would just meet the tolerance, and within these multiples of the last.
_SAFETY = 0.85
_LEAST_GROWTH = 0.2
_MOST_GROWTH = 6.0
# A step is stretched by up to this factor to reach the stop, rather than leave a sliver.
_STRETCH = 1.05
# A step below this share of the time since the last stop is lost in rounding, and the member fails.
_SHORTEST_STEP = 1e-15
# As a share of the time: how closely a crossing is located. It doubles with each try, so that the search ends.
_RESOLUTION = 1e-13
# The secant's guess at a crossing is trusted to this share of the distance between two samples.
_DOUBT = 0.01


def write_kernels(blueprint: Blueprint, *, implicit: bool) -> tuple[str, Sizes]:
    """The IR and sizes of `advance` by one method. The explicit one brings `apply` along."""
    module = ModuleBuilder()
    functions = MemberFunctions(module, blueprint)
    group = _Group(module.function("advance", *["ptr"] * 6, *[INTEGER] * 3), functions)
    _Stepping(group, (ImplicitMethod if implicit else ExplicitMethod)(group.frames)).write()
    if not implicit:
        _write_apply(_Group(module.function("apply", *["ptr"] * 6, *[INTEGER] * 3), functions))
    return str(module), {"scratch": module.scratch_size}


class _Group:
    """The members that share the lanes.

    A kernel takes scratch, all frames, the list of members, the stops, the moves, its results, and the list's length.
    """

    def __init__(self, code: FunctionBuilder, functions: MemberFunctions) -> None:
        self.code = code
        self.blueprint = functions.blueprint
        self.frames = Frames(code, functions, code.local(VECTOR, self.blueprint.width))
        _, self._all, self._members, self._stops, self._moves, self.results, self._count, *self.counts = code.arguments
        # Each lane's place in the list, and its member. The last member fills the lanes that are left over.
        self.places = code.local(INTEGER, LANES)
        self.members = code.local(INTEGER, LANES)
        # After `seek`: each lane's next stop or move, its grid point or -1, and whether its forcing is new.
        self.ahead = code.local(VECTOR, 3)

    def each(self) -> Iterator[None]:
        """The loop over the groups. Their frames are read before the body, and written back after it."""
        code = self.code
        for group in code.loop(0, (self._count + (LANES - 1)) / LANES):
            for lane in code.loop(0, LANES):
                self.places[lane] = minimum(group * LANES + lane, self._count - 1)
                self.members[lane] = array_at(self._members, INTEGER, 1)[self.places[lane]]
                for cell in code.loop(0, self.blueprint.width):
                    lane_of(self.frames.whole, lane)[cell] = self._frame(lane)[cell]
            yield
            for lane in code.loop(0, LANES):
                for cell in code.loop(0, self.blueprint.width):
                    self._frame(lane)[cell] = lane_of(self.frames.whole, lane)[cell]

    def _frame(self, lane: Value) -> Array:
        return array_at(offset_pointer(self._all, self.members[lane] * self.blueprint.width), SCALAR, 1)

    def seek(self) -> None:
        """Find the rows of both tables that hold from each lane's time on, and copy their forcing."""
        code = self.code
        planned = self.blueprint.planned
        lines = len(self.blueprint.problem.controls) - planned
        for lane in code.loop(0, LANES):
            own = lane_of(self.frames.whole, lane)
            forcing = lane_of(self.frames.part("forcing"), lane)
            time = own[Cell.TIME]
            stop = self._row(self._stops, 2 + lines, own.block(Cell.STOP, 1), time)
            since = time - own[Cell.SHIFT] + SAME_TIME * own[Cell.SCALE]
            move = self._row(self._moves, 1 + planned, own.block(Cell.MOVE, 1), since)
            ahead = lane_of(self.ahead, lane)
            ahead[2] = 0.0
            for first, row in ((0, move.block(1, planned)), (planned, stop.block(2, lines))):
                for index in code.loop(0, row.rows):
                    ahead[2] = select(compare("eq", forcing[first + index], row[index]), ahead[2], 1.0)
                    forcing[first + index] = row[index]
            ahead[0] = minimum(stop[2 + lines], own[Cell.SHIFT] + move[1 + planned])
            ahead[1] = select(compare("eq", stop[0], time), stop[1], -1.0)

    def _row(self, table: Value, width: int, index: Array, time: Number) -> Array:
        def row() -> Array:
            return array_at(offset_pointer(table, _whole(self.code, index[0]) * width), SCALAR, 2 * width)

        with self.code.as_long_as(lambda: compare("le", row()[width], time)):
            index[0] += 1.0
        return row()


def lane_of(vectors: Array, lane: Value) -> Array:
    return array_at(offset_pointer(address_of(vectors), lane), SCALAR, vectors.rows, spacing=LANES)


def _whole(code: FunctionBuilder, number: Number) -> Value:
    return code.emit(INTEGER, f"fptosi {convert(code, number, SCALAR)} to i64")


def _write_apply(group: _Group) -> None:
    """Its last arguments are the function's place in `Blueprint.rows`, and its rows. A member gets a row of results."""
    code = group.code
    frames = group.frames
    which, rows = group.counts
    values = frames.vector(max(group.blueprint.rows.values()))
    for _ in group.each():
        group.seek()
        for index, name in enumerate(group.blueprint.rows):
            with code.when(compare("eq", which, index)):
                frames.call(name, values, frames.part("states"), frames[Cell.TIME])
        for lane in code.loop(0, LANES):
            for row in code.loop(0, rows):
                array_at(group.results, SCALAR, 1)[group.places[lane] * rows + row] = lane_of(values, lane)[row]


class _Stepping:
    """Writes `advance`. Its last arguments are the members and the grid points of its results, which are by row."""

    def __init__(self, group: _Group, method: StepMethod) -> None:
        self._group = group
        self._code = code = group.code
        self._frames = group.frames
        self._method = method
        self._watch = StepWatch(group.frames, method)
        self._observed = group.frames.vector(len(group.blueprint.observed))
        # Since the last stop. Counting from there resolves the fastest transient that a stop sets off.
        self._elapsed = code.local(VECTOR, 1)
        # While a crossing is closed in on: the resolution, the step after next, and whether the last was too long.
        self._resolution, self._then, self._overshot = (code.local(VECTOR, 1) for _ in range(3))

    def write(self) -> None:
        code = self._code
        frames = self._frames
        for _ in self._group.each():
            self._method.reset()
            self._resolution[0] = _RESOLUTION
            self._then[0] = self._overshot[0] = 0.0
            # On entry every lane is looked at, even if it has nowhere to go.
            fresh = code.variable(VECTOR, [1.0])

            def arriving(fresh: Array = fresh) -> Value:
                return self._is_free() & (compare("gt", fresh[0], 0.0) | (frames[Cell.TIME] < frames[Cell.UNTIL]))

            with code.as_long_as(lambda: any_lane(arriving())):
                lanes = arriving()
                self._group.seek()
                self._record(lanes)
                renewed = lanes & compare("gt", self._group.ahead[2] + fresh[0], 0.0)
                with code.when(any_lane(renewed)):
                    self._method.restart(renewed)
                    # A move may take a guard with it. On entry the modes are settled already.
                    self._halt(self._watch.look_at_stop(renewed) & compare("eq", fresh[0], 0.0), Halt.CROSSED)
                fresh[0] = 0.0
                with self._interval() as (begin, length, going):
                    self._step(begin, length, going)

    def _is_free(self) -> Value:
        return compare("eq", self._frames[Cell.HALT], float(Halt.NONE))

    def _halt(self, lanes: Value, reason: Halt) -> None:
        self._frames[Cell.HALT] = select(lanes & self._is_free(), float(reason), self._frames[Cell.HALT])

    def _record(self, lanes: Value) -> None:
        code = self._code
        group = self._group
        members, points = group.counts
        group.ahead[1] = select(lanes, group.ahead[1], -1.0)
        with code.when(any_lane(compare("ge", group.ahead[1], 0.0))):
            self._frames.call("observe", self._observed, self._frames.part("states"), self._frames[Cell.TIME])
            for lane in code.loop(0, LANES):
                point = lane_of(group.ahead, lane)[1]
                with code.when(compare("ge", point, 0.0)):
                    first = offset_pointer(group.results, group.members[lane] * points + _whole(code, point))
                    for row in code.loop(0, len(group.blueprint.observed)):
                        array_at(first, SCALAR, 1)[row * members * points] = lane_of(self._observed, lane)[row]

    @contextmanager
    def _interval(self) -> Iterator[tuple[Value, Value, Value]]:
        """The loop of steps to the next stop. It gives the interval's start and length, and the lanes on their way."""
        frames = self._frames
        begin = frames[Cell.TIME]
        end = maximum(minimum(self._group.ahead[0], frames[Cell.UNTIL]), begin)
        length = convert(self._code, end - begin, VECTOR)
        self._elapsed[0] = 0.0

        def going() -> Value:
            return self._is_free() & compare("lt", self._elapsed[0], length)

        with self._code.as_long_as(lambda: any_lane(going())):
            yield begin, length, going()
        frames[Cell.TIME] = select(compare("lt", self._elapsed[0], length), begin + self._elapsed[0], end)

    def _step(self, begin: Value, length: Value, going: Value) -> None:
        frames = self._frames
        elapsed = self._elapsed[0]
        time = begin + elapsed
        wanted = frames[Cell.STEP]
        last = compare("le", length - elapsed, select(compare("gt", self._overshot[0], 0.0), 1.0, _STRETCH) * wanted)
        step = select(last, length - elapsed, wanted)
        error = self._method.attempt(time, step, going)
        accepted = going & (error <= 1.0)
        # The fourth root of the error suits both methods. The order of the operands makes NaN shrink the step.
        root = intrinsic("sqrt", intrinsic("sqrt", intrinsic("sqrt", error)))
        factor = minimum(maximum(_SAFETY / root, _LEAST_GROWTH), _MOST_GROWTH)
        following = maximum(step * factor, select(last & compare("ge", factor, _SAFETY), wanted, 0.0))
        crossing, spacing = self._watch.look_along(time, step, accepted)
        if frames.blueprint.guards:
            accepted, following = self._close_in(time, step, (crossing, spacing), accepted, following)
        misfits = self._method.misfits(step, accepted & ~last, accepted)
        self._method.accept(accepted)
        self._watch.accept(accepted)
        self._elapsed[0] = select(accepted, select(last, length, elapsed + step), elapsed)
        frames[Cell.STEP] = select(going, minimum(following, frames[Cell.LONGEST_STEP]), wanted)
        frames[Cell.BUDGET] -= select(going, 1.0, 0.0)
        frames[Cell.VOTES] = maximum(frames[Cell.VOTES] + select(accepted, select(misfits, 1.0, -1.0), 0.0), 0.0)
        stuck = frames[Cell.STEP] < _SHORTEST_STEP * (elapsed + _SHORTEST_STEP * length)
        self._halt(going & (stuck | (frames[Cell.BUDGET] < 0.0)), Halt.FAILED)
        unfinished = compare("lt", self._elapsed[0], length)
        self._halt(accepted & unfinished & (frames[Cell.VOTES] >= frames[Cell.VOTES_NEEDED]), Halt.OTHER_METHOD)

    def _close_in(
        self, time: Value, step: Value, found: tuple[Value, Value], accepted: Value, following: Number
    ) -> tuple[Value, Number]:
        """The lanes that keep their step, and the next one. A step over a guard is kept only if it is very short.

        Else the next stops just before the secant's guess, and the one after that just beyond it.
        """
        crossing, spacing = found
        crossed = accepted & (crossing < NOT_CROSSED)
        resolution = self._resolution[0] * maximum(time, self._frames[Cell.SCALE])
        located = crossed & (step <= resolution)
        overshot = crossed & ~located
        doubt = maximum(_DOUBT * spacing * step, 0.25 * resolution)
        # Two such steps in a row show that the secant misleads.
        guess = select(compare("gt", self._overshot[0], 0.0), minimum(crossing, 0.5), crossing) * step
        is_near = compare("le", guess, 2.0 * doubt)
        narrowed = select(is_near, guess + doubt, guess - doubt)
        kept = accepted & ~overshot
        is_next = kept & compare("gt", self._then[0], 0.0)
        following = select(overshot, narrowed, select(is_next, self._then[0], following))
        self._then[0] = select(overshot, select(is_near, 0.0, 2.0 * doubt), select(kept, 0.0, self._then[0]))
        self._overshot[0] = select(overshot, 1.0, select(kept, 0.0, self._overshot[0]))
        self._resolution[0] *= select(overshot, 2.0, 1.0)
        self._halt(located, Halt.CROSSED)
        return kept, following
