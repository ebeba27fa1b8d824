"""A solve as a SolveRequest message, and back. Both ways make the checks of a local solve, in its words.

Each option in `SolveOptions` travels in the field of the same name.
"""

from typing import Any, Unpack, cast

from krausen.base.errors import InputError
from krausen.optimize.options import HORIZON_OPTIONS, SearchOptions, SolveOptions, apply_options, with_overrides
from krausen.problem.model import Problem
from krausen.rpc.messages.problem import problem_from_message, problem_to_message, read_cached
from krausen.rpc.v1 import problem_pb2


def request_to_message(problem: Problem, **options: Unpack[SolveOptions]) -> problem_pb2.SolveRequest:
    problem, checked = apply_options(problem, options)
    fields: dict[str, Any] = dict(overrides_in(problem))
    for name, value in options.items():
        if name not in fields and value is not None:
            # The checked value is of a plain type, which the caller's need not be.
            fields[name] = getattr(checked, name)
    fields["subsystems"] = [problem_pb2.Subsystem(states=names) for names in checked.subsystems]
    return problem_pb2.SolveRequest(problem=problem_to_message(problem), options=problem_pb2.SolveOptions(**fields))


def request_from_message(message: problem_pb2.SolveRequest) -> tuple[Problem, SearchOptions]:
    """The problem with the overrides in it, and the options. `slices` is 1 also if the message has none."""
    given = {field.name: value for field, value in message.options.ListFields()}
    given["subsystems"] = [list(subsystem.states) for subsystem in message.options.subsystems]
    return apply_options(problem_from_message(message.problem), cast(SolveOptions, given))


def overrides_in(problem: Problem) -> SolveOptions:
    """The options that make this problem from its text, which is all of it that travels."""
    overrides = cast(SolveOptions, {name: getattr(problem.horizon, name) for name in HORIZON_OPTIONS})
    # To send a parameter's value is to fix it.
    overrides["parameters"] = {item.name: item.value for item in problem.parameters if not item.optimize}
    if not problem.source or with_overrides(read_cached(problem.source, problem.origin), overrides) != problem:
        raise InputError(
            "this problem is not the one that was read, and only its text, parameters, steps, method and substeps "
            "are sent. Make the change in the text, and read that with krausen.loads.",
            origin=problem.origin,
        )
    return overrides
