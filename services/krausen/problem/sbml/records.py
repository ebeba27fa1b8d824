"""An SBML model as plain records, under the names that the problem will have."""

from dataclasses import dataclass, field
from typing import Literal

from krausen.problem.sbml.formulas import Math


@dataclass
class ModelQuantity:
    """A compartment, a species, a parameter or a stoichiometry: whatever SBML's maths can read and set."""

    kind: Literal["compartment", "species", "parameter", "stoichiometry"]
    # At the start, by its attributes or its initial assignment. None where the model gives none.
    initial: Math | None
    constant: bool
    label: str = ""
    unit: str | None = None
    # The rest are a species'. Reactions do not change one on the boundary.
    compartment: str | None = None
    is_concentration: bool = False
    boundary: bool = False
    conversion_factor: Math = 1.0
    amount_unit: str | None = None


@dataclass(frozen=True)
class Reaction:
    """`rate` is in substance per time. `changes` has each species with its stoichiometry, negative for a reactant."""

    rate: Math
    changes: tuple[tuple[str, Math], ...]
    label: str


@dataclass(frozen=True)
class TriggeredEvent:
    """An event of SBML. It has neither delay nor priority."""

    trigger: Math
    assignments: dict[str, Math]
    label: str
    # Whether the trigger counts as having held before time 0.
    held_before: bool
    # Whether it still happens if an event at the same instant undoes its trigger, and with the values from before that.
    persistent: bool
    values_from_trigger: bool


@dataclass
class Network:
    """A flat SBML model."""

    title: str
    description: str = ""
    time_unit: str | None = None
    rate_unit: str | None = None
    quantities: dict[str, ModelQuantity] = field(default_factory=dict)
    reactions: dict[str, Reaction] = field(default_factory=dict)
    assignment_rules: dict[str, Math] = field(default_factory=dict)
    rate_rules: dict[str, Math] = field(default_factory=dict)
    # Each is zero at every instant.
    algebraic_rules: list[Math] = field(default_factory=list)
    events: dict[str, TriggeredEvent] = field(default_factory=dict)
    constraints: list[Math] = field(default_factory=list)
    # What the user should know of the import.
    notes: list[str] = field(default_factory=list)
    taken: set[str] = field(default_factory=set)

    def new_name(self, wanted: str) -> str:
        """A name that nothing else has: `wanted`, with as many underscores after it as that takes."""
        while wanted in self.taken:
            wanted += "_"
        self.taken.add(wanted)
        return wanted
