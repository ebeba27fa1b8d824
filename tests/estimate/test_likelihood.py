"""Profiles, draws and bands on a Monod batch far below saturation, whose data fix little more than mumax/Ks."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import krausen
from krausen.estimate.fitting.likelihood import Likelihood

VALLEY = krausen.loads("""
model:
  states:
    x: {initial: 0.1, rate: mu*x}
    s: {initial: 2, rate: -2*mu*x}
  parameters:
    mumax: {value: 1, min: 0.05, max: 5}
    Ks: {value: 8, min: 0.01, max: 100}
  expressions: {mu: mumax*s/(Ks + s)}
horizon: {duration: 24, steps: 12}
""")
TIMES = np.arange(2.0, 25, 2)
SIGMA = 0.03


def curve(mumax, ks):
    def rate(_, x):
        return mumax * (2.2 - 2 * x) / (ks + 2.2 - 2 * x) * x

    return solve_ivp(rate, (0, 24), [0.1], "LSODA", t_eval=TIMES, rtol=1e-9, atol=1e-12).y[0]


TRUTH = curve(0.8, 6)


def fitted(seed, **options):
    measured = TRUTH + np.random.default_rng(seed).normal(0, SIGMA, len(TIMES))
    return measured, krausen.fit(VALLEY, {"time": TIMES, "x": measured}, sigma={"x": SIGMA}, starts=1, **options)


def chi_square(measured, mumax, ks):
    return (((curve(mumax, ks) - measured) / SIGMA) ** 2).sum()


def test_a_profile_ends_where_scipy_says_and_is_open_where_only_a_bound_would_close_it():
    measured, fit = fitted(0, profile=True)

    def rise(ks):
        best = minimize_scalar(lambda mumax: chi_square(measured, mumax, ks), bounds=(0.05, 5), method="bounded")
        return best.fun - fit.objective - 3.841459

    profile = fit.parameters["Ks"].profile
    assert profile.low == pytest.approx(brentq(rise, 0.5, fit.values["Ks"], xtol=1e-4), rel=1e-3)
    # Within its bounds, mumax cannot follow Ks to 100.
    assert rise(100) > 0 and profile.high is None and fit.parameters["mumax"].profile.high is None


def test_scenarios_are_values_that_the_data_allow():
    measured, fit = fitted(0, scenarios=30)

    draws = [(each["mumax"], each["Ks"]) for each in fit.scenarios.values()]
    assert max(chi_square(measured, *each) for each in draws) < fit.objective + 5.992
    assert max(ks for _, ks in draws) > 3 * min(ks for _, ks in draws)


def test_draws_and_bands_cover_the_truth_as_often_as_they_claim():
    covered, in_band, sampled = [], [], []
    for seed in range(40):
        _, fit = fitted(seed)
        mumax, ks = Likelihood(fit.evidence).draws(range(30), seed).T
        # The growth rate at the start.
        low, high = np.quantile(mumax * 2 / (ks + 2), [0.1, 0.9])
        covered.append(low < 0.2 < high)
        (run,) = fit.runs
        x = run.measurements["x"]
        middle, narrow, wide = (np.interp(TIMES, run.time, y) for y in (x.curve, x.confidence_band, x.prediction_band))
        in_band.append(np.abs(TRUTH - middle) < narrow)
        sampled.append(np.abs(fitted(1000 + seed)[0] - middle) < wide)

    # Each within three standard errors.
    assert np.mean(covered) == pytest.approx(0.8, abs=0.19)
    assert np.mean(in_band) > 0.86 and np.mean(sampled) == pytest.approx(0.95, abs=0.035)


def test_a_saved_fit_keeps_its_likelihood(tmp_path):
    _, fit = fitted(0, profile=True)
    fit.save(tmp_path)
    again = krausen.load_result(tmp_path)

    assert again == fit and "Profiles" in (tmp_path / "fit.html").read_text()
    assert Likelihood(again.evidence).draws(range(2), 0) == pytest.approx(Likelihood(fit.evidence).draws(range(2), 0))
