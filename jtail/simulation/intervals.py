"""The usual 95% interval of a declared estimator at every level: γ̂ ± 1.96 σ(γ̂)/√k.

The delta method is too dear to repeat for each run and level, so σ is tabulated over γ.
"""

import warnings
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.contract.properties import estimates_gamma, with_true_second_order
from jtail.data.grid import compute_on_grid
from jtail.evaluation.estimator import Estimator
from jtail.numerics.reductions import Sums, over_runs
from jtail.numerics.types import Numbers
from jtail.theory import audit

_Z = NormalDist().inv_cdf(0.975)

# The nodes are even in asinh(γ/unit). They include 0, lie 0.8% apart far from it, and reach ±20.
_UNIT = 0.02
_STEP = 1 / 128
_NODES_ON_A_SIDE = 973
_GAMMAS = _UNIT * np.sinh(_STEP * np.arange(-_NODES_ON_A_SIDE, _NODES_ON_A_SIDE + 1))
_POINTS_IN_A_CALL = 128


def _tabulated(estimator: Estimator, gammas: np.ndarray, rho: Numbers, k: Numbers) -> np.ndarray:
    """Tabulate σ over some values of γ, as (*grid, len(gammas))."""
    by_gamma = gammas.reshape(-1, *[1] * len(estimator.shape))
    table = compute_on_grid(
        audit.standard_deviation, estimator, by_gamma, rho, k, width=_POINTS_IN_A_CALL
    )
    return np.moveaxis(table, 0, -1)


def table_for(name: str, estimator: Estimator, is_censored: bool) -> np.ndarray | None:
    """σ at each node, for each point of the grid. If that cannot give its interval, it warns."""
    reason = None
    if is_censored:
        reason = "the data are censored"
    elif not estimates_gamma(estimator):
        reason = "it does not estimate gamma"
    else:
        plain = with_true_second_order(estimator)
        table = _tabulated(plain, _GAMMAS, -1.0, 1000.0)
        elsewhere = _tabulated(plain, _GAMMAS[::32], -0.5, 100.0)
        is_finite = np.isfinite(table[..., ::32] + elsewhere)
        if np.allclose(table[..., ::32][is_finite], elsewhere[is_finite], rtol=1e-3, atol=1e-6):
            return table
        reason = "its variance depends on rho or on k, and not on gamma alone"
    warnings.warn(
        f"{name!r} gets no coverage or width, since {reason}. Score a procedure that calls "
        "jtail.fit at the level that you want",
        stacklevel=5,
    )
    return None


def _interpolated(table: Array, gamma: Array) -> Array:
    place = jnp.arcsinh(gamma / _UNIT) / _STEP + _NODES_ON_A_SIDE
    below = jnp.floor(place).astype(jnp.int32).clip(0, len(table) - 2)
    nodes = jnp.asarray(_GAMMAS, gamma.dtype)
    share = (gamma - nodes[below]) / (nodes[below + 1] - nodes[below])
    # Beyond the table, σ goes on along its last slope. Next to an infinite σ it is infinite.
    linear = table[below] + share * (table[below + 1] - table[below])
    return jnp.where(jnp.isinf(table[below] + table[below + 1]), jnp.inf, linear)


def interval_sums(estimates: Array, k: Array, target: Array, table: Array) -> Sums:
    """Sum the intervals of estimates (*grid, levels, runs) over the runs: (*grid, levels, 2).

    The first is of whether the interval covers, and the second of its width. An estimate with no
    interval counts as a miss.
    """
    interpolate = _interpolated
    for _ in range(target.ndim):
        interpolate = jax.vmap(interpolate)
    half_width = _Z * interpolate(table, estimates) / jnp.sqrt(k[:, None].astype(target.dtype))
    covers = jnp.abs(estimates - target[..., None, None]) <= half_width
    figures = jnp.stack([covers.astype(estimates.dtype), 2 * half_width], axis=-2)
    figures = jnp.where(jnp.isfinite(estimates)[..., None, :], figures, jnp.nan)
    return over_runs(figures, jnp.zeros((), estimates.dtype))
