"""Below the threshold the data speak for themselves.

Each answer is an estimate, and then its lower and upper bounds at z standard errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail.backend.portable import rows
from jtail.backend.types import Scalar, WithBounds
from jtail.data.empirical.tail import EmpiricalTail


class Body(NamedTuple):
    """The empirical law of one sample, which meets the fitted tail at the threshold."""

    sample: EmpiricalTail
    threshold: Scalar
    mass: Scalar
    """n times the probability of exceeding the threshold."""
    n: Scalar
    count_inflation: Scalar

    def _mass_of_first(self, entries: Array) -> Array:
        return jnp.where(entries > 0, rows(self.sample.masses, entries - 1), 0)

    def _order_statistic(self, place: Array) -> Array:
        """The value that has so many above it."""
        value = self.sample.support.at[self.sample.entry_of_mass(place)].get(mode="fill")
        return jnp.where(jnp.abs(place - self.mass) < 1, self.threshold, value)

    def quantile(self, s: Scalar, z: Scalar) -> WithBounds:
        """By linear interpolation. The bounds are those of a binomial count of exceedances."""
        s = jnp.maximum(s, self.mass / self.n)
        half_width = z * jnp.sqrt(self.count_inflation * self.n * s * (1 - s))
        places = self.n * s + half_width * jnp.array([0, 1, -1], s.dtype)
        places = jnp.clip(places, 0, self.n - 1)

        whole = jnp.floor(places)
        upper = self._order_statistic(whole)
        lower = jnp.where(places == whole, 0, self._order_statistic(whole + 1))
        return upper + (places - whole) * (lower - upper)

    def probability(self, x: Scalar, z: Scalar) -> WithBounds:
        """The inverse of `quantile`, with Wilson's (1927) interval."""
        values = self.sample.support
        above = jnp.searchsorted(-values, -x)
        upper = values.at[above - 1].get(mode="fill")
        lower = values.at[above].get(mode="fill")
        place = self._mass_of_first(above) - 1 + (upper - x) / (upper - lower)

        # Below the values at hand the share is known only if they are the whole sample.
        is_whole = self._mass_of_first(self.sample.n_entries) > self.n - 0.5
        below_all = jnp.where(is_whole, 1, jnp.nan)
        is_among = above < self.sample.n_entries
        s = jnp.where(is_among, jnp.maximum(place, self.mass) / self.n, below_all)

        shrinkage = self.count_inflation * z**2 / self.n
        centre = s + shrinkage / 2
        half_width = jnp.sqrt(shrinkage * (s * (1 - s) + shrinkage / 4))
        bounds = jnp.array([centre - half_width, centre + half_width]) / (1 + shrinkage)
        return jnp.where(jnp.isnan(x), jnp.nan, jnp.append(s, bounds))

    def mean_beyond(self, s: Scalar, z: Scalar, of_tail: WithBounds) -> WithBounds:
        """The mean beyond `quantile`, given the mean beyond the threshold."""
        total_mass = jnp.maximum(self.n * s, self.mass)
        entries = self.sample.entries
        starts = jnp.maximum(self._mass_of_first(entries), self.mass)
        ends = jnp.minimum(self._mass_of_first(entries + 1), total_mass)
        weights = (ends - starts).clip(0)
        between = (weights * jnp.where(weights > 0, self.sample.support, 0)).sum()

        # For the bounds, those values move as far as their quantile may.
        quantiles = self.quantile(s, z)
        between += (total_mass - self.mass) * (quantiles - quantiles[0])
        return (self.mass * of_tail + between) / total_mass
