"""The choice between the two *tiers* that evaluate a model: compiled kernels, and the interpreter.

Kernels take seconds to compile, and then run a small model some twenty times faster. The interpreter is ready at once,
and keeps up on a large one. So a model is compiled when the work ahead pays for that. The costs here are estimates in
seconds on one core of a laptop, from the model's size alone. No clock is read.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.codegen import cache
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.layout import Layout
from krausen.dynamics.transcription.unstacking import unstacked
from krausen.problem.model import Problem

# Beyond this many variables the interpreter is as fast, since its matrices go to BLAS.
_LARGEST_COMPILED = 96
# So it is beyond this many states under Radau, whose own matrices hold only those, and go to a sparse LU.
_MOST_RADAU_STATES = 21
# A model that compiles within the first is compiled for any search, and within the second for a repeated solve.
_CHEAP = 2.5
_BEARABLE = 12.0
# For each instruction: one evaluation by CasADi, and making quick code.
_INTERPRETING = 4e-9
_QUICK_COMPILING = 7e-6
# What quick code costs at least, and the instructions below which moving its inputs about takes as long as CasADi.
_LEAST_QUICK = 0.003
_LOADING_LLVM = 0.06
_FEWEST_QUICK = 100
# The iterations of a typical run, and the rollouts before it.
_RUN = 25
_FIRST_ROLLOUTS = 3
# What a substep costs, in evaluations of the rates.
_STAGES = {"euler": 1, "rk4": 4, "radau": 10}
_MOST_REMEMBERED = 256


@dataclass(frozen=True)
class _Occasion:
    """The solve that is under way."""

    problem: Problem
    is_one_start: bool

    @cached_property
    def is_repeated(self) -> bool:
        """One that is solved a second time, unchanged, is taken to be solved often."""
        problem = self.problem
        values = [each.value for each in problem.parameters], [each.initial for each in problem.states]
        return cache.seen_before(repr((problem.source, problem.horizon, values)))


_occasion: ContextVar[_Occasion | None] = ContextVar("occasion", default=None)
_is_ahead_of_time: ContextVar[bool] = ContextVar("is ahead of time", default=False)
# For each model, what the interpreter's runs have cost so far.
_spent: dict[str, float] = {}


@contextmanager
def solving(problem: Problem, starts: int | None) -> Iterator[None]:
    """Within this, the choice knows what is being asked for. Outside it, much work is expected."""
    token = _occasion.set(_Occasion(problem, starts == 1))
    try:
        yield
    finally:
        _occasion.reset(token)


@contextmanager
def ahead_of_time() -> Iterator[None]:
    """Within this, whatever may be compiled is, so that a controller's step never comes to do that."""
    token = _is_ahead_of_time.set(True)
    try:
        yield
    finally:
        _is_ahead_of_time.reset(token)


def code_key(kind: str, grid: Grid) -> str:
    return f"{kind} {grid.scheme.key} {grid.layout.key}"


def is_beyond_compiling(grid: Grid) -> bool:
    """Whether the model is so large that a slice's kernels would gain nothing."""
    layout = grid.layout
    if grid.scheme.method == "radau" and len(layout.problem.states) > _MOST_RADAU_STATES:
        return True
    return layout.size > _LARGEST_COMPILED or unstacked(layout) is not None


def may_compile(grid: Grid) -> bool:
    """Whether kernels could ever be the choice."""
    policy = compile_policy()
    if policy == "always":
        return unstacked(grid.layout) is None
    return policy == "auto" and not is_beyond_compiling(grid)


def runs_compiled(grid: Grid) -> bool:
    """Whether this grid's work goes to kernels, which may yet have to be compiled."""
    if not may_compile(grid):
        return False
    key = code_key("rollout", grid)
    if compile_policy() == "always" or _is_ahead_of_time.get() or cache.is_loaded(key):
        return True
    cost = _compile_cost(grid.layout)
    occasion = _occasion.get()
    if cost <= _CHEAP and not (occasion and occasion.is_one_start):
        return True
    if _spent.get(key, 0.0) + _run_cost(grid) + _FIRST_ROLLOUTS * _rollout_cost(grid) >= cost or cache.is_stored(key):
        return True
    return bool(occasion and cost <= _BEARABLE and occasion.is_repeated)


def compiles_member(layout: Layout) -> bool:
    """Whether the steps of this member, of which there are many, go to a kernel."""
    policy = compile_policy()
    return policy == "always" or (policy == "auto" and _compile_cost(layout) <= _CHEAP)


def quick_code_pays(instructions: int, evaluations: int) -> bool:
    """For one of the interpreter's functions, which has been asked for this many evaluations so far."""
    occasion = _occasion.get()
    spent = _INTERPRETING * instructions * evaluations
    if instructions < _FEWEST_QUICK or spent < _LEAST_QUICK or compile_policy() == "never":
        return False
    cost = _QUICK_COMPILING * instructions + (_LEAST_QUICK if cache.has_compiler() else _LOADING_LLVM)
    return spent >= cost or bool(occasion and occasion.is_repeated)


def note_interpreted_run(grid: Grid, share: float) -> None:
    """Count a run on this share of the horizon."""
    _note(grid, share * _run_cost(grid))


def note_interpreted_rollout(grid: Grid) -> None:
    _note(grid, _rollout_cost(grid))


def _note(grid: Grid, cost: float) -> None:
    """The model is compiled once the interpreter has cost as much as that will."""
    if len(_spent) > _MOST_REMEMBERED:
        _spent.clear()
    key = code_key("rollout", grid)
    _spent[key] = _spent.get(key, 0.0) + cost


def compile_policy() -> str:
    policy = os.environ.get("KRAUSEN_COMPILE") or "auto"
    if policy not in ("auto", "always", "never"):
        raise InputError(f"KRAUSEN_COMPILE cannot be {quoted(policy)}. Choose from auto, always and never.")
    return policy


def _compile_cost(layout: Layout) -> float:
    limits = 0.025 * len(layout.limits) + 3e-4 * len(layout.general_limits) ** 2
    return 0.2 + 0.0015 * layout.key.count(" ") + limits


def interpreted_iteration_cost(grid: Grid) -> float:
    """Of one interior-point iteration."""
    members = unstacked(grid.layout)
    layout = members.layout if members else grid.layout
    stages = grid.scheme.substeps * _STAGES[grid.scheme.method]
    stage = 1.2e-8 * layout.key.count(" ") + 3e-9 * layout.size**2 + 5e-11 * layout.size**3
    return 5e-4 + grid.steps * (2e-5 + stages * stage * (members.total if members else 1))


def _rollout_cost(grid: Grid) -> float:
    """Its steps wait for each other, so Python's share counts."""
    return 2e-5 * grid.steps * grid.scheme.substeps * _STAGES[grid.scheme.method]


def _run_cost(grid: Grid) -> float:
    """Across kinks, each line search takes rollouts."""
    return _RUN * (interpreted_iteration_cost(grid) + 3 * grid.layout.has_kinks * _rollout_cost(grid))
