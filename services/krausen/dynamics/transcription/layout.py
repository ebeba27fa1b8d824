"""The layout of a problem: where each of its quantities sits in the vectors that compiled code works on.

A step's variables are `z = (controls, held controls, duration, optimised parameters, model states)`, each divided
by its scale. All but the controls form the state `x` that one step hands to the next. A free duration or parameter is
a state that never changes. A control that the next step or the last grid point reads is *held*: copied into a state.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from krausen.dynamics.lowering.core import CoreProblem
from krausen.dynamics.lowering.lower import lower
from krausen.dynamics.transcription.equations import Equations, equations_of
from krausen.dynamics.transcription.limits import Limit, bound_limits, constraint_limits, sides_of
from krausen.problem.dependencies import Dependencies
from krausen.problem.model import Problem


@dataclass(frozen=True)
class ConstantSlots:
    """The parts of the vector of constants: all that may change without compiling again."""

    # Those of `Equations`.
    parameters: slice
    literals: slice
    pinned_controls: slice
    scales: slice
    limit_weights: slice
    limit_offsets: slice
    limit_penalties: slice
    kink_widths: slice
    objective_weight: int
    duration: int
    step_length: int
    substeps: int
    origin: int
    size: int


@dataclass(frozen=True, eq=False)
class Layout:
    """The places of a core problem's variables in `z`, its limits, and the places of its constants."""

    core: CoreProblem
    # Indices into the problem's controls. One whose min equals its max is pinned, and not a variable.
    controls: tuple[int, ...]
    pinned: tuple[int, ...]
    # Indices into `z` of the controls that have a held copy.
    held: tuple[int, ...]
    duration: int | None
    # Indices into the problem's parameters.
    optimised: tuple[int, ...]
    first_model_state: int
    size: int
    limits: tuple[Limit, ...]
    equations: Equations
    slots: ConstantSlots
    # Problems with equal keys run the same machine code.
    key: str

    @property
    def problem(self) -> Problem:
        """The lowered problem, which is the user's own unless that uses modelling features."""
        return self.core.problem

    @property
    def free(self) -> range:
        """The variables that are constant in time and free at the start."""
        return range(len(self.controls) + len(self.held), self.first_model_state)

    @property
    def first_optimised(self) -> int:
        return self.first_model_state - len(self.optimised)

    @property
    def known_count(self) -> int:
        """The number of columns of the timeline, or 0 without one."""
        return self.core.timeline.table.shape[1] if self.core.timeline else 0

    @property
    def state_count(self) -> int:
        return self.size - len(self.controls)

    @property
    def passed(self) -> list[int]:
        """The variables that become the leading entries of the next state, unchanged."""
        return [*self.held, *self.free]

    @cached_property
    def step_limits(self) -> list[int]:
        return [index for index, limit in enumerate(self.limits) if limit.at_steps]

    @cached_property
    def end_limits(self) -> list[int]:
        return [index for index, limit in enumerate(self.limits) if limit.at_end]

    @cached_property
    def general_limits(self) -> list[int]:
        """The indices of the limits that are not plain bounds."""
        return [index for index, limit in enumerate(self.limits) if limit.constraint]

    @property
    def has_kinks(self) -> bool:
        return bool(self.slots.kink_widths.stop > self.slots.kink_widths.start)


@lru_cache(maxsize=64)
def lay_out(users_problem: Problem, inner: tuple[float, ...] = ()) -> Layout:
    """The layout of a user's problem, which is lowered first."""
    return layout_of(lower(users_problem, inner))


def layout_of(core: CoreProblem) -> Layout:
    """The layout of a problem that is lowered already."""
    problem = core.problem
    controls = tuple(index for index, control in enumerate(problem.controls) if control.min < control.max)
    pinned = tuple(index for index in range(len(problem.controls)) if index not in controls)
    control_names = [problem.controls[index].name for index in controls]
    optimised = tuple(i for i, each in enumerate(problem.parameters) if each.optimize and each.min < each.max)
    reads = Dependencies(problem)

    chosen = {*control_names, *(problem.parameters[index].name for index in optimised)}
    constraints = constraint_limits(core, reads, chosen)
    final = problem.objective.final if problem.objective else None
    copied = reads([final, *sides_of(limit for limit in constraints if limit.at_end)]) | {*core.previous.values()}
    held = tuple(index for index, name in enumerate(control_names) if name in copied)

    span = problem.horizon.duration_range
    first_free = len(controls) + len(held)
    duration = first_free if span and span[0] < span[1] else None
    first_optimised = first_free if duration is None else first_free + 1
    first_model_state = first_optimised + len(optimised)
    size = first_model_state + len(problem.states)
    limits = (*bound_limits(core, controls, duration, optimised, first_model_state), *constraints)

    equations = equations_of(core, limits, optimised)
    return Layout(
        core=core,
        controls=controls,
        pinned=pinned,
        held=held,
        duration=duration,
        optimised=optimised,
        first_model_state=first_model_state,
        size=size,
        limits=limits,
        equations=equations,
        slots=_slots(equations, pinned=len(pinned), size=size, limits=len(limits)),
        key=f"{controls}{held}{duration}{equations.key}",
    )


def _slots(equations: Equations, *, pinned: int, size: int, limits: int) -> ConstantSlots:
    end = 0

    def take(length: int) -> slice:
        nonlocal end
        end += length
        return slice(end - length, end)

    return ConstantSlots(
        parameters=take(len(equations.parameters)),
        literals=take(len(equations.literals)),
        pinned_controls=take(pinned),
        scales=take(size),
        limit_weights=take(limits),
        limit_offsets=take(limits),
        limit_penalties=take(limits),
        kink_widths=take(equations.kinks),
        objective_weight=take(1).start,
        duration=take(1).start,
        step_length=take(1).start,
        substeps=take(1).start,
        origin=take(1).start,
        size=end,
    )
