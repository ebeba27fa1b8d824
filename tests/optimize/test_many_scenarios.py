"""Scenarios that are solved apart, against the same ones on one stack and against closed forms."""

import json
import math
from functools import partial

import casadi as ca
import numpy as np
import pytest

import krausen
from krausen.cli.main import run
from krausen.dynamics.transcription import unstacking
from krausen.dynamics.transcription.layout import lay_out
from krausen.dynamics.transcription.scaled import scaled_model
from krausen.optimize.algorithms import runs
from krausen.optimize.slices import scenario_group

CULTURE = """
model:
  states:
    x: {initial: x0, min: 0, rate: (mu - F/V)*x}
    s: {initial: 2, min: 0, max: 12, rate: F/V*(40 - s) - mu*x/Y}
    V: {initial: 1, max: 2, rate: F}
  controls:
    F: {min: 0, max: 0.5, guess: 0.05}
  parameters: {top: 0.4, Y: 0.5, x0: 1, Ks: 1}
  expressions: {mu: top*s/(Ks + s)}
objective: {maximize: {final: x*V, integral: -20*F^2}}
constraints: {}
scenarios:
  objective: mean
  cases: {a: {}, b: {top: 0.35}, c: {Y: 0.45, x0: 1.2}, d: {top: 0.45, Y: 0.55}, e: {x0: 0.8}}
horizon: {duration: 6, steps: 8, method: rk4, substeps: 2}
"""
FEATURES = {
    "plain": {},
    "worst": {"objective: mean": "objective: worst"},
    "soft": {
        "constraints: {}": "constraints: {path: [{limit: s <= 3, penalty: 0.2}], "
        "final: [{limit: x <= 5, penalty: 0.1}]}"
    },
    "target": {"constraints: {}": "constraints: {path: [mu*x <= 1.6, F*V <= 0.2], final: [V == 1.3]}"},
    "chosen": {
        "Ks: 1}": "Ks: {value: 1, min: 0.5, max: 2, optimize: true}}",
        "x*V,": "x*V/t - (Ks - 1)^2,",
        "duration: 6": "duration: {min: 3, max: 7}",
        "guess: 0.05": "guess: 0.05, hold: 2, move_penalty: 3",
    },
    "stiff event": {"rk4": "radau", "  expressions:": "  events: {out: {at: 2.5, set: {x: 0.8*x}}}\n  expressions:"},
    "kink": {"top*s/(Ks + s)": '"min(top*s/(Ks + s), 0.3)"'},
}


@pytest.fixture
def solve(monkeypatch):
    """Solves with the scenarios apart, in two blocks, or on one stack."""
    monkeypatch.setenv("KRAUSEN_COMPILE", "never")
    monkeypatch.setattr(scenario_group, "block_rows", lambda _: [range(2), range(2, 5)])

    def solved(text, apart):
        unstacking.unstacked.cache_clear()
        monkeypatch.setattr(unstacking, "_MOST_STACKED", 0 if apart else 1000)
        problem = krausen.loads(text)
        assert (unstacking.unstacked(lay_out(problem)) is not None) == apart
        return krausen.solve(problem, starts=1, replay=False)

    yield solved
    unstacking.unstacked.cache_clear()


@pytest.mark.parametrize("feature", FEATURES)
def test_scenarios_apart_have_the_answer_of_the_stack(solve, feature):
    text = CULTURE
    for old, new in FEATURES[feature].items():
        assert old in text
        text = text.replace(old, new)
    apart, stacked = solve(text, True), solve(text, False)
    assert (apart.status, apart.algorithm, stacked.status) == ("optimal", "newton", "optimal")
    assert apart.iterations < 2 * stacked.iterations
    assert apart.objective == pytest.approx(stacked.objective, rel=1e-6)
    assert apart.controls["F"] == pytest.approx(stacked.controls["F"], abs=1e-4)
    assert apart.costates["V"] == pytest.approx(stacked.costates["V"], rel=1e-3, abs=1e-4)
    assert apart.sensitivities == pytest.approx(stacked.sensitivities, rel=1e-3, abs=1e-5, nan_ok=True)
    prices = [{x.constraint: x.price for x in each.binding if not x.idle} for each in (apart, stacked)]
    assert prices[0] == pytest.approx(prices[1], rel=1e-3, abs=1e-6)


def test_the_scenario_that_cannot_keep_a_limit_is_named(solve):
    text = CULTURE.replace("constraints: {}", "constraints: {final: [x >= 4.5]}").replace("top: 0.35", "top: 0.1")
    result = solve(text.replace("steps: 8, method: rk4, substeps: 2", "steps: 4, method: rk4"), True)
    assert (result.status, [each.constraint for each in result.unmet]) == ("infeasible", ["x >= 4.5 [b]"])


def growing(rates, duration, steps):
    """x' = a*x + u from 1, for the least mean of x^2 at the end, plus the integral of u^2."""
    model = {"states": {"x": {"initial": 1, "rate": "a*x + u"}}, "controls": {"u": {}}, "parameters": {"a": 0}}
    return json.dumps(
        {
            "model": model,
            "objective": {"minimize": {"final": "x^2", "integral": "u^2"}},
            "scenarios": {"cases": {f"c{index}": {"a": rate} for index, rate in enumerate(rates)}},
            "horizon": {"duration": duration, "steps": steps, "method": "euler", "substeps": 2},
        }
    )


def least_squares(rates, duration, steps):
    length = duration / steps
    half = 1 + np.array(rates)[:, None] * length / 2
    effects = (1 + half) * length / 2 * half ** (2 * np.arange(steps))
    matrix = np.vstack([effects / math.sqrt(len(rates)), math.sqrt(length) * np.eye(steps)])
    target = np.append(-(half[:, 0] ** (2 * steps)) / math.sqrt(len(rates)), np.zeros(steps))
    return float(((matrix @ np.linalg.lstsq(matrix, target)[0] - target) ** 2).sum())


@pytest.mark.parametrize(
    ("count", "duration", "steps"), [(1200, 1, 10), (40, 10, 200)], ids=["many", "unstable and long"]
)
def test_scenarios_reach_the_least_squares_answer(count, duration, steps):
    rates = np.random.default_rng(0).uniform(0.8, 1, count).round(4).tolist()
    result = krausen.solve(krausen.loads(growing(rates, duration, steps)), starts=1, replay=False)
    assert (result.algorithm, len(result.scenarios)) == ("newton", count)
    assert result.objective == pytest.approx(least_squares(rates, duration, steps), rel=1e-6)


def test_blocks_that_leap_ahead_take_the_same_steps_in_fewer_operations(solve, monkeypatch):
    text = CULTURE.replace("guess: 0.05", "guess: 0.4").replace(
        "constraints: {}", FEATURES["target"]["constraints: {}"]
    )
    calls = []
    each_block = scenario_group.ScenarioGroup.__init__

    def counting(group, blocks, steps):
        each_block(group, lambda call: calls.append(call.__qualname__) or blocks(call), steps)

    monkeypatch.setattr(scenario_group.ScenarioGroup, "__init__", counting)
    near, near_calls = solve(text, True), len(calls)
    calls.clear()
    monkeypatch.setattr(runs, "run_loaded", partial(runs.run_loaded, remote=True))
    far = solve(text, True)
    assert (far.status, far.iterations) == ("optimal", near.iterations)
    assert far.objective == pytest.approx(near.objective, rel=1e-12)
    assert len(calls) < 0.8 * near_calls
    assert any("rollback" in call for call in calls)


def test_two_solvers_each_take_a_block_of_scenarios(tmp_path, capsys):
    rates = np.linspace(0.8, 1, 60).round(4).tolist()
    (path := tmp_path / "many.json").write_text(growing(rates, 1, 10))
    assert run(["solve", str(path), "--workers", "2", "--slices", "2", "--starts", "1", "--no-replay", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["algorithm"], result["objective"]) == (
        "newton",
        pytest.approx(least_squares(rates, 1, 10), rel=1e-6),
    )


@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_each_kink_of_a_member_is_the_same_kink_of_the_stack(objective, monkeypatch):
    monkeypatch.setattr(unstacking, "_MOST_STACKED", 0)
    edits = {
        "objective: mean": f"objective: {objective}",
        "{mu: top*s/(Ks + s)}": '{mu: "min(top*free, abs(F - 2))", full: "max(V, 3)"}\n'
        '  algebraics: {free: {equation: "free + min(free, 4) == max(s, 5)", guess: 1}}\n'
        '  events: {out: {at: 2.5, set: {x: "min(x, 6)", V: "max(V, 7)"}}}',
        "rate: F}": 'rate: "min(F, 8)*full"}',
        "final: x*V, integral: -20*F^2": 'final: "min(x, 9)*min(V, 10)", integral: "max(s, 11)"',
        "constraints: {}": 'constraints: {path: ["max(V, 12) <= 13", "min(x, 14) <= max(s, 15)"]}',
    }
    text = CULTURE
    for old, new in edits.items():
        assert old in text
        text = text.replace(old, new)
    stack = lay_out(krausen.loads(text))
    members = unstacking.unstacked(stack)

    def operands(layout, variables, constants):
        model = scaled_model(layout)
        function = ca.Function("f", model.inputs, [ca.blockcat(model.kink_operands)])
        return function(variables, np.ones(model.progress.numel()), constants).full()

    draw = np.random.default_rng(0)
    variables, constants = (draw.uniform(1, 2, size) for size in (stack.size, stack.slots.size))
    constants[stack.slots.literals] = stack.equations.literals
    stacked = operands(stack, variables, constants)
    places = members.constants[:, members.layout.slots.kink_widths] - stack.slots.kink_widths.start
    assert set(places.ravel()) == set(range(len(stacked)))
    for own, own_constants, kinks in zip(members.variables, members.constants_of(constants), places, strict=True):
        np.testing.assert_allclose(operands(members.layout, variables[own], own_constants), stacked[kinks])


def test_a_small_kink_beside_a_large_one_stays_sharp_on_the_stack(monkeypatch):
    """Feed beyond 1 makes nothing, so the objective is the mean yield less 0.1."""
    monkeypatch.setenv("KRAUSEN_COMPILE", "never")
    states = {"cells": {"initial": 1e6, "rate": "min(1e6*Y*F, 9e8)"}, "p": {"initial": 0, "rate": "min(Y*F, Y)"}}
    document = {
        "model": {"states": states, "controls": {"F": {"min": 0, "max": 3}}, "parameters": {"Y": 1}},
        "objective": {"maximize": {"final": "p", "integral": "-0.1*F^2"}},
        "scenarios": {"cases": {f"c{index}": {"Y": 0.5 + index / 19} for index in range(20)}},
        "horizon": {"duration": 1, "steps": 2, "method": "euler"},
    }
    result = krausen.solve(krausen.loads(document), algorithm="lagrangian", starts=1, replay=False)
    assert result.objective == pytest.approx(0.9, rel=1e-5)
