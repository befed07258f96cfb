"""Keeping compiled programs between runs of the command. Any trouble with them costs only time."""

import contextlib
import hashlib
import os
import platform
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import platformdirs

LIMIT_BYTES = 2**25
_SEAL = ".crc"


def _processor() -> str:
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


def _programs(folder: Path, pattern: str = "*") -> list[Path]:
    return [path for path in folder.glob(pattern) if path.suffix != _SEAL]


def _seal_of(program: Path) -> tuple[Path, bytes]:
    return program.with_name(program.name + _SEAL), zlib.crc32(program.read_bytes()).to_bytes(4)


def _remove(program: Path) -> None:
    program.unlink(missing_ok=True)
    program.with_name(program.name + _SEAL).unlink(missing_ok=True)


def _open() -> Path:
    """The folder, rid of any program that is damaged or half written: JAX would keep those."""
    home = platformdirs.user_cache_path("jtail", appauthor=False)
    folder = home / _processor()
    _make_private(home)
    _make_private(folder)
    for program in _programs(folder):
        seal, checksum = _seal_of(program)
        if not seal.exists() or seal.read_bytes() != checksum:
            _remove(program)
    return folder


def _close(folder: Path) -> None:
    """Seal the new programs, and drop the oldest of any processor beyond the limit."""
    for program in _programs(folder):
        if not program.with_name(program.name + _SEAL).exists():
            Path.write_bytes(*_seal_of(program))
    total = 0
    for program in sorted(_programs(folder.parent, "*/*"), key=lambda p: -p.stat().st_mtime):
        if (total := total + program.stat().st_size) > LIMIT_BYTES:
            _remove(program)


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
            for program in _programs(folder) if troubles else ():
                _remove(program)  # A full disk leaves a program cut short, which is never sealed.
            _close(folder)
