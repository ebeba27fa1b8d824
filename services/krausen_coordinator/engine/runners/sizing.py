"""Sizing: how a job is shared out and how many solvers it can use, from a rough guess at its cost."""

import math
from typing import NamedTuple

from krausen.dynamics.transcription.unstacking import is_better_unstacked
from krausen.jobs.kind import SolveWork, TaskWork, Work
from krausen.optimize.options import FIRST_STARTS
from krausen.optimize.registry import ALGORITHMS
from krausen.problem.model import Problem

# These come from `python -m benchmarks.run slicing`, and docs/performance.md has the figures.
# An iteration's seconds for each step: so much for each state and control, and so much for each pair of them.
_SECONDS_PER_VARIABLE = 30e-9
_SECONDS_PER_PAIR = 1.3e-9
# What each substep adds, as a share of that.
_SUBSTEP_COST = {"euler": 0.1, "rk4": 0.8, "auto": 0.8, "radau": 4.0}
# Where scenarios are solved apart, each pair costs this much more, and more again for each control at each step.
_SECONDS_PER_MEMBER_PAIR = 25e-9
_SECONDS_PER_CHOICE = 0.12e-9
# What the coordinator spends on each entry of a block's condensed matrix.
_SECONDS_PER_ENTRY = 20e-9
_TYPICAL_ITERATIONS = 30
# The break-even: a slice with less work in an iteration would spend more on round trips and transfers than it saves.
_LEAST_SLICE_SECONDS = 0.007
# What one more slice costs the coordinator in each iteration.
_COORDINATING_SECONDS = 0.0015
# The same for the blocks of one more solver, whose work is guessed lower against the truth.
_COORDINATING_BLOCKS_SECONDS = 0.0009
_MOST_CHOSEN_SLICES = 64
# Less work than this is done sooner on the lead alone.
_WORTH_SPREADING_SECONDS = 0.2
# A job of this much work is large.
_LARGE_SECONDS = 1.0
# A solver that a map-and-combine job asks for should have at least this much to do.
LEAST_SOLVER_SECONDS = 1.0


class JobSizing(NamedTuple):
    """How a job is shared out. One that is neither `sliced` nor `spread` runs whole on its lead."""

    sliced: bool
    spread: bool
    # A solver works on one large job at a time, which keeps a slot free for small ones.
    large: bool
    # How many it can use.
    solvers: int


def size_work(work: Work) -> JobSizing:
    return size_solve(work) if isinstance(work, SolveWork) else size_tasks(work)


def size_tasks(work: TaskWork) -> JobSizing:
    seconds = work.task_count * work.task_seconds
    solvers = min(work.task_count, math.ceil(seconds / LEAST_SOLVER_SECONDS))
    return JobSizing(sliced=False, spread=True, large=seconds >= _LARGE_SECONDS, solvers=solvers)


def size_solve(work: SolveWork) -> JobSizing:
    problem = work.problem
    options = work.options
    horizon = work.problem.horizon
    iteration = iteration_seconds(problem)
    starts = options.starts or FIRST_STARTS
    algorithm = ALGORITHMS[options.algorithm]
    seconds = iteration * _TYPICAL_ITERATIONS * starts * algorithm.cost
    large = seconds >= _LARGE_SECONDS

    worthwhile = min(slices_that_pay(iteration), horizon.steps)
    if _is_cut_by_scenario(problem) and options.algorithm != "lagrangian":
        worthwhile = min(blocks_that_pay(problem), _MOST_CHOSEN_SLICES)
    slices = worthwhile if work.choose_slices else options.slices
    # A long run that was asked to stay in one slice still goes through the coordinator, for its checkpoints.
    if algorithm.sliced and (slices > 1 or (worthwhile > 1 and starts == 1)):
        return JobSizing(sliced=True, spread=False, large=large, solvers=slices)
    spread = starts > 1 and (options.starts is not None or seconds >= _WORTH_SPREADING_SECONDS)
    return JobSizing(sliced=False, spread=spread, large=large, solvers=starts if spread else 1)


def iteration_seconds(problem: Problem) -> float:
    """A rough guess at the time of one interior-point iteration over the whole horizon."""
    horizon = problem.horizon
    members = len(problem.scenarios) if _is_cut_by_scenario(problem) else 1
    size = len(problem.states) * max(1, len(problem.scenarios)) // members + len(problem.controls)
    step = size * (_SECONDS_PER_VARIABLE + size * _SECONDS_PER_PAIR)
    step *= 1 + horizon.substeps * _SUBSTEP_COST[horizon.method]
    if members > 1:
        step += size**2 * (_SECONDS_PER_MEMBER_PAIR + _SECONDS_PER_CHOICE * horizon.steps * len(problem.controls))
    return horizon.steps * members * step


def _is_cut_by_scenario(problem: Problem) -> bool:
    """A guess from the file alone, since lowering many scenarios is too slow for the event loop."""
    stacked = len(problem.states) * len(problem.scenarios) + len(problem.controls)
    return len(problem.scenarios) > 1 and is_better_unstacked(stacked, problem.horizon.steps * len(problem.controls))


def blocks_that_pay(problem: Problem) -> int:
    """Like `slices_that_pay`. Each solver sends the coordinator a matrix over the controls at all the steps."""
    iteration = iteration_seconds(problem)
    coordinating = (
        _COORDINATING_BLOCKS_SECONDS + _SECONDS_PER_ENTRY * (problem.horizon.steps * len(problem.controls)) ** 2
    )
    return int(min(iteration / _LEAST_SLICE_SECONDS, math.sqrt(iteration / coordinating)))


def slices_that_pay(iteration: float) -> int:
    """The slices' time falls as 1/count and the coordinator's grows with it, so their sum is least at a square root."""
    best = min(iteration / _LEAST_SLICE_SECONDS, math.sqrt(iteration / _COORDINATING_SECONDS))
    return min(int(best), _MOST_CHOSEN_SLICES)
