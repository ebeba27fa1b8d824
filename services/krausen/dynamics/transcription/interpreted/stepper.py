"""Steps of the grid, with exact first and second derivatives. It is the interpreter's form of `steps.stepper`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.interpreted.explicit import ExplicitSteps
from krausen.dynamics.transcription.interpreted.functions import InterpretedModel
from krausen.dynamics.transcription.interpreted.radau import RadauSteps
from krausen.dynamics.transcription.interpreted.stages import IntegrationMethod, StepBatch, pulled_back
from krausen.dynamics.transcription.schemes import EXPLICIT_RULES, Scheme

# Steps are differentiated in *tiles* whose stages' Jacobians have about this many entries, and so stay in the cache.
_TILE_ENTRIES = 2**18
_FEWEST_IN_TILE = 4


class Linearised(NamedTuple):
    """Each step's next state and, last, its cost. `hessian` is that of the cost plus the costates times that state."""

    end: Floats
    jacobian: Floats
    hessian: Floats


class InterpretedStepper:
    """Takes the same steps again and again, from other variables. `constants` has a row for each member."""

    def __init__(self, model: InterpretedModel, scheme: Scheme, constants: Floats) -> None:
        self._model = model
        self._layout = model.layout
        self._scheme = scheme
        self.constants = constants
        entries = 4 * scheme.substeps * len(constants) * model.layout.size**2
        self._tile = max(_TILE_ENTRIES // entries // _FEWEST_IN_TILE, 1) * _FEWEST_IN_TILE
        self._methods: list[IntegrationMethod] = []

    def advance(self, variables: Floats, progress: Floats) -> Floats:
        """The next states and the costs."""
        end = self._with_passed(variables)
        moved = end[..., len(self._layout.passed) :]
        for tile, method, batch in self._tiles(variables, progress):
            moved[tile] = method.advance(batch)
        if not self._model.jumps.is_zero:
            moved += self._model.jumps.values(variables, progress, self.constants)[0]
        return end

    def linearise(self, variables: Floats, progress: Floats, costates: Floats) -> Linearised:
        model = self._model
        layout = self._layout
        passed = len(layout.passed)
        end = self._with_passed(variables)
        jacobian = np.empty((*end.shape, layout.size))
        jacobian[..., :passed, :] = np.eye(layout.size)[layout.passed]
        hessian = np.zeros((*variables.shape, layout.size))
        for tile, method, batch in self._tiles(variables, progress):
            derivatives = method.differentiate(batch, costates[tile, :, passed:])
            end[tile, :, passed:] = derivatives.end
            jacobian[tile, :, passed:] = derivatives.jacobian
            for stages in derivatives.stages if len(model.rates.hessian) else ():
                curvature = model.rates.curvature(stages.variables, stages.progress, self.constants, stages.weights)
                chained = stages.sensitivity.swapaxes(-1, -2) @ (curvature @ stages.sensitivity)
                hessian[tile] += chained.reshape(-1, *hessian[tile].shape).sum(axis=0)
        if not model.jumps.is_zero:
            jumps, values = model.jumps.with_jacobian(variables, progress, self.constants)
            end[..., passed:] += jumps
            jacobian[..., passed:, :] += model.jumps.jacobian.dense(values)
            hessian += model.jumps.curvature(variables, progress, self.constants, _with_cost(costates[..., passed:]))
        return Linearised(end, jacobian, hessian)

    def gradients(self, variables: Floats, progress: Floats, costates: Floats) -> tuple[Floats, Floats]:
        """Those of the costs plus `costates` times the next states, a row for each member.

        The first is by the parameters, and the second by the model's states at the first step.
        """
        model = self._model
        layout = self._layout
        own = costates[..., len(layout.passed) :]
        weights = _with_cost(own)
        by_parameters = model.jumps.parameter_gradient(variables, progress, self.constants, weights)
        first = model.jumps.jacobian.dense(model.jumps.with_jacobian(variables[:1], progress[:1], self.constants)[1])[0]
        for tile, method, batch in self._tiles(variables, progress):
            derivatives = method.differentiate(batch, own[tile])
            first = first if tile.start else first + derivatives.jacobian[0]
            for each in derivatives.stages:
                by_parameters += model.rates.parameter_gradient(
                    each.variables, each.progress, self.constants, each.weights
                )
        return by_parameters, pulled_back(weights[0], first)[:, layout.first_model_state :]

    def _with_passed(self, variables: Floats) -> Floats:
        layout = self._layout
        end = np.empty((*variables.shape[:-1], layout.state_count + 1))
        end[..., : len(layout.passed)] = variables[..., layout.passed]
        return end

    def _tiles(self, variables: Floats, progress: Floats) -> Iterator[tuple[slice, IntegrationMethod, StepBatch]]:
        layout = self._layout
        substeps = self._scheme.substeps
        lengths = (
            progress[:, 1]
            if layout.known_count
            else np.full(len(progress), self.constants[0, layout.slots.step_length])
        )
        for index, first in enumerate(range(0, len(variables), self._tile)):
            if index == len(self._methods):
                rule = EXPLICIT_RULES.get(self._scheme.method)
                self._methods.append(ExplicitSteps(self._model, rule) if rule else RadauSteps(self._model))
            tile = slice(first, first + self._tile)
            length = lengths[tile, None, None] / substeps
            yield (
                tile,
                self._methods[index],
                StepBatch(variables[tile], progress[tile], self.constants, substeps, length),
            )


def _with_cost(costates: Floats) -> Floats:
    return np.concatenate([costates, np.ones((*costates.shape[:-1], 1))], axis=-1)
