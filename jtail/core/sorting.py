"""Sorting under `jit`, where XLA's own sort of floats is slow on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.core import compiled

_LANES = 256  # samples that a network sorts at once; fewer are slower for each
_LONGEST = 2**12  # Longer samples outgrow the cache, and a network's n·ln²n steps begin to tell.


def _flip_negatives(bits: Array) -> Array:
    """Between a float's bits and an integer of the same order, in both directions."""
    return bits ^ ((bits >> (8 * bits.dtype.itemsize - 1)) & jnp.iinfo(bits.dtype).max)


def _stages(n: int) -> np.ndarray:
    """Batcher's bitonic network, in pairs of stages. Mask m compares entry i with i xor m."""
    masks = []
    for level in range(1, (n - 1).bit_length() + 1):
        masks += [2**level - 1, *(2**bit for bit in reversed(range(level - 1)))]
    return np.array(masks + [0] * (len(masks) % 2), np.int32).reshape(-1, 2)


def _network(keys: Array) -> Array:
    """Sort down the first axis. Every column takes the same steps, so they share vector lanes."""
    place = jnp.arange(len(keys), dtype=jnp.int32)

    def stage(keys: Array, mask: Array) -> Array:
        partner = jnp.where(place ^ mask < len(keys), place ^ mask, place)
        other = keys.at[partner].get(mode="promise_in_bounds")
        return jnp.where((partner > place)[:, None] == (keys < other), keys, other)

    def two_stages(keys: Array, masks: Array) -> tuple[Array, None]:
        # The branch stops XLA from fusing the two, so each writes the buffer that the other reads.
        keys = stage(keys, masks[0])
        return lax.cond(masks[1] > 0, stage, lambda keys, _: keys, keys, masks[1]), None

    return lax.scan(two_stages, keys, jnp.asarray(_stages(len(keys))))[0]


def _sort(keys: Array) -> Array:
    n, width = keys.shape
    if not compiled.on_cpu() or width < _LANES or n > _LONGEST:
        return lax.sort(keys.T, is_stable=False).T

    def sort_block(block: Array, result: Array) -> Array:
        start = jnp.minimum(block * _LANES, width - _LANES)  # The last may overlap the one before.
        columns = _network(lax.dynamic_slice_in_dim(keys.T, start, _LANES).T)
        return lax.dynamic_update_slice_in_dim(result, columns, start, axis=1)

    return lax.fori_loop(0, -(-width // _LANES), sort_block, jnp.zeros_like(keys))


@jax.custom_jvp
def sort_descending(x: Array) -> Array:
    """Sort each column, as integers: XLA does that several times as fast."""
    keys = _flip_negatives(lax.bitcast_convert_type(-x, f"int{8 * x.dtype.itemsize}"))
    return -lax.bitcast_convert_type(_flip_negatives(_sort(keys)), x.dtype)


@sort_descending.defjvp
def _sort_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    order = jnp.argsort(-primals[0].T, axis=-1).T
    return jnp.take_along_axis(primals[0], order, 0), jnp.take_along_axis(tangents[0], order, 0)
