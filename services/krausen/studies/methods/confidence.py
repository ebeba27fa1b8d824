"""A safe plan: the best nominal objective among the plans that keep all hard limits together with some probability.

1. `prepare`: solve the nominal problem, and draw two pools of a fit.
2. `search`: find the plan on one set of draws, and verify it on another.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from krausen.base.messages import listed
from krausen.base.typing import Floats
from krausen.dynamics.simulation.simulate import simulate
from krausen.dynamics.steady.target import with_target_resolved
from krausen.optimize.result import Confidence, Replay, Result, UnmetConstraint
from krausen.optimize.solve import solve
from krausen.problem.features import recipe_features
from krausen.problem.model import Problem
from krausen.studies.methods.back_offs import BackOffSearch
from krausen.studies.methods.continuation import RepeatedSolver
from krausen.studies.methods.draws import POOL, UncertainParameters, breaches, chance_error
from krausen.studies.methods.plan_space import PlanSpace
from krausen.studies.methods.plans import given_plan, leaving_free, simulator_of
from krausen.studies.methods.quantile_search import QuantileSearch
from krausen.studies.spec import StudySpec
from krausen.studies.stages import Brief, StudyMethod, StudyStage, Tick, solve_options

# There are about this many draws for each that may break a limit, within the next two numbers.
_IN_TAIL = 400
_LEAST_DRAWS = 4096
_MOST_DRAWS = 2**19
# A fit's pool has this many in its tail, if that makes it larger, up to the second number.
_IN_POOL_TAIL = 25
_LARGEST_POOL = 16 * POOL
# A recipe of more numbers than this is left to the solver.
_MOST_NUMBERS = 40
# A plan is safe unless the fresh draws show otherwise by this many standard errors.
_DOUBT = 3.0
_REPLAY = "Replay: "


class ConfidenceMethod(StudyMethod):
    def __init__(self, problem: Problem, spec: StudySpec) -> None:
        self._uncertain = UncertainParameters(problem, spec)
        super().__init__(leaving_free(problem, self._uncertain.names), spec)
        allowed = 1 - spec.confidence
        self._count = min(max(2 ** math.ceil(math.log2(_IN_TAIL / allowed)), _LEAST_DRAWS), _MOST_DRAWS)
        self._pool = min(max(2 ** math.ceil(math.log2(_IN_POOL_TAIL / allowed)), POOL), _LARGEST_POOL)

    def first_stage(self) -> StudyStage:
        return StudyStage("prepare", 1 + self._uncertain.pool_tasks(2 * self._pool))

    def run(self, stage: str, brief: Brief, index: int, tick: Tick) -> Any:
        if stage == "prepare" and index:
            return self._uncertain.pool_part(index - 1, tick)
        if stage == "prepare":
            return solve(self.problem, **solve_options(self.spec), progress=lambda _: tick())
        problem = with_target_resolved(self.problem)
        nominal: Result = brief["nominal"]
        pools = np.split(brief["pool"], 2)
        draws = self._draws(pools[0], 0)
        if space := self._space_of(problem, nominal):
            # Any first half of a Sobol sequence is as even as the whole, and this search runs the draws far more often.
            draws = {name: values[: max(len(values) // 2, POOL)] for name, values in draws.items()}
            result = _at_point(nominal, space, QuantileSearch(space, draws, self.spec.confidence, tick).best())
        else:
            solved = RepeatedSolver(nominal, self.search_options(problem), lambda _: tick())
            search = BackOffSearch(problem, draws, self.spec.confidence, solved, on_draws=bool(self._uncertain.fitted))
            result = search.best(nominal)
            result = result if result is nominal else _replayed(problem, result)
        return self._verified(result, nominal, pools[1])

    def next_stage(self, stage: StudyStage) -> StudyStage | None:
        nominal, *parts = stage.tally["outputs"]
        if stage.name == "search" or nominal.status != "optimal":
            return None
        return StudyStage("search", 1, {"nominal": nominal, "pool": np.concatenate(parts or [np.empty((0, 0))])})

    def result(self, stage: StudyStage, *, finished: bool) -> Result | None:
        if not finished:
            return None
        result: Result = stage.tally["outputs"][0]
        confidence = result.confidence or Confidence(self.spec.confidence, None, None, None, 0, {})
        return replace(result, confidence=confidence, warnings=(*self.spec.warnings, *result.warnings))

    def _draws(self, pool: Floats, key: int) -> dict[str, Floats]:
        uncertain = self._uncertain
        return uncertain.values(uncertain.shares(self._count if uncertain.stated else len(pool), [2, key]), pool)

    def _space_of(self, problem: Problem, nominal: Result) -> PlanSpace | None:
        """The space of a recipe that can be searched on the draws themselves."""
        phased = (each for phase in problem.phases for each in phase.constraints)
        limits = (*problem.path_constraints, *problem.final_constraints, *(x.constraint for x in problem.timed_limits))
        if not recipe_features(problem) or any(each.relation == "==" for each in (*limits, *phased)):
            return None
        space = PlanSpace(problem, simulate(problem, nominal))
        return space if len(space) <= _MOST_NUMBERS and not any(each.values for each in problem.controls) else None

    def _verified(self, result: Result, nominal: Result, pool: Floats) -> Result:
        asked = self.spec.confidence
        if result.status != "optimal":
            unmet = listed(dict.fromkeys(each.constraint for each in result.unmet))
            cause = f"The draws need more room from {unmet} than a plan has. Ask for less, or ease it."
            message = f"No plan was found that keeps the limits with a chance of {asked:g}. "
            message += cause if result.unmet else result.message
            return replace(result, message=message, confidence=Confidence(asked, None, None, nominal.objective, 0, {}))
        simulator = simulator_of(self.problem, given_plan(self.problem, result)[0])
        runs = simulator.run(self._draws(pool, 1), grid=np.empty(0))
        broken = breaches(runs)
        verified = 1 - float(broken.any(axis=0).mean())
        effective = self._uncertain.effective(len(runs), pool)
        shares = {text: float(row.mean()) for text, row in zip(runs.limits, broken, strict=False) if row.any()}
        # A safe plan is a plan, and may be better than any that the nominal search found.
        best = max if self.problem.objective and self.problem.objective.sense == "maximize" else min
        optimum = best(each for each in (nominal.objective, result.objective) if each is not None)
        confidence = Confidence(asked, verified, chance_error(verified, effective), optimum, len(runs), shares)
        result = replace(result, confidence=confidence)
        # The search had as large a sampling error as the check.
        if verified >= asked - _DOUBT * math.sqrt(2) * chance_error(asked, effective):
            message = f"This plan keeps all hard limits in {100 * verified:.4g} % of {len(runs):,} fresh draws."
            return replace(result, message=message)
        worst = sorted(shares, key=lambda text: -shares[text])
        causes = [f"{text} in {100 * shares[text]:.3g} %" for text in worst]
        causes += [f"the model fails in {100 * runs.failed.mean():.3g} %"] if runs.failed.any() else []
        message = (
            f"No plan was found that keeps the limits with a chance of {asked:g}. The last keeps them in "
            f"{100 * verified:.3g} % of the draws: {listed(causes, 4)}. Ask for less, ease a limit, or write an "
            "equality as a range."
        )
        return replace(result, status="not_converged", objective=None, message=message, binding=())


def _replayed(problem: Problem, result: Result) -> Result:
    """The result with a replay against the problem's own limits, and not those that were backed off."""
    if result.status != "optimal":
        return result
    run = simulate(problem, result)
    others = (each for each in result.warnings if not each.startswith(_REPLAY))
    warnings = (*others, *(_REPLAY + each for each in run.warnings))
    return replace(result, replay=Replay(run.objective, run.max_violation), warnings=warnings)


def _at_point(nominal: Result, space: PlanSpace, point: Floats) -> Result:
    """The result of a plan that no solver gave, and that so has no costates, prices or starts."""
    if np.array_equal(point, space.first):
        return nominal
    run = space.simulated(point)
    return replace(
        nominal,
        **{
            key: getattr(run, key)
            for key in ("time", "states", "controls", "algebraics", "outputs", "phases", "events")
        },
        objective=run.objective,
        parameters=run.parameters,
        costates={name: np.full(len(run.time), np.nan) for name in run.states},
        algorithm="quantile-search",
        binding=(),
        sensitivities={},
        starts=(),
        optima=0,
        starts_at_best=0,
        spread=None,
        history=(),
        iterations=0,
        replay=Replay(run.objective, run.max_violation),
        softened=tuple(UnmetConstraint(x.constraint, x.time, x.reached, x.miss) for x in run.softened),
        scenarios=(),
        warnings=run.warnings,
    )


METHOD = ConfidenceMethod
