"""Weissman's extrapolation beyond the threshold: scale, quantiles and probabilities."""

import jax.numpy as jnp
from jax import Array

from jtail.contract.declaration import Law, arguments_of, declaration_of
from jtail.contract.properties import is_same_formula
from jtail.contract.tail import SecondOrderGiven, Tail
from jtail.data import checks
from jtail.estimators.combinators import of_gamma
from jtail.estimators.power_means import hill
from jtail.estimators.reduced_bias import CHECKS, resolve
from jtail.evaluation.estimator import Estimator, estimator
from jtail.numerics.elementary import box_cox, log
from jtail.numerics.types import Numbers, Real

_NEWTON_STEPS = 8


def true_scale(law: Law, **_: object) -> Real:
    """The target of a scale estimator."""
    if law.scale is None:
        raise ValueError(f"{law} has no tail scale C; give target= yourself")
    return law.scale


def _threshold(tail: Tail) -> Array:
    return jnp.where(tail.threshold > 0, tail.threshold, jnp.nan)


@estimator(target=true_scale, censoring="inner")
def _weissman_scale(tail: Tail, *, estimator: Estimator) -> Array:
    return _threshold(tail) * jnp.exp(estimator.on(tail) * log(tail.exceedance))


def weissman_scale(estimator: Estimator = hill) -> Estimator:
    """An estimator of the tail's scale: C = X_{k+1} (k/n)^γ, with γ from `estimator`.

    The quantile at 1 − 1/t is about C t^γ.
    """
    return _weissman_scale.bind(estimator=of_gamma(estimator, "weissman_scale"))


def _reduction(reduced_bias: bool, second_order: SecondOrderGiven | None) -> dict[str, object]:
    checks.one_of((False, True))("reduced_bias", reduced_bias)
    return {"reduced_bias": reduced_bias or second_order is not None, "second_order": second_order}


@estimator(
    target=lambda law, probability, **_: law.isf(probability),
    censoring="inner",
    fixed=("probability",),
    checks=CHECKS | {"probability": checks.probability},
)
def _weissman_quantile(
    tail: Tail,
    *,
    estimator: Estimator,
    probability: Real,
    reduced_bias: bool = False,
    second_order: SecondOrderGiven | None = None,
) -> Array:
    depth = log(tail.exceedance / jnp.where(probability < 1, probability, jnp.nan))
    if reduced_bias:
        given = resolve(tail, second_order)
        # The second-order term of ln x: A(n/k)/γ times (e^{ρt} − 1)/ρ at depth t.
        depth += tail.drift(given) * box_cox(given.rho, depth)
    return _threshold(tail) * jnp.exp(estimator.on(tail) * depth)


def weissman_quantile(
    estimator: Estimator = hill,
    probability: Numbers | None = None,
    *,
    reduced_bias: bool = False,
    second_order: SecondOrderGiven | None = None,
) -> Estimator:
    """An estimator of the value exceeded with probability s: X_{k+1} (k/(ns))^γ.

    Parameters
    ----------
    estimator
        Any estimator of γ.
    probability
        s, a number or a grid. It can also be bound, or given in the call, later.
    reduced_bias
        Multiply by exp(γ c(k) ((k/(ns))^ρ − 1)/ρ). Use it with a reduced-bias estimator.
    second_order
        The ρ and β₂ of that factor, as in `corrected_hill`; it implies `reduced_bias`.

    References
    ----------
    Weissman (1978), J. Amer. Statist. Assoc. 73, 812–815.

    Examples
    --------
    >>> x = models.Pareto(0.5).sample((5, 1000), seed=0)
    >>> jtail.weissman_quantile(jtail.hill, [1e-3, 1e-4])(x, k=100).shape
    (5, 2)
    """
    inner = of_gamma(estimator, "weissman_quantile")
    bound = _weissman_quantile.bind(estimator=inner, **_reduction(reduced_bias, second_order))
    return bound if probability is None else bound.bind(probability=probability)


@estimator(
    target=lambda law, value, **_: law.sf(value),
    censoring="inner",
    fixed=("value",),
    checks=CHECKS | {"value": checks.positive},
)
def _weissman_probability(
    tail: Tail,
    *,
    estimator: Estimator,
    value: Real,
    reduced_bias: bool = False,
    second_order: SecondOrderGiven | None = None,
) -> Array:
    gamma = estimator.on(tail)
    depth = wanted = log(value / _threshold(tail)) / jnp.where(gamma > 0, gamma, jnp.nan)
    if reduced_bias:
        given = resolve(tail, second_order)
        drift = tail.drift(given)
        # Invert the reduced-bias quantile by Newton's method.
        for _ in range(_NEWTON_STEPS):
            miss = depth + drift * box_cox(given.rho, depth) - wanted
            slope = 1 + drift * jnp.exp(given.rho * depth)
            depth -= miss / slope
        solved = (slope > 0) & (jnp.abs(miss) < jnp.finfo(miss.dtype).eps ** 0.5)
        depth = jnp.where(solved, depth, jnp.nan)
    probability = tail.exceedance * jnp.exp(-depth)
    return jnp.where(probability <= 1, probability, jnp.nan)


def weissman_probability(
    estimator: Estimator = hill,
    value: Numbers | None = None,
    *,
    reduced_bias: bool = False,
    second_order: SecondOrderGiven | None = None,
) -> Estimator:
    """An estimator of the probability of exceeding a value x: (k/n) (x/X_{k+1})^{−1/γ}.

    It inverts `weissman_quantile`, the reduced-bias form included, and takes the same
    options. It is undefined where γ ≤ 0, or where the formula exceeds 1.
    """
    inner = of_gamma(estimator, "weissman_probability")
    bound = _weissman_probability.bind(estimator=inner, **_reduction(reduced_bias, second_order))
    return bound if value is None else bound.bind(value=value)


def by_hill(other: Estimator) -> Estimator:
    """Weissman's plain estimator, from Hill's, of the same scale, quantile or probability."""
    given = other.params
    if is_same_formula(other, _weissman_quantile):
        return weissman_quantile(hill, given["probability"])
    if is_same_formula(other, _weissman_probability):
        return weissman_probability(hill, given["value"])
    if declaration_of(other).target is true_scale:
        return weissman_scale(hill)
    if declaration_of(other).target is None:
        return by_hill(arguments_of(other)["estimator"])
    raise ValueError(f"Hill's estimator has no counterpart to {other.name}; give baseline=")
