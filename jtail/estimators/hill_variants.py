"""Hill's estimator with other weights: by a kernel, by Lehmer's mean, or with its top trimmed."""

import math

import jax.numpy as jnp
from jax import Array

from jtail.contract.tail import Tail
from jtail.data import checks
from jtail.estimators.classical import log_moment_scale
from jtail.estimators.power_means import hill
from jtail.evaluation.estimator import Estimator, estimator
from jtail.numerics.portable import known
from jtail.numerics.types import Real

_POWERS = {"biweight": 2, "triweight": 3}
_LAMBDA = 0.6


@estimator(checks={"kernel": checks.one_of(_POWERS)}, excess_scale=log_moment_scale)
def kernel(tail: Tail, *, kernel: str = "biweight") -> Array:
    """C − 1 + Σ v^λ ((1 + λ) K + vK′) d_i / Σ v^λ K d_i. For any γ, and k ≥ 2.

    Here d_i = ln(X_i/X_{i+1}), v = i/k, λ = 0.6 and C is the mean of K(v) i d_i. Its path is
    smooth. For γ ≥ 0 it nears its limit slowly: at k = 100 and γ = 0.5 it is 0.05 too low.

    Parameters
    ----------
    kernel
        K is proportional to (1 − v²)² for `"biweight"`, and to (1 − v²)³ for `"triweight"`.
    """
    power = _POWERS[kernel]
    terms = {2 * j: (-1) ** j * math.comb(power, j) for j in range(power + 1)}  # K, in powers of v
    area = sum(c / (j + 1) for j, c in terms.items())
    simple = sum(c * tail.weighted_spacings(-j)[0] for j, c in terms.items()) / area
    weighted = {j: tail.weighted_spacings(1 - _LAMBDA - j)[0] for j in terms}
    upper = sum(c * (1 + _LAMBDA + j) * weighted[j] for j, c in terms.items())
    lower = sum(c * weighted[j] for j, c in terms.items())
    # With all its weight on ties, that sum is zero but for rounding.
    defined = lower > 64 * jnp.finfo(tail.k.dtype).eps * weighted[0]
    return jnp.where(defined, simple - 1 + upper / lower, jnp.nan)


_HIGHEST_RUNNING_ORDER = 8


@estimator(static=("order",))
def _whole_lehmer(tail: Tail, *, p: Array, order: int) -> Array:
    moments = jnp.ones_like(tail.k), *tail.log_moments(order)
    upper, lower = (
        sum(jnp.where(j == at, m, 0) for j, m in enumerate(moments)) for at in (p, p - 1)
    )
    return upper / (p * lower)


def _by_running_sums(p: Array) -> Estimator | None:
    orders = known(p)
    if not orders.size or (orders % 1).any() or orders.max() > _HIGHEST_RUNNING_ORDER:
        return None
    return _whole_lehmer.bind(p=p, order=int(orders.max()))


@estimator(start={"p": 1.0}, checks={"p": checks.positive}, quicker=_by_running_sums)
def lehmer(tail: Tail, *, p: Array) -> Array:
    """M_p/(p M_{p−1}), where M_p is the mean of V_i^p. For γ > 0, with a normal limit for p > 1/2.

    It is Hill's estimator at p = 1 and `moment_ratio` at 2. The whole path costs O(n) if every p
    is a whole number up to 8 and is not traced. Otherwise there are no running sums, and each
    level costs O(k).

    Parameters
    ----------
    p
        The order p > 0: a number or a grid. Below 1, a tie at the threshold gives NaN.

    Examples
    --------
    >>> print(jtail.optimize_amse(jtail.lehmer, gamma=1.0, rho=-1.0).params["p"].round(3))
    1.4
    """
    lower = tail.mean(lambda v: v ** (p - 1))
    return jnp.where(jnp.isfinite(lower), tail.mean(lambda v: v**p) / (p * lower), jnp.nan)


def _whole(name: str, value: Real) -> None:
    checks.between(0, ends="[)")(name, value)
    if (known(checks.real(name, value)) % 1).any():
        raise ValueError(f"{name} counts values, so it must be a whole number; got {value}")


def _by_weights(tail: Tail, *, trim: Real) -> Array:
    share = trim / tail.k
    return tail.spacing_mean(lambda u: u > share) / jnp.where(share < 1, 1 - share, jnp.nan)


@estimator(fixed=("trim",), checks={"trim": _whole}, limit=_by_weights)
def trimmed_hill(tail: Tail, *, trim: Real = 0) -> Array:
    """The mean of i ln(X_i/X_{i+1}) over trim < i ≤ k. For γ > 0, and k > trim.

    The `trim` largest values play no part, however large they are. The variance is
    γ² k/(k − trim), which `asymptotics` gives if it is told k.

    Parameters
    ----------
    trim
        How many values to leave out: a whole number or a grid.

    References
    ----------
    Bhattacharya, Kallitsis and Stoev (2019).

    Examples
    --------
    >>> print(jtail.trimmed_hill([1, 2, 4, 8, 1e9], k=4, trim=1).round(4))  # 3 ln 2
    2.0794
    """
    # k times Hill's estimate is the sum of the first k scaled spacings.
    trimmed = trim * tail.pilot(hill, jnp.maximum(trim, 1))
    total = jnp.maximum(tail.k * hill.on(tail) - trimmed, 0)
    return jnp.where(tail.k > trim, total / (tail.k - trim), jnp.nan)
