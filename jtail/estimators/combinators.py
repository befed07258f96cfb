"""Estimators made from other estimators."""

from typing import Any

from jax import Array
from jax.tree_util import Partial

from jtail.contract.properties import estimates_gamma
from jtail.contract.tail import Tail
from jtail.data import checks
from jtail.evaluation.estimator import Estimator, estimator, excess_scale, require_estimator
from jtail.numerics.types import Numbers, Real

_FRACTION = checks.between(0, 1, "[)")


def of_gamma(inner: Any, name: str) -> Estimator:
    """Return an estimator if it estimates γ."""
    if not estimates_gamma(require_estimator(inner, complete=False)):
        raise ValueError(f"{name} needs an estimator of gamma, which {inner} is not")
    return inner


@estimator(
    target=None,
    censoring="inner",
    fixed=("u",),
    checks={"u": _FRACTION, "statistic": checks.one_of(("mean", "median"))},
)
def _averaged(tail: Tail, *, estimator: Estimator, u: Real, statistic: str = "mean") -> Array:
    return tail.average(estimator, u, statistic)


def averaged(estimator: Estimator, u: Numbers = 0.5, statistic: str = "mean") -> Estimator:
    """Smooth an estimator's path: its mean or median over the levels ⌈uk⌉ < j ≤ k.

    It is undefined if that window is empty or holds an undefined estimate. The whole path
    costs O(n) for the mean, and O(n log n) time in O(n) memory for the median.

    Parameters
    ----------
    estimator
        Any estimator. Its parameters can still be bound afterwards.
    u
        Where the window starts, in [0, 1); usually 0.3 or 0.5.
    statistic
        `"mean"` or `"median"`.

    Examples
    --------
    >>> jtail.averaged(jtail.moment, u=0.3, statistic="median")
    averaged(moment, u=0.3, statistic='median')
    """
    inner = require_estimator(estimator, complete=False)
    return _averaged.bind(estimator=inner, u=u, statistic=statistic)


def _shifted_scale(tail: Tail, _: Array, *, estimator: Estimator, q: Real) -> Array:
    return tail.shifted(Partial(excess_scale, estimator), q)


@estimator(fixed=("q",), checks={"q": _FRACTION}, excess_scale=_shifted_scale)
def _port(tail: Tail, *, estimator: Estimator, q: Real) -> Array:
    return tail.shifted(estimator, q)


def port(estimator: Estimator, q: Numbers = 0.0) -> Estimator:
    """Peaks over a random threshold: make an estimator of γ indifferent to a shift.

    It is applied to the excesses over the (⌊nq⌋ + 1)-th smallest value.

    Parameters
    ----------
    estimator
        Any estimator of γ.
    q
        In [0, 1). With q = 0 the origin is the minimum, which suits a law bounded below.

    Examples
    --------
    >>> x = models.Pareto(0.5).sample(1000, seed=0)
    >>> shiftless = jtail.port(jtail.hill, q=0.1)
    >>> bool(np.isclose(shiftless(x, k=50), shiftless(x + 100, k=50)))
    True
    """
    return _port.bind(estimator=of_gamma(estimator, "port"), q=q)
