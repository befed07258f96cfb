"""Studies and checkpoints on disk. docs/format.md describes the format."""

import contextlib
import glob
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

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
