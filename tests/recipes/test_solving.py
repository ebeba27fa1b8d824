"""Recipes and stepped controls in a solve, and what an operator is handed."""

import csv
import math
from itertools import groupby

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import krausen
from krausen.report.result.instructions import instructions
from krausen.report.result.outputs import write_outputs


@pytest.fixture(scope="module")
def cho():
    problem = krausen.load("cho-recipe")
    return problem, krausen.solve(problem)


def test_the_cho_recipe_is_that_of_scipy(cho):
    _, result = cho
    assert (result.status, result.warnings) == ("optimal", ())
    assert result.objective == pytest.approx(0.3114173, rel=1e-6)
    assert [each.end for each in result.phases] == pytest.approx([4.4895, 13.9861], rel=1e-4)
    assert [each.time for each in result.events] == pytest.approx([2.77287, 3.91814, 5.6063, 8.2502, 11.1423], rel=1e-4)
    assert result.controls["T"][-1] == pytest.approx(32.4665, rel=1e-5)
    assert result.outputs["viability"][-1] == pytest.approx(75)


def test_slices_give_the_same_recipe(cho):
    problem, result = cho
    sliced = krausen.solve(problem, slices=3, starts=1)
    assert (sliced.slices, sliced.objective) == (3, pytest.approx(result.objective, rel=1e-7))


def test_the_schedule_says_what_to_add_and_can_be_run_again(cho, tmp_path):
    problem, result = cho
    _, schedule, page = write_outputs(problem, result, tmp_path)
    rows = list(csv.DictReader(schedule.read_text(encoding="utf-8-sig").splitlines()))
    # 25 mM more in 1.5 L, from a feed of 600 mM.
    assert next(filter(None, (row["events in step"] for row in rows))).endswith("add 0.0664 L of glc at 600 mM")
    assert [name for name, _ in groupby(row["in phase"] for row in rows)] == ["growth", "production"]
    for plan in (schedule, tmp_path / "result.json"):
        again = krausen.simulate(problem, plan)
        assert (again.objective, again.warnings) == (pytest.approx(result.objective, rel=1e-6), ())
    text = page.read_text(encoding="utf-8")
    places = [text.index(f">{title}</h2>") for title in ("Recipe", "Controls", "Outputs", "Limits", "Costates")]
    assert places == sorted(places)
    assert "when viability &lt;= 75" in text


def test_the_ecoli_recipe_keeps_its_limits_under_scipy():
    result = krausen.solve(krausen.load("ecoli-recipe"), starts=1)
    assert result.objective == pytest.approx(2.700819, rel=1e-4)
    batch, growth, production = result.phases
    chosen = result.parameters

    def kinetics(y, induced):
        x, s, p, _ = y
        sat = s / (0.05 + s)
        return sat, 0.55 * (1 - 0.8 * induced) * sat, induced * 0.05 * sat * (1 - p / (0.3 * x))

    def rates(t, y, feed, induced):
        x, s, p, volume = y
        sat, mu, qp = kinetics(y, induced)
        dilution = feed(t) / volume
        uptake = mu / 0.5 + 0.04 * sat + qp / 0.4
        return [(mu - dilution) * x, dilution * (500 - s) - uptake * x, qp * x - dilution * p, feed(t)]

    y = np.array([[0.2], [15], [0], [5]])
    for phase, feed in (
        (batch, lambda t: 0),
        (growth, lambda t: chosen["F0"] * math.exp(chosen["mu_set"] * (t - growth.start))),
        (production, lambda t: result.controls["F"][-1]),
    ):
        time = np.linspace(phase.start, phase.end, 4001)
        induced = phase is production
        y = solve_ivp(rates, time[[0, -1]], y[:, -1], "LSODA", time, args=(feed, induced), rtol=1e-10, atol=1e-12).y
        sat, mu, qp = kinetics(y, induced)
        own = {batch: y[1, -1] / 0.02, growth: mu.max() / 0.25, production: y[1].max() / 0.5}[phase]
        assert (own, True) == (pytest.approx(1, abs=1e-4), ((25 * mu + 1.3 * sat + 30 * qp) * y[0]).max() < 220.022)
    assert y[3, -1] < 8.0008


# Cells grow until `switch`, and then make product: p = exp(a*switch)*(4 - switch), at best where switch = 4 - 1/a.
SWITCH = """
model:
  states:
    x: {initial: 1, rate: "if(t < switch, a*x, 0)"}
    p: {initial: 0, rate: "if(t < switch, 0, x)"}
  parameters:
    switch: {value: 1, min: 0, max: 4, optimize: true}
    a: 0.8
objective: {maximize: {final: p}}
horizon: {duration: 4, steps: 4}
"""


def test_an_optimised_switching_time_is_exact():
    result = krausen.solve(krausen.loads(SWITCH), starts=1)
    assert result.parameters["switch"] == pytest.approx(2.75, rel=1e-5)
    assert result.objective == pytest.approx(math.exp(2.2) / 0.8, rel=1e-6)
    assert result.sensitivities["a"] == pytest.approx(2.75 * result.objective, rel=1e-4)


@pytest.mark.parametrize("name", ["shooting", "lagrangian"])
def test_an_algorithm_refuses_by_name_what_it_cannot_take(name):
    with pytest.raises(krausen.InputError, match=f"{name} cannot handle switches by if or floor"):
        krausen.solve(krausen.loads(SWITCH), algorithm=name)


# The least effort keeps u constant between the limit at t = 1 and the ends. The event comes at x = 3, on the way.
TIMED = """
model:
  states:
    x: {initial: 0, rate: u}
    y: {initial: 0, rate: 0}
  controls:
    u: {min: 0, max: 5}
  events:
    note: {when: x >= 3, set: {y: t}}
objective: {minimize: {integral: u^2}}
constraints:
  at: [{time: 1, limit: x >= 2}]
  final: [x == 4.4]
horizon: {duration: 4, steps: 8}
"""


def test_steps_stay_equal_around_an_event_and_a_timed_limit_holds():
    result = krausen.solve(krausen.loads(TIMED), starts=1)
    assert result.objective == pytest.approx(4 + 3 * 0.8**2, rel=1e-6)
    assert result.time == pytest.approx(sorted([*np.linspace(0, 4, 9), 2.25]), abs=1e-5)
    prices = {each.constraint: each.price for each in result.binding}
    assert prices["x >= 2 at t = 1"] == pytest.approx(2 * 2 - 2 * 0.8, rel=1e-4)


def test_a_recipe_that_cannot_keep_a_limit_is_infeasible():
    result = krausen.solve(krausen.loads(TIMED.replace("max: 5", "max: 1.5")))
    assert (result.status, result.objective) == ("infeasible", None)
    assert [(x.constraint, x.reached) for x in result.unmet] == [("x >= 2 at t = 1", pytest.approx(1.5, rel=1e-3))]


# Sager (2005). His relaxed optimum is 1.34408.
FISHING = """
model:
  states:
    prey: {initial: 0.5, rate: prey*(1 - predator - 0.4*w)}
    predator: {initial: 0.7, rate: predator*(prey - 1 - 0.2*w)}
  controls:
    w: {values: [0, 1], dwell: DWELL}
objective: {minimize: {integral: (prey - 1)^2 + (predator - 1)^2}}
horizon: {duration: 12, steps: 400}
"""


@pytest.mark.parametrize(("dwell", "most"), [(0, 1.3455), (0.3, 1.36)])
def test_on_off_fishing_comes_near_its_relaxed_optimum(dwell, most):
    result = krausen.solve(krausen.loads(FISHING.replace("DWELL", str(dwell))), starts=1)
    assert result.relaxed_objective == pytest.approx(1.34408, rel=1e-4)
    assert result.relaxed_objective < result.objective <= most
    assert set(result.controls["w"]) == {0, 1}
    assert min(len(list(run)) for _, run in groupby(result.controls["w"])) * 0.03 >= dwell - 1e-9


def test_a_target_between_the_values_is_not_called_optimal():
    text = """
    model: {states: {x: {initial: 0, rate: u}}, controls: {u: {values: [0, 1]}}}
    objective: {minimize: {integral: x}}
    constraints: {final: [x == 1.5]}
    horizon: {duration: 4, steps: 4}
    """
    result = krausen.solve(krausen.loads(text))
    assert (result.status, result.objective) == ("not_converged", None)
    assert "no rounded plan" in result.message


def test_a_plan_that_rides_a_switch_stays_on_its_side():
    # Above s = 1 the yield halves. So the feed takes s to 1 as fast as it can, which is by t = 0.5, and then equals s.
    text = """
    model:
      states:
        s: {initial: 0.5, rate: u - s}
        p: {initial: 0, rate: "if(s > 1, 0.25, 1)*s"}
      controls:
        u: {min: 0, max: 1.7707470412684}
    objective: {maximize: {final: p}}
    horizon: {duration: 3, steps: 6}
    """
    result = krausen.solve(krausen.loads(text))
    assert result.objective == pytest.approx(0.5 * 1.7707470412684 - 0.5 + 2.5, rel=1e-4)
    assert result.replay.objective == pytest.approx(result.objective, rel=1e-5)
    assert "A small upset" in result.warnings[-1]


FILLING = """
model: {{states: {{p: {{initial: 0, rate: "{rate}"}}}}, controls: {{u: {control}}}}}
objective: {{maximize: {{final: "{final}"}}}}
{timing}
"""


def filling(rate="u", control="{min: 0, max: 2, guess: 0.2}", final="p", timing="horizon: {duration: 2, steps: 1}"):
    return krausen.loads(FILLING.format(rate=rate, control=control, final=final, timing=timing))


@pytest.mark.parametrize(
    ("changes", "best"), [({"final": "if(p <= 3, p, 0)"}, 3), ({"rate": "if(u > 1, 3, u) - 0.5*u"}, 5)]
)
def test_a_solve_crosses_a_switch_only_if_that_pays(changes, best):
    assert krausen.solve(filling(**changes), starts=1).objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(("last", "best"), [(0, 0), (1, 3.5)])
def test_a_dwell_holds_between_laws(last, best):
    laws = [f"{{duration: 3, controls: {{u: {value}}}}}" for value in (0, last)]
    timing = f"phases: {{a: {laws[0]}, b: {{duration: 0.5, steps: 2}}, c: {laws[1]}}}"
    result = krausen.solve(filling(control="{values: [0, 1], dwell: 2}", timing=timing), starts=1)
    assert result.objective == pytest.approx(best, abs=1e-6)


def test_a_law_must_be_among_the_values():
    with pytest.raises(krausen.InputError, match="not among the control's values"):
        filling(control="{values: [0, 1]}", timing="phases: {a: {duration: 1, controls: {u: 0.4}}}")


def test_a_cue_gives_its_threshold():
    text = """
    model:
      states: {s: {initial: 3, rate: -1}}
      parameters: {low: {value: 2, unit: g/L}}
      events: {shot: {when: t > 0.5 and s <= low, times: 1, set: {s: 3}}}
    phases: {batch: {until: s <= low/2}}
    """
    problem = krausen.loads(text)
    cues = [each.cue for each in instructions(problem, krausen.simulate(problem)) if each.cue]
    assert cues == ["when t > 0.5 and s <= low, with low = 2 g/L", "when s <= low/2, with low = 2 g/L"]
