"""Studies and checkpoints on disk. docs/format.md describes the format."""

import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jtail.backend.types import Json
from jtail.simulation.safe_files import Place, write_atomically
from jtail.simulation.state import Cells, State
from jtail.simulation.tally import Tally

FORMAT = 1
SWEEP_FORMAT = "sweep 1"

_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    RuntimeError,
    AttributeError,
    KeyError,
    TypeError,
    ValueError,
)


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
        header = {"format": FORMAT, **_header_of(content)}
        arrays |= _arrays_of(content)
    else:
        header = {"format": SWEEP_FORMAT, "cells": []}
        for place, ((law, _), state) in enumerate(content.items()):
            header["cells"].append({"law": law, **_header_of(state)})
            arrays |= _arrays_of(state, f"{place}/")
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    write_atomically(path, lambda file: np.savez(file, **arrays))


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
        except _SIGNS_OF_DAMAGE as error:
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
    done = header.pop("tasks_done")
    n_replicates = math.ceil(done / State(header, (), done).tasks)
    stacked = {
        name: [arrays[f"{prefix}{place}.{field}"] for field in Tally._fields]
        for place, name in enumerate(header["settings"]["estimators"])
    }
    if any(len(array) != n_replicates for fields in stacked.values() for array in fields):
        raise ValueError("its arrays do not match its header")
    replicates = tuple(
        {name: Tally(*(array[replicate] for array in fields)) for name, fields in stacked.items()}
        for replicate in range(n_replicates)
    )
    return State(header, replicates, done)
