"""Hill's estimator and the mean-of-order-p family around it."""

from typing import Any

from jax import Array

from jtail.core.estimator import estimator
from jtail.core.tail import Tail


@estimator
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
def mean_of_order_p(tail: Tail, *, p: Any) -> Array:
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
def harmonic_moment(tail: Tail, *, beta: Any) -> Array:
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
