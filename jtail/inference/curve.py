"""The fit of one sample: a model of its tail beyond the threshold, and the data below it.

Each answer is an estimate, and then its lower and upper bounds at z standard errors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail.contract.tail_models import TailModel


class Estimate(NamedTuple):
    """What a method of fitting gives for each sample."""

    gamma: Array
    stderr: Array
    k: Array
    mass: Array
    """n times the probability of exceeding the threshold."""
    threshold: Array
    model: TailModel


class Curve(NamedTuple):
    """The upper tail of one sample."""

    model: TailModel
    threshold: Array
    k: Array
    """n times the probability of exceeding it."""
    n: Array
    values: Array
    """Descending, and padded with NaN."""
    masses: Array | None
    """n times the probability of each value or more, unless that is 1, 2, 3 and so on."""
    slack: Array
    """What clusters multiply the variance of a count by."""

    def _through(self, entries: Array) -> Array:
        """The mass of the first so many entries."""
        return (
            entries if self.masses is None else jnp.where(entries > 0, self.masses[entries - 1], 0)
        )

    def _at(self, rank: Array) -> Array:
        masses = self.masses
        entry = rank.astype(jnp.int32) if masses is None else masses.searchsorted(rank + 0.5)
        return self.values.at[entry].get(mode="fill")

    def _ranks(self, s: Array, z: Array) -> Array:
        """Where the value exceeded with probability s lies among the data, from 0."""
        spread = z * jnp.sqrt(self.slack * self.n * s * (1 - s)) * jnp.array([0, 1, -1], s.dtype)
        return jnp.clip(self.n * s + spread, 0, self.n - 1)

    def _empirical(self, rank: Array) -> Array:
        def at(i: Array) -> Array:
            return jnp.where(jnp.abs(i - self.k) < 1, self.threshold, self._at(i))

        below = jnp.floor(rank)
        upper, lower = at(below), jnp.where(rank == below, 0, at(below + 1))
        return upper + (rank - below) * (lower - upper)

    def isf(self, s: Array, log_s: Array, z: Array) -> Array:
        t = jnp.log(self.k / self.n) - log_s
        beyond = self.model.value(jnp.maximum(t, 0), z)
        return jnp.where(self._is_beyond(s), beyond, self._empirical(self._inner_ranks(s, z)))

    def _is_beyond(self, s: Array) -> Array:
        return s <= self.k / self.n

    def _inner_ranks(self, s: Array, z: Array) -> Array:
        return self._ranks(jnp.maximum(s, self.k / self.n), z)

    def sf(self, x: Array, z: Array) -> Array:
        t = self.model.depth_of(jnp.maximum(x, self.threshold), z)
        beyond = jnp.where(x == jnp.inf, 0, jnp.exp(jnp.log(self.k / self.n) - t).clip(max=1))
        return jnp.where(x >= self.threshold, beyond, self._share(x, z))

    def _share(self, x: Array, z: Array) -> Array:
        """The inverse of `_empirical`, with Wilson's interval."""
        held = jnp.sum(~jnp.isnan(self.values))
        above = jnp.searchsorted(-self.values, -x)
        upper, lower = (self.values.at[i].get(mode="fill") for i in (above - 1, above))
        inside = jnp.maximum(self._through(above) - 1 + (upper - x) / (upper - lower), self.k)
        s = jnp.where(
            above < held, inside / self.n, jnp.where(self._through(held) > self.n - 0.5, 1, jnp.nan)
        )
        pull = self.slack * z**2 / self.n
        centre, reach = s + pull / 2, jnp.sqrt(pull * (s * (1 - s) + pull / 4))
        bounds = jnp.array([centre - reach, centre + reach]) / (1 + pull)
        return jnp.where(jnp.isnan(x), jnp.nan, jnp.append(s, bounds))

    def expected_shortfall(self, s: Array, log_s: Array, z: Array) -> Array:
        beyond = self.model.mean_beyond(jnp.maximum(jnp.log(self.k / self.n) - log_s, 0), z)
        # Further in, add the data between the two levels, shifted as their quantile may be.
        entries, count = jnp.arange(len(self.values)), jnp.maximum(self.n * s, self.k)
        before, through = self._through(entries), self._through(entries + 1)
        shares = (jnp.minimum(count, through) - jnp.maximum(self.k, before)).clip(0)
        quantiles = self._empirical(self._inner_ranks(s, z))
        body = (shares * jnp.where(shares > 0, self.values, 0)).sum()
        body += (count - self.k) * (quantiles - quantiles[0])
        return jnp.where(self._is_beyond(s), beyond, (self.k * beyond + body) / count)
