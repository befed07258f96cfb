"""The asymptotic mean square error, and the level at which it is least."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail.estimators.second_order import optimal_level
from jtail.evaluation.estimator import Estimator
from jtail.numerics.elementary import box_cox
from jtail.numerics.loops import repeat
from jtail.numerics.types import Real
from jtail.theory import delta
from jtail.theory.delta import Expansion
from jtail.theory.law import LimitLaw


def is_unbiased(bias: Array) -> Array:
    """Whether b is zero but for rounding."""
    return jnp.abs(bias) < float(jnp.finfo(bias.dtype).eps) ** 0.5


class _Narrowing(NamedTuple):
    """A range of levels, and the best one so far."""

    low: Array
    high: Array
    k: Array
    error: Array


def least_level(
    error: Callable[[Array], Array], n: Array, points: int = 33, rounds: int = 6
) -> tuple[Array, Array]:
    """The whole k in 1 … n − 1 at which a function is least, and its value, on ever finer grids."""

    def narrow(search: _Narrowing) -> _Narrowing:
        powers = jnp.linspace(0, 1, points, dtype=n.dtype)
        k = jnp.round(search.low * (search.high / search.low) ** powers)
        errors = jax.vmap(error)(k)
        best = jnp.argmin(jnp.where(jnp.isnan(errors), jnp.inf, errors))
        return _Narrowing(
            low=jnp.minimum(k[jnp.maximum(best - 1, 0)], k[best] - 1).clip(1),
            high=jnp.maximum(k[jnp.minimum(best + 1, points - 1)], k[best] + 1).clip(max=n - 1),
            k=k[best],
            error=errors[best],
        )

    search = repeat(narrow, _Narrowing(low=jnp.ones_like(n), high=n - 1, k=n, error=n), rounds)
    return jnp.where(jnp.isfinite(search.error), search.k, jnp.nan), search.error


class Error(NamedTuple):
    """The error √(variance/k) Z + bias·A(n/k) + origin_bias·B(n/k); see `Asymptotics`."""

    variance: Any
    bias: Any
    gamma: Any
    rho: Any
    beta: Any
    origin_bias: Any = 0.0
    offset: Any = 0.0

    @property
    def _a_at_one(self) -> Array:
        return jnp.where(self.gamma > 0, self.gamma, 1) * self.beta

    def _b(self, period: Array) -> Array:
        # B is the scale of the excesses over the threshold, or for γ > 0 what a shift adds to it.
        power = period**self.gamma
        heavy = self.gamma > 0
        light = self.offset + box_cox(self.gamma, jnp.log(period))
        threshold = jnp.where(heavy, power - self.offset, light)
        top = jnp.where(heavy, self.gamma * self.offset, power)
        return jnp.where(threshold > 0, top / jnp.where(threshold > 0, threshold, 1), jnp.inf)

    def bias_at(self, n: Array, k: Array) -> Array:
        b = jnp.where(self.origin_bias == 0, 0, self._b(n / k))
        return self.bias * self._a_at_one * (n / k) ** self.rho + self.origin_bias * b

    def amse(self, n: Array, k: Array) -> Array:
        mse = self.variance / k + self.bias_at(n, k) ** 2
        return jnp.where(jnp.isinf(self.variance), jnp.inf, mse)

    def optimal_k(self, n: Array) -> Array:
        # With one bias the optimum has a closed form (Hall 1982). With two it is searched for.
        level = optimal_level(self.variance, self.bias * self._a_at_one, self.rho, n)
        level = jnp.where(
            self.origin_bias == 0, level, least_level(lambda k: self.amse(n, k), n)[0]
        )
        return jnp.where(jnp.isfinite(self.variance), level, jnp.nan)

    def leading(self) -> tuple[Array, Array]:
        """The factor and the order ρ of the bias that fades more slowly, in A's terms."""
        # B fades as t^{−|γ|}. It leads if A fades no more slowly, or has no factor.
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
        # If the biases fade at different rates, the faster one wins outright.
        other_rate = (rho != base_rho) & ~jnp.isnan(ratio)
        ratio = jnp.where(other_rate, jnp.where(rho < base_rho, jnp.inf, 0), ratio)
        return jnp.where(jnp.isinf(self.variance), 0, ratio)


def error_on(
    law: LimitLaw, estimator: Estimator, expansion: Expansion, offset: Real | None = None
) -> Error:
    """An estimator's error, from its expansion. By default the offset is that of Burr's law."""
    offset = delta.usual_offset(estimator, law) if offset is None else offset
    tail = law.gamma, law.rho, law.beta
    return Error(
        expansion.variance, expansion.bias, *tail, delta.origin_bias(estimator, law), offset
    )


def hills_error(gamma: Array, rho: Array, beta: Array) -> Error:
    """The error of Hill's estimator (de Haan and Ferreira 2006, Theorem 3.2.5)."""
    return Error(gamma**2, 1 / (1 - rho), gamma, rho, beta)
