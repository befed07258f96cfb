"""Keeping compiled programs on disk. Any trouble with them costs only time.

The command imports this before JAX, so nothing here needs JAX until `enable_cache` is called.
"""

import contextlib
import hashlib
import os
import platform
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

_SEAL = ".crc"
_SECONDS_TO_WRITE = 60
"""A newer program that has no checksum yet may belong to a live process."""
_LIMIT_FOR_PYTHON = 2**28


def processor_name() -> str:
    """A name for this kind of processor, since a home folder may serve several."""
    facts = [platform.machine()]
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        facts += [line for line in first if line.startswith(("model", "flags", "Features", "CPU "))]
    except OSError:
        facts += [platform.processor(), platform.node()]
    return hashlib.sha256("\n".join(facts).encode()).hexdigest()[:16]


def _make_private(folder: Path) -> None:
    """The cache holds machine code, so nobody else may write to it."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if sys.platform != "win32":
        status = folder.stat()
        if status.st_uid != os.getuid():
            raise PermissionError(f"{folder} belongs to another user")
        if status.st_mode & 0o077:
            folder.chmod(0o700)


def _programs(folder: Path, pattern: str = "*") -> Iterator[Path]:
    """On a GPU, XLA keeps a folder of its own among them."""
    return (path for path in folder.glob(pattern) if path.suffix != _SEAL and path.is_file())


def _seal_of(program: Path) -> Path:
    return program.with_name(program.name + _SEAL)


def _checksum(program: Path) -> bytes:
    return zlib.crc32(program.read_bytes()).to_bytes(4)


def _remove(program: Path) -> None:
    program.unlink(missing_ok=True)
    _seal_of(program).unlink(missing_ok=True)


def _is_damaged(program: Path) -> bool:
    if _seal_of(program).exists():
        return _seal_of(program).read_bytes() != _checksum(program)
    return time.time() - program.stat().st_mtime > _SECONDS_TO_WRITE


def open_folder(*names: str) -> Path:
    """A folder in jtail's, rid of any program that is damaged or half written.

    JAX would keep those for good.
    """
    folder = platformdirs.user_cache_path("jtail", appauthor=False)
    _make_private(folder)
    for name in names:
        folder /= name
        _make_private(folder)
    for program in _programs(folder):
        with contextlib.suppress(FileNotFoundError):  # Another process has removed it.
            if _is_damaged(program):
                _remove(program)
    return folder


def seal(folder: Path) -> None:
    """Give each new program its checksum."""
    for program in _programs(folder):
        if not _seal_of(program).exists():
            _seal_of(program).write_bytes(_checksum(program))


def empty(folder: Path) -> None:
    """Remove every program."""
    for program in _programs(folder):
        _remove(program)


def trim(folder: Path, limit: int) -> None:
    """Drop the oldest programs beyond so many bytes, of this processor's and of any other's."""
    total = 0
    for program in sorted(_programs(folder.parent, "*/*"), key=lambda p: -p.stat().st_mtime):
        total += program.stat().st_size
        if total > limit:
            _remove(program)


def enable_cache() -> Path:
    """Keep compiled programs on disk, so that a later Python process starts warm.

    Call it once, at the top of a notebook or a script. It turns on JAX's own cache, for every
    program of this process, and is the only function of jtail's that changes JAX's settings.

    Returns
    -------
    pathlib.Path
        The folder. If JAX already has one, that is kept. Otherwise it lies in the user's cache
        folder, is private, and is cut back to 256 MB at each call.
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    settings: Any = jax.config
    if not settings.jax_compilation_cache_dir:
        # The command has folders of its own, so it never removes these programs.
        folder = open_folder("python", processor_name())
        with contextlib.suppress(FileNotFoundError):
            trim(folder, _LIMIT_FOR_PYTHON)

        def seal_after_compiling(event: str, duration_secs: float, **_: object) -> None:
            # A notebook is often killed, so this cannot wait for the exit.
            if event.endswith("backend_compile_duration"):
                with contextlib.suppress(OSError):
                    seal(folder)

        jax.monitoring.register_event_duration_secs_listener(seal_after_compiling)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reset_cache()  # JAX settles at its first compilation whether it has a cache.
    return Path(settings.jax_compilation_cache_dir)
