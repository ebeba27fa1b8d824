"""The verdict on a closed-loop run. It is `optimal` only if every step found a plan and the plant kept its limits.

`operation.result` judges a run on a linked plant with the same sentences.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from krausen.base.errors import InputError
from krausen.base.messages import listed
from krausen.control.move import Move
from krausen.control.mpc.plan_output import BATCH_OVER
from krausen.dynamics.simulation.simulate import Simulation
from krausen.dynamics.simulation.violations import WARNING_THRESHOLD, Violation, describe_violation
from krausen.optimize.result import Status, UnmetConstraint
from krausen.problem.model import Problem

# The share of a constraint's size by which the plant may violate it. Feedback comes a step late, so a plant that
# differs from the model always overshoots a constraint that it runs along.
TOLERANCE = 0.02
# Feedback did harm if it lost more than this share of the objective.
_NOTABLE_LOSS = 1e-3


class TrialVerdict(NamedTuple):
    """The fields of a `Result` that judge a run."""

    status: Status
    message: str
    unmet: tuple[UnmetConstraint, ...]
    warnings: list[str]


class StepOutcome(Protocol):
    """How a step went: a `Move`, or a step of a record."""

    @property
    def time(self) -> float: ...

    @property
    def status(self) -> str: ...

    @property
    def message(self) -> str: ...


def checked_tolerance(tolerance: float | None) -> float:
    if tolerance is not None and not 0 <= tolerance < math.inf:
        raise InputError(f"tolerance cannot be {tolerance!r}. Give a share of a limit's size, such as 0.02.")
    return TOLERANCE if tolerance is None else tolerance


def verdict_of(
    problem: Problem, run: Simulation, moves: Sequence[Move], breakdown: str | None, tolerance: float
) -> TrialVerdict:
    """The verdict on a simulated run. `breakdown` says why the plant stopped short, if it did."""
    steps = [move for move in moves if move.status != "finished"]
    violations = notable_violations(each for each in run.violations if not (breakdown and each.kind == "final"))
    at_samples = [each for each in violations if each.at_grid_points]
    # What was out of reach from the very start is no overshoot, however small.
    hopeless = {each.constraint for each in steps[0].unmet}
    broken = [each for each in at_samples if each.relative > tolerance or each.constraint in hopeless]

    faults = [f"The plant stopped short: {breakdown}"] if breakdown else []
    if broken:
        faults.append(broken_sentence(broken))
    faults += fallback_sentences(steps)
    faults += [move.message for move in moves if move.status == "finished" and move.message != BATCH_OVER]
    sentences = faults or [f"All {len(steps)} steps found a plan.", kept_sentence(at_samples)]
    unit = problem.horizon.time_unit
    return TrialVerdict(
        status=run_status(broke_constraints=bool(broken), had_faults=bool(faults)),
        message=" ".join(sentences),
        unmet=as_unmet(at_samples),
        warnings=[*(describe_violation(each, unit) for each in violations), *_move_warnings(moves, unit)],
    )


def harm_warnings(problem: Problem, run: Simulation, open_loop: Simulation) -> list[str]:
    """A warning if feedback did worse than the unchanged first plan, which `optimal` alone would hide."""
    closed = run.objective
    unchanged = open_loop.objective
    if problem.objective is None or closed is None or unchanged is None:
        return []
    # A plan that breaks a constraint has not earned its objective.
    if any(each.at_grid_points for each in notable_violations(open_loop.violations)):
        return []
    loss = unchanged - closed if problem.objective.sense == "maximize" else closed - unchanged
    if loss <= _NOTABLE_LOSS * max(abs(closed), abs(unchanged)):
        return []
    return [
        f"The unchanged first plan would have done better: {unchanged:.6g} against {closed:.6g}. Feedback can do "
        "harm under a wrong model or noisy measurements. Estimate the parameters that may be off, and give the noise."
    ]


def run_status(*, broke_constraints: bool, had_faults: bool) -> Status:
    if broke_constraints:
        return "infeasible"
    return "not_converged" if had_faults else "optimal"


def notable_violations(violations: Iterable[Violation]) -> list[Violation]:
    """The violations that are worth a warning, the worst first."""
    notable = (each for each in violations if each.relative > WARNING_THRESHOLD)
    return sorted(notable, key=lambda each: -each.relative)


def as_unmet(violations: Iterable[Violation]) -> tuple[UnmetConstraint, ...]:
    return tuple(UnmetConstraint(each.constraint, each.time, each.reached, each.miss) for each in violations)


def broken_sentence(broken: Sequence[Violation]) -> str:
    amounts = [f"{each.constraint} (by {each.miss:.3g})" for each in broken]
    return f"The plant broke {listed(amounts, 8)}."


def kept_sentence(tolerated: Sequence[Violation]) -> str:
    """For a run whose violations, the worst first, are all within the tolerance."""
    if not tolerated:
        return "The plant kept its hard limits at every step."
    worst = tolerated[0]
    return f"The plant missed {worst.constraint} by {100 * worst.relative:.2g} %, which is within the tolerance."


def fallback_sentences(steps: Sequence[StepOutcome]) -> list[str]:
    """One sentence if any step fell back, and else none."""
    count = sum(step.status == "fallback" for step in steps)
    return [f"{count} of {len(steps)} steps found no plan, and fell back on the last good one."] if count else []


def at_times(steps: Sequence[StepOutcome], unit: str) -> str:
    """The start of a sentence about these steps."""
    return f"At t = {listed([f'{step.time:.6g}' for step in steps], 6)} {unit}"


def status_warnings(steps: Sequence[StepOutcome], unit: str) -> Iterator[str]:
    """A warning for the steps that fell back, and one for those that were softened."""
    for status, what in (("fallback", "the controller fell back"), ("softened", "no plan could keep every limit")):
        if chosen := [step for step in steps if step.status == status]:
            yield f"{at_times(chosen, unit)}, {what}. The first time: {chosen[0].message}"


def _move_warnings(moves: Sequence[Move], unit: str) -> Iterator[str]:
    yield from status_warnings(moves, unit)
    if late := [move for move in moves if move.missed_deadline and move.status != "fallback"]:
        yield f"{at_times(late, unit)}, the deadline left no time for a new reference, and the old one was followed."
    if warned := [move for move in moves if move.estimate.warnings]:
        yield f"{at_times(warned, unit)}, the estimator had a warning. The first: {warned[0].estimate.warnings[0]}"
    if rejecting := [move for move in moves if move.estimate.rejected]:
        first = rejecting[0].estimate.rejected[0]
        name = first.measurement.name
        yield f"{at_times(rejecting, unit)}, measurements were rejected. First {name}: {first.reason}."
