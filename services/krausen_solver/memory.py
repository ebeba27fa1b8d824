"""Tells a worker that the kernel killed for lack of memory from one that was killed for another reason."""

from contextlib import suppress
from pathlib import Path

# A container sees its own control group there, in version 2 or in version 1.
_COUNTERS = (Path("/sys/fs/cgroup/memory.events"), Path("/sys/fs/cgroup/memory/memory.oom_control"))


def memory_kills() -> int:
    """How many processes of this container were killed for lack of memory. It is 0 where that cannot be told."""
    for path in _COUNTERS:
        with suppress(OSError, KeyError, ValueError):
            return int(dict(line.split() for line in path.read_text().splitlines())["oom_kill"])
    return 0
