"""Answering a formula from the limit law, with the effect of one more observation.

Position t stands for rank i = k e^{−t}. The top ranks form a Poisson process, so an estimator
has the variance ∫ IF(t)² e^{−t} dt / k, where its influence function IF(t) is its derivative
in the mass ε of an observation added at t. Every answer here is value + ε·influence, and
autodiff carries that through the formula. The bias is the derivative in A = A(n/k).
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jtail.backend.elementary import box_cox
from jtail.backend.loops import vary_like
from jtail.backend.types import DType, Real
from jtail.contract.statistics import Arrays, Point, Statistic
from jtail.contract.survey import LIMIT_LEVEL, Survey
from jtail.contract.tail import SecondOrderGiven, Tail
from jtail.data.per_sample import SecondOrder
from jtail.theory import quadrature


def slope(function: Callable[[Array], Any], at: Array) -> Real:
    """The derivative of a function of one number."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))[1]


@jax.custom_jvp
def _infinitesimal(change: Array) -> Array:
    """A multiple of A or ε, both 0. Saying so lets all directions share one value."""
    return change


@_infinitesimal.defjvp
def _infinitesimal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return vary_like(jnp.zeros(primals[0].shape, primals[0].dtype), primals), tangents[0]


def unbounded(dtype: DType) -> float:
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
        if self.heavy:
            return self.gamma * r
        # For γ ≤ 0 the excesses are generalized Pareto, and vanish beside the threshold.
        gamma, small = jnp.minimum(self.gamma, 0), float(jnp.finfo(r.dtype).eps) ** 0.8
        light = small * jnp.exp(gamma * start) * box_cox(gamma, r)
        return jnp.where(self.gamma > 0, self.gamma * r, light)

    @property
    def relative_a(self) -> Array:
        """A/γ, which is c(k)."""
        return self.a / jnp.where(self.gamma > 0, self.gamma, 1)

    def stretch(self, t: Array) -> Array:
        """Second order moves the value at t as far as `relative_a` times this much more t would."""
        return box_cox(self.rho, t)

    def quantile(self, t: Array) -> Array:
        """X at position t, to first order."""
        return self.period**self.gamma * jnp.exp(self.log_excess(jnp.zeros_like(t), t))

    def isf(self, s: Array) -> Array:
        t = -jnp.log(s * self.period)
        return self.quantile(t + self.relative_a * self.stretch(t))

    def sf(self, x: Array) -> Array:
        t = jnp.log(x) / self.gamma - jnp.log(self.period)
        return jnp.exp(self.relative_a * self.stretch(t) - t) / self.period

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
    mass: Real = 0.0

    def evaluate(self, formula: Partial) -> Array:
        dtype = self.position.dtype
        return jnp.asarray(formula(Tail(self, dtype)), dtype)

    def influence(self, formula: Partial, added: Array) -> Array:
        """The formula's influence function, at one position."""
        return slope(
            lambda mass: dataclasses.replace(self, added=added, mass=mass).evaluate(formula),
            jnp.zeros_like(added),
        )

    def _moved(self, r: Real) -> "LimitSource":
        return dataclasses.replace(self, position=self.position + r)

    def _push(self, r: Real) -> Real:
        """How far the added observation moves the value that has position + r."""
        t = self.position + r
        return 0 * t if self.added is None else jnp.where(self.added > t, self.mass * jnp.exp(t), 0)

    def _displacement(self, r: Real) -> Array:
        """How far second order and the added observation together move that value."""
        return self.law.relative_a * self.law.stretch(self.position + r) + self._push(r)

    def level(self) -> Array:
        return LIMIT_LEVEL * jnp.exp(-self.position)

    def size(self) -> Array:
        return LIMIT_LEVEL * self.law.period

    positives = size

    def threshold(self) -> Array:
        return self.law.quantile(self.position + self._displacement(0))

    def _point(self, value: Array, rank: Array, threshold: Array) -> Point:
        """A point whose value, rank and threshold each have a position of their own."""
        upper, lower = (self.law.log_excess(self.position, r) for r in (value, threshold))
        excess = self.law.quantile(self.position) * (jnp.expm1(upper) - jnp.expm1(lower))
        k = jnp.asarray(LIMIT_LEVEL, excess.dtype)
        return Point(k * jnp.exp(-rank), k, upper - lower, excess, None, rank)

    def excess(self, i: Array) -> Array:
        r = lax.stop_gradient(jnp.log(self.level() / i))
        return self._point(r + self._displacement(r), r, self._displacement(0)).excess

    def statistic(self, statistic: Statistic) -> Arrays:
        means = self._ranked_means(statistic) if statistic.ranked else self._means(statistic)
        return statistic.finish(tuple(means))

    def _terms(
        self, statistic: Statistic, value: Array, rank: Array, threshold: Real = 0.0
    ) -> Arrays:
        terms = statistic.terms(self._point(value, rank, jnp.asarray(threshold, value.dtype)))
        return tuple(jnp.broadcast_to(term, value.shape).astype(value.dtype) for term in terms)

    @property
    def _reach(self) -> Array:
        """Each value between the threshold and the added one, this far up, moves up a place."""
        return (
            0 * self.position if self.added is None else jnp.maximum(self.added - self.position, 0)
        )

    def _ranked_means(self, statistic: Statistic) -> Iterator[Array]:
        """Each mean, and how it follows the values as they move while their ranks stay."""
        nodes, zero = quadrature.half_line(self.position.dtype), jnp.zeros_like(self.position)
        r, weights = quadrature.pieces(jnp.stack([zero, self._reach]))
        stretch = self.law.stretch(self.position + nodes)
        for term, rate, shift, inner_rate in zip(
            self._terms(statistic, nodes, nodes),
            slope(lambda value: self._terms(statistic, value, nodes), nodes),
            slope(lambda threshold: self._terms(statistic, nodes, nodes, threshold), zero),
            slope(lambda value: self._terms(statistic, value, r), r),
            strict=True,
        ):
            yield quadrature.mean(term) + _infinitesimal(
                self.law.relative_a * quadrature.weighted_sum(rate * stretch)
                + self._displacement(0) * quadrature.weighted_sum(shift)
                + self._push(0) * (weights * inner_rate).sum()
            )

    def _means(self, statistic: Statistic) -> Iterator[Array]:
        """The same with no ranks in the terms, when each integral of a rate goes by parts."""
        nodes, zero = quadrature.half_line(self.position.dtype), jnp.zeros_like(self.position)

        def at_level(r: Array) -> Arrays:
            return self._moved(r)._terms(statistic, nodes, nodes)

        t = self.position + nodes
        stretch = self.law.stretch(t) - jnp.exp(self.law.rho * t)
        for term, trend, lowest, added in zip(
            *jax.jvp(at_level, (zero,), (jnp.ones_like(zero),)),
            self._terms(statistic, zero, zero),
            self._terms(statistic, self._reach, self._reach),
            strict=True,
        ):
            mean = quadrature.mean(term)
            yield mean + _infinitesimal(
                self.law.relative_a * quadrature.weighted_sum((term - lowest) * stretch)
                + self._displacement(0) * (quadrature.weighted_sum(trend) - (mean - lowest))
                + self._push(0) * (added - lowest)
            )

    def at(self, formula: Partial, scale: float, offset: int) -> Array:
        return self._moved(-jnp.log(jnp.asarray(scale, self.position.dtype))).evaluate(formula)

    def average(self, formula: Partial, u: Array | None, statistic: str) -> Array:
        u = jnp.zeros_like(self.position) if u is None else u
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

    def second_order(self, given: SecondOrderGiven) -> SecondOrder:
        return given if isinstance(given, SecondOrder) else self.law.second_order

    def drift(self, second_order: SecondOrder) -> Array:
        # With a wrong ρ, the correction is either negligible beside A or swamps it.
        law, (rho, beta) = self.law, second_order
        right = jnp.where(beta == law.beta, 1, beta / jnp.where(beta == law.beta, 1, law.beta))
        wrong = jnp.where(rho < law.rho, 0, jnp.sign(beta * law.beta) * unbounded(law.a.dtype))
        share = jnp.where(jnp.isclose(rho, law.rho, rtol=1e-6, atol=0), right, wrong)
        return share * law.relative_a * jnp.exp(law.rho * self.position)
