"""Under `method: auto` a controller's plans keep their limits at all times. SciPy plays the plant, and is the judge."""

import json
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import krausen
from krausen import Controller
from krausen.base.errors import InputError
from krausen.codegen import cache
from krausen.control.mpc import limit_keeper, window_solver

HOLDS = 1e-4


class Plant(NamedTuple):
    """A problem file, and the same model for SciPy: its rates, and the relative miss of its limit."""

    text: str
    rates: Callable
    miss: Callable


# The load reads the feed, and grows within each step, so it is highest just before the next move.
LOADED = Plant(
    """\
model:
  states:
    X: {initial: 1, max: 1000, rate: (F - decay)*X}
  controls:
    F: {min: 0, max: 1}
  parameters: {decay: 0, most: 0.8}
objective: {maximize: {final: X}}
constraints: {path: [F*X <= most]}
horizon: {duration: 4, steps: 5}
""",
    lambda x, u: [u["F"] * x[0]],
    lambda x, u: u["F"] * x[0] / 0.8 - 1,
)
# The level answers the valve with a lag, so it is lowest within the steps (Bryson and Denham 1962).
LAGGING = Plant(
    """\
model:
  states:
    x: {initial: 0.12, min: 0, rate: -v}
    v: {initial: 1, rate: a}
  controls:
    a: {min: -20, max: 20}
objective: {minimize: {integral: a^2}}
constraints: {final: [x == 0.12, v == -1]}
horizon: {duration: 1, steps: 7}
""",
    lambda x, u: [-x[1], u["a"]],
    lambda x, u: -x[0] / 0.12,
)


def controller_for(plant, **settings):
    return Controller(krausen.loads(plant.text), starts=1, **settings)


def advanced(plant, states, controls, period):
    """The states at the end of a period, and the largest miss on the way."""
    run = solve_ivp(lambda _, x: plant.rates(x, controls), period, states, rtol=1e-10, atol=1e-12, dense_output=True)
    return run.y[:, -1], plant.miss(run.sol(np.linspace(*period, 400)), controls).max()


def miss_of(plant, plan):
    states = [values[0] for values in plan.states.values()]
    misses = []
    for step, period in enumerate(pairwise(plan.time)):
        states, miss = advanced(plant, states, {name: each[step] for name, each in plan.controls.items()}, period)
        misses.append(miss)
    return max(misses)


def closed_loop(plant, controller, states, seed=None):
    """The moves, and the plant's largest miss. With a seed, samples come at random times."""
    random = np.random.default_rng(seed)
    times = controller.first_plan.time
    time = 0.0
    moves = []
    misses = []
    while time < times[-1] - 1e-9:
        move = controller.step(time, dict(zip(controller.first_plan.states, states, strict=True)))
        until = move.until if seed is None else min(move.until, time + random.uniform(0.3, 1.2) * times[1])
        states, miss = advanced(plant, states, move.controls, (time, until))
        moves.append(move)
        misses.append(miss)
        time = until
    return moves, max(misses)


@pytest.mark.parametrize("seed", [None, 1])
@pytest.mark.parametrize(
    ("plant", "states", "settings"),
    [
        (LOADED, [1.0], {}),
        (LOADED, [1.3], {}),
        (LOADED, [1.1], {"window": 2}),
        (LOADED, [1.02], {"mode": "tracking"}),
        (LOADED, [1.0], {"estimator": "ekf"}),
        (LAGGING, [0.12, 1.0], {}),
        (LAGGING, [0.1, 1.1], {}),
    ],
)
def test_the_plant_and_each_plan_keep_the_limit_and_use_it(plant, states, settings, seed):
    controller = controller_for(plant, **settings)
    moves, miss = closed_loop(plant, controller, states, seed)
    assert {move.status for move in moves} == {"optimal"}
    assert miss <= HOLDS
    # A tracker gains nothing by going up to the limit.
    assert miss > -1e-3 or "mode" in settings
    assert max(miss_of(plant, plan) for plan in (controller.first_plan, *(move.plan for move in moves))) <= HOLDS
    assert all(np.isin(move.plan.time[1:].round(9), controller.first_plan.time.round(9)).all() for move in moves)


def test_each_feed_is_the_most_that_the_end_of_its_step_allows():
    moves, _ = closed_loop(LOADED, controller_for(LOADED), [1.0])
    for move in moves:
        feed = move.controls["F"]
        assert feed * move.plan.states["X"][0] * np.exp(0.8 * feed) == pytest.approx(0.8, rel=HOLDS)


def test_a_named_method_keeps_its_limits_at_grid_points_only():
    plant = LOADED._replace(text=LOADED.text.replace("steps: 5", "steps: 5, method: rk4, substeps: 4"))
    move = controller_for(plant).step(0.0)
    assert move.status == "optimal"
    assert move.controls["F"] == pytest.approx(0.8)


def test_a_limit_holds_before_an_event_on_a_grid_point():
    text = LOADED.text.replace("objective", "  events:\n    harvest: {at: 1.6, set: {X: X/2}}\nobjective")
    controller = Controller(krausen.loads(text), starts=1)
    move = controller.step(0.8, {"X": 1.7})
    assert move.status == "optimal"
    assert -1e-3 < advanced(LOADED, [1.7], move.controls, (0.8, 1.6))[1] <= HOLDS


@pytest.mark.parametrize(("rate", "settings"), [(300, {}), (300, {"mode": "tracking"}), (30000, {})])
def test_a_transient_just_after_a_move_keeps_the_limit_though_the_first_plan_has_none(rate, settings):
    text = f"""\
model:
  states:
    fast: {{initial: 1, rate: {2 * rate}*(u - fast)}}
    slow: {{initial: 1, rate: {rate}*(u - slow)}}
  controls:
    u: {{min: 0, max: 1}}
objective: {{maximize: {{integral: slow}}}}
constraints: {{path: [fast - slow <= 0.05]}}
horizon: {{duration: 8, steps: 8}}
"""
    # After a move m the difference is m (z - z²) with z = exp(-rate t), whose peak is m/4.
    move = Controller(krausen.loads(text), starts=1, **settings).step(0.0, {"fast": 0.0, "slow": 0.0})
    assert move.status == "optimal"
    assert move.plan.controls["u"] == pytest.approx([0.2, 0.4, 0.6, 0.8, 1, 1, 1, 1], rel=2e-4)


@pytest.mark.parametrize("limit", ["x >= 0.1", "x - 0.1 >= 0"])
def test_a_small_limit_on_a_large_state_holds_however_it_is_written(limit):
    text = f"""\
model:
  states:
    x: {{initial: 500, rate: u - 4*x - 1 - sin(6*clock)}}
    clock: {{initial: 0, rate: 1}}
  controls:
    u: {{min: 0, max: 5}}
objective: {{minimize: {{integral: u}}}}
constraints: {{path: [{limit}]}}
horizon: {{duration: 1.5, steps: 15}}
"""
    plant = Plant(text, lambda x, u: [u["u"] - 4 * x[0] - 1 - np.sin(6 * x[1]), 1], lambda x, _: 1 - x[0] / 0.1)
    moves, miss = closed_loop(plant, controller_for(plant), [1.0, 0.0])
    assert {move.status for move in moves} == {"optimal"}
    assert -1e-3 < miss <= HOLDS


def test_a_miss_that_no_control_prevents_is_reported():
    """From 0.01 at a speed of 1, the hardest braking stops at -0.015, and is back above 0 by the grid point."""
    move = controller_for(LAGGING).step(0.0, {"x": 0.01, "v": 1.0})
    assert move.status == "softened"
    (unmet,) = move.unmet
    assert unmet.constraint == "x >= 0"
    assert unmet.miss / 0.12 == pytest.approx(miss_of(LAGGING, move.plan), rel=0.1)
    assert unmet.reached == pytest.approx(-0.015, abs=0.0027)


def test_a_miss_that_the_deadline_leaves_is_reported(monkeypatch):
    controller = controller_for(LAGGING, deadline=1e3)
    check = limit_keeper.PlanCheck.findings

    def slow_check(*arguments):
        monkeypatch.setattr(window_solver, "perf_counter", lambda: np.inf)
        return check(*arguments)

    monkeypatch.setattr(limit_keeper.PlanCheck, "findings", slow_check)
    move = controller.step(0.0, {"x": 0.07, "v": 1.0})
    assert (move.status, move.missed_deadline) == ("softened", True)
    assert move.unmet[0].miss / 0.12 == pytest.approx(miss_of(LAGGING, move.plan), rel=0.1)


@pytest.mark.parametrize("settings", [{}, {"mode": "tracking"}])
def test_a_step_that_first_needs_inner_points_compiles_nothing(monkeypatch, settings):
    plant = LOADED._replace(text=LOADED.text.replace("most: 0.8", "most: 60"), miss=lambda x, u: u["F"] * x[0] / 60 - 1)
    controller = controller_for(plant, **settings)
    assert controller.snapshot()["reference"]["refinement"] is None
    loaded = set(cache._loaded)
    moves, miss = closed_loop(plant, controller, [4.0])
    assert set(cache._loaded) == loaded
    assert {move.status for move in moves} == {"optimal"}
    assert -1e-3 < miss <= HOLDS


@pytest.mark.parametrize("settings", [{}, {"window": 2}, {"mode": "tracking"}])
def test_a_snapshot_has_the_inner_points(settings):
    controller = controller_for(LOADED, **settings)
    controller.step(0.0, {"X": 1.02})
    saved = json.loads(json.dumps(controller.snapshot(), allow_nan=False))
    twin = Controller.restore(controller.problem, saved)
    assert twin.step(0.8).controls == controller.step(0.8).controls
    assert twin.snapshot() == controller.snapshot()

    saved["reference"]["refinement"]["inner"][0] = 99.5
    with pytest.raises(InputError, match="inner points do not fit"):
        Controller.restore(controller.problem, saved)


def test_a_snapshot_without_inner_points_gains_them():
    controller = controller_for(LOADED)
    saved = controller.snapshot()
    del saved["reference"]["refinement"]
    moves, miss = closed_loop(LOADED, Controller.restore(controller.problem, saved), [1.0])
    assert {move.status for move in moves} == {"optimal"}
    assert miss <= HOLDS


def test_bounds_that_cannot_be_crossed_within_a_step_cost_no_check(monkeypatch):
    text = """\
model:
  states:
    S: {initial: 1, min: 0, rate: "F - monod(S, 0.5)"}
    V: {initial: 1, max: 2, rate: F}
  controls:
    F: {min: 0, max: 1}
objective: {maximize: {final: S}}
horizon: {duration: 4, steps: 4}
"""
    monkeypatch.delattr(limit_keeper.PlanCheck, "findings")
    move = Controller(krausen.loads(text), starts=1).step(0.0)
    assert move.plan.states["V"][-1] == pytest.approx(2)


def test_a_tank_that_is_overfilled_by_a_drop_still_gets_a_plan():
    text = LOADED.text.replace("max: 1000", "max: 2")
    move = Controller(krausen.loads(text), starts=1).step(2.4, {"X": 2.00002})
    assert move.status == "optimal"
    assert move.controls["F"] == pytest.approx(0, abs=1e-6)


def test_a_start_from_which_only_the_least_control_keeps_a_limit_gets_a_plan():
    """A reactor at the limit of its cooling (Srinivasan, Palanki and Bonvin 2003), with no interior to solve in."""
    text = """\
model:
  states:
    A: {initial: 10, rate: -first - F/V*A}
    B: {initial: 1.1685, rate: F/V*(20 - B) - first}
    C: {initial: 0, rate: first - second - F/V*C}
    V: {initial: 1, max: 1.1, rate: F}
  controls:
    F: {min: 0, max: 1}
    T: {min: 293, max: 323}
  expressions:
    first: 4*exp(-722/T)*A*B
    second: 800*exp(-2407/T)*C
objective: {maximize: {final: C*V}}
constraints: {path: [(3*first + second)*V <= 15]}
horizon: {duration: 0.5, steps: 25}
"""
    problem = krausen.loads(text)
    controller = Controller(problem, starts=1)
    assert controller.step(0.24, {"A": 8.101, "B": 1.64, "C": 1.0545, "V": 1.0916}).status == "softened"
    saved = controller.snapshot()
    for excess in np.linspace(0, 2e-6, 11):
        first = (15 * (1 + excess) / 1.098 - 800 * np.exp(-2407 / 293) * 1.134) / 3
        states = {"A": 7.97, "B": first / (4 * np.exp(-722 / 293) * 7.97), "C": 1.134, "V": 1.098}
        move = Controller.restore(problem, saved).step(0.26, states)
        assert move.status != "fallback"
        assert move.controls["T"] == pytest.approx(293, abs=0.01)


def test_a_start_beyond_a_limit_does_not_relax_it_for_the_rest_of_the_plan():
    """No feed is low enough at first. The culture then decays, and the plan is held to the limit again."""
    text = LOADED.text.replace("decay: 0", "decay: 1").replace("min: 0,", "min: 0.3,")
    move = Controller(krausen.loads(text), starts=1).step(0.0, {"X": 3.0})
    assert move.status == "softened"
    assert (move.unmet[0].time, move.unmet[0].miss) == pytest.approx((0, 0.3 * 3 - 0.8), abs=1e-4)
    assert (move.plan.states["X"][1:-1] * move.plan.controls["F"][1:]).max() == pytest.approx(0.8, rel=HOLDS)
