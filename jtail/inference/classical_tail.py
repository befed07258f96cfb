"""The tail that one estimator fits at one level, with intervals that ignore its bias."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jtail.backend.elementary import box_cox, log1p
from jtail.backend.loops import repeat
from jtail.backend.records import record
from jtail.backend.sorting import rows
from jtail.contract.estimator import Estimator, excess_scale, has_excess_scale
from jtail.contract.paths import SampleSource, estimate
from jtail.contract.survey import needs
from jtail.contract.tail import Tail
from jtail.data.sample import Sample
from jtail.estimators.reduced_bias import resolve
from jtail.inference.curve import Estimate, normal_cdf
from jtail.inference.plug_in import expansion, scale_covariance


def _signs(like: Array) -> Array:
    return jnp.array([0, -1, 1], like.dtype)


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

    def gamma_interval(self, z: Array) -> Array:
        return self._gammas(z)[1:]

    def _gammas(self, z: Array) -> Array:
        return jnp.append(self.gamma, self.gamma + _signs(z)[1:] * z * self.stderr)

    def _widened(self, found: Array, threshold_error: Array) -> Array:
        """From a figure at γ and at its two bounds; the threshold adds its own error."""
        reach = jnp.hypot(found[1:] - found[0], threshold_error / self.k**0.5)
        widened = found[0] + jnp.append(0, _signs(reach)[1:] * reach)
        widened = jnp.where(jnp.isinf(found[0]), found, widened)
        return jnp.where((self.gamma >= 0) & (self.threshold > 0), widened, jnp.nan)

    def value(self, t: Array, z: Array) -> Array:
        logs = self._widened(self._gammas(z) * t, z * self.gamma)
        return jnp.exp(jnp.log(self.threshold) + logs)

    def depth_of(self, x: Array, z: Array) -> Array:
        excess = jnp.log(x / self.threshold)
        return -self._widened(jnp.where(excess > 0, -excess / self._gammas(z).clip(0), 0), z)

    def mean_beyond(self, t: Array, z: Array) -> Array:
        gammas = self._gammas(z)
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

    def _around(self, excess: Callable[[Array], Array], z: Array) -> Array:
        """The delta method on the logarithm of an excess, given in units of the scale."""
        size, change = jax.jvp(excess, (self.gamma,), (jnp.ones_like(self.gamma),))
        slope = change / jnp.where(size == 0, 1, size)
        variance = self.scale_variance + 2 * slope * self.covariance + (slope * self.stderr) ** 2
        signs = _signs(size)[1:]
        reach = jnp.hypot(size * jnp.expm1(signs * z * jnp.sqrt(variance)), z / self.k**0.5)
        return self.threshold + self.scale * jnp.append(size, size + signs * reach)

    def value(self, t: Array, z: Array) -> Array:
        return self._around(lambda gamma: box_cox(gamma, t), z)

    def depth_of(self, x: Array, z: Array) -> Array:
        def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
            t, step = state
            bounds = jnp.diagonal(jax.vmap(self.value, (0, None))(jnp.sinh(t), z)[:, 1:])
            return t + jnp.sign(x - bounds) * step, step / 2

        ends = lax.stop_gradient(
            repeat(halve, (jnp.full(2, 2, x.dtype), jnp.full_like(x, 2)), 48)[0]
        )
        excess = (x - self.threshold) / self.scale
        inside, flat = self.gamma * excess > -1, self.gamma * excess == 0
        t = log1p(jnp.where(inside, self.gamma * excess, 0)) / jnp.where(flat, 1, self.gamma)
        t = jnp.where(inside, jnp.where(flat, excess, t), jnp.inf)
        return jnp.append(t, jnp.where(ends > 5.99, jnp.inf, jnp.sinh(ends)))

    def mean_beyond(self, t: Array, z: Array) -> Array:
        found = self._around(lambda gamma: (box_cox(gamma, t) + 1) / (1 - gamma), z)
        gammas = self._gammas(z)
        found = jnp.where(self.gamma >= 1, self.value(t, z), found)
        return jnp.where(gammas >= 1, jnp.inf, found)


def by_estimator(sample: Sample, estimator: Estimator, k: Array) -> Estimate:
    """The fit of each sample at its level k."""
    gamma = estimate(estimator, sample, k[None])[0]
    rho, level = -jnp.ones_like(gamma), k.astype(gamma.dtype)
    if needs(estimator).second_order:
        given = estimator.params.get("second_order")
        rho *= -resolve(Tail(SampleSource(sample), sample.dtype), given).rho
    variance = expansion(estimator, gamma, rho, heavy=False).variance
    stderr = jnp.sqrt(jnp.where(gamma == 0, variance.round(12), variance) / level)
    threshold = rows(sample.values, k[None])[0]
    model = ParetoTail(gamma, stderr, threshold, level)
    if has_excess_scale(estimator):
        scale = estimate(Partial(excess_scale, estimator), sample, k[None])[0]
        spread = scale_covariance(estimator, gamma, rho) / level
        fields = scale, spread[0], spread[1], sample.values[0]
        model = GeneralizedParetoTail(gamma, stderr, threshold, level, *fields)
    return Estimate(gamma, stderr, k, threshold, model)
