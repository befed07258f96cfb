"""Hill's estimator and the mean-of-order-p family around it."""

import jax.numpy as jnp
from jax import Array

from jtail.contract.tail import Tail
from jtail.evaluation.estimator import Estimator, estimator
from jtail.numerics.types import Real, Whole


@estimator(censoring="any")
def hill(tail: Tail) -> Array:
    """Hill's estimator, H = the mean of V_i = ln(X_i/X_{k+1}). For γ > 0.

    References
    ----------
    Hill (1975), Ann. Statist. 3, 1163–1174.

    Examples
    --------
    >>> x = models.Pareto(0.5).sample((3, 1000), seed=0)
    >>> jtail.hill(x).shape
    (3, 999)
    >>> print(jtail.hill([1, 2, 4, 8], k=3).round(4))  # 2 ln 2
    1.3863
    """
    return tail.log_moment(1)


@estimator(start={"p": 0.0})
def mean_of_order_p(tail: Tail, *, p: Real) -> Array:
    """H_p = (1 − 1/T)/p, where T is the mean of (X_i/X_{k+1})^p; Hill's at p = 0.

    It is consistent for pγ < 1 and asymptotically normal for pγ < 1/2. A small positive p
    lowers the bias; a negative one bounds the effect of outliers.

    Parameters
    ----------
    p
        The order of the mean: a number or a grid.

    References
    ----------
    Gomes and Caeiro (2014), COMPSTAT 2014, 289–298.

    Examples
    --------
    >>> x = models.Pareto(0.5).sample(1000, seed=0)
    >>> jtail.mean_of_order_p(x, k=[50, 100], p=[-1, 0, 0.5]).shape
    (3, 2)
    """
    return tail.mean_of_order(p)


@estimator(start={"beta": 1.0})
def harmonic_moment(tail: Tail, *, beta: Real) -> Array:
    """The harmonic moment estimator: H_p at p = 1 − β.

    Parameters
    ----------
    beta
        β = 1 is Hill's estimator; a larger β trades efficiency for robustness.

    References
    ----------
    Beran, Schell and Stehlík (2014), Ann. Inst. Statist. Math. 66, 193–220.
    """
    return tail.mean_of_order(1 - beta)


@estimator
def t_hill(tail: Tail) -> Array:
    """The t-Hill estimator: the harmonic moment estimator at β = 2."""
    return tail.mean_of_order(-1.0)


@estimator(fixed=("strength", "pilot_k"))
def _two_step_harmonic_moment(
    tail: Tail, *, estimator: Estimator, strength: Real, pilot_k: Whole | None = None
) -> Array:
    level = jnp.floor(tail.positives ** (2 / 3) + 0.5) if pilot_k is None else pilot_k
    pilot = tail.pilot(estimator, level)
    return tail.mean_of_order(-strength / jnp.where(pilot > 0, pilot, jnp.nan))


def two_step(pilot: Estimator, strength: Real, pilot_k: int | None) -> Estimator:
    """The harmonic moment estimator at β = 1 + strength/γ̂, with γ̂ from a pilot."""
    return _two_step_harmonic_moment.bind(estimator=pilot, strength=strength, pilot_k=pilot_k)
