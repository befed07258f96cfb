"""The level in the flattest stretch of an estimator's path."""

import jax.numpy as jnp

from jtail.backend.running import Sum, accumulate
from jtail.backend.sorting import rows, sort_descending
from jtail.backend.types import ByLevel, BySample, Levels
from jtail.data.empirical.tail import EmpiricalTail
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.sources import estimate
from jtail.inference.threshold.rule import Resampling, best_level

_MOST_DECIMALS = 5


def _run_lengths(values: ByLevel, k: Levels) -> Levels:
    """The length of the constant run that ends at each level; 0 for NaN."""
    starts = jnp.where(values != jnp.roll(values, 1, 0), k, 1)
    return jnp.where(jnp.isnan(values), 0, k - accumulate(Sum(jnp.maximum), starts) + 1)


def _coarsest_scale(path: ByLevel) -> ByLevel:
    """The least power of ten at which the rounded path is not constant."""
    scales = 10.0 ** jnp.arange(_MOST_DECIMALS + 1, dtype=path.dtype)[:, None]
    low = jnp.round(jnp.nanmin(path, 0, keepdims=True) * scales)
    high = jnp.round(jnp.nanmax(path, 0, keepdims=True) * scales)
    return scales[jnp.argmax(low < high, 0), 0][None]


def stability_level(sample: EmpiricalTail, estimator: Estimator, _: Resampling) -> BySample:
    """The largest level that has the commonest value of the path's longest flat stretch."""
    k = sample.levels
    path = estimate(estimator, sample)
    scale = _coarsest_scale(path)
    run_lengths = _run_lengths(jnp.round(path * scale), k)
    end = run_lengths.argmax(0)[None] + 1
    in_longest_run = (k <= end) & (k > end - run_lengths.max(0, keepdims=True))

    # Within that run, take the mode of the values to two more decimals.
    finer = jnp.where(in_longest_run, jnp.round(path * scale * 100), jnp.nan)
    ordered = sort_descending(finer)
    mode = rows(ordered, _run_lengths(ordered, k).argmax(0)[None])
    return best_level(-k.astype(path.dtype), finer == mode)
