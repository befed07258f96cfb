"""Thresholds that are not order statistics: a caller's own, and those between rounded values."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jtail.backend.sorting import rows
from jtail.data.empirical.tail import EmpiricalTail
from jtail.estimators.power_means import hill
from jtail.evaluation.sources import estimate

_ROUNDING_BIAS = 0.6  # standard errors


def _with_threshold(sample: EmpiricalTail, entry: Array, threshold: Array) -> EmpiricalTail:
    at_k, k = jnp.arange(len(sample.values))[:, None] == entry, sample.values_in(entry[None])[0]
    values = jnp.where(at_k, threshold, sample.values)
    # A positive threshold may take the place of a value that is not.
    positives = jnp.where(threshold > 0, jnp.maximum(sample.positives, k + 1), sample.positives)
    return dataclasses.replace(sample, values=values, positives=positives)


def over(sample: EmpiricalTail, threshold: Array) -> tuple[EmpiricalTail, Array]:
    """The level of the values above a threshold, and the sample with that threshold as X_{k+1}."""
    above = sample.entries_above(threshold[None])[0]
    above = jnp.where(above < sample.n_entries, above, 0)
    moved = _with_threshold(sample, jnp.where(above > 0, above, -1), threshold)
    return moved, sample.values_in(above[None])[0]


def clear_of_ties(sample: EmpiricalTail, k: Array) -> tuple[EmpiricalTail, Array]:
    """Move a level among ties to the end of a run, and its threshold halfway to the next value.

    Rounding that leaves a gap d in ln X there biases γ by a share of about (d/γ)²/8. So the run is
    the lowest, from k's own up, at which that is small beside the standard error.
    """
    values = jnp.where(sample.present, sample.values, -jnp.inf)
    above, last, first, below = rows(values, k + jnp.arange(-2, 2)[:, None])
    tied = (k > 0) & ((last == first) | ((k > 1) & (above == last) & (first == below)))
    gaps, levels = sample.log_spacings, sample.levels
    bias = (gaps / estimate(hill, sample)) ** 2 / 8
    ends = (gaps > 0) & (values[:-1] >= last)
    fine = ends & (bias * levels**0.5 <= _ROUNDING_BIAS)
    best, any_end = (jnp.where(mask, levels, 0).max(0) for mask in (fine, ends))
    moved = jnp.where(best > 0, best, any_end)
    tied &= moved > 0
    halfway = rows(sample.values, moved + jnp.arange(-1, 1)[:, None]).mean(0)
    return _with_threshold(sample, jnp.where(tied, moved, -1), halfway), jnp.where(tied, moved, k)
