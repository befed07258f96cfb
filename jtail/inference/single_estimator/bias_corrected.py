"""The normal interval, moved by the estimated bias (Beran, Schell and Stehlík 2014, Remark 6a)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jtail.contract.properties import with_true_second_order
from jtail.contract.tail import Tail
from jtail.contract.tail_models import GeneralizedParetoTail, ParetoTail
from jtail.data.empirical.tail import EmpiricalTail
from jtail.data.per_sample import SecondOrder
from jtail.estimators.power_means import hill
from jtail.estimators.reduced_bias import resolve
from jtail.evaluation.estimator import Estimator
from jtail.evaluation.sources import source
from jtail.inference.single_estimator.tail import WithOtherBounds, gamma_and_log_scale
from jtail.numerics.elementary import box_cox
from jtail.numerics.types import BySample, Key, Levels, Scalar, WithBounds, record
from jtail.theory.law import limit_law
from jtail.theory.limit import LimitSource, NoLimit
from jtail.theory.means import slope

_ERROR_OF_THE_BIAS = 0.5
"""The standard error of the estimated bias, over its size. Most of it is the bias of ρ̂."""

_SLOW_RHO = -0.4
"""ρ̂ seldom lies above −0.7, so what the correction misses fades about this slowly."""
_LEVEL_RATIO = 4
_HIGHEST_SHARE = 0.6


@record
class BiasCorrectedTail(WithOtherBounds):
    """The bounds of a model with the bias taken out, and the second order put in."""

    corrected: ParetoTail
    gamma_bias: Array
    a: Array
    """A(n/k) as far as the model's own quantiles leave it out, or NaN if it has no estimate."""
    rho: Array

    remainder: Array
    """The logarithm of the factor by which the corrected γ may still be too large."""

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if np.isnan(self.a):
            yield (
                "The intervals are not corrected for bias: that needs gamma > 0, and an estimate "
                "of rho and beta from the positive values."
            )

    def gamma_interval(self, z: Scalar) -> Array:
        centre = self.model.gamma - self.gamma_bias
        moved = self.model.gamma_interval(z) - self.gamma_bias
        bounds = self._widened(centre, moved, self.gamma_bias, z)
        return _stretched(bounds, centre * jnp.expm1(-self.remainder))

    @staticmethod
    def _widened(centre: Scalar, bounds: Array, correction: Scalar, z: Scalar) -> Array:
        half_widths = jnp.hypot(bounds - centre, z * _ERROR_OF_THE_BIAS * correction)
        return jnp.where(jnp.isfinite(centre), centre + jnp.array([-1, 1]) * half_widths, bounds)

    def _corrected(
        self, own: Scalar, figures: WithBounds, bend: Scalar, t: Scalar, z: Scalar
    ) -> Array:
        """Correct a figure's bounds in logarithms, where the second order adds A times a bend."""
        is_positive = (figures > 0).all() & jnp.isfinite(own) & ~jnp.isnan(self.a)
        logs = jnp.log(jnp.where(is_positive, figures, 1)) + jnp.nan_to_num(self.a) * bend
        correction = logs[0] - jnp.log(jnp.where(is_positive, own, 1))
        # A bias that fades slowly bends the true tail too, which makes up for part of it.
        lever = jnp.maximum(t - (1 - _SLOW_RHO) * box_cox(jnp.full_like(t, _SLOW_RHO), t), 0)
        further = self.corrected.gamma * jnp.expm1(-self.remainder) * lever
        bounds = jnp.exp(_stretched(self._widened(logs[0], logs[1:], correction, z), further))
        return jnp.where(is_positive, bounds, figures[1:])

    def bounds_of_value(self, t: Scalar, z: Scalar) -> Array:
        own = self.model.value(t, z)[0]
        return self._corrected(own, self.corrected.value(t, z), box_cox(self.rho, t), t, z)

    def bounds_of_mean(self, t: Scalar, z: Scalar) -> Array:
        # The mean weighs the depths past t by e^{−(1 − γ)d}, so average the bend likewise.
        rate = jnp.maximum(1 - self.corrected.gamma, 1e-3)
        bend = box_cox(self.rho, t) + jnp.exp(self.rho * t) / (rate - self.rho)
        own = self.model.mean_beyond(t, z)[0]
        return self._corrected(own, self.corrected.mean_beyond(t, z), bend, t + 1 / rate, z)


def _stretched(bounds: Array, shift: Scalar) -> Array:
    """An interval that holds both the one given and the same moved."""
    return bounds + jnp.stack([jnp.minimum(shift, 0), jnp.maximum(shift, 0)])


def _remainder(events: EmpiricalTail, k: Levels, given: SecondOrder) -> BySample:
    """Hill's path is flat once it is rightly corrected. Its rise shows the bias left at k."""
    k = k.astype(events.dtype)
    high = jnp.minimum(_LEVEL_RATIO * k, _HIGHEST_SHARE * events.held_positives[None])
    levels = jnp.floor(jnp.concatenate([high / _LEVEL_RATIO, high]))
    tail = Tail(source(events, levels), events.dtype)
    at_low, at_high = jnp.log(hill.on(tail)) - tail.drift(given) / (1 - given.rho)
    at_low_level = (at_high - at_low) / (_LEVEL_RATIO**-_SLOW_RHO - 1)
    return at_low_level * (k[0] / levels[0]) ** -_SLOW_RHO


def _bias_factors(estimator: Estimator, gamma: Scalar, rho: Scalar) -> Array:
    """The factors of A in the biases of γ and of the logarithm of the scale."""
    law = limit_law(gamma, rho)

    def at(a: Scalar) -> Array:
        return LimitSource(law.but(a=a), law.zero).evaluate(Partial(gamma_and_log_scale, estimator))

    try:
        return slope(at, law.zero)
    except NoLimit:
        return jnp.full(2, jnp.nan, gamma.dtype)


def bias_corrected(
    model: ParetoTail, sample: EmpiricalTail, estimator: Estimator, k: Levels, _: Key
) -> BiasCorrectedTail:
    """Take the bias out of a model's bounds, by the estimator's ρ̂ and β̂₂ or the usual ones."""
    events = sample.of_events()
    k = sample.events_among(k).clip(1)
    tail = Tail(source(events, k), sample.dtype)
    given = resolve(tail, estimator.params.get("second_order"))
    rho = jnp.broadcast_to(given.rho, model.gamma.shape)
    drift = tail.drift(given)[0]
    is_heavy = (model.gamma > 0) & jnp.isfinite(drift)
    gamma = jnp.where(is_heavy, model.gamma, 1)
    rho = jnp.where(is_heavy, rho, -1)
    factors = jax.vmap(partial(_bias_factors, with_true_second_order(estimator)), out_axes=1)
    of_gamma, of_log_scale = factors(gamma, rho)

    # A is γ times the drift, and the γ in it should be free of the bias b·A too.
    is_known = is_heavy & jnp.isfinite(of_gamma) & (of_gamma * drift > -0.5)
    a = jnp.where(is_known, gamma * drift / (1 + of_gamma * drift), 0)
    gamma_bias = jnp.where(is_known, of_gamma, 0) * a
    corrected = replace(model, gamma=model.gamma - gamma_bias)
    if isinstance(corrected, GeneralizedParetoTail):
        scale = corrected.scale * jnp.exp(-jnp.where(is_known, of_log_scale, 0) * a)
        corrected = replace(corrected, scale=scale)
    elif type(corrected) is not ParetoTail:  # It has a bend of its own.
        a = 0 * a
    remainder = _remainder(events, k, given)
    return BiasCorrectedTail(
        model=model,
        corrected=corrected,
        gamma_bias=gamma_bias,
        a=jnp.where(is_known, a, jnp.nan),
        rho=rho,
        remainder=jnp.where(is_known & (remainder > 0), remainder, 0),
    )
