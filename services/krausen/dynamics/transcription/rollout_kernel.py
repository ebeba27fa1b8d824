"""Writes the kernel behind `rollout`. It walks the grid once, with a trajectory in each lane, in one `RolloutMode`."""

import math

from krausen.codegen import LANES
from krausen.codegen.arrays import Arena, array_at, offset_pointer
from krausen.codegen.builder import ModuleBuilder
from krausen.codegen.cache import Sizes
from krausen.codegen.formula import Formula
from krausen.codegen.values import INTEGER, SCALAR, VECTOR, Number, absolute, compare, convert, maximum, minimum, select
from krausen.dynamics.transcription.layout import Layout
from krausen.dynamics.transcription.rollout_modes import FINITE, STEEPEST, RolloutMode
from krausen.dynamics.transcription.scaled import scaled_model, size_probes
from krausen.dynamics.transcription.schemes import Scheme
from krausen.dynamics.transcription.steps.stepper import GridStepper


def write_rollout(layout: Layout, scheme: Scheme) -> tuple[str, Sizes]:
    """The kernel's IR and sizes. Its `summary` gets the cost, the first failed step, the violations and the probes."""
    model = scaled_model(layout)
    stepper = GridStepper(model, scheme)
    margins = Formula(model.inputs, [model.margins])
    final_cost = Formula(model.inputs, [model.final_cost])
    probed = size_probes(model)
    probes = Formula(model.inputs, [probed])
    controls = len(layout.controls)
    slots = layout.slots
    general = [row for row, limit in enumerate(layout.limits) if limit.constraint]

    module = ModuleBuilder()
    code = module.function("rollout", *["ptr"] * 8, INTEGER, INTEGER)
    _, tape, shared, parameters, timeline, multipliers, points, summary, steps, mode = code.arguments
    measuring, in_lagrangian, clipping = (
        compare("eq", mode, int(each))
        for each in (RolloutMode.MEASURE_SIZES, RolloutMode.LAGRANGIAN, RolloutMode.CLIPPED)
    )
    constants = array_at(shared, SCALAR, slots.size).read()
    constants[slots.parameters] = array_at(parameters, VECTOR, len(layout.equations.parameters)).read()
    outputs = Arena(summary, VECTOR)
    cost = outputs.take(1)
    failed_at = outputs.take(1)
    violations = outputs.take(len(layout.limits))
    largest, mean, last = (outputs.take(probed.numel()) for _ in range(3))
    everywhere = compare("eq", convert(code, 0.0, VECTOR), 0.0)
    failed_at[0] = math.inf

    for index in code.loop(0, steps + 1):
        point = array_at(offset_pointer(points, index * (layout.size * LANES)), VECTOR, layout.size)
        multiplier_row = array_at(offset_pointer(multipliers, index * (layout.state_count + len(general))), SCALAR, 0)
        known = array_at(offset_pointer(timeline, index * layout.known_count), SCALAR, layout.known_count).read()
        progress = known or [index * constants[slots.step_length]]
        (unclipped,) = margins(code, point.read(), progress, constants)
        for row, (limit, margin) in enumerate(zip(layout.limits, unclipped, strict=True)):
            violation = maximum(absolute(margin) if limit.relation == "==" else -margin, 0.0)
            violations[row] = maximum(
                violation if limit.at_steps else select(index < steps, 0.0, violation), violations[row]
            )
            if limit.kind == "state":
                point[limit.variable] += limit.sign * select(clipping, violation, 0.0)
        variables = point.read()
        with code.when(in_lagrangian):
            for column_index, row in enumerate(general, layout.state_count):
                # A limit that is not in force here has no multiplier, and may have no value.
                multiplier = multiplier_row[column_index]
                cost[0] -= select(compare("eq", multiplier, 0.0), 0.0, multiplier * unclipped[row])
        with code.when(measuring):
            for row, probe in enumerate(probes(code, variables, progress, constants)[0]):
                size: Number = select(convert(code, absolute(probe), VECTOR) < STEEPEST, absolute(probe), 0.0)
                largest[row] = maximum(size, largest[row])
                last[row] = size
                mean[row] += size * constants[slots.step_length]
        with code.when((index < steps) & (mode < int(RolloutMode.MEASURE_SIZES))):
            states, step_cost = stepper.advance(
                code, stepper.interval(variables, progress, constants, everywhere, tape)
            )
            finite = convert(code, sum(map(absolute, [*states, step_cost])), VECTOR) < FINITE
            failed_at[0] = select(finite, failed_at[0], minimum(failed_at[0], convert(code, index, SCALAR)))
            cost[0] += select(finite, step_cost, 0.0)
            following = point.block(layout.size + controls, layout.state_count)
            with code.when(in_lagrangian):
                cost[0] += sum(multiplier_row[row] * (state - following[row]) for row, state in enumerate(states))
            with code.when(mode < int(RolloutMode.LAGRANGIAN)):
                following.write(
                    select(finite, state, old) for state, old in zip(states, variables[controls:], strict=True)
                )
        with code.when(compare("eq", index, steps)):
            cost[0] += final_cost(code, variables, progress, constants)[0][0]
    return str(module), {"scratch": module.scratch_size, "tape": stepper.tape_size}
