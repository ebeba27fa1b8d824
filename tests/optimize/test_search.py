"""The global search, on published problems that have poor local optima, and what it says when it fails."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import krausen
from krausen.optimize.interior_point.convergence import Termination
from krausen.optimize.multistart.advice import advice
from krausen.optimize.multistart.executor import LocalExecutor
from krausen.optimize.options import checked_options

# Luus and Cormack (1972). The optima are 0.1331 and 0.2444.
STIRRED_TANK = """
model:
  states:
    heat: {initial: 0.09, rate: reaction - (2 + coolant)*(heat + 0.25)}
    left: {initial: 0.09, rate: 0.5 - left - reaction}
  controls:
    coolant: {min: 0, max: 5}
  expressions:
    reaction: (left + 0.5)*exp(25*heat/(heat + 2))
objective: {minimize: {integral: heat^2 + left^2 + 0.1*coolant^2}}
horizon: {duration: 0.78, steps: 100}
"""
# Problem 12 of Gornov and others (2013). Most starts end at 28.4, and IPOPT's best is 0.18574.
PENDULUM = """
model:
  states:
    angle: {initial: 5, rate: speed}
    speed: {initial: 0, rate: push - angle + angle^3/6 - angle^5/120}
  controls:
    push: {min: -1, max: 1}
  expressions:
    distance: (angle + 1)^2 + (speed - 9.5)^2
objective: {minimize: {final: distance}}
horizon: {duration: 7, steps: 100}
"""
# With dx/dt = x + u, the least integral of x² + u² over a long time is (1 + √2) x(0)², by the Riccati equation.
RUNAWAY = """
model:
  states:
    x: {initial: 1, rate: x + u}
  controls:
    u: {min: -10, max: 10}
objective: {minimize: {integral: x^2 + u^2}}
horizon: {duration: 40, steps: 2000}
"""
# Betts (2010), in feet, slugs and radians. The most cross-range is 34.1412 degrees.
SHUTTLE = """
model:
  states:
    height: {initial: 260000, min: 0, rate: speed*sin(climb)}
    latitude: {initial: 0, min: -1.5533, max: 1.5533, rate: turn*cos(heading)}
    speed: {initial: 25600, min: 1, rate: -pressure*cd - gravity*sin(climb)}
    climb:
      {initial: -0.0174532925, min: -1.5533, max: 1.5533, rate: turn + (up*cos(bank) - gravity*cos(climb))/speed}
    heading:
      {initial: 1.570796327, rate: up*sin(bank)/(speed*cos(climb)) + turn*sin(heading)*sin(latitude)/cos(latitude)}
  controls:
    attack: {min: -90, max: 90}
    bank: {min: -1.5533, max: 0.01745}
  expressions:
    radius: 20902900 + height
    gravity: 1.4076539e16/radius^2
    turn: speed*cos(climb)/radius
    pressure: 0.001189*exp(-height/23800)*speed^2*2690*32.174/203000
    up: pressure*(0.029244*attack - 0.20704)
    cd: 0.07854 - 0.0061592*attack + 0.000621408*attack^2
objective: {maximize: {final: latitude*180/pi}}
constraints:
  final: [height == 80000, speed == 2500, climb == -0.0872664626]
horizon: {duration: {min: 100, max: 4000}, steps: 200}
"""


def test_the_better_of_two_optima_is_found_and_both_are_counted():
    problem = krausen.loads(STIRRED_TANK)
    assert krausen.solve(problem, starts=1).objective == pytest.approx(0.2444, abs=1e-4)
    result = krausen.solve(problem)
    assert result.objective == pytest.approx(0.1331, abs=1e-4)
    objectives = [start.objective for start in result.starts if start.status == "optimal"]
    assert result.optima == 2
    assert result.starts_at_best == sum(objective < 0.2 for objective in objectives)
    assert result.spread == pytest.approx((max(objectives) - min(objectives)) / result.objective)


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_basin_is_found_whatever_the_seed(seed):
    result = krausen.solve(krausen.loads(PENDULUM), seed=seed)
    state = [5, 0]
    for push in result.controls["push"]:

        def rates(_, y, push=push):
            return y[1], push - y[0] + y[0] ** 3 / 6 - y[0] ** 5 / 120

        state = solve_ivp(rates, (0, 0.07), state, rtol=1e-11, atol=1e-12).y[:, -1]
    assert (state[0] + 1) ** 2 + (state[1] - 9.5) ** 2 == pytest.approx(result.objective, rel=1e-4)
    assert result.objective < 0.18575


def test_a_seed_gives_the_same_search_again():
    first, again = (krausen.solve(krausen.loads(PENDULUM), seed=7) for _ in range(2))
    assert first.starts == again.starts
    assert np.array_equal(first.controls["push"], again.controls["push"])


@pytest.mark.parametrize("starts", [None, 1])
def test_a_target_that_few_starts_reach_is_not_called_infeasible(starts):
    result = krausen.solve(krausen.loads(PENDULUM + "constraints: {final: [distance <= 1]}"), starts=starts)
    assert result.status == "optimal"
    assert result.objective < 0.18575


def test_infeasible_is_the_verdict_of_a_search():
    # The push does at most 1 × 7 of work for each unit of speed, which cannot lift the speed to 50.
    result = krausen.solve(krausen.loads(PENDULUM + "constraints: {final: [speed >= 50]}"), starts=1)
    assert result.status == "infeasible"
    assert len(result.starts) > 8
    assert f"verdict of a search from {len(result.starts)} starts" in result.message


def test_an_unstable_model_is_replayed_step_by_step():
    result = krausen.solve(krausen.loads(RUNAWAY), starts=1)
    assert (result.status, result.replay.stepwise) == ("optimal", True)
    assert result.objective == pytest.approx(1 + np.sqrt(2), rel=2e-4)
    assert result.replay.objective == pytest.approx(result.objective, rel=1e-4)
    (warning,) = result.warnings
    assert "cannot be run open loop" in warning


def test_a_target_that_no_simple_profile_nears_is_reached_without_guesses():
    result = krausen.solve(krausen.loads(SHUTTLE), method="rk4", substeps=2)
    assert result.objective == pytest.approx(34.1412, rel=1e-4)


@pytest.mark.parametrize("reason", Termination)
def test_advice_names_nothing_that_is_in_force(reason):
    problem = krausen.loads(PENDULUM.replace("max: 1}", "max: 1, guess: 0.5}"))
    text = advice(reason, problem, checked_options(problem))
    assert text.endswith(".")
    for in_force in ("method: auto", "`guess`", "controls a min", "fewer slices"):
        assert in_force not in text


@pytest.mark.filterwarnings("error")
def test_an_optimum_of_zero_on_a_bound_is_one_optimum():
    model = "model: {states: {p: {initial: 0, rate: u}}, controls: {u: {min: 0, max: 2}}}\n"
    result = krausen.solve(
        krausen.loads(model + "objective: {minimize: {integral: u^2}}\nhorizon: {duration: 4, steps: 8}")
    )
    assert (result.status, result.optima, result.starts_at_best) == ("optimal", 1, len(result.starts))
    assert result.objective == pytest.approx(0, abs=1e-15)


def test_a_start_that_is_cut_short_while_ahead_is_finished_or_named(monkeypatch):
    """The guess lies in the upper of two wells, and each start in the lower stops just before it converges."""
    model = "model: {states: {p: {initial: 0, rate: u}}, controls: {u: {min: -2, max: 2, guess: 1}}}\n"
    goal = "objective: {minimize: {final: 3*p^4 + 4*p^3 - 12*p^2}}\nhorizon: {duration: 2, steps: 1}"
    problem = krausen.loads(model + goal)
    run_starts = LocalExecutor.run_starts

    def cut_short(executor, tasks):
        stopped = {"status": "not_converged", "reason": Termination.OUT_OF_ITERATIONS}
        return [replace(each, **stopped) if each.objective < -6 else each for each in run_starts(executor, tasks)]

    monkeypatch.setattr(LocalExecutor, "run_starts", cut_short)
    assert krausen.solve(problem).objective == pytest.approx(-32, rel=1e-7)
    told = krausen.solve(problem, starts=12)
    assert told.objective == pytest.approx(-5, rel=1e-7)
    assert any("ran out of iterations at -32" in warning for warning in told.warnings)
