"""What an estimator's fit extrapolates with. The intervals ignore its bias.

Each answer is an estimate, and then its lower and upper bounds at z standard errors.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.numerics.elementary import box_cox, log1p, normal_cdf
from jtail.numerics.roots import bisect
from jtail.numerics.types import Tree, record


class TailModel(Protocol):
    """A tail beyond a threshold, by depth t: the value there is exceeded e^t times as seldom."""

    @property
    def k(self) -> Array:
        """How many values exceed the threshold."""

    @property
    def heavy_probability(self) -> Array: ...
    @property
    def bounded_probability(self) -> Array: ...
    @property
    def endpoint(self) -> Array: ...
    @property
    def scale_of_excesses(self) -> Array: ...
    def gamma_interval(self, z: Array) -> Array: ...
    def value(self, t: Array, z: Array) -> Array: ...
    def mean_beyond(self, t: Array, z: Array) -> Array: ...
    def depth_of(self, x: Array, z: Array) -> Array:
        """The depths at which the value and its bounds reach x. The lower bound's is deepest."""


Extended = TypeVar("Extended")


def _signs(like: Array) -> Array:
    return jnp.array([0, -1, 1], like.dtype)


def depths_of_bounds(model: TailModel, x: Array, z: Array) -> Array:
    """The depths at which a model's two bounds reach x, by bisection on asinh(depth)."""

    def towards_x(middle: Array) -> Array:
        values = jax.vmap(model.value, (0, None))(jnp.sinh(middle), z)
        return jnp.sign(x - jnp.diagonal(values[:, 1:]))

    ends = bisect(towards_x, jnp.full(2, 2, x.dtype), half_width=4, halvings=48)
    # The search ends at 6, so a bound that gets that far never reaches x.
    return jnp.where(ends > 5.99, jnp.inf, jnp.sinh(ends))


@record
class ParetoTail:
    """A `TailModel` with Weissman's extrapolation, x = threshold · e^{γt}, for γ ≥ 0."""

    gamma: Array
    stderr: Array
    threshold: Array
    k: Array

    @property
    def heavy_probability(self) -> Array:
        return jnp.ones_like(self.gamma)

    @property
    def bounded_probability(self) -> Array:
        return jnp.zeros_like(self.gamma)

    @property
    def endpoint(self) -> Array:
        return jnp.where(self.gamma < 0, jnp.nan, jnp.inf)

    @property
    def scale_of_excesses(self) -> Array:
        zero = jnp.zeros_like(self.gamma)
        return jax.jvp(lambda t: self.value(t, zero)[0], (zero,), (zero + 1,))[1]

    def gamma_interval(self, z: Array) -> Array:
        return self._gammas(z)[1:]

    def notes(self) -> Iterator[str]:
        """What a reader should know of this fit of one sample, on the host."""
        if not np.isfinite(self.stderr):
            yield "There is no standard error: the estimator has no known normal limit here."

    def inflated(self, variance: Array, threshold_variance: Array) -> Self:
        """The model, were its estimates' variances so many times larger."""
        stderr = self.stderr * variance**0.5
        k = self.k / threshold_variance
        return dataclasses.replace(self, stderr=stderr, k=k)

    def extended(self, kind: type[Extended], **fields: Tree) -> Extended:
        """A model of a subclass, with these further or changed fields."""
        return kind(**vars(self) | fields)

    def _gammas(self, z: Array) -> Array:
        return jnp.append(self.gamma, self.gamma + _signs(z)[1:] * z * self.stderr)

    def _widened(self, figures: Array, threshold_error: Array) -> Array:
        """Widen a figure's bounds, which come from those of γ, by the threshold's own error."""
        half_width = jnp.hypot(figures[1:] - figures[0], threshold_error / self.k**0.5)
        widened = figures[0] + jnp.append(0, _signs(half_width)[1:] * half_width)
        widened = jnp.where(jnp.isinf(figures[0]), figures, widened)
        return jnp.where((self.gamma >= 0) & (self.threshold > 0), widened, jnp.nan)

    def _rises(self, t: Array, z: Array) -> Array:
        """ln(x/threshold) at depth t, and its bounds were the threshold known."""
        return self._gammas(z) * t

    def value(self, t: Array, z: Array) -> Array:
        return jnp.exp(jnp.log(self.threshold) + self._widened(self._rises(t, z), z * self.gamma))

    def _with_bounds(self, depth: Array, x: Array, z: Array) -> Array:
        return jnp.append(depth, depths_of_bounds(self, x, z))

    def depth_of(self, x: Array, z: Array) -> Array:
        excess = jnp.log(x / self.threshold)
        return -self._widened(jnp.where(excess > 0, -excess / self._gammas(z).clip(0), 0), z)

    def mean_beyond(self, t: Array, z: Array) -> Array:
        gammas = self._gammas(z)
        # The mean beyond x is x/(1 − γ).
        logs = jnp.where(
            gammas >= 1, jnp.inf, gammas * t - jnp.log1p(-jnp.where(gammas < 1, gammas, 0))
        )
        return self.threshold * jnp.exp(self._widened(logs, z * self.gamma))


@record
class GeneralizedParetoTail(ParetoTail):
    """A `TailModel` with x = threshold + scale · (e^{γt} − 1)/γ, for any γ."""

    scale: Array
    covariance: Array
    scale_variance: Array
    """Of the estimates of γ and of ln scale."""
    largest: Array

    @property
    def heavy_probability(self) -> Array:
        return normal_cdf(self.gamma / self.stderr)

    @property
    def bounded_probability(self) -> Array:
        return 1 - self.heavy_probability

    @property
    def endpoint(self) -> Array:
        own = self.threshold - self.scale / jnp.where(self.gamma < 0, self.gamma, -1)
        return jnp.where(self.gamma < 0, jnp.maximum(own, self.largest), jnp.inf)

    @property
    def scale_of_excesses(self) -> Array:
        return self.scale

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self.gamma < 0 and self.threshold - self.scale / self.gamma < self.largest:
            yield (
                "The estimator's own endpoint lies short of the most extreme value, which stands "
                "in for it. Its far quantiles fall short too."
            )

    def inflated(self, variance: Array, threshold_variance: Array) -> Self:
        return dataclasses.replace(
            super().inflated(variance, threshold_variance),
            covariance=self.covariance * variance,
            scale_variance=self.scale_variance * variance,
        )

    def _around(self, excess: Callable[[Array], Array], z: Array) -> Array:
        """The delta method on the logarithm of an excess, given in units of the scale."""
        size, change = jax.jvp(excess, (self.gamma,), (jnp.ones_like(self.gamma),))
        slope = change / jnp.where(size == 0, 1, size)
        # Of ln scale + ln excess(γ).
        variance = self.scale_variance + 2 * slope * self.covariance + (slope * self.stderr) ** 2
        signs = _signs(size)[1:]
        half_width = jnp.hypot(size * jnp.expm1(signs * z * jnp.sqrt(variance)), z / self.k**0.5)
        return self.threshold + self.scale * jnp.append(size, size + signs * half_width)

    def value(self, t: Array, z: Array) -> Array:
        return self._around(lambda gamma: box_cox(gamma, t), z)

    def depth_of(self, x: Array, z: Array) -> Array:
        # The inverse of `value`: t = ln(1 + γ·excess)/γ.
        excess = (x - self.threshold) / self.scale
        inside = self.gamma * excess > -1
        flat = self.gamma * excess == 0
        t = log1p(jnp.where(inside, self.gamma * excess, 0)) / jnp.where(flat, 1, self.gamma)
        return self._with_bounds(jnp.where(inside, jnp.where(flat, excess, t), jnp.inf), x, z)

    def mean_beyond(self, t: Array, z: Array) -> Array:
        figures = self._around(lambda gamma: (box_cox(gamma, t) + 1) / (1 - gamma), z)
        gammas = self._gammas(z)
        figures = jnp.where(self.gamma >= 1, self.value(t, z), figures)
        return jnp.where(gammas >= 1, jnp.inf, figures)
