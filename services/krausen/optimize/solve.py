"""`krausen.solve`: a whole solve in this process. `multistart.search` has its course."""

from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

from krausen.base.options import options_among
from krausen.base.presentable import with_provenance
from krausen.dynamics.steady.target import with_target_resolved
from krausen.dynamics.transcription.tiers import solving
from krausen.optimize.multistart.executor import LocalExecutor
from krausen.optimize.multistart.search import Multistart
from krausen.optimize.options import SolveOptions, apply_options
from krausen.optimize.result import Iteration, Result
from krausen.problem.features import recipe_features
from krausen.problem.model import Problem


def solve(
    problem: Problem,
    *,
    steps: int | None = None,
    method: str | None = None,
    substeps: int | None = None,
    parameters: Mapping[str, float] | None = None,
    algorithm: str = "newton",
    subsystems: Sequence[Sequence[str]] | None = None,
    slices: int | None = None,
    starts: int | None = None,
    seed: int = 0,
    max_iterations: int | None = None,
    replay: bool = True,
    confidence: float | None = None,
    fit: Any = None,
    progress: Callable[[Iteration], None] | None = None,
) -> Result:
    """Find the best controls.

    `steps`, `method`, `substeps` and `parameters` replace the problem's own. `starts` first guesses are tried, drawn
    from `seed`, each for at most `max_iterations`. `replay` checks the answer with an adaptive integrator.
    `subsystems` splits the names of the states, for the two algorithms that coordinate subsystems.
    `progress` is called after each iteration, and may raise to stop the solve.

    With `confidence`, the plan keeps all hard limits together with that probability, under the parameters that have an
    `sd` and those of a `fit`. `progress` is then not called.

    A problem without a solution gives a result that says why. Bad input raises `InputError`.
    """
    given = options_among(SolveOptions, locals())
    if confidence is not None or fit is not None:
        # Studies stand above this layer, and are loaded only for this.
        safe: Result = import_module("krausen.studies.functions").safe_plan(problem, given, confidence, fit)
        return safe
    problem, options = apply_options(problem, given)
    resolved = with_target_resolved(problem)
    result = solve_by(Multistart(resolved, options, LocalExecutor(resolved, options, progress), progress))
    return with_provenance(result, problem)


def solve_by(search: Multistart) -> Result:
    """Run the search of a plain problem, or the one that takes its place. Those keep to this process."""
    with solving(search.problem, search.options.starts):
        return _searched(search)


def _searched(search: Multistart) -> Result:
    # They are imported when needed. A recipe needs CasADi, which a plain solve may never load.
    if any(control.values for control in search.problem.controls):
        from krausen.optimize.stepped.search import solve_stepped

        return solve_stepped(search)
    if recipe_features(search.problem):
        from krausen.optimize.recipes.search import solve_recipe

        return solve_recipe(search.problem, search.options, search.progress)
    return search.run()
