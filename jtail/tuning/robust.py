"""The most robust harmonic moment estimator that keeps a wanted efficiency."""

import functools

import jax.numpy as jnp
from jax import Array

from jtail.data import checks
from jtail.data.grid import compute_on_grid
from jtail.estimators.combinators import of_gamma
from jtail.estimators.power_means import harmonic_moment, hill, t_hill, two_step
from jtail.evaluation.estimator import Estimator
from jtail.numerics.types import Numbers, Result
from jtail.theory import delta
from jtail.theory.error import Error
from jtail.theory.law import limit_law
from jtail.tuning.search import Box, descend, newton, with_derivatives


def robust_beta(gamma: Numbers, efficiency: Numbers = 0.9, rho: Numbers | None = None) -> Result:
    """The largest β at which `harmonic_moment` keeps this efficiency against Hill.

    Parameters
    ----------
    gamma
        The extreme value index, γ > 0.
    efficiency
        Hill's mean square error over the estimator's, in (0, 1). As in the paper, it is a
        ratio of squares: the square of AREFF.
    rho
        Compare at optimal levels under this ρ < 0. By default the variances are compared,
        as in an exact Pareto tail.

    References
    ----------
    Beran, Schell and Stehlík (2014), Ann. Inst. Statist. Math. 66, 193–220, Remark 7.

    Examples
    --------
    >>> print(jtail.robust_beta(gamma=0.5, efficiency=0.75).round(6))
    3.0
    """
    checks.positive("gamma", gamma)
    checks.probability("efficiency", efficiency)
    if rho is not None:
        checks.negative("rho", rho)
        rho = checks.real("rho", rho) * 1.0
    given = checks.real("gamma", gamma) * 1.0, checks.real("efficiency", efficiency)
    return compute_on_grid(_robust_beta, *given, rho, differentiable=_robust_beta_implicitly)


def _robust_beta(
    gamma: Array, efficiency: Array, rho: Array | None, implicit: bool = False
) -> Array:
    law = limit_law(gamma, -1 if rho is None else rho)
    base = delta.by_autodiff(hill, law)
    tail = (gamma, law.rho, law.beta)

    def beta(x: Array) -> Array:
        return 1 + jnp.exp(x[0]) / gamma

    def miss(x: Array) -> Array:
        _, variance, bias = delta.by_autodiff(harmonic_moment.bind(beta=beta(x)), law)
        if rho is None:
            loss = variance / base.variance
        else:
            loss = Error(variance, bias, *tail).areff(Error(*base[1:], *tail)) ** -2
        return jnp.log((loss - 1) / (1 / efficiency - 1)) ** 2 + 1e-3

    start = jnp.zeros(1, gamma.dtype)
    everywhere = Box(start - jnp.inf, start + jnp.inf)
    search = functools.partial(descend, miss, box=everywhere, optimizer=newton())
    best, _, converged = (
        with_derivatives(miss, everywhere, start, search) if implicit else search(start)
    )
    return jnp.where(converged, beta(best), jnp.nan)


_robust_beta_implicitly = functools.partial(_robust_beta, implicit=True)


def two_step_harmonic_moment(
    efficiency: Numbers = 0.9,
    *,
    rho: Numbers | None = None,
    pilot: Estimator = t_hill,
    pilot_k: int | None = None,
) -> Estimator:
    """An estimator that takes β = `robust_beta` at a pilot estimate of γ, in each sample.

    Parameters
    ----------
    efficiency, rho
        As in `robust_beta`.
    pilot
        The first estimator of γ. The default is itself robust.
    pilot_k
        The pilot's level; by default n^{2/3}, rounded, where n counts the positive values.

    Examples
    --------
    >>> robust = jtail.two_step_harmonic_moment(efficiency=0.8)
    >>> print((jtail.asymptotics(robust, gamma=2.0).efficiency() ** 2).round(6))
    0.8
    """
    level = None if pilot_k is None else checks.count("pilot_k", pilot_k)
    # Raising the data to a power scales γ and leaves (β − 1)γ, so one search serves every γ.
    strength = robust_beta(1.0, efficiency, rho) - 1
    return two_step(of_gamma(pilot, "the pilot"), strength, level)
