"""An estimate of the memory that a solve needs, held against what the machine or its container allows.

Linux kills a process that takes too much without a word, so such a problem is refused beforehand.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from krausen.base.errors import InputError
from krausen.codegen import LANES
from krausen.dynamics.transcription.grid import Grid
from krausen.dynamics.transcription.tiers import may_compile
from krausen.dynamics.transcription.unstacking import unstacked

# Less than Python and the libraries take. A small solve should not pay for reading the limits.
_ALWAYS_FITS = 50e6
# The dense matrices that the interpreter keeps for each step.
_INTERPRETED_MATRICES = 7


class MemoryLimit(NamedTuple):
    """A number of bytes, and what sets it, in words for a message."""

    size: int
    source: str


def check_memory(grid: Grid) -> None:
    """Refuse a problem that would exhaust the machine."""
    needed = _bytes_needed(grid)
    if not needed > _ALWAYS_FITS:
        return
    limit = memory_limit()
    if needed > limit.size:
        raise InputError(
            f"{grid.steps:,} steps of {grid.layout.size} states and controls would need about {needed / 1e9:.1f} GB, "
            f"and {limit.source} is {limit.size / 1e9:.1f} GB. "
            "Use fewer steps, with `substeps` to keep the accuracy, or give it more memory.",
            origin=grid.problem.origin,
        )


def _bytes_needed(grid: Grid) -> float:
    """The derivatives and the Riccati factors grow with the square of the model's size."""
    members = unstacked(grid.layout)
    layout = members.layout if members else grid.layout
    # One Euler step keeps the model's sparsity, and any other scheme fills its derivatives in.
    matrices = 1 if grid.scheme.is_single_euler else 2.5
    if not may_compile(grid):
        matrices = _INTERPRETED_MATRICES + (grid.scheme.method == "radau") * grid.scheme.substeps
    doubles = grid.steps * (matrices * layout.size**2 + 10 * layout.size + 10 * len(layout.limits))
    if grid.scheme.method == "radau":
        doubles += grid.scheme.substeps * LANES * 12 * layout.size**2
    if members:
        doubles = members.total * doubles + 4 * (grid.steps * len(layout.controls)) ** 2
    return 8 * doubles


def memory_limit(root: Path = Path("/")) -> MemoryLimit:
    """The machine's memory, or the limit of this process's control group if that is less. Swap does not count."""
    limits = [MemoryLimit(_physical_memory(), "this machine's memory")]
    for file in _limit_files(root):
        # Most do not exist, and "max" is no limit.
        with suppress(OSError, ValueError):
            limits.append(MemoryLimit(int(file.read_text()), "the memory limit of this container or cgroup"))
    return min(limits)


def _physical_memory() -> int:
    if sys.platform == "win32":
        from krausen.base.windows import physical_memory

        return physical_memory()
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _limit_files(root: Path) -> Iterator[Path]:
    """The limit files of this cgroup and all above it. A container often sees its own as the top."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            # Version 2 has one tree for all controllers.
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            below = Path(group.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / folder / name for folder in (below, *below.parents))
