"""The mean and the variance of an estimator on a model, at a finite n and k.

The estimate is taken as its centre, plus the sum of what each observation adds to it. That is the
delta method, but with each observation's whole effect, and not only the linear part. So the mean
holds the bias of order 1/k, and a bounded estimator keeps a finite variance.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtail.contract.properties import estimates_gamma
from jtail.contract.tail import as_formula
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.numerics.elementary import normal_cdf
from jtail.theory.limit import NoLimit
from jtail.theory.means import slope
from jtail.theory.model_law import ModelLaw
from jtail.theory.model_source import ModelOutline, ModelSource, RuleOnModel

_PANELS = np.array([0, 0.5, 1.5, 3.5, 7, 14, 30])
"""Of log period past the highest threshold."""
_NODES_IN_A_PANEL = 6
_MOST_IN_THE_LAST_PANEL = 0.5

_PLACES = (np.arange(8) + 0.5) / 8
"""In the window over which a rule compares its two branches."""


class Moments(NamedTuple):
    """Of an estimate."""

    mean: Array
    variance: Array


class _Nodes(NamedTuple):
    """A quadrature over where an observation may fall."""

    log_periods: Array
    counts: Array
    """How many of the sample each stands for."""
    is_rare: Array
    """Whether it lies beyond the sample's expected maximum or minimum."""


def _nodes(law: ModelLaw, ends: Array, n: Array) -> _Nodes:
    ends = jnp.sort(jnp.where(jnp.isnan(ends), ends[0], ends))
    between, widths = law.rule.pieces(ends, graded=True)
    panels = ends[-1] + jnp.asarray(_PANELS, ends.dtype)
    beyond, far_widths = law.rule._replace(order=_NODES_IN_A_PANEL).pieces(panels)
    y = jnp.concatenate([between, beyond])
    counts = (n + 1) * jnp.concatenate([widths, far_widths]) * jnp.exp(-y)
    is_rare = ((n + 1) * jnp.exp(-y) < 1) | ((n + 1) * y < 1)
    # Below the lowest threshold it does not matter where an observation lies.
    below = -(n + 1) * jnp.expm1(-ends[0])
    return _Nodes(jnp.append(-1, y), jnp.append(below, counts), jnp.append(below < 1.5, is_rare))


def _variance_of_spacings(
    value: Callable[[ModelSource], Array], centre: ModelSource, nodes: _Nodes
) -> Array:
    """What terms that are nonlinear in the spacings add."""

    def effect(added: Array, exponential: Array) -> Array:
        def at(mass: Array) -> Array:
            return value(centre.but(added=added, mass=mass, exponential=exponential))

        return slope(at, jnp.zeros_like(added))

    exponentials, weights = centre.law.rule.exponential(centre.k.dtype)
    effects = jax.vmap(jax.vmap(effect, (None, 0)), (0, None))(nodes.log_periods, exponentials)
    return (nodes.counts * (effects**2 * weights).sum(1)).sum()


def _outline(value: Callable[[ModelSource], Array], centre: ModelSource) -> ModelOutline:
    outline = ModelOutline([centre.boundary])
    value(centre.but(noting=outline))
    return outline


def _chance_of_second_branch(source: ModelSource, rule: RuleOnModel) -> Array:
    """The chance that the second of a rule's two paths varies less than the first."""
    centre = source.but(noting=None)
    places = jnp.asarray(_PLACES, centre.k.dtype)

    def at(source: ModelSource, place: Array) -> Array:
        return rule.on_branches(source.at_level_of_positives, place)

    def deviations(source: ModelSource) -> Array:
        paths = jax.vmap(partial(at, source), out_axes=1)(places)
        return (paths - paths.mean(1, keepdims=True)).ravel()

    def ends(place: Array) -> Array:
        # The paths do not depend on the estimator's own level, which is the first of the outline.
        return jnp.stack(_outline(partial(at, place=place), centre).log_periods[1:])

    def effect(added: Array) -> tuple[Array, Array]:
        def moved(mass: Array) -> Array:
            return deviations(centre.but(added=added, mass=mass))

        return jax.jvp(moved, (0 * added,), (1 + 0 * added,))

    nodes = _nodes(centre.law, jax.vmap(ends)(places).ravel(), centre.n)
    centres, effects = jax.vmap(effect)(nodes.log_periods)
    covariance = (nodes.counts[:, None] * effects).T @ effects
    signs = jnp.repeat(jnp.array([1, -1], places.dtype), len(places))
    return jnp.nan_to_num(_chance_of_positive_form(signs, centres[0], covariance))


def _chance_of_positive_form(signs: Array, means: Array, covariance: Array) -> Array:
    """P(Σ sign·Z² > 0) for a normal vector Z, from the first three cumulants of that sum."""
    signed = signs[:, None] * covariance
    pulled = signs * means
    first = jnp.trace(signed) + means @ pulled
    second = 2 * jnp.trace(signed @ signed) + 4 * means @ signed @ pulled
    third = 8 * jnp.trace(signed @ signed @ signed) + 24 * means @ signed @ signed @ pulled
    # A shifted gamma variable has those cumulants, and its cube root is nearly normal (Wilson and
    # Hilferty 1931).
    skewness = third / second**1.5
    skewness = jnp.where(jnp.abs(skewness) < 1e-3, 1e-3, skewness)
    root = jnp.cbrt(1 - skewness / 2 * first / jnp.sqrt(second))
    return normal_cdf(6 / skewness * (1 - root) - skewness / 6)


def _moments(value: Callable[[ModelSource], Array], centre: ModelSource) -> Moments:
    choice = _outline(value, centre).choice
    if choice is None:
        return _moments_of_a_branch(value, centre)
    branches = jnp.arange(2, dtype=centre.k.dtype)
    each = jax.vmap(lambda branch: _moments_of_a_branch(value, centre.but(branch=branch)))(branches)
    second = _chance_of_second_branch(*choice)
    chances = jnp.stack([1 - second, second])
    mean = (chances * each.mean).sum()
    between = (chances * (each.mean - mean) ** 2).sum()
    return Moments(mean, (chances * each.variance).sum() + between)


def _moments_of_a_branch(value: Callable[[ModelSource], Array], centre: ModelSource) -> Moments:
    outline = _outline(value, centre)
    nodes = _nodes(centre.law, jnp.stack(outline.log_periods), centre.n)

    def with_slope(added: Array, mass: Array, is_last: Array) -> tuple[Array, Array]:
        def at(mass: Array, absence: Array) -> Array:
            return value(centre.but(added=added, mass=mass, absence=absence))

        return jax.jvp(at, (mass, jnp.ones_like(mass)), (1 - is_last, is_last))

    # Each node at masses 0 and 1. One more evaluation has the slope in the centre's `absence`.
    count = len(nodes.counts)
    added = jnp.append(jnp.tile(nodes.log_periods, 2), -1)
    masses = jnp.asarray(np.r_[np.zeros(count), np.ones(count), 0], added.dtype)
    is_last = jnp.asarray(np.arange(len(added)) == 2 * count, added.dtype)
    values, slopes = jax.vmap(with_slope)(added, masses, is_last)
    before, after = values[:-1].reshape(2, count)
    linear, last_slope = slopes[:-1].reshape(2, count)

    # A common observation has a small effect, which the trapezoid rule gives with no cancellation.
    # It also passes over any rounding of a level, which thousands of observations would multiply.
    hides_its_slope = (linear == 0).all()
    effects = jnp.where(nodes.is_rare | hides_its_slope, after - before, (linear + last_slope) / 2)
    # Like a simulation, leave out the rare samples that have no estimate.
    is_left_out = nodes.is_rare & ~jnp.isfinite(effects + linear)
    effects = jnp.where(is_left_out, 0, effects)
    linear = jnp.where(is_left_out, 0, linear)

    squares = nodes.counts * effects**2
    variance = squares.sum()
    diverges = squares[-_NODES_IN_A_PANEL:].sum() > _MOST_IN_THE_LAST_PANEL * variance
    # What the top k + 1 values add on average is no variance, since their number is fixed.
    variance -= jnp.minimum((nodes.counts * linear).sum() ** 2 / (centre.k + 1), variance / 2)
    further = _variance_of_spacings(value, centre, nodes) if outline.random_spacings else 0
    # On average, the linear parts of the effects just put back what the centre lacks.
    return Moments(
        mean=values[-1] - slopes[-1] + (nodes.counts * (effects - linear)).sum(),
        variance=jnp.where(diverges, jnp.inf, variance + further),
    )


def moments(estimator: Estimator, law: ModelLaw, n: Array, k: Array) -> Moments:
    """The estimate's mean and variance at one n and k; NaN if it cannot run on a model."""
    centre = ModelSource.of(law, n, k)
    formula = as_formula(estimator)
    try:
        if not is_extrapolated(estimator):
            return _moments(lambda source: source.evaluate(formula), centre)
        of_log = _moments(lambda source: jnp.log(source.evaluate(formula)), centre)
    except NoLimit:
        return Moments(jnp.nan * k, jnp.nan * k)
    # Those of a lognormal law.
    mean = jnp.exp(of_log.mean + of_log.variance / 2)
    return Moments(mean, mean**2 * jnp.expm1(of_log.variance))


def is_extrapolated(estimator: Estimator) -> bool:
    """Whether it is a scale, a quantile or a probability, whose logarithm is nearer normal."""
    return not estimates_gamma(estimator) and requirements(estimator).size
