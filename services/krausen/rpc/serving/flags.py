"""A service's settings, by flag or by variable: `--foo-bar` is also `KRAUSEN_FOO_BAR`, and the flag wins."""

import argparse
import math
import os
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from krausen.rpc.serving.address import parse_address

BAD_SETTINGS = 2
_LEVELS = ("debug", "info", "warning", "error")
_YES = ("1", "true", "yes", "on")
_NO = ("0", "false", "no", "off")
_LONGEST_TOKEN = 4096

Reader = Callable[[str], Any]


class Flags:
    """A service's command line. It starts with the flags that all services have.

    A reader turns text into a value, or raises `ValueError` with the reason. Defaults are text, and are read too.
    """

    def __init__(self, program: str, description: str, *, http: str) -> None:
        epilog = "Each flag --foo-bar can also be set by the variable KRAUSEN_FOO_BAR."
        self._parser = argparse.ArgumentParser(program, description=description, epilog=epilog, allow_abbrev=False)
        self._parser.add_argument("--version", action="version", version=f"{program} {version('krausen')}")
        self._readers: dict[str, tuple[Reader, str | None]] = {}
        self._tokens: list[str] = []
        self._tasks: dict[str, Reader] = {}
        self.add("--http", parse_address, http, "HOST:PORT", "where to serve /livez, /readyz and /metrics")
        self.add("--log-level", _level, "info", "LEVEL", ", ".join(_LEVELS))
        self.switch("--insecure", "allow listening beyond loopback without a token")
        purpose = "stop when the parent process ends; its PID also covers a parent that ends during start-up"
        self.add("--exit-with-parent", _parent, None, "PID", purpose, alone="true")

    def add(
        self, flag: str, read: Reader, default: str | None, metavar: str, purpose: str, *, alone: str | None = None
    ) -> None:
        """`alone` is the value of a flag that is given without one."""
        purpose += "" if default is None else f" (default: {default})"
        self._parser.add_argument(flag, metavar=metavar, help=purpose, nargs="?" if alone else None, const=alone)
        self._readers[flag] = read, default

    def switch(self, flag: str, purpose: str) -> None:
        self._parser.add_argument(flag, action="store_const", const="true", help=purpose)
        self._readers[flag] = _truth, "false"

    def token(self, flag: str, purpose: str) -> None:
        """Add `flag` and `flag-file`. Either gives the setting named after `flag`, which is None without them."""
        self.add(flag, checked_token, None, "TOKEN", purpose)
        self.add(f"{flag}-file", _token_file, None, "FILE", f"read {flag} from a file")
        self._tokens.append(flag)

    def task(self, flag: str, read: Reader, metavars: Sequence[str], purpose: str) -> None:
        """A flag that asks for something else than serving, and so has no variable. Its setting is a list, or None."""
        self._parser.add_argument(flag, nargs=len(metavars), metavar=tuple(metavars), help=purpose)
        self._tasks[flag] = read

    def parse(self, arguments: Sequence[str] | None = None) -> argparse.Namespace:
        """The settings, or a message and exit status 2."""
        given, unknown = self._parser.parse_known_args(arguments)
        if unknown:
            # What follows a misspelt flag may be a token, so only flags are repeated.
            names = [word.partition("=")[0] for word in unknown if word.startswith("--")]
            self.fail(f"unknown {' '.join(names) or 'argument'}. See --help.")
        settings = argparse.Namespace(**{_key(flag): self._value(flag, given) for flag in self._readers})
        for flag, read in self._tasks.items():
            texts = getattr(given, _key(flag))
            setattr(settings, _key(flag), texts and [self._read(flag, read, text) for text in texts])
        for flag in self._tokens:
            key = _key(flag)
            direct = getattr(settings, key)
            from_file = vars(settings).pop(f"{key}_file")
            if direct and from_file:
                on_line = [getattr(given, name) is not None for name in (key, f"{key}_file")]
                if on_line[0] == on_line[1]:
                    self.fail(f"give {flag} or {flag}-file, not both.")
                direct = direct if on_line[0] else None
            setattr(settings, key, direct or from_file)
        return settings

    def fail(self, message: str) -> NoReturn:
        self._parser.exit(BAD_SETTINGS, f"{self._parser.prog}: {message}\n")

    def _value(self, flag: str, given: argparse.Namespace) -> Any:
        read, default = self._readers[flag]
        source = flag
        text = getattr(given, _key(flag))
        if text is None:
            source = f"KRAUSEN_{_key(flag).upper()}"
            # Templates often leave a variable empty rather than unset.
            text = os.environ.get(source) or default
        return None if text is None else self._read(source, read, text)

    def _read(self, source: str, read: Reader, text: str) -> Any:
        try:
            return read(text)
        except ValueError as error:
            self.fail(f"{source}: {str(error).removesuffix('.')}.")


def whole(least: int, most: int = 10**9) -> Reader:
    def read(text: str) -> int:
        if not (text.isascii() and text.isdigit() and least <= int(text) <= most):
            raise ValueError(f"{text!r} is not a whole number from {least} to {most:,}")
        return int(text)

    return read


def seconds(least: float = 0.0, most: float = math.inf) -> Reader:
    def read(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not least <= value < math.inf:
            raise ValueError(f"{text!r} is not a number of seconds, {least:g} or more")
        if value > most:
            raise ValueError(f"{text!r} is more than the limit of {most:,.0f} seconds")
        return value

    return read


def file_bytes(text: str) -> bytes:
    try:
        return Path(text).read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {text}: {error.strerror}") from error


def _key(flag: str) -> str:
    return flag.removeprefix("--").replace("-", "_")


def _level(text: str) -> str:
    if text.lower() not in _LEVELS:
        raise ValueError(f"{text!r} is not one of {', '.join(_LEVELS)}")
    return text.lower()


def _truth(text: str) -> bool:
    if text.lower() not in _YES + _NO:
        raise ValueError(f"{text!r} is neither true nor false")
    return text.lower() in _YES


def _parent(text: str) -> int | None:
    if text.lower() in _YES + _NO:
        return os.getppid() if _truth(text) else None
    return int(whole(2)(text))


def checked_token(text: str) -> str:
    token = text.strip()
    if not 0 < len(token) <= _LONGEST_TOKEN or not all("!" <= letter <= "~" for letter in token):
        raise ValueError(f"a token is 1 to {_LONGEST_TOKEN} printable ASCII characters, without spaces")
    return token


def _token_file(text: str) -> str:
    return checked_token(file_bytes(text).decode("latin-1"))
