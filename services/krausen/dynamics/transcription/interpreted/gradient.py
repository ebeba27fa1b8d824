"""The Lagrangian's gradient by all the parameters, from one pass of the discrete adjoint over the grid."""

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.interpreted.functions import interpreted_model
from krausen.dynamics.transcription.interpreted.stages import pulled_back
from krausen.dynamics.transcription.interpreted.stepper import InterpretedStepper
from krausen.dynamics.transcription.unstacking import as_one_member, unstacked


@np.errstate(all="ignore")
def lagrangian_gradient(
    grid: Grid, points: Floats, costates: Floats, multipliers: Floats, smoothing: float
) -> tuple[Floats, Floats]:
    """Its derivatives by the lowered problem's parameters, and by the model's first states. All is scaled.

    The arrays have a row for each grid point, and `multipliers` a column for each of the layout's limits.
    """
    stack = grid.layout
    members = unstacked(stack) or as_one_member(stack)
    layout = members.layout
    model = interpreted_model(layout)
    constants = members.constants_of(grid.constants(smoothing))
    controls = len(layout.controls)
    progress = grid.progress
    variables = points[:, members.variables]
    own_costates = (
        costates[1:, members.variables[:, controls:] - len(stack.controls)] * members.variable_shares[controls:]
    )
    stepper = InterpretedStepper(model, grid.scheme, constants)
    by_parameters, by_states = stepper.gradients(variables[:-1], progress[:-1], own_costates)

    own_multipliers = multipliers[:, members.limits] * members.limit_shares
    for limits, rows in ((layout.step_limits, slice(-1)), (layout.end_limits, slice(-1, None))):
        at_end = limits is layout.end_limits
        general = [index for index in limits if layout.limits[index].constraint]
        terms = model.terms(general, at_end=at_end)
        weights = np.full((*variables[rows].shape[:-1], len(general) + 1), float(at_end))
        weights[..., :-1] = -own_multipliers[rows, :, general]
        by_parameters += terms.parameter_gradient(variables[rows], progress[rows], constants, weights)
        if not at_end and weights[0].any():
            jacobian = terms.jacobian.dense(terms.with_jacobian(variables[:1], progress[:1], constants)[1])[0]
            by_states += pulled_back(weights[0], jacobian)[:, layout.first_model_state :]

    places = members.constants[:, layout.slots.parameters], members.variables[:, layout.first_model_state :]
    of_parameters = np.zeros(stack.slots.size)
    of_variables = np.zeros(stack.size)
    np.add.at(of_parameters, places[0], by_parameters)
    np.add.at(of_variables, places[1], by_states)
    return of_parameters[stack.slots.parameters], of_variables[stack.first_model_state :]
