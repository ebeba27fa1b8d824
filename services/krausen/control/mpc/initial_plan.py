"""The first plan: the whole batch from the file's initial state, by the same multistart search as `solve`.

It also settles what later steps keep: the integration scheme, the scales, and the constants that act from the start.
"""

import math
from dataclasses import replace

import numpy as np

from krausen.base.errors import KrausenError
from krausen.control.boluses import bolus_times
from krausen.control.mpc.economic import PlantState, SolvedPlan, bolus_locks, economic_solver, open_boluses, solved_plan
from krausen.control.mpc.horizon import MpcProblem
from krausen.control.mpc.inner_points import Refinement
from krausen.control.mpc.limit_keeper import EarlierPlan, LimitKeeper, PlanRequest
from krausen.control.mpc.rewriting import CHOSEN_PREFIX, rewritten
from krausen.control.mpc.window_solver import NoPlanError, StepBudget
from krausen.control.settings import ControlSettings
from krausen.control.time_grid import LENGTH_COLUMN, START_COLUMN, PreviousMove
from krausen.dynamics.steady.target import with_target_resolved
from krausen.dynamics.transcription.grid import Scales
from krausen.dynamics.transcription.rollout import profile_of
from krausen.dynamics.transcription.schemes import Scheme
from krausen.optimize.analysis.verification import replay
from krausen.optimize.multistart.auto_scheme import first_scheme
from krausen.optimize.multistart.executor import LocalExecutor
from krausen.optimize.multistart.search import Multistart
from krausen.optimize.nlp.iterates import first_iterate
from krausen.optimize.nlp.scaling import provisional_grid
from krausen.optimize.nlp.start import Guess, StartResult
from krausen.optimize.nlp.trajectory import trajectory_of
from krausen.optimize.nlp.transfer import transferred
from krausen.optimize.options import checked_options
from krausen.problem.model import Problem
from krausen.problem.overrides import with_horizon, with_parameters

# The relative error of the file's scheme beyond which a finer one is chosen.
# The plant does not share that error, so feedback would have to fight it.
_TOO_COARSE = 1e-2


def mpc_problem_of(
    problem: Problem, settings: ControlSettings, constants: dict[str, float], scheme: Scheme, scales: Scales
) -> MpcProblem:
    """The problem for MPC, with every constant but the boluses fixed at its value in `constants`."""
    steps_per_time = problem.horizon.steps / problem.horizon.duration
    boluses = {name: time * steps_per_time for name, time in bolus_times(problem).items()}
    return MpcProblem(_for_control(problem, settings, constants), scheme, scales, boluses)


def first_plan(problem: Problem, settings: ControlSettings) -> tuple[LimitKeeper, SolvedPlan]:
    """The solver of the windows, and the first plan. Where the constraints cannot be kept, that breaks them least."""
    method = problem.horizon.method
    best = _search(_for_control(problem, settings, {}), settings)
    if problem.horizon.method != "auto" and best.status == "optimal" and replay(best).error > _TOO_COARSE:
        problem = with_horizon(problem, method="auto")
        best = _search(_for_control(problem, settings, {}), settings)
    constants = _chosen(best)
    if constants.keys() - bolus_times(problem).keys():
        # What acts from the start cannot be revised, so later plans have fewer variables.
        best = _search(_for_control(problem, settings, constants), settings)
        constants |= _chosen(best)
    plain = _without_inner_points(best)
    grid = plain.grid
    scheme = grid.scheme
    if not best.history and problem.horizon.method == "auto":
        scheme = first_scheme(grid, profile_of(grid, plain.points))
    scales = replace(grid.scales, objective=grid.scales.objective / grid.steps)
    keeper = LimitKeeper(mpc_problem_of(problem, settings, constants, scheme, scales), method)
    try:
        return keeper, _solved_as_window(keeper, best, constants, before_the_batch(problem))
    except NoPlanError as error:
        raise no_first_plan(problem, error) from None


def no_first_plan(problem: Problem, cause: object) -> KrausenError:
    return KrausenError(
        f"{problem.origin}: there is no first plan to control by, because {cause}. "
        "Get `krausen solve` to find an optimum first."
    )


def _solved_as_window(
    keeper: LimitKeeper, best: StartResult, constants: dict[str, float], previous: PreviousMove
) -> SolvedPlan:
    """The search's answer solved once more as a step would, which gives the iterate that the first step starts from."""
    mpc = keeper.mpc
    initial = trajectory_of(best.grid, best.points).states[0].tolist()
    states = dict(zip(mpc.state_variables, initial, strict=True))
    plant = PlantState(time=0.0, position=0.0, states=states, parameters={}, constants=constants, previous=previous)
    span = mpc.time_grid.ahead(plant.time, plant.position, None, previous)
    request = PlanRequest(span, previous, states, bolus_locks(mpc, constants, except_for=open_boluses(mpc, span)))
    grid = mpc.window(span, states, request.parameters)
    plain = _without_inner_points(best)
    guess = Guess(grid, plain.points[span.first_row :], np.nan_to_num(plain.costates[span.first_row :]))
    start = first_iterate(guess, 0.0, elastic=False)
    solve = economic_solver(StepBudget(math.inf), was_relaxed=best.status != "optimal")
    kept = keeper.solved(request, grid, start, _as_earlier_plans(keeper, best), solve)
    return solved_plan(mpc, grid, span, plant, kept)


def _without_inner_points(result: StartResult) -> StartResult:
    if not result.grid.inner:
        return result
    guess = transferred(result, provisional_grid(result.grid.problem, result.grid.scheme))
    assert guess.costates is not None
    return replace(result, grid=guess.grid, points=guess.points, costates=guess.costates)


def _as_earlier_plans(keeper: LimitKeeper, result: StartResult) -> list[EarlierPlan]:
    """The search's inner points and its answer at them, if it has any."""
    if keeper.inner is None or not result.grid.inner:
        return []
    mpc = keeper.inner.mpc
    assert keeper.mpc.layout.core.timeline is not None
    table = keeper.mpc.layout.core.timeline.table
    shares = np.array(result.grid.inner) / mpc.time_grid.steps
    rows = table[:, START_COLUMN].searchsorted(shares, side="right") - 1
    inner = rows + (shares - table[rows, START_COLUMN]) / table[rows, LENGTH_COLUMN]
    if len(table) + np.count_nonzero(inner % 1) != len(result.points):
        return []
    grid = replace(result.grid, scales=replace(mpc.scales, objective=mpc.scales.objective * result.grid.steps))
    iterate = first_iterate(Guess(grid, result.points, np.nan_to_num(result.costates)), 0.0, elastic=False)
    return [EarlierPlan(0, len(table), Refinement(inner[inner % 1 > 0], mpc.scheme.substeps, iterate))]


def before_the_batch(problem: Problem) -> PreviousMove:
    """What the plant has before the first step: the controls that state a `previous` value."""
    return PreviousMove({each.name: each.previous for each in problem.controls if each.previous is not None}, None)


def _for_control(problem: Problem, settings: ControlSettings, constants: dict[str, float]) -> Problem:
    boluses = bolus_times(problem)
    fixed = with_parameters(problem, {name: value for name, value in constants.items() if name not in boluses})
    return rewritten(with_target_resolved(fixed), receding=settings.window is not None)


def _search(problem: Problem, settings: ControlSettings) -> StartResult:
    options = checked_options(
        problem,
        algorithm="newton",
        slices=1,
        starts=settings.starts,
        seed=settings.seed,
        replay=False,
        max_iterations=None,
    )
    found, _ = Multistart(problem, options, LocalExecutor(problem, options, None), None).find()
    return found.best


def _chosen(result: StartResult) -> dict[str, float]:
    """The optimised parameters' values, by the user's names."""
    chosen = trajectory_of(result.grid, result.points).chosen
    return {name.removeprefix(CHOSEN_PREFIX): value for name, value in chosen.items()}
