"""A problem as an ensemble runs it: lowered to a hybrid automaton, even if it is plain, and compiled.

The implicit method is compiled only once a member turns out stiff.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from krausen.base.typing import Floats
from krausen.codegen.cache import CompiledCode, Sizes, compiled
from krausen.dynamics.breakpoints import with_inputs_as_controls, with_limited_clock
from krausen.dynamics.ensemble.frame import Blueprint, HardLimit
from krausen.dynamics.lowering.conserved import without_amounts
from krausen.dynamics.recipes.automaton import automaton_of, within
from krausen.dynamics.time_terms import TimeTerms
from krausen.problem.expressions.expression import Constraint, Expression
from krausen.problem.expressions.terms import apply, product, term, total
from krausen.problem.model import Problem, State, bounds_of

Members = NDArray[np.intp]

# About what one step of one member takes, for each number, name and operation in its equations.
_SECONDS_A_TERM = 1e-9
_INTEGRAL = "the objective's integral"


class EnsembleModel:
    """A compiled model. The values of parameters, initial states, times and controls are not in its code."""

    def __init__(self, problem: Problem) -> None:
        self.automaton = automaton = automaton_of(problem)
        # With the amounts as states, and the inputs still as tables.
        self.plain = plain = without_amounts(automaton.problem)
        goal = plain.objective
        self.first_mode = len(plain.parameters) - len(automaton.modes)
        # The guards that only a run can place.
        self.sampled = [index for index, guard in enumerate(automaton.guards) if not guard.timer]
        self.names = [each.name for kind in (problem.states, problem.algebraics, problem.definitions) for each in kind]

        phased = [(each, stage.flag) for stage in automaton.stages for each in stage.constraints]
        watched = (*plain.path_constraints, *(within(flag, each) for each, flag in phased))
        # A condition such as `abs(t - 5) < 0.01` may hold only around a corner.
        gaps = (automaton.guards[index].gap for index in self.sampled)
        watched += tuple(Constraint(gap.text, gap, ">=", term(0)) for gap in gaps)
        # Modes change, so they count as states in the search for what is sudden in time.
        modes = tuple(State(name, 1.0, -math.inf, math.inf, term(0)) for name in automaton.modes)
        parameters = plain.parameters[: self.first_mode]
        self.terms = TimeTerms(
            replace(plain, states=(*plain.states, *modes), parameters=parameters, path_constraints=watched)
        )

        integral = State(_INTEGRAL, 0.0, -math.inf, math.inf, (goal and goal.integral) or term(0))
        self.states = tuple(sorted((*plain.states, integral), key=_is_held))
        limits = (*plain.path_constraints, *(each for each, _ in phased))
        forced = replace(plain, states=self.states, path_constraints=limits)
        forced = with_inputs_as_controls(with_limited_clock(forced) if self.terms.triggers else forced)
        flags = [None] * len(plain.path_constraints) + [flag for _, flag in phased]
        path = list(map(HardLimit, forced.path_constraints, flags))
        bounds = [HardLimit(bound) for state in plain.states for bound in bounds_of(state)]
        self.bound_count = len(bounds)
        closing = [*plain.final_constraints, *(each.constraint for each in automaton.timed_limits)]
        self.sign = -1.0 if goal and goal.sense == "maximize" else 1.0
        penalty = _penalty(within(x.flag, x.constraint) if x.flag else x.constraint for x in path)
        self.has_path_penalty = penalty is not None
        last_penalty = _penalty(closing)
        final = goal.final if goal else None
        guards = (automaton.guards[index] for index in self.sampled)
        self.blueprint = Blueprint(
            problem=forced,
            moving=max(sum(not _is_held(state) for state in self.states), 1),
            planned=len(plain.controls),
            observed=(*map(term, self.names), *([penalty] if penalty else [])),
            running=(*bounds, *(each for each in path if each.constraint.penalty is None)),
            closing=tuple(HardLimit(each) for each in closing if each.penalty is None),
            final=total([_INTEGRAL, final, last_penalty and product(self.sign, last_penalty)]) or term(0),
            guards=tuple((each.gap, each.mode, each.strict, each.whole) for each in guards),
        )
        # For each closing limit, its time. That of the end is infinite.
        times = [math.inf] * len(plain.final_constraints) + [each.time for each in automaton.timed_limits]
        self.closing_times = np.array([at for at, x in zip(times, closing, strict=True) if x.penalty is None])
        equations = (*(each.rate for each in self.states), *(each.expression for each in plain.definitions))
        self.step_seconds = _SECONDS_A_TERM * sum(len(each.postfix) for each in equations) * (1 + len(plain.algebraics))
        self._key = self.blueprint.key

    def advance(
        self, frames: Floats, members: Members, tables: tuple[Floats, Floats], record: Floats, *, implicit: bool
    ) -> None:
        """Integrate these members. `record` is by observed row, member and grid point."""
        self._call("advance", implicit, (frames, members, *tables, record), (len(members), *record.shape[1:]))

    def apply(self, function: str, frames: Floats, members: Members, tables: tuple[Floats, Floats]) -> Floats:
        """One of `Blueprint.rows` at each member's own point."""
        rows = self.blueprint.rows
        results = np.empty((len(members), rows[function]))
        counts = len(members), list(rows).index(function), rows[function]
        self._call("apply", False, (frames, members, *tables, results), counts)
        return results

    def _call(self, kernel: str, implicit: bool, arrays: tuple[Floats | Members, ...], counts: tuple[int, ...]) -> None:
        if counts[0]:
            code = self._code(implicit)
            given = [np.empty(code.sizes["scratch"]), *arrays]
            assert all(each.flags.c_contiguous and each.itemsize == 8 for each in given)
            code.library.function(kernel, 6, 3)(*(each.ctypes.data for each in given), *counts)

    def _code(self, implicit: bool) -> CompiledCode:
        def build() -> tuple[str, Sizes]:
            from krausen.dynamics.ensemble.kernel import write_kernels

            return write_kernels(self.blueprint, implicit=implicit)

        return compiled(f"ensemble {implicit} {self._key}", build)


@lru_cache(maxsize=8)
def ensemble_model(problem: Problem) -> EnsembleModel:
    return EnsembleModel(problem)


def _is_held(state: State) -> bool:
    return state.rate.postfix == (0.0,)


def _penalty(constraints: Iterable[Constraint]) -> Expression | None:
    """What the soft ones among them cost at one point."""
    costs = []
    for each in constraints:
        if each.penalty is not None:
            gap = apply("-", *((each.right, each.left) if each.relation == ">=" else (each.left, each.right)))
            miss = apply("abs", gap) if each.relation == "==" else apply("max", gap, 0)
            costs.append(product(each.penalty, miss, apply("+", 1, product(0.5, miss))))
    return total(costs)
