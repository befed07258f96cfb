"""A quick inverse for laws with no elementary quantile function.

A smooth transform of the quantile is interpolated in z = ln(−ln F) by short polynomials.
SciPy supplies the exact values, once for each law.
"""

import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.numerics.elementary import expm1, log

_LOW = -60
_HIGH = 4
_PER_UNIT = 16
_TERMS = 6
_PIECES = (_HIGH - _LOW) * _PER_UNIT
_TOLERANCE = 1e-9


def _sinh(y: Array) -> Array:
    change = expm1(-2 * jnp.abs(y))
    return jnp.where(y < 0, change, -change) * jnp.exp(jnp.abs(y)) / 2


LINKS: dict[str, Callable[[Array], Array]] = {
    "sinh": _sinh,
    "exp": jnp.exp,
    "logistic": lambda y: 1 / (1 + jnp.exp(-y)),
}


def tabulate(transformed: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
    """Coefficients for a function of c = −ln F, or None if they miss it between the nodes."""
    nodes = (1 + np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)) / 2
    trials = np.array([0.0, 0.5, 1.0])
    z = _LOW + (np.arange(_PIECES) + np.r_[nodes, trials][:, None]) / _PER_UNIT
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        fitted, exact = np.split(transformed(np.exp(z)), [_TERMS])
        table = np.linalg.solve(np.vander(nodes, increasing=True), fitted)
        error = np.abs(np.vander(trials, _TERMS, increasing=True) @ table - exact)
    if not np.all(error <= _TOLERANCE):
        return None
    table[1:, 0] = 0  # The first piece is its chord, which carries on beyond the table.
    table[1, 0] = exact[2, 0] - exact[0, 0]
    return table


def interpolate(table: Array, c: Array) -> Array:
    """The tabulated function at c."""
    z = log(c) * _PER_UNIT
    z = jnp.where(z < _HIGH * _PER_UNIT, z, _HIGH * _PER_UNIT)
    piece = jnp.clip(jnp.floor(z).astype(jnp.int32) - _LOW * _PER_UNIT, 0, _PIECES - 1)
    within = z - (piece + _LOW * _PER_UNIT).astype(z.dtype)
    total = jnp.zeros_like(z)
    for power in reversed(range(_TERMS)):
        total = total * within + jnp.take(table[power], piece, mode="clip")
    return total
