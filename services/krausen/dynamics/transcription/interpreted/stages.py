"""What the integration methods share: the points at which a step evaluates the rates, and the chain rule."""

from typing import NamedTuple, Protocol

import numpy as np

from krausen.base.typing import Floats


class StepBatch(NamedTuple):
    """Steps that are taken side by side. `progress` has a row for each point, and `constants` one for each member."""

    variables: Floats
    progress: Floats
    constants: Floats
    substeps: int
    # Of the shape (points, 1, 1).
    substep_length: Floats

    def is_same(self, other: "StepBatch") -> bool:
        return all(np.array_equal(one, two) for one, two in zip(self[:3], other[:3], strict=True))

    def later(self, substeps: float) -> Floats:
        """The progress this many substeps on."""
        progress = self.progress.copy()
        progress[:, 0] += substeps * self.substep_length[:, 0, 0]
        return progress


class WeightedStages(NamedTuple):
    """Stages of every step, one after the other along the first axis.

    Their rates enter the step's Lagrangian with these `weights`. `sensitivity` is the Jacobian of a stage's variables
    by the step's.
    """

    variables: Floats
    progress: Floats
    weights: Floats
    sensitivity: Floats


class Derivatives(NamedTuple):
    """The model's states and the cost at the end of each step, their Jacobian, and the stages that led there."""

    end: Floats
    jacobian: Floats
    stages: list[WeightedStages]


class IntegrationMethod(Protocol):
    """Takes steps. It may keep what it found, to start from on the next call."""

    def advance(self, batch: StepBatch) -> Floats:
        """The model's states and the cost at the end."""

    def differentiate(self, batch: StepBatch, costates: Floats) -> Derivatives:
        """The Lagrangian is the cost plus `costates` times the end states."""


def at_start(batch: StepBatch, fixed: int) -> Floats:
    """The model's states where the steps start, and no cost."""
    variables = batch.variables
    return np.concatenate([variables[..., fixed:], np.zeros((*variables.shape[:-1], 1))], axis=-1)


def initial_jacobian(batch: StepBatch, fixed: int) -> Floats:
    """The Jacobian of `at_start`."""
    *shape, size = batch.variables.shape
    jacobian = np.empty((*shape, size - fixed + 1, size))
    jacobian[:] = np.eye(size - fixed + 1, size, fixed)
    return jacobian


def pulled_back(weights: Floats, matrices: Floats) -> Floats:
    """Each row vector times its matrix."""
    product: Floats = (weights[..., None, :] @ matrices)[..., 0, :]
    return product
