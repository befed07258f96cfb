"""Student's quantile function in JAX, for degrees of freedom that are traced.

It is some hundred times as dear as a table, and can be differentiated in everything.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.backend.loops import scan
from jtail.backend.roots import root_between
from jtail.backend.types import Real

_TERMS = 60
_FARTHEST = 600.0


def _log_incomplete_beta(a: Array, b: Array, logit: Array) -> Array:
    """ln I_x(a, b) by its continued fraction (DLMF 8.17.22), for x below about the mean."""
    x = jax.nn.sigmoid(logit)

    def outwards(rest: Array, m: Array) -> tuple[Array, None]:
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        return 1 + odd / (1 + even / rest), None

    fraction, _ = scan(outwards, jnp.ones_like(x), jnp.arange(_TERMS, dtype=x.dtype), reverse=True)
    log_beta = lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)
    powers = a * jax.nn.log_sigmoid(logit) + b * jax.nn.log_sigmoid(-logit)
    return powers - log_beta - jnp.log(a * fraction)


def _logit_of_two_tails(df: Array, logit: Array) -> Array:
    """The logit of P(|T| > t) = I_x(ν/2, 1/2), given that of x = ν/(ν + t²)."""
    half = jnp.full_like(df, 0.5)
    is_far = logit < jnp.log((df / 2 + 1) / 1.5)
    a = jnp.where(is_far, df / 2, half)
    b = jnp.where(is_far, half, df / 2)
    log_part = _log_incomplete_beta(a, b, jnp.where(is_far, logit, -logit))
    of_part = log_part - jnp.log(-jnp.expm1(log_part))
    return jnp.where(is_far, of_part, -of_part)


def student_quantile(df: Real, c: Array) -> Array:
    """The value at which −ln F = c."""
    df = jnp.asarray(df, c.dtype)
    is_upper = c < math.log(2)
    tail = jnp.where(is_upper, -jnp.expm1(-c), jnp.exp(-c))
    tail = jnp.minimum(tail, 0.5 - jnp.finfo(c.dtype).eps)
    wanted = jnp.log(2 * tail / (1 - 2 * tail))
    ends = jnp.full_like(c, _FARTHEST)
    logit = root_between(lambda logit: wanted - _logit_of_two_tails(df, logit), -ends, ends / 6)
    return jnp.where(is_upper, 1, -1) * jnp.sqrt(df) * jnp.exp(-logit / 2)
