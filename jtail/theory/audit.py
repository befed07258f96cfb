"""Checking the expansion of a formula that may not be smooth.

Autodiff is blind to a kink at the limit and to a root found by bisection, and a quadrature to what
lies between its nodes. So a user's formula is expanded once more, by finite differences on other
nodes, and the two must agree.
"""

import enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.contract.properties import is_built_in
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.theory import delta
from jtail.theory.delta import Expansion, Influences
from jtail.theory.law import LimitLaw, limit_law
from jtail.theory.limit import NoLimit
from jtail.theory.quadrature import SECOND_OPINION


class Caveat(enum.IntEnum):
    """Why an expansion is not exact."""

    NONE = 0
    APPROXIMATE = enum.auto()
    OFF_TARGET = enum.auto()
    UNDEFINED = enum.auto()
    FLAT = enum.auto()
    KINK = enum.auto()
    MEDIAN = enum.auto()
    WHOLE_ARRAY = enum.auto()


REASONS = {
    Caveat.APPROXIMATE: (
        "approximate: autodiff and finite differences disagree, so these come from the latter. "
        "The formula hides a derivative, as a bisection does (use tail.root), or has steps that "
        "the quadrature cannot place"
    ),
    Caveat.OFF_TARGET: (
        "to first order the formula does not tend to its target, so this expansion does not "
        "apply: it is not valid for this gamma, or it feeds on the second order, as an estimate "
        "of rho does; use jtail.simulate"
    ),
    Caveat.UNDEFINED: "the formula has no finite value on the limit law; a mean may diverge",
    Caveat.FLAT: "the formula does not respond to small changes in the data; use jtail.simulate",
    Caveat.KINK: (
        "there is no normal limit: the formula has a kink or a jump just where it converges, as "
        "the larger of two estimators has; use jtail.simulate"
    ),
    Caveat.MEDIAN: "the delta method does not apply to a median over levels; use jtail.simulate",
    Caveat.WHOLE_ARRAY: "the formula reads tail.excesses(), so theory needs its limit= declared",
}


class _SecondOpinion(NamedTuple):
    """The expansion by finite differences."""

    expansion: Expansion
    asymmetry: Array
    """The share of its variance by which the two sides differ. A kink makes it large."""
    accuracy: float


def _by_differences(estimator: Estimator, law: LimitLaw) -> _SecondOpinion:
    law = law.but(rule=SECOND_OPINION, differenced=True)
    moved = Influences([estimator], jnp.zeros_like(law.gamma)[None], law)
    eps = float(jnp.finfo(law.gamma.dtype).eps)
    t = lax.stop_gradient(moved.nodes)
    # An influence function with a finite variance stays within a multiple of this.
    bound = jnp.append(jnp.exp(t / 2) + lax.rsqrt(jnp.abs(t) + eps**2), 1)
    steps = eps**0.25 / bound

    def value(added: Array, da: Array, step: Array) -> Array:
        return moved.values(added, step * da, step * (1 - da))[0]

    signs = jnp.array([-1, 0, 1], t.dtype)[:, None]
    added, da = moved.directions
    low, middle, high = jax.vmap(jax.vmap(value), (None, None, 0))(added, da, signs * steps)

    # The first and second central differences, without what is only rounding.
    differences = jnp.stack([high - low, high - 2 * middle + low]) / 2
    is_resolved = jnp.abs(differences) > eps**0.4 * jnp.abs(differences[0]).max()
    slopes = jnp.where(is_resolved, differences, 0) / steps

    # The last direction is that of A, and the others those of an added observation.
    variance = (moved.covariance(slopes[:1, :-1]) + moved.covariance_of_spacings())[0, 0]
    first, second = (moved.widths * (slopes[:, :-1] / bound[:-1]) ** 2).sum(1)
    return _SecondOpinion(
        Expansion(limit=middle[-1], variance=variance, bias=slopes[0, -1]),
        asymmetry=second / first,
        accuracy=eps**0.3 * (20 if moved.has_steps else 1),  # A finite change may cross a step.
    )


def _at_no_spread(by_spread: Array) -> Array:
    return jnp.where(jnp.isfinite(by_spread).all(), delta.at_no_spread(by_spread)[0], by_spread[-1])


def _audited(estimator: Estimator, law: LimitLaw) -> tuple[Expansion, Array]:
    if law.heavy:
        expansion = compared = delta.alone(estimator, law)
    else:  # A vanishing B would leave nothing of a difference such as 1 − e^{−V}.
        spreads = delta.spreads(law.gamma.dtype)
        by_spread = jax.vmap(lambda b: delta.alone(estimator, law.but(spread=b)))(spreads)
        expansion = jax.tree.map(_at_no_spread, by_spread)
        law = law.but(spread=spreads[-1])
        compared = jax.tree.map(lambda a: a[-1], by_spread)

    other, asymmetry, accuracy = _by_differences(estimator, law)
    sizes = jnp.abs(other.limit) + other.variance**0.5, other.variance, 1 + jnp.abs(other.bias)
    agree = jnp.all(jnp.abs(jnp.stack(compared) - jnp.stack(other)) <= accuracy * jnp.stack(sizes))
    # Differences say nothing of an infinite variance.
    both_fail = ~jnp.isfinite(other.variance) & jnp.isnan(expansion.variance)
    causes = {
        Caveat.UNDEFINED: ~jnp.isfinite(expansion.limit),
        Caveat.NONE: jnp.isinf(compared.variance) | both_fail,
        Caveat.FLAT: other.variance == 0,
        Caveat.KINK: asymmetry > accuracy**0.5,
        Caveat.APPROXIMATE: ~agree,
    }
    caveat = jnp.select(list(causes.values()), [jnp.int32(cause) for cause in causes], 0)
    approximate = other._replace(limit=expansion.limit)
    choose = partial(jnp.where, caveat == Caveat.APPROXIMATE)
    return jax.tree.map(choose, approximate, expansion), caveat


def examine(estimator: Estimator, law: LimitLaw) -> tuple[Expansion, Array]:
    """The expansion, with NaN where it cannot be had, and the `Caveat` about it."""
    try:
        if is_built_in(estimator) or requirements(estimator).median:
            expansion = delta.alone(estimator, law)
            caveat = jnp.int32(Caveat.MEDIAN if requirements(estimator).median else Caveat.NONE)
        else:
            expansion, caveat = _audited(estimator, law)
    except NoLimit:
        expansion = Expansion(*[jnp.nan * law.gamma] * 3)
        caveat = jnp.int32(Caveat.WHOLE_ARRAY)
    limit, variance, bias = delta.about_the_target(estimator, law, expansion)
    refused = caveat > Caveat.UNDEFINED
    caveat = jnp.where(jnp.isnan(variance) & ~refused, jnp.int32(Caveat.OFF_TARGET), caveat)
    variance, bias = (jnp.where(refused, jnp.nan, a) for a in (variance, bias))
    return Expansion(limit, variance, bias), caveat


def expand(estimator: Estimator, law: LimitLaw) -> Expansion:
    """The estimator's limit, variance and bias, with NaN where they cannot be had."""
    return examine(estimator, law)[0]


def standard_deviation(estimator: Estimator, gamma: Array, rho: Array, k: Array) -> Array:
    """σ at any γ. The standard error of an estimate at level k is σ/√k."""
    law = limit_law(gamma, rho, k=k, heavy=False).but(a=None)
    return jnp.sqrt(jnp.abs(expand(estimator, law).variance))


def examine_safely(estimator: Estimator, law: LimitLaw) -> tuple[Expansion, Array]:
    """`examine`, where a point with no finite variance makes no gradient NaN but its own."""
    finite = jnp.isfinite(expand(estimator, law).variance)
    numbers = estimator, {name: getattr(law, name) for name in ("gamma", "rho", "beta", "period")}
    estimator, fields = jax.tree.map(lambda a: jnp.where(finite, a, lax.stop_gradient(a)), numbers)
    return examine(estimator, law.but(**fields))
