"""The asymptotic mean square error, and the level at which it is least."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail.backend.elementary import box_cox
from jtail.backend.loops import repeat
from jtail.backend.types import Real, Whole
from jtail.estimators.second_order import optimal_level


def is_unbiased(bias: Array) -> Array:
    """Whether b is zero but for rounding."""
    return jnp.abs(bias) < float(jnp.finfo(bias.dtype).eps) ** 0.5


def least_level(error: Callable[[Array], Array], n: Array) -> tuple[Array, Array]:
    """The whole k in 1 … n − 1 at which a function is least, and its value, on ever finer grids."""

    def narrow(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        low, high, *_ = state
        k = jnp.round(low * (high / low) ** jnp.linspace(0, 1, 33, dtype=n.dtype))
        errors = jax.vmap(error)(k)
        best = jnp.argmin(jnp.where(jnp.isnan(errors), jnp.inf, errors))
        low = jnp.minimum(k[jnp.maximum(best - 1, 0)], k[best] - 1).clip(1)
        high = jnp.maximum(k[jnp.minimum(best + 1, 32)], k[best] + 1).clip(max=n - 1)
        return low, high, k[best], errors[best]

    *_, k, least = repeat(narrow, (jnp.ones_like(n), n - 1, n, n), 6)
    return jnp.where(jnp.isfinite(least), k, jnp.nan), least


class Error(NamedTuple):
    """The error √(variance/k) Z + bias·A(n/k) + origin_bias·B(n/k); see `Asymptotics`."""

    variance: Real
    bias: Real
    gamma: Real
    rho: Real
    beta: Real
    origin_bias: Real = 0.0
    offset: Real = 0.0

    @property
    def _a_at_one(self) -> Array:
        return jnp.where(self.gamma > 0, self.gamma, 1) * self.beta

    def _b(self, period: Array) -> Array:
        power = period**self.gamma
        heavy = self.gamma > 0
        light = self.offset + box_cox(self.gamma, jnp.log(period))
        threshold = jnp.where(heavy, power - self.offset, light)
        top = jnp.where(heavy, self.gamma * self.offset, power)
        return jnp.where(threshold > 0, top / jnp.where(threshold > 0, threshold, 1), jnp.inf)

    def amse(self, n: Whole, k: Whole) -> Array:
        b = jnp.where(self.origin_bias == 0, 0, self._b(n / k))
        bias = self.bias * self._a_at_one * (n / k) ** self.rho + self.origin_bias * b
        return jnp.where(jnp.isinf(self.variance), jnp.inf, self.variance / k + bias**2)

    def optimal_k(self, n: Whole) -> Array:
        level = optimal_level(self.variance, self.bias * self._a_at_one, self.rho, n)
        level = jnp.where(
            self.origin_bias == 0, level, least_level(lambda k: self.amse(n, k), n)[0]
        )
        return jnp.where(jnp.isfinite(self.variance), level, jnp.nan)

    def leading(self) -> tuple[Array, Array]:
        """The factor and the order ρ of the bias that fades more slowly, in A's terms."""
        order = -jnp.abs(self.gamma)
        heavy = self.gamma > 0
        light = 1 / (self.offset - 1 / jnp.where(self.gamma < 0, self.gamma, -1))
        other = self.origin_bias * jnp.where(heavy, self.gamma * self.offset, light)
        counts = (other != 0) & ((order >= self.rho) | is_unbiased(self.bias))
        own = jnp.where(counts & (order != self.rho), 0, self.bias)
        factor = own + jnp.where(counts, other / jnp.where(counts, self._a_at_one, 1), 0)
        return factor, jnp.where(counts, order, self.rho)

    def areff(self, base: "Error") -> Array:
        """√(L_base/L), where L = (σ^{−4ρ} b²)^{1/(1−2ρ)}."""
        (bias, rho) = self.leading()
        (base_bias, base_rho) = base.leading()
        bias, base_bias = (jnp.where(is_unbiased(b), 0, jnp.abs(b)) for b in (bias, base_bias))
        ratio = (base.variance / self.variance) ** (-rho / (1 - 2 * rho))
        ratio *= (base_bias / bias) ** (1 / (1 - 2 * rho))
        other_rate = (rho != base_rho) & ~jnp.isnan(ratio)
        ratio = jnp.where(other_rate, jnp.where(rho < base_rho, jnp.inf, 0), ratio)
        return jnp.where(jnp.isinf(self.variance), 0, ratio)
