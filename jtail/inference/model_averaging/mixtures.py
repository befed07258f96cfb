"""Summing up a mixture of normal laws, whose components lie along the last axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.inference.model_averaging.kalman import Normal
from jtail.numerics.elementary import normal_quantile
from jtail.numerics.portable import namespace
from jtail.numerics.roots import bisect
from jtail.numerics.types import DType, Scalar

Z95 = 1.959963984540054
_BISECTIONS = 20


class SplitNormal(NamedTuple):
    """A normal law with two different halves."""

    centre: Array
    sd_below: Array
    sd_above: Array

    def quantile(self, probability: Array) -> Array:
        z = normal_quantile(probability.clip(1e-6, 1 - 1e-6))
        return self.centre + z * namespace(self, z).where(z < 0, self.sd_below, self.sd_above)


def by_moments(weights: Array, components: Normal) -> SplitNormal:
    """The mixture's mean, and the standard deviation of each half."""
    mean = (weights * components.mean).sum(-1)
    within = (weights * components.variance).sum(-1)
    deviations = components.mean - mean[..., None]

    def sd_of_half(deviations: Array) -> Array:
        between = 2 * (weights * jnp.maximum(deviations, 0) ** 2).sum(-1)
        return jnp.sqrt(within + between + 1e-12)

    return SplitNormal(mean, sd_of_half(-deviations), sd_of_half(deviations))


def by_quantiles(weights: Array, components: Normal, centre: Scalar) -> SplitNormal:
    """About a given centre, the halves that match the mixture's 95% interval.

    Rare laws with a wide spread would swell its variance, but hardly move those two quantiles.
    """
    sides = jnp.array([-Z95, Z95], centre.dtype)
    scale = lax.rsqrt(2 * components.variance)

    def miss(ends: Array, dtype: DType = centre.dtype) -> Array:
        """2F − 1 at each end, less what it should be."""
        standardised = ((ends[:, None] - components.mean) * scale).astype(dtype)
        return (weights * lax.erf(standardised)).sum(-1) - 0.95 * jnp.sign(sides)

    def towards_quantiles(ends: Array) -> Array:
        return -jnp.sign(miss(ends, jnp.float32))  # float32 is far quicker

    rough = by_moments(weights, components)
    rough_sds = jnp.stack([rough.sd_below, rough.sd_above])
    rough_ends = rough.centre + sides * rough_sds
    ends = bisect(towards_quantiles, rough_ends, 4 * rough_sds.max(), _BISECTIONS)
    for _ in range(2):  # Each step of Newton's method gives one more derivative, at least.
        error, density = jax.jvp(miss, (ends,), (jnp.ones_like(ends),))
        ends -= error / (density + 1e-9)
    # The centre may lie outside the interval, and neither half may vanish.
    sds = jnp.maximum((ends - centre) / sides, jnp.diff(ends) / 20)
    return SplitNormal(centre, sds[0], sds[1])
