"""Risk and safe plans."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm, truncnorm
from study_cases import SERIES, TANK, TANK_TEXT

import krausen

# An sd far beyond its bounds makes a parameter uniform.
ISHIGAMI = krausen.loads("""
model:
  states:
    y: {initial: 0, rate: sin(x1) + 7*sin(x2)^2 + 0.1*x3^4*sin(x1)}
  parameters:
    x1: &uniform {value: 0, sd: 1e4, min: -3.14159265, max: 3.14159265}
    x2: *uniform
    x3: *uniform
objective: {maximize: {final: y}}
horizon: {duration: 1, steps: 1}
""")
# Each limit has a control and a parameter of its own, and the second is worth five times as much.
TWO_TANKS = krausen.loads("""
model:
  states:
    a: {initial: 0, rate: Y*F}
    b: {initial: 0, rate: Z*G}
  controls: {F: {min: 0, max: 5}, G: {min: 0, max: 5}}
  parameters: {Y: {value: 1, sd: 0.1}, Z: {value: 1, sd: 0.1}}
objective: {maximize: {integral: F + 5*G}}
constraints: {final: [a <= 1, b <= 1]}
horizon: {duration: 1, steps: 1, method: euler}
""")
# The batch ends at ln(2)/mu, and growth goes on at the rate mu for a chosen time.
RECIPE = krausen.loads("""
model:
  states:
    x: {initial: 1, max: 5, rate: mu*x}
  parameters: {mu: {value: 0.5, sd: 0.05}}
phases:
  batch: {until: x >= 2}
  growth: {duration: {min: 0.1, max: 4}, steps: 1}
objective: {maximize: {final: x}}
""")


def test_chances_distribution_and_bands_are_those_of_the_closed_form():
    problem = krausen.loads(TANK_TEXT.replace("final: V}", "final: p}"))
    risk = krausen.risk(problem, {"F": 2.75}, draws=20_000)

    # p ends at 11*(Y + Z).
    p = norm(5.5, 0.55)
    assert (risk.status, risk.draws, risk.nominal_objective) == ("done", 20_000, pytest.approx(5.5))
    assert risk.breach["p <= 6"].chance == risk.any_breach.chance == pytest.approx(p.sf(6), abs=2e-3)
    assert risk.any_breach.error == pytest.approx(math.sqrt(p.sf(6) * p.cdf(6) / 20_000), rel=0.02)
    assert risk.breach["V >= least"].chance == 0 and risk.breach["V >= least"].worst == pytest.approx(-11)
    assert (risk.objective.mean, risk.objective.sd) == pytest.approx((5.5, 0.55), rel=2e-3)
    assert list(risk.objective.quantiles.values()) == pytest.approx(p.ppf([0.05, 0.5, 0.95]), rel=1e-3)
    assert risk.bands["p"]["0.95"] == pytest.approx(p.ppf(0.95) * np.array(risk.time) / 4, rel=5e-3)


def test_draws_are_cut_off_at_the_bounds_and_without_controls_the_optimum_is_judged():
    risk = krausen.risk(krausen.loads(TANK_TEXT.replace("sd: 0.03", "sd: 0.03, max: 0.52").replace(", sd: 0.04", "")))

    assert risk.nominal_objective == pytest.approx(12)
    assert risk.any_breach.chance == pytest.approx(truncnorm(-np.inf, 2 / 3).sf(0), abs=2e-3)


def test_the_sobol_indices_of_the_ishigami_function():
    indices = krausen.risk(ISHIGAMI, draws=16_384, sobol=True).sobol.values()

    assert [each.first for each in indices] == pytest.approx([0.3139, 0.4424, 0], abs=0.005)
    assert [each.total for each in indices] == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.005)


def test_a_fit_s_parameters_are_drawn_together(tmp_path):
    time = np.linspace(1, 12, 12)
    b = 1.4 * (np.exp(-0.2 * time) - np.exp(-0.7 * time)) + np.random.default_rng(0).normal(0, 0.005, 12)
    fit = krausen.fit(SERIES, {"time": time, "B": b}, sigma={"B": 0.005}, starts=1)
    fit.save(tmp_path)
    problem = krausen.loads(SERIES.source + "objective: {maximize: {final: k1 + 8*k2}}")
    risk = krausen.risk(problem, fit=tmp_path, draws=512, sobol=True)

    one, two = fit.parameters["k1"].std_error, 8 * fit.parameters["k2"].std_error
    rho = fit.correlations["k1"]["k2"]
    variance = one**2 + two**2 + 2 * rho * one * two
    assert risk.nominal_objective == pytest.approx(fit.values["k1"] + 8 * fit.values["k2"])
    assert risk.objective.sd == pytest.approx(math.sqrt(variance), rel=0.15)
    assert risk.sobol["k1"].first == pytest.approx((one + rho * two) ** 2 / variance, abs=0.12)
    assert risk.sobol["k1"].total == pytest.approx(one**2 * (1 - rho**2) / variance, abs=0.12)


def test_a_linear_limit_is_backed_off_by_its_normal_quantile():
    result = krausen.solve(TANK, confidence=0.95)

    assert result.status == "optimal" and not result.scenarios and list(result.parameters) == ["Y", "Z", "least"]
    assert result.objective == pytest.approx(6 / (0.5 + 0.05 * norm.ppf(0.95)), rel=1e-3)
    assert result.confidence.nominal_objective == pytest.approx(12)
    assert result.confidence.verified == pytest.approx(0.95, abs=2 * result.confidence.error)


def test_the_back_off_makes_up_for_a_coarse_scheme():
    # Euler's steps see a quarter less of p than there is.
    problem = krausen.loads(TANK_TEXT.replace("(Y + Z)*F", "(Y + Z)*V"))
    assert krausen.solve(problem, confidence=0.9, starts=1).confidence.verified == pytest.approx(0.9, abs=0.01)


def test_two_limits_share_the_risk_by_what_each_is_worth():
    def loss(z):
        return -1 / (1 + 0.1 * z) - 5 / (1 + 0.1 * norm.ppf(0.9 / norm.cdf(z)))

    result = krausen.solve(TWO_TANKS, confidence=0.9)

    # An equal share for each would give 5.158.
    assert result.objective == pytest.approx(-minimize_scalar(loss, bounds=(1.3, 4), method="bounded").fun, rel=2e-3)
    assert norm.cdf((1 / result.controls["F"] - 1) / 0.1) * norm.cdf((1 / result.controls["G"] - 1) / 0.1) > 0.895


def test_a_recipe_is_made_safe_though_each_draw_ends_its_batch_at_its_own_time():
    result = krausen.solve(RECIPE, confidence=0.9, starts=1)

    growth = math.log(2.5) / (0.5 + 0.05 * norm.ppf(0.9))
    assert result.phases[1].end - result.phases[1].start == pytest.approx(growth, rel=2e-3)
    assert result.objective == pytest.approx(2 * math.exp(0.5 * growth), rel=2e-3)


def test_a_confidence_that_no_plan_has_is_never_optimal():
    result = krausen.solve(TANK, confidence=0.99, parameters={"least": 11}, starts=1)

    assert result.status != "optimal" and result.objective is None and "chance of 0.99" in result.message
