"""Writes the simulated exports that examples/campaign.ipynb reads. SciPy integrates them, and not Krausen."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

FOLDER = Path(__file__).parents[1] / "examples" / "campaign"
YIELD, K_WASTE, K_GAS = 0.5, 30, 0.35
# Each reactor's inoculation, initial glucose, greatest uptake, and feed in mL/h from 4 h on.
RUNS = {
    "R1": (datetime(2025, 3, 18, 8, 30), 5, 0.80, 10),
    "R2": (datetime(2025, 3, 18, 9, 15), 10, 0.90, 20),
    "R3": (datetime(2025, 3, 25, 8, 0), 20, 0.85, 30),
}
HOURS = np.arange(0, 121) / 10


def course(glucose: float, qs_max: float, feed: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    def uptake_and_growth(s):
        qs = qs_max * s / (0.5 + s)
        return qs, YIELD * qs / (1 + s / K_WASTE)

    def rates(t, y):
        x, s, volume = y
        qs, mu = uptake_and_growth(s)
        flow = feed / 1000 * (t >= 4)
        return (mu - flow / volume) * x, flow / volume * (200 - s) - qs * x, flow

    x, s, volume = solve_ivp(rates, (0, 12), (1.5, glucose, 1), "Radau", HOURS, rtol=1e-9, atol=1e-11).y
    qs, mu = uptake_and_growth(s)
    return x, s, K_GAS * (qs - mu) * x * volume


def main() -> None:
    random = np.random.default_rng(0)
    assays = ["Simulated assays", "Sampled;Reactor;Biomass (g/L);Glucose (g/L);Glucose SD;Remark"]
    online = ["Timestamp,Reactor,Feed (mL/h),CO2 (%)"]
    table = ["Reactor,Inoculation,x0 (g/L),s0 (g/L),V0 (mL)"]
    for name, (start, glucose, qs_max, feed) in RUNS.items():
        x, s, gas = course(glucose, qs_max, feed)
        gas += 0.01 * random.normal(size=len(HOURS)) + np.cumsum(0.006 * random.normal(size=len(HOURS)))
        if name == "R2":
            # The analyser was off line.
            gas[(HOURS > 5.05) & (HOURS < 6.45)] = 0.04
        table.append(f"{name},{start:%Y-%m-%d %H:%M},1.5,{glucose},1000")
        for row, hour in enumerate(HOURS):
            moment = start + timedelta(hours=hour)
            online.append(f"{moment:%Y-%m-%dT%H:%M:%S},{name},{feed * (hour >= 4)},{gas[row]:.3f}")
            if row % 15 == 0 and row:
                sd_x, sd_s = 0.05 + 0.02 * x[row], 0.05 + 0.02 * s[row]
                found = s[row] + sd_s * random.normal()
                cells = [
                    f"{x[row] + sd_x * random.normal():.2f} ± {sd_x:.2f}",
                    "<0.3" if found < 0.3 else f"{found:.2f}",
                ]
                numbers = ";".join([*cells, f"{sd_s:.2f}"]).replace(".", ",")
                assays.append(f"{moment:%d.%m.%Y %H:%M};{name};{numbers};{'foam' if row == 90 else ''}")
    for file, lines in (("assays.csv", assays), ("online.csv", online), ("runs.csv", table)):
        (FOLDER / file).write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
