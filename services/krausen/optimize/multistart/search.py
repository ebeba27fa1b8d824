"""The multistart search, which is the course of a whole solve.

1. Choose an integration scheme, and compile.
2. Run the algorithm from many first guesses (`exploration`). If none converges, try its fallback.
3. Judge the optima by their replays. Under `method: auto`, refine them first.
4. If refinement shows that the grid misled the search, search again on the finer one.

It only decides. An `Executor` does the work, so the same search runs in one process and over solver services.
"""

import math
import time
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.rollout import profile_of, rollout_code
from krausen.dynamics.transcription.schemes import Scheme
from krausen.dynamics.transcription.tiers import runs_compiled
from krausen.optimize.algorithms.run_conversion import no_active_limits
from krausen.optimize.analysis.infeasibility import raise_model_failure, violated_at_start
from krausen.optimize.analysis.verification import replay
from krausen.optimize.interior_point.convergence import Termination
from krausen.optimize.multistart.auto_scheme import first_scheme, stated_scheme
from krausen.optimize.multistart.build_result import MultistartResult, build_result
from krausen.optimize.multistart.executor import Executor, Progress, StartRunner, algorithm_on
from krausen.optimize.multistart.exploration import Exploration
from krausen.optimize.multistart.guesses import first_guess
from krausen.optimize.multistart.judging import Judgement, judged_by_refinement, judged_by_replay, judgement_for
from krausen.optimize.multistart.selection import is_better, same_optimum
from krausen.optimize.nlp.scaling import provisional_grid
from krausen.optimize.nlp.start import Guess, StartResult
from krausen.optimize.options import SearchOptions
from krausen.optimize.registry import ALGORITHMS
from krausen.optimize.result import Result, Timings
from krausen.optimize.slices.memory import check_memory
from krausen.optimize.slices.slice import slice_code
from krausen.problem.model import Problem

# The most searches, each on a finer grid than the last.
_MAX_PASSES = 3
# The change in the best objective, under a finer scheme, that calls for another search.
_MISLED = 0.05
# The starts that a fallback gets.
_FALLBACK_STARTS = 2


@dataclass(frozen=True)
class Multistart:
    """The search for one problem. `run` gives the user's result, and `find` what that is built from."""

    problem: Problem
    options: SearchOptions
    executor: Executor
    progress: Progress | None

    def run(self) -> Result:
        found, timings = self.find()
        if self.options.replay and found.best.status == "optimal" and found.replay is None:
            found = replace(found, replay=replay(found.best))
        return build_result(found, self.options, timings)

    def find(self) -> tuple[MultistartResult, Timings]:
        began = time.perf_counter()
        grid = provisional_grid(self.problem, stated_scheme(self.problem))
        check_memory(grid)
        first = cache(lambda: first_guess(grid, 0, self.options.seed))
        scheme = first_scheme(first().grid, profile_of(grid, first().points)) if self._is_auto else grid.scheme
        check_memory(replace(grid, scheme=scheme))
        if runs_compiled(replace(grid, scheme=scheme)):
            rollout_code(replace(grid, scheme=scheme))
            if ALGORITHMS[self.options.algorithm].sliced:
                slice_code(replace(grid, scheme=scheme), elastic=False)
        ready = time.perf_counter()

        if violated_at_start(grid):
            found = MultistartResult(self._infeasible_from_the_outset(first()), [])
        elif self._is_auto:
            found = self._refined(replace(grid, scheme=scheme))
        else:
            explored = self._explored(grid)
            optima = explored.optima()
            found = _found(judged_by_replay(explored.results, optima) if optima else _failure(explored), explored)
        if found.best.status == "not_converged" and found.best.reason is not Termination.UNCONFIRMED:
            raise_model_failure(grid, first().points, certain=found.best.reason is Termination.NOT_FINITE)
        return found, Timings(ready - began, time.perf_counter() - ready)

    @property
    def _is_auto(self) -> bool:
        return self.problem.horizon.method == "auto"

    def _infeasible_from_the_outset(self, guess: Guess) -> StartResult:
        """The result where the initial state violates a constraint, so that nothing is worth solving."""
        return StartResult(
            algorithm=self.options.algorithm,
            status="infeasible",
            reason=Termination.INFEASIBLE,
            grid=guess.grid,
            objective=math.nan,
            points=guess.points,
            costates=np.full((len(guess.points), guess.grid.layout.state_count), math.nan),
            active=no_active_limits(guess.grid),
            history=(),
        )

    @property
    def _runner(self) -> StartRunner:
        return StartRunner(self.options, self.executor, self.progress)

    def _explored(self, grid: Grid, *, first_pass: bool = True) -> Exploration:
        """The starts of the algorithm that was asked for, or of another where that finds no optimum."""
        algorithm = algorithm_on(grid, self.options.algorithm)
        own = Exploration(self._runner, grid, algorithm, thorough=first_pass)
        if self.options.starts:
            own.run(self.options.starts)
        else:
            own.begin()
            if first_pass and self._may_be_stiff(grid) and own.results[0].status == "not_converged":
                implicit = Exploration(self._runner, _under_radau(grid), algorithm)
                own = implicit if implicit.try_first() else own
            own.search()
        if own.optima():
            return own
        if self.options.starts and _count_infeasible(own):
            # A few starts cannot tell that a problem is infeasible.
            wider = own if algorithm == "newton" else Exploration(self._runner, grid, "newton")
            wider.search()
            if wider.optima():
                return wider
            if wider is not own:
                own.adopt(wider)
        if not first_pass:
            return own
        if self._may_be_stiff(grid):
            return self._explored(_under_radau(grid))
        fallback = ALGORITHMS[algorithm].fallback
        if fallback is None or _count_infeasible(own) > 1:
            return own
        other = Exploration(self._runner, grid, fallback)
        other.run(min(len(own.results), _FALLBACK_STARTS))
        if other.optima():
            return other
        if _count_infeasible(other) and not _count_infeasible(own):
            if self.options.starts:
                own.search()
            own.adopt(other)
        return own

    def _may_be_stiff(self, grid: Grid) -> bool:
        """The scheme was chosen on the first guess, and a model may be stiff where that did not go."""
        return self._is_auto and grid.scheme.method == "rk4"

    def _refined(self, grid: Grid) -> MultistartResult:
        """The best answer that refinement bears out. Failing that, what the search on the finest grid found."""
        found: MultistartResult | None = None
        for _ in range(_MAX_PASSES):
            explored = self._explored(grid, first_pass=found is None)
            optima = explored.optima()
            judgement = _failure(explored)
            favourite = None
            if optima:
                judgement, favourite = judged_by_refinement(explored.results, optima, self._runner.carry_on)
            if found is None or _supersedes(judgement.best, found.best):
                found = _found(judgement, explored)
            if favourite is None or (favourite.grid.scheme, favourite.grid.inner) == (explored.grid.scheme, grid.inner):
                break
            # An error of the scheme that changes the best optimum this much has also changed how the starts rank.
            misled = favourite.was_inexact and not same_optimum(favourite.result, explored.best(), _MISLED)
            if found.best.status == "optimal" and not misled:
                break
            grid = favourite.grid
        else:
            if found and found.best.status == "infeasible":
                # No search has been made on the grid that gave this verdict.
                found = replace(found, best=replace(found.best, status="not_converged", reason=Termination.UNCONFIRMED))
        assert found is not None
        return found


def _under_radau(grid: Grid) -> Grid:
    return replace(grid, scheme=Scheme("radau", max(grid.scheme.substeps, 2)))


def _count_infeasible(explored: Exploration) -> int:
    return sum(result.status == "infeasible" for result in explored.results)


def _supersedes(later: StartResult, earlier: StartResult) -> bool:
    """Whether a later search's answer replaces an earlier one's."""
    if earlier.status == "optimal":
        return is_better(later, earlier)
    return later.status != "not_converged" or earlier.status == "infeasible"


def _failure(explored: Exploration) -> Judgement:
    return judgement_for(explored.results, explored.best(), None)


def _found(judgement: Judgement, explored: Exploration) -> MultistartResult:
    return MultistartResult(judgement.best, judgement.starts, explored.shapes, judgement.artefacts, judgement.replay)
