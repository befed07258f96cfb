"""The generalized Pareto likelihood of one sample's excesses.

With θ = γ/scale, the best γ at each θ is the mean of ln(1 + θY). That leaves a profile in θ alone.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.elementary import largest_exponent, log, log1p, polynomial
from jtail.backend.roots import root_between

_SCANNED, _REFINED = 32, 3
_NEAR = 0.05


class Fitted(NamedTuple):
    gamma: Array
    scale: Array


class Excesses(NamedTuple):
    """Excesses in units of the largest, descending. Zeros add nothing to any sum below."""

    y: Array
    count: Array
    unit: Array

    @classmethod
    def positive(cls, excesses: Array) -> "Excesses":
        """Those that are positive. With a tie at the threshold, the likelihood is unbounded."""
        return cls(excesses / excesses[0], (excesses > 0).sum(dtype=excesses.dtype), excesses[0])

    def _mean(self, terms: Array) -> Array:
        return terms.sum(-1) / self.count

    def _profile(self, theta: Array) -> tuple[Array, Array]:
        """The best scale at each θ, and the slope there of the mean log-likelihood."""
        theta = theta[..., None]
        z = theta * self.y
        near, shrunk = jnp.abs(z) < _NEAR, self.y / (1 + z)
        # (ln(1 + z) − z/(1 + z))/θ², which has no zero at θ = 0 to pass for a maximum.
        series = polynomial(-jnp.where(near, z, 0), [(j + 1) / (j + 2) for j in range(12)])
        far = jnp.where(near, 1, theta)
        bend = self._mean(jnp.where(near, self.y**2 * series, (log1p(z) / far - shrunk) / far))
        scale = self._mean(shrunk) + theta[..., 0] * bend
        return scale, bend / scale - self._mean(shrunk)

    def _likelihood(self, theta: Array) -> Array:
        scale = self._profile(theta)[0]
        return -jnp.log(scale) - theta * scale - 1

    def _at(self, theta: Array) -> Fitted:
        scale = self._profile(theta)[0]
        return Fitted(theta * scale, scale * self.unit)

    def _ranked(self, rank: Array) -> Array:
        return self.y.at[rank.astype(jnp.int32) - 1].get(mode="clip")

    def maximum(self) -> Fitted:
        """The highest local maximum, or γ = −1 if the likelihood is higher there."""
        smallest, info = self._ranked(self.count), jnp.finfo(self.y.dtype)
        low = jnp.maximum(-2 * jnp.log(self.count), math.log(8 * info.eps))
        high = jnp.log1p(2 * (self._mean(self.y) - smallest) / smallest**2)
        high = jnp.minimum(high, 0.4 * largest_exponent(info.dtype))
        steps = jnp.linspace(0, 1, _SCANNED, dtype=info.dtype)
        grid = lax.stop_gradient(low + (high - low) * steps)  # of ln(1 + θ)
        scale, slope = lax.stop_gradient(self._profile(jnp.expm1(grid)))
        height = -jnp.log(scale) - jnp.expm1(grid) * scale
        peaks = (slope[:-1] > 0) & (slope[1:] <= 0)
        heights = jnp.where(peaks, jnp.maximum(height[:-1], height[1:]), -jnp.inf)
        cells = jnp.argsort(-heights)[:_REFINED]
        real = peaks[cells]

        def score(s: Array) -> Array:
            return jnp.where(real, self._profile(jnp.expm1(s))[1] * jnp.exp(s), s)

        ends = (jnp.where(real, grid[cells + j], 2 * j - 1) for j in (0, 1))
        theta = jnp.expm1(root_between(score, *ends))
        likelihoods = jnp.where(real, self._likelihood(theta), -jnp.inf)
        gamma, scale = self._at(theta[likelihoods.argmax()])
        none = ~(likelihoods.max() > 0) & (self.count > 0)
        return Fitted(jnp.where(none, -1, gamma), jnp.where(none, self.unit, scale))

    def posterior_mean(self, least_points: int) -> Fitted:
        """The fit at the mean of θ over a grid, weighted by the likelihood."""
        points = least_points + jnp.floor(jnp.sqrt(self.count))
        j = jnp.arange(1, least_points + math.isqrt(len(self.y)) + 1, dtype=self.y.dtype)
        quartile = self._ranked(self.count + 1 - jnp.floor(self.count / 4 + 0.5))
        theta = (jnp.sqrt(points / (jnp.minimum(j, points) - 0.5)) - 1) / (3 * quartile) - 1
        likelihoods = lax.map(self._likelihood, theta)
        weights = jax.nn.softmax(jnp.where(j <= points, self.count * likelihoods, -jnp.inf))
        return self._at(jnp.where(self.count > 1, (weights * theta).sum(), jnp.nan))

    def _likelihood_of(self, gamma: Array) -> Array:
        """The mean log-likelihood at a γ > −1 and its best scale."""
        floor = jnp.maximum(-gamma, 0)
        rest = jnp.where(gamma > 0, gamma * self.y, floor * (1 - self.y))

        def score(log_gap: Array) -> Array:
            return jnp.log((1 + gamma) * self._mean(self.y / (jnp.exp(log_gap) + rest)))

        least = jnp.full_like(gamma, -0.4 * largest_exponent(gamma.dtype))
        gap = jnp.exp(root_between(score, least, jnp.ones_like(gamma)))
        scale, gamma = floor + gap, jnp.where(gamma == 0, 1e-20, gamma)
        logs = jnp.where(gamma > -0.5, log1p(gamma * self.y / scale), log((gap + rest) / scale))
        return -jnp.log(scale) - (1 + 1 / gamma) * self._mean(logs)

    def interval(self, gamma: Array, z: Array) -> Array:
        """The γ ≥ −1 about the maximum whose profile likelihood is within z²/2 of it."""
        lowest = jnp.full_like(gamma, math.log(jnp.finfo(gamma.dtype).eps) / 2)
        best = jnp.maximum(jnp.log1p(gamma), lowest)  # All three are of ln(1 + γ).
        cut = self._likelihood_of(jnp.expm1(best)) - z**2 / (2 * self.count)

        def margin(s: Array) -> Array:
            return self._likelihood_of(jnp.expm1(s)) - cut

        ends = jax.vmap(lambda end: root_between(margin, best, end))(jnp.stack([lowest, best + 12]))
        open_ends = jnp.array([-1, jnp.inf], gamma.dtype)
        return jnp.where(jnp.isnan(ends), open_ends, jnp.expm1(ends))
