"""Answering a formula from the limit law, with the effect of one more observation.

Position t stands for rank i = k e^{−t}. The top ranks form a Poisson process, so an estimator
has the variance ∫ IF(t)² e^{−t} dt / k, where its influence function IF(t) is its derivative
in the mass ε of an observation added at t. Every answer here is value + ε·influence, and
autodiff carries that through the formula. The bias is the derivative in A = A(n/k).
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jtail.contract.statistics import Arrays, Running, Statistic
from jtail.contract.tail import Requirements, SecondOrderGiven, Tail
from jtail.data.per_sample import SecondOrder
from jtail.numerics import jaxprs
from jtail.numerics.elementary import largest_exponent
from jtail.numerics.loops import vary_like
from jtail.numerics.types import Real, Tree
from jtail.theory.law import LimitLaw, limit_level, unbounded
from jtail.theory.means import Means, slope


class NoLimit(ValueError):
    """A formula asks what the limit law cannot answer."""


@jax.custom_jvp
def _infinitesimal(change: Array) -> Array:
    """A multiple of A or ε, both 0. Saying so lets all directions share one value."""
    return change


@_infinitesimal.defjvp
def _infinitesimal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return vary_like(jnp.zeros(primals[0].shape, primals[0].dtype), primals), tangents[0]


@dataclasses.dataclass
class Outline:
    """What integrating a formula's influence function must allow for."""

    ends: list[Array]
    """The positions where it may break."""
    graded: bool = False
    """Whether it may be singular there."""

    random_spacings: bool = False
    """Whether a term may be nonlinear in a spacing."""

    shares: list[Array] = dataclasses.field(default_factory=list)
    """The q of each shift of the origin."""
    trace: object = dataclasses.field(default_factory=jaxprs.current_trace)


@dataclasses.dataclass(frozen=True)
class LimitSource:
    """A `Source` on the limit law."""

    law: LimitLaw
    position: Array
    """Of the threshold."""
    added: Array | None = None
    """The position of the added observation, if there is one."""
    mass: Array | float = 0.0
    k: Array | None = None
    """The level at position 0, if it is not the limit's."""
    exponential: Array | None = None
    """If given, no observation is added. The spacing at `added` takes this multiple of its mean."""
    noting: Outline | None = None

    def evaluate(self, formula: Partial) -> Array:
        dtype = self.position.dtype
        at_finite_k = dataclasses.replace(self, k=self.law.k)
        finite = Tail(at_finite_k, dtype, scalar=True, limit=Tail(self, dtype))
        return jnp.asarray(formula(Tail(self, dtype, scalar=True, limit=finite)), dtype)

    def outline(self, formula: Partial) -> Outline:
        """Run the formula, to see where its influence function breaks."""
        outline = Outline([self.position])
        LimitSource(self.law.but(a=None), self.position, k=self.k, noting=outline).evaluate(formula)
        return outline

    @property
    def _outline(self) -> Outline | None:
        """The one being drawn up, unless a loop or a transformation lies between."""
        at_hand = self.noting is not None and self.noting.trace == jaxprs.current_trace()
        return self.noting if at_hand else None

    def influence(self, formula: Partial, added: Array) -> Array:
        """The formula's influence function, at one position."""
        return slope(
            lambda mass: dataclasses.replace(self, added=added, mass=mass).evaluate(formula),
            jnp.zeros_like(added),
        )

    def _moved(self, r: Real) -> "LimitSource":
        return dataclasses.replace(self, position=self.position + r)

    def _share(self, t: Array) -> Array:
        """The added observation's share of the values above position t."""
        return 0 * t if self.added is None else jnp.where(self.added > t, self.mass * jnp.exp(t), 0)

    @property
    def _top_level(self) -> Array | float:
        return limit_level(self.position.dtype) if self.k is None else self.k

    def _push(self, r: Real) -> Array:
        """How far the added observation moves the value that has position + r."""
        t = self.position + r
        # One more value above rank i moves it by 1/i in position, which is e^t/k.
        return 0 * t if self.exponential is not None else self._share(t)

    def level(self) -> Array:
        return self._top_level * jnp.exp(-self.position)

    exceeding = level

    def size(self) -> Array:
        return self._top_level * self.law.size_over_level

    positives = size

    def threshold(self) -> Array:
        return self.law.quantile(self.position + self._push(0))

    def excess(self, i: Array) -> Array:
        r = jnp.log(self.level() / i)
        if outline := self._outline:
            outline.ends.append(self.position + r)
        excess = self.law.point(self.position, r + self._push(r), drop=self._push(0)).excess
        # As on a sample, there is no excess below the threshold.
        rounding = float(jnp.finfo(r.dtype).eps) ** 0.5
        return jnp.where(i <= (1 + rounding) * self.level() + 1, excess, jnp.nan)

    def excesses(self) -> Array:
        raise NoLimit("the formula reads tail.excesses(), so theory needs its limit= declared")

    def excess_counts(self) -> Arrays:
        return (self.excesses(),)

    def event_share(self) -> tuple[Array, Array]:
        return self.law.zero + 1, jnp.array(True)

    def vmap_scalar(self, formula: Partial, needs: Requirements) -> Array:
        return self.evaluate(formula)

    def statistic(self, statistic: Statistic) -> Arrays:
        means = Means(statistic, self.law.but(a=None), self.position)
        if outline := self._outline:
            outline.ends.extend(self.position + means.cuts())
            outline.graded |= not isinstance(statistic, Running)
            outline.random_spacings |= statistic.random_spacings
        if self.law.a is None:
            values = means.values()
            changes = [self.law.zero] * len(values)
        else:
            values, biases = means.with_bias(self.law)
            changes = [self.law.a * bias for bias in biases]
        if self.added is not None and (self.exponential is None or statistic.random_spacings):
            height = jnp.where(self.added > self.position, self.added - self.position, 1)
            if self.exponential is None:
                influences = means.influence(values, height)
            else:
                influences = means.spacing_residuals(height, self.exponential)
            share = self._share(self.position)
            changes = [c + share * i for c, i in zip(changes, influences, strict=True)]
        if not self.law.differenced:
            changes = list(map(_infinitesimal, changes))
        return statistic.finish(tuple(map(jnp.add, values, changes)))

    def at(self, formula: Partial, scale: float, offset: int) -> Array:
        moved = self._moved(-jnp.log(jnp.asarray(scale, self.position.dtype)))
        if scale != 1 and (outline := self._outline):
            outline.ends.append(moved.position)
        return moved.evaluate(formula)

    def average(self, formula: Partial, u: Array | None, statistic: str) -> Array:
        plain = LimitSource(self.law, self.position, k=self.k, exponential=self.exponential)
        inner = self.outline(formula)
        share = jnp.zeros_like(self.position) if u is None else u
        # A mean over the levels from uk to k is an integral against e^{−r} over r from 0 to −ln u.
        length = -jnp.log(jnp.where(share > 0, share, 1))
        if outline := self._outline:
            outline.ends += inner.ends[1:] + [end + length for end in inner.ends if u is not None]
            outline.shares += inner.shares
            outline.graded |= inner.graded
            outline.random_spacings |= inner.random_spacings
        length = jnp.where(share > 0, length, jnp.inf)
        pieces = self.law.rule.pieces
        extent = jnp.minimum(length, -jnp.log(jnp.finfo(share.dtype).eps))
        r, weights = pieces(jnp.stack([0 * extent, extent]))
        weights *= jnp.exp(-r)
        values = jax.vmap(lambda r: plain._moved(r).evaluate(formula))(r)
        value = (weights * values).sum() / weights.sum()
        if (added := self.added) is None:
            return value
        # At each level, the influence breaks where the added value crosses one of its own ends.
        ends = jnp.clip(added - jnp.stack(inner.ends), 0, length)
        r, weights = pieces(jnp.sort(jnp.append(ends, 0)), inner.graded)
        influences = jax.vmap(lambda r: plain._moved(r).influence(formula, added))(r)
        return value + self.mass * (weights * jnp.exp(-r) * influences).sum() / (1 - share)

    def shifted(self, formula: Partial, q: Array) -> Array:
        if outline := self._outline:
            outline.shares.append(q)
        if self.law.a_if_shifted is None:
            return self.evaluate(formula)
        law = self.law.but(a=self.law.a_if_shifted, a_if_shifted=None)
        return dataclasses.replace(self, law=law).evaluate(formula)

    def pilot(self, formula: Partial, k: Array) -> Array:
        # A pilot over most of the sample sees values far below the threshold.
        log_period = jnp.log(self.law.size_over_level)
        underflow = 0.2 * largest_exponent(k.dtype) / jnp.abs(self.law.gamma)
        position = jnp.clip(jnp.log(self._top_level / k), -jnp.minimum(log_period, underflow), 0)
        position = jnp.where(self.law.gamma > 0, lax.stop_gradient(jnp.nan_to_num(position)), 0)
        return LimitSource(self.law.but(a=None), position, k=self.k).evaluate(formula)

    def for_each_sample(self, function: Callable[..., Tree], *values: Array) -> Tree:
        return function(*values)

    def second_order(self, given: SecondOrderGiven) -> SecondOrder:
        return given if isinstance(given, SecondOrder) else self.law.second_order

    def drift(self, second_order: SecondOrder) -> Array:
        law = self.law
        rho, beta = second_order
        is_right = jnp.isclose(rho, law.rho, rtol=1e-6, atol=0)
        share = jnp.where(beta == law.beta, 1, beta / jnp.where(beta == law.beta, 1, law.beta))
        if law.true_drift:
            own = jnp.where(law.period == 1, 0, beta * (law.period * jnp.exp(self.position)) ** rho)
            return jnp.where(is_right, share * law.relative_a * jnp.exp(rho * self.position), own)
        # In the limit, a correction with a wrong ρ is negligible beside A, or it swamps A.
        wrong = jnp.where(rho < law.rho, 0, jnp.sign(beta * law.beta) * unbounded(law.gamma.dtype))
        return jnp.where(is_right, share, wrong) * law.relative_a * jnp.exp(law.rho * self.position)
