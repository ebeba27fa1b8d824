"""The steps of many members by one member's compiled code, with dense derivatives as the interpreter gives them."""

from collections.abc import Sequence

import numpy as np

from krausen.base.typing import Floats
from krausen.codegen import LANES
from krausen.codegen.algebra import Algebra
from krausen.codegen.arrays import array_at, offset_pointer
from krausen.codegen.builder import FunctionBuilder, ModuleBuilder
from krausen.codegen.cache import Sizes, compiled
from krausen.codegen.values import INTEGER, SCALAR, VECTOR, Number, Value, compare, convert, from_lanes, minimum
from krausen.dynamics.transcription.interpreted.stepper import Linearised
from krausen.dynamics.transcription.layout import Layout
from krausen.dynamics.transcription.scaled import scaled_model
from krausen.dynamics.transcription.schemes import Scheme
from krausen.dynamics.transcription.steps.stepper import GridStepper

_NOTHING = np.empty(0)
_POINTERS = 9


class CompiledMemberSteps:
    """It stands in for an `InterpretedStepper`."""

    def __init__(self, layout: Layout, scheme: Scheme, constants: Floats) -> None:
        self._layout = layout
        self.constants = constants
        self._code = compiled(f"members {scheme.key} {layout.key}", lambda: _write_kernels(layout, scheme))
        self._work = np.empty(self._code.sizes["scratch"]), np.empty(self._code.sizes["tape"] * scheme.substeps)

    def advance(self, variables: Floats, progress: Floats) -> Floats:
        end = np.empty((*variables.shape[:-1], self._layout.state_count + 1))
        self._call("advance", [variables, progress, _NOTHING], [end, _NOTHING, _NOTHING])
        return end

    def linearise(self, variables: Floats, progress: Floats, costates: Floats) -> Linearised:
        end = np.empty((*variables.shape[:-1], self._layout.state_count + 1))
        found = Linearised(end, *(np.zeros((*each.shape, self._layout.size)) for each in (end, variables)))
        self._call("linearise", [variables, progress, costates], list(found))
        return found

    def _call(self, name: str, inputs: list[Floats], outputs: list[Floats]) -> None:
        memory = *self._work, *map(np.ascontiguousarray, (self.constants, *inputs)), *outputs
        function = self._code.library.function(name, _POINTERS, 2)
        function(*(each.ctypes.data for each in memory), *inputs[0].shape[:2])


def _write_kernels(layout: Layout, scheme: Scheme) -> tuple[str, Sizes]:
    stepper = GridStepper(scaled_model(layout), scheme)
    module = ModuleBuilder()
    for name in ("advance", "linearise"):
        code = module.function(name, *["ptr"] * _POINTERS, INTEGER, INTEGER)
        _write_kernel(code, layout, stepper, derivatives=name == "linearise")
    return str(module), {"scratch": module.scratch_size, "tape": stepper.tape_size}


def _write_kernel(code: FunctionBuilder, layout: Layout, stepper: GridStepper, *, derivatives: bool) -> None:
    """Each lane takes another step of one member. Those past the last step repeat it."""
    _, tape, all_constants, variables, progress, costates, end, jacobian, hessian, points, members = code.arguments
    looped = Algebra(code, SCALAR, unrolled=False)
    size = layout.size
    states = layout.state_count
    patterns = stepper.derivatives
    everywhere = compare("eq", convert(code, 0.0, VECTOR), 0.0)
    for member in code.loop(0, members):
        constants = array_at(
            offset_pointer(all_constants, member * layout.slots.size), SCALAR, layout.slots.size
        ).read()
        for block in code.loop(0, (points + (LANES - 1)) / LANES):
            point_of = [minimum(block * LANES + lane, points - 1) for lane in range(LANES)]
            row_of = [point * members + member for point in point_of]
            inputs = stepper.interval(
                _gathered(code, variables, row_of, size),
                _gathered(code, progress, point_of, layout.known_count or 1),
                constants,
                everywhere,
                tape,
            )
            first, second = (code.local(SCALAR, max(len(pattern), 1), LANES) for pattern in patterns)
            if derivatives:
                values = (each.in_vectors.block(0, len(x)) for each, x in zip((first, second), patterns, strict=True))
                reached, cost = stepper.linearise(code, inputs, _gathered(code, costates, row_of, states), *values)
            else:
                reached, cost = stepper.advance(code, inputs)
            ends = code.local(SCALAR, states + 1, LANES)
            ends.in_vectors.write([*reached, cost])
            for lane in code.loop(0, LANES):
                row = minimum(block * LANES + lane, points - 1) * members + member
                looped.copy(array_at(offset_pointer(end, row * (states + 1)), SCALAR, states + 1), ends.column(lane))
                if derivatives:
                    dense = array_at(offset_pointer(jacobian, row * ((states + 1) * size)), SCALAR, states + 1, size)
                    for slot, down, across in looped.entries(patterns.jacobian):
                        dense[down, across] = first[slot, lane]
                    dense = array_at(offset_pointer(hessian, row * size**2), SCALAR, size, size)
                    for slot, down, across in looped.entries(patterns.hessian):
                        dense[down, across] = dense[across, down] = second[slot, lane]


def _gathered(code: FunctionBuilder, table: Value, rows: Sequence[Number], width: int) -> list[Number]:
    """The entries of some rows of a table, with a row in each lane."""
    lanes = [array_at(offset_pointer(table, row * width), SCALAR, width).read() for row in rows]
    return [from_lanes(code, list(entries)) for entries in zip(*lanes, strict=True)]
