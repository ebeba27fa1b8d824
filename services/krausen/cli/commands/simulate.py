"""`krausen simulate`: runs the model under given controls."""

from typing import Annotated

import typer

from krausen.cli import exit_status
from krausen.cli.flags import with_reading
from krausen.cli.options import AsJson, Out, RunLength, Settings, Source, Steps, load_problem
from krausen.cli.output import output_folder, save
from krausen.cli.terminal import print_json, print_summary
from krausen.data.options import Reading


@with_reading
def simulate(
    source: Source,
    controls: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A CSV or xlsx schedule, or a result.json. Default: each control's guess."),
    ] = None,
    steps: Steps = None,
    settings: Settings = None,
    duration: RunLength = None,
    out: Out = None,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> int:
    """Run the model under given controls."""
    from krausen.dynamics.simulation import simulate
    from krausen.optimize.result import simulation_to_dict
    from krausen.report.result.instructions import final_states
    from krausen.report.result.summary import simulation_facts

    problem = load_problem(source, settings, duration)
    folder = output_folder(out, simulation=True)
    run = simulate.simulate(problem, controls, steps=steps, reading=reading)
    files, saved = save(problem, run, folder)
    if as_json:
        print_json(simulation_to_dict(run))
    else:
        rows = simulation_facts(problem, run)
        laws = {name for phase in problem.phases for name, _ in phase.laws}
        if controls is None and (held := [name for name in run.controls if name not in laws]):
            rows.append(("Held at", ", ".join(f"{name} = {run.controls[name][0]:.6g}" for name in held)))
        rows.append(("At the end", final_states(problem, run)))
        print_summary(f"{run.name}: simulated", [*rows, *(("Warning", warning) for warning in run.warnings), *files])
    return exit_status.DONE if saved else exit_status.BAD_INPUT
