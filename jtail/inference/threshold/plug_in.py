"""The level that is optimal in theory, at each sample's own estimates (Hall 1982)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jtail.contract.properties import holds_for_any_gamma, with_true_second_order
from jtail.contract.tail import Tail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.estimators.classical import moment
from jtail.estimators.power_means import hill
from jtail.estimators.second_order import hill_pilot, second_order
from jtail.estimators.weighted_moments import generalized_pareto_pwm
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.paths import SampleSource
from jtail.evaluation.sources import estimate
from jtail.numerics.elementary import box_cox
from jtail.numerics.sorting import rows
from jtail.numerics.types import BySample, Real, Scalar
from jtail.theory import audit
from jtail.theory.error import error_on, hills_error, is_unbiased
from jtail.theory.law import limit_law

_PILOT_POWER = 2 / 3
_FEWEST_FOR_A_LIGHT_TAIL = 10
"""Its fit has a scale to estimate, besides γ."""


class Pilot(NamedTuple):
    """First estimates of what the optimal level depends on."""

    gamma: BySample
    rho: BySample
    beta: BySample
    offset: BySample
    """How far the origin lies from the tail's own, over the tail's scale."""


def heavy_pilot(sample: EmpiricalTail) -> Pilot:
    """The pilot for γ > 0: the usual ρ and β₂, and Hill's estimate at its own optimal level."""
    given = second_order.on_sample(sample)
    gamma = hill_pilot(Tail(SampleSource(sample), sample.dtype), given)
    return Pilot(gamma, given.rho, given.beta, jnp.zeros_like(gamma))


def _light_pilot(sample: EmpiricalTail) -> Pilot:
    """The pilot for γ ≤ 0, with ρ taken as −1. Of β₂ it gives only the size."""
    n = sample.held_positives.astype(sample.dtype)
    k = jnp.floor(jnp.stack([n / 8, n / 2, n**_PILOT_POWER])).clip(2)
    eighth, half, pilot_level = k
    gamma = estimate(moment, sample, pilot_level[None])[0]
    light = jnp.minimum(gamma, 0)

    # The drift of a shift-invariant estimator gives β₂. Its variance is added, so β₂ is never 0.
    at_eighth, at_half = estimate(generalized_pareto_pwm, sample, k[:2])
    drift_for_unit_beta = (1 - light) / (3 - light) * (half - eighth) / n
    beta = jnp.sqrt((at_half - at_eighth) ** 2 + 1 / eighth) / drift_for_unit_beta

    # The moment estimator's scale over the threshold (de Haan and Ferreira 2006, section 4.2).
    relative_scale = estimate(hill, sample, pilot_level[None])[0] * (1 - light)
    log_period = jnp.log(n / pilot_level)
    offset = jnp.exp(light * log_period) / relative_scale - box_cox(light, log_period)
    return Pilot(gamma, -jnp.ones_like(gamma), beta, offset)


def _offset_of_port(sample: EmpiricalTail, q: Real, gamma: BySample) -> BySample:
    """The quantile that `port` subtracts, over the tail's scale."""
    n = sample.positives.astype(sample.dtype)
    k = jnp.floor(n**_PILOT_POWER)
    above = jnp.floor((1 - q) * (sample.size - 1))
    origin, threshold = rows(sample.values, jnp.stack([above, k]).astype(jnp.int32))
    return origin / threshold * (n / k) ** gamma


def _pilot(sample: EmpiricalTail, estimator: Estimator) -> Pilot:
    heavy = heavy_pilot(sample)
    if requirements(estimator).shifts and "q" in estimator.params:
        heavy = heavy._replace(offset=_offset_of_port(sample, estimator.params["q"], heavy.gamma))
    if not holds_for_any_gamma(estimator):
        return heavy
    light = _light_pilot(sample)
    return jax.tree.map(partial(jnp.where, light.gamma > 0), heavy, light)


def _optimal_level(estimator: Estimator, pilot: Pilot, n: Scalar) -> Scalar:
    for_any_gamma = holds_for_any_gamma(estimator)
    law = limit_law(pilot.gamma, pilot.rho, heavy=not for_any_gamma)
    error = error_on(law, estimator, audit.expand(estimator, law), pilot.offset)
    error = error._replace(beta=pilot.beta)  # It may be NaN, and the expansion does not need it.

    # With no bias, no level is optimal at this order, and Hill's is taken.
    hills = hills_error(pilot.gamma, pilot.rho, pilot.beta)
    has_no_bias = is_unbiased(error.bias) & (error.origin_bias == 0) & jnp.isfinite(error.variance)
    level = jax.tree.map(partial(jnp.where, has_no_bias), hills, error).optimal_k(n)
    if not for_any_gamma:
        return level

    # On a steeply bounded tail the likelihood has no normal limit, though it estimates well.
    for_light_tail = jnp.where(jnp.isfinite(error.variance), level, n**_PILOT_POWER)
    return jnp.where(pilot.gamma > 0, level, jnp.maximum(for_light_tail, _FEWEST_FOR_A_LIGHT_TAIL))


def amse_level(sample: EmpiricalTail, estimator: Estimator, _: object) -> BySample:
    """The level at which the estimated AMSE is least."""
    level = jax.vmap(partial(_optimal_level, with_true_second_order(estimator)))
    return level(_pilot(sample, estimator), sample.positives.astype(sample.dtype))
