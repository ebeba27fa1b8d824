"""The coordinator's process: its probes and its port, and its turns as standby and as leader.

On SQLite it leads from start to stop. On PostgreSQL it stands by, relaying to the leader, whenever it does not lead.
"""

import argparse
import asyncio
import gc
import ipaddress
import sys
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import grpc
import structlog
from prometheus_client import CollectorRegistry, Counter, Gauge, Metric
from prometheus_client.registry import Collector

from krausen.rpc.serving.address import Address
from krausen.rpc.serving.grpc_server import listen, server_credentials
from krausen.rpc.serving.logs import announce
from krausen.rpc.serving.probes import new_registry, serve_probes
from krausen.rpc.serving.stop_requests import call_on_stop
from krausen.rpc.serving.tokens import refuse_open_binds
from krausen.rpc.solver.stream import first_to_end
from krausen_coordinator.leader import Leader
from krausen_coordinator.relay import Relay
from krausen_coordinator.store.database import Database, StoreError
from krausen_coordinator.store.sqlite import open_database
from krausen_coordinator.tenants.authentication import has_tenants

if TYPE_CHECKING:
    from krausen_coordinator.store.leadership import Election

_ALIVE_SECONDS = 0.25
_STUCK_SECONDS = 60.0
# Between two terms of one replica.
_PAUSE_SECONDS = 0.1
# A call changes threads a hundred times, and each time waits this long while a problem is being read.
_SWITCH_SECONDS = 0.0001

log = structlog.get_logger()


async def serve(settings: argparse.Namespace) -> None:
    refuse_open_binds(settings, tokens=["solver_token"] if has_tenants(settings) else ["client_token", "solver_token"])
    replica = _Replica(settings)
    sys.setswitchinterval(_SWITCH_SECONDS)
    # The modules need not be searched for garbage again and again, which stops all threads.
    gc.freeze()
    await replica.run()
    log.info("stopped")


class _Replica(Collector):
    """One process. As a collector it gives the metrics of its term, so a standby has none that could mislead."""

    def __init__(self, settings: argparse.Namespace) -> None:
        self._settings = settings
        self._credentials = server_credentials(settings.tls_cert, settings.tls_key)
        if not settings.listen.loopback and self._credentials is None:
            log.warning("without --tls-cert, tokens and problems cross the network unencrypted")
        self._leader = Leader(settings)
        self._stop = asyncio.Event()
        self._address: Address = settings.listen
        self._http: Address | None = None
        self._is_announced = False
        self._election: Election | None = None
        self._relay: Relay | None = None
        self._term_metrics: CollectorRegistry | None = None
        # When the event loop last ran. Checking a large store at start may take any time.
        self._last_turn: float | None = None

        self._registry = new_registry("coordinator")
        leading = Gauge("krausen_leader", "1 while this replica leads, and else 0.", registry=self._registry)
        leading.set_function(lambda: self._term_metrics is not None)
        self._terms = Counter("krausen_leader_terms", "Times that this replica came to lead.", registry=self._registry)
        self._registry.register(self)

    def collect(self) -> Iterable[Metric]:
        term = self._term_metrics
        return term.collect() if term else ()

    async def run(self) -> None:
        store = self._settings.store
        with serve_probes(self._settings.http, self._registry, ready=self._is_ready, live=self._is_live) as self._http:
            if isinstance(store, Path):
                async with open_database(store) as database:
                    await first_to_end(self._lead(database, follows_crash=True), self._mark_alive())
            else:
                from krausen_coordinator.store.leadership import Election

                with closing(Election(store, self._advertised)) as self._election:
                    await self._election.join()
                    await first_to_end(self._take_turns(self._election), self._mark_alive())

    async def _take_turns(self, election: "Election") -> None:
        while not self._stop.is_set():
            with closing(Relay(self._address)) as self._relay:
                self._address = self._relay.address
                await self._relay.start()
                self._announce_once()
                standing_by = asyncio.create_task(election.stand_by(self._relay.follow))
                await first_to_end(standing_by, self._stop.wait())
                if standing_by.cancelled():
                    return
                term = standing_by.result()
                async with election.leading(term):
                    try:
                        await self._lead(term.database, follows_crash=term.follows_crash)
                    except StoreError as error:
                        log.error("cannot lead", reason=str(error))
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stop.wait(), _PAUSE_SECONDS)

    async def _lead(self, database: Database, *, follows_crash: bool) -> None:
        await self._leader.serve(
            database, self._stop, follows_crash=follows_crash, bind=self._bind, on_serving=self._show_term
        )

    def _bind(self, server: grpc.aio.Server) -> None:
        if self._relay:
            self._relay.close()
        self._address = listen(server, self._address, self._credentials)

    def _show_term(self, metrics: CollectorRegistry | None) -> None:
        self._term_metrics = metrics
        if metrics:
            self._terms.inc()
            self._announce_once()

    def _announce_once(self) -> None:
        if not self._is_announced:
            self._is_announced = True
            call_on_stop(self._begin_stopping)
            announce(grpc=self._address, http=self._http)

    def _begin_stopping(self) -> None:
        log.info("stopping")
        self._stop.set()

    def _advertised(self, local_host: str) -> Address:
        """Where the other replicas reach this one. `local_host` is its address on the way to the database."""
        host, port = self._settings.advertise or (self._address.host, 0)
        with suppress(ValueError):
            host = local_host if ipaddress.ip_address(host).is_unspecified else host
        return Address(host, port or self._address.port)

    async def _mark_alive(self) -> None:
        while True:
            self._last_turn = time.monotonic()
            await asyncio.sleep(_ALIVE_SECONDS)

    # The probes call these two on their own threads.

    def _is_ready(self) -> bool:
        """A standby is ready too, or a rolling update could never replace the leader."""
        return self._is_announced and not self._stop.is_set() and (self._election is None or self._election.is_fit)

    def _is_live(self) -> bool:
        return self._last_turn is None or time.monotonic() - self._last_turn < _STUCK_SECONDS
