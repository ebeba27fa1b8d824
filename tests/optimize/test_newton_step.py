"""Both tiers' derivatives and the split Riccati solve, against a dense solve of a system that CasADi writes."""

import json
from functools import cache
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

import krausen
from krausen.dynamics.symbolic import Scope
from krausen.dynamics.transcription.grid import BOUND_RELAXATION, Grid, scales_of
from krausen.dynamics.transcription.layout import lay_out
from krausen.dynamics.transcription.schemes import Scheme
from krausen.optimize.interior_point.seams import SeamSolver
from krausen.optimize.nlp.iterates import first_iterate
from krausen.optimize.nlp.start import Guess
from krausen.optimize.protocol import total_bounds, total_merit, total_residuals
from krausen.optimize.slices.group import LocalGroup
from krausen.optimize.slices.kernels.interface import iterate_fields, rows_of

STEPS, BARRIER = 9, 0.05
# method, substeps, states, free duration. The last two take the looped kernels, with and without padded rows.
CASES = [
    ("euler", 1, 3, False),
    ("euler", 3, 2, True),
    ("rk4", 2, 3, True),
    ("radau", 2, 2, True),
    ("rk4", 1, 12, False),
    ("euler", 1, 14, True),
]


@pytest.fixture(autouse=True, params=["always", "never"])
def tier(request, monkeypatch):
    monkeypatch.setenv("KRAUSEN_COMPILE", request.param)


def random_problem(states, free):
    random = np.random.default_rng(states)

    def rate(index):
        a, b, c = random.uniform(0.2, 1, 3).round(2)
        j, k = random.integers(states, size=2)
        return (
            f"-{a}*x{index}^2 + {b}*tanh(x{j})*u{index % 2} + {c}*exp(-x{k}*t)*x{index}^0.7 + log(1 + u0*x{k})*sin(t)"
        )

    document = {
        "model": {
            "states": {f"x{i}": {"initial": 0.8, "min": 0, "rate": rate(i)} for i in range(states)},
            "controls": {"u0": {"min": 0, "max": 2}, "u1": {"min": 0}},
        },
        "objective": {"minimize": {"final": "x0*x1 + t^2", "integral": "u0^2 + sqrt(1 + u1^2)*x1^2"}},
        "constraints": {"path": ["u0*u1 <= 3"], "final": ["x0^2 + x1 <= 4"]},
        "horizon": {"duration": {"min": 0.5, "max": 3, "guess": 1} if free else 1, "steps": STEPS},
    }
    return krausen.loads(json.dumps(document))


def reference_step(problem, method, substeps):
    """(states, controls, start time, length) -> the next states and the integral, from the textbook formulas."""
    count = len(problem.states)
    x, u, t = ca.SX.sym("x", count), ca.SX.sym("u", 2), ca.SX.sym("t")
    scope = Scope(problem, x, u, ca.SX(0, 1), t)
    rates = [*(scope(state.rate) for state in problem.states), scope(problem.objective.integral)]
    function = ca.Function("f", [x, u, t], [ca.vertcat(*rates)])
    length = ca.SX.sym("length")
    h, y = length / substeps, ca.vertcat(x, 0)
    for index in range(substeps):

        def f(y, share, index=index):
            return function(y[:count], u, t + (index + share) * h)

        if method == "euler":
            y = y + h * f(y, 0)
        elif method == "rk4":
            k1 = f(y, 0)
            k2 = f(y + h / 2 * k1, 0.5)
            k3 = f(y + h / 2 * k2, 0.5)
            y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(y + h * k3, 1))
        else:
            nodes, powers = np.array(ca.collocation_points(3, "radau")), np.arange(3)
            matrix = nodes[:, None] ** (powers + 1) / (powers + 1) @ np.linalg.inv(nodes[:, None] ** powers)
            stages = ca.repmat(y, 1, 3)
            # The steps are short, so fixed-point iteration reaches rounding, derivatives included.
            for _ in range(18):
                stages = y + h * ca.horzcat(*(f(stages[:, i], nodes[i]) for i in range(3))) @ matrix.T
            y = stages[:, -1]
    return ca.Function("step", [x, u, t, length], [y])


@cache
def dense_system(method, substeps, count, free):
    """The derivatives of the whole problem. Each point is (controls, duration if free, states)."""
    problem = random_problem(count, free)
    step, size = reference_step(problem, method, substeps), 2 + free + count
    z = ca.MX.sym("z", size, STEPS + 1)
    cost, gaps, margins = 0, [], []
    for k in range(STEPS):
        u, x, duration = z[:2, k], z[-count:, k], z[2, k] if free else 1
        reached = step(x, u, duration * k / STEPS, duration / STEPS)
        cost += reached[-1]
        gaps.append(ca.vertcat(*[duration] * free, reached[:-1]) - z[2:, k + 1])
        margins += [
            u[0],
            2 - u[0],
            u[1],
            x + BOUND_RELAXATION if k else ca.DM.ones(count),
            3 - u[0] * u[1] + BOUND_RELAXATION,
        ]
    x, duration = z[-count:, -1], z[2, -1] if free else 1
    cost += x[0] * x[1] + duration**2
    margins += [*[duration - 0.5, 3 - duration] * free, x + BOUND_RELAXATION, 4 - x[0] ** 2 - x[1] + BOUND_RELAXATION]
    cost, gaps, margins, w = STEPS * cost, ca.vertcat(*gaps), ca.vertcat(*margins), ca.vec(z)
    prices, multipliers = ca.MX.sym("prices", gaps.numel()), ca.MX.sym("multipliers", margins.numel())
    hessian, gradient = ca.hessian(cost + ca.dot(prices, gaps) - ca.dot(multipliers, margins), w)
    outputs = [hessian, gradient, gaps, ca.jacobian(gaps, w), margins, ca.jacobian(margins, w)]
    return problem, ca.Function("system", [z, prices, multipliers], outputs)


def loaded(problem, scheme, slices, seed, wildness):
    layout, random = lay_out(problem), np.random.default_rng(seed)
    grid = Grid(problem, scheme, scales_of(layout, np.ones(layout.size)))
    costates = random.normal(0, wildness, (STEPS + 1, layout.state_count)) / STEPS
    guess = Guess(grid, random.uniform(0.6, 1.2, (STEPS + 1, layout.size)), costates)
    group = LocalGroup(slices)
    group.load(grid, first_iterate(guess, 0.01, elastic=False), elastic=False)
    group.start(BARRIER, 0.01, 0.0)
    return grid, group, total_residuals(group.advance(0, 0, BARRIER, None))


def dense_step(system, grid, iterate):
    """The steps of the variables and of the costates, and whether the reduced Hessian is positive definite."""
    layout, size = grid.layout, grid.layout.size
    fields, last = (
        iterate_fields(layout, rows_of(layout, rows, False)) for rows in (layout.step_limits, layout.end_limits)
    )
    slacks = np.append(iterate.points[:-1, fields.slacks], iterate.end[last.slacks])
    multipliers = np.append(iterate.points[:-1, fields.multipliers], iterate.end[last.multipliers])
    targets = BARRIER * np.append(np.ones(STEPS * len(layout.step_limits)), np.full(len(layout.end_limits), STEPS))
    outputs = system(iterate.points[:, :size].T, iterate.points[1:, fields.costates].ravel(), multipliers)
    hessian, gradient, gaps, transitions, margins, slopes = (output.full().squeeze() for output in outputs)
    hessian = hessian + slopes.T @ np.diag(multipliers / slacks) @ slopes
    gradient = gradient - slopes.T @ ((targets - multipliers * margins) / slacks)
    unknown = np.ones((STEPS + 1, size), dtype=bool)
    unknown[0, layout.first_model_state :] = unknown[-1, :2] = False
    free = unknown.ravel()
    matrix = np.block(
        [[hessian[free][:, free], transitions[:, free].T], [transitions[:, free], np.zeros((len(gaps),) * 2)]]
    )
    solution = np.linalg.solve(matrix, -np.append(gradient[free], gaps))
    convex = (np.linalg.eigvalsh(matrix) < 0).sum() == len(gaps)
    return unknown, solution[: free.sum()], solution[free.sum() :], convex


@pytest.mark.parametrize("slices", [1, 2, 4, 9])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_split_step_and_its_verdict_on_convexity_equal_those_of_a_dense_solve(case, slices):
    problem, system = dense_system(*case)
    verdicts = set()
    for seed, wildness in enumerate([0.1, 0.1, 0.5, 1, 1, 2, 2, 5, 20, 100]):
        grid, group, _ = loaded(problem, Scheme(*case[:2]), slices, seed, wildness)
        before = group.read()
        unknown, variables, costates, convex = dense_step(system, grid, before)
        seams = SeamSolver(group, grid.layout).solve(BARRIER, 0.0)
        assert (seams is not None) == convex
        verdicts.add(convex)
        if convex:
            group.expand(BARRIER, seams)
            group.advance(2.0**-10, 0, BARRIER, None)
            moved, size = (group.read().points - before.points) * 2.0**10, grid.layout.size
            np.testing.assert_allclose(moved[:, :size][unknown], variables, rtol=1e-7, atol=1e-8)
            np.testing.assert_allclose(moved[1:, size : 2 * size - 2].ravel(), costates, rtol=1e-7, atol=1e-7)
    assert verdicts == {True, False}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", CASES, ids=str)
def test_finite_differences_along_the_step_match_its_predictions(case, seed):
    grid, group, residuals = loaded(random_problem(*case[2:]), Scheme(*case[:2]), 2, seed, 0.1)
    bounds = total_bounds(group.expand(BARRIER, SeamSolver(group, grid.layout).solve(BARRIER, 100.0)))
    ahead, behind = (total_merit(group.trial(length)) for length in (1e-5, -1e-5))
    change = (ahead.cost - behind.cost) - BARRIER * (ahead.log_slacks - behind.log_slacks)
    assert change / 2e-5 == pytest.approx(bounds.directional_derivative, rel=1e-6)
    assert (ahead.defects - behind.defects) / 2e-5 == pytest.approx(-residuals.defects, rel=1e-6)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_simulated_step_removes_its_share_of_the_defects_exactly(case):
    grid, group, residuals = loaded(random_problem(*case[2:]), Scheme(*case[:2]), 4, 0, 0.1)
    group.expand(BARRIER, SeamSolver(group, grid.layout).solve(BARRIER, 100.0))
    group.rollout(BARRIER, 0.25)
    assert total_merit(group.trial(0.25)).defects == pytest.approx(0.75 * residuals.defects, rel=1e-9)


def test_a_singular_first_seam_asks_for_regularisation():
    # Cholesky's rounding takes this for positive definite, and elimination finds it singular.
    hessian = np.full((2, 2), 2.0)
    text = """
model:
  states: {x: {initial: 1, rate: a + b}}
  parameters: {a: {value: 0, min: -1, max: 1, optimize: true}, b: {value: 0, min: -1, max: 1, optimize: true}}
objective: {minimize: {final: x^2}}
horizon: {duration: 1, steps: 2}
"""
    part = SimpleNamespace(convex=True, hessian=np.pad(hessian, (0, 1)), gradient=np.ones(3))
    group = SimpleNamespace(count=1, sweep=lambda *_: [part])
    assert SeamSolver(group, lay_out(krausen.loads(text))).solve(0.1, 0.0) is None
