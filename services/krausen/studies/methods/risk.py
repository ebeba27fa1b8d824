"""A risk study: one plan under many draws of the uncertain parameters.

1. `prepare`: solve for the plan if none is given, and draw the pool of a fit.
2. `pilot`: a few thousand draws give the bands, the bins of the histogram, and the cost of a draw.
3. `draws`: tasks of about a second, each with a sequence of its own, give the tallies.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from krausen.base.messages import counted
from krausen.base.typing import Floats
from krausen.dynamics.ensemble.simulate import PlanSimulator
from krausen.optimize.solve import solve
from krausen.problem.model import Problem
from krausen.studies.methods import tallies
from krausen.studies.methods.draws import POOL, UncertainParameters, chance_error
from krausen.studies.methods.plans import given_plan, leaving_free, simulator_of
from krausen.studies.result import Chance, Risk
from krausen.studies.spec import StudySpec
from krausen.studies.stages import Brief, StudyMethod, StudyStage, Tick, solve_options

_PILOT = 4096
# The bands have at most this many times, and the pilot records at most the second number of values.
_BAND_TIMES = 257
_PILOT_VALUES = 20_000_000
_TASK_SECONDS = 1.0
# What a member costs besides its steps.
_MEMBER_SECONDS = 1.5e-6
# A task's draws are a power of two between these, and are run at most the third number at a time.
_LEAST_TASK = 16
_MOST_TASK = 2**19
_BATCH = 8192
_NO_TIMES = np.empty(0)


class RiskMethod(StudyMethod):
    def __init__(self, problem: Problem, spec: StudySpec) -> None:
        super().__init__(problem, spec)
        self._uncertain = UncertainParameters(problem, spec)
        self._judged = leaving_free(problem, self._uncertain.names)

    def first_stage(self) -> StudyStage:
        count = (self.spec.plan is None) + self._uncertain.pool_tasks(min(self.spec.draws, POOL))
        brief = {"plan": self.spec.plan, "pool": np.empty((0, 0))}
        return StudyStage("prepare", count) if count else StudyStage("pilot", 1, brief)

    def run(self, stage: str, brief: Brief, index: int, tick: Tick) -> Any:
        if stage != "prepare":
            simulator = simulator_of(self._judged, brief["plan"])
            return self._pilot(simulator, brief) if stage == "pilot" else self._draws(simulator, brief, index, tick)
        if self.spec.plan or index:
            return self._uncertain.pool_part(index - (self.spec.plan is None), tick)
        result = solve(self.problem, **solve_options(self.spec), progress=lambda _: tick())
        plan = given_plan(self.problem, result)[0] if result.status == "optimal" else None
        return {"plan": plan, "status": result.status, "message": result.message}

    def fold(self, stage: StudyStage, output: Any) -> None:
        if stage.name == "draws":
            stage.tally["sums"] = tallies.merged(stage.tally["sums"], output)
        else:
            super().fold(stage, output)

    def next_stage(self, stage: StudyStage) -> StudyStage | None:
        outputs = stage.tally.get("outputs", [])
        if stage.name == "prepare":
            plan = self.spec.plan or outputs[0]["plan"]
            parts = outputs[self.spec.plan is None :]
            pool = np.concatenate(parts) if parts else np.empty((0, 0))
            return plan and StudyStage("pilot", 1, {"plan": plan, "pool": pool})
        if stage.name == "pilot":
            (pilot,) = outputs
            brief = stage.brief | {"edges": pilot["edges"], "size": pilot["size"]}
            return StudyStage("draws", math.ceil(self.spec.draws / pilot["size"]), brief, {"pilot": pilot, "sums": {}})
        return None

    def _pilot(self, simulator: PlanSimulator, brief: Brief) -> dict[str, Any]:
        uncertain = self._uncertain
        problem = self.problem
        whole = simulator.time
        times = np.unique(np.linspace(0, len(whole) - 1, _BAND_TIMES).round().astype(np.intp))
        names = [each.name for kind in (problem.states, problem.algebraics, problem.definitions) for each in kind]
        # Soft limits are charged on the whole grid.
        is_soft = any(
            x.penalty for x in (*problem.path_constraints, *(c for p in problem.phases for c in p.constraints))
        )
        grid, shown = (whole, times) if is_soft else (whole[times], slice(None))
        count = min(self.spec.draws, _PILOT, max(_PILOT_VALUES // (len(grid) * len(names)), _LEAST_TASK))
        values = uncertain.values(uncertain.shares(count, [0]), brief["pool"])
        runs = simulator.run(values, grid=grid)
        series = runs.states | runs.algebraics | runs.outputs
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            bands = {name: _quantiles(series[name][~runs.failed][:, shown]) for name in names}
        few = simulator.run({name: each[:64] for name, each in values.items()}, grid=_NO_TIMES)
        seconds = (simulator.cost / len(few) + _MEMBER_SECONDS) * (2 + uncertain.inputs if self.spec.sobol else 1)
        nominal = simulator.run({}, grid=_NO_TIMES).objective
        objective = np.empty(0) if runs.objective is None else runs.objective
        is_ranked = self.spec.sobol and len(uncertain.fitted) > 1 and not runs.failed.all()
        indices = tallies.correlated_indices(np.column_stack(list(values.values())), objective) if is_ranked else []
        return {
            "size": min(max(2 ** round(math.log2(_TASK_SECONDS / seconds)), _LEAST_TASK), _MOST_TASK),
            "edges": tallies.bin_edges(objective),
            "limits": list(runs.limits),
            "time": whole[times],
            "bands": bands,
            "nominal": None if nominal is None or np.isnan(nominal[0]) else float(nominal[0]),
            "parameters": {name: {"mean": x.mean(), "sd": x.std(ddof=1)} for name, x in values.items()},
            "correlated": indices[len(uncertain.stated) :],
            "failure": simulator.explain_failures(values, runs.failed).partition(". ")[2] if runs.failed.any() else "",
        }

    def _draws(self, simulator: PlanSimulator, brief: Brief, index: int, tick: Tick) -> tallies.Tally:
        uncertain = self._uncertain
        count = min(brief["size"], self.spec.draws - index * brief["size"])
        shares = uncertain.shares(count, [1, index], 2 if self.spec.sobol else 1)

        def objective_at(points: Floats) -> Any:
            tick()
            return simulator.run(uncertain.values(points, brief["pool"]), grid=_NO_TIMES).objective

        total: tallies.Tally = {}
        for start in range(0, count, _BATCH):
            tick()
            first, second = np.hsplit(shares[start : start + _BATCH], [uncertain.inputs])
            runs = simulator.run(uncertain.values(first, brief["pool"]), grid=_NO_TIMES)
            tally = tallies.tally_of(runs, brief["edges"])
            if self.spec.sobol and runs.objective is not None:
                mixed = [
                    objective_at(np.where(chosen, second, first)) for chosen in np.eye(uncertain.inputs, dtype=bool)
                ]
                tally |= tallies.sobol_tally(runs.objective, objective_at(second), np.array(mixed), brief["edges"])
            total = tallies.merged(total, tally)
        return total

    def result(self, stage: StudyStage, *, finished: bool) -> Risk | None:
        if stage.name == "prepare" and finished:
            solved = stage.tally["outputs"][0]
            message = f"There is no optimum to judge. {solved['message']}"
            return Risk(name=self.problem.name, status=solved["status"], message=message)
        if not stage.tally.get("sums"):
            return None
        uncertain = self._uncertain
        sums, pilot = stage.tally["sums"], stage.tally["pilot"]
        draws = int(sums["draws"][0])
        effective = uncertain.effective(draws, stage.brief["pool"])
        *broken, failed, anything = (Chance(x, chance_error(x, effective)) for x in (sums["broken"] / draws).tolist())
        worst = (miss if math.isfinite(miss) else None for miss in sums["most missed"].tolist())
        notes = list(self.spec.warnings)
        if failed.chance:
            notes.append(f"The model failed in {100 * failed.chance:.3g} % of the draws. {pilot['failure']}".strip())
        if self._judged.scenarios:
            notes.append("A draw breaks a limit if it does so in any of the problem's scenarios.")
        indices = tallies.sobol_indices(sums) if self.spec.sobol else []
        sobol = dict(zip(uncertain.names, indices, strict=False))
        if indices and pilot["correlated"]:
            sobol.update(zip(uncertain.fitted, pilot["correlated"], strict=True))
            notes.append("The fitted parameters are correlated, so their indices overlap. They come from a regression.")
        elif self.spec.sobol and not indices:
            notes.append("The objective is the same in all draws, so there are no causes to rank.")
        message = f"The plan breaks a limit in {100 * anything.chance:.3g} % of {counted(draws, 'draw')}."
        return Risk(
            name=self.problem.name,
            status="not_converged" if failed.chance == 1 else "done" if finished else "partial",
            message="The model failed in every draw." if failed.chance == 1 else message,
            warnings=tuple(notes),
            draws=draws,
            parameters={name: {key: float(x) for key, x in each.items()} for name, each in pilot["parameters"].items()},
            nominal_objective=pilot["nominal"],
            objective=tallies.distribution(sums, pilot["edges"], effective),
            breach={text: replace(x, worst=miss) for text, x, miss in zip(pilot["limits"], broken, worst, strict=True)},
            any_breach=anything,
            failed=failed,
            sobol=sobol,
            time=tuple(pilot["time"].tolist()),
            bands={
                name: {str(share): tuple(row) for share, row in zip(tallies.QUANTILES, rows.tolist(), strict=True)}
                for name, rows in pilot["bands"].items()
            },
        )


def _quantiles(values: Floats) -> Floats:
    if not len(values):
        return np.full((len(tallies.QUANTILES), values.shape[1]), np.nan)
    return np.quantile(values, tallies.QUANTILES, axis=0)


METHOD = RiskMethod
