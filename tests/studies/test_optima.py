"""Sweeps and trade-offs."""

import numpy as np
import pytest
from study_cases import TANK

import krausen

# Two optima, at about x = -1 and 1. The sign of `tilt` decides which is better, and each outlasts that change.
WELLS = krausen.loads("""
model:
  states:
    x: {initial: 0, rate: u}
  controls:
    u: {min: -2, max: 2}
  parameters: {tilt: 0}
objective: {minimize: {final: (x^2 - 1)^2 + tilt*x}}
horizon: {duration: 1, steps: 1, method: euler}
""")
# Its front is a quarter of a circle that bulges away from the ideal point, so no weighted sum finds more than its ends.
ARC = krausen.loads("""
model:
  states:
    x: {initial: 0, rate: u}
  controls:
    u: {min: 0, max: 1.5707963}
objective: {minimize: {final: 100*cos(x)}}
horizon: {duration: 1, steps: 1, method: euler}
""")


def test_a_sweep_gives_each_case_in_the_order_of_its_grid_and_a_failure_is_a_row():
    heard = []
    vary = {"Y": [0.8, 0.4, 0.5], "duration": "1:4:4", "least": [0, 9], "p": [2]}
    sweep = krausen.sweep(TANK, vary, progress=lambda *counts: heard.append(counts))

    assert sweep.status == "done" and heard[-1] == (1, 1)
    grid = [(y, t, least) for y in (0.8, 0.4, 0.5) for t in (1, 2, 3, 4) for least in (0, 9)]
    assert [tuple(case.values.values())[:3] for case in sweep.cases] == grid
    for case, (y, duration, least) in zip(sweep.cases, grid, strict=True):
        best = min(4 / y, 5 * duration)
        assert case.status == ("optimal" if best >= least else "infeasible")
        assert case.objective == (pytest.approx(best, rel=1e-6) if best >= least else None)
        assert best >= least or "V >= least" in case.message or "p <= 6" in case.message


def test_a_jump_between_two_optima_is_found_from_both_sides():
    sweep = krausen.sweep(WELLS, "tilt=-0.5:0.5:20")

    x = np.linspace(-2, 2, 400_001)
    for case in sweep.cases:
        assert case.objective == pytest.approx(((x**2 - 1) ** 2 + case.values["tilt"] * x).min(), abs=1e-6)


def test_a_front_that_is_not_convex_is_covered_evenly_and_each_point_has_its_plan():
    front = krausen.tradeoff(ARC, minimize="sin(x)", points=7)

    first, second = np.transpose([(point.objective / 100, point.second) for point in front.points])
    assert front.status == "done" and np.hypot(first, second) == pytest.approx(1, abs=1e-6)
    assert np.degrees(np.arctan2(first, second)) == pytest.approx(np.linspace(0, 90, 7), abs=1.5)
    assert krausen.simulate(ARC, front.points[3]).objective == pytest.approx(front.points[3].objective)


def test_goals_that_agree_have_one_point():
    front = krausen.tradeoff(ARC, maximize="sin(x)")

    assert len(front.points) == 1 and "do not conflict" in front.message
