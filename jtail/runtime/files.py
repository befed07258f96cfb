"""Holding a file against other processes, and replacing it so that nothing can be lost."""

import contextlib
import errno
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

Place = str | os.PathLike[str]

_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP}


@contextlib.contextmanager
def locked(path: Place | None) -> Iterator[None]:
    """Keep other studies from a file. The lock is freed if its holder dies."""
    # If the folder is missing or read-only, the first attempt to save says so.
    if path is None or not (target := Path(path).resolve()).parent.is_dir():
        yield
        return
    import filelock

    lock_file = target.with_name(f".{target.name}.lock")
    lock = filelock.FileLock(lock_file, blocking=False, thread_local=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise RuntimeError(
            f"{path} is in use: another running study holds its lock. Wait for that one to end, "
            "or name another file"
        ) from None
    except OSError as error:
        if error.errno in _NO_LOCKS:
            warnings.warn(
                f"cannot lock {path} ({error.strerror}), so nothing keeps another study from "
                "overwriting it; give each running study a file of its own",
                stacklevel=4,
            )
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Once released, the file may be another's.
            lock_file.unlink()
        lock.release()


@contextlib.contextmanager
def replacing(path: Place) -> Iterator[BinaryIO]:
    """A file to write. Whatever happens, the path then holds the old content or all of the new.

    A link's target is written, and a file that is replaced keeps its mode.
    """
    from boltons.fileutils import atomic_save

    target = Path(path).resolve()
    draft = target.with_name(f".{target.name}.partial")
    saver = atomic_save(str(target), part_file=draft.name, overwrite_part=True)
    try:
        with saver as file:
            yield file
    except OSError as error:
        if saver.part_file is not None:  # boltons leaves it if the last bytes find the disk full.
            draft.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                saver.part_file.close()
        message = f"cannot write {path} ({error.strerror}); any earlier version of it is intact"
        raise OSError(error.errno, message) from error
