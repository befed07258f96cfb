"""An estimator's asymptotics at each sample's own estimates, and the level that they imply."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jtail.contract.estimator import Estimator, excess_scale
from jtail.contract.paths import SampleSource
from jtail.contract.survey import needs
from jtail.contract.tail import Formula, Tail
from jtail.data.per_sample import SecondOrder, is_per_sample
from jtail.data.sample import Sample
from jtail.estimators.second_order import hill_pilot, optimal_level, second_order
from jtail.theory import delta
from jtail.theory.asymptotics import is_unbiased


def _with_true_second_order(estimator: Estimator) -> Estimator:
    return jax.tree.map(
        lambda node: None if is_per_sample(node) else node, estimator, is_leaf=is_per_sample
    )


def expansion(estimator: Estimator, gamma: Array, rho: Array, heavy: bool) -> delta.Expansion:
    """The expansion for each sample, taking any second-order values given to be right."""
    estimator = _with_true_second_order(estimator)
    found = jax.vmap(lambda g, r: delta.expand(estimator, delta.limit_law(g, r, heavy=heavy)))(
        gamma, rho
    )
    if needs(estimator).median:
        return found._replace(variance=jnp.full_like(gamma, jnp.nan))
    return found


def scale_covariance(estimator: Estimator, gamma: Array, rho: Array) -> Array:
    """The covariances of the logarithm of its excesses' scale: with γ, and with itself."""
    estimator = _with_true_second_order(estimator)
    both: list[Formula] = [estimator, lambda tail: jnp.log(excess_scale(estimator, tail))]

    def at(gamma: Array, rho: Array) -> Array:
        law = delta.limit_law(gamma, rho, heavy=False)
        return delta.jointly(both, jnp.zeros(2, gamma.dtype), law).variance[1]

    return jax.vmap(at, out_axes=1)(gamma, rho)


def pilot_expansion(sample: Sample, estimator: Estimator) -> tuple[SecondOrder, Array, Any]:
    """The estimated second order, a pilot γ, and the expansion there."""
    given = second_order.on_sample(sample)
    gamma = hill_pilot(Tail(SampleSource(sample), sample.dtype), given)
    return given, gamma, expansion(estimator, gamma, given.rho, heavy=True)


def amse_level(sample: Sample, estimator: Estimator, *_: object) -> Array:
    """Hall's plug-in. With b = 0 no level is optimal at this order, and Hill's is taken."""
    (rho, beta), gamma, (_, variance, bias) = pilot_expansion(sample, estimator)
    unbiased = is_unbiased(bias)
    ratio = jnp.where(unbiased, 1, variance / gamma**2)
    bias = jnp.where(unbiased, 1 / (1 - rho), bias)
    level = optimal_level(ratio, bias * beta, rho, sample.positives.astype(sample.dtype))
    return jnp.where(jnp.isfinite(variance), level, jnp.nan)
