"""The functions of a model, each written once as a function of the kernel's module.

rates       Those of the moving states
jacobian    The non-zeros of their Jacobian
observe     What is recorded
watch       The running limits' misses and their scales. Then how far each guard is beyond its mode, and the
            mode that it asks for
close       The closing limits' misses and their scales, and the objective's final part
event<k>    The states after an event
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce

import casadi as ca

from krausen.codegen.algebra import SparsityPattern
from krausen.codegen.arrays import Array, MemoryStorage, array_at, offset_pointer
from krausen.codegen.builder import FunctionBuilder, ModuleBuilder
from krausen.codegen.formula import Formula, nonzeros
from krausen.codegen.values import VECTOR, Number, Value, convert
from krausen.dynamics.domain_guards import ParametricModel
from krausen.dynamics.ensemble.frame import NO_MISS, Blueprint, Cell, HardLimit
from krausen.dynamics.symbolic import column


class Frames:
    """The frames of `LANES` members, side by side, and the model's functions of them."""

    def __init__(self, code: FunctionBuilder, functions: "MemberFunctions", whole: Array) -> None:
        self.code = code
        self.functions = functions
        self.blueprint = functions.blueprint
        self.whole = whole

    def __getitem__(self, cell: Cell) -> Value:
        return convert(self.code, self.whole[int(cell)], VECTOR)

    def __setitem__(self, cell: Cell, number: Number) -> None:
        self.whole[int(cell)] = number

    def part(self, name: str) -> Array:
        where = self.blueprint.parts[name]
        return self.whole.block(where.start, where.stop - where.start)

    def vector(self, rows: int) -> Array:
        return self.code.local(VECTOR, max(rows, 1))

    def call(self, name: str, target: Array, states: Array, time: Number) -> None:
        """Fill `target` with a function of these states and this time, and of the rest of the frames."""
        self.functions.write(name)
        pointers = ", ".join(str(address_of(each)) for each in (self.whole, states, target))
        self.code.emit("void", f"call void @{name}({pointers}, {convert(self.code, time, VECTOR)})")


def address_of(array: Array) -> Value:
    assert isinstance(array.cells, MemoryStorage)
    return offset_pointer(array.cells.pointer, array.offset * array.cells.spacing)


class MemberFunctions:
    """Writes each function into a module when it is first called for."""

    def __init__(self, module: ModuleBuilder, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        self._module = module
        self._model = ParametricModel(blueprint.problem)

    @property
    def pattern(self) -> SparsityPattern:
        return self._jacobian[0]

    def write(self, name: str) -> None:
        if name in self._module.functions:
            return
        model = self._model
        code = self._module.function(name, "ptr", "ptr", "ptr", VECTOR)
        whole, states, target, time = code.arguments
        frames = Frames(code, self, array_at(whole, VECTOR, self.blueprint.width))
        symbols = [model.states, model.controls, model.parameters, model.sizes, model.time, model.guard_poles]
        given = [frames.part(each).read() for each in ("forcing", "parameters", "sizes")]
        point = array_at(states, VECTOR, model.states.numel()).read()
        formula = Formula(symbols, [column(self._entries(name))])
        (values,) = formula(code, point, *given, [time], [frames[Cell.GUARD_POLES]])
        array_at(target, VECTOR, len(values)).write(values)

    @cached_property
    def _jacobian(self) -> tuple[SparsityPattern, ca.SX]:
        return nonzeros(ca.jacobian(column(self._entries("rates")), self._model.states[: self.blueprint.moving]))

    def _entries(self, name: str) -> list[ca.SX]:
        blueprint = self.blueprint
        states = blueprint.problem.states
        scope = self._model.scope
        match name:
            case "rates":
                return [scope(state.rate) for state in states[: blueprint.moving]]
            case "jacobian":
                return [self._jacobian[1]]
            case "observe":
                return list(map(scope, blueprint.observed))
            case "watch":
                guards = [self._guard(scope(gap), scope.values[mode], *rest) for gap, mode, *rest in blueprint.guards]
                return [*self._misses(blueprint.running), *(x[0] for x in guards), *(x[1] for x in guards)]
            case "close":
                return [*self._misses(blueprint.closing), scope(blueprint.final)]
        changes = dict(blueprint.problem.events[int(name.removeprefix("event"))].changes)
        return [scope(changes[each.name]) if each.name in changes else scope.values[each.name] for each in states]

    def _misses(self, limits: Sequence[HardLimit]) -> list[ca.SX]:
        scope = self._model.scope
        misses = []
        scales = []
        for limit in limits:
            left = scope(limit.constraint.left)
            right = scope(limit.constraint.right)
            gap = left - right
            miss = {"<=": gap, ">=": -gap, "==": ca.fabs(gap)}[limit.constraint.relation]
            scale = reduce(ca.fmax, map(ca.fabs, _summands(gap) if limit.is_against_zero else (left, right)))
            in_force = scope.values[limit.flag] if limit.flag else ca.SX(1)
            misses.append(ca.if_else(in_force, miss, NO_MISS))
            scales.append(ca.if_else(in_force, scale, 0))
        return [*misses, *scales]

    @staticmethod
    def _guard(gap: ca.SX, mode: ca.SX, strict: bool, whole: bool) -> tuple[ca.SX, ca.SX]:
        if whole:
            return ca.fmax(mode - gap, gap - mode - 1), ca.if_else(ca.fabs(gap) < ca.inf, ca.floor(gap), 0)
        return (1 - 2 * mode) * gap, gap > 0 if strict else gap >= 0


def _summands(expression: ca.SX) -> Iterator[ca.SX]:
    """The terms of a sum. They give `a - b <= 0` the scale of `a <= b`."""
    waiting = [expression]
    seen = set()
    while waiting:
        term = waiting.pop()
        if term.element_hash() not in seen:
            seen.add(term.element_hash())
            if any(map(term.is_op, (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG))):
                waiting += [term.dep(index) for index in range(term.n_dep())]
            else:
                yield term
