"""Arrays in and out: the result has the caller's array type."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jtail.core.checks import is_traced
from jtail.core.compiled import Kernel, host_job


class Input(NamedTuple):
    """A caller's array, as NumPy or JAX holds it."""

    array: Any
    dtype: np.dtype[Any]
    """The precision to compute in."""
    restore: Callable[[Any], Any]
    """Gives a result the caller's type."""


def read(x: Any) -> Input:
    """Take in a list, or a NumPy, pandas, JAX or array-API array, with no copy if possible."""
    if isinstance(x, list | tuple) and x and is_traced(x[0]):
        x = jnp.asarray(x)
    if isinstance(x, jax.Array):
        return _read_jax(x)
    if hasattr(x, "__dlpack__") and not isinstance(x, np.ndarray):
        library = sys.modules[type(x).__module__.partition(".")[0]]
        if hasattr(x, "__array_namespace__"):
            library = x.__array_namespace__()
        if hasattr(library, "from_dlpack"):
            return _read_foreign(x, library)
    return Input(_as_numpy(x), np.dtype(np.float64), _to_host)


def _to_host(result: Any) -> Any:
    return result if is_traced(result) else np.asarray(result)[()]


def _require_real(dtype: Any) -> None:
    if not (jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)):
        raise TypeError(f"x must hold real numbers, but its dtype is {dtype}")


def _as_numpy(x: Any) -> np.ndarray:
    if hasattr(x, "iloc") and np.asarray(x).dtype == object:  # pandas, perhaps nullable
        x = x.astype(object).where(x.notna(), np.nan)
    if isinstance(x, np.ma.MaskedArray):
        _require_real(x.dtype)
        return np.ma.filled(x.astype(np.float64), np.nan)
    try:
        array = np.asarray(x)
        if array.dtype == object:
            if any(isinstance(value, str | bytes) for value in array.flat):
                raise TypeError("it holds text")
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"x must be a rectangular array of real numbers ({error}). For samples of "
            "different lengths, pad with NaN and pass nan_policy='omit'"
        ) from None
    _require_real(array.dtype)
    return array


def _read_jax(x: jax.Array) -> Input:
    _require_real(x.dtype)
    given = x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else jnp.result_type(float)
    dtype = np.dtype(np.float64 if given == np.float64 else np.float32)
    at_home = not is_traced(x) and [d.platform for d in x.devices()] == ["cpu"]

    def restore(result: Any) -> Any:
        if jnp.issubdtype(result.dtype, jnp.floating):
            result = result.astype(given)
        return jax.device_put(result, x.sharding) if at_home and not is_traced(result) else result

    # NumPy sorts ten times as fast as XLA does on a CPU, and sees this memory with no copy.
    return Input(np.asarray(x) if at_home else x, dtype, restore)


def _read_foreign(x: Any, library: Any) -> Input:
    if getattr(x, "requires_grad", False):
        raise TypeError("x requires a gradient, which cannot pass through JAX; give x.detach()")
    in_host_memory = x.__dlpack_device__()[0] == 1
    array: Any = np.from_dlpack(x) if in_host_memory else jnp.from_dlpack(x)
    _require_real(array.dtype)
    single = array.dtype in (np.float16, np.float32)
    dtype = np.float32 if single else np.float64 if in_host_memory else jnp.result_type(float)

    def restore(result: Any) -> Any:
        if is_traced(result):
            return result
        if result.dtype.kind == "f":
            result = result.astype(dtype, copy=False)
        return library.from_dlpack(
            np.require(result, None, ["C", "W"]) if in_host_memory else result
        )

    return Input(array, np.dtype(dtype), restore)


def cast(tree: Any, dtype: Any) -> Any:
    """Give every floating leaf this dtype, leaving NumPy leaves on the host."""

    def one(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(one, tree)


def to_numpy(tree: Any) -> Any:
    """Bring every leaf to the host; a single number becomes a NumPy scalar."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def jax_dtype(*trees: Any) -> np.dtype[Any] | None:
    """The precision that JAX's rules give the JAX leaves, or None if there are none."""
    leaves = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    floats = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return np.promote_types(jnp.result_type(float, *floats), np.float32) if leaves else None


def compute(function: Kernel, *args: Any, **options: Any) -> Any:
    """Call a kernel: by JAX's rules on JAX arguments, else in float64 for a NumPy result."""
    if (dtype := jax_dtype(args)) is not None:
        return function(*cast(args, dtype), **options)
    with host_job():
        return to_numpy(function.run(*cast(args, np.float64), **options))
