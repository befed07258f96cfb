"""The mean square error as a function of n and k, by each of four kinds of theory.

A curve's methods take single numbers. Its first-order `Error` is passed in, since a caller may
replace β₂ in it.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.contract.properties import estimates_gamma, has_fixed_second_order, is_built_in
from jtail.contract.tail import as_formula
from jtail.data import checks
from jtail.data.grid import Shared, compute_on_grid
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.models.base import Model
from jtail.numerics.portable import namespace
from jtail.numerics.types import Real, Result, record
from jtail.theory import audit
from jtail.theory.error import Error, error_on, least_level
from jtail.theory.law import LimitLaw, limit_law
from jtail.theory.limit import LimitSource
from jtail.theory.model_law import model_law
from jtail.theory.on_model import moments

_POINTS_ON_A_MODEL = 16


class Errors(NamedTuple):
    """Of an estimate, at one n and k."""

    bias: Array
    variance: Array

    @property
    def mse(self) -> Array:
        xp = namespace(self)
        return xp.where(xp.isinf(self.variance), np.inf, self.variance + self.bias**2)[()]


@record
class Curve:
    """The plainest kind: for an estimator of γ whose expansion is the same at every level."""

    width: ClassVar[int | None] = None
    """How many points of a grid go into one call, if that must be fixed."""

    def errors(self, error: Error, n: Array, k: Array) -> Errors:
        return Errors(error.bias_at(n, k), error.variance / k)

    def optimal_k(self, error: Error, n: Array) -> Array:
        return error.optimal_k(n)


@record
class SearchedCurve(Curve):
    """A kind that runs the estimator at each level, and so must search for the best one."""

    estimator: Estimator

    def optimal_k(self, error: Error, n: Array) -> Array:
        return least_level(lambda k: self.errors(error, n, k).mse, n)[0]

    def _errors_on(self, law: LimitLaw, offset: Real, n: Array, k: Array) -> Errors:
        error = error_on(law, self.estimator, audit.expand(self.estimator, law), offset)
        return Curve.errors(self, error, n, k)


@record
class Varying(SearchedCurve):
    """For a scale, a quantile or a probability, whose expansion changes with k/n."""

    def errors(self, error: Error, n: Array, k: Array) -> Errors:
        law = limit_law(error.gamma, error.rho, error.beta, n / k, k, heavy=False)
        return self._errors_on(law, error.offset, n, k)


@record
class Drifting(SearchedCurve):
    """For an estimator of γ with a term in k/n of its own, as a correction with a fixed ρ has."""

    def _law(self, error: Error, period: Real) -> LimitLaw:
        law = limit_law(error.gamma, error.rho, error.beta, period, heavy=False)
        return law.but(true_drift=True)

    def _own_drift(self, error: Error, n: Array, k: Array) -> Array:
        """How far the formula is from its limit on a tail with no second order."""

        def value(period: Array) -> Array:
            law = self._law(error, period).but(a=None)
            return LimitSource(law, law.zero).evaluate(as_formula(self.estimator))

        at_level, limit = jax.vmap(value)(jnp.stack([n / k, jnp.ones_like(k)]))
        rounding = 64 * jnp.finfo(k.dtype).eps * (1 + jnp.abs(limit))
        return jnp.where(jnp.abs(at_level - limit) > rounding, at_level - limit, 0)

    def errors(self, error: Error, n: Array, k: Array) -> Errors:
        # With this law a correction with a wrong ρ stays out of the factor of A.
        bias, variance = self._errors_on(self._law(error, 1), error.offset, n, k)
        return Errors(bias + self._own_drift(error, n, k), variance)

    def optimal_k(self, error: Error, n: Array) -> Array:
        searched = super().optimal_k(error, n)
        return jnp.where(self._own_drift(error, n, n / 2) == 0, error.optimal_k(n), searched)


@record
class OnModel(SearchedCurve):
    """For any estimator, on a model's own tail."""

    target: Real
    law: Shared

    width: ClassVar[int | None] = _POINTS_ON_A_MODEL

    def errors(self, error: Error, n: Array, k: Array) -> Errors:
        mean, variance = moments(self.estimator, self.law.value, n, k)
        return Errors(mean - self.target, variance)

    def optimal_k(self, error: Error, n: Array) -> Array:
        return least_level(lambda k: self.errors(error, n, k).mse, n, points=20, rounds=4)[0]


def first_order_curve(estimator: Estimator) -> Curve:
    """The kind of first-order theory that an estimator needs."""
    if not estimates_gamma(estimator):
        return Varying(estimator)
    needed = requirements(estimator)
    reads_size = (needed.size or needed.positives) and not is_built_in(estimator)
    return Drifting(estimator) if has_fixed_second_order(estimator) or reads_size else Curve()


def curve_on_model(estimator: Estimator, model: Model) -> OnModel:
    """Theory on a model's own tail."""
    target = checks.real("the target", estimator.target(model)) * 1.0
    return OnModel(estimator, target, Shared(model_law(model)))


def _errors(curve: Curve, error: Error, n: Array, k: Array) -> Errors:
    return curve.errors(error, n, k)


def _optimal_k(curve: Curve, error: Error, n: Array) -> Array:
    return curve.optimal_k(error, n)


def errors_on_grid(curve: Curve, error: Error | None, n: Real, k: Real) -> Errors:
    """A curve's errors, where all the arguments broadcast together."""
    return compute_on_grid(_errors, curve, error, n, k, width=curve.width)


def optimal_k_on_grid(curve: Curve, error: Error | None, n: Real) -> Result:
    """A curve's best level, where all the arguments broadcast together."""
    return compute_on_grid(_optimal_k, curve, error, n, width=curve.width and 1)
