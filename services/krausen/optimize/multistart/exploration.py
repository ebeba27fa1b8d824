"""The global search: batches of varied starts, and then perturbations of the best, until little seems left to find.

After n starts that ended in w different ways, the share of all starts that would end in some other way is expected to
be w(w + 1) / (n(n - 1)) (Boender and Rinnooy Kan 1987). The batches stop when that is small, or when their work is
spent. Batches have a fixed size, so a seed gives the same answer on any number of solvers.
"""

import statistics
from dataclasses import dataclass, field, replace
from functools import cached_property

from krausen.dynamics.transcription.grid import Grid
from krausen.optimize.interior_point.convergence import Termination
from krausen.optimize.multistart.executor import StartRunner, StartTask
from krausen.optimize.multistart.guesses import first_guess, shape_of
from krausen.optimize.multistart.judging import with_outcome
from krausen.optimize.multistart.perturbations import perturbed_guess, shifted_guess
from krausen.optimize.multistart.screening import is_dear, screening_grid
from krausen.optimize.multistart.selection import best_of, cost_of, distinct_optima, is_ahead, is_better
from krausen.optimize.nlp.start import Guess, StartResult
from krausen.optimize.nlp.transfer import transferred
from krausen.optimize.options import FIRST_STARTS

_BATCH = 4
_MIN_STARTS = FIRST_STARTS + _BATCH
_MAX_STARTS = FIRST_STARTS + 24 * _BATCH
# The batches end when the expected share of starts that would find something new is below this.
_UNSEEN = 0.01
# Or when the best is this many starts old. With no optimum in hand, they run more than this many.
_STALE = 20
# Objectives this close count as one way to end. Kinks and switches between grid points leave such ripples.
_ALIKE = 1e-3
# The work that the batches may take. They get this many times as much while fewer than `_FEW` starts have converged.
_BATCH_WORK = 0.5
_DESPERATION = 6
_FEW = 3
# The work of drawing a guess and closing a start, in iterations.
_OVERHEAD = 10

# A later start gets this many times the median iterations of those that converged, within the next two numbers.
_PATIENCE = 2.5
_FEWEST_ITERATIONS = 150
_MOST_ITERATIONS = 250

# The best is not perturbed if this share of the converged starts reached it.
_MAJORITY = 2 / 3
# Perturbations end after this many in a row that gain nothing, or after this much work.
_MAX_MISSES = 6
_PERTURBATION_WORK = 0.3
# The screened optima that go on to the real grid: at most this many, within this share of the best.
_PROMOTED = 3
_PROMISING = 0.05
# The shifts that are tried from each new best profile, in the notches of `shifted_guess`.
_SHIFTS = (1, -1, 2, -2)
_MAX_SHIFTS = 12


@dataclass(eq=False)
class Exploration:
    """The starts on one grid. A start's number is its place in `results` and `shapes`."""

    runner: StartRunner
    grid: Grid
    algorithm: str
    # Whether start 0 runs on the real grid and in full, so that the search is at least as good as a single start.
    thorough: bool = True
    results: list[StartResult] = field(default_factory=list)
    shapes: list[str] = field(default_factory=list)

    def run(self, count: int) -> None:
        """Run this many more starts, all on the real grid and with all their iterations."""
        self._run_batch(count, None, None)

    def begin(self) -> None:
        """Run the first batch of a search."""
        self._run_batch(FIRST_STARTS, self._screening_grid, _MOST_ITERATIONS)

    def try_first(self) -> bool:
        """Run start 0 with no more iterations than a later start gets, and tell whether it found an optimum."""
        self.results += self.runner.executor.run_starts([self._task(0, None, _MOST_ITERATIONS)])
        self.shapes.append(shape_of(0))
        return bool(self.optima())

    def search(self) -> None:
        """Go on from the starts so far, for as long as the rules say."""
        screen = self._screening_grid
        if not self.results:
            self.begin()
        while not self._is_explored():
            self._run_batch(_BATCH - (len(self.results) - FIRST_STARTS) % _BATCH, screen, self._patience())
        contested = self._is_contested(screen)
        if contested:
            self._perturb(screen)
        if screen:
            self._promote()
        self._finish_leads()
        if contested and self.optima():
            self._shift()
        elif self.thorough and not self.optima():
            self._persist()
        elif screen and not self.optima():
            self._promote_least_infeasible()

    def adopt(self, other: "Exploration") -> None:
        """Count another algorithm's starts on this grid among these."""
        self.results += other.results
        self.shapes += other.shapes

    def optima(self) -> list[list[int]]:
        """The distinct optima on the real grid."""
        real = [index for index, result in enumerate(self.results) if self._is_real(result)]
        return [[real[place] for place in group] for group in distinct_optima([self.results[i] for i in real])]

    def best(self) -> StartResult:
        """The best result on the real grid. Adopted starts that only confirm a verdict do not replace it."""
        real = [result for result in self.results if self._is_real(result)]
        best = real[best_of(real)]
        own = [result for result in real if (result.status, result.algorithm) == (best.status, self.algorithm)]
        return own[best_of(own)] if own else best

    def _is_real(self, result: StartResult) -> bool:
        return (result.grid.steps, result.grid.scheme) == (self.grid.steps, self.grid.scheme)

    @cached_property
    def _screening_grid(self) -> Grid | None:
        if self.algorithm != "newton" or not is_dear(self.grid):
            return None
        return screening_grid(first_guess(self.grid, 0, self.runner.options.seed))

    def _task(self, start: int, screen: Grid | None, iterations: int | None) -> StartTask:
        if screen:
            steps = screen.problem.horizon.steps
            return StartTask(start, screen.scheme, self.algorithm, iterations, screen.inner, screening_steps=steps)
        return StartTask(start, self.grid.scheme, self.algorithm, iterations, inner=self.grid.inner)

    def _run_batch(self, count: int, screen: Grid | None, iterations: int | None) -> None:
        starts = range(len(self.results), len(self.results) + count)
        tasks = [self._task(start, screen, iterations) for start in starts]
        if self.thorough and not self.results:
            tasks[0] = self._task(0, None, None)
        self.results += self.runner.executor.run_starts(tasks)
        self.shapes += map(shape_of, starts)

    def _patience(self) -> int:
        needed = [len(result.history) for result in self.results if result.status == "optimal"]
        patience = _PATIENCE * statistics.median_low(needed or [_MOST_ITERATIONS])
        return min(max(int(patience), _FEWEST_ITERATIONS), _MOST_ITERATIONS)

    def _work(self, first: int) -> float:
        """That of the starts from this one on."""
        return sum(self.runner.work_of(result, _OVERHEAD) for result in self.results[first:])

    def _is_explored(self) -> bool:
        results = self.results
        if len(results) < _MIN_STARTS:
            return False
        optima = distinct_optima(results, _ALIKE)
        converged = sum(map(len, optima))
        if len(results) >= _MAX_STARTS or self._work(1) > _BATCH_WORK * (1 if converged >= _FEW else _DESPERATION):
            return True
        if optima and len(results) - min(optima[0]) > _STALE:
            return True
        # A start that ends infeasible has found a local minimum too, that of the violation.
        ways = len(optima) + any(result.status == "infeasible" for result in results)
        ended = sum(result.status != "not_converged" for result in results)
        return len(results) > (0 if optima else _STALE) and 0 < ways * (ways + 1) <= _UNSEEN * ended * (ended - 1)

    def _is_contested(self, screen: Grid | None) -> bool:
        """Whether the best optimum was reached only once, or is not where most starts ended."""
        optima = distinct_optima(self._peers(screen))
        return bool(optima) and len(optima[0]) < max(2, _MAJORITY * sum(map(len, optima)))

    def _peers(self, screen: Grid | None) -> list[StartResult]:
        """The results on the grid that is being searched. Objectives on two grids cannot be compared closely."""
        return [result for result in self.results if self._is_real(result) != bool(screen)]

    def _add(self, shape: str, guess: Guess, iterations: int | None) -> StartResult:
        screened = (guess.grid.steps, guess.grid.scheme) != (self.grid.steps, self.grid.scheme)
        result = self.runner.solve(guess, len(self.results), self.algorithm, iterations, screened=screened)
        self.results.append(result)
        self.shapes.append(shape)
        return result

    def _perturb(self, screen: Grid | None) -> None:
        """Monotonic basin hopping (Leary 2000): change a part of the best so far, and keep whatever is better."""
        peers = self._peers(screen)
        best = peers[best_of(peers)]
        first = len(self.results)
        patience = self._patience()
        misses = 0
        while best.status == "optimal" and misses < _MAX_MISSES and self._work(first) < _PERTURBATION_WORK:
            result = self._add(
                "perturbed", perturbed_guess(best, self.runner.options.seed, len(self.results)), patience
            )
            misses += 1
            if is_better(result, best):
                best = result
                misses = 0

    def _promote(self) -> None:
        """Carry the best screened optima on to the real grid."""
        screened = [index for index, result in enumerate(self.results) if not self._is_real(result)]
        results = [self.results[index] for index in screened]
        for place, group in enumerate(distinct_optima(results, _ALIKE)[:_PROMOTED]):
            result = results[group[0]]
            best = results[best_of(results)]
            behind = cost_of(result) - cost_of(best) > _PROMISING * abs(best.objective)
            if place and behind and any(is_better(self.results[each[0]], result) for each in self.optima()):
                return
            outcome = self.runner.carry_on(result, self.grid)
            self.results = with_outcome(self.results, [screened[index] for index in group], outcome)

    def _finish_leads(self) -> None:
        """Go on with the starts that were cut short when they were already ahead of the best optimum."""
        if self.algorithm != "newton" or not self.optima():
            return
        leads = [index for index, result in enumerate(self.results) if is_ahead(result, self.best())]
        for index in sorted(leads, key=lambda index: self.results[index].history[-1].primal_residual)[:_PROMOTED]:
            lead = self.results[index]
            if is_ahead(lead, self.best()):
                # Under a lower barrier parameter its kinks would be sharper, and it would no longer be feasible.
                guess = replace(transferred(lead, self.grid), barrier=lead.history[-1].barrier)
                outcome = self.runner.solve(guess, index, self.algorithm, _MOST_ITERATIONS, screened=False)
                if is_better(outcome, self.best()):
                    self.results[index] = outcome

    def _promote_least_infeasible(self) -> None:
        """A verdict must come from the real grid."""
        if not any(map(self._is_real, self.results)):
            index = best_of(self.results)
            self.results[index] = self.runner.carry_on(self.results[index], self.grid)

    def _persist(self) -> None:
        """With no optimum in hand, give the first starts that were screened or cut short all that start 0 had."""
        again = [
            start
            for start, result in enumerate(self.results[:FIRST_STARTS])
            if start and (not self._is_real(result) or result.reason is Termination.OUT_OF_ITERATIONS)
        ]
        if again:
            results = self.runner.executor.run_starts([self._task(start, None, None) for start in again])
            for start, result in zip(again, results, strict=True):
                self.results[start] = result

    def _shift(self) -> None:
        """A switch may be stuck a few steps from its best time. Move the sharpest, for as long as that pays."""
        best = self.best()
        shifts = list(_SHIFTS)
        first = len(self.results)
        while shifts and len(self.results) < first + _MAX_SHIFTS and self._work(first) < _PERTURBATION_WORK:
            shift = shifts.pop(0)
            result = self._add("shifted", shifted_guess(best, shift), self._patience())
            if is_better(result, best):
                best = result
                # The direction that paid goes first.
                shifts = sorted(_SHIFTS, key=lambda other: other * shift < 0)
