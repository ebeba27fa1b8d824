"""A standby's port, which relays each connection to the leader.

So a client may dial any replica, as it does behind a Service or a load balancer. Only bytes are passed on: TLS and
tokens are between the client and the leader.
"""

import asyncio
import socket
from contextlib import suppress

import structlog

from krausen.rpc.serving.address import Address, bound_socket
from krausen.rpc.solver.stream import first_to_end

_PIECE_BYTES = 2**18
# A new connection waits this long for a leader that answers. That covers a takeover after a crash.
_WAIT_SECONDS = 2.0
_RETRY_SECONDS = 0.05
_log = structlog.get_logger()


class Relay:
    """It binds its port at once. `address` is the real one."""

    def __init__(self, address: Address) -> None:
        self._socket = bound_socket(address)
        self.address = Address(address.host, self._socket.getsockname()[1])
        self._server: asyncio.Server | None = None
        self._leader: Address | None = None
        self._clients: set[asyncio.StreamWriter] = set()
        # Those of them that have reached a leader.
        self._relayed: set[asyncio.StreamWriter] = set()

    async def start(self) -> None:
        self._server = await asyncio.start_server(self._serve, sock=self._socket, limit=_PIECE_BYTES)

    def follow(self, leader: Address | None) -> None:
        """An earlier leader may be frozen, so its clients are cut off, and dial again."""
        if leader != self._leader:
            self._leader = leader
            _log.info("standing by", leader=str(leader or "none"))
            for client in list(self._relayed):
                client.transport.abort()

    def close(self) -> None:
        """The port is free when this returns."""
        if self._server:
            self._server.close()
        self._socket.close()
        self._leader = None
        self._server = None
        for client in list(self._clients):
            client.transport.abort()

    async def _serve(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        self._clients.add(to_client)
        to_leader = None
        try:
            with suppress(OSError):
                async with asyncio.timeout(_WAIT_SECONDS):
                    from_leader, to_leader = await self._dial()
                self._relayed.add(to_client)
                for writer in (to_client, to_leader):
                    # A socket that `socket.create_server` made does not get this from asyncio.
                    writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                await first_to_end(
                    _pass_on(from_client, to_leader), _pass_on(from_leader, to_client), to_client.wait_closed()
                )
        finally:
            self._clients.discard(to_client)
            self._relayed.discard(to_client)
            to_client.close()
            if to_leader:
                to_leader.transport.abort()

    async def _dial(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        while self._server:
            if leader := self._leader:
                with suppress(OSError):
                    reader, writer = await asyncio.open_connection(*leader, limit=_PIECE_BYTES)
                    if leader == self._leader:
                        return reader, writer
                    writer.close()
            await asyncio.sleep(_RETRY_SECONDS)
        raise ConnectionAbortedError


async def _pass_on(source: asyncio.StreamReader, target: asyncio.StreamWriter) -> None:
    while data := await source.read(_PIECE_BYTES):
        target.write(data)
        await target.drain()
