"""The scaled model: the problem as the solvers see it, symbolic and smooth, on a horizon that runs from 0 to 1.

A limit's *margin* is its scaled `sign * (left - right)`, which must be zero or not negative.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import casadi as ca

from krausen.dynamics.lowering.core import DURATION
from krausen.dynamics.symbolic import Scope, column, smooth_operations
from krausen.dynamics.transcription.equations import literal_name
from krausen.dynamics.transcription.layout import Layout


@dataclass(frozen=True, eq=False)
class ScaledModel:
    """The rates, costs and margins, as expressions of `variables` (the layout's z), `progress` and `constants`.

    `progress` is the time over the duration, followed by the rest of the timeline's row where there is a timeline.
    """

    layout: Layout
    variables: ca.SX
    progress: ca.SX
    constants: ca.SX
    # The rates of the model's states and, last, of the objective's integral.
    rates: ca.SX
    # What a step adds to the same, besides the rates' work.
    jumps: ca.SX
    final_cost: ca.SX
    # One entry for each of the layout's limits: it must be zero, or not negative.
    margins: ca.SX
    # The same limits' two sides, and the two operands of each kink, in the user's units.
    left_sides: ca.SX
    right_sides: ca.SX
    kink_operands: tuple[tuple[ca.SX, ca.SX], ...]

    @property
    def inputs(self) -> list[ca.SX]:
        return [self.variables, self.progress, self.constants]

    @property
    def step_length(self) -> ca.SX:
        return self.progress[1] if self.layout.known_count else self.constants[self.layout.slots.step_length]

    def later(self, elapsed: ca.SX) -> ca.SX:
        """`progress`, this share of the horizon into the step."""
        return column([self.progress[0] + elapsed, *ca.vertsplit(self.progress)[1:]])

    def at_end(self, expressions: ca.SX) -> ca.SX:
        """The expressions at the last grid point, where held copies stand in for the controls."""
        layout = self.layout
        stand_ins = [ca.SX(0)] * len(layout.controls)
        for copy, control in enumerate(layout.held, len(layout.controls)):
            stand_ins[control] = self.variables[copy]
        symbols = column([*(self.variables[index] for index in range(len(stand_ins))), self.progress[0]])
        # A timeline says where it ends, which may be short of the horizon's end.
        end = self.progress[0] if layout.known_count else ca.SX(1)
        return ca.substitute(expressions, symbols, column([*stand_ins, end]))


@lru_cache(maxsize=8)
def scaled_model(layout: Layout, *, with_literals: bool = False) -> ScaledModel:
    """The scaled model of a layout. `with_literals`, it has their values, which lets CasADi share more terms."""
    equations = layout.equations
    problem = replace(layout.problem, definitions=equations.definitions)
    slots = layout.slots
    variables = ca.SX.sym("z", layout.size)
    constants = ca.SX.sym("c", slots.size)
    progress = ca.SX.sym("progress", layout.known_count or 1)
    constant = ca.vertsplit(constants)
    scales = constant[slots.scales]
    unscaled = [variables[index] * scale for index, scale in enumerate(scales)]

    controls = dict(zip(layout.controls, unscaled, strict=False))
    controls.update(zip(layout.pinned, constant[slots.pinned_controls], strict=True))
    duration = constant[slots.duration] if layout.duration is None else unscaled[layout.duration]
    parameters = _parameters(layout, constant[slots.parameters], unscaled, progress, duration)
    literals = map(ca.SX, equations.literals) if with_literals else constant[slots.literals]
    kinks: list[tuple[ca.SX, ca.SX]] = []
    scope = Scope(
        problem,
        column(unscaled[layout.first_model_state :]),
        column(controls[index] for index in sorted(controls)),
        column(parameters),
        constant[slots.origin] + progress[0] * duration,
        smooth_operations(dict(enumerate(constant[slots.kink_widths])), kinks),
        {literal_name(index): literal for index, literal in enumerate(literals)},
    )

    weight = constant[slots.objective_weight]
    state_scales = scales[layout.first_model_state :]
    rates = [scope(rate) * (duration / scale) for rate, scale in zip(equations.rates, state_scales, strict=True)]
    rates.append(scope(equations.integral) * (duration * weight))
    jumps = [scope(jump) / scale for jump, scale in zip(equations.jumps, state_scales, strict=False)]
    jumps.append(scope(equations.jumps[-1]) * weight)
    final_cost = scope(equations.final) * weight

    sides = iter(equations.sides)
    lefts = []
    rights = []
    margins = []
    for limit, limit_weight, offset in zip(
        layout.limits, constant[slots.limit_weights], constant[slots.limit_offsets], strict=True
    ):
        if limit.constraint:
            lefts.append(scope(next(sides)))
            rights.append(scope(next(sides)))
            margins.append(limit.sign * limit_weight * (lefts[-1] - rights[-1]) + offset)
            if limit.gate:
                satisfied = 0.0 if limit.relation == "==" else 1.0
                margins[-1] = ca.if_else(scope.values[limit.gate], margins[-1], satisfied)
        else:
            lefts.append(unscaled[limit.variable])
            rights.append(ca.SX(0))
            margins.append(limit.sign * variables[limit.variable] + offset)
    return ScaledModel(
        layout=layout,
        variables=variables,
        progress=progress,
        constants=constants,
        rates=column(rates),
        jumps=column(jumps),
        final_cost=final_cost,
        margins=column(margins),
        left_sides=column(lefts),
        right_sides=column(rights),
        kink_operands=tuple((scope.resolved(a), scope.resolved(b)) for a, b in kinks),
    )


def _parameters(
    layout: Layout, stated: list[ca.SX], unscaled: list[ca.SX], progress: ca.SX, duration: ca.SX
) -> list[ca.SX]:
    """The symbol of each parameter. Most are constants, and the rest are optimised or stand for something else."""
    core = layout.core
    problem = layout.problem
    copies = {
        problem.controls[layout.controls[control]].name: unscaled[copy]
        for copy, control in enumerate(layout.held, len(layout.controls))
    }
    values = {DURATION: duration, **{name: copies[control] for name, control in core.previous.items()}}
    if core.timeline:
        values.update(zip(core.timeline.names, ca.vertsplit(progress)[2:], strict=True))
    for variable, index in enumerate(layout.optimised, layout.first_optimised):
        values[problem.parameters[index].name] = unscaled[variable]
    values.update(zip((problem.parameters[index].name for index in layout.equations.parameters), stated, strict=True))
    unread = ca.SX(0)
    return [values.get(parameter.name, unread) for parameter in problem.parameters]


def size_probes(model: ScaledModel) -> ca.SX:
    """The quantities whose sizes are measured, in the order in which `rollout.measure_sizes` reads them."""
    layout = model.layout

    def largest_in_each_column(matrix: ca.SX) -> list[ca.SX]:
        columns = (ca.sparsity_cast(x, ca.Sparsity.dense(x.nnz(), 1)) for x in ca.horzsplit(ca.sparsify(matrix)))
        return [ca.norm_inf(ca.vertcat(0, each)) for each in columns]

    running = model.rates[-1] + model.jumps[-1] / model.constants[layout.slots.step_length]
    gaps = (model.left_sides - model.right_sides)[layout.general_limits, 0]
    gradients = ca.jacobian(column([running, model.final_cost, gaps]), model.variables).T
    effects = ca.jacobian(model.rates[:-1, 0], model.variables[: len(layout.controls), 0])
    return column(
        [
            *largest_in_each_column(gradients),
            *(operand for operands in model.kink_operands for operand in operands),
            *(largest_in_each_column(effects) if layout.controls else ()),
        ]
    )
