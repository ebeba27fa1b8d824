"""`krausen plant`: serves a simulated fermenter over OPC UA or a serial line."""

import math
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from krausen.base.errors import InputError
from krausen.base.options import names_in
from krausen.cli import exit_status
from krausen.cli.options import (
    AsJson,
    Noise,
    Out,
    RunLength,
    Seed,
    Settings,
    Source,
    Upsets,
    load_problem,
    numbers_by_name,
    parse_upset,
)
from krausen.cli.output import output_folder, save
from krausen.cli.terminal import print_aside, print_json, print_summary

if TYPE_CHECKING:
    from krausen.control.plant.opcua.server import AccessPolicy
    from krausen.control.plant.tags.tag_file import TagFile
    from krausen.problem.model import Problem

_PASSWORD = "KRAUSEN_PLANT_PASSWORD"


def plant(
    source: Source,
    opcua: Annotated[
        str | None, typer.Option(metavar="URL", help="Serve OPC UA here, as in opc.tcp://127.0.0.1:4840.")
    ] = None,
    serial: Annotated[
        str | None, typer.Option(metavar="PORT", help="Be a Biostat C on this port. pty makes a pseudo-terminal.")
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(metavar="FACTOR", help="How much faster than life it runs. Default: 1, or flat out in lockstep."),
    ] = None,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="Hold the clock until a client says how far it may run.")
    ] = False,
    tags: Annotated[
        str | None, typer.Option(metavar="FILE", help="Serve the tags and scales of this tag file.")
    ] = None,
    save_tags: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write the tag file that reaches this simulator.")
    ] = None,
    measure: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="The states and expressions to serve. Default: every state.")
    ] = None,
    noise: Noise = None,
    upset: Upsets = None,
    fault: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TIME:NAME=KIND",
            help="Make a tag lie: spike:VALUE, freeze, drift:RATE, dropout or jump:SIZE. TIME may be FROM..TO.",
        ),
    ] = None,
    seed: Seed = 0,
    certificate: Annotated[str | None, typer.Option(metavar="FILE", help="Encrypt, with this certificate.")] = None,
    private_key: Annotated[str | None, typer.Option(metavar="FILE", help="The certificate's key.")] = None,
    trust: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Admit only clients with this certificate. May be repeated."),
    ] = None,
    user: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"Admit only this user, with the password in {_PASSWORD}.")
    ] = None,
    settings: Settings = None,
    duration: RunLength = None,
    out: Out = None,
    as_json: AsJson = False,
) -> int:
    """Serve a simulated fermenter to rehearse on, until Ctrl-C."""
    from krausen.control.plant.connection import require_extra
    from krausen.control.plant.faults import parse_fault
    from krausen.control.plant.rehearsal import reached_at, served_tags
    from krausen.control.plant.simulator import Simulator
    from krausen.control.plant.tags.schema import BiostatSection
    from krausen.control.simulation.simulated_plant import PlantSettings

    if (opcua is None) == (serial is None):
        raise InputError("give one link: --opcua opc.tcp://127.0.0.1:4840, or --serial pty.")
    if serial is not None and (certificate or private_key or trust or user):
        raise InputError("a serial line has neither certificates nor users. Leave those options out, or use --opcua.")
    require_extra("opcua" if serial is None else "serial")
    problem = load_problem(source, settings, duration)
    folder = output_folder(out, simulation=True)
    served = served_tags(problem, opcua, serial, tags, None if measure is None else names_in(measure), lockstep)
    target = _tag_file_path(save_tags)
    upsets = tuple(map(parse_upset, upset or ()))
    noises = numbers_by_name("--noise", noise, "s=0.1")
    if speed is None:
        speed = math.inf if lockstep else 1.0
    plant_settings = PlantSettings(upsets=upsets, measure=list(served.readings), noise=noises, seed=seed)
    simulator = Simulator(problem, plant_settings, served, speed, [parse_fault(text) for text in fault or ()])
    connection = served.connection
    if isinstance(connection, BiostatSection):
        from krausen.control.plant.biostat.server import serve_biostat

        serve = partial(serve_biostat, simulator, connection)
    else:
        from krausen.control.plant.opcua.server import serve_opcua

        serve = partial(
            serve_opcua, simulator, connection.url, _access_policy(certificate, private_key, trust or [], user)
        )

    def ready(address: str) -> None:
        reached = reached_at(served, address, certificate, (user, _PASSWORD) if user else None)
        _announce(problem, reached, address, speed, target, as_json)

    ended = False
    with _until_stopped() as stopped:

        def going() -> bool:
            nonlocal ended
            if not ended and math.isclose(simulator.time, simulator.end):
                ended = True
                print_aside(f"The batch has ended, at {simulator.end:g} {problem.horizon.time_unit}.\n")
            return not stopped()

        serve(ready, going)
    run = simulator.finish() if folder else None
    if run is None:
        return exit_status.DONE
    warnings = () if math.isclose(simulator.time, simulator.end) else (f"The batch was stopped at {simulator.time:g}.",)
    objective = run.objective if problem.objective else None
    files, saved = save(problem, replace(run, objective=objective, warnings=warnings), folder)
    print_aside("".join(f"{text}\n" for _, text in files))
    return exit_status.DONE if saved else exit_status.BAD_INPUT


@contextmanager
def _until_stopped() -> Iterator[Callable[[], bool]]:
    """Whether a signal has come, which is how this command ends.

    It is a flag, since an exception could land in the middle of a step.
    """
    received: list[int] = []
    previous = {each: signal.signal(each, lambda n, _: received.append(n)) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _tag_file_path(save_tags: str | None) -> Path | None:
    from krausen.control.plant.rehearsal import check_replaceable
    from krausen.report.atomic import check_folder

    if save_tags is None:
        return None
    target = Path(os.path.expanduser(save_tags))
    check_folder(target.parent, [target.name])
    check_replaceable(target)
    return target


def _access_policy(
    certificate: str | None, private_key: str | None, trust: list[str], user: str | None
) -> "AccessPolicy":
    from krausen.control.plant.opcua.credentials import as_der, read_certificates, read_identity
    from krausen.control.plant.opcua.server import AccessPolicy

    if bool(certificate) != bool(private_key) or (trust and not certificate):
        raise InputError("--certificate and --private-key go together, and --trust needs them. Give both.")
    if user and not os.environ.get(_PASSWORD):
        raise InputError(f"--user needs a password. Put it in the environment variable {_PASSWORD}.")
    identity = read_identity(certificate, private_key) if certificate and private_key else None
    clients = tuple(as_der(each) for path in trust for each in read_certificates(path))
    return AccessPolicy(identity, clients, user, os.environ.get(_PASSWORD, ""))


def _announce(
    problem: "Problem", tags: "TagFile", address: str, speed: float, target: Path | None, as_json: bool
) -> None:
    from krausen.control.plant.rehearsal import saved_text
    from krausen.report.atomic import write_files

    if target:
        write_files(target.parent, {target.name: saved_text(tags)})
    groups = {"readings": tags.readings, "controls": tags.controls}
    named = {title: {name: tag.address for name, tag in group.items()} for title, group in groups.items()}
    clock = tags.clock and tags.clock.address
    until = tags.run_until and tags.run_until.address
    if as_json:
        print_json({"status": "ready", "address": address, **named, "clock": clock, "run_until": until})
        return
    pace = "as fast as it can" if math.isinf(speed) else f"at {speed:g} times life"
    rows = [
        (title.title(), ", ".join(f"{name} ({tag})" for name, tag in group.items())) for title, group in named.items()
    ]
    rows.append(("Clock", f"{clock}, {pace}" + (f", up to the time written to {until}" if until else "")))
    rows.append(("Tag file", str(target or "--save-tags FILE writes one that reaches this simulator")))
    print_summary(f"{problem.name} is simulated at {address}. Ctrl-C stops it.", [row for row in rows if row[1]])
