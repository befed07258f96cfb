"""What the posterior says of γ. Every answer moves continuously with the data."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail.inference.model_averaging.kalman import ByLaw, Normal
from jtail.inference.model_averaging.likelihood import counts_as_heavy, ends_within
from jtail.inference.model_averaging.mixtures import SplitNormal, by_moments, by_quantiles
from jtail.inference.model_averaging.prior import Catalogue
from jtail.numerics.elementary import normal_cdf
from jtail.numerics.portable import log, namespace, softmax
from jtail.numerics.types import Float, Real, Scalar

HEAVY_RAMP = 0.06, 0.6
BOUNDED_RAMP = 0.95, 0.99
"""The probabilities from which, and up to which, γ moves from 0 to that kind's own estimate."""
_VETO_RAMP = 0.5, 0.75
"""Over these probabilities of a bounded tail, a positive γ fades to 0."""
_INTERVAL_RAMP = 4.0
"""An end of the interval moves likewise, between odds this many times below and above its own."""


def _log_odds(probability: Real) -> Array:
    xp = namespace(probability)
    within = xp.clip(probability, 1e-6, 1 - 1e-6)
    return xp.log(within / (1 - within))


def _ramp(probability: Real, start: float, end: float) -> Array:
    """From 0 to 1 between two probabilities, evenly in the log odds."""
    at_start = float(_log_odds(start))
    share = (_log_odds(probability) - at_start) / (float(_log_odds(end)) - at_start)
    return share.clip(0, 1)


class Belief(NamedTuple):
    """γ is positive, zero or negative, with a spread within each sign."""

    heavy: Array
    bounded: Array
    """The probabilities of γ > 0 and of γ < 0."""
    cut: Array
    """That of a power law which tapers or ends within the data. It is a part of `heavy`."""
    truncated: Array
    """That of one which ends. It is a part of `cut`."""
    log_gamma: SplitNormal
    """Given γ > 0."""
    log_minus_gamma: SplitNormal
    """Given γ < 0."""

    @property
    def gamma(self) -> Array:
        """To miss a heavy tail costs far more than to suspect one, so a small chance counts."""
        xp = namespace(self)
        positive = _ramp(self.heavy, *HEAVY_RAMP) * xp.exp(self.log_gamma.centre)
        positive *= 1 - _ramp(self.bounded, *_VETO_RAMP)
        negative = _ramp(self.bounded, *BOUNDED_RAMP) * xp.exp(self.log_minus_gamma.centre)
        return positive - negative

    @property
    def is_truncated(self) -> Array:
        """Whether a power law is nearly certain to end."""
        return self.truncated > BOUNDED_RAMP[1]

    def interval(self, z: Scalar) -> Float[Array, "2"]:
        """Nearly the central interval over all three signs, stretched to hold the estimate.

        An exact end would jump across the gap next to γ = 0, where no law of the catalogue lies.
        """
        xp = namespace(self, z)
        outside = normal_cdf(-z)

        def reaches(probability: Array) -> Array:
            excess = _log_odds(probability) - _log_odds(outside)
            return (0.5 + excess / (2 * math.log(_INTERVAL_RAMP))).clip(0, 1)

        def size_range(probability: Array, log_size: SplitNormal) -> tuple[Array, Array]:
            """What one sign adds to the end nearer the other sign, and to the end further off."""
            least = xp.exp(log_size.quantile(outside))
            beyond = xp.minimum(outside / xp.maximum(probability, 1e-6), 0.5)
            most = xp.exp(log_size.quantile(1 - beyond))
            return (1 - reaches(1 - probability)) * least, reaches(probability) * most

        least_positive, most_positive = size_range(self.heavy, self.log_gamma)
        least_negative, most_negative = size_range(self.bounded, self.log_minus_gamma)
        low = least_positive - most_negative
        high = most_positive - least_negative
        return xp.stack([xp.minimum(low, self.gamma), xp.maximum(high, self.gamma)])


def belief(catalogue: Catalogue, log_weights: ByLaw, intercept: Normal, end: Scalar) -> Belief:
    """From the walk at the log period where the data end."""
    laws = catalogue.laws
    is_heavy = counts_as_heavy(laws, end)
    is_cut = is_heavy & ends_within(laws, end)
    is_bounded = ~is_heavy & (laws.final_gamma < 0)

    def given(kind: Array, log_factor: Real = 0) -> ByLaw:
        return softmax(jnp.where(kind, log_weights + log_factor, -1e30))

    # An intercept raises x to a power, which multiplies a positive γ and leaves a negative one.
    log_gamma = Normal(log(laws.gamma) + intercept.mean, intercept.variance)
    by_precision = given(is_heavy, -catalogue.precision_power * log(log_gamma.variance))
    rate = jnp.where(is_bounded, -laws.final_gamma, 1)
    log_minus_gamma = Normal(log(rate), 0.01 + (laws.random_walk_sd / (1 + rate)) ** 2)

    weights = softmax(log_weights)
    return Belief(
        heavy=jnp.minimum((weights * is_heavy).sum(), 1),
        bounded=(weights * is_bounded).sum(),
        cut=(weights * is_cut).sum(),
        truncated=(weights * (is_cut & (laws.final_gamma < 0))).sum(),
        log_gamma=by_quantiles(given(is_heavy), log_gamma, (by_precision * log_gamma.mean).sum()),
        log_minus_gamma=by_moments(given(is_bounded), log_minus_gamma),
    )
