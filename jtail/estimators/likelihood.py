"""The generalized Pareto likelihood of one sample's excesses.

With θ = γ/scale, the best γ at each θ is the sum of ln(1 + θY) over the number of uncensored
values. That leaves a profile in θ alone.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.contract.tail import Tail
from jtail.numerics.elementary import largest_exponent, log, log1p, polynomial
from jtail.numerics.roots import root_between
from jtail.numerics.routes import by_platform

_SCANNED = 32
_REFINED = 3
_NEAR = 0.05

_ON_THE_EDGE = 256


_RANGE_USED = 0.95  # of the floats' exponents


class Fitted(NamedTuple):
    gamma: Array
    scale: Array


class _Profile(NamedTuple):
    """The likelihood at some θ = γ/scale, with the scale that is best there (Grimshaw 1993)."""

    scale: Array
    log_likelihood: Array
    """For each event."""
    score: Array
    """Its slope in ln(1 + θ)."""


class Excesses(NamedTuple):
    """Excesses in units of the largest, descending. Zeros add nothing to any sum below."""

    y: Array
    counts: Array
    events: Array
    """How many values each stands for, and how many that are not censored."""
    unit: Array

    @classmethod
    def of(cls, excesses: Array, counts: Array, events: Array) -> "Excesses":
        unit = jnp.where(jnp.isnan(excesses).any(), jnp.nan, excesses[0])
        return cls(excesses / unit, counts, events, unit)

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

    def _profile(self, theta: Array) -> _Profile:
        # In a unit in which θ is at most 1, nothing below underflows however wide the data range.
        stretch = lax.stop_gradient(jnp.maximum(theta, 1))
        y = stretch[..., None] * self.y
        ratio = theta / stretch
        z = theta[..., None] * self.y
        shrunk = y / (1 + z)
        logs = log1p(z)

        # (ln(1 + z) − z/(1 + z))/θ², which has no zero at θ = 0 to pass for a maximum.
        is_near = jnp.abs(z) < _NEAR
        series = polynomial(-jnp.where(is_near, z, 0), [(j + 1) / (j + 2) for j in range(12)])
        inverse = 1 / jnp.where(jnp.abs(ratio) < _NEAR, 1, ratio)[..., None]
        near = jnp.where(is_near, y, 0) ** 2 * series
        bend = self._mean(jnp.where(is_near, near, (logs * inverse - shrunk) * inverse))

        scale = self._mean(shrunk) + ratio * bend
        return _Profile(
            scale=scale / stretch,
            log_likelihood=jnp.log(stretch / scale) - 1 - self._event_mean(logs),
            score=(bend / scale - self._event_mean(shrunk)) * ((1 + theta) / stretch),
        )

    def _profiles(self, thetas: Array) -> _Profile:
        """A GPU works on many levels at once, so it takes few values of θ at a time."""
        return by_platform(
            cpu=lambda: self._profile(thetas),
            default=lambda: lax.map(self._profile, thetas, batch_size=2),
        )

    def _at(self, theta: Array) -> Fitted:
        scale = self._profile(theta).scale
        return Fitted(theta * scale, scale * self.unit)

    def _ranked(self, rank: Array) -> Array:
        return jnp.where(jnp.cumsum(self.counts) >= rank, self.y, 0).max()

    @property
    def _log_smallest(self) -> Array:
        return jnp.log(lax.stop_gradient(jnp.where(self.counts > 0, self.y, 1).min()))

    def _bounds(self) -> tuple[Array, Array]:
        """Every maximum has its ln(1 + θ) between these. The upper one is Grimshaw's."""
        eps = jnp.finfo(self.y.dtype).eps
        low = jnp.maximum(-2 * jnp.log(self.counts.sum()), math.log(8 * eps))
        # θ < 2 (mean − smallest)/smallest², in logarithms.
        spread = (self._mean(self.y) - jnp.exp(self._log_smallest)).clip(0)
        high = jnp.logaddexp(0, jnp.log(2 * spread) - 2 * self._log_smallest)
        return lax.stop_gradient((low, high))

    def maximum(self) -> Fitted:
        """The highest local maximum, or γ = −1 if the likelihood is higher there."""
        low, high = self._bounds()
        highest = _RANGE_USED * largest_exponent(self.y.dtype)
        grid = low + (jnp.minimum(high, highest) - low) * jnp.linspace(
            0, 1, _SCANNED, dtype=low.dtype
        )
        scanned = lax.stop_gradient(self)._profiles(jnp.expm1(grid))

        # Refine the highest few of the cells in which the likelihood turns down.
        has_peak = (scanned.score[:-1] > 0) & (scanned.score[1:] <= 0)
        heights = jnp.maximum(scanned.log_likelihood[:-1], scanned.log_likelihood[1:])
        cells = jnp.argsort(-jnp.where(has_peak, heights, -jnp.inf))[:_REFINED]
        is_peak = has_peak[cells]

        def score(s: Array) -> Array:
            return jnp.where(is_peak, self._profile(jnp.expm1(s)).score, s)

        # A cell with no peak solves s = 0 instead, so that its gradient stays finite.
        starts = jnp.where(is_peak, grid[cells], -1)
        ends = jnp.where(is_peak, grid[cells + 1], 1)
        theta = jnp.expm1(root_between(score, starts, ends))
        likelihoods = jnp.where(is_peak, self._profile(theta).log_likelihood, -jnp.inf)
        gamma, scale = self._at(theta[likelihoods.argmax()])

        # In this unit, the uniform law up to the largest value has a log-likelihood of 0.
        is_uniform = ~(likelihoods.max() > 0) & (self.size > 0) & ~self.is_censored
        gamma = jnp.where(is_uniform, -1, jnp.where(is_peak.any(), gamma, jnp.nan))
        is_out_of_range = (high > highest) & ~(scanned.score[-1] <= 0)
        has_underflowed = jnp.isinf(self._log_smallest) | jnp.isnan(self.unit)
        is_lost = is_out_of_range | has_underflowed
        scale = jnp.where(is_uniform, self.unit, scale)
        return Fitted(jnp.where(is_lost, jnp.nan, gamma), jnp.where(is_lost, jnp.nan, scale))

    def posterior_mean(self, least_points: int) -> Fitted:
        """The fit at the mean of θ over a grid, weighted by the likelihood."""
        # The grid of Zhang and Stephens (2009), which is set by the largest value and a quartile.
        points = least_points + jnp.floor(jnp.sqrt(self.size))
        j = jnp.arange(1, least_points + math.isqrt(len(self.y)) + 1, dtype=self.y.dtype)
        quartile = self._ranked(self.size + 1 - jnp.floor(self.size / 4 + 0.5))
        theta = (jnp.sqrt(points / (jnp.minimum(j, points) - 0.5)) - 1) / (3 * quartile) - 1
        theta = jnp.where(theta == 0, jnp.finfo(theta.dtype).eps, theta)

        def gains_over(base: Array) -> Array:
            """The gains in log-likelihood over a base, summed term by term to keep their digits."""
            terms = log1p(base * self.y) / base
            scale = self._mean(terms)
            change = lax.map(lambda t: self._mean(log1p(t * self.y) * (1 / t) - terms), theta)
            gains = -jnp.log1p(change / scale) - theta * change - (theta - base) * scale
            return jnp.where(j <= points, self.size * gains, -jnp.inf)

        base = theta[least_points // 2]
        if theta.dtype == jnp.float32:  # It needs a base near the maximum.
            base = theta[lax.stop_gradient(gains_over(base)).argmax()]
        weights = jax.nn.softmax(gains_over(base))
        is_defined = (self.size > 1) & (quartile > 0)
        return self._at(jnp.where(is_defined, (weights * theta).sum(), jnp.nan))

    def _likelihood_of(self, gamma: Array) -> Array:
        """The mean log-likelihood at a γ > −1 and its best scale."""
        # The scale must exceed −γ times the largest excess. The gap between them is solved for.
        floor = jnp.maximum(-gamma, 0)
        rest = jnp.where(gamma > 0, gamma * self.y, floor * (1 - self.y))

        def score(log_gap: Array) -> Array:
            ratios = self.y / (jnp.exp(log_gap) + rest)
            return jnp.log(self._mean(ratios) + gamma * self._event_mean(ratios))

        least = jnp.minimum(self._log_smallest - 5, -0.4 * largest_exponent(gamma.dtype))
        gap = jnp.exp(root_between(score, least, 1 + jnp.log(self._mean(jnp.ones_like(rest)))))
        scale = floor + gap
        gamma = jnp.where(gamma == 0, 1e-20, gamma)
        logs = jnp.where(gamma > -0.5, log1p(gamma * self.y / scale), log((gap + rest) / scale))
        return -jnp.log(scale) - self._mean(logs) / gamma - self._event_mean(logs)

    def covariance(self, fitted: Fitted) -> Array:
        """The covariance of γ and the logarithm of the scale, from the observed information."""

        def likelihood(point: Array) -> Array:
            logs = log1p(point[0] * self.y / jnp.exp(point[1]))
            return -point[1] - self._mean(logs) / point[0] - self._event_mean(logs)

        at = jnp.stack([fitted.gamma, jnp.log(fitted.scale / self.unit)])
        (a, b), (_, d) = -self.size * jax.hessian(likelihood)(at)
        return jnp.array([[d, -b], [-b, a]]) / (a * d - b * b)

    def signed_root(self, gamma: Array) -> Array:
        """The signed root of the likelihood ratio statistic for γ = 0, given the maximum's γ."""
        above_minus_one = jnp.maximum(gamma, float(jnp.finfo(gamma.dtype).eps) ** 0.5 - 1)
        exponential = self._profile(jnp.zeros_like(gamma)).log_likelihood
        gain = self._likelihood_of(above_minus_one) - exponential
        return jnp.sign(gamma) * jnp.sqrt(2 * self.size * jnp.maximum(gain, 1e-30))

    def interval(self, gamma: Array, z: Array) -> Array:
        """The γ ≥ −1 about the maximum whose profile likelihood is within z²/2 of it."""
        # By Wilks's theorem, twice the fall in the log-likelihood is χ² with one degree of freedom.
        lowest = jnp.full_like(gamma, math.log(jnp.finfo(gamma.dtype).eps) / 2)
        best = jnp.maximum(jnp.log1p(gamma), lowest)  # All three are of ln(1 + γ).
        cut = self._likelihood_of(jnp.expm1(best)) - z**2 / (2 * self.size)

        def margin(s: Array) -> Array:
            return self._likelihood_of(jnp.expm1(s)) - cut

        farthest = jnp.stack([lowest, best.clip(0) + 12])
        ends = jax.vmap(lambda end: root_between(margin, best, end))(farthest)
        open_ends = jnp.array([-1, jnp.inf], gamma.dtype)
        return jnp.where(jnp.isnan(ends), open_ends, jnp.expm1(ends))

    def region(self, fitted: Fitted, z: Array) -> "Region":
        """The edge of the set of γ ≥ −1 and scales whose log-likelihood is within z²/2 of the best.

        Given θ, dividing the best scale by x loses x − 1 − ln x for each event. So the edge has two
        points at each θ, until the profile likelihood has fallen that far by itself.
        """
        lowest = jnp.full_like(z, math.log(jnp.finfo(z.dtype).eps) / 2)
        best = jnp.maximum(jnp.log1p(fitted.gamma * self.unit / fitted.scale), lowest)
        cut = self._profile(jnp.expm1(best)).log_likelihood - z**2 / (2 * self.size)

        def margin(s: Array) -> Array:
            """At s = ln(1 + θ)."""
            profile = self._profile(jnp.expm1(s))
            is_allowed = jnp.expm1(s) * profile.scale >= -1
            return jnp.where(is_allowed, profile.log_likelihood - cut, -1)

        highest = jnp.minimum(2 * best.clip(0) + 12, _RANGE_USED * largest_exponent(z.dtype))
        farthest = jnp.stack([lowest, highest])
        ends = root_between(margin, jnp.stack([best, best]), farthest)
        low, high = jnp.where(jnp.isnan(ends), farthest, ends)

        # Cosine spacing gives even steps along the edge, which turns back at both ends.
        shares = (1 - jnp.cos(jnp.linspace(0, jnp.pi, _ON_THE_EDGE, dtype=z.dtype))) / 2
        theta = jnp.expm1(low + (high - low) * shares)
        profile = lax.map(self._profile, theta, batch_size=16)
        scale = profile.scale / deviance_roots(profile.log_likelihood - cut)
        return Region(jnp.maximum(theta * scale, -1).ravel(), (scale * self.unit).ravel())


class Region(NamedTuple):
    """Points on the edge of a confidence region."""

    gamma: Array
    scale: Array


def deviance_roots(half_deviance: Array) -> Array:
    """The two x, along a new first axis and the larger first, at which x − 1 − ln x is this."""
    excess = jnp.maximum(half_deviance, 1e-12)
    logs = root_between(
        lambda s: jnp.expm1(s) - s - excess,
        jnp.zeros((2, *excess.shape), excess.dtype),
        jnp.stack([1 + jnp.log1p(excess), -1 - excess]),
    )
    return jnp.exp(logs)
