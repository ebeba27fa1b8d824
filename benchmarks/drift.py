"""How often a fit's 95 % intervals hold the truth when a dense sensor drifts, with and without the allowance for that.

A becomes B. A is assayed 11 times and B is logged 600 times, so the yield rests on the sensor alone.
"""

import numpy as np

import krausen

TRUTH = {"k": 0.3, "Y": 0.5}
PROBLEM = {
    "model": {
        "states": {"a": {"initial": 10, "rate": "-k*a"}, "b": {"initial": 0, "rate": "Y*k*a"}},
        "parameters": {"k": {"value": 0.1, "min": 0.001, "max": 10}, "Y": {"value": 1, "min": 0, "max": 2}},
    },
    "horizon": {"duration": 10},
}
TIME = np.arange(601) / 60
DRIFT = 0.1


def wander(random: np.random.Generator, hours: float) -> np.ndarray:
    """A stationary drift with this correlation time."""
    keep = np.exp(-(TIME[1] - TIME[0]) / hours)
    values = random.normal(size=len(TIME))
    for index in range(1, len(TIME)):
        values[index] = keep * values[index - 1] + np.sqrt(1 - keep**2) * values[index]
    return DRIFT * values


SENSORS = {
    "no drift": lambda random: 0.0,
    "drift over 10 min": lambda random: wander(random, 1 / 6),
    "drift over 1 h": lambda random: wander(random, 1),
    "drift over 5 h": lambda random: wander(random, 5),
    "random walk": lambda random: DRIFT * np.cumsum(random.normal(size=len(TIME))) / np.sqrt(len(TIME)),
    "straight drift": lambda random: DRIFT * random.normal() * TIME / TIME[-1],
    "offset": lambda random: DRIFT * random.normal(),
}


def coverage(sensor: str, runs: int, *, allow: bool) -> dict[str, float]:
    problem = krausen.loads(PROBLEM)
    held = dict.fromkeys(TRUTH, 0)
    for seed in range(runs):
        random = np.random.default_rng(seed)
        a = 10 * np.exp(-TRUTH["k"] * TIME)
        b = TRUTH["Y"] * (10 - a) + SENSORS[sensor](random) + 0.03 * random.normal(size=len(TIME))
        assays = np.where(np.arange(len(TIME)) % 60, np.nan, a + 0.2 * random.normal(size=len(TIME)))
        fit = krausen.fit(problem, {"time": TIME, "a": assays, "b": b}, starts=1, correlated_errors=allow)
        for name, truth in TRUTH.items():
            low, high = fit.parameters[name].interval
            held[name] += low <= truth <= high
    return {name: count / runs for name, count in held.items()}


def main(runs: int = 200) -> None:
    print("| sensor | k | Y | k, independent | Y, independent |\n|---|---|---|---|---|")
    for sensor in SENSORS:
        shares = [share for allow in (True, False) for share in coverage(sensor, runs, allow=allow).values()]
        print(f"| {sensor} | {' | '.join(f'{100 * share:.0f} %' for share in shares)} |", flush=True)
