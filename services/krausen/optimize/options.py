"""The options of a solve: their record, and their check against a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypedDict, Unpack

from krausen.base.errors import InputError
from krausen.base.options import Form, Option, check_names, defaults_of, options_of
from krausen.optimize.registry import ALGORITHMS, Split, algorithm_for, checked_split
from krausen.problem.model import Problem
from krausen.problem.overrides import with_horizon, with_parameters

# The first batch of the default search.
FIRST_STARTS = 5

# These replace a part of the problem, and so live on in it.
HORIZON_OPTIONS = ("steps", "method", "substeps")


class SolveOptions(TypedDict, total=False):
    """The keyword options of `krausen.solve`."""

    steps: Annotated[int | None, Option(Form.WHOLE_NUMBER, "The number of steps, in place of the file's.")]
    slices: Annotated[
        int | None,
        Option(
            Form.WHOLE_NUMBER,
            "Cut the horizon into this many slices.",
            metavar="S",
            most=1024,
            details="By default the coordinator chooses.",
        ),
    ]
    starts: Annotated[
        int | None,
        Option(
            Form.WHOLE_NUMBER, "How many first guesses to try.", most=10_000, details="By default the search chooses."
        ),
    ]
    seed: Annotated[
        int, Option(Form.WHOLE_NUMBER, "The seed of all that is drawn at random.", default=0, least=0, most=2**63 - 1)
    ]
    algorithm: Annotated[str, Option(Form.TEXT, f"One of {', '.join(ALGORITHMS)}.", metavar="NAME", default="newton")]
    subsystems: Annotated[
        Sequence[Sequence[str]] | None,
        Option(Form.NAME_GROUPS, "The states of each subsystem, for coordination.", metavar="A,B", flag="--subsystem"),
    ]
    method: Annotated[
        str | None,
        Option(Form.TEXT, "The integration method, in place of the file's.", choices=("euler", "rk4", "radau", "auto")),
    ]
    substeps: Annotated[int | None, Option(Form.WHOLE_NUMBER, "Integration steps in a step, in place of the file's.")]
    max_iterations: Annotated[
        int | None, Option(Form.WHOLE_NUMBER, "Give up a start after this many iterations.", most=10**6)
    ]
    parameters: Annotated[Mapping[str, float] | None, Option(Form.SPECIAL, "Values that replace the problem's.")]
    replay: Annotated[bool, Option(Form.SWITCH, "Check the answer with an adaptive integrator.", default=True)]


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """The options of the search once they are checked, with the algorithm's defaults in them."""

    algorithm: str
    slices: int
    # None leaves the number to the search.
    starts: int | None
    seed: int
    replay: bool
    max_iterations: int
    subsystems: Split = ()


def apply_options(problem: Problem, given: SolveOptions) -> tuple[Problem, SearchOptions]:
    """The problem with the overrides in it, and the options of its search."""
    if not isinstance(problem, Problem):
        raise TypeError(f"solve takes a Problem, not {type(problem).__name__}: call krausen.load first")
    check_names(SolveOptions, given, "solve")
    problem = with_overrides(problem, given)
    return problem, checked_options(problem, **given)


def with_overrides(problem: Problem, given: SolveOptions) -> Problem:
    problem = with_parameters(problem, given.get("parameters") or {})
    return with_horizon(problem, given.get("steps"), given.get("method"), given.get("substeps"))


def checked_options(problem: Problem, **given: Unpack[SolveOptions]) -> SearchOptions:
    """The options of the search, for a problem that has its overrides in it."""
    _check_solvable(problem)
    values: dict[str, Any] = defaults_of(SolveOptions) | dict(given)
    algorithm = algorithm_for(problem, values["algorithm"])

    def count(name: str, default: int | None = None) -> int:
        return options_of(SolveOptions)[name].in_range(name, default if values[name] is None else values[name])

    return SearchOptions(
        algorithm=algorithm.name,
        # A slice needs a step of its own.
        slices=min(count("slices", algorithm.slices or 1), problem.horizon.steps),
        starts=algorithm.starts if values["starts"] is None else count("starts"),
        seed=count("seed"),
        replay=bool(values["replay"]),
        max_iterations=count("max_iterations", algorithm.iterations),
        subsystems=checked_split(problem, algorithm, values["subsystems"]),
    )


def _check_solvable(problem: Problem) -> None:
    if problem.objective is None:
        reason = "there is no objective to optimise. Add `objective:` with maximize or minimize, or simulate the file."
        raise InputError(reason, origin=problem.origin)
    durations = problem.horizon.duration_range or any(phase.is_chosen for phase in problem.phases)
    if not problem.controls and not durations and not any(p.optimize for p in problem.parameters):
        reason = (
            "there is nothing to choose. Add `controls:`, a free duration or `optimize: true`, or simulate the file."
        )
        raise InputError(reason, origin=problem.origin)
