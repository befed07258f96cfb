"""Studies and checkpoints on disk. docs/format.md describes the format."""

import contextlib
import glob
import json
import os
import sys
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jtail.backend.types import Json
from jtail.simulation.tally import Tally

FORMAT, SWEEP_FORMAT = 1, "sweep 1"
Place = str | os.PathLike[str]


class State(NamedTuple):
    """A study so far. It is replaced whole, so an interruption never finds it half updated."""

    header: dict[str, Any]
    replicates: tuple[dict[str, Tally], ...]
    """The tallies of each replicate. The last may be unfinished."""
    done: int
    """How many tasks they hold."""

    @property
    def tasks(self) -> int:
        """Tasks in a replicate."""
        return -(-self.header["settings"]["runs"] // self.header["settings"]["task_runs"])

    @property
    def finished(self) -> bool:
        return self.done >= max(self.header["replicates"], 1) * self.tasks


Cells = dict[tuple[str, int], State]
"""A sweep so far, by the law's name and the sample size."""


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
def locked(path: Place | None) -> Iterator[None]:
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


def _header_of(state: State) -> Json:
    return {**state.header, "tasks_done": state.done}


def _arrays_of(state: State, prefix: str = "") -> dict[str, np.ndarray]:
    return {
        f"{prefix}{j}.{field}": np.array([part[name][place] for part in state.replicates])
        for j, name in enumerate(state.header["settings"]["estimators"])
        for place, field in enumerate(Tally._fields)
    }


def write(content: State | Cells, path: Place) -> None:
    """Write atomically: whatever happens, the path holds the old file or the new one."""
    arrays: dict[str, Any] = {}
    if isinstance(content, State):
        header, arrays = {"format": FORMAT, **_header_of(content)}, _arrays_of(content)
    else:
        header = {"format": SWEEP_FORMAT, "cells": []}
        for c, ((law, _), state) in enumerate(content.items()):
            header["cells"].append({"law": law, **_header_of(state)})
            arrays |= _arrays_of(state, f"{c}/")
    arrays["header"], path = np.frombuffer(json.dumps(header).encode(), np.uint8), Path(path)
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


def read_any(path: Place) -> State | Cells:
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
                if version == SWEEP_FORMAT:
                    return {
                        (cell.pop("law"), cell["settings"]["n"]): _state(cell, arrays, f"{c}/")
                        for c, cell in enumerate(header["cells"])
                    }
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
            *(AttributeError, KeyError, TypeError, ValueError),
        ) as error:
            raise ValueError(
                f"{path} is damaged, or is not a jtail study ({error}); it was left untouched"
            ) from error
    raise ValueError(f"{path} has format {version}, and this jtail reads {FORMAT}; upgrade jtail")


def read(path: Place) -> State:
    """Read a study."""
    if not isinstance(content := read_any(path), State):
        raise ValueError(f"{path} holds a sweep, not one study; it was left untouched")
    return content


def read_cells(path: Place) -> Cells:
    """Read a sweep."""
    if isinstance(content := read_any(path), State):
        raise ValueError(f"{path} holds one study, not a sweep; it was left untouched")
    return content


def _state(header: Json, arrays: Mapping[str, np.ndarray], prefix: str = "") -> State:
    done, settings = header.pop("tasks_done"), header["settings"]
    count = -(-done // State(header, (), done).tasks)
    stacked = {
        name: [arrays[f"{prefix}{j}.{field}"] for field in Tally._fields]
        for j, name in enumerate(settings["estimators"])
    }
    if any(len(array) != count for fields in stacked.values() for array in fields):
        raise ValueError("its arrays do not match its header")
    replicates = tuple(
        {name: Tally(*(array[r] for array in fields)) for name, fields in stacked.items()}
        for r in range(count)
    )
    return State(header, replicates, done)
