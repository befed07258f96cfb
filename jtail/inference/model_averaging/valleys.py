"""Data that fall into separate groups, such as a fast mode and a slow one, or values among dust.

No law of the catalogue has a valley in the density of ln x. What lies below one says nothing of
the tail, so only the top group is modelled.
"""

import numpy as np
from jax import Array

from jtail.data.empirical.tail import EmpiricalTail
from jtail.inference.model_averaging.binned_slopes import ByBin, ByEdge, edge_ranks
from jtail.numerics.portable import log, namespace, rows
from jtail.numerics.types import BySample, Real

_CLEAR = 4.2**2
"""The deviance from which a difference of densities is no chance: that of 4.2 standard errors."""
_FEWEST_ABOVE = 7
"""Fewer values than this above a valley are outliers, and not a group."""
_FEWEST_BINS_ABOVE = 3


def _deviance_if_denser(count: ByBin, length: ByBin, counts: Array, lengths: Array) -> Array:
    """Of a bin's density against that of some stretches beside it, or 0 where theirs is lower.

    It is the likelihood ratio statistic for two Poisson rates.
    """
    xp = namespace(count)
    count = count[:, None]
    length = length[:, None]
    is_denser = (count > 0) & (length > 0) & (lengths > 0) & (counts * length > count * lengths)

    def term(count: Array, length: Array) -> Array:
        return count * log(xp.where(is_denser, count, 1) / xp.where(is_denser, length, 1))

    apart = term(count, length) + term(counts, lengths)
    return 2 * (apart - term(count + counts, length + lengths))


def _is_valley(rank: ByEdge, position: ByEdge, variance_inflation: Real) -> Array:
    """Which bins are clearly less dense than some stretch above, and than some stretch below."""
    xp = namespace(rank)
    count = rank[:-1] - rank[1:]
    length = position[1:] - position[:-1]

    # The stretches run from each bin's own edge to every other edge.
    above = rank[1:, None] - rank[None], position[None] - position[1:, None]
    below = rank[None] - rank[:-1, None], position[:-1, None] - position[None]
    deviance_above = _deviance_if_denser(count, length, *above).max(1)
    deviance_below = _deviance_if_denser(count, length, *below).max(1)
    is_clear = xp.minimum(deviance_above, deviance_below) > _CLEAR * variance_inflation

    # A bin on the valley's upper slope is denser than the one below it.
    falls = count[1:] * length[:-1] <= count[:-1] * length[1:]
    is_bottom = xp.concatenate([xp.zeros_like(falls[:1]), falls])

    filled_above = xp.cumsum((count > 0)[::-1], 0)[::-1] - 1
    has_a_group = (rank[1:] >= _FEWEST_ABOVE) & (filled_above >= _FEWEST_BINS_ABOVE)
    return is_clear & is_bottom & has_a_group


def top_valley(sample: EmpiricalTail, variance_inflation: Real = 1.0) -> BySample:
    """The middle of the highest valley among the positive values, or 0 if there is none."""
    xp = sample.xp
    events = xp.maximum(sample.n_events, 1).astype(sample.dtype)
    value = sample.event_at(xp.concatenate([events[None], edge_ranks(events)]))
    value = xp.where((value > 0) & (sample.n_entries > 0), value, 1)

    def events_above(strictly: bool) -> ByEdge:
        values = sample.n_above(value, strictly)
        return xp.where(values > 0, sample.events_among(values.clip(1)), 0).astype(sample.dtype)

    rank = sample.rank_among_ties(events_above(strictly=True), events_above(strictly=False))
    # Rows are sparse where their weights are large, so a bin's exposure is its length over those.
    weight = -xp.diff(sample.weight_of(rank), axis=0)
    rows_per_weight = xp.where(weight > 0, -xp.diff(rank, axis=0), 1) / xp.where(
        weight > 0, weight, 1
    )
    exposures = log(value[1:] / value[:-1]) * rows_per_weight
    position = xp.concatenate([xp.zeros_like(value[:1]), xp.cumsum(exposures, 0)])
    is_valley = _is_valley(rank, position, variance_inflation)

    highest = len(is_valley) - 1 - is_valley[::-1].argmax(0)
    ends = rows(value, xp.stack([highest, highest + 1]).astype(np.int32))
    return xp.where(is_valley.any(0), xp.sqrt(ends).prod(0), 0)
