"""What every call of a client shares: errors become status codes, the time is recorded, and lists come in pages."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc
import structlog
from prometheus_client import Histogram

from krausen.base.errors import InputError
from krausen.rpc.errors import OWN_ANSWER
from krausen_coordinator.errors import (
    BehindError,
    NoResultError,
    NoRoomError,
    NoSuchJobError,
    NoSuchSessionError,
    NotOpenError,
    OtherTenantError,
    OutOfTurnError,
    RequestIdTakenError,
    StoppingError,
)
from krausen_coordinator.store.checksums import DamagedError
from krausen_coordinator.store.database import StoreError

Context = grpc.aio.ServicerContext[Any, Any]

# A status travels in a header, where a byte that is not plain ASCII takes three. Clients refuse more than 8 KiB.
_STATUS_BYTES = 6000

log = structlog.get_logger()


_CODES = {
    InputError: grpc.StatusCode.INVALID_ARGUMENT,
    NoSuchJobError: grpc.StatusCode.NOT_FOUND,
    NoResultError: grpc.StatusCode.FAILED_PRECONDITION,
    RequestIdTakenError: grpc.StatusCode.ALREADY_EXISTS,
    NoRoomError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    OtherTenantError: grpc.StatusCode.PERMISSION_DENIED,
    DamagedError: grpc.StatusCode.DATA_LOSS,
    StoppingError: grpc.StatusCode.UNAVAILABLE,
    StoreError: grpc.StatusCode.UNAVAILABLE,
    NoSuchSessionError: grpc.StatusCode.NOT_FOUND,
    NotOpenError: grpc.StatusCode.FAILED_PRECONDITION,
    OutOfTurnError: grpc.StatusCode.ABORTED,
    BehindError: grpc.StatusCode.UNAVAILABLE,
}


@asynccontextmanager
async def answering(method: str, context: Context, durations: Histogram | None) -> AsyncIterator[None]:
    """Around the body of a call. `durations` gets its time, under its method and status code."""
    began = time.perf_counter()
    code = grpc.StatusCode.OK
    try:
        yield
    except (asyncio.CancelledError, GeneratorExit):
        code = grpc.StatusCode.CANCELLED
        raise
    except Exception as error:
        code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), grpc.StatusCode.INTERNAL)
        message = str(error)
        if code is grpc.StatusCode.INTERNAL:
            log.exception("call failed", method=method)
            message = "the coordinator met an unexpected error. Its log has the details."
        elif isinstance(error, StoreError):
            log.error("call failed", method=method, reason=message)
        await context.abort(code, _fitted(message), (OWN_ANSWER,))
    finally:
        if durations is not None:
            durations.labels(method, code.name).observe(time.perf_counter() - began)


def _fitted(message: str) -> str:
    """The message, cut so that it fits in a header."""
    room = _STATUS_BYTES
    for length, letter in enumerate(message):
        room -= 1 if " " <= letter <= "~" and letter != "%" else 3 * len(letter.encode(errors="replace"))
        if room < 0:
            return f"{message[:length]}..."
    return message


DEFAULT_PAGE = 100
LARGEST_PAGE = 1000
_ABOVE_ALL_NUMBERS = 2**63 - 1
_TOKEN_DIGITS = 18


def checked_page(token: str, size: int) -> tuple[int, int]:
    """The number that the page's entries are below, and how many it may have."""
    if size < 0:
        raise InputError("page_size cannot be negative.")
    if token and not (token.isascii() and token.isdigit() and len(token) <= _TOKEN_DIGITS):
        raise InputError("page_token is not the next_page_token of an earlier page.")
    return int(token or _ABOVE_ALL_NUMBERS), min(size or DEFAULT_PAGE, LARGEST_PAGE)
