"""Writes one Runge-Kutta step, of a different length in each lane: by the explicit pair of `tableaux`, or the implicit.

In the symbols of Hairer, Norsett and Wanner (Solving Ordinary Differential Equations I, 1993), h is `step`, the stage
derivatives k_i are `rates`, and h times the diagonal of A is `own`. An error is squared, and measured in tolerances.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

from krausen.codegen.algebra import Algebra
from krausen.codegen.arrays import Array
from krausen.codegen.values import SCALAR, VECTOR, Number, Value, absolute, any_lane, compare, convert, maximum, select
from krausen.dynamics.ensemble.frame import Cell
from krausen.dynamics.ensemble.functions import Frames
from krausen.dynamics.tableaux import DORMAND_PRINCE, DORMAND_PRINCE_DENSE, KENNEDY_CARPENTER, Tableau

# Below this share of its largest value so far, a state's error counts absolutely.
_STATE_FLOOR = 1e-5
# Stiffness is the step times the fastest rate of decay. Above this, an explicit step is held back by that rate.
_STIFF = 0.8
# Below this, an implicit step does not earn its cost.
_MILD = 2.0
_MAX_NEWTON_ITERATIONS = 8
# In tolerances, squared. What is left after such a correction is far smaller.
_SMALL_CORRECTION = 1.0


class StepMethod(ABC):
    """What the two methods share. A step goes from the frames' states to `_end`."""

    def __init__(self, frames: Frames, tableau: Tableau) -> None:
        self._frames = frames
        self._code = code = frames.code
        self._tableau = tableau
        self._count = count = frames.blueprint.moving
        self._point = frames.part("states")
        self._sizes = frames.part("sizes")
        self._rates = code.local(VECTOR, len(tableau.weights), count)
        self._change = frames.vector(count)
        # The coefficients of the polynomial that `interpolate` evaluates.
        self._dense = code.local(VECTOR, 4, count)
        self._algebra = Algebra(code, VECTOR, unrolled=False)
        self._first = self._rates.row(0)
        self._last = self._rates.row(len(tableau.weights) - 1)
        self._end = frames.vector(self._point.rows)

    @abstractmethod
    def attempt(self, time: Value, step: Value, going: Value) -> Value:
        """Try a step in the lanes that are `going`, and return its error. That is NaN if anything is."""

    @abstractmethod
    def misfits(self, step: Value, is_whole: Value, accepted: Value) -> Value:
        """Where the other method would have served better. A step is not whole if a stop cut it short."""

    def reset(self) -> None:
        """Forget the members before."""
        self._algebra.copy(self._end, self._point)

    def restart(self, lanes: Value) -> None:
        """Evaluate the first rates in these lanes. The others have them from the step before."""
        self._frames.call("rates", self._change, self._point, self._frames[Cell.TIME])
        for row in self._rows():
            self._first[row] = select(lanes, self._change[row], self._first[row])

    def accept(self, accepted: Value) -> None:
        for row in self._rows():
            self._point[row] = select(accepted, self._end[row], self._point[row])
            self._sizes[row] = maximum(absolute(self._point[row]), self._sizes[row])
            self._first[row] = select(accepted, self._last[row], self._first[row])

    def prepare_interpolation(self, step: Value) -> None:
        """Hermite's cubic through both ends of the step."""
        for row in self._rows():
            self._dense[0, row] = rise = self._end[row] - self._point[row]
            self._dense[1, row] = early = step * self._first[row] - rise
            self._dense[2, row] = rise - step * self._last[row] - early
            self._dense[3, row] = 0.0

    def interpolate(self, target: Array, share: Number) -> None:
        """The moving states at this share of the step."""
        rest = 1.0 - share
        for row in self._rows():
            rise, early, late, bulge = (self._dense[index, row] for index in range(4))
            # Counted from the end, where it must be exact.
            target[row] = self._end[row] + rest * (share * (early + share * (late + rest * bulge)) - rise)

    def _rows(self) -> Iterator[Value]:
        return self._code.loop(0, self._count)

    def _weighted(self, weights: Sequence[float], row: Value) -> Number:
        return sum((float(weight) * self._rates[stage, row] for stage, weight in enumerate(weights) if weight), 0.0)

    def _size(self, row: Value) -> Number:
        return maximum(absolute(self._point[row]), absolute(self._end[row])) + _STATE_FLOOR * self._sizes[row]

    def _squared(self, change: Array) -> Value:
        total = self._code.variable(VECTOR, [0.0])
        for row in self._rows():
            # An overflow must not pass for a small error.
            share = (change[row] + (self._end[row] - self._end[row])) / self._size(row)
            total[0] += share * share
        tolerance = self._frames[Cell.TOLERANCE]
        return convert(self._code, total[0] / (tolerance * tolerance), VECTOR)

    def _estimate_error(self, step: Value) -> None:
        for row in self._rows():
            self._change[row] = step * self._weighted(self._tableau.error_weights, row)


class ExplicitMethod(StepMethod):
    """The pair of Dormand and Prince."""

    def __init__(self, frames: Frames) -> None:
        super().__init__(frames, DORMAND_PRINCE)

    def attempt(self, time: Value, step: Value, going: Value) -> Value:
        for stage, (node, weights) in enumerate(zip(self._tableau.nodes, self._tableau.weights, strict=True)):
            if stage:
                for row in self._rows():
                    # The newest rate comes last, so that the rest need not wait for it.
                    known = self._point[row] + step * self._weighted(weights[:-1], row)
                    self._end[row] = known + step * weights[-1] * self._rates[stage - 1, row]
                self._frames.call("rates", self._rates.row(stage), self._end, time + min(node, 1.0) * step)
        self._estimate_error(step)
        return self._squared(self._change)

    def prepare_interpolation(self, step: Value) -> None:
        super().prepare_interpolation(step)
        for row in self._rows():
            self._dense[3, row] = step * self._weighted(DORMAND_PRINCE_DENSE, row)

    def misfits(self, step: Value, is_whole: Value, accepted: Value) -> Value:
        """The last two stages are at one time, so their rates differ by the Jacobian times their distance."""
        *_, sixth, seventh = self._tableau.weights
        apart = [late - early for late, early in zip(seventh, (*sixth, 0.0), strict=True)]
        sums = self._code.variable(VECTOR, [0.0, 0.0])
        with self._code.when(any_lane(is_whole)):
            for row in self._rows():
                scale = 1.0 / self._size(row)
                for index, weights in enumerate(((0, 0, 0, 0, 0, -1, 1), apart)):
                    share = scale * self._weighted(weights, row)
                    sums[index] += share * share
        return is_whole & compare("gt", sums[0], _STIFF**2 * sums[1])


class ImplicitMethod(StepMethod):
    """The pair of Kennedy and Carpenter. All stages of a step share one matrix for Newton's method."""

    def __init__(self, frames: Frames) -> None:
        super().__init__(frames, KENNEDY_CARPENTER)
        self._pattern = frames.functions.pattern
        self._jacobian = frames.vector(len(self._pattern))
        self._factors = self._code.local(VECTOR, self._count, self._count)
        self._base = frames.vector(self._count)
        self._fastest = frames.vector(self._count)

    def reset(self) -> None:
        super().reset()
        self._algebra.clear(self._fastest)

    def attempt(self, time: Value, step: Value, going: Value) -> Value:
        code = self._code
        algebra = self._algebra
        own = step * self._tableau.diagonal
        self._frames.call("jacobian", self._jacobian, self._point, time)
        algebra.clear(self._factors)
        algebra.add_to_diagonal(self._factors, 1.0)
        for slot, row, column in algebra.entries(self._pattern):
            entry = self._jacobian[slot]
            # A root has an infinite slope at zero. The matrix only steers, so it can do without that.
            self._factors[row, column] -= own * select(compare("lt", absolute(entry), math.inf), entry, 0.0)
        algebra.factorise(self._factors)
        stages = len(self._tableau.weights)
        table = [float(x) for weights in self._tableau.weights for x in (*weights, *[0] * (stages - len(weights)))]
        for stage in code.loop(1, stages):
            algebra.copy(self._base, self._point)
            for earlier in code.loop(0, stage):
                weight = step * code.lookup(SCALAR, table, stage * stages + earlier)
                algebra.add(self._base, weight, self._rates.row(earlier))
            self._solve_stage(stage, own, time + step * code.lookup(SCALAR, self._tableau.nodes, stage), going)
        self._estimate_error(step)
        # What decays within the step is no error.
        algebra.solve(self._factors, self._change)
        return self._squared(self._change)

    def _solve_stage(self, stage: Value, own: Number, time: Value, going: Value) -> None:
        """The rate k at `base + own*k`. It is NaN if Newton's method does not find it."""
        code = self._code
        rate = self._rates.row(stage)
        for row in self._rows():
            self._end[row] = self._base[row] + own * self._rates[stage - 1, row]
        left = code.variable(SCALAR, [float(_MAX_NEWTON_ITERATIONS)])
        size = code.variable(VECTOR, [select(going, math.inf, 0.0)])

        def unfinished() -> Value:
            return compare("gt", size[0], _SMALL_CORRECTION)

        with code.as_long_as(lambda: any_lane(unfinished()) & compare("gt", left[0], 0.0)):
            open_lanes = unfinished()
            self._frames.call("rates", rate, self._end, time)
            for row in self._rows():
                self._change[row] = self._base[row] + own * rate[row] - self._end[row]
            self._algebra.solve(self._factors, self._change)
            for row in self._rows():
                self._end[row] = select(open_lanes, self._end[row] + self._change[row], self._end[row])
            size[0] = select(open_lanes, self._squared(self._change), size[0])
            left[0] -= 1.0
        inverse = select(compare("le", size[0], _SMALL_CORRECTION), 1.0 / own, math.nan)
        for row in self._rows():
            rate[row] = (self._end[row] - self._base[row]) * inverse

    def prepare_interpolation(self, step: Value) -> None:
        """A stiff mode turns the least error in a state into a steep slope, so the matrix damps the slopes first."""
        super().prepare_interpolation(step)
        for index in self._code.loop(1, 3):
            self._algebra.solve(self._factors, self._dense.row(index))

    def misfits(self, step: Value, is_whole: Value, accepted: Value) -> Value:
        """One power iteration a step follows the Jacobian's largest eigenvalue."""
        algebra = self._algebra
        image = algebra.clear(self._change)
        for slot, row, column in algebra.entries(self._pattern):
            image[row] += self._jacobian[slot] * self._fastest[column]
        norm = self._code.variable(VECTOR, [1e-300])
        for row in self._rows():
            norm[0] = maximum(absolute(image[row] / self._sizes[row]), norm[0])
        for row in self._rows():
            turned = image[row] / norm[0]
            turned = select(compare("lt", absolute(turned), math.inf), turned, 0.0) + 1e-3 * self._sizes[row]
            self._fastest[row] = select(accepted, turned, self._fastest[row])
        return compare("lt", step * norm[0], _MILD)
