"""The limit law of a tail, to second order. Position t stands for rank i = k e^{−t}."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jtail.contract.statistics import Point
from jtail.data.per_sample import SecondOrder
from jtail.numerics.elementary import box_cox, largest_exponent
from jtail.numerics.loops import vary_like
from jtail.numerics.types import DType, Real, record, static
from jtail.theory.quadrature import USUAL, Quadrature

LIMIT_LEVEL = 2.0**60
"""A k so large that k + 1 and ⌊k/4⌋ round to their limits."""


def limit_level(dtype: DType) -> float:
    """A k so large that, besides, every node of a quadrature has a rank far above 1."""
    return 2.0**200 if dtype == jnp.float64 else LIMIT_LEVEL


def unbounded(dtype: DType) -> float:
    """A finite stand-in for the factor of a bias that outgrows A."""
    return float(jnp.finfo(dtype).max) ** 0.4


@record
class LimitLaw:
    """A tail to second order. Like a model, it knows the targets of estimators."""

    gamma: Array
    rho: Array
    beta: Array
    period: Array
    """n/k. The threshold at t = 0 is period^γ. A period of 1 stands for the limit k/n → 0."""
    k: Array
    """The level, if a finite one is known. Only a declared `limit=` sees it."""
    a: Any
    """A(n/k): zero, but differentiated. It is None where no bias is wanted, which saves work."""
    a_if_shifted: Array | None = None
    """What a shift of the origin adds to it. Zero too."""
    spread: Array | None = None
    """For γ ≤ 0, B: the scale of the excesses over the threshold. None is its limit, 0."""
    heavy: bool = static(default=True)
    """Whether γ is known to be positive, which saves work."""
    rule: Quadrature = static(default=USUAL)
    differenced: bool = static(default=False)
    """Whether A and an added mass take small finite values."""

    true_drift: bool = static(default=False)
    """Whether a correction with a wrong ρ takes its own size, and is no multiple of A."""

    is_singular: ClassVar[bool] = False
    """Whether the quantile function may be singular just below a threshold."""

    def but(self, **fields: object) -> "LimitLaw":
        return dataclasses.replace(self, **fields)  # type: ignore[arg-type]

    @property
    def zero(self) -> Array:
        return vary_like(jnp.zeros((), self.gamma.dtype), self.rho)

    @property
    def size_over_level(self) -> Array:
        """The n/k that a formula is told."""
        return jnp.where(self.period == 1, limit_level(self.gamma.dtype), self.period)

    def _light(self, of_power: Callable[[Array], Array]) -> Array:
        """For γ ≤ 0: what is linear in X over X(0), from its value when X's slope is e^{gt}."""
        gamma = jnp.minimum(self.gamma, 0)
        eps = float(jnp.finfo(self.gamma.dtype).eps)
        value = of_power(gamma)
        if self.a is not None:
            rho = jnp.minimum(self.rho, -(eps**0.45))
            value += self.a * (of_power(gamma + rho) - value) / rho
        return value * (eps**0.8 if self.spread is None else self.spread)

    def _light_value(self, t: Array) -> Real:
        return 1 if self.spread is None else 1 + self._light(lambda g: box_cox(g, t))

    def rise(self, start: Array, r: Array) -> Array:
        """ln X at position start + r, less ln X at `start`."""
        # The second-order condition (de Haan and Ferreira 2006, section 2.3).
        heavy = self.gamma * r
        if self.a is not None:
            heavy += self.a * jnp.exp(self.rho * start) * box_cox(self.rho, r)
        if self.heavy:
            return heavy
        gain = self._light(lambda g: jnp.exp(g * start) * box_cox(g, r))
        light = gain if self.spread is None else jnp.log1p(gain / self._light_value(start))
        return jnp.where(self.gamma > 0, heavy, light)

    def local_index(self, t: Array) -> Array:
        """The slope of ln X at position t."""
        heavy = self.gamma + (0 * t if self.a is None else self.a * jnp.exp(self.rho * t))
        if self.heavy:
            return heavy
        light = self._light(lambda g: jnp.exp(g * t)) / self._light_value(t)
        return jnp.where(self.gamma > 0, heavy, light)

    @property
    def relative_a(self) -> Array:
        """A/γ, which is c(k)."""
        return self.zero if self.a is None else self.a / jnp.where(self.gamma > 0, self.gamma, 1)

    def quantile(self, t: Array) -> Array:
        """X at position t."""
        return self.period**self.gamma * jnp.exp(self.rise(jnp.zeros_like(t), t))

    @jax.jit
    def point(
        self, start: Array, r: Array, lift: Array | None = None, drop: Array | None = None
    ) -> Point:
        """The point r above a threshold at `start`.

        An observation added further up moves its value by `lift`·e^r, and the threshold by `drop`.
        """
        moved = 0 if lift is None else lift * jnp.exp(r)
        upper = self.rise(start, r + moved)
        lower = 0.0 if drop is None else self.rise(start, drop)
        unit = self.quantile(start)
        k = jnp.asarray(limit_level(r.dtype), r.dtype)
        far = jnp.minimum(upper, 0.45 * largest_exponent(r.dtype))  # so that a weight can undo it
        spacing = self.local_index(start + r + moved) * (1 + moved)
        return Point(
            i=k * jnp.exp(-r),
            k=k,
            log_excess=upper - lower,
            excess=unit * (jnp.expm1(upper) - jnp.expm1(lower)),
            scaled_log_spacing=spacing,
            scaled_spacing=spacing * unit * jnp.exp(far),
            log_rank=r,
        )

    def isf(self, s: Array) -> Array:
        return self.quantile(-jnp.log(s * self.period))

    def sf(self, x: Array) -> Array:
        t = jnp.log(x) / self.gamma - jnp.log(self.period)
        return jnp.exp(self.relative_a * box_cox(self.rho, t) - t) / self.period

    @property
    def scale(self) -> Array:
        return jnp.exp(-self.a / jnp.where(self.rho < 0, self.rho, -1 / unbounded(self.a.dtype)))

    @property
    def second_order(self) -> SecondOrder:
        return SecondOrder(self.rho, self.beta)

    positive_second_order = second_order


def limit_law(
    gamma: Array,
    rho: Real,
    beta: Real = 1,
    period: Real = 1,
    k: Real = LIMIT_LEVEL,
    heavy: bool = True,
) -> LimitLaw:
    """The law at which to expand."""
    numbers = [jnp.asarray(v, gamma.dtype) for v in (rho, beta, period, k, 0)]
    rho, beta, period, k, a = vary_like(numbers, gamma, numbers)
    return LimitLaw(gamma, rho, beta, period, k, a, heavy=heavy)
