"""The local index of a sample: the slope of its Pareto quantile plot, block by block."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail.backend.elementary import log, log_ratio
from jtail.backend.sorting import count_above, rows
from jtail.data.sample import Sample

BLOCKS = 26
_EMPTY = 1e8


class Blocks(NamedTuple):
    """Stretches of the positive values, from the body up the first axis, and their edges."""

    log_index: Array
    """An unbiased estimate of the logarithm of the local index."""
    variance: Array
    """Its variance. It is vast for a block with no data."""
    value: Array
    """At each edge."""
    above: Array
    """How many values exceed it."""
    depth: Array
    """Its expected −ln s, where s is the share of the positive values above it."""

    @property
    def filled(self) -> Array:
        return self.variance < _EMPTY


def _edges(count: Array) -> Array:
    """The ranks that bound the blocks: geometric in the tail, and closer again in the body."""
    start, end = 6, 1.25 * count + 6

    def stretch(rank: Array) -> Array:
        return log((rank + start) / (end - rank))

    first, last = stretch(jnp.ones_like(count)), stretch(0.97 * count)
    steps = jnp.linspace(1, 0, BLOCKS + 1, dtype=count.dtype)[:, None]
    odds = jnp.exp(first + steps * (last - first))
    return jnp.maximum(jnp.round((odds * end - start) / (1 + odds)), 1)


def _polygammas(x: Array) -> tuple[Array, Array]:
    """ψ(x) − ln x and ψ′(x), for x ≥ 1, to seven digits."""
    a, b, c, y = (1 / (x + j) for j in range(4))
    digamma = log_ratio(x + 3, x) - a - b - c - y / 2 - y**2 / 12 + y**4 / 120 - y**6 / 252
    return digamma, a * a + b * b + c * c + y + y**2 / 2 + y**3 / 6 - y**5 / 30 + y**7 / 42


def blocks(sample: Sample) -> Blocks:
    """The blocks of each sample. Tied values all take their middle rank.

    A block's fall in ln X is the local index times a sum of exponentials E_i/i, which is very
    nearly a gamma variable. Its shape gives the bias and the variance of its logarithm.
    """
    held = jnp.maximum(sample.held_positives, 1)
    values = jnp.where(sample.positive, sample.values, 0)
    value = rows(values, _edges(held.astype(sample.dtype)).astype(jnp.int32) - 1)
    value = jnp.where(value > 0, value, 1)
    above, through = (
        count_above(jax.lax.stop_gradient(values), value, strictly).astype(sample.dtype)
        for strictly in (True, False)
    )
    rank = jnp.maximum((above + 1 + through) / 2, 1)
    offset, spread = _polygammas(rank)
    depth = log_ratio(jnp.maximum(sample.positives, 1).astype(sample.dtype) + 0.5, rank) - offset
    filled = rank[:-1] > rank[1:]
    length = jnp.where(filled, log_ratio(rank[:-1], rank[1:]) - jnp.diff(offset, axis=0), 1)
    shape = jnp.maximum(length**2 / jnp.where(filled, jnp.diff(spread, axis=0), 1), 1)
    bias, variance = _polygammas(shape)
    log_index = log(jnp.where(filled, log_ratio(value[1:], value[:-1]), 1) / length) - bias
    return Blocks(
        jnp.where(filled, log_index, 0),
        jnp.where(filled, variance, _EMPTY),
        value,
        above,
        jnp.maximum(depth, 1e-3),
    )
