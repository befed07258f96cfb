"""Integrals against e^{−t} dt, the law of t = ln(k/i) among the k largest values."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtail.numerics.types import DType

_STEP = 0.265
_SCALE = 0.16  # small enough to resolve e^{−40t}, which H_p brings at pγ = −20
_BELOW = 30

# Dot products, since XLA would fuse slices and sums with all that precedes them, and compute it
# again for each in a slow loop.
_dot = functools.partial(jnp.dot, precision="highest")


@functools.cache
def _legendre(order: int, graded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1). Graded, they crowd towards both ends, for a singularity."""
    x, weights = np.polynomial.legendre.leggauss(order)
    x = (1 + x) / 2
    weights = weights / 2
    if not graded:
        return x, weights
    y, end_weights = _legendre(order // 2, False)
    # Each outer tenth takes the substitution y⁸/10.
    end_weights = end_weights * 8 * y**7 / 10
    y = y**8 / 10
    return np.r_[y, 0.1 + 0.8 * x, 1 - y], np.r_[end_weights, 0.8 * weights, end_weights]


def _log_ratio(values: Array, places: slice, usable: Array) -> tuple[Array, Array]:
    """ln(first/second) of two values, and whether they are usable and of one sign."""
    first, second = (_dot(values, pick) for pick in np.eye(len(values), dtype=values.dtype)[places])
    usable &= (jnp.abs(second) > float(jnp.finfo(values.dtype).tiny) ** 0.4) & (first * second > 0)
    unit = lax.stop_gradient(jnp.where(usable, second, 1))  # or higher derivatives would overflow
    return jnp.log(jnp.where(usable, first / unit, 2) / jnp.where(usable, second / unit, 1)), usable


class Quadrature(NamedTuple):
    """Ooura and Mori's double-exponential rule on a half-line, and Gauss–Legendre on pieces."""

    last: float
    """The last node that is evaluated, before any integrand that converges can overflow. In
    float32 it is a third of this."""
    order: int

    searched: int = 256
    """How many points a search for the steps of an integrand tries at once."""

    def _nodes(self, first: int = -36, stop: int = 16) -> tuple[np.ndarray, np.ndarray]:
        """ln t at each node, and its weight over t."""
        x = np.log(self.last / _SCALE) + _STEP * np.arange(first, stop)
        return np.log(_SCALE) + x - np.exp(-x), _STEP * (1 + np.exp(-x))

    def _half_line(self, dtype: DType) -> tuple[np.ndarray, np.ndarray, int]:
        logs, weights = self._nodes()
        return np.exp(logs), np.exp(logs) * weights, 37 if dtype == jnp.float64 else 33

    def half_line(self, dtype: DType) -> Array:
        """The nodes at which `mean` and `integral` want their integrand."""
        t, _, evaluated = self._half_line(dtype)
        return jnp.asarray(t[:evaluated], dtype)

    def exponential(self, dtype: DType) -> tuple[Array, Array]:
        """Nodes and weights for the mean of a function of a standard exponential variable."""
        t, weights, evaluated = self._half_line(dtype)
        masses = (weights * np.exp(-t))[:evaluated]
        return jnp.asarray(t[:evaluated], dtype), jnp.asarray(masses / masses.sum(), dtype)

    def mean(self, values: Array) -> Array:
        """The integral of values·e^{−t}, but NaN unless that has died out by the last node.

        One that lasts longer has no finite variance, so nothing of use is lost.
        """
        _, weights = self.exponential(values.dtype)
        middle = len(weights) // 2
        total = (values * weights).sum()
        size = jnp.abs(total) + jnp.abs(values[middle]) * weights[middle]  # The total may be 0.
        died_out = (
            jnp.abs(values[-1]) * weights[-1] <= float(jnp.finfo(values.dtype).eps) ** 0.55 * size
        )
        return total + jnp.where(died_out & jnp.isfinite(total), 0, jnp.nan)

    def integral(self, values: Array, singular: bool) -> Array:
        """The integral of values that decay as e^{−λt}, however slowly; infinite if λ ≤ 0."""
        _, weights, evaluated = self._half_line(values.dtype)
        total = _dot(values, jnp.asarray(weights[:evaluated], values.dtype)) + self._beyond(values)
        return total + self._below(values, total) if singular else total

    def _beyond(self, values: Array) -> Array:
        """The rest past the last node, with λ read from the last two."""
        t, weights, evaluated = self._half_line(values.dtype)
        fall, lasts = _log_ratio(values, np.s_[-2:], jnp.array(True))
        rate = fall / float(t[evaluated - 1] - t[evaluated - 2])
        converges = rate > (1e-6 if values.dtype == jnp.float64 else 1e-4)
        beyond = jnp.asarray(t[evaluated:] - t[evaluated - 1], values.dtype)
        rate = jnp.where(converges, rate, 1)
        rest = _dot(jnp.exp(-rate * beyond), jnp.asarray(weights[evaluated:], values.dtype))
        # Past the rule's own end, the Euler–Maclaurin formula sums the rest.
        end = float(t[-1] * np.exp(_STEP / 2))
        correction = _STEP**2 / 24 * end * (1 - rate * end)
        rest += jnp.exp(-rate * (end - float(t[evaluated - 1]))) * (1 / rate + correction)
        last = _dot(values, np.eye(evaluated, dtype=values.dtype)[-1])
        return jnp.where(converges, jnp.where(lasts, last * rest, 0), jnp.inf)

    def _below(self, values: Array, total: Array) -> Array:
        """The rest short of the first node, for values that grow there as a power of 1/t."""
        logs, weights = self._nodes(-36 - _BELOW, -34)
        first = values[0] * float(np.exp(logs[-2]))
        fall, matters = _log_ratio(values, np.s_[:2], jnp.abs(first) > 1e-10 * jnp.abs(total))
        power = 1 - fall / float(logs[-1] - logs[-2])
        converges = power > 1e-4
        distance = jnp.asarray(logs[:-2] - logs[-2], values.dtype)
        decay = jnp.exp(jnp.where(converges, power, 1) * distance)
        rest = first * _dot(decay, jnp.asarray(weights[:-2], values.dtype))
        return jnp.where(matters, jnp.where(converges, rest, jnp.inf), 0)

    def pieces(self, ends: Array, graded: bool = False) -> tuple[Array, Array]:
        """Nodes and weights on each interval between consecutive ends."""
        x, weights = (jnp.asarray(a, ends.dtype) for a in _legendre(self.order, graded))
        length = jnp.diff(ends)[:, None]
        return (ends[:-1, None] + length * x).ravel(), (length * weights).ravel()


USUAL = Quadrature(100, 40)
SECOND_OPINION = Quadrature(88, 47)
"""They share no node, so they agree only where both are accurate."""


ON_A_MODEL = Quadrature(100, 16, searched=64)
"""It runs at every level, and four digits are enough."""
