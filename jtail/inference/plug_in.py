"""An estimator's asymptotics at each sample's own estimates, and the level that they imply."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jtail.backend.elementary import box_cox
from jtail.backend.sorting import rows
from jtail.contract.tail import Tail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.per_sample import SecondOrder
from jtail.estimators.classical import moment
from jtail.estimators.power_means import hill
from jtail.estimators.second_order import hill_pilot, second_order
from jtail.estimators.weighted_moments import generalized_pareto_pwm
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import (
    Estimator,
    excess_scale,
    has_excess_scale,
    holds_for_any_gamma,
    is_built_in,
    with_true_second_order,
)
from jtail.evaluation.paths import SampleSource
from jtail.evaluation.sources import estimate
from jtail.theory import audit, delta
from jtail.theory.delta import Expansion
from jtail.theory.error import Error, is_unbiased
from jtail.theory.law import limit_law
from jtail.theory.limit import NoLimit

_PILOT_POWER = 2 / 3


def covariance(estimator: Estimator, gamma: Array, rho: Array, k: Array) -> Array:
    """For each sample: σ², and if the estimator has a scale, the covariances of its logarithm.

    Those are with γ and with itself. Any second-order values given are taken to be right.
    """
    estimator = with_true_second_order(estimator)

    def with_scale(tail: Tail) -> Array:
        gamma = estimator.on(tail)
        return jnp.stack([gamma, jnp.log(excess_scale(estimator, tail, gamma))])

    def at(gamma: Array, rho: Array, k: Array) -> Array:
        law = limit_law(gamma, rho, k=k, heavy=False).but(a=None)
        if not has_excess_scale(estimator):
            return audit.examine(estimator, law)[0].variance[None]
        trusted = is_built_in(estimator) and not requirements(estimator).median
        near = law if trusted else law.but(spread=delta.spreads(gamma.dtype)[0])
        try:
            limits, both, biases = delta.jointly([with_scale], law.zero[None], near)
        except NoLimit:
            return jnp.full(3, jnp.nan, gamma.dtype)
        found = delta.about_the_target(estimator, law, Expansion(limits[0], both[0, 0], biases[0]))
        return jnp.append(
            (found if trusted else audit.examine(estimator, law)[0]).variance, both[1]
        )

    return jax.vmap(at, out_axes=1)(gamma, rho, k)


def _heavy_pilot(sample: EmpiricalTail) -> tuple[SecondOrder, Array]:
    given = second_order.on_sample(sample)
    return given, hill_pilot(Tail(SampleSource(sample), sample.dtype), given)


def pilot_expansion(
    sample: EmpiricalTail, estimator: Estimator
) -> tuple[SecondOrder, delta.Expansion]:
    """The estimated second order, and the expansion there at a pilot γ > 0."""
    given, gamma = _heavy_pilot(sample)
    plain = with_true_second_order(estimator)
    return given, jax.vmap(lambda *tail: audit.examine(plain, limit_law(*tail))[0])(
        gamma, given.rho
    )


def _light_pilot(sample: EmpiricalTail) -> tuple[Array, Array, Array]:
    """Where γ ≤ 0, with ρ taken as −1: γ, the size of β₂, and the origin's offset."""
    n = sample.held_positives.astype(sample.dtype)
    k = jnp.floor(jnp.stack([n / 8, n / 2, n**_PILOT_POWER])).clip(2)
    near, far, _ = estimate(generalized_pareto_pwm, sample, k)
    gamma = estimate(moment, sample, k[2:])[0]
    # The drift of a shift-invariant estimator gives β₂, to which its doubt is added.
    light = jnp.minimum(gamma, 0)
    factor = (1 - light) / (3 - light) * (k[1] - k[0]) / n
    beta = jnp.sqrt((far - near) ** 2 + 1 / k[0]) / factor
    spread = estimate(hill, sample, k[2:])[0] * (1 - light)
    period = jnp.log(n / k[2])
    return gamma, beta, jnp.exp(light * period) / spread - box_cox(light, period)


def _shift(sample: EmpiricalTail, estimator: Estimator, gamma: Array) -> Array:
    """The quantile that `port` subtracts, over the tail's scale."""
    if not requirements(estimator).shifts or "q" not in estimator.params:
        return jnp.zeros_like(gamma)
    n = sample.positives.astype(sample.dtype)
    k = jnp.floor(n**_PILOT_POWER)
    above = jnp.floor((1 - estimator.params["q"]) * (sample.size - 1))
    origin, threshold = rows(sample.values, jnp.stack([above, k]).astype(jnp.int32))
    return origin / threshold * (n / k) ** gamma


def amse_level(sample: EmpiricalTail, estimator: Estimator, *_: object) -> Array:
    """Hall's plug-in. With b = 0 no level is optimal at this order, and Hill's is taken."""
    (rho, beta), gamma = _heavy_pilot(sample)
    offset, any_gamma = _shift(sample, estimator, gamma), holds_for_any_gamma(estimator)
    if any_gamma:
        light = _light_pilot(sample)
        both = (gamma, beta, offset, rho), (*light, -jnp.ones_like(rho))
        gamma, beta, offset, rho = (
            jnp.where(light[0] > 0, a, b) for a, b in zip(*both, strict=True)
        )
    estimator = with_true_second_order(estimator)

    def level(gamma: Array, rho: Array, beta: Array, offset: Array, n: Array) -> Array:
        law = limit_law(gamma, rho, heavy=not any_gamma)
        _, variance, bias = audit.examine(estimator, law)[0]
        error = Error(variance, bias, gamma, rho, beta)
        if any_gamma or requirements(estimator).shifts:
            error = error._replace(origin_bias=delta.origin_bias(estimator, law), offset=offset)
        hills = Error(gamma**2, 1 / (1 - rho), gamma, rho, beta)
        unbiased = is_unbiased(bias) & (error.origin_bias == 0) & jnp.isfinite(variance)
        return jax.tree.map(functools.partial(jnp.where, unbiased), hills, error).optimal_k(n)

    return jax.vmap(level)(gamma, rho, beta, offset, sample.positives.astype(sample.dtype))
