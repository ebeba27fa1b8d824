"""`krausen steady-state`: finds the best steady state for a goal."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from krausen.cli import exit_status
from krausen.cli.options import AsJson, RunLength, Settings, Source, load_problem
from krausen.cli.terminal import print_json, print_summary

if TYPE_CHECKING:
    from krausen.dynamics.steady.result import SteadyState
    from krausen.problem.model import Algebraic, Control, Parameter, Problem, State


def steady_state(
    source: Source,
    maximize: Annotated[str | None, typer.Option(metavar="EXPR", help="What to make as large as possible.")] = None,
    minimize: Annotated[str | None, typer.Option(metavar="EXPR", help="What to make as small as possible.")] = None,
    settings: Settings = None,
    duration: RunLength = None,
    as_json: AsJson = False,
) -> int:
    """Find the best steady state for a goal, and its stability."""
    from krausen.dynamics.steady import search
    from krausen.dynamics.steady.result import steady_state_to_dict

    problem = load_problem(source, settings, duration)
    found = search.steady_state(problem, maximize=maximize, minimize=minimize)
    good = found.status == "optimal"
    if as_json:
        print_json(steady_state_to_dict(found))
    else:
        title = f"{found.name}: {f'{found.stability} steady state' if good else 'no steady state'}"
        print_summary(title, _rows(problem, found), good=good)
    return exit_status.DONE if good else exit_status.NO_SOLUTION


def _rows(problem: "Problem", found: "SteadyState") -> list[tuple[str, str]]:
    variables: list[State | Algebraic | Control | Parameter] = [*problem.states, *problem.algebraics]
    variables += [*problem.controls, *problem.parameters]
    units = {each.name: f" {each.unit}" if each.unit else "" for each in variables}

    def values(named: Mapping[str, float]) -> str:
        return ", ".join(f"{name} = {value:.6g}{units[name]}" for name, value in named.items())

    chosen = {each.name for each in problem.parameters if each.optimize}
    eigenvalues = ", ".join(
        f"{each:.4g}".replace("j", "i") if each.imag else f"{each.real:.4g}" for each in found.eigenvalues
    )
    rows = [
        ("Goal", f"{found.sense} {found.goal}"),
        ("Objective", "" if found.objective is None else f"{found.objective:.7g}"),
        ("States", values({**found.states, **found.algebraics})),
        ("Controls", values(found.controls)),
        ("Chosen", values({name: value for name, value in found.parameters.items() if name in chosen})),
        ("Binding", ", ".join(found.binding)),
        ("Eigenvalues", eigenvalues and f"{eigenvalues} per {problem.horizon.time_unit}"),
        ("Message", found.message),
        *(("Warning", warning) for warning in found.warnings),
    ]
    return [(label, text) for label, text in rows if text]
