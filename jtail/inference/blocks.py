"""The local index of a sample: the slope of its Pareto quantile plot, block by block."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from jtail.backend.elementary import log_ratio
from jtail.backend.sorting import rows
from jtail.data.sample import Sample

BLOCKS = 28
_EMPTY = 1e8


class Blocks(NamedTuple):
    """Stretches of ranks, from the top down the first axis."""

    log_index: Array
    """An unbiased estimate of the logarithm of the local index."""
    variance: Array
    """Its variance. It is vast for a block with no data."""
    position: Array
    """ln(i/n) at the middle of the block, where n counts the positive values."""
    size: Array
    """That n."""

    @property
    def filled(self) -> Array:
        return self.variance < _EMPTY


def edges(count: Array) -> Array:
    """The ranks that bound the blocks: geometric in the tail, and closer again in the body."""
    start, end = 25, 1.25 * count + 25

    def stretch(rank: Array) -> Array:
        return jnp.log((rank + start) / (end - rank))

    first, last = stretch(jnp.ones_like(count)), stretch(0.97 * count)
    steps = jnp.linspace(0, 1, BLOCKS + 1, dtype=count.dtype).reshape(-1, *[1] * count.ndim)
    odds = jnp.exp(first[None] + steps * (last - first)[None])
    return jnp.maximum(jnp.round((odds * end[None] - start) / (1 + odds)), 1)


def _trigamma(x: Array) -> Array:
    y = 1 / (x + 3)
    return 1 / x**2 + 1 / (x + 1) ** 2 + 1 / (x + 2) ** 2 + y + y**2 / 2 + y**3 / 6 - y**5 / 30


def from_gaps(gaps: Array, ranks: Array, size: Array) -> Blocks:
    """From the falls in ln X between consecutive ranks.

    A fall is the local index times a sum of exponentials E_i/i, which is very nearly a gamma
    variable; its shape gives the bias and the variance of its logarithm.
    """
    upper, lower = ranks[:-1], ranks[1:]
    filled = lower > upper
    lower = jnp.where(filled, lower, upper + 1)
    length = digamma(lower) - digamma(upper)
    shape = jnp.maximum(length**2 / (_trigamma(upper) - _trigamma(lower)), 1)
    log_index = jnp.log(jnp.where(filled, gaps, 1) / length) - digamma(shape) + jnp.log(shape)
    position = (digamma(upper) + digamma(lower)) / 2 - jnp.log1p(size)[None]
    variance = jnp.where(filled, _trigamma(shape), _EMPTY)
    return Blocks(jnp.where(filled, log_index, 0), variance, jnp.minimum(position, -1e-3), size)


def blocks(sample: Sample) -> Blocks:
    """The blocks of the positive values. Tied values all take their middle rank."""
    held = jnp.maximum(sample.held_positives, 1)
    values = jnp.where(sample.positive, sample.values, 0)
    bounds = rows(values, edges(held.astype(sample.dtype)).astype(jnp.int32) - 1)

    def middle_rank(column: Array, found: Array) -> Array:
        above, through = (jnp.searchsorted(-column, -found, side=s) for s in ("left", "right"))
        return (above + 1 + through).astype(sample.dtype) / 2

    ranks = jax.vmap(middle_rank, 1, 1)(values, bounds)
    bounds = jnp.where(bounds > 0, bounds, 1)
    size = jnp.maximum(sample.positives, 1).astype(sample.dtype)
    return from_gaps(log_ratio(bounds[:-1], bounds[1:]), ranks, size)
