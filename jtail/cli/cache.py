"""Keeping compiled programs between runs of the command."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from jtail.backend import disk_cache
from jtail.backend.disk_cache import processor_name as _processor

LIMIT_BYTES = 2**25


def _open() -> Path:
    return disk_cache.open_folder(_processor())


def _close(folder: Path) -> None:
    disk_cache.seal(folder)
    disk_cache.trim(folder, LIMIT_BYTES)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Turn on JAX's cache for this process, unless the user has set it up or turned it off."""
    folder = None
    if not os.environ.get("JTAIL_NO_CACHE") and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            folder = _open()
    if folder is None:
        yield
        return
    # JAX reads these when it is imported, so a command that needs no JAX stays quick.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    troubles: list[Warning | str] = []
    show = warnings.showwarning

    def note(message: Warning | str, *rest: object) -> None:
        if "persistent compilation cache" in str(message):
            troubles.append(message)
        else:
            show(message, *rest)  # type: ignore[arg-type]

    warnings.showwarning = note  # type: ignore[assignment]
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            if troubles:  # A full disk leaves a program cut short, which must not be sealed.
                disk_cache.empty(folder)
            _close(folder)
