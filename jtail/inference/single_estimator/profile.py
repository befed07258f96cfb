"""The profile likelihood's intervals, for the two estimators that maximise a likelihood.

A figure's bounds are its least and its greatest over the parameters whose log-likelihood is within
z²/2 of the best. The probability of exceeding the threshold is taken as known.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jtail.contract.properties import is_same_formula
from jtail.contract.tail_models import ParetoTail
from jtail.estimators.generalized_pareto import LikelihoodTail, generalized_pareto_ml
from jtail.estimators.likelihood import Fitted, deviance_roots
from jtail.estimators.power_means import hill
from jtail.evaluation.estimator import Estimator
from jtail.inference.single_estimator.tail import WithOtherBounds
from jtail.numerics.types import Scalar, WithBounds, record


@record
class ProfileTail(WithOtherBounds):
    """The bounds over the edge of the likelihood's confidence region."""

    def gamma_interval(self, z: Scalar) -> Array:
        if isinstance(self.model, LikelihoodTail):
            return self.model.gamma_interval(z)
        # For Pareto's law the deviance is 2m(x − 1 − ln x), with x = γ̂/γ and m = (γ̂/stderr)².
        half_deviance = (z * self.model.stderr / self.model.gamma) ** 2 / 2
        return self.model.gamma / deviance_roots(half_deviance)

    def _over_the_edge(self, figure: Callable[[ParetoTail], WithBounds], z: Scalar) -> Array:
        model = self.model
        if isinstance(model, LikelihoodTail):
            fitted = Fitted(model.gamma, model.scale)
            edge = model.excesses.region(fitted, z * model.variance_inflation**0.5)._asdict()
        else:
            edge = {"gamma": self.gamma_interval(z)}
        figures = jax.vmap(lambda fields: figure(replace(model, **fields))[0])(edge)
        return jnp.stack([figures.min(), figures.max()])

    def bounds_of_value(self, t: Scalar, z: Scalar) -> Array:
        low, high = self._over_the_edge(lambda model: model.value(t, z), z)
        # Just past the threshold the region hardly matters, and the threshold's own error decides.
        value = self.model.value(t, z)[0]
        least = z * self.model.scale_of_excesses / self.model.k**0.5
        return jnp.stack([jnp.minimum(low, value - least), jnp.maximum(high, value + least)])

    def bounds_of_mean(self, t: Scalar, z: Scalar) -> Array:
        return self._over_the_edge(lambda model: model.mean_beyond(t, z), z)


def require_a_likelihood(estimator: Estimator) -> None:
    """Raise unless the estimator maximises one."""
    if not any(is_same_formula(estimator, known) for known in (hill, generalized_pareto_ml)):
        raise ValueError(
            f"interval='profile' needs a likelihood, which hill and generalized_pareto_ml have and "
            f"{estimator.name} has not; use 'bootstrap' or 'bias_corrected'"
        )


def profile(model: ParetoTail, *_: object) -> ProfileTail:
    """The likelihood's own model holds all that is needed."""
    return ProfileTail(model)
