"""Thresholds that are not order statistics: a caller's own, and those between rounded values."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jtail.data.empirical.tail import EmpiricalTail
from jtail.estimators.power_means import hill
from jtail.evaluation.sources import estimate
from jtail.numerics.sorting import rows
from jtail.numerics.types import BySample, CountBySample

_MOST_ROUNDING_BIAS = 0.6  # standard errors


def _with_threshold(sample: EmpiricalTail, entry: Array, threshold: BySample) -> EmpiricalTail:
    """The sample with a threshold in place of one entry's value; of none, for entry −1."""
    values = jnp.where(sample.entries == entry, threshold, sample.values)
    # A positive threshold may take the place of a value that is not.
    k = sample.values_in(entry[None])[0]
    positives = jnp.where(threshold > 0, jnp.maximum(sample.positives, k + 1), sample.positives)
    return replace(sample, values=values, positives=positives)


def over_threshold(sample: EmpiricalTail, threshold: BySample) -> tuple[EmpiricalTail, Array]:
    """The sample with a threshold as its X_{k+1}, and that k: 0 if no value lies beyond it."""
    above = sample.entries_above(threshold[None])[0]
    # The data may be the peaks alone, and then the threshold needs an entry of its own.
    sample = sample.with_one_more((above == sample.n_entries) & (above > 0))
    moved = _with_threshold(sample, jnp.where(above > 0, above, -1), threshold)
    return moved, sample.values_in(above[None])[0]


def clear_of_ties(sample: EmpiricalTail, k: CountBySample) -> tuple[EmpiricalTail, Array]:
    """Move a level that lies among ties to the edge of a group of tied values.

    The threshold then lies halfway to the next value. Rounding that leaves a gap d in ln X there
    biases γ by a share of about (d/γ)²/8. So the search starts at the group that holds k, and moves
    towards larger values until that bias is small beside the standard error.
    """
    values = jnp.where(sample.present, sample.values, -jnp.inf)
    second_above, above, below, second_below = rows(values, k + jnp.arange(-2, 2)[:, None])
    splits_a_group = above == below
    between_groups = (k > 1) & (second_above == above) & (below == second_below)

    gaps = sample.log_spacings
    ends_a_group = (gaps > 0) & (values[:-1] >= above)
    relative_bias = (gaps / estimate(hill, sample)) ** 2 / 8
    is_fine = ends_a_group & (relative_bias * sample.levels**0.5 <= _MOST_ROUNDING_BIAS)
    first_fine = jnp.where(is_fine, sample.levels, 0).max(0)
    first_end = jnp.where(ends_a_group, sample.levels, 0).max(0)
    level = jnp.where(first_fine > 0, first_fine, first_end)

    moves = (k > 0) & (splits_a_group | between_groups) & (level > 0)
    halfway = rows(sample.values, level + jnp.arange(-1, 1)[:, None]).mean(0)
    moved = _with_threshold(sample, jnp.where(moves, level, -1), halfway)
    return moved, jnp.where(moves, level, k)
