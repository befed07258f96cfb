"""The delta method for a plain function of the top values, at a finite k."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jtail.backend.elementary import box_cox
from jtail.theory.delta import Expansion


def expand_function(
    function: Callable[[Array], Array], gamma: Array, rho: Array, k: int
) -> Expansion:
    """The expansion of a function of the k + 1 largest values, at that finite k.

    The scaled spacings E_i of a Pareto sample are independent standard exponentials, so the
    gradient g in them, at E = 1, gives σ² = k |g|².
    """

    def at_level(k: int) -> tuple[Expansion, Array]:
        ranks = jnp.arange(1, k + 1, dtype=gamma.dtype)
        ones = jnp.ones(k, gamma.dtype)

        def estimate(spacings: Array) -> Array:
            # Rényi's (1953) representation of the top exponential order statistics.
            t = jnp.append(jnp.cumsum((spacings / ranks)[::-1])[::-1], 0)
            small = float(jnp.finfo(t.dtype).eps) ** 0.25
            light = 1 + small * box_cox(jnp.minimum(gamma, 0), t)
            return function(jnp.where(gamma > 0, jnp.exp(gamma * t), light))

        limit, g = jax.value_and_grad(estimate)(ones)
        # To second order, the mean of E_i is 1 + (A/γ) (i/k)^{−ρ}.
        bias = (g * (ranks / k) ** -rho).sum() / gamma
        expansion = Expansion(limit, k * (g * g).sum(), jnp.where(gamma > 0, bias, jnp.nan))
        return expansion, g[0] ** 2 / (g * g).sum()

    # There is no normal limit if the variance gains as much from each tenfold k as from the one
    # before, or if it hangs on the largest value.
    (small, _), (middle, _), (full, top_share) = map(at_level, (k // 100, k // 10, k))
    gain = middle.variance - small.variance
    last_gain = full.variance - middle.variance
    grows = (last_gain > 0.02 * full.variance) & (last_gain > 0.95 * gain)
    return full._replace(variance=jnp.where(grows | (top_share > 0.2), jnp.inf, full.variance))
