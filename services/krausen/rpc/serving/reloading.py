"""Settings in files that may change while a service runs, as those of a mounted Secret do."""

import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

import structlog

from krausen.base.errors import InputError

T = TypeVar("T")

_FRESH_SECONDS = 0.25

log = structlog.get_logger()


class Reloaded(Generic[T]):
    """What `read` makes of the contents of some files. It raises `InputError` for contents that cannot be used.

    At first that error is the caller's. Later it is logged, and the last good value stays.
    """

    def __init__(self, paths: Sequence[Path], read: Callable[..., T]) -> None:
        self._paths = paths
        self._read = read
        self._lock = threading.Lock()
        self._contents = self._load()
        self._value = read(*self._contents)
        self._checked = time.monotonic()
        self._complaint = ""

    def current(self) -> T:
        """Any thread may ask."""
        with self._lock:
            if time.monotonic() - self._checked > _FRESH_SECONDS:
                self._checked = time.monotonic()
                self._refresh()
            return self._value

    def _refresh(self) -> None:
        try:
            contents = self._load()
            if contents != self._contents:
                self._contents = contents
                self._value = self._read(*contents)
                self._complaint = ""
                log.info("file reloaded", file=str(self._paths[0]))
        except InputError as error:
            if str(error) != self._complaint:
                self._complaint = str(error)
                log.error("file not reloaded", file=str(self._paths[0]), reason=self._complaint)

    def _load(self) -> list[bytes]:
        try:
            return [path.read_bytes() for path in self._paths]
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}.") from error
