"""Regression of the scaled log spacings on their ranks (Feuerverger and Hall 1999).

U_i = i ln(X_i/X_{i+1}) is nearly exponential, with mean γ exp(b (i/k)^{−ρ}), where b = β₂ (n/k)^ρ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.contract.tail import Tail
from jtail.data import checks
from jtail.data.per_sample import SecondOrder
from jtail.estimators.reduced_bias import resolve
from jtail.evaluation.estimator import estimator
from jtail.numerics.roots import root_between
from jtail.numerics.types import Real

_LARGEST_DRIFT = 30.0
_RHOS = -np.geomspace(5, 0.25, 9)
"""The likelihood is often flat in ρ, so ρ is kept within these."""


class _Regression(NamedTuple):
    gamma: Array
    log_likelihood: Array
    """For each spacing, up to a constant."""


def _rank_mean(tail: Tail, weight: Callable[[Array], Array]) -> Array:
    """The mean of a function of i/k alone."""
    return tail.rank_mean(lambda _, u: weight(u))


def _given_rho(tail: Tail, rho: Real) -> _Regression:
    mean_regressor = _rank_mean(tail, lambda u: u**-rho)

    # For each b, the best γ is the mean of U_i exp(−b (i/k)^{−ρ}). That leaves one equation.
    def score(drift: Array) -> Array:
        def weight(u: Array) -> Array:
            centred = u**-rho - mean_regressor
            return centred * jnp.exp(-drift * centred)

        return tail.spacing_mean(weight)

    drift = tail.root(score, -_LARGEST_DRIFT, _LARGEST_DRIFT)
    gamma = tail.spacing_mean(lambda u: jnp.exp(-drift * u**-rho))
    return _Regression(gamma, -jnp.log(gamma) - drift * mean_regressor)


def _best_rho(tail: Tail) -> Array:
    """The highest of the profile likelihood on a grid, refined between that point's neighbours."""

    def profile(rho: Array) -> Array:
        return _given_rho(tail, rho).log_likelihood

    def slope(rho: Array) -> Array:
        return jax.jvp(profile, (rho,), (jnp.ones_like(rho),))[1]

    grid = jnp.asarray(_RHOS, tail.k.dtype)
    best = jnp.nanargmax(lax.stop_gradient(lax.map(profile, grid)))
    low = grid[jnp.maximum(best - 1, 0)]
    high = grid[jnp.minimum(best + 1, len(grid) - 1)]
    # At a bound the slope need not vanish. Solving ρ = that bound there keeps gradients finite.
    slopes = lax.stop_gradient(lax.map(slope, jnp.stack([low, high])))
    has_peak = (slopes[0] > 0) & (slopes[1] < 0)
    return root_between(lambda rho: jnp.where(has_peak, slope(rho), grid[best] - rho), low, high)


def _in_the_limit(tail: Tail, *, rho: Real | None = None) -> Array:
    if rho is not None:
        return _given_rho(tail, rho).gamma
    # As b tends to 0, estimating ρ adds the regressor's derivative to a linear regression. This is
    # the weight of its intercept, at the true ρ.
    r = -resolve(tail, None).rho

    def weight(u: Array) -> Array:
        # It solves the normal equations for the regressors 1, u^r and u^r ln u.
        constant = (1 + 2 * r) / (1 + r) ** 2
        of_log = r * (1 + 2 * r) ** 2 / (1 + r) ** 2
        return ((1 + r) / r) ** 4 * (1 - u**r * (constant - of_log * jnp.log(u)))

    return tail.spacing_mean(weight)


@estimator(fixed=("rho",), checks={"rho": checks.negative}, limit=_in_the_limit)
def feuerverger_hall(tail: Tail, *, rho: Real | None = None) -> Array:
    """The maximum likelihood γ, if i ln(X_i/X_{i+1}) is exponential with mean γ exp(β₂ (n/i)^ρ).

    It has no first-order bias, and is for γ > 0. Its variance is γ²((1 − ρ)/ρ)² with the true ρ
    given, and γ²((1 − ρ)/ρ)⁴ with ρ estimated. A level costs O(k).

    Parameters
    ----------
    rho
        The value of ρ to use. By default it is estimated too, between −5 and −0.25.

    References
    ----------
    Feuerverger and Hall (1999); Caeiro, Gomes and Pestana (2005), Remark 3.2.

    Examples
    --------
    >>> x = models.Burr(1.0, -1.0).sample(5000, seed=0)
    >>> print(jtail.feuerverger_hall(x, k=2000, rho=-1.0).round(1), jtail.hill(x, k=2000).round(1))
    0.9 1.3
    """
    if rho is None:
        tail.second_order(SecondOrder(-1.0, 1.0))  # This tells theory that the true ρ matters.
    gamma = _given_rho(tail, _best_rho(tail) if rho is None else rho).gamma
    return jnp.where(tail.k > (3 if rho is None else 2), gamma, jnp.nan)
