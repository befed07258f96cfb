"""The generalized Pareto likelihood of one sample's excesses.

With θ = γ/scale, the best γ at each θ is the sum of ln(1 + θY) over the number of uncensored
values. That leaves a profile in θ alone.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.elementary import largest_exponent, log, log1p, polynomial
from jtail.backend.roots import root_between
from jtail.contract.tail import Tail

_SCANNED, _REFINED = 32, 3
_NEAR = 0.05


class Fitted(NamedTuple):
    gamma: Array
    scale: Array


class Excesses(NamedTuple):
    """Excesses in units of the largest, descending. Zeros add nothing to any sum below."""

    y: Array
    counts: Array
    events: Array
    """How many values each stands for, and how many that are not censored."""
    unit: Array

    @classmethod
    def of(cls, excesses: Array, counts: Array, events: Array) -> "Excesses":
        return cls(excesses / excesses[0], counts, events, excesses[0])

    @classmethod
    def positive(cls, tail: Tail) -> "Excesses":
        """A tail's positive ones. With a tie at the threshold, the likelihood is unbounded."""
        excesses = tail.excesses()
        return cls.of(excesses, *(jnp.where(excesses > 0, a, 0) for a in tail.excess_counts()))

    @property
    def size(self) -> Array:
        """How many are not censored."""
        return self.events.sum()

    @property
    def is_censored(self) -> Array:
        return self.size < self.counts.sum()

    def _mean(self, terms: Array) -> Array:
        return (self.counts * terms).sum(-1) / self.size

    def _event_mean(self, terms: Array) -> Array:
        return (self.events * terms).sum(-1) / self.size

    def _profile(self, theta: Array) -> tuple[Array, Array, Array]:
        """At each θ: the best scale, the mean log-likelihood, and its slope."""
        z = theta[..., None] * self.y
        near, shrunk, logs = jnp.abs(z) < _NEAR, self.y / (1 + z), log1p(z)
        # (ln(1 + z) − z/(1 + z))/θ², which has no zero at θ = 0 to pass for a maximum.
        series = polynomial(-jnp.where(near, z, 0), [(j + 1) / (j + 2) for j in range(12)])
        far = jnp.where(near, 1, theta[..., None])
        bend = self._mean(jnp.where(near, self.y**2 * series, (logs / far - shrunk) / far))
        scale = self._mean(shrunk) + theta * bend
        height = -jnp.log(scale) - 1 - self._event_mean(logs)
        return scale, height, bend / scale - self._event_mean(shrunk)

    def _likelihood(self, theta: Array) -> Array:
        return self._profile(theta)[1]

    def _at(self, theta: Array) -> Fitted:
        scale = self._profile(theta)[0]
        return Fitted(theta * scale, scale * self.unit)

    def _ranked(self, rank: Array) -> Array:
        return jnp.where(jnp.cumsum(self.counts) >= rank, self.y, 0).max()

    def maximum(self) -> Fitted:
        """The highest local maximum, or γ = −1 if the likelihood is higher there."""
        smallest, info = jnp.where(self.counts > 0, self.y, 1).min(), jnp.finfo(self.y.dtype)
        low = jnp.maximum(-2 * jnp.log(self.counts.sum()), math.log(8 * info.eps))
        high = jnp.log1p(2 * (self._mean(self.y) - smallest) / smallest**2)
        high = jnp.minimum(high, 0.4 * largest_exponent(info.dtype))
        steps = jnp.linspace(0, 1, _SCANNED, dtype=info.dtype)
        grid = lax.stop_gradient(low + (high - low) * steps)  # of ln(1 + θ)
        _, height, slope = lax.stop_gradient(self._profile(jnp.expm1(grid)))
        peaks = (slope[:-1] > 0) & (slope[1:] <= 0)
        heights = jnp.where(peaks, jnp.maximum(height[:-1], height[1:]), -jnp.inf)
        cells = jnp.argsort(-heights)[:_REFINED]
        real = peaks[cells]

        def score(s: Array) -> Array:
            return jnp.where(real, self._profile(jnp.expm1(s))[2] * jnp.exp(s), s)

        ends = (jnp.where(real, grid[cells + j], 2 * j - 1) for j in (0, 1))
        theta = jnp.expm1(root_between(score, *ends))
        likelihoods = jnp.where(real, self._likelihood(theta), -jnp.inf)
        gamma, scale = self._at(theta[likelihoods.argmax()])
        none = ~(likelihoods.max() > 0) & (self.size > 0) & ~self.is_censored
        gamma = jnp.where(real.any(), gamma, jnp.nan)
        return Fitted(jnp.where(none, -1, gamma), jnp.where(none, self.unit, scale))

    def posterior_mean(self, least_points: int) -> Fitted:
        """The fit at the mean of θ over a grid, weighted by the likelihood."""
        points = least_points + jnp.floor(jnp.sqrt(self.size))
        j = jnp.arange(1, least_points + math.isqrt(len(self.y)) + 1, dtype=self.y.dtype)
        quartile = self._ranked(self.size + 1 - jnp.floor(self.size / 4 + 0.5))
        theta = (jnp.sqrt(points / (jnp.minimum(j, points) - 0.5)) - 1) / (3 * quartile) - 1
        theta = jnp.where(theta == 0, jnp.finfo(theta.dtype).eps, theta)

        def gains_over(base: Array) -> Array:
            """Of the log-likelihood, taken term by term so that they keep their digits."""
            terms = log1p(base * self.y) / base
            scale = self._mean(terms)
            change = lax.map(lambda t: self._mean(log1p(t * self.y) / t - terms), theta)
            gains = -jnp.log1p(change / scale) - theta * change - (theta - base) * scale
            return jnp.where(j <= points, self.size * gains, -jnp.inf)

        base = theta[least_points // 2]
        if theta.dtype == jnp.float32:  # It needs a base near the maximum.
            base = theta[lax.stop_gradient(gains_over(base)).argmax()]
        weights = jax.nn.softmax(gains_over(base))
        return self._at(jnp.where(self.size > 1, (weights * theta).sum(), jnp.nan))

    def _likelihood_of(self, gamma: Array) -> Array:
        """The mean log-likelihood at a γ > −1 and its best scale."""
        floor = jnp.maximum(-gamma, 0)
        rest = jnp.where(gamma > 0, gamma * self.y, floor * (1 - self.y))

        def score(log_gap: Array) -> Array:
            ratios = self.y / (jnp.exp(log_gap) + rest)
            return jnp.log(self._mean(ratios) + gamma * self._event_mean(ratios))

        least = jnp.full_like(gamma, -0.4 * largest_exponent(gamma.dtype))
        gap = jnp.exp(root_between(score, least, 1 + jnp.log(self._mean(jnp.ones_like(rest)))))
        scale, gamma = floor + gap, jnp.where(gamma == 0, 1e-20, gamma)
        logs = jnp.where(gamma > -0.5, log1p(gamma * self.y / scale), log((gap + rest) / scale))
        return -jnp.log(scale) - self._mean(logs) / gamma - self._event_mean(logs)

    def covariance(self, fitted: Fitted) -> Array:
        """Of γ and the logarithm of the scale, from the observed information."""

        def likelihood(point: Array) -> Array:
            logs = log1p(point[0] * self.y / jnp.exp(point[1]))
            return -point[1] - self._mean(logs) / point[0] - self._event_mean(logs)

        at = jnp.stack([fitted.gamma, jnp.log(fitted.scale / self.unit)])
        (a, b), (_, d) = -self.size * jax.hessian(likelihood)(at)
        return jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)

    def interval(self, gamma: Array, z: Array) -> Array:
        """The γ ≥ −1 about the maximum whose profile likelihood is within z²/2 of it."""
        lowest = jnp.full_like(gamma, math.log(jnp.finfo(gamma.dtype).eps) / 2)
        best = jnp.maximum(jnp.log1p(gamma), lowest)  # All three are of ln(1 + γ).
        cut = self._likelihood_of(jnp.expm1(best)) - z**2 / (2 * self.size)

        def margin(s: Array) -> Array:
            return self._likelihood_of(jnp.expm1(s)) - cut

        ends = jax.vmap(lambda end: root_between(margin, best, end))(jnp.stack([lowest, best + 12]))
        open_ends = jnp.array([-1, jnp.inf], gamma.dtype)
        return jnp.where(jnp.isnan(ends), open_ends, jnp.expm1(ends))
