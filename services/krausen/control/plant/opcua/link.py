"""The link to an OPC UA server.

`asyncua` is asynchronous, so its client runs on a thread of its own, and each call waits for that thread.
"""

import asyncio
import threading
import time
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from asyncua import Client, ua

from krausen.base.errors import KrausenError
from krausen.base.messages import quoted
from krausen.control.plant.link import BEATS, Limits, LinkLostError, PlantSnapshot, WriteRefusedError
from krausen.control.plant.opcua import values as opcua
from krausen.control.plant.opcua.session import SessionOpener
from krausen.control.plant.tags.scaling import raw_value, raw_values, snapshot_of, written_values
from krausen.control.plant.tags.schema import OpcUaSection
from krausen.control.plant.tags.tag_file import Tag, TagFile, UnusableTagError

_T = TypeVar("_T")
_SERVER_TIME = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerStatus_CurrentTime))
_MOST_READ = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead))
_MOST_WRITTEN = ua.NodeId(ua.Int32(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite))
# The status codes with which a server says that a node is not one of its variables.
_MISSING = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid")
# Opening a session is about this many requests, each with a timeout of its own.
_MOST_REQUESTS = 12


class _Connection(NamedTuple):
    """The library's client, with the event loop that it runs on and that loop's thread."""

    loop: asyncio.AbstractEventLoop
    thread: threading.Thread
    client: Client


class OpcUaLink:
    """A `PlantLink`. Its thread keeps the session alive between calls."""

    def __init__(self, tags: TagFile, settings: OpcUaSection) -> None:
        opcua.silence_library()
        self._tags = tags
        self._settings = settings
        self._opener = SessionOpener(settings)
        self._running: _Connection | None = None
        self._nodes: dict[Tag, ua.NodeId] = {}
        self._types: dict[Tag, ua.VariantType] = {}
        self._was_connected = False
        self._beat = 0
        # The most nodes that the server takes in one request. 0 is any number.
        self._most_read = 0
        self._most_written = 0

    def connect(self) -> None:
        self.close()
        # The default loop on Windows would have signals written to its socket, and print a traceback if that is busy.
        loop = asyncio.SelectorEventLoop()
        client = self._opener.client()
        # When the link drops, the library's background tasks fail. The next call reports that.
        loop.set_exception_handler(lambda *_: None)
        thread = threading.Thread(target=loop.run_forever, name="opcua", daemon=True)
        thread.start()
        self._running = _Connection(loop, thread, client)
        try:
            self._run(self._open(client))
        except BaseException:
            self.close()
            raise
        self._was_connected = True

    def read(self) -> PlantSnapshot:
        tags = self._tags.read
        client = self._client()
        clock, *values = self._run(self._read(client, [_SERVER_TIME, *(self._nodes[tag] for tag in tags)]))
        now = opcua.seconds_of(clock.Value and clock.Value.Value) or time.time()
        return snapshot_of(self._tags, [opcua.reading_from(*each, now) for each in zip(tags, values, strict=True)])

    def write(self, controls: Mapping[str, float], limits: Limits | None = None) -> dict[str, float]:
        self._client()
        raws = raw_values(self._tags, controls, limits, lambda tag: opcua.neighbours_in(self._types[tag]))
        self._write(raws)
        return written_values(raws, limits)

    def run_until(self, time: float) -> None:
        if tag := self._tags.run_until:
            self._client()
            self._write({tag: raw_value(tag, time, opcua.neighbours_in(self._types[tag]))})

    def beat(self) -> None:
        if tag := self._tags.heartbeat:
            self._client()
            self._beat = self._beat % BEATS + 1
            self._write({tag: self._beat % 2 if self._types[tag] == ua.VariantType.Boolean else self._beat})

    def close(self) -> None:
        self._drop(politely=True)

    def _drop(self, politely: bool) -> None:
        if self._running:
            loop, thread, client = self._running
            self._running = None
            ending = asyncio.run_coroutine_threadsafe(_end(client, self._settings.timeout if politely else 0), loop)
            with suppress(Exception):
                ending.result(2 * self._settings.timeout)
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.close()

    def _client(self) -> Client:
        if not self._running:
            raise LinkLostError(f"the link to {self._settings.url} is closed.")
        return self._running.client

    def _run(self, work: Coroutine[Any, Any, _T]) -> _T:
        """Run a coroutine on the link's thread. Any failure of the library drops the link."""
        assert self._running
        try:
            future = asyncio.run_coroutine_threadsafe(work, self._running.loop)
            return future.result(_MOST_REQUESTS * self._settings.timeout)
        except KrausenError:
            raise
        # The library reports a broken connection under many classes, a bare Exception among them.
        except Exception as error:
            self._drop(politely=False)
            failed = "lost the link to" if self._was_connected else "cannot reach"
            reason = (
                f"{failed} {self._settings.url} ({self._cause(error)}). Check that the server runs at that address."
            )
            raise LinkLostError(reason) from None

    def _cause(self, error: BaseException) -> str:
        if isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError):
            return f"no answer within {self._settings.timeout:g} s"
        if isinstance(error, ua.UaStatusCodeError):
            return opcua.status_name(error.code)
        return "connection refused" if isinstance(error, ConnectionRefusedError) else str(error) or type(error).__name__

    async def _open(self, client: Client) -> None:
        """Open the session, and find each tag's node and type."""
        await self._opener.open(client)
        self._most_read = await _operation_limit(client, _MOST_READ)
        self._most_written = await _operation_limit(client, _MOST_WRITTEN)
        namespaces = await client.get_namespace_array()
        tags = [*self._tags.read, *self._tags.written]
        for tag in tags:
            node = opcua.node_id(tag, namespaces)
            if node is None:
                raise self._unusable(
                    tag, f"is in none of the server's namespaces, {', '.join(map(quoted, namespaces))}"
                )
            self._nodes[tag] = node
        nodes = [self._nodes[tag] for tag in tags]
        values = await self._read(client, nodes)
        kinds = await self._read(client, nodes, ua.AttributeIds.DataType)
        for tag, data, declared in zip(tags, values, kinds, strict=True):
            if data.StatusCode and opcua.status_name(data.StatusCode.value) in _MISSING:
                raise self._unusable(tag, "is not a variable of the server")
            if data.Value and data.Value.Value is not None and opcua.number_in(data) is None:
                raise self._unusable(tag, "does not hold a single number")
            # A variable whose value is bad has only its declared type, and one of an abstract type only its value's.
            named = {ua.NodeId(kind.value): kind for kind in opcua.NUMERIC}.get(declared.Value and declared.Value.Value)
            held = data.Value.VariantType if data.Value and data.Value.VariantType in opcua.NUMERIC else None
            self._types[tag] = named or held or ua.VariantType.Double

    async def _read(
        self, client: Client, nodes: Sequence[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value
    ) -> list[ua.DataValue]:
        """In as many requests as the server needs. Some have a limit that they do not publish."""
        while True:
            try:
                batches = _batches(nodes, self._most_read)
                return [value for batch in batches for value in await _read(client, batch, attribute)]
            except ua.UaStatusCodeError as error:
                tried = min(self._most_read or len(nodes), len(nodes))
                if opcua.status_name(error.code) != "BadTooManyOperations" or tried == 1:
                    raise
                self._most_read = tried // 2

    def _unusable(self, tag: Tag, fault: str) -> KrausenError:
        error = UnusableTagError(self._tags, tag, fault)
        # The file was right before, so the server is probably still starting.
        return LinkLostError(str(error)) if self._was_connected else error

    def _write(self, raws: Mapping[Tag, float]) -> None:
        if not raws:
            return
        items = [
            ua.WriteValue(self._nodes[tag], ua.AttributeIds.Value, Value=opcua.data_value(raw, self._types[tag]))
            for tag, raw in raws.items()
        ]
        statuses = []
        for batch in _batches(items, self._most_written):
            statuses += self._run(self._client().uaclient.write(ua.WriteParameters(list(batch))))
        refused = [
            f"{quoted(tag.name)} = {tag.to_model(raw):g} ({opcua.status_name(status.value)})"
            for (tag, raw), status in zip(raws.items(), statuses, strict=True)
            if opcua.severity_of(status)
        ]
        if refused:
            raise WriteRefusedError(f"{self._settings.url} refused {', '.join(refused)}.")


def _batches(items: Sequence[_T], most: int) -> list[Sequence[_T]]:
    return [items[first : first + most] for first in range(0, len(items), most)] if most else [items]


async def _operation_limit(client: Client, node: ua.NodeId) -> int:
    """One of the server's limits, or 0 if it states none."""
    (data,) = await _read(client, [node])
    return max(int(opcua.number_in(data) or 0), 0)


async def _read(
    client: Client, nodes: Sequence[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value
) -> list[ua.DataValue]:
    request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both)
    request.NodesToRead = [ua.ReadValueId(node, attribute) for node in nodes]
    values: list[ua.DataValue] = await client.uaclient.read(request)
    if len(values) != len(nodes):
        raise ConnectionError(f"{len(values)} values came for {len(nodes)} tags")
    return values


async def _end(client: Client, patience: float) -> None:
    with suppress(Exception):
        await asyncio.wait_for(client.disconnect(), patience)
    with suppress(Exception):
        client.disconnect_socket()
    tasks = asyncio.all_tasks() - {asyncio.current_task()}
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
