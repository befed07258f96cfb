"""The default fit, in two stages. Only the first, which bins the sample, depends on its size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail.backend.elementary import log
from jtail.backend.portable import softmax
from jtail.backend.sorting import rows
from jtail.backend.types import BySample, CountBySample, Scalar
from jtail.data.batch import Batch
from jtail.data.empirical.tail import EmpiricalTail
from jtail.inference.dependence.inflation import usual_level, variance_inflation
from jtail.inference.estimate import FEWEST_POSITIVES, Estimate, Observations, observations
from jtail.inference.model_averaging import prior
from jtail.inference.model_averaging.binned_slopes import BINS, BinnedSlopes, binned_slopes
from jtail.inference.model_averaging.likelihood import counts_as_heavy, expected_between, fit_laws
from jtail.inference.model_averaging.mixtures import Z95
from jtail.inference.model_averaging.posterior import BEYOND, posterior
from jtail.inference.model_averaging.prior import Catalogue
from jtail.inference.model_averaging.tail import AveragedTail

_TAIL_BINS = 9
_CLUSTER_POWER = 0.75
_PAST_THE_LARGEST = 7
"""From this far past the log period of the largest value, no quantile lies below it."""


class _Binned(NamedTuple):
    """All that the posterior needs of a sample."""

    bins: BinnedSlopes
    threshold_edge: CountBySample
    positives: BySample
    count_inflation: BySample
    is_usable: Array


def by_averaging(batch: Batch, assumption: str) -> tuple[Estimate, Observations]:
    """The default fit of each sample, under one of the `PRIORS`."""
    binned, observed = batch.map(_bin)
    return batch.map_summaries(_estimate, binned, prior.assuming(assumption)), observed


def heavy_probability_of(sample: EmpiricalTail) -> float | None:
    """The default fit's, for one sample on the host; None if it has none. Nothing is compiled."""
    bins = binned_slopes(sample)
    if not _is_usable(sample, bins):
        return None
    catalogue = prior.assuming("any")
    fits = fit_laws(bins, catalogue, expected_between(catalogue.laws, bins.log_period))
    is_heavy = counts_as_heavy(catalogue.laws, bins.log_period[-1])
    return float(softmax(fits.log_weights)[is_heavy].sum())


def _is_usable(sample: EmpiricalTail, bins: BinnedSlopes) -> Array:
    return (sample.n_events >= FEWEST_POSITIVES) & (bins.filled.sum(0) > 1) & (sample.n_entries > 0)


def _bin(sample: EmpiricalTail) -> tuple[_Binned, Observations]:
    inflation = variance_inflation(sample, usual_level(sample, _CLUSTER_POWER))
    bins = binned_slopes(sample, inflation.of_estimate)
    # The threshold is an edge with some value above it, so that it ends a run of ties.
    edge = jnp.minimum(BINS - _TAIL_BINS, (bins.above > 0).sum(0) - 1).clip(0)
    binned = _Binned(
        bins=bins,
        threshold_edge=edge,
        positives=jnp.maximum(sample.positives, 1).astype(sample.dtype),
        count_inflation=inflation.of_count,
        is_usable=_is_usable(sample, bins),
    )
    k = jnp.maximum(rows(bins.above, edge[None])[0], 1)
    return binned, observations(sample, jnp.where(binned.is_usable, k, 0))


def _estimate(binned: _Binned, catalogue: Catalogue) -> Estimate:
    bins = binned.bins

    def at_threshold(by_edge: Array) -> Scalar:
        return jnp.where(jnp.arange(BINS + 1) == binned.threshold_edge, by_edge, 0).sum()

    threshold = at_threshold(bins.value)
    mass = at_threshold(bins.mass)
    in_tail = jnp.arange(BINS) >= binned.threshold_edge
    belief, log_period, log_rise = posterior(bins, catalogue, in_tail)

    is_beyond = jnp.append(bins.value > threshold, jnp.ones(len(BEYOND), bool))
    depth = jnp.where(is_beyond, log_period - log(binned.positives / mass), 0).clip(0)
    rise = jnp.where(is_beyond, jnp.exp(log_rise.centre), 0)
    is_far = jnp.append(jnp.zeros(BINS + 1, bool), BEYOND >= _PAST_THE_LARGEST)
    rise_of_largest = log(bins.value[-1] / threshold) + 8 * jnp.finfo(threshold.dtype).eps
    model = AveragedTail(
        belief=belief,
        threshold=threshold,
        depth=depth,
        log_rise=log_rise,
        least_rise=jnp.where(is_far, rise_of_largest, -1e3),
        slope=jnp.interp(0.5, depth, rise) / 0.5,  # over the first half unit of depth
        k=jnp.maximum(at_threshold(bins.above), 1) / binned.count_inflation,
    )
    low, high = belief.interval(jnp.asarray(Z95, threshold.dtype))
    gamma = jnp.where(binned.is_usable, belief.gamma, jnp.nan)
    estimate = Estimate(gamma, (high - low) / (2 * Z95), threshold, mass, model)
    return estimate.with_failures_masked()
