"""The command `krausen-coordinator`, and its flags."""

import argparse
import asyncio
import ipaddress
import sys
from contextlib import suppress
from pathlib import Path

from krausen.base.errors import InputError
from krausen.rpc.names import checked_tenant
from krausen.rpc.serving.address import Address, parse_address
from krausen.rpc.serving.flags import BAD_SETTINGS, Flags, seconds, whole
from krausen.rpc.serving.lifetime import lifetime
from krausen_coordinator.engine.api import EngineSettings
from krausen_coordinator.store.places import store_place

_DAY = 24 * 3600
_WEEK = 7 * _DAY
_CENTURY = 36500 * _DAY
_ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"


def read_settings() -> argparse.Namespace:
    flags = Flags(
        "krausen-coordinator", "Keeps jobs, and runs them on the solvers that dial in.", http="127.0.0.1:9400"
    )
    engine = EngineSettings()
    flags.add("--listen", parse_address, "127.0.0.1:50051", "HOST:PORT", "where clients and solvers connect")
    flags.add("--store", store_place, "krausen-jobs.db", "FILE|URL", "an SQLite file, or a postgresql:// URL")
    flags.add("--advertise", _host_and_port, None, "HOST[:PORT]", "where the other replicas reach this one")
    flags.task("--backup", Path, ["FILE"], "copy --store, even in use, to an SQLite file or to - and exit")
    flags.task("--copy-store", store_place, ["FROM", "TO"], "copy a store that is not in use to an empty one, and exit")
    flags.token("--client-token", "the administrator's token, which opens every job and session")
    flags.token("--solver-token", "the token that solvers must send")
    flags.add("--tenant-tokens-file", Path, None, "FILE", "lines of a tenant's name and one of its tokens")
    flags.switch("--token-review", "take Kubernetes service accounts' tokens, with the namespace as the tenant")
    flags.add("--token-audience", str, "krausen", "NAME", "the audience that such a token must have")
    flags.add("--token-namespaces", _tenants, None, "A,B", "take only these namespaces' accounts (default: all)")
    flags.add("--service-account", Path, _ACCOUNT, "DIR", "the account as which tokens are reviewed")
    flags.add("--quotas-file", Path, None, "FILE", "tenants' quotas and weights, in YAML")
    flags.add("--tls-cert", Path, None, "FILE", "a PEM certificate chain, to serve gRPC over TLS")
    flags.add("--tls-key", Path, None, "FILE", "its PEM private key")
    flags.add("--queue-limit", whole(1), "1000", "N", "the most jobs of one tenant that may wait for a solver")
    flags.add("--problem-memory", whole(1), "128", "MIB", "for one tenant's large problems while they run")
    flags.add("--default-deadline", seconds(0.001, _CENTURY), None, "SECONDS", "the deadline of a job that has none")
    flags.add("--retention", seconds(1), str(_WEEK), "SECONDS", "how long a job or session is kept after it ends")
    flags.add(
        "--heartbeat-timeout", seconds(0.1), f"{engine.heartbeat_timeout:g}", "SECONDS", "when a silent solver is lost"
    )
    flags.add(
        "--checkpoint-seconds", seconds(), f"{engine.checkpoint_seconds:g}", "SECONDS", "least time between checkpoints"
    )
    flags.add("--max-tries", whole(1), str(engine.max_tries), "N", "a job fails when it has lost this many solvers")
    flags.add("--session-limit", whole(1), "100", "N", "the most control sessions that one tenant may have open")
    flags.add("--session-idle", seconds(0.1), str(_DAY), "SECONDS", "when a session without steps expires")
    flags.add("--step-timeout", seconds(0.01), "60", "SECONDS", "how long a step with no deadline waits for a solver")
    settings = flags.parse()
    if settings.client_token is not None and settings.client_token == settings.solver_token:
        flags.fail("--client-token and --solver-token must differ, or any client could pose as a solver.")
    if settings.backup and settings.copy_store:
        flags.fail("give --backup or --copy-store, not both.")
    return settings


def run() -> None:
    settings = read_settings()
    if settings.backup or settings.copy_store:
        return _transfer(settings)
    with lifetime(settings):
        # gRPC reads its logging settings when it is imported.
        from krausen_coordinator.server import serve

        asyncio.run(serve(settings))


def _transfer(settings: argparse.Namespace) -> None:
    """It reports on standard error, since a backup may go to standard output."""
    from krausen_coordinator.store.transfer import back_up, copy_store

    try:
        if settings.backup:
            back_up(settings.store, *settings.backup)
            print(f"Backed {settings.store} up.", file=sys.stderr)
        else:
            source, target = settings.copy_store
            rows = copy_store(source, target)
            print(f"Copied {rows['jobs']:,} jobs and {rows['sessions']:,} sessions to {target}.", file=sys.stderr)
    except InputError as error:
        print(f"krausen-coordinator: {error}", file=sys.stderr)
        raise SystemExit(BAD_SETTINGS) from None


def _host_and_port(text: str) -> Address:
    """With the port 0 if there is none."""
    with suppress(ValueError):
        return Address(str(ipaddress.ip_address(text)), 0)
    return parse_address(text if ":" in text.rpartition("]")[2] else f"{text}:0")


def _tenants(text: str) -> frozenset[str]:
    if not (names := text.replace(",", " ").split()):
        raise ValueError("it names no namespace")
    return frozenset(map(checked_tenant, names))
