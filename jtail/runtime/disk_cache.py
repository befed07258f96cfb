"""Keeping compiled programs on disk. Any trouble with them costs only time.

The command imports this before JAX, so nothing here needs JAX until `enable_cache` is called.
"""

import contextlib
import hashlib
import os
import platform
import warnings
from pathlib import Path
from typing import Any

_BYTES_FOR_THE_COMMAND = 2**25
_BYTES_FOR_PYTHON = 2**28


def _processor_name() -> str:
    """A name for this kind of processor, since a home folder may serve several."""
    facts = [platform.machine()]
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        facts += [line for line in first if line.startswith(("model", "flags", "Features", "CPU "))]
    except OSError:
        facts += [platform.processor(), platform.node()]
    return hashlib.sha256("\n".join(facts).encode()).hexdigest()[:16]


def _private_folder(user: str) -> Path:
    """The cache holds machine code, so it suits one processor, and nobody else may write to it."""
    import platformdirs

    root = platformdirs.user_cache_path("jtail", appauthor=False)
    root.mkdir(0o700, parents=True, exist_ok=True)
    if root.stat().st_uid != os.getuid():
        raise PermissionError(f"{root} belongs to another user")
    root.chmod(0o700)
    # A damaged or unwritable entry is compiled afresh, which is not worth a warning.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return root / f"{user}-{_processor_name()}"


def enable_cache_for_the_command() -> None:
    """Unless the user has a cache, or wants none. JAX reads these settings when it is imported."""
    if os.environ.get("JTAIL_NO_CACHE") or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):  # There may be no home folder to write to.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(_private_folder("command"))
        os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(_BYTES_FOR_THE_COMMAND)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


def enable_cache() -> Path:
    """Keep compiled programs on disk, so that a later Python process starts warm.

    Call it once, at the top of a notebook or a script. It turns on JAX's own cache, for every
    program of this process, and is the only function of jtail's that changes JAX's settings.

    Returns
    -------
    pathlib.Path
        The folder. If JAX already has one, that is kept. Otherwise it lies in the user's cache
        folder, is private, and holds at most 256 MB.
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    settings: Any = jax.config
    if not settings.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(_private_folder("python")))
        jax.config.update("jax_compilation_cache_max_size", _BYTES_FOR_PYTHON)
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reset_cache()  # JAX settles at its first compilation whether it has a cache.
    return Path(settings.jax_compilation_cache_dir)
