"""Decides what determines each quantity of a network in time, and what each is at the start.

An algebraic rule does not say what it determines. As SBML prescribes, that follows from a maximum bipartite matching of
the rules with the quantities that nothing else determines.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted
from krausen.problem.expressions.expression import TIME
from krausen.problem.sbml.formulas import (
    RATE_OF,
    Call,
    Math,
    TermBudget,
    call,
    linear_parts,
    minus,
    names_behind,
    names_in,
    number_of,
    operands_of,
    rewritten,
    size_of,
    substituted,
    text_of,
    times,
)
from krausen.problem.sbml.process import Process
from krausen.problem.sbml.records import Network

# A stated initial value satisfies its algebraic rule to this share of the rule's terms.
_CONSISTENT = 1e-9


class Roles:
    """The part that each quantity plays."""

    def __init__(self, network: Network, process: Process) -> None:
        self._network = network
        self._process = process
        # What holds at every instant: assignment rules and the rates of reactions.
        self.formulas = {**network.assignment_rules, **{name: x.rate for name, x in network.reactions.items()}}
        self.set_by_events = {name for event in network.events.values() for name in event.assignments}
        # For each species that reactions change, the rate of its amount.
        self.balances = self._balances()
        # For each quantity that an algebraic rule determines, that rule.
        self.algebraic = self._matched()
        moving = {TIME, *network.rate_rules, *self.balances, *self.set_by_events, *self.algebraic, *process.controls}
        self.varying_compartments = self._varying_compartments(moving)
        # Concentrations that follow from an amount and a size that varies.
        self.diluted = {
            name
            for name, each in network.quantities.items()
            if each.is_concentration
            and each.compartment in self.varying_compartments
            and not any(name in part for part in (self.formulas, network.rate_rules, self.algebraic, process.controls))
        }
        self.constants = {x for x in network.quantities if x not in moving and x not in self.formulas} - self.diluted
        for name in process.inflows:
            if name in process.controls or network.quantities[name].compartment in self.varying_compartments:
                raise InputError(f"--fed-batch: {quoted(name)} is a control, or its compartment varies. Leave it out.")

    def rate_of(self, name: str) -> Math:
        """The derivative in time of what a name means in SBML's maths."""
        network = self._network
        if name in self.formulas or name in self.algebraic:
            reason = f"rateOf needs the rate of {quoted(name)}, which an assignment or algebraic rule determines."
            raise InputError(f"{reason} SBML forbids that. Correct the model.")
        species = network.quantities[name]
        rate = network.rate_rules.get(name, self.balances.get(name, 0.0))
        if species.compartment and species.is_concentration and name not in network.rate_rules:
            if name in self.diluted:
                rate = minus(rate, times(self.rate_of(species.compartment), name))
            rate = 0.0 if rate == 0.0 else call("/", rate, species.compartment)
        return call("+", rate, self._process.inflows.get(name, 0.0))

    def _balances(self) -> dict[str, Math]:
        network = self._network
        terms: dict[str, list[Math]] = {name: [] for name in self._process.inflows if name not in network.rate_rules}
        for reaction, record in network.reactions.items():
            for name, count in record.changes:
                species = network.quantities[name]
                if species.boundary:
                    continue
                if species.constant or name in network.assignment_rules or name in network.rate_rules:
                    fault = "is constant" if species.constant else "has a rule"
                    reason = f"the species {quoted(name)} {fault}, and the reaction {quoted(reaction)} changes it too."
                    raise InputError(f"{reason} Make it a boundary species.")
                terms.setdefault(name, []).append(times(count, reaction))
        return {x: call("*", network.quantities[x].conversion_factor, call("+", *own)) for x, own in terms.items()}

    def _matched(self) -> dict[str, Math]:
        network = self._network
        rules = network.algebraic_rules
        determined = {*self.formulas, *network.rate_rules, *self.balances, *self.set_by_events}
        free = [name for name, each in network.quantities.items() if not each.constant and name not in determined]
        # One without a value cannot be anything but determined by a rule, so those come first.
        unset = [name for name in free if network.quantities[name].initial is None]
        stated = [name for name in free if network.quantities[name].initial is not None]
        reads = [names_behind([rule], self.formulas) for rule in rules]
        rules_of = {name: [index for index, read in enumerate(reads) if name in read] for name in free}
        matched = _matching(unset + stated, rules_of)
        for index, rule in enumerate(rules):
            if index not in matched:
                raise InputError(
                    f"the algebraic rule {quoted(f'0 = {text_of(rule)}')} has nothing left to determine: the model is "
                    "overdetermined, or its index is above 1. Remove the rule, or differentiate it."
                )
        # If the opposite order of preference picks the same quantities, no other choice exists.
        other = _matching(unset[::-1] + stated[::-1], rules_of)
        if open_ := sorted(set(matched.values()) ^ set(other.values())):
            raise InputError(
                f"the algebraic rules leave open which of {listed(open_)} they determine. "
                "Declare those constant that are."
            )
        return {name: rules[index] for index, name in sorted(matched.items())}

    def _varying_compartments(self, moving: set[str]) -> set[str]:
        quantities = self._network.quantities
        compartments = [name for name, each in quantities.items() if each.kind == "compartment"]
        reads = {name: names_behind([name], self.formulas) for name in compartments}
        varying: set[str] = set()
        while fresh := {name for name in compartments if reads[name] & moving} - varying:
            varying |= fresh
            moving = moving | {
                x for x, each in quantities.items() if each.is_concentration and each.compartment in fresh
            }
        return varying


def _matching(names: Sequence[str], rules_of: Mapping[str, list[int]]) -> dict[int, str]:
    """A name for as many rules as can have one, by augmenting paths. Earlier names are preferred."""
    matched: dict[int, str] = {}

    def place(name: str, tried: set[int]) -> bool:
        for rule in rules_of[name]:
            if rule not in tried:
                tried.add(rule)
                if rule not in matched or place(matched[rule], tried):
                    matched[rule] = name
                    return True
        return False

    for name in names:
        place(name, set())
    return matched


class StartValues:
    """What formulas are at time 0, in terms of the parameters, so that they follow a parameter that is changed."""

    def __init__(self, network: Network, process: Process, roles: Roles) -> None:
        self._network = network
        self._process = process
        self._roles = roles
        self.parameters: dict[str, float] = {}
        for name in roles.constants:
            initial = network.quantities[name].initial
            if initial is not None and not names_in(initial) and math.isfinite(value := number_of(initial, {})):
                self.parameters[name] = value
        self._known: dict[str, Math] = {TIME: 0.0, **{name: name for name in self.parameters}}
        self._open: list[str] = []
        self._budget = TermBudget()
        # Quantities of algebraic rules whose stated values were taken, for `check`.
        self._trusted: list[str] = []

    def of(self, formula: Math, keep: Iterable[str] = ()) -> Math:
        """The formula at time 0. It reads parameters, and the names to `keep`."""

        def at_start(part: Math) -> Math | None:
            if isinstance(part, Call) and part.operation == RATE_OF:
                return self._resolved(f"rateOf({part.operands[0]})", self._roles.rate_of(str(part.operands[0])))
            return self._value(part) if isinstance(part, str) and part not in keep else None

        start = rewritten(formula, at_start)
        self._budget.spend(size_of(start))
        return start

    def number(self, name: str) -> float:
        """A quantity's value at time 0, or NaN if that cannot be told."""
        saved = dict(self._known), list(self._trusted)
        try:
            return number_of(self.of(name), self.parameters)
        except InputError:
            return math.nan
        finally:
            self._known, self._trusted = saved

    def check(self) -> None:
        """Refuse stated values that other initial values were computed from, unless they satisfy their rules."""
        for name in self._trusted:
            terms = [number_of(self.of(x), self.parameters) for x in operands_of(self._roles.algebraic[name], "+")]
            if not abs(sum(terms)) <= _CONSISTENT * sum(map(abs, terms)):
                raise InputError(
                    f"an initial value reads {quoted(name)}, which only nonlinear or coupled algebraic rules "
                    f"determine, and its stated value does not satisfy them. Give the right one with --set {name}=..."
                )
            self._network.notes.append(f"Initial values take {name} as stated. It does not follow changed parameters.")

    def _value(self, name: str) -> Math:
        if name in self._known:
            return self._known[name]
        if name in self._roles.algebraic:
            self._known[name] = self._root(name)
            return self._known[name]
        formula = self._roles.formulas[name] if name in self._roles.formulas else self._stated(name)
        return self._resolved(name, formula)

    def _stated(self, name: str) -> Math:
        quantity = self._network.quantities[name]
        if quantity.initial is None:
            remedy = f"Give it one in the model, or with `krausen import --set {name}=VALUE`."
            raise InputError(f"the {quantity.kind} {quoted(name)} has no value. {remedy}")
        return quantity.initial

    def _resolved(self, name: str, formula: Math) -> Math:
        if name in self._open:
            cycle = " -> ".join([*self._open[self._open.index(name) :], name])
            raise InputError(f"the initial values form a cycle: {quoted(cycle, 300)}. Correct the model.")
        if name not in self._known:
            self._open.append(name)
            try:
                self._known[name] = self.of(formula)
            finally:
                self._open.pop()
        return self._known[name]

    def _root(self, name: str) -> Math:
        """The solution of a rule that is linear in its one unknown. For any other, the value that the model states."""
        roles = self._roles
        stated = {x: each.initial for x, each in self._network.quantities.items() if each.initial is not None}
        behind = {**stated, **roles.formulas, **roles.algebraic}
        rule = roles.algebraic[name]

        def written_out(other: str) -> Math | None:
            is_between = other in roles.formulas and name in names_behind([other], behind)
            return substituted(roles.formulas[other], written_out) if is_between else None

        parts = linear_parts(substituted(rule, written_out), name)
        if parts and name not in names_behind(parts, behind):
            return self.of(call("/", call("neg", parts[1]), parts[0]))
        self._trusted.append(name)
        return self._resolved(name, self._stated(name))
