"""Counter-based random numbers.

The number for a given seed, replicate, run and rank is always the same, whatever chunk,
thread or machine draws it, and however many order statistics are wanted.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.backend.elementary import log1p
from jtail.backend.routes import stored_on_cpu
from jtail.backend.types import DType, Whole

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LAST = np.uint32(2**32 - 1)


def threefry(key: Array, first: Whole, second: Whole) -> tuple[Array, Array]:
    """The Threefry-2x32 hash that JAX uses, unrolled: on a CPU, JAX's own is a slow loop."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a = jnp.asarray(first, jnp.uint32) + keys[0]
    b = jnp.asarray(second, jnp.uint32) + keys[1]
    for group in range(5):
        for shift in _ROTATIONS[group % 2]:
            a = a + b
            b = a ^ ((b << shift) | (b >> (32 - shift)))
        a = a + keys[(group + 1) % 3]
        b = b + keys[(group + 2) % 3] + (group + 1)
    return a, b


def substream(key: Array, label: Whole) -> Array:
    """The key of a separate stream, such as a replicate's. No run has this counter."""
    return jnp.stack(threefry(key, _LAST, label), axis=-1)


def run_keys(key: Array, runs: Array) -> Array:
    """A JAX key for each run. No rank has this counter."""
    words = jnp.stack(threefry(key, runs, _LAST), axis=-1)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def uniforms(key: Array, runs: Array, n_top: int, dtype: DType) -> Array:
    """(n_top, len(runs)) uniforms in (0, 1). Those in float32 round those in float64."""
    high, low = threefry(key, runs[None], jnp.arange(n_top, dtype=jnp.uint32)[:, None])
    fraction = (low.astype(dtype) + 0.5) * 2.0**-32 if dtype == jnp.float64 else 0.5
    u = (high.astype(dtype) + fraction) * 2.0**-32
    return jnp.where(u < 1, u, 1 - float(jnp.finfo(dtype).epsneg))


def exponentials(key: Array, runs: Array, n_top: int, dtype: DType) -> Array:
    """(n_top, len(runs)) standard exponentials."""
    u = uniforms(key, runs, n_top, dtype)
    # XLA cuts a CPU's logarithm in two at its division, and would repeat the hash in each half.
    return -log1p(-stored_on_cpu(u))
