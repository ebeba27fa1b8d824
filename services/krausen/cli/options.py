"""The arguments and options that several commands share, and the parsers of their values."""

from typing import TYPE_CHECKING, Annotated

import typer

from krausen.base.errors import InputError
from krausen.base.options import by_name
from krausen.cli.flags import flag_of
from krausen.cli.terminal import harmless, print_aside
from krausen.optimize.options import SolveOptions

if TYPE_CHECKING:
    from krausen.control.simulation.disturbances import Upset
    from krausen.problem.model import Problem


Source = Annotated[str, typer.Argument(metavar="PROBLEM", help="A problem file, an SBML model or an example.")]
RunLength = Annotated[
    float | None,
    typer.Option("--duration", metavar="T", help="How long the run lasts. Default: the file's, or 100 for SBML."),
]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Override a parameter. May be repeated.")
]
Steps = Annotated[int | None, flag_of(SolveOptions, "steps")]
Starts = Annotated[int | None, flag_of(SolveOptions, "starts")]
Seed = Annotated[int, flag_of(SolveOptions, "seed")]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Start a coordinator and N solvers for this one command.")
]
Server = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Work on this coordinator. Default: KRAUSEN_SERVER, or here.")
]
OUT = typer.Option(metavar="DIR", help="Write the results and an HTML report to this folder.")
Out = Annotated[str | None, OUT]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
Upsets = Annotated[
    list[str] | None,
    typer.Option(metavar="TIME:NAME=VALUE", help="Change a parameter or a state of the plant. May be repeated."),
]
Noise = Annotated[
    list[str] | None, typer.Option(metavar="NAME=SD", help="Add noise to a measurement. May be repeated.")
]


def load_problem(source: str, settings: list[str] | None, duration: float | None = None) -> "Problem":
    """The problem, with the values of `--set` and `--duration` in it."""
    from krausen.problem.overrides import with_parameters
    from krausen.problem.reader import load

    problem = load(source, duration=duration)
    for note in problem.notes:
        print_aside(f"note: {harmless(note)}\n")
    return with_parameters(problem, numbers_by_name("--set", settings))


def numbers_by_name(option: str, settings: list[str] | None, example: str = "mu_max=0.4") -> dict[str, float]:
    """The values of an option that is written NAME=NUMBER."""
    from krausen.problem.expressions.numbers import parse_number

    return by_name(option, settings, example, parse_number)


def pairs_option(flag: str, value: str, help: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(flag, metavar=f"NAME={value}", help=f"{help} May be repeated.")
    return option


def parse_upset(text: str) -> "Upset":
    from krausen.base.messages import quoted
    from krausen.control.simulation.disturbances import Upset
    from krausen.problem.expressions.numbers import parse_number

    time, _, change = text.partition(":")
    name, _, value = (part.strip() for part in change.partition("="))
    if not (name and value):
        raise InputError(f"--upset {quoted(text)} is not of the form TIME:NAME=VALUE, as in --upset 10:mu_max=0.3.")
    try:
        return Upset(parse_number(time), name, value)
    except InputError as error:
        raise InputError(f"--upset {quoted(text)}: {error.reason}") from None
