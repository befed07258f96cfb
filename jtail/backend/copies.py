"""Running a program on several devices of one kind, for the cost of compiling it once.

JAX ties a compiled program to its device. Its own disk cache loads a GPU's program onto another
GPU, and this does the same in memory. If JAX's format is not as expected, the program is compiled.
"""

import io
import pickle
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import serialize
from jax.extend.backend import get_compile_options
from jax.stages import Compiled


class _OntoDevice(pickle.Unpickler):
    """Reads what this process has just written, with another device in place of the first."""

    def __init__(self, data: bytes, device: jax.Device) -> None:
        super().__init__(io.BytesIO(data))
        self._device = device

    def persistent_load(self, saved: Any) -> Any:
        client = self._device.client
        if saved[0] != "exec":
            return {"device": self._device, "client": client}[saved[0]]
        options = get_compile_options(1, 1, device_assignment=np.array([[self._device.id]]))
        return client.deserialize_executable(saved[1], [self._device], options)


def copy_to(device: jax.Device, program: Compiled, trial: Sequence[Any]) -> Compiled | None:
    """The program for another device of its kind, or None if the copy fails on trial arguments."""
    settings: Any = jax.config
    if settings.jax_compilation_cache_dir:  # What came from that cache cannot be written again.
        return None
    try:
        data, arguments, results = serialize(program)
        parts = _OntoDevice(data, device).load()
        if isinstance(parts[0], int):  # Newer JAX adds a version before, and constants after.
            _, unloaded, argument_types, no_keywords, constants = parts
        else:
            unloaded, argument_types, no_keywords = parts
            constants = []
        types = arguments.unflatten(argument_types)
        copy = Compiled(unloaded.load(), constants, types, results, no_kwargs=no_keywords)
        jax.block_until_ready(copy(*trial))
    except (AttributeError, LookupError, NotImplementedError, RuntimeError, TypeError, ValueError):
        return None
    return copy
