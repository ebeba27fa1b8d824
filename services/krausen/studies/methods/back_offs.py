"""A safe plan from the solver, by sequential optimisation and reliability assessment (Du and Chen 2004).

Each round runs all the draws under the last plan. That gives each limit at risk a *threshold*: the miss that just the
allowed share of the draws exceed, with that share divided among the limits by their prices. The limit then gets a
scenario at its *design point*, the centre of the draws at its threshold, and a *back-off* for the rest of the way.
The next solve keeps the limit there, so the thresholds come to zero.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from krausen.base.typing import Floats
from krausen.dynamics.ensemble.simulate import PlanSimulator
from krausen.optimize.result import Result
from krausen.problem.expressions.expression import TIME, Constraint
from krausen.problem.expressions.terms import apply, product
from krausen.problem.features import recipe_features
from krausen.problem.model import Parameter, Problem, Scenario, State, bounds_of
from krausen.studies.methods.draws import breaches
from krausen.studies.methods.plans import given_plan, simulator_of

_MAX_ROUNDS = 24
# After this many, the design points and the division of the risk stay as they are, so that the back-offs can settle.
_MOVING_ROUNDS = 5
# A round that changes the cost of safety by less than this share is the last. Its sampling error is larger.
_SETTLED = 0.01
# A solve without an optimum is tried again this often, each time halfway back to the last that had one.
_MAX_RETREATS = 4
# As shares of the draws that may break a limit: what puts one at risk, how near to that the answer must come, and
# the ranks that count as at a threshold.
_AT_RISK = 0.01
_NEAR = 0.02
_AT_THRESHOLD = 0.3
# A path limit's back-off grows from nothing over this share of the run, since no plan can change the start.
_RAMP = 0.02
# As a share of its size, how far a state's bound is moved out once a path limit stands in for it.
_EASED = 0.1
# A problem gets back-offs alone, unless this share of its starts converged in so many iterations. With scenarios its
# solves would take minutes.
_EASY_SHARE = 0.25
_HARD_ITERATIONS = 150
_WEIGHT = "the scenario's weight"
_UNSETTLED = "The back-offs did not settle, as when there are several optima. A better safe plan may exist."
_NO_TIMES = np.empty(0)


class BackOffSearch:
    """The search for one problem, over one set of draws. `solve` gives the optimum of a changed problem."""

    def __init__(
        self,
        problem: Problem,
        draws: Mapping[str, Floats],
        confidence: float,
        solve: Callable[[Problem], Result],
        *,
        on_draws: bool,
    ) -> None:
        """With `on_draws` a design point is one of the draws, since the mean of some may lie off their valley."""
        self._problem = problem
        self._draws = draws
        self._table = np.column_stack(list(draws.values()))
        self._confidence = confidence
        self._solve = solve
        self._on_draws = on_draws
        self._has_points = not (problem.scenarios or recipe_features(problem))
        self._nominal = np.array([{x.name: x.value for x in problem.parameters}[name] for name in draws])
        # By the text of each limit at risk.
        self._back_offs: dict[str, float] = {}
        self._points: dict[str, Floats] = {}
        self._offsets: dict[str, float] = {}
        self._gains: dict[str, tuple[float, float]] = {}

    def best(self, result: Result) -> Result:
        """From the nominal optimum, the best plan that is as safe as was asked. Else the last solve, safe or not."""
        easy = [each.status == "optimal" and each.iterations <= _HARD_ITERATIONS for each in result.starts]
        self._has_points &= sum(easy) >= _EASY_SHARE * len(easy)
        allowed = 1 - self._confidence
        sign = -1 if self._problem.objective and self._problem.objective.sense == "maximize" else 1
        safe: list[Result] = []
        objectives: list[float] = []
        for rounds in range(_MAX_ROUNDS):
            simulator = simulator_of(self._problem, given_plan(self._problem, result)[0])
            runs = simulator.run(self._draws, grid=_NO_TIMES)
            broken = breaches(runs)
            risk = broken.any(axis=0).mean()
            if risk <= allowed * (1 + _NEAR):
                safe.append(result)
            objectives.append(result.objective or 0.0)
            is_settled = np.ptp(objectives[-2:]) <= _SETTLED * abs(objectives[-1] - objectives[0])
            if safe and safe[-1] is result and (not rounds or (is_settled and rounds > 2)):
                break
            misses = {text: np.nan_to_num(each.miss, nan=np.inf) for text, each in runs.limits.items()}
            for text, row in zip(misses, broken, strict=False):
                if row.mean() > _AT_RISK * allowed and not self._is_equality(text):
                    self._back_offs.setdefault(text, 0.0)
            others = broken[[*(text not in self._back_offs for text in misses), True]].any(axis=0)
            if not self._back_offs or others.mean() >= allowed:
                break
            before = dict(self._back_offs), dict(self._points)
            moving = rounds < _MOVING_ROUNDS
            unseen = self._unseen(simulator, result) if rounds else {}
            thresholds = self._thresholds(misses, others, result, moving=moving)
            self._adjust(simulator, misses, thresholds, unseen, moving=moving)
            result = self._solved_near(*before)
            if result.status != "optimal":
                break
        else:
            safe = [replace(each, warnings=(*each.warnings, _UNSETTLED)) for each in safe]
        return min(safe, key=lambda each: sign * (each.objective or 0.0), default=result)

    def _is_equality(self, text: str) -> bool:
        problem = self._problem
        limits = (*problem.path_constraints, *problem.final_constraints, *(x.constraint for x in problem.timed_limits))
        phased = (each for phase in problem.phases for each in phase.constraints)
        return any(each.text == text and each.relation == "==" for each in (*limits, *phased))

    def _thresholds(
        self, misses: Mapping[str, Floats], lost: ArrayLike, result: Result, *, moving: bool
    ) -> dict[str, float]:
        """Thresholds that just enough draws keep all together, at the least cost. The `lost` draws keep none."""
        texts = list(self._back_offs)
        level = self._confidence
        table = np.array([misses[text] for text in texts])
        sound = np.where(np.isfinite(table), table, np.nan)
        middles, highs = np.nan_to_num(np.nanquantile(sound, [level, (3 + level) / 4], axis=1))
        spreads = np.maximum(highs - middles, 1e-9 * np.abs(middles) + 1e-300)
        scaled = np.where(lost, np.inf, (table - middles[:, None]) / spreads[:, None])

        def levels(offsets: Floats) -> Floats:
            joint = (scaled - offsets[:, None]).max(axis=0)
            return np.asarray(offsets + np.quantile(joint.clip(-1e9, 1e9), level))

        offsets = np.array([self._offsets.get(text, 0.0) for text in texts])
        if moving and len(texts) > 1:
            prices = [sum(abs(x.price or 0.0) for x in result.binding if x.constraint == text) for text in texts]
            costs = np.array(prices) * spreads
            costs = (costs / costs.max()).clip(0.01) if costs.any() else np.ones(len(texts))
            simplex = np.vstack([offsets, offsets + np.eye(len(texts))])
            options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-3}
            found = minimize(lambda x: costs @ levels(x), offsets, method="Nelder-Mead", options=options).x
            offsets = (offsets + found - found.mean()) / 2
            self._offsets = dict(zip(texts, offsets.tolist(), strict=True))
        thresholds = middles + spreads * levels(offsets)
        # A limit that does not bind holds up to zero all the same, which leaves more of the risk to the others.
        binding = {each.constraint for each in result.binding}
        slack = np.array([text not in binding for text in texts]) & (thresholds < 0)
        if slack.any() and not slack.all():
            scaled[slack] = np.where(np.logical_or(lost, table[slack] > 0), np.inf, -np.inf)
            thresholds = np.where(slack, thresholds, middles + spreads * levels(offsets))
        return dict(zip(texts, thresholds.tolist(), strict=True))

    def _adjust(
        self,
        simulator: PlanSimulator,
        misses: Mapping[str, Floats],
        thresholds: Mapping[str, float],
        unseen: Mapping[str, float],
        *,
        moving: bool,
    ) -> None:
        for text, threshold in thresholds.items():
            if self._has_points and (moving or text not in self._points):
                self._points[text] = self._design_point(misses[text], threshold)
        for text, (miss, ramp) in self._at_points(simulator).items():
            wanted = (thresholds[text] - miss + unseen.get(text, 0.0)) / ramp
            change = float(np.nan_to_num(wanted - self._back_offs[text], posinf=0.0, neginf=0.0))
            # Where the misses grow faster than the back-off, full steps would swing to and fro.
            gain, last = self._gains.get(text, (1.0, 0.0))
            gain = gain / 2 if change * last < 0 and not (moving and self._has_points) else min(1.25 * gain, 1.0)
            self._gains[text] = gain, change
            self._back_offs[text] += gain * change

    def _at_points(self, simulator: PlanSimulator) -> dict[str, tuple[float, float]]:
        """Each limit's miss at its design point, and the share of its back-off that holds at that time."""
        points = np.array([self._points.get(text, self._nominal) for text in self._back_offs])
        runs = simulator.run(dict(zip(self._draws, points.T, strict=True)), grid=_NO_TIMES)
        found = {}
        for index, text in enumerate(self._back_offs):
            own = runs.limits[text]
            ramp = max(own.time[index] / (own.time[index] + _RAMP * self._problem.horizon.duration), 0.2)
            found[text] = own.miss[index], 1.0 if self._is_closing(text) else ramp
        return found

    def _unseen(self, simulator: PlanSimulator, result: Result) -> dict[str, float]:
        """How much of each binding limit's miss the last solve did not see, as under a coarse scheme."""
        binding = {each.constraint for each in result.binding if not each.idle} & self._gains.keys()
        at_points = self._at_points(simulator).items()
        return {text: miss + ramp * self._back_offs[text] for text, (miss, ramp) in at_points if text in binding}

    def _is_closing(self, text: str) -> bool:
        problem = self._problem
        return any(x.text == text for x in (*problem.final_constraints, *(y.constraint for y in problem.timed_limits)))

    def _design_point(self, misses: Floats, threshold: float) -> Floats:
        order = np.argsort(-misses, kind="stable")
        rank = max(int((misses > threshold).sum()), 1)
        reach = max(round(_AT_THRESHOLD * rank), 8)
        near = self._table[order[max(rank - reach, 0) : rank + reach]]
        centre: Floats = near.mean(axis=0)
        if self._on_draws:
            centre = near[np.square((near - centre) / (self._table.std(axis=0) + 1e-300)).sum(axis=1).argmin()]
        return centre

    def _solved_near(self, back_offs: Mapping[str, float], points: Mapping[str, Floats]) -> Result:
        """The optimum under the present back-offs and points, or else under some nearer to these earlier ones."""
        first = solved = self._solve(self._tightened())
        for _ in range(_MAX_RETREATS):
            if solved.status == "optimal":
                break
            self._back_offs = {text: (value + back_offs[text]) / 2 for text, value in self._back_offs.items()}
            self._points = {text: (x + points.get(text, self._nominal)) / 2 for text, x in self._points.items()}
            solved = self._solve(self._tightened())
        return self._as_nominal(solved if solved.status == "optimal" else first)

    def _tightened(self) -> Problem:
        problem = self._problem
        names = {text: f"back-off {index}" for index, text in enumerate(self._back_offs)}
        ramp = apply("/", TIME, apply("+", TIME, _RAMP * problem.horizon.duration))

        def backed_off(limit: Constraint) -> Constraint:
            if limit.text not in names or limit.penalty is not None:
                return limit
            room = names[limit.text] if self._is_closing(limit.text) else product(names[limit.text], ramp)
            return replace(limit, right=apply("-" if limit.relation == "<=" else "+", limit.right, room))

        def eased(state: State) -> State:
            moved = {x.relation: _EASED * abs(x.right.postfix[0]) for x in bounds_of(state) if x.text in names}  # type: ignore[arg-type]
            return replace(state, min=state.min - moved.get(">=", 0.0), max=state.max + moved.get("<=", 0.0))

        # A control's bound is at risk where it follows a law.
        variables = (*problem.states, *problem.controls)
        bounds = [bound for each in variables for bound in bounds_of(each) if bound.text in names]  # type: ignore[arg-type]
        values = {names[text]: 0.0 if self._has_points else value for text, value in self._back_offs.items()}
        problem = replace(
            problem,
            states=tuple(map(eased, problem.states)),
            parameters=(*problem.parameters, *(Parameter(x, y, -math.inf, math.inf) for x, y in values.items())),
            path_constraints=tuple(map(backed_off, (*problem.path_constraints, *bounds))),
            final_constraints=tuple(map(backed_off, problem.final_constraints)),
            timed_limits=tuple(replace(x, constraint=backed_off(x.constraint)) for x in problem.timed_limits),
            phases=tuple(replace(x, constraints=tuple(map(backed_off, x.constraints))) for x in problem.phases),
        )
        goal = problem.objective
        if not self._has_points or goal is None:
            return problem
        # Only the first scenario counts in the objective.
        cases = [Scenario("nominal", ((_WEIGHT, 1.0 + len(names)),))]
        for text, name in names.items():
            own = zip(self._draws, self._points[text].tolist(), strict=True)
            cases.append(Scenario(f"at risk {len(cases)}", (*own, (name, self._back_offs[text]))))
        final, integral = (part and product(_WEIGHT, part) for part in (goal.final, goal.integral))
        return replace(
            problem,
            parameters=(*problem.parameters, Parameter(_WEIGHT, 0.0, -math.inf, math.inf)),
            objective=replace(goal, final=final, integral=integral),
            scenarios=tuple(cases),
            scenario_objective="mean",
        )

    def _as_nominal(self, result: Result) -> Result:
        """The result without what `_tightened` made up."""
        own = [each.name for each in self._problem.parameters]
        suffixes = [f" [{each.name}]" for each in result.scenarios] if self._has_points else []

        def plain(text: str) -> str:
            return next((text.removesuffix(each) for each in suffixes if text.endswith(each)), text)

        return replace(
            result,
            parameters={name: result.parameters[name] for name in own},
            # The design points move with the parameters, which the solver does not know.
            sensitivities={},
            # Most rounds have only the last as their start.
            starts=(),
            optima=0,
            starts_at_best=0,
            spread=None,
            binding=tuple(replace(each, constraint=plain(each.constraint)) for each in result.binding),
            unmet=tuple(replace(each, constraint=plain(each.constraint)) for each in result.unmet),
            scenarios=() if self._has_points else result.scenarios,
        )
