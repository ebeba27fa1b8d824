"""Ensembles against closed forms, and against `simulate`, which shares no integrator with them."""

import numpy as np
import pytest

import krausen

OSCILLATOR = """
model:
  states:
    x: {initial: 0, max: 0.9, rate: w*y}
    y: {initial: a, rate: -w*x}
    z: {initial: 0, min: -2, rate: fast*(x - z) + blow*z^2}
  parameters: {w: 1, a: {value: 1, min: 0}, fast: 1, blow: 0}
  expressions: {energy: x^2 + y^2}
objective: {maximize: {integral: x}}
constraints: {final: [y >= 0]}
horizon: {duration: 3, steps: 2}
"""

EVERYTHING = """
model:
  states:
    V: {initial: 1, max: 1.5, rate: F}
    c: {initial: c0, min: 0, amount: V*c, rate: F*strength - k*V*free + pulse}
  algebraics:
    free: {equation: free + free/(1 + free) == c, guess: 0.5, min: -0.5}
  controls:
    F: {min: 0, max: 1, move_penalty: 0.3}
  inputs:
    strength: {times: [0, 1.3, 4], values: [10, 4, 6]}
  parameters: {k: 0.5, c0: 2, lag: 1.7}
  expressions:
    pulse: 300*exp(-((t - lag)/1e-3)^2)
  events:
    bolus: {at: [1, 2.4], add: {to: V, volume: 0.4, with: {c: 9}}}
    sample: {at: 1, set: {V: V - 0.5}}
objective: {minimize: {final: c, integral: F*c}}
constraints:
  path: [c <= 4, {limit: free <= 2, penalty: 3}]
  final: [{limit: c <= 1, penalty: 2}, V == 2]
scenarios: {objective: worst, cases: {usual: {}, slow: {k: 0.1}}}
horizon: {duration: 4, steps: 4}
"""

TOP_UPS = """
model:
  states:
    x: {initial: 1, rate: "mu*x*if(s > 1, 1, 0)"}
    s: {initial: 30, min: 12, rate: -r}
    n: {initial: 0, rate: 0}
  controls:
    mu: {min: 0, max: 1}
  parameters: {r: 10, goal: 2}
  events:
    top_up: {when: s <= 10, times: 2, set: {s: 30, n: n + 1}}
phases:
  batch: {until: x >= goal, controls: {mu: 0.5}}
  growth: {duration: 2, steps: 2, constraints: [mu <= 0.25]}
objective: {maximize: {final: x}}
constraints: {at: [{time: 1, limit: s >= 25}]}
"""


def test_members_follow_the_closed_form_whether_stiff_or_not_and_peaks_between_grid_points_are_found():
    random = np.random.default_rng(1)
    w, a, fast = random.uniform(0.6, 9, 23), random.uniform(0.5, 1.5, 23), 10 ** random.uniform(-1, 9, 23)
    runs = krausen.simulate_many(krausen.loads(OSCILLATOR), parameters={"w": w, "a": a, "fast": fast})

    w, a, fast, t = w[:, None], a[:, None], fast[:, None], runs.time
    lagged = a * fast * (fast * np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-fast * t)) / (fast**2 + w**2)
    assert runs.time.tolist() == [0, 1.5, 3] and not runs.failed.any()
    assert runs.states["x"] == pytest.approx(a * np.sin(w * t), abs=1e-6)
    assert runs.states["z"] == pytest.approx(lagged, abs=1e-6)
    assert runs.outputs["energy"] == pytest.approx(np.tile(a**2, 3), rel=1e-6)
    assert runs.objective == pytest.approx((a * (1 - np.cos(3 * w)) / w).ravel(), abs=1e-6)
    assert runs.limits["x <= 0.9"].miss == pytest.approx(a.ravel() - 0.9, abs=1e-6)
    assert np.sin(w.ravel() * runs.limits["x <= 0.9"].time) == pytest.approx(1, abs=1e-6)
    assert runs.limits["y >= 0"].miss == pytest.approx(-(a * np.cos(3 * w)).ravel(), abs=1e-6)
    assert (runs.limits["z >= -2"].miss < -0.49).all()


def test_a_member_is_the_same_to_the_bit_in_any_company_and_a_failure_stays_its_own():
    problem = krausen.loads(OSCILLATOR)
    values = {"fast": np.array([1, 1e7, 0, 30, 1e4, 2]), "blow": np.array([0, 0, 0, 0, 0, 50])}
    together = krausen.simulate_many(problem, parameters=values)

    assert together.failed.tolist() == [False] * 5 + [True]
    assert np.isnan(together.states["x"][5]).all() and np.isnan(together.objective[5])
    assert "1 of 6 runs failed" in together.warnings[0] and "z grows without limit" in together.warnings[0]
    for member in range(5):
        alone = krausen.simulate_many(problem, parameters={name: each[member] for name, each in values.items()})
        assert alone.states["z"][0].tolist() == together.states["z"][member].tolist()
        assert alone.limits["x <= 0.9"].miss[0] == together.limits["x <= 0.9"].miss[member]


def test_tables_events_amounts_algebraics_pulses_penalties_and_scenarios_agree_with_a_simulation():
    problem = krausen.loads(EVERYTHING)
    controls = {"F": [0.3, 0.0, 0.2, 0.2]}
    values = {"c0": [1, 3], "lag": [0.4, 3.1]}
    runs = krausen.simulate_many(problem, controls, values)

    for member in range(2):
        run = krausen.simulate(problem, controls, parameters={name: each[member] for name, each in values.items()})
        assert runs.objective[member] == pytest.approx(run.objective, rel=1e-6)
        assert runs.states["c"][member] == pytest.approx(run.states["c"], rel=1e-6)
        assert runs.algebraics["free"][member] == pytest.approx(run.algebraics["free"], rel=1e-6)
        misses = {each.constraint: each.miss for each in sorted(run.violations, key=lambda each: each.miss)}
        found = {text: each.miss[member] for text, each in runs.limits.items() if each.relative[member] > 1e-6}
        assert found == pytest.approx(misses, rel=1e-4) and {"V <= 1.5", "c <= 4"} <= found.keys()


def test_each_member_of_a_recipe_has_its_own_phases_and_events():
    problem = krausen.loads(TOP_UPS)
    plan = krausen.simulate(problem, {"mu": 0.1})
    plan.controls["mu"][-1] = 0.3
    r, goal = np.array([1, 8, 13, 90, 1]), np.array([2, 1.5, 6, 1.2, 0.5])
    runs = krausen.simulate_many(problem, plan, {"r": r, "goal": goal})

    batch = 2 * np.log(np.maximum(goal, 1))
    # The fourth uses up its top-ups, and stops growing at t = 69/90.
    grown = np.where(r < 90, 0.1 + 0.3, 0.1 * (69 / 90 - batch))
    assert runs.durations == pytest.approx(batch + 2, rel=1e-7)
    assert runs.objective[[0, 1, 3, 4]] == pytest.approx((np.maximum(goal, 1) * np.exp(grown))[[0, 1, 3, 4]], rel=1e-7)
    assert runs.states["n"][:, -1].tolist() == [0, 1, 2, 2, 0] and runs.time[-1] == runs.durations.max()
    assert runs.limits["mu <= 0.25"].miss == pytest.approx(0.05)
    assert runs.limits["s >= 12"].miss[1] == pytest.approx(2, rel=1e-8)
    assert runs.limits[problem.timed_limits[0].constraint.text].miss[:3] == pytest.approx(r[:3] - 5)


def test_a_phase_that_never_ends_fails_only_that_member():
    runs = krausen.simulate_many(krausen.loads(TOP_UPS), {"mu": 0.1}, {"r": [1, 900]})

    assert runs.failed.tolist() == [False, True] and "never ends" in runs.warnings[0]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"W": [1, 2]}, "unknown parameter 'W'. Did you mean 'w'"),
        ({"w": [1, 2], "a": [1, 2, 3]}, "'w' has 2 values for 3 members"),
        ({"w": [1, float("nan")]}, "'w' cannot be nan"),
        ({"a": [1, -1]}, "below its min 0"),
        ({"w": [[1, 2]]}, "a flat list"),
        ({"w": []}, "a flat list"),
        ([1, 2], "Give a mapping"),
    ],
)
def test_bad_values_are_refused_by_name(parameters, message):
    with pytest.raises(krausen.InputError, match=message):
        krausen.simulate_many(krausen.loads(OSCILLATOR), parameters=parameters)
