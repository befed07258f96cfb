"""Below the threshold the data speak for themselves.

Each answer is an estimate, and then its lower and upper bounds at z standard errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail.data.empirical.tail import EmpiricalTail
from jtail.numerics.portable import rows
from jtail.numerics.types import Scalar, WithBounds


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

    def _inflation(self, s: Scalar) -> Scalar:
        """The factor by which clusters or weights multiply the variance of a share s."""
        place = self.sample.place_of_mass(self.n * s)
        return self.count_inflation * self.sample.design_effect_of_share(place)

    def _masses(self, s: Scalar, z: Scalar) -> WithBounds:
        """The masses above a quantile and its bounds, by the binomial law of their count."""
        s = jnp.maximum(s, self.mass / self.n)
        half_width = z * jnp.sqrt(self._inflation(s) * self.n * s * (1 - s))
        return self.n * s + half_width * jnp.array([0, 1, -1], s.dtype)

    def _wilson(self, s: Scalar, z: Scalar) -> Array:
        """Wilson's (1927) interval for a share."""
        shrinkage = self._inflation(s) * z**2 / self.n
        centre = s + shrinkage / 2
        half_width = jnp.sqrt(shrinkage * (s * (1 - s) + shrinkage / 4))
        return jnp.array([centre - half_width, centre + half_width]) / (1 + shrinkage)

    def _order_statistic(self, place: Array) -> Array:
        """The value that has so many above it."""
        value = self.sample.support.at[self.sample.entry_of_place(place)].get(mode="fill")
        is_threshold = jnp.abs(place - self.sample.place_of_mass(self.mass)) < 0.999
        return jnp.where(is_threshold, self.threshold, value)

    def quantile(self, s: Scalar, z: Scalar, at_threshold: WithBounds) -> WithBounds:
        """The empirical quantile and its bounds, by linear interpolation."""
        places = jnp.clip(self.sample.place_of_mass(self._masses(s, z)), 0, self.n - 1)
        whole = jnp.floor(places)
        upper = self._order_statistic(whole)
        lower = jnp.where(places == whole, 0, self._order_statistic(whole + 1))
        return upper + (places - whole) * (lower - upper)

    def probability(self, x: Scalar, z: Scalar) -> WithBounds:
        """The inverse of `quantile`."""
        values = self.sample.support
        above = jnp.searchsorted(-values, -x)
        upper = values.at[above - 1].get(mode="fill")
        lower = values.at[above].get(mode="fill")
        place = self.sample.place_of_mass(self._mass_of_first(above)) - 1
        mass = self.sample.mass_of_place(place + (upper - x) / (upper - lower))

        # Below the values at hand the share is known only if they are the whole sample.
        is_whole = self._mass_of_first(self.sample.n_entries) > self.n - 0.5
        below_all = jnp.where(is_whole, 1, jnp.nan)
        is_among = above < self.sample.n_entries
        s = jnp.where(is_among, jnp.maximum(mass, self.mass) / self.n, below_all)
        return jnp.where(jnp.isnan(x), jnp.nan, jnp.append(s, self._wilson(s, z)))

    def mean_beyond(self, s: Scalar, z: Scalar, of_tail: WithBounds) -> WithBounds:
        """The mean beyond `quantile`, given the mean beyond the threshold."""
        total_mass = jnp.maximum(self.n * s, self.mass)
        entries = self.sample.entries
        starts = jnp.maximum(self._mass_of_first(entries), self.mass)
        ends = jnp.minimum(self._mass_of_first(entries + 1), total_mass)
        weights = (ends - starts).clip(0)
        between = (weights * jnp.where(weights > 0, self.sample.support, 0)).sum()

        # For the bounds, those values move as far as their quantile may.
        quantiles = self.quantile(s, z, of_tail)
        between += (total_mass - self.mass) * (quantiles - quantiles[0])
        return (self.mass * of_tail + between) / total_mass


def _share_of_the_way(x: Array, start: Array, end: Array) -> Array:
    """How far x lies from start to end, as a share. It uses logarithms if both are positive."""
    has_logarithms = (start > 0) & (end > 0)
    x, start, end = (
        jnp.where(has_logarithms, jnp.log(jnp.where(has_logarithms, a, 1)), a)
        for a in (x, start, end)
    )
    return (x - start) / (end - start)


def _part_of_the_way(share: Array, start: Array, end: Array) -> Array:
    """The inverse of `_share_of_the_way`."""
    has_logarithms = (start > 0) & (end > 0)
    ratio = jnp.where(has_logarithms, end, 1) / jnp.where(has_logarithms, start, 1)
    return jnp.where(has_logarithms, start * ratio**share, start + share * (end - start))


class BucketBody(Body):
    """The same for a histogram. Estimates follow a power law from edge to edge.

    Nothing is known within a bucket, so bounds reach out to its edges.
    """

    def _interpolated(self, mass: Array) -> Array:
        entry = self.sample.entry_of(mass)
        share = _share_of_the_way(mass, *map(self._mass_of_first, (entry, entry + 1)))
        value = _part_of_the_way(share, self.sample.most_at(mass), self.sample.value_at(mass))
        return jnp.where(mass <= self.sample.n_held, value, jnp.nan)

    def quantile(self, s: Scalar, z: Scalar, at_threshold: WithBounds) -> WithBounds:
        sample = self.sample
        mass, most_mass, least_mass = self._masses(s, z).clip(max=self.n)
        low = jnp.where(most_mass <= sample.n_held, sample.value_at(most_mass), -jnp.inf)
        lowest_edge = sample.value_at(sample.n_held)
        high = jnp.where(least_mass <= sample.n_held, sample.most_at(least_mass), lowest_edge)
        # Past the threshold the model is sharper than the buckets.
        high = jnp.where(least_mass < self.mass, at_threshold[2], high)
        return jnp.stack([self._interpolated(jnp.maximum(mass, self.mass + 1e-6)), low, high])

    def probability(self, x: Scalar, z: Scalar) -> WithBounds:
        sample = self.sample
        # The buckets that lie wholly above x, and then the next one down.
        entries = sample.entries_above(x, strictly=False)
        above, through = map(self._mass_of_first, (entries, entries + 1))
        share = _share_of_the_way(x, sample.most_at(through), sample.value_at(through))
        is_held = entries < sample.n_entries
        is_inside = is_held & (share > 0)
        mass = jnp.where(is_inside, _part_of_the_way(share, above, through), above)

        is_unknown = ~is_held & (above < self.n) & (x < sample.value_at(sample.n_held))
        most = jnp.where(is_unknown, self.n, jnp.where(is_inside, through, above))
        s = jnp.where(is_unknown, jnp.nan, mass / self.n)
        low = self._wilson(above / self.n, z)[0]
        high = self._wilson(most / self.n, z)[1]
        return jnp.where(jnp.isnan(x), jnp.nan, jnp.stack([s, low, high]))

    def mean_beyond(self, s: Scalar, z: Scalar, of_tail: WithBounds) -> WithBounds:
        sample = self.sample
        total_mass = jnp.maximum(self.n * s, self.mass)
        starts, ends = sample.rank_range
        starts = jnp.maximum(starts, self.mass)
        weights = (jnp.minimum(ends, total_mass) - starts).clip(0)
        middles = jnp.where(weights > 0, starts + weights / 2, 1)
        # Within a bucket, Gauss's two-point rule gives the estimate, and the edges the bounds.
        nodes = middles + jnp.array([[-1], [1]], weights.dtype) * weights / 12**0.5
        values = (
            self._interpolated(nodes).mean(0),
            sample.value_at(middles),
            sample.most_at(middles),
        )
        between = (weights * jnp.where(weights > 0, jnp.stack(values), 0)).sum(1)
        mean = (self.mass * of_tail + between) / total_mass

        # A binomial error in the count moves the mean by its excess over the quantile.
        masses = self._masses(s, z)
        mean += (mean[0] - self._interpolated(total_mass + 1e-6)) * (1 - masses / masses[0])
        return jnp.where(total_mass <= sample.n_held, mean, jnp.nan)
