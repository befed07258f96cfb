"""The default fit, in two stages. Only the first, which bins the sample, depends on its size."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.data.batch import Batch
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.on_host import Work
from jtail.inference.estimate import Estimate, Observations, observations
from jtail.inference.model_averaging import prior
from jtail.inference.model_averaging.band import (
    MOST_BEYOND_THE_THRESHOLD,
    Band,
    band_beyond,
    corrections,
)
from jtail.inference.model_averaging.binned_slopes import BINS, BinnedSlopes, binned_slopes
from jtail.inference.model_averaging.likelihood import counts_as_heavy, expected_between, fit_laws
from jtail.inference.model_averaging.mixtures import Z95
from jtail.inference.model_averaging.modelled import Modelled, modelled_values
from jtail.inference.model_averaging.posterior import BEYOND, posterior
from jtail.inference.model_averaging.prior import Catalogue
from jtail.inference.model_averaging.tail import AveragedTail
from jtail.inference.origin import FEWEST_POSITIVES, Ceiling
from jtail.numerics.elementary import log
from jtail.numerics.portable import namespace, rows, softmax
from jtail.numerics.types import BySample, CountBySample, Scalar

_TAIL_BINS = 9

_STEPS_TO_THE_LARGEST = np.arange(1, 5) / 4
"""The table's rows between the band's end and the largest value, as shares of the way."""

_PAST_THE_LARGEST = 7
"""From this far past the log period of the largest value, no quantile lies below it."""


class _Binned(NamedTuple):
    """All that the posterior needs of a sample."""

    bins: BinnedSlopes
    band: Band
    threshold_edge: CountBySample
    threshold: BySample
    """On the data's own scale. The bins and the band are on that of `Modelled`."""
    ceiling: Ceiling
    origin: BySample
    has_valley: Array
    positives: BySample
    positive_mass: BySample
    count_inflation: BySample
    is_usable: Array


def by_averaging(batch: Batch, assumption: str) -> tuple[Estimate, Observations]:
    """The default fit of each sample, under one of the `PRIORS`."""
    binned, observed = batch.map(_BINNERS[assumption], work=Work(is_portable=True))
    return batch.map_summaries(_estimate, binned, prior.assuming(assumption)), observed


def heavy_probability_of(sample: EmpiricalTail) -> float | None:
    """The default fit's, for one sample on the host; None if it has none. Nothing is compiled."""
    modelled = modelled_values(sample, assumes_heavy=False)
    bins = binned_slopes(modelled.sample)
    if not _is_usable(modelled, bins):
        return None
    catalogue = prior.assuming("any")
    fits = fit_laws(bins, catalogue, expected_between(catalogue.laws, bins.log_period))
    is_heavy = counts_as_heavy(catalogue.laws, bins.log_period[-1])
    return float(softmax(fits.log_weights)[is_heavy].sum())


def _is_usable(modelled: Modelled, bins: BinnedSlopes) -> Array:
    """A valley vouches for the group above it, however small."""
    sample = modelled.sample
    has_enough = (sample.n_events >= FEWEST_POSITIVES) | modelled.has_valley
    return has_enough & (bins.filled.sum(0) > 1) & (sample.n_entries > 0)


def _threshold_edge(bins: BinnedSlopes) -> CountBySample:
    """Choose the bin edge that serves as the threshold. It never splits tied values."""
    xp = namespace(bins)
    first_near_enough = (bins.above > MOST_BEYOND_THE_THRESHOLD).sum(0)
    wanted = xp.maximum(BINS - _TAIL_BINS, first_near_enough)
    return xp.minimum(wanted, (bins.above > 0).sum(0) - 1).clip(0)


def _bin(sample: EmpiricalTail, assumes_heavy: bool) -> tuple[_Binned, Observations]:
    xp = sample.xp
    modelled = modelled_values(sample, assumes_heavy)
    bins = binned_slopes(modelled.sample, modelled.inflation.of_estimate)
    edge = _threshold_edge(bins)
    k = xp.maximum(rows(bins.level, edge[None])[0], 1)
    positives = xp.maximum(modelled.sample.positives, 1).astype(sample.dtype)
    binned = _Binned(
        bins=bins,
        band=band_beyond(modelled.sample, k, rows(bins.value, edge[None])[0]),
        threshold_edge=edge,
        threshold=sample.threshold_at(k[None])[0],
        ceiling=modelled.ceiling,
        origin=modelled.origin,
        has_valley=modelled.has_valley,
        positives=positives,
        positive_mass=xp.where(sample.n_entries > 0, sample.weight_of(positives[None])[0], 1),
        count_inflation=modelled.inflation.of_count * sample.design_effect_of_count(k[None])[0],
        is_usable=_is_usable(modelled, bins),
    )
    return binned, observations(sample, xp.where(binned.is_usable, k, 0))


_BINNERS = {name: partial(_bin, assumes_heavy=name == "heavy") for name in prior.PRIORS}


def _estimate(binned: _Binned, catalogue: Catalogue) -> Estimate:
    bins = binned.bins

    def at_threshold(by_edge: Array) -> Scalar:
        return jnp.where(jnp.arange(BINS + 1) == binned.threshold_edge, by_edge, 0).sum()

    threshold = at_threshold(bins.value)
    mass = at_threshold(bins.mass)
    in_tail = jnp.arange(BINS) >= binned.threshold_edge
    belief, log_period, log_rise = posterior(bins, catalogue, in_tail)

    is_beyond = jnp.append(bins.value > threshold, jnp.ones(len(BEYOND), bool))
    depth = jnp.where(is_beyond, log_period - log(binned.positive_mass / mass), 0).clip(0)
    rise = jnp.where(is_beyond, jnp.exp(log_rise.centre), 0)

    # The table has the band's knots, and then goes on to the largest value and beyond.
    band = binned.band
    to_largest = jnp.maximum(depth[BINS] - band.depth[-1], 0)
    within = to_largest * _STEPS_TO_THE_LARGEST.astype(depth.dtype)
    further = jnp.append(within, to_largest + BEYOND.astype(depth.dtype))
    knots = jnp.append(band.depth, band.depth[-1] + further)

    def at_knots(by_depth: Array) -> Array:
        return jnp.interp(knots, depth, by_depth)

    rise = at_knots(rise)
    correction = corrections(rise[: len(band.depth)], band)
    is_far = np.append(np.zeros(len(knots) - len(BEYOND), bool), BEYOND >= _PAST_THE_LARGEST)
    rise_of_largest = log(bins.value[-1] / threshold) + 8 * jnp.finfo(threshold.dtype).eps
    model = AveragedTail(
        belief=belief,
        n_modelled=binned.positives,
        has_valley=binned.has_valley,
        origin=binned.origin,
        threshold=threshold,
        depth=knots,
        rise=rise,
        log_sds=jnp.stack([at_knots(log_rise.sd_below), at_knots(log_rise.sd_above)]),
        correction=jnp.pad(correction, (0, len(further)), "edge"),
        least_rise=jnp.where(is_far, rise_of_largest, -1e3),
        slope=jnp.interp(0.5, knots, rise) / 0.5,  # over the first half unit of depth
        k=jnp.maximum(at_threshold(bins.level), 1) / binned.count_inflation,
    )
    low, high = belief.interval(jnp.asarray(Z95, threshold.dtype))
    gamma = jnp.where(binned.is_usable, belief.gamma, jnp.nan)
    estimate = Estimate(
        gamma, (high - low) / (2 * Z95), binned.threshold, mass, model, binned.ceiling
    )
    return estimate.with_failures_masked()
