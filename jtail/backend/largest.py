"""The largest few values of long samples under `jit`, with no sort of the rest."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.sorting import sort_descending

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
    places = groups[:, :, None] * size + jnp.arange(size, dtype=groups.dtype)
    left_over = jnp.arange(in_groups, length, dtype=groups.dtype)
    left_over = jnp.broadcast_to(left_over, (samples, len(left_over)))
    return jnp.concatenate([places.reshape(samples, count * size), left_over], axis=1)


def _group_size(length: int, count: int) -> int:
    """It leaves about as many groups as candidates. If it can, no group straddles two devices."""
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
