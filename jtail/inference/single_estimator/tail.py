"""The tail that one estimator fits at one level."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jtail.backend.types import BySample, CountBySample, Levels
from jtail.contract.declaration import arguments_of, declaration_of
from jtail.contract.tail import Tail
from jtail.contract.tail_models import GeneralizedParetoTail, ParetoTail, TailModel
from jtail.data.empirical.tail import EmpiricalTail
from jtail.estimators.reduced_bias import resolve
from jtail.evaluation.censoring import adapt_to_censoring, allows_for_censoring
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, excess_scale
from jtail.evaluation.scalars import on_each
from jtail.evaluation.sources import estimate, source
from jtail.inference.dependence.inflation import variance_inflation
from jtail.inference.estimate import Estimate
from jtail.inference.single_estimator.covariance import covariances


def _usual_model(
    sample: EmpiricalTail, estimator: Estimator, gamma: BySample, k: Levels
) -> ParetoTail:
    """Weissman's (1978) tail, or the generalized Pareto one if the estimator has a scale."""
    level = k[0].astype(gamma.dtype)
    rho = -jnp.ones_like(gamma)
    if requirements(estimator).second_order:
        given = estimator.params.get("second_order")
        rho *= -resolve(Tail(source(sample, k), sample.dtype), given).rho

    asymptotic = covariances(estimator, gamma, rho, level)
    # At γ = 0 a variance of 0 may round to just below it.
    variance = jnp.where(gamma == 0, asymptotic.of_gamma.round(12), asymptotic.of_gamma)
    pareto = ParetoTail(gamma, jnp.sqrt(variance / level), source(sample, k).threshold()[0], level)
    if asymptotic.cross is None or asymptotic.of_log_scale is None:
        return pareto
    return pareto.extended(
        GeneralizedParetoTail,
        scale=estimate(Partial(excess_scale, estimator), sample, k)[0],
        covariance=asymptotic.cross / level,
        scale_variance=asymptotic.of_log_scale / level,
        largest=sample.values[0],
    )


def _per_event(recorded: ParetoTail, share: BySample) -> ParetoTail:
    """From the model of the recorded values, where this share of them are events.

    Einmahl, Fils-Villetard and Guillou (2008) divide γ and the scale by the share, whose own
    binomial error is independent of theirs.
    """
    variance_of_log_share = (1 - share) / (share * recorded.k)
    gamma = recorded.gamma / share
    stderr = jnp.sqrt((recorded.stderr / share) ** 2 + gamma**2 * variance_of_log_share)
    model = replace(recorded, gamma=gamma, stderr=stderr)
    if not isinstance(model, GeneralizedParetoTail):
        return model
    return replace(
        model,
        scale=model.scale / share,
        covariance=model.covariance / share + gamma * variance_of_log_share,
        scale_variance=model.scale_variance + variance_of_log_share,
    )


def _own_model(estimator: Estimator, usual: ParetoTail, tail: Tail) -> TailModel | None:
    declared = declaration_of(estimator).tail_model
    return declared and declared(tail, usual, **arguments_of(estimator))


def by_estimator(sample: EmpiricalTail, estimator: Estimator, level: CountBySample) -> Estimate:
    """The fit of each sample at its level."""
    k = sample.as_level(level)[None]
    if sample.is_exact or allows_for_censoring(estimator):
        model = _usual_model(sample, estimator, estimate(estimator, sample, k)[0], k)
    else:
        share = sample.event_share(k)[0][0]
        recorded_gamma = estimate(adapt_to_censoring(estimator), sample, k)[0] * share
        model = _per_event(_usual_model(sample, estimator, recorded_gamma, k), share)

    if declaration_of(estimator).tail_model is not None:
        own = Partial(_own_model, estimator, model)
        models = on_each(source(sample, k).for_one(), sample, k, own, requirements(estimator))
        model = jax.tree.map(lambda field: field[0], models)

    mass = model.k if sample.is_exact else sample.mass(model.k[None].clip(1))[0]
    if sample.series is not None:
        model = model.inflated(*variance_inflation(sample, k, estimator, model.gamma))
    return Estimate(model.gamma, model.stderr, model.threshold, mass, model).with_failures_masked()
