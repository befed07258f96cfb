"""The tail that one estimator fits at one level."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jtail.contract.declaration import arguments_of, declaration_of
from jtail.contract.properties import (
    chooses_parameters,
    free_parameters,
    has_excess_scale,
    is_built_in,
    layers_of,
    with_true_second_order,
)
from jtail.contract.tail import Tail
from jtail.contract.tail_models import (
    GeneralizedParetoTail,
    ParetoTail,
    TailModel,
    depths_of_bounds,
)
from jtail.data.empirical.tail import EmpiricalTail
from jtail.estimators.reduced_bias import resolve
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator, excess_scale, inner_on
from jtail.evaluation.scalars import on_each
from jtail.evaluation.sources import estimate, source
from jtail.evaluation.suitability import adapt_to_censoring, allows_for_censoring
from jtail.numerics.types import BySample, Levels, Scalar, WithBounds, record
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
    """Each sample's `Covariances`, by the delta method. Given ρ and β₂ are taken to be right."""
    return jax.vmap(partial(_of_one_sample, with_true_second_order(estimator)))(gamma, rho, k)


def gamma_and_log_scale(estimator: Estimator, tail: Tail) -> Array:
    """An estimate of γ, and the logarithm of the scale of the excesses that goes with it."""
    gamma = estimator.on(tail)
    return jnp.stack([gamma, jnp.log(excess_scale(estimator, tail, gamma))])


def _of_one_sample(estimator: Estimator, gamma: Scalar, rho: Scalar, k: Scalar) -> Covariances:
    law = limit_law(gamma, rho, k=k, heavy=False).but(a=None)
    if not has_excess_scale(estimator):
        return Covariances(audit.expand(estimator, law).variance)

    # The package's own formulas are known to be smooth, so they need no audit.
    is_smooth = is_built_in(estimator) and not requirements(estimator).median
    both = partial(gamma_and_log_scale, estimator)
    smoothed = law if is_smooth else law.but(spread=delta.spreads(gamma.dtype)[0])
    try:
        limits, matrix, biases = delta.jointly([both], law.zero[None], smoothed)
    except NoLimit:
        return Covariances(*jnp.full(3, jnp.nan, gamma.dtype))
    if is_smooth:
        expansion = Expansion(limits[0], matrix[0, 0], biases[0])
        expansion = delta.about_the_target(estimator, law, expansion)
    else:
        expansion = audit.expand(estimator, law)
    return Covariances(expansion.variance, cross=matrix[1, 0], of_log_scale=matrix[1, 1])


def _usual_model(
    sample: EmpiricalTail, estimator: Estimator, gamma: BySample, k: Levels, with_errors: bool
) -> ParetoTail:
    """Weissman's (1978) tail, or the generalized Pareto one if the estimator has a scale."""
    level = k[0].astype(gamma.dtype)
    rho = -jnp.ones_like(gamma)
    if requirements(estimator).second_order:
        given = estimator.params.get("second_order")
        rho *= -resolve(Tail(source(sample, k), sample.dtype), given).rho

    if with_errors:
        asymptotic = covariances(estimator, gamma, rho, level)
    else:
        zero = jnp.zeros_like(gamma)
        asymptotic = (
            Covariances(zero, zero, zero) if has_excess_scale(estimator) else Covariances(zero)
        )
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
    """Turn the model of the recorded values into that of the true ones, by the share of events.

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


def tail_model(
    sample: EmpiricalTail, estimator: Estimator, k: Levels, with_errors: bool = True
) -> ParetoTail:
    """Fit each sample's tail at its level. Without its errors it needs no theory."""
    if sample.is_exact or allows_for_censoring(estimator):
        model = _usual_model(sample, estimator, estimate(estimator, sample, k)[0], k, with_errors)
    else:
        share = sample.event_share(k)[0][0]
        recorded_gamma = estimate(adapt_to_censoring(estimator), sample, k)[0] * share
        model = _per_event(_usual_model(sample, estimator, recorded_gamma, k, with_errors), share)

    if declaration_of(estimator).tail_model is None:
        return model
    own = Partial(_own_model, estimator, model)
    models = on_each(source(sample, k).for_one(), sample, k, own, requirements(estimator))
    return jax.tree.map(lambda field: field[0], models)


def mass_beyond(sample: EmpiricalTail, model: ParetoTail) -> BySample:
    """n times the probability of exceeding a model's threshold."""
    if sample.is_exact:
        return sample.weight_of(model.k[None])[0]
    return sample.mass(model.k[None].clip(1))[0]


def chosen_parameters(
    sample: EmpiricalTail, estimator: Estimator, k: Levels
) -> dict[str, BySample]:
    """The values of the parameters that an estimator sets from each sample."""
    tail = Tail(source(sample, k), sample.dtype)
    for layer in layers_of(estimator):
        if chooses_parameters(layer):
            inner = inner_on(layer, tail)
            return {name: inner.params[name] for name in free_parameters(inner)}
    return {}


@record
class WithOtherBounds:
    """A `TailModel` with another's estimates. A subclass gives the bounds."""

    model: ParetoTail

    k = property(lambda self: self.model.k)
    heavy_probability = property(lambda self: self.model.heavy_probability)
    bounded_probability = property(lambda self: self.model.bounded_probability)
    endpoint = property(lambda self: self.model.endpoint)
    scale_of_excesses = property(lambda self: self.model.scale_of_excesses)

    def notes(self) -> Iterator[str]:
        yield from self.model.notes()

    def gamma_interval(self, z: Scalar) -> Array:
        raise NotImplementedError

    def value(self, t: Scalar, z: Scalar) -> WithBounds:
        return jnp.append(self.model.value(t, z)[0], self.bounds_of_value(t, z))

    def mean_beyond(self, t: Scalar, z: Scalar) -> WithBounds:
        return jnp.append(self.model.mean_beyond(t, z)[0], self.bounds_of_mean(t, z))

    def depth_of(self, x: Scalar, z: Scalar) -> WithBounds:
        return jnp.append(self.model.depth_of(x, z)[0], depths_of_bounds(self, x, z))

    def bounds_of_value(self, t: Scalar, z: Scalar) -> Array:
        raise NotImplementedError

    def bounds_of_mean(self, t: Scalar, z: Scalar) -> Array:
        raise NotImplementedError
