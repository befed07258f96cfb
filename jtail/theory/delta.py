"""The delta method at one (γ, ρ), from a declaration."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.contract.properties import estimates_gamma, is_built_in
from jtail.contract.tail import Formula, as_formula
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.numerics import jaxprs
from jtail.numerics.loops import vary_like
from jtail.numerics.types import DType, Real
from jtail.theory.law import LimitLaw, unbounded
from jtail.theory.limit import LimitSource, NoLimit
from jtail.theory.means import slope


class Expansion(NamedTuple):
    """An estimator behaves as limit + √(variance/k) Z + bias·A(n/k)."""

    limit: Array
    variance: Array
    bias: Array


class Influences:
    """Estimators at levels k e^{−position}, ready to be moved in each direction that matters.

    Those are the mass of an observation at each node of a quadrature, and last of all A.
    """

    def __init__(self, estimators: Sequence[Formula], positions: Array, law: LimitLaw) -> None:
        self._law = law
        self._dtype = positions.dtype
        self._formulas = list(
            zip(map(as_formula, estimators), vary_like(positions, law.zero), strict=True)
        )
        self._own = all(is_built_in(e) for e in estimators if isinstance(e, Estimator))
        ends = self._in_the_limit(self._ends)()
        ends = jnp.sort(ends) if len(ends) > 1 else ends
        near, self._weights = law.rule.pieces(ends, self._graded)
        self.nodes = jnp.concatenate([near, ends[-1] + law.rule.half_line(self._dtype)])
        self.widths = jnp.append(self._weights, law.rule.half_line(self._dtype).clip(max=1) / 4)
        """Roughly how much of the line each node stands for."""
        self.has_steps = self._graded and len(ends) > 1
        self.directions = vary_like(
            (jnp.append(self.nodes, 0), jnp.append(jnp.zeros_like(self.nodes), 1)), law.zero
        )
        """The position of the added observation, and whether A moves instead."""

    def _in_the_limit(self, function: Callable[..., Array]) -> Callable[..., Array]:
        return function if self._own else jaxprs.without_vast_rounding(function)

    def _ends(self) -> Array:
        outlines = [LimitSource(self._law, t).outline(formula) for formula, t in self._formulas]
        self._graded = any(outline.graded for outline in outlines)
        self._random_spacings = any(outline.random_spacings for outline in outlines)
        return jnp.stack([end for outline in outlines for end in outline.ends])

    def values(
        self, added: Array, a: Array, mass: Array, exponential: Array | None = None
    ) -> Array:
        def each(a: Array, mass: Array) -> Array:
            law = self._law if self._law.a is None else self._law.but(a=a)
            sources = (
                (LimitSource(law, t, added, mass, None, exponential), f) for f, t in self._formulas
            )
            return jnp.hstack([source.evaluate(formula) for source, formula in sources])

        return self._in_the_limit(each)(a, mass)

    def covariance_of_spacings(self) -> Real:
        """What terms that are nonlinear in the spacings add to the covariance."""
        if not self._random_spacings:
            return 0.0
        zero = self._law.zero

        def given(exponential: Array) -> Array:
            def influence(added: Array) -> Array:
                return slope(lambda mass: self.values(added, zero, mass, exponential), zero)

            return self.covariance(jax.vmap(influence, out_axes=1)(self.nodes))

        nodes, weights = self._law.rule.exponential(self._dtype)
        return (jax.vmap(given, out_axes=-1)(nodes) * weights).sum(-1)

    def covariance(self, influences: Array) -> Array:
        """The estimators' covariance, from their influence functions at the nodes."""
        # The covariance is ∫ IF₁(t) IF₂(t) e^{−t} dt. Splitting the weight keeps products in range.
        scaled = influences * jnp.exp(-self.nodes / 2)
        near = len(self._weights)
        products = scaled[:, None] * scaled[None]
        integral = functools.partial(self._law.rule.integral, singular=self._graded)
        far = jnp.vectorize(integral, signature="(t)->()")(products[..., near:])
        return (products[..., :near] * self._weights).sum(-1) + far


def jointly(estimators: Sequence[Formula], positions: Array, law: LimitLaw) -> Expansion:
    """The limits, covariance and biases of estimators at levels k e^{−position}, unchecked."""
    moved = Influences(estimators, positions, law)

    def derivative(added: Array, da: Array) -> tuple[Array, Array]:
        return jax.jvp(functools.partial(moved.values, added), (law.zero, law.zero), (da, 1 - da))

    limits, derivatives = jax.vmap(derivative, out_axes=1)(*moved.directions)
    covariance = moved.covariance(derivatives[:, :-1]) + moved.covariance_of_spacings()
    return Expansion(limits[:, -1], covariance, derivatives[:, -1])


def alone(estimator: Estimator, law: LimitLaw) -> Expansion:
    """The limit, variance and bias of one estimator, unchecked."""
    expansion = jointly([estimator], jnp.zeros_like(law.gamma)[None], law)
    return Expansion(*(a.reshape(()) for a in expansion))


def _target(estimator: Estimator, law: LimitLaw) -> tuple[Array, Array]:
    """The true value and its derivative in A; NaN if the estimator has no target."""

    def target(a: Any) -> Array:
        try:
            return jnp.add(estimator.target(law.but(a=a)), 0 * a)
        except ValueError:
            return jnp.nan * a

    return jax.jvp(target, (law.zero,), (law.zero + 1,))


def about_the_target(estimator: Estimator, law: LimitLaw, expansion: Expansion) -> Expansion:
    """The variance becomes inf with no normal limit, and NaN with a wrong one."""
    (limit, variance, bias) = expansion
    (target, target_bias) = _target(estimator, law)
    error = limit - target
    bias = bias - target_bias
    dtype = limit.dtype
    finite = jnp.isfinite(limit) & jnp.isfinite(variance)
    # A mean whose variance is infinite may converge too slowly for the quadrature.
    tolerance = jnp.where(finite, float(jnp.finfo(dtype).eps) ** 0.35, 0.02)
    wrong = (jnp.abs(error) > tolerance * (1 + jnp.abs(limit))) | jnp.isnan(law.gamma + law.rho)
    if not estimates_gamma(estimator):  # Its value may then be no more than rounding's.
        wrong |= law.gamma <= 0
        limit = jnp.where(wrong, jnp.nan, limit)
    bias = jnp.where(jnp.abs(bias) > unbounded(dtype) ** 0.5, jnp.sign(bias) * jnp.inf, bias)
    return Expansion(
        limit,
        jnp.where(wrong, jnp.nan, jnp.where(finite, variance, jnp.inf)),
        jnp.where(wrong | jnp.isnan(limit), jnp.nan, bias),
    )


def by_autodiff(estimator: Estimator, law: LimitLaw) -> Expansion:
    """The expansion, which is exact if the formula is smooth; `audit.expand` checks that."""
    return about_the_target(estimator, law, alone(estimator, law))


def spreads(dtype: DType) -> Array:
    """Small values of B, from which `at_no_spread` extrapolates."""
    return float(jnp.finfo(dtype).eps) ** 0.21 * jnp.arange(1, 6, dtype=dtype)


def at_no_spread(values: Array) -> tuple[Array, Array]:
    """A function's value and slope at B = 0, from the polynomial through its values there."""
    coefficients = np.linalg.inv(np.vander(np.arange(1, 6), increasing=True))[:2]
    value, rate = (coefficients.astype(values.dtype) * (values - values[0])).sum(1)
    return values[0] + value, rate / spreads(values.dtype)[0]


def origin_bias(estimator: Estimator, law: LimitLaw) -> Array:
    """The factor of the bias that the origin brings: by a shift if γ > 0, and else through B."""
    formula = as_formula(estimator)
    zero = law.zero

    def limit(**fields: Array) -> Array:
        try:
            return LimitSource(law.but(a=None, **fields), zero).evaluate(formula)
        except NoLimit:
            return zero

    heavy = zero
    if requirements(estimator).shifts:
        heavy = slope(lambda a: limit(a_if_shifted=a, rho=-jnp.abs(law.gamma)), zero)
    if law.heavy:
        return heavy
    rate = at_no_spread(jax.vmap(lambda b: limit(spread=b))(spreads(zero.dtype)))[1]
    # A slope this small is that of a formula which ignores the origin.
    rounding = float(jnp.finfo(zero.dtype).eps) ** 0.45
    return jnp.where(law.gamma > 0, heavy, jnp.where(jnp.abs(rate) < rounding, 0, rate))


def usual_offset(estimator: Estimator, law: LimitLaw) -> Array:
    """χ/C, for the quantile χ that it subtracts, if the law were Burr's with this ρ and β₂."""
    zero = law.zero
    if not requirements(estimator).shifts:
        return zero
    try:
        shares = LimitSource(law, zero).outline(as_formula(estimator)).shares
    except NoLimit:
        return zero
    t = 1 / (1 - (shares[0] if shares else zero))
    rho = jnp.minimum(law.rho, -1e-3)
    # Burr's quantile function is (t^{−ρ} − β₂)^{−γ/ρ}.
    base = t**-rho - law.beta
    usable = (law.gamma > 0) & (base > 0)
    return jnp.where(usable, jnp.where(usable, base, 1) ** (-law.gamma / rho), 0)
