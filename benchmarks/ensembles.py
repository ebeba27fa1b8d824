"""One member of an ensemble, against CasADi's CVODES under `map`, at the same tolerance and with warm code.

python -m benchmarks.run ensembles [--problems FILE ...]

Each member has another value of the first parameter, under constant controls, which spare CVODES its restarts. Both
report the states at every grid point. Krausen also gives the named expressions, and watches the limits.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca
import numpy as np

import krausen
from krausen.dynamics.symbolic import Scope, column
from krausen.problem.model import default_value

MEMBERS = 10_000
PEER_MEMBERS = 400
TURNS = 5
TOLERANCE = 1e-8


def stiff_ring(size: int = 12) -> krausen.Problem:
    """Metabolites in a ring of saturating, inhibited reactions. Every fourth is in a fast equilibrium with the next."""
    flows = {f"v{i}": f"k*{1 + i % 3}*c{i}/(1 + c{i})/(1 + c{(i + 5) % size}/4)" for i in range(size)}
    flows |= {f"v{i}": f"{flows[f'v{i}']} + 1000*(c{i} - c{i + 1})" for i in range(0, size - 1, 4)}
    rates = {f"c{i}": f"{'F + ' * (i % 6 == 0)}v{(i - 1) % size} - v{i} - 0.1*c{i}" for i in range(size)}
    model = {
        "states": {name: {"initial": 1, "min": 0, "max": 6, "rate": rate} for name, rate in rates.items()},
        "controls": {"F": {"min": 0, "max": 2}},
        "parameters": {"k": 0.5},
        "expressions": flows,
    }
    return krausen.loads({"name": "stiff ring", "model": model, "horizon": {"duration": 24, "steps": 48}})


def cvodes(problem: krausen.Problem, tolerance: float, count: int) -> Callable[[np.ndarray], np.ndarray]:
    states = ca.SX.sym("states", len(problem.states))
    varied = ca.SX.sym("varied")
    clock = ca.SX.sym("t")
    controls = column(ca.SX(default_value(each)) for each in problem.controls)
    scope = Scope(problem, states, controls, ca.vertcat(varied, *(x.value for x in problem.parameters[1:])), clock)
    system = {"x": states, "p": varied, "t": clock, "ode": column(scope(each.rate) for each in problem.states)}
    grid = np.linspace(0, problem.horizon.duration, problem.horizon.steps + 1)
    options = {"reltol": tolerance, "abstol": tolerance / 100}
    mapped = ca.integrator("cvodes", "cvodes", system, 0.0, grid[1:], options).map(count)
    start = [each.initial for each in problem.states]
    return lambda values: mapped(x0=start, p=values)["xf"].full().reshape(len(start), count, -1)


def seconds(run: Callable[[], object]) -> float:
    began = time.process_time()
    run()
    return time.process_time() - began


def compare(problem: krausen.Problem) -> str:
    first = problem.parameters[0]
    values = np.clip(first.value * np.random.default_rng(0).uniform(0.9, 1.1, MEMBERS), first.min, first.max)
    few = values[:PEER_MEMBERS]
    ours = partial(krausen.simulate_many, problem, None, {first.name: values}, tolerance=TOLERANCE)
    theirs = partial(cvodes(problem, TOLERANCE, len(few)), few)
    right = cvodes(problem, 1e-12, len(few))(few)
    found = np.array([each[: len(few), 1:] for each in ours().states.values()])
    errors = [(np.abs(each - right) / np.abs(right).max(axis=2, keepdims=True)).max() for each in (found, theirs())]
    mine, peer = np.median([(seconds(ours) / MEMBERS, seconds(theirs) / len(few)) for _ in range(TURNS)], axis=0)
    cells = f"{1e6 * mine:.1f}", f"{1e6 * peer:.0f}", f"{peer / mine:.1f}", *(f"{each:.0e}" for each in errors)
    return f"| {problem.name} | {' | '.join(cells)} |"


def main(arguments: Sequence[str] = ()) -> None:
    files = [each for each in arguments if not each.startswith("-")]
    plain = krausen.load("yeast-fed-batch").replace(steps=64)
    print(f"Median CPU time of {TURNS} turns. The errors are the states' largest, against CVODES at 1e-12.")
    print("| problem | µs a member | CVODES | ratio | error | CVODES' error |\n|---|---|---|---|---|---|")
    for problem in map(krausen.load, files) if files else (plain, stiff_ring()):
        print(compare(problem), flush=True)
    recipe = partial(krausen.simulate_many, krausen.load("ecoli-recipe"), None, {"Yxs": np.linspace(0.45, 0.55, 2000)})
    recipe()
    print(f"| ecoli-recipe | {1e6 * seconds(recipe) / 2000:.1f} | | | | |")


if __name__ == "__main__":
    main()
