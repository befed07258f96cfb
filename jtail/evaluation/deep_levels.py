"""Statistics at one level of each sample, or at a few consecutive ones, with no path down to them.

ρ and β₂ are estimated so, near the bottom of the sample. A level is an array of shape (1, samples).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail.contract.statistics import Arrays, LogMoments, Step
from jtail.data.empirical.tail import EmpiricalTail
from jtail.numerics.elementary import log, moderate_exp
from jtail.numerics.reductions import column_sums
from jtail.numerics.routes import stored_on_cpu
from jtail.numerics.running import accumulate, cumsum
from jtail.numerics.sorting import rows


def log_moments_at(sample: EmpiricalTail, k: Array, order: int) -> Arrays:
    """M_1 … M_order, each of shape (1, samples)."""
    gaps = jnp.where(sample.levels <= stored_on_cpu(k), sample.log_spacings, 0)
    # A log excess is the sum of the gaps from its value down to the threshold.
    log_excesses = cumsum(gaps[::-1])
    count = jnp.maximum(k, 1).astype(sample.dtype)
    return tuple(column_sums(log_excesses**j) / count for j in range(1, order + 1))


def log_moments_from(sample: EmpiricalTail, first: Array, n_levels: int, order: int) -> Arrays:
    """M_1 … M_order at consecutive levels from the first on, each of shape (n_levels, samples)."""
    statistic = LogMoments(order)
    start = statistic.total(log_moments_at(sample, first, order), first.astype(sample.dtype))
    k = first + jnp.arange(n_levels, dtype=jnp.int32)[:, None]
    gaps = jnp.where(k > first, rows(sample.log_spacings, k - 1), 0)
    level = jnp.maximum(k, 1).astype(sample.dtype)
    further = accumulate(statistic, Step(level, log_spacing=gaps, spacing=gaps))
    return statistic.read(statistic.merge(start, further), level)


class WeightedMeans(NamedTuple):
    """Means over i ≤ k, with weights w_i = (i/k)^{−ρ} and scaled log spacings U_i."""

    w: Array
    wu: Array
    wwu: Array


def weighted_means_at(sample: EmpiricalTail, k: Array, rho: Array) -> WeightedMeans:
    """The `WeightedMeans` at one level of each sample, each of shape (1, samples)."""
    ranks = sample.levels.astype(sample.dtype)
    count = jnp.maximum(k, 1).astype(sample.dtype)
    k, rho, log_count, log_rank = stored_on_cpu((k, rho, log(count), log(ranks)))
    weights = jnp.where(sample.levels <= k, moderate_exp(rho * (log_count - log_rank).clip(0)), 0)
    weighted = weights * ranks * sample.log_spacings
    terms = WeightedMeans(weights, weighted, weights * weighted)
    return jax.tree.map(lambda term: column_sums(term) / count, terms)
