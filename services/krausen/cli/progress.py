"""The progress display, on standard error."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from krausen.cli.listings import iteration_text, tasks_text
from krausen.cli.terminal import harmless, is_terminal, print_aside

if TYPE_CHECKING:
    from krausen.optimize.result import Iteration

_REDRAW_SECONDS = 0.1


class _ProgressHandler(logging.Handler):
    """On a terminal, one line that is overwritten. Elsewhere, a line for each log record and no iterations."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.live = is_terminal(sys.stderr)
        self._began = time.monotonic()
        self._next_redraw = 0.0
        self._shown = 0
        self._last_message = ""

    def emit(self, record: logging.LogRecord) -> None:
        message = harmless(record.getMessage())
        if self.live and record.levelno <= logging.INFO:
            self.show(message)
            self._next_redraw = 0.0
        elif message != self._last_message:
            self._last_message = message
            self.show("")
            print_aside(message + "\n")

    def iteration(self, entry: "Iteration") -> None:
        if time.monotonic() >= self._next_redraw:
            self.status(iteration_text(entry))

    def status(self, text: str) -> None:
        if (now := time.monotonic()) >= self._next_redraw:
            self._next_redraw = now + _REDRAW_SECONDS
            self.show(f"{now - self._began:.1f} s  {harmless(text)}")

    def show(self, text: str) -> None:
        if not self.live or not (text or self._shown):
            return
        # A line that wraps cannot be overwritten.
        text = text.replace("\n", " ")[: _width() - 1]
        print_aside(f"\r{' ' * min(self._shown, _width() - 1)}\r{text}")
        self._shown = len(text)


@contextmanager
def progress_display() -> Iterator[Callable[["Iteration"], None] | None]:
    """Shows the library's log while it is open. Yields the `progress` for a solve, if anyone is there to watch."""
    with _display() as display:
        yield display.iteration if display.live else None


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """The same, for work that says in its own words how far it is."""
    with _display() as display:
        yield display.status


def task_display(show: Callable[[str], None]) -> Callable[[int, int], None]:
    """The `progress` of a study, for a status line."""
    return lambda done, total: show(tasks_text(done, total))


@contextmanager
def _display() -> Iterator[_ProgressHandler]:
    display = _ProgressHandler()
    logger = logging.getLogger("krausen")
    level = logger.level
    logger.addHandler(display)
    logger.setLevel(logging.INFO)
    try:
        yield display
    finally:
        display.show("")
        logger.removeHandler(display)
        logger.setLevel(level)


def _width() -> int:
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    except (OSError, ValueError):
        return 80
