"""A layout's equations as compiled code sees them: without names, numbers, or anything that is never read.

So an edit of one of those leaves the *key* of the code as it was. Each number becomes a *literal*: one more input.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from krausen.dynamics.lowering.core import DURATION, CoreProblem
from krausen.dynamics.transcription.limits import Limit, sides_of
from krausen.problem.dependencies import Dependencies, blocks_of
from krausen.problem.expressions.expression import TIME, Apply, Expression, Instruction, operand_start, value_of
from krausen.problem.expressions.operations import KINKS
from krausen.problem.model import Definition

_POWER = Apply("^", 2)


def literal_name(index: int) -> str:
    return f"literal {index}"


@dataclass(frozen=True, eq=False)
class Equations:
    """The expressions that a layout's code computes, with a name for each of the `literals`."""

    definitions: tuple[Definition, ...]
    rates: list[Expression]
    # One for each state, and then the step's objective.
    jumps: list[Expression | None]
    final: Expression | None
    integral: Expression | None
    # Two for each limit that is a constraint.
    sides: list[Expression]
    literals: tuple[float, ...]
    # Indices into the problem's parameters: the constants among them that are read.
    parameters: tuple[int, ...]
    kinks: int
    key: str


def equations_of(core: CoreProblem, limits: Sequence[Limit], optimised: Sequence[int]) -> Equations:
    problem = core.problem
    goal = problem.objective
    rates = [state.rate for state in problem.states]
    jumps = [*(core.jumps.get(state.name) for state in problem.states), core.step_objective]
    costs = [goal.final, goal.integral] if goal else [None, None]
    sides = sides_of(limits)
    residuals = [each.residual for each in problem.algebraics]
    gates = {limit.gate for limit in limits if limit.gate}
    read = Dependencies(problem)([*rates, *jumps, *costs, *sides, *residuals]) | gates
    unknown = {*core.stand_ins, *(problem.parameters[index].name for index in optimised)}
    parameters = tuple(i for i, each in enumerate(problem.parameters) if each.name in read and each.name not in unknown)

    literals: list[float] = []
    # How a block is solved depends on its numbers.
    in_blocks = {each.name for block in blocks_of(problem) for each in block.definitions}
    definitions = tuple(
        each if each.name in in_blocks else Definition(each.name, _lifted(each.expression, literals))
        for each in problem.definitions
        if each.name in read
    )
    rates, sides = ([_lifted(each, literals) for each in part] for part in (rates, sides))
    jumps, costs = ([each and _lifted(each, literals) for each in part] for part in (jumps, costs))

    groups = {
        "state": [each.name for each in problem.states],
        "control": [each.name for each in problem.controls],
        "constant": [problem.parameters[index].name for index in parameters],
        "optimised": [problem.parameters[index].name for index in optimised],
        "named": [each.name for each in definitions],
        "algebraic": [each.name for each in problem.algebraics],
        "known": core.timeline.names if core.timeline else (),
        "literal": map(literal_name, range(len(literals))),
        "clock": (TIME, DURATION),
    }
    places = {name: f"{kind}{index}" for kind, names in groups.items() for index, name in enumerate(names)}
    places |= {name: f"previous {places[control]}" for name, control in core.previous.items()}
    expressions = [*(each.expression for each in definitions), *residuals, *rates, *jumps, *costs, *sides]
    programs = [each.postfix if each else () for each in expressions]
    shapes = (
        (
            len(definitions),
            len(problem.states),
            len(problem.controls),
            len(optimised),
            core.timeline and len(core.timeline.names),
        ),
        [(each.guess, each.min, each.max) for each in problem.algebraics],
        [
            (x.kind, x.relation, x.variable, x.at_end, x.given_at_start, x.gate and places[x.gate], x.hidden)
            for x in limits
        ],
    )
    return Equations(
        definitions=definitions,
        rates=rates,
        jumps=jumps,
        final=costs[0],
        integral=costs[1],
        sides=sides,
        literals=tuple(literals),
        parameters=parameters,
        kinks=kinks_in(*expressions),
        key=";".join([repr(shapes), *(_spelled(program, places) for program in programs)]),
    )


def kinks_in(*expressions: Expression | None) -> int:
    items = (item for each in expressions if each for item in each.postfix)
    return sum(isinstance(item, Apply) and item.operation in KINKS for item in items)


def _spelled(program: Iterable[Instruction], places: dict[str, str]) -> str:
    return " ".join(
        places[x] if isinstance(x, str) else x.operation if isinstance(x, Apply) else repr(x) for x in program
    )


def _lifted(expression: Expression, literals: list[float]) -> Expression:
    """With names for its numbers, which it adds to `literals`. Zeros and simple exponents stay: they shape the code."""
    postfix = list(expression.postfix)
    kept: set[int] = set()
    for end in (index for index, item in enumerate(postfix) if item == _POWER):
        start = operand_start(postfix, end)
        exponent = Expression(tuple(postfix[start:end]), "")
        if not exponent.names and (2 * value_of(exponent, {})).is_integer():
            kept.update(range(start, end))
    for index, item in enumerate(postfix):
        if item and not isinstance(item, (str, Apply)) and index not in kept:
            postfix[index] = literal_name(len(literals))
            literals.append(item)
    return replace(expression, postfix=tuple(postfix))
