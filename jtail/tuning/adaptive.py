"""Estimators whose free parameters suit each sample."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jtail.contract.properties import (
    estimates_gamma,
    free_parameters,
    layer_of_gamma,
    layers_of,
    whole_parameters,
    with_true_second_order,
)
from jtail.contract.tail import SecondOrderGiven, Tail, for_each_sample
from jtail.estimators.reduced_bias import CHECKS, resolve
from jtail.estimators.second_order import hill_pilot
from jtail.evaluation.estimator import Estimator, choosing_by, require_estimator
from jtail.evaluation.estimator import estimator as declare
from jtail.theory.law import limit_law
from jtail.tuning.first_order import best_parameters
from jtail.tuning.problem import make_problem


def _best(estimator: Estimator, gamma: Array, rho: Array) -> dict[str, Array]:
    # To first order, the estimator of γ decides the error of a far quantile too.
    problem = make_problem(with_true_second_order(layer_of_gamma(estimator)))
    problem = jax.tree.map(lambda leaf: jnp.asarray(leaf, gamma.dtype), problem)
    # Where a pilot is undefined, search at harmless values, so that the others' gradients survive.
    is_defined = (gamma > 0) & (rho < 0) & jnp.isfinite(gamma + rho)
    law = limit_law(jnp.where(is_defined, gamma, 1), jnp.where(is_defined, rho, -1))
    best = best_parameters(problem, law, None, implicit=True)
    x = jnp.where(is_defined & jnp.isfinite(best.value), best.x, jnp.nan)
    return dict(zip(problem.names, x, strict=True))


def _chosen(
    tail: Tail, *, estimator: Estimator, second_order: SecondOrderGiven | None = None
) -> Estimator:
    given = resolve(tail, second_order)
    gamma = hill_pilot(tail, given)
    rho = jnp.asarray(given.rho, gamma.dtype)
    return estimator.bind(**for_each_sample(tail, partial(_best, estimator), gamma, rho))


@choosing_by(_chosen)
@declare(target=None, checks=CHECKS, censoring="none")
def _adaptive(
    tail: Tail, *, estimator: Estimator, second_order: SecondOrderGiven | None = None
) -> Array:
    return _chosen(tail, estimator=estimator, second_order=second_order).on(tail)


def adaptive(estimator: Estimator, *, second_order: SecondOrderGiven | None = None) -> Estimator:
    """An estimator whose free parameters are AMSE-optimal for each sample. For γ > 0.

    They minimise the AMSE at its optimal level, as `optimize_amse` does, at the sample's own ρ̂ and
    pilot γ̂. The pilot is Hill's estimate at its own estimated optimal level. For H_p this gives
    p = φ(ρ̂)/γ̂, where φ = 1 − ρ/2 − √(ρ² − 4ρ + 2)/2 (Gomes and Caeiro 2014, equation 11).

    Parameters
    ----------
    estimator
        Any estimator with free parameters. Values that are bound already are the search's start.
    second_order
        As for `corrected_hill`.

    Examples
    --------
    >>> optimal = jtail.adaptive(jtail.mean_of_order_p)
    >>> print(optimal(models.Frechet(0.5).sample(5000, seed=0), k=500).round(1))
    0.5
    """
    require_estimator(estimator, complete=False)
    if not any(map(estimates_gamma, layers_of(estimator))):
        raise ValueError(
            f"adaptive needs an estimator of gamma, or one built on it; got {estimator}"
        )
    if whole := sorted(whole_parameters(estimator) & set(free_parameters(estimator))):
        raise ValueError(
            f"adaptive chooses single numbers, but {whole[0]} is taken whole; declare it fixed=, "
            "or find it once with optimize_amse or tune"
        )
    make_problem(layer_of_gamma(estimator))
    started = require_estimator(estimator.bind(**free_parameters(estimator)))
    return _adaptive.bind(estimator=started, second_order=second_order)
