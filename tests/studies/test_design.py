import numpy as np
import pytest
from study_cases import SERIES

import krausen

# With a constant feed, x ends at F*(1 - exp(-k*t))/k. More feed tells more, until x meets its bound.
FED = krausen.loads("""
model:
  states:
    x: {initial: 0, max: 3, rate: F - k*x}
  controls:
    F: {min: 0, max: 10, guess: 0.1}
  parameters: {k: {value: 0.5, min: 0.01, max: 5}}
horizon: {duration: 6, steps: 6}
""")


def test_the_times_are_those_of_box_and_lucas_and_the_errors_are_those_of_the_fits_that_follow():
    design = krausen.design(SERIES, measure="B", sigma={"B": 0.005}, samples=2)
    assert design.sample_times == pytest.approx([1.23, 6.86], abs=0.005)

    time = np.array(design.sample_times)
    truth = 1.4 * (np.exp(-0.2 * time) - np.exp(-0.7 * time))
    noise = np.random.default_rng(0).normal(0, 0.005, (60, 2))
    fits = [krausen.fit(SERIES, {"time": time, "B": truth + each}, sigma={"B": 0.005}, starts=1) for each in noise]
    assert design.expected["B"] == pytest.approx(truth, rel=1e-6)
    for name, error in design.std_error.items():
        assert np.std([fit.values[name] for fit in fits]) == pytest.approx(error, rel=0.25)
        assert error < design.plain_std_error[name]

    # The same run again doubles the information.
    exact = krausen.fit(SERIES, {"time": time, "B": truth}, sigma={"B": 0.005}, starts=1)
    again = krausen.design(SERIES, fit=exact, samples=2)
    assert again.earlier_std_error == pytest.approx(design.std_error, rel=1e-3)
    assert again.std_error == pytest.approx({name: x / 2**0.5 for name, x in design.std_error.items()}, rel=1e-3)


def test_the_feed_goes_up_to_the_limit_and_no_further():
    design = krausen.design(FED, sigma={"x": 0.1}, samples=1, pieces=1, starts=2)

    feed = 1.5 / (1 - np.exp(-3))
    slope = feed * (12 * np.exp(-3) - 4 * (1 - np.exp(-3)))
    assert design.controls["F"] == pytest.approx([feed] * 6, rel=1e-3) and design.sample_times == (6,)
    assert design.std_error["k"] == pytest.approx(0.1 / -slope, rel=1e-3)
    assert krausen.simulate(FED, design).max_violation < 3e-4


def test_what_no_sample_depends_on_has_no_error():
    design = krausen.design(SERIES, measure="A", sigma={"A": 0.01}, samples=2)

    assert design.std_error["k2"] is None and "cannot determine k2" in design.warnings[0]
    assert design.sample_times == pytest.approx([1 / 0.7] * 2, abs=0.005)
