"""The kernel `rollout`: a closed-loop simulation of the Newton step, as in the forward pass of iterative LQR.

The controls follow the sweep's feedback law, and the states obey the model and not its linearisation.
"""

from krausen.codegen.values import SCALAR, VECTOR, Number, compare, convert, lanes_of, maximum, minimum
from krausen.optimize.slices.kernels.frame import Kernel
from krausen.optimize.slices.kernels.interface import CONTROLS_TO_BOUNDARY
from krausen.optimize.slices.kernels.newton_step import measure_step, riccati_for
from krausen.optimize.slices.kernels.sections import PointFields


def write_rollout(kernel: Kernel) -> None:
    """Simulate `length` of the step under the sweep's feedback, and store the move divided by `length` as the step."""
    riccati = riccati_for(kernel.layout)(kernel)
    code = kernel.code
    algebra = riccati.algebra
    layout = kernel.layout
    stepper = kernel.steps.stepper
    assert stepper is not None
    controls = len(layout.controls)
    states = layout.state_count
    barrier, length = kernel.inputs(2)
    everywhere = compare("eq", convert(code, 0.0, VECTOR), 0.0)
    state = algebra.copy(code.local(SCALAR, states), kernel.exchanged(kernel.parts.start_state))
    for index in code.loop(0, kernel.count):
        point, following = (kernel.steps.point(kernel.step_table, at) for at in (index, index + 1))
        algebra.copy(point.step, riccati.step_from(index, state))
        _keep_controls_inside(kernel, point, length)
        moved = zip(point.variables.read(), point.step.read(), strict=True)
        variables: list[Number] = [convert(code, value + length * step, VECTOR) for value, step in moved]
        interval = stepper.interval(
            variables, kernel.progress(point, index + kernel.first), kernel.constants, everywhere, kernel.tape
        )
        for row, reached in enumerate(stepper.advance(code, interval)[0]):
            # As along the straight step, the defect shrinks by the fraction `length`.
            target = lanes_of(convert(code, reached, VECTOR))[0] - (1 - length) * point.defect[row]
            state[row] = (target - following.variables[controls + row]) / length
    algebra.copy(kernel.steps.point(kernel.step_table, kernel.count).step.block(controls, states), state)
    algebra.copy(kernel.end.point(kernel.end_table, 0).step.block(controls, states), state)
    algebra.copy(kernel.exchanged(kernel.parts.end_state), state)
    measure_step(kernel, barrier)


def _keep_controls_inside(kernel: Kernel, point: PointFields, length: Number) -> None:
    for index, row in enumerate(kernel.steps.rows):
        limit = kernel.layout.limits[row.limit]
        if limit.kind == "control":
            furthest = -limit.sign * CONTROLS_TO_BOUNDARY * point.slacks[index] / length
            clip = maximum if limit.sign > 0 else minimum
            point.step[limit.variable] = clip(furthest, point.step[limit.variable])
