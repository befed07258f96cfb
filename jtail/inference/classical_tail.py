"""The tail that one estimator fits at one level, with intervals that ignore its bias."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jtail.backend.sorting import rows
from jtail.contract.estimator import Estimator, excess_scale, has_excess_scale
from jtail.contract.paths import OneSampleSource, SampleSource, estimate
from jtail.contract.scalars import on_each
from jtail.contract.survey import needs
from jtail.contract.tail import Tail
from jtail.contract.tail_models import GeneralizedParetoTail, ParetoTail, TailModel
from jtail.data.sample import Sample
from jtail.estimators.reduced_bias import resolve
from jtail.inference import plug_in
from jtail.inference.curve import Estimate


def by_estimator(sample: Sample, estimator: Estimator, k: Array) -> Estimate:
    """The fit of each sample at its level k."""
    gamma = estimate(estimator, sample, k[None])[0]
    rho, level = -jnp.ones_like(gamma), k.astype(gamma.dtype)
    if needs(estimator).second_order:
        given = estimator.params.get("second_order")
        rho *= -resolve(Tail(SampleSource(sample), sample.dtype), given).rho
    variance, *of_scale = plug_in.covariance(estimator, gamma, rho, level)
    stderr = jnp.sqrt(jnp.where(gamma == 0, variance.round(12), variance) / level)
    threshold = rows(sample.values, k[None])[0]
    model = ParetoTail(gamma, stderr, threshold, level)
    if has_excess_scale(estimator):
        scale = estimate(Partial(excess_scale, estimator), sample, k[None])[0]
        fields = scale, of_scale[0] / level, of_scale[1] / level, sample.values[0]
        model = GeneralizedParetoTail(gamma, stderr, threshold, level, *fields)
    if estimator._declaration.tail_model is not None:
        own = Partial(_own_model, estimator, model)
        found = on_each(OneSampleSource, sample, k[None], own, needs(estimator))
        model = jax.tree.map(lambda a: a[0], found)
    return Estimate(gamma, model.stderr, k, threshold, model)


def _own_model(estimator: Estimator, usual: ParetoTail, tail: Tail) -> TailModel | None:
    own = estimator._declaration.tail_model
    return own and own(tail, usual, **estimator._params)
