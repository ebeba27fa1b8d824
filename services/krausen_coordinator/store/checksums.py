"""Checksums. Each stored payload has one beside it, so that damage costs the job or session that it hits, and no more.

A database checks its own structure at best. A flipped bit in a number would pass for a result.
"""

import zlib
from typing import TypeVar

import structlog
from google.protobuf.message import DecodeError, Message
from prometheus_client import Counter

from krausen.base.errors import KrausenError

M = TypeVar("M", bound=Message)

DAMAGE_FOUND = Counter("krausen_damaged_payloads", "Times that a stored payload was found damaged.", registry=None)

log = structlog.get_logger()


class DamagedError(KrausenError):
    """A stored payload is not what was written."""


def checksum(*payloads: bytes | memoryview | None) -> int:
    """The CRC-32 of the payloads of one row. It finds every fault that is up to 32 bits long."""
    total = 0
    for payload in payloads:
        total = zlib.crc32(payload or b"", total)
    return total


def with_checksum(message: Message) -> tuple[bytes, int]:
    data = message.SerializeToString()
    return data, checksum(data)


def verify(what: str, expected: object, *payloads: object) -> None:
    """`what` names the payloads for a person. In SQLite, damage can change even a value's type."""
    present = [payload for payload in payloads if payload is not None]
    binary = [payload for payload in present if isinstance(payload, bytes)]
    if len(binary) < len(present) or checksum(*binary) != expected:
        raise damage(what)


def parsed(kind: type[M], what: str, data: bytes, expected: object) -> M:
    verify(what, expected, data)
    return decoded(kind, what, data)


def decoded(kind: type[M], what: str, data: bytes) -> M:
    """Damage that is older than the store's checksums has a checksum that fits."""
    try:
        return kind.FromString(data)
    except DecodeError:
        raise damage(what) from None


def damage(what: str) -> DamagedError:
    """Report damage, and give its error."""
    DAMAGE_FOUND.inc()
    log.error("damage in the store", payload=what)
    return DamagedError(
        f"its stored {what} is damaged. Send it again with a new request id, and check the store's disk."
    )
