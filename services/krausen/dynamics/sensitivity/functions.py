"""The functions of a model that the kernel applies, with their Jacobians by the states and the chosen parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from krausen.codegen.algebra import SparsityPattern
from krausen.codegen.formula import Formula, nonzeros
from krausen.dynamics.breakpoints import with_inputs_as_controls
from krausen.dynamics.domain_guards import ParametricModel
from krausen.dynamics.lowering.conserved import without_amounts
from krausen.dynamics.symbolic import Scope, column
from krausen.problem.expressions.expression import Expression
from krausen.problem.model import Event, Problem


@dataclass(frozen=True)
class DifferentiatedFunction:
    """A function with the patterns of its two Jacobians.

    `formula` takes states, forcing, parameters, sizes and (time, guard_poles). It gives the values and both Jacobians.
    """

    formula: Formula
    rows: int
    by_states: SparsityPattern
    by_parameters: SparsityPattern


@dataclass(frozen=True)
class ModelFunctions:
    """All the functions of one model, and the lengths of their arguments."""

    states: int
    forcing: int
    parameters: int
    chosen: int
    rates: DifferentiatedFunction
    # The user's states, and then the outputs.
    observe: DifferentiatedFunction
    # The problem's own initial values.
    initial: DifferentiatedFunction
    # From the user's states to what is integrated, and then one for each event.
    jumps: tuple[DifferentiatedFunction, ...]


def model_functions(problem: Problem, chosen: Sequence[int], outputs: Sequence[Expression]) -> ModelFunctions:
    """A problem's functions. `chosen` are the indices of the parameters to differentiate by."""
    lowered = with_inputs_as_controls(without_amounts(problem))
    model = ParametricModel(lowered)
    scope = model.scope
    parameters = model.parameters
    inputs = [model.states, model.controls, parameters, model.sizes, ca.vertcat(model.time, model.guard_poles)]
    varied = column(parameters[index] for index in chosen)

    def mapped(entries: Sequence[ca.SX]) -> DifferentiatedFunction:
        values = ca.densify(column(entries))
        by_states, first = nonzeros(ca.jacobian(values, model.states))
        by_parameters, second = nonzeros(ca.jacobian(values, varied))
        return DifferentiatedFunction(Formula(inputs, [values, first, second]), len(entries), by_states, by_parameters)

    def after(event: Event) -> DifferentiatedFunction:
        changes = dict(event.changes)
        return mapped([scope(changes[s.name]) if s.name in changes else scope.values[s.name] for s in lowered.states])

    plain = Scope(with_inputs_as_controls(problem), model.states, model.controls, parameters, model.time)
    amounts = [plain(state.amount) if state.amount else plain.values[state.name] for state in problem.states]
    initial = [plain(state.initial_expression) for state in problem.states]
    return ModelFunctions(
        states=len(lowered.states),
        forcing=len(lowered.controls),
        parameters=len(lowered.parameters),
        chosen=len(chosen),
        rates=mapped([scope(state.rate) for state in lowered.states]),
        observe=mapped([*(scope.values[state.name] for state in problem.states), *map(scope, outputs)]),
        initial=mapped(initial),
        jumps=(mapped(amounts), *map(after, lowered.events)),
    )
