"""Under `method: auto` an optimum keeps its limits between grid points. SciPy replays each plan, densely."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import lambertw

import krausen
from krausen.optimize.multistart import refinement

HOLDS = 1 + 1e-4

# Srinivasan, Palanki and Bonvin (2003). With the limit at every collocation point, IPOPT gets 2.05147.
REACTOR = """
model:
  states:
    a: {initial: 10, rate: -first - feed*a/volume}
    b: {initial: 1.1685, rate: feed*(20 - b)/volume - first}
    c: {initial: 0, rate: first - second - feed*c/volume}
    volume: {initial: 1, max: 1.1, rate: feed}
  controls:
    feed: {min: 0, max: 1}
    celsius: {min: 20, max: 50}
  expressions:
    first: 4*a*b*exp(-6000/(8.31*(celsius + 273)))
    second: 800*c*exp(-20000/(8.31*(celsius + 273)))
objective: {maximize: {final: c*volume}}
constraints:
  path: [volume*(3*first + second) <= 15]
horizon: {duration: 0.5, steps: 100}
"""
GROWTH = """
model:
  states:
    x: {initial: 1, rate: u*x}
  controls:
    u: {min: 0, max: 5}
objective: {maximize: {final: x}}
constraints:
  path: [u*x <= 2]
horizon: {duration: 2, steps: 4}
"""


def dense_run(result, rates, initial):
    """The time, the states and the controls, with both ends of each step."""
    controls = np.array([*result.controls.values()]).reshape(-1, len(result.time) - 1).T
    parts = []
    for (begin, end), held in zip(pairwise(result.time), controls, strict=True):
        time = np.linspace(begin, end, 201)
        states = solve_ivp(rates, (begin, end), initial, "LSODA", time, args=tuple(held), rtol=1e-10, atol=1e-12).y
        parts.append((time, states, np.tile(held[:, None], len(time))))
        initial = states[:, -1]
    return [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]


def test_a_limit_holds_at_the_end_of_a_step_under_that_steps_controls():
    x = 1
    for _ in range(4):
        # The fastest growth over a step has u x exp(u/2) = 2.
        x *= np.exp(lambertw(1 / x).real)
    result = krausen.solve(krausen.loads(GROWTH))
    assert result.objective == pytest.approx(x, rel=1e-4)
    assert (result.warnings, len(result.time), len(result.costates["x"])) == ((), 5, 5)

    def eased(limit):
        return krausen.solve(krausen.loads(GROWTH.replace("<= 2", f"<= {limit}")), starts=1).objective

    (limit,) = result.binding
    assert limit.intervals == ((0, 2),)
    assert limit.price == pytest.approx((eased(2.01) - eased(1.99)) / 0.02, rel=2e-3)


def test_a_named_method_holds_it_at_grid_points_and_warns():
    result = krausen.solve(krausen.loads(GROWTH), method="rk4", substeps=8, starts=1)
    assert result.status == "optimal"
    assert result.controls["u"][0] == pytest.approx(2)
    assert any("broken between grid points" in warning for warning in result.warnings)


def test_a_plan_that_cannot_be_made_to_hold_is_not_optimal(monkeypatch):
    monkeypatch.setattr(refinement, "_MAX_ROUNDS", 0)
    result = krausen.solve(krausen.loads(GROWTH), starts=1)
    assert (result.status, result.objective) == ("not_converged", None)
    assert [each.constraint for each in result.unmet] == ["u*x <= 2"]
    assert "u*x <= 2 reaches 5.4" in result.message


def test_a_target_that_needs_the_gaps_between_grid_points_is_infeasible():
    # At all times x' <= 2, so x ends at 5 or less.
    problem = krausen.loads(GROWTH.replace("  path:", "  final: [x >= 5.5]\n  path:"))
    assert krausen.solve(problem, method="rk4", substeps=8).status == "optimal"
    assert krausen.solve(problem).status == "infeasible"


def test_the_heat_of_a_semi_batch_reactor_never_exceeds_its_cooling():
    def reactions(y, celsius):
        return 4 * y[0] * y[1] * np.exp(-722.02166 / (celsius + 273)), 800 * y[2] * np.exp(-2406.7389 / (celsius + 273))

    def rates(_, y, feed, celsius):
        first, second = reactions(y, celsius)
        return np.array([-first, -first, first - second, 0]) + feed / y[3] * np.array([-y[0], 20 - y[1], -y[2], y[3]])

    result = krausen.solve(krausen.loads(REACTOR))
    _, states, controls = dense_run(result, rates, [10, 1.1685, 0, 1])
    first, second = reactions(states, controls[1])
    assert (states[3] * (3 * first + second)).max() <= 15 * HOLDS
    assert result.objective == pytest.approx(2.05147, rel=1e-4)


def test_a_limit_holds_just_before_an_event():
    text = GROWTH.replace("objective:", "  events:\n    harvest: {at: 1, set: {x: x/4}}\nobjective:")
    x = 1
    for step in range(4):
        x *= np.exp(lambertw(1 / x).real) / (4 if step == 1 else 1)
    assert krausen.solve(krausen.loads(text), starts=1).objective == pytest.approx(x, rel=1e-4)


def test_a_pulse_far_shorter_than_a_step_is_solved_with():
    text = """
model:
  states:
    x: {initial: 0, rate: u - 1000*exp(-((t - 0.37)/0.0001)^2)}
  controls:
    u: {min: 0, max: 1}
objective: {minimize: {final: x^2, integral: u^2}}
horizon: {duration: 1, steps: 10}
"""
    # With the pulse's area a, the cost (u - a)² + u² is least at u = a/2.
    area = 0.1 * np.sqrt(np.pi)
    result = krausen.solve(krausen.loads(text), starts=1)
    assert (result.objective, result.warnings) == (pytest.approx(area**2 / 2, rel=2e-4), ())


# Generated fed-batches. Those of one family share their compiled code, so only a family's first takes long.
KINETICS = {
    "mumax*s/(ks + s)": lambda s, p: p["mumax"] * s / (p["ks"] + s),
    "mumax*s/(ks + s + s^2/8)": lambda s, p: p["mumax"] * s / (p["ks"] + s + s**2 / 8),
}
FED_BATCH = """
model:
  states:
    x: {{initial: {x}, rate: (mu - f/v)*x}}
    s: {{initial: {s}, min: 0, max: {s_max}, rate: f/v*(200 - s) - 2*mu*x}}
    v: {{initial: 1, max: {v_max}, rate: f}}
  controls:
    f: {{min: 0, max: {f_max}, hold: {hold}}}
  parameters: {{mumax: {mumax}, ks: {ks}, oxygen: {oxygen}, swing: {swing}, left: {left}}}
  expressions:
    mu: {kinetics}
objective: {{maximize: {{final: x*v/(t + 5)}}}}
constraints:
  path: [mu*x <= oxygen*(1 + swing*sin(t))]
  final: [s <= left]
horizon: {{duration: {duration}, steps: {steps}}}
"""


@pytest.mark.parametrize("seed", range(12))
def test_a_generated_problem_ends_in_a_result_and_each_optimum_holds(seed):
    random = np.random.default_rng(seed)
    ranges = {
        "x": (0.5, 4), "s": (0.05, 1), "s_max": (1.5, 10), "v_max": (1.1, 3), "f_max": (0.05, 2), "mumax": (0.2, 0.8),
        "ks": (0.05, 2), "oxygen": (1, 6), "swing": (0.01, 0.4), "left": (0.05, 3),
    }  # fmt: skip
    p = {name: float(np.exp(random.uniform(*np.log(span)))) for name, span in ranges.items()}
    kinetics = [*KINETICS][seed % 2]
    duration = "{min: 4, max: 20}" if seed % 2 else random.uniform(4, 20)
    steps = random.integers(4, 30)
    text = FED_BATCH.format(kinetics=kinetics, duration=duration, steps=steps, hold=2 - seed % 2, **p)
    result = krausen.solve(krausen.loads(text), seed=seed, starts=2)
    if KINETICS[kinetics](p["s"], p) * p["x"] > p["oxygen"]:
        assert result.status == "infeasible"
    if result.status != "optimal":
        assert (result.objective, bool(result.unmet)) == (None, True)
        return

    def rates(_, y, f):
        x, s, v = y
        mu = KINETICS[kinetics](s, p)
        return (mu - f / v) * x, f / v * (200 - s) - 2 * mu * x, f

    time, (x, s, v), _ = dense_run(result, rates, [p["x"], p["s"], 1])
    assert (KINETICS[kinetics](s, p) * x / (p["oxygen"] * (1 + p["swing"] * np.sin(time)))).max() <= HOLDS
    assert max(s.max() / p["s_max"], v.max() / p["v_max"], s[-1] / p["left"]) <= HOLDS
    assert x[-1] * v[-1] / (time[-1] + 5) == pytest.approx(result.objective, rel=1e-4)


def test_a_transient_that_is_over_long_before_the_first_sample_keeps_the_limit():
    text = """
model:
  states:
    fast: {initial: 0, rate: 600*(u - fast)}
    slow: {initial: 0, rate: 300*(u - slow)}
  controls:
    u: {min: 0, max: 1}
objective: {maximize: {integral: slow}}
constraints: {path: [fast - slow <= 0.05]}
horizon: {duration: 8, steps: 8}
"""
    # After a move m the difference is m (z - z²) with z = exp(-300 t), whose peak is m/4.
    controls = krausen.solve(krausen.loads(text), starts=1).controls["u"]
    assert controls == pytest.approx([0.2, 0.4, 0.6, 0.8, 1, 1, 1, 1], rel=1e-4)


@pytest.mark.parametrize("limit", ["x >= 0.1", "x - 0.1 >= 0"])
def test_a_small_limit_on_a_large_state_holds_however_it_is_written(limit):
    text = f"""
model:
  states:
    x: {{initial: 500, rate: u - 4*x - 1 - sin(6*t)}}
  controls:
    u: {{min: 0, max: 5}}
objective: {{minimize: {{integral: u}}}}
constraints: {{path: [{limit}]}}
horizon: {{duration: 6, steps: 60}}
"""
    result = krausen.solve(krausen.loads(text), starts=1)
    _, (x,), _ = dense_run(result, lambda t, x, u: u - 4 * x - 1 - np.sin(6 * t), [500])
    assert x.min() == pytest.approx(0.1, rel=1e-4)


# The "alp rider" of Betts (2010), whose optimum with unstepped controls is 2030.856.
ALP_RIDER = """
model:
  states:
    a: {initial: 2, rate: u + v - 10*a}
    b: {initial: 1, rate: u + 2*v - 2*b}
    c: {initial: 2, rate: u - v - 3*c + 5*d}
    d: {initial: 1, rate: u + 3*v + 5*c - 3*d}
  controls:
    u: {min: -500, max: 500}
    v: {min: -500, max: 500}
  expressions:
    norm: a^2 + b^2 + c^2 + d^2
    ridge: 3*exp(-12*(t - 3)^2) + 3*exp(-10*(t - 6)^2) + 3*exp(-6*(t - 10)^2) + 8*exp(-4*(t - 15)^2) + 0.01
objective: {minimize: {integral: 100*norm + (u^2 + v^2)/100}}
constraints:
  path: [norm >= ridge]
  final: [a == 2, b == 3, c == 1, d == -2]
horizon: {duration: 20, steps: 400}
"""


def test_a_path_that_slides_round_a_ball_converges_and_never_cuts_through_it():
    result = krausen.solve(krausen.loads(ALP_RIDER), starts=1)
    assert (result.status, result.replay.stepwise) == ("optimal", True)
    assert 2030.856 < result.objective < 1.03 * 2030.856
    system = np.zeros((6, 6))
    system[:4] = [[-10, 0, 0, 0, 1, 1], [0, -2, 0, 0, 1, 2], [0, 0, -3, 5, 1, -1], [0, 0, 5, -3, 1, 3]]
    starts = np.array([*(values[:-1] for values in result.states.values()), *result.controls.values()])
    for elapsed in np.linspace(0, 0.05, 41):
        states = (expm(system * elapsed) @ starts)[:4]
        time = np.array(result.time[:-1]) + elapsed
        peaks = ((3, 12, 3), (3, 10, 6), (3, 6, 10), (8, 4, 15))
        ridge = 0.01 + sum(height * np.exp(-sharpness * (time - at) ** 2) for height, sharpness, at in peaks)
        # A miss is measured against at least 1 % of the limit's largest value.
        assert ((ridge - (states**2).sum(axis=0)) / np.maximum(ridge, 0.08)).max() <= 1e-4
