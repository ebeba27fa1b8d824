"""Monitors a simulated run for violations of its state bounds and constraints."""

import math
from dataclasses import dataclass
from typing import Literal

import casadi as ca
import numpy as np

from krausen.base.typing import Floats
from krausen.dynamics.breakpoints import has_meaningful_size
from krausen.dynamics.domain_guards import GuardedModel
from krausen.dynamics.rate_error import RateError, explain
from krausen.dynamics.simulation.peak_rules import LEAST_SIDE, size_against_zero
from krausen.dynamics.symbolic import column, evaluate_into
from krausen.problem.expressions.expression import Constraint, Relation
from krausen.problem.model import Problem, bounds_of

Kind = Literal["state", "path", "final"]

# A relative violation above this deserves a warning.
WARNING_THRESHOLD = 1e-4
# One below this is the integrator's own error.
_NOISE = 1e-8


@dataclass(frozen=True)
class Violation:
    """A broken limit at its worst: at `time` its left side was `reached`, which is `miss` too far.

    `relative` is the miss over the size of the quantities involved. `at_grid_points` is False when the limit holds
    at the grid points, and is broken only between them. `scenario` names the one in which it is broken.
    """

    constraint: str
    kind: Kind
    time: float
    reached: float
    miss: float
    relative: float
    at_grid_points: bool
    scenario: str | None = None


@dataclass
class _WorstViolation:
    """The largest violation of one limit so far, that at a grid point, and the point at which the first happened."""

    amount: float = 0.0
    on_grid: float = 0.0
    time: float = 0.0
    sides: tuple[float, float] = (0.0, 0.0)
    states: Floats | None = None
    controls: Floats | None = None


class ViolationMonitor:
    """Keeps the worst violation of each limit of one kind, over all the points that it observes.

    `penalty` is what the soft ones have cost so far.
    """

    def __init__(self, problem: Problem, model: GuardedModel, kind: Kind) -> None:
        self._problem = problem
        self._model = model
        self._kind = kind
        self.penalty = 0.0
        self.limits = {
            "state": _state_bounds(problem),
            "path": problem.path_constraints,
            "final": problem.final_constraints,
        }[kind]
        self._worst = [_WorstViolation() for _ in self.limits]
        self._control_sizes = np.zeros(len(problem.controls))
        sides = [side for limit in self.limits for side in (limit.left, limit.right)]
        self._sides = model.cached_function(kind, lambda: model.function(column(map(model.scope, sides))))

    @property
    def max_violation(self) -> float:
        """The largest violation of a hard limit."""
        pairs = zip(self.limits, self._worst, strict=True)
        return max((worst.amount for limit, worst in pairs if limit.penalty is None), default=0.0)

    def sides(self, time: Floats, states: Floats, controls: Floats, sizes: Floats) -> Floats:
        """The left and the right side of each limit, at one point a row."""
        count = len(time)
        sides = np.empty((count, len(self.limits), 2))
        evaluate_into(self._sides.map(count), [states, controls, time, np.tile(sizes, count)], [sides])
        if not np.isfinite(sides).all():
            row, index, side = np.argwhere(~np.isfinite(sides))[0]
            raise self._not_finite(self.limits[index], side, float(time[row]), states[row], controls[row])
        return sides

    def observe(
        self, time: Floats, states: Floats, controls: Floats, sizes: Floats, *, weights: Floats | None = None
    ) -> None:
        """Take in one point a row. Grid points come with `weights`, by which their penalties are multiplied."""
        if not self.limits or not len(time):
            return
        self._control_sizes = np.maximum(self._control_sizes, np.abs(controls).max(axis=0))
        sides = self.sides(time, states, controls, sizes)
        for index, (limit, worst) in enumerate(zip(self.limits, self._worst, strict=True)):
            amounts = violation_of(sides[:, index, 0] - sides[:, index, 1], limit.relation)
            row = amounts.argmax()
            amount = float(amounts[row])
            if weights is not None:
                worst.on_grid = max(worst.on_grid, amount)
                if limit.penalty is not None:
                    broken = np.maximum(amounts, 0.0)
                    self.penalty += limit.penalty * float(weights @ (broken + broken**2 / 2))
            if amount > worst.amount:
                worst.amount = amount
                worst.time = float(time[row])
                worst.sides = tuple(sides[row, index].tolist())
                worst.states = states[row].copy()
                worst.controls = controls[row].copy()

    def violations(self, sizes: Floats, *, soft: bool) -> list[Violation]:
        found = []
        for limit, worst in zip(self.limits, self._worst, strict=True):
            if not worst.amount or soft != (limit.penalty is not None):
                continue
            size = self._size(limit, worst, sizes)
            if worst.amount > _NOISE * size:
                at_grid = worst.on_grid > min(WARNING_THRESHOLD * size, worst.amount / 2)
                violation = Violation(
                    constraint=limit.text,
                    kind=self._kind,
                    time=worst.time,
                    reached=worst.sides[0],
                    miss=worst.amount,
                    relative=worst.amount / size,
                    at_grid_points=at_grid,
                )
                found.append(violation)
        return found

    def least_size(self, index: int, sizes: Floats) -> float:
        """The size against which a broken limit's miss is measured, where its own sides are smaller than that."""
        worst = self._worst[index]
        if not worst.amount:
            return math.inf
        limit = self.limits[index]
        size = self._size(limit, worst, sizes)
        if 0.0 not in worst.sides:
            return LEAST_SIDE * size
        assert worst.states is not None and worst.controls is not None
        terms = self._largest_term(limit, worst, sizes, np.concatenate([worst.states, worst.controls]))
        at_rest = np.empty((len(self.limits), 2))
        evaluate_into(self._sides, [0 * worst.states, worst.controls, np.array([worst.time]), sizes], [at_rest])
        constant = float(np.nan_to_num(np.abs(at_rest[index]), posinf=0).max())
        return size_against_zero(worst.amount, term=terms, constant=constant, largest=size)

    def _size(self, limit: Constraint, worst: _WorstViolation, sizes: Floats) -> float:
        """The size of a limit's sides or of the terms in them, so that `a - b <= 0` is judged like `a <= b`."""
        assert worst.states is not None and worst.controls is not None
        # Zero has no size of its own, so against zero a variable counts with the largest value that it had.
        at_zero = 0.0 in worst.sides
        magnitudes = np.concatenate([sizes, self._control_sizes] if at_zero else [worst.states, worst.controls])
        return max(*map(abs, worst.sides), self._largest_term(limit, worst, sizes, magnitudes))

    def _largest_term(self, limit: Constraint, worst: _WorstViolation, sizes: Floats, magnitudes: Floats) -> float:
        """The largest of a limit's derivatives at its worst point, each times the magnitude of its variable."""
        assert worst.states is not None and worst.controls is not None
        model = self._model
        gap = model.scope(limit.left) - model.scope(limit.right)
        derivatives = np.empty(len(worst.states) + len(worst.controls))
        gradient = model.function(ca.gradient(gap, ca.vertcat(model.states, model.controls)))
        evaluate_into(gradient, [worst.states, worst.controls, np.array([worst.time]), sizes], [derivatives])
        derivatives[len(worst.states) :] *= [has_meaningful_size(control) for control in self._problem.controls]
        with np.errstate(all="ignore"):
            terms = np.abs(derivatives * magnitudes)
        return float(terms[np.isfinite(terms)].max(initial=0.0))

    def _not_finite(self, limit: Constraint, side: int, time: float, states: Floats, controls: Floats) -> RateError:
        label = f"a side of the {self._kind} constraint `{limit.text}`"
        expression = limit.left if side == 0 else limit.right
        error = explain(self._problem, [(label, expression)], time, states, controls)
        return error or RateError(f"{label} is not finite", time=time, origin=self._problem.origin)


def describe_violation(violation: Violation, time_unit: str) -> str:
    """A violation as a sentence for a person."""
    name = {"state": "The bound", "path": "The path constraint", "final": "The final constraint"}[violation.kind]
    where = "" if violation.at_grid_points else " between grid points"
    if violation.scenario is not None:
        where += f" in the scenario `{violation.scenario}`"
    return (
        f"{name} `{violation.constraint}` is broken{where}, by {violation.miss:.3g}: "
        f"it reaches {violation.reached:.6g} at t = {violation.time:.6g} {time_unit}."
    )


def violation_of(gap: Floats, relation: Relation) -> Floats:
    """How far `left - right` is on the wrong side. It is negative where an inequality holds with room to spare."""
    if relation == "==":
        return np.abs(gap)
    return gap if relation == "<=" else -gap


def _state_bounds(problem: Problem) -> tuple[Constraint, ...]:
    return tuple(bound for state in problem.states for bound in bounds_of(state))
