"""A problem's functions for the adaptive integrators, with guards at the edges of their domains and at their poles.

A substrate that runs out lands a hair below zero, where sqrt(s) has no value. Within `SLACK` of the edge the
operations here take the value at the edge. Further out they are NaN as usual, so a broken model still shows.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache

import casadi as ca
import numpy as np

from krausen.dynamics.symbolic import OPERATIONS, Scope, column
from krausen.problem.model import Problem

# How far a state may overshoot an edge, as a share of the largest value that it has had.
SLACK = 1e-8
# exp of this is still finite when it is squared.
_LARGEST_EXPONENT = 300.0


class GuardedModel:
    """The symbols of one problem, and its expressions with guards. `sizes` stands for each state's largest magnitude.

    With a tiny K, s/(K + s) is flat on both sides of its pole, so a step can pass over it unnoticed and go on eating
    substrate that is not there. `guard_poles` makes such a quotient NaN beyond the pole, which forces a shorter step.
    """

    def __init__(self, problem: Problem, *, guard_poles: bool, parameters: ca.SX | None = None) -> None:
        self.states = ca.SX.sym("states", len(problem.states))
        self.controls = ca.SX.sym("controls", len(problem.controls))
        self.time = ca.SX.sym("time")
        self.sizes = ca.SX.sym("sizes", len(problem.states))
        self._initial = column(ca.SX(state.initial) for state in problem.states)
        if parameters is None:
            parameters = column(ca.SX(parameter.value) for parameter in problem.parameters)
        operations: dict[str, Callable[..., ca.SX]] = {
            **OPERATIONS,
            "sqrt": self._sqrt,
            "exp": self._exp,
            "log": self._log,
            "^": self._power,
        }
        self.has_pole_guards = False
        self._built: dict[Hashable, ca.Function] = {}
        if guard_poles:
            operations["/"] = self._guarded_quotient
        self.scope = Scope(problem, self.states, self.controls, parameters, self.time, operations)

    def function(self, *outputs: ca.SX) -> ca.Function:
        """A function of (states, controls, time, sizes)."""
        inputs = [self.states, self.controls, self.time, self.sizes]
        return ca.Function("model", inputs, [ca.densify(output) for output in outputs])

    def cached_function(self, key: Hashable, build: Callable[[], ca.Function]) -> ca.Function:
        """The function known as `key`, built on first use. Building takes longer than a short run."""
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def _guarded_quotient(self, numerator: ca.SX, denominator: ca.SX) -> ca.SX:
        if denominator.is_op(ca.OP_ADD) and ca.depends_on(denominator, self.states):
            self.has_pole_guards = True
            return numerator / denominator + ca.if_else(denominator < 0, np.nan, 0)
        quotient: ca.SX = OPERATIONS["/"](numerator, denominator)
        return quotient

    def _near_edge(self, operand: ca.SX) -> ca.SX:
        """Whether it is zero, or negative by no more than the slack in the states explains."""
        reach = SLACK * ca.mtimes(ca.fabs(ca.jacobian(operand, self.states)), self.sizes)
        return ca.logic_and(operand <= 0, ca.densify(operand + reach) >= 0)

    def _sqrt(self, operand: ca.SX) -> ca.SX:
        edge = self._near_edge(operand)
        # The inner choice keeps the infinite slope at zero out of the Jacobian.
        return ca.if_else(edge, 0, ca.sqrt(ca.if_else(edge, 1, operand)))

    def _exp(self, operand: ca.SX) -> ca.SX:
        return ca.exp(operand)

    def _log(self, operand: ca.SX) -> ca.SX:
        # What began positive reaches zero only by underflow. What was zero all along has no logarithm.
        floor = 1e-300 * (ca.substitute(operand, self.states, self._initial) > 0)
        return ca.log(ca.if_else(self._near_edge(operand), floor - operand, operand))

    def _power(self, base: ca.SX, exponent: ca.SX) -> ca.SX:
        if base.is_constant() or (exponent.is_constant() and float(exponent).is_integer()):
            return base**exponent
        edge = ca.logic_and(self._near_edge(base), exponent > 0)
        return ca.if_else(edge, 0, ca.if_else(edge, 1, base) ** exponent)


class ParametricModel(GuardedModel):
    """A guarded model whose code serves any parameters and initial values, with the guards on poles on or off."""

    def __init__(self, problem: Problem) -> None:
        self.parameters = ca.SX.sym("parameters", len(problem.parameters))
        self.guard_poles = ca.SX.sym("guard_poles")
        super().__init__(problem, guard_poles=True, parameters=self.parameters)

    def _guarded_quotient(self, numerator: ca.SX, denominator: ca.SX) -> ca.SX:
        if denominator.is_op(ca.OP_ADD) and ca.depends_on(denominator, self.states):
            return numerator / denominator + ca.if_else(self.guard_poles * denominator < 0, np.nan, 0)
        return numerator / denominator

    def _exp(self, operand: ca.SX) -> ca.SX:
        # Far from the edge of 1/(1 + exp(k*(T - t))), an overflow leaves its value at 0 but makes its derivatives NaN.
        if ca.depends_on(operand, self.time):
            operand = ca.if_else(operand > _LARGEST_EXPONENT, _LARGEST_EXPONENT, operand)
        return ca.exp(operand)

    def _log(self, operand: ca.SX) -> ca.SX:
        return ca.log(ca.if_else(ca.logic_and(self._near_edge(operand), operand < 0), -operand, operand))


@lru_cache(maxsize=4)
def guarded_model(problem: Problem, *, guard_poles: bool) -> GuardedModel:
    """A problem's `GuardedModel`, which recent calls share along with the functions that it has built."""
    return GuardedModel(problem, guard_poles=guard_poles)
