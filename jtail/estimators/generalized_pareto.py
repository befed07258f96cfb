"""Estimators from the generalized Pareto likelihood of the excesses."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jtail.contract.tail import Tail, is_on_a_model
from jtail.contract.tail_models import GeneralizedParetoTail, TailModel
from jtail.estimators.classical import moment
from jtail.estimators.likelihood import Excesses, Fitted
from jtail.evaluation.estimator import estimator
from jtail.numerics.elementary import box_cox, normal_cdf
from jtail.numerics.types import record


def _efficient(tail: Tail) -> Fitted:
    """A fit with the likelihood's first-order expansion (Drees, Ferreira and de Haan 2004).

    At s = γ the scores weight the spacings by u^s and u^{2s}. In this form they need no largest
    value, and do not cancel at the endpoint of a bounded law.
    """
    s = tail.pilot(moment, tail.k)
    first = tail.spacing_mean(lambda u: u**s, logarithmic=False)
    second = tail.spacing_mean(lambda u: -(u**s) * box_cox(s, jnp.log(u)), logarithmic=False)
    gamma = 2 * s + 1 - first / second
    return Fitted(gamma, first * (s + 1 - gamma))


def _efficient_gamma(tail: Tail) -> Array:
    return _efficient(tail).gamma


def _like_maximum_likelihood(tail: Tail) -> Array:
    """At a finite k, the maximum itself is closer to a posterior mean than its expansion is."""
    return (
        Excesses.positive(tail).maximum().gamma if is_on_a_model(tail) else _efficient_gamma(tail)
    )


def _zhang_stephens_fit(tail: Tail) -> Fitted:
    y = tail.excesses()  # Its grid grows with their number, so it takes them one by one.
    counts = (y > 0).astype(y.dtype)
    return Excesses.of(y, counts, events=counts).posterior_mean(20)


@estimator(limit=lambda tail: _efficient(tail).scale)
def _ml_scale(tail: Tail) -> Array:
    return Excesses.positive(tail).maximum().scale


@estimator(limit=lambda tail: _efficient(tail).scale)
def _zhang_stephens_scale(tail: Tail) -> Array:
    return _zhang_stephens_fit(tail).scale


def _with_finite_errors(model: GeneralizedParetoTail) -> GeneralizedParetoTail:
    """Below γ = −½ there is no normal limit, but the errors are smaller than at −½ (Smith 1985)."""
    is_irregular = model.gamma <= -0.5
    # The covariances there, of γ and ln scale, are (1 + γ)², −(1 + γ) and 1 + (1 + γ)², over k.
    return dataclasses.replace(
        model,
        stderr=jnp.where(is_irregular, 0.5 / model.k**0.5, model.stderr),
        covariance=jnp.where(is_irregular, -0.5 / model.k, model.covariance),
        scale_variance=jnp.where(is_irregular, 1.25 / model.k, model.scale_variance),
    )


def _without_ties(tail: Tail, usual: GeneralizedParetoTail) -> GeneralizedParetoTail:
    """The model of the values that exceed the threshold, and do not just equal it."""
    count = Excesses.positive(tail).counts.sum()
    usual = _with_finite_errors(usual)
    loss = usual.k / count
    return dataclasses.replace(
        usual,
        k=count,
        stderr=usual.stderr * loss**0.5,
        covariance=usual.covariance * loss,
        scale_variance=usual.scale_variance * loss,
    )


@record
class LikelihoodTail(GeneralizedParetoTail):
    """The same, with an interval for γ from the profile likelihood."""

    excesses: Excesses
    variance_inflation: Array
    """What dependence multiplies the variance by."""

    def inflated(self, variance: Array, threshold_variance: Array) -> "LikelihoodTail":
        return dataclasses.replace(
            super().inflated(variance, threshold_variance), variance_inflation=variance
        )

    @property
    def heavy_probability(self) -> Array:
        # From the same likelihood as the interval, so that the two agree on the sign of γ.
        return normal_cdf(self.excesses.signed_root(self.gamma) / self.variance_inflation**0.5)

    def gamma_interval(self, z: Array) -> Array:
        return self.excesses.interval(self.gamma, z * self.variance_inflation**0.5)

    def notes(self) -> Iterator[str]:
        if self.gamma == -1:
            yield (
                "The likelihood has no maximum with gamma > -1, so this is the uniform law up to "
                "the most extreme value. That is common with few values; try a larger k."
            )
        elif self.gamma <= -0.5:
            yield "Below gamma = -0.5 the likelihood is not regular, and its interval is rough."
        yield from super().notes()


def _with_profile(tail: Tail, usual: GeneralizedParetoTail) -> TailModel:
    excesses = Excesses.positive(tail)
    model = _without_ties(tail, usual)
    (variance, covariance), (_, of_scale) = excesses.covariance(Fitted(model.gamma, model.scale))
    # Theory's variances hold only for events. With censored values, take the observed information.
    is_censored = excesses.is_censored
    return model.extended(
        LikelihoodTail,
        excesses=excesses,
        variance_inflation=jnp.ones_like(variance),
        stderr=jnp.where(is_censored, jnp.sqrt(jnp.where(is_censored, variance, 1)), model.stderr),
        covariance=jnp.where(is_censored, covariance, model.covariance),
        scale_variance=jnp.where(is_censored, of_scale, model.scale_variance),
    )


@estimator(
    limit=_efficient_gamma,
    excess_scale=lambda tail, _: _ml_scale.on(tail),
    tail_model=_with_profile,
    censoring="own",
)
def generalized_pareto_ml(tail: Tail) -> Array:
    """The maximum likelihood γ of a generalized Pareto law for the positive X_i − X_{k+1}.

    For γ > −1, with a normal limit for γ > −1/2. It is unchanged by a shift. It takes the highest
    maximum, and is −1 if there is none. `fit` gives its scale, quantiles and endpoint, and a
    profile interval. There are no running sums, so each level costs O(k).

    References
    ----------
    Smith (1987); Grimshaw (1993).

    Examples
    --------
    >>> x = models.GeneralizedPareto(-0.25).sample(20_000, seed=0)  # It ends at 4.
    >>> fit = jtail.fit(x, k=10_000, estimator=jtail.generalized_pareto_ml)
    >>> print(fit.gamma.round(2), fit.endpoint.round())
    -0.25 4.0
    """
    return Excesses.positive(tail).maximum().gamma


@estimator(
    limit=_like_maximum_likelihood,
    excess_scale=lambda tail, _: _zhang_stephens_scale.on(tail),
    tail_model=_without_ties,
)
def zhang_stephens(tail: Tail) -> Array:
    """The generalized Pareto γ at the posterior mean of γ/scale, over a grid set by the data.

    For any γ, and two or more positive excesses. It is as efficient as `generalized_pareto_ml`,
    is steadier in small samples, and always exists. There are no running sums, so each level
    costs O(k√k).

    References
    ----------
    Zhang and Stephens (2009).
    """
    return _zhang_stephens_fit(tail).gamma
