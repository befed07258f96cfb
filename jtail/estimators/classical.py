"""The classical estimators from moments and spacings."""

import math

import jax.numpy as jnp
from jax import Array

from jtail.contract.tail import Tail
from jtail.evaluation.estimator import estimator
from jtail.numerics.elementary import box_cox, log


def _negative_part(ratio: Array) -> Array:
    """N = 1 − ½/(1 − ratio), which tends to min(γ, 0) for the ratio M_1²/M_2.

    If the excesses are all equal, as at k = 1, the ratio is 1 but for rounding.
    """
    # With all excesses equal the spread is 0, or rounding's.
    spread = 1 - ratio
    return jnp.where(spread > 16 * jnp.finfo(ratio.dtype).eps, 1 - 0.5 / spread, jnp.nan)


def log_moment_scale(tail: Tail, gamma: Array, **_: object) -> Array:
    """The scale of the excesses: X_{k+1} M_1 (1 − γ₋), where γ₋ estimates min(γ, 0).

    For γ < 0, N does that far better than γ itself when M_1 is not small. It is kept above 2γ,
    so that the scale meets Weissman's at γ = 0.
    """
    m1, m2 = tail.log_moments(2)
    negative = jnp.clip(_negative_part(m1**2 / m2), 2 * jnp.minimum(gamma, 0), 0)
    return tail.threshold * m1 * (1 - negative)


def _mean_excess_scale(tail: Tail, gamma: Array) -> Array:
    # A generalized Pareto law has the mean scale/(1 − γ).
    return tail.excess_norms(1)[0] * (1 - gamma)


def _median_scale(tail: Tail, gamma: Array) -> Array:
    # The excess at about the median rank, over that of a law with scale 1.
    middle = 2 * jnp.floor(tail.k / 4)
    return tail.excess(middle) / box_cox(gamma, log((tail.k + 1) / middle))


@estimator(excess_scale=_median_scale)
def pickands(tail: Tail) -> Array:
    """log₂((X_m − X_2m)/(X_2m − X_4m)), where m = ⌊k/4⌋. For any γ, and k ≥ 4.

    It is unchanged by a shift of the data, and has a large variance.

    References
    ----------
    Pickands (1975), Ann. Statist. 3, 119–131.
    """
    m = jnp.floor(tail.k / 4)
    top = tail.excess(m)
    middle = tail.excess(2 * m)
    bottom = tail.excess(4 * m)
    return log((top - middle) / (middle - bottom)) / math.log(2)


@estimator(excess_scale=log_moment_scale)
def moment(tail: Tail) -> Array:
    """M_1 + 1 − ½/(1 − M_1²/M_2), where M_j is the mean of V_i^j. For any γ, and k ≥ 2.

    References
    ----------
    Dekkers, Einmahl and de Haan (1989), Ann. Statist. 17, 1833–1855.

    Examples
    --------
    >>> x = models.Uniform().sample(20_000, seed=0)
    >>> print(jtail.moment(x, k=2000).round())
    -1.0
    """
    m1, m2 = tail.log_moments(2)
    return m1 + _negative_part(m1**2 / m2)


@estimator(excess_scale=log_moment_scale)
def mixed_moment(tail: Tail) -> Array:
    """(f − 1)/(1 + 2 min(f − 1, 0)), where f = (M_1 − L)/L² and L is the mean of 1 − X_{k+1}/X_i.

    For any γ. For γ ≥ 0 it has the variance and the bias of `generalized_pareto_ml`, in O(n).

    References
    ----------
    Fraga Alves, Gomes, de Haan and Neves (2009).
    """
    shortfall, rest = tail.shortfalls()
    excess = rest / shortfall**2 - 1
    return excess / (1 + 2 * jnp.minimum(excess, 0))


@estimator
def moment_ratio(tail: Tail) -> Array:
    """M_2/(2M_1). For γ > 0: less bias than Hill's estimator, and twice its variance.

    References
    ----------
    Danielsson, Jansen and de Vries (1996), Comm. Statist. Theory Methods 25, 711–720.
    """
    m1, m2 = tail.log_moments(2)
    return m2 / (2 * m1)


@estimator(excess_scale=log_moment_scale)
def peng(tail: Tail) -> Array:
    """M_2/(2M_1) + 1 − ½/(1 − M_1²/M_2). For any γ, and k ≥ 2.

    References
    ----------
    Tsourti and Panaretos (2001), HERCMA 2001.
    """
    m1, m2 = tail.log_moments(2)
    return m2 / (2 * m1) + _negative_part(m1**2 / m2)


@estimator(excess_scale=_mean_excess_scale)
def w_estimator(tail: Tail) -> Array:
    """1 − ½/(1 − L_1²/L_2), where L_j is the mean of (X_i − X_{k+1})^j. For γ < 1/2.

    It is unchanged by a shift of the data, and never exceeds 1/2.

    References
    ----------
    Tsourti and Panaretos (2001), HERCMA 2001.
    """
    mean, root_mean_square = tail.excess_norms(2)
    return _negative_part((mean / root_mean_square) ** 2)


@estimator
def qq(tail: Tail) -> Array:
    """The least-squares slope of ln X_i on −ln(i/(k + 1)), for i ≤ k. For γ > 0, and k ≥ 2.

    References
    ----------
    Kratz and Resnick (1996), Stochastic Models 12, 699–724.
    """
    # The slope is the covariance over the variance.
    v, position, product, square = tail.quantile_plot_means()
    return jnp.where(tail.k > 1, (product - v * position) / (square - position**2), jnp.nan)


def _log_score(tail: Tail) -> Array:
    return log(tail.threshold * tail.log_moment(1))


@estimator(excess_scale=log_moment_scale)
def adapted_hill(tail: Tail) -> Array:
    """The mean of ln G_i over i ≤ k, less ln G_{k+1}, where G_i = X_{i+1} H(i).

    For any γ, and k ≤ n − 2. A tie between the two largest values makes G_1 zero, and so
    leaves every level undefined.

    References
    ----------
    Tsourti and Panaretos (2001), HERCMA 2001.
    """
    return tail.average(_log_score) - tail.at(_log_score, offset=1)
