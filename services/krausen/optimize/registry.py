"""The registry of algorithms: what each can do, and the checks of a user's choice against that.

It is plain data, which the command line and the coordinator can read without loading any numerics.
`algorithms.dispatch` has the functions that run them.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from krausen.base.errors import InputError
from krausen.base.messages import did_you_mean, listed, quoted
from krausen.problem.features import Feature, demands_of
from krausen.problem.model import Problem

# The names of the states in each subsystem.
Split = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Algorithm:
    """What is known of an algorithm without running it."""

    name: str
    # The features that it can handle, or None for all. It refuses any other.
    handles: Collection[Feature] | None = None
    # Whether it works on slices of the horizon. If not, it runs whole in one process.
    sliced: bool = False
    # Its default number of slices, where that changes its iterations. None is one, or what suits a coordinator.
    slices: int | None = None
    # Whether it needs the user to split the states.
    subsystems: bool = False
    # Its default number of starts. None leaves that to the search, which adds starts when they disagree.
    starts: int | None = None
    iterations: int = 1000
    # What answers in its place when no start converges.
    fallback: str | None = None
    # Roughly how long a start takes, as a multiple of one by `newton`.
    cost: float = 1


_COORDINATION_FEATURES = (
    Feature.STATE_BOUNDS,
    Feature.PATH_CONSTRAINTS,
    Feature.FINAL_CONSTRAINTS,
    Feature.STEADY_TARGET,
    Feature.INPUT_TABLES,
)
_SHOOTING_FEATURES = (
    *_COORDINATION_FEATURES,
    Feature.FREE_DURATION,
    Feature.SOFT_CONSTRAINTS,
    Feature.HELD_CONTROLS,
    Feature.MOVE_LIMITS,
    Feature.MOVE_PENALTIES,
    Feature.EVENTS,
    Feature.OPTIMISED_PARAMETERS,
    Feature.SCENARIOS,
)
# In a recipe the time is a state, which a slice that optimises on its own can move anywhere.
_LAGRANGIAN_FEATURES = set(Feature) - {Feature.PHASES, Feature.MOVING_EVENTS, Feature.SWITCHES, Feature.TIMED_LIMITS}

ALGORITHMS = {
    algorithm.name: algorithm
    for algorithm in (
        Algorithm("newton", sliced=True, fallback="ipopt"),
        Algorithm("ipopt", cost=100),
        Algorithm("lagrangian", _LAGRANGIAN_FEATURES, sliced=True, slices=4, starts=1, cost=30),
        Algorithm("shooting", _SHOOTING_FEATURES, starts=1, cost=100),
        Algorithm("objective-coordination", _COORDINATION_FEATURES, subsystems=True, starts=1, cost=300),
        Algorithm("prediction-coordination", _COORDINATION_FEATURES, subsystems=True, starts=1, cost=300),
    )
}

_HOW_TO_SPLIT = 'Give --subsystem a,b once for each, or in Python subsystems=[["a", "b"], ["c"]].'


def algorithm_for(problem: Problem, name: str) -> Algorithm:
    """The algorithm of this name, if it can handle all that the problem asks."""
    if not isinstance(name, str) or name not in ALGORITHMS:
        hint = did_you_mean(str(name), ALGORITHMS) or f"Choose from {listed(ALGORITHMS)}."
        raise InputError(f"unknown algorithm {quoted(str(name))}. {hint}")
    if refused := _refused(ALGORITHMS[name], problem):
        able = [other.name for other in ALGORITHMS.values() if not _refused(other, problem)]
        reason = f"{name} cannot handle {listed(refused)}. For this problem, choose among {listed(able)}."
        raise InputError(reason, origin=problem.origin)
    return ALGORITHMS[name]


def _refused(algorithm: Algorithm, problem: Problem) -> list[Feature]:
    if algorithm.handles is None:
        return []
    return [feature for feature in demands_of(problem) if feature not in algorithm.handles]


def checked_split(problem: Problem, algorithm: Algorithm, subsystems: object) -> Split:
    """The user's subsystems, if the algorithm takes them and each state is in exactly one."""
    split = _as_split(subsystems)
    states = [state.name for state in problem.states]
    if not algorithm.subsystems:
        if split:
            able = " or ".join(other.name for other in ALGORITHMS.values() if other.subsystems)
            raise InputError(f"{algorithm.name} takes no subsystems. Leave them out, or choose {able}.")
        return ()
    if not split:
        raise InputError(f"{algorithm.name} needs the states ({listed(states)}) split into subsystems. {_HOW_TO_SPLIT}")
    if not all(split):
        raise InputError(f"subsystem {split.index(()) + 1} is empty. Name its states, or leave it out.")
    counts = Counter(name for names in split for name in names)
    for name, count in counts.items():
        if name not in states:
            hint = did_you_mean(name, states) or f"The states are {listed(states)}."
            raise InputError(f"a subsystem names {quoted(name)}, which is not a state. {hint}")
        if count > 1:
            raise InputError(f"the subsystems name {quoted(name)} {count} times. Each state belongs to exactly one.")
    if missing := [quoted(name) for name in states if name not in counts]:
        raise InputError(f"no subsystem has {listed(missing)}. Each state belongs to exactly one.")
    return split


def _as_split(subsystems: object) -> Split:
    def items(value: object) -> Sequence[object]:
        if isinstance(value, str | bytes) or not isinstance(value, Sequence):
            shown = quoted(str(value))
            raise InputError(f"subsystems must be lists of names, and {shown} is not a list. {_HOW_TO_SPLIT}")
        return value

    return () if subsystems is None else tuple(tuple(map(str, items(names))) for names in items(subsystems))
