"""What the posterior says of γ."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jtail.backend.elementary import log
from jtail.backend.normal import normal_cdf
from jtail.backend.portable import softmax
from jtail.backend.types import Float, Real, Scalar
from jtail.inference.model_averaging.kalman import ByLaw, Normal
from jtail.inference.model_averaging.likelihood import counts_as_heavy, own_log_index
from jtail.inference.model_averaging.mixtures import SplitNormal, by_moments, by_quantiles
from jtail.inference.model_averaging.prior import Catalogue

_CLEAR_END = 2.5  # in log period: an ending shows in about a dozen values
_SD_IF_SHIFTED = 0.3


class Belief(NamedTuple):
    """γ is positive, zero or negative, with a spread within each sign."""

    heavy: Array
    bounded: Array
    """The probabilities of γ > 0 and of γ < 0."""
    log_gamma: SplitNormal
    """Given γ > 0."""
    log_minus_gamma: SplitNormal
    """Given γ < 0."""

    @property
    def gamma(self) -> Array:
        """The estimate given the sign that is more likely than not, and 0 if neither is."""
        if_not_heavy = jnp.where(self.bounded > 0.5, -jnp.exp(self.log_minus_gamma.centre), 0)
        return jnp.where(self.heavy > 0.5, jnp.exp(self.log_gamma.centre), if_not_heavy)

    def interval(self, z: Scalar) -> Float[Array, "2"]:
        """The central interval over all three signs, stretched to hold the estimate."""
        below = normal_cdf(jnp.stack([-z, z]))
        among_positive = 1 - (1 - below) / jnp.maximum(self.heavy, 1e-6)
        among_negative = 1 - below / jnp.maximum(self.bounded, 1e-6)
        positive = jnp.exp(self.log_gamma.quantile(among_positive))
        negative = -jnp.exp(self.log_minus_gamma.quantile(among_negative))
        not_positive = jnp.where(below < self.bounded, negative, 0)
        low, high = jnp.where(below > 1 - self.heavy, positive, not_positive)
        return jnp.stack([jnp.minimum(low, self.gamma), jnp.maximum(high, self.gamma)])


def _log_gamma(catalogue: Catalogue, intercept: Normal, end: Scalar) -> Normal:
    """Under each law, were it heavy."""
    laws = catalogue.laws
    # Where a shift still holds the index down, γ shows in its slope and not in its intercept.
    index_over_gamma = jnp.exp(jnp.minimum(own_log_index(laws, end[None])[0] - log(laws.gamma), 0))
    share = jnp.where(jnp.isinf(catalogue.intercept_sd), 1, jnp.minimum(2 * index_over_gamma, 1))
    return Normal(
        mean=log(laws.gamma) + share * intercept.mean,
        variance=share**2 * intercept.variance + ((1 - share) * _SD_IF_SHIFTED) ** 2,
    )


def belief(catalogue: Catalogue, log_weights: ByLaw, intercept: Normal, end: Scalar) -> Belief:
    """From the walk at the log period where the data end."""
    laws = catalogue.laws
    is_heavy = counts_as_heavy(laws, end)
    is_bounded = (laws.heavy_until + _CLEAR_END < end) & (laws.final_gamma < 0)

    def given(kind: Array, log_factor: Real = 0) -> ByLaw:
        return softmax(jnp.where(kind, log_weights + log_factor, -1e30))

    log_gamma = _log_gamma(catalogue, intercept, end)
    by_precision = given(is_heavy, -catalogue.precision_power * log(log_gamma.variance))
    rate = jnp.where(is_bounded, -laws.final_gamma, 1)
    log_minus_gamma = Normal(log(rate), 0.01 + (laws.random_walk_sd / (1 + rate)) ** 2)
    weights = softmax(log_weights)
    return Belief(
        heavy=jnp.minimum((weights * is_heavy).sum(), 1),
        bounded=(weights * is_bounded).sum(),
        log_gamma=by_quantiles(given(is_heavy), log_gamma, (by_precision * log_gamma.mean).sum()),
        log_minus_gamma=by_moments(given(is_bounded), log_minus_gamma),
    )
