"""Answering a formula from the limit law, with the effect of one more observation.

Position t stands for rank i = k e^{−t}. The top ranks form a Poisson process, so an estimator
has the variance ∫ IF(t)² e^{−t} dt / k, where its influence function IF(t) is its derivative
in the mass ε of an observation added at t. Every answer here is value + ε·influence, and
autodiff carries that through the formula. The bias is the derivative in A = A(n/k).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jtail.core.elementary import box_cox
from jtail.core.records import SecondOrder
from jtail.core.statistics import Arrays, Point, Statistic
from jtail.core.survey import LIMIT_LEVEL, Survey
from jtail.core.tail import Tail
from jtail.theory import quadrature


def slope(function: Callable[[Array], Any], at: Array) -> Any:
    """The derivative of a function of one number."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


def unbounded(dtype: Any) -> float:
    """A finite stand-in for the factor of a bias that outgrows A."""
    return float(jnp.finfo(dtype).max) ** 0.4


@dataclasses.dataclass(frozen=True)
class LimitLaw:
    """A tail to second order. Like a model, it knows the targets of estimators."""

    gamma: Array
    rho: Array
    beta: Array
    period: Array
    """n/k. The threshold at t = 0 is period^γ."""
    a: Array
    """A(n/k): zero, but differentiated."""
    heavy: bool
    """Whether γ is known to be positive, which saves work."""

    def log_excess(self, start: Array, r: Array) -> Array:
        """ln X at position start + r, less ln X at `start`."""
        heavy = self.gamma * r + self.a * jnp.exp(self.rho * start) * box_cox(self.rho, r)
        if self.heavy:
            return heavy
        # For γ ≤ 0 the excesses are generalized Pareto, and vanish beside the threshold.
        gamma, small = jnp.minimum(self.gamma, 0), float(jnp.finfo(r.dtype).eps) ** 0.8
        return jnp.where(self.gamma > 0, heavy, small * jnp.exp(gamma * start) * box_cox(gamma, r))

    def quantile(self, t: Array) -> Array:
        """X at position t."""
        return self.period**self.gamma * jnp.exp(self.log_excess(jnp.zeros_like(t), t))

    def isf(self, s: Array) -> Array:
        return self.quantile(-jnp.log(s * self.period))

    def sf(self, x: Array) -> Array:
        t = jnp.log(x) / self.gamma - jnp.log(self.period)
        return jnp.exp(self.a / self.gamma * box_cox(self.rho, t) - t) / self.period

    @property
    def scale(self) -> Array:
        return jnp.exp(-self.a / jnp.where(self.rho < 0, self.rho, -1 / unbounded(self.a.dtype)))

    @property
    def second_order(self) -> SecondOrder:
        return SecondOrder(self.rho, self.beta)

    positive_second_order = second_order


@dataclasses.dataclass(frozen=True)
class LimitSource:
    """A `Source` on the limit law."""

    law: LimitLaw
    position: Array
    """Of the threshold."""
    added: Array | None = None
    """The position of the added observation, if there is one."""
    mass: Any = 0.0

    def evaluate(self, formula: Partial) -> Array:
        dtype = self.position.dtype
        return jnp.asarray(formula(Tail(self, dtype)), dtype)

    def influence(self, formula: Partial, added: Array) -> Array:
        """The formula's influence function, at one position."""
        return slope(
            lambda mass: dataclasses.replace(self, added=added, mass=mass).evaluate(formula),
            jnp.zeros_like(added),
        )

    def _moved(self, r: Any) -> "LimitSource":
        return dataclasses.replace(self, position=self.position + r)

    def _push(self, r: Any) -> Any:
        """How far the added observation moves the value that has position + r."""
        t = self.position + r
        return 0 * t if self.added is None else jnp.where(self.added > t, self.mass * jnp.exp(t), 0)

    def level(self) -> Array:
        return LIMIT_LEVEL * jnp.exp(-self.position)

    def size(self) -> Array:
        return LIMIT_LEVEL * self.law.period

    positives = size

    def threshold(self) -> Array:
        return self.law.quantile(self.position + self._push(0))

    def _point(self, value: Array, rank: Array, threshold: Array) -> Point:
        """A point whose value, rank and threshold each have a position of their own."""
        upper, lower = (self.law.log_excess(self.position, r) for r in (value, threshold))
        excess = self.law.quantile(self.position) * (jnp.expm1(upper) - jnp.expm1(lower))
        k = jnp.asarray(LIMIT_LEVEL, excess.dtype)
        return Point(k * jnp.exp(-rank), k, upper - lower, excess, None)

    def excess(self, i: Array) -> Array:
        r = lax.stop_gradient(jnp.log(self.level() / i))
        return self._point(r + self._push(r), r, self._push(0)).excess

    def statistic(self, statistic: Statistic) -> Arrays:
        nodes, zero = quadrature.half_line(self.position.dtype), jnp.zeros_like(self.position)

        def terms(value: Array, rank: Array, threshold: Array = zero) -> Arrays:
            found = statistic.terms(self._point(value, rank, threshold))
            return tuple(jnp.broadcast_to(term, value.shape).astype(zero.dtype) for term in found)

        def means(threshold: Array) -> Arrays:
            return tuple(map(quadrature.mean, terms(nodes, nodes, threshold)))

        if self.added is None:
            return statistic.finish(means(zero))

        # Every value between the threshold and the added one moves up a place, and so does the
        # threshold. Without ranks in the terms, those moves telescope.
        reach = jnp.maximum(self.added - self.position, 0)
        if statistic.ranked:
            r, weights = quadrature.pieces(jnp.stack([zero, reach]))
            gains = [(weights * rate).sum() for rate in slope(lambda v: terms(v, r), r)]
        else:
            gains = list(map(jnp.subtract, terms(reach, reach), terms(zero, zero)))
        values, shifts = jax.jvp(means, (zero,), (jnp.ones_like(zero),))
        push = self._push(0)
        changed = zip(values, gains, shifts, strict=True)
        return statistic.finish(tuple(v + push * (gain + shift) for v, gain, shift in changed))

    def at(self, formula: Partial, scale: float, offset: int) -> Array:
        return self._moved(-jnp.log(jnp.asarray(scale, self.position.dtype))).evaluate(formula)

    def average(self, formula: Partial, u: Array, statistic: str) -> Array:
        plain = dataclasses.replace(self, added=None)
        length = jnp.where(u > 0, -jnp.log(jnp.where(u > 0, u, 1)), jnp.inf)
        reach = jnp.minimum(length, -jnp.log(jnp.finfo(u.dtype).eps))
        r, weights = quadrature.pieces(jnp.stack([0 * reach, reach]))
        weights *= jnp.exp(-r)
        values = jax.vmap(lambda r: plain._moved(r).evaluate(formula))(r)
        value = (weights * values).sum() / weights.sum()
        if self.added is None:
            return value
        # At each level, the influence jumps where the added value crosses one of its own lags.
        added, lags = self.added, jnp.array(Survey(formula, u.dtype).lags, u.dtype)
        ends = jnp.clip(added - self.position - lags, 0, length)
        r, weights = quadrature.pieces(jnp.sort(jnp.append(ends, 0)))
        influences = jax.vmap(lambda r: plain._moved(r).influence(formula, added))(r)
        return value + self.mass * (weights * jnp.exp(-r) * influences).sum() / (1 - u)

    def shifted(self, formula: Partial, q: Array) -> Array:
        return self.evaluate(formula)

    def pilot(self, formula: Partial, k: Array) -> Array:
        unbiased = dataclasses.replace(self.law, a=jnp.zeros_like(self.law.a))
        return LimitSource(unbiased, jnp.zeros_like(self.position)).evaluate(formula)

    def second_order(self, given: Any) -> SecondOrder:
        return given if isinstance(given, SecondOrder) else self.law.second_order

    def drift(self, second_order: SecondOrder) -> Array:
        # With a wrong ρ, the correction is either negligible beside A or swamps it.
        law, (rho, beta) = self.law, second_order
        right = jnp.where(beta == law.beta, 1, beta / jnp.where(beta == law.beta, 1, law.beta))
        wrong = jnp.where(rho < law.rho, 0, jnp.sign(beta * law.beta) * unbounded(law.a.dtype))
        share = jnp.where(jnp.isclose(rho, law.rho, rtol=1e-6, atol=0), right, wrong)
        return share * law.a * jnp.exp(law.rho * self.position) / jnp.where(law.gamma > 0, law.gamma, 1)
