"""Steps by Euler's method or the classical RK4, with forward sensitivities and the discrete adjoint."""

import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.transcription.interpreted.functions import InterpretedModel
from krausen.dynamics.transcription.interpreted.stages import (
    Derivatives,
    StepBatch,
    WeightedStages,
    at_start,
    initial_jacobian,
    pulled_back,
)
from krausen.dynamics.transcription.schemes import ExplicitRule


class ExplicitSteps:
    """An `IntegrationMethod`."""

    def __init__(self, model: InterpretedModel, rule: ExplicitRule) -> None:
        self._rates = model.rates
        self._fixed = model.layout.first_model_state
        self._rule = rule

    def advance(self, batch: StepBatch) -> Floats:
        fixed = self._fixed
        length = batch.substep_length
        end = at_start(batch, fixed)
        stage = batch.variables.copy()
        for substep in range(batch.substeps):
            origin = end[..., :-1]
            rates = np.zeros_like(end)
            for node, weight in zip(self._rule.nodes, self._rule.weights, strict=True):
                stage[..., fixed:] = origin + node * length * rates[..., :-1]
                (rates,) = self._rates.values(stage, batch.later(substep + node), batch.constants)
                end = end + weight * length * rates
        return end

    def differentiate(self, batch: StepBatch, costates: Floats) -> Derivatives:
        fixed = self._fixed
        rule = self._rule
        length = batch.substep_length
        *shape, size = batch.variables.shape
        count = batch.substeps * len(rule.nodes)
        variables = np.empty((count, *shape, size))
        variables[:] = batch.variables
        sensitivities = np.empty((count, *shape, size, size))
        sensitivities[..., :fixed, :] = np.eye(fixed, size)
        progress = []
        # Those of the rates, times the substep's length.
        jacobians = []
        end = at_start(batch, fixed)
        jacobian = initial_jacobian(batch, fixed)
        for first in range(0, count, len(rule.nodes)):
            variables[first, ..., fixed:] = end[..., :-1]
            sensitivities[first, ..., fixed:, :] = jacobian[..., :-1, :]
            for index, weight in enumerate(rule.weights):
                stage = first + index
                progress.append(batch.later(first // len(rule.nodes) + rule.nodes[index]))
                rates, values = self._rates.with_jacobian(variables[stage], progress[-1], batch.constants)
                rates *= length
                jacobians.append(self._rates.jacobian.dense(values * length))
                change = jacobians[-1] @ sensitivities[stage] if stage else jacobians[-1]
                end += weight * rates
                jacobian += weight * change
                for node in rule.nodes[index + 1 : index + 2]:
                    variables[stage + 1, ..., fixed:] = variables[first, ..., fixed:] + node * rates[..., :-1]
                    following = sensitivities[stage + 1, ..., fixed:, :]
                    np.multiply(change[..., :-1, :], node, out=following)
                    following += sensitivities[first, ..., fixed:, :]
        weights = self._weights(jacobians, costates) * length
        stacked = (
            each.reshape(-1, *each.shape[2:]) for each in (variables, np.array(progress), weights, sensitivities)
        )
        return Derivatives(end, jacobian, [WeightedStages(*stacked)])

    def _weights(self, jacobians: list[Floats], costates: Floats) -> Floats:
        """Each stage's, per unit of the substep's length."""
        rule = self._rule
        adjoint = np.concatenate([costates, np.ones((*costates.shape[:-1], 1))], axis=-1)
        weights = np.empty((len(jacobians), *adjoint.shape))
        for first in reversed(range(0, len(jacobians), len(rule.nodes))):
            stages = slice(first, first + len(rule.nodes))
            weights[stages] = np.multiply.outer(rule.weights, adjoint)
            for index in reversed(range(len(rule.nodes))):
                if first + index:
                    gradient = pulled_back(weights[first + index], jacobians[first + index])[..., self._fixed :]
                    adjoint[..., :-1] += gradient
                    if index:
                        weights[first + index - 1, ..., :-1] += rule.nodes[index] * gradient
        return weights
