"""Sorting, finding the largest values and picking rows under `jit`.

XLA's own sort of floats is slow on a CPU.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, mlir

from jtail.numerics.loops import scan
from jtail.numerics.routes import by_platform, primitive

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
    if len(masks) % 2:
        masks.append(0)
    return np.array(masks, np.int32).reshape(-1, 2)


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


def _by_xla(keys: Array) -> Array:
    return lax.sort(keys, is_stable=False)


def _by_network(keys: Array) -> Array:
    flat = keys.reshape(-1, keys.shape[-1])

    def sort_chunk(chunk: Array, result: Array) -> Array:
        start = jnp.minimum(chunk * _LANES, len(flat) - _LANES)  # The last may overlap another.
        columns = _network(lax.dynamic_slice_in_dim(flat, start, _LANES).T)
        return lax.dynamic_update_slice_in_dim(result, columns, start, axis=1)

    chunks = -(-len(flat) // _LANES)
    return lax.fori_loop(0, chunks, sort_chunk, jnp.zeros_like(flat.T)).T.reshape(keys.shape)


def _lowering(sort: Callable[[Array], Array]) -> Callable[..., Any]:
    """Sort floats as integers, which XLA does several times as fast."""

    def route(x: Array) -> Array:
        keys = _flip_negatives(lax.bitcast_convert_type(-x, f"int{8 * x.dtype.itemsize}"))
        return -lax.bitcast_convert_type(_flip_negatives(sort(keys)), x.dtype)

    return mlir.lower_fun(route, multiple_results=False)


def _lower_for_cpu(context: Any, x: Any) -> Any:
    """The network takes its chunks in turn, so on several devices it would gather the batch."""
    *batch, n = context.avals_in[0].shape
    known = not any(map(jax.export.is_symbolic_dim, (*batch, n)))
    alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    suits = known and alone and np.prod(batch) >= _LANES and n <= _LONGEST
    return _lowering(_by_network if suits else _by_xla)(context, x)


def _jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    place = lax.broadcasted_iota(jnp.int32, primals[0].shape, primals[0].ndim - 1)
    order = lax.sort((-lax.stop_gradient(primals[0]), place), num_keys=1)[1]
    return jnp.take_along_axis(primals[0], order, -1), jnp.take_along_axis(tangents[0], order, -1)


_sort = primitive("sort_descending", lambda x: x)
ad.primitive_jvps[_sort] = _jvp
mlir.register_lowering(_sort, _lowering(_by_xla))
mlir.register_lowering(_sort, _lower_for_cpu, "cpu")


def sort_descending(x: Array) -> Array:
    """Sort each column."""
    return _sort.bind(x.T).T


def count_above(descending: Array, limits: Array, strictly: bool = True) -> Array:
    """How many of each sorted column lie above each of its limits, by bisection."""
    length = len(descending)

    def try_step(count: Array, step: Array) -> tuple[Array, None]:
        tried = rows(descending, count + step - 1)
        fits = (count + step <= length) & (tried > limits if strictly else tried >= limits)
        return jnp.where(fits, count + step, count), None

    steps = 2 ** np.arange(length.bit_length(), dtype=np.int32)[::-1]
    return scan(try_step, jnp.zeros_like(limits, jnp.int32), jnp.asarray(steps))[0]


def first_to_reach(rising: Array, amounts: Array) -> Array:
    """The first row at which each rising column reaches each of its amounts."""
    amounts = jnp.broadcast_to(amounts.astype(rising.dtype), (len(amounts), rising.shape[1]))
    return count_above(-rising, -amounts)


def count_positive(descending: Array) -> Array:
    """How many of each sorted column are positive. A CPU adds down columns slowly."""
    return by_platform(
        cpu=lambda: count_above(descending, jnp.zeros_like(descending[:1]))[0],
        default=lambda: (descending > 0).sum(0, dtype=jnp.int32),
    )


def rows(array: Array, index: Array) -> Array:
    """array[index[j, r], r], where either may have one column. Indices are clipped."""
    if index.shape[1] == 1:
        return jnp.take(array, index[:, 0], axis=0, mode="clip")
    return jnp.take_along_axis(array, index, axis=0, mode="clip")


_FEWEST_IN_A_GROUP = 4
_COMMON_DEVICE_COUNTS = 3 * 64
"""A multiple of them all."""
_SHORTEST = 2**10
"""Samples shorter than this are sorted as quickly."""


def _pick(rows: Array, places: Array) -> Array:
    return jnp.take_along_axis(rows, places, -1, mode="promise_in_bounds")


def _candidates(rows: Array, count: int, size: int) -> Array:
    """Places that include those of the largest values.

    Those values lie in the `count` groups of neighbours that have the largest maxima. If a row is
    sharded, only the maxima and those groups are moved.
    """
    samples, length = rows.shape
    in_groups = length - length % size
    maxima = rows[:, :in_groups].reshape(samples, in_groups // size, size).max(-1)
    groups = lax.top_k(maxima, count)[1]
    places = groups[:, :, None] * size + jnp.arange(size, dtype=groups.dtype)[None, None]
    left_over = jnp.arange(in_groups, length, dtype=groups.dtype)
    left_over = jnp.broadcast_to(left_over, (samples, len(left_over)))
    return jnp.concatenate([places.reshape(samples, count * size), left_over], axis=1)


def _group_size(length: int, count: int) -> int:
    """A size that leaves about as many groups as candidates and, if it can, divides a shard."""
    ideal = math.isqrt(length // count)
    shard = length // math.gcd(length, _COMMON_DEVICE_COUNTS)
    even = [size for size in range(ideal // 2, 2 * ideal + 1) if shard % size == 0]
    return min(even, key=lambda size: abs(size - ideal), default=ideal)


def largest(columns: Array, count: int) -> Array:
    """The first rows of `sort_descending`, for columns with no NaN."""
    length = len(columns)
    if jax.export.is_symbolic_dim(length) or length < max(_SHORTEST, _FEWEST_IN_A_GROUP**2 * count):
        return sort_descending(columns)[:count]
    rows = columns.T
    fixed = lax.stop_gradient(rows)
    candidates = _candidates(fixed, count, _group_size(length, count))
    best = lax.top_k(_pick(fixed, candidates), count)[1]
    return _pick(rows, _pick(candidates, best)).T
