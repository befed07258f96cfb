"""Hill's estimator without the spacings of the largest values."""

import jax.numpy as jnp
from jax import Array

from jtail.backend.types import Real
from jtail.contract.tail import Tail
from jtail.data import checks
from jtail.data.tracing import known
from jtail.estimators.power_means import hill
from jtail.evaluation.estimator import estimator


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
