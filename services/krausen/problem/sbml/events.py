"""Turns SBML's events into those of a problem.

Events at one instant happen in the file's order, which SBML allows where there are no priorities. In a problem, each
reads the values that the one before it left. SBML's usually read those from when they were triggered. Where the two can
differ, an event of its own comes before all others, and keeps those values in states.
"""

from collections.abc import Callable, Mapping

from krausen.base.errors import InputError
from krausen.base.messages import quoted
from krausen.problem.expressions.expression import TIME
from krausen.problem.expressions.operations import COMPARISONS
from krausen.problem.sbml.draft import Draft, DraftEntry, DraftValue, Equation, Verbatim
from krausen.problem.sbml.formulas import Call, Math, call, names_behind, substituted, text_of, times
from krausen.problem.sbml.records import Network, TriggeredEvent
from krausen.problem.sbml.roles import Roles

_STEPPED = ("floor", "ceil", "factorial", *COMPARISONS)


def add_events(
    draft: Draft,
    network: Network,
    roles: Roles,
    amounts: Mapping[str, str],
    resolved: Callable[[Math], Math],
) -> None:
    """`amounts` names the state of each diluted species, and `resolved` rids a formula of rateOf."""
    triggers = {name: resolved(event.trigger) for name, event in network.events.items()}
    values = {name: {x: resolved(v) for x, v in event.assignments.items()} for name, event in network.events.items()}
    writer = _EventWriter(draft, network, roles, amounts)
    for name, event in network.events.items():
        writer.add(name, event, triggers[name], values[name])
    draft.parts["events"].update(writer.events)


class _EventWriter:
    def __init__(self, draft: Draft, network: Network, roles: Roles, amounts: Mapping[str, str]) -> None:
        self._draft = draft
        self._network = network
        self._roles = roles
        self._amounts = amounts
        self._expressions = {
            name: entry.value
            for name, entry in draft.parts["expressions"].items()
            if not isinstance(entry.value, Mapping | Verbatim | Equation)
        }
        self._behind = {**self._expressions, **roles.algebraic}
        # The states that the events so far set.
        self._changed: set[str] = set()
        self._flows: dict[str, bool] = {}
        self.events: dict[str, DraftEntry] = {}

    def add(self, name: str, event: TriggeredEvent, trigger: Math, values: dict[str, Math]) -> None:
        self._check_equalities(name, trigger, set())
        timing: dict[str, DraftValue] = {"when": trigger}
        if event.held_before:
            timing["at_start"] = Verbatim("false")
        if not event.persistent and self._may_change(trigger):
            timing["persistent"] = Verbatim("false")
        kept: dict[str, DraftValue] = {}
        for target, value in values.items():
            if event.values_from_trigger and self._may_change(value):
                store = values[target] = self._network.new_name(f"{target}_in_{name}")
                kept[store] = value
                comment = f"what {name} sets {target} to, as of its trigger"
                self._draft.add("states", store, {"initial": 0.0, "rate": 0.0}, comment)
        if kept:
            comment = f"keeps the values for {name} from other events at the same instant"
            self._draft.add("events", self._network.new_name(f"{name}_triggered"), {**timing, "set": kept}, comment)
        changes = self._changes(name, values)
        self._changed |= changes.keys()
        self.events[name] = DraftEntry({**timing, "set": changes}, event.label)

    def _may_change(self, formula: Math) -> bool:
        """Whether an event that comes earlier at the same instant can change it."""
        return not self._changed.isdisjoint(names_behind([formula], self._behind))

    def _changes(self, event: str, values: Mapping[str, Math]) -> dict[str, Math]:
        """The new values of states. A change of a compartment's size keeps the amounts in it.

        A concentration that the same event sets is that in the old size.
        """
        quantities = self._network.quantities
        changes: dict[str, Math] = {}
        for name, value in values.items():
            if name in self._amounts:
                changes[self._amounts[name]] = times(value, str(quantities[name].compartment))
            else:
                changes[name] = value
        direct = dict(changes)

        def after(name: str) -> Math | None:
            if direct.keys().isdisjoint(names_behind([name], self._behind)):
                return None
            if name in self._roles.algebraic:
                raise InputError(
                    f"the event {quoted(event)} resizes a compartment through an algebraic rule, and a concentration "
                    "in it has a rate rule. That is not supported. Write the size as an assignment rule."
                )
            return direct[name] if name in direct else substituted(self._expressions[name], after)

        for name in self._network.rate_rules:
            compartment = quantities[name].compartment
            if compartment and quantities[name].is_concentration and (size := after(compartment)) is not None:
                changes[name] = call("/", times(direct.get(name, name), compartment), size)
        return changes

    def _check_equalities(self, event: str, formula: Math, seen: set[str]) -> None:
        """Refuse a trigger that waits for a flowing value to equal another, since that holds for no length of time."""
        if isinstance(formula, str) and formula in self._expressions and formula not in seen:
            seen.add(formula)
            self._check_equalities(event, self._expressions[formula], seen)
        if not isinstance(formula, Call):
            return
        bounds = [each for each in formula.operands if isinstance(each, Call) and formula.operation == "and"]
        at_least = {each.operands for each in bounds if each.operation == ">="}
        for sides in (each.operands for each in bounds if each.operation == "<=" and each.operands in at_least):
            flowing = [side for side in sides if self._is_flowing(side)]
            if flowing and not (TIME in sides and all(x == TIME or self._is_parametric(x) for x in sides)):
                test = quoted(" == ".join(map(text_of, sides)))
                raise InputError(
                    f"the event {quoted(event)} waits for {test}, and equality of a value that changes continuously "
                    "is not supported. Compare with >= or <=."
                )
        for operand in formula.operands:
            self._check_equalities(event, operand, seen)

    def _is_parametric(self, formula: Math) -> bool:
        return names_behind([formula], {}) <= self._draft.parts["parameters"].keys()

    def _is_flowing(self, formula: Math) -> bool:
        """Whether it changes between jumps."""
        if isinstance(formula, Call):
            return formula.operation not in _STEPPED and any(map(self._is_flowing, formula.operands))
        if not isinstance(formula, str):
            return False
        if formula not in self._flows:
            self._flows[formula] = False
            state = self._draft.parts["states"].get(formula)
            moves = state is not None and isinstance(state.value, Mapping) and state.value["rate"] != 0.0
            self._flows[formula] = formula == TIME or moves or self._is_flowing(self._behind.get(formula, 0.0))
        return self._flows[formula]
