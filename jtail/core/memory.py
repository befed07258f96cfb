"""Refusing work whose result cannot fit in memory."""

import contextlib
from pathlib import Path

import psutil

_ALWAYS_FITS = 2**25
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Bytes that this process can still take, under the machine's and its own limits."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            room.append(int(Path(path).read_text()) - used.rss)
    if hasattr(process, "rlimit"):
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            cap = process.rlimit(limit)[0]
            if cap != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    return max(int(min(room)), 0)


def require(size: int, what: str, way_out: str) -> None:
    """Raise `MemoryError` if `size` bytes are not to be had."""
    if size > _ALWAYS_FITS and size > (room := available()):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, and {room / 1e9:,.1f} GB is available. {way_out}"
        )
