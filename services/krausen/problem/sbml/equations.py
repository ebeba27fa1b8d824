"""Turns the quantities and reactions of a network into the entries of a problem file.

Every name means what it does in SBML's maths. A concentration in a compartment whose size varies is an expression: the
state is its amount, which neither growth nor an event on the size can change.
"""

import math

from krausen.base.errors import InputError
from krausen.base.messages import number_text, quoted
from krausen.problem.sbml.draft import Draft, DraftValue, Equation, Verbatim
from krausen.problem.sbml.events import add_events
from krausen.problem.sbml.formulas import (
    RATE_OF,
    Call,
    Math,
    call,
    linear_parts,
    names_behind,
    names_in,
    number_of,
    rewritten,
    times,
)
from krausen.problem.sbml.process import Process
from krausen.problem.sbml.records import ModelQuantity, Network
from krausen.problem.sbml.roles import Roles, StartValues


def draft_of(network: Network, process: Process) -> Draft:
    return _Translation(network, process).draft()


class _Translation:
    def __init__(self, network: Network, process: Process) -> None:
        self._network = network
        self._process = process
        self._roles = Roles(network, process)
        self._start = StartValues(network, process, self._roles)
        self._draft = Draft()
        # The state that is a diluted species' amount, and the expression that is a quantity's rate.
        self._amounts: dict[str, str] = {}
        self._rates: dict[str, str] = {}
        self._unset: list[str] = []

    def draft(self) -> Draft:
        network = self._network
        draft = self._draft
        for name, quantity in network.quantities.items():
            self._add(name, quantity)
        for name, reaction in network.reactions.items():
            draft.add("expressions", name, reaction.rate, _with_unit(reaction.label, network.rate_unit))
        draft.rewrite(self._without_rates)
        add_events(draft, network, self._roles, self._amounts, self._without_rates)
        self._add_unset()
        self._start.check()
        if not draft.parts["states"]:
            comment = "a problem needs a state, and this model has none"
            draft.add("states", network.new_name("clock"), {"initial": 0.0, "rate": 1.0}, comment)
        return draft

    def _add(self, name: str, quantity: ModelQuantity) -> None:
        roles = self._roles
        draft = self._draft
        unit = _unit_key(quantity.unit)
        if name in self._process.controls:
            draft.add("controls", name, {**self._control(name), **unit}, quantity.label)
        elif name in roles.formulas:
            draft.add("expressions", name, roles.formulas[name], _with_unit(quantity.label, quantity.unit))
        elif name in roles.algebraic:
            draft.add("algebraics", name, {**self._algebraic(name, quantity), **unit}, quantity.label)
        elif name in roles.diluted:
            self._add_amount(name, quantity)
        elif name in self._start.parameters:
            value = self._start.parameters[name]
            draft.add("parameters", name, {"value": value, **unit} if unit else value, quantity.label)
        elif name not in roles.constants:
            bound = {"max": self._process.maxima[name]} if name in self._process.maxima else {}
            initial = self._initial(name, name)
            state = {"initial": initial, **self._floor(name, initial), **bound, **unit, "rate": roles.rate_of(name)}
            draft.add("states", name, state, quantity.label)
        elif quantity.initial is None:
            self._unset.append(name)
        else:
            formula = self._start.of(quantity.initial, keep=roles.constants)
            draft.add("expressions", name, formula, _with_unit(quantity.label, quantity.unit))

    def _add_amount(self, name: str, species: ModelQuantity) -> None:
        assert species.compartment is not None
        amount = self._amounts[name] = self._network.new_name(f"{name}_amount")
        initial = self._initial(name, times(name if species.initial is None else species.initial, species.compartment))
        state = {
            "initial": initial,
            **self._floor(name, initial),
            **_unit_key(species.amount_unit),
            "rate": self._roles.balances.get(name, 0.0),
        }
        self._draft.add(
            "states", amount, state, f"the amount of {name}, since the size of {species.compartment} varies"
        )
        concentration = call("/", amount, species.compartment)
        self._draft.add("expressions", name, concentration, _with_unit(species.label, species.unit))

    def _initial(self, name: str, formula: Math) -> Math:
        """A state's initial value: a number, or a formula of parameters."""
        initial = self._start.of(formula)
        value = number_of(initial, self._start.parameters)
        if not math.isfinite(value):
            raise InputError(f"{quoted(name)} changes in time, and has no finite value at the start. Give it one.")
        return initial if names_in(initial) else value

    def _floor(self, name: str, initial: Math) -> dict[str, DraftValue]:
        """A bound of zero for a species that reactions change. It keeps a solver off the pole of s/(K + s).

        A simulation only warns of a bound, so the model's own run is the same with it.
        """
        return {"min": 0.0} if name in self._roles.balances and number_of(initial, self._start.parameters) >= 0 else {}

    def _control(self, name: str) -> dict[str, DraftValue]:
        """Its guess is the model's value, so that a simulation gives the published run."""
        low, high = self._process.controls[name]
        value = self._start.number(name)
        quantities = self._network.quantities
        for other, quantity in quantities.items():
            if quantity.initial is not None and name in names_behind([quantity.initial], self._roles.formulas):
                self._network.notes.append(f"{other} is computed once, from the model's value of the control {name}.")
        if not math.isfinite(value):
            return {"min": low, "max": high}
        guess = min(max(value, low), high)
        if guess != value:
            self._network.notes.append(
                f"{name} is {number_text(value)} in the model, outside its bounds. Its guess is {number_text(guess)}."
            )
        return {"min": low, "max": high, "guess": guess}

    def _algebraic(self, name: str, quantity: ModelQuantity) -> dict[str, DraftValue]:
        rule = self._roles.algebraic[name]
        guess = self._start.number(name)
        if not math.isfinite(guess) and quantity.initial is not None and not names_in(quantity.initial):
            guess = number_of(quantity.initial, {})
        between = [self._roles.formulas[x] for x in names_in(rule) if x in self._roles.formulas]
        if linear_parts(rule, name) is None or name in names_behind(between, self._roles.formulas):
            self._network.notes.append(
                f"The algebraic rule of {name} may have several roots. Give it a min and a max that leave one."
            )
        return {"equation": Equation(rule), "guess": guess if math.isfinite(guess) else 1.0}

    def _without_rates(self, formula: Math) -> Math:
        """The formula with a named expression in place of each rateOf."""

        def named(part: Math) -> Math | None:
            if not (isinstance(part, Call) and part.operation == RATE_OF):
                return None
            target = str(part.operands[0])
            if target not in self._rates:
                name = self._rates[target] = self._network.new_name(f"{target}_rate")
                rate = self._without_rates(self._roles.rate_of(target))
                self._draft.add("expressions", name, rate, f"rateOf({target})")
            return self._rates[target]

        return rewritten(formula, named)

    def _add_unset(self) -> None:
        """Constants without a value are allowed as long as nothing reads them."""
        read: set[str] = set()

        def note(formula: Math) -> Math:
            read.update(names_in(formula))
            return formula

        self._draft.rewrite(note)
        for name in self._unset:
            if name in read:
                # This raises the error for a missing value.
                self._start.of(name)
            elif self._network.quantities[name].kind == "compartment":
                self._draft.add("parameters", name, 1.0, "the model gives it no size, and nothing reads one")
            else:
                self._draft.add("expressions", name, math.nan, "the model gives it no value, and nothing reads one")


def _unit_key(unit: str | None) -> dict[str, DraftValue]:
    return {"unit": Verbatim(unit)} if unit else {}


def _with_unit(label: str, unit: str | None) -> str:
    """An expression has no key for its unit, so that goes in its comment."""
    return f"{label} [{unit}]".lstrip() if unit else label
