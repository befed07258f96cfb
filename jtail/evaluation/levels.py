"""An estimator's values at each kind of level that a caller may ask for."""

import jax.numpy as jnp
from jax import Array, lax

from jtail.contract.tail import Formula
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.levels import Fraction
from jtail.data.per_sample import PerSample
from jtail.evaluation.paths import nudge
from jtail.evaluation.sources import estimate

AskedLevels = Array | PerSample | Fraction | None


def _between_levels(estimator: Formula, sample: EmpiricalTail, shares: Array) -> Array:
    k = shares[:, None] * sample.size.astype(sample.dtype)
    lower = jnp.floor(lax.stop_gradient(k) * (1 + nudge(sample.dtype)))
    both = estimate(estimator, sample, sample.as_level(jnp.concatenate([lower, lower + 1])))
    below, above = jnp.split(both, 2)
    weight = k - lower
    # A whole level does not need the next one, which may be undefined.
    is_whole = weight <= k * nudge(sample.dtype)
    has_slope = jnp.isfinite(below) & jnp.isfinite(above)
    slope = jnp.where(has_slope, above - below, 0)
    return jnp.where(has_slope | is_whole, below + weight * slope, jnp.nan)


def at_levels(estimator: Formula, sample: EmpiricalTail, levels: AskedLevels) -> Array:
    """(levels, samples). None is every level, and an array is a row of levels for all samples."""
    if isinstance(levels, Fraction):
        return _between_levels(estimator, sample, levels.share)
    if isinstance(levels, PerSample):
        return estimate(estimator, sample, levels.value[None])
    return estimate(estimator, sample, None if levels is None else levels[:, None])
