"""Integrals against e^{−t} dt, the law of t = ln(k/i) among the k largest values."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.backend.types import DType

_STEP = 0.265
_SCALE = 0.16  # small enough to resolve e^{−40t}, which H_p brings at pγ = −20
_LEGENDRE = np.polynomial.legendre.leggauss(40)


def _half_line(dtype: DType) -> tuple[np.ndarray, np.ndarray, int]:
    """Ooura and Mori's double-exponential rule, and how many of its nodes are evaluated.

    Those end at t ≈ 100, or 33 in float32, before any integrand that converges can overflow.
    """
    x = np.log(100 / _SCALE) + _STEP * np.arange(-36, 16)
    t = _SCALE * np.exp(x - np.exp(-x))
    evaluated = int(np.sum(t < (101 if dtype == jnp.float64 else 40)))
    return t, _STEP * t * (1 + np.exp(-x)), evaluated


def half_line(dtype: DType) -> Array:
    """The nodes at which `mean` and `integral` want their integrand."""
    t, _, evaluated = _half_line(dtype)
    return jnp.asarray(t[:evaluated], dtype)


def _weights(dtype: DType) -> Array:
    t, weights, evaluated = _half_line(dtype)
    weights = (weights * np.exp(-t))[:evaluated]
    return jnp.asarray(weights / weights.sum(), dtype)


def weighted_sum(values: Array) -> Array:
    """The integral of values·e^{−t}."""
    return (values * _weights(values.dtype)).sum()


def mean(values: Array) -> Array:
    """The same, but NaN unless the integrand has died out by the last node.

    One that lasts longer has no finite variance, so nothing of use is lost.
    """
    total, weights, middle = weighted_sum(values), _weights(values.dtype), len(values) // 2
    size = jnp.abs(total) + jnp.abs(values[middle]) * weights[middle]  # The total may be 0.
    died_out = (
        jnp.abs(values[-1]) * weights[-1] <= float(jnp.finfo(values.dtype).eps) ** 0.55 * size
    )
    return total + jnp.where(died_out & jnp.isfinite(total), 0, jnp.nan)


def integral(values: Array) -> Array:
    """The integral of values that decay as e^{−λt}, however slowly; infinite if λ ≤ 0.

    λ is read from the last two nodes, and gives the integrand at all the nodes beyond.
    """
    t, weights, evaluated = _half_line(values.dtype)
    # Dot products, since XLA would fuse slices and sums with all that precedes them, and
    # compute it again for each in a slow loop.
    dot = functools.partial(jnp.dot, precision="highest")
    before, last = (dot(values, pick) for pick in np.eye(evaluated, dtype=values.dtype)[-2:])
    lasts = (jnp.abs(last) > float(jnp.finfo(values.dtype).tiny) ** 0.4) & (before * last > 0)
    unit = lax.stop_gradient(jnp.where(lasts, last, 1))  # or higher derivatives would overflow
    ratio = jnp.where(lasts, before / unit, 2) / jnp.where(lasts, last / unit, 1)
    rate = jnp.log(ratio) / float(t[evaluated - 1] - t[evaluated - 2])
    converges = rate > (1e-6 if values.dtype == jnp.float64 else 1e-4)
    beyond = jnp.asarray(t[evaluated:] - t[evaluated - 1], values.dtype)
    weight = jnp.asarray(weights, values.dtype)
    rate = jnp.where(converges, rate, 1)
    decay = jnp.exp(-rate * beyond)
    rest = dot(decay, weight[evaluated:])
    # Past the rule's own end, the Euler–Maclaurin formula sums the rest.
    end = float(t[-1] * np.exp(_STEP / 2))
    correction = _STEP**2 / 24 * end * (1 - rate * end)
    rest += jnp.exp(-rate * (end - float(t[evaluated - 1]))) * (1 / rate + correction)
    total = dot(values, weight[:evaluated]) + jnp.where(lasts, last * rest, 0)
    return jnp.where(converges, total, jnp.inf)


def pieces(ends: Array) -> tuple[Array, Array]:
    """Gauss–Legendre nodes and weights on each interval between consecutive ends."""
    x, weights = (jnp.asarray(a, ends.dtype) for a in _LEGENDRE)
    half = jnp.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (1 + x)).ravel(), (half * weights).ravel()
