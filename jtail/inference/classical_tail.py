"""The tail that one estimator fits at one level, with intervals that ignore its bias."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jtail.contract.tail import Tail
from jtail.contract.tail_models import GeneralizedParetoTail, ParetoTail, TailModel
from jtail.data.empirical.tail import EmpiricalTail
from jtail.estimators.reduced_bias import resolve
from jtail.evaluation.censoring import uncensored_share
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, adapt_to_censoring, excess_scale, has_excess_scale
from jtail.evaluation.scalars import on_each
from jtail.evaluation.sources import estimate, source
from jtail.inference import plug_in
from jtail.inference.clusters import inflation
from jtail.inference.curve import Estimate

Model = TypeVar("Model", bound=ParetoTail)


def _divided(model: Model, share: Array) -> Model:
    """From the model of the recorded values, where this share of them is not censored."""
    noise, gamma = (1 - share) / (share * model.k), model.gamma / share
    stderr = jnp.sqrt((model.stderr / share) ** 2 + gamma**2 * noise)
    model = dataclasses.replace(model, gamma=gamma, stderr=stderr)
    if not isinstance(model, GeneralizedParetoTail):
        return model
    spreads = model.covariance / share + gamma * noise, model.scale_variance + noise
    return dataclasses.replace(
        model, scale=model.scale / share, covariance=spreads[0], scale_variance=spreads[1]
    )


def _usual_model(sample: EmpiricalTail, estimator: Estimator, gamma: Array, k: Array) -> ParetoTail:
    rho, level = -jnp.ones_like(gamma), k[0].astype(gamma.dtype)
    if requirements(estimator).second_order:
        given = estimator.params.get("second_order")
        rho *= -resolve(Tail(source(sample, k), sample.dtype), given).rho
    variance, *of_scale = plug_in.covariance(estimator, gamma, rho, level)
    stderr = jnp.sqrt(jnp.where(gamma == 0, variance.round(12), variance) / level)
    fields = gamma, stderr, source(sample, k).threshold()[0], level
    if not has_excess_scale(estimator):
        return ParetoTail(*fields)
    scale = estimate(Partial(excess_scale, estimator), sample, k)[0]
    spreads = of_scale[0] / level, of_scale[1] / level
    return GeneralizedParetoTail(*fields, scale, *spreads, sample.values[0])


def by_estimator(sample: EmpiricalTail, estimator: Estimator, level: Array) -> Estimate:
    """The fit of each sample at its level."""
    k, declared = sample.as_level(level)[None], estimator._declaration
    if sample.censored is None or declared.censoring == "own":
        model = _usual_model(sample, estimator, estimate(estimator, sample, k)[0], k)
    else:
        share = uncensored_share(sample, k)[0][0]
        recorded = estimate(adapt_to_censoring(estimator), sample, k)[0] * share
        model = _divided(_usual_model(sample, estimator, recorded, k), share)
    if declared.tail_model is not None:
        own, one = Partial(_own_model, estimator, model), source(sample, k).for_one()
        model = jax.tree.map(lambda a: a[0], on_each(one, sample, k, own, requirements(estimator)))
    mass = model.k if sample.censored is None else sample.mass(model.k[None].clip(1))[0]
    if sample.series is not None:
        model = model.inflated(*inflation(sample, k, estimator, model.gamma))
    return Estimate(model.gamma, model.stderr, k[0], mass, model.threshold, model)


def _own_model(estimator: Estimator, usual: ParetoTail, tail: Tail) -> TailModel | None:
    own = estimator._declaration.tail_model
    return own and own(tail, usual, **estimator._params)
