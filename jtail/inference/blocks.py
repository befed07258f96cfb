"""The local index of a sample: the slope of its Pareto quantile plot, block by block."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail.backend.elementary import log, log_ratio
from jtail.backend.running import cumsum
from jtail.backend.sorting import first_to_reach, rows
from jtail.backend.types import Real
from jtail.data.empirical.tail import EmpiricalTail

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
    mass: Array
    """n times the probability of exceeding it. That is `above`, unless some are censored."""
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


def _harmonic(low: Array, high: Array) -> Array:
    """The sums of 1/i and of 1/i² over low ≤ i < high."""
    (low_offset, low_spread), (offset, spread) = _polygammas(low), _polygammas(high)
    return jnp.stack([log_ratio(high, low) + offset - low_offset, low_spread - spread])


def _place_edges(sample: EmpiricalTail) -> tuple[Array, Array, Array]:
    """The value at each edge, and how many entries lie above it and down to it.

    Censored values make no edge, and lie above any that they tie with.
    """
    held = jnp.maximum(sample.held_positives, 1)[None]
    if sample.censored is None:
        value = sample.value_at(_edges(sample.values_in(held)[0].astype(sample.dtype)))
        return value, sample.entries_above(value), sample.entries_above(value, False)
    events = sample.events
    value = rows(sample.values, first_to_reach(events, _edges(rows(events, held - 1)[0].clip(1))))
    above = sample.entries_above(value)
    above = first_to_reach(events, jnp.where(above > 0, rows(events, above - 1), 0) + 1)
    return value, above, sample.entries_above(value, False)


def _censored_below(sample: EmpiricalTail, entries: Array) -> Array:
    """The sums of 1/i and of 1/i² over the positive censored values after so many entries."""
    before, through = sample.rank_range
    terms = jnp.where(sample.censored & sample.positive, _harmonic(before + 1, through + 1), 0)
    return jnp.stack([total[-1:] - rows(total, entries - 1) for total in map(cumsum, terms)])


def blocks(sample: EmpiricalTail, inflation: Real = 1.0) -> Blocks:
    """The blocks of each sample. Tied values all take their middle rank.

    A block's fall in ln X is the local index times a sum of exponentials E_i/i over its uncensored
    values, which is very nearly a gamma variable. Its shape, divided by the `inflation` that
    clusters bring, gives the bias and the variance of its logarithm.
    """
    value, *entries = _place_edges(sample)
    value = jnp.where((value > 0) & (sample.n_entries > 0), value, 1)
    above, through = (sample.values_in(a).astype(sample.dtype) for a in entries)
    rank = jnp.maximum((above + 1 + through) / 2, 1)
    offset = _polygammas(rank)[0]
    depth = log_ratio(jnp.maximum(sample.positives, 1).astype(sample.dtype) + 0.5, rank) - offset
    filled, sums = rank[:-1] > rank[1:], _harmonic(rank[1:], rank[:-1])
    if sample.censored is not None:
        lost = _censored_below(sample, entries[1])
        depth, sums = depth - lost[0], sums - jnp.diff(lost, axis=1)
    length, spread = jnp.where(filled, sums, 1)
    shape = jnp.maximum(length**2 / spread / inflation, 1)
    bias, variance = _polygammas(shape)
    log_index = log(jnp.where(filled, log_ratio(value[1:], value[:-1]), 1) / length) - bias
    return Blocks(
        jnp.where(filled, log_index, 0),
        jnp.where(filled, variance, _EMPTY),
        value,
        above,
        sample.mass(above.clip(1)),
        jnp.maximum(depth, 1e-3),
    )
