"""A plain CasADi and IPOPT script for one of the `large_models`: multiple shooting for RK4, and collocation for Radau.

python -m benchmarks.plain_ipopt KIND SIZE mapped|expanded

It prints the processor seconds of the whole process and of the solver's call, and the objective.
"""

import json
import sys
import time
from types import SimpleNamespace

import casadi as ca
import numpy as np

from benchmarks.large_models import MODELS, Model


def solve(model: Model, *, expand: bool) -> dict:
    cases = model.scenarios or [{}]
    count = len(model.states)
    steps = model.steps
    length = model.duration / steps
    x, u, varied = (ca.SX.sym("v", len(names)) for names in (model.states, model.controls, cases[0]))
    symbols = zip([*model.states, *model.controls, *cases[0]], ca.vertsplit(ca.vertcat(x, u, varied)), strict=True)
    rates, final, integrand, limits = model.equations(SimpleNamespace(**(model.parameters | dict(symbols))))
    slope = ca.Function(
        "slope", [x, u, varied], [ca.vertcat(*rates, 0 if integrand is None else integrand)], {"cse": True}
    )
    if model.method == "radau":
        points = ca.SX.sym("points", count, 3)
        derivative, _, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))
        slopes = slope.map(3)(points, u, varied)
        gaps = ca.vec(ca.horzcat(x, points) @ derivative - length * slopes[:-1, :])
        gain = length * slopes[-1, :] @ weights
    else:
        points = ca.SX.sym("points", count)
        stages = [slope(x, u, varied)]
        for share in (0.5, 0.5, 1):
            stages.append(slope(x + share * length * stages[-1][:-1], u, varied))
        change = length / 6 * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3])
        gaps = x + change[:-1] - points
        gain = change[-1]
    step = ca.Function("step", [x, ca.vec(points), u, varied], [gaps, ca.vertcat(ca.SX(0, 1), *limits), gain]).map(
        steps
    )
    worth = ca.Function("worth", [x], [ca.SX(0) if final is None else final])
    system = {"x": x, "p": ca.vertcat(u, varied), "ode": slope(x, u, varied)[:-1]}
    simulator = ca.integrator("guess", "cvodes", system, 0, length * np.arange(1, steps + 1), {"reltol": 1e-5})

    first, low, high = np.array(list(model.states.values())).T
    guess, least, most = np.array(list(model.controls.values())).T
    controls = ca.MX.sym("controls", len(guess), steps)
    unknowns = [controls]
    rows = []
    total = 0
    inner = points.shape[1] - 1
    columns = [[np.tile(each, steps)] for each in (guess, least, most)]
    for case in cases:
        values = list(case.values())
        unknowns.append(own := ca.MX.sym("points", points.numel(), steps))
        gaps, limits, gains = step(ca.horzcat(first, own[-count:, :-1]), own, controls, values)
        rows += [(gaps, 0.0), (limits, -np.inf)]
        total += ca.sum2(gains) + worth(own[-count:, -1])
        path = simulator(x0=first, p=[*guess, *values])["xf"].full().T.clip(low, high)
        columns[0].append(np.tile(path, inner + 1).ravel())
        for column, bound, free in zip(columns[1:], (low, high), (-np.inf, np.inf), strict=True):
            column.append(np.tile(np.append(np.full(count * inner, free), bound), steps))
    program = {"x": ca.veccat(*unknowns), "f": -total / len(cases), "g": ca.veccat(*(row for row, _ in rows))}
    options = {"expand": expand, "print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("solver", "ipopt", program, options)
    start, lower, upper = map(np.concatenate, columns)
    floors = np.concatenate([np.full(row.numel(), floor) for row, floor in rows])
    began = time.process_time()
    answer = solver(x0=start, lbx=lower, ubx=upper, lbg=floors, ubg=0)
    ended = time.process_time()
    return {
        "cold": ended,
        "warm": ended - began,
        "objective": -float(answer["f"]) if solver.stats()["success"] else None,
    }


if __name__ == "__main__":
    print(json.dumps(solve(MODELS[sys.argv[1]](int(sys.argv[2])), expand=sys.argv[3] == "expanded")))
