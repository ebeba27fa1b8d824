"""The cache of compiled code, in memory and on disk, both within a bound. A folder that cannot be used is skipped.

An entry is named by a digest of the caller's key, which describes the model, of the code that writes its IR, and of the
processor. So nothing ever has to be invalidated.
"""

import contextlib
import hashlib
import json
import logging
import os
import sys
import threading
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from krausen.codegen import native

MOST_IN_MEMORY = 64
MOST_ON_DISK = 512
# Their versions are read from the metadata, because a warm solve does not import CasADi.
_GENERATING_LIBRARIES = ("casadi", "numpy")

Sizes = dict[str, int]


@dataclass(frozen=True)
class CompiledCode:
    """Machine code, and the sizes of the memory that it expects."""

    library: "native.Library"
    sizes: Sizes


_loaded: OrderedDict[str, CompiledCode] = OrderedDict()
_loaded_lock = threading.Lock()
_build_lock = threading.Lock()
_seen: deque[str] = deque(maxlen=MOST_IN_MEMORY)


def compiled(
    key: str, build: Callable[[], tuple[str, Sizes]], *, announce: bool = True, optimise: bool = True
) -> CompiledCode:
    """The code that `key` describes in full. `build` gives its IR, and runs only when no cache has it."""
    if found := _recall(key):
        return found
    # LLVM is slow to load, and an interpreted solve does without it.
    from krausen.codegen import native

    with _build_lock:
        if found := _recall(key):
            return found
        name = _file_name(key)
        folders = _folders()
        entry = next(filter(None, (_read(folder / name) for folder in folders)), None)
        if entry is None:
            if announce:
                logging.getLogger("krausen").info("compiling the model")
            source, sizes = build()
            entry = native.compile_object(source, optimise=optimise), sizes
            _write(folders[0] / name, *entry)
        found = CompiledCode(native.Library(entry[0]), entry[1])
    with _loaded_lock:
        _loaded[key] = found
        if len(_loaded) > MOST_IN_MEMORY:
            _loaded.popitem(last=False)
    return found


def has_compiler() -> bool:
    """Whether this process has paid for loading LLVM."""
    return bool(_loaded)


def is_loaded(key: str) -> bool:
    return key in _loaded


def is_stored(key: str) -> bool:
    """Whether a folder has the code. It is quick to say no."""
    start = _digest(key)
    for folder in _folders():
        with contextlib.suppress(OSError):
            if any(name.startswith(start) for name in os.listdir(folder)) and _read(folder / _file_name(key)):
                return True
    return False


def seen_before(key: str) -> bool:
    """Whether this was asked with the same key lately, by any process that shares the first folder."""
    path = _folders()[0] / f"{_digest(key)}.seen"
    if path.name in _seen or os.path.exists(path):
        return True
    _seen.append(path.name)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        _keep_newest(path)
    return False


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:32]


def _file_name(key: str) -> str:
    from krausen.codegen import native

    return f"{_digest(key)}{_digest(f'{_generator_digest()} {native.platform()} {key}')}.kernel"


def _recall(key: str) -> CompiledCode | None:
    with _loaded_lock:
        if key in _loaded:
            _loaded.move_to_end(key)
        return _loaded.get(key)


@cache
def _generator_digest() -> str:
    """A digest of all that turns a key into IR, so that neither an edit nor an upgrade runs stale code.

    It covers every source file of the package, since a list of those that matter would go out of date.
    """
    from importlib import metadata

    versions = [sys.version, *map(metadata.version, _GENERATING_LIBRARIES)]
    digest = hashlib.sha256(repr(versions).encode())
    (package,) = sys.modules["krausen"].__path__
    for folder, subfolders, files in os.walk(package):
        subfolders[:] = sorted(name for name in subfolders if name != "__pycache__")
        # An editor's lock file may end in .py too, and is no module.
        for name in sorted(name for name in files if name.endswith(".py") and name[:-3].isidentifier()):
            with open(os.path.join(folder, name), "rb", buffering=0) as file:
                source = file.read()
            digest.update(f"{folder.removeprefix(package)}/{name} {len(source)} ".encode() + source)
    return digest.hexdigest()


def _folders() -> list[Path]:
    """The cache's folders.

    All are read, and only the first is written, so an image can list a read-only one after it.
    """
    if chosen := [Path(part) for part in os.environ.get("KRAUSEN_CACHE_DIR", "").split(os.pathsep) if part]:
        return chosen
    return [Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "krausen"]


def _read(path: Path) -> tuple[bytes, Sizes] | None:
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            # This is code that we will run: in a shared folder, trust only our own files and root's.
            if hasattr(os, "geteuid") and (status.st_uid not in (0, os.geteuid()) or status.st_mode & 0o022):
                return None
            checksum = file.read(32)
            body = file.read()
    except OSError:
        return None
    if _checksum(path, body) != checksum:
        return None
    sizes, _, machine_code = body.partition(b"\n")
    return machine_code, json.loads(sizes)


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _write(path: Path, machine_code: bytes, sizes: Sizes) -> None:
    body = json.dumps(sizes).encode() + b"\n" + machine_code
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        # Not tempfile, which on Windows tries name after name in a folder that it may not write to.
        draft = path.with_suffix(f".{os.urandom(6).hex()}.tmp")
        try:
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o644)) as file:
                file.write(_checksum(path, body) + body)
            draft.chmod(0o644)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _keep_newest(path)


def _keep_newest(like: Path) -> None:
    for old in sorted(like.parent.glob(f"*{like.suffix}"), key=os.path.getmtime)[:-MOST_ON_DISK]:
        old.unlink()
