"""Studies and checkpoints on disk. docs/format.md describes the format."""

import contextlib
import glob
import json
import os
import sys
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jtail.simulation.tally import Tally

FORMAT = 1


class State(NamedTuple):
    """A study so far. It is replaced whole, so an interruption never finds it half updated."""

    header: dict[str, Any]
    replicates: tuple[dict[str, Tally], ...]
    """The tallies of each replicate. The last may be unfinished."""
    done: int
    """How many tasks they hold."""


def _take(lock: Path) -> IO[bytes] | None:
    """Open a lock file and hold it; None if another process does. Its death frees the lock."""
    if sys.platform == "win32":  # There, an open file cannot be removed.
        try:
            lock.unlink(missing_ok=True)
            return lock.open("xb")
        except (PermissionError, FileExistsError):
            return None
    import fcntl

    while True:
        with contextlib.ExitStack() as stack, contextlib.suppress(FileNotFoundError):
            file = stack.enter_context(lock.open("ab"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return None
            # The last holder may have removed this file since it was opened.
            if os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                stack.pop_all()
                return file
        lock.parent.stat()


@contextlib.contextmanager
def locked(path: str | os.PathLike[str] | None) -> Iterator[None]:
    """Keep other studies from a file, and leave nothing beside it afterwards."""
    with contextlib.ExitStack() as stack:
        # A folder that takes no lock either has no locks, or takes no checkpoint and says so.
        with contextlib.suppress(OSError):
            if path is not None:
                lock = Path(path).resolve().with_name(f".{Path(path).resolve().name}.lock")
                if (file := _take(lock)) is None:
                    raise RuntimeError(
                        f"{path} is in use: another running study holds its lock. Wait for that "
                        "one to end, or name another file"
                    )
                stack.enter_context(file)
                stack.callback(_release, lock)
        yield


def _release(lock: Path) -> None:
    with contextlib.suppress(OSError):
        lock.unlink()


def write(state: State, path: str | os.PathLike[str]) -> None:
    """Write atomically: whatever happens, the path holds the old file or the new one."""
    path = Path(path)
    header = {"format": FORMAT, **state.header, "tasks_done": state.done}
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    for j, name in enumerate(state.header["settings"]["estimators"]):
        for place, field in enumerate(Tally._fields):
            arrays[f"{j}.{field}"] = np.array([part[name][place] for part in state.replicates])
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        message = f"cannot write {path} ({error.strerror}); any earlier version of it is intact"
        raise OSError(error.errno, message) from error
    finally:  # Drafts that a killed process left go too.
        for stale in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
            with contextlib.suppress(OSError):
                stale.unlink()


def read(path: str | os.PathLike[str]) -> State:
    """Read and verify a whole file."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum fails")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                version = header.pop("format")
                if version == FORMAT:
                    return _state(header, arrays)
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
            *(AttributeError, KeyError, TypeError, ValueError),
        ) as error:
            raise ValueError(
                f"{path} is damaged, or is not a jtail study ({error}); it was left untouched"
            ) from error
    raise ValueError(f"{path} has format {version}, and this jtail reads {FORMAT}; upgrade jtail")


def _state(header: dict[str, Any], arrays: Any) -> State:
    done, settings = header.pop("tasks_done"), header["settings"]
    count = -(-done // -(-settings["runs"] // settings["task_runs"]))
    stacked = {
        name: [arrays[f"{j}.{field}"] for field in Tally._fields]
        for j, name in enumerate(settings["estimators"])
    }
    if any(len(array) != count for fields in stacked.values() for array in fields):
        raise ValueError("its arrays do not match its header")
    replicates = tuple(
        {name: Tally(*(array[r] for array in fields)) for name, fields in stacked.items()}
        for r in range(count)
    )
    return State(header, replicates, done)
