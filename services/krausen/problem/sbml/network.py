"""Reads a flat libSBML model into `records`, and refuses by name what a problem file cannot express."""

import html
import math
import re
from collections import ChainMap, Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from krausen.base.errors import InputError
from krausen.base.messages import listed, quoted
from krausen.problem.expressions.expression import TIME
from krausen.problem.sbml.formulas import FALSE, Math, as_number, as_truth, call, operands_of, text_of, times
from krausen.problem.sbml.mathml import MathReader
from krausen.problem.sbml.records import ModelQuantity, Network, Reaction, TriggeredEvent
from krausen.problem.sbml.units import UnitLabels

# Ids that would hide a word which the formulas need.
_RESERVED = {TIME: "is the time", "if": "begins a choice", "not": "negates a condition"}
_LONGEST_DESCRIPTION = 1_500
_LONGEST_LABEL = 160


def read_network(model: Any, default_title: str) -> Network:
    return _NetworkReader(model, default_title).read()


class _NetworkReader:
    def __init__(self, model: Any, default_title: str) -> None:
        self._model = model
        self._is_level_3 = model.getLevel() > 2
        self._units = UnitLabels(model)
        self._math = MathReader({each.getId(): each for each in model.getListOfFunctionDefinitions()})
        self._network = Network(
            title=_shortened(model.getName() or model.getId() or default_title, _LONGEST_LABEL),
            description=_shortened(_notes_of(model), _LONGEST_DESCRIPTION),
            time_unit=self._units.of_time(),
            rate_unit=self._units.of_rates(),
        )
        # From each id that a formula may read to its name.
        self._names: dict[str, str] = {}
        self._local_ids = Counter(x.getId() for each in model.getListOfReactions() for x in _local_parameters(each))

    def read(self) -> Network:
        model = self._model
        self._declare()
        for read, elements in (
            (self._compartment, model.getListOfCompartments()),
            (self._species, model.getListOfSpecies()),
            (self._parameter, model.getListOfParameters()),
            (self._reaction, model.getListOfReactions()),
            (self._rule, model.getListOfRules()),
            (self._initial_assignment, model.getListOfInitialAssignments()),
            (self._event, model.getListOfEvents()),
            (self._constraint, model.getListOfConstraints()),
        ):
            for element in elements:
                with _blaming(element):
                    read(element)
        if shared := [name for name, count in self._local_ids.items() if count > 1 or name in self._names]:
            self._network.notes.append(
                f"A local parameter whose id is not unique is named REACTION_ID. That concerns {listed(shared, 6)}."
            )
        if self._network.constraints:
            self._network.notes.append("The model's constraints are not checked. The problem file has them as stubs.")
        return self._network

    def _declare(self) -> None:
        model = self._model
        network = self._network
        reactions = list(model.getListOfReactions())
        references = [x for each in reactions for _, x in _references(each) if self._is_level_3 and x.isSetId()]
        lists = model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters()
        elements = [each for part in (*lists, reactions, references) for each in part]
        network.taken |= {*_RESERVED, *(each.getId() for each in elements), *self._local_ids}
        for element in elements:
            name = element.getId()
            if name in self._names:
                raise InputError(f"the id {quoted(name)} is used twice. Correct the model.", line=element.getLine())
            self._names[name] = network.new_name(name) if name in _RESERVED else name
            if name in _RESERVED:
                network.notes.append(f"'{name}' is renamed '{self._names[name]}': here '{name}' {_RESERVED[name]}.")
        starts = Counter(each.getSymbol() for each in model.getListOfInitialAssignments() if each.isSetMath())
        if twice := [name for name, count in starts.items() if count > 1]:
            raise InputError(f"{quoted(twice[0])} has two initial assignments. Remove one.")

    def _formula(self, element: Any, scope: Mapping[str, Math] | None = None) -> Math:
        return self._math.read(element.getMath(), self._names if scope is None else scope)

    def _name_of(self, identifier: str, kind: str | None = None) -> str:
        """The name of a quantity that has been read."""
        quantity = self._network.quantities.get(self._names.get(identifier, ""))
        if quantity is None or kind not in (None, quantity.kind):
            raise InputError(f"{quoted(identifier)} is not a {kind or 'variable'} of the model. Correct that.")
        return self._names[identifier]

    def _variable(self, identifier: str) -> str:
        """The name of a quantity that a rule or an event may set."""
        name = self._name_of(identifier)
        if self._network.quantities[name].constant:
            raise InputError(f"it changes {quoted(identifier)}, which is declared constant. Correct one of the two.")
        if name in self._network.assignment_rules:
            raise InputError(f"an assignment rule determines {quoted(identifier)} already. Remove one of the two.")
        return name

    def _compartment(self, element: Any) -> None:
        size = element.getSize() if element.isSetSize() else None
        unit = self._units.of_compartment(element)
        quantity = ModelQuantity("compartment", size, element.getConstant(), _label(element), unit)
        self._network.quantities[self._names[element.getId()]] = quantity

    def _species(self, element: Any) -> None:
        compartment = self._name_of(element.getCompartment(), "compartment")
        place = self._model.getCompartment(element.getCompartment())
        is_point = place.getSpatialDimensionsAsDouble() == 0 and not place.isSetSize()
        is_concentration = not (element.getHasOnlySubstanceUnits() or is_point)
        initial: Math | None = None
        if element.isSetInitialAmount():
            amount = element.getInitialAmount()
            initial = call("/", amount, compartment) if is_concentration and amount else amount
        elif element.isSetInitialConcentration():
            concentration = element.getInitialConcentration()
            initial = concentration if is_concentration else times(concentration, compartment)
        factor = element.getConversionFactor() or self._model.getConversionFactor()
        if factor and factor not in self._names:
            raise InputError(f"the conversion factor {quoted(factor)} is not defined. Correct the model.")
        self._network.quantities[self._names[element.getId()]] = ModelQuantity(
            kind="species",
            initial=initial,
            constant=element.getConstant(),
            label=_label(element),
            unit=self._units.of_species(element, place if is_concentration else None),
            compartment=compartment,
            is_concentration=is_concentration,
            boundary=element.getBoundaryCondition(),
            conversion_factor=self._names[factor] if factor else 1.0,
            amount_unit=self._units.of_species(element, None),
        )

    def _parameter(self, element: Any) -> None:
        quantity = self._parameter_record(element, element.getConstant(), _label(element))
        self._network.quantities[self._names[element.getId()]] = quantity

    def _parameter_record(self, element: Any, constant: bool, label: str) -> ModelQuantity:
        value = element.getValue() if element.isSetValue() else None
        return ModelQuantity("parameter", value, constant, label, self._units.of(element.getUnits()))

    def _reaction(self, element: Any) -> None:
        network = self._network
        name = self._names[element.getId()]
        if element.isSetFast() and element.getFast():
            raise InputError("fast reactions are not supported. Give it a large rate, or write an algebraic rule.")
        law = element.getKineticLaw()
        if not _has_math(law) and _references(element):
            raise InputError("it has no kinetic law, so its rate is unknown. Give it one, or remove it.")
        own: dict[str, str] = {}
        for parameter in _local_parameters(element):
            local = parameter.getId()
            if local in own:
                raise InputError(f"the local id {quoted(local)} is used twice. Correct the model.")
            is_unique = self._local_ids[local] == 1 and local not in self._names and local not in _RESERVED
            own[local] = unique = local if is_unique else network.new_name(f"{name}_{local}")
            if local in _RESERVED:
                network.notes.append(f"'{local}' is renamed '{unique}': here '{local}' {_RESERVED[local]}.")
            label = ", ".join(filter(None, [_label(parameter), f"in {name}"]))
            network.quantities[unique] = self._parameter_record(parameter, True, label)
        changes = []
        sides: dict[int, list[str]] = {-1: [], 1: []}
        for sign, reference in _references(element):
            species = self._name_of(reference.getSpecies(), "species")
            count = self._stoichiometry(reference, name)
            changes.append((species, count if sign > 0 else call("neg", count)))
            shown = text_of(count) if operands_of(count, "+") == (count,) else f"({text_of(count)})"
            sides[sign].append(species if count == 1.0 else f"{shown} {species}")
        scheme = f"{' + '.join(sides[-1])} {'<->' if element.getReversible() else '->'} {' + '.join(sides[1])}"
        scope = ChainMap(own, self._names)
        rate = as_number(self._formula(law, scope)) if _has_math(law) else math.nan
        label = ": ".join(filter(None, [_label(element), _shortened(scheme, _LONGEST_LABEL)]))
        network.reactions[name] = Reaction(rate, tuple(changes), label)

    def _stoichiometry(self, reference: Any, reaction: str) -> Math:
        if not self._is_level_3:
            formula = reference.getStoichiometryMath()
            if formula is not None and formula.isSetMath():
                return as_number(self._formula(formula))
            return float(reference.getStoichiometry() / reference.getDenominator())
        value = reference.getStoichiometry() if reference.isSetStoichiometry() else None
        if reference.isSetId():
            name = self._names[reference.getId()]
            label = f"the stoichiometry of {reference.getSpecies()} in {reaction}"
            self._network.quantities[name] = ModelQuantity("stoichiometry", value, reference.getConstant(), label)
            return name
        if value is None or math.isnan(value):
            raise InputError(f"the stoichiometry of {quoted(reference.getSpecies())} is not given. Add it.")
        return float(value)

    def _rule(self, element: Any) -> None:
        # From Level 3 Version 2 on, an element without maths is allowed, and does nothing.
        if not element.isSetMath():
            return
        network = self._network
        formula = as_number(self._formula(element))
        if element.isAlgebraic():
            network.algebraic_rules.append(formula)
            return
        name = self._variable(element.getVariable())
        if name in network.rate_rules:
            raise InputError(f"a rate rule determines {quoted(name)} already. Remove one of the two.")
        (network.rate_rules if element.isRate() else network.assignment_rules)[name] = formula

    def _initial_assignment(self, element: Any) -> None:
        if element.isSetMath():
            name = self._name_of(element.getSymbol())
            if name in self._network.assignment_rules:
                raise InputError(f"an assignment rule determines {quoted(name)} already. Remove one of the two.")
            self._network.quantities[name].initial = as_number(self._formula(element))

    def _event(self, element: Any) -> None:
        if _has_math(element.getDelay()):
            raise InputError("events with a delay are not supported. Remove the delay, or put it in the trigger.")
        if _has_math(element.getPriority()):
            raise InputError("events with a priority are not supported. Remove it: events happen in the file's order.")
        trigger = element.getTrigger()
        condition = as_truth(self._formula(trigger)) if _has_math(trigger) else FALSE
        assignments: dict[str, Math] = {}
        for each in filter(_has_math, element.getListOfEventAssignments()):
            name = self._variable(each.getVariable())
            if name in assignments:
                raise InputError(f"it sets {quoted(name)} twice. Remove one of the two.")
            assignments[name] = as_number(self._formula(each))
        if condition == FALSE or not assignments:
            return
        name = self._network.new_name(element.getId() or f"event_{len(self._network.events) + 1}")
        self._network.events[name] = TriggeredEvent(
            trigger=condition,
            assignments=assignments,
            label=_label(element),
            held_before=not self._is_level_3 or trigger.getInitialValue(),
            persistent=not self._is_level_3 or trigger.getPersistent(),
            values_from_trigger=element.getUseValuesFromTriggerTime(),
        )

    def _constraint(self, element: Any) -> None:
        if element.isSetMath():
            self._network.constraints.append(as_truth(self._formula(element)))


@contextmanager
def _blaming(element: Any) -> Iterator[None]:
    """Name the element in an error that is raised inside."""
    try:
        yield
    except InputError as error:
        kind = re.sub("([A-Z])", r" \1", element.getElementName()).lower()
        subject = f"the {kind} {quoted(element.getId())}" if element.getId() else f"this {kind}"
        raise InputError(f"{subject}: {error.reason}", line=element.getLine() or None) from None


def _has_math(element: Any) -> bool:
    return element is not None and bool(element.isSetMath())


def _local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [] if law is None else [law.getParameter(index) for index in range(law.getNumParameters())]


def _references(reaction: Any) -> list[tuple[int, Any]]:
    """The reactants and the products, each with its sign."""
    return [*((-1, x) for x in reaction.getListOfReactants()), *((1, x) for x in reaction.getListOfProducts())]


def _label(element: Any) -> str:
    """An element's name, unless that only repeats its id, and its notes."""
    name = element.getName() if element.getName() != element.getId() else ""
    return _shortened(". ".join(filter(None, [name, _notes_of(element)])), _LONGEST_LABEL)


def _notes_of(element: Any) -> str:
    """The words of an element's XHTML notes."""
    if not element.isSetNotes():
        return ""
    return html.unescape(re.sub(r"<[^<>]*>", " ", element.getNotesString())).strip()


def _shortened(text: str, longest: int) -> str:
    """On one line, and with nothing but printable characters."""
    words = "".join(filter(str.isprintable, " ".join(text.split())[: 2 * longest]))
    return words if len(words) <= longest else words[: longest - 3].rstrip() + "..."
