"""Quick quantiles of sums of exponentials, and of the ratios of such sums.

The logarithm of either quantile is nearly a straight line in x = ±(√(1 + |t|) − 1), where t is
the logit of the probability. Short polynomials in x are fitted to SciPy's exact values, once for
each law, and are good to 1e-9.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.numerics.types import AnyArray

_PER_UNIT = 5
_PIECES_ON_A_SIDE = 30  # out to x = 6, a probability of 1e-21
PIECES = 2 * _PIECES_ON_A_SIDE
_TERMS = 7
_NODES = (1 + np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)) / 2  # Chebyshev's, on (0, 1)


def _tail_probabilities() -> np.ndarray:
    """(terms, pieces): the smaller of u and 1 − u at each node of the lower side."""
    x = (np.arange(-_PIECES_ON_A_SIDE, 0) + _NODES[:, None]) / _PER_UNIT
    return 1 / (1 + np.exp((1 - x) ** 2 - 1))


def _fitted(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Coefficients, from the values below and above which the `_tail_probabilities` lie."""
    values = np.concatenate([lower, upper[::-1, ::-1]], axis=1)
    return np.linalg.solve(np.vander(_NODES, increasing=True), values)


@functools.lru_cache(maxsize=1024)
def log_sum_table(count: int) -> np.ndarray:
    """Tabulate the quantiles of ln(S/count), where S is the sum of so many exponentials."""
    from scipy.special import gammainccinv, gammaincinv

    tail = _tail_probabilities()
    lower = gammaincinv(count, tail)
    upper = gammainccinv(count, tail)
    return _fitted(np.log(lower / count), np.log(upper / count))


@functools.lru_cache(maxsize=1024)
def log_odds_table(first: int, second: int) -> np.ndarray:
    """Tabulate those of ln(S₁/S₂), for two such sums. S₁/(S₁ + S₂) is a beta variable."""
    from scipy.special import betaincinv, logit

    tail = _tail_probabilities()
    lower = logit(betaincinv(first, second, tail))
    upper = -logit(betaincinv(second, first, tail))
    return _fitted(lower, upper)


def look_up(tables: AnyArray, logits: Array) -> Array:
    """Each row's quantiles. `tables` is (terms, rows, pieces), and `logits` is (rows, runs)."""
    size = jnp.abs(logits)
    x = logits / (jnp.sqrt(1 + size) + 1) * _PER_UNIT
    piece = jnp.floor(x)
    within = x - piece
    index = (piece.astype(jnp.int32) + _PIECES_ON_A_SIDE).clip(0, PIECES - 1)
    index += PIECES * jnp.arange(len(logits), dtype=jnp.int32)[:, None]
    total = jnp.zeros_like(x)
    for coefficients in jnp.asarray(tables).reshape(_TERMS, -1)[::-1]:
        total = total * within + coefficients.at[index].get(mode="promise_in_bounds")
    return total
