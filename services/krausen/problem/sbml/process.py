"""The choices that turn a model into a process: other values, controls, a fed-batch vessel and a duration."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, number_text, quoted
from krausen.problem.sbml.formulas import Math, call, minus
from krausen.problem.sbml.records import ModelQuantity, Network

Range = tuple[float, float]

# In the model's unit of time.
DEFAULT_DURATION = 100.0


@dataclass(frozen=True)
class ImportChoices:
    """What the user adds to a model."""

    duration: float | None = None
    # Values of constants, and initial values.
    values: Mapping[str, float] = field(default_factory=dict)
    controls: Mapping[str, Range] = field(default_factory=dict)
    # The species in the vessel, or compartments for all theirs, each with its concentration in the feed or None.
    fed_batch: Mapping[str, float | None] = field(default_factory=dict)
    # The vessel's volume at the start and at most, and the range of the feed rate.
    volume: Range = (1.0, 2.0)
    feed: Range | None = None


@dataclass
class Process:
    """What the choices add to a network, beyond its own records."""

    duration: float
    controls: dict[str, Range] = field(default_factory=dict)
    # For each species in the vessel, what the feed adds to its rate.
    inflows: dict[str, Math] = field(default_factory=dict)
    # The vessel's volume, and its upper bound.
    maxima: dict[str, float] = field(default_factory=dict)


def apply_choices(network: Network, choices: ImportChoices) -> Process:
    """Change the network as the user chose."""
    process = Process(_duration(network, choices.duration))
    for name, value in choices.values.items():
        quantity = _chosen(network, name, "--set")
        if name in network.assignment_rules:
            raise InputError(f"--set: an assignment rule determines {quoted(name)}. Set what that reads.")
        quantity.initial = float(value)
    for name, bounds in choices.controls.items():
        _make_control(network, name)
        process.controls[name] = bounds
    if choices.fed_batch:
        _add_vessel(network, choices, process)
    return process


def _duration(network: Network, duration: object) -> float:
    unit = network.time_unit
    if unit is None:
        network.notes.append("The model states no unit of time, so its times are taken as hours.")
    if duration is None:
        lasts = f"{number_text(DEFAULT_DURATION)} {unit or 'h'}"
        network.notes.append(f"SBML has no horizon, so the run lasts the default of {lasts}. Set it with --duration.")
        return DEFAULT_DURATION
    if isinstance(duration, bool) or not isinstance(duration, Real) or not 0 < float(duration) < math.inf:
        raise InputError(f"the duration cannot be {duration!r}. Give a finite number above 0.")
    return float(duration)


def _chosen(network: Network, name: str, option: str) -> ModelQuantity:
    if name in network.quantities:
        return network.quantities[name]
    local = [each for reaction in network.reactions if (each := f"{reaction}_{name}") in network.quantities]
    hint = f"Several reactions have their own: {listed(local)}." if local else did_you_mean(name, network.quantities)
    fault = "is a reaction" if name in network.reactions else "is not in the model"
    raise InputError(f"{option}: {quoted(name)} {fault}. {hint or 'Import it without this option to see its names.'}")


def _make_control(network: Network, name: str) -> None:
    quantity = _chosen(network, name, "--control")
    if quantity.kind != "parameter" and not (quantity.kind == "species" and (quantity.boundary or quantity.constant)):
        kind = "a species that is not on the boundary" if quantity.kind == "species" else f"a {quantity.kind}"
        raise InputError(f"--control: {quoted(name)} is {kind}. Choose a parameter or a boundary species.")
    if name in network.rate_rules or any(name in event.assignments for event in network.events.values()):
        raise InputError(f"--control: a rate rule or an event changes {quoted(name)}. Choose a constant.")
    if name in network.assignment_rules:
        quantity.initial = network.assignment_rules.pop(name)
        network.notes.append(f"The control {name} takes the place of its assignment rule.")
    quantity.constant = True


def _add_vessel(network: Network, choices: ImportChoices, process: Process) -> None:
    """The species keep their kinetics, which are per volume of their compartment, and are diluted by a feed.

    So the compartment stays as it is, and stands for a sample of the broth.
    """
    start, most = choices.volume
    if not 0 < start < most:
        raise InputError("--volume: the vessel must start above 0, and below its most. Write it like 1:2.")
    low, high = choices.feed or (0.0, float(f"{4 * (most - start) / process.duration:.3g}"))
    if low < 0:
        raise InputError("--feed: a feed rate cannot be negative. Write it like 0:0.5.")
    contents = _contents(network, choices.fed_batch)
    volume = network.new_name("V")
    feed = network.new_name("F")
    compartments = {network.quantities[name].compartment or "" for name in contents}
    unit = network.quantities[min(compartments)].unit
    rate_unit = unit and f"{unit}/{network.time_unit or 'h'}"
    # The first guess fills half of the room.
    guess = min(max(float(f"{(most - start) / 2 / process.duration:.3g}"), low), high)
    network.quantities[volume] = ModelQuantity("parameter", start, False, "the volume in the vessel", unit)
    network.quantities[feed] = ModelQuantity("parameter", guess, True, "the feed rate", rate_unit)
    network.rate_rules[volume] = feed
    process.controls[feed] = (low, high)
    process.maxima[volume] = most
    dilution = call("/", feed, volume)
    for name, concentration in contents.items():
        species = network.quantities[name]
        if (species.boundary or species.constant) and name not in network.rate_rules:
            network.notes.append(f"{name} is fixed in the model. In the vessel, its reactions change it.")
            species.boundary = False
        species.constant = False
        process.inflows[name] = call("neg", call("*", dilution, name))
        if concentration:
            fed = network.new_name(f"{name}_feed")
            # A species with only substance units is the amount in its compartment, if that has a size.
            place = species.compartment or ""
            is_amount = not species.is_concentration and network.quantities[place].initial is not None
            fed_unit = None if is_amount else species.unit
            network.quantities[fed] = ModelQuantity("parameter", concentration, True, "in the feed", fed_unit)
            process.inflows[name] = call("*", dilution, minus(call("*", fed, place) if is_amount else fed, name))
    if left := [x for each in sorted(compartments) for x in _changing_in(network, each) if x not in contents]:
        network.notes.append(f"The feed does not dilute {listed(left)}, which --fed-batch does not name.")


def _contents(network: Network, chosen: Mapping[str, float | None]) -> dict[str, float | None]:
    """Each species in the vessel, with its concentration in the feed."""
    contents: dict[str, float | None] = {}
    for name, concentration in chosen.items():
        quantity = _chosen(network, name, "--fed-batch")
        if quantity.kind == "compartment" and concentration is None:
            contents = {**dict.fromkeys(_changing_in(network, name)), **contents}
        elif quantity.kind != "species":
            raise InputError(f"--fed-batch: {quoted(name)} is a {quantity.kind}. Name a species, as in glucose=100.")
        elif name in network.assignment_rules:
            raise InputError(f"--fed-batch: an assignment rule determines {quoted(name)}. Name what that reads.")
        elif concentration is not None and concentration < 0:
            raise InputError(f"--fed-batch: the feed cannot hold less than no {quoted(name)}. Give 0 or more.")
        else:
            contents[name] = concentration
    if not any(contents.values()):
        raise InputError("--fed-batch: the feed holds nothing. Give a species its concentration, as in glucose=100.")
    return contents


def _changing_in(network: Network, compartment: str) -> list[str]:
    """The species of a compartment that have a balance of their own."""
    return [
        name
        for name, each in network.quantities.items()
        if each.compartment == compartment
        and name not in network.assignment_rules
        and (name in network.rate_rules or not (each.boundary or each.constant))
    ]
