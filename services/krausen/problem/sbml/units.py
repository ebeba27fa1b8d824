"""Labels for SBML's units, such as mmol/L. SBML never converts between units, and neither does the importer."""

import math
from collections import Counter
from typing import Any

import libsbml

_SYMBOLS = {
    "mole": "mol",
    "litre": "L",
    "liter": "L",
    "gram": "g",
    "kilogram": "kg",
    "metre": "m",
    "meter": "m",
    "second": "s",
    "kelvin": "K",
    "joule": "J",
    "pascal": "Pa",
    "volt": "V",
    "ampere": "A",
    "watt": "W",
    "katal": "kat",
}
_PREFIXES = {1e3: "k", 1: "", 1e-1: "d", 1e-2: "c", 1e-3: "m", 1e-6: "µ", 1e-9: "n", 1e-12: "p", 1e-15: "f"}
_TIMES = {60: "min", 3600: "h", 86400: "d"}
# What Level 2 means by these, unless the model redefines them.
_BUILT_IN = {"substance": {"mol": 1}, "volume": {"L": 1}, "area": {"m": 2}, "length": {"m": 1}, "time": {"s": 1}}
_BY_DIMENSIONS = {3.0: "volume", 2.0: "area", 1.0: "length"}


class UnitLabels:
    """The labels of one model's units. None is a unit that the model does not state."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def of_time(self) -> str | None:
        return self.of(self._default("time"))

    def of_rates(self) -> str | None:
        extent = self._model.getExtentUnits() if self._model.getLevel() > 2 else "substance"
        return self.of(extent, per=self._default("time"))

    def of_compartment(self, compartment: Any) -> str | None:
        return self.of(self._size(compartment))

    def of_species(self, species: Any, compartment: Any | None) -> str | None:
        """That of its concentration in `compartment` or, without one, of its amount."""
        substance = species.getSubstanceUnits() or self._default("substance")
        return self.of(substance, per=None if compartment is None else self._size(compartment))

    def of(self, unit: str, per: str | None = None) -> str | None:
        powers = self._powers(unit)
        below = {} if per is None else self._powers(per)
        if powers is None or below is None:
            return None
        for symbol, power in below.items():
            powers[symbol] = powers.get(symbol, 0) - power
        above = "*".join(_raised(symbol, power) for symbol, power in powers.items() if power > 0)
        label = (above or "1") + "".join(f"/{_raised(x, -power)}" for x, power in powers.items() if power < 0)
        return None if label == "1" else label

    def _default(self, kind: str) -> str:
        return str(getattr(self._model, f"get{kind.title()}Units")()) if self._model.getLevel() > 2 else kind

    def _size(self, compartment: Any) -> str:
        kind = _BY_DIMENSIONS.get(compartment.getSpatialDimensionsAsDouble())
        return str(compartment.getUnits()) or (self._default(kind) if kind else "")

    def _powers(self, unit: str) -> dict[str, float] | None:
        if not unit:
            return None
        definition = self._model.getUnitDefinition(unit)
        if definition is None:
            return {**_BUILT_IN.get(unit, {} if unit == "dimensionless" else {_SYMBOLS.get(unit, unit): 1})}
        powers: Counter[str] = Counter()
        for part in definition.getListOfUnits():
            factor = part.getMultiplier() * float(f"1e{part.getScale()}")
            if symbol := _symbol(libsbml.UnitKind_toString(part.getKind()), factor):
                powers[symbol] += part.getExponentAsDouble()
        return dict(powers)


def _symbol(kind: str, factor: float) -> str:
    if kind == "dimensionless":
        return "" if factor == 1 else f"{factor:g}"
    if kind == "kilogram":
        return _symbol("gram", 1e3 * factor)
    symbol = _SYMBOLS.get(kind, kind)
    named = {size: prefix + symbol for size, prefix in _PREFIXES.items() if kind in _SYMBOLS or size == 1}
    named |= _TIMES.items() if kind == "second" else ()
    return next((name for size, name in named.items() if math.isclose(size, factor)), f"({factor:g} {symbol})")


def _raised(symbol: str, power: float) -> str:
    return symbol if power == 1 else f"{symbol}^{power:g}"
