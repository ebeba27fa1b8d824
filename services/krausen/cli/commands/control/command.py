"""`krausen control`: a controller on a simulated plant, or on a linked one."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from krausen.base.options import names_in
from krausen.cli import exit_status
from krausen.cli.commands.control import options as plant_options
from krausen.cli.options import (
    AsJson,
    Noise,
    Out,
    RunLength,
    Seed,
    Server,
    Settings,
    Source,
    Starts,
    Steps,
    Upsets,
    Workers,
    load_problem,
    numbers_by_name,
    pairs_option,
    parse_upset,
)
from krausen.cli.output import output_folder, saving
from krausen.cli.terminal import print_json, print_summary


def control(
    source: Source,
    mode: Annotated[
        str, typer.Option("--mode", metavar="economic|tracking", help="Optimise the objective, or follow a reference.")
    ] = "economic",
    window: Annotated[
        int | None, typer.Option(metavar="STEPS", help="Look this far ahead. Default: to the end of the batch.")
    ] = None,
    measure: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="What the controller sees. Default: every state.")
    ] = None,
    estimate: Annotated[list[str] | None, typer.Option(metavar="A,B", help="Parameters to estimate.")] = None,
    estimator: Annotated[str, typer.Option(metavar="auto|none|ekf|mhe", help="The state estimator.")] = "auto",
    sigma: Annotated[
        list[str] | None, pairs_option("--sigma", "SD", "The standard deviation of a measurement.")
    ] = None,
    process_noise: Annotated[
        list[str] | None, pairs_option("--process-noise", "SD", "A state's random walk in one unit of time.")
    ] = None,
    drift: Annotated[list[str] | None, pairs_option("--drift", "SD", "The same for an estimated parameter.")] = None,
    initial_std: Annotated[
        list[str] | None, pairs_option("--initial-std", "SD", "The doubt about a state or a parameter at the start.")
    ] = None,
    adapt_every: Annotated[
        int | None, typer.Option(metavar="STEPS", help="Refit the estimated parameters on the run so far this often.")
    ] = None,
    track: Annotated[list[str] | None, pairs_option("--track", "WEIGHT", "Track this state.")] = None,
    move_weight: Annotated[
        list[str] | None, pairs_option("--move-weight", "WEIGHT", "Weigh a tracker's moves.")
    ] = None,
    move_horizon: Annotated[
        int | None, typer.Option(metavar="STEPS", help="A tracker changes its correction for only this long.")
    ] = None,
    deviation: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Compute a new reference when a state is this far off.")
    ] = None,
    deadline: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Fall back on the last plan when a step takes longer.")
    ] = None,
    plant_set: Annotated[
        list[str] | None, pairs_option("--plant-set", "VALUE", "Give the plant another parameter.")
    ] = None,
    upset: Upsets = None,
    noise: Noise = None,
    every: Annotated[
        list[str] | None, pairs_option("--every", "TIME", "Measure this less often than every step.")
    ] = None,
    delay: Annotated[list[str] | None, pairs_option("--delay", "TIME", "Make a measurement arrive late.")] = None,
    tolerance: Annotated[
        float | None, typer.Option(metavar="SHARE", help="How far the plant may miss a limit in an optimal run.")
    ] = None,
    starts: Starts = None,
    seed: Seed = 0,
    workers: Workers = None,
    server: Server = None,
    opcua: plant_options.OpcUa = None,
    tags: plant_options.Tags = None,
    write_set_points: plant_options.Write = False,
    record: plant_options.Record = None,
    alarm_high: plant_options.AlarmHigh = None,
    alarm_low: plant_options.AlarmLow = None,
    alarm_band: plant_options.AlarmBand = None,
    poll: plant_options.Poll = None,
    coast: plant_options.Coast = None,
    start: plant_options.Start = None,
    http: plant_options.Http = None,
    steps: Steps = None,
    settings: Settings = None,
    duration: RunLength = None,
    out: Out = None,
    as_json: AsJson = False,
) -> int:
    """Correct the plan while a simulated or real batch runs."""
    from krausen.cli.progress import status_line
    from krausen.cli.remote import controllers_somewhere
    from krausen.control.settings import ControlSettings
    from krausen.control.simulation.simulated_plant import PlantSettings
    from krausen.control.simulation.trial import run_trial, trial_to_dict
    from krausen.problem.overrides import with_horizon
    from krausen.report.trial.summary import trial_facts

    problem = with_horizon(load_problem(source, settings, duration), steps)
    measured = None if measure is None else names_in(measure)
    noises = numbers_by_name("--noise", noise, "S=0.1")
    plant = PlantSettings(
        every=numbers_by_name("--every", every, "S=2"),
        delay=numbers_by_name("--delay", delay, "S=1"),
        parameters=numbers_by_name("--plant-set", plant_set),
        upsets=tuple(map(parse_upset, upset or ())),
        measure=measured,
        noise=noises,
        seed=seed,
    )
    controller = ControlSettings(
        mode=mode,
        window=window,
        measure=measured,
        estimate=names_in(estimate or []),
        # Only an estimator can use a late result.
        estimator="ekf" if estimator == "auto" and delay else estimator,
        sigma=({} if estimator == "none" else noises) | numbers_by_name("--sigma", sigma, "S=0.1"),
        process_noise=numbers_by_name("--process-noise", process_noise, "S=0.1"),
        drift=numbers_by_name("--drift", drift, "S_in=0.5"),
        initial_std=numbers_by_name("--initial-std", initial_std, "S_in=10"),
        adapt_every=adapt_every,
        track=numbers_by_name("--track", track, "E=3"),
        move_weights=numbers_by_name("--move-weight", move_weight, "F=10"),
        move_horizon=move_horizon,
        deviation=ControlSettings.deviation if deviation is None else deviation,
        deadline=deadline,
        starts=starts,
        seed=seed,
    )
    if (opcua, tags, record) != (None, None, None):
        reason = "for a session, and a run with a record or a linked plant is controlled in this process."
        plant_options.refuse_unused({"--workers": workers, "--server": server or None}, reason)
        server = ""
    limits = partial(plant_options.alarm_limits, problem, alarm_low, alarm_high, alarm_band)
    if opcua is not None or tags is not None:
        from krausen.cli.commands.control.plant import control_plant, linked_tags, start_date
        from krausen.control.operation.startup import OperationSettings
        from krausen.control.simulation.verdict import checked_tolerance

        unused = {"--plant-set": plant_set, "--upset": upset, "--noise": noise, "--every": every, "--delay": delay}
        plant_options.refuse_unused(unused, "for a plant in this process, not a linked one.")
        mapped = linked_tags(problem, opcua, tags, controller)
        operation = OperationSettings(
            tags=mapped,
            record=plant_options.record_path(problem, record),
            limits=limits([*mapped.readings, *controller.estimate]),
            write=write_set_points,
            poll=OperationSettings.poll if poll is None else poll,
            start=start_date(start),
            guessed=tags is None,
            named=bool(record),
            coast=coast,
        )
        return control_plant(
            problem, controller, operation, tolerance=checked_tolerance(tolerance), http=http, out=out, as_json=as_json
        )

    unused_here = {"--write": write_set_points, "--poll": poll, "--coast": coast, "--start": start, "--http": http}
    plant_options.refuse_unused(unused_here, "for a linked plant. Add --tags FILE or --opcua URL.")
    loop = plant_options.simulated_loop(problem, record, limits([*(measured or ()), *controller.estimate]))
    folder = output_folder(out)
    unit = problem.horizon.time_unit
    with status_line() as show, controllers_somewhere(workers, server) as make:
        trial = run_trial(
            problem,
            controller,
            plant,
            tolerance=tolerance,
            progress=lambda move: show(f"t = {move.time:g} {unit}"),
            make_controller=make,
            loop=loop,
        )

    def write(folder: Path) -> list[Path]:
        from krausen.report.trial.page import write_trial

        return write_trial(problem, trial, folder)

    files, saved = saving(write, folder)
    result = trial.result
    optimal = trial.result.status == "optimal"
    if as_json:
        print_json(trial_to_dict(trial))
    else:
        rows = [("Outcome", result.message), *trial_facts(problem, trial), *(("Warning", w) for w in result.warnings)]
        if record:
            rows.append(("Record", record))
        print_summary(f"{result.name}: {result.status}", [*rows, *files], good=optimal)
    if not saved:
        return exit_status.BAD_INPUT
    return exit_status.DONE if optimal else exit_status.NO_SOLUTION
