"""Integrals against e^{−t} dt, the law of t = ln(k/i) among the k largest values."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_STEP = 0.25
_LEGENDRE = np.polynomial.legendre.leggauss(40)


def _half_line(dtype: Any) -> tuple[np.ndarray, np.ndarray, int]:
    """Ooura and Mori's double-exponential rule, and how many of its nodes are evaluated.

    Those end at t ≈ 100, or 37 in float32, before any integrand that converges can overflow.
    """
    x = np.arange(-3.4, 21, _STEP)
    t = np.exp(x - np.exp(-x))
    evaluated = int(np.sum(t < (101 if dtype == jnp.float64 else 40)))
    return t, _STEP * t * (1 + np.exp(-x)), evaluated


def half_line(dtype: Any) -> Array:
    """The nodes at which `mean` and `integral` want their integrand."""
    t, _, evaluated = _half_line(dtype)
    return jnp.asarray(t[:evaluated], dtype)


def mean(values: Array) -> Array:
    """The integral of values·e^{−t}; NaN unless it has died out by the last node.

    An integrand that lasts longer has no finite variance, so nothing of use is lost.
    """
    t, weights, evaluated = _half_line(values.dtype)
    weights = (weights * np.exp(-t))[:evaluated]
    terms = values * jnp.asarray(weights / weights.sum(), values.dtype)
    negligible = float(jnp.finfo(values.dtype).eps) ** 0.55 * jnp.abs(terms).sum()
    return jnp.where(jnp.abs(terms[-1]) <= negligible, terms.sum(), jnp.nan)


def integral(values: Array) -> Array:
    """The integral of values that decay as e^{−λt}, however slowly; infinite if λ ≤ 0.

    λ is read from the last two nodes, and gives the integrand at all the nodes beyond.
    """
    t, weights, evaluated = _half_line(values.dtype)
    before, last = values[-2], values[-1]
    lasts = (jnp.abs(last) > float(jnp.finfo(values.dtype).tiny) ** 0.4) & (before * last > 0)
    ratio = jnp.where(lasts, before, 2) / jnp.where(lasts, last, 1)
    rate = jnp.log(ratio) / float(t[evaluated - 1] - t[evaluated - 2])
    converges = rate > float(jnp.finfo(values.dtype).eps) ** 0.5 * 0.1
    beyond = jnp.asarray(t[evaluated:] - t[evaluated - 1], values.dtype)
    weight = jnp.asarray(weights, values.dtype)
    rest = (weight[evaluated:] * jnp.exp(-jnp.where(converges, rate, 1) * beyond)).sum()
    total = (values * weight[:evaluated]).sum() + jnp.where(lasts, last * rest, 0)
    return jnp.where(converges, total, jnp.inf)


def pieces(ends: Array) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights on each interval between consecutive ends."""
    x, weights = (jnp.asarray(a, ends.dtype) for a in _LEGENDRE)
    half = jnp.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + x)).ravel(), (half * weights).ravel()
