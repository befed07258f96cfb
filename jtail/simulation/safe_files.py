"""Holding a file against other processes, and replacing it so that nothing can be lost."""

import contextlib
import errno
import glob
import os
import stat
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    import filelock

Place = str | os.PathLike[str]

_LOCK_ATTEMPTS = 3

_BINARY = getattr(os, "O_BINARY", 0)

_SECONDS_BEFORE_RETRIES = 0.05, 0.1, 0.2, 0.4
_CANNOT_WRITE = {errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOENT, errno.ENOSPC, errno.EDQUOT}


def _acquire(path: Place, lock_file: Path) -> "filelock.BaseFileLock | None":
    """The lock, or None if the folder takes none. Its holder's death frees it."""
    import filelock

    if not lock_file.parent.is_dir():  # filelock would create it.
        return None
    lock = filelock.FileLock(lock_file, blocking=False, thread_local=False, fallback_to_soft=False)
    for _ in range(_LOCK_ATTEMPTS):
        try:
            lock.acquire()
        except filelock.Timeout:
            # Windows answers alike if the folder is read-only. Then there is no lock file.
            if lock_file.exists():
                raise RuntimeError(
                    f"{path} is in use: another running study holds its lock. Wait for that "
                    "one to end, or name another file"
                ) from None
        except OSError as error:
            # If the folder cannot be written, the first attempt to save says so.
            if error.errno not in _CANNOT_WRITE:
                _remove(lock_file)
                warnings.warn(
                    f"cannot lock {path} ({error.strerror}), so nothing keeps another study from "
                    "overwriting it; give each running study a file of its own",
                    stacklevel=5,
                )
            return None
        else:
            return lock
    return None


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def locked(path: Place | None) -> Iterator[None]:
    """Keep other studies from a file, and leave nothing beside it afterwards."""
    if path is None:
        yield
        return
    target = Path(path).resolve()
    lock_file = target.with_name(f".{target.name}.lock")
    lock = _acquire(path, lock_file)
    try:
        yield
    finally:
        if lock is not None:
            # Once released, the file may be another's. Windows cannot remove an open file, and
            # there filelock removes it itself.
            if sys.platform != "win32":
                _remove(lock_file)
            lock.release()


def _replace(draft: Path, target: Path) -> None:
    # On Windows a virus scanner or a reader may hold the target for a moment.
    for seconds in _SECONDS_BEFORE_RETRIES:
        with contextlib.suppress(PermissionError):
            os.replace(draft, target)
            return
        time.sleep(seconds)
    os.replace(draft, target)


def _create(draft: Path, target: Path) -> BinaryIO:
    """A new file that nobody can read who cannot read the target."""
    if not target.exists():
        return draft.open("xb")
    mode = stat.S_IMODE(target.stat().st_mode)
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL | _BINARY, mode)
    with contextlib.suppress(OSError):  # Some file systems have no modes.
        draft.chmod(mode)  # The umask may have taken bits away.
    return os.fdopen(descriptor, "wb")


def write_atomically(path: Place, write: Callable[[BinaryIO], None]) -> None:
    """Whatever happens, the path holds the old file or the new one. A link's target is written."""
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with _create(draft, target) as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target)
    except OSError as error:
        message = f"cannot write {path} ({error.strerror}); any earlier version of it is intact"
        raise OSError(error.errno, message) from error
    finally:  # Drafts that a killed process left go too.
        for stale in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
            _remove(stale)
