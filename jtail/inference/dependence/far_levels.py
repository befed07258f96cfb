"""The extremal index at levels beyond those where it can be estimated.

In some processes θ is constant. In a Gaussian series, and in much weather, it rises towards 1, and
−ln(1 − θ) grows about in proportion to the log period t. So that is taken to grow as a power of t,
between 0 and 1, which is read from θ at two levels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail.backend.loops import repeat
from jtail.backend.portable import namespace
from jtail.backend.types import BySample, Real, Scalar
from jtail.data.empirical.tail import EmpiricalTail
from jtail.inference.dependence.extremal_index import LEVEL_POWER, at_levels
from jtail.inference.dependence.inflation import usual_level
from jtail.inference.origin import lowest_used, measured_from

_CLEAR_RISE = 2.5  # standard errors
_POWER_AT_MOST = 2
"""For the upper bound. It takes θ close to 1 by two or three times the log period of its level."""
_NEARLY_ONE = 1 - 1e-6
_ITERATIONS = 12


def _intensity(theta: Array) -> Array:
    return -jnp.log1p(-jnp.minimum(theta, _NEARLY_ONE))


def _log_error(theta: Array, k: Array) -> Array:
    """The standard error of ln θ̂, which rests on about θk gaps between clusters."""
    return 1 / jnp.sqrt(theta * k)


class Clustering(NamedTuple):
    """What is known of θ in each sample."""

    theta: BySample
    log_error: BySample
    log_period: BySample
    """Of the level at which θ was estimated."""
    power: BySample

    def at(self, log_period: Array, bound: Real = 0.0) -> Array:
        """θ at the level that has this log period.

        A negative `bound` takes θ so many standard errors lower, and constant. A positive one takes
        it higher, and rising towards 1.
        """
        xp = namespace(self, log_period)
        theta = xp.minimum(self.theta * xp.exp(bound * self.log_error), 1)
        power = xp.where(bound == 0, self.power, xp.where(bound > 0, _POWER_AT_MOST, 0))
        growth = xp.maximum(log_period / self.log_period, 1) ** power
        return 1 - (1 - theta) ** growth

    def exceedance_for(self, log_s: Scalar, bound: Scalar) -> Scalar:
        """ln P(X > x), for the x that clusters exceed with probability s in an observation.

        A cluster holds 1/θ exceedances on average (Leadbetter 1983), so that probability is s/θ.
        """

        def improved(log_exceedance: Array) -> Array:
            return log_s - jnp.log(self.at(-log_exceedance, bound))

        return repeat(improved, log_s, _ITERATIONS)


def clustering(sample: EmpiricalTail) -> Clustering:
    """θ is 1 unless the data are dependent."""
    if sample.series is None:
        one = sample.xp.ones(sample.n_entries.shape, sample.dtype)
        return Clustering(theta=one, log_error=0 * one, log_period=one, power=0 * one)

    floor = lowest_used(sample)
    k = usual_level(measured_from(sample, floor, floor), LEVEL_POWER)[0]
    lower = jnp.maximum(jnp.minimum(4 * k, sample.n_entries // 5), k)
    levels = jnp.stack([k, lower, jnp.maximum(k // 2, 1)])
    thetas = jnp.nan_to_num(at_levels(sample, levels), nan=1)
    errors = _log_error(thetas, levels)
    log_periods = jnp.log((sample.size + 1) / levels.astype(sample.dtype))

    # Only the part of the rise that is beyond chance counts.
    rise = jnp.log(_intensity(thetas[2]) / _intensity(thetas[1])) - _CLEAR_RISE * errors[2]
    power = rise / jnp.maximum(jnp.log(log_periods[2] / log_periods[1]), 1e-3)
    return Clustering(thetas[0], errors[0], log_periods[0], power.clip(0, 1))
