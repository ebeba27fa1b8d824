"""The `krausen` command: runs one command, and turns whatever stops it into a message and an exit status."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, NoReturn

import typer

from krausen.base.errors import AS_IMPORTED, InputError, KrausenError
from krausen.base.signals import interrupt_on_console_events
from krausen.cli import exit_status
from krausen.cli.commands import jobs, record, sessions, study
from krausen.cli.commands.check import check
from krausen.cli.commands.control.command import control
from krausen.cli.commands.data import data
from krausen.cli.commands.examples import examples
from krausen.cli.commands.fit import fit
from krausen.cli.commands.import_model import import_model
from krausen.cli.commands.plant import plant
from krausen.cli.commands.simulate import simulate
from krausen.cli.commands.solve import solve
from krausen.cli.commands.steady_state import steady_state
from krausen.cli.commands.tune import tune
from krausen.cli.commands.up import up
from krausen.cli.flags import Command
from krausen.cli.terminal import harmless, print_aside, print_json, print_text
from krausen.control.plant.link import LinkError
from krausen.rpc.errors import JobFailedError, JobNotFoundError, ServiceError

_IMPORT_HINT = " `krausen import` writes the model as a problem file, which you can edit."


def main() -> NoReturn:
    # Starting BLAS threads takes longer than a small solve, and the matrices are too small to gain from them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # gRPC's core would log each failed try, and the error that follows says the same.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    sys.exit(run(sys.argv[1:]))


def run(arguments: list[str]) -> int:
    # Read from the raw arguments, because a usage error must be JSON too.
    as_json = "--json" in (arguments[: arguments.index("--")] if "--" in arguments else arguments)
    try:
        command = typer.main.get_command(_application())
        with _interruptible(), command.make_context("krausen", list(arguments) or ["--help"]) as context:
            status: int = command.invoke(context)
        return status
    except typer.Exit as stop:
        return stop.exit_code
    except KeyboardInterrupt:
        _report("cancelled", "interrupted.", as_json)
        return exit_status.INTERRUPTED
    except InputError as error:
        hint = _IMPORT_HINT if (error.origin or "").endswith(AS_IMPORTED) else ""
        _report("error", f"{error}{hint}", as_json, error.origin, error.line)
        return exit_status.BAD_INPUT
    except KrausenError as error:
        _report("error", str(error), as_json)
        return _exit_status(error)
    except MemoryError:
        _report("error", "out of memory. Try fewer steps.", as_json)
        return exit_status.NO_SOLUTION
    except Exception as error:
        # Typer's releases differ in the class of their usage errors, but not in this method.
        if hasattr(error, "format_message"):
            _report("error", _usage_message(error.format_message(), getattr(error, "ctx", None)), as_json)
            return exit_status.BAD_INPUT
        # A script still gets its object. The traceback is kept, for the bug report.
        _report("error", f"this is a fault in Krausen, not in your input: {error!r}", as_json)
        raise


def _exit_status(error: KrausenError) -> int:
    if isinstance(error, JobNotFoundError):
        return exit_status.BAD_INPUT
    if isinstance(error, ServiceError | LinkError) and not isinstance(error, JobFailedError):
        return exit_status.UNREACHABLE
    return exit_status.NO_SOLUTION


@contextmanager
def _interruptible() -> Iterator[None]:
    """Whatever goes wrong after Ctrl-C is the interruption. CasADi turns it into errors of its own."""
    pressed = False

    def interrupt(number: int, frame: object) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    interrupt_on_console_events()
    previous = signal.getsignal(signal.SIGINT)
    if previous is not signal.SIG_IGN:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except Exception:
        if pressed:
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, previous)


def _usage_message(message: str, context: typer.Context | None) -> str:
    stop = "" if message.endswith((".", "?")) else "."
    return f"{message}{stop} See `{context.command_path if context else 'krausen'} --help`."


def _application() -> typer.Typer:
    application = typer.Typer(
        add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]}
    )
    application.callback()(_options)
    commands: tuple[Command, ...] = (
        examples,
        check,
        simulate,
        data,
        fit,
        solve,
        *study.commands(),
        steady_state,
        control,
        plant,
        tune,
        up,
    )
    for command in commands:
        application.command()(command)
    application.command("import")(import_model)
    application.add_typer(jobs.application(), name="jobs")
    application.add_typer(sessions.application(), name="sessions")
    application.add_typer(record.application(), name="record")
    return application


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print_text(f"krausen {version('krausen')}\n")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Fit a model of a fermenter, find the best way to run it, and control the batch.

    Try: krausen solve yeast-fed-batch --out out/
    """


def _report(status: str, message: str, as_json: bool, file: str | None = None, line: int | None = None) -> None:
    print_aside(f"{status}: {harmless(message)}\n")
    if as_json:
        with suppress(InputError):
            print_json({"status": status, "message": message, "file": file, "line": line})
