"""What clusters of extremes, or unequal weights, do to a variance."""

import contextlib
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.contract.properties import with_true_second_order
from jtail.contract.tail import as_formula
from jtail.data.empirical.tail import EmpiricalTail, Series
from jtail.evaluation.estimator import Estimator
from jtail.numerics.elementary import log_ratio
from jtail.numerics.running import cumsum
from jtail.numerics.sorting import rows
from jtail.numerics.types import ByLevel, BySample, ByTime, Levels, Scalar
from jtail.theory.law import limit_law
from jtail.theory.limit import LimitSource, NoLimit

_NODES = 48
_MARGIN = 0.15


class Inflation(NamedTuple):
    """A variance over that of independent values which count alike."""

    of_estimate: BySample
    of_count: BySample
    """Of the number of values above the threshold."""


def _inflation_of_sum(terms: ByTime, n: BySample) -> BySample:
    """Σ (window sum)²/(L (1 − L/n) Σ term²), over every window of L = ⌈√n⌉ that touches the series.

    It is Bartlett's estimate of the long-run variance, over the variance, for centred terms.
    """
    window = jnp.ceil(jnp.sqrt(n))
    totals = jnp.pad(cumsum(terms), ((1, 0), (0, 0)))
    ends = jnp.arange(1, len(terms) + math.isqrt(len(terms)) + 2, dtype=jnp.int32)[:, None]
    starts = (ends - window.astype(jnp.int32)).clip(0)
    sums = rows(totals, ends) - rows(totals, starts)
    factor = (sums**2).sum(0) / (window * (1 - window / n) * (terms**2).sum(0))
    # Windows cut clusters short, and few hold the largest, so the excess over 1 runs low.
    return jnp.where(factor > 1, factor + _MARGIN * (factor - 1), 1)


def _hills_influences(series: Series, threshold: ByLevel) -> ByTime:
    """Each value's log excess, less Hill's estimate if it is an event."""
    exceeds = series.values > threshold
    upper = jnp.where(exceeds, series.values, 1)
    log_excesses = jnp.where(exceeds, log_ratio(upper, jnp.where(threshold > 0, threshold, 1)), 0)
    events = exceeds & series.is_event
    return log_excesses - events * log_excesses.sum(0) / jnp.maximum(events.sum(0), 1)


def _influence_by_rank(estimator: Estimator, gamma: Scalar, k: Scalar, ranks: Array) -> Array:
    """The estimator's influence function at ln(k/rank), for one sample."""
    law = limit_law(gamma, -1, heavy=False).but(a=None, spread=jnp.full_like(gamma, 1e-3))
    formula = as_formula(with_true_second_order(estimator))
    nodes = jnp.linspace(1e-3, 1, _NODES, dtype=gamma.dtype) * jnp.log(k + 1)
    influences = jax.vmap(lambda t: LimitSource(law, law.zero).influence(formula, t))(nodes)
    return jnp.interp(jnp.log(k / ranks), nodes, influences)


def _influences_by_rank(estimator: Estimator, gamma: BySample, k: BySample, ranks: Array) -> Array:
    """The influence function at some ranks of each sample, with no gradient."""
    by_sample = jax.vmap(_influence_by_rank, (None, 0, 0, 1), 1)
    return lax.stop_gradient(by_sample(estimator, lax.stop_gradient(gamma), k, ranks))


def _own_influences(
    sample: EmpiricalTail, x: ByTime, k: Levels, estimator: Estimator, gamma: BySample
) -> ByTime:
    """Each value's influence on the estimator, centred. Tied values take their middle rank."""
    exceeds = x > sample.value_at(k + 1)
    ranks = (sample.entries_above(x) + 1 + sample.entries_above(x, strictly=False)).astype(
        x.dtype
    ) / 2
    influences = _influences_by_rank(estimator, gamma, k[0].astype(x.dtype), ranks)
    influences = jnp.where(exceeds, influences, 0)
    return influences - exceeds * influences.sum(0) / exceeds.sum(0)


def variance_inflation(
    sample: EmpiricalTail, k: Levels, estimator: Estimator | None = None, gamma: Any = None
) -> Inflation:
    """The inflation by clusters at each sample's level: Hill's, or the estimator's if larger."""
    if sample.series is None:
        ones = sample.xp.ones(sample.n_entries.shape, sample.dtype)
        return Inflation(ones, ones)

    x = sample.series.values
    n = sample.size.astype(sample.dtype)
    threshold = sample.value_at(k + 1)
    of_estimate = _inflation_of_sum(_hills_influences(sample.series, threshold), n)
    if estimator is not None and sample.is_exact:
        with contextlib.suppress(NoLimit):  # Without an influence function, Hill's stands in.
            own = _inflation_of_sum(_own_influences(sample, x, k, estimator, gamma), n)
            of_estimate = jnp.maximum(of_estimate, own)

    exceeds = x > threshold
    centred_counts = jnp.where(jnp.isnan(x), 0, exceeds - exceeds.sum(0) / n)
    return Inflation(of_estimate, _inflation_of_sum(centred_counts, n))


_NEIGHBOURS = 25


def _by_influence(sample: EmpiricalTail, k: Levels, estimator: Estimator, gamma: BySample) -> Array:
    """Σw²I²/(Σw)², over the variance ΣwI²/(kΣw) that k equal weights would give."""
    level = k.astype(sample.dtype)
    entries = jnp.broadcast_to(sample.entries, sample.values.shape).astype(sample.dtype)
    is_inside = entries < level
    total = sample.weight_of(k)

    def share_of_a_row(first: Array, last: Array) -> Array:
        """The mean share of the total weight that a row between these levels holds, by weight."""
        weight = sample.weight_of(last) - sample.weight_of(first)
        squares = sample.squared_weight_of(last) - sample.squared_weight_of(first)
        return jnp.where(is_inside & (weight > 0), squares / weight / total, 0)

    shares = (
        jnp.where(is_inside, sample.weight_of(entries + 1) - sample.weight_of(entries), 0) / total
    )
    middle_ranks = jnp.where(is_inside, level * sample.weight_of(entries + 0.5) / total, 1)
    influences = _influences_by_rank(estimator, gamma, level[0], middle_ranks)
    centred = influences - (shares * influences).sum(0)
    parts = shares * centred**2 / (shares * centred**2).sum(0)

    # A heavy row pulls the mean towards itself. Its leverage undoes that, as in the jackknife.
    leverage = ((1 - 1 / level) / jnp.maximum(1 - shares, 0.1)) ** 2
    by_own_weights = (parts * leverage * share_of_a_row(entries, entries + 1)).sum(0)
    # A few rows bear most of the influence, and may be light by chance. Their neighbours show that.
    first = (entries / 2 - _NEIGHBOURS).clip(0)
    last = jnp.minimum(1.5 * entries + _NEIGHBOURS, level)
    by_neighbours = (parts * share_of_a_row(first, last)).sum(0)
    return level[0] * jnp.maximum(by_own_weights, by_neighbours)


def design_effect(
    sample: EmpiricalTail, k: Levels, estimator: Estimator, gamma: BySample
) -> Inflation:
    """The inflation by weights at each sample's level. It is below 1 if the top was oversampled."""
    sample, gamma = lax.stop_gradient((sample, gamma))
    effect = sample.design_effect(k)[0]
    if sample.is_exact:
        with contextlib.suppress(NoLimit):  # Without an influence function, Kish's stands in.
            own = _by_influence(sample, k, estimator, gamma)
            effect = jnp.where(jnp.isfinite(own), own, effect)
    return Inflation(effect, sample.design_effect_of_count(k)[0])
