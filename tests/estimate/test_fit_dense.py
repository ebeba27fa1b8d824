"""A logged signal beside a few assays. `benchmarks/drift.py` has the coverage on more runs and more kinds of drift."""

import numpy as np
import pytest
from fitting_cases import DECAY, TRUTH, decay
from scipy.signal import lfilter

import krausen

TIME = np.arange(301) / 30


def logged(seed, drift=0.0, keep=0.97):
    """A is assayed every hour. The sensor of B has white noise, and a first-order drift of this size."""
    random = np.random.default_rng(seed)
    run = decay(TIME)
    wander = lfilter([np.sqrt(1 - keep**2)], [1, -keep], random.normal(size=3000))[-len(TIME) :]
    run["b"] = run["b"] + drift * wander + 0.03 * random.normal(size=len(TIME))
    run["a"] = np.where(np.arange(len(TIME)) % 30, np.nan, run["a"] + 0.2 * random.normal(size=len(TIME)))
    return run


def covered(runs, **options):
    fits = [krausen.fit(DECAY, run, starts=1, **options) for run in runs]
    return np.mean(
        [low <= TRUTH[name] <= high for fit in fits for name in TRUTH for low, high in [fit.parameters[name].interval]]
    )


@pytest.mark.parametrize(
    ("keep", "options"), [(0.8, {}), (0.97, {"sigma": {"a": 0.2, "b": 0.03}}), (0.995, {"loss": "huber"})]
)
def test_intervals_cover_though_the_sensor_drifts(keep, options):
    runs = [logged(seed, 0.1, keep) for seed in range(20)]
    # Of 40 intervals that each cover 95 % of the time, 34 or more do over 99 times in 100.
    assert covered(runs, **options) >= 34 / 40
    assert covered(runs[:6], correlated_errors=False, **options) < 0.7


def test_a_sensor_without_drift_keeps_its_weight():
    allowed, plain = (krausen.fit(DECAY, logged(0), starts=2, correlated_errors=each) for each in (True, False))
    np.testing.assert_allclose(*(each.to_frame()[["value", "std_error"]] for each in (allowed, plain)), rtol=2e-3)
    assert allowed.runs[0].measurements["b"].effective_samples is None
    assert "all their samples count: b" in allowed.notes[-1]


@pytest.mark.parametrize("options", [{}, {"every": {"b": "20min"}}])
def test_a_signal_that_the_model_cannot_follow_does_not_swamp_the_assays(options):
    run = logged(1)
    run["b"] += decay(TIME, k=1.5)["b"] - decay(TIME)["b"] + 0.8 * np.sin(TIME)
    allowed, swamped = (krausen.fit(DECAY, run, starts=3, correlated_errors=each, **options) for each in (True, False))
    assert (allowed.values["k"], allowed.rms["a"] < 0.3, swamped.rms["a"] > 1) == (
        pytest.approx(0.3, rel=0.05),
        True,
        True,
    )
    assert (allowed.goodness.verdict, allowed.goodness.causes) == ("poor", ("b",))
    assert allowed.runs[0].measurements["b"].effective_samples < 10 and "--no-correlated-errors" in allowed.notes[-1]
    assert not any("Only one" in warning for warning in allowed.warnings)


def test_signals_of_like_density_and_exact_data_keep_their_figures():
    alike = logged(2, 0.1) | {"a": decay(TIME)["a"] + 0.1 * np.sin(TIME)}
    allowed, plain = (krausen.fit(DECAY, alike, starts=1, correlated_errors=each) for each in (True, False))
    assert (allowed.parameters, allowed.objective, allowed.notes) == (plain.parameters, plain.objective, plain.notes)
    exact = decay(TIME)
    exact["a"][np.arange(len(TIME)) % 30 > 0] = np.nan
    fit = krausen.fit(DECAY, exact, starts=2)
    assert (fit.status, fit.values) == ("optimal", pytest.approx(TRUTH))
