"""An estimator's asymptotic covariances, at each sample's own estimates."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jtail.backend.types import BySample, Scalar
from jtail.contract.properties import has_excess_scale, is_built_in, with_true_second_order
from jtail.contract.tail import Tail
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, excess_scale
from jtail.theory import audit, delta
from jtail.theory.delta import Expansion
from jtail.theory.law import limit_law
from jtail.theory.limit import NoLimit


class Covariances(NamedTuple):
    """k times those of the estimate of γ and, if it has one, of the logarithm of its scale."""

    of_gamma: BySample
    cross: BySample | None = None
    of_log_scale: BySample | None = None


def covariances(estimator: Estimator, gamma: BySample, rho: BySample, k: BySample) -> Covariances:
    """By the delta method. Any second-order values given are taken to be right."""
    return jax.vmap(partial(_of_one_sample, with_true_second_order(estimator)))(gamma, rho, k)


def _of_one_sample(estimator: Estimator, gamma: Scalar, rho: Scalar, k: Scalar) -> Covariances:
    law = limit_law(gamma, rho, k=k, heavy=False).but(a=None)
    if not has_excess_scale(estimator):
        return Covariances(audit.examine(estimator, law)[0].variance)

    def gamma_and_log_scale(tail: Tail) -> Array:
        gamma = estimator.on(tail)
        return jnp.stack([gamma, jnp.log(excess_scale(estimator, tail, gamma))])

    # The package's own formulas are known to be smooth, so they need no audit.
    is_smooth = is_built_in(estimator) and not requirements(estimator).median
    smoothed = law if is_smooth else law.but(spread=delta.spreads(gamma.dtype)[0])
    try:
        limits, matrix, biases = delta.jointly([gamma_and_log_scale], law.zero[None], smoothed)
    except NoLimit:
        return Covariances(*jnp.full(3, jnp.nan, gamma.dtype))
    if is_smooth:
        expansion = Expansion(limits[0], matrix[0, 0], biases[0])
        expansion = delta.about_the_target(estimator, law, expansion)
    else:
        expansion = audit.examine(estimator, law)[0]
    return Covariances(expansion.variance, cross=matrix[1, 0], of_log_scale=matrix[1, 1])
