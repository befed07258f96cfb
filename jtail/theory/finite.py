"""The delta method for a plain function of the top values, at a finite k."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.numerics.elementary import box_cox
from jtail.theory.delta import Expansion

_GROUPS = 10
_GOLDEN = (math.sqrt(5) - 1) / 2


def _on_spacings(function: Callable[[Array], Array], gamma: Array) -> Callable[[Array], Array]:
    """The function, of the scaled spacings of a Pareto sample."""

    def estimate(spacings: Array) -> Array:
        # Rényi's (1953) representation of the top exponential order statistics.
        ranks = jnp.arange(1, len(spacings) + 1, dtype=gamma.dtype)
        t = jnp.append(jnp.cumsum((spacings / ranks)[::-1])[::-1], 0)
        small = float(jnp.finfo(t.dtype).eps) ** 0.25
        light = 1 + small * box_cox(jnp.minimum(gamma, 0), t)
        return function(jnp.where(gamma > 0, jnp.exp(gamma * t), light))

    return estimate


def _expansion(limit: Array, slopes: Array, variance: Array, gamma: Array, rho: Array) -> Expansion:
    """Make the expansion from `slopes`, the derivatives in the logarithms of the spacings."""
    # To second order, the mean of E_i is 1 + (A/γ) (i/k)^{−ρ}.
    shares = jnp.arange(1, len(slopes) + 1, dtype=gamma.dtype) / len(slopes)
    bias = (slopes * shares**-rho).sum() / gamma
    return Expansion(limit, len(slopes) * variance, jnp.where(gamma > 0, bias, jnp.nan))


def _linear(estimate: Callable[[Array], Array], gamma: Array, rho: Array, k: int) -> Expansion:
    """The spacings E_i are independent standard exponentials, so a gradient g gives Var = |g|²."""

    def at_level(k: int) -> tuple[Expansion, Array]:
        limit, g = jax.value_and_grad(estimate)(jnp.ones(k, gamma.dtype))
        return _expansion(limit, g, (g * g).sum(), gamma, rho), g[0] ** 2 / (g * g).sum()

    # There is no normal limit if the variance gains as much from each tenfold k as from the one
    # before, or if it hangs on the largest value.
    (small, _), (middle, _), (full, top_share) = map(at_level, (k // 100, k // 10, k))
    gain = middle.variance - small.variance
    last_gain = full.variance - middle.variance
    grows = (last_gain > 0.02 * full.variance) & (last_gain > 0.95 * gain)
    return full._replace(variance=jnp.where(grows | (top_share > 0.2), jnp.inf, full.variance))


def _nonlinear(estimate: Callable[[Array], Array], gamma: Array, rho: Array, k: int) -> Expansion:
    """Expand a function that bends each spacing, at spacings that fill the exponential law.

    In each group of ranks, the gradient traces out the slope of what a spacing adds. Its integral
    is that term itself, whose variance is wanted.
    """
    size = k // _GROUPS
    quantiles = -np.log1p(-(np.arange(size) + 0.5) / size)
    order = np.argsort((np.arange(size) + 1) * _GOLDEN % 1)  # It scatters them over the ranks.
    spacings = np.ones(k)
    spacings[: _GROUPS * size] = np.tile(quantiles[np.argsort(order)], _GROUPS)
    limit, g = jax.value_and_grad(estimate)(jnp.asarray(spacings, gamma.dtype))
    slopes = g * spacings.astype(g.dtype)

    by_size = slopes[: _GROUPS * size].reshape(_GROUPS, size)[:, order]
    steps = (by_size[:, 1:] + by_size[:, :-1]) / 2 * np.diff(np.log(quantiles)).astype(g.dtype)
    terms = jnp.pad(jnp.cumsum(steps, 1), ((0, 0), (1, 0)))
    return _expansion(limit, slopes, size * terms.var(1).sum(), gamma, rho)


def expand_function(
    function: Callable[[Array], Array], gamma: Array, rho: Array, k: int
) -> Expansion:
    """The expansion of a function of the k + 1 largest values, at that finite k."""
    estimate = _on_spacings(function, gamma)
    linear = _linear(estimate, gamma, rho, k)
    nonlinear = _nonlinear(estimate, gamma, rho, k)
    # If noise in the spacings moves the value by several standard errors, it does not average out.
    bends = jnp.abs(nonlinear.limit - linear.limit) > 3 * jnp.sqrt(nonlinear.variance / k)
    is_heavy = jnp.isinf(linear.variance) & jnp.isfinite(linear.limit)
    return jax.tree.map(partial(jnp.where, bends & ~is_heavy), nonlinear, linear)
