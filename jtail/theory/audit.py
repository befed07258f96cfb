"""Checking the expansion of a formula that may not be smooth.

Autodiff is blind to a kink at the limit and to a root found by bisection, and a quadrature to what
lies between its nodes. So a user's formula is expanded once more, by finite differences on other
nodes, and the two must agree.
"""

import enum

import jax
import jax.numpy as jnp
from jax import Array, lax

from jtail.contract.properties import is_built_in
from jtail.evaluation.dry_run import requirements
from jtail.evaluation.estimator import Estimator
from jtail.theory import delta
from jtail.theory.delta import Expansion, Influences
from jtail.theory.law import LimitLaw
from jtail.theory.limit import NoLimit
from jtail.theory.quadrature import SECOND_OPINION


class Doubt(enum.IntEnum):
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
    Doubt.APPROXIMATE: (
        "approximate: autodiff and finite differences disagree, so these come from the latter. "
        "The formula hides a derivative, as a bisection does (use tail.root), or has steps that "
        "the quadrature cannot place"
    ),
    Doubt.OFF_TARGET: (
        "to first order the formula does not tend to its target, so this expansion does not "
        "apply: it is not valid for this gamma, or it feeds on the second order, as an estimate "
        "of rho does; use jtail.simulate"
    ),
    Doubt.UNDEFINED: "the formula has no finite value on the limit law; a mean may diverge",
    Doubt.FLAT: "the formula does not respond to small changes in the data; use jtail.simulate",
    Doubt.KINK: (
        "there is no normal limit: the formula has a kink or a jump just where it converges, as "
        "the larger of two estimators has; use jtail.simulate"
    ),
    Doubt.MEDIAN: "the delta method does not apply to a median over levels; use jtail.simulate",
    Doubt.WHOLE_ARRAY: "the formula reads tail.excesses(), so theory needs its limit= declared",
}


def _by_differences(estimator: Estimator, law: LimitLaw) -> tuple[Expansion, Array, float]:
    """The expansion, the share of its variance by which the two sides differ, and its accuracy."""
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
    both = jnp.stack([high - low, high - 2 * middle + low]) / 2
    both = jnp.where(jnp.abs(both) > eps**0.4 * jnp.abs(both[0]).max(), both, 0) / steps
    variance = moved.covariance(both[:1, :-1])[0, 0]
    sizes = (moved.widths * (both[:, :-1] / bound[:-1]) ** 2).sum(1)
    accuracy = eps**0.3 * (20 if moved.has_steps else 1)  # A finite change may cross a step.
    return Expansion(middle[-1], variance, both[0, -1]), sizes[1] / sizes[0], accuracy


def _audited(estimator: Estimator, law: LimitLaw) -> tuple[Expansion, Array]:
    if law.heavy:
        found = compared = delta.alone(estimator, law)
    else:  # A vanishing B would leave nothing of a difference such as 1 − e^{−V}.
        spreads = delta.spreads(law.gamma.dtype)
        each = jax.vmap(lambda b: delta.alone(estimator, law.but(spread=b)))(spreads)
        law = law.but(spread=spreads[-1])
        compared = Expansion(*(a[-1] for a in each))
        found = Expansion(
            *(jnp.where(jnp.isfinite(a).all(), delta.at_no_spread(a)[0], a[-1]) for a in each)
        )
    other, lopsided, tolerance = _by_differences(estimator, law)
    sizes = jnp.abs(other.limit) + other.variance**0.5, other.variance, 1 + jnp.abs(other.bias)
    agree = jnp.all(jnp.abs(jnp.stack(compared) - jnp.stack(other)) <= tolerance * jnp.stack(sizes))
    # Differences say nothing of an infinite variance.
    infinite = jnp.isinf(compared.variance) | (
        ~jnp.isfinite(other.variance) & jnp.isnan(found.variance)
    )
    causes = {
        Doubt.UNDEFINED: ~jnp.isfinite(found.limit),
        Doubt.NONE: infinite,
        Doubt.FLAT: other.variance == 0,
        Doubt.KINK: lopsided > tolerance**0.5,
        Doubt.APPROXIMATE: ~agree,
    }
    doubt = jnp.select(list(causes.values()), [jnp.int32(cause) for cause in causes], 0)
    rough = other._replace(limit=found.limit)
    found = jax.tree.map(lambda a, b: jnp.where(doubt == Doubt.APPROXIMATE, a, b), rough, found)
    return found, doubt


def examine(estimator: Estimator, law: LimitLaw) -> tuple[Expansion, Array]:
    """The expansion, with NaN where it cannot be had, and the `Doubt` about it."""
    try:
        if is_built_in(estimator) or requirements(estimator).median:
            found = delta.alone(estimator, law)
            doubt = jnp.int32(Doubt.MEDIAN if requirements(estimator).median else Doubt.NONE)
        else:
            found, doubt = _audited(estimator, law)
    except NoLimit:
        found = Expansion(*[jnp.nan * law.gamma] * 3)
        doubt = jnp.int32(Doubt.WHOLE_ARRAY)
    limit, variance, bias = delta.about_the_target(estimator, law, found)
    refused = doubt > Doubt.UNDEFINED
    doubt = jnp.where(jnp.isnan(variance) & ~refused, jnp.int32(Doubt.OFF_TARGET), doubt)
    variance, bias = (jnp.where(refused, jnp.nan, a) for a in (variance, bias))
    return Expansion(limit, variance, bias), doubt


def examine_safely(estimator: Estimator, law: LimitLaw) -> tuple[Expansion, Array]:
    """`examine`, where a point with no finite variance spoils no gradient but its own."""
    finite = jnp.isfinite(examine(estimator, law)[0].variance)
    numbers = estimator, {name: getattr(law, name) for name in ("gamma", "rho", "beta", "period")}
    estimator, fields = jax.tree.map(lambda a: jnp.where(finite, a, lax.stop_gradient(a)), numbers)
    return examine(estimator, law.but(**fields))
