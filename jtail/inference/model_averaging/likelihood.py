"""How well each law of the catalogue fits one sample's bins.

Under a law, the logarithm of the local index is the law's own, plus an intercept, a smooth bend
and a random walk in the log period. Bins run down the first axis, and laws along the last.
NumPy runs this as well as JAX does.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jtail.inference.model_averaging.binned_slopes import BinnedSlopes
from jtail.inference.model_averaging.families import LOG_PERIODS
from jtail.inference.model_averaging.kalman import ByBinAndLaw, ByLaw, Normal, kalman_filter
from jtail.inference.model_averaging.prior import Catalogue, Laws
from jtail.numerics.portable import log, namespace, softmax
from jtail.numerics.types import Scalar

_WIDE_INTERCEPT_SD = 1.5
_WIDE_INTERCEPT_CHANCE = 0.1
_TOP_FEW = 2.0  # in log period: about the four largest values

_SHORTEST_POWER_LAW = 2.5  # in log period: it reaches into the top twelfth of the values


def own_log_index(laws: Laws, t: Array) -> ByBinAndLaw:
    """Each law's own, at some log periods, by linear interpolation in ln t."""
    xp = namespace(t)
    place = log(t / float(LOG_PERIODS[0])) * (1 / math.log(LOG_PERIODS[1] / LOG_PERIODS[0]))
    place = place.clip(0, len(LOG_PERIODS) - 1.001)
    below = place.astype(np.int32)
    lower = xp.take(laws.log_index, below, axis=0, mode="clip")
    upper = xp.take(laws.log_index, below + 1, axis=0, mode="clip")
    return lower + (place - below)[:, None] * (upper - lower)


def _faded(laws: Laws, rate: ByLaw, t: Array) -> ByBinAndLaw:
    """e^{−rate·t}, made to reach 0 at the splice."""
    xp = namespace(t)
    return xp.exp(-rate * xp.minimum(t[:, None], laws.splice)) - xp.exp(-rate * laws.splice)


class Expected(NamedTuple):
    """What each law expects at the middles of some bins, before the data."""

    log_period: Array
    log_index: ByBinAndLaw
    bend: ByBinAndLaw
    """The bend, were its standard normal size 1."""
    body_variance: ByBinAndLaw
    """Of those of the walk's fading steps that are still to come."""
    walk_variance: ByBinAndLaw
    """Of the walk so far, up to a constant."""


def expected_between(laws: Laws, edges: Array) -> Expected:
    """For the bins that have these log periods as their edges."""
    t = (edges[1:] + edges[:-1]) / 2
    body_variance = laws.body_sd**2 * _faded(laws, 2 * laws.fading, t)
    return Expected(
        log_period=t,
        log_index=own_log_index(laws, t),
        bend=laws.bend_sd * _faded(laws, laws.bend_fading, t),
        body_variance=body_variance,
        walk_variance=laws.random_walk_sd**2 * t[:, None] - body_variance,
    )


class LawFits(NamedTuple):
    """Each law, fitted to the bins."""

    log_weights: ByLaw
    """Its posterior probability, up to a factor."""
    bend_size: ByLaw
    walk: Normal
    """The walk after each bin, given the bins so far."""
    intercept: Normal
    """The walk in the top bin, given its own prior too."""
    steps: ByBinAndLaw
    """The variance of the walk's step into each bin."""


def _with_intercept_prior(seen: Normal, sd: Scalar) -> tuple[Normal, ByLaw]:
    """Update the intercept by its prior, and give the log likelihood of doing so.

    That prior is mostly narrow about 0, and in part so wide that no γ is out of reach.
    """
    xp = namespace(seen)
    is_flat = xp.isinf(sd)
    sds = xp.stack([xp.where(is_flat, 1, sd), xp.full_like(sd, _WIDE_INTERCEPT_SD)])[:, None]
    chances = np.array([[1 - _WIDE_INTERCEPT_CHANCE], [_WIDE_INTERCEPT_CHANCE]], seen.mean.dtype)

    # The conjugate update under each of the two normal priors.
    total = sds**2 + seen.variance
    shrinkage = sds**2 / total
    log_likelihoods = np.log(chances) - (seen.mean**2 / total + log(total)) / 2

    # The normal law with the moments of their mixture.
    weights = softmax(log_likelihoods, 0)
    mean = (weights * shrinkage * seen.mean).sum(0)
    variances = shrinkage * seen.variance + (shrinkage * seen.mean - mean) ** 2
    updated = Normal(
        mean=xp.where(is_flat, seen.mean, mean),
        variance=xp.where(is_flat, seen.variance, (weights * variances).sum(0)),
    )
    return updated, xp.where(is_flat, 0, xp.logaddexp(*log_likelihoods))


def fit_laws(bins: BinnedSlopes, catalogue: Catalogue, expected: Expected) -> LawFits:
    """Bayes' rule, with each law's likelihood from a Kalman filter."""
    xp = namespace(bins)
    laws = catalogue.laws
    # A splice that the data do not reach is no part of the model.
    jumped = laws.jump_sd**2 * (expected.log_period[:, None] > laws.splice)
    steps = xp.diff(expected.walk_variance + jumped, axis=0).clip(0)
    steps = xp.pad(steps, ((1, 0), (0, 0)))

    # Measuring from the data's own mean keeps the start diffuse, and lets x^c give exactly c·γ.
    centre = (bins.log_index / bins.variance).sum() / (1 / bins.variance).sum()
    residuals = xp.where(bins.filled, bins.log_index - centre, 0)[:, None] - expected.log_index
    filtered = kalman_filter(residuals, expected.bend, bins.variance[:, None], steps)

    # The filter is linear, so the bend's standard normal size is a regression afterwards.
    bend_precision = 1 + filtered.xx
    bend_size = filtered.xy / bend_precision
    walk = Normal(centre + filtered.of_data - bend_size * filtered.of_regressor, filtered.variance)
    top_variance = walk.variance[-1] + filtered.of_regressor[-1] ** 2 / bend_precision
    top = Normal(walk.mean[-1], top_variance)
    intercept, of_intercept = _with_intercept_prior(top, catalogue.intercept_sd)

    unexplained = filtered.yy - bend_size * filtered.xy
    deviance = unexplained + log(bend_precision) + filtered.log_determinant
    log_weights = laws.log_weight + catalogue.likelihood_power * (of_intercept - deviance / 2)
    return LawFits(log_weights, bend_size, walk, intercept, steps)


def ends_within(laws: Laws, end: Scalar) -> Array:
    """Which laws stop being power laws within data that end at this log period.

    An ending that touches only the top few values is as often chance, and so does not count.
    """
    return laws.heavy_until <= namespace(end).maximum(end - _TOP_FEW, 0)


def counts_as_heavy(laws: Laws, end: Scalar) -> Array:
    """Which laws are power laws as far as the data reach, or far enough before they are cut."""
    return ~ends_within(laws, end) | (laws.heavy_until > _SHORTEST_POWER_LAW)
