"""Arrays of other libraries, such as PyTorch's tensors, which come and go through DLPack.

An array on an accelerator stays there if JAX can share it as it is. Others go through the host.
"""

import contextlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jtail.numerics.types import AnyArray, Exportable, Result

_IN_HOST_MEMORY = 1, 3, 11
"""DLPack's codes for plain memory, and for that which CUDA or ROCm has pinned."""
_REFUSALS = AssertionError, AttributeError, BufferError, RuntimeError, TypeError, ValueError
"""What libraries raise for a device, a layout or a dtype that they cannot share."""


def _is_on_host(x: Any) -> bool:
    with contextlib.suppress(*_REFUSALS):
        return x.__dlpack_device__()[0] in _IN_HOST_MEMORY
    return False


def _shared_with_jax(x: Exportable) -> AnyArray | None:
    """Share it with JAX, or give None. Integers, and floats too wide for JAX, go on to NumPy."""
    try:
        with jax.enable_x64():  # Otherwise JAX narrows 64 bits in silence.
            array = jnp.from_dlpack(x)
    except _REFUSALS:
        return None
    is_held = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return array if is_held and jnp.issubdtype(array.dtype, jnp.floating) else np.asarray(array)


def _through_the_host(x: Any, library: Any) -> np.ndarray:
    ways: list[Callable[[], np.ndarray]] = [
        lambda: np.from_dlpack(x),
        lambda: np.from_dlpack(x, device="cpu"),
        lambda: np.from_dlpack(x.cpu()),  # PyTorch's own way
        lambda: np.asarray(x.get()),  # CuPy's
    ]
    if "bfloat16" in str(getattr(x, "dtype", "")):  # NumPy has no such type.
        x = library.asarray(x, dtype=library.float32)
    for way in ways if _is_on_host(x) else ways[1:]:
        with contextlib.suppress(*_REFUSALS):
            return way()
    raise TypeError(
        f"x is a {type(x).__name__} that DLPack cannot bring to NumPy or JAX; pass a dense array "
        "of real numbers, or convert it to NumPy yourself"
    )


def library_of(x: object) -> ModuleType | None:
    """The library of such an array; None for NumPy's, JAX's and anything else."""
    if isinstance(x, np.ndarray | np.generic | jax.Array) or not hasattr(x, "__dlpack__"):
        return None
    own = getattr(x, "__array_namespace__", None)
    library = own() if own else sys.modules[type(x).__module__.partition(".")[0]]
    return library if hasattr(library, "from_dlpack") else None


def taken_in(x: Any) -> Any:
    """Such an array's values, with all their digits. Anything else is returned as it is."""
    library = library_of(x)
    if library is None:
        return x
    if getattr(x, "requires_grad", False):
        raise TypeError("x requires a gradient, which cannot pass through JAX; give x.detach()")
    array = None if _is_on_host(x) else _shared_with_jax(x)
    return _through_the_host(x, library) if array is None else array


def given_back(result: AnyArray, like: Any, library: ModuleType) -> Result:
    """A result as that library's array, on the device of the one that was given."""
    if isinstance(result, jax.Array):
        return library.from_dlpack(result)
    result = np.require(result, None, ["C", "W"])
    try:
        return library.asarray(result, device=like.device)
    except TypeError:  # Apple's GPUs have no float64.
        return library.asarray(result.astype(np.float32), device=like.device)
