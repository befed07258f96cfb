"""Laws whose quantile function is elementary."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.data import checks
from jtail.data.per_sample import SecondOrder
from jtail.models.base import Model, parameter
from jtail.numerics.elementary import box_cox, expm1, largest_exponent, log, log1p
from jtail.numerics.portable import known, library_of
from jtail.numerics.types import Real


def _log_period(c: Array) -> Array:
    """−ln(1 − F): the logarithm of the return period."""
    return log1p(1 / expm1(c))


class _Indexed(Model):
    """A law with one parameter, γ > 0, and a tail scale of 1."""

    scale = 1.0

    def __init__(self, gamma: float) -> None:
        self._set(gamma=parameter("gamma", gamma))


class Pareto(_Indexed):
    """F(x) = 1 − x^{−1/γ}. The tail is exact, so there is no second order."""

    def _quantile(self, c: Array) -> Array:
        return jnp.exp(self.gamma * _log_period(c))


class Frechet(_Indexed):
    """F(x) = exp(−x^{−1/γ}), with ρ = −1 and β₂ = 1/2."""

    second_order = SecondOrder(-1.0, 0.5)

    def _quantile(self, c: Array) -> Array:
        return jnp.exp(-self.gamma * log(c))


class LogLogistic(_Indexed):
    """F(x) = 1/(1 + x^{−1/γ}), with ρ = −1 and β₂ = 1."""

    second_order = SecondOrder(-1.0, 1.0)

    def _quantile(self, c: Array) -> Array:
        return jnp.exp(-self.gamma * log(expm1(c)))


class Burr(Model):
    """F(x) = 1 − (1 + x^{−ρ/γ})^{1/ρ}, for γ > 0 and ρ < 0, with β₂ = 1."""

    scale = 1.0
    rho: Real

    def __init__(self, gamma: float, rho: float) -> None:
        self._set(gamma=parameter("gamma", gamma), rho=parameter("rho", rho, checks.negative))

    @property
    def second_order(self) -> SecondOrder:
        return SecondOrder(self.rho, 1.0)

    def _quantile(self, c: Array) -> Array:
        t = _log_period(c)
        return jnp.exp(self.gamma * t - self.gamma / self.rho * log(-expm1(self.rho * t)))


class GeneralizedPareto(Model):
    """F(x) = 1 − (1 + γx)^{−1/γ}, for any γ. For γ > 0, ρ = −γ and β₂ = 1."""

    def __init__(self, gamma: float) -> None:
        self._set(gamma=parameter("gamma", gamma, checks.finite))

    @property
    def _heavy(self) -> bool:
        return bool(np.all(known(self.gamma) > 0))

    @property
    def second_order(self) -> SecondOrder | None:
        return SecondOrder(-self.gamma, 1.0) if self._heavy else None

    @property
    def scale(self) -> Real | None:
        return 1 / self.gamma if self._heavy else None

    def _quantile(self, c: Array) -> Array:
        return self._power(_log_period(c))

    def _power(self, t: Array) -> Array:
        gamma = jnp.asarray(self.gamma, t.dtype)  # `box_cox` would saturate, not overflow
        return jnp.where(gamma * t < largest_exponent(t.dtype), box_cox(gamma, t), jnp.inf)


class GeneralizedExtremeValue(GeneralizedPareto):
    """F(x) = exp(−(1 + γx)^{−1/γ}), for any γ. For γ > 0, ρ = −min(γ, 1)."""

    positive_share = 1 - 1 / math.e

    @property
    def second_order(self) -> SecondOrder | None:
        # The shift by −1/γ and Fréchet's own departure compete; at γ = 1 they add.
        library = library_of(self.gamma)
        beta = 1.0 * (self.gamma <= 1) + 0.5 * (self.gamma >= 1)
        return SecondOrder(-library.minimum(self.gamma, 1.0), beta) if self._heavy else None

    def _quantile(self, c: Array) -> Array:
        return self._power(-log(c))


class HalfCauchy(Model):
    """The absolute value of a Cauchy variable: γ = 1, ρ = −2 and β₂ = π²/6."""

    gamma = 1.0
    second_order = SecondOrder(-2.0, math.pi**2 / 6)
    scale = 2 / math.pi

    def _quantile(self, c: Array) -> Array:
        return jnp.sin(math.pi / 2 * jnp.exp(-c)) / jnp.sin(-math.pi / 2 * expm1(-c))


class Exponential(Model):
    """F(x) = 1 − exp(−x), with γ = 0."""

    gamma = 0.0

    def _quantile(self, c: Array) -> Array:
        return _log_period(c)


class Weibull(Model):
    """F(x) = 1 − exp(−x^shape), with γ = 0."""

    gamma = 0.0
    shape: Real

    def __init__(self, shape: float) -> None:
        self._set(shape=parameter("shape", shape))

    def _quantile(self, c: Array) -> Array:
        return jnp.exp(log(_log_period(c)) / self.shape)


class Uniform(Model):
    """The uniform law on (0, 1), with γ = −1."""

    gamma = -1.0

    def _quantile(self, c: Array) -> Array:
        return jnp.exp(-c)
