"""The posterior of one sample's γ and quantiles. It sees only the bins."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.inference.model_averaging.belief import Belief, belief
from jtail.inference.model_averaging.binned_slopes import BINS, BinnedSlopes
from jtail.inference.model_averaging.kalman import ByLaw, Normal, kalman_smoother
from jtail.inference.model_averaging.likelihood import Expected, LawFits, expected_between, fit_laws
from jtail.inference.model_averaging.mixtures import SplitNormal, by_moments
from jtail.inference.model_averaging.prior import Catalogue
from jtail.numerics.elementary import log
from jtail.numerics.portable import softmax
from jtail.numerics.running import cumsum

BEYOND = np.array([0.5, 1, 1.5, 2, 2.6, 3.3, 4.2, 5.5, 7, 9, 12, 16, 22, 30])
"""How far past the log period of the largest value the tail is worked out."""

_NO_RISE = 1e-15


class Posterior(NamedTuple):
    belief: Belief
    log_period: Array
    """Of the bins' edges from the body up, and of the points `BEYOND`."""
    log_rise: SplitNormal
    """At each, the logarithm of the rise ln(x/threshold)."""


def _log_index(fits: LawFits, expected: Expected) -> Normal:
    """Under each law, in every bin: smoothed within the data, and forecast beyond them."""
    top = fits.intercept
    filtered = jax.tree.map(lambda walk, last: walk.at[-1].set(last), fits.walk, top)
    smoothed = kalman_smoother(filtered, fits.steps)
    still_to_walk = (expected.walk_variance[BINS:] - expected.walk_variance[BINS - 1]).clip(0)
    walk = jnp.vstack([smoothed.mean, jnp.broadcast_to(top.mean, still_to_walk.shape)])
    return Normal(
        mean=expected.log_index + fits.bend_size * expected.bend + walk,
        variance=jnp.vstack([smoothed.variance, top.variance + still_to_walk]),
    )


def _log_rise(log_index: Normal, widths: Array, weights: ByLaw, correlation: ByLaw) -> SplitNormal:
    """ln x is the integral of the local index. The bins below the threshold have no width."""
    gains = jnp.exp(log_index.mean) * widths[:, None]
    rise = cumsum(gains) + _NO_RISE
    # The delta method, with the bins' errors as if they moved together, and then scaled down.
    variance = correlation * (cumsum(gains * jnp.sqrt(log_index.variance)) / rise) ** 2
    at_upper_edges = by_moments(weights, Normal(log(rise), variance))
    at_edges = jax.tree.map(lambda a: jnp.append(a[0], a), at_upper_edges)
    return at_edges._replace(centre=at_edges.centre.at[0].set(math.log(_NO_RISE)))


def posterior(bins: BinnedSlopes, catalogue: Catalogue, in_tail: Array) -> Posterior:
    """Weigh the laws on one sample. `in_tail` marks the bins above the threshold."""
    end = bins.log_period[-1]
    edges = jnp.append(bins.log_period, end + BEYOND.astype(end.dtype))
    expected = expected_between(catalogue.laws, edges)
    fits = fit_laws(bins, catalogue, jax.tree.map(lambda a: a[:BINS], expected))

    widths = jnp.diff(edges) * jnp.append(in_tail, jnp.ones(len(BEYOND), bool))
    weights = softmax(fits.log_weights)
    log_rise = _log_rise(_log_index(fits, expected), widths, weights, catalogue.laws.correlation)

    # γ is the limit of the local index, so the fading steps still to come are part of its error.
    variance = fits.intercept.variance + expected.body_variance[BINS - 1]
    limit = Normal(fits.intercept.mean, variance)
    return Posterior(belief(catalogue, fits.log_weights, limit, end), edges, log_rise)
