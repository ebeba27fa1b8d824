"""`krausen up`: runs a coordinator and solvers on this machine."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from krausen.base.errors import InputError
from krausen.cli import exit_status
from krausen.cli.options import AsJson
from krausen.cli.remote import terminate_like_interrupt
from krausen.cli.terminal import print_aside, print_json, print_summary


def up(
    workers: Annotated[int, typer.Option(metavar="N", help="How many solvers to run.")] = 2,
    port: Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="The port. 0 takes a free one.")] = 50051,
    store: Annotated[
        str | None, typer.Option(metavar="FILE", help="Keep the jobs in this file. Default: a temporary one.")
    ] = None,
    as_json: AsJson = False,
) -> int:
    """Run a coordinator and solvers on this machine, until Ctrl-C."""
    from krausen.sdk.endpoint import token_from_environment
    from krausen.sdk.local_stack import local_stack

    if store and "://" in store:
        raise InputError("--store takes a file here. For PostgreSQL, run krausen-coordinator and krausen-solver.")
    file = Path(os.path.expanduser(store)) if store else None
    # Clients with the same environment have the same token.
    token = token_from_environment()
    # Being stopped is how this command ends, and no failure.
    with (
        terminate_like_interrupt(),
        suppress(KeyboardInterrupt),
        local_stack(workers, port=port, store=file, token=token, log=print_aside) as stack,
    ):
        if as_json:
            print_json({"status": "ready", "address": stack.address, "http": stack.http, "workers": workers})
        else:
            rows = [
                ("Solvers", str(workers)),
                ("Jobs", f"kept in {file}" if file else "kept until this stops (--store keeps them longer)"),
                ("Metrics", f"http://{stack.http}/metrics"),
                ("Try", f"krausen solve yeast-fed-batch --server {stack.address}"),
            ]
            print_summary(f"Krausen is up at {stack.address}. Ctrl-C stops it.", rows)
        while stack.failure is None:
            time.sleep(0.2)
        raise stack.failure
    return exit_status.DONE
