"""Sees a layout of stacked scenarios as so many copies of one scenario's: its *members*.

Scenarios couple only through what is chosen for all of them. So the code of one member serves every scenario, and the
work grows with their number, where that on the stack grows with its cube. Each member has a copy of what they share,
such as the controls and a volume that only the pumps fill. A copy's *share* of the whole is one over their number.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.dynamics.lowering.scenarios import ANY_SCENARIO
from krausen.dynamics.transcription.equations import kinks_in
from krausen.dynamics.transcription.layout import Layout, layout_of
from krausen.dynamics.transcription.limits import sides_of
from krausen.problem.dependencies import AlgebraicBlock, solving_order
from krausen.problem.expressions.expression import Expression

# Up to this many stacked variables, compiled code on the whole stack is faster.
_MOST_STACKED = 36
# A Newton step on members grows with the square of the steps, and on the stack with that of the variables. It keeps to
# the stack if the controls at all the steps outnumber the stacked variables by this factor.
_LONG_HORIZON = 12

Places = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Members:
    """Each table has a row for each member, with the places in the stack of that member's entries."""

    layout: Layout
    variables: Places
    limits: Places
    constants: Places
    # Of each variable and limit. It is 1 for a member's own.
    variable_shares: Floats
    limit_shares: Floats
    # How many there are in all, of which this may be a part.
    total: int = 1

    def __len__(self) -> int:
        return len(self.variables)

    def part(self, rows: range) -> "Members":
        own = slice(rows.start, rows.stop)
        places = self.variables[own], self.limits[own], self.constants[own]
        return Members(self.layout, *places, self.variable_shares, self.limit_shares, self.total)

    def constants_of(self, stacked: Floats) -> Floats:
        """A row of constants for each member, from the stack's."""
        constants = stacked[self.constants]
        constants[:, self.layout.slots.objective_weight] /= self.total
        constants[:, self.layout.slots.literals] = self.layout.equations.literals
        return constants

    @cached_property
    def shared(self) -> Places:
        """The indices of the variables that are the same in every member."""
        return np.flatnonzero(self.variable_shares < 1)


@lru_cache(maxsize=64)
def as_one_member(layout: Layout) -> Members:
    """Any layout, as it is."""
    variables, limits, constants = (
        np.arange(size)[None] for size in (layout.size, len(layout.limits), layout.slots.size)
    )
    return Members(layout, variables, limits, constants, np.ones(layout.size), np.ones(len(layout.limits)))


def is_better_unstacked(stacked_variables: int, choices: int) -> bool:
    """`choices` counts the controls at all the steps."""
    return stacked_variables > _MOST_STACKED and choices <= _LONG_HORIZON * stacked_variables


@lru_cache(maxsize=64)
def unstacked(layout: Layout) -> Members | None:
    """The members of a layout, if it has scenarios and is better solved that way."""
    core = layout.core
    if core.member is None or core.member.stack is not core.problem or len(core.scenarios) < 2:
        return None
    chosen = sum(layout.problem.controls[index].name not in core.auxiliaries for index in layout.controls)
    if not is_better_unstacked(layout.size, chosen * core.problem.horizon.steps):
        return None
    member = layout_of(core.member.core)
    users_names = {copy: name for name, copy in core.member.copies.items()}

    def places(own: list[tuple[str, str]], stacked: list[tuple[str, str]]) -> Places:
        place_of = {each: place for place, each in enumerate(stacked)}
        rows = [
            [
                place_of[kind, each.copies.get(users_names[x], users_names[x]) if x in users_names else x]
                for kind, x in own
            ]
            for each in core.scenarios
        ]
        return np.array(rows, dtype=np.intp)

    variables = places(_variable_names(member), _variable_names(layout))
    limits = _limit_places(member, layout, variables)
    if limits is None:
        return None
    slots = layout.slots
    constants = np.zeros((len(variables), member.slots.size), dtype=np.intp)
    own = member.slots
    constants[:, own.parameters] = slots.parameters.start + places(_parameter_names(member), _parameter_names(layout))
    constants[:, own.pinned_controls] = slots.pinned_controls.start + np.arange(len(member.pinned))
    constants[:, own.scales] = slots.scales.start + variables
    for part in ("limit_weights", "limit_offsets", "limit_penalties"):
        constants[:, getattr(own, part)] = getattr(slots, part).start + limits
    if member.has_kinks:
        own_names, stacked_names = _kink_names(member), _kink_names(layout)
        constants[:, own.kink_widths] = slots.kink_widths.start + np.hstack(
            [places(own_names, stacked_names), _last_kink_places(member, layout, limits)]
        )
    for single in ("objective_weight", "duration", "step_length", "substeps", "origin"):
        constants[:, getattr(own, single)] = getattr(slots, single)
    of_variables, of_limits = (np.where(each[0] == each[1], 1 / len(variables), 1.0) for each in (variables, limits))
    return Members(member, variables, limits, constants, of_variables, of_limits, total=len(variables))


def _variable_names(layout: Layout) -> list[tuple[str, str]]:
    problem = layout.problem
    controls = [problem.controls[index].name for index in layout.controls]
    return [
        *(("control", name) for name in controls),
        *(("held", controls[index]) for index in layout.held),
        *([] if layout.duration is None else [("duration", "")]),
        *(("parameter", problem.parameters[index].name) for index in layout.optimised),
        *(("state", each.name) for each in problem.states),
    ]


def _parameter_names(layout: Layout) -> list[tuple[str, str]]:
    return [
        ("parameter", each.name) for each in map(layout.problem.parameters.__getitem__, layout.equations.parameters)
    ]


def _kink_names(layout: Layout) -> list[tuple[str, str]]:
    """Those of the kinks in the model's own equations, in the order in which `scaled_model` meets them."""
    equations = layout.equations
    problem = replace(layout.problem, definitions=equations.definitions)
    owners = {each.residual: each.name for each in problem.algebraics}
    parts: list[tuple[str, str, Expression | None]] = []
    for entry in solving_order(problem):
        if isinstance(entry, AlgebraicBlock):
            parts += [("named", each.name, each.expression) for each in entry.definitions]
            parts += [("root", owners[each.residual], each.residual) for each in entry.algebraics]
        else:
            parts.append(("named", entry.name, entry.expression))
    for kind, expressions in (("rate", equations.rates), ("jump", equations.jumps)):
        parts += [(kind, state.name, each) for state, each in zip(problem.states, expressions, strict=False)]
    return [(f"{kind} {index}", name) for kind, name, each in parts for index in range(kinks_in(each))]


def _last_kink_places(member: Layout, stack: Layout, limits: Places) -> Places:
    """Those of the kinks that follow the model's own: in the final objective, and then in the constraints."""

    def counts(layout: Layout) -> list[int]:
        return [kinks_in(*sides_of([limit])) for limit in layout.limits]

    in_limits = counts(stack)
    firsts = stack.equations.kinks - sum(in_limits) + np.cumsum([0, *in_limits])
    # The stack's objective has that of each scenario in turn.
    in_objective = len(limits) * kinks_in(member.equations.final)
    places = [np.arange(firsts[0] - in_objective, firsts[0]).reshape(len(limits), -1)]
    places += [firsts[column, None] + np.arange(count) for column, count in zip(limits.T, counts(member), strict=True)]
    return np.hstack(places)


def _limit_places(member: Layout, stack: Layout, variables: Places) -> Places | None:
    """None if the scenarios differ in where a limit holds, as when each has its own target."""
    bounds = {(each.variable, each.relation): index for index, each in enumerate(stack.limits) if not each.constraint}
    places = np.empty((len(variables), len(member.limits)), dtype=np.intp)
    # A constraint that the scenarios do not share has its copies one after the other.
    following = len(bounds)
    for index, limit in enumerate(member.limits):
        if not limit.constraint:
            places[:, index] = [bounds[variable, limit.relation] for variable in variables[:, limit.variable].tolist()]
            continue
        copies = len(variables) if limit.text.endswith(f"[{ANY_SCENARIO}]") else 1
        places[:, index] = following + np.arange(copies)
        following += copies
    where = [np.array([(x.at_steps, x.at_end, x.given_at_start) for x in each.limits]) for each in (member, stack)]
    return places if not places.size or (where[1][places] == where[0]).all() else None
