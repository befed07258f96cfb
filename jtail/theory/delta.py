"""The delta method at one (γ, ρ): exactly from a declaration, or at a finite k."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.core.elementary import box_cox
from jtail.core.estimator import Estimator
from jtail.core.survey import Survey
from jtail.core.tail import as_formula
from jtail.theory import quadrature
from jtail.theory.limit import LimitLaw, LimitSource, unbounded


class Expansion(NamedTuple):
    """An estimator behaves as limit + √(variance/k) Z + bias·A(n/k)."""

    limit: Array
    variance: Array
    bias: Array


def limit_law(gamma: Array, rho: Any, beta: Any = 1, period: Any = 1, heavy: bool = True) -> LimitLaw:
    """The law at which to expand."""
    rho, beta, period, a = (jnp.asarray(v, gamma.dtype) for v in (rho, beta, period, 0))
    return LimitLaw(gamma, rho, beta, period, a, heavy)


def covariance_matrix(estimators: Sequence[Estimator], positions: Array, law: LimitLaw) -> Array:
    """k times the covariance of estimators at levels k e^{−position}."""
    dtype = positions.dtype
    formulas = list(zip(map(as_formula, estimators), positions, strict=True))
    ends = jnp.stack([t + lag for formula, t in formulas for lag in Survey(formula, dtype).lags])
    ends = jnp.sort(ends) if len(ends) > 1 else ends

    def influences(t: Array) -> Array:
        found = [LimitSource(law, position).influence(formula, t) for formula, position in formulas]
        return jnp.stack(found) * jnp.exp(-t / 2)

    near, weights = quadrature.pieces(ends)
    nodes = jnp.concatenate([near, ends[-1] + quadrature.half_line(dtype)])
    values = jax.vmap(influences, out_axes=1)(nodes)
    products = values[:, None] * values[None]
    far = jnp.vectorize(quadrature.integral, signature="(t)->()")(products[..., len(near) :])
    return (products[..., : len(near)] * weights).sum(-1) + far


def expand(estimator: Estimator, law: LimitLaw) -> Expansion:
    """The exact expansion. The variance is inf with no normal limit, and NaN with a wrong one."""
    zero = jnp.zeros_like(law.gamma)

    def value_and_error(a: Array) -> tuple[Array, Array]:
        biased = dataclasses.replace(law, a=a)
        value = LimitSource(biased, zero).evaluate(as_formula(estimator))
        try:
            return value, value - estimator.target(biased)
        except ValueError:  # It has no target, and so no bias.
            return value, jnp.nan * a

    (limit, error), (_, bias) = jax.jvp(value_and_error, (zero,), (jnp.ones_like(zero),))
    variance = covariance_matrix([estimator], zero[None], law)[0, 0]
    variance = jnp.where(jnp.isfinite(limit) & jnp.isfinite(variance), variance, jnp.inf)
    tolerance = float(jnp.finfo(zero.dtype).eps) ** 0.35 * (1 + jnp.abs(limit))
    wrong = (jnp.abs(error) > tolerance) | jnp.isnan(law.gamma + law.rho)
    bias = jnp.where(jnp.abs(bias) > unbounded(zero.dtype) ** 0.5, bias * jnp.inf, bias)
    return Expansion(
        limit,
        jnp.where(wrong, jnp.nan, variance),
        jnp.where(wrong | (law.gamma <= 0), jnp.nan, bias),
    )


def expand_safely(estimator: Estimator, law: LimitLaw) -> Expansion:
    """`expand`, where a point with no finite variance spoils no gradient but its own."""
    finite = jnp.isfinite(expand(estimator, law).variance)
    numbers = estimator, {name: getattr(law, name) for name in ("gamma", "rho", "beta", "period")}
    estimator, fields = jax.tree.map(lambda a: jnp.where(finite, a, lax.stop_gradient(a)), numbers)
    return expand(estimator, dataclasses.replace(law, **fields))


def expand_function(function: Callable[[Array], Array], gamma: Array, rho: Array, k: int) -> Expansion:
    """The expansion of a function of the k + 1 largest values, at that finite k.

    The scaled spacings E_i of a Pareto sample are independent standard exponentials, so the
    gradient g in them, at E = 1, gives σ² = k |g|².
    """

    def at_level(k: int) -> Expansion:
        ranks, ones = jnp.arange(1, k + 1, dtype=gamma.dtype), jnp.ones(k, gamma.dtype)

        def estimate(spacings: Array) -> Array:
            t = jnp.append(jnp.cumsum((spacings / ranks)[::-1])[::-1], 0)
            small = float(jnp.finfo(t.dtype).eps) ** 0.25
            light = 1 + small * box_cox(jnp.minimum(gamma, 0), t)
            return function(jnp.where(gamma > 0, jnp.exp(gamma * t), light))

        limit, g = jax.value_and_grad(estimate)(ones)
        bias = (g * (ranks / k) ** -rho).sum() / gamma
        return Expansion(limit, k * (g * g).sum(), jnp.where(gamma > 0, bias, jnp.nan))

    # A variance that gains as much from each tenfold k as from the one before has no limit.
    small, middle, found = (at_level(level) for level in (k // 100, k // 10, k))
    gain, last_gain = middle.variance - small.variance, found.variance - middle.variance
    grows = (last_gain > 0.02 * found.variance) & (last_gain > 0.95 * gain)
    return found._replace(variance=jnp.where(grows, jnp.inf, found.variance))
