"""The command `krausen-solver`, and its flags."""

import argparse
import asyncio
import socket

from krausen.rpc.names import checked_pool
from krausen.rpc.serving.address import parse_address
from krausen.rpc.serving.flags import Flags, seconds, whole
from krausen.rpc.serving.lifetime import lifetime
from krausen.rpc.serving.logs import announce
from krausen.rpc.serving.stop_requests import call_on_stop


def run() -> None:
    flags = Flags("krausen-solver", "Work on jobs, starts and slices for a coordinator.", http="127.0.0.1:0")
    flags.add(
        "--coordinator", _addresses, "127.0.0.1:50051", "HOST:PORT", "the coordinator, or its replicas with commas"
    )
    flags.token("--solver-token", "the token that the coordinator wants from solvers")
    flags.add("--tls-ca", str, None, "FILE", "use TLS, and trust this CA's certificate")
    flags.add("--name", str, None, "NAME", "how the coordinator lists this solver (default: the host name)")
    flags.add("--pool", checked_pool, None, "NAME", "also take the jobs that name this pool")
    flags.add("--listen", parse_address, "127.0.0.1:0", "HOST:PORT", "where to serve gRPC health and reflection")
    flags.add("--max-jobs", whole(1, 64), "2", "N", "how many jobs to work on at once, each in a process of its own")
    flags.add("--max-sessions", whole(0, 256), "4", "N", "how many control sessions to hold besides, likewise")
    flags.add("--drain-seconds", seconds(), "25", "SECONDS", "how long to go on with its jobs after SIGTERM")
    settings = flags.parse()
    with lifetime(settings):
        asyncio.run(_serve(settings))


def _addresses(text: str) -> str:
    return ",".join(str(parse_address(each.strip())) for each in text.split(","))


async def _serve(settings: argparse.Namespace) -> None:
    # gRPC reads its logging settings when it is imported, so `lifetime` must come first.
    from krausen.rpc.serving.grpc_server import serve_health
    from krausen.rpc.serving.probes import new_registry, serve_probes
    from krausen.rpc.serving.tokens import refuse_open_binds
    from krausen.sdk.endpoint import endpoint
    from krausen_solver.service import Solver, SolverOffer

    refuse_open_binds(settings, tokens=["solver_token"])
    # Without the empty strings, a client's settings in the environment would be taken up.
    coordinator = endpoint(settings.coordinator, settings.solver_token or "", settings.tls_ca or "")
    registry = new_registry("solver")
    with serve_health(settings.listen) as (grpc_address, set_serving):
        offer = SolverOffer(
            name=settings.name or socket.gethostname(),
            pool=settings.pool or "",
            jobs=settings.max_jobs,
            sessions=settings.max_sessions,
        )
        solver = Solver(offer, coordinator, registry, set_serving)
        call_on_stop(solver.stop)
        with serve_probes(settings.http, registry, ready=lambda: solver.ready) as http:
            announce(grpc=grpc_address, http=http)
            await solver.run(settings.drain_seconds)
