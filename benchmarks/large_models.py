"""Models of any size, each written once for both contenders. It needs neither Krausen nor CasADi.

A model's equations take a namespace of symbols. Those are CasADi's for the plain script, and `Formula`s for a file.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace


class Formula(str):
    """Text that arithmetic makes longer."""


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "^"}.items():
    setattr(Formula, f"__{_name}__", lambda a, b, sign=_sign: Formula(f"({a} {sign} {b})"))
    setattr(Formula, f"__r{_name}__", lambda a, b, sign=_sign: Formula(f"({b} {sign} {a})"))


@dataclass(frozen=True)
class Model:
    """It maximises its final value plus its integral. A variable has a first value, a least and a largest."""

    states: dict[str, tuple[float, float, float]]
    controls: dict[str, tuple[float, float, float]]
    parameters: dict[str, float]
    # The rates, the final value, the integrand, and what must not be positive along the way.
    equations: Callable[[SimpleNamespace], tuple[list, object, object, list]]
    method: str
    duration: float = 24.0
    steps: int = 48
    scenarios: list[dict[str, float]] = field(default_factory=list)

    def document(self) -> dict:
        """As a problem file."""
        names = [*self.states, *self.controls, *self.parameters]
        rates, final, integrand, limits = self.equations(SimpleNamespace(**{name: Formula(name) for name in names}))

        def entry(first: str, values: tuple[float, ...]) -> dict:
            return {key: x for key, x in zip((first, "min", "max"), values, strict=True) if math.isfinite(x)}

        states = zip(self.states.items(), rates, strict=True)
        model = {
            "states": {name: entry("initial", values) | {"rate": str(rate)} for (name, values), rate in states},
            "controls": {name: entry("guess", values) for name, values in self.controls.items()},
            "parameters": self.parameters,
        }
        cases = {f"case{index}": values for index, values in enumerate(self.scenarios)}
        return {
            "model": model,
            "objective": {
                "maximize": {key: str(x) for key, x in (("final", final), ("integral", integrand)) if x is not None}
            },
            "constraints": {"path": [f"{each} <= 0" for each in limits]},
            "scenarios": {"cases": cases} if cases else None,
            "horizon": {"duration": self.duration, "steps": self.steps, "method": self.method},
        }


def cascade(size: int, limits: int = 0) -> Model:
    """Chemostats in series, with cells and sugar in each. It is banded, and not stiff."""
    tanks = range(size // 2)

    def equations(v: SimpleNamespace) -> tuple:
        rates = []
        cells = 0.4
        sugar = 3.0
        for tank in tanks:
            x = getattr(v, f"x{tank}")
            s = getattr(v, f"s{tank}")
            growth = v.top * s / (v.Ks + s + s**2 / 50) * x
            rates += [v.D * (cells - x) + growth - (0.01 + v.F) * x, v.D * (sugar - s) + v.F * (35 - s) - growth / v.Y]
            cells = x
            sugar = s
        cuts = [cells * (1 + k / limits) + sugar**2 / (4 + k) + v.D * v.x0 - (45 + k) for k in range(limits)]
        return rates, None, (v.D + v.F) * cells - 1.5 * v.F - 12 * (v.D - 0.18) ** 2 - 25 * v.F**2, cuts

    states = {name + str(k): values for k in tanks for name, values in (("x", (1.5, 0, math.inf)), ("s", (5, 0, 14)))}
    controls = {"D": (0.18, 0.03, 0.45), "F": (0.04, 0, 0.25)}
    return Model(states, controls, {"top": 0.32, "Ks": 5, "Y": 0.45}, equations, "rk4")


def pathways(size: int) -> Model:
    """A cell's pools in a ring, with short cuts, a shared cofactor, and fast equilibria that make it stiff."""
    pools = size - 2
    draw = random.Random(size)
    links = [(k, (k + step) % pools, (k + draw.randint(-3, 3)) % pools) for k in range(pools) for step in (1, 3)]

    def equations(v: SimpleNamespace) -> tuple:
        c = [getattr(v, f"c{k}") for k in range(pools)]
        growth = 0.12 * c[-1] / (1 + c[-1]) * v.ATP / (0.4 + v.ATP) / (0.6 + 0.4 * v.E)
        rates = [(v.F if k % 5 == 0 else 0) - (growth + 0.06) * c[k] for k in range(pools)]
        energy = 0
        for index, (source, sink, inhibitor) in enumerate(links):
            drive = v.ATP / (0.4 + v.ATP) if index % 2 else v.E * (3 - v.ATP) / (3.4 - v.ATP)
            flux = getattr(v, f"k{index}") * c[source] / (0.8 + c[source]) / (1 + c[inhibitor] / 5) * drive
            rates[source] -= flux
            rates[sink] += flux
            energy += flux * (1 - 2 * (index % 2))
        for k in range(1, pools - 1, 4):
            rates[k] -= v.fast * (c[k] - c[k + 1])
            rates[k + 1] += v.fast * (c[k] - c[k + 1])
        return (
            [growth * v.X, energy / pools - growth * v.ATP, *rates],
            v.X,
            0 - 0.25 * v.F**2 - 0.2 * (v.E - 1) ** 2,
            [],
        )

    states = {"X": (1, 0, math.inf), "ATP": (1.4, 0, 3)} | {f"c{k}": (1, 0, 7) for k in range(pools)}
    parameters = {f"k{index}": round(draw.uniform(0.3, 0.9), 3) for index in range(len(links))} | {"fast": 800}
    return Model(states, {"F": (0.3, 0, 1.2), "E": (1, 0.3, 2)}, parameters, equations, "radau")


def fed_batch(count: int) -> Model:
    """A fed-batch of four states, in this many scenarios of two parameters."""

    def equations(v: SimpleNamespace) -> tuple:
        growth = v.top * (1 - v.p / 60) * v.s / (1.5 + v.s) * v.x
        dilution = v.F / v.V
        rates = [growth - dilution * v.x, dilution * (250 - v.s) - growth / v.Y, 0.8 * growth - dilution * v.p, v.F]
        return rates, v.x * v.V, None, []

    draw = random.Random(0)
    cases = [
        {"top": round(draw.uniform(0.075, 0.085), 5), "Y": round(draw.uniform(0.47, 0.53), 4)} for _ in range(count)
    ]
    states = {"x": (2, 0, math.inf), "s": (30, 5, 60), "p": (0, -1, 50), "V": (2, 1, 4)}
    return Model(states, {"F": (0.015, 0, 0.5)}, {"top": 0.08, "Y": 0.5}, equations, "rk4", 48.0, 64, cases)


MODELS = {"cascade": cascade, "pathways": pathways, "scenarios": fed_batch, "limits": lambda count: cascade(4, count)}
