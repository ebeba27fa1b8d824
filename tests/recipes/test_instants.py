"""What happens within one instant of a recipe: at time 0, between events, and on the threshold of a comparison."""

import math

import numpy as np
import pytest

import krausen

COUNTERS = """
model:
  states:
    x: {initial: 0, rate: 1}
    stairs: {initial: 0, rate: step}
    open: {initial: 0, rate: gate}
    n: {initial: 0, rate: 0}
    m: {initial: 0, rate: 0}
    flag: {initial: 1, rate: 0}
  expressions:
    step: ceil(t)
    gate: if(t <= 2, 1, 0)
  events:
    held: {when: flag > 0, at_start: false, set: {m: m + 1}}
    drop: {when: t >= 1, set: {flag: 0}}
    undone: {when: t >= 1 and flag > 0 and t < 1.5, persistent: false, set: {m: m + 10}}
    kept: {when: t >= 1 and flag > 0 and t < 1.5, set: {m: m + 100}}
    raise: {when: t >= 3, set: {flag: 1}}
    after: {when: t > 2, set: {n: 2*n}}
    at: {when: t >= 2 and t <= 2, set: {n: n + 1}}
    first: {when: t > 0, set: {n: n + 5}}
    never: {when: t > 4, set: {n: -1}}
horizon: {duration: 4, steps: 4}
"""


@pytest.fixture(scope="module")
def run():
    return krausen.simulate(krausen.loads(COUNTERS))


def on_grid(run, values):
    return values[np.abs(run.time - np.arange(5)[:, None]).argmin(axis=1)].tolist()


def test_an_event_may_pass_over_time_0_or_be_called_off(run):
    assert on_grid(run, run.states["m"]) == [0, 100, 100, 101, 101]


def test_a_strict_comparison_turns_true_just_after_its_time(run):
    assert on_grid(run, run.states["n"]) == [0, 5, 6, 12, 12]
    (after,) = (each for each in run.events if each.name == "after")
    assert after.time == pytest.approx(2, abs=1e-7)
    assert run.states["n"][run.time == after.time].tolist() == [12]


def test_an_output_has_its_written_value_on_a_threshold(run):
    assert on_grid(run, run.outputs["gate"]) == [1, 1, 1, 0, 0]
    assert on_grid(run, run.outputs["step"]) == [0, 1, 2, 3, 4]
    assert on_grid(run, run.states["stairs"]) == pytest.approx([0, 1, 3, 6, 10], abs=1e-7)
    assert run.states["open"][-1] == pytest.approx(2, abs=1e-7)


def test_an_event_s_values_see_its_own_condition_as_true():
    events = {
        f"e{i}": {"when": f"s < {i / 10}", "set": {"n": f"n + if(s < {i / 10}, 1, 0) + if(s >= {i / 10}, 100, 0)"}}
        for i in range(1, 10)
    }
    model = {"states": {"s": {"initial": 1, "rate": "-s"}, "n": {"initial": 0, "rate": 0}}, "events": events}
    assert krausen.simulate(krausen.loads({"model": model, "horizon": {"duration": 3}})).states["n"][-1] == 9


@pytest.mark.parametrize("key", ["at_start", "persistent"])
def test_the_keys_of_a_condition_need_one(key):
    with pytest.raises(krausen.InputError, match=f"{key}.*has none"):
        krausen.loads(COUNTERS.replace("drop: {when: t >= 1", f"drop: {{at: 1, {key}: false"))


def test_a_zero_divisor_keeps_the_sign_and_spares_a_branch_that_is_not_taken():
    expressions = {"low": "-x/k", "high": "x/k", "none": "k/k", "ways": "factorial(x + 0.5)"}
    state = {"initial": "if(k > 0, 1/k, 5)", "rate": 0}
    model = {"states": {"x": state}, "parameters": {"k": 0}, "expressions": expressions}
    outputs = krausen.simulate(krausen.loads({"model": model, "horizon": {"duration": 1}})).outputs

    assert [outputs[name][0] for name in expressions] == pytest.approx(
        [-math.inf, math.inf, math.nan, 120], nan_ok=True
    )
