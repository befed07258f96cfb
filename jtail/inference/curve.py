"""The fitted tail of one sample, and its intervals.

Beyond the threshold, ln x = ln threshold + γ (t + c (e^{ρt} − 1)/ρ), where t = ln(k/(ns)).
With c = 0 that is Weissman's extrapolation. Below the threshold the data speak for themselves.
Each function returns its estimate and then its lower and upper bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail.backend.elementary import box_cox
from jtail.theory import quadrature

_NEWTON_STEPS = 12


class Curve(NamedTuple):
    """A fit of one sample's upper tail, with an interval for γ that is z standard errors wide."""

    gamma: Array
    low: Array
    high: Array
    z: Array
    threshold: Array
    k: Array
    n: Array
    drift: Array
    rho: Array
    values: Array
    """Descending, and padded with NaN."""

    def _length(self, t: Array) -> Array:
        return t + self.drift * box_cox(self.rho, t)

    @property
    def _gammas(self) -> Array:
        return jnp.stack([self.gamma, self.low, self.high])

    @property
    def _heavy(self) -> Array:
        return (self.gamma >= 0) & (self.threshold > 0)

    def _widened(self, logs: Array, threshold_error: Array) -> Array:
        """From a logarithm at γ and at its two bounds; the threshold adds its own error."""
        reach = jnp.hypot(logs[1:] - logs[0], self.z * threshold_error)
        return jnp.exp(logs[0] + jnp.append(0, jnp.array([-1, 1], reach.dtype) * reach))

    def _ranks(self, s: Array) -> Array:
        """Where the value exceeded with probability s lies among the data, from 0."""
        spread = self.z * jnp.sqrt(self.n * s * (1 - s)) * jnp.array([0, 1, -1], s.dtype)
        return jnp.clip(self.n * s + spread, 0, self.n - 1)

    def _empirical(self, rank: Array) -> Array:
        below = jnp.floor(rank).astype(jnp.int32)
        upper, lower = (self.values.at[i].get(mode="fill") for i in (below, below + 1))
        return jnp.where(rank == below, upper, upper + (rank - below) * (lower - upper))

    def isf(self, s: Array) -> Array:
        t = jnp.log(self.k / (self.n * s))
        logs = jnp.log(self.threshold) + self._gammas * self._length(t)
        beyond = jnp.where(self._heavy, self._widened(logs, self.gamma / self.k**0.5), jnp.nan)
        return jnp.where(t >= 0, beyond, self._empirical(self._ranks(s)))

    def sf(self, x: Array) -> Array:
        excess = jnp.log(jnp.maximum(x, self.threshold) / self.threshold)
        t = wanted = jnp.where(excess > 0, excess / self._gammas.clip(0), 0)
        for _ in range(_NEWTON_STEPS):
            t -= (self._length(t) - wanted) / (1 + self.drift * jnp.exp(self.rho * t))
        t = jnp.where(jnp.isinf(wanted), wanted, t)
        beyond = self._widened(jnp.log(self.k / self.n) - t, self.k**-0.5)
        beyond = jnp.where(jnp.isinf(t[0]), 0, beyond.clip(max=1))
        return jnp.where(
            x >= self.threshold, jnp.where(self._heavy, beyond, jnp.nan), self._share(x)
        )

    def _share(self, x: Array) -> Array:
        """The inverse of `_empirical`, with Wilson's interval."""
        held = jnp.sum(~jnp.isnan(self.values))
        above = jnp.searchsorted(-self.values, -x)
        upper, lower = (self.values.at[i].get(mode="fill") for i in (above - 1, above))
        inside = above - 1 + (upper - x) / (upper - lower)
        s = jnp.where(above < held, inside / self.n, jnp.where(held == self.n, 1, jnp.nan))
        pull = self.z**2 / self.n
        centre, reach = s + pull / 2, jnp.sqrt(pull * (s * (1 - s) + pull / 4))
        bounds = jnp.array([centre - reach, centre + reach]) / (1 + pull)
        return jnp.where(jnp.isnan(x) | jnp.isnan(self.gamma), jnp.nan, jnp.append(s, bounds))

    def expected_shortfall(self, s: Array) -> Array:
        t = jnp.log(self.k / (self.n * s))
        start, nodes = jnp.maximum(t, 0), quadrature.half_line(s.dtype)

        def log_mean(gamma: Array) -> Array:
            bend = self.drift * jnp.exp(self.rho * start) * box_cox(self.rho, nodes / (1 - gamma))
            factor = quadrature.weighted_sum(jnp.exp(gamma * bend)) / (1 - gamma)
            return jnp.where(gamma >= 1, jnp.inf, gamma * self._length(start) + jnp.log(factor))

        logs = jnp.log(self.threshold) + jax.vmap(log_mean)(self._gammas)
        beyond = self._widened(logs, self.gamma / self.k**0.5)
        beyond = jnp.where(self._heavy, jnp.where(self.gamma >= 1, jnp.exp(logs), beyond), jnp.nan)
        # Further in, add the data between the two levels, shifted as their quantile may be.
        rank = jnp.arange(len(self.values), dtype=s.dtype)
        shares = jnp.where(rank >= self.k, (self.n * s - rank).clip(0, 1), 0)
        quantiles = self._empirical(self._ranks(s))
        body = jnp.where(shares > 0, shares * self.values, 0).sum()
        body += (self.n * s - self.k) * (quantiles - quantiles[0])
        return jnp.where(t >= 0, beyond, (self.k * beyond + body) / (self.n * s))
