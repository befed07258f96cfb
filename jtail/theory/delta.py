"""The delta method at one (γ, ρ): exactly from a declaration, or at a finite k."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.elementary import box_cox
from jtail.backend.loops import vary_like
from jtail.backend.types import Real
from jtail.contract.estimator import Estimator, estimates_gamma
from jtail.contract.survey import Survey
from jtail.contract.tail import Formula, as_formula
from jtail.theory import quadrature
from jtail.theory.limit import LimitLaw, LimitSource, unbounded


class Expansion(NamedTuple):
    """An estimator behaves as limit + √(variance/k) Z + bias·A(n/k)."""

    limit: Array
    variance: Array
    bias: Array


def limit_law(
    gamma: Array, rho: Real, beta: Real = 1, period: Real = 1, heavy: bool = True
) -> LimitLaw:
    """The law at which to expand."""
    rho, beta, period, a = (jnp.asarray(v, gamma.dtype) for v in (rho, beta, period, 0))
    rho, beta, period, a = vary_like((rho, beta, period, a), gamma, rho)
    return LimitLaw(gamma, rho, beta, period, a, heavy)


def jointly(estimators: Sequence[Formula], positions: Array, law: LimitLaw) -> Expansion:
    """The limits, covariance and biases of estimators at levels k e^{−position}, unchecked."""
    dtype, positions = positions.dtype, vary_like(positions, law.a)
    formulas = list(zip(map(as_formula, estimators), positions, strict=True))
    ends = jnp.stack([t + lag for formula, t in formulas for lag in Survey(formula, dtype).lags])
    ends = jnp.sort(ends) if len(ends) > 1 else ends
    near, weights = quadrature.pieces(ends)
    nodes = jnp.concatenate([near, ends[-1] + quadrature.half_line(dtype)])

    def derivative(added: Array, da: Array) -> tuple[Array, Array]:
        def values(a: Array, mass: Array) -> Array:
            biased = dataclasses.replace(law, a=a)
            return jnp.stack([LimitSource(biased, t, added, mass).evaluate(f) for f, t in formulas])

        return jax.jvp(values, (law.a, law.a), (da, 1 - da))

    # One pass: a derivative in the mass at each node, and a last one in A.
    directions = jnp.append(nodes, 0), jnp.append(jnp.zeros_like(nodes), 1)
    limits, derivatives = jax.vmap(derivative, out_axes=1)(*vary_like(directions, law.a))
    influences = derivatives[:, :-1] * jnp.exp(-nodes / 2)
    products = influences[:, None] * influences[None]
    far = jnp.vectorize(quadrature.integral, signature="(t)->()")(products[..., len(near) :])
    covariance = (products[..., : len(near)] * weights).sum(-1) + far
    return Expansion(limits[:, -1], covariance, derivatives[:, -1])


def _target(estimator: Estimator, law: LimitLaw) -> tuple[Array, Array]:
    """The true value and its derivative in A; NaN if the estimator has no target."""

    def target(a: Array) -> Array:
        try:
            return estimator.target(dataclasses.replace(law, a=a)) + 0 * a
        except ValueError:
            return jnp.nan * a

    return jax.jvp(target, (law.a,), (jnp.ones_like(law.a),))


def expand(estimator: Estimator, law: LimitLaw) -> Expansion:
    """The exact expansion. The variance is inf with no normal limit, and NaN with a wrong one."""
    zero = jnp.zeros_like(law.gamma)
    limit, variance, bias = (a.reshape(()) for a in jointly([estimator], zero[None], law))
    target, target_bias = _target(estimator, law)
    error, bias = limit - target, bias - target_bias
    variance = jnp.where(jnp.isfinite(limit) & jnp.isfinite(variance), variance, jnp.inf)
    tolerance = float(jnp.finfo(zero.dtype).eps) ** 0.35 * (1 + jnp.abs(limit))
    wrong = (jnp.abs(error) > tolerance) | jnp.isnan(law.gamma + law.rho)
    wrong |= (law.gamma <= 0) & (not estimates_gamma(estimator))
    bias = jnp.where(jnp.abs(bias) > unbounded(zero.dtype) ** 0.5, jnp.sign(bias) * jnp.inf, bias)
    return Expansion(
        limit,
        jnp.where(wrong, jnp.nan, variance),
        jnp.where(wrong | (law.gamma <= 0) | jnp.isnan(limit), jnp.nan, bias),
    )


def expand_safely(estimator: Estimator, law: LimitLaw) -> Expansion:
    """`expand`, where a point with no finite variance spoils no gradient but its own."""
    finite = jnp.isfinite(expand(estimator, law).variance)
    numbers = estimator, {name: getattr(law, name) for name in ("gamma", "rho", "beta", "period")}
    estimator, fields = jax.tree.map(lambda a: jnp.where(finite, a, lax.stop_gradient(a)), numbers)
    return expand(estimator, dataclasses.replace(law, **fields))


def expand_function(
    function: Callable[[Array], Array], gamma: Array, rho: Array, k: int
) -> Expansion:
    """The expansion of a function of the k + 1 largest values, at that finite k.

    The scaled spacings E_i of a Pareto sample are independent standard exponentials, so the
    gradient g in them, at E = 1, gives σ² = k |g|².
    """

    def at_level(k: int) -> tuple[Expansion, Array]:
        ranks, ones = jnp.arange(1, k + 1, dtype=gamma.dtype), jnp.ones(k, gamma.dtype)

        def estimate(spacings: Array) -> Array:
            t = jnp.append(jnp.cumsum((spacings / ranks)[::-1])[::-1], 0)
            small = float(jnp.finfo(t.dtype).eps) ** 0.25
            light = 1 + small * box_cox(jnp.minimum(gamma, 0), t)
            return function(jnp.where(gamma > 0, jnp.exp(gamma * t), light))

        limit, g = jax.value_and_grad(estimate)(ones)
        bias = (g * (ranks / k) ** -rho).sum() / gamma
        found = Expansion(limit, k * (g * g).sum(), jnp.where(gamma > 0, bias, jnp.nan))
        return found, g[0] ** 2 / (g * g).sum()

    # There is no normal limit if the variance gains as much from each tenfold k as from the one
    # before, or if it hangs on the largest value.
    (small, _), (middle, _), (found, top_share) = map(at_level, (k // 100, k // 10, k))
    gain, last_gain = middle.variance - small.variance, found.variance - middle.variance
    grows = (last_gain > 0.02 * found.variance) & (last_gain > 0.95 * gain)
    return found._replace(variance=jnp.where(grows | (top_share > 0.2), jnp.inf, found.variance))
