"""Recipes in a simulation and a fit, against closed forms."""

import math
import random

import numpy as np
import pytest

import krausen
from krausen.dynamics.recipes.sensitivity import RecipeModel
from krausen.problem.expressions.expression import value_of
from krausen.problem.expressions.parser import parse_condition, parse_expression

# Sugar falls in a straight line, so every time is known.
TANK = """
model:
  states:
    s: {initial: 30, rate: -use}
    x: {initial: 2, rate: 0}
    T: {initial: 37, rate: 0}
    n: {initial: 0, rate: 0}
    V: {initial: 1, rate: F}
  controls:
    F: {min: 0, max: 1, guess: 0}
  parameters: {use: 10, shift: 2.5}
  expressions:
    amount: x*V
  events:
    top_up: {when: s <= 10, add: {to: V, volume: V/4, with: {s: 110}, except: [T, n]}}
    first: {when: s < 15 and not t > 100, times: 1, set: {n: n + 1}}
    at_once: {when: x > 1.9, set: {n: n + 10}}
    cool: {at: 2*shift, set: {T: 33}}
    sample: {at: {from: 0.5, every: 3}, set: {n: n + 100}}
phases:
  wait: {until: s <= 25, duration: {min: 1}, controls: {F: 0}}
  slow: {duration: 6.5, steps: 2, controls: {F: 0}, parameters: {use: use/2}}
  fill: {until: V >= 100, duration: {max: 0.4}, controls: {F: 2*t_phase}, constraints: [F <= 0.6]}
constraints:
  at: [{time: 4, limit: s >= 26}]
"""


@pytest.fixture(scope="module")
def tank():
    return krausen.simulate(krausen.loads(TANK))


def test_phases_end_by_their_conditions_and_their_durations(tank):
    assert [each.name for each in tank.phases] == ["wait", "slow", "fill"]
    assert [each.end for each in tank.phases] == pytest.approx([1, 7.5, 7.9], abs=1e-9)
    assert {each.end for each in tank.phases} | {each.time for each in tank.events} <= set(tank.time)


def test_events_happen_when_they_are_due(tank):
    expected = [
        ("at_once", 0),
        ("sample", 0.5),
        ("first", 2),
        ("top_up", 3),
        ("sample", 3.5),
        ("cool", 5),
        ("sample", 6.5),
        ("top_up", 7),
    ]
    assert [(each.name, each.time) for each in tank.events] == [(n, pytest.approx(t, abs=1e-8)) for n, t in expected]


def test_a_bolus_mixes_and_conserves(tank):
    bolus = tank.events[3]
    assert (bolus.before["s"], bolus.added) == pytest.approx((10, 0.25))
    assert bolus.after == pytest.approx({"s": 30, "x": 1.6, "T": 37, "n": 111, "V": 1.25})
    assert tank.outputs["amount"][tank.time <= 7.5] == pytest.approx(2)


def test_a_law_gives_its_mean_and_limits_hold_only_where_they_are_stated(tank):
    middles = (tank.time[:-1] + tank.time[1:]) / 2
    assert tank.controls["F"] == pytest.approx(2 * np.maximum(middles - 7.5, 0), abs=1e-7)
    assert {each.constraint: (each.time, each.miss) for each in tank.violations} == {
        "F <= 0.6": pytest.approx((7.9, 0.2)),
        "s >= 26 at t = 4": pytest.approx((4, 1)),
    }


def test_a_fixed_event_keeps_the_values_before_it():
    text = """
    model:
      states: {s: {initial: 30, rate: -24}}
      events: {feed: {at: {from: 1, every: 1, to: 3}, set: {s: 30}}}
    horizon: {duration: 4, steps: 4}
    """
    run = krausen.simulate(krausen.loads(text))
    assert [(x.time, x.before["s"], x.added) for x in run.events] == [(t, pytest.approx(6), None) for t in (1, 2, 3)]


SWITCHED = """
model:
  states:
    x: {{initial: 1, rate: "{rate}"}}
  parameters: {{a: 1.5}}
horizon: {{duration: 4, steps: 1}}
"""


@pytest.mark.parametrize(
    ("rate", "final"),
    [
        ("if(t >= a and t < a + 1e-5, 1e5, 0)", 2),
        ("if(x < 2, x, -1/(t + 1) + 1)", 2 + 4 - math.log(2) - math.log(5 / (1 + math.log(2)))),
        ("floor(t/a) + mod(t, a)", 1 + 1.5 + 2 + 2 * 1.125 + 0.5),
        ("if(x > 0, -1, 0)", 0),
        ("if((t - a - 0.003)^2 < 1e-8, 5e3, 0)", 2),
    ],
)
def test_a_switch_is_located(rate, final):
    assert krausen.simulate(krausen.loads(SWITCHED.format(rate=rate))).states["x"][-1] == pytest.approx(final, abs=1e-7)


def test_an_ensemble_sees_a_short_window_too():
    problem = krausen.loads(SWITCHED.format(rate="if(abs(t - a) < 1e-4, 5e3, 0)"))
    runs = krausen.simulate_many(problem, parameters={"a": [1.503, 2.2017]})
    assert runs.states["x"][:, -1] == pytest.approx([2, 2], abs=1e-4)


def test_a_phase_may_last_days_in_seconds():
    text = "{model: {states: {x: {initial: 1, rate: -x/1e5}}}, phases: {a: {until: x <= 0.1}}, horizon: {time_unit: s}}"
    assert krausen.simulate(krausen.loads(text)).time[-1] == pytest.approx(1e5 * math.log(10))


def test_a_switch_that_undoes_itself_is_named():
    with pytest.raises(krausen.InputError, match=r"`?'?if\(x > 2, -1, 1\).* without end at t = 1\b"):
        krausen.simulate(krausen.loads(SWITCHED.format(rate="if(x > 2, -1, 1)")))


def test_a_condition_that_is_never_met_is_an_error():
    text = "{model: {states: {x: {initial: 1, rate: -x}}}, phases: {grow: {until: x >= 2}}}"
    with pytest.raises(krausen.InputError, match="the phase 'grow' never ends: 'x >= 2'"):
        krausen.simulate(krausen.loads(text))


GROWTH = """
model:
  states:
    x: {initial: x0, amount: x*V, rate: "mu*x*V*if(t < slow, 1, 0.5)"}
    V: {initial: 1, rate: F}
  controls:
    F: {min: 0, max: 1}
  parameters:
    x0: 1
    mu: {value: 0.4, min: 0.1, max: 1}
    top: {value: 2.2, min: 1.5, max: 4}
    slow: {value: 4.3, min: 1, max: 7}
    late: 5.1
  events:
    dilute: {when: x >= top, add: {to: V, volume: V*t/4}}
    harvest: {at: late, set: {V: V/2 + 0.01*t}}
phases:
  batch: {until: x >= 0.8*top, controls: {F: 0}}
  fed: {duration: 9, controls: {F: 0.01*t_phase*mu}}
"""


def test_derivatives_by_switching_times_and_thresholds_agree_with_differences():
    problem = krausen.loads(GROWTH)
    model = RecipeModel(problem, [each.name for each in problem.parameters], [parse_expression("F")])
    stops = model.stops([1.0, 3.0, 4.7, 6.0, 12.0], np.zeros(1), np.zeros((1, 1)), event_times={}, inputs={})

    def run(point):
        return model.run(stops, point[5:], point[:5], by_start=[0, 1])

    point = np.append(model.values, [1.0, 1.0])
    differences = [(run(point + step).values - run(point - step).values) / 2e-5 for step in 1e-5 * np.eye(7)]
    assert run(point).jacobian == pytest.approx(np.stack(differences, axis=-1), rel=1e-5, abs=1e-5)


def test_a_fit_finds_a_switching_time_and_a_threshold(tmp_path):
    text = """
    model:
      states: {x: {initial: 1, rate: "if(t < shift, 0.5, 0.1)*x"}, y: {initial: 0, rate: k}}
      parameters: {shift: {value: 7, min: 0.5, max: 9}, level: {value: 1.5, min: 1.1, max: 4}, k: 0}
    phases:
      idle: {until: x >= level}
      make: {duration: 1, parameters: {k: 2}}
    """
    time = np.linspace(0, 10, 21)
    x = np.exp(0.5 * np.minimum(time, 3.3) + 0.1 * np.maximum(time - 3.3, 0))
    y = 2 * np.maximum(time - math.log(2.5) / 0.5, 0)
    np.savetxt(tmp_path / "run.csv", np.column_stack([time, x, y]), delimiter=",", header="time,x,y", comments="")
    fit = krausen.fit(krausen.loads(text), tmp_path / "run.csv", sigma={"x": 0.01, "y": 0.01})
    assert {name: each.value for name, each in fit.parameters.items()} == pytest.approx({"shift": 3.3, "level": 2.5})


def test_a_fit_says_where_it_does_not_follow_the_data_s_recipe():
    text = """
    model: {states: {x: {initial: 0, rate: k*F}}, controls: {F: {min: 0, max: 1}}, parameters: {k: 2}}
    phases: {feed: {duration: {min: 1, max: 3}, controls: {F: 1}}, rest: {duration: 1, controls: {F: 0}}}
    """
    run = {"time": [0, 1, 2, 3], "x": [0, 1, 2, 2]}
    fit = krausen.fit(krausen.loads(text), [run, {**run, "F": [1, 1, 0, 0]}], sigma={"x": 0.1}, starts=1)
    assert fit.parameters["k"].value == pytest.approx(1)
    said = " ".join(fit.warnings)
    assert "feed is taken to last 2 h" in said
    assert "F follows its laws in every run" in said
    assert "held at" not in said


def test_conditions_mean_what_they_do_in_python():
    draw = random.Random(0)

    def condition(depth):
        if not depth:
            relation = draw.choice(["<", "<=", ">", ">="])
            return f"{draw.choice('abc')} + {draw.randint(0, 1)} {relation} {draw.choice('abc')}"
        left, right = (draw.choice(["{}", "({})", "not {}", "not ({})"]).format(condition(depth - 1)) for _ in "lr")
        return f"{left} {draw.choice(['and', 'or'])} {right}"

    for _ in range(300):
        text = condition(draw.randint(0, 3))
        values = {name: float(draw.randint(0, 2)) for name in "abc"}
        assert value_of(parse_condition(text), values) == eval(text, {}, values), text


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("pow(2, 3) + ln(exp(2)) + log10(100) + log2(8)", 15),
        ("floor(-1.5) + 10*ceil(1.2) + 100*round(2.5) + 1000*sign(-3)", -682),
        ("mod(-1, 3) + tan(atan(2)) + cosh(1)^2 - sinh(1)^2 + (asin(0.3) + acos(0.3))/pi", 5.5),
        ("if(1<2,3,4) + if(2 ≤ 2, 10, 0) + if(2 < 2, 100, 0)", 13),
    ],
)
def test_the_usual_functions(text, value):
    assert value_of(parse_expression(text), {}) == pytest.approx(value)


def test_a_file_may_declare_the_words_of_conditions():
    text = """
    model:
      states: {x: {initial: 0, rate: if + and*or - not + t_phase}}
      parameters: {if: 1, and: 2, or: 3, not: 4, t_phase: 5}
    constraints: {path: [and*x <= 100*or]}
    horizon: {duration: 2}
    """
    assert krausen.simulate(krausen.loads(text)).states["x"][-1] == pytest.approx(16)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("s <= 10,", "s == 10,", "cannot test for equality"),
        ("s <= 10,", "s - 10,", "compares nothing"),
        ("s <= 10,", "1 < s < 10,", "Join comparisons with and"),
        ("when: s <= 10,", "at: 1, when: s <= 10,", "one of 'at' and 'when'"),
        ("at: 2*shift", "at: 2*s", "'s' is not a parameter"),
        ("except: [T, n]", "except: [T, s]", "under 'except' too"),
        ("to: V,", "to: v,", "'v' is not one of the states"),
        ("duration: {min: 1}", "duration: 1", r"\{max: 1\} or \{min: 1\}"),
        ("duration: 6.5, ", "", "nothing ends it"),
        ("F: 2*t_phase", "F: 2*F", "cycle: F -> F"),
        ("{use: use/2}", "{used: 1}", "Did you mean 'use'"),
        ("[F <= 0.6]", "[F <= 0.6 and s >= 0]", "its own list entry"),
        ("constraints:\n", "horizon: {duration: 3}\nconstraints:\n", "the phases decide"),
        ("guess: 0}", "dwell: 1}", "for a control with values"),
        ("guess: 0}", "values: [0, 2]}", "outside min and max"),
    ],
)
def test_a_fault_in_a_recipe_is_named(old, new, message):
    with pytest.raises(krausen.InputError, match=message):
        krausen.loads(TANK.replace(old, new))


def test_a_schedule_may_shout_its_chosen_values(tmp_path):
    text = SWITCHED.format(rate="if(t < a, 1, 0)").replace("a: 1.5", "a: {value: 1.5, min: 0, max: 4, optimize: true}")
    (tmp_path / "plan.csv").write_text("TIME,CHOSEN A\n0,2.5\n")
    assert krausen.simulate(krausen.loads(text), tmp_path / "plan.csv").states["x"][-1] == pytest.approx(3.5)
