"""The command `krausen-operator`: its flags, its probes, and its life from election to shutdown."""

import argparse
import logging
import os
import re
import signal
import socket
import time
from contextlib import nullcontext
from pathlib import Path

import structlog

from krausen.rpc.serving.address import parse_address
from krausen.rpc.serving.flags import Flags, seconds
from krausen.rpc.serving.lifetime import lifetime
from krausen.rpc.serving.logs import announce
from krausen.rpc.serving.probes import new_registry, serve_probes
from krausen.rpc.serving.tokens import refuse_open_binds
from krausen.sdk.client import Client
from krausen.sdk.endpoint import endpoint
from krausen_operator.coordinator import JobTransfers
from krausen_operator.kube.client import ALL_NAMESPACES, KubeClient
from krausen_operator.kube.leader_election import LeaderElector
from krausen_operator.manager import Manager
from krausen_operator.metrics import OperatorMetrics
from krausen_operator.results.server import ResultServer

SERVICE_ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"
# The longest that one call to the coordinator may take.
_CALL_SECONDS = 5.0
# The liveness probe fails when the loop has not come round for this long.
_HUNG_SECONDS = 120.0
_ELECTION_POLL_SECONDS = 0.05

log = structlog.get_logger()


class _Leadership:
    """Whether this process may act: it has been elected, has not lost the Lease, and has not been told to stop."""

    def __init__(self, elector: LeaderElector) -> None:
        self._elector = elector
        self._heartbeat = time.monotonic()
        self.stopping = False

    def stop(self, *_: object) -> None:
        self.stopping = True

    def is_live(self) -> bool:
        return time.monotonic() - self._heartbeat < _HUNG_SECONDS

    def may_act(self) -> bool:
        """Asking is also the heartbeat that `is_live` goes by."""
        self._heartbeat = time.monotonic()
        return self._elector.held and not self.stopping


def run() -> None:
    settings = _read_settings()
    with lifetime(settings):
        # When debugging, it would log every request.
        logging.getLogger("urllib3").setLevel(logging.WARNING)
        refuse_open_binds(settings, tokens=["token"])
        kube = KubeClient(settings.service_account)
        # The manager is what retries, so that one call cannot hold up everything else.
        patience = {"timeout": _CALL_SECONDS, "connect_timeout": 0, "reconnect_timeout": 0}
        client = Client(settings.server, settings.token or "", settings.tls_ca or "", **patience)
        transfers = JobTransfers(endpoint(settings.server, settings.token or "", settings.tls_ca or ""))
        name = settings.name or f"{socket.gethostname()}-{os.getpid()}"
        elector = LeaderElector(kube, name)
        registry = new_registry("operator")
        metrics = OperatorMetrics(registry)
        metrics.leader.set_function(lambda: elector.held)
        leadership = _Leadership(elector)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, leadership.stop)
        probes = serve_probes(settings.http, registry, ready=lambda: elector.in_touch, live=leadership.is_live)
        results = ResultServer(kube, client, transfers).serving(settings.results) if settings.results else nullcontext()
        manager = Manager(
            kube, client, transfers, metrics=metrics, retention=settings.retention, namespaces=settings.namespaces or ()
        )
        with client, probes as http, results as results_address:
            announce(http=http, **({"results": results_address} if results_address else {}))
            elector.start(metrics.errors.labels("lease").inc)
            try:
                _lead(leadership, manager)
                if elector.held:
                    manager.sign_off(name)
            finally:
                elector.release()


def _lead(leadership: _Leadership, manager: Manager) -> None:
    while not leadership.may_act():
        if leadership.stopping:
            return
        time.sleep(_ELECTION_POLL_SECONDS)
    log.info("leading")
    manager.run(leadership.may_act)
    if not leadership.stopping:
        # What it remembers may be out of date, so it starts afresh.
        log.error("lost the lease")
        raise SystemExit(1)
    log.info("stopped leading")


def _read_settings() -> argparse.Namespace:
    flags = Flags("krausen-operator", "Runs a cluster's jobs and SolverPools.", http="127.0.0.1:9401")
    flags.add("--server", str, "127.0.0.1:50051", "HOST:PORT", "the coordinator")
    flags.token("--token", "the coordinator's client token")
    flags.add("--tls-ca", Path, None, "FILE", "the certificate of the coordinator's CA, which turns TLS on")
    flags.add("--retention", seconds(1), "604800", "SECONDS", "the coordinator's --retention")
    flags.add("--namespaces", _namespaces, None, "A,B", "those whose jobs it runs besides its own, or * for all")
    flags.add("--results", parse_address, None, "HOST:PORT", "where to hand out results to `krausen jobs fetch`")
    flags.add("--name", str, None, "NAME", "who holds the Lease, which no two running operators may share")
    flags.add("--service-account", Path, SERVICE_ACCOUNT, "FOLDER", "where the Pod's token, ca.crt and namespace are")
    return flags.parse()


def _namespaces(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    for name in names:
        if name != ALL_NAMESPACES and not re.fullmatch("[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?", name):
            raise ValueError(f"{name!r} is not the name of a namespace")
    return names
