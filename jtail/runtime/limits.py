"""The memory and the cores that this process may use."""

import contextlib
import functools
import itertools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_ALWAYS_FITS = 2**25
_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_MAPS = Path("/proc/self/maps")
_MOST_MAPS = Path("/proc/sys/vm/max_map_count")
_MEMORY_FILES = {
    "memory.max": ("memory.current", ("active_file", "inactive_file")),
    "memory.limit_in_bytes": (
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}
"""For each version of control groups: the limit, the usage, and the figures of the file cache."""


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and of their parents, in either version."""
    for line in _words(_MEMBERSHIP) or ["0::/", f"1:{controller}:/"]:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for root in {controllers, controllers and controller}:
                yield from (_GROUPS / root / part for part in (group, *group.parents))


def _room_in_groups() -> Iterator[int]:
    for group in _control_groups("memory"):
        for limit, (usage, caches) in _MEMORY_FILES.items():
            with contextlib.suppress(IndexError, ValueError):  # no such file, or "max"
                room = int(_words(group / limit)[0]) - int(_words(group / usage)[0])
                figures = dict(itertools.pairwise(_words(group / "memory.stat")))
                # Usage counts cached files, which the kernel gives up when asked.
                yield room + sum(int(figures.get(cache, 0)) for cache in caches)


def available() -> int:
    """Bytes that this process can still take, under the machine's and its own limits."""
    import psutil

    room = [psutil.virtual_memory().available, *_room_in_groups()]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for limit, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            cap = process.rlimit(limit)[0]
            if cap != psutil.RLIM_INFINITY:
                room.append(cap - taken)
    return max(int(min(room)), 0)


def require_memory(size: int, what: str, way_out: str) -> None:
    """Raise `MemoryError` if `size` bytes are not to be had."""
    if size > _ALWAYS_FITS and size > (room := available()):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB, and {room / 1e9:,.1f} GB is available. {way_out}"
        )


def share_of_maps_used() -> float:
    """The share of its allowance of memory maps that this process holds; 0 if it has no limit."""
    try:
        return _MAPS.read_bytes().count(b"\n") / int(_MOST_MAPS.read_text())
    except OSError:
        return 0.0


@functools.cache
def _quotas() -> list[int]:
    """The cores that each control group allows.

    joblib's `cpu_count` reads the root group alone, and so misses the quota of a Slurm job.
    """
    quotas = []
    for group in _control_groups("cpu"):
        older = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        with contextlib.suppress(ValueError):  # no such file, or "max"
            quota, period = map(int, _words(group / "cpu.max") or older)
            if quota > 0:
                quotas.append(math.ceil(quota / period))
    return quotas


def cores() -> int:
    """How many cores this process may use."""
    allowed = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min([allowed, *_quotas()])
